"""The model as one multivariate normal: slow, plainly right, and independent of the package."""

import numpy as np
from scipy import linalg


def state_cov(theta, diffusion, times):
    """Cov(x(s), x(t)) for all pairs of sorted times, shape (n, m, n, m)."""
    stationary = linalg.solve_continuous_lyapunov(theta, diffusion)
    lags = np.abs(np.subtract.outer(times, times))
    distinct, index = np.unique(lags, return_inverse=True)
    blocks = (linalg.expm(-theta * distinct[:, None, None]) @ stationary)[index.reshape(lags.shape)]
    later = np.greater_equal.outer(times, times)[:, :, None, None]
    return np.where(later, blocks, blocks.swapaxes(2, 3)).transpose(0, 2, 1, 3)


def data_cov(params, times):
    """The covariance of the flattened (n, p) data."""
    states = state_cov(params.theta, params.diffusion, times)
    size = len(times) * len(params.noise_var)
    signal = np.einsum("ia,satb,jb->sitj", params.loadings, states, params.loadings).reshape(size, size)
    return signal + np.diag(np.tile(params.noise_var, len(times)))


def log_density(residuals, cov):
    seen = ~np.isnan(residuals)
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    white = linalg.solve_triangular(root, residuals[seen], lower=True)
    return -0.5 * (white @ white + seen.sum() * np.log(2 * np.pi)) - np.log(np.diag(root)).sum()


def log_likelihood(params, times, values):
    return log_density((values - params.mean).ravel(), data_cov(params, times))


def smooth(params, times, values):
    """The mean (n, m) and the joint covariance (n, m, n, m) of the states given the data."""
    states = state_cov(params.theta, params.diffusion, times)
    residuals = (values - params.mean).ravel()
    seen = ~np.isnan(residuals)
    n, m = states.shape[:2]
    cross = np.einsum("satb,jb->satj", states, params.loadings).reshape(n * m, -1)[:, seen]
    weights = np.linalg.solve(data_cov(params, times)[np.ix_(seen, seen)], cross.T).T
    return (weights @ residuals[seen]).reshape(n, m), states - (weights @ cross.T).reshape(states.shape)


def leave_one_out(params, times, values):
    """log p(row | all other rows), shape (n,)."""
    cov, residuals = data_cov(params, times), values - params.mean
    whole = log_density(residuals.ravel(), cov)
    rows = np.arange(len(times))[:, None]
    return np.array([whole - log_density(np.where(rows == t, np.nan, residuals).ravel(), cov) for t in rows])
