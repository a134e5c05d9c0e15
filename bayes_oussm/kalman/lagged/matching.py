"""Expectation propagation's step, in which all cells are matched at once."""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.assumed_density import FIELDS, is_exact, keep_match, site_at
from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.families.sites import Site, moved
from bayes_oussm.kalman.lagged.state import MEAN, VARIANCE, Tape
from bayes_oussm.kalman.system import Cells, System

# Sweeps end when the log-likelihood is about this close to its limit, for each cell.
TOLERANCE = 1e-9
MOST_SWEEPS = 60


class Progress(NamedTuple):
    """How the sweeps stand."""

    distance: float  # from the stand-ins to their sites: the mean square, in the cavities' own units
    share: float  # of that way, which the next sweep goes


@step
def take_as_normal(tape: Tape) -> None:
    """Drop each site's higher derivatives, so that the way back gives what `rematch` needs."""
    tape.records[:, :, 3:FIELDS] = 0.0


@step
def rematch(
    system: System, cells: Cells, tape: Tape, later: np.ndarray, matched: np.ndarray, last: Progress
) -> Progress:
    """Match each cell that is not exact at its cavity: the distribution of its η given all other cells."""
    distance, share = 0.0, last.share
    for t in range(len(later)):
        for i in range(later.shape[1]):
            if math.isnan(cells.values[t, i]) or is_exact(cells, t, i):
                continue
            record, score = tape.records[t, i], later[t, i, 0]
            grad, hess, curvature = record[1], record[2], max(score**2 - 2.0 * later[t, i, 1], 0.0)
            shrink, before = hess / (1.0 - hess * curvature), record[VARIANCE]
            mean = record[MEAN] + score + (grad + shrink * (score + grad * curvature)) * curvature
            var = max(before - curvature * (1.0 + shrink * curvature), 1e-6 * before)
            site = site_at(system, cells, t, i, mean, var)
            _, grad, hess = moved(0.0, grad, hess, mean - record[MEAN], var - before)
            distance += (site.grad - grad) ** 2 * var + 0.5 * ((site.hess - hess) * var) ** 2
            grad, hess = grad + share * (site.grad - grad), hess + share * (site.hess - hess)
            keep_match(matched, t, i, mean, var, Site(site.value, grad, hess, *site[3:]))
    distance /= cells.values.size
    # If it has grown, cells that tell the same thing have overshot together.
    return Progress(distance, 0.7 * share if distance > last.distance else share)
