"""The subjects' rates beside the population's."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import INK, SHADE, Where, label
from bayes_oussm.views.words import percent, unit

MOST_SUBJECTS = 200
MOST_NAMES = 50


def subjects(fit: Fit, *, mode: int | None = None, level: float = 0.95, ax: Where = None) -> Figure:
    """Each subject's rate with its interval, in order within each group, against the population's.

    Parameters
    ----------
    fit : Fit
        With partial pooling. Of more than 200 subjects, that many are drawn, evenly spaced in the order.
    mode : int, optional
        The row of ``fit.rates()``; by default the slowest. A subject's speed multiplies all its rates alike.
    level : float
        The probability of the intervals.
    ax : Axes, optional
    """
    canvas.check_fit(fit, factors=True)
    model = fit.specification
    if "speed" not in fit.points:
        raise InputError(
            'In this fit all subjects have the same rates. Let them differ with pooling="partial".'
        )
    mode = model.factors if mode is None else whole_number("mode", mode, most=model.factors)

    def rate(subject: str | None) -> np.ndarray:
        row = fit.rates(level=level, subject=subject).loc[mode]
        return row.reindex(["rate", "rate_lower", "rate_upper"]).to_numpy(float)

    groups = model.groups or ("subjects",)
    sides = model.group_of_subject if model.groups else np.zeros(len(model.subjects), int)
    order = np.lexsort((np.median(fit.points.speed, axis=0), sides))
    order = order[np.linspace(0, len(order) - 1, min(len(order), MOST_SUBJECTS)).round().astype(int)]
    rates = np.array([rate(model.subjects[k]) for k in order])
    population = rate(None)

    figure, (axes,) = canvas.panels(ax, 1, size=(7.5, 3.2))
    axes.axhspan(*population[1:], color=SHADE, linewidth=0, label=f"population, {percent(level)} interval")
    axes.axhline(population[0], color=INK, linewidth=0.8)
    few = len(order) <= MOST_NAMES
    for side, group in enumerate(groups):
        places = np.flatnonzero(sides[order] == side)
        look = canvas.style(side)
        axes.vlines(places, *rates[places, 1:].T, color=look["color"], linewidth=1.6 if few else 0.6)
        axes.plot(
            places, rates[places, 0], linestyle="", ms=5 if few else 2.5, label=f" {label(group)}", **look
        )
    extent = np.append(rates, population)
    canvas.log_scale(axes.yaxis, np.nanmin(extent) / 1.3, np.nanmax(extent) * 1.3)
    names = [label(model.subjects[k], 16) for k in order] if few else []
    axes.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 60))
    some = f"{len(order)} of {len(model.subjects)} " * (len(order) < len(model.subjects))
    axes.set(xlabel=f"{some}subjects, slowest first", ylabel=f"rate of mode {mode}, per {unit(fit)}")
    canvas.legend(figure, [axes], ax)
    return figure
