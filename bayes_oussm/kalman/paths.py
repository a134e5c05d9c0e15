"""Random paths of a system's state: from the process alone, and given the data."""

from functools import cache

import numpy as np
from numba import types

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.kalman.compiling import Entry, entry, readable
from bayes_oussm.kalman.general import (
    Beliefs,
    beliefs,
    exact_cells,
    normal_beliefs,
    signal_moments,
    stand_ins,
)
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.system import AnySystem, Cells, SplitSystem

# A stand-in that leaves a larger share of η's variance than this says nothing.
FAINT = 1e-9


def _recursion(transition: np.ndarray, pushes: np.ndarray, gap_index: np.ndarray) -> tuple[np.ndarray]:
    states = pushes.copy()
    for t in range(1, len(states)):
        for j in range(states.shape[1]):
            for k in range(states.shape[1]):
                states[t, j] += transition[gap_index[t], j, k] * states[t - 1, k]
    return (states,)


@cache
def recursion() -> Entry:
    """The compiled map from (transition, pushes, gap_index) to (states,), where each x is C x + push."""
    return entry(_recursion, readable(3), readable(2), readable(1, types.intp))


def accumulated(transition: np.ndarray, pushes: np.ndarray, gap_index: np.ndarray) -> np.ndarray:
    """The states (n, s) of `recursion`."""
    states: np.ndarray = recursion()(*map(np.ascontiguousarray, (transition, pushes, gap_index)))[0]
    return states


def root_of(cov: ArrayOrTensor, xp: Namespace = np) -> ArrayOrTensor:
    """R with R Rᵀ = `cov`, for a stack. It is not Cholesky's, since Q is singular for a gap of zero."""
    values, vectors = xp.linalg.eigh(cov)
    return vectors * xp.sqrt(xp.maximum(values, 0.0))[..., None, :]


def draw_states(system: AnySystem, gap_index: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A path (n, states) of the process alone."""
    shocks = rng.standard_normal((len(gap_index), system.loadings.shape[1]))
    states = accumulated(
        system.transition, np.matvec(root_of(system.process_cov)[gap_index], shocks), gap_index
    )
    if not isinstance(system, SplitSystem):
        return states
    own = np.sqrt(system.own_cov)[gap_index] * rng.standard_normal(system.offset.shape)
    for t in range(1, len(own)):
        own[t] += system.own_transition[gap_index[t]] * own[t - 1]
    return np.hstack([states, own])


def loaded(system: AnySystem, states: np.ndarray) -> np.ndarray:
    """What a path adds to each cell's η."""
    size = system.loadings.shape[1]
    return states[:, :size] @ system.loadings.T + (
        states[:, size:] if isinstance(system, SplitSystem) else 0.0
    )


def _mean_path(system: AnySystem, found: Beliefs) -> np.ndarray:
    if not isinstance(system, SplitSystem):
        return found.mean
    return np.hstack([found.mean, signal_moments(system, found)[0] - found.mean @ system.loadings.T])


def draw_smoothed_states(
    system: AnySystem, cells: Cells, method: Method, rng: np.random.Generator
) -> np.ndarray:
    """A path (n, states) given the data; NaN if the filter fails.

    It is the smoothed mean plus the error that smoothing makes on a simulated path (Durbin and Koopman 2002),
    with each cell replaced by the normal one that is as informative.
    """
    states, noise_var, used = draw_states(system, cells.gap_index, rng), system.noise_var, exact_cells(cells)
    if method is Method.KALMAN:  # The smoother is linear, so one run serves for the data and for the path.
        values = cells.values - system.offset
    else:
        if not (smoothed := beliefs(system, cells, method, smoothing=True)).sound:
            return states * np.nan
        _, var, _, hess = stand_ins(smoothed, cells)
        weight, exact = -hess * (1 - smoothed.outlier[:, None]), used & (smoothed.outlier[:, None] == 0)
        telling = weight * var > FAINT
        noise_var = np.where(exact, noise_var, np.maximum(1 / np.where(telling, weight, 1.0) - var, 0.0))
        values = np.where(exact | telling, 0.0, np.nan)
    own = loaded(system, states) + np.sqrt(noise_var) * rng.standard_normal(values.shape)
    shift = normal_beliefs(system._replace(noise_var=noise_var), cells, values - own, smoothing=True)
    if not shift.sound:
        return states * np.nan
    return (
        states
        + _mean_path(system, shift)
        + (0.0 if method is Method.KALMAN else _mean_path(system, smoothed))
    )
