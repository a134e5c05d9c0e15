"""Seeded processes and cells for the general filter."""

from typing import NamedTuple

import numpy as np
from cases import random_params

from bayes_oussm.kalman import general
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.methods import Method, choose_method
from bayes_oussm.kalman.paths import draw_states
from bayes_oussm.kalman.process import Process
from bayes_oussm.kalman.schedule import Schedule, schedule
from bayes_oussm.kalman.system import Cells


class Case(NamedTuple):
    process: Process
    schedule: Schedule
    cells: Cells
    method: Method

    @property
    def system(self):
        return self.process.system(self.schedule)

    @property
    def given(self):
        return self.system, self.cells, self.method

    @property
    def times(self):
        return np.cumsum(np.nan_to_num(self.schedule.gaps, posinf=0)[self.cells.gap_index])

    def changed(self, **fields):
        return self._replace(process=self.process._replace(**fields))

    def log_likelihood(self):
        return general.value_and_gradient(*self.given)[0]


def general_case(families, m=2, n=24, *, options=(), seed=0, subjects=2, mean=1.0, noise=1.0):
    """`options` may hold shocks, initial, levels, white, outliers, censored and sweeps."""
    rng, p = np.random.default_rng([seed, m, n]), len(families)
    params, subject = random_params(rng, m, p), np.arange(n) * subjects // n
    steps = schedule(np.cumsum(rng.choice([0.3, 1, 1, 2.5], n)), subject, apart=True)
    sd = np.sqrt(np.diag(params.loadings @ stationary(params.theta, params.diffusion) @ params.loadings.T))
    has_noise = np.array([FAMILIES[name].has_noise for name in families])
    process = Process(
        params.theta,
        params.diffusion,
        params.loadings / sd[:, None],
        noise * rng.uniform(0.05, 0.3, (n, p)) * has_noise,
        mean + 0.3 * rng.normal(size=(n, p)),
        amplitude=np.sqrt(rng.uniform(0.5, 2, len(steps.gaps))) if "shocks" in options else None,
        initial_cov=np.eye(m) + 0.4 if "initial" in options else None,
        constant_loadings=np.diag(np.sqrt(rng.uniform(0.2, 1, p))) if "levels" in options else None,
        white_loadings=rng.uniform(0.2, 0.6, (p, 1)) if "white" in options else None,
        family_shape=rng.uniform(3, 6, p),
        outlier_probability=np.array([0.05]) if "outliers" in options else None,
    )
    if "shocks" in options:  # Each gap has an amplitude of its own.
        steps = steps._replace(owners=np.arange(len(steps.gaps)))
    system, trials = process.system(steps), rng.integers(5, 40, (n, p)).astype(float)

    def simulated():
        values = system.offset + draw_states(system, steps.gap_index, rng) @ system.loadings.T
        for name in (name for name in FAMILIES if name in families):
            at = np.array(families) == name
            more = {
                "noise_var": system.noise_var[:, at],
                "shape": system.family_shape[at],
                "trials": trials[:, at],
            }
            values[:, at] = FAMILIES[name].draw(rng, values[:, at], **more)
        return values

    values, given = simulated(), {"trials": trials}
    if "outliers" in options:
        values[5::40] = simulated()[5::40]
    if "censored" in options:
        low, high = np.quantile(values, [0.25, 0.85], axis=0, method="nearest")
        given["censored"] = (values >= high).astype(np.intp) - (values <= low)
        values = np.clip(values, low, high)
        values = np.where(np.array(families) == "binomial", np.minimum(values, trials), values)
    values[rng.random((n, p)) < 0.1] = np.nan
    values[n // 3] = np.nan
    if "outliers" in options:
        given["outlier_density"] = -2.5 * (~np.isnan(values)).sum(axis=1)
    method = choose_method(families, **{name: name in options for name in ("censored", "outliers", "sweeps")})
    return Case(process, steps, Cells.of(values, families, steps.gap_index, **given), method)


def stationary(theta, diffusion):
    eye = np.eye(len(theta))
    return np.linalg.solve(np.kron(theta, eye) + np.kron(eye, theta), diffusion.ravel()).reshape(eye.shape)
