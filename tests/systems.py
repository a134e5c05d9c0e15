"""Seeded systems and cells for the general filter."""

import numpy as np
from cases import random_params

from bayes_oussm.kalman import general
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.schedule import schedule
from bayes_oussm.kalman.system import Cells, System

NONE, NO_ROWS = np.zeros(0), np.zeros((0, 0))


def general_case(families, m=2, n=24, *, options=(), seed=0, subjects=2, mean=1.0, noise=1.0):
    """`options` may hold shocks, initial, levels, outliers, censored and sweeps."""
    rng, p = np.random.default_rng([seed, m, n]), len(families)
    params, subject = random_params(rng, m, p), np.arange(n) * subjects // n
    gaps, gap_index, _ = schedule(np.cumsum(rng.choice([0.3, 1, 1, 2.5], n)), subject, apart=True)
    sd = np.sqrt(np.diag(params.loadings @ stationary(params.theta, params.diffusion) @ params.loadings.T))
    has_noise = np.array([FAMILIES[name].has_noise for name in families])
    system = System(
        params.theta,
        params.diffusion,
        params.loadings / sd[:, None],
        noise * rng.uniform(0.05, 0.3, (n, p)) * has_noise,
        mean + 0.3 * rng.normal(size=(n, p)),
        gaps,
        rng.uniform(0.5, 2, len(gaps)) if "shocks" in options else np.ones(len(gaps)),
        np.eye(m) + 0.4 if "initial" in options else NO_ROWS,
        rng.uniform(0.2, 1, p) if "levels" in options else NONE,
        rng.uniform(3, 6, p),
        np.array([0.05]) if "outliers" in options else NONE,
    )
    codes = np.array([list(FAMILIES).index(name) for name in families])
    trials = rng.integers(5, 40, (n, p)).astype(float)
    sweeps = np.ones(int("sweeps" in options), np.intp)
    cells = Cells(np.zeros((n, p)), codes, trials, NO_ROWS.astype(np.intp), NONE, sweeps, gap_index)
    values = general.simulate(system, cells, rng)[2]
    if "outliers" in options:
        values[5::40] = general.simulate(system, cells, rng)[2][5::40]
    if "censored" in options:
        low, high = np.quantile(values, [0.25, 0.85], axis=0, method="nearest")
        cells = cells._replace(censored=(values >= high).astype(np.intp) - (values <= low))
        values = np.clip(values, low, high)
        values = np.where(np.array(families) == "binomial", np.minimum(values, trials), values)
    values[rng.random((n, p)) < 0.1] = np.nan
    values[n // 3] = np.nan
    if "outliers" in options:
        cells = cells._replace(stray=-2.5 * (~np.isnan(values)).sum(axis=1))
    return system, cells._replace(values=values)


def stationary(theta, diffusion):
    eye = np.eye(len(theta))
    return np.linalg.solve(np.kron(theta, eye) + np.kron(eye, theta), diffusion.ravel()).reshape(eye.shape)
