"""Whether the check's first advice is the right remedy for each of eight faults, and none for clean records.

Run it with ``python -m models.advice --replicates 20``. A run that is stopped resumes from ``runs/advice``.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import bayes_oussm as bo
from bayes_oussm.data.observations import Observations
from models import replicates
from models.changing import path

ROWS, RATE, NOISE_SD = 400, 0.2, 0.5
LOADINGS, OTHER = np.array([1.0, 0.8, -0.6, 0.5]), np.array([0.2, 0.6, 0.7, -0.5])
# How the label of each fault's remedy starts.
REMEDIES = {
    "bad rows": "outliers=True",
    "sparse counts": 'family="poisson"',
    "own dynamics": "idiosyncratic=True",
    "shared noise": "noise_factors=1",
    "window means": "window=",
    "a changing rate": 'changing="trend"',
    "a treatment": "events=",
    "a missing factor": "factors=2",
    "clean": "none",
}


def record(fault: str, seed: int) -> Observations | pd.DataFrame:
    """One factor with an sd of 1 in four series, at gaps of 1 to 3."""
    rng = np.random.default_rng(seed)
    times: np.ndarray = np.cumsum(rng.choice([1.0, 1.0, 2.0, 3.0], ROWS))

    def process(rate: float | np.ndarray, at: np.ndarray = times) -> np.ndarray:
        rates = rate * np.ones(len(at))
        return path(at, rates, np.sqrt(2 * rates), rng)[:, None]

    factor, noise = process(RATE), NOISE_SD * rng.normal(size=(ROWS, len(LOADINGS)))
    match fault:
        case "bad rows":  # Eight are unrelated to the state, and twice as spread out.
            rows = rng.choice(ROWS, 8, replace=False)
            factor[rows], noise[rows] = 0.0, 2 * rng.normal(size=noise[rows].shape)
        case "sparse counts":
            counts = rng.poisson(np.exp(factor * LOADINGS))
            return bo.transforms.log(pd.DataFrame(counts, times).add_prefix("y"), pseudocount=0.5)
        case "own dynamics":
            noise += 0.7 * np.hstack([process(rate) for rate in (0.03, 0.08, 0.2, 0.5)])
        case "shared noise":
            noise += rng.normal(size=(ROWS, 1)) * OTHER
        case "window means":  # Over ten days each, with a half-life of five and a fifth of the noise.
            fine, times = process(np.log(2) / 5, np.arange(20 * ROWS) / 2), np.arange(0.0, 10 * ROWS, 10)
            factor, noise = fine.reshape(ROWS, -1).mean(axis=1, keepdims=True), noise / 5
        case "a changing rate":
            factor = process(RATE * 10 ** np.linspace(0.5, -0.5, ROWS))
        case "a treatment":  # For 60 days, it pushes the factor towards a level five sds away.
            since = times[:, None] - rng.uniform(100, 500)
            factor += 5 * (np.exp(-RATE * (since - 60).clip(0)) - np.exp(-RATE * since.clip(0)))
        case "a missing factor":
            noise += process(0.04) * OTHER
    return pd.DataFrame(factor * LOADINGS + noise, times).add_prefix("y")


def advised(fault: str, seed: int) -> dict[str, object]:
    check = bo.OUSSM(record(fault, seed), 1).fit_mle(starts=4, cores=1).check()
    return {"step": check.next_step or "none", "failed": not check.passed}


def first_steps(count: int, directory: Path) -> pd.DataFrame:
    tasks = {(fault, k): {"fault": fault} for k in range(count) for fault in REMEDIES}
    runs, rows = bo.run_many(advised, tasks, directory=directory), {}
    for fault, remedy in REMEDIES.items():
        steps = runs.loc[fault, "step"].fillna("error")
        right = steps.str.startswith(remedy)
        others = steps[~right].str.replace(r"\(.*", "", regex=True).value_counts()
        rows[fault] = {
            "records": count,
            "right": right.mean(),
            "a test failed": runs.loc[fault, "failed"].astype(float).mean(),
            "otherwise": "; ".join(f"{step}: {n}" for step, n in others.items()),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("fault")


if __name__ == "__main__":
    replicates.main("advice", __doc__, {"first_steps": first_steps})
