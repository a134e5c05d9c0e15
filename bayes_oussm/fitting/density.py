"""The log-likelihood and the default log-posterior as compiled functions of one vector.

With default priors this is the density of the PyMC model, without the wait for PyMC to compile it. All is
in standard units: times in median gaps, series in standard deviations. `space.Space` converts.

The vector holds an m × m block, the loadings, the noise, the means, the coefficients, and what partial
pooling adds. It fixes no basis for the factors, so it has no wall where two diagonal entries of Θ tie.

- LIKELIHOOD: the block's lower triangle is B and its upper one A, with Θ = B Bᵀ + A - Aᵀ. The noise is a
  signed standard deviation. Both reach zero, where maxima often lie.
- The others: the lower triangle is a symmetric X with eigenvalues l. In its eigenbasis, Θ has the diagonal
  d = f log(1 + exp(l) / f) for the prior's fastest rate f. With u = √(1 + 2d), Aⱼₖ is in units of uⱼ uₖ and
  Zᵢⱼ in units of uⱼ.

  - MODE is the density of the constrained parameters, which MAP maximises.
  - POSTERIOR is the density of the vector, in which the means are as `stretch` describes. It has spikes of
    no mass where entries of l tie, which would catch an optimiser.
  - CENTRE is that as a density of l and not of X. It vanishes at ties, and its maximum centres the chains.
"""

import math

import numpy as np

from bayes_oussm.fitting.problem import (
    LIKELIHOOD,
    MODE,
    POSTERIOR,
    SAMPLED,
    Problem,
    given_dynamics,
    softplus,
)
from bayes_oussm.fitting.stretch import product, stretch_adjoint, stretch_means, stretch_of, transposed
from bayes_oussm.kalman.compiling import step

T_FREEDOM = 2.0
# Couplings have an exponential tail above this share of the fastest rate, which keeps aliases out.
COUPLING_KNEE = 1 / 6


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
def coupling_prior(theta: np.ndarray, slowest: float, knee: float, d_theta: np.ndarray) -> float:
    """The log-prior of Θ's antisymmetric part, given its diagonal: knee · sinh(A / knee) is Student t."""
    value, m = 0.0, len(theta)
    for j in range(m):
        for k in range(j):
            angle, variance = theta[j, k] / knee, (theta[j, j] + slowest) * (theta[k, k] + slowest) / (m - 1)
            opened, slope = knee * math.sinh(angle), math.cosh(angle)
            pull = (T_FREEDOM + 1) * opened / (T_FREEDOM * variance + opened**2)
            value += math.log(slope / math.sqrt(variance))
            value -= 0.5 * (T_FREEDOM + 1) * math.log1p(opened**2 / (T_FREEDOM * variance))
            d_theta[j, k] += math.tanh(angle) / knee - pull * slope
            for i in (j, k):
                d_theta[i, i] += 0.5 * (pull * opened - 1.0) / (theta[i, i] + slowest)
    return value


@step
def diagonal_prior(problem: Problem, logs: np.ndarray, slopes: np.ndarray, d_logs: np.ndarray) -> float:
    """The log-prior of the increasing `logs`, of X, or of the diagonal, whose `slopes` are shares of f.

    Neighbours repel. The Jacobian from `logs` to X divides by the gap of every pair, which leaves the others.
    """
    value = 0.0
    for j in range(len(logs)):
        distance = (logs[j] - problem.log_rate_mean) / problem.log_rate_sd
        value -= 0.5 * distance**2
        d_logs[j] -= distance / problem.log_rate_sd
        if problem.kind == MODE:
            value -= math.log(slopes[j])
            d_logs[j] -= 1.0 - slopes[j]
        for k in range(j):
            power = int(k == j - 1) - int(problem.kind == POSTERIOR)
            if power:
                value += power * math.log(logs[j] - logs[k])
                d_logs[j] += power / (logs[j] - logs[k])
                d_logs[k] -= power / (logs[j] - logs[k])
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

    natural, means = x[rest:].copy(), slice(p, p * (1 + problem.subjects))
    if problem.kind in SAMPLED:
        stretch, coordinates = stretch_of(problem, theta, loadings), x[rest:][means].reshape(-1, p)
        projections = stretch_means(problem, stretch, coordinates, natural[means].reshape(-1, p))
    value, d_theta, d_loadings = given_dynamics(problem, theta, loadings, natural, gradient[rest:])
    if problem.kind in SAMPLED:
        d_means = gradient[rest:][means].reshape(-1, p)
        value += stretch_adjoint(problem, stretch, coordinates, projections, d_means, d_theta, d_loadings)

    slowest = math.exp(problem.log_rate_mean - 2.0 * problem.log_rate_sd)
    value += coupling_prior(theta, slowest, COUPLING_KNEE * fastest, d_theta)

    d_logs, d_twist, d_scaled = np.empty(m), np.empty((m, m)), np.empty((p, m))
    power = m - 1 if problem.kind in SAMPLED else -p  # of each unit, in the Jacobian or in Z's prior
    for j in range(m):
        value += power * math.log(units[j])
        d_unit = power / units[j]
        for k in range(m):
            d_twist[j, k] = 0.5 * (d_theta[j, k] - d_theta[k, j]) * units[j] * units[k]
            d_unit += 2.0 * d_twist[j, k] * twist[j, k] / units[j]
        for i in range(p):
            value -= 0.5 * scaled[i, j] ** 2
            d_scaled[i, j] = d_loadings[i, j] * units[j] - scaled[i, j]
            d_unit += d_loadings[i, j] * scaled[i, j]
        d_logs[j] = (d_theta[j, j] + d_unit / units[j]) * fastest * slopes[j]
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
