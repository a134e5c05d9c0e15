"""Measures of the stability of dx = A x dt, for a stack of stable matrices A, in Euclidean lengths."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.linalg import expm

STEPS = 16  # of one length, before that doubles
PATIENCE = 2000  # the steps for which their length also resolves the fastest oscillation


def slowest_rate(drift: np.ndarray) -> np.ndarray:
    """The rate at which every deviation dies out in the end: the asymptotic resilience."""
    return -np.linalg.eigvals(drift).real.max(axis=1)


def reactivity(drift: np.ndarray) -> np.ndarray:
    """The fastest rate at which a deviation can grow at first. Its negative is the initial resilience."""
    return np.linalg.eigvalsh((drift + drift.mT) / 2)[:, -1]


def interaction_share(drift: np.ndarray, lag: float) -> np.ndarray:
    """det(B)^(2/m) for B = exp(A lag), after Ives et al. (2003)."""
    return np.exp(2 * lag * np.trace(drift, axis1=1, axis2=2) / drift.shape[1])


def amplification(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest ‖exp(A t)‖, and that t. They are 1 and 0 where no deviation grows."""
    sizes = np.ones(len(drift))
    times = np.zeros(len(drift))
    if (reactive := reactivity(drift) > 0).any():
        drift = drift[reactive]
        early, late = _around_largest(drift)
        for _ in range(24):
            middle = (early + late) / 2
            directions, values, _ = np.linalg.svd(expm(drift * middle[:, None, None]))
            growing = np.einsum("di,dij,dj->d", directions[:, :, 0], drift, directions[:, :, 0]) > 0
            early = np.where(growing, middle, early)
            late = np.where(growing, late, middle)
        sizes[reactive] = np.maximum(values[:, 0], 1.0)
        times[reactive] = middle
    return sizes, times


def _around_largest(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of the time with the largest norm, on a grid whose steps grow.

    Once the norm is back at 1 it can never pass its earlier values, since it is submultiplicative.
    """
    step = 0.05 / np.linalg.norm(drift, axis=(1, 2))
    frequency = np.abs(np.linalg.eigvals(drift).imag).max(axis=1)
    transition = expm(drift * step[:, None, None])
    flow = np.broadcast_to(np.eye(drift.shape[1]), drift.shape).copy()
    now = np.zeros(len(drift))
    largest = np.ones(len(drift))
    when = now.copy()
    reach = step.copy()
    active = np.arange(len(drift))
    for count in itertools.count(1):
        flow[active] = flow[active] @ transition[active]
        now[active] += step[active]
        norms = np.linalg.norm(flow[active], ord=2, axis=(1, 2))
        better = active[norms > largest[active]]
        largest[active] = np.maximum(largest[active], norms)
        if count % STEPS == 0:
            longer = active[(step[active] * frequency[active] < 0.05) | (count > PATIENCE)]
            transition[longer] = transition[longer] @ transition[longer]
            step[longer] *= 2
        when[better] = now[better]
        reach[better] = step[better]
        active = active[(norms > 1) & (norms < 1e100)]
        if not len(active):
            break
    return np.maximum(when - reach, 0.0), when + reach


def stochastic_invariability(drift: np.ndarray) -> np.ndarray:
    """½ / ‖(A ⊗ I + I ⊗ A)⁻¹‖: how little variance the worst white noise causes (Arnoldi et al. 2016)."""
    m = drift.shape[1]
    # The worst noise is a covariance, so an orthonormal basis of the symmetric matrices is enough.
    rows, columns = np.triu_indices(m)
    weights = np.where(rows == columns, 1.0, np.sqrt(2))
    basis = np.zeros((len(rows), m, m))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1 / weights

    def smallest(matrix: np.ndarray) -> float:
        moved = matrix @ basis
        return np.linalg.svd((moved + moved.mT)[:, rows, columns] * weights, compute_uv=False)[-1]

    return np.array([smallest(matrix) / 2 for matrix in drift])


def deterministic_invariability(drift: np.ndarray) -> np.ndarray:
    """1 / max ‖(iω - A)⁻¹‖ over ω: how little the worst periodic forcing moves it (Arnoldi et al. 2016).

    γ is a singular value of iω - A exactly when iω is an eigenvalue of [[A, γ], [-γ, -Aᵀ]]. So any ω that
    does better than γ lies between two such frequencies, and trying their midpoints finds the global optimum.
    """
    eye = np.eye(drift.shape[1])

    def least(matrices: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        values = [
            np.linalg.svd(1j * omega[:, None, None] * eye - matrices, compute_uv=False)[:, -1]
            for omega in frequencies.T
        ]
        return np.min(values, axis=0)

    best = least(drift, np.c_[np.zeros(len(drift)), np.linalg.eigvals(drift).imag])
    active = np.arange(len(drift))
    while len(active):
        matrices = drift[active]
        level = best[active, None, None] * eye
        crossings = np.linalg.eigvals(np.block([[matrices, level], [-level, -matrices.mT]]))
        frequencies = np.sort(crossings.imag, axis=1)[:, len(eye) - 1 :]
        found = least(matrices, (frequencies[:, 1:] + frequencies[:, :-1]) / 2)
        improved = found < best[active] * (1 - 1e-12)
        active = active[improved]
        best[active] = found[improved]
    return best
