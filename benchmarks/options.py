"""What the options cost, each beside the plain model in the same run."""

import logging
import time
import timeit
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.graph.machine import Function
from models.contrasts import cohort

EVENTS = pd.DataFrame({"name": ["a", "b", "c"], "start": [50.5, 150.5, 300.5], "end": [70.5, 180.5, None]})


def posterior(data: Any, factors: int, **options: Any) -> tuple[Function, np.ndarray]:
    """The sampler's density, and points at which it is finite."""
    space = PosteriorSpace(bo.OUSSM(data, factors, **options).specification, sampled=True)
    return space.posterior, 0.3 * np.random.default_rng(0).normal(size=(20, space.size))


def gradients(cases: dict[str, tuple[Function, np.ndarray]]) -> pd.DataFrame:
    """Seconds for one, the best of rounds in which the cases take turns; and the memory that it needs."""
    rounds = [
        {
            name: timeit.timeit(partial(density, xs), number=3) / 3 / len(xs)
            for name, (density, xs) in cases.items()
        }
        for _ in range(15)
    ]
    table = pd.DataFrame({"seconds": pd.DataFrame(rounds).min()})
    for name, (density, xs) in cases.items():
        tracemalloc.start()
        density(xs[0])
        table.loc[name, "mb"] = (
            tracemalloc.get_traced_memory()[1] + density.memory.nbytes + density.code.nbytes
        ) / 2**20
        tracemalloc.stop()
    return table.assign(ratio=table["seconds"] / table["seconds"].iloc[0])


def whole_fits(models: dict[str, bo.OUSSM]) -> pd.DataFrame:
    seconds = {}
    for name, model in models.items():
        model.sample(draws=4, tune=20, chains=1, starts=1, progress=False)
        start = time.perf_counter()
        model.sample(seed=1, progress=False)
        seconds[name] = time.perf_counter() - start
    table = pd.DataFrame({"seconds": seconds})
    return table.assign(ratio=table["seconds"] / table["seconds"].iloc[0])


def run() -> pd.DataFrame:
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    logs, counts = (source("eubacterium_clostridium") for source in (bo.datasets.gut, bo.datasets.gut_counts))
    options: dict[str, Any] = {
        "paper": {},
        "stable": {"dynamics": "stable"},
        "three events": {"events": EVENTS},
    }
    cohorts = {count: cohort((1, 1, 1), count, np.random.default_rng(0)) for count in (100, 1000)}
    pooled = {"subject": "subject", "group": "arm", "pooling": "partial", "means": "pooled"}
    parts = {
        "gradient": gradients({name: posterior(logs, 2, **own) for name, own in options.items()}),
        "subjects": gradients(
            {str(count): posterior(frame, 1, **pooled) for count, frame in cohorts.items()}
        ),
        "NUTS": whole_fits({"gaussian": bo.OUSSM(logs, 2), "poisson": bo.OUSSM(counts, 2, family="poisson")}),
    }
    return pd.concat(parts)
