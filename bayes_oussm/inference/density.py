"""The log-likelihood and the default log-posterior as compiled functions of one vector.

With default priors this is the density of the PyMC model, without the wait for PyMC to compile it. All is
in standard units: times in median gaps, series in standard deviations. `space.Space` converts.

The vector holds an m × m block, the loadings, the noise, the means, the coefficients, and what partial
pooling adds. It fixes no basis for the factors, so it has no wall where two diagonal entries of Θ tie.

- LIKELIHOOD: the block's lower triangle is B and its upper one A, with Θ = B Bᵀ + A - Aᵀ. The noise is a
  signed standard deviation. Both reach zero, where maxima often lie.
- MODE and POSTERIOR: the lower triangle is a symmetric X with eigenvalues l. In its eigenbasis, Θ has the
  diagonal d = f log(1 + exp(l) / f) for the prior's fastest rate f. With u = √(1 + 2d), Aⱼₖ is in units of
  uⱼ uₖ and Zᵢⱼ in units of uⱼ. MODE is the density of the constrained parameters, which MAP maximises;
  POSTERIOR is the density of the vector.
"""

import math

import numpy as np

from bayes_oussm.inference.problem import LIKELIHOOD, MODE, Problem, given_dynamics, softplus
from bayes_oussm.kalman.compiling import step

T_FREEDOM = 2.0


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
def split_block(x: np.ndarray, m: int, mirror: float) -> tuple[np.ndarray, np.ndarray]:
    """The block's lower triangle, made symmetric if `mirror` is one, and its antisymmetric matrix."""
    lower, twist = np.zeros((m, m)), np.zeros((m, m))
    for j in range(m):
        for k in range(j):
            lower[j, k], lower[k, j] = x[j * m + k], mirror * x[j * m + k]
            twist[k, j], twist[j, k] = x[k * m + j], -x[k * m + j]
        lower[j, j] = x[j * m + j]
    return lower, twist


@step
def log_likelihood(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> float:
    m, p = problem.factors, problem.values.shape[1]
    rest = m * (m + p)
    root, theta = split_block(x, m, 0.0)
    for j in range(m):
        for k in range(m):
            for i in range(m):
                theta[j, k] += root[j, i] * root[k, i]
    value, d_theta, d_loadings = given_dynamics(
        problem, theta, x[m * m : rest].reshape(p, m), x[rest:], gradient[rest:]
    )
    for j in range(m):
        for k in range(j + 1):
            gradient[k * m + j] = d_theta[k, j] - d_theta[j, k]
            for i in range(m):
                gradient[j * m + k] += (d_theta[j, i] + d_theta[i, j]) * root[i, k]
        for i in range(p):
            gradient[m * m + i * m + j] = d_loadings[i, j]
    return value


@step
def dynamics_prior(
    problem: Problem, rates: np.ndarray, twist: np.ndarray, d_rates: np.ndarray, d_twist: np.ndarray
) -> float:
    """The log-prior of Θ's antisymmetric part, given its diagonal. Adds to both gradients."""
    m, p, value = problem.factors, problem.values.shape[1], 0.0
    for j in range(m):
        rate = rates[j]
        if problem.kind == MODE:
            value -= 0.5 * ((m - 1) * math.log(rate) + p * math.log1p(2.0 * rate))
            d_rates[j] -= 0.5 * (m - 1) / rate + p / (1.0 + 2.0 * rate)
        else:
            value += 0.5 * (m - 1) * math.log(2.0 + 1.0 / rate)
            d_rates[j] -= 0.5 * (m - 1) / (rate * (1.0 + 2.0 * rate))
        for k in range(m):  # Each pair comes twice.
            precision = (2.0 + 1.0 / rate) * (2.0 + 1.0 / rates[k])
            pull = 0.5 * (T_FREEDOM + 1) * precision / (T_FREEDOM + precision * twist[j, k] ** 2)
            value -= 0.25 * (T_FREEDOM + 1) * math.log1p(precision * twist[j, k] ** 2 / T_FREEDOM)
            d_twist[j, k] -= pull * twist[j, k]
            d_rates[j] += pull * twist[j, k] ** 2 / (rate * (1.0 + 2.0 * rate))
    return value


@step
def diagonal_prior(problem: Problem, logs: np.ndarray, slopes: np.ndarray, d_logs: np.ndarray) -> float:
    """The log-prior of X or, for MODE, of the diagonal, whose `slopes` in `logs` are shares of f."""
    value = 0.0
    for j in range(len(logs)):
        distance = (logs[j] - problem.log_rate_mean) / problem.log_rate_sd
        value -= 0.5 * distance**2
        d_logs[j] -= distance / problem.log_rate_sd
        if problem.kind == MODE:
            value -= math.log(slopes[j])
            d_logs[j] -= 1.0 - slopes[j]
            for k in range(j):
                value += math.log(abs(logs[j] - logs[k]))
                d_logs[j] += 1.0 / (logs[j] - logs[k])
                d_logs[k] -= 1.0 / (logs[j] - logs[k])
    return value


@step
def eigenbasis_adjoint(
    logs: np.ndarray,
    basis: np.ndarray,
    torque: np.ndarray,
    d_logs: np.ndarray,
    d_twist: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The gradient in the block, from those in the eigenbasis and the `torque` that would turn that basis."""
    m, back = len(logs), transposed(basis)
    d_lower = np.empty((m, m))
    for j in range(m):
        for k in range(m):
            tied = logs[j] == logs[k]
            d_lower[j, k] = 0.0 if tied else (torque[j, k] - torque[k, j]) / (2.0 * (logs[k] - logs[j]))
        d_lower[j, j] = d_logs[j]
    d_lower, d_twist = product(basis, product(d_lower, back)), product(basis, product(d_twist, back))
    for j in range(m):
        for k in range(j):
            gradient[j * m + k], gradient[k * m + j] = 2.0 * d_lower[j, k], 2.0 * d_twist[k, j]
        gradient[j * m + j] = d_lower[j, j]


@step
def log_posterior(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> float:
    m, p = problem.factors, problem.values.shape[1]
    rest = m * (m + p)
    lower, twist = split_block(x, m, 1.0)
    logs, vectors = np.linalg.eigh(lower)
    back = vectors.T
    basis = transposed(back)
    twist, scaled = product(back, product(twist, basis)), product(x[m * m : rest].reshape(p, m), basis)
    log_fastest = problem.log_rate_mean + 2.0 * problem.log_rate_sd
    rates, slopes, units, fastest = np.empty(m), np.empty(m), np.empty(m), math.exp(log_fastest)
    for j in range(m):
        share, slopes[j] = softplus(logs[j] - log_fastest)
        rates[j], units[j] = fastest * share, math.sqrt(1.0 + 2.0 * fastest * share)
    theta, loadings = np.empty((m, m)), np.empty((p, m))
    for j in range(m):
        for k in range(m):
            theta[j, k] = rates[j] if j == k else twist[j, k] * units[j] * units[k]
        for i in range(p):
            loadings[i, j] = scaled[i, j] * units[j]

    value, d_theta, d_loadings = given_dynamics(problem, theta, loadings, x[rest:], gradient[rest:])

    d_rates, d_logs, d_twist, d_scaled = np.empty(m), np.empty(m), np.empty((m, m)), np.empty((p, m))
    for j in range(m):
        d_unit = 0.0
        for k in range(m):
            d_twist[j, k] = 0.5 * (d_theta[j, k] - d_theta[k, j]) * units[j] * units[k]
            d_unit += 2.0 * d_twist[j, k] * twist[j, k] / units[j]
        for i in range(p):
            value -= 0.5 * scaled[i, j] ** 2
            d_scaled[i, j] = d_loadings[i, j] * units[j] - scaled[i, j]
            d_unit += d_loadings[i, j] * scaled[i, j]
        d_rates[j] = d_theta[j, j] + d_unit / units[j]
    value += dynamics_prior(problem, rates, twist, d_rates, d_twist)
    for j in range(m):
        d_logs[j] = d_rates[j] * fastest * slopes[j]
    value += diagonal_prior(problem, logs, slopes, d_logs)

    torque, turned, d_free = (
        product(transposed(scaled), d_scaled),
        product(twist, d_twist),
        product(d_scaled, back),
    )
    for j in range(m):
        for k in range(m):
            torque[j, k] -= 2.0 * turned[j, k]
        for i in range(p):
            gradient[m * m + i * m + j] = d_free[i, j]
    eigenbasis_adjoint(logs, basis, torque, d_logs, d_twist, gradient)
    return value


def log_density(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> float:
    """The density of the problem's kind, up to a constant; -inf on failure. Writes its `gradient`."""
    check = 0.0
    for k in range(len(x)):
        gradient[k], check = 0.0, check + x[k]
    if not math.isfinite(check):
        return -np.inf
    value = (
        log_likelihood(problem, x, gradient)
        if problem.kind == LIKELIHOOD
        else log_posterior(problem, x, gradient)
    )
    for k in range(len(x)):
        check += gradient[k]
    return value if math.isfinite(value + check) else -np.inf
