"""Likelihood ratios against other accounts of the mean: an event, the start, the subjects' levels.

A fit that misses such a shift makes up for it with a slower rate, which leaves its residuals looking well. So
both accounts are fitted anew in a few directions: a constant added to all the rates, on a grid, and for each
of those the levels, the effects and the overall variance, by generalised least squares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_oussm.data.limits import check_memory
from bayes_oussm.kalman.general import normal_beliefs
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.timeline import Pushes
from bayes_oussm.results.checks.innovations import Sequential, coloured

PACES = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 8.0, 14.0, 25.0)  # times the slowest rate
SPREADS = np.geomspace(0.03, 1e4, 20)  # of the subjects' levels, in the variance of a usual one's estimate
DEPENDENT = 1e-6  # A column with less than this share of its length left is nothing new.


class Account(NamedTuple):
    """An event's pushes as they were fitted, and further ones with effects of their own."""

    fitted: Pushes
    alternatives: dict[str, Pushes]


def ratios(rows: Rows, point: Point, uniforms: np.ndarray, accounts: list[Account]) -> list[dict[str, tuple]]:
    """For each account and alternative that the samples tell apart, twice the log ratio and its p-value."""
    check_memory(80 * len(point.theta) * rows.values.size, f"A check of events in {len(rows.values):,} rows")
    maxima: dict[tuple[int, str | None], list[float]] = {}
    ranks: dict[tuple[int, str | None], int] = {}
    for space, left, common in _at_each_pace(rows, point, uniforms):
        for number, account in enumerate(accounts):
            own = _basis(space.responses(account.fitted), common)
            bases: dict[str | None, np.ndarray] = {None: own}
            bases |= {name: _basis(space.responses(more), own) for name, more in account.alternatives.items()}
            for name, basis in bases.items():
                squares = (_beyond(basis, left) ** 2).sum()
                maxima.setdefault((number, name), []).append(space.log_likelihood(squares))
                ranks[number, name] = max(ranks.get((number, name), 0), basis.shape[1] - own.shape[1])
    out: list[dict[str, tuple]] = [{} for _ in accounts]
    for (number, name), rank in ranks.items():
        if name is not None and rank:
            ratio = 2 * (max(maxima[number, name]) - max(maxima[number, None]))
            out[number][name] = ratio, stats.chi2.sf(ratio, rank)
    return out


def start_ratio(rows: Rows, point: Point, uniforms: np.ndarray) -> tuple[float, float]:
    """Twice the log ratio, and its p-value, for records that all start at one point away from equilibrium."""
    maxima, m = [], len(point.theta)
    for space, left, common in _at_each_pace(rows, point, uniforms):
        undriven = space.point.replace(effects=None)
        states = np.array(
            [StateSpace(rows, undriven.replace(initial_mean=unit)).driven for unit in np.eye(m)]
        )
        bases = common, _basis(space.of(states @ point.loadings.T), common)
        maxima.append([space.log_likelihood((_beyond(basis, left) ** 2).sum()) for basis in bases])
    ratio = 2 * float(np.diff(np.max(maxima, axis=0))[0])
    return ratio, stats.chi2.sf(ratio, m)


def level_ratio(rows: Rows, point: Point, uniforms: np.ndarray) -> tuple[float, float]:
    """The same for subjects whose levels differ along one of the factors.

    The levels are integrated out, since fitting many of them would bias the rate and so the ratio.
    """
    whose, alike, unlike = rows.subject[np.nonzero(~np.isnan(rows.values))[0]], [], []
    for space, left, common in _at_each_pace(rows, point, uniforms):
        rest = _beyond(common, left)[:, 0]
        alike.append(space.log_likelihood(rest @ rest))
        for level in space.levels:
            score, information = np.bincount(whose, level * rest), np.bincount(whose, level**2)
            for var in SPREADS * len(score):
                explained = (score**2 * var / (1 + var * information)).sum()
                unlike.append(
                    space.log_likelihood(rest @ rest - explained) - np.log1p(var * information).sum() / 2
                )
    ratio = 2 * (max(unlike) - max(alike))
    # A variance cannot be negative, so that under the null half of these ratios are zero.
    return ratio, min(len(point.theta) * stats.chi2.sf(ratio, 1) / 2, 1.0)


def _at_each_pace(
    rows: Rows, point: Point, uniforms: np.ndarray
) -> Iterator[tuple[_Whitened, np.ndarray, np.ndarray]]:
    """The whitening, the whitened data, and a basis for the course that the fit already follows."""

    def course(point: Point) -> np.ndarray:
        return StateSpace(rows, point).driven @ point.loadings.T

    noise_var, deviations = _stand_in(rows, point, uniforms)
    values, slowest = deviations + course(point), np.linalg.eigvals(point.theta).real.min()
    for pace in PACES:
        moved = point.replace(theta=point.theta + (pace - 1) * slowest * np.eye(len(point.theta)))
        space = _Whitened(rows, moved, noise_var)
        yield space, space.of(values[None]), _basis(space.of(course(moved)[None]))


def _beyond(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.T @ columns)


def _stand_in(rows: Rows, point: Point, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The working noise variances, and Gaussian deviations from the mean with the data's residuals."""
    found = Sequential.of(rows, point)
    system = found.space.system._replace(noise_var=found.noise_var)
    if not rows.approximate:
        return found.noise_var, rows.values - system.offset
    return found.noise_var, coloured(system, rows.cells, found.white(uniforms))


class _Whitened:
    """Tables of cells as the filter whitens them at one point, less what the factors' levels explain."""

    def __init__(self, rows: Rows, point: Point, noise_var: np.ndarray) -> None:
        self.rows, self.point, self.seen = rows, point, ~np.isnan(rows.values)
        self.system = StateSpace(rows, point).system._replace(noise_var=noise_var)
        self.owner = pd.factorize(rows.level[np.nonzero(self.seen)[0]])[0]
        self.levels: list[np.ndarray] = []
        for column in point.loadings.T:
            level = self.of(np.broadcast_to(column, (1, *noise_var.shape)))[:, 0]
            self.levels.append(level / np.sqrt(self._own_sum(level**2) + 1e-12 * (level**2).sum() + 1e-300))

    def of(self, tables: np.ndarray) -> np.ndarray:
        """From (count, n, p) to (cells, count)."""
        columns = []
        for table in tables:
            found = normal_beliefs(
                self.system, self.rows.cells, np.where(self.seen, table, np.nan), smoothing=False
            )
            self.sd = np.sqrt(found.sequential_var + self.system.noise_var)[self.seen]
            white = (table - found.sequential_mean)[self.seen] / self.sd
            left = white
            for level in self.levels:
                left = left - level * self._own_sum(level * left)
            columns.append(left * (left @ left > DEPENDENT**2 * (white @ white)))
        return np.column_stack(columns)

    def responses(self, pushes: Pushes) -> np.ndarray:
        """To these pushes, on each factor in turn."""
        drives = Drives(("alternative",), ("course",), pushes=pushes._replace(column=0 * pushes.column))
        rows, point = replace(self.rows, drives=drives, inputs=None), self.point.replace(initial_mean=None)
        states = [
            StateSpace(rows, point.replace(effects=unit[None])).driven for unit in np.eye(len(point.theta))
        ]
        return self.of(np.array(states) @ point.loadings.T)

    def log_likelihood(self, squares: float) -> float:
        """The log-likelihood, at the best overall variance, of whitened errors with this sum of squares."""
        return float(-len(self.sd) / 2 * np.log(squares) - np.log(self.sd).sum())

    def _own_sum(self, cells: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, cells)[self.owner]


def _basis(columns: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """The orthonormal columns `known`, and after them more for whatever is new in `columns`."""
    known = columns[:, :0] if known is None else known
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    vectors, sizes, _ = np.linalg.svd(_beyond(known, columns), full_matrices=False)
    return np.hstack([known, vectors[:, sizes > DEPENDENT]])
