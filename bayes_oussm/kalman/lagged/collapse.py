"""What a row of normal cells tells of w, all at once, and its gradient.

Given w, the cells are independent with the precisions τ. So the row collapses to S = Σ τ u uᵀ and to a score,
which are sums over the series that run in SIMD (Jungbacker and Koopman, 2015). With T = (I + cov S)⁻¹, the
new covariance is T cov.
"""

import math

import numpy as np

from bayes_oussm.kalman.compiling import routine
from bayes_oussm.kalman.families.special import HALF_LOG_2PI
from bayes_oussm.kalman.lagged.padded import (
    add_outer,
    add_scaled,
    blocks,
    clear,
    copy,
    dot,
    dot_columns,
    dots,
    invert,
    multiply,
    product,
    scale_columns,
    set_scaled,
    symmetrise,
)
from bayes_oussm.kalman.lagged.state import Belief, Ring, Scratch, Tape
from bayes_oussm.kalman.stacks import WIDE, add_to, put, vector_at
from bayes_oussm.kalman.system import Cells, System

# Where a row shrinks the variance of w by more than this, sums would cancel, and its cells go one by one.
SHARPEST = 1e5


@routine
def normal_sites(
    system: System, ring: Ring, cells: Cells, t: int, belief: Belief, sites: np.ndarray, pulls: np.ndarray
) -> float:
    """Fill the `sites`, and return the row's log-density if w is at its mean, or NaN if a cell has no noise.

    `pulls` gets each cell's gradient there.
    """
    size, term, variances = len(belief.cov), 0.0, 1.0
    multiply(pulls, belief.mean, belief.own[:size])
    for i in range(len(ring.floors)):
        value, variance = cells.values[t, i], belief.own[size + 1, i] + system.noise_var[t, i]
        if math.isnan(value):
            pulls[i] = 0.0
            continue
        if cells.censored[t, i] or not (system.noise_var[t, i] >= 0.0 and variance > ring.floors[i]):
            return np.nan
        precision, rest = 1.0 / variance, value - system.offset[t, i] - belief.own[size, i]
        residual = rest - pulls[i]
        sites[0, i], sites[1, i], pulls[i] = precision * rest, -precision, precision * residual
        term -= 0.5 * precision * residual**2 + HALF_LOG_2PI
        variances *= variance  # A logarithm would cost as much as all the rest.
        if not 1e-50 < variances < 1e50:
            term, variances = term - 0.5 * math.log(variances), 1.0
    return term - 0.5 * math.log(variances)


@routine
def collapse(
    system: System, ring: Ring, cells: Cells, t: int, belief: Belief, tape: Tape, at: int, scratch: Scratch
) -> float:
    """Update w by row t, note its sites, and return its log-density. Or return NaN, and leave w as it is."""
    (mean, cov, own), size, sums = belief, len(belief.cov), tape.sums[at]
    information, shrinking, step = sums[:size], sums[size : 2 * size], sums[2 * size]
    weighted, pulls = scratch.wide[0, :size], scratch.wide[1, 0]
    matrix, score, shift = scratch.narrow[0, :size], scratch.narrow[1, 0], scratch.narrow[2, 0]
    term = normal_sites(system, ring, cells, t, belief, tape.sites[at], pulls)
    scale_columns(weighted, tape.sites[at, 1], own[:size])
    clear(information)
    dots(information, weighted, own[:size])
    set_scaled(information, -1.0, information)
    for j in range(size):
        score[j] = dot(pulls, own[j])
    if not (math.isfinite(term) and dot(information, cov) < SHARPEST):
        return np.nan
    product(matrix, cov, information)
    for j in range(size):
        matrix[j, j] += 1.0
    term -= 0.5 * invert(matrix, shrinking)
    multiply(step, score, shrinking)
    multiply(shift, step, cov)
    add_scaled(mean, 1.0, shift)
    product(matrix, shrinking, cov)
    copy(cov, matrix)
    symmetrise(cov)
    return term + 0.5 * dot(score, shift)


@routine
def cells_adjoint(
    t: int, belief: Belief, tape: Tape, d: Belief, d_sites: np.ndarray, scratch: Scratch, out: System
) -> None:
    """The gradients in each cell's slopes, mean and variance. `belief` has w at the row's end."""
    (mean, cov, own), size, sites = belief, len(belief.cov), tape.sites[t]
    half, form, reach = scratch.narrow[0, :size], scratch.narrow[1, :size], scratch.narrow[2, 0]
    multiply(reach, d.mean, cov)
    product(half, cov, d.cov)
    product(form, half, cov)
    add_scaled(form, 0.5, cov)
    formed, squares, along, reached = (
        scratch.wide[0, :size],
        scratch.wide[1, 0],
        scratch.wide[2, 0],
        scratch.wide[3, 0],
    )
    product(formed, form, own[:size])
    dot_columns(squares, formed, own[:size])
    multiply(along, mean, own[:size])
    multiply(reached, reach, own[:size])
    count = blocks(len(along))
    for block in range(count):
        grad, hess = vector_at(WIDE, sites, block), vector_at(WIDE, sites, count + block)
        d_grad, d_hess = vector_at(WIDE, d_sites, block), vector_at(WIDE, d_sites, count + block)
        pull, moved = grad + hess * vector_at(WIDE, along, block), hess * vector_at(WIDE, reached, block)
        d_along = pull + moved
        d_var = hess * (hess * (vector_at(WIDE, squares, block) + d_hess) + grad * d_grad)
        put(along, block, d_along + hess * d_grad)  # The two now hold the gradients in η's mean and variance.
        put(squares, block, d_var + pull * moved + 0.5 * (pull * pull + hess))
        for j in range(size):
            curved = (2.0 * hess) * vector_at(WIDE, formed, j * count + block)
            add_to(d.own, j * count + block, curved + reach[j] * pull + mean[j] * d_along)
    add_scaled(d.own[size], 1.0, along)
    add_scaled(d.own[size + 1], 1.0, squares)
    for i in range(out.offset.shape[1]):
        out.offset[t, i], out.noise_var[t, i] = along[i], squares[i]


@routine
def collapse_adjoint(
    t: int, belief: Belief, tape: Tape, d: Belief, d_sites: np.ndarray, scratch: Scratch, out: System
) -> None:
    """Take `d` from the end of row t to its start."""
    cells_adjoint(t, belief, tape, d, d_sites, scratch, out)
    size, sums = len(d.cov), tape.sums[t]
    information, shrinking, step = sums[:size], sums[size : 2 * size], sums[2 * size]
    half, turned, d_mean = scratch.narrow[0, :size], scratch.narrow[1, :size], scratch.narrow[2, 0]
    product(half, d.cov, shrinking)
    add_scaled(half, -0.5, information)
    for j in range(size):
        for k in range(size):
            turned[j, k] = shrinking[k, j]
    product(d.cov, turned, half)
    multiply(d_mean, d.mean, shrinking)
    add_scaled(d_mean, 0.5, step)
    add_outer(d.cov, 1.0, d_mean, step)
    symmetrise(d.cov)
    add_scaled(d_mean, 0.5, step)
    copy(d.mean, d_mean)
