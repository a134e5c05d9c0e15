"""Each kind of gradient and of whole fit, and the demo with empty caches, beside another commit.

A process of each commit stays alive, and the two take turns, so that both meet the same drift.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.posterior_space import PosteriorSpace

EVENTS = pd.DataFrame({"name": ["a", "b", "c"], "start": [50.5, 150.5, 300.5], "end": [70.5, 180.5, None]})
PARTIAL = {"subject": "who", "pooling": "partial"}
# The data, the factors, and the options.
MODELS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "paper": ("logs", 2, {}),
    "paper, uneven": ("uneven", 3, {}),
    "sea temperatures": ("sea", 11, {}),
    "stable, events": ("logs", 2, {"dynamics": "stable", "events": EVENTS}),
    "student_t": ("logs", 2, {"family": "student_t"}),
    "student_t, sweeps": ("logs", 2, {"family": "student_t", "sweeps": True}),
    "outliers": ("logs", 2, {"outliers": True}),
    "poisson": ("counts", 2, {"family": "poisson"}),
    "poisson, sweeps": ("counts", 2, {"family": "poisson", "sweeps": True}),
    "negative_binomial": ("counts", 2, {"family": "negative_binomial"}),
    "free start, cohort": ("cohort", 2, {"subject": "who", "initial": "free"}),
    "pooled means": ("cohort", 1, {"subject": "who", "means": "pooled"}),
    "partial pooling": ("cohort", 2, PARTIAL),
    "partial pooling, pooled means": ("cohort", 1, PARTIAL | {"means": "pooled"}),
}
FITS = [("fit_mle", "paper"), ("fit_mle", "poisson"), ("fit_map", "paper"), ("sample", "paper")]
FITS += [("sample", "outliers"), ("sample", "poisson")]


@cache
def model(name: str) -> bo.OUSSM:
    kind, factors, options = MODELS[name]
    truth, rng = (
        bo.Parameters([[0.8, 0.1], [-0.1, 0.1]], [[1, 0.3], [0.5, -0.4]], 0.1, 0),
        np.random.default_rng(0),
    )
    sources: dict[str, Callable[[], Any]] = {
        "logs": lambda: bo.datasets.gut("eubacterium_clostridium"),
        "counts": lambda: bo.datasets.gut_counts("eubacterium_clostridium"),
        "sea": lambda: bo.transforms.anomalies(bo.datasets.sea_temperatures()),
        "uneven": lambda: bo.simulate(truth, rng.exponential(size=5000).cumsum(), rng),
        "cohort": lambda: pd.concat(
            bo.simulate(truth, rng.exponential(size=30).cumsum(), rng).assign(who=k) for k in range(100)
        ),
    }
    return bo.OUSSM(sources[kind](), factors, **options)


@cache
def job(kind: str, name: str) -> Callable[[], object]:
    """A whole fit, or gradients at 20 points."""
    own: Any = model(name)
    if kind in ("fit_mle", "fit_map"):
        return getattr(own, kind)
    if kind == "sample":
        return partial(own.sample, seed=1, progress=False)
    space = PosteriorSpace(own, sampled=True) if kind == "posterior" else LikelihoodSpace(own)
    xs = np.empty((20, space.size))
    for part, places in space.places.items():  # The same points, in whatever order a commit has the parts.
        xs[:, places] = 0.5 + 0.1 * np.random.default_rng(len(part)).normal(size=(20, *places.shape))
    density = space.posterior if isinstance(space, PosteriorSpace) else space.density
    if not np.isfinite(density(xs)[0]).all():
        raise RuntimeError(f"{name} has no density at the points timed.")
    return partial(density, xs)


def serve() -> None:
    """For each line of a kind and a name, print the seconds that its job takes."""
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    for line in sys.stdin:
        work, start = job(*line.strip().split(" ", 1)), time.perf_counter()
        work()
        print(time.perf_counter() - start, flush=True)


def run(against: str) -> pd.DataFrame:
    """The least seconds of each commit's turns, but for the demo, which runs once."""
    from benchmarks.startup import ROOT, started, unpacked

    cases = [("posterior", name) for name in MODELS]
    cases += [("likelihood", name) for name, (*_, options) in MODELS.items() if "pooling" not in options]
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), {}
        releases = {"now": ROOT, against: unpacked(against, folder / "against")}
        rows["demo", "empty caches"] = {
            label: started(
                release, folder / label, "-m", "bayes_oussm", "demo", "--out", f"{folder / label}/out"
            )[0]
            for label, release in releases.items()
        }
        pipes: dict[str, Any] = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "text": True,
            "cwd": folder,
        }
        servers: dict[str, Any] = {
            label: subprocess.Popen(
                [sys.executable, "-P", __file__], env=os.environ | {"PYTHONPATH": str(release)}, **pipes
            )
            for label, release in releases.items()
        }

        def turn(label: str, case: tuple[str, str]) -> float:
            print(*case, file=servers[label].stdin, flush=True)
            return float(servers[label].stdout.readline())

        for case in cases + FITS:
            turns = [
                {label: turn(label, case) for label in releases} for _ in range(15 if case in cases else 2)
            ]
            rows[case] = pd.DataFrame(turns).min().to_dict()
        for server in servers.values():
            server.communicate()
    table = pd.DataFrame(rows).T
    return table.assign(ratio=table["now"] / table[against])


if __name__ == "__main__":
    serve()
