"""Predictions mixed over a posterior's draws, in memory that does not grow with them."""

from __future__ import annotations

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from bayes_oussm.kalman.families.family import Family

type Weight = float | np.ndarray  # a number, or a column with one for each row

# Means and variances use every draw. Quantiles use evenly spaced ones, as many as make up this many values.
KEPT_VALUES = 10_000_000
_AT_ONCE = 200_000  # values
_TOLERANCE = 1e-8  # of a quantile's probit


class Mixture:
    """A mixture of `count` normal distributions in each cell of an array, added one at a time."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self._every = -(-count // max(KEPT_VALUES // max(int(np.prod(shape)), 1), min(count, 20)))
        self._kept = np.empty((2, -(-count // self._every), *shape))
        self._weights: list[Weight] = []
        self._total: Weight = 0.0
        self._count, self.mean, self._squares = 0, np.zeros(shape), np.zeros(shape)

    def add(self, mean: np.ndarray, var: np.ndarray, weight: Weight = 1.0) -> None:
        """The `weight` is positive."""
        if self._count % self._every == 0:
            self._kept[:, self._count // self._every] = mean, np.sqrt(var)
            self._weights.append(weight)
        self._count += 1
        self._total = self._total + weight
        change = mean - self.mean
        self.mean += change * weight / self._total
        self._squares += weight * (var + change * (mean - self.mean))

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self._squares / self._total)

    def quantile(self, probability: float) -> np.ndarray:
        level, spread, count = ndtri(probability), self.sd.ravel(), self._kept.shape[1]
        kept, weights = self._kept.reshape(2, count, -1), np.array(self._weights).reshape(count, -1)
        shares = np.broadcast_to((weights / weights.sum(axis=0)).T, (len(self.mean), count))
        found = self.mean.ravel() + level * spread
        for cells in np.array_split(np.arange(len(found)), 1 + len(found) * count // _AT_ONCE):
            means, sds = np.ascontiguousarray(kept[:, :, cells].mT)
            own = shares[cells // int(np.prod(self.mean.shape[1:]))]
            found[cells] = _quantile(means, sds, own, level, found[cells], spread[cells])
        return found.reshape(self.mean.shape)


def _quantile(
    means: np.ndarray, sds: np.ndarray, shares: np.ndarray, level: float, at: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Of a mixture in each row, at the probit `level`. `at` and `spread` are those of a normal like it."""
    sharpness = 1 / np.maximum(sds, 1e-150)

    def excess(at: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """On the probit scale, where a nearly normal mixture is nearly a line."""
        below = np.vecdot(ndtr((at[:, None] - means[rows]) * sharpness[rows]), shares[rows])
        return ndtri(np.clip(below, 1e-15, 1 - 1e-15)) - level

    # A few secant steps settle most rows, far sooner than a search within a bracket.
    errors = excess(at, slice(None))
    with np.errstate(all="ignore"):
        for _ in range(6):
            rows = np.flatnonzero(np.abs(errors) > _TOLERANCE)
            step, before = errors[rows] * spread[rows], errors[rows]
            at[rows] -= step
            errors[rows] = excess(at[rows], rows)
            spread[rows] = step / (before - errors[rows])

    rows = np.flatnonzero(~(np.abs(errors) <= _TOLERANCE))
    each = means[rows] + level * sds[rows]
    low, high = each.min(axis=1), each.max(axis=1)
    at[rows] = (low + high) / 2
    if (wide := high - low > 1e-9 * sds[rows].max(axis=1)).any():
        rows, low, high = rows[wide], low[wide], high[wide]
        root = find_root(excess, (low, high), args=(rows,), tolerances={"fatol": _TOLERANCE}).x
        # Components without variance can leave the root on an end of the bracket.
        at[rows] = np.where(np.isfinite(root), root, np.where(excess(low, rows) > 0, low, high))
    return at


def family_quantile(
    family: Family, mean: np.ndarray, var: np.ndarray, probability: float, **keywords: np.ndarray
) -> np.ndarray:
    """The least value with this `probability` at or below it, for a normal signal; arrays of one shape."""

    def reached(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        own = {name: array[cells] for name, array in keywords.items()}
        return family.cdf(values[cells], mean[cells], var[cells], **own) >= probability

    scale = np.sqrt(var + keywords["noise_var"]) + 1e-300
    low, high = (
        (np.full(mean.shape, -1.0), np.ones(mean.shape)) if family.counts else (mean - scale, mean + scale)
    )
    short, long = np.ones(mean.shape, bool), np.full(mean.shape, not family.counts)
    for _ in range(60):
        short[short], long[long] = ~reached(high, short), reached(low, long)
        if not (short.any() or long.any()):
            break
        width = 4 * (high - low)
        low, high = np.where(short, high, low - long * width), np.where(long, low, high + short * width)
    for _ in range(200):
        wide = high - low > (np.maximum(1, 1e-7 * high) if family.counts else 1e-7 * scale)
        if not wide.any():
            break
        middle, above = np.floor((low + high) / 2) if family.counts else (low + high) / 2, wide.copy()
        above[wide] = reached(middle, wide)
        low, high = np.where(wide & ~above, middle, low), np.where(above, middle, high)
    return high
