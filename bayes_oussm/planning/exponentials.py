"""E = exp(-Θ Δt) - I with all its derivatives, from the filter's own series and its adjoint."""

from functools import cache

import numpy as np

from bayes_oussm.kalman.compiling import Entry, entry, readable
from bayes_oussm.kalman.exponential import evaluate, evaluate_adjoint, new_scratch, series, series_adjoint
from bayes_oussm.kalman.stacks import matrix_at, put


@cache
def _compiled(m: int) -> Entry:
    dim = (0,) * m

    def jacobians(thetas: np.ndarray, gaps: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size = len(thetas) * len(gaps), len(dim)
        changes, derivatives = np.empty((count, size, size)), np.empty((count * len(units), size, size))
        for d in range(len(thetas)):
            theta = matrix_at(dim, thetas, d)
            norm, powers = series(dim, theta)
            scratch, d_powers = new_scratch(dim, norm, gaps), np.empty(powers.shape)
            for g, gap in enumerate(gaps):
                at = d * len(gaps) + g
                put(changes, at, evaluate(dim, powers, gap * norm, None))
                for k in range(len(units)):
                    d_powers.fill(0.0)
                    evaluate_adjoint(
                        dim, powers, gap * norm, None, matrix_at(dim, units, k), d_powers, scratch
                    )
                    put(derivatives, at * len(units) + k, series_adjoint(dim, theta, norm, powers, d_powers))
        return changes, derivatives

    return entry(jacobians, *map(readable, (3, 1, 3)), variant=m)


def exponentials(theta: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a stack of d: E, shape (d, g, m, m), and its derivatives in Θ's entries, shape (d, g, m, m², m)."""
    d, m = theta.shape[:2]
    given = (np.ascontiguousarray(x, float) for x in (theta, gaps, np.eye(m * m).reshape(-1, m, m)))
    changes, derivatives = _compiled(m)(*given)
    return changes.reshape(d, -1, m, m), np.ascontiguousarray(derivatives.reshape(d, -1, m, m, m * m).mT)
