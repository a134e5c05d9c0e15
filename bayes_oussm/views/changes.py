"""The plot of a speed, shocks and noise that change."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from bayes_oussm.errors import InputError, tails
from bayes_oussm.model.components.changing import Changing
from bayes_oussm.model.point import Point
from bayes_oussm.results.change import multipliers
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, Where, label
from bayes_oussm.views.words import percent, unit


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
