"""Taking in a row, and its gradient: first what it tells of w, and then of the own states given w."""

import math

import numpy as np

from bayes_oussm.kalman.compiling import compact, routine
from bayes_oussm.kalman.lagged.cell_by_cell import take_cells, take_cells_adjoint
from bayes_oussm.kalman.lagged.collapse import collapse, collapse_adjoint
from bayes_oussm.kalman.lagged.move import decay
from bayes_oussm.kalman.lagged.padded import add_scaled, blocks, clear, copy, dot_columns
from bayes_oussm.kalman.lagged.state import END, Belief, Ring, Scratch, Tape
from bayes_oussm.kalman.simd import ones
from bayes_oussm.kalman.stacks import WIDE, add_to, put, vector_at
from bayes_oussm.kalman.system import Cells, System


@compact
def add_loadings(ring: Ring, t: int, own: np.ndarray, sign: float) -> None:
    """From the slopes of the own states to those of η, or with a `sign` of -1 back."""
    add_scaled(own[ring.slots[t] : ring.slots[t] + ring.states], sign, ring.loadings)


@routine
def condition(ring: Ring, t: int, sites: np.ndarray, own: np.ndarray) -> None:
    """From the slopes of η at the start of row t to the own states at its end."""
    count, size = blocks(own.shape[1]), len(own) - 2
    for block in range(count):
        variance = vector_at(WIDE, own[size + 1], block)
        left = ones() + variance * vector_at(WIDE, sites, count + block)
        for j in range(size):
            put(own, j * count + block, left * vector_at(WIDE, own, j * count + block))
        add_to(own[size], block, variance * vector_at(WIDE, sites, block))
        put(own[size + 1], block, left * variance)
    add_loadings(ring, t, own, -1.0)


@compact
def update_row(
    system: System,
    ring: Ring,
    cells: Cells,
    white: bool,
    t: int,
    belief: Belief,
    tape: Tape,
    at: int,
    scratch: Scratch,
    recording: bool,
) -> float:
    """Take in row t, and return its log-density.

    With `white`, the cells are normal and hold their standardised errors in place of their values. That needs
    `recording`, which leaves a record of each cell.
    """
    add_loadings(ring, t, belief.own, 1.0)
    clear(tape.sites[at])
    term = np.nan
    if ring.collapsing and not recording:
        term = collapse(system, ring, cells, t, belief, tape, at, scratch)
    tape.collapsed[at] = not math.isnan(term)
    if math.isnan(term):
        term = take_cells(system, ring, cells, white, t, belief, tape, at, scratch)
    condition(ring, t, tape.sites[at], belief.own)
    copy(tape.means[at, END], belief.mean)
    copy(tape.covs[at, -1], belief.cov)
    return term


@routine
def recall(ring: Ring, g: int, t: int, tape: Tape, belief: Belief) -> None:
    """Set `belief` to what `condition` met at row t."""
    copy(belief.mean, tape.means[t, END])
    copy(belief.cov, tape.covs[t, -1])
    decay(ring, g, tape.carried[t], belief.own)
    add_loadings(ring, t, belief.own, 1.0)


@routine
def condition_adjoint(sites: np.ndarray, own: np.ndarray, d_own: np.ndarray, d_sites: np.ndarray) -> None:
    count, size = blocks(own.shape[1]), len(own) - 2
    dot_columns(d_sites[1], d_own[:size], own[:size])
    for block in range(count):
        grad, hess = vector_at(WIDE, sites, block), vector_at(WIDE, sites, count + block)
        variance, d_variance = vector_at(WIDE, own[size + 1], block), vector_at(WIDE, d_own[size + 1], block)
        left, d_intercept = ones() + variance * hess, vector_at(WIDE, d_own[size], block)
        d_left = vector_at(WIDE, d_sites, count + block) + d_variance * variance
        for j in range(size):
            put(d_own, j * count + block, left * vector_at(WIDE, d_own, j * count + block))
        put(d_own[size + 1], block, left * d_variance + hess * d_left + grad * d_intercept)
        put(d_sites, block, variance * d_intercept)
        put(d_sites, count + block, variance * d_left)


@compact
def row_adjoint(
    ring: Ring,
    cells: Cells,
    t: int,
    belief: Belief,
    tape: Tape,
    d: Belief,
    d_sites: np.ndarray,
    scratch: Scratch,
    d_ring: Ring,
    out: System,
    later: np.ndarray,
) -> None:
    """Take `d` from the end of row t to its start. `belief` is from `recall`, and is used up."""
    d_slot = d.own[ring.slots[t] : ring.slots[t] + ring.states]
    add_scaled(d_ring.loadings, -1.0, d_slot)
    condition_adjoint(tape.sites[t], belief.own, d.own, d_sites)
    if tape.collapsed[t]:
        collapse_adjoint(t, belief, tape, d, d_sites, scratch, out)
    else:
        take_cells_adjoint(ring, cells, t, belief, tape, d, d_sites, scratch, out, later)
    add_scaled(d_ring.loadings, 1.0, d_slot)
