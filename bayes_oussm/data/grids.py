"""Between an array on a grid and a table with one series for each cell."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import ages_in, is_age_name
from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.names import check_distinct, find, fold, label, listing
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Grid:
    """The axes of gridded input. Each series is named for its cell, as ``lat=-42.125 lon=150.875``.

    Attributes
    ----------
    dims : tuple of str
    coords : tuple of ndarray
        The coordinates along each of `dims`.
    """

    dims: tuple[str, ...]
    coords: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each dimension."""
        return tuple(map(len, self.coords))

    def names(self) -> list[str]:
        """The name of every cell, the last dimension running fastest."""
        axes = [[f"{dim}={label(x)}" for x in axis] for dim, axis in zip(self.dims, self.coords, strict=True)]
        return [" ".join(cell) for cell in itertools.product(*axes)]

    def unstack(self, array: xr.DataArray) -> xr.DataArray:
        """Replace the labelled dimension ``series`` by the grid's, with NaN in cells that have no series."""
        names = self.names()
        if unknown := sorted(set(array["series"].to_numpy().tolist()) - set(names)):
            raise InputError(f"The series {listing(unknown)} are not cells of the grid.")
        full = array.reindex(series=names).drop_vars("series").transpose(..., "series")
        others = full.dims[:-1]
        coords = {name: coord for name, coord in full.coords.items() if "series" not in coord.dims}
        return type(array)(
            full.to_numpy().reshape(full.shape[:-1] + self.shape),
            dims=(*others, *self.dims),
            coords=coords | dict(zip(self.dims, self.coords, strict=True)),
            name=array.name,
            attrs=array.attrs,
        )


def time_dimension(array: xr.DataArray, time: str | None = None) -> str:
    """The dimension of `array` that is named, holds dates, or is called time."""
    dims = [str(dim) for dim in array.dims]
    if time is not None:
        return find(time, dims, "dimension")
    dated = [dim for dim in dims if array[dim].dtype.kind == "M"]
    aged = [dim for dim in dims if fold(dim) == "age" or is_age_name(dim)]
    for found in ([dim for dim in dims if fold(dim) in ("time", "t", "date")], dated, aged):
        if len(found) == 1:
            return found[0]
    raise InputError(f"No time dimension is evident among {listing(dims)}. Name it 'time', or give --time.")


def flatten(
    array: xr.DataArray, *, time: str | None = None, labels: Sequence[str] = (), keep_empty: bool = False
) -> tuple[pd.DataFrame, Grid | None]:
    """A table indexed by time, and the grid if `array` has two or more other dimensions.

    Cells of a grid that never have a value (land, for sea temperatures) are left out unless `keep_empty`.
    Coordinates along time that are named in `labels` become columns.
    """
    time = time_dimension(array, time)
    if time not in array.coords:
        raise InputError(f"The dimension {time!r} has no coordinate, so the times are unknown.")
    for dim in [dim for dim in array.dims if dim != time and array.sizes[dim] == 1]:
        if array.ndim > 3:
            array = array.squeeze(dim, drop=True)
    dims = tuple(str(dim) for dim in array.dims if dim != time)
    n_cells = math.prod(array.sizes[dim] for dim in dims)
    check_memory(16 * array.size + 200 * n_cells, f"An array of {array.size:,} cells")
    values = array.transpose(time, *dims).to_numpy().reshape(array.sizes[time], n_cells)
    coords = tuple(_axis(array[dim].to_numpy()) for dim in dims)
    grid = Grid(dims, coords) if len(dims) > 1 else None
    if grid:
        names = grid.names()
    elif dims:
        names = [label(x) for x in coords[0]]
    else:
        names = [str(array.name or "y")]
    check_distinct(names, "series")
    index = array.indexes[time]
    if ages_in(heading := f"{time} ({array[time].attrs.get('units', '')})"):
        index = index.rename(heading)
    frame = pd.DataFrame(values, index=index, columns=names)
    if grid and not keep_empty:
        frame = frame.loc[:, ~pd.isna(values).all(axis=0)]
    along = {name: array[name].to_numpy() for name in labels if name in array.coords}
    return frame.assign(**{name: x for name, x in along.items() if array[name].dims == (time,)}), grid


def _axis(coordinate: np.ndarray) -> np.ndarray:
    if coordinate.dtype.kind in "SO":
        coordinate = np.array(
            [x.decode(errors="replace") if isinstance(x, bytes) else x for x in coordinate], object
        )
    return coordinate.copy() if coordinate.dtype.kind in "iuf" else coordinate.astype(str)
