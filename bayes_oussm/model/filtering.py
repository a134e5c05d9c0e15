"""Rows of data as plain arrays, and what a point makes of them. `system` serves arrays and tensors alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.kalman import general, response
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.kalman.left_out import left_out_terms
from bayes_oussm.kalman.passes import passes
from bayes_oussm.kalman.schedule import Schedule, schedule
from bayes_oussm.kalman.simulation import propagator
from bayes_oussm.kalman.smoother import smoother
from bayes_oussm.kalman.system import Cells, System
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.measurement import Measurement, stray_family
from bayes_oussm.model.point import ABSENT, Point, has
from bayes_oussm.model.timeline import Timeline

SINGULAR = (
    "The filter failed: the model gives some value no variance, given the others. "
    "This happens when noise_var is zero for a repeated time, or for more series than there are factors."
)
_BY_ROW = ("times", "subject", "design", "values", "exposure", "known_sd", "censored", "inputs")
_NO_MATRIX = np.empty((0, 0))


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
    apart: bool = False  # whether subjects differ in more than their means
    own_means: bool = True  # whether a point has a mean for each subject
    exposure: np.ndarray | None = None  # (n, p), in every cell
    known_sd: np.ndarray | None = None  # (n, p)
    censored: np.ndarray | None = None  # (n, p)
    inputs: np.ndarray | None = None  # (n, inputs): NaN holds the value before
    drives: Drives = field(default_factory=Drives)
    observed_as: Measurement | None = None  # Gaussian by default

    @cached_property
    def measurement(self) -> Measurement:
        return self.observed_as or Measurement(["gaussian"] * self.values.shape[1])

    @cached_property
    def schedule(self) -> Schedule:
        return schedule(self.times, self.subject, apart=self.apart)

    @cached_property
    def timeline(self) -> Timeline:
        return self.drives.timeline(self.times, self.subject, self.inputs, apart=self.apart)

    @property
    def observed(self) -> np.ndarray:
        """Which rows hold any value."""
        return ~np.isnan(self.values).all(axis=1)

    @cached_property
    def offset(self) -> Any:
        """The log of each cell's exposure, which is added to its signal."""
        return 0.0 if self.exposure is None else np.log(self.exposure) * ~self.measurement.trials

    @cached_property
    def approximate(self) -> bool:
        """Whether any cell or row is not Gaussian, so that the filter is not exact."""
        measurement = self.measurement
        return bool(measurement.codes.any() or self.censored is not None or measurement.stray_sd is not None)

    @property
    def passes(self) -> str:
        """How the filter runs: "exact", or else as `kalman.passes` says."""
        return passes(self.cells) if self.approximate else "exact"

    @cached_property
    def cells(self) -> Cells:
        measurement, stray = self.measurement, ABSENT
        trials = np.asarray(self.exposure) if measurement.trials.any() else _NO_MATRIX
        censored = np.ascontiguousarray(_NO_MATRIX if self.censored is None else self.censored, np.intp)
        if measurement.stray_sd is not None:
            densities = measurement.by_family(
                lambda family, *arrays, **more: stray_family(family).log_predictive(*arrays, **more),
                self.values,
                measurement.stray_mean + self.offset,
                measurement.stray_sd**2,
                trials=self.exposure if has(trials) else np.nan,
                censored=censored if has(censored) else 0,
            )
            stray = np.nansum(densities, axis=1)
        values, sweeps = np.ascontiguousarray(self.values), np.ones(int(measurement.sweeps), np.intp)
        return Cells(values, measurement.codes, trials, censored, stray, sweeps, self.schedule.gap_index)

    def take(self, which: Any) -> Rows:
        return replace(self, **{name: array[which] for name, array in self._arrays().items()})

    def sorted(self) -> tuple[Rows, np.ndarray]:
        """The rows in the filter's order, and where each of these has gone. Ties keep their order."""
        order = np.lexsort((self.times, self.subject))
        return self.take(order), np.argsort(order)

    def merged(self, other: Rows) -> tuple[Rows, np.ndarray]:
        """These rows and `other` in the filter's order, and where each of `other` has gone."""
        parts = self._arrays(), other._arrays()
        both: dict[str, Any] = {}
        for name, like in (parts[0] | parts[1]).items():
            blank = np.full(like.shape[1:], np.nan if name == "inputs" else 0, like.dtype)
            both[name] = np.concatenate(
                [part.get(name, np.broadcast_to(blank, (len(part["times"]), *blank.shape))) for part in parts]
            )
        rows, where = replace(self, **both).sorted()
        return rows, where[len(self.times) :]

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _BY_ROW if getattr(self, name) is not None}

    def is_plain(self, point: Point) -> bool:
        """Whether the Gaussian kernel, which is several times as fast as the general one, can filter this."""
        extras = point.amplitude, point.noise_scale, point.mean_sd, point.initial_cov
        return not (self.approximate or self.known_sd is not None or any(map(has, extras)))

    def driven(self, point: Point, respond: Callable = response.respond) -> Any:
        """The part of the states (n, m) that is due to events, inputs and a free start; None without any."""
        if not (has(point.effects) or has(point.initial_mean)):
            return None
        line, held, jumps = self.timeline, 0.0, 0.0
        if has(point.effects):
            held, jumps = line.held @ point.effects, line.pulses @ point.effects
        if has(point.initial_mean):
            start = line.first[:, None] * point.initial_mean
            held, jumps = held + 0.0 * start, jumps + start
        return respond(point.theta, held, jumps, _paced(line.schedule, point), line.schedule.gap_index)[
            line.rows
        ]

    def mean(self, point: Point, respond: Callable = response.respond) -> Any:
        """The mean of each cell's signal, shape (n, p)."""
        mean = point.mean.take(self.subject * self.own_means, axis=0)
        if self.design.shape[1]:
            mean = mean + self.design @ point.coefficients
        driven = self.driven(point, respond)
        return mean if driven is None else mean + driven @ point.loadings.T

    def noise_var(self, point: Point) -> Any:
        """H: for each series, or for each cell where it differs between rows."""
        noise_var = point.noise_var
        if has(point.noise_scale):
            noise_var = noise_var * (point.noise_scale**2)[self.subject, None]
        return noise_var if self.known_sd is None else noise_var + self.known_sd**2

    def gaps(self, point: Point) -> tuple[Any, np.ndarray]:
        return _paced(self.schedule, point), self.schedule.gap_index

    def system(self, point: Point, respond: Callable = response.respond) -> System:
        """What the filters take. `noise_var` has one dimension if this `is_plain`."""
        owners, noise_var, mean = self.schedule.owners, self.noise_var(point), self.mean(point, respond)
        return System(
            theta=point.theta,
            diffusion=point.diffusion,
            loadings=point.loadings,
            noise_var=noise_var if self.is_plain(point) else noise_var + np.zeros(self.values.shape),
            mean=mean if self.exposure is None else mean + self.offset,
            gaps=_paced(self.schedule, point),
            shock_var=(point.amplitude**2)[owners] if has(point.amplitude) else np.ones(len(owners)),
            initial_cov=point.initial_cov if has(point.initial_cov) else _NO_MATRIX,
            level_var=point.mean_sd**2,
            shape=point.shape if has(point.shape) else np.zeros(self.values.shape[1]),
            outlier_probability=point.outlier_probability,
        )

    def arrays(self, point: Point) -> System:
        """`system` as compiled code takes it."""
        return System(*map(np.ascontiguousarray, self.system(point)))

    def arguments(self, point: Point) -> tuple[np.ndarray, ...]:
        """The seven arrays that the Gaussian kernel and its scan take."""
        return *map(np.ascontiguousarray, (*point[:4], self.values - self.mean(point))), *self.gaps(point)

    def log_likelihood(self, point: Point) -> float:
        if self.is_plain(point):
            return float(kernel(len(point.theta))(*self.arguments(point), True)[0])
        return float(general.log_likelihood(self.arrays(point), self.cells))

    def moments(self, point: Point, *, smoothing: bool) -> Any:
        """The states, less their `driven` part, given the earlier rows or, with `smoothing`, given all rows.

        Either filter gives `terms`, `state_mean`, `state_cov` and `signal_var`.
        """
        if self.is_plain(point):
            moments = smoother(len(point.theta))(*self.arguments(point), True, smoothing)
        else:
            moments = general.moments(self.arrays(point), self.cells, smoothing=smoothing)
        if not np.isfinite(moments.terms).all():
            raise InputError(SINGULAR)
        return moments

    def left_out(self, points: Point) -> np.ndarray:
        """For each of a small stack, log p(row | all other rows)."""
        each = [Point(*fields) for fields in zip(*map(np.ascontiguousarray, points), strict=True)]
        if not self.is_plain(each[0]):
            return np.array([self.moments(point, smoothing=True).terms for point in each])
        terms = left_out_terms([self.arguments(point) for point in each])
        if not np.isfinite(terms).all():
            raise InputError(SINGULAR)
        return terms

    def signal(self, point: Point, moments: Any) -> np.ndarray:
        """The mean of each cell's signal under `moments`, without the exposure."""
        if self.is_plain(point):
            return self.mean(point) + moments.state_mean @ point.loadings.T
        return moments.signal_mean - self.offset

    def keywords(self, point: Point) -> dict[str, Any]:
        """What the methods of a `Family` need besides the signal, each for every cell."""
        given = {
            "noise_var": self.noise_var(point),
            "shape": point.shape if has(point.shape) else np.nan,
            "trials": np.nan if self.exposure is None else self.exposure,
        }
        return {
            name: np.broadcast_to(array, (len(self.times), len(point.noise_var)))
            for name, array in given.items()
        }

    def simulate(
        self, point: Point, rng: np.random.Generator, *, given_data: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """New states (n, m), their signal (n, p), and an observation of that in every cell."""
        if self.is_plain(point):
            states = self._plain_path(point, rng, given_data)
            signal = self.mean(point) + states @ point.loadings.T
        else:
            states, signal, *_ = (general.draw_signal if given_data else general.simulate)(
                self.arrays(point), self.cells, rng
            )
            signal = signal - self.offset
        if not np.isfinite(states).all():
            raise InputError("theta is too near to being unstable to have a stationary distribution.")
        driven = self.driven(point)
        return states if driven is None else states + driven, signal, self._observe(point, signal, rng)

    def _plain_path(self, point: Point, rng: np.random.Generator, given_data: bool) -> np.ndarray:
        m = len(point.theta)
        shocks = rng.standard_normal((len(self.times), m))
        states = propagator(m)(*map(np.ascontiguousarray, point[:2]), shocks, *self.gaps(point))
        if given_data and np.isfinite(states).all():
            # Durbin and Koopman: a free path, moved by the smoothed difference between the data and its own.
            own = self._observe(point, states @ point.loadings.T, rng)
            states += replace(self, values=self.values - own).moments(point, smoothing=True).state_mean
        return states

    def _observe(self, point: Point, signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.approximate:
            return signal + np.sqrt(self.noise_var(point)) * rng.standard_normal(signal.shape)
        measurement, keywords = self.measurement, self.keywords(point)
        values = measurement.by_family(
            lambda family, eta, **more: family.draw(rng, eta, **more), signal + self.offset, **keywords
        )
        if has(point.outlier_probability):
            strays = measurement.by_family(
                lambda family, eta, trials: stray_family(family).draw(rng, eta, trials=trials),
                rng.normal(measurement.stray_mean, measurement.stray_sd, signal.shape) + self.offset,
                keywords["trials"],
            )
            values = np.where(rng.random((len(values), 1)) < point.outlier_probability, strays, values)
        return values


def _paced(plan: Schedule, point: Point) -> Any:
    """The gaps on each subject's own clock. An infinite one is added last, since it has no gradient."""
    if not has(point.speed):
        return plan.gaps
    fresh = np.isinf(plan.gaps)
    return np.where(fresh, 0.0, plan.gaps) * point.speed[plan.owners] + np.where(fresh, np.inf, 0.0)
