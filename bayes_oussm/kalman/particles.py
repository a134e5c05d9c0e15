"""An unbiased estimate of the likelihood, by which to measure the general filter's error.

It is an auxiliary particle filter. The smoother's normal stand-ins for a row and for all later rows guide the
particles, so that sharp cells, many series and constant levels do not exhaust them. Some particles follow a
weaker guide and some none, which bounds the weights where the stand-ins' tails are too light.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.general import Beliefs, beliefs, exact_cells, stand_ins
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.paths import root_of
from bayes_oussm.kalman.system import Cells, System

# Independent filters, whose spread gives the standard error.
ISLANDS = 8
# The powers of the guide that particles follow, and the share of them that follows each.
POWERS, SHARES = np.array([1.0, 0.25, 0.0]), np.array([0.85, 0.1, 0.05])
# A stand-in may leave no less than this share of η's variance, so that its precision is finite.
SHARPEST = 1e-10


class Guide(NamedTuple):
    """exp(score · d - d · information · d / 2), for the state's distance d from its smoothed mean."""

    score: np.ndarray
    information: np.ndarray


def unbiased(
    system: System, cells: Cells, method: Method, rng: np.random.Generator, *, particles: int = 4000
) -> tuple[float, float]:
    """A log-likelihood whose exponential is unbiased, and its standard error.

    The error grows as the root of the number of rows, and the time with rows × series × `particles`. Both
    are NaN for a system so far from the data that the weights overflow.
    """
    is_normal = method is Method.KALMAN
    done = beliefs(system, cells, method, smoothing=not is_normal)
    if not done.sound or is_normal:
        return float(done.terms.sum()) if done.sound else -np.inf, 0.0
    try:
        with np.errstate(divide="ignore", under="ignore", over="raise", invalid="raise"):
            return _estimate(_Swarm(system, cells, done, rng, max(particles // ISLANDS, 20)))
    except (FloatingPointError, np.linalg.LinAlgError):
        return np.nan, np.nan


def _estimate(swarm: _Swarm) -> tuple[float, float]:
    system, cells = swarm.system, swarm.cells
    terms = np.array([swarm.advance(t) for t in range(len(cells.values))])
    # Subjects are independent, so each one's islands can be averaged by themselves.
    totals = np.add.reduceat(terms, np.flatnonzero(_fresh(system)[cells.gap_index]))
    spread = totals.var(axis=1, ddof=1)
    variance = np.logaddexp(spread - np.log(ISLANDS), np.log1p(-1 / ISLANDS))
    return float((_log_sum(totals, 1) - np.log(ISLANDS)).sum()), float(np.sqrt(np.maximum(variance, 0).sum()))


def _log_sum(values: np.ndarray, axis: int) -> np.ndarray:
    top = values.max(axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def _fresh(system: System) -> np.ndarray:
    """The gaps that leave nothing of the state."""
    return ~system.transition.any(axis=(1, 2))


def _guides(system: System, cells: Cells, done: Beliefs, inexact: np.ndarray) -> tuple[Guide, Guide]:
    """For each row, the guide from its inexact cells, and the one from all later rows."""
    mean, var, grad, hess = stand_ins(done, cells)
    loadings, (n, size) = system.loadings, done.mean.shape
    offset = system.offset + done.mean @ loadings.T - mean

    def of_cells(weight: np.ndarray) -> Guide:
        shrink = weight / np.maximum(1 + var * weight * hess, SHARPEST)
        information = np.einsum("tp,pj,pk->tjk", -hess * shrink, loadings, loadings)
        return Guide((grad + hess * offset) * shrink @ loadings, information)

    whole, later = (
        of_cells(1 - done.outlier[:, None]),
        Guide(np.zeros((n, size)), np.zeros((n, size, size))),
    )
    for t in range(n - 1, 0, -1):
        transition, cov = system.transition[cells.gap_index[t]], system.process_cov[cells.gap_index[t]]
        information = whole.information[t] + later.information[t]
        score = whole.score[t] + later.score[t] - information @ (transition @ done.mean[t - 1] - done.mean[t])
        solved = transition.T @ np.linalg.solve(np.eye(size) + information @ cov, np.c_[score, information])
        later.score[t - 1], information = solved[:, 0], solved[:, 1:] @ transition
        later.information[t - 1] = (information + information.T) / 2
    return of_cells(inexact), later


class _Swarm:
    """Weighted particles, as distances from the smoothed mean, of the shape (islands, particles, size)."""

    def __init__(
        self, system: System, cells: Cells, done: Beliefs, rng: np.random.Generator, count: int
    ) -> None:
        self.system, self.cells, self.done, self.rng = system, cells, done, rng
        self.exact = exact_cells(cells)
        self.inexact = ~np.isnan(cells.values) & ~self.exact
        self.own, self.later = _guides(system, cells, done, self.inexact)
        self.signal = system.offset + done.mean @ system.loadings.T
        self.points = np.zeros((ISLANDS, count, done.mean.shape[1]))
        self.log_weights = np.full((ISLANDS, count), -np.log(count))

    def advance(self, t: int) -> np.ndarray:
        """Move to row t. It returns each island's estimate of log p(row | earlier rows)."""
        done, g, count = self.done, self.cells.gap_index[t], self.points.shape[1]
        transition, cov = self.system.transition[g], self.system.process_cov[g]
        means = self.points @ transition.T + (transition @ done.mean[t - 1] - done.mean[t])
        later = Guide(self.later.score[t], self.later.information[t])
        both = Guide(later.score + self.own.score[t], later.information + self.own.information[t])
        outliers = 0
        if self.system.outlier_probability[0] and (self.exact[t] | self.inexact[t]).any():
            outliers = max(int(count * np.clip(done.outlier[t], 0.04, 0.9)), 2)
        points, log_weights = self.propose(*self.given_exact(t, means, cov), both, count - outliers)
        log_weights += self.log_density(t, points)
        if outliers:
            chance = self.system.outlier_probability[0]
            others, other_weights = self.propose(means, cov, self.log_weights, later, outliers)
            points = np.concatenate([points, others], axis=1)
            other_weights += np.log(chance) + self.cells.outlier_density[t]
            log_weights = np.concatenate([log_weights + np.log1p(-chance), other_weights], axis=1)
        term = _log_sum(log_weights, 1)
        self.points, self.log_weights = points, log_weights - term[:, None]
        return term

    def given_exact(
        self, t: int, means: np.ndarray, cov: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each particle's prediction and weight after Kalman's update for the row's normal cells."""
        at = self.exact[t]
        if not at.any():
            return means, cov, self.log_weights
        loadings = self.system.loadings[at]
        root = np.linalg.cholesky(loadings @ cov @ loadings.T + np.diag(self.system.noise_var[t, at]))
        whiten = np.linalg.inv(root)
        white = (self.cells.values[t, at] - self.signal[t, at] - means @ loadings.T) @ whiten.T
        gain = whiten @ loadings @ cov
        term = (
            -0.5 * np.einsum("ijk,ijk->ij", white, white) - np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum()
        )
        return means + white @ gain, cov - gain.T @ gain, self.log_weights + term

    def propose(
        self, means: np.ndarray, cov: np.ndarray, log_weights: np.ndarray, guide: Guide, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` weighted points for each island, which stand for the mixture of normals that is given."""
        size, parents = len(cov), means.shape[1]
        # In the coordinates of `axes`, both the covariance and the guide's information are diagonal.
        root = root_of(cov)
        strengths, turn = np.linalg.eigh(root.T @ guide.information @ root)
        axes, strengths = root @ turn, np.maximum(strengths, 0.0)
        pulls = (guide.score - means @ guide.information) @ axes
        shrinks = 1 / (1 + POWERS[:, None] * strengths)
        gains = np.moveaxis(pulls**2 @ (0.5 * POWERS[:, None] ** 2 * shrinks).T, 2, 1)
        fits = log_weights[:, None] + POWERS[:, None] * _log_guide(guide, means)[:, None] + gains
        top = fits.max(axis=2, keepdims=True)
        chances = np.exp(fits - top)
        masses = chances.sum(axis=2, keepdims=True)
        ends = (
            np.cumsum(chances * (SHARES[:, None] / masses)).reshape(ISLANDS, -1) - np.arange(ISLANDS)[:, None]
        )
        if not np.isfinite(ends).all():
            raise FloatingPointError
        # Systematic resampling of the pairs of a power and a parent.
        ends = np.clip(np.floor(ends * count + self.rng.random((ISLANDS, 1))), 0, count).astype(np.intp)
        ends[:, -1] = count
        chosen = np.repeat(np.arange(ends.size), np.diff(ends, axis=1, prepend=0).ravel())
        pair, parent = np.divmod(chosen, parents)
        island, power = np.divmod(pair, len(POWERS))
        parent += island * parents
        steps = (POWERS[:, None] * shrinks).take(power, 0) * pulls.reshape(-1, size).take(parent, 0)
        steps += np.sqrt(shrinks).take(power, 0) * self.rng.standard_normal(steps.shape)
        points = (means.reshape(-1, size).take(parent, 0) + steps @ axes.T).reshape(ISLANDS, count, size)
        log_masses = top + np.log(masses) + 0.5 * np.log(shrinks).sum(axis=1, keepdims=True)
        ratios = (
            np.log(SHARES[:, None] * count)
            + POWERS[:, None] * _log_guide(guide, points)[:, None]
            - log_masses
        )
        return points, -_log_sum(ratios, 1)

    def log_density(self, t: int, points: np.ndarray) -> np.ndarray:
        """Of the row's inexact cells."""
        system, cells, total = self.system, self.cells, np.zeros(points.shape[:2])
        for i in np.flatnonzero(self.inexact[t]):
            total += list(FAMILIES.values())[cells.family[i]].log_predictive(
                cells.values[t, i],
                self.signal[t, i] + points @ self.system.loadings[i],
                0.0,
                noise_var=system.noise_var[t, i],
                shape=system.family_shape[i],
                trials=cells.trials[t, i],
                censored=cells.censored[t, i],
            )
        return total


def _log_guide(guide: Guide, points: np.ndarray) -> np.ndarray:
    return np.einsum("ijk,ijk->ij", points, guide.score - 0.5 * (points @ guide.information))
