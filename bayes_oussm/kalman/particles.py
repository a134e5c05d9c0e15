"""An unbiased estimate of the likelihood, by which to measure the general filter's error.

It is an auxiliary particle filter. The smoother's normal stand-ins for a row and for all later rows guide the
particles, so that sharp cells, many series and constant levels do not exhaust them. Some particles follow a
weaker guide and some none, which bounds the weights where the stand-ins' tails are too light.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.beliefs import Pass, as_arrays, run, stand_ins
from bayes_oussm.kalman.families import FAMILIES, GAUSSIAN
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
    system: System, cells: Cells, rng: np.random.Generator, *, particles: int = 4000
) -> tuple[float, float]:
    """A log-likelihood whose exponential is unbiased, and its standard error.

    The error grows as the root of the number of rows, and the time with rows × series × `particles`. Both
    are NaN for a system so far from the data that the weights overflow.
    """
    system, cells = as_arrays(system, cells)
    exact = (cells.family == GAUSSIAN) & (cells.censored == 0 if len(cells.censored) else True)
    seen = ~np.isnan(cells.values)
    exact, inexact = seen & exact, seen & ~exact
    is_normal = not inexact.any() and not len(system.outlier_probability)
    done = run(system, cells, smoothing=not is_normal)
    if not done.sound or is_normal:
        return float(done.tape.terms.sum()) if done.sound else -np.inf, 0.0
    try:
        with np.errstate(divide="ignore", under="ignore", over="raise", invalid="raise"):
            return _estimate(_Swarm(system, cells, done, exact, inexact, rng, max(particles // ISLANDS, 20)))
    except (FloatingPointError, np.linalg.LinAlgError):
        return np.nan, np.nan


def _estimate(swarm: _Swarm) -> tuple[float, float]:
    system, cells = swarm.system, swarm.cells
    terms = np.array([swarm.advance(t) for t in range(len(cells.values))])
    # Subjects are independent, so each one's islands can be averaged by themselves.
    totals = np.add.reduceat(terms, np.flatnonzero(np.isinf(system.gaps)[cells.gap_index]))
    spread = totals.var(axis=1, ddof=1)
    variance = np.logaddexp(spread - np.log(ISLANDS), np.log1p(-1 / ISLANDS))
    return float((_log_sum(totals, 1) - np.log(ISLANDS)).sum()), float(np.sqrt(np.maximum(variance, 0).sum()))


def _log_sum(values: np.ndarray, axis: int) -> np.ndarray:
    top = values.max(axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def _root(cov: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def _guides(system: System, cells: Cells, done: Pass, inexact: np.ndarray) -> tuple[Guide, Guide]:
    """For each row, the guide from its inexact cells, and the one from all later rows."""
    mean, var, slope, curve = stand_ins(done, cells)
    loadings, (n, size) = done.moves.loadings, done.mean.shape
    offset = system.mean + done.mean @ loadings.T - mean

    def of_cells(weight: np.ndarray) -> Guide:
        shrink = weight / np.maximum(1 + var * weight * curve, SHARPEST)
        information = np.einsum("tp,pj,pk->tjk", -curve * shrink, loadings, loadings)
        return Guide((slope + curve * offset) * shrink @ loadings, information)

    whole, later = (
        of_cells(1 - done.tape.outlier[:, None]),
        Guide(np.zeros((n, size)), np.zeros((n, size, size))),
    )
    for t in range(n - 1, 0, -1):
        transition, cov = (
            done.moves.transition[cells.gap_index[t]],
            done.moves.process_cov[cells.gap_index[t]],
        )
        information = whole.information[t] + later.information[t]
        score = whole.score[t] + later.score[t] - information @ (transition @ done.mean[t - 1] - done.mean[t])
        solved = transition.T @ np.linalg.solve(np.eye(size) + information @ cov, np.c_[score, information])
        later.score[t - 1], information = solved[:, 0], solved[:, 1:] @ transition
        later.information[t - 1] = (information + information.T) / 2
    return of_cells(inexact), later


class _Swarm:
    """Weighted particles, as distances from the smoothed mean, of the shape (islands, particles, size)."""

    def __init__(
        self,
        system: System,
        cells: Cells,
        done: Pass,
        exact: np.ndarray,
        inexact: np.ndarray,
        rng: np.random.Generator,
        count: int,
    ) -> None:
        self.system, self.cells, self.done, self.rng = system, cells, done, rng
        self.exact, self.inexact = exact, inexact
        self.own, self.later = _guides(system, cells, done, inexact)
        self.signal = system.mean + done.mean @ done.moves.loadings.T
        self.points = np.zeros((ISLANDS, count, done.mean.shape[1]))
        self.log_weights = np.full((ISLANDS, count), -np.log(count))

    def advance(self, t: int) -> np.ndarray:
        """Move to row t. It returns each island's estimate of log p(row | earlier rows)."""
        done, g, count = self.done, self.cells.gap_index[t], self.points.shape[1]
        transition, cov = done.moves.transition[g], done.moves.process_cov[g]
        means = self.points @ transition.T + (transition @ done.mean[t - 1] - done.mean[t])
        later = Guide(self.later.score[t], self.later.information[t])
        both = Guide(later.score + self.own.score[t], later.information + self.own.information[t])
        strays = 0
        if len(self.system.outlier_probability) and (self.exact[t] | self.inexact[t]).any():
            strays = max(int(count * np.clip(done.tape.outlier[t], 0.04, 0.9)), 2)
        points, log_weights = self.propose(*self.given_exact(t, means, cov), both, count - strays)
        log_weights += self.log_density(t, points)
        if strays:
            chance = self.system.outlier_probability[0]
            others, other_weights = self.propose(means, cov, self.log_weights, later, strays)
            points = np.concatenate([points, others], axis=1)
            other_weights += np.log(chance) + self.cells.stray[t]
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
        loadings = self.done.moves.loadings[at]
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
        root = _root(cov)
        strengths, turn = np.linalg.eigh(root.T @ guide.information @ root)
        axes, strengths = root @ turn, np.maximum(strengths, 0.0)
        pulls = (guide.score - means @ guide.information) @ axes
        shrinks = 1 / (1 + POWERS[:, None] * strengths)
        gains = np.moveaxis(pulls**2 @ (0.5 * POWERS[:, None] ** 2 * shrinks).T, 2, 1)
        fits = log_weights[:, None] + POWERS[:, None] * _height(guide, means)[:, None] + gains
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
            np.log(SHARES[:, None] * count) + POWERS[:, None] * _height(guide, points)[:, None] - log_masses
        )
        return points, -_log_sum(ratios, 1)

    def log_density(self, t: int, points: np.ndarray) -> np.ndarray:
        """Of the row's inexact cells."""
        system, cells, total = self.system, self.cells, np.zeros(points.shape[:2])
        for i in np.flatnonzero(self.inexact[t]):
            total += list(FAMILIES.values())[cells.family[i]].log_predictive(
                cells.values[t, i],
                self.signal[t, i] + points @ self.done.moves.loadings[i],
                0.0,
                noise_var=system.noise_var[t, i],
                shape=system.shape[i],
                trials=cells.trials[t, i] if len(cells.trials) else np.nan,
                censored=cells.censored[t, i] if len(cells.censored) else 0,
            )
        return total


def _height(guide: Guide, points: np.ndarray) -> np.ndarray:
    return np.einsum("ijk,ijk->ij", points, guide.score - 0.5 * (points @ guide.information))
