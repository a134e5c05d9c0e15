"""The log-likelihood and the default log-posterior as compiled functions of one vector.

With default priors this is the density of the PyMC model, without the wait for PyMC to compile it. All is
in standard units: times in median gaps, series in standard deviations. `space.Space` converts.

The vector holds an m × m block, the loadings, the noise, the means, the coefficients, and what partial
pooling adds. It fixes no basis for the factors, so it has no wall where two diagonal entries of Θ tie.

- LIKELIHOOD: the block's lower triangle is B and its upper one A, with Θ = B Bᵀ + A - Aᵀ. The noise is a
  signed standard deviation. Both reach zero, where maxima often lie.
- MODE and POSTERIOR: the lower triangle is the matrix logarithm of Θ's symmetric part, with eigenvalues log d.
  In its eigenbasis, A is in units of 1 + (dⱼ + dₖ)/2 and Z in units of √(1 + 2dⱼ). MODE is the density of the
  constrained parameters, which MAP maximises; POSTERIOR is the density of the vector.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import inlined, step
from bayes_oussm.kalman.kernel import call_kernel

LIKELIHOOD, MODE, POSTERIOR = range(3)
T_FREEDOM = 3.0
SPEED_SD_SCALE = 0.5
# Standard deviations are sampled through a softplus, which is logarithmic below this and linear above.
KNEE = 0.1


class Problem(NamedTuple):
    kind: int
    kernel: int  # its address
    factors: int
    values: np.ndarray  # (n, p)
    subject: np.ndarray  # (n,)
    subjects: int
    design: np.ndarray  # (n, terms)
    gaps: np.ndarray
    gap_index: np.ndarray
    owners: np.ndarray
    speed_error: np.ndarray  # roughly how well each subject's own data fix its log speed; empty if shared
    group: np.ndarray  # ±½ for each subject; empty without groups
    mean_sd: np.ndarray  # (p,)
    log_rate_mean: float
    log_rate_sd: float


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


@inlined
def positive(u: float) -> tuple[float, float]:
    """The softplus of u, and the logistic function that is its slope in units of KNEE."""
    return KNEE * (max(u, 0.0) + math.log1p(math.exp(-abs(u)))), 1.0 / (1.0 + math.exp(-u))


@step
def residuals_of(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The data less their mean, for `x` starting at the means."""
    values, subject, design = problem.values, problem.subject, problem.design
    (n, p), residuals = values.shape, np.empty(values.shape)
    means = x[: (problem.subjects + design.shape[1]) * p].reshape(-1, p)
    for t in range(n):
        who = np.uintp(subject[t])
        for i in range(p):
            residuals[t, i] = values[t, i] - means[who, i]
        for k in range(design.shape[1]):
            for i in range(p):
                residuals[t, i] -= design[t, k] * means[np.uintp(problem.subjects + k), i]
    return residuals


@step
def residuals_adjoint(problem: Problem, d_residuals: np.ndarray, gradient: np.ndarray) -> None:
    subject, design, (n, p) = problem.subject, problem.design, d_residuals.shape
    d_means = gradient[: (problem.subjects + design.shape[1]) * p].reshape(-1, p)
    for t in range(n):
        who = np.uintp(subject[t])
        for i in range(p):
            d_means[who, i] -= d_residuals[t, i]
        for k in range(design.shape[1]):
            for i in range(p):
                d_means[np.uintp(problem.subjects + k), i] -= design[t, k] * d_residuals[t, i]


@step
def gaps_of(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The gaps on each subject's own clock, for `x` starting at the speeds.

    A subject's coordinate is non-centred while the spread τ is below what its data can see, and centred above.
    """
    count, gaps = len(problem.speed_error), problem.gaps.copy()
    if count:
        spread = positive(x[count])[0]
        for g in range(len(gaps)):
            s = problem.owners[g]
            shift = x[count + 1] * problem.group[s] if len(problem.group) else 0.0
            gaps[g] *= math.exp(shift + x[s] * spread / math.hypot(1.0, spread / problem.speed_error[s]))
    return gaps


@step
def speeds_adjoint(
    problem: Problem, x: np.ndarray, gaps: np.ndarray, d_gaps: np.ndarray, gradient: np.ndarray
) -> float:
    """Fills in the gradient in the speeds' coordinates, prior included, and returns that log-prior."""
    count = len(problem.speed_error)
    d_log_speed = np.zeros(count)
    for g in range(len(gaps)):
        d_log_speed[problem.owners[g]] += d_gaps[g] * gaps[g] if gaps[g] < np.inf else 0.0
    spread, slope = positive(x[count])
    log_prior, d_spread = math.log(slope) - 0.5 * (spread / SPEED_SD_SCALE) ** 2, -spread / SPEED_SD_SCALE**2
    for s in range(count):
        variance = 1.0 + (spread / problem.speed_error[s]) ** 2
        log_prior -= 0.5 * (x[s] ** 2 / variance + math.log(variance))
        gradient[s] = d_log_speed[s] * spread / math.sqrt(variance) - x[s] / variance
        d_spread += d_log_speed[s] * x[s] / (variance * math.sqrt(variance))
        d_spread += (x[s] ** 2 / variance - 1.0) * spread / (variance * problem.speed_error[s] ** 2)
        if len(problem.group):
            gradient[count + 1] += d_log_speed[s] * problem.group[s]
    gradient[count] = d_spread * KNEE * slope + 1.0 - slope
    if len(problem.group):
        log_prior -= 0.5 * x[count + 1] ** 2
        gradient[count + 1] -= x[count + 1]
    return log_prior


@step
def given_dynamics(
    problem: Problem, theta: np.ndarray, loadings: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood plus the log-prior of all but Θ and Z, and its gradient in those two.

    `x` and `gradient` start at the noise.
    """
    p, m = loadings.shape
    speeds = p * (1 + problem.subjects + problem.design.shape[1])
    noise_var, diffusion, gaps = np.empty(p), np.zeros((m, m)), gaps_of(problem, x[speeds:])
    for j in range(m):
        diffusion[j, j] = 1.0
    for i in range(p):
        noise_var[i] = (positive(x[i])[0] if problem.kind == POSTERIOR else x[i]) ** 2
    arguments = (
        theta,
        diffusion,
        loadings,
        noise_var,
        residuals_of(problem, x[p:]),
        gaps,
        problem.gap_index,
        True,
    )
    value, d_theta, _, d_loadings, d_noise_var, d_residuals, d_gaps = call_kernel(problem.kernel, arguments)
    residuals_adjoint(problem, d_residuals, gradient[p:])

    weight = 0.0 if problem.kind == LIKELIHOOD else 1.0
    for i in range(p):
        value -= 0.5 * weight * noise_var[i]
        gradient[i] = 2.0 * d_noise_var[i] - weight
        if problem.kind == POSTERIOR:
            noise_sd, slope = positive(x[i])
            value += math.log(slope)
            gradient[i] = gradient[i] * noise_sd * KNEE * slope + 1.0 - slope
        else:
            gradient[i] *= x[i]
    for k in range(p, speeds):
        pull = weight * x[k] / problem.mean_sd[k % p] ** 2
        value -= 0.5 * pull * x[k]
        gradient[k] -= pull
    if len(problem.speed_error):
        value += speeds_adjoint(problem, x[speeds:], gaps, d_gaps, gradient[speeds:])
    return value, d_theta, d_loadings


@step
def split_block(x: np.ndarray, m: int, mirror: float) -> tuple[np.ndarray, np.ndarray]:
    """The block's lower triangle, copied above the diagonal if `mirror` is one, and its antisymmetric matrix."""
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
    problem: Problem, logs: np.ndarray, twist: np.ndarray, d_logs: np.ndarray, d_twist: np.ndarray
) -> float:
    """The log-prior of Θ's coordinates in the eigenbasis. Adds to their gradients; `d_twist` is antisymmetric."""
    m, p = problem.factors, problem.values.shape[1]
    value, size, power = 0.0, T_FREEDOM, (T_FREEDOM + m * (m - 1) / 2) / 2
    for j in range(m):
        for k in range(j):
            size += (twist[j, k] * (1.0 + 2.0 / (math.exp(logs[j]) + math.exp(logs[k])))) ** 2
    for j in range(m):
        rate, distance = math.exp(logs[j]), (logs[j] - problem.log_rate_mean) / problem.log_rate_sd
        value -= 0.5 * distance**2
        d_logs[j] -= distance / problem.log_rate_sd
        if problem.kind == MODE:
            value -= logs[j] + 0.5 * p * math.log1p(2.0 * rate)
            d_logs[j] -= 1.0 + p * rate / (1.0 + 2.0 * rate)
        for k in range(m):  # Each pair comes twice.
            if k == j:
                continue
            average = (rate + math.exp(logs[k])) / 2
            pull = power * twist[j, k] * (1.0 + 1.0 / average) / size
            d_twist[j, k] -= pull * (1.0 + 1.0 / average)
            value -= 0.5 * math.log(average)
            d_logs[j] += rate * (pull * twist[j, k] / average - 0.5) / average
            if problem.kind == MODE:
                value += 0.5 * math.log(abs(logs[j] - logs[k]))
                d_logs[j] += 1.0 / (logs[j] - logs[k])
            else:
                value += 0.5 * math.log1p(average)
                d_logs[j] += 0.5 * rate / (1.0 + average)
    return value - power * math.log(size)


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
    rates, theta, loadings = np.exp(logs), np.empty((m, m)), np.empty((p, m))
    for j in range(m):
        for k in range(m):
            theta[j, k] = rates[j] if j == k else twist[j, k] * (1.0 + (rates[j] + rates[k]) / 2)
        for i in range(p):
            loadings[i, j] = scaled[i, j] * math.sqrt(1.0 + 2.0 * rates[j])

    value, d_theta, d_loadings = given_dynamics(problem, theta, loadings, x[rest:], gradient[rest:])

    d_logs, d_twist, d_scaled = np.empty(m), np.empty((m, m)), np.empty((p, m))
    for j in range(m):
        d_rate, unit = d_theta[j, j], math.sqrt(1.0 + 2.0 * rates[j])
        for k in range(m):
            d_pair = (d_theta[j, k] - d_theta[k, j]) / 2
            d_twist[j, k] = d_pair * (1.0 + (rates[j] + rates[k]) / 2)
            d_rate += d_pair * twist[j, k]
        for i in range(p):
            value -= 0.5 * scaled[i, j] ** 2
            d_scaled[i, j] = d_loadings[i, j] * unit - scaled[i, j]
            d_rate += d_loadings[i, j] * scaled[i, j] / unit
        d_logs[j] = d_rate * rates[j]
    value += dynamics_prior(problem, logs, twist, d_logs, d_twist)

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
