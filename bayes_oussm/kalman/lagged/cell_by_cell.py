"""What a row tells of w, one cell after another, and its gradient. This serves every family.

During a row, the belief's slopes are u: those of each cell's whole η.
"""

import math

import numpy as np

from bayes_oussm.kalman.assumed_density import FIELDS, cell_site
from bayes_oussm.kalman.assumed_density_adjoint import site_adjoint
from bayes_oussm.kalman.compiling import compact, routine
from bayes_oussm.kalman.lagged.messages import has_message, matched_adjoint, matched_site
from bayes_oussm.kalman.lagged.padded import add_scaled, blocks, dot, multiply
from bayes_oussm.kalman.lagged.state import ALONG, MEAN, SHARED_VAR, VARIANCE, Belief, Ring, Scratch, Tape
from bayes_oussm.kalman.stacks import WIDE, add_to, put, vector_at, zero_vector
from bayes_oussm.kalman.system import Cells, System


@compact
def by_cell(belief: Belief, directions: np.ndarray) -> None:
    """Give `directions` a row for each cell's u."""
    for j in range(len(belief.cov)):
        for i in range(len(directions)):
            directions[i, j] = belief.own[j, i]


@compact
def sharpening(hess: float, shared_var: float) -> float:
    """How much more a cell tells of its own state when w is given."""
    return 1.0 / max(1.0 + hess * shared_var, 1e-14)


@compact
def narrow_and_look(
    cov: np.ndarray, hess: float, k: np.ndarray, next_u: np.ndarray, next_k: np.ndarray
) -> None:
    """cov += hess k kᵀ, and in the same pass next_k = cov next_u."""
    count = blocks(len(k))
    for block in range(count):
        scaled, found = hess * vector_at(WIDE, k, block), zero_vector(WIDE)
        for j in range(len(cov)):
            row = vector_at(WIDE, cov, j * count + block) + k[j] * scaled
            put(cov, j * count + block, row)
            found = found + next_u[j] * row
        put(next_k, block, found)


@compact
def seen_before(cells: Cells, t: int, i: int) -> int:
    """The last series before i that has a value in row t, or -1."""
    i -= 1
    while i >= 0 and math.isnan(cells.values[t, i]):
        i -= 1
    return i


@routine
def take_cells(
    system: System,
    ring: Ring,
    cells: Cells,
    white: bool,
    t: int,
    belief: Belief,
    tape: Tape,
    at: int,
    scratch: Scratch,
) -> float:
    """Update w by row t, note its sites, and return its log-density."""
    term, directions, sites, size = 0.0, scratch.by_cell[0], tape.sites[at], len(belief.cov)
    by_cell(belief, directions)
    multiply(tape.shared[at, 0], directions[0], belief.cov)
    for i in range(len(directions)):
        u, k, record = directions[i], tape.shared[at, i], tape.records[at, i]
        next_u, next_k = directions[min(i + 1, len(directions) - 1)], tape.shared[at, i + 1]
        along, shared_var = dot(u, belief.mean), max(dot(u, k), 0.0)
        mean = system.offset[t, i] + belief.own[size, i] + along
        var, value = shared_var + max(belief.own[size + 1, i], 0.0), cells.values[t, i]
        record[ALONG], record[SHARED_VAR], record[MEAN], record[VARIANCE] = along, shared_var, mean, var
        if math.isnan(value):
            multiply(next_k, next_u, belief.cov)
            continue
        if white:
            value = mean + value * math.sqrt(var + system.noise_var[t, i])
        if has_message(ring, cells, t, i) and system.noise_var[t, i] >= 0.0:
            site = matched_site(system, ring, cells, t, i, mean, var)
        else:
            site = cell_site(system, cells, None, t, i, value, mean, var, ring.floors[i])
        narrow_and_look(belief.cov, site.hess, k, next_u, next_k)
        add_scaled(belief.mean, site.grad, k)
        for field in range(FIELDS):
            record[field] = site[field]
        sharper = sharpening(site.hess, shared_var)
        sites[0, i], sites[1, i] = sharper * (site.grad - site.hess * along), sharper * site.hess
        term += site.value
    return term


@routine
def take_cells_adjoint(
    ring: Ring,
    cells: Cells,
    t: int,
    belief: Belief,
    tape: Tape,
    d: Belief,
    d_sites: np.ndarray,
    scratch: Scratch,
    out: System,
    later: np.ndarray,
) -> None:
    """Take `d`, and the mean and covariance in `belief`, from the end of row t to its start.

    `later` (p, 2) gets what the later cells make of each update: the gradients in its site's first two
    derivatives.
    """
    directions, d_directions, work = scratch.by_cell[0], scratch.by_cell[1], scratch.narrow[0, 0]
    count, size, sites = blocks(len(work)), len(d.cov), tape.sites[t]
    by_cell(belief, directions)
    following, pulled = seen_before(cells, t, len(directions)), scratch.narrow[1, 0]
    multiply(pulled, tape.shared[t, max(following, 0)], d.cov)
    while following >= 0:
        i, following = following, seen_before(cells, t, following)
        u, k, record = directions[i], tape.shared[t, i], tape.records[t, i]
        next_k = tape.shared[t, max(following, 0)]
        grad, hess, sharper = record[1], record[2], sharpening(record[2], record[SHARED_VAR])
        d_sharper = sites[0, i] * d_sites[0, i] + sites[1, i] * d_sites[1, i]  # in its logarithm
        by_hess = d_sites[1, i] - record[ALONG] * d_sites[0, i] - record[SHARED_VAR] * d_sharper
        later[i, 0] = d_grad = dot(d.mean, k) + sharper * d_sites[0, i]
        later[i, 1] = d_hess = dot(pulled, k) + sharper * by_hess
        if has_message(ring, cells, t, i):
            d_mean, d_var = matched_adjoint(ring, record, d_grad, d_hess, out, t, i)
        else:
            d_mean, d_var = site_adjoint(record, 1.0, d_grad, d_hess, out, t, i)
        d.own[size, i] += d_mean
        d.own[size + 1, i] += d_var
        d_along, d_shared_var = d_mean - sites[1, i] * d_sites[0, i], d_var - sites[1, i] * d_sharper
        for block in range(count):  # `work` becomes the gradient in k.
            d_k = grad * vector_at(WIDE, d.mean, block) + d_shared_var * vector_at(WIDE, u, block)
            put(work, block, d_k + (2.0 * hess) * vector_at(WIDE, pulled, block))
        for block in range(count):
            own_u, own_k, d_u = vector_at(WIDE, u, block), vector_at(WIDE, k, block), zero_vector(WIDE)
            undone, half_u, half_d_k = hess * own_k, 0.5 * own_u, 0.5 * vector_at(WIDE, work, block)
            next_pulled = zero_vector(WIDE)
            for j in range(size):
                at = j * count + block
                before = vector_at(WIDE, belief.cov, at) - k[j] * undone
                put(belief.cov, at, before)
                d_u = d_u + work[j] * before
                d_before = vector_at(WIDE, d.cov, at) + u[j] * half_d_k + work[j] * half_u
                put(d.cov, at, d_before)
                next_pulled = next_pulled + next_k[j] * d_before
            put(pulled, block, next_pulled)
            mean = vector_at(WIDE, belief.mean, block) - grad * own_k
            put(belief.mean, block, mean)
            put(d_directions[i], block, d_u + d_along * mean + d_shared_var * own_k)
            add_to(d.mean, block, d_along * own_u)
    for i in range(len(directions)):
        if not math.isnan(cells.values[t, i]):
            for j in range(size):
                d.own[j, i] += d_directions[i, j]
