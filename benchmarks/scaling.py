"""How time and memory grow with the data. Each size runs in a new process; reading its memory needs Linux."""

import logging
import multiprocessing
import re
import time
import timeit
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_oussm as bo
from bayes_oussm.kalman.kernel import kernel
from benchmarks.workloads import uneven, workload


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def gradient(n: int, p: int, m: int) -> dict[str, float]:
    """The worst case: every gap differs, so nothing settles and nothing is shared."""
    function, arguments = kernel(m), workload(uneven(n), p, m, missing=0.2).arguments()
    seconds = min(timeit.repeat(lambda: function(*arguments, True), number=1, repeat=7))
    # Numba reports what it allocates to tracemalloc, which sees through the reuse of freed memory.
    tracemalloc.start()
    function(*arguments, True)
    allocated = tracemalloc.get_traced_memory()[1]
    per_cell = {"ns_per_cell": 1e9 * seconds / (n * p), "bytes_per_cell": allocated / (n * p)}
    return {"seconds": seconds, **per_cell, "process_mb": megabytes("VmHWM")}


def after_sampling(draws: int) -> dict[str, float]:
    """Leave-one-out terms and smoothing on the sea temperatures, with the draws made from one point."""
    from bayes_oussm.results import assembly, prediction, requests

    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)  # Any point will do, converged or not.
    model = bo.OUSSM(bo.transforms.anomalies(bo.datasets.sea_temperatures()), 11)
    points = model.fit_mle(starts=1).points.at(np.zeros(draws, int))
    points = points.replace(noise_var=points.noise_var + np.linspace(1e-4, 1e-3, draws)[:, None])
    start = time.perf_counter()
    _kept = assembly.leave_one_out_terms(model.specification, points, 2)
    prediction.smooth(points, requests.request(model.specification), 0.95)
    return {"seconds": time.perf_counter() - start, "process_mb": megabytes("VmHWM")}


def apart(function: Callable[..., dict[str, float]], *arguments: int) -> dict[str, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def run() -> pd.DataFrame:
    sizes = [(10**4, 4, 3), (10**5, 4, 3), (10**6, 4, 3), (2000, 25, 3), (2000, 250, 3)]
    rows = {" x ".join(map(str, size)): apart(gradient, *size) for size in sizes}
    rows["LOO and smoothing, 4000 draws of 1827 x 25 x 11"] = apart(after_sampling, 4000)
    return pd.DataFrame.from_dict(rows, orient="index")
