"""Gaussian predictions mixed over a posterior's draws, in memory that does not grow with them."""

from __future__ import annotations

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

# Means and variances use every draw. Quantiles use evenly spaced ones, as many as make up this many values.
KEPT_VALUES = 10_000_000


class Mixture:
    """An equal mixture of `count` normal distributions in each cell of an array, added one at a time."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self._every = -(-count // max(KEPT_VALUES // max(int(np.prod(shape)), 1), min(count, 20)))
        self._kept = np.empty((2, -(-count // self._every), *shape))
        self._count, self.mean, self._squares = 0, np.zeros(shape), np.zeros(shape)

    def add(self, mean: np.ndarray, var: np.ndarray) -> None:
        if self._count % self._every == 0:
            self._kept[:, self._count // self._every] = mean, np.sqrt(var)
        self._count += 1
        change = mean - self.mean
        self.mean += change / self._count
        self._squares += var + change * (mean - self.mean)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self._squares / self._count)

    def quantile(self, probability: float) -> np.ndarray:
        means, sds = self._kept.reshape(2, self._kept.shape[1], -1)
        each, level = means + ndtri(probability) * sds, ndtri(probability)
        low, high = each.min(axis=0), each.max(axis=0)
        cells = np.flatnonzero(high - low > 1e-9 * sds.max(axis=0))
        del each

        def excess(at: np.ndarray, cell: np.ndarray) -> np.ndarray:
            """On the probit scale, where a nearly normal mixture is nearly a line."""
            share = ndtr((at - means[:, cell]) / np.maximum(sds[:, cell], 1e-150)).mean(axis=0)
            return ndtri(np.clip(share, 1e-15, 1 - 1e-15)) - level

        for part in np.array_split(cells, 1 + len(cells) * len(means) // 1_000_000):
            if len(part):
                root = find_root(excess, (low[part], high[part]), args=(part,), tolerances={"fatol": 1e-8}).x
                # Components without variance can leave the root on an end of the bracket.
                low[part] = np.where(np.isfinite(root), root, (low[part] + high[part]) / 2)
        return low.reshape(self.mean.shape)
