"""Rows of data as plain arrays, and one setting of all parameters that can be run over them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.kalman.schedule import Schedule, schedule
from bayes_oussm.kalman.simulation import propagator
from bayes_oussm.kalman.smoother import Moments, smoother
from bayes_oussm.model.regression import Regression

SINGULAR = (
    "The filter failed: the model gives some value no variance, given the others. "
    "This happens when noise_var is zero for a repeated time, or for more series than there are factors."
)


class Point(NamedTuple):
    """All the parameters of a model. A stack of points has one more leading axis on every field."""

    theta: np.ndarray  # (m, m)
    diffusion: np.ndarray  # (m, m)
    loadings: np.ndarray  # (p, m)
    noise_var: np.ndarray  # (p,)
    mean: np.ndarray  # (subjects or 1, p)
    coefficients: np.ndarray  # (terms, p)
    speed: np.ndarray  # (subjects,) under partial pooling, else (0,)
    speed_sd: np.ndarray  # (1,) under partial pooling, else (0,)
    group_effect: np.ndarray  # (1,) with groups, else (0,)

    def at(self, which: Any) -> Point:
        """Some of a stack; ``at(None)`` makes a stack of one."""
        return Point(*(np.ascontiguousarray(field[which]) for field in self))

    @staticmethod
    def stack(points: list[Point]) -> Point:
        return Point(*map(np.stack, zip(*points, strict=True)))

    @property
    def size(self) -> int:
        """The number of points in a stack."""
        return len(self.theta)


def subject_codes(data: Observations, subjects: tuple[str, ...]) -> np.ndarray:
    """The position in `subjects` of each row's subject; zeros when there are none."""
    if data.subject is None:
        return np.zeros(len(data.index), np.intp)
    codes = pd.Index(subjects).get_indexer(data.subject)
    if (codes < 0).any():
        raise InputError(
            f"The fit has no subject {str(data.subject[codes.argmin()])!r}. It has {', '.join(subjects)}."
        )
    return codes


@dataclass(frozen=True, eq=False)
class Rows:
    """What the filter needs of n rows. To be filtered, they must be sorted by subject and then by time."""

    times: np.ndarray  # (n,)
    subject: np.ndarray  # (n,) codes
    design: np.ndarray  # (n, terms)
    values: np.ndarray  # (n, p)
    apart: bool = False  # whether each subject has a speed

    @classmethod
    def of(
        cls,
        data: Observations,
        clock: Observations,
        subjects: tuple[str, ...],
        regression: Regression,
        *,
        apart: bool,
    ) -> Rows:
        times = clock.to_numbers(data.index)
        return cls(
            times,
            subject_codes(data, subjects),
            regression.matrix(times, data.covariates),
            data.values,
            apart,
        )

    @cached_property
    def schedule(self) -> Schedule:
        return schedule(self.times, self.subject, apart=self.apart)

    @property
    def observed(self) -> np.ndarray:
        """Which rows hold any value."""
        return ~np.isnan(self.values).all(axis=1)

    def take(self, which: Any) -> Rows:
        return Rows(
            self.times[which], self.subject[which], self.design[which], self.values[which], self.apart
        )

    def sorted(self) -> tuple[Rows, np.ndarray]:
        """The rows in the filter's order, and where each of these has gone. Ties keep their order."""
        order = np.lexsort((self.times, self.subject))
        return self.take(order), np.argsort(order)

    def merged(self, other: Rows) -> tuple[Rows, np.ndarray]:
        """These rows and `other` in the filter's order, and where each of `other` has gone."""
        pairs = (self.times, other.times), (self.subject, other.subject), (self.design, other.design)
        times, subject, design = map(np.concatenate, pairs)
        rows, where = Rows(
            times, subject, design, np.vstack([self.values, other.values]), self.apart
        ).sorted()
        return rows, where[len(self.times) :]

    def mean(self, point: Point) -> np.ndarray:
        """The mean of each cell, shape (n, p)."""
        mean = point.mean[self.subject]
        return mean + self.design @ point.coefficients if self.design.shape[1] else mean

    def gaps(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return (self.schedule.at_speed(point.speed) if self.apart else self.schedule)[:2]

    def arguments(self, point: Point) -> tuple[np.ndarray, ...]:
        """The seven arrays that either engine takes."""
        return *map(np.ascontiguousarray, (*point[:4], self.values - self.mean(point))), *self.gaps(point)

    def log_likelihood(self, point: Point) -> float:
        return float(kernel(len(point.theta))(*self.arguments(point), True)[0])

    def moments(self, point: Point, *, smoothing: bool) -> Moments:
        """The states given the earlier rows or, with `smoothing`, given all rows."""
        moments: Moments = smoother(len(point.theta))(*self.arguments(point), True, smoothing)
        if not np.isfinite(moments.terms).all():
            raise InputError(SINGULAR)
        return moments

    def simulate(self, point: Point, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """New states (n, m), their signal (n, p), and that signal with noise in every cell."""
        m = len(point.theta)
        shocks = rng.standard_normal((len(self.times), m))
        states = propagator(m)(*map(np.ascontiguousarray, point[:2]), shocks, *self.gaps(point))
        if not np.isfinite(states).all():
            raise InputError("theta is too near to being unstable to have a stationary distribution.")
        signal = self.mean(point) + states @ point.loadings.T
        return states, signal, signal + np.sqrt(point.noise_var) * rng.standard_normal(signal.shape)
