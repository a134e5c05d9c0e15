"""The plot and the sentences of a speed, shocks and noise that change."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_oussm.errors import InputError, tails
from bayes_oussm.model.components.changing import Changing
from bayes_oussm.model.point import Point
from bayes_oussm.results.change import log_ratios, multipliers
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, Where, label
from bayes_oussm.views.words import between, number, percent, unit

_SPREADS = {"shocks": "The size of the shocks", "noise": "The measurement noise"}


def change(fit: Fit, *, subject: str | None = None, level: float = 0.95, ax: Where = None) -> Figure:
    """The half-life, the size of the shocks and the measurement noise over time, with bands.

    The half-life is that of the slowest mode or, without factors, the median of the series' own.

    Parameters
    ----------
    fit : Fit
        With `changing`.
    subject : str, optional
        By default, what differs between subjects is at its average.
    level : float
        The probability of the bands. A point fit has them where `Fit.change` has intervals.
    ax : sequence of Axes, optional
        One for each of the three that changes.
    """
    canvas.check_fit(fit)
    model, chances = fit.specification, tails(level)
    if not (targets := list(model.component(Changing).targets)):
        raise InputError('Nothing changes in this fit. Fit it with changing="trend", say.')
    own = (
        model.rows.times
        if subject is None
        else model.rows.times[model.rows.subject == model.subject_number(subject)]
    )
    waves = model.component(Changing).terms.waves
    times = np.linspace(
        own.min(), own.max(), int(np.clip(24 * np.ptp(own) / min(waves, default=np.inf), 300, 3000))
    )
    x, around = canvas.positions(fit.data.to_index(times)), fit.uncertain_points(400)

    def curves(points: Point, target: str) -> np.ndarray:
        found = multipliers(model, points, target, times, subject)
        if target != "speed":
            return found
        rates = (
            np.linalg.eigvals(points.theta).real.min(axis=1)
            if model.factors
            else np.median(points.own_rate, axis=1)
        )
        pace = (
            points.speed[:, model.subject_number(subject)]
            if subject is not None and "speed" in points
            else 1.0
        )
        return np.asarray(np.log(2) / found / np.maximum(rates * pace, 1e-30)[:, None])

    figure, axes = canvas.panels(ax, len(targets), size=(7.5, 1.9), sharex=True)
    names = {
        "speed": f"half-life\nin {unit(fit)}s",
        "shocks": "sd of the shocks,\nover its average",
        "noise": "sd of the noise,\nover its average",
    }
    for each, target in zip(axes, targets, strict=True):
        middle = lower = upper = np.median(curves(fit.some_points(400), target), axis=0)
        each.plot(
            x, middle, color=BLUE, label="estimate" + ("" if subject is None else f" for {label(subject)}")
        )
        if around is not None:
            lower, upper = np.quantile(curves(around, target), chances, axis=0)
            each.fill_between(
                x, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=f"{percent(level)} band"
            )
        if target != "speed":
            each.axhline(1, color=GREY, linewidth=0.6)
        canvas.log_scale(
            each.yaxis, max(lower.min(), middle.min() / 30) / 1.2, min(upper.max(), middle.max() * 30) * 1.2
        )
        each.set_ylabel(names[target], fontsize=9)
        canvas.time_axis(each, fit, named=each is axes[-1])
    canvas.legend(figure, axes, ax)
    return figure


def sentences(fit: Fit, level: float) -> Iterator[str]:
    """For each term, what it does to the speed, and to the rest where that is clear."""
    if not fit.specification.options.changing:
        return
    table, around = fit.change(level=level), fit.uncertain_points(4000)
    draws = None if around is None else log_ratios(fit.specification, around)
    for term in table.index.unique("term"):
        rows = table.xs(term, level="term")
        unclear = ~((rows["ratio_lower"] > 1) | (rows["ratio_upper"] < 1))
        for of, row in rows.iterrows():
            ratio = number(row["ratio"]) + (
                f" ({percent(level)} interval {between(row['ratio_lower'], row['ratio_upper'])})"
                if draws is not None
                else ""
            )
            if of == "speed":
                yield (
                    f"The speed of return is {ratio} times as high "
                    f"{_where(fit, term)}.{_verdict(row, unclear, draws, term, level)}"
                )
            elif not unclear[of] or draws is None:
                yield f"{_SPREADS[str(of)]} is {ratio} times as large {_where(fit, term)}."
    if draws is None:
        yield "This fit has no intervals, so any of these changes may be chance. NUTS gives them."


def _where(fit: Fit, term: str) -> str:
    terms = fit.specification.component(Changing).terms
    if term in ("trend", "smooth"):
        return "at the end of the record as at its start"
    if term == "season":
        return "at its seasonal peak as at its trough"
    if term in terms.steps:
        return f"{term} as before"
    if term in terms.centres:
        return f"for each unit more of {term}"
    name = next(name for name, labels in terms.labels.items() if term in labels)
    return f"where {name} is {term[len(name) + 1 : -1]} as where it is {terms.levels[name][0]}"


def _verdict(row: pd.Series, unclear: pd.Series, draws: pd.DataFrame | None, term: str, level: float) -> str:
    if draws is None or term == "season":
        return ""
    slows = row["p_increase"] < 0.5
    chance = (
        f"probability {min(max(row['p_increase'], 1 - row['p_increase']), 0.99):.2f}"
        + " or more" * bool(abs(row["p_increase"] - 0.5) > 0.49)
    )
    if abs(row["p_increase"] - 0.5) + 0.5 >= level:
        return f" The system {'slows' if slows else 'speeds up'}, with {chance}."
    said = (
        " The data do not show whether the system slows or speeds up: "
        f"{'slowing' if slows else 'speeding up'} has {chance}."
    )
    logs = draws.xs(term, axis=1, level="term")
    for other, sign, seen in ("shocks", -1, "variance"), ("noise", 1, "smoothness"):
        if other in logs and unclear[other]:
            # What the data see directly: the signal's variance, or how alike neighbouring samples are.
            combined = 2 * logs[other] + sign * logs["speed"]
            if np.prod(np.quantile(combined, tails(level))) > 0:
                return (
                    f"{said} The {seen} of the record does change, but they cannot tell a change of speed "
                    f"from one of the {other}."
                )
    return said
