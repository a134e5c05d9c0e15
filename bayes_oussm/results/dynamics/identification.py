"""Whether the data fix the matrix of interactions at all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_oussm.model.dynamics.network import OPTION
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.dynamics import basis

DRAWS = 200
# An effect of 1 / gap, in standard deviations, moves its target by a whole one between two samples.
WIDEST = 2.0


def about_matrix(model: Specification, points: Point, around: Callable[[], Point | None]) -> list[str]:
    """A warning if some effects are beyond what the gaps can show, and not clearly other than zero.

    `points` are a posterior's draws or one estimate, and `around` gives draws of the uncertainty, if any.
    """
    series, sd, unit = model.data.series, model.priors.series_sd, model.data.time_unit or "time unit"
    points = points.thinned(DRAWS)
    if not 1 < model.factors == len(series):
        return []
    seen = basis.Seen.of(points.theta, points.diffusion, points.loadings, points.noise_var)
    if seen.faintest < basis.FAINTEST and not model.form.in_series:
        return []  # No interactions are given.
    draws = around()
    stack = draws or points
    effects = basis.interactions(stack.theta, stack.loadings / sd[:, None])
    lower, upper = np.quantile(effects, [0.025, 0.975], axis=0)
    between = ~np.eye(len(series), dtype=bool)
    reach = between * (abs(upper) if draws is None else (upper - lower) * (lower * upper <= 0))
    if not (count := int((reach > WIDEST / model.sampling.short_gap).sum())):
        return []
    target, source = at = np.unravel_index(reach.argmax(), reach.shape)
    which, ratio = f"the effect of {series[source]} on {series[target]}", sd[target] / sd[source]
    if draws is None:
        found = f"may not be identified: {which} is {upper[at] * ratio:.3g} per {unit}, with no interval"
    else:
        found = (
            f"is not identified: {which} may be anything from {lower[at] * ratio:.2g} to "
            f"{upper[at] * ratio:.2g} per {unit}"
        )
    more = f", as {'do' if count > 2 else 'does'} {count - 1} more" * (count > 1)
    advice = (
        f"{OPTION} shrinks the interactions under NUTS, and --links (links=) fixes the impossible ones at "
        "zero"
    )
    if model.form.in_series:
        advice = "Fix more of them at zero with --links (links=)" + ", or let NUTS shrink them" * (
            points.size == 1
        )
    return [
        f"The matrix of interactions {found}. That goes beyond what the gaps between samples can show{more}. "
        f"Do not read its entries one by one. {advice}."
    ]
