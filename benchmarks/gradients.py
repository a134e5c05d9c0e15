"""One value and gradient: the kernel against its peers, in milliseconds."""

import time
from functools import partial

import numpy as np
import pandas as pd

import bayes_oussm as bo
from benchmarks import peers
from benchmarks.workloads import Workload, uneven, workload

ROUNDS, BURST = 9, 0.03  # Each round runs every contestant in turn for about this many seconds.


def race(work: Workload, names: list[str]) -> dict[str, float]:
    """The median time of each contestant, once it has compiled and has agreed with our value."""
    makers = {name: getattr(peers, name) for name in ("ours", "scan", "statsmodels", *names)}
    makers["univariate"] = partial(peers.statsmodels, univariate=True)
    calls = {name: make(work) for name, make in makers.items()}
    for name, call in calls.items():
        np.testing.assert_allclose(
            call(), calls["ours"](), rtol=1e-6, err_msg=f"{name} computes something else"
        )
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(ROUNDS):
        for name, call in calls.items():
            start, count = time.perf_counter(), 0
            while (spent := time.perf_counter() - start) < BURST:
                call()
                count += 1
            times[name].append(1e3 * spent / count)
    medians = {name: float(np.median(each)) for name, each in times.items()}
    medians["statsmodels"] = min(medians["statsmodels"], medians.pop("univariate"))
    return medians


def run() -> pd.DataFrame:
    gut, both = bo.datasets.gut("eubacterium_clostridium").times[:303], ["dynamax", "pymc_extras"]
    # The work, the peers that take it beside the scan and statsmodels, and those that the ratio is against.
    races = {
        "303 x 2 x 2, gut gaps": (workload(gut, 2, 2), both, [*both, "scan"]),
        "303 x 5 x 4, gut gaps": (workload(gut, 5, 4), both, [*both, "scan"]),
        "5000 x 4 x 2, equal gaps": (workload(np.arange(5000.0), 4, 2), ["dynamax"], ["dynamax"]),
        "1827 x 25 x 11, equal gaps": (workload(np.arange(1827.0), 25, 11), ["dynamax"], ["dynamax"]),
        "5000 x 4 x 3, uneven, 20% missing": (workload(uneven(5000), 4, 3, missing=0.2), [], ["scan"]),
    }
    rows = {}
    for label, (work, names, against) in races.items():
        times = race(work, names)
        rival = min(against, key=times.__getitem__)
        rows[label] = {**times, "against": rival, "ratio": times[rival] / times["ours"]}
    return pd.DataFrame.from_dict(rows, orient="index")
