"""Files of more series than a joint model takes: grids that stay on disk, and tables with a row for each
site."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import declared_ages
from bayes_oussm.data.calendars import Calendar
from bayes_oussm.data.frames import from_frame
from bayes_oussm.data.limits import any_number_of_series
from bayes_oussm.data.names import as_list, find, fold, listing
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.roles import Roles
from bayes_oussm.errors import InputError
from bayes_oussm.readers.across import times_across
from bayes_oussm.readers.files import open_file, require
from bayes_oussm.readers.missing_codes import split_codes
from bayes_oussm.readers.numbers import is_numeric, to_numbers
from bayes_oussm.readers.reading import read
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.tables import load_table
from bayes_oussm.readers.times import read_times
from bayes_oussm.readers.where import keep_rows, matches

if TYPE_CHECKING:
    import xarray as xr

ROW = "row of the array"
ROLES = ("subject", "group", "covariates", "inputs", "exposure", "known_sd", "censored", "changing", "window")
_OF_SERIES = (
    "columns",
    "exclude",
    "reference",
    "names_from",
    "values_from",
    "metadata",
    "known_sd",
    "censored",
)
_STEPS = ("transform", "pseudocount", "leap_days")


class Stack(NamedTuple):
    """Series that share their rows, and that are loaded a part at a time."""

    array: xr.DataArray
    time: str  # its dimension
    rows: Observations  # whose one series, `ROW`, says where each lies along that dimension
    load: Callable[[xr.DataArray], np.ndarray]  # the values of a part of the array, NaN where missing
    steps: Mapping[str, Any] = {}  # the arguments of `read` that transform each series


@contextmanager
def opened(path: str | Path, options: Mapping[str, Any]) -> Iterator[Stack | Observations]:
    """The series of a file or of a Zarr store, under these arguments of `read`."""
    request, folder = _request(options), Path(path).expanduser()
    plain = not any(options.get(name) for name in _OF_SERIES) and not request.missing_in
    with ExitStack() as files:
        stack = None
        if folder.is_dir():
            stack = _grid(Table(None, folder.name), files.enter_context(_zarr(folder)), request)
            if stack is None or not plain:
                raise InputError(
                    f"Of a Zarr store, one {option('variable')} with a dimension besides time is read, and "
                    f"its cells are chosen with {option('where')}."
                )
        elif plain and folder.is_file():
            name, kind, content = open_file(path)
            if kind == "netcdf":
                from bayes_oussm.readers.netcdf import open_dataset

                stack = _grid(Table(None, name), files.enter_context(open_dataset(name, content)), request)
            elif kind != "biom" and not request.roles.subject and request.time in ([], ["header"]):
                with any_number_of_series():
                    stack = _sites(load_table(name, kind, content, request), request)
            del content
        if stack is None:
            with any_number_of_series():
                data = read(path, **options)
            yield data
        else:
            request.refuse("series that are read in parts", "taxonomy", "rank", "top", "absent")
            yield stack._replace(steps={name: options[name] for name in _STEPS if name in options})


def _request(options: Mapping[str, Any]) -> Request:
    given = {field.name: options[field.name] for field in fields(Request) if field.name in options}
    for key in given.keys() & {"time", "columns", "exclude", "reference", "variable", "header"}:
        given[key] = [str(item) for item in as_list(given[key])]
    given["missing"], given["missing_in"] = split_codes(options.get("missing"))
    given["roles"] = Roles.of(*map(options.get, ROLES))
    given["ages"] = declared_ages(options.get("ages"))
    return Request(**given)


def _zarr(folder: Path) -> xr.Dataset:
    import xarray as xr

    if not any((folder / name).is_file() for name in ("zarr.json", ".zgroup")):
        raise InputError(f"{folder} is a folder, but no Zarr store. Give the name of a file or of a store.")
    require("zarr", "zarr", folder.name)
    try:
        return xr.open_zarr(
            folder, chunks=None, consolidated=False, decode_times=False, decode_timedelta=False
        )
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{folder.name} is no Zarr store of xarray's, or it is damaged ({error})."
        ) from error


def _grid(table: Table, dataset: xr.Dataset, request: Request) -> Stack | None:
    from bayes_oussm.readers.netcdf import part_of, select

    request.refuse("a grid", "sheet", "header", "encoding", "separator", "decimal", "date_format")
    chosen = select(table, dataset, request)
    (array, *others), count = chosen.arrays.data_vars.values(), len(chosen.index)
    if others or array.ndim == 1:
        return None
    frame = pd.DataFrame({ROW: np.arange(count, dtype=float)}, chosen.index).assign(**chosen.labels)
    rows = _rows(table, frame, chosen.roles, request, chosen.calendar)
    return Stack(array, chosen.time, rows, lambda part: part_of(table.name, part, request))


def _sites(table: Table, request: Request) -> Stack | None:
    """A table whose header holds the times, with its other columns as coordinates. None for any other."""
    import xarray as xr

    unit, times = times_across(table, request)
    if not times:
        return None
    if request.roles.columns:
        raise InputError(
            f"The times of {table.name} run across its columns, so {listing(request.roles.columns)} cannot "
            "vary over time. Give a long table."
        )
    labels = [name for name in table.cells if name not in times]
    heading = Table(pd.DataFrame({unit: pd.array(list(times.values()), dtype=str)}), table.name)
    index, keep = read_times(heading, [unit], request), np.ones(len(times), bool)
    for key, wanted in request.where.items():
        if fold(key) in ("time", unit):
            keep &= matches(index, wanted, key)
        else:
            keep_rows(table, find(key, labels), wanted, request.missing)
    values = np.array([to_numbers(table, table.cells[name], request.missing) for name in times])[keep]
    coords: dict[str, object] = {"cell": np.arange(1, len(table.cells) + 1)}
    for name in labels:
        column = table.cells[name]
        own = to_numbers(table, column, request.missing) if is_numeric(column) else column.to_numpy(str)
        coords[_coordinate_name(name, coords)] = ("cell", own)
    first, *_, last = times
    table.notes += [f"Each row is a series, whose times run from {first!r} to {last!r}.", *heading.notes]
    table.warnings += heading.warnings
    frame = pd.DataFrame({ROW: np.arange(keep.sum(), dtype=float)}, index[keep])
    array = xr.DataArray(values, coords, ("time", "cell"), name="value")
    return Stack(array, "time", _rows(table, frame, request.roles, request), xr.DataArray.to_numpy)


def _coordinate_name(name: str, taken: Mapping[str, object]) -> str:
    """One that NetCDF can hold."""
    name = re.sub(r"[/\x00-\x1f]", "_", name) or "column"
    while name in (*taken, "time"):
        name += "_"
    return name


def _rows(
    table: Table, frame: pd.DataFrame, roles: Roles, request: Request, calendar: Calendar | None = None
) -> Observations:
    data = from_frame(frame, roles, request.time_unit, calendar)
    notes, warnings = (*table.notes, *data.source.notes), (*table.warnings, *data.source.warnings)
    return Observations(
        **vars(replace(data, source=replace(data.source, name=table.name, notes=notes, warnings=warnings)))
    )
