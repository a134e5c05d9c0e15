"""The effective draws of the interactions per CPU second, for six plankton groups of Lake Washington.

It needs MARSS's table `lakeWAplanktonTrans` as a CSV file, in the folder that the tests use.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import bayes_oussm as bo
from bayes_oussm.results.dynamics.basis import interactions

FILE = Path(__file__).resolve().parents[2] / "shared" / "data" / "field" / "lakeWAplanktonTrans.csv"
CHAINS, DRAWS = 2, 1000


def lake(groups: int, dynamics: str = "network") -> bo.OUSSM:
    """Those groups of which the fewest months are missing, with a season."""
    frame = pd.read_csv(FILE).drop(columns=["Year", "Month", "Temp", "TP", "pH"]).rename_axis("month")
    kept = frame.count().sort_values(ascending=False, kind="stable").index[:groups]
    return bo.OUSSM(frame[kept], groups, dynamics=dynamics, period=12)


def measure(dynamics: str) -> dict[str, float]:
    """The time is that of the whole call: the search, the tuning and the draws."""
    model, start = lake(6, dynamics), time.process_time()
    post = model.sample(
        chains=CHAINS, draws=DRAWS, tune=300, starts=8, seed=1, cores=1, progress=False, leave_one_out=False
    )
    seconds = time.process_time() - start
    effects = interactions(post.points.theta, post.points.loadings).reshape(CHAINS, DRAWS, -1)
    ess = array_stats.ess(effects, chain_axis=0, draw_axis=1)
    steps = float(post.idata["sample_stats"]["n_steps"].mean())
    found = {
        "seconds": seconds,
        "steps_per_draw": steps,
        "least_ess": ess.min(),
        "median_ess": np.median(ess),
    }
    return found | post.diagnostics | {"ess_per_second": ess.min() / seconds}


def run() -> pd.DataFrame:
    if not FILE.exists():
        return pd.DataFrame({"skipped": [f"{FILE.name} is not at ../shared/data/field"]})
    lake(6).sample(chains=1, draws=4, tune=20, starts=1, progress=False, leave_one_out=False)  # Compiles.
    table = pd.DataFrame.from_dict({form: measure(form) for form in ("network", "stable")}, orient="index")
    return table.assign(ratio=table["ess_per_second"] / table["ess_per_second"]["stable"])
