"""One variable of a NetCDF file."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.clock import unit_in_name
from bayes_oussm.data.grids import Grid, flatten, time_dimension
from bayes_oussm.data.limits import check_table
from bayes_oussm.data.names import find, find_all, listing
from bayes_oussm.data.readers.layout import matches
from bayes_oussm.data.readers.numbers import without_codes
from bayes_oussm.data.readers.request import Request, Table, option
from bayes_oussm.errors import InputError

# What NetCDF stores in cells that were never written, when a file declares no fill value.
_DEFAULT_FILL = "9.969209968386869e36"


def load_grid(table: Table, content: bytes | Path, request: Request) -> tuple[pd.DataFrame, Grid | None]:
    """The cells that have values and the labels, indexed by time. `table` collects what is to be said."""
    if isinstance(content, Path):
        with content.open("rb") as stream:
            start = stream.read(3)
    else:
        start = content[:3]
    source = content if isinstance(content, Path) else io.BytesIO(content)
    options: dict = {"engine": "scipy"} if start == b"CDF" else {"engine": "h5netcdf", "phony_dims": "sort"}
    try:
        with xr.open_dataset(source, decode_times=False, decode_timedelta=False, **options) as dataset:
            return _cells(table, _decode_times(table, dataset), request)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(f"{table.name} is not a NetCDF file, or it is damaged ({error}).") from error


def _decode_times(table: Table, dataset: xr.Dataset) -> xr.Dataset:
    """Dates where the calendar is the real one. A model's 360-day years stay numbers in their own unit."""
    coder = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
    for name, axis in list(dataset.coords.items()):
        if " since " in str(axis.attrs.get("units")) and axis.dims == (name,):
            try:
                dataset = dataset.assign_coords({name: coder.decode(axis.variable).load()})
            except (ValueError, OverflowError):
                table.notes.append(f"{name!r} is not on the usual calendar and counts {axis.attrs['units']}.")
    return dataset


def _variable(table: Table, dataset: xr.Dataset, request: Request, labels: list[str]) -> xr.DataArray:
    if request.variable is not None:
        return dataset[find(request.variable, map(str, dataset.data_vars), "variable")]
    if "format-version" in dataset.attrs and "generated-by" in dataset.attrs:
        raise InputError(
            f"{table.name} is a binary BIOM file. Run `biom convert --to-tsv --header-key taxonomy`."
        )
    bounds = {axis.attrs.get("bounds") for axis in dataset.coords.values()}
    names = []
    for name, array in dataset.data_vars.items():
        try:
            time_dimension(array, *request.time)
        except InputError:
            continue
        if array.dtype.kind in "iuf" and name not in bounds and name not in labels:
            names.append(str(name))
    if not names:
        raise InputError(
            f"{table.name} has no variable with a time dimension. Name one with {option('time')}."
        )
    if len(names) > 1:
        raise InputError(
            f"Choose a variable of {table.name} with {option('variable')}: {listing(names, 'or')}."
        )
    return dataset[names[0]]


def _cells(table: Table, dataset: xr.Dataset, request: Request) -> tuple[pd.DataFrame, Grid | None]:
    if len(request.time) > 1:
        raise InputError(f"{option('time')} names one dimension of a NetCDF file.")
    labels = [find(name, map(str, dataset.variables), "variable") for name in request.roles.columns]
    array = _variable(table, dataset.set_coords(labels), request, labels)
    time = time_dimension(array, *request.time)
    for key, wanted in request.where.items():
        dim = time if key == "time" else find(key, map(str, array.dims), "dimension")
        array = array.isel({dim: np.flatnonzero(matches(array[dim].to_index(), wanted, dim))})
    check_table(array.sizes[time], 1, table.name)
    unit = unit_in_name(str(array[time].attrs.get("units", "")).partition(" since ")[0]) or unit_in_name(time)
    table.notes.insert(0, f"The variable is {array.name!r}, and time is from {time!r}.")
    frame, grid = flatten(array, time=time, labels=labels, keep_empty=True)
    cells = frame.drop(columns=labels, errors="ignore")
    values = without_codes(cells.to_numpy(dtype=float), [*request.missing, _DEFAULT_FILL])
    reasons = dict.fromkeys(cells.columns[np.isnan(values).all(axis=0)], "no values")
    reasons |= dict.fromkeys(find_all(request.exclude, cells.columns, "cell"), "as asked")
    series = find_all(request.columns, cells.columns, "cell") or [
        name for name in cells if name not in reasons
    ]
    series += [name for name in find_all(request.reference, cells.columns, "cell") if name not in series]
    used = set(series)
    table.left_out |= {name: reasons.get(name, "not chosen") for name in cells if name not in used}
    kept = pd.DataFrame(values[:, cells.columns.get_indexer(series)], frame.index, series, copy=False)
    return pd.concat([kept, frame.drop(columns=cells.columns)], axis=1).rename_axis(unit or "time"), grid
