"""Reference likelihoods that share only the system's matrices with the package's filters.

One is a grid filter, and the other a plain particle filter.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.system import Cells, System

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


class Exact(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # (n,): of the factor, given all rows
    sd: np.ndarray  # (n,)
    left_out: np.ndarray  # (n,): log p(row | all other rows)
    outlier: np.ndarray  # (n,): given all rows


def given_signal(
    family: str, y: float, signal: Any, scale: float, shape: float, trials: float, side: int
) -> Any:
    """SciPy's log-probability of a cell. `scale` is that of a family that is not a count."""
    laws = {
        "gaussian": lambda: (stats.norm, signal, scale),
        "student_t": lambda: (stats.t, shape, signal, scale),
        "poisson": lambda: (stats.poisson, np.exp(signal)),
        "negative_binomial": lambda: (stats.nbinom, shape, special.expit(np.log(shape) - signal)),
        "binomial": lambda: (stats.binom, trials, special.expit(signal)),
    }
    (law, *arguments), counts = laws[family](), FAMILIES[family].counts
    if side:
        return law.logcdf(y, *arguments) if side < 0 else law.logsf(y - counts, *arguments)
    return law.logpmf(y, *arguments) if counts else law.logpdf(y, *arguments)


def cell_density(system: System, cells: Cells, t: int, i: Any, signal: np.ndarray) -> np.ndarray:
    """The log-probability of a cell at each `signal`, with a count's normal noise integrated out."""
    family, y, noise_var = list(FAMILIES)[cells.family[i]], cells.values[t, i], system.noise_var[t, i]
    trials, side = cells.trials[t, i], cells.censored[t, i]
    rest = np.sqrt(noise_var), system.family_shape[i], trials, side
    if not FAMILIES[family].counts or noise_var == 0:
        return given_signal(family, y, signal, *rest)
    # Gauss and Hermite's rule, centred between the signal and the count, and wider than their product.
    failures = trials - y + 0.5 if family == "binomial" else np.inf
    centre = np.log(y + 0.5) - (np.log(failures) if family == "binomial" else 0.0)
    sharpness = 0.0 if side else 1 / (1 / (y + 0.5) + 1 / failures)
    precision = 1 / noise_var + sharpness
    nodes = ((signal / noise_var + centre * sharpness) / precision)[:, None] + NODES / np.sqrt(precision)
    noise = (
        -((nodes - signal[:, None]) ** 2) / (2 * noise_var) - np.log(2 * np.pi * noise_var * precision) / 2
    )
    return special.logsumexp(given_signal(family, y, nodes, *rest) + noise + NODES**2 / 2, axis=1, b=WEIGHTS)


def or_outlier(system: System, cells: Cells, t: int, density: np.ndarray) -> tuple[np.ndarray, float]:
    """A row's log-density with the chance that it is an outlier, and that part of it."""
    if not system.outlier_probability[0] or np.isnan(cells.values[t]).all():
        return density, -np.inf
    unrelated = np.log(system.outlier_probability[0]) + cells.outlier_density[t]
    return np.logaddexp(np.log1p(-system.outlier_probability[0]) + density, unrelated), unrelated


def grid_filter(system: System, cells: Cells, size: int = 801) -> Exact:
    """For one factor, on `size` states within eight stationary standard deviations."""
    steps, n = [(c.item(), q.item()) for c, q in zip(*system[:2], strict=True)], len(cells.values)
    states = np.linspace(-8, 8, size) * np.sqrt(max(q for _, q in steps))
    kernels = []
    for transition, variance in steps:
        kernel = (
            np.exp(-((states - transition * states[:, None]) ** 2) / (2 * variance))
            if variance
            else np.eye(size)
        )
        kernels.append(kernel / kernel.sum(axis=1, keepdims=True))
    predicted, fits, tops, unrelated = np.empty((n, size)), np.empty((n, size)), np.empty(n), np.empty(n)
    belief, total = np.full(size, 1 / size), 0.0
    for t in range(n):
        density = np.zeros(size)
        for i in np.flatnonzero(~np.isnan(cells.values[t])):
            density += cell_density(system, cells, t, i, system.offset[t, i] + system.loadings[i, 0] * states)
        density, unrelated[t] = or_outlier(system, cells, t, density)
        predicted[t], tops[t] = belief @ kernels[cells.gap_index[t]], density.max()
        fits[t] = np.exp(density - tops[t])
        total += np.log(predicted[t] @ fits[t]) + tops[t]
        belief = predicted[t] * fits[t] / (predicted[t] @ fits[t])
    later, others = np.ones(size), np.empty((n, size))
    for t in range(n - 1, -1, -1):
        others[t] = predicted[t] * later / (predicted[t] @ later)
        later = kernels[cells.gap_index[t]] @ (later * fits[t])
        later /= later.max()
    masses = (others * fits).sum(axis=1)
    smoothed, left_out = others * fits / masses[:, None], np.log(masses) + tops
    mean = smoothed @ states
    return Exact(total, mean, np.sqrt(smoothed @ states**2 - mean**2), left_out, np.exp(unrelated - left_out))


def bootstrap_filter(system: System, cells: Cells, rng: np.random.Generator, particles: int) -> float:
    """Particles that move blindly, for any number of factors. It needs cells that are not sharp."""
    steps, states, total = (
        list(zip(*system[:2], strict=True)),
        np.zeros((particles, system.loadings.shape[1])),
        0.0,
    )
    for t, gap in enumerate(cells.gap_index):
        transition, cov = steps[gap]
        states = states @ transition.T + rng.multivariate_normal(
            np.zeros(len(cov)), cov, particles, method="eigh"
        )
        density = np.zeros(particles)
        for i in np.flatnonzero(~np.isnan(cells.values[t])):
            signal = system.offset[t, i] + states @ system.loadings[i]
            knots = np.linspace(signal.min(), signal.max(), 600)
            density += np.interp(signal, knots, cell_density(system, cells, t, i, knots))
        density = or_outlier(system, cells, t, density)[0]
        weights = np.cumsum(np.exp(density - density.max()))
        total += np.log(weights[-1] / particles) + density.max()
        states = states[
            np.searchsorted(weights, (np.arange(particles) + rng.random()) * weights[-1] / particles)
        ]
    return total
