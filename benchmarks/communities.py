"""Series with processes of their own, at 334 rows and three factors: how a gradient grows with the series,
and a whole maximum-likelihood fit beside statsmodels'.

``python -m benchmarks.communities`` times NUTS on 100 real OTUs beside the sea temperatures instead, which
takes a quarter of an hour. Name some of ``sea``, ``logs`` and ``counts`` to run only those.
"""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.signal import lfilter

import bayes_oussm as bo
from benchmarks.options import gradients, posterior
from models.communities import otus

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
    from statsmodels.tsa.api import DynamicFactorMQ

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


def sampled(name: str, seed: int = 1) -> dict[str, float]:
    """The sea temperatures get the default run, and the OTUs one about as long as their rates need."""
    settings: dict[str, Any] = {"seed": seed, "progress": False, "leave_one_out": False}
    if name == "sea":
        model = bo.OUSSM(bo.transforms.anomalies(bo.datasets.sea_temperatures()), 11)
    else:
        model = otus(100, logs=name == "logs")
        draws = 2000 if name == "logs" else 1400
        settings |= {"chains": 2, "tune": 100, "draws": draws, "target_accept": 0.75, "starts": 2}
    start = time.perf_counter()
    post = model.sample(**settings)
    seconds, drawn = time.perf_counter() - start, post.idata["posterior"]
    rates = np.concatenate([drawn[name] for name in ("rate", "own_rate") if name in drawn], axis=2)
    rhat, ess = (f(rates, chain_axis=0, draw_axis=1) for f in (array_stats.rhat, array_stats.ess))
    found = {"max_rhat": rhat.max(), "rhat_above_1.01": (rhat > 1.01).sum(), "min_ess": ess.min()}
    return {"seconds": seconds, **found, "median_ess": np.median(ess), "lags": post.model.options.filter_lags}


def run() -> pd.DataFrame:
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    sizes = {}
    for series in (100, 300, 1000):
        density, xs = posterior(community(series), FACTORS, idiosyncratic=True, filter_lags=LAGS)
        sizes[str(series)] = density, xs[:1]
    return pd.concat({"gradient": gradients(sizes), "MLE of 100": whole_fits(community(100))})


if __name__ == "__main__":
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    for part in sys.argv[1:] or ("sea", "logs", "counts"):
        print(part, sampled(part), flush=True)
