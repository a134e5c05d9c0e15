"""What changing rates and windows cost, each beside a model without them in the same run."""

import logging
import timeit
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo
from benchmarks.options import gradients, posterior

TRUTH = bo.Parameters([[0.8, 0.1], [-0.1, 0.1]], [[1, 0.3], [0.5, -0.4], [0.2, 0.6]], 0.1, 0)


def record(n: int) -> pd.DataFrame:
    """Three series, at times whose gaps all differ."""
    return bo.simulate(TRUTH, np.random.default_rng(0).exponential(size=n).cumsum(), seed=0)


def windowed(frame: pd.DataFrame, share: float) -> pd.DataFrame:
    """With windows that end at the rows, and cover a `share` of the gap before each."""
    ends = frame.index.to_numpy()
    return frame.assign(start=ends - share * np.diff(ends, prepend=0.0), end=ends)


def growth() -> pd.DataFrame:
    """`ratio` is the time for each row against that of the fewest."""
    seconds = {}
    for n in (10**3, 10**4, 10**5):
        density, xs = posterior(record(n), 2, changing="trend")
        seconds[n] = min(timeit.repeat(partial(density, xs[: 10**5 // n]), number=1, repeat=7)) / len(
            xs[: 10**5 // n]
        )
    table = pd.DataFrame({"seconds": seconds})
    each = table["seconds"] / table.index
    return table.assign(ratio=each / each.iloc[0]).rename(index=str)


def run() -> pd.DataFrame:
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    uneven, even = record(1000), bo.simulate(TRUTH, range(1000), seed=0)
    general: dict[str, Any] = {
        "known_sd": dict.fromkeys(uneven.columns, 0.01)
    }  # This rules out the fast kernel.
    bounds = ("start", "end")
    parts = {
        "changing": {"constant": posterior(uneven, 2), "trend": posterior(uneven, 2, changing="trend")},
        "uneven windows": {
            "instants": posterior(uneven, 2, **general),
            "touching": posterior(windowed(uneven, 1.0), 2, window=bounds),
            "apart": posterior(windowed(uneven, 0.5), 2, window=bounds),
        },
        "equal windows": {
            "instants": posterior(even, 2, **general),
            "touching": posterior(even, 2, window=1.0),
            "apart": posterior(even, 2, window=0.5),
        },
    }
    return pd.concat(
        {name: gradients(cases) for name, cases in parts.items()} | {"rows under a trend": growth()}
    )
