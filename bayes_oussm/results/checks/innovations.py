"""One-step errors made independent, and sums over pairs of rows by their distance in time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from bayes_oussm.data.limits import check_memory
from bayes_oussm.model.filtering import Rows
from bayes_oussm.model.point import Point

# A noise variance of zero counts as this share of the prediction's variance, so that one can divide by it.
LEAST_NOISE = 1e-8


class Innovations(NamedTuple):
    """The one-step errors v, with covariance F = H + Z P Zᵀ, at one point. Missing cells hold zero."""

    white: np.ndarray  # (n, p): independent standard normals, if the model is right
    weighted: np.ndarray  # (n, p): F⁻¹ v
    precision: np.ndarray  # (n, p): the diagonal of F⁻¹
    pull: np.ndarray  # (n, p, m): F⁻¹ Z
    state_cov: np.ndarray  # (n, m, m): P


def innovations(rows: Rows, point: Point) -> Innovations:
    """Whitens by (I + B Bᵀ)^-½ H^-½, with B = H^-½ Z P^½: no p × p matrix, and no order among series."""
    (n, p), m = rows.values.shape, len(point.theta)
    check_memory(8 * n * p * (6 * m + 30), f"A check of {n:,} rows of {p} series")
    moments, seen = rows.moments(point, smoothing=False), ~np.isnan(rows.values)
    errors = np.nan_to_num(rows.values - rows.mean(point) - moments.state_mean @ point.loadings.T)
    scale = seen / np.sqrt(np.maximum(point.noise_var, LEAST_NOISE * moments.signal_var + 1e-300))
    loadings = scale[:, :, None] * point.loadings
    values, vectors = np.linalg.eigh(moments.state_cov)
    basis, sizes, _ = np.linalg.svd(
        loadings @ (vectors * np.sqrt(values.clip(0))[:, None]), full_matrices=False
    )

    def power(exponent: float, x: np.ndarray) -> np.ndarray:
        """(I + B Bᵀ) to this power, times x."""
        return x + basis @ (((1 + sizes**2) ** exponent - 1)[:, :, None] * (basis.mT @ x))

    scaled = (scale * errors)[:, :, None]
    return Innovations(
        white=seen * power(-0.5, scaled)[:, :, 0],
        weighted=scale * power(-1, scaled)[:, :, 0],
        precision=scale**2 * (1 - np.einsum("tia,ta->ti", basis**2, sizes**2 / (1 + sizes**2))),
        pull=scale[:, :, None] * power(-1, loadings),
        state_cov=moments.state_cov,
    )


def step_scores(rows: Rows, point: Point, errors: Innovations) -> np.ndarray:
    """z-scores for a lasting step from each row on, in each series and then in each factor: (n, p + m).

    Each is the step's generalised least-squares estimate over its standard error, with the subject's level
    free.
    Unlike a running sum of residuals, it keeps its power where a slow factor soon absorbs the step. NaN where
    a step cannot be told from the level.
    """
    z, (n, p), m = point.loadings, rows.values.shape, len(point.theta)
    gaps, gap_index = rows.gaps(point)
    finite = np.isfinite(gaps)[:, None, None]
    onward = (finite * expm(-point.theta * np.where(finite, gaps[:, None, None], 0.0)))[
        np.roll(gap_index, -1)
    ]
    first = np.append(True, rows.subject[1:] != rows.subject[:-1])
    # A step w changes the errors by w - Z a, where a is what the filter has absorbed: a' = C K w + (C - C K
    # Z) a.
    information = z.T @ errors.pull
    pull = np.concatenate([errors.pull, information], axis=1)
    weighted = np.hstack([errors.weighted, errors.weighted @ z])
    precision = np.hstack([errors.precision, np.einsum("taa->ta", information)])
    taken = onward @ errors.state_cov @ pull.mT
    kept = onward - taken[:, :, p:]

    absorbed = np.zeros((n, m, p + m))  # of a step at the subject's first row, which is a change of its level
    for t in range(1, n):
        absorbed[t] = taken[t - 1] + kept[t - 1] @ absorbed[t - 1]
    score, variance, with_level = np.empty((3, n, p + m))
    for t in range(n - 1, -1, -1):
        if t == n - 1 or first[t + 1]:
            s, v, r, b, d = (
                np.zeros(p + m),
                np.zeros(p + m),
                np.zeros(m),
                np.zeros((p + m, m)),
                np.zeros((m, m)),
            )
        carried = b + taken[t].T @ d
        s, r = s + weighted[t] + r @ taken[t], r @ kept[t] - weighted[t, p:]
        v = v + precision[t] + ((b + carried) * taken[t].T).sum(axis=1)
        b, d = carried @ kept[t] - pull[t], kept[t].T @ d @ kept[t] + information[t]
        score[t], variance[t], with_level[t] = s, v, v + (b * absorbed[t].T).sum(axis=1)

    start = np.flatnonzero(first)[np.cumsum(first) - 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = with_level / variance[start]
        left = variance - slope * with_level
        distinct = (precision > 0) & (left > 1e-6 * variance)
        return np.where(distinct, (score - slope * score[start]) / np.sqrt(left), np.nan)


@dataclass(frozen=True, eq=False)
class Lags:
    """Pairs of one subject's rows, binned by the time between them. The first bin takes all closer ones."""

    lags: np.ndarray  # (bins,): the multiples of the typical gap at which there are any pairs
    edges: np.ndarray  # (bins, 2, n): row t is paired with the rows from edges[k, 0, t] up to edges[k, 1, t]

    @classmethod
    def of(cls, rows: Rows, gap: float, count: int) -> Lags:
        n = len(rows.times)
        steps = np.where(np.diff(rows.subject) == 0, np.diff(rows.times) / gap, np.inf)
        clock = np.append(0.0, np.cumsum(np.minimum(steps, count + 1)))
        # The margin keeps a pair that lies exactly between two bins in the same one, whatever the unit of
        # time.
        ends = np.searchsorted(clock, clock + np.arange(1, count + 1)[:, None] + 0.500001)
        edges = np.stack([np.vstack([np.arange(1, n + 1), ends[:-1]]), ends], axis=1)
        used = (edges[:, 1] > edges[:, 0]).any(axis=1)
        return cls(gap * np.arange(1, count + 1)[used], edges[used])

    def later(self, values: np.ndarray, count: int | None = None) -> np.ndarray:
        """In the first `count` bins, the sum of `values` over each row's partners: (bins, n, p)."""
        sums = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
        return sums[self.edges[:count, 1]] - sums[self.edges[:count, 0]]

    def own(self, values: np.ndarray, count: int | None = None) -> np.ndarray:
        """The sum over pairs of each series' earlier value times its later one: (bins, p)."""
        return np.einsum("ti,kti->ki", values, self.later(values, count))

    def crossed(self, values: np.ndarray, count: int | None = None) -> np.ndarray:
        """The same for an earlier value of series i and a later one of series j: (bins, p, p)."""
        return values.T @ self.later(values, count)
