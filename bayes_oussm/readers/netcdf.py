"""The variables of a NetCDF file."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.ages import direction_warnings, is_age_name, read_ages
from bayes_oussm.data.calendars import Calendar
from bayes_oussm.data.clock import time_index, unit_name
from bayes_oussm.data.coded_times import decode
from bayes_oussm.data.grids import Grid, flatten, time_dimension
from bayes_oussm.data.limits import check_memory, check_table
from bayes_oussm.data.names import as_list, find, find_all, fold, listing
from bayes_oussm.data.roles import Roles
from bayes_oussm.errors import InputError
from bayes_oussm.readers.cell_bounds import END, START, Bounds, cell_bounds
from bayes_oussm.readers.conventions import (
    counts_time,
    decode_times,
    describes_others,
    split_units,
    stations,
    valid_values,
    with_station_names,
)
from bayes_oussm.readers.numbers import without_codes
from bayes_oussm.readers.request import Request, Table, Wanted, option
from bayes_oussm.readers.where import matches

_BYTES_PER_CELL = 44

type Loaded = tuple[pd.DataFrame, Grid | None, Calendar | None, Roles]


class Selection(NamedTuple):
    """What was asked for of a file, before any of its values are read."""

    arrays: xr.Dataset
    time: str  # their dimension
    index: pd.Index
    calendar: Calendar | None
    labels: dict[str, np.ndarray]  # the columns that are no series
    roles: Roles


def load_grid(table: Table, content: bytes | Path, request: Request) -> Loaded:
    """The cells that have values and the labels, indexed by time. `table` collects what is to be said."""
    with open_dataset(table.name, content) as dataset:
        chosen = select(table, dataset, request)
        with _undamaged(table.name):
            return _cells(table, chosen, request)


def open_dataset(name: str, content: bytes | Path) -> xr.Dataset:
    """With its values left on disk, and its times as they are written."""
    if isinstance(content, Path):
        with content.open("rb") as stream:
            start = stream.read(3)
    else:
        start = content[:3]
    source = content if isinstance(content, Path) else io.BytesIO(content)
    options: dict = {"engine": "scipy"} if start == b"CDF" else {"engine": "h5netcdf", "phony_dims": "sort"}
    with _undamaged(name):
        return xr.open_dataset(source, decode_times=False, decode_timedelta=False, **options)


def part_of(name: str, part: xr.DataArray, request: Request) -> np.ndarray:
    """The values of some cells of a variable, with NaN for those that are invalid or coded as missing."""
    with _undamaged(name):
        return without_codes(valid_values(part), request.missing)


@contextmanager
def _undamaged(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(f"{name} is not a NetCDF file, or it is damaged ({error}).") from error


def _time_variable(dataset: xr.Dataset, array: xr.DataArray, asked: list[str]) -> str | None:
    """The variable that holds the times of `array`: a dimension's own, or one along it as ``time(obs)``."""
    along = [str(x) for x, axis in dataset.variables.items() if axis.ndim == 1 and axis.dims[0] in array.dims]
    along = [name for name in along if name != array.name]
    if asked and fold(asked[0]) in map(fold, along):
        return find(asked[0], along, "variable")
    along = [name for name in along if not asked or fold(dataset[name].dims[0]) == fold(asked[0])]
    declared = [name for name in along if counts_time(dataset[name])]
    called = [name for name in along if fold(name) in ("time", "t", "date")]
    called = called or [name for name in along if fold(name) == "age" or is_age_name(name)]
    for found in (
        [x for x in called if x in declared],
        [x for x in declared if x in array.dims],
        declared,
        [x for x in called if x in array.dims],
        called,
    ):
        if len(found) == 1:
            return found[0]
    return None


def _variables(table: Table, dataset: xr.Dataset, request: Request) -> list[str]:
    """The variables asked for; or the only one; or all, where each is one series along the same times."""
    if request.variable:
        names = find_all(request.variable, map(str, dataset.data_vars), "variable")
        if len({frozenset(dataset[name].dims) for name in names}) > 1:
            raise InputError(f"The variables {listing(names)} differ in their dimensions. Choose like ones.")
        return names
    labels = set(map(fold, request.roles.columns))
    bounds = {axis.attrs.get(key) for axis in dataset.variables.values() for key in ("bounds", "climatology")}
    times = {
        str(name): time
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf"
        and name not in bounds
        and fold(name) not in labels
        and not counts_time(array)
        if "instance_dimension" not in array.attrs and (time := _time_variable(dataset, array, request.time))
    }
    if not times:
        raise InputError(
            f"{table.name} has no variable along one axis of times. Name that axis with {option('time')}: "
            f"{listing(list(dataset.dims), 'or')}."
        )
    if len(times) > 1:
        chosen = set(map(fold, [*request.columns, *request.reference]))
        helping = {x for x in times if describes_others(dataset, x) or x in times.values()}
        table.left_out |= {x: "describes the others" for x in times if x in helping and fold(x) not in chosen}
    names = [name for name in times if name not in table.left_out] or list(times)
    shapes = {(frozenset(dataset[x].dims), dataset[x].size == dataset[times[x]].size) for x in names}
    if len(names) > 1 and (len(shapes) > 1 or not shapes.pop()[1]):
        raise InputError(
            f"Choose among the variables of {table.name} with {option('variable')}: {listing(names, 'or')}."
        )
    return names


def _times(table: Table, axis: xr.DataArray, request: Request) -> tuple[pd.Index, Calendar | None]:
    check_table(axis.size, 1, table.name)
    unit, origin = split_units(axis)
    if axis.dtype.kind in "iuf" and (request.ages or not origin):
        numbers = valid_values(axis.drop_attrs())
        name = f"{axis.name} ({unit})" if unit else str(axis.name)
        if ages := read_ages(numbers, name, request.ages):
            table.notes += ages.notes
            table.warnings += ages.warnings
            return ages.index, None
        if request.ages is None:
            table.warnings += direction_warnings(numbers, name, request.roles.subject is not None)
    index, calendar = decode_times(table, axis)
    if index.dtype.kind == "f" and calendar is None and len(index):
        advice = f"Give {axis.name!r} an attribute 'units', such as 'days since 2000-01-01'."
        if reading := decode(index.to_numpy(), str(index.name), unit_name(request.time_unit), advice):
            table.notes += reading.notes
            table.warnings += reading.warnings
            return reading.index, None
    return (time_index(index) if index.dtype.kind == "O" else index), calendar


def _within(index: pd.Index, wanted: Wanted, calendar: Calendar | None) -> np.ndarray:
    """`matches` for times. On a model's calendar, a bound that is written like a year or a date is one."""
    if calendar is None:
        return matches(index, wanted, "time")
    keep = np.zeros(len(index), dtype=bool)
    for item in as_list(wanted):
        ends = (item.start, item.stop) if isinstance(item, slice) else (str(item).split("..", 1) * 2)[:2]
        texts = ["" if end is None else str(end).strip() for end in ends]
        low, high = spans = [calendar.span(text, str(index.name)) for text in texts]
        # No run reaches the year 3600, which is a number of days.
        reach = max(calendar.dates([index.max()], str(index.name))[0].year + 1, 2500)
        dated = all(
            not text or (span and int(text[:4]) <= reach) for span, text in zip(spans, texts, strict=True)
        )
        rows = (index >= (low[0] if low else -np.inf)) & (index < (high[1] if high else np.inf))
        if dated and rows.any():
            keep |= rows
        elif dated:
            first, last = calendar.dates([index.min(), index.max()], str(index.name))
            raise InputError(f"Nothing has time = {'..'.join(texts)}: it runs from {first} to {last}.")
        else:
            keep |= matches(index, item, "time")
    return keep


def select(table: Table, dataset: xr.Dataset, request: Request) -> Selection:
    with _undamaged(table.name):
        return _selection(table, with_station_names(dataset), request)


def _selection(table: Table, dataset: xr.Dataset, request: Request) -> Selection:
    if len(request.time) > 1:
        raise InputError(f"{option('time')} names one dimension of a NetCDF file.")
    names = _variables(table, dataset, request)
    array = dataset[names[0]]
    axis = _time_variable(dataset, array, request.time) or time_dimension(array, *request.time)
    if axis not in dataset.variables:
        raise InputError(f"The dimension {axis!r} has no coordinate, so the times are unknown.")
    time = str(dataset[axis].dims[0])
    dataset = _without_empty_rows(table, dataset, names, axis)
    arrays = xr.Dataset({name: dataset[name] for name in names})
    index, calendar = _times(table, dataset[axis], request)
    bounds = Bounds(index)
    if request.roles.window is None:
        quiet = Table(None, table.name)
        bounds = cell_bounds(
            table, dataset, names, axis, index, lambda times: _times(quiet, times, request)[0]
        )
    index, places = bounds.middles, stations(dataset, time)
    along = {str(x): dataset[x] for x, other in dataset.variables.items() if other.dims == (time,)}
    along |= {name: xr.DataArray(variable) for name, variable in places.items()}
    labels = find_all(request.roles.columns, along, "variable along the time")
    rows = np.ones(len(index), dtype=bool)
    beside = [str(name) for name, x in array.coords.items() if x.ndim == 1]
    for key, wanted in request.where.items():
        name = axis if key == "time" else find(key, {*map(str, array.dims), *along, *beside}, "dimension")
        if name in (axis, time):
            rows &= _within(index, wanted, calendar)
        elif name in along:
            rows &= matches(pd.Index(along[name].to_numpy()), wanted, name)
        else:
            kept = matches(pd.Index(arrays[name].to_numpy()), wanted, name)
            arrays = arrays.isel({arrays[name].dims[0]: np.flatnonzero(kept)})
    station = next(iter(places), None)
    if station and request.roles.subject is None and len(set(places[station].to_numpy()[rows])) > 1:
        raise InputError(
            f"{table.name} holds the records of several stations. Give {station!r} as "
            f"{option('subject')}, or keep one with {option('where')}."
        )
    arrays = arrays if rows.all() else arrays.isel({time: np.flatnonzero(rows)})
    said = "variable is" if len(names) == 1 else "variables are"
    table.notes.insert(0, f"The {said} {listing(names)}, and time is from {axis!r}.")
    columns = {}
    for name in labels:
        numeric = along[name].dtype.kind in "iuf"
        columns[name] = (_without_own_codes(along[name], request) if numeric else along[name].data)[rows]
    own = {name: column[rows] for name, column in zip((START, END), bounds.columns, strict=False)}
    roles = request.roles.updated(Roles(auxiliary=list(own), window=bounds.window))
    roles = replace(roles, covariates=request.roles.covariates)
    return Selection(arrays, time, index[rows], calendar, columns | own, roles)


def _cells(table: Table, chosen: Selection, request: Request) -> Loaded:
    arrays, time, index, calendar, labels, roles = chosen
    array = _stacked(table, arrays, time, request).assign_coords({time: np.arange(len(index))})
    cells, grid = flatten(array, time=time, keep_empty=True)
    values = without_codes(cells.to_numpy(dtype=float), request.missing)
    for key, codes in request.missing_in.items():
        if fold(key) not in map(fold, [*map(str, arrays), *labels]):
            j = cells.columns.get_loc(find(key, cells.columns, "variable or cell"))
            values = values if values.flags.writeable else values.copy()
            values[:, j] = without_codes(values[:, j], codes)
    series = _series(table, cells.columns, np.isnan(values).all(axis=0), request)
    frame = pd.DataFrame(values[:, cells.columns.get_indexer(series)], index, series, copy=False)
    for name, column in labels.items():
        frame[name] = column
    return frame, grid, calendar, roles


def _without_empty_rows(table: Table, dataset: xr.Dataset, names: list[str], axis: str) -> xr.Dataset:
    """Without the records that were never written: those with neither a time nor a value."""
    times = dataset[axis]
    check_table(times.size, 1, table.name)
    if times.dtype.kind not in "iuf" or not (timeless := np.isnan(valid_values(times.drop_attrs()))).any():
        return dataset
    unwritten = dataset[names].isel({times.dims[0]: timeless})
    _check_size(unwritten)
    if timeless.all() or any(np.isfinite(valid_values(unwritten[name])).any() for name in names):
        return dataset
    table.notes.append(f"Records with neither a time nor a value were left out: {timeless.sum():,}.")
    return dataset.isel({times.dims[0]: ~timeless})


def _check_size(arrays: xr.Dataset) -> None:
    size = sum(array.size for array in arrays.data_vars.values())
    check_memory(_BYTES_PER_CELL * size, f"An array of {size:,} cells")


def _without_own_codes(array: xr.DataArray, request: Request) -> np.ndarray:
    codes = [code for key, own in request.missing_in.items() if fold(key) == fold(array.name) for code in own]
    return without_codes(valid_values(array), codes)


def _stacked(table: Table, arrays: xr.Dataset, time: str, request: Request) -> xr.DataArray:
    """The values of one variable, or those of several along a new first dimension."""
    _check_size(arrays)
    loaded = {name: _loaded(table, array, request) for name, array in arrays.data_vars.items()}
    if len(loaded) == 1:
        return loaded.popitem()[1]
    single = [dim for dim, size in arrays.sizes.items() if size == 1 and dim != time]
    return xr.Dataset(loaded).squeeze(single, drop=True).to_dataarray()


def _loaded(table: Table, array: xr.DataArray, request: Request) -> xr.DataArray:
    valid = _without_own_codes(array.load(), request)
    if invalid := int(np.isnan(valid).sum() - array.isnull().sum()):
        said = table.warnings if invalid > np.isfinite(valid).sum() else table.notes
        said.append(f"Cells of {array.name!r} that are unwritten or outside its valid range: {invalid:,}.")
    return array.copy(data=valid)


def _series(table: Table, cells: pd.Index, empty: np.ndarray, request: Request) -> list[str]:
    reasons = dict.fromkeys(cells[empty], "no values")
    reasons |= dict.fromkeys(find_all(request.exclude, cells, "cell"), "as asked")
    series = find_all(request.columns, cells, "cell") or [name for name in cells if name not in reasons]
    series += [name for name in find_all(request.reference, cells, "cell") if name not in series]
    used = set(series)
    table.left_out |= {name: reasons.get(name, "not chosen") for name in cells if name not in used}
    return series
