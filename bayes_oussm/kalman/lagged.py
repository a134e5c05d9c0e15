"""A filter for series with processes of their own, whose cost is linear in their number.

Given the path of the shared states, the series are independent, and each forgets that path geometrically. So
the belief is a normal in w, a summary of that path, and for each series a normal in its own state whose mean
is linear in w. A cell's update keeps that form exactly.

w has L + 1 slots, and is padded with zeros to whole SIMD vectors. The first are a ring, with the shared
states of the last few observed rows. The others are exponential averages of all earlier rows, which serve the
series that forget slowly far better than as many further lags would. A step in time blends the ring's oldest
slot into the averages, and then drops it: it is regressed on the rest, and what remains is added to each
series' own variance. That is the one approximation beyond those of `assumed_density`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.assumed_density import FIELDS, any_seen, cell_site
from bayes_oussm.kalman.compiling import borrowing, inlined, step
from bayes_oussm.kalman.covariances import ROUNDING
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.small import total
from bayes_oussm.kalman.stacks import WIDE, WIDTH, add_to, put, vector_at, zero_vector
from bayes_oussm.kalman.system import Cells, System

# A part of w with less than this share of its widest variance left is a copy of others, as at a repeated
# time.
DEPENDENT = 1e-11
# What a cell's record holds after its site: u · (the mean of w), u · k, its own variance before the update,
# the mean of its η, and then its own intercept and variance at the row's end.
ALONG, SHARED_VAR, OWN_VAR, MEAN, INTERCEPT, VARIANCE = range(FIELDS, FIELDS + 6)

MOST_AVERAGES = 6


class Ring(NamedTuple):
    """What is fixed during a pass. w has the size D, padded to W."""

    states: int  # s
    blocks: int  # W / WIDTH
    own_transition: np.ndarray  # (g, p)
    own_cov: np.ndarray  # (g, p)
    slots: np.ndarray  # (n,): where each row's shared states go
    fresh: np.ndarray  # (n,): whether nothing is left of the row before
    blends: np.ndarray  # (averages,): the weight that each gives to a new row
    placed: np.ndarray  # (L + 1, p, W): the loadings in each slot
    floors: np.ndarray  # (p,): a normal cell's variance is rounding error up to this
    widest: np.ndarray  # (s,): the largest variance that a gap gives each shared state


class Belief(NamedTuple):
    """w ~ N(mean, cov), and given w each series' own state ~ N(intercept + slopes · w, variance)."""

    mean: np.ndarray  # (W,)
    cov: np.ndarray  # (D, W)
    slopes: np.ndarray  # (p, W)
    intercepts: np.ndarray  # (p,)
    variances: np.ndarray  # (p,)


class Tape(NamedTuple):
    """What a pass leaves for the way back, for each row."""

    means: np.ndarray  # (n, W): at its end
    covs: np.ndarray  # (n, D, W)
    factors: np.ndarray  # (n, D, W): at its start, L of cov = L D Lᵀ, with 1 / D on the diagonal
    # The states that were dropped are N(shift + regression · w, spread).
    regressions: np.ndarray  # (n, s, W)
    shifts: np.ndarray  # (n, s)
    spreads: np.ndarray  # (n, s, s)
    directions: np.ndarray  # (n, p, W): u, the slope of a cell's η in w
    shared: np.ndarray  # (n, p, W): k = cov u
    records: np.ndarray  # (n, p, VARIANCE + 1)
    scratch: np.ndarray  # (3, s + 1, W)


@inlined
def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An array whose SIMD vectors each lie within one cache line."""
    size = 1
    for length in shape:
        size *= length
    room = empty((size + WIDTH,))
    first = -(np.intp(room.ctypes.data) // 8) % WIDTH
    return room[first : first + size].reshape(shape)


@inlined
def zeros(shape: tuple[int, ...]) -> np.ndarray:
    array = aligned(shape)
    array.fill(0.0)
    return array


@step
def place(loadings: np.ndarray, count: int, lags: int) -> np.ndarray:
    """The first `count` columns of the loadings in each slot."""
    p, s = loadings.shape
    placed = zeros((lags + 1, p, -(-s * (lags + 1) // WIDTH) * WIDTH))
    for slot in range(lags + 1):
        for i in range(p):
            for j in range(count):
                placed[slot, i, slot * s + j] = loadings[i, j]
    return placed


@step
def new_ring(
    system: System, own_transition: np.ndarray, own_cov: np.ndarray, cells: Cells, lags: int
) -> Ring:
    """A blank row's slot goes to the next row, so that blank rows change nothing."""
    (n, p), s = cells.values.shape, system.loadings.shape[1]
    slots, floors, widest = np.zeros(n, np.intp), np.zeros(p), np.zeros(s)
    count, kept = min(lags - 1 - lags // 6, MOST_AVERAGES), np.zeros(len(own_cov), np.bool_)
    blends, fresh = np.empty(count), np.empty(n, np.bool_)
    for k in range(count):  # Their memories are evenly spaced in the logarithm.
        blends[k] = 0.8 * (0.04 / count) ** ((k + 0.5) / (count + 0.7))
    for g in range(len(own_cov)):
        for j in range(s * s):
            kept[g] |= system.transition[g, j // s, j % s] != 0.0
        for i in range(p):
            kept[g] |= own_transition[g, i] != 0.0
    for t in range(n):
        fresh[t] = not kept[cells.gap_index[t]]
        if t:
            slots[t] = (slots[t - 1] + any_seen(cells.values, t - 1)) % (lags + 1 - count)
    for g in range(len(own_cov)):
        for j in range(s):
            widest[j] = max(widest[j], system.process_cov[g, j, j])
        for i in range(p):
            floors[i] = max(floors[i], ROUNDING * own_cov[g, i])
    for i in range(p):
        for j in range(s):
            floors[i] += ROUNDING * system.loadings[i, j] ** 2 * widest[j]
    placed = place(system.loadings, s, lags)
    return Ring(
        s, placed.shape[2] // WIDTH, own_transition, own_cov, slots, fresh, blends, placed, floors, widest
    )


@step
def new_belief(ring: Ring) -> Belief:
    slots, p, width = ring.placed.shape
    cov = zeros((slots * ring.states, width))
    return Belief(zeros((width,)), cov, zeros((p, width)), np.zeros(p), np.zeros(p))


@step
def new_tape(ring: Ring, n: int) -> Tape:
    (slots, p, width), s = ring.placed.shape, ring.states
    rows = aligned((n, width)), aligned((n, slots * s, width)), aligned((n, slots * s, width))
    dropped = aligned((n, s, width)), aligned((n, s)), aligned((n, s, s))
    cells = aligned((n, p, width)), aligned((n, p, width)), aligned((n, p, VARIANCE + 1))
    return Tape(*rows, *dropped, *cells, zeros((3, s + 1, width)))


@borrowing
def dot(ring: Ring, a: np.ndarray, b: np.ndarray) -> float:
    found = zero_vector(WIDE)
    for block in range(ring.blocks):
        found = found + vector_at(WIDE, a, block) * vector_at(WIDE, b, block)
    return total(found)


@borrowing
def add_scaled(ring: Ring, target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for block in range(ring.blocks):
        add_to(target, block, scale * vector_at(WIDE, source, block))


@borrowing
def set_scaled(ring: Ring, target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for block in range(ring.blocks):
        put(target, block, scale * vector_at(WIDE, source, block))


@borrowing
def copy(target: np.ndarray, source: np.ndarray) -> None:
    for block in range(target.size // WIDTH):
        put(target, block, vector_at(WIDE, source, block))


@borrowing
def multiply(ring: Ring, target: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """target = weights @ rows, two blocks at a time so that their sums overlap."""
    for block in range(0, ring.blocks, 2):
        one, other, second = zero_vector(WIDE), zero_vector(WIDE), min(block + 1, ring.blocks - 1)
        for j in range(len(rows)):
            one = one + weights[j] * vector_at(WIDE, rows, j * ring.blocks + block)
            other = other + weights[j] * vector_at(WIDE, rows, j * ring.blocks + second)
        put(target, second, other)
        put(target, block, one)


@borrowing
def add_outer(ring: Ring, rows: np.ndarray, scale: float, left: np.ndarray, right: np.ndarray) -> None:
    for block in range(ring.blocks):
        scaled = scale * vector_at(WIDE, right, block)
        for j in range(len(rows)):
            add_to(rows, j * ring.blocks + block, left[j] * scaled)


@borrowing
def factorise(ring: Ring, cov: np.ndarray, factor: np.ndarray) -> None:
    """Row j of `factor` holds column j of L. A dependent part gets no weight."""
    size, blocks, widest = len(cov), ring.blocks, ring.widest
    copy(factor, cov)
    for j in range(size):
        inverse = 1.0 / factor[j, j] if factor[j, j] > DEPENDENT * widest[j % ring.states] else 0.0
        for k in range(j + 1, size):
            weight = -inverse * factor[j, k]
            for block in range(k // WIDTH, blocks):
                add_to(factor, k * blocks + block, weight * vector_at(WIDE, factor, j * blocks + block))
        set_scaled(ring, factor[j], inverse, factor[j])
        factor[j, j] = inverse


@borrowing
def solve(factor: np.ndarray, rows: np.ndarray) -> None:
    """Multiply `rows` in place by the inverse of the covariance."""
    size = len(factor)
    for j in range(size):
        for row in range(len(rows)):
            value = rows[row, j]
            for k in range(j + 1, size):
                rows[row, k] -= factor[j, k] * value
    for j in range(size - 1, -1, -1):
        for row in range(len(rows)):
            value = factor[j, j] * rows[row, j]
            for k in range(size - 1, j, -1):
                value -= factor[j, k] * rows[row, k]
            rows[row, j] = value


@borrowing
def blend_values(ring: Ring, values: np.ndarray, oldest: int) -> None:
    """From w to M w, where M blends the slot that starts at `oldest` into the averages."""
    first = ring.states * (len(ring.placed) - len(ring.blends))
    for k in range(len(ring.blends)):
        for j in range(ring.states):
            at = first + k * ring.states + j
            values[at] += ring.blends[k] * (values[oldest + j] - values[at])


@borrowing
def blend(ring: Ring, t: int, belief: Belief) -> None:
    """Before row t, change the basis of w. The slopes g become g M⁻¹, so that the belief stays the same."""
    s, oldest, first = (
        ring.states,
        ring.states * ring.slots[t],
        ring.states * (len(ring.placed) - len(ring.blends)),
    )
    if ring.fresh[t]:
        belief.mean[:], belief.cov[:] = 0.0, 0.0
    elif t and ring.slots[t] != ring.slots[t - 1] and len(ring.blends):
        blend_values(ring, belief.mean, oldest)
        for j in range(len(belief.cov)):
            blend_values(ring, belief.cov[j], oldest)
        for k in range(len(ring.blends)):
            weight, growth = ring.blends[k], 1.0 / (1.0 - ring.blends[k])
            for j in range(s):
                at = first + k * s + j
                set_scaled(ring, belief.cov[at], 1.0 - weight, belief.cov[at])
                add_scaled(ring, belief.cov[at], weight, belief.cov[oldest + j])
                for i in range(len(belief.slopes)):
                    belief.slopes[i, at] = slope = growth * belief.slopes[i, at]
                    belief.slopes[i, oldest + j] -= weight * slope


@borrowing
def move_shared(system: System, ring: Ring, g: int, t: int, belief: Belief, tape: Tape, at: int) -> None:
    """Put the shared states of row t into their slot, and regress those that it held on the new w."""
    s, mean, cov = ring.states, belief.mean, belief.cov
    last, new, transition = s * ring.slots[max(t - 1, 0)], s * ring.slots[t], system.transition[g]
    moved, cross, means = tape.scratch[0], tape.scratch[1], tape.scratch[2]
    regression, shift, spread = tape.regressions[at], tape.shifts[at], tape.spreads[at]
    for j in range(s):
        multiply(ring, moved[j], transition[j], cov[last : last + s])
        copy(cross[j], cov[new + j])
        shift[j], means[j, 0] = mean[new + j], 0.0
        for k in range(s):
            spread[j, k] = cov[new + j, new + k]
            means[j, 0] += transition[j, k] * mean[last + k]
    for j in range(s):
        mean[new + j] = means[j, 0]
        for k in range(len(cov)):
            cov[new + j, k] = cov[k, new + j] = moved[j, k]
    for j in range(s):
        for k in range(s):
            cross[j, new + k] = moved[k, new + j]
        for k in range(j + 1):
            value = system.process_cov[g, j, k]
            for i in range(s):
                value += moved[j, last + i] * transition[k, i]
            cov[new + j, new + k] = cov[new + k, new + j] = value
    factorise(ring, cov, tape.factors[at])
    copy(regression, cross)
    solve(tape.factors[at], regression)
    for j in range(s):
        shift[j] -= dot(ring, regression[j], mean)
        for k in range(s):
            spread[j, k] -= dot(ring, regression[j], cross[k])


@borrowing
def move(system: System, ring: Ring, cells: Cells, t: int, belief: Belief, tape: Tape, at: int) -> None:
    """Take the belief to the start of row t. The tape's row `at` keeps how."""
    s, g, blocks = ring.states, cells.gap_index[t], ring.blocks
    blend(ring, t, belief)
    move_shared(system, ring, g, t, belief, tape, at)
    new, replaced, dropped = s * ring.slots[t], tape.scratch[0], tape.scratch[1]
    copy(replaced[:s], tape.regressions[at])
    for j in range(s):
        replaced[j, new + j] -= 1.0
    for i in range(len(belief.slopes)):
        intercept, variance, kept = belief.intercepts[i], belief.variances[i], ring.own_transition[g, i]
        for j in range(s):
            dropped[0, j] = slope = belief.slopes[i, new + j]
            intercept += slope * tape.shifts[at, j]
            for k in range(s):
                variance += slope * tape.spreads[at, j, k] * belief.slopes[i, new + k]
        for block in range(blocks):
            slopes = vector_at(WIDE, belief.slopes, i * blocks + block)
            for j in range(s):
                slopes = slopes + dropped[0, j] * vector_at(WIDE, replaced, j * blocks + block)
            put(belief.slopes, i * blocks + block, kept * slopes)
        belief.intercepts[i] = kept * intercept
        belief.variances[i] = kept * kept * max(variance, 0.0) + ring.own_cov[g, i]


@borrowing
def look(
    ring: Ring, belief: Belief, i: int, loadings: np.ndarray, u: np.ndarray, k: np.ndarray
) -> tuple[float, float]:
    """Fill u and k for series i. It returns u · (the mean of w) and u · k."""
    blocks = ring.blocks
    for block in range(blocks):
        put(u, block, vector_at(WIDE, belief.slopes, i * blocks + block) + vector_at(WIDE, loadings, block))
    multiply(ring, k, u, belief.cov)
    return dot(ring, u, belief.mean), max(dot(ring, u, k), 0.0)


@borrowing
def sharpening(hess: float, shared_var: float) -> float:
    """How much more a cell tells of its own state when w is given."""
    return 1.0 / max(1.0 + hess * shared_var, 1e-14)


@borrowing
def update_row(
    system: System,
    ring: Ring,
    cells: Cells,
    matched: np.ndarray,
    white: bool,
    t: int,
    belief: Belief,
    tape: Tape,
    at: int,
) -> float:
    """Take in row t, and return its log-density.

    `matched` has no rows, or normal stand-ins as for `assumed_density.update_row`. With `white`, the cells
    are normal and hold their standardised errors in place of their values.
    """
    term = 0.0
    for i in range(len(cells.family)):
        u, k, record = tape.directions[at, i], tape.shared[at, i], tape.records[at, i]
        along, shared_var = look(ring, belief, i, ring.placed[ring.slots[t], i], u, k)
        own_var, mean = belief.variances[i], system.offset[t, i] + belief.intercepts[i] + along
        record[ALONG], record[SHARED_VAR], record[OWN_VAR], record[MEAN] = along, shared_var, own_var, mean
        record[1] = record[2] = 0.0
        if not math.isnan(cells.values[t, i]):
            var, value = shared_var + own_var, cells.values[t, i]
            if white:
                value = mean + value * math.sqrt(var + system.noise_var[t, i])
            site = cell_site(system, cells, matched, t, i, value, mean, var, ring.floors[i])
            for field in range(FIELDS):
                record[field] = site[field]
            weight = own_var * sharpening(site.hess, shared_var)
            add_outer(ring, belief.cov, site.hess, k, k)
            add_scaled(ring, belief.mean, site.grad, k)
            add_scaled(ring, belief.slopes[i], site.hess * weight, u)
            belief.intercepts[i] += weight * (site.grad - site.hess * along)
            belief.variances[i] = own_var * max(1.0 + site.hess * weight, 0.0)
            term += site.value
        record[INTERCEPT], record[VARIANCE] = belief.intercepts[i], belief.variances[i]
    copy(tape.means[at], belief.mean)
    copy(tape.covs[at], belief.cov)
    return term
