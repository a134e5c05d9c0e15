"""Non-centred coordinates for the means.

The slower a mode, the less the data fix the mean along its loadings, and NUTS diverges in that funnel. The
covariance of a record's average is about σ² (I + B Bᵀ), with B = Z (Θ + I/T)⁻¹ / σ√T for a span T. So each
mean is sampled as the least-squares mean plus the root of that matrix times its coordinate. The change of
variable is exact, however rough the approximation.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.fitting.problem import Problem
from bayes_oussm.kalman.compiling import step


class Stretch(NamedTuple):
    """√(I + B Bᵀ) = I + B diag(1 / (1 + s)) Bᵀ, once B is turned to have orthogonal columns."""

    response: np.ndarray  # (p, m): Z (Θ + I/T)⁻¹
    turn: np.ndarray  # (m, m): from Z to B
    columns: np.ndarray  # (p, m): B
    roots: np.ndarray  # (m,): s, the eigenvalues of the root


@step
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@step
def transposed(a: np.ndarray) -> np.ndarray:
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@step
def shifted_inverse(theta: np.ndarray, shift: float) -> np.ndarray:
    """(Θ + shift I)⁻¹ by Gauss-Jordan steps, which need no pivoting as Θ + Θᵀ is positive definite."""
    out, m = theta.copy(), len(theta)
    for k in range(m):
        out[k, k] += shift
    for k in range(m):
        pivot, out[k, k] = out[k, k], 1.0
        for j in range(m):
            out[k, j] /= pivot
        for i in range(m):
            if i != k:
                weight, out[i, k] = out[i, k], 0.0
                for j in range(m):
                    out[i, j] -= weight * out[k, j]
    return out


@step
def stretch_of(problem: Problem, theta: np.ndarray, loadings: np.ndarray) -> Stretch:
    inverse, scale = (
        shifted_inverse(theta, 1.0 / problem.span),
        1.0 / (problem.mean_error * math.sqrt(problem.span)),
    )
    response = product(loadings, inverse)
    gram = product(transposed(response), response)
    for j in range(len(gram)):
        for k in range(len(gram)):
            gram[j, k] = gram[j, k] if abs(gram[j, k]) < 1e100 else 0.0  # LAPACK refuses NaN.
    roots, vectors = np.linalg.eigh(gram)
    turn = product(inverse, transposed(vectors.T))
    for j in range(len(roots)):
        roots[j] = math.sqrt(1.0 + scale**2 * max(roots[j], 0.0))
        for k in range(len(roots)):
            turn[k, j] *= scale
    return Stretch(response, turn, product(loadings, turn), roots)


@step
def stretched(stretch: Stretch, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Writes each of `rows` times the root to `out`, and returns their projections on B."""
    columns, projections = stretch.columns, product(rows, stretch.columns)
    for s in range(rows.shape[0]):
        for i in range(rows.shape[1]):
            out[s, i] = rows[s, i]
            for j in range(columns.shape[1]):
                out[s, i] += projections[s, j] * columns[i, j] / (1.0 + stretch.roots[j])
    return projections


@step
def stretch_means(
    problem: Problem, stretch: Stretch, coordinates: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Writes the `means` (subjects, p) at `coordinates`, and returns the projections of those."""
    projections = stretched(stretch, coordinates, means)
    for s in range(means.shape[0]):
        for i in range(means.shape[1]):
            means[s, i] = problem.usual_means[s, i] + problem.mean_error * means[s, i]
    return projections


@step
def stretch_adjoint(
    problem: Problem,
    stretch: Stretch,
    coordinates: np.ndarray,
    projections: np.ndarray,
    gradient: np.ndarray,
    d_theta: np.ndarray,
    d_loadings: np.ndarray,
) -> float:
    """Turns the `gradient` in the means into that in their coordinates, and adds to those in Θ and Z.

    Returns the log of the Jacobian, whose gradient is included.
    """
    response, turn, columns, roots = stretch
    (count, p), m, d_means = gradient.shape, len(roots), gradient.copy()
    for s in range(count):
        for i in range(p):
            d_means[s, i] *= problem.mean_error
    pulled, log_jacobian = stretched(stretch, d_means, gradient), 0.0
    crossed, d_gram = product(transposed(projections), pulled), np.empty((m, m))
    for j in range(m):
        for k in range(m):
            spread = (1.0 + roots[j]) * (1.0 + roots[k]) * (roots[j] + roots[k])
            d_gram[j, k] = -(crossed[j, k] + crossed[k, j]) / spread
        d_gram[j, j] += count / roots[j] ** 2
        log_jacobian += count * math.log(roots[j])
    d_columns = product(columns, d_gram)
    for s in range(count):
        for i in range(p):
            for j in range(m):
                d_columns[i, j] += (d_means[s, i] * projections[s, j] + coordinates[s, i] * pulled[s, j]) / (
                    1.0 + roots[j]
                )
    direct = product(d_columns, transposed(turn))
    through_inverse = product(transposed(response), direct)
    for j in range(m):
        for i in range(p):
            d_loadings[i, j] += direct[i, j]
        for k in range(m):
            d_theta[k, j] -= through_inverse[k, j]
    return log_jacobian
