"""A model in continuous time, and the `System` that it makes at its sampling times.

`OUSSM` and `OUStateSpace` both describe a `Process`. Its methods serve arrays and tensors alike.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.kalman.backend import NUMPY, Backend, joined
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.schedule import Schedule
from bayes_oussm.kalman.system import AnySystem, SplitSystem, System
from bayes_oussm.kalman.windows import in_blocks, with_integral

type Pair = tuple[ArrayOrTensor, ArrayOrTensor]  # C and Q


class Process(NamedTuple):
    """dx = -s Θ x dt + g Σ^½ dW for m factors, observed around η = mean + Z x. What a model lacks is None.

    Further states follow the factors: the series' own processes, any means over windows, and then standard
    normal ones that act on the series through their loadings.
    """

    theta: ArrayOrTensor  # (m, m)
    diffusion: ArrayOrTensor  # (m, m): symmetric, and may be singular
    loadings: ArrayOrTensor  # (p, m)
    noise_var: ArrayOrTensor  # (p,) or (n, p)
    mean: ArrayOrTensor  # (n, p)
    log_exposure: ArrayOrTensor | None = None  # (n, p): added to η, but no part of the signal
    known_var: ArrayOrTensor | None = None  # (p,) or (n, p): added to H
    family_shape: ArrayOrTensor | None = None  # (p,)
    outlier_probability: ArrayOrTensor | None = None  # (1,)
    initial_cov: ArrayOrTensor | None = None  # (m, m): at a subject's first row, in place of P∞
    speed: ArrayOrTensor | None = None  # (subjects,): multiplies Θ and Σ
    amplitude: ArrayOrTensor | None = None  # (subjects,): multiplies the factors' stationary sd
    noise_scale: ArrayOrTensor | None = None  # (subjects,): multiplies the sd of all noise that is not known
    constant_loadings: ArrayOrTensor | None = None  # (p, k): of states that are drawn once for each subject
    white_loadings: ArrayOrTensor | None = None  # (p, k): of states that are drawn for each row, as noise
    own_rate: ArrayOrTensor | None = None  # (p,): of an OU process that adds to one series alone
    own_sd: ArrayOrTensor | None = None  # (p,): its stationary sd
    lags: ArrayOrTensor | None = None  # with these, the system is a `SplitSystem`
    stand_ins: ArrayOrTensor | None = None  # (n, p, 4): for that system's filter
    gap_speed: ArrayOrTensor | None = None  # (gaps,): s
    gap_shocks: ArrayOrTensor | None = None  # (gaps,): g
    row_noise: ArrayOrTensor | None = None  # (n,): like `noise_scale`. Each row then needs its own passage.

    def with_states(self, field: str, loadings: ArrayOrTensor, xp: Namespace) -> Process:
        """The process with more states of the kind whose loadings are in that `field`."""
        before = getattr(self, field)
        return self._replace(**{field: loadings if before is None else xp.concatenate([before, loadings], 1)})

    def with_levels(self, sd: ArrayOrTensor, xp: Namespace) -> Process:
        """The process with a normal level for each subject and series."""
        return self.with_states("constant_loadings", sd * xp.eye(sd.shape[0]), xp)

    def is_plain(self, method: Method, schedule: Schedule) -> bool:
        """Whether the Gaussian kernel, which is several times as fast as the general filter, can serve."""
        known = "log_exposure", "known_var", "family_shape", "outlier_probability", "speed"
        further = [value for name, value in list(self._asdict().items())[5:] if name not in known]
        by_row = any(x is not None and x.ndim > 1 for x in (self.noise_var, self.known_var))
        plain = all(x is None for x in (*further, schedule.steps, schedule.picks))
        return method is Method.KALMAN and not by_row and plain

    def state_size(self, schedule: Schedule, backend: Backend = NUMPY) -> int:
        """That of the `system`, without the own states of a split one."""
        own = backend.length(self.loadings) * (self.own_rate is not None and self.lags is None)
        blocks = 1 if schedule.picks is None else backend.length(schedule.picks.T)
        further = [
            backend.length(x.T) for x in (self.constant_loadings, self.white_loadings) if x is not None
        ]
        return (backend.length(self.theta) + own) * blocks + sum(further)

    def pace(self, schedule: Schedule) -> ArrayOrTensor | None:
        """How fast each gap passes on the clock of Θ."""
        return _product(None if self.speed is None else self.speed[schedule.owners], self.gap_speed)

    def gaps(self, schedule: Schedule, xp: Namespace = np) -> ArrayOrTensor:
        """The gaps on the clock of Θ. An infinite one is added last, since it has no gradient."""
        if (pace := self.pace(schedule)) is None:
            return schedule.gaps
        fresh = xp.isinf(schedule.gaps)
        return xp.where(fresh, 0.0, schedule.gaps) * pace + xp.where(fresh, np.inf, 0.0)

    def total_noise_var(self, schedule: Schedule) -> ArrayOrTensor:
        """H: for each series, or for each cell where it differs between rows."""
        noise_var = self.noise_var
        if (scale := self._noise_var_scale(schedule)) is not None:
            noise_var = noise_var * scale[schedule.gap_index, None]
        return noise_var if self.known_var is None else noise_var + self.known_var

    def plain_arguments(self, schedule: Schedule, values: ArrayOrTensor, xp: Namespace = np) -> tuple:
        """The seven arrays that the Gaussian kernel and its scan take, if this `is_plain`."""
        noise_var, gaps = self.total_noise_var(schedule), self.gaps(schedule, xp)
        return *self[:3], noise_var, values - self.mean, gaps, schedule.gap_index

    def system(self, schedule: Schedule, backend: Backend = NUMPY) -> AnySystem:
        """The matrices of the general filter."""
        xp, gaps = backend.xp, self.gaps(schedule, backend.xp)
        (transition, process_cov), loadings = self._dynamics(schedule, gaps, backend)
        further, fresh = [], xp.isinf(schedule.at_start(schedule.gaps))[:, None, None]
        if self.constant_loadings is not None:
            further.append((self.constant_loadings, 1.0 * ~fresh, 1.0 * fresh))
        if self.white_loadings is not None:
            scale = self._noise_var_scale(schedule)
            variance = 1.0 + 0.0 * fresh if scale is None else scale[:, None, None]
            further.append((self.white_loadings, 0.0 * fresh, variance))
        for more, kept, variance in further:
            loadings, eye = xp.concatenate([loadings, more], 1), xp.eye(more.shape[1])
            transition, process_cov = (
                joined(transition, kept * eye, xp),
                joined(process_cov, variance * eye, xp),
            )
        system = System(
            transition,
            process_cov,
            loadings,
            self.mean if self.log_exposure is None else self.mean + self.log_exposure,
            self.total_noise_var(schedule) + xp.zeros(self.mean.shape),
            xp.ones(loadings.shape[:1]) if self.family_shape is None else self.family_shape,
            np.zeros(1) if self.outlier_probability is None else self.outlier_probability,
        )
        if self.lags is None:
            return system
        stand_ins = np.empty((0, 0, 0)) if self.stand_ins is None else self.stand_ins
        return SplitSystem(*system, *self._own(schedule, gaps, backend), self.lags, stand_ins)

    def _noise_var_scale(self, schedule: Schedule) -> ArrayOrTensor | None:
        """For each passage."""
        own = None if self.noise_scale is None else self.noise_scale[schedule.at_start(schedule.owners)]
        return None if (scale := _product(own, self.row_noise)) is None else scale**2

    def _shock_var_scale(self, schedule: Schedule) -> ArrayOrTensor | None:
        """For each gap, on the clock of Θ."""
        sd = _product(None if self.amplitude is None else self.amplitude[schedule.owners], self.gap_shocks)
        return _product(None if sd is None else sd**2, None if self.gap_speed is None else 1 / self.gap_speed)

    def _dynamics(
        self, schedule: Schedule, gaps: ArrayOrTensor, backend: Backend
    ) -> tuple[Pair, ArrayOrTensor]:
        """For each passage, of the states that move in time; and their loadings."""
        xp, (theta, diffusion, loadings), m = backend.xp, self[:3], backend.length(self.theta)
        p, size = backend.length(loadings), m
        if self.own_rate is not None and self.lags is None:
            drift, size = self.own_rate * np.eye(p), m + p
            theta, diffusion = (
                joined(theta, drift, xp),
                joined(diffusion, 2 * xp.square(self.own_sd) * drift, xp),
            )
            loadings = xp.concatenate([loadings, np.eye(p)], 1)
        if not size:
            return (xp.zeros((schedule.at_start(schedule.gaps).shape[0], 0, 0)),) * 2, loadings
        if schedule.picks is None:
            transition, cov = backend.discretise(size, theta, diffusion, gaps)
        else:
            transition, cov, unit = with_integral(size, theta, diffusion, gaps, schedule, backend)
        if (scale := self._shock_var_scale(schedule)) is not None:
            cov = scale[:, None, None] * cov
        if self.initial_cov is not None:
            factors = np.eye(size * (1 + (schedule.picks is not None)), m)
            given = factors @ (self.initial_cov + self.initial_cov.T) / 2 @ factors.T
            cov = xp.where(
                xp.isinf(schedule.gaps)[:, None, None] & (factors @ np.ones((m, m)) @ factors.T > 0),
                given,
                cov,
            )
        if schedule.picks is not None:
            blocks, unit = backend.length(schedule.picks.T), _product(unit, self.pace(schedule))
            transition, cov = in_blocks(size, blocks, transition, cov, unit, schedule, xp)
            loadings, size = xp.concatenate([loadings, np.zeros((p, size * (blocks - 1)))], 1), size * blocks
        if schedule.steps is not None:
            whole = backend.compose(size, transition[:, None], cov[:, None], schedule.steps, schedule.ends)
            transition, cov = (x[:, 0] for x in whole)
        return (transition, cov), loadings

    def _own(self, schedule: Schedule, gaps: ArrayOrTensor, backend: Backend) -> Pair:
        """For each passage and series, of the own processes."""
        xp, fresh = backend.xp, backend.xp.isinf(schedule.gaps)[:, None]
        change = xp.where(fresh, -1.0, xp.expm1(-xp.where(fresh, 0.0, gaps[:, None]) * self.own_rate))
        transition, cov = 1 + change, -change * (2 + change) * xp.square(self.own_sd)
        if (scale := self._shock_var_scale(schedule)) is not None:
            cov = scale[:, None] * cov
        if schedule.steps is None:
            return transition, cov
        whole = backend.compose(
            1, *(x[:, :, None, None] for x in (transition, cov)), schedule.steps, schedule.ends
        )
        return whole[0][:, :, 0, 0], whole[1][:, :, 0, 0]


def _product(one: ArrayOrTensor | None, other: ArrayOrTensor | None) -> ArrayOrTensor | None:
    return other if one is None else one if other is None else one * other
