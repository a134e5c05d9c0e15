"""One value and gradient: the kernel against its peers, in milliseconds."""

import time
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo
from benchmarks import peers
from benchmarks.workloads import Workload, uneven, workload

ROUNDS, BURST = 9, 0.03  # Each round runs every contestant in turn for about this many seconds.
# A contestant counts with the best of its settings.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "statsmodels": [{"univariate": False}, {"univariate": True}],
    "pymc_extras": [{"mode": "JAX"}, {"mode": "NUMBA"}],
}


def race(work: Workload, names: list[str]) -> dict[str, float]:
    """The median time of each contestant, once it has compiled and has agreed with our value."""
    calls = [
        (name, getattr(peers, name)(work, **setting))
        for name in ("ours", "scan", "statsmodels", *names)
        for setting in SETTINGS.get(name, [{}])
    ]
    for name, call in calls:
        np.testing.assert_allclose(call(), calls[0][1](), rtol=1e-6, err_msg=f"{name} gives another value")
    times = [[milliseconds(call) for _, call in calls] for _ in range(ROUNDS)]
    medians = pd.Series(np.median(times, axis=0), index=[name for name, _ in calls])
    return dict(medians.groupby(level=0, sort=False).min())


def milliseconds(call: peers.Call) -> float:
    start, count = time.perf_counter(), 0
    while (spent := time.perf_counter() - start) < BURST:
        call()
        count += 1
    return 1e3 * spent / count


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
