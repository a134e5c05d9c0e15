"""The processes and the data that are timed."""

from typing import NamedTuple

import numpy as np

import bayes_oussm as bo
from bayes_oussm.kalman.schedule import schedule


class Workload(NamedTuple):
    params: bo.Parameters
    times: np.ndarray
    values: np.ndarray

    def arguments(self) -> tuple[np.ndarray, ...]:
        """For the kernel and the scan."""
        params, residuals = self.params, np.ascontiguousarray(self.values - self.params.mean)
        return (
            params.theta,
            params.diffusion,
            params.loadings,
            params.noise_var,
            residuals,
            *schedule(self.times)[:2],
        )


def workload(times: np.ndarray, p: int, m: int, *, missing: float = 0.0, seed: int = 0) -> Workload:
    """Coupled rates from 1 to 0.05, as in the paper's fits, and noise up to a third of the signal."""
    rng, rates = np.random.default_rng(seed), np.geomspace(1, 0.05, m)
    twist = np.triu(rng.normal(size=(m, m)), 1) * np.sqrt(np.outer(rates, rates)) / 2
    loadings = rng.normal(size=(p, m)) * np.sqrt(2 * rates / m)
    params = bo.Parameters(np.diag(rates) + twist - twist.T, loadings, rng.uniform(0.05, 0.35, p), 0.0)
    values = bo.simulate(params, times, seed=rng).to_numpy()
    return Workload(params, times, np.where(rng.random(values.shape) < missing, np.nan, values))


def uneven(n: int) -> np.ndarray:
    """Times whose gaps all differ."""
    return np.cumsum(np.random.default_rng(1).exponential(size=n))
