"""The general filter's compiled calls, built once for each number of factors and of levels.

They take the arrays of a `System` and of `Cells`, C-contiguous, and refuse shapes that disagree.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import entry, readable, step
from bayes_oussm.kalman.dispatch import LOG_CONCAVE, link_families
from bayes_oussm.kalman.matching import new_tape
from bayes_oussm.kalman.matching_adjoint import match_adjoint
from bayes_oussm.kalman.memory import keep_freed_memory, zeros
from bayes_oussm.kalman.moves import Moves, moves_adjoint, state_moves
from bayes_oussm.kalman.outliers import collapse, follow_tracks, tracks_adjoint
from bayes_oussm.kalman.propagation import propagate, smooth
from bayes_oussm.kalman.scales import follow_scales, new_tracks, scales_adjoint
from bayes_oussm.kalman.system import Cells, System

MISMATCH = "The shapes of the system and of the cells disagree."
SYSTEM = tuple(map(readable, (2, 2, 2, 2, 2, 1, 1, 2, 1, 1, 1)))
CELLS = (
    readable(2),
    readable(1, types.intp),
    readable(2),
    readable(2, types.intp),
    readable(1),
    readable(1, types.intp),
    readable(1, types.intp),
)


@step
def within(indices: np.ndarray, count: int) -> bool:
    outside = 0
    for index in indices:
        outside += not 0 <= index < count
    return outside == 0


@step
def check_shapes(m: int, levels: int, system: System, cells: Cells) -> None:
    n, p = cells.values.shape
    agree = system.theta.shape == (m, m) and system.diffusion.shape == (m, m)
    agree &= system.loadings.shape == (p, m) and len(system.shape) == p and len(cells.family) == p
    agree &= system.noise_var.shape == (n, p) and system.mean.shape == (n, p) and len(cells.gap_index) == n
    agree &= len(system.shock_var) == len(system.gaps) and within(cells.gap_index, len(system.gaps))
    agree &= len(system.initial_cov) == 0 or system.initial_cov.shape == (m, m)
    agree &= len(system.level_var) == levels and (levels == 0 or levels == p)
    agree &= len(system.outlier_probability) == 0 or len(cells.stray) == n
    agree &= len(cells.trials) == 0 or cells.trials.shape == (n, p)
    agree &= len(cells.censored) == 0 or cells.censored.shape == (n, p)
    if not (agree and within(cells.family, len(LOG_CONCAVE))):
        raise ValueError(MISMATCH)


@step
def no_gradient(system: System) -> System:
    m, outliers = len(system.theta), len(system.outlier_probability)
    return System(
        np.zeros((m, m)),
        np.zeros((m, m)),
        np.zeros(system.loadings.shape),
        zeros(system.mean.shape),
        zeros(system.mean.shape),
        np.zeros(len(system.gaps)),
        np.zeros(len(system.gaps)),
        np.zeros(system.initial_cov.shape),
        np.zeros(len(system.level_var)),
        np.zeros(len(system.shape)),
        np.zeros(outliers),
    )


@step
def summed(array: np.ndarray) -> float:
    total = 0.0
    for value in array.ravel():
        total += value
    return total


@cache
def gradient_entry(m: int, levels: int, by_scale: bool) -> Any:
    """The log-likelihood, and then its gradient in each array of the system; -inf and zeros on failure.

    `by_scale` is Student t's closer filter, which is compiled apart so that no other model waits for it.
    """
    link_families()
    keep_freed_memory()
    factors, dim = (0,) * m, (0,) * (m + levels)

    def value_and_gradient(
        theta: Any,
        diffusion: Any,
        loadings: Any,
        noise_var: Any,
        mean: Any,
        gaps: Any,
        shock_var: Any,
        initial_cov: Any,
        level_var: Any,
        shape: Any,
        outlier_probability: Any,
        values: Any,
        family: Any,
        trials: Any,
        censored: Any,
        stray: Any,
        sweeps: Any,
        gap_index: Any,
    ) -> tuple[Any, ...]:
        system = System(
            theta,
            diffusion,
            loadings,
            noise_var,
            mean,
            gaps,
            shock_var,
            initial_cov,
            level_var,
            shape,
            outlier_probability,
        )
        cells = Cells(values, family, trials, censored, stray, sweeps, gap_index)
        check_shapes(len(factors), len(dim) - len(factors), system, cells)
        moves, plain = state_moves(factors, system)
        (n, p), outliers, size = values.shape, len(outlier_probability) > 0, len(dim)
        if by_scale:
            tracks = new_tracks(1 + n * (p + 1), size)
            value = follow_scales(dim, system, cells, moves, tracks) if moves.sound else -np.inf
        else:
            tape = new_tape(n * (1 + outliers), p, size)
            if outliers:
                value = follow_tracks(dim, system, cells, moves, tape) if moves.sound else -np.inf
            else:
                value = propagate(dim, system, cells, moves, tape, True)
        if math.isfinite(value):
            out = no_gradient(system)
            d_transition, d_process_cov = zeros(moves.transition.shape), zeros(moves.transition.shape)
            d_loadings = np.zeros(moves.loadings.shape)
            d_moves = Moves(True, d_transition, d_process_cov, d_loadings, moves.floors)
            into = d_moves, out, out.shape
            if by_scale:
                scales_adjoint(dim, system, cells, moves, tracks, new_tracks(2, size), into)
            elif outliers:
                tracks_adjoint(dim, system, cells, moves, tape, into)
            else:
                match_adjoint(dim, cells, moves, tape, into)
            moves_adjoint(factors, system, plain, d_transition, d_process_cov, d_loadings, out)
            # Every other gradient feeds one of these, or comes from the same numbers.
            if math.isfinite(
                summed(out.theta) + summed(d_loadings) + summed(out.noise_var) + summed(out.shape)
            ):
                return (value, *out[:])
        return (-np.inf, *no_gradient(system)[:])

    return entry(value_and_gradient, *SYSTEM, *CELLS, factors=m + levels, variant=f"+{levels} {by_scale}")


@cache
def beliefs_entry(m: int, levels: int) -> Any:
    """From a system, cells and `smoothing`: success, the forward pass's signals, the tape and the moves."""
    link_families()
    factors, dim = (0,) * m, (0,) * (m + levels)

    def beliefs(system: System, cells: Cells, smoothing: bool) -> tuple[Any, ...]:
        check_shapes(len(factors), len(dim) - len(factors), system, cells)
        (n, p), size, moves = cells.values.shape, len(dim), state_moves(factors, system)[0]
        tape = new_tape(n, p, size)
        sound = math.isfinite(propagate(dim, system, cells, moves, tape, smoothing))
        sequential = tape.signals.copy()
        if sound and smoothing:
            smooth(dim, system, cells, moves, tape)
            sound = math.isfinite(summed(tape.terms))
        elif sound and len(system.outlier_probability):
            tracks = new_tape(2 * n, p, size)
            sound = math.isfinite(follow_tracks(dim, system, cells, moves, tracks))
            collapse(dim, tracks, tape)
        return sound, sequential, tape[:], moves[:]

    kinds = types.NamedTuple(SYSTEM, System), types.NamedTuple(CELLS, Cells), types.boolean
    return entry(beliefs, *kinds, factors=m + levels, variant=f"+{levels}")


@step
def semidefinite_root(cov: np.ndarray, root: np.ndarray) -> None:
    """Cholesky's factor with pivoting, which a singular covariance has too. It uses `cov` up."""
    size = len(cov)
    floor = 0.0
    for j in range(size):
        pivot = 0
        for k in range(size):
            pivot = k if cov[k, k] > cov[pivot, pivot] else pivot
        scale = 1.0 / math.sqrt(cov[pivot, pivot]) if cov[pivot, pivot] > floor else 0.0
        floor = max(floor, 1e-15 * cov[pivot, pivot])
        for k in range(size):
            root[k, j] = scale * cov[k, pivot]
        for k in range(size):
            for other in range(size):
                cov[k, other] -= root[k, j] * root[other, j]


@cache
def path_entry(m: int) -> Any:
    """A path (n, m) of the factors from standard normal `shocks`; NaN for an unstable Θ."""
    factors = (0,) * m

    def path(
        theta: Any, diffusion: Any, shocks: Any, gaps: Any, shock_var: Any, initial_cov: Any, gap_index: Any
    ) -> np.ndarray:
        m = len(factors)
        agree = theta.shape == (m, m) and diffusion.shape == (m, m) and shocks.shape == (len(gap_index), m)
        agree &= len(shock_var) == len(gaps) and (len(initial_cov) == 0 or initial_cov.shape == (m, m))
        if not (agree and within(gap_index, len(gaps))):
            raise ValueError(MISMATCH)
        # With no series and no levels, the system's other arrays are not read.
        rows, row = theta[:0], gaps[:0]
        system = System(theta, diffusion, rows, rows, rows, gaps, shock_var, initial_cov, row, row, row)
        moves = state_moves(factors, system)[0]
        roots, states = (
            np.empty(moves.process_cov.shape),
            np.full(shocks.shape, 0.0 if moves.sound else np.nan),
        )
        for g in range(len(gaps)):
            semidefinite_root(moves.process_cov[g], roots[g])
        for t, g in enumerate(gap_index):
            for j in range(m):
                for k in range(m):
                    carried = moves.transition[g, j, k] * states[t - 1, k] if t else 0.0
                    states[t, j] += carried + roots[g, j, k] * shocks[t, k]
        return states

    return entry(path, *map(readable, (2, 2, 2, 1, 1, 2)), readable(1, types.intp), factors=m)
