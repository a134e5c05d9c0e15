"""The course of the series after one disturbance, its peak, and the time that it takes to fade."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.data.limits import check_memory
from bayes_oussm.kalman.response import respond

GROWTH = 0.02  # from one time of a grid to the next, which leaves errors of about 1e-4 after interpolation
FADED = 25  # lifetimes, after which nothing is left of a mode
MOST_TURNS = 20_000  # times of a grid that serve one oscillation


class Disturbance(NamedTuple):
    """A jump of the state at time zero, a push until `duration`, and another from then on; for each draw."""

    theta: np.ndarray  # (draws, m, m)
    loadings: np.ndarray  # (draws, p, m)
    jump: np.ndarray  # (draws, m)
    push: np.ndarray  # (draws, m)
    lasting: np.ndarray  # (draws, m)
    duration: float
    own: tuple[np.ndarray, np.ndarray] | None = (
        None  # the jumps of the series' own processes, and their rates
    )

    def courses(self, times: np.ndarray, draws: slice = slice(None)) -> np.ndarray:
        """The deviations of the series, (draws, times, p). Time zero is just after the jump."""
        ends = [0.0] if self.duration == np.inf else [0.0, self.duration]
        steps, where = np.unique(np.r_[times.clip(min=0), ends], return_inverse=True)
        gaps, order, found = np.diff(steps, prepend=-np.inf), np.arange(len(steps)), []
        during, jumps = steps[:, None] <= self.duration, np.zeros((len(steps), self.jump.shape[1]))
        for k in range(len(self.theta))[draws]:
            held, jumps[0] = np.where(during, self.push[k], self.lasting[k]), self.jump[k]
            states = respond(self.theta[k], held, jumps, gaps, order) if jumps.size else jumps
            own = 0.0 if self.own is None else self.own[0][k] * np.exp(-steps[:, None] * self.own[1][k])
            found.append(states @ self.loadings[k].T + own)
        return np.stack(found)[:, where[: len(times)]] * (times >= 0)[:, None]

    def equilibrium(self, push: np.ndarray) -> np.ndarray:
        """Z Θ⁻¹ push, (draws, p): where the series settle under a push that never stops."""
        return (self.loadings @ np.linalg.solve(self.theta, push[:, :, None]))[:, :, 0]


def recovery(disturbance: Disturbance, share: float, usual: np.ndarray) -> dict[str, np.ndarray]:
    """For each draw and series, of a disturbance that ends: the peak, its time, and the times to fade.

    Those count from its end until the deviation stays within `share` of the peak, and within `usual`.
    """
    end = disturbance.duration
    shifts = np.abs(disturbance.equilibrium(disturbance.lasting))
    found = np.empty((4, *usual.shape))
    for draw, eigenvalues in enumerate(np.linalg.eigvals(disturbance.theta)):
        own = (
            np.zeros(0)
            if disturbance.own is None
            else disturbance.own[1][draw, disturbance.own[0].any(axis=0)]
        )
        after = _grid(np.append(eigenvalues, own))
        during = after[after < end * (1 - GROWTH)]
        times = np.r_[during, end + after]
        check_memory(32 * len(times) * usual.shape[1], "Following every swing of these series")
        deviations = disturbance.courses(times, slice(draw, draw + 1))[0]
        peak, when = _peak(times, deviations, kink=len(during))
        # A series that only ever rises towards its lasting shift has no last peak.
        when[(when > end) & (shifts[draw] >= np.abs(peak) * (1 - 1e-6))] = np.inf
        when[peak == 0] = 0.0
        sizes = np.abs(deviations[len(during) :])
        fading = [_last_above(after, sizes, bound) for bound in (share * np.abs(peak), usual[draw])]
        found[:, draw] = peak, when, *fading
    return dict(zip(("peak", "peak_time", "recovery_time", "time_to_usual"), found, strict=True))


def _grid(eigenvalues: np.ndarray) -> np.ndarray:
    """Times from zero that resolve every mode for as long as it lasts."""
    lifetimes = (FADED + 2 * len(eigenvalues)) / eigenvalues.real
    first = GROWTH / np.abs(eigenvalues).max()
    parts = [
        np.arange(0, first, first / 8),
        np.exp(np.arange(np.log(first), np.log(lifetimes.max()), GROWTH)),
    ]
    for frequency, lifetime in zip(eigenvalues.imag, lifetimes, strict=True):
        # Beyond `start`, the growing steps would be too long for this oscillation.
        if frequency > 0 and (start := 0.1 / frequency / GROWTH) < lifetime:
            count = min(int((lifetime - start) * frequency / 0.1), MOST_TURNS)
            parts.append(start + 0.1 / frequency * np.arange(count))
    return np.unique(np.concatenate(parts))


def _peak(times: np.ndarray, deviations: np.ndarray, kink: int) -> tuple[np.ndarray, np.ndarray]:
    """The signed extreme of each column and its time, by a parabola unless it is at an end or the `kink`."""
    sizes = np.abs(deviations)
    columns = np.arange(sizes.shape[1])
    # On a plateau, rounding would pick any time. The true peak is at its end.
    at = len(times) - 1 - (sizes >= sizes.max(axis=0) * (1 - 1e-12))[::-1].argmax(axis=0)
    around = at.clip(1, len(times) - 2) + np.array([[-1], [0], [1]])
    t = times[around]
    with np.errstate(divide="ignore", invalid="ignore"):
        secants = np.diff(sizes[around, columns], axis=0) / np.diff(t, axis=0)
        quadratic = (secants[1] - secants[0]) / (t[2] - t[0])
        gradient = secants[0] + quadratic * (t[1] - t[0])
        smooth = (around[1] == at) & (at != kink) & (secants[0] > 0) & (secants[1] < 0)
        offset = np.where(smooth, -gradient / (2 * quadratic), 0.0)
        rise = np.where(smooth, gradient * offset / 2, 0.0)
    return np.sign(deviations[at, columns]) * (sizes[at, columns] + rise), times[at] + offset


def _last_above(times: np.ndarray, sizes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """When each column last falls to its bound: zero if it is never above, infinity if it stays there."""
    above = sizes > bounds
    columns = np.arange(sizes.shape[1])
    last = np.minimum(len(times) - 1 - above[::-1].argmax(axis=0), len(times) - 2)
    before = sizes[last, columns]
    with np.errstate(all="ignore"):
        part = (before - bounds) / (before - sizes[last + 1, columns])
        crossing = times[last] + part * (times[last + 1] - times[last])
    return np.where(above[-1], np.inf, np.where(above.any(axis=0), crossing, 0.0))
