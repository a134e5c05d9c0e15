"""From the Fisher information to the relative error of each rate, for a pilot and all its draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayes_oussm.errors import InputError
from bayes_oussm.model.point import Point
from bayes_oussm.planning.information import DETERMINED, Processes, information
from bayes_oussm.planning.response import Event, mean_information, size_gradients
from bayes_oussm.planning.simulated import windowed_information

RESOLVED = 0.5  # The relative error at which a rate lies two standard errors from zero.
HOPELESS = 100.0  # Larger relative errors are reported as infinite.
TIED = 1e-6  # Eigenvalues that are relatively closer have no derivative to speak of.
NULL = 1e-12  # Eigenvalues of the scaled information below this are rounding error.


class Errors(NamedTuple):
    """Relative errors on (draw, schedule, mode)."""

    rate: np.ndarray
    separation: np.ndarray  # of the distance to the nearest other eigenvalue, on the log scale
    effect: np.ndarray  # of the size of a planned event: one entry, or none without an event

    @property
    def expected(self) -> np.ndarray:
        """The rates' errors on (schedule, mode)."""
        return over_draws(self.rate)

    def wanted(self, modes: np.ndarray) -> np.ndarray:
        """For each schedule, the errors that a proposal is to make small."""
        return np.hstack([self.expected[:, modes], over_draws(self.effect)])


def over_draws(errors: np.ndarray) -> np.ndarray:
    """From the log of the information, averaged over the draws.

    A plain mean of the information would follow the easiest draws, and one of the variances the hardest.
    """
    mean = np.exp(np.log(np.minimum(errors, HOPELESS)).mean(axis=0))
    return np.where(np.isinf(errors).mean(axis=0) > 0.5, np.inf, mean)


class Noise(NamedTuple):
    """What a model knows of each series' noise variance besides H."""

    added: np.ndarray  # (d, p): by known errors and by counting
    least: np.ndarray  # (d, p): the whole cannot be estimated below this
    estimated: np.ndarray  # (p,): False where all of it is known


@dataclass(frozen=True, eq=False)
class Pilot:
    """The d settings of the parameters that a design is judged at."""

    processes: Processes
    eigenvalues: np.ndarray  # (d, m), fastest first
    gradients: np.ndarray  # (d, 2m, m²) in Θ: of each log rate, then of each log separation
    tied: np.ndarray  # (d, m)
    spare_noise: np.ndarray  # (d, p): how far each noise variance lies above the least that it can be
    estimated: np.ndarray  # (p,): which noise variances are
    event: Event | None
    window: float = 0.0  # over which each sample is a mean

    @classmethod
    def of(cls, points: Point, noise: Noise | None = None, event: Event | None = None) -> Pilot:
        zeros = np.zeros(points.noise_var.shape)
        noise = noise or Noise(zeros, zeros, np.full(zeros.shape[1], True))
        points = points.replace(noise_var=points.noise_var + noise.added)
        standard = [_standardised(points.at(i)) for i in range(points.size)]
        *fields, variances, inverses = map(np.stack, zip(*standard, strict=True))
        processes = Processes(*fields)
        eigenvalues, gradients, tied = map(np.stack, zip(*map(_spectrum, processes.theta), strict=True))
        spare = np.maximum(points.noise_var - noise.least, 0.0) / variances
        event = None if event is None else event._replace(pushes=event.pushes @ inverses.mT)
        return cls(processes, eigenvalues, gradients, tied, spare, noise.estimated, event)

    @property
    def rates(self) -> np.ndarray:
        """The median of each rate."""
        return np.median(self.eigenvalues.real, axis=0)

    def thinned(self, count: int) -> Pilot:
        size = len(self.tied)
        which = np.linspace(0, size - 1, min(count, size)).round().astype(int)
        stacks = {
            name: getattr(self, name)[which] for name in ("eigenvalues", "gradients", "tied", "spare_noise")
        }
        event = None if self.event is None else self.event.at(which)
        return replace(self, processes=self.processes.at(which), event=event, **stacks)

    def covariance(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse information of sorted schedules `times` (s, n), and what is not identified.

        The shapes are (d, s, 2m + p, 2m + p) and (d, s, 2m + p): the log rates, the log separations and the
        noise variances, when all other parameters are estimated too. The log of an event's size stands before
        the noise variances.
        """
        given = self.processes, times
        matrix = windowed_information(*given, self.window) if self.window else information(*given)
        (d, p, m), k = self.processes.loadings.shape, matrix.shape[-1]
        gradients = np.zeros((d, 1, 2 * m + p, k))
        gradients[:, 0, :-p, : m * m], gradients[..., -p:, -p:] = self.gradients, np.eye(p)
        # What is known in advance has all but infinite information.
        held = k - p + np.flatnonzero(~self.estimated)
        matrix[..., held, held] *= 1e10
        if self.event is not None:
            shared, matrix = matrix, mean_information(self.processes, self.event, times)
            matrix[..., :k, :k] += shared
            gradients = np.pad(gradients, [(0, 0)] * 3 + [(0, matrix.shape[-1] - k)])
            gradients = np.insert(
                gradients, 2 * m, size_gradients(self.processes, self.event)[:, None], axis=2
            )
            k = matrix.shape[-1]
        # Scale to a unit diagonal, unless the entry is nothing in the parameter's natural unit.
        rates, natural = np.diagonal(self.processes.theta, axis1=1, axis2=2), np.ones((d, 1, k))
        natural[:, 0, : m * m] = (rates[:, :, None] * rates[:, None, :]).reshape(d, -1)
        scale = np.maximum(np.diagonal(matrix, axis1=2, axis2=3), 1e-10 / natural)[..., None, :] ** -0.5
        values, vectors = np.linalg.eigh(matrix * scale * scale.mT)
        # A rotation of the factors is a null direction that moves no rate, so it adds nothing here. A null
        # direction that does move one must not be dropped, as a pseudo-inverse would: that rate is not
        # identified.
        root = (gradients * scale) @ vectors / np.sqrt(np.maximum(values, NULL))[..., None, :]
        unknown = (root**2 * (values < NULL)[..., None, :]).sum(axis=-1)
        return root @ root.mT, unknown > 0.01 * (root**2).sum(axis=-1)

    def errors(self, times: np.ndarray) -> Errors:
        """The spread of the estimates under the sorted schedules `times` (s, n)."""
        covariance, lost = self.covariance(times)
        _, p, m = self.processes.loadings.shape
        variance = np.diagonal(bounded(covariance, self.spare_noise[:, None]), axis1=2, axis2=3)[..., :-p]
        lost = lost[..., :-p] | (variance > HOPELESS**2)
        lost[..., : 2 * m] |= np.tile(self.tied, 2)[:, None]
        return Errors(*np.split(np.where(lost, np.inf, np.sqrt(variance)), [m, 2 * m], axis=-1))


def bounded(covariance: np.ndarray, noise_var: np.ndarray) -> np.ndarray:
    """The covariance of normal estimates when the last p, which estimate `noise_var`, cannot be negative.

    An estimate that would be negative stops at zero, and the others follow it along their regression on it.
    That is the limit of maximum likelihood for one variance near zero. Several are taken in turn, which is
    approximate.
    """
    for i in range(-noise_var.shape[-1], 0):
        column, variance = covariance[..., i], covariance[..., i, i]
        z = np.minimum(noise_var[..., i] / np.sqrt(variance), 10.0)
        below, density = special.ndtr(-z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        kept = 1 - below - z * density + z * z * below - (density - z * below) ** 2  # Var max(N(0, 1), -z)
        covariance = (
            covariance - ((1 - kept) / variance)[..., None, None] * column[..., None] * column[..., None, :]
        )
    return covariance


def _standardised(point: Point) -> tuple[np.ndarray, ...]:
    """Θ, Z and H with P∞ = I, series of unit variance, and the rates on the diagonal of Θ (Schur form).

    After them come the series' variances, and the matrix that takes a state into this basis.
    """
    stationary = linalg.solve_continuous_lyapunov(point.theta, point.diffusion)
    sd = np.sqrt(np.maximum(np.diag(stationary), 1e-300))
    if np.linalg.eigvalsh(stationary / np.outer(sd, sd))[0] < 1e-12:
        raise InputError("The pilot's diffusion leaves a factor without variance. Use fewer factors.")
    root = np.linalg.cholesky(stationary)
    theta, rotation = linalg.schur(np.linalg.solve(root, point.theta @ root))
    loadings = point.loadings @ root @ rotation
    variance = (loadings**2).sum(axis=1) + point.noise_var
    if not variance.all():
        raise InputError(DETERMINED)
    inverse = np.linalg.inv(root @ rotation)
    return theta, loadings / np.sqrt(variance)[:, None], point.noise_var / variance, variance, inverse


def _spectrum(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A pilot's `eigenvalues`, `gradients` and `tied`, for one Θ."""
    m = len(theta)
    values, left, right = linalg.eig(theta, left=True)
    order = np.argsort(values)[::-1]
    values, left, right = values[order], left.T[order].conj(), right.T[order]
    apart = np.subtract.outer(np.log(values), np.log(values))
    distances = np.abs(apart) + np.diag(np.full(m, np.inf))
    nearest, tied = distances.argmin(axis=1), distances.min(axis=1) < TIED

    overlap = np.where(tied, 1.0, (left * right).sum(axis=1))
    d_values = (left[:, :, None] * right[:, None, :]).reshape(m, -1) / overlap[:, None]
    d_logs, separation = d_values / values[:, None], apart[np.arange(m), nearest]
    d_separation = (d_logs - d_logs[nearest]) / np.where(np.abs(separation) < TIED, 1.0, separation)[:, None]
    return values, np.vstack([d_values.real / values.real[:, None], d_separation.real]), tied
