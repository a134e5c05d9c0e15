"""A reference likelihood for Student t cells, which shares only the system's matrices with the package.

Student t noise is normal given a weight λ on its precision. So each particle is a history of weights, with an
exact Kalman filter (Chen and Liu 2000). That is several times as precise as particles in the state.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from bayes_oussm.kalman.system import Cells, System


def weights(df: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for λ ~ Gamma(df / 2, df / 2), and their probabilities."""
    step = min(0.6, 1.2 / np.sqrt(df))
    nodes = np.exp(np.arange(-15, 4, step))
    chances = stats.gamma.pdf(nodes, df / 2, scale=2 / df) * nodes * step
    return nodes[chances > 1e-16], chances[chances > 1e-16]


def mixture_filter(system: System, cells: Cells, rng: np.random.Generator, particles: int) -> float:
    """The log of an unbiased estimate, for cells with no censoring or outliers."""
    m, rules = system.loadings.shape[1], [weights(df) for df in system.family_shape]
    share, means, covs, total = np.ones(1), np.zeros((1, m)), np.zeros((1, m, m)), 0.0
    for t, residuals in enumerate(cells.values - system.offset):
        move, process_cov = system.transition[cells.gap_index[t]], system.process_cov[cells.gap_index[t]]
        means = means @ move.T
        covs = (covs.reshape(-1, m * m) @ np.kron(move, move).T).reshape(-1, m, m) + process_cov
        for i in np.flatnonzero(~np.isnan(residuals)):
            z, (nodes, chances) = system.loadings[i], rules[i]
            shared, surprise = covs @ z, residuals[i] - means @ z
            variance = (shared @ z)[:, None] + system.noise_var[t, i] / nodes
            density = np.exp(-0.5 * surprise[:, None] ** 2 / variance) / np.sqrt(2 * np.pi * variance)
            joint = (share[:, None] * chances * density).ravel()
            total += np.log(joint.sum())
            # Drawing by the root of the weight keeps the unlikely histories that a later row may favour.
            reach = np.sqrt(joint).cumsum()
            chosen = np.searchsorted(reach, (np.arange(particles) + rng.random()) * reach[-1] / particles)
            share = np.sqrt(joint[chosen]) * reach[-1] / (particles * joint.sum())
            parent = chosen // len(nodes)
            gain = shared[parent] / variance.ravel()[chosen, None]
            means = means[parent] + surprise[parent, None] * gain
            covs = covs[parent] - gain[:, :, None] * shared[parent, None]
    return float(total + np.log(share.sum()))
