"""Series with processes of their own, at 334 rows and three factors: how a gradient grows with the series,
and a whole maximum-likelihood fit beside statsmodels'."""

import logging
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from statsmodels.tsa.api import DynamicFactorMQ

import bayes_oussm as bo
from benchmarks.options import gradients, posterior

ROWS, FACTORS, LAGS = 334, 3, 3


def community(series: int) -> pd.DataFrame:
    """Regular and Gaussian, as statsmodels needs."""
    rng = np.random.default_rng(0)
    kept = np.r_[0.95, 0.8, 0.5, rng.uniform(0.3, 0.95, series)]
    paths = np.column_stack(
        [lfilter([np.sqrt(1 - k**2)], [1, -k], rng.normal(size=100 + ROWS))[-ROWS:] for k in kept]
    )
    shared = paths[:, :FACTORS] @ rng.normal(0, 0.5, (FACTORS, series))
    return pd.DataFrame(shared + paths[:, FACTORS:] + rng.normal(0, 0.5, (ROWS, series))).add_prefix("y")


def timed(fit: Callable[[], float]) -> dict[str, float]:
    start, value = time.perf_counter(), fit()
    return {"seconds": time.perf_counter() - start, "log_likelihood": value}


def whole_fits(frame: pd.DataFrame) -> pd.DataFrame:
    """From one start on one core. statsmodels has no measurement noise beside its own processes."""
    theirs = DynamicFactorMQ(
        frame - frame.mean(), factor_multiplicities=FACTORS, idiosyncratic_ar1=True, standardize=False
    )
    fits = {
        "ours": lambda: (
            bo.OUSSM(frame, FACTORS, idiosyncratic=True).fit_mle(starts=1, cores=1).log_likelihood
        ),
        "statsmodels": lambda: theirs.fit(disp=False).llf,
    }
    bo.OUSSM(frame.iloc[:50, :14], FACTORS, idiosyncratic=True).fit_mle(starts=1, cores=1)  # Compiles.
    table = pd.DataFrame({name: timed(fit) for name, fit in fits.items()}).T
    return table.assign(ratio=table["seconds"] / table["seconds"].iloc[0])


def run() -> pd.DataFrame:
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    sizes = {}
    for series in (100, 300, 1000):
        density, xs = posterior(community(series), FACTORS, idiosyncratic=True, filter_lags=LAGS)
        sizes[str(series)] = density, xs[:1]
    return pd.concat({"gradient": gradients(sizes), "MLE of 100": whole_fits(community(100))})
