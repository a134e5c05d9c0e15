"""The power spectrum of the signal, and the data's periodogram beside what the model expects of it."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayes_oussm.data.limits import check_memory
from bayes_oussm.errors import InputError, tails
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import process_of
from bayes_oussm.results.dynamics.draws import DynamicsDraws
from bayes_oussm.results.requests import request

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.results.fit import Fit

MAX_FREQUENCIES = 10_000
BANDS, PER_BAND = 30, 12  # of the periodogram, and the most Fourier frequencies that one averages
DRAWS, REPLICATES = 400, 100


def spectrum(fit: Fit, frequencies: ArrayLike | None, level: float, subject: str | None) -> xr.Dataset:
    import xarray as xr

    model, draws = fit.specification, DynamicsDraws.of(fit, DRAWS, level, subject)
    bands = _bands(model) if frequencies is None else list(_checked(frequencies)[:, None])
    centres, rows = np.array([band.mean() for band in bands]), request(model, subject).rows
    count = int(np.clip(2e7 / rows.values.size, 20, REPLICATES))
    cells = (len(draws.theta) + 4 * PER_BAND * count) * len(bands) + 3 * count * len(rows.times)
    check_memory(16 * cells * len(model.data.series), f"A spectrum at {len(bands):,} frequencies")
    found = draws.summary("density", np.array([_density(draws, k, centres) for k in range(len(draws.theta))]))

    points, rng, best = fit.some_points(count), np.random.default_rng(0), fit.best_point
    records = [(rows.values, best)]
    records += [(simulate(rows, x := points.at(k % points.size), rng)[2], x) for k in range(count)]
    anomalies = [rows.measurement.working(y, rows.exposure) - process_of(rows, x).mean for y, x in records]
    power = _periodogram(rows, np.stack(anomalies, axis=1), np.concatenate(bands))
    sizes = np.array([len(band) for band in bands])
    power = np.add.reduceat(power, np.cumsum(sizes) - sizes) / sizes[:, None, None]
    lower, upper = np.quantile(power[:, 1:], tails(level), axis=1)
    found |= {"periodogram": power[:, 0], "expected": power[:, 1:].mean(axis=1)}
    found |= {"expected_lower": lower, "expected_upper": upper}
    with np.errstate(divide="ignore"):
        coords = {"frequency": centres, "period": ("frequency", 1 / centres), "series": [*model.data.series]}
    return xr.Dataset(
        {name: (("frequency", "series"), x) for name, x in found.items()}, coords, {"level": level}
    )


def _checked(frequencies: ArrayLike) -> np.ndarray:
    try:
        values = np.array(frequencies, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("frequencies must be numbers, in cycles per unit of time.") from None
    if values.ndim > 1 or not 0 < len(values) <= MAX_FREQUENCIES:
        raise InputError(f"A spectrum needs a list of 1 to {MAX_FREQUENCIES:,} frequencies.")
    if not ((values >= 0) & (values < 1e30)).all():
        raise InputError("frequencies must be finite and not negative.")
    return values


def _bands(model: Specification) -> list[np.ndarray]:
    """The Fourier frequencies of a typical record up to the Nyquist frequency, in bands of one log width."""
    rows = model.rows.take(model.rows.observed)
    spans = [np.ptp(times) for times in np.split(rows.times, np.flatnonzero(np.diff(rows.subject)) + 1)]
    span = np.median([x for x in spans if x > 0]) + model.sampling.gap
    edges = np.unique(np.geomspace(1, max(span / model.sampling.gap / 2, 1) + 1, BANDS + 1).astype(int))
    return [
        np.unique(np.linspace(first, after - 1, PER_BAND).round()) / span for first, after in pairwise(edges)
    ]


def _density(draws: DynamicsDraws, k: int, frequencies: np.ndarray) -> np.ndarray:
    """One-sided, so that it integrates to the signal's variance: (frequencies, p)."""
    omega, z, rate = 2 * np.pi * frequencies[:, None], draws.loadings[k], draws.own_rate[k]
    gain = z @ np.linalg.inv(draws.theta[k] + 1j * omega[:, :, None] * np.eye(z.shape[1]))
    shared = np.vecdot(gain, gain @ draws.diffusion[k]).real
    return np.asarray(2 * (shared + 2 * rate * draws.own_sd[k] ** 2 / (rate**2 + omega**2)))


def _periodogram(rows: Rows, anomalies: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Schuster's, at any times, averaged over the subjects. Frequencies take the place of the n rows."""
    total, cells = np.zeros((len(frequencies), *anomalies.shape[1:])), np.zeros(anomalies.shape[2])
    for own in np.split(np.arange(len(rows.times)), np.flatnonzero(np.diff(rows.subject)) + 1):
        times, seen = rows.times[own] - rows.times[own[0]], ~np.isnan(rows.values[own])
        count, x = seen.sum(axis=0), np.where(seen[:, None], anomalies[own], 0.0)
        x = (seen[:, None] * (x - x.sum(axis=0) / np.maximum(count, 1))).reshape(len(own), -1)
        spans = np.where(seen, times[:, None], -np.inf).max(0) - np.where(seen, times[:, None], np.inf).min(0)
        gaps = spans.clip(0) / np.maximum(count - 1, 1)
        for some in np.array_split(np.arange(len(frequencies)), 1 + len(frequencies) * len(own) // 10**6):
            phases = 2 * np.pi * frequencies[some, None] * times
            power = (np.cos(phases) @ x) ** 2 + (np.sin(phases) @ x) ** 2
            total[some] += 2 * gaps * power.reshape(len(some), *total.shape[1:])
        cells += count * (gaps > 0)
    return total / np.where(cells > 0, cells, np.nan)
