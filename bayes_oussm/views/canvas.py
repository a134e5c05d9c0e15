"""What all plots share: colours, panels and labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit

# From Okabe and Ito's palette. Wherever colours differ, so do the markers or the places.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
INK, GREY, SHADE = "#222222", "#777777", "#E8E8E8"
_COLOURS, _MARKERS = (BLUE, ORANGE, GREEN, PURPLE, RED, SKY), "os^Dv<>PX"
MOST_PANELS = 30
MOST_NAMES = 60  # on one axis

type Style = dict[str, Any]  # Matplotlib's keywords
type Where = Axes | Sequence[Axes] | np.ndarray | None


def style(number: int) -> Style:
    """The colour and marker of one of several things, counted from zero."""
    return {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def label(name: object, most: int = 40) -> str:
    """A user's name for something, cut in the middle if it is long, and never read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > most:
        text = f"{text[: most // 3]}…{text[most // 3 + 1 - most :]}"
    return text.replace("$", r"\$")


def name_rows(ax: Axes, names: list[str]) -> None:
    """From the top down. Of too many, some are named."""
    step = -(-len(names) // MOST_NAMES)
    ax.set_yticks(range(0, len(names), step), [label(name, 32) for name in names[::step]])
    ax.set_ylim(len(names) - 0.4, -0.6)


def check_fit(fit: object, *, factors: bool = False) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"This plot takes a fit, such as model.sample(), not {type(fit).__name__}.")
    if factors and not fit.specification.factors:
        raise InputError("This plot is of the factors, and the fit has none. See series_half_lives.")


def panels(
    ax: Where, count: int, *, columns: int = 1, size: tuple[float, float] = (7.0, 3.5), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """The caller's axes, or a new figure with `count` panels of this size in inches, filled row by row."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(given) != count or not all(isinstance(each, Axes) for each in given):
            raise InputError(f"This plot needs {count} Matplotlib axes as ax, but was given {len(given)}.")
        return given[0].get_figure(root=True), given
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = size[0] * columns, size[1] * rows + 0.7
    figure, grid = plt.subplots(rows, columns, figsize=inches, squeeze=False, layout="constrained", **shared)
    axes = list(grid.flat)
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
        each.spines[:].set_in_layout(False)  # Measuring one would lay out all its ticks once more.
        each.tick_params(labelsize=8)
    return figure, axes[:count]


def legend(figure: Figure, axes: Sequence[Axes], given: Where, columns: int = 4) -> None:
    """One entry for each label: under a figure of our own, or inside the caller's first axes."""
    entries: dict[str, Artist] = {}
    for each in axes:
        handles, texts = each.get_legend_handles_labels()
        entries |= dict(zip(texts, handles, strict=True))
    if given is None:
        below: Any = "outside lower center"
        figure.legend(entries.values(), entries, loc=below, ncols=columns, frameon=False, fontsize=9)
    else:
        axes[0].legend(entries.values(), entries, fontsize=8)


def log_scale(axis: Axis, low: float, high: float, *, ticks: bool = True) -> None:
    """A logarithmic axis from `low` to `high`, labelled with plain numbers, and with minor `ticks`."""
    name = "x" if axis is axis.axes.xaxis else "y"
    axis.axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if high < (1000 if name == "x" else 100) * low else (1,))
        )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    if not ticks:  # They are most of the time that a small panel takes to draw.
        axis.set_minor_locator(NullLocator())


def shade_beyond(ax: Axes, low: float, high: float, text: str = "beyond these sampling times") -> None:
    """Shade the horizontal axis outside the range from `low` to `high`, within the limits that it has."""
    left, right = ax.get_xlim()
    for ends in [(left, low), (high, right)] if low < high else [(left, right)]:
        if ends[0] < ends[1]:
            ax.axvspan(*ends, color=SHADE, linewidth=0, label=text, zorder=0)


def positions(index: pd.Index) -> np.ndarray:
    """Times as Matplotlib takes them; zoned dates as their own clocks showed them."""
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def time_axis(ax: Axes, fit: Fit, *, named: bool = True) -> None:
    if isinstance(fit.data.index, pd.DatetimeIndex):
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, show_offset=named))
        ax.xaxis.get_offset_text().set_fontsize(8)
        if named:
            ax.set_xlabel("date")
    else:
        ages, unit = fit.data.ages, fit.data.time_unit
        ax.xaxis.set_major_locator(MaxNLocator(6 if ages else "auto", steps=[1, 2, 5, 10]))
        if ages is not None:  # Time runs from left to right, so that a cause stands before its effect.
            ax.xaxis.set_inverted(True)
            ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        if named:
            ax.set_xlabel(ages.label if ages else f"time in {unit}s" if unit else "time")
