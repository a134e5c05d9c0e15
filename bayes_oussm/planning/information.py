"""The exact Fisher information of a schedule, in time linear in its length.

With innovations v and their covariances F, the information is the sum over the samples of

    ½ tr(F⁻¹ ∂ᵢF F⁻¹ ∂ⱼF) + E[∂ᵢvᵀ F⁻¹ ∂ⱼv].

The parameters are the entries of Θ, Z and H, in that order, in a basis where P∞ = I. The mean is left out: in
a Gaussian model it is orthogonal to the parameters of the covariance, so estimating it costs them nothing.

Derivatives in all k parameters have the shape (..., rows, k, columns), so that a product from either side is
one matrix multiplication.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_oussm.data.limits import check_memory
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.general import beliefs
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.system import Cells, System
from bayes_oussm.planning.exponentials import exponentials

LEAST_VARIANCE = 1e-12  # of an innovation, relative to its series; below it, rounding errors take over
BATCH_BYTES = 2**25

DETERMINED = (
    "The pilot gives some value no variance, given the others, so the information is infinite. This happens "
    "when noise_var is zero for a repeated time, or for more series than there are factors. Give the series "
    "some noise."
)


class Processes(NamedTuple):
    """A stack of d processes whose states have the identity as their stationary covariance."""

    theta: np.ndarray  # (d, m, m)
    loadings: np.ndarray  # (d, p, m)
    noise_var: np.ndarray  # (d, p)

    def at(self, which: slice | np.ndarray) -> Processes:
        return Processes(*(field[which] for field in self))


class Update(NamedTuple):
    """The filter at one sample, for each process and schedule."""

    prior: np.ndarray  # P
    variance: np.ndarray  # F
    precision: np.ndarray  # F⁻¹
    gain: np.ndarray  # K
    posterior: np.ndarray  # P - K F Kᵀ
    carry: np.ndarray  # L = C (I - K Z), which takes an error of the predicted state to the next sample


def information(processes: Processes, times: np.ndarray) -> np.ndarray:
    """The information in s sorted schedules of n times, `times` (s, n), as an array (d, s, k, k).

    Here k = m² + pm + p. The matrix is singular, since a rotation of the factors changes nothing.
    """
    d, p, m = processes.loadings.shape
    k = m * m + p * m + p
    parts = list(batches(processes, times))
    out = np.empty((d, len(times), k, k))
    for down, across in parts:
        out[down, across] = _information(processes.at(down), times[across])
    return out


def batches(processes: Processes, times: np.ndarray, more: int = 0) -> Iterator[tuple[slice, slice]]:
    """Slices of the processes and of the schedules that fit in memory, with `more` bytes for each pair."""
    (d, p, m), (s, n) = processes.loadings.shape, times.shape
    k = m * m + p * m + p
    each = more + 8 * (n * (8 * m * m + 2 * p * p + p * (2 * m + 18) + m**4) + 12 * k * (m + p) ** 2)
    check_memory(each + 32 * d * s * k * k, f"The information in {n:,} samples of {p} series")
    across = min(s, max(1, BATCH_BYTES // each))
    down = max(1, BATCH_BYTES // (each * across))
    for i in range(0, d, down):
        for j in range(0, s, across):
            yield slice(i, i + down), slice(j, j + across)


def filtered(
    processes: Processes, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Update]]:
    """Which gap follows each sample, (n, s); the gaps' `exponentials`; and the filter at each sample."""
    gaps, index = np.unique(np.diff(times, append=times[:, -1:]), return_inverse=True)
    index = index.reshape(times.shape).T
    changes, d_changes = exponentials(processes.theta, gaps)
    return index, changes, d_changes, _updates(processes, changes, index)


def _information(processes: Processes, times: np.ndarray) -> np.ndarray:
    """The derivative of the predicted state a follows ∂a' = L ∂a + A a + G v.

    Its covariance between all pairs of parameters is never formed. What enters it at each sample is weighted
    instead by N, the sum of its effects on all later innovations, which one backward pass gives.
    """
    (d, p, m), s = processes.loadings.shape, len(times)
    index, changes, d_changes, updates = filtered(processes, times)
    z, eye = processes.loadings[:, None], np.eye(m)

    weights = [np.zeros((d, s, m, m))]
    for update in updates[:0:-1]:
        weights.append(z.mT @ update.precision @ z + update.carry.mT @ weights[-1] @ update.carry)

    k = m * m + p * m + p
    units = np.eye(k)
    d_z = units[:, m * m : -p].reshape(k, p, m).swapaxes(0, 1).copy()
    d_h = (units[:, -p:, None] * np.eye(p)).swapaxes(0, 1).copy()
    d_c, d_prior, cross = np.zeros((3, d, s, m, k, m))  # `cross` is E[∂a aᵀ].
    total = np.zeros((d, s, k, k))
    for gap, update, weight in zip(index, updates, weights[::-1], strict=True):
        prior, variance, precision, gain, posterior, carry = update
        c, known = eye + changes[:, gap], eye - prior  # `known` is the covariance of a.
        d_c[..., : m * m, :] = d_changes[:, gap]
        pushed = c @ gain

        d_covariance = _right(d_prior, z.mT) + _left(prior, _transposed(d_z))
        d_variance = _left(z, d_covariance) + _right(d_z, prior @ z.mT) + d_h
        pushed_d_z = _left(pushed, d_z)
        a = d_c - pushed_d_z
        g_variance = _right(d_c, gain @ variance) + _left(c, d_covariance) - _left(pushed, d_variance)
        carried, driven = _left(carry, cross), _right(a, known)
        relative = _left(precision, d_variance)

        total += _inner(
            (0.5 * relative, _transposed(relative)),
            (_left(precision, 2 * _left(z, cross) + _right(d_z, known)), d_z),
            (_left(weight, 2 * carried + driven), a),
            (_left(weight, g_variance), _right(g_variance, precision)),
        )

        cross = _right(carried + driven, c.mT) + _right(g_variance, pushed.mT)
        half = _right(d_c, (eye - posterior) @ c.mT) + _right(pushed_d_z, posterior @ c.mT)
        d_prior = _right(_left(carry, d_prior), carry.mT) + _right(_left(pushed, d_h), pushed.mT)
        d_prior -= half + _transposed(half)
    return (total + total.mT) / 2


def _updates(processes: Processes, changes: np.ndarray, index: np.ndarray) -> list[Update]:
    """From the filter's covariances, for which each schedule is a subject."""
    (d, p, m), (n, s) = processes.loadings.shape, index.shape
    eye, zeros = np.eye(m), np.zeros((s * n, p))
    changes = np.concatenate(
        [changes, np.broadcast_to(-eye, (d, 1, m, m))], axis=1
    )  # The last starts afresh.
    cells = Cells.of(
        zeros, ["gaussian"] * p, np.vstack([np.full(s, changes.shape[1] - 1), index[:-1]]).T.ravel()
    )
    prior, posterior = np.empty((2, n, d, s, m, m))
    for k, (change, z, noise_var) in enumerate(zip(changes, *processes[1:], strict=True)):
        # Q = I - C Cᵀ, rearranged so that nothing cancels for a tiny gap.
        process_cov = -(change + (eye + change) @ change.mT)
        system = System(eye + change, process_cov, z, zeros, zeros + noise_var, np.ones(p), np.zeros(1))
        if not (found := beliefs(system, cells, Method.KALMAN, smoothing=False)).sound:
            raise InputError(DETERMINED)
        prior[:, k], posterior[:, k] = found.tape.covs[:, :2].reshape(s, n, 2, m, m).transpose(2, 1, 0, 3, 4)  # type: ignore[union-attr]
    z, h = processes.loadings[:, None], processes.noise_var[:, None, :, None] * np.eye(p)
    variance = z @ prior @ z.mT + h
    precision = np.linalg.inv(variance)
    sharpness = np.diagonal(variance[0], axis1=-2, axis2=-1) * np.diagonal(precision, axis1=-2, axis2=-1)
    if not 0 < sharpness.min() <= sharpness.max() < 1 / LEAST_VARIANCE:
        raise InputError(DETERMINED)
    gain = prior @ z.mT @ precision
    carry = (eye + changes[:, index].swapaxes(0, 1)) @ (eye - gain @ z)
    return list(map(Update, prior, variance, precision, gain, posterior, carry))


def _left(matrix: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    product = matrix @ derivatives.reshape(*derivatives.shape[:-2], -1)
    return product.reshape(*product.shape[:-1], *derivatives.shape[-2:])


def _right(derivatives: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    product = derivatives.reshape(*derivatives.shape[:-3], -1, derivatives.shape[-1]) @ matrix
    return product.reshape(*product.shape[:-2], *derivatives.shape[-3:-1], -1)


def _transposed(derivatives: np.ndarray) -> np.ndarray:
    return derivatives.swapaxes(-3, -1)


def _inner(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The sum over the pairs (X, Y) of tr(Xᵢ Yⱼᵀ), shape (..., k, k)."""

    def flat(derivatives: np.ndarray) -> np.ndarray:
        return derivatives.swapaxes(-3, -2).reshape(*derivatives.shape[:-3], derivatives.shape[-2], -1)

    return np.asarray(sum(flat(x) @ flat(y).mT for x, y in pairs))
