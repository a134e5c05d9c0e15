"""Transforms that bring data nearer to a stationary Gaussian process.

Each takes whatever a model takes and gives Observations that remember it, so that a fit can apply it
to later data. Covariates stay as they are. `bayes_oussm.read` applies them by name.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_oussm.data.applying import apply_step
from bayes_oussm.data.describe import code_warnings
from bayes_oussm.data.names import find_all
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.data.samples import dates_of
from bayes_oussm.data.steps import LEAP_DAY, PSEUDOCOUNT, Step, day_of_year, inputs, narrow
from bayes_oussm.errors import InputError

__all__ = ["anomalies", "clr", "log", "log_ratio"]


def log(data: Any, *, pseudocount: float | None = None) -> Observations:
    """The natural logarithm of every series.

    Parameters
    ----------
    data : DataFrame, Series, DataArray or Observations
    pseudocount : float, optional
        What replaces a zero; other values stay as they are. Without it, a zero is an error.

    Examples
    --------
    >>> log(pd.Series([1.0, 0.0], index=[0, 1]), pseudocount=0.5).values.round(3).tolist()
    [[0.0], [-0.693]]
    """
    data = as_observations(data)
    return _apply(data, Step("log", data.series, pseudocount=_checked(pseudocount)))


def log_ratio(
    data: Any,
    reference: str | Sequence[str],
    *,
    columns: Sequence[str] | None = None,
    pseudocount: float | None = PSEUDOCOUNT,
) -> Observations:
    """The log of each count over the total count of a reference group, as in the paper.

    Parameters
    ----------
    data : DataFrame, DataArray or Observations
        Counts.
    reference : str or sequence of str
        The series whose sum is the denominator. A row in which one is missing becomes missing.
    columns : sequence of str, optional
        The numerators, which may belong to the group. By default, every series outside it.
    pseudocount : float or None
        What replaces a count or a total of zero.

    Examples
    --------
    >>> counts = pd.DataFrame({"a": [10, 0], "b": [4, 1], "c": [6, 2]}, index=[0, 1])
    >>> log_ratio(counts, ["b", "c"]).values.round(3).tolist()
    [[0.0], [-2.303]]
    """
    data = as_observations(data)
    group = find_all(reference, data.series, "series")
    series = find_all(columns, data.series, "series") or [name for name in data.series if name not in group]
    if not group:
        raise InputError("A log ratio needs a reference group: give --reference (reference=).")
    if not series:
        raise InputError(
            "Every series is in the reference group. Name the numerators with --columns (columns=)."
        )
    return _apply(data, Step("log-ratio", tuple(series), tuple(group), _checked(pseudocount)))


def clr(
    data: Any, *, columns: Sequence[str] | None = None, pseudocount: float | None = PSEUDOCOUNT
) -> Observations:
    """The centred log ratio: the log of each count over the geometric mean of all in its row.

    Parameters
    ----------
    data : DataFrame, DataArray or Observations
        Counts of every part of the composition. A row in which one is missing becomes missing.
    columns : sequence of str, optional
        The parts to keep. All of them together sum to zero, so leave at least one out of a model.
    pseudocount : float or None
        What replaces a count of zero.
    """
    data = as_observations(data)
    if len(data.series) < 2:
        raise InputError("A centred log ratio needs at least two series.")
    series = tuple(find_all(columns, data.series, "series")) or data.series
    return _apply(data, Step("clr", series, data.series, _checked(pseudocount)))


def anomalies(data: Any, *, leap_days: Literal["calendar", "ordinal"] = "calendar") -> Observations:
    """Each value less the mean of its series, and subject, on that day of the year.

    Parameters
    ----------
    data : DataFrame, Series, DataArray or Observations
        Indexed by dates, with the same days sampled in several years.
    leap_days : {"calendar", "ordinal"}
        With "calendar", 1 March is one day in all years, and the mean of 29 February, which few years have,
        lies midway between its neighbours'. With "ordinal", days are counted from 1 January as by
        ``groupby(index.day_of_year)``: after February, leap years are a day out of step.

    Notes
    -----
    A day without values, met in later data, gets a mean interpolated around the year.
    """
    data = as_observations(data)
    if leap_days not in ("calendar", "ordinal"):
        raise InputError(f"--leap-days (leap_days=) must be 'calendar' or 'ordinal', not {leap_days!r}.")
    dates = dates_of(data)
    day = day_of_year(dates, leap_days)
    year = dates.year if isinstance(dates, pd.DatetimeIndex) else dates.map(lambda date: date.year)
    frame = pd.DataFrame(data.values)
    # In a model's years of 360 or 366 days, the sixtieth is as common as any other.
    rare = 2 * len(set(year[day == LEAP_DAY])) <= len(set(year)) or data.source.calendar is None
    if leap_days == "calendar" and rare and {LEAP_DAY - 1, LEAP_DAY + 1} <= set(day.tolist()):
        frame.loc[day == LEAP_DAY] = np.nan
    whose = np.zeros(len(day), dtype=int) if data.subject is None else pd.factorize(data.subject)[0]
    years = frame.notna().groupby([whose, day, year]).any().groupby(level=[0, 1]).sum().to_numpy()
    alone = (years == 1).sum() / max(years.sum(), 1)
    if alone > 0.5:
        raise InputError(
            f"{alone:.0%} of the values are the only ones on their day of the year, so their anomalies "
            "would be zero. Anomalies need the same days in several years; "
            "fit harmonics of a yearly period instead."
        )
    climatology = np.full((whose.max() + 1, 366, len(data.series)), np.nan)
    for subject, means in frame.groupby([whose, day]).mean().groupby(level=0):
        for j, mean in means.droplevel(0).items():
            if len(known := mean.dropna()):
                climatology[subject, :, j] = np.interp(np.arange(366), known.index, known, period=366)
    step = Step(
        "anomalies", data.series, leap_days=leap_days, subjects=data.subjects, climatology=climatology
    )
    warning = (
        f"{alone:.0%} of the values are the only ones on their day of the year, so their anomalies are zero."
    )
    return _apply(data, step, *[warning] * int(alone > 0.02))


def _checked(pseudocount: float | None) -> float | None:
    if pseudocount is not None and not 0 < pseudocount < np.inf:
        raise InputError(f"--pseudocount (pseudocount=) must be a positive number, not {pseudocount}.")
    return None if pseudocount is None else float(pseudocount)


def _apply(data: Observations, step: Step, *warnings: str) -> Observations:
    if data.transform and (step.kind != "anomalies" or data.transform[-1].kind == "anomalies"):
        raise InputError(
            f"These data are transformed already ({data.transform[-1]}). Only anomalies follow a log."
        )
    # Codes such as -999 cannot be recognised afterwards.
    warnings = data.source.warnings + (() if data.transform else code_warnings(data)) + warnings
    if step.kind == "clr" and len(step.series) == len(step.reference):
        warnings += (
            "The centred log ratios of all parts sum to zero, so the likelihood can grow without bound. "
            "Leave one out of the model, or use a log ratio to a reference.",
        )
    return replace(
        apply_step(data, step),
        transform=(*narrow(data.transform, inputs([step])), step),
        source=replace(data.source, warnings=warnings),
    )
