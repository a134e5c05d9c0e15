"""From the factors to the series' own terms. Every array is a stack, and no result depends on the basis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

# A direction of the state counts as seen if it makes up this share of the variance of standardised series.
FAINTEST = 1e-4


class Seen(NamedTuple):
    """How the state shows in the series: the principal components of the standardised signal."""

    signal_sd: np.ndarray  # (draws, p)
    total_sd: np.ndarray  # (draws, p): with the noise
    shares: np.ndarray  # (draws, r): each component's variance, largest first, for r = min(m, p)
    patterns: np.ndarray  # (draws, p, r): orthonormal columns
    states: np.ndarray  # (draws, m, r): the state behind one standard deviation of each component

    @classmethod
    def of(
        cls,
        theta: np.ndarray,
        diffusion: np.ndarray,
        loadings: np.ndarray,
        noise_var: np.ndarray,
        own_sd: np.ndarray | float = 0.0,
    ) -> Seen:
        stationary = stationary_covs(theta, diffusion)
        variances, axes = np.linalg.eigh((stationary + stationary.mT) / 2)
        root = axes * np.sqrt(variances.clip(min=0))[:, None, :]
        signal = loadings @ root
        signal_sd = np.hypot(np.linalg.norm(signal, axis=2), own_sd)
        total_sd = np.sqrt(signal_sd**2 + noise_var)
        total_sd[total_sd == 0] = 1.0
        patterns, sizes, turns = np.linalg.svd(signal / total_sd[:, :, None], full_matrices=False)
        return cls(signal_sd, total_sd, sizes**2, patterns, root @ turns.mT)

    @property
    def faintest(self) -> float:
        """The typical share of the direction of the state that shows least; zero if m exceeds p."""
        return float(np.median(self.shares[:, -1])) * (self.states.shape[1] == self.states.shape[2])

    def shock(self, series: int) -> np.ndarray:
        """The jump of the state, (draws, m), that raises one series by 1 and moves the others least.

        The others count in their standard deviations. Directions that hardly show are left alone, so with
        more factors than series this is the likeliest of such jumps.
        """
        shows = self.shares > FAINTEST * np.minimum(self.shares[:, :1], 1.0)
        weights = self.patterns[:, series] * shows
        reached = (weights**2).sum(axis=1, keepdims=True) * self.total_sd[:, series, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            amounts = np.where(shows, weights / np.sqrt(self.shares), 0.0) / reached
        return np.einsum("dmr,dr->dm", self.states, amounts)

    def likeliest(self, series: int) -> np.ndarray:
        """The expected state, (draws, m), given that one series' signal is 1 above its mean."""
        shown = self.patterns[:, series] * np.sqrt(self.shares) * self.total_sd[:, series, None]
        return np.einsum("dmr,dr->dm", self.states, shown) / self.signal_sd[:, series, None] ** 2


def stationary_covs(theta: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """Small systems are solved all at once, as linear equations in their m² entries."""
    count, m, _ = theta.shape
    if not m:
        return theta
    if m > 5:
        return np.stack(list(map(solve_continuous_lyapunov, theta, diffusion)))
    equations = np.kron(theta, np.eye(m)) + np.kron(np.eye(m), theta)
    return np.linalg.solve(equations, diffusion.reshape(count, -1, 1)).reshape(theta.shape)


def interactions(theta: np.ndarray, loadings: np.ndarray, lag: float | None = None) -> np.ndarray:
    """-Z Θ Z⁻¹ on (draws, target, source), or its exponential over `lag`."""
    return _similar(loadings, -theta if lag is None else expm(-lag * theta))


def on_span(theta: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """-Θ in an orthonormal basis of the space that the loadings span, where lengths are the series' own."""
    return _similar(np.linalg.qr(loadings, mode="r"), -theta)


def _similar(basis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.linalg.solve(basis.mT, (basis @ matrix).mT).mT
