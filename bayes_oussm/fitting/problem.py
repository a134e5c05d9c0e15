"""A model as compiled code takes it, and the part of `density` that is not about Θ and Z."""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.kernel import call_kernel

LIKELIHOOD, MODE, CENTRE, POSTERIOR = range(4)
SAMPLED = CENTRE, POSTERIOR  # the kinds in the coordinates of NUTS
SPEED_SD_SCALE = 0.5
# Noise variances and the spread of the speeds are sampled through a softplus, logarithmic below its knee and
# linear above. The data often fix a sum of variances, which is then a straight ridge and not an arc.
NOISE_KNEE, SPREAD_KNEE = 0.01, 0.1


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
    usual_means: np.ndarray  # (subjects, p), by least squares
    log_rate_mean: float
    log_rate_sd: float
    span: float
    mean_error: float  # roughly what noise alone leaves unknown of a subject's mean


@step
def softplus(u: float) -> tuple[float, float]:
    """log(1 + exp u), and its slope."""
    return max(u, 0.0) + math.log1p(math.exp(-abs(u))), 1.0 / (1.0 + math.exp(-u))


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

    A subject's coordinate is non-centred while the spread τ is below what its data can see, and centred
    above.
    """
    count, gaps = len(problem.speed_error), problem.gaps.copy()
    if count:
        spread = SPREAD_KNEE * softplus(x[count])[0]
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
    share, slope = softplus(x[count])
    spread = SPREAD_KNEE * share
    log_prior, d_spread = math.log(slope) - 0.5 * (spread / SPEED_SD_SCALE) ** 2, -spread / SPEED_SD_SCALE**2
    for s in range(count):
        variance = 1.0 + (spread / problem.speed_error[s]) ** 2
        log_prior -= 0.5 * (x[s] ** 2 / variance + math.log(variance))
        gradient[s] = d_log_speed[s] * spread / math.sqrt(variance) - x[s] / variance
        d_spread += d_log_speed[s] * x[s] / (variance * math.sqrt(variance))
        d_spread += (x[s] ** 2 / variance - 1.0) * spread / (variance * problem.speed_error[s] ** 2)
        if len(problem.group):
            gradient[count + 1] += d_log_speed[s] * problem.group[s]
    gradient[count] = d_spread * SPREAD_KNEE * slope + 1.0 - slope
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
        noise_var[i] = NOISE_KNEE * softplus(x[i])[0] if problem.kind in SAMPLED else x[i] ** 2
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
        if problem.kind in SAMPLED:
            share, slope = softplus(x[i])
            value += math.log(slope / math.sqrt(share))
            gradient[i] = 0.5 * slope * (gradient[i] * NOISE_KNEE - 1.0 / share) + 1.0 - slope
        else:
            gradient[i] *= x[i]
    for k in range(p, speeds):
        pull = weight * x[k] / problem.mean_sd[k % p] ** 2
        value -= 0.5 * pull * x[k]
        gradient[k] -= pull
    if len(problem.speed_error):
        value += speeds_adjoint(problem, x[speeds:], gaps, d_gaps, gradient[speeds:])
    return value, d_theta, d_loadings
