"""Plots of the result of `fit_each`: maps, points where there is no grid, or else the cells in order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bayes_oussm.data.names import fold
from bayes_oussm.errors import InputError
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, INK, MOST_NAMES, RED, SHADE, SKY, Where, label
from bayes_oussm.views.words import percent

_EAST = ("lon", "longitude", "lng", "long", "nav lon", "x", "easting")
_NORTH = ("lat", "latitude", "nav lat", "y", "northing")
MOST_TERMS = 4
MOST_MARKS = 2000  # beyond which the marks of a vector image are drawn as pixels


class Layer(NamedTuple):
    title: str
    name: str  # of the variable
    cells: xr.Dataset  # without the dimensions that are no part of the map
    colours: str


def check_maps(result: object) -> None:
    if not (
        isinstance(result, xr.Dataset) and {"half_life", "flags"} <= set(result) and "level" in result.attrs
    ):
        raise InputError(f"This takes the Dataset that fit_each gives, not this {type(result).__name__}.")


def places(result: xr.Dataset) -> tuple[str, str] | None:
    """The coordinates that run east and north, or else the two of a grid. None if there are no such."""
    dims = {dim for dim, size in result["half_life"].sizes.items() if size > 1}
    numeric = {
        fold(name).replace("_", " "): str(name)
        for name, x in result.coords.items()
        if x.dtype.kind in "iuf" and set(x.dims) <= dims and x.size > 1
    }
    east, north = (next((numeric[x] for x in names if x in numeric), None) for names in (_EAST, _NORTH))
    if east and north:
        return (east, north) if {*result[east].dims, *result[north].dims} == dims else None
    axes = [str(dim) for dim in result["half_life"].dims if dim in dims and result[dim].dtype.kind in "iuf"]
    return (axes[1], axes[0]) if len(axes) == len(dims) == 2 else None


def maps(result: xr.Dataset, *, ax: Where = None) -> Figure:
    """Each cell's half-life, the width of its interval, and any change of its speed.

    A grid gives maps, and cells with a longitude and a latitude give points. Other cells are drawn in the
    order of their estimates, with their intervals. Changes that pass at the false discovery rate are marked.

    Parameters
    ----------
    result : xarray.Dataset
        From `fit_each`, or a part of it. Choose one level of any third dimension with ``sel``.
    ax : sequence of Axes, optional
    """
    check_maps(result)
    if not np.isfinite(result["half_life"]).any():
        raise InputError("None of these cells has a half-life to draw.")
    where = places(result)
    layers = [each for each in _layers(result) if where or each.name != "width"]
    height = 3.7 if where else max(2.5, 0.2 * min(result["half_life"].size, MOST_NAMES))
    figure, axes = canvas.panels(
        ax, len(layers), columns=2 + (len(layers) == 3), size=(4.2 if where else 5.0, height)
    )
    for each, layer in zip(axes, layers, strict=True):
        if where:
            _coloured(figure, each, layer, *where)
        else:
            _ordered(each, layer)
        each.set_title(layer.title, fontsize=10)
    return figure


def _layers(result: xr.Dataset) -> Iterator[Layer]:
    single = [dim for dim, size in result["half_life"].sizes.items() if size == 1]
    cells = result.squeeze(single) if result["half_life"].size > 1 else result
    yield Layer(f"Half-life in {result.time_unit}s", "half_life", cells, "viridis")
    width = cells.assign(width=cells["half_life_upper"] / cells["half_life_lower"])
    yield Layer(f"Upper over lower end of its {percent(result.level)} interval", "width", width, "magma_r")
    if "ratio" not in result:
        return
    cells = cells.expand_dims([dim for dim in ("of", "term") if dim not in cells.dims])
    of = cells["of"].to_numpy()[0]
    terms = [
        term for term in cells["term"].to_numpy() if cells["ratio"].sel(of=of, term=term).notnull().any()
    ]
    for term in terms[:MOST_TERMS]:
        own = cells.sel(of=of, term=term)
        marked = (
            f"\n{int(own['discovery'].sum()):,} marked, at a false discovery rate of {percent(result.fdr)}"
        )
        title = f"Ratio of the {of}: {label(term, 24)}{marked * bool(own['p_value'].notnull().any())}"
        yield Layer(title, "ratio", own, "RdBu")


def _coloured(figure: Figure, ax: Axes, layer: Layer, east: str, north: str) -> None:
    array = layer.cells[layer.name]
    x, y, values = (
        each.transpose(*array.dims).to_numpy() for each in xr.broadcast(array[east], array[north], array)
    )
    low, high = np.nanquantile(values, [0.01, 0.99]) * [1 / 1.01, 1.01]
    if layer.name == "ratio":
        low, high = min(low, 1 / high), max(high, 1 / low)
    look: canvas.Style = {"norm": LogNorm(low, high), "cmap": layer.colours, "rasterized": True}
    size = float(np.clip(2e4 / values.size, 0.5, 50))
    if array.ndim == 2 and all(map(_steady, (x, y))):
        drawn = ax.pcolormesh(x, y, values, shading="nearest", **look)
    else:
        drawn = ax.scatter(x, y, size, values, linewidths=0, **look)  # type: ignore[assignment]
    if layer.name == "ratio":
        passed = layer.cells["discovery"].transpose(*array.dims).to_numpy()
        ax.scatter(
            x[passed],
            y[passed],
            size / 3,
            INK,
            edgecolors="white",
            linewidths=size / 60,
            rasterized=values.size > MOST_MARKS,
        )
    if fold(north).removeprefix("nav_").startswith("lat"):
        ax.set_aspect(1 / max(math.cos(math.radians(float(np.nanmean(y)))), 0.2))
    ax.set(xlabel=label(east), ylabel=label(north), facecolor=SHADE)
    bar = figure.colorbar(drawn, ax=ax, extend="both", shrink=0.85).ax
    steps = LogLocator(subs=(1, 2, 3, 5) if high < 100 * low else (1,))
    bar.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]) if high < 5 * low else steps)
    bar.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    bar.yaxis.set_minor_formatter(NullFormatter())
    bar.tick_params(labelsize=8)


def _steady(coordinate: np.ndarray) -> bool:
    """Whether it rises or falls along one axis, so that its cells can be drawn as tiles."""
    steps = [np.diff(coordinate, axis=axis) for axis in (0, 1)]
    return any((step > 0).all() or (step < 0).all() for step in steps)


def _ordered(ax: Axes, layer: Layer) -> None:
    array = layer.cells[layer.name]
    middle, lower, upper = (
        layer.cells[layer.name + end].to_numpy().ravel() for end in ("", "_lower", "_upper")
    )
    order = np.argsort(middle)[: np.isfinite(middle).sum()]
    few, many = len(order) <= MOST_NAMES, len(order) > MOST_MARKS
    rank = np.arange(len(order)) + (not few)
    shown = slice(None, None, 1 + len(order) // (10 * MOST_MARKS))
    ax.hlines(
        rank[shown], lower[order][shown], upper[order][shown], SKY, lw=2 if few else 0.5, rasterized=many
    )
    ax.plot(middle[order], rank, "o", color=BLUE, ms=4 if few else 1, rasterized=many)
    if layer.name == "ratio":
        passed = layer.cells["discovery"].to_numpy().ravel()[order]
        ax.plot(middle[order][passed], rank[passed], "D", color=RED, ms=5 if few else 2, rasterized=many)
        ax.axvline(1, color=INK, lw=0.8)
    canvas.log_scale(ax.xaxis, np.nanmin(lower) / 1.3, np.nanmax(upper) * 1.3)
    ax.set_xlabel(f"median and {percent(layer.cells.level)} interval")
    if few and array.ndim:
        at = np.unravel_index(order, array.shape)
        names = zip(*(array[dim].to_numpy()[k] for dim, k in zip(array.dims, at, strict=True)), strict=True)
        canvas.name_rows(ax, [", ".join(map(str, name)) for name in names])
    else:
        ax.set(ylabel="cells, in order", ylim=(len(order) + 0.5, -0.5))
