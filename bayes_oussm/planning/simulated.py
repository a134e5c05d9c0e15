"""The Fisher information under windows or a changing speed, from the filter's errors on simulated records.

A parameter that moves a cell's prediction by a of its sds, and the log of that sd by b, gains a² + 2 b²
there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_oussm.data.limits import MAX_FACTORS, check_memory
from bayes_oussm.data.term_names import TARGETS
from bayes_oussm.errors import InputError
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.terms import Terms
from bayes_oussm.planning.information import Processes
from bayes_oussm.results.checks.innovations import Sequential

CELLS = 6000  # Short records are repeated up to so many, which leaves an error of about 2% in an sd.
STEP = 1e-5
CALLED = 0.95  # the probability from which a fit's findings call a system slowing
_ENTRIES = ("theta", "loadings", "noise_var")


def windowed_information(processes: Processes, times: np.ndarray, window: float) -> np.ndarray:
    """As `information.information`, for means over windows of this width."""
    each = [
        [_information(_point(processes, k), *_rows(processes, own, window), _ENTRIES) for own in times]
        for k in range(len(processes.theta))
    ]
    return np.array(each)


def power(processes: Processes, times: np.ndarray, window: float, slowing: float) -> dict[str, float]:
    """The chance of finding a speed that ends at `slowing` times its start, averaged over the draws."""
    rows, records = _rows(processes, times, window)
    terms = Terms(["trend"], [times[0], times[-1]], [times[0] - window / 2], {}, [], {}, {}, [0.5], [1.0])
    rows, changes = (
        replace(rows, terms=terms, changing=dict.fromkeys(TARGETS, np.zeros(1, int))),
        [f"{x}_change" for x in TARGETS],
    )
    errors = []
    for k in range(len(processes.theta)):
        point = _point(processes, k).replace(
            **dict(zip(changes, np.log([[slowing], [1.0], [1.0]]), strict=True))
        )
        matrix = _information(point, rows, records, (*_ENTRIES, *changes))
        scale = 1 / np.sqrt(np.diag(matrix) + 1e-12)
        scaled, at = matrix * np.outer(scale, scale) + 1e-10 * np.eye(len(scale)), len(scale) - 3
        errors.append([scale[at] * np.sqrt(np.linalg.inv(own)[at, at]) for own in (scaled, scaled[:-2, :-2])])
    chances = ndtr(abs(np.log(slowing)) / np.array(errors) - ndtri(CALLED)).mean(axis=0)
    return {
        "log_ratio_se": float(np.median(errors, axis=0)[0]),
        "power": chances[0],
        "power_speed_only": chances[1],
    }


def _point(processes: Processes, k: int) -> Point:
    theta, loadings, noise_var = (getattr(processes, name)[k] for name in _ENTRIES)
    # A finite difference must not reach below zero.
    noise_var, mean = np.maximum(noise_var, 2 * STEP), np.zeros((1, len(loadings)))
    return Point(theta=theta, diffusion=theta + theta.T, loadings=loadings, noise_var=noise_var, mean=mean)


def _rows(processes: Processes, times: np.ndarray, window: float) -> tuple[Rows, int]:
    """Of several records, and their number."""
    (_, p, m), n = processes.loadings.shape, len(times)
    records = -(-CELLS // (n * p))
    check_memory(32 * records * n * p * (m * m + p * m + p + 10), f"A simulated design of {n:,} samples")
    rows = Rows.gaussian(np.tile(times, records), np.arange(records).repeat(n), np.zeros((records * n, p)))
    rows = replace(
        rows, own_means=False, window=np.tile([-window / 2, window / 2], (records * n, 1)) if window else None
    )
    if window and (size := m * rows.blocks) > MAX_FACTORS:
        raise InputError(
            f"These factors and their open windows are {size} states, past the limit of {MAX_FACTORS}."
        )
    return rows, records


def _information(point: Point, rows: Rows, records: int, names: Sequence[str]) -> np.ndarray:
    """Of one record, in the entries of the fields with these `names`. Σ is Θ + Θᵀ."""
    rows = replace(rows, values=simulate(rows, point, np.random.default_rng(0))[2])
    sd, derivatives = Sequential.of(rows, point).sd, []

    def moved(name: str, change: np.ndarray) -> np.ndarray:
        other = point.replace(**{name: point[name] + change})
        found = Sequential.of(rows, other.replace(diffusion=other.theta + other.theta.T))
        return np.ravel([found.beliefs.sequential_mean / sd, np.sqrt(2) * np.log(found.sd)])

    for name in names:
        step = STEP * (np.diag(point.theta).min() if name == "theta" else 1.0)
        for change in step * np.eye(point[name].size).reshape(-1, *point[name].shape):
            derivatives.append((moved(name, change) - moved(name, -change)) / (2 * step))
    return np.asarray(np.array(derivatives) @ np.array(derivatives).T / records)
