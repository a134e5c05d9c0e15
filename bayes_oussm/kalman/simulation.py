"""Exact paths of the latent process."""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import entry, readable
from bayes_oussm.kalman.stacks import matrix_at, put, vector_at, zero_vector
from bayes_oussm.kalman.transitions import transitions


@cache
def propagator(factors: int) -> Any:
    """The compiled map from standard normal `shocks` (n, m) to a stationary path; NaN for an unstable Θ.

    It takes theta, diffusion, shocks, gaps and gap_index, under the same terms as the kernel.
    """
    dim = (0,) * factors

    def path(
        theta: np.ndarray, diffusion: np.ndarray, shocks: np.ndarray, gaps: np.ndarray, gap_index: np.ndarray
    ) -> np.ndarray:
        m, moves = len(dim), transitions(dim, theta, diffusion, gaps)
        states, roots = np.full(shocks.shape, np.nan), np.empty(moves.process_cov.shape)
        if not np.isfinite(moves.stationary[0, 0, 0]):
            return states
        for g in range(len(gaps)):
            # Not Cholesky: Q is singular for a gap of zero.
            values, vectors = np.linalg.eigh(moves.process_cov[g])
            for j in range(m):
                for k in range(m):
                    roots[g, j, k] = np.sqrt(max(values[j], 0.0)) * vectors[k, j]
        state = zero_vector(dim)
        for t, g in enumerate(gap_index):
            state = state @ matrix_at(dim, moves.transposed, g) + vector_at(dim, shocks, t) @ matrix_at(
                dim, roots, g
            )
            put(states, t, state)
        return states

    return entry(path, *map(readable, (2, 2, 2, 1)), readable(1, types.intp), factors=factors)
