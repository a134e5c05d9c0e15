"""The state-space model that a point makes of some rows, and what the filters say under it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.errors import InputError
from bayes_oussm.kalman import general, split
from bayes_oussm.kalman.backend import NUMPY, Backend
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.kalman.left_out import left_out_terms
from bayes_oussm.kalman.process import Process
from bayes_oussm.kalman.system import AnySystem, SplitSystem, System
from bayes_oussm.kalman.windows import integrating
from bayes_oussm.model.components import COMPONENTS
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows

SINGULAR = (
    "The filter failed: the model gives some value no variance, given the others. "
    "This happens when noise_var is zero for a repeated time, or for more series than there are factors."
)


def _undriven(rows: Rows, point: Point, backend: Backend) -> Process:
    process = Process(**{name: value for name, value in point.items() if name in Process._fields})
    for kind in COMPONENTS:
        process = kind.add(process, point, rows, backend.xp)
    return process


def _driven(process: Process, rows: Rows, point: Point, backend: Backend) -> ArrayOrTensor | None:
    if not (pushes := [own for kind in COMPONENTS if (own := kind.pushes(point, rows))]):
        return None
    line, (held, jumps) = rows.timeline, (reduce(add, own) for own in zip(*pushes, strict=True))
    xp, m = backend.xp, backend.length(process.theta)
    if process.gap_speed is not None:
        process = process._replace(gap_speed=process.gap_speed[line.within])
    gaps = process.gaps(line.schedule, xp)
    states = backend.respond(m, process.theta, held, jumps, gaps, line.schedule.gap_index)
    if line.averaged is None:
        return states[line.rows]
    # Each step's integral by itself, from a fresh start at the state before it.
    row, step, weight = line.averaged
    drift, unit = integrating(m, process.theta, line.schedule, xp)
    second: np.ndarray = np.tile([[0.0], [1.0]], (len(step), 1))
    order = step.repeat(2)
    drives = (x @ np.eye(m, 2 * m) for x in (second * held[order], (1 - second) * states[order - 1]))
    index = np.where(second[:, 0], line.schedule.gap_index[order], line.schedule.gap_index[0])
    integrals = backend.respond(2 * m, drift, *drives, gaps, index)[1::2, m:] / unit
    if (pace := process.pace(line.schedule)) is not None:
        weight = weight / pace[line.schedule.gap_index[step]]
    instants = np.isin(np.arange(len(line.rows)), row, invert=True)[:, None] * states[line.rows]
    return backend.add_at(instants, row, weight[:, None] * integrals)


def process_of(rows: Rows, point: Point, backend: Backend = NUMPY) -> Process:
    """With every component's part, for a point of arrays or of tensors."""
    process = _undriven(rows, point, backend)
    driven = _driven(process, rows, point, backend)
    return process if driven is None else process._replace(mean=process.mean + driven @ process.loadings.T)


class Moments(NamedTuple):
    """Each row given the earlier rows or, when smoothing, given all rows."""

    terms: np.ndarray  # (n,): log p(row | earlier rows), or log p(row | all other rows)
    state_mean: np.ndarray  # (n, m): of the factors, less their `driven` part
    state_cov: np.ndarray  # (n, m, m)
    signal_mean: np.ndarray  # (n, p): without exposure or noise
    signal_var: np.ndarray  # (n, p)
    beliefs: general.Beliefs


@dataclass(frozen=True, eq=False)
class StateSpace:
    rows: Rows
    point: Point

    @cached_property
    def process(self) -> Process:
        return process_of(self.rows, self.point)

    @cached_property
    def system(self) -> AnySystem:
        return self.process.system(self.rows.schedule)

    @property
    def whole_system(self) -> System:
        """The `system` with any own processes among its states."""
        return System(*self.process._replace(lags=None).system(self.rows.schedule))

    @property
    def driven(self) -> np.ndarray:
        """The part of the factors (n, m) that is due to events, inputs and a free start."""
        driven = _driven(_undriven(self.rows, self.point, NUMPY), self.rows, self.point, NUMPY)
        return np.zeros((len(self.rows.times), len(self.point.theta))) if driven is None else driven

    @property
    def noise_states(self) -> int:
        """How many of the system's last states are no part of the signal."""
        return 0 if self.process.white_loadings is None else self.process.white_loadings.shape[1]

    @cached_property
    def shared_noise_var(self) -> np.ndarray:
        """The variance that the states which are noise add to each cell's η, (n, p)."""
        first, system = self.system.loadings.shape[1] - self.noise_states, self.system
        variances = (
            np.diagonal(system.process_cov, axis1=1, axis2=2)[:, first:] @ system.loadings.T[first:] ** 2
        )
        return variances[self.rows.schedule.gap_index]

    @cached_property
    def keywords(self) -> dict[str, np.ndarray]:
        """What the methods of a `Family` need besides the signal, each for every cell."""
        shape, exposure = self.process.family_shape, self.rows.exposure
        given = {
            "noise_var": self.process.total_noise_var(self.rows.schedule),
            "shape": np.nan if shape is None else shape,
            "trials": np.nan if exposure is None else exposure,
        }
        return {name: np.broadcast_to(array, self.rows.values.shape) for name, array in given.items()}

    def log_likelihood(self) -> float:
        rows = self.rows
        if not self.process.is_plain(rows.method, rows.schedule):
            return float(general.value_and_gradient(self.system, rows.cells, rows.method)[0])
        arguments = map(np.ascontiguousarray, self.process.plain_arguments(rows.schedule, rows.values))
        return float(kernel(len(self.point.theta))(*arguments, True)[0])

    def stand_ins(self) -> np.ndarray:
        """Those of the linear filter, from which its sweeps can start at nearby points."""
        assert isinstance(self.system, SplitSystem)
        return split.stand_ins(*general.ready(self.system, self.rows.cells, self.rows.method))

    def beliefs(self, *, smoothing: bool) -> general.Beliefs:
        """Of the whole state."""
        given = self.system, self.rows.cells, self.rows.method
        found = general.beliefs(*given, smoothing=smoothing, noise_states=self.noise_states)
        if not found.sound:
            raise InputError(SINGULAR)
        return found

    def moments(self, *, smoothing: bool) -> Moments:
        found, m = self.beliefs(smoothing=smoothing), len(self.point.theta)
        mean, var = general.signal_moments(self.system, found, self.noise_states)
        return Moments(
            found.terms, found.mean[:, :m], found.cov[:, :m, :m], self.process.mean + mean, var, found
        )


def left_out(rows: Rows, points: Point) -> np.ndarray:
    """For each of a small stack, log p(row | all other rows)."""
    systems = [StateSpace(rows, points.at(k)).system for k in range(points.size)]
    if not np.isfinite(terms := left_out_terms(systems, rows.cells, rows.method)).all():
        raise InputError(SINGULAR)
    return terms
