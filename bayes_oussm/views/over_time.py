"""Plots of the series against time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_oussm.data.names import as_list, find_all
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.readers.events import read_events
from bayes_oussm.results.alignment import Values
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.predicting import Later
from bayes_oussm.results.requests import Events
from bayes_oussm.results.times import Times
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, MOST_PANELS, ORANGE, RED, Where, label, positions
from bayes_oussm.views.cells import SeriesAxis, dots, sides
from bayes_oussm.views.events import shade_events
from bayes_oussm.views.words import percent

DRAWS = 200  # of a posterior: more would move a band by less than its line's width
GRID = 300  # times added between the samples, so that a band widens over the gaps

type Conversion = Callable[[np.ndarray], np.ndarray]
type Names = str | Sequence[str] | None


class _Layout(NamedTuple):
    figure: Figure
    axes: dict[tuple[str | None, str], Axes]  # by subject and series
    dot: float  # the size of a marker


def _chosen(
    fit: Fit, series: Names, subject: Names, among: tuple[str, ...]
) -> tuple[Sequence[str | None], list[str], str]:
    """The subjects and series to draw, and a note if there were too many for all."""
    names = list(fit.data.series) if series is None else find_all(series, fit.data.series, "series")
    subjects: Sequence[str | None] = among or [None]
    if subject is not None:
        subjects = find_all(subject, among, "subject")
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


def _layout(fit: Fit, subjects: Sequence[str | None], names: list[str], note: str, ax: Where) -> _Layout:
    keys = list(itertools.product(subjects, names))
    columns = 1 if len(keys) <= 5 else 2 if len(keys) <= 12 else 3
    if len(keys) > 5 and len(subjects) > 1 and 1 < len(names) <= 5:
        columns = len(names)
    size = (max(9 / columns, 2.1), 1.9 if columns == 1 else 1.35)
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
    crowded = len(fit.data.index) / max(len(fit.specification.subjects), 1) * columns > 700
    return _Layout(figure, dict(zip(keys, axes, strict=True)), 2.4 if crowded else 5)


def _finished(layout: _Layout, given: Where) -> Figure:
    axes = list(layout.axes.values())
    if given is None and len({each.get_ylabel() for each in axes}) == 1:
        for each in axes:
            if (place := each.get_subplotspec()) is not None and not place.is_first_col():
                each.set_ylabel("")
    canvas.legend(layout.figure, axes, given)
    return layout.figure


def _band(ax: Axes, cell: xr.Dataset, prefix: str, convert: Conversion, **style: Any) -> None:
    lower, upper = (convert(cell[f"{prefix}_{end}"].to_numpy()) for end in ("lower", "upper"))
    times = positions(cell.indexes["time"])
    if len(times) == 1:
        ax.vlines(times, lower, upper, linewidth=5, **style)
    else:
        ax.fill_between(times, lower, upper, linewidth=0, **style)


def _line(ax: Axes, cell: xr.Dataset, variable: str, convert: Conversion, **style: Any) -> None:
    times = positions(cell.indexes["time"])
    values = convert(cell[variable].to_numpy())
    ax.plot(times, values, linewidth=1, marker="_" if len(times) == 1 else "", **style)


def _in_order(result: xr.Dataset) -> xr.Dataset:
    return result.isel(time=result.indexes["time"].argsort())


def _own(data: Observations, subject: str | None) -> Observations:
    return data if subject is None else data.take(data.subject == subject)


def _fine_times(fit: Fit, own: Observations) -> pd.Index | None:
    """Times between the samples too, and at both sides of what an event changes at once."""
    if own.covariates is not None:  # They are known only at the samples.
        return None
    numbers = fit.data.to_numbers(own.index)
    pushes = fit.specification.drives.pushes
    changes = np.r_[pushes.start, pushes.end, pushes.start + 1e-5 * np.ptp(numbers)]
    changes = np.unique(changes[(changes > numbers[0]) & (changes < numbers[-1])])[: 3 * GRID]
    return fit.data.to_index(np.unique(np.r_[numbers, changes, np.linspace(numbers[0], numbers[-1], GRID)]))


def _unrelated(fit: Fit) -> np.ndarray:
    """Which rows of the data are more likely than not unrelated to the state."""
    outliers = np.zeros(len(fit.data.index), bool)
    if fit.specification.options.outliers:
        outliers[fit.specification.rows.observed] = fit.outliers(draws=DRAWS)["probability"] > 0.5
    return outliers


def series(
    fit: Fit,
    *,
    forecast: Times | None = None,
    series: Names = None,
    subject: Names = None,
    covariates: Values | None = None,
    events: Events | None = None,
    inputs: Values | None = None,
    without: Names = None,
    level: float = 0.95,
    ax: Where = None,
) -> Figure:
    """The data, the smoothed signal with its band, and a forecast: a panel for each series of each subject.

    Counts are drawn over their exposure, limits as triangles, and events as shading.

    Parameters
    ----------
    fit : Fit
    forecast : array_like, optional
        Future times, dates or ages, as for `Fit.forecast`.
    series, subject : str or sequence of str, optional
        Which to draw. By default all, up to 30 panels.
    covariates, events, inputs : optional
        For the forecast, as `Fit.forecast` takes them.
    without : str or sequence of str, optional
        Add the course that the signal would have taken without these events.
    level : float
        The probability of the bands.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    canvas.check_fit(fit)
    subjects, names, note = _chosen(fit, series, subject, fit.specification.subjects)
    planned: dict[str, Any] = {"covariates": covariates, "events": events, "inputs": inputs}
    for name, given in planned.items():
        if given is not None and forecast is None:
            raise InputError(f"{name} are for the times of a forecast: give forecast too.")
    if events is not None:  # An open file can be read only once.
        planned["events"] = read_events(events, fit.data)
    drives = fit.specification.drives.planned(planned["events"], fit.data)
    results = {}
    for who in subjects:
        times = _fine_times(fit, _own(fit.data, who))
        options: dict[str, Any] = {"subject": who, "level": level, "draws": DRAWS}
        results[who] = (
            fit.smooth(times, **options),
            None if without is None else fit.smooth(times, without=without, **options),
            None if forecast is None else _in_order(fit.forecast(forecast, **planned, **options)),
        )

    layout = _layout(fit, subjects, names, note, ax)
    outliers = _unrelated(fit)
    exposure = fit.specification.rows.exposure
    for (who, name), each in layout.axes.items():
        smoothed = results[who][0].sel(series=name)
        untreated, ahead = (None if x is None else x.sel(series=name) for x in results[who][1:])
        axis = SeriesAxis.of(fit, name)
        rows = slice(None) if who is None else fit.data.subject == who
        effort = None if exposure is None else exposure[rows, axis.column]
        dots(each, fit.data.take(rows), axis, layout.dot, exposure=effort, outliers=outliers[rows])
        _band(
            each, smoothed, "signal", axis.signal, color=BLUE, alpha=0.25, label=f"signal, {percent(level)}"
        )
        _line(each, smoothed, "signal_mean", axis.signal, color=BLUE)
        if untreated is not None:
            text = f"without {label(', '.join(map(str, as_list(without))), 24)}"
            _band(each, untreated, "signal", axis.signal, color=GREY, alpha=0.2)
            _line(each, untreated, "signal_mean", axis.signal, color=GREY, linestyle=":", label=text)
        if ahead is not None:
            _band(
                each, ahead, "signal", axis.signal, color=ORANGE, alpha=0.45, label="forecast of the signal"
            )
            _band(
                each,
                ahead,
                "observation",
                axis.samples,
                color=ORANGE,
                alpha=0.2,
                label="forecast of a sample",
            )
            _line(each, ahead, "signal_mean", axis.signal, color=RED, linestyle="--")
        axis.dress(each)
        shade_events(each, fit, who, drives)
    return _finished(layout, ax)


def one_step(
    fit: Fit,
    later_data: Later | None = None,
    *,
    series: Names = None,
    subject: Names = None,
    events: Events | None = None,
    level: float = 0.95,
    ax: Where = None,
) -> Figure:
    """Each value against its prediction from all earlier rows. Values outside their interval are crosses.

    Parameters
    ----------
    fit : Fit
    later_data : Observations, DataFrame or DataArray, optional
        Rows after the fitted ones, as for `Fit.one_step`. By default, the fitted rows.
    events : DataFrame or path, optional
        Those during the later rows.
    series, subject, level, ax
        As for `series`.
    """
    canvas.check_fit(fit)
    data = fit.data if later_data is None else fit.data.conform(later_data)
    subjects, names, note = _chosen(fit, series, subject, data.subjects)
    events = None if events is None else read_events(events, fit.data)
    predicted = fit.one_step(later_data, events=events, level=level, draws=DRAWS)
    drives = fit.specification.drives.planned(events, fit.data)
    layout = _layout(fit, subjects, names, note, ax)
    for (who, name), each in layout.axes.items():
        steps = predicted if who is None else predicted.isel(time=predicted["subject"].to_numpy() == who)
        cell = steps.sel(series=name)
        own = _own(data, who)
        axis = SeriesAxis.of(fit, name)._replace(usual_exposure=None)
        values = cell["observed"].to_numpy()
        side = sides(own, axis.column)
        # A limit is outside only if all that it allows is.
        low = (values < cell["observation_lower"].to_numpy()) & (side <= 0)
        high = (values > cell["observation_upper"].to_numpy()) & (side >= 0)
        text = f"prediction, {percent(level)}"
        _band(each, cell, "observation", axis.samples, color=BLUE, alpha=0.25, label=text)
        _line(each, cell, "observation_mean", axis.samples, color=BLUE)
        dots(each, own, axis, layout.dot, outside=low | high)
        axis.dress(each)
        shade_events(each, fit, who, drives)
    return _finished(layout, ax)
