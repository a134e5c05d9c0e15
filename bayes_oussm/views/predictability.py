"""Plots of the spectrum, of forecast skill, and of the deviation that grows most."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_oussm.data.names import find_all
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.predicting import Later
from bayes_oussm.results.times import Times
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, INK, ORANGE, Style, Where, label
from bayes_oussm.views.words import percent, unit

if TYPE_CHECKING:
    import xarray as xr

MOST_SPECTRA = 6
MOST_NAMED = 30  # series of a pattern


def spectrum(
    fit: Fit,
    *,
    series: str | Sequence[str] | None = None,
    subject: str | None = None,
    level: float = 0.95,
    ax: Where = None,
) -> Figure:
    """The signal's spectrum, and the data's periodogram within the range that the model expects of it.

    Parameters
    ----------
    fit : Fit
    series : str or sequence of str, optional
        Which to draw. By default the first six.
    subject, level
        As for `Fit.spectrum`.
    ax : Axes or sequence of Axes, optional
        One for each series.
    """
    canvas.check_fit(fit)
    names = fit.data.series[:MOST_SPECTRA] if series is None else find_all(series, fit.data.series, "series")
    if not names:
        raise InputError("There is nothing to draw: series is an empty list.")
    return drawn_spectrum(fit.spectrum(level=level, subject=subject), fit, names, ax)


def drawn_spectrum(found: xr.Dataset, fit: Fit, names: Sequence[str], ax: Where = None) -> Figure:
    columns, level, x = min(len(names), 3), percent(found.attrs["level"]), found["frequency"].to_numpy()
    figure, axes = canvas.panels(ax, len(names), columns=3, size=(9 / max(columns, 1.3), 2.4), sharex=True)
    for position, (each, name) in enumerate(zip(axes, names, strict=True)):
        own = found.sel(series=name)
        band: Style = {"linewidth": 0, "alpha": 0.25}
        expected = own["expected_lower"], own["expected_upper"]
        each.fill_between(x, *expected, color=ORANGE, label=f"periodogram under the model, {level}", **band)
        each.plot(x, own["periodogram"], ".", color=INK, ms=5, label="periodogram of the data")
        each.plot(x, own["density"], color=BLUE, linewidth=1.3, label="spectrum of the signal")
        if "density_lower" in own:
            each.fill_between(x, own["density_lower"], own["density_upper"], color=BLUE, **band)
        shown = np.concatenate([*expected, own["periodogram"], own["density"][:1]])
        shown = shown[shown > 0] if (shown > 0).any() else np.ones(1)
        canvas.log_scale(each.yaxis, shown.min() / 3, shown.max() * 2, ticks=False)
        canvas.log_scale(each.xaxis, x.min() / 1.2, x.max() * 1.2, ticks=False)
        each.set_title(label(name, 90 // columns), loc="left", fontsize=9)
        if ax is not None or position >= len(names) - columns:
            each.set_xlabel(f"frequency in cycles per {unit(fit)}", fontsize=9)
        if ax is not None or position % columns == 0:
            each.set_ylabel(f"variance per (cycle per {unit(fit)})", fontsize=8)
    canvas.legend(figure, axes, ax, columns=3)
    return figure


def skill(
    fit: Fit, leads: Times | None = None, *, later_data: Later | None = None, ax: Where = None
) -> Figure:
    """Forecast skill by lead beside that of persistence, averaged over the series. The mean has a skill of 0.

    Parameters
    ----------
    fit : Fit
    leads, later_data
        As for `Fit.skill`.
    ax : Axes, optional
    """
    canvas.check_fit(fit)
    return drawn_skill(fit.skill(leads, later_data=later_data), fit, ax)


def drawn_skill(table: pd.DataFrame, fit: Fit, ax: Where = None) -> Figure:
    if (table := table.dropna(subset="skill")).empty:
        raise InputError("No held-out row lies one of these leads after another row.")
    figure, (axes,) = canvas.panels(ax, 1, size=(7.5, 2.8))
    means, each = table.groupby("lead").mean(), table["skill"].unstack()
    if each.shape[1] > 1:
        lines = axes.plot(each.index, each.to_numpy(), color=BLUE, alpha=0.25, linewidth=0.7)
        lines[0].set_label("model, each series")
    axes.plot(means.index, means["skill"], label="model", **canvas.style(0))
    axes.plot(means.index, means["skill_persistence"], label="persistence", **canvas.style(1))
    axes.axhline(0, color=GREY, linestyle="--", linewidth=1, label="the mean")
    axes.set(xlabel=f"lead in {unit(fit)}s", ylabel="skill: share of the\nmean's squared error removed")
    axes.set(
        xlim=(0, None), ylim=(max(axes.get_ylim()[0], means.filter(like="skill").min(axis=None) - 0.2), 1)
    )
    canvas.legend(figure, [axes], ax)
    return figure


def optimal_growth(fit: Fit, *, subject: str | None = None, level: float = 0.95, ax: Where = None) -> Figure:
    """The pattern that grows most, at its start and at its peak, and beside it its size over time.

    Parameters
    ----------
    fit : Fit
        Of more than 30 series, those with the largest part in the pattern are drawn.
    subject, level
        As for `Fit.optimal_growth`.
    ax : sequence of two Axes, optional
    """
    canvas.check_fit(fit, factors=True)
    return drawn_growth(fit.optimal_growth(level=level, subject=subject), fit, ax)


def drawn_growth(found: xr.Dataset, fit: Fit, ax: Where = None) -> Figure:
    sizes = np.abs([found["initial"], found["peak"]]).max(axis=0)
    found = found.isel(series=np.sort(np.argsort(-sizes)[:MOST_NAMED]))
    rows, band = np.arange(found.sizes["series"]), "growth_lower" in found
    figure, (left, right) = canvas.panels(ax, 2, columns=2, size=(4.5, max(2.4, 0.8 + 0.2 * len(rows))))
    left.axvline(0, color=GREY, linewidth=0.8)
    stages = {"initial": "at the start"} | ({"peak": "at the peak"} if found["amplification"] > 1 else {})
    for k, (name, words) in enumerate(stages.items()):
        y, look = rows + 0.3 * (k - (len(stages) - 1) / 2), canvas.style(k)
        left.plot(found[name], y, linestyle="", ms=4, label=words, **look)
        if band:
            left.hlines(y, found[f"{name}_lower"], found[f"{name}_upper"], color=look["color"], linewidth=1.2)
    canvas.name_rows(left, found["series"].to_numpy().tolist())
    left.set_xlabel("deviation in standard deviations")
    right.axhline(1, color=GREY, linewidth=0.8)
    right.plot(found["time"], found["growth"], color=INK)
    if band:
        ends, words = (
            (found["growth_lower"], found["growth_upper"]),
            f"{percent(found.attrs['level'])} interval",
        )
        right.fill_between(found["time"], *ends, color=GREY, alpha=0.3, linewidth=0, label=words)
    right.set(
        xlabel=f"{unit(fit)}s since the start", ylabel="size, as a multiple of the start's", ylim=(0, None)
    )
    canvas.legend(figure, [left, right], ax)
    return figure
