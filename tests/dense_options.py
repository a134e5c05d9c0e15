"""Own processes, changing rates and windows as one multivariate normal, by numerical integration alone."""

from itertools import pairwise

import dense
import numpy as np
from scipy import integrate, linalg


def with_own(point):
    """Θ, Σ and Z with each series' own process as one more factor."""
    if "own_rate" not in point:
        return point.theta, point.diffusion, point.loadings
    return (
        linalg.block_diag(point.theta, np.diag(point.own_rate)),
        linalg.block_diag(point.diffusion, np.diag(2 * point.own_rate * point.own_sd**2)),
        np.hstack([point.loadings, np.eye(len(point.loadings))]),
    )


def observed(states, loadings, noise_var):
    """The covariance of flattened data, from that of the states (n, m, n, m) and the noise."""
    n, p = len(states), len(loadings)
    signal = np.einsum("ia,satb,jb->sitj", loadings, states, loadings).reshape(n * p, -1)
    return signal + np.diag(np.broadcast_to(noise_var, (n, p)).ravel())


def changing_cov(theta, diffusion, times, speed, shocks, breaks=()):
    """Of the states at sorted times, from stationarity at the first. `speed` and `shocks` are functions."""
    m, n = len(theta), len(times)
    cov = np.zeros((n, m, n, m))
    cov[0, :, 0] = (
        shocks(times[0]) ** 2 / speed(times[0]) * linalg.solve_continuous_lyapunov(theta, diffusion)
    )

    def slope(t, flat):
        flow, own = flat.reshape(2, m, m)
        drift = speed(t) * theta
        return np.ravel([-drift @ flow, shocks(t) ** 2 * diffusion - drift @ own - own @ drift.T])

    for k in range(1, n):
        flat = np.ravel([np.eye(m), cov[k - 1, :, k - 1]])
        ends = [times[k - 1], *(x for x in breaks if times[k - 1] < x < times[k]), times[k]]
        for start, end in pairwise(ends):
            if end > start:
                flat = integrate.solve_ivp(
                    slope, (start + 1e-12, end), flat, "DOP853", rtol=1e-11, atol=1e-13
                ).y[:, -1]
        flow, cov[k, :, k] = flat.reshape(2, m, m)
        cov[k, :, :k] = np.einsum("ab,btc->atc", flow, cov[k - 1, :, :k])
        cov[:k, :, k] = cov[k, :, :k].transpose(1, 2, 0)
    return cov


def averaged(function, start, end, breaks=(), nodes=60):
    """The mean of a function of an array of times, by Gauss's rule between the breaks; its value at an
    instant."""
    if end == start:
        return function(np.r_[start])[0]
    x, w = np.polynomial.legendre.leggauss(nodes)
    ends = np.unique([start, end, *(t for t in breaks if start < t < end)])
    parts = [np.tensordot(w * (b - a) / 2, function(a + (x + 1) * (b - a) / 2), 1) for a, b in pairwise(ends)]
    return sum(parts) / (end - start)


def window_cov(theta, diffusion, starts, ends):
    """Of the states' means over windows: the covariance at each lag, weighted by its frequency."""
    stationary, (rates, vectors) = linalg.solve_continuous_lyapunov(theta, diffusion), np.linalg.eig(theta)

    def at(lags):
        forward = (
            (vectors * np.exp(-np.abs(lags)[:, None, None] * rates)) @ np.linalg.solve(vectors, stationary)
        ).real
        return np.where(lags[:, None, None] >= 0, forward, forward.mT)

    def pair(a, b, c, d):
        narrow, wide = sorted([b - a, d - c])
        if narrow < 1e-6 * wide or not wide:
            middle = (a + b - c - d) / 2
            return averaged(at, middle - wide / 2, middle + wide / 2, [0.0])
        width = (b - c) - (a - d)

        def weighted(lags):
            overlap = np.minimum(np.minimum(lags - (a - d), (b - c) - lags), narrow)
            return at(lags) * (overlap * width / narrow / wide)[:, None, None]

        return averaged(weighted, a - d, b - c, [0.0, a - c, b - d])

    windows = list(zip(starts, ends, strict=True))
    return np.array([[pair(*one, *other) for other in windows] for one in windows]).transpose(0, 2, 1, 3)


def stationary_cov(point, times):
    theta, diffusion, loadings = with_own(point)
    cov = observed(dense.state_cov(theta, diffusion, times), loadings, point.noise_var)
    if "noise_loadings" in point:
        cov += np.kron(np.eye(len(times)), point.noise_loadings @ point.noise_loadings.T)
    return cov


def central_differences(function, x, rng, count=3, step=1e-5):
    """Random directions, and the function's slope along each."""
    directions = rng.normal(size=(count, len(x)))
    return directions, np.array(
        [(function(x + step * d) - function(x - step * d)) / (2 * step) for d in directions]
    )
