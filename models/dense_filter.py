"""A plain Kalman smoother on all states of a community, as a reference for the linear filter.

It shares no code with that filter. Poisson cells get expectation propagation, with all cells revised at once.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special, stats

from bayes_oussm.kalman.system import SplitSystem
from bayes_oussm.model.state_space import StateSpace

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def smoothed(
    space: StateSpace, values: np.ndarray, added: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-density of normal `values`, with variances `added` to their noise's. And the mean and variance
    of each value given all others, by de Jong's (1989) smoother."""
    system, total, notes = space.system, 0.0, []
    assert isinstance(system, SplitSystem)
    z = np.hstack([system.loadings, np.eye(len(system.loadings))])
    mean, cov = np.zeros(z.shape[1]), np.zeros((z.shape[1],) * 2)
    for t, g in enumerate(space.rows.schedule.gap_index):
        move = linalg.block_diag(system.transition[g], np.diag(system.own_transition[g]))
        shocks = linalg.block_diag(system.process_cov[g], np.diag(system.own_cov[g]))
        mean, cov = move @ mean, move @ cov @ move.T + shocks
        inverse = np.linalg.inv(z @ cov @ z.T + np.diag(system.noise_var[t] + added[t]))
        error, gain = values[t] - system.offset[t] - z @ mean, cov @ z.T @ inverse
        total += (np.linalg.slogdet(inverse / (2 * np.pi))[1] - error @ inverse @ error) / 2
        mean, cov = mean + gain @ error, cov - gain @ z @ cov
        cov = (cov + cov.T) / 2
        notes.append((move, inverse, error, gain))
    score, information, (means, variances) = 0 * mean, 0 * cov, np.empty((2, *values.shape))
    for t, (move, inverse, error, gain) in reversed(list(enumerate(notes))):
        pull, rest = inverse @ error - gain.T @ score, np.eye(len(mean)) - gain @ z
        variances[t] = 1 / np.diag(inverse + gain.T @ information @ gain)
        means[t] = values[t] - variances[t] * pull
        score = move.T @ (score + z.T @ pull)
        information = move.T @ (z.T @ inverse @ z + rest.T @ information @ rest) @ move
    return float(total), means, variances


def tilted(counts: np.ndarray, centre: np.ndarray, var: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-probability of each count under a normal log rate, and the rate's mean and variance then."""
    peak = np.minimum(np.log(counts + 0.5), centre + var * counts)
    for _ in range(30):
        peak += ((counts - np.exp(peak) - (peak - centre) / var) / (np.exp(peak) + 1 / var)).clip(max=1)
    eta = peak + NODES[:, None, None] * (width := (np.exp(peak) + 1 / var) ** -0.5)
    logs = counts * eta - np.exp(eta) + stats.norm.logpdf(eta, centre, np.sqrt(var))
    logs += (np.log(WEIGHTS) + NODES**2 / 2)[:, None, None]
    shares = np.exp(logs - (total := special.logsumexp(logs, axis=0)))
    mean = (shares * eta).sum(axis=0)
    return total + np.log(width) - special.gammaln(counts + 1), mean, (shares * (eta - mean) ** 2).sum(axis=0)


def log_likelihood(space: StateSpace) -> float:
    """Of Gaussian or Poisson cells, of which none is missing."""
    counts, last = space.rows.values, np.inf
    if not space.rows.approximate:
        return smoothed(space, counts, 0 * counts)[0]
    precision = counts + 0.5
    weighted = precision * np.log(precision)
    for _ in range(200):
        total, centre, whole = smoothed(space, values := weighted / precision, 1 / precision)
        logs, mean, var = tilted(counts, centre, cavity := whole - 1 / precision)
        total += (logs - stats.norm.logpdf(values, centre, np.sqrt(whole))).sum()
        if abs(total - last) < 1e-3:
            return total
        matched, last = np.maximum(1 / var - 1 / cavity, 1e-5), total
        weighted += 0.7 * (mean * (matched + 1 / cavity) - centre / cavity - weighted)
        precision = precision + 0.7 * (matched - precision)
    raise RuntimeError("Expectation propagation has not converged.")
