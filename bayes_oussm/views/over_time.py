"""Plots of the series against time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_oussm.data.names import as_list, find_all
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, INK, MOST_PANELS, ORANGE, RED, Where, label, positions
from bayes_oussm.views.events import shade_events
from bayes_oussm.views.words import percent

DRAWS = 200  # of a posterior: more would move a band by less than its line's width
GRID = 300  # times added between the samples, so that a band widens over the gaps

type Names = str | Sequence[str] | None


class _Layout(NamedTuple):
    figure: Figure
    axes: dict[tuple[str | None, str], Axes]  # by subject and series
    dot: float  # the size of a marker


def _chosen(fit: Fit, series: Names, subject: Names) -> tuple[list[Any], list[str], str]:
    """The subjects and series to draw, and a note if there were too many for all."""
    canvas.check_fit(fit)
    names = list(fit.data.series) if series is None else find_all(series, fit.data.series, "series")
    subjects: list[Any] = list(fit.model.subjects) or [None]
    if subject is not None:
        subjects = [fit.model.subjects[fit.model.subject_number(name)] for name in as_list(subject)]
    if not names or not subjects:
        raise InputError("There is nothing to draw: series or subject is an empty list.")
    cut = []
    if series is None and len(names) > MOST_PANELS:
        cut.append(f"{MOST_PANELS} of {len(names)} series")
        names = names[:MOST_PANELS]
    if subject is None and len(subjects) > (most := max(MOST_PANELS // len(names), 1)):
        cut.append(f"{most} of {len(subjects)} subjects")
        subjects = subjects[:most]
    return subjects, names, f"The first {' and '.join(cut)}" if cut else ""


def _layout(fit: Fit, subjects: list[Any], names: list[str], note: str, ax: Where) -> _Layout:
    keys = list(itertools.product(subjects, names))
    columns = 1 if len(keys) <= 5 else 2 if len(keys) <= 12 else 3
    if len(keys) > 5 and len(subjects) > 1 and 1 < len(names) <= 4:
        columns = len(names)
    size = (9 / columns, 1.9 if columns == 1 else 1.35)
    figure, axes = canvas.panels(ax, len(keys), columns=columns, size=size, sharex=len(subjects) == 1)
    for position, ((subject, name), each) in enumerate(zip(keys, axes, strict=True)):
        title = name if subject is None else f"{subject}: {name}"
        each.set_title(label(title, 100 // columns), loc="left", fontsize=9, pad=3)
        # Thousands of points make a heavy vector file.
        if len(fit.data.index) * len(names) > 2000:
            each.set_rasterization_zorder(2.4)
        last = ax is not None or position >= len(keys) - columns
        canvas.time_axis(each, fit, named=last)
    if note and ax is None:
        figure.suptitle(note, fontsize=10)
    crowded = len(fit.data.index) / max(len(fit.model.subjects), 1) * columns > 700
    return _Layout(figure, dict(zip(keys, axes, strict=True)), 2.4 if crowded else 5)


def _band(ax: Axes, result: xr.Dataset, name: str, prefix: str, **style: Any) -> None:
    lower, upper = (result[f"{prefix}_{end}"].sel(series=name).to_numpy() for end in ("lower", "upper"))
    times = positions(result.indexes["time"])
    if len(times) == 1:
        ax.vlines(times, lower, upper, linewidth=5, **style)
    else:
        ax.fill_between(times, lower, upper, linewidth=0, **style)


def _line(ax: Axes, result: xr.Dataset, name: str, variable: str, **style: Any) -> None:
    times, values = positions(result.indexes["time"]), result[variable].sel(series=name).to_numpy()
    ax.plot(times, values, linewidth=1, marker="_" if len(times) == 1 else "", **style)


def series(
    fit: Fit,
    *,
    forecast: Any = None,
    series: Names = None,
    subject: Names = None,
    covariates: Any = None,
    level: float = 0.95,
    ax: Where = None,
) -> Figure:
    """The data, the smoothed signal with its band, and a forecast: a panel for each series of each subject.

    Parameters
    ----------
    fit : Fit
    forecast : array_like, optional
        Future times or dates, as for `Fit.forecast`.
    series, subject : str or sequence of str, optional
        Which to draw. By default all, up to 30 panels.
    covariates : DataFrame or dict, optional
        Their values at the times of the forecast.
    level : float
        The probability of the bands.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    subjects, names, note = _chosen(fit, series, subject)
    if covariates is not None and forecast is None:
        raise InputError("covariates are for the times of a forecast: give forecast too.")
    data, results = fit.data, {}
    for who in subjects:
        own = data if who is None else data.take(data.subject == who)
        times: pd.Index | None = None  # Covariates are known only at the samples.
        if data.covariates is None:
            numbers = data.to_numbers(own.index)
            times = data.to_index(np.union1d(numbers, np.linspace(numbers[0], numbers[-1], GRID)))
        smoothed, ahead = fit.smooth(times, subject=who, level=level, draws=DRAWS), None
        if forecast is not None:
            ahead = fit.forecast(forecast, subject=who, covariates=covariates, level=level, draws=DRAWS)
            ahead = ahead.isel(time=ahead.indexes["time"].argsort())
        results[who] = own, smoothed, ahead

    layout = _layout(fit, subjects, names, note, ax)
    for (who, name), each in layout.axes.items():
        own, smoothed, ahead = results[who]
        values = own.values[:, data.series.index(name)]
        each.plot(
            positions(own.index), values, ".", color=INK, ms=layout.dot, mew=0, zorder=2.2, label="data"
        )
        _band(each, smoothed, name, "signal", color=BLUE, alpha=0.25, label=f"signal, {percent(level)}")
        _line(each, smoothed, name, "signal_mean", color=BLUE)
        if ahead is not None:
            _band(each, ahead, name, "signal", color=ORANGE, alpha=0.45, label="forecast of the signal")
            _band(each, ahead, name, "observation", color=ORANGE, alpha=0.2, label="forecast of a sample")
            _line(each, ahead, name, "signal_mean", color=RED, linestyle="--")
        shade_events(each, fit, who)
    canvas.legend(layout.figure, list(layout.axes.values()), ax)
    return layout.figure


def one_step(
    fit: Fit,
    later_data: Any = None,
    *,
    series: Names = None,
    subject: Names = None,
    level: float = 0.95,
    ax: Where = None,
) -> Figure:
    """Each value against its prediction from all earlier rows. Values outside their interval are crosses.

    Parameters
    ----------
    fit : Fit
    later_data : Observations, DataFrame or DataArray, optional
        Rows after the fitted ones, as for `Fit.one_step`. By default, the fitted rows.
    series, subject, level, ax
        As for `series`.
    """
    subjects, names, note = _chosen(fit, series, subject)
    predicted = fit.one_step(later_data, level=level, draws=DRAWS)
    layout = _layout(fit, subjects, names, note, ax)
    for (who, name), each in layout.axes.items():
        own = predicted if who is None else predicted.isel(time=predicted["subject"].to_numpy() == who)
        times, cell = positions(own.indexes["time"]), own.sel(series=name)
        values = cell["observed"].to_numpy()
        out = (values < cell["observation_lower"].to_numpy()) | (
            values > cell["observation_upper"].to_numpy()
        )
        _band(each, own, name, "observation", color=BLUE, alpha=0.25, label=f"prediction, {percent(level)}")
        _line(each, own, name, "observation_mean", color=BLUE)
        each.plot(times[~out], values[~out], ".", color=INK, ms=layout.dot, mew=0, label="data")
        each.plot(times[out], values[out], "x", color=RED, ms=layout.dot + 0.6, label="outside the interval")
        shade_events(each, fit, who)
    canvas.legend(layout.figure, list(layout.axes.values()), ax)
    return layout.figure
