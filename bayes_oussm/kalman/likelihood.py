"""The paper's own model as a function of one vector, so that its maximum need not wait for PyTensor.

The vector holds an m × m block, Z, the noise sds, the coefficients and the means. The block's lower triangle
is B and its upper one A, with Θ = B Bᵀ + A - Aᵀ.
"""

import math
from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import address_of, entry, step
from bayes_oussm.kalman.kernel import call_kernel, kernel
from bayes_oussm.kalman.schedule import Schedule


@step
def theta_of(block: np.ndarray) -> np.ndarray:
    theta = np.zeros(block.shape)
    for j in range(len(block)):
        for k in range(len(block)):
            theta[j, k] = block[j, k] if j < k else -block[k, j] if k < j else 0.0
            for i in range(min(j, k) + 1):
                theta[j, k] += block[j, i] * block[k, i]
    return theta


@step
def theta_adjoint(block: np.ndarray, d_theta: np.ndarray, d_block: np.ndarray) -> None:
    for j in range(len(block)):
        for k in range(j + 1):
            d_block[k, j] = d_theta[k, j] - d_theta[j, k]
            for i in range(k, len(block)):
                d_block[j, k] += (d_theta[j, i] + d_theta[i, j]) * block[i, k]


@step
def residuals_of(values: np.ndarray, design: np.ndarray, level: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`means` has a row for each term and then for each level."""
    (n, p), terms, residuals = values.shape, design.shape[1], np.empty(values.shape)
    for t in range(n):
        for i in range(p):
            residuals[t, i] = values[t, i] - means[np.uintp(terms + level[t]), i]
        for k in range(terms):
            for i in range(p):
                residuals[t, i] -= design[t, k] * means[k, i]
    return residuals


@step
def residuals_adjoint(
    d_residuals: np.ndarray, design: np.ndarray, level: np.ndarray, d_means: np.ndarray
) -> None:
    (n, p), terms = d_residuals.shape, design.shape[1]
    for t in range(n):
        for i in range(p):
            d_means[np.uintp(terms + level[t]), i] -= d_residuals[t, i]
        for k in range(terms):
            for i in range(p):
                d_means[k, i] -= design[t, k] * d_residuals[t, i]


def log_likelihood(integers: np.ndarray, floats: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> float:
    """The value, or -inf, for data from `packed`. Writes the `gradient`."""
    address, m, n, p, terms = integers[0], integers[1], integers[2], integers[3], integers[4]
    level, gap_index = integers[5 : 5 + n], integers[5 + n :]
    values, design = floats[: n * p].reshape(n, p), floats[n * p : n * (p + terms)].reshape(n, terms)
    noise = m * (m + p)
    block, means = x[: m * m].reshape(m, m), x[noise + p :].reshape(-1, p)
    noise_var, diffusion = np.empty(p), np.zeros((m, m))
    for i in range(p):
        noise_var[i] = x[noise + i] ** 2
    for j in range(m):
        diffusion[j, j] = 1.0
    process = theta_of(block), diffusion, x[m * m : noise].reshape(p, m), noise_var
    data = residuals_of(values, design, level, means), floats[n * (p + terms) :], gap_index, True
    value, d_theta, _, d_loadings, d_noise_var, d_residuals, _ = call_kernel(address, (*process, *data))

    for k in range(len(x)):
        gradient[k] = 0.0
    theta_adjoint(block, d_theta, gradient[: m * m].reshape(m, m))
    residuals_adjoint(d_residuals, design, level, gradient[noise + p :].reshape(-1, p))
    for i in range(p):
        gradient[noise + i] = 2.0 * x[noise + i] * d_noise_var[i]
        for j in range(m):
            gradient[m * (m + i) + j] = d_loadings[i, j]
    check = value
    for k in range(len(x)):
        check += gradient[k]
    return value if math.isfinite(check) else -np.inf


@cache
def _address() -> int:
    return address_of(entry(log_likelihood, types.intp[::1], *[types.float64[::1]] * 3))


def packed(
    factors: int, values: np.ndarray, design: np.ndarray, level: np.ndarray, schedule: Schedule
) -> tuple[int, np.ndarray, np.ndarray]:
    """The address of `log_likelihood`, and its first two arguments. `level` says which mean a row has."""
    sizes = [address_of(kernel(factors)), factors, *values.shape, design.shape[1]]
    integers = np.concatenate([sizes, level, schedule.gap_index], dtype=np.intp)
    return _address(), integers, np.concatenate([values.ravel(), design.ravel(), schedule.gaps])
