"""Adaptive importance sampling around the modes of a density with few coordinates.

The proposal is a mixture of Student t distributions that grows from round to round, and every draw is weighed
against the whole mixture (Cornuet et al. 2012, "Adaptive multiple importance sampling"). The draws are
quasi-random, so that a few hundred fix a quantile as well as thousands of a chain do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

FIRST_ROUND = 512
MOST_DRAWS = 16384
HEAVIEST = 4.0  # No draw may weigh more than so many of the wanted effective ones.
WIDER = (
    1.5  # A rate's proposal is so much wider than its target, which puts more draws near an interval's ends.
)
LOCAL = 3  # components of a round that go where the mixture is too thin
_STEPS = 2 * np.sinh(np.linspace(-2.4, 2.4, 13))  # in standard deviations

# From draws (count, size) to their log densities, and to any further numbers for each.
type Target = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Ellipsoid(NamedTuple):
    """The centre and the scale of one component, whose draws are ``centre + standard @ root``."""

    centre: np.ndarray
    root: np.ndarray


class Weighted(NamedTuple):
    results: np.ndarray  # (draws, ...): what the target gave beside each log density
    weights: np.ndarray  # which sum to 1
    sound: bool  # whether they passed the check

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def resampled(self, count: int) -> np.ndarray:
        """The numbers of `count` draws of equal weight, spaced evenly in the first result."""
        order = np.argsort(self.results[:, 0])
        return order[np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + 0.5) / count)]


def quantiles(values: np.ndarray, weights: np.ndarray, chances: Sequence[float]) -> np.ndarray:
    order = np.argsort(values)
    return np.asarray(np.interp(chances, np.cumsum(weights[order]) - weights[order] / 2, values[order]))


def stretched(target: Target, around: Ellipsoid, along: np.ndarray, wider: float = 1.0) -> Ellipsoid:
    """With the target's own mean and spread on the line where all else follows one combination."""
    direction = around.root @ along / np.linalg.norm(around.root @ along)
    line = direction @ around.root
    values = target(around.centre + _STEPS[:, None] * line)[0]
    if not np.isfinite(values).any():
        return around
    weights = np.exp(values - values.max()) * np.gradient(_STEPS)
    shift = weights @ _STEPS / weights.sum()
    scale = wider * max(np.sqrt(weights @ (_STEPS - shift) ** 2 / weights.sum()), 0.3)
    return Ellipsoid(around.centre + shift * line, around.root + (scale - 1) * np.outer(direction, line))


def importance_sample(
    target: Target, modes: Sequence[Ellipsoid], wanted: int, seed: int, most: int = MOST_DRAWS
) -> Weighted:
    """Draws until they are worth `wanted` independent ones and none stands out, or until that is hopeless."""
    size = len(modes[0].centre)
    standard, mixture = _standard(size, seed), _Mixture(size)
    each = FIRST_ROUND * 15 // 16 // len(modes)
    wide = Ellipsoid(modes[0].centre, 2.5 * modes[0].root)
    parts = [*((mode, each) for mode in modes), (wide, FIRST_ROUND - each * len(modes))]
    values, results = np.empty(0), []
    while True:
        value, result = target(mixture.grow(parts, standard))
        values = np.append(values, value)
        results.append(result)
        if not np.isfinite(values).any():
            return Weighted(result, np.full(len(result), 1 / len(result)), False)
        logs = values - mixture.log_density
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        effective = 1 / (weights @ weights)
        sound = bool(effective >= wanted and weights.max() <= HEAVIEST / wanted)
        hopeless = len(values) >= most / 4 and effective < wanted / 20
        if sound or hopeless or len(values) >= most:
            return Weighted(np.concatenate(results)[weights > 0], weights[weights > 0], sound)
        parts = _adapted(mixture.draws, logs, modes[0].root)


def _freedom(size: int) -> float:
    """Heavy tails waste the more draws, the more coordinates there are."""
    return 4.0 + size / 2


@lru_cache(8)
def _standard(size: int, seed: int) -> np.ndarray:
    """Draws of the standard multivariate Student t."""
    from scipy.special import chdtri, ndtri
    from scipy.stats.qmc import Sobol

    uniform = Sobol(size + 1, rng=seed).random(MOST_DRAWS).clip(1e-12, 1 - 1e-12)
    # The inverse of χ² is slow, and smooth enough in the normal's quantile to be interpolated.
    grid = np.linspace(0, 1, 402)[1:-1] ** 2
    grid = np.unique(np.r_[1e-12, 1e-8, grid / 2, 1 - grid / 2, 1 - 1e-8, 1 - 1e-12])
    normal, df = ndtri(uniform), _freedom(size)
    squares = np.exp(np.interp(normal[:, :1], ndtri(grid), np.log(chdtri(df, grid))))
    return np.asarray(normal[:, 1:] * np.sqrt(df / squares))


class _Mixture:
    """The draws so far, and the log of the sum of each component's density times its number of draws."""

    def __init__(self, size: int) -> None:
        self.draws, self.log_density = np.empty((0, size)), np.empty(0)
        self._components: list[tuple[np.ndarray, np.ndarray, float]] = []

    def grow(self, parts: Sequence[tuple[Ellipsoid, int]], standard: np.ndarray) -> np.ndarray:
        """Add components with these numbers of draws, and return those."""
        new, used, before = [], len(self.draws), len(self._components)
        for (centre, turned), count in parts:
            # The first coordinate, a rate, then follows the numbers that are the most evenly spread.
            root = np.linalg.qr(turned, mode="r")
            new.append(centre + standard[used : used + count] @ root)
            used += count
            self._components.append((centre, np.linalg.inv(root), np.log(count) - np.linalg.slogdet(root)[1]))
        added = np.concatenate(new)
        earlier = np.logaddexp(self.log_density, self._at(self.draws, before)) if before else []
        self.draws, self.log_density = np.vstack([self.draws, added]), np.append(earlier, self._at(added, 0))
        return added

    def _at(self, draws: np.ndarray, first: int) -> np.ndarray:
        size, df = draws.shape[1], _freedom(draws.shape[1])
        logs = np.empty((len(self._components) - first, len(draws)))
        for row, (centre, inverse, constant) in zip(logs, self._components[first:], strict=True):
            white = (draws - centre) @ inverse
            row[:] = constant - (df + size) / 2 * np.log1p(np.einsum("ij,ij->i", white, white) / df)
        top = logs.max(axis=0)
        return np.asarray(top + np.log(np.exp(logs - top).sum(axis=0)))


def _adapted(draws: np.ndarray, logs: np.ndarray, first_root: np.ndarray) -> list[tuple[Ellipsoid, int]]:
    """As many draws again: some for the whole target, and the rest around the draws that weigh the most."""
    count, size = draws.shape
    # Clipped, so that a few draws cannot make the covariance singular.
    enough = min(4 * size + 10, int(np.isfinite(logs).sum()))
    weights = np.exp(np.minimum(logs - np.partition(logs, -enough)[-enough], 0.0))
    whole = _fitted(draws, weights, first_root.T @ first_root)
    white, parts = draws @ np.linalg.inv(whole.root), [(whole, count // 4)]
    left = logs.copy()
    for _ in range(LOCAL):
        offsets = white - white[left.argmax()]
        distances = np.einsum("ij,ij->i", offsets, offsets)
        order = np.argsort(distances)
        total = np.cumsum(weights[order])
        near = order[: 1 + np.searchsorted(total, max(total[-1] / 12, min(enough / 2, total[-1] / 2)))]
        local = _fitted(draws[near], weights[near], whole.root.T @ whole.root)
        parts.append((Ellipsoid((local.centre + draws[order[0]]) / 2, 1.1 * local.root), count // 4))
        left[near] = -np.inf
    return parts


def _fitted(draws: np.ndarray, weights: np.ndarray, guess: np.ndarray) -> Ellipsoid:
    """The weighted mean, and a covariance that is drawn towards a `guess` where the draws are few."""
    weights = weights / weights.sum()
    centre, share = weights @ draws, 1 / (1 + 1 / (weights @ weights) / draws.shape[1])
    covariance = (1 - share) * (weights * (draws - centre).T) @ (draws - centre) + share * guess
    return Ellipsoid(centre, np.linalg.cholesky(covariance).T)
