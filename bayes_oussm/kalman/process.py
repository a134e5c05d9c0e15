"""A model in continuous time, and the `System` that it makes at its sampling times.

`OUSSM` and `OUStateSpace` both describe a `Process`. Its methods serve arrays and tensors alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.kalman.discretisation import discretiser
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.response import respond
from bayes_oussm.kalman.schedule import Schedule
from bayes_oussm.kalman.system import System


class Backend(NamedTuple):
    """What computes a system: NumPy and the kernels, or PyTensor with one of the engines."""

    xp: Namespace
    discretise: Callable[..., tuple[ArrayOrTensor, ...]]  # from (theta, diffusion, gaps) to C and Q
    respond: Callable[..., ArrayOrTensor]  # as `kalman.response.respond`


def _discretise(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return discretiser(len(arrays[0]))(*map(np.ascontiguousarray, arrays))[:2]


NUMPY = Backend(np, _discretise, respond)


class Process(NamedTuple):
    """dx = -Θ x dt + Σ^½ dW for m factors, observed around η = mean + Z x. What a model lacks is None.

    Further states follow the factors. Each is standard normal, and acts on the series through its loadings.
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

    def with_states(self, field: str, loadings: ArrayOrTensor, xp: Namespace) -> Process:
        """The process with more states of the kind whose loadings are in that `field`."""
        before = getattr(self, field)
        return self._replace(**{field: loadings if before is None else xp.concatenate([before, loadings], 1)})

    def with_levels(self, sd: ArrayOrTensor, xp: Namespace) -> Process:
        """The process with a normal level for each subject and series."""
        return self.with_states("constant_loadings", sd * xp.eye(sd.shape[0]), xp)

    def is_plain(self, method: Method) -> bool:
        """Whether the Gaussian kernel, which is several times as fast as the general filter, can serve."""
        further = (
            self.initial_cov,
            self.amplitude,
            self.noise_scale,
            self.constant_loadings,
            self.white_loadings,
        )
        by_row = any(x is not None and x.ndim > 1 for x in (self.noise_var, self.known_var))
        return method is Method.KALMAN and not by_row and all(x is None for x in further)

    def gaps(self, schedule: Schedule, xp: Namespace = np) -> ArrayOrTensor:
        """The gaps on each subject's own clock. An infinite one is added last, since it has no gradient."""
        if self.speed is None:
            return schedule.gaps
        fresh = xp.isinf(schedule.gaps)
        return xp.where(fresh, 0.0, schedule.gaps) * self.speed[schedule.owners] + xp.where(
            fresh, np.inf, 0.0
        )

    def total_noise_var(self, schedule: Schedule) -> ArrayOrTensor:
        """H: for each series, or for each cell where it differs between rows."""
        noise_var = self.noise_var
        if self.noise_scale is not None:
            noise_var = noise_var * (self.noise_scale**2)[schedule.owners[schedule.gap_index], None]
        return noise_var if self.known_var is None else noise_var + self.known_var

    def plain_arguments(self, schedule: Schedule, values: ArrayOrTensor, xp: Namespace = np) -> tuple:
        """The seven arrays that the Gaussian kernel and its scan take, if this `is_plain`."""
        noise_var, gaps = self.total_noise_var(schedule), self.gaps(schedule, xp)
        return *self[:3], noise_var, values - self.mean, gaps, schedule.gap_index

    def system(self, schedule: Schedule, backend: Backend = NUMPY) -> System:
        """The matrices of the general filter."""
        xp, loadings = backend.xp, self.loadings
        transition, process_cov = backend.discretise(self.theta, self.diffusion, self.gaps(schedule, xp))

        def fresh() -> ArrayOrTensor:
            return xp.isinf(schedule.gaps)[:, None, None]

        def squared(multiplier: ArrayOrTensor) -> ArrayOrTensor:
            return (multiplier**2)[schedule.owners, None, None]

        if self.amplitude is not None:
            process_cov = squared(self.amplitude) * process_cov
        if self.initial_cov is not None:
            process_cov = xp.where(fresh(), (self.initial_cov + self.initial_cov.T) / 2, process_cov)
        further = []
        if self.constant_loadings is not None:
            further.append((self.constant_loadings, 1.0 * ~fresh(), 1.0 * fresh()))
        if self.white_loadings is not None:
            variance = 1.0 + 0.0 * fresh() if self.noise_scale is None else squared(self.noise_scale)
            further.append((self.white_loadings, 0.0 * fresh(), variance))
        for more, kept, variance in further:
            loadings, eye = xp.concatenate([loadings, more], 1), xp.eye(more.shape[1])
            transition, process_cov = (
                _joined(transition, kept * eye, xp),
                _joined(process_cov, variance * eye, xp),
            )
        return System(
            transition,
            process_cov,
            loadings,
            self.mean if self.log_exposure is None else self.mean + self.log_exposure,
            self.total_noise_var(schedule) + xp.zeros(self.mean.shape),
            xp.ones(loadings.shape[:1]) if self.family_shape is None else self.family_shape,
            np.zeros(1) if self.outlier_probability is None else self.outlier_probability,
        )


def _joined(a: ArrayOrTensor, b: ArrayOrTensor, xp: Namespace) -> ArrayOrTensor:
    """Two stacks of square matrices as the blocks on one's diagonal."""
    zeros = xp.zeros((a.shape[0], a.shape[1], b.shape[1]))
    return xp.concatenate([xp.concatenate([a, zeros], 2), xp.concatenate([zeros.mT, b], 2)], 1)
