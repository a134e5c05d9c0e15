"""Expectation propagation, as passes that each know what the last one learnt from the later cells.

A cell's message is exp(ν η - τ η² / 2): what the later cells tell of its η. Times what the earlier ones tell,
that is its cavity, at which the cell is matched by a normal stand-in. With no messages, a pass is that of
`assumed_density`.

The log-likelihood is stationary in the messages at their fixed point, so it errs only to second order in
theirs. A cell's stand-in also changes little with the parameters. So the stand-ins of nearby parameters give
messages, by a pass without quadrature, after which one sweep does.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.assumed_density import is_exact, site_at
from bayes_oussm.kalman.compiling import borrowing, step
from bayes_oussm.kalman.families.sites import Site, by_variance, moved
from bayes_oussm.kalman.lagged.state import MEAN, VARIANCE, Ring, Tape
from bayes_oussm.kalman.system import Cells, System

# Sweeps end when the log-likelihood is about this close to its limit, for each cell.
TOLERANCE = 1e-9
MOST_SWEEPS = 60
# After a warm start they end this close, for all cells together. The first nearly always does.
WARM_TOLERANCE, WARM_SWEEPS = 0.5, 3


class Progress(NamedTuple):
    """How the sweeps stand."""

    distance: float  # by which new messages move the stand-ins: the mean square, in the cavities' own units
    share: float  # of the way to the new messages, which the next sweep goes


@borrowing
def has_message(ring: Ring, cells: Cells, t: int, i: int) -> bool:
    return len(ring.matching.messages) > 0 and not is_exact(cells, t, i)


@borrowing
def towards_cavity(ring: Ring, t: int, i: int, mean: float, var: float) -> tuple[float, float]:
    """The cavity has the mean `mean` + `var` × the first, and the variance `var` × the second."""
    left = 1.0 / (1.0 + var * ring.matching.messages[t, i, 1])
    return left * (ring.matching.messages[t, i, 0] - ring.matching.messages[t, i, 1] * mean), left


@borrowing
def matched_site(system: System, ring: Ring, cells: Cells, t: int, i: int, mean: float, var: float) -> Site:
    """The first three numbers are the stand-in's at this mean and variance, and the rest the cavity's."""
    held = ring.matching.stand_ins
    if len(held):
        wider = var + system.noise_var[t, i] - held[t, i, 1]
        _, grad, hess = moved(0.0, held[t, i, 2], held[t, i, 3], mean - held[t, i, 0], wider)
        return Site(0.0, grad, hess, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    pull, left = towards_cavity(ring, t, i, mean, var)
    site = site_at(system, cells, t, i, mean + var * pull, var * left)
    value, grad, hess = moved(site.value, site.grad, site.hess, -var * pull, var - var * left)
    return Site(value, grad, hess, site[3], site[4], site[5], site[6], site[7], site[8], site[9], site[10])


@borrowing
def matched_adjoint(
    ring: Ring, record: np.ndarray, d_grad: float, d_hess: float, out: System, t: int, i: int
) -> tuple[float, float]:
    """As `site_adjoint`. The stand-in follows its cavity, unless the messages are being renewed."""
    grad, hess, third, var = record[1], record[2], record[3], record[VARIANCE]
    by_var = by_variance(grad, hess, 0.0, 0.0)
    d_mean, d_var = grad + d_grad * hess, by_var[0] + d_grad * by_var[1] + d_hess * by_var[2]
    by_grad = by_hess = 0.0  # at the cavity
    if not ring.matching.renewing:
        pull, left = towards_cavity(ring, t, i, record[MEAN], var)
        widening = var - var * left
        scale, lever = 1.0 + widening * hess, widening * grad - var * pull
        by_grad = lever + scale * d_grad
        by_hess = 0.5 * (widening * scale + lever**2) + scale * (lever * d_grad + scale * d_hess)
        curved = 0.5 * record[4] + third * (grad + hess * var * pull) / scale
        d_mean += left * by_hess * third
        d_var += left * (pull * by_hess * third + left * (0.5 * by_grad * third + by_hess * curved))
    out.offset[t, i] += d_mean
    out.noise_var[t, i] += record[5] + by_grad * record[6] + by_hess * record[7]
    out.family_shape[i] += record[8] + by_grad * record[9] + by_hess * record[10]
    return d_mean, d_var


@step
def renew(ring: Ring, cells: Cells, tape: Tape, later: np.ndarray, last: Progress) -> Progress:
    """Move the messages towards what the way back has left in `later`."""
    distance, share, messages = 0.0, last.share, ring.matching.messages
    for t in range(len(messages)):
        for i in range(messages.shape[1]):
            record, score = tape.records[t, i], later[t, i, 0]
            if math.isnan(cells.values[t, i]) or is_exact(cells, t, i) or not record[VARIANCE] > 0.0:
                continue
            grad, hess, curvature = record[1], record[2], max(score**2 - 2.0 * later[t, i, 1], 0.0)
            narrowing, before = curvature / (1.0 - hess * curvature), record[VARIANCE]
            shift, narrowing = score + narrowing * (grad + hess * score), min(narrowing, 0.999999 * before)
            var = before - narrowing
            pull, left = towards_cavity(ring, t, i, record[MEAN], before)
            # To first order, what this other cavity would do to the stand-in.
            further, wider = shift - before * pull, var - before * left
            by_hess = record[3] * (further + wider * grad) + 0.5 * record[4] * wider
            distance += (0.5 * record[3] * wider) ** 2 * var + 0.5 * (by_hess * var) ** 2
            # That misses a long move out of a tail, in which a count's log-density is straight.
            distance += ((further + wider * grad) * (1.0 + before * hess) / (1.0 + narrowing * hess)) ** 4
            precision = narrowing / (before * var)
            messages[t, i, 0] += share * (
                precision * (record[MEAN] + shift) + shift / before - messages[t, i, 0]
            )
            messages[t, i, 1] += share * (precision - messages[t, i, 1])
    distance /= cells.values.size
    # If it has grown, cells that tell the same thing have overshot together.
    return Progress(distance, 0.7 * share if distance > last.distance else share)
