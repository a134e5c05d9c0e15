"""Means over windows as further states, for arrays and tensors alike.

Over one gap, the d moving states and their integral are jointly normal. The system's state is blocks of d:
first the mean that the next row observes, then the states themselves, and then any other means under way.
"""

from __future__ import annotations

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.kalman.backend import Backend, joined
from bayes_oussm.kalman.schedule import Schedule


def integrating(
    size: int, theta: ArrayOrTensor, schedule: Schedule, xp: Namespace
) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """The drift of the states and of a multiple of their integral, and that multiple.

    It is a rate that is slow for the gaps, so that the two parts have one unit and it adds no halvings. As
    it rests on no parameter, the blocks' weights need no gradient.
    """
    finite = ~xp.isinf(schedule.gaps)
    unit = 0.05 * (1 + finite.sum()) / xp.maximum(xp.where(finite, schedule.gaps, 0.0).sum(), 1e-100)
    return joined(theta, np.zeros((size, size)), xp) - unit * np.eye(2 * size, k=-size), unit


def with_integral(
    size: int,
    theta: ArrayOrTensor,
    diffusion: ArrayOrTensor,
    gaps: ArrayOrTensor,
    schedule: Schedule,
    backend: Backend,
) -> tuple[ArrayOrTensor, ...]:
    """C and Q of the states and that multiple for each gap, (gaps, 2 d, 2 d), and the multiple."""
    xp, zeros = backend.xp, np.zeros((size, size))
    (drift, unit), fresh = integrating(size, theta, schedule, xp), xp.isinf(schedule.gaps)
    transition, cov = backend.integrate(
        2 * size, drift, joined(diffusion, zeros, xp), xp.where(fresh, 0.0, gaps)
    )
    stationary = joined(backend.discretise(size, theta, diffusion, np.full(1, np.inf))[1][0], zeros, xp)
    fresh = fresh[:, None, None]
    return xp.where(fresh, 0.0, transition), xp.where(fresh, stationary, cov), unit


def in_blocks(
    size: int,
    blocks: int,
    transition: ArrayOrTensor,
    cov: ArrayOrTensor,
    unit: ArrayOrTensor,
    schedule: Schedule,
    xp: Namespace,
) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """C and Q of the blocks, from those `with_integral`. `unit` is its multiple, for all gaps or for each."""
    assert schedule.picks is not None and schedule.kept is not None
    block, within = np.divmod(np.arange(blocks * size), size)
    gap, rows = xp.arange(schedule.gaps.shape[0])[:, None, None], size * schedule.picks[:, block] + within
    weights = (schedule.weights * xp.where(schedule.picks > 0, 1 / unit[..., None], 1.0))[:, block]
    moved = transition[gap, rows[:, :, None], within] * (block == 1)
    kept = schedule.kept[:, block[:, None], block] * np.equal.outer(within, within)
    spread = weights[:, :, None] * weights[:, None, :] * cov[gap, rows[:, :, None], rows[:, None, :]]
    return weights[:, :, None] * moved + kept, spread
