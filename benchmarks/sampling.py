"""The least bulk ESS of the rates per second of NUTS, tuning included and compiling apart."""

import time
from typing import Any
from unittest import mock

import pandas as pd

import bayes_oussm as bo
from bayes_oussm.fitting import nuts


def measure(engine: str) -> dict[str, float]:
    model = bo.OUSSM(bo.datasets.gut("eubacterium_clostridium").split(0.1)[0], 2, engine=engine)
    run_chains, seconds = nuts.run_chains, []

    def timed(*args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        runs = run_chains(*args, **kwargs)
        seconds.append(time.perf_counter() - start)
        return runs

    with mock.patch.object(nuts, "run_chains", timed):
        post = model.sample(chains=2, draws=1000, tune=400, seed=1, progress=False, leave_one_out=False)
    ess = post.summary()["ess_bulk"].filter(like="rate[").min()
    steps = float(post.idata["sample_stats"]["n_steps"].mean())
    return {"seconds": seconds[0], "ess": ess, "steps_per_draw": steps, "ess_per_second": ess / seconds[0]}


def run() -> pd.DataFrame:
    table = pd.DataFrame.from_dict({engine: measure(engine) for engine in ("kernel", "scan")}, orient="index")
    return table.assign(ratio=table["ess_per_second"] / table["ess_per_second"]["scan"])
