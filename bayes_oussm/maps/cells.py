"""The cells of a map: where each lies, and their data in blocks that fit into memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.grids import time_dimension
from bayes_oussm.data.limits import MAX_MAP_CELLS, check_shape
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.data.samples import PER_CELL, present
from bayes_oussm.errors import InputError
from bayes_oussm.readers.many import ROW, Stack

SLAB = 2**22  # values that are read at once


class Block(NamedTuple):
    places: np.ndarray  # of its cells in the flattened map
    data: Observations  # with a series or a subject for each


@dataclass(frozen=True, eq=False)
class Cells:
    by: str  # "series" or "subject"
    layout: xr.DataArray  # The map has its dimensions and coordinates.
    first: Observations  # the first cell, or its rows alone
    blocks: Callable[[int], Iterator[Block]]  # of at most so many cells
    count: int
    alike: bool  # whether the cells differ in their values alone
    steps: Mapping[str, Any] = field(default_factory=dict)  # the transforms that are still to be applied

    def __post_init__(self) -> None:
        if not 0 < self.layout.size <= MAX_MAP_CELLS:
            raise InputError(
                f"The data have {self.layout.size:,} cells, and a map takes 1 to {MAX_MAP_CELLS:,}. Fit one "
                "region at a time, with --where (where=) or sel()."
            )


def series_of(data: Observations, which: slice) -> Observations:
    cells: dict[str, Any] = {name: np.ascontiguousarray(x[:, which]) for name, x in present(data, *PER_CELL)}
    return replace(data, series=data.series[which], **cells)


def _bare(data: Observations) -> Observations:
    """Without what grows with the number of cells, or describes the file and not the data."""
    source = replace(data.source, name=None, left_out=(), notes=(), warnings=(), known_sd=(), censored=())
    return replace(data, grid=None, transform=(), source=source)


def _layout(sizes: Mapping[Any, int], coords: Mapping[Any, Any]) -> xr.DataArray:
    return xr.DataArray(np.broadcast_to(False, tuple(sizes.values())), coords, tuple(sizes))


def of_series(data: Observations) -> Cells:
    count, bare = len(data.series), _bare(data)
    layout, places = _layout({"series": count}, {"series": list(data.series)}), np.arange(count)
    if grid := data.grid:
        layout = _layout(
            dict(zip(grid.dims, grid.shape, strict=True)), dict(zip(grid.dims, grid.coords, strict=True))
        )
        places = pd.Index(grid.names()).get_indexer(data.series)

    def blocks(size: int) -> Iterator[Block]:
        for start in range(0, count, size):
            yield Block(places[start : start + size], series_of(bare, slice(start, start + size)))

    alike = data.censored is None and all(
        np.array_equal(x, np.broadcast_to(x[:, :1], x.shape), equal_nan=True)
        for _, x in present(data, "exposure", "known_sd")
    )
    return Cells("series", layout, series_of(data, slice(1)), blocks, count, alike)


def of_subjects(data: Observations) -> Cells:
    if data.subject is None:
        raise InputError('--by subject (by="subject") needs the column of subjects: --subject (subject=).')
    check_shape(len(data.index), len(data.series))
    subjects, bare = data.subjects, replace(_bare(data), group=None)
    starts = np.flatnonzero(np.r_[True, data.subject[1:] != data.subject[:-1], True])
    coords: dict[str, Any] = {"subject": list(subjects)}
    if data.group is not None:
        coords["group"] = "subject", data.group[starts[:-1]].astype(str)

    def blocks(size: int) -> Iterator[Block]:
        for first in range(0, len(subjects), size):
            last = min(first + size, len(subjects))
            yield Block(np.arange(first, last), bare.take(slice(starts[first], starts[last])))

    return Cells("subject", _layout({"subject": len(subjects)}, coords), data, blocks, len(subjects), False)


def as_stack(array: xr.DataArray, options: Mapping[str, Any]) -> Stack:
    """A user's array, which may be lazy, under these arguments of `as_observations`."""
    if array.dtype.kind not in "iufb":
        raise InputError(f"The array holds {array.dtype}, and not numbers.")
    time = time_dimension(array)
    along = {name: x for name, x in array.coords.items() if x.dims == (time,)}
    rows = as_observations(
        xr.DataArray(np.arange(array.sizes[time], dtype=float), along, (time,), name=ROW), **options
    )
    warnings = tuple(said for said in rows.source.warnings if ROW not in said)
    return Stack(array, time, replace(rows, source=replace(rows.source, warnings=warnings)), _floats)


def _floats(part: xr.DataArray) -> np.ndarray:
    return np.asarray(part.to_numpy(), float)


def of_stack(stack: Stack) -> Cells:
    array, time, rows = stack.array, stack.time, stack.rows
    sizes = {dim: size for dim, size in array.sizes.items() if dim != time}
    layout = _layout(sizes, {name: x.load() for name, x in array.coords.items() if time not in x.dims})
    order, name, bare = rows.values[:, 0].astype(int), str(array.name or "y"), _bare(rows)

    def blocks(size: int) -> Iterator[Block]:
        first = 0
        for slab in _slabs(layout.shape, max(SLAB // array.sizes[time], 1)):
            part = array.isel(dict(zip(sizes, slab, strict=False)))
            values = np.moveaxis(stack.load(part), part.get_axis_num(time), 0).reshape(part.sizes[time], -1)
            for start in range(0, values.shape[1], size):
                own = values[order, start : start + size]
                shared: dict[str, Any] = {
                    key: x.repeat(own.shape[1], axis=1) for key, x in present(bare, *PER_CELL)
                }
                shared["values"] = own
                data = replace(bare, series=(name,) * own.shape[1], **shared)
                yield Block(first + start + np.arange(own.shape[1]), data)
            first += values.shape[1]

    first = replace(rows, series=(name,))
    return Cells("series", layout, first, blocks, layout.size, rows.censored is None, stack.steps)


def _slabs(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `most` cells, which follow each other in the flattened array."""
    axis = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) <= most)
    step = most // math.prod(shape[axis + 1 :])
    for lead in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield *(slice(k, k + 1) for k in lead), slice(start, start + step)
