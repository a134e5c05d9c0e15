"""Do refits spread as a design predicts, and does the proposed schedule beat equal spacing?

Run with ``python -m models.sampling_design``. It writes results/sampling_design.csv.

The process has the rates 1.05 and 0.05 a day, and the loadings and diffusion that the paper prints for
Eubacterium and Clostridium. The paper gives no noise variances, so they are those of the two-factor maximum
on ``datasets.gut("eubacterium_clostridium")``: 0 and 0.33. Zero lies on the boundary, so one study gives both
0.33.
"""

from __future__ import annotations

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_oussm as bo

RATES = np.array([1.05, 0.05])
RESULTS = Path(__file__).parent / "results" / "sampling_design.csv"


class Study(NamedTuple):
    samples: int
    span: float
    min_gap: float
    first_noise_var: float
    refits: int


STUDIES = {
    "year, whole days": Study(100, 365, 1, 0.0, refits=300),
    "year, whole hours": Study(100, 365, 1 / 24, 0.0, refits=300),
    "decade, quarter days": Study(1000, 3650, 0.25, 0.0, refits=200),
    "decade, quarter days, both noisy": Study(1000, 3650, 0.25, 0.33, refits=200),
}


def process(first_noise_var: float) -> bo.Parameters:
    return bo.Parameters(
        theta=np.diag(RATES),
        loadings=[[1.0060, 0.1381], [0.3248, 0.3095]],
        noise_var=[first_noise_var, 0.33],
        mean=0.0,
        diffusion=[[1, -0.162], [-0.162, 1]],
    )


def refitted_rates(truth: bo.Parameters, times: np.ndarray, refits: int, seed: int) -> np.ndarray:
    """The rates at the best maximum from four starts and the truth, shape (refits, m). None is dropped."""
    rng, rates = np.random.default_rng(seed), []
    for _ in range(refits):
        model = bo.OUSSM(bo.simulate(truth, times, rng), truth.factors)
        rates.append(model.fit_mle(starts=4, start=truth, cores=1).params.eigenvalues.real)
    return np.array(rates)


def run(study: Study, seed: int = 0) -> pd.DataFrame:
    """The predicted and the observed errors by schedule and mode, all relative to the true rate.

    `sd` is the standard deviation of the refits, and `robust_sd` their interquartile range over 1.349, which
    a few wild fits do not move. `median_error` is the median distance from the truth.
    """
    truth, tables = process(study.first_noise_var), {}
    plan = bo.design(truth, study.samples, study.span, min_gap=study.min_gap, seed=seed)
    for name, times in plan.schedules.items():
        ratios = refitted_rates(truth, times, study.refits, seed) / RATES
        lower, median, upper = np.quantile(ratios, [0.25, 0.5, 0.75], axis=0)
        tables[name] = pd.DataFrame(
            {
                "predicted": plan.table.loc[name, "relative_error"],
                "sd": ratios.std(axis=0, ddof=1),
                "robust_sd": (upper - lower) / 1.349,
                "median_bias": median - 1,
                "median_error": np.median(np.abs(ratios - 1), axis=0),
                "within_factor_2": ((ratios > 0.5) & (ratios < 2)).mean(axis=0),
                "refits": study.refits,
            }
        )
    return pd.concat(tables, names=["schedule"])


def main() -> None:
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)  # Each refit would log its warnings.
    results = pd.concat({name: run(study) for name, study in STUDIES.items()}, names=["study"])
    RESULTS.parent.mkdir(exist_ok=True)
    results.to_csv(RESULTS, float_format="%.4g")
    print(results.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
