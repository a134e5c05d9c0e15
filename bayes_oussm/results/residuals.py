"""Residuals that are standard normal under any family: the normal quantiles of the predicted probabilities.

A count or a censored cell has a range of probabilities, within which a uniform number picks one.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_oussm.kalman.families.family import Family
from bayes_oussm.kalman.general import Beliefs
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import StateSpace


def probabilities(
    space: StateSpace,
    mean: np.ndarray,
    var: np.ndarray,
    uniforms: np.ndarray,
    where: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """Of a lower value than each in the rows `where`, given its signal's `mean`, exposure included."""
    rows = space.rows
    values, keywords = rows.values[where], {name: x[where] for name, x in space.keywords.items()}
    if not rows.approximate:
        return ndtr((values - mean) / np.sqrt(var + keywords["noise_var"]))

    def ends(
        family: Family, y: np.ndarray, *signal: np.ndarray, **more: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        upper = family.cdf(y, *signal, **more)
        return upper - np.exp(family.log_predictive(y, *signal, **more)) if family.counts else upper, upper

    lower, upper = rows.measurement.by_family(ends, values, mean, var, **keywords)
    if rows.censored is not None:
        lower, upper = (
            np.where(rows.censored[where] < 0, 0.0, lower),
            np.where(rows.censored[where] > 0, 1.0, upper),
        )
    return np.clip(lower + uniforms * (upper - lower), 0.0, 1.0)


def exactly_normal(rows: Rows) -> np.ndarray:
    """The cells whose residual is the error over its sd, however far out it lies."""
    return np.broadcast_to(rows.measurement.codes == 0, rows.values.shape) & (
        True if rows.censored is None else rows.censored == 0
    )


def normal_scores(shares: np.ndarray) -> np.ndarray:
    return ndtri(np.clip(shares, 1e-15, 1 - 1e-15))


def white(
    space: StateSpace, beliefs: Beliefs, uniforms: np.ndarray, where: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Independent residuals from the general filter's one-step `beliefs`: each cell given all before it."""
    rows, mean, var = space.rows, beliefs.sequential_mean[where], beliefs.sequential_var[where]
    with np.errstate(divide="ignore", invalid="ignore"):
        plain = (rows.values[where] - mean) / np.sqrt(var + space.keywords["noise_var"][where])
    if not rows.approximate:
        return plain
    scores = normal_scores(probabilities(space, mean, var, uniforms, where))
    return np.where(exactly_normal(rows)[where], plain, scores)
