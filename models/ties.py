"""Whether repeated rows and tied replicates leave the rate where it was, by MLE, MAP and NUTS.

Run it with ``python -m models.ties --replicates 50``. A run that is stopped resumes from ``runs/ties``.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import bayes_oussm as bo
from bayes_oussm.model.state_space import StateSpace
from models import replicates

ROWS = 100
TRUTH = bo.Parameters(theta=[[0.3]], loadings=[[0.8], [0.5]], noise_var=0.1, mean=0.0)


def records(kind: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A record with one to three further rows, and the same without what is tied in them.

    Tied replicates have one decimal, and agree in the first series. Repeated rows have one decimal or all.
    """
    times = np.cumsum(rng.uniform(0.3, 1.7, ROWS))
    twice = rng.choice(times, rng.integers(1, 4), replace=False)
    data = bo.simulate(TRUTH, np.sort(np.append(times, twice)), seed=rng)
    data = data.round(1) if kind == "tied replicates" or rng.random() < 0.5 else data
    second, clean = np.flatnonzero(data.index.duplicated()), data.copy()
    columns = slice(1 if kind == "tied replicates" else None)
    data.iloc[second, columns] = data.iloc[second - 1, columns].to_numpy()
    clean.iloc[second, columns] = np.nan
    return data, clean.dropna(how="all")


def moves(kind: str, seed: int) -> dict[str, float]:
    """How far the ties move the rate, in its standard errors.

    The move of the posterior mean comes from reweighting one chain, since the Monte Carlo error of two short
    chains would hide it. It leaves out the small shift that a floor for rounding gives the noise's prior.
    """
    tied, clean = (bo.OUSSM(data, 1) for data in records(kind, np.random.default_rng(seed)))
    mle = [model.fit_mle(starts=4, cores=1).rates().iloc[0] for model in (tied, clean)]
    modes = [model.fit_map(starts=4, cores=1).rates()["rate"].iloc[0] for model in (tied, clean)]
    posterior = replicates.short_chain(tied, seed)
    points, rates = posterior.points, posterior.points.theta.ravel()
    with_ties, without = (
        np.array([StateSpace(model.rows, points.at(k)).log_likelihood() for k in range(points.size)])
        for model in (tied.specification, clean.specification)
    )
    weights = np.exp(without - with_ties - (without - with_ties).max())
    se = mle[1]["rate_se"] if np.isfinite(mle[1]["rate_se"]) else rates.std()
    return {
        "mle": abs(mle[0]["rate"] - mle[1]["rate"]) / se,
        "map": abs(modes[0] - modes[1]) / se,
        "nuts": abs(rates.mean() - np.average(rates, weights=weights)) / rates.std(),
        "divergences": posterior.facts["diagnostics"]["divergences"],
    }


def rate_moves(count: int, directory: Path) -> pd.DataFrame:
    kinds = "repeated rows", "tied replicates"
    tasks = {(kind, k): {"kind": kind} for k in range(count) for kind in kinds}
    runs, rows = bo.run_many(moves, tasks, directory=directory), {}
    for kind in kinds:
        own = runs.loc[[kind]]
        for method in ("mle", "map", "nuts"):
            rows[kind, method] = {
                "records": len(own),
                "within a quarter": (own[method] < 0.25).sum(),
                "largest move": own[method].max(),
                "divergences": own["divergences"].sum() if method == "nuts" else np.nan,
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "method"])


if __name__ == "__main__":
    replicates.main("ties", __doc__, {"moves": rate_moves})
