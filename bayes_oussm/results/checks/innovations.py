"""One-step errors made independent, and sums over pairs of rows by their distance in time.

Where cells are not Gaussian, the errors are those of a Gaussian stand-in: it has the filter's own
covariances, a working noise variance that rests on earlier cells alone, and the quantile residuals as its
whitened errors. Those are independent standard normals, so the stand-in's scores keep their distribution. How
closely it follows the true model decides only their power.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_oussm.data.limits import check_memory
from bayes_oussm.kalman import split
from bayes_oussm.kalman.families.family import Family
from bayes_oussm.kalman.general import Beliefs, as_normal, normal_beliefs, ready
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.paths import accumulated
from bayes_oussm.kalman.system import AnySystem, Cells, SplitSystem
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results import residuals

# A noise variance of zero counts as this share of the prediction's variance, so that one can divide by it.
LEAST_NOISE = 1e-8
STEP = 1e-4  # of a finite difference in a log


class Innovations(NamedTuple):
    """The one-step errors v, with covariance F = H + Z P Zᵀ, at one point. Missing cells hold zero.

    The state, of size s, holds the factors and then any further states.
    """

    white: np.ndarray  # (n, p): independent standard normals, if the model is right
    weighted: np.ndarray  # (n, p): F⁻¹ v
    precision: np.ndarray  # (n, p): the diagonal of F⁻¹
    pull: np.ndarray  # (n, p, s): F⁻¹ Z
    state_cov: np.ndarray  # (n, s, s): P
    loadings: np.ndarray  # (p, s): Z
    transition: np.ndarray  # (n, s, s): C, from the row before


class Sequential(NamedTuple):
    """A pass of the filter, with each cell's working noise variance, (n, p)."""

    space: StateSpace
    beliefs: Beliefs
    noise_var: np.ndarray

    @classmethod
    def of(cls, rows: Rows, point: Point) -> Sequential:
        space = StateSpace(rows, point)
        found = space.beliefs(smoothing=False)
        return cls(
            space, found, rows.measurement.by_family(working_noise, found.sequential_mean, **space.keywords)
        )

    @property
    def sd(self) -> np.ndarray:
        """Of each cell's prediction from all the cells before it, on the scale of the signal."""
        return np.sqrt(self.beliefs.sequential_var + self.noise_var + 1e-300)

    def white(self, uniforms: np.ndarray) -> np.ndarray:
        return residuals.white(self.space, self.beliefs, uniforms)

    def derivatives(self, multiplier: str, subjects: int) -> np.ndarray:
        """How the log of each subject's `multiplier` moves each cell: its mean by a of its sds, and the log
        of that sd by b.

        This gives a and √2 b, (2, cells), whose squares sum to the information.
        """
        rows, point = self.space.rows, self.space.point
        own = point[multiplier] if multiplier in point else np.ones(subjects)
        other, seen = (
            Sequential.of(rows, point.replace(**{multiplier: own * np.exp(STEP)})),
            ~np.isnan(rows.values),
        )
        shift = (other.beliefs.sequential_mean - self.beliefs.sequential_mean) / self.sd
        return np.array([shift[seen], np.sqrt(2) * np.log(other.sd / self.sd)[seen]]) / STEP


def coloured(system: AnySystem, cells: Cells, white: np.ndarray) -> np.ndarray:
    """The normal values, less the offset, whose whitened one-step errors under `system` are `white`."""
    if isinstance(system, SplitSystem):
        given = ready(*as_normal(system, cells, white + 0 * cells.values), Method.KALMAN)
        mean, var = np.moveaxis(split.run(*given, 0, white=True).sequential, 2, 0)
        return np.asarray(mean + np.sqrt(var + system.noise_var) * given[1].values)
    seen, found = ~np.isnan(cells.values), normal_beliefs(system, cells, 0 * cells.values, smoothing=False)
    sd = np.sqrt(found.sequential_var + system.noise_var + 1e-300)
    shared = np.where(seen[..., None], found.tape.shared, 0.0)  # type: ignore[union-attr]
    updates = shared * np.where(seen, white / sd, 0.0)[..., None]
    after = accumulated(system.transition, updates.sum(axis=1), cells.gap_index)
    before = after[:, None] - np.cumsum(updates[:, ::-1], axis=1)[:, ::-1]
    return np.where(seen, np.vecdot(before, system.loadings) + sd * white, np.nan)


def working_noise(family: Family, mean: np.ndarray, noise_var: np.ndarray, **more: np.ndarray) -> np.ndarray:
    """The variance of normal noise that would tell as much about the signal as a cell of this family."""
    if not family.counts:
        return noise_var * (1 + 2 / (more["shape"] + 1) if family.shape_name else 1.0)
    low, high = (family.moments(mean.clip(-20, 20) + step, 0.0, **more) for step in (-0.01, 0.01))
    return noise_var + (low[1] + high[1]) / 2 / ((high[0] - low[0]) / 0.02) ** 2


def innovations(rows: Rows, point: Point, uniforms: np.ndarray) -> Innovations:
    """`uniforms`, (n, p), place the residual of each count and censored cell within its range."""
    (n, p), size = rows.values.shape, StateSpace(rows, point).system.loadings.shape[1]
    check_memory(8 * n * (p * (6 * size + 30) + 10 * size**2), f"A check of {n:,} rows of {p} series")
    found = Sequential.of(rows, point)
    system, cov = found.space.system, np.ascontiguousarray(found.beliefs.cov)
    noise_var = found.noise_var
    apart = isinstance(system, SplitSystem)
    if isinstance(system, SplitSystem):  # In the stand-in, a series' own shocks count as noise.
        noise_var, system = noise_var + system.own_cov[rows.cells.gap_index], system.shared
    if not size:
        return _alone(np.nan_to_num(found.white(uniforms)), ~np.isnan(rows.values) / found.sd)
    given = noise_var, cov, system.loadings, system.transition[rows.cells.gap_index]
    if not (rows.approximate or apart):
        return _whitened(rows.values - system.offset - found.beliefs.mean @ system.loadings.T, *given)
    # Each row by itself, from the filter's own prediction of it.
    alone = system._replace(transition=0 * cov, process_cov=cov, noise_var=noise_var)
    white = np.nan_to_num(found.white(uniforms))
    errors = coloured(alone, rows.cells._replace(gap_index=np.arange(n)), white)
    # Quantile residuals stay with their own series, so that a finding names the one whose family is wrong.
    return _whitened(errors, *given)._replace(white=white)


def _alone(white: np.ndarray, scale: np.ndarray) -> Innovations:
    """Those of series that share no state."""
    (n, p), none = white.shape, np.zeros((len(white), 0, 0))
    return Innovations(white, scale * white, scale**2, np.zeros((n, p, 0)), none, np.zeros((p, 0)), none)


def _whitened(
    errors: np.ndarray, noise_var: np.ndarray, state_cov: np.ndarray, z: np.ndarray, transition: np.ndarray
) -> Innovations:
    """Whitens by (I + B Bᵀ)^-½ H^-½, with B = H^-½ Z P^½: no p × p matrix, and no order among series."""
    seen, errors = ~np.isnan(errors), np.nan_to_num(errors)
    signal_var = np.einsum("tjp,pj->tp", state_cov @ z.T, z).clip(0)
    scale = seen / np.sqrt(np.maximum(noise_var, LEAST_NOISE * signal_var + 1e-300))
    loadings = scale[:, :, None] * z
    values, vectors = np.linalg.eigh(state_cov)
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
        state_cov=state_cov,
        loadings=z,
        transition=transition,
    )


class Steps(NamedTuple):
    """The evidence for other levels, in each series and then in each factor."""

    scores: np.ndarray  # (n, p + m): z-scores for a lasting step from each row on
    level: np.ndarray  # (subjects, p + m): the log-likelihood's slope in each subject's level
    level_var: np.ndarray  # the variance of that


def step_scores(rows: Rows, point: Point, errors: Innovations) -> Steps:
    """Each score is a step's generalised least-squares estimate over its standard error.

    The subject's level is free. Unlike a running sum of residuals, the score keeps its power where a slow
    factor soon absorbs the step. It is NaN where a step cannot be told from the level.
    """
    z, n, (p, m) = errors.loadings, len(rows.times), errors.loadings.shape
    onward = np.roll(errors.transition, -1, axis=0)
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
        scores = np.where(distinct, (score - slope * score[start]) / np.sqrt(left), np.nan)
    return Steps(*(x[:, : p + len(point.theta)] for x in (scores, score[first], variance[first])))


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
