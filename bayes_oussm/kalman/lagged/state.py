"""What the filter holds: its constants, its belief, and its notes for the way back."""

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.assumed_density import FIELDS, any_seen
from bayes_oussm.kalman.compiling import compact, step
from bayes_oussm.kalman.covariances import ROUNDING
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.lagged.padded import aligned, copy, padded, zeros
from bayes_oussm.kalman.system import Cells, System

# A part of w with less than this share of its widest variance left is a copy of others, as at a repeated
# time.
DEPENDENT = 1e-11
MOST_AVERAGES = 6
# What a cell's record holds after its site: u · (the mean of w), u · k, and the mean and variance of its η.
ALONG, SHARED_VAR, MEAN, VARIANCE = range(FIELDS, FIELDS + 4)
# The belief in w before the step to a row, after it, and after the row.
BLENDED, START, END = range(3)
SCRATCH = 5


class Matching(NamedTuple):
    """How a pass takes the cells that are not normal. `messages` describes it. Unused arrays have no rows."""

    messages: np.ndarray  # (n, p, 2): ν and τ
    stand_ins: np.ndarray  # (n, p, 4): taken in place of the cells, as `split.stand_ins` gives them
    renewing: bool  # whether the way back is for new messages, which take each stand-in as fixed


class Ring(NamedTuple):
    """What is fixed during a pass."""

    states: int  # s
    loadings: np.ndarray  # (s, P)
    own_transition: np.ndarray  # (g, P)
    own_cov: np.ndarray  # (g, P)
    slots: np.ndarray  # (n,): where each row's shared states begin in w
    fresh: np.ndarray  # (n,): whether nothing is left of the row before
    blends: np.ndarray  # (averages,): the weight that each gives to a new row
    floors: np.ndarray  # (p,): a normal cell's variance is rounding error up to this
    shared_floors: np.ndarray  # (D,): likewise for the parts of w
    collapsing: bool  # whether a row's cells may be taken in at once
    matching: Matching


class Belief(NamedTuple):
    """w ~ N(mean, cov), and given w each series' own state ~ N(slopes · w + intercept, variance)."""

    mean: np.ndarray  # (W,)
    cov: np.ndarray  # (D, W)
    own: np.ndarray  # (D + 2, P): the slopes, the intercepts and the variances


class Tape(NamedTuple):
    """What a pass leaves for the way back, for each row."""

    means: np.ndarray  # (n, 3, W): at each stage
    covs: np.ndarray  # (n, 2, D, W): BLENDED, and at the END
    factors: np.ndarray  # (n, D, W): of the covariance at the START
    # The states that were dropped are N(shift + regression · w, spread).
    regressions: np.ndarray  # (n, s, W)
    shifts: np.ndarray  # (n, s)
    spreads: np.ndarray  # (n, s, s)
    dropped: np.ndarray  # (n, s, P): the slopes in those
    carried: np.ndarray  # (n, D + 2, P): the own states of the row before, given the new w
    # Given w, a cell's log-density is g x + h x² / 2 and a constant, in x = u · w. This holds g and h.
    sites: np.ndarray  # (n, 2, P)
    collapsed: np.ndarray  # (n,): whether its cells were taken in at once
    sums: np.ndarray  # (n, 2 D + 1, W): if so, what `collapse` leaves
    shared: np.ndarray  # (n, p + 1, W): if not, k = cov u for each cell,
    records: np.ndarray  # (n, p, VARIANCE + 1): and its record


class Scratch(NamedTuple):
    narrow: np.ndarray  # (SCRATCH, D + 1, W)
    wide: np.ndarray  # (SCRATCH, D + 1, P)
    by_cell: np.ndarray  # (2, p, W)


@step
def widened(rows: np.ndarray) -> np.ndarray:
    out = zeros((rows.shape[0], padded(rows.shape[1])))
    for j in range(rows.shape[0]):
        for i in range(rows.shape[1]):
            out[j, i] = rows[j, i]
    return out


@step
def new_ring(
    system: System,
    own_transition: np.ndarray,
    own_cov: np.ndarray,
    cells: Cells,
    lags: int,
    matching: Matching,
) -> Ring:
    """A blank row's slot goes to the next row, so that blank rows change nothing."""
    (n, p), s = cells.values.shape, system.loadings.shape[1]
    slots, floors, widest = np.zeros(n, np.intp), np.zeros(p), np.zeros(s)
    count, kept = min(lags - 1, max((lags - 1) // 2, 2), MOST_AVERAGES), np.zeros(len(own_cov), np.bool_)
    blends, fresh, shared_floors = np.empty(count), np.empty(n, np.bool_), np.empty(s * (lags + 1))
    for k in range(count):  # Their memories are evenly spaced in the logarithm.
        blends[k] = 0.8 * (0.04 / count) ** ((k + 0.5) / (count + 0.7))
    for g in range(len(own_cov)):
        for j in range(s * s):
            kept[g] |= system.transition[g, j // s, j % s] != 0.0
        for i in range(p):
            kept[g] |= own_transition[g, i] != 0.0
    for t in range(n):
        fresh[t] = not kept[cells.gap_index[t]]
        if t and s:
            slots[t] = (slots[t - 1] + s * any_seen(cells.values, t - 1)) % (s * (lags + 1 - count))
    for g in range(len(own_cov)):
        for j in range(s):
            widest[j] = max(widest[j], system.process_cov[g, j, j])
        for i in range(p):
            floors[i] = max(floors[i], ROUNDING * own_cov[g, i])
    for j in range(len(shared_floors)):
        shared_floors[j] = DEPENDENT * widest[j % s]
    collapsing = p > len(shared_floors)  # With fewer series, that would be no quicker.
    for i in range(p):
        collapsing &= cells.family[i] == GAUSSIAN
        for j in range(s):
            floors[i] += ROUNDING * system.loadings[i, j] ** 2 * widest[j]
    by_series = widened(system.loadings.T), widened(own_transition), widened(own_cov)
    return Ring(s, *by_series, slots, fresh, blends, floors, shared_floors, collapsing, matching)


@step
def new_belief(ring: Ring) -> Belief:
    size = len(ring.shared_floors)
    return Belief(
        zeros((padded(size),)), zeros((size, padded(size))), zeros((size + 2, ring.own_cov.shape[1]))
    )


@step
def new_scratch(ring: Ring) -> Scratch:
    size, p = len(ring.shared_floors), len(ring.floors)
    narrow, wide = zeros((SCRATCH, size + 1, padded(size))), zeros((SCRATCH, size + 1, padded(p)))
    return Scratch(narrow, wide, zeros((2, p, padded(size))))


@step
def new_tape(ring: Ring, n: int) -> Tape:
    s, size, p = ring.states, len(ring.shared_floors), len(ring.floors)
    narrow, wide = padded(size), padded(p)
    moments = aligned((n, 3, narrow)), aligned((n, 2, size, narrow)), aligned((n, size, narrow))
    regression = aligned((n, s, narrow)), np.empty((n, s)), aligned((n, s, s))
    own = aligned((n, s, wide)), aligned((n, size + 2, wide)), aligned((n, 2, wide))
    cells = aligned((n, 2 * size + 1, narrow)), aligned((n, p + 1, narrow)), aligned((n, p, VARIANCE + 1))
    return Tape(*moments, *regression, *own, np.zeros(n, np.bool_), *cells)


@compact
def copy_belief(target: Belief, source: Belief) -> None:
    copy(target.mean, source.mean)
    copy(target.cov, source.cov)
    copy(target.own, source.own)
