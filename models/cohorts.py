"""Partial pooling on simulated cohorts: coverage of its intervals, and its error against separate fits.

Run it with ``python -m models.cohorts``. A run that is stopped resumes from ``runs/cohorts``.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_oussm as bo

SUBJECTS, SAMPLES = 20, 30
RATE, RATIO, SPEED_SD = 0.3, 1.5, 0.3  # the population's; treated over control; between subjects, in logs


def cohort(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """One factor in two series, sampled two days apart on average, and each subject's true rate."""
    treated = np.arange(SUBJECTS) % 2
    rates = pd.Series(RATE * RATIO ** (treated - 0.5) * np.exp(SPEED_SD * rng.normal(size=SUBJECTS)))
    frames = []
    for k, rate in enumerate(rates):
        truth = bo.Parameters([[rate]], np.sqrt(2 * rate) * np.array([[1.0], [0.7]]), 0.2, rng.normal(size=2))
        frame = bo.simulate(truth, np.cumsum(rng.exponential(2.0, SAMPLES)), seed=rng)
        frames.append(frame.assign(subject=str(k), arm=("control", "treated")[treated[k]]))
    return pd.concat(frames), rates.rename(str)


def replicate(draws: int, seed: int) -> dict[str, float]:
    frame, rates = cohort(np.random.default_rng(seed))
    model = bo.OUSSM(frame, 1, subject="subject", group="arm", pooling="partial", varying=["speed"])
    post = model.sample(
        draws=draws, tune=draws, chains=2, starts=4, seed=seed, cores=1, progress=False, leave_one_out=False
    )
    population, contrast = post.rates().iloc[0], post.contrast().iloc[0]
    pooled = pd.DataFrame({name: post.rates(subject=name).iloc[0] for name in rates.index}).T
    # MAP and not MLE, whose rates run off to infinity on so few samples and would flatter the pooling.
    separate = pd.Series(
        {
            name: bo.OUSSM(own[["y1", "y2"]], 1).fit_map(starts=4, cores=1).params.theta[0, 0]
            for name, own in frame.groupby("subject")
        }
    )
    return {
        "population rate covered": float(population["rate_lower"] <= RATE <= population["rate_upper"]),
        "contrast covered": float(contrast["ratio_lower"] <= RATIO <= contrast["ratio_upper"]),
        "subjects' rates covered": float(rates.between(pooled["rate_lower"], pooled["rate_upper"]).mean()),
        "rms error of log rates, pooled": float(np.sqrt(np.mean(np.log(pooled["rate"] / rates) ** 2))),
        "rms error of log rates, separate": float(np.sqrt(np.mean(np.log(separate / rates) ** 2))),
        "R-hat above 1.05": float(post.diagnostics["max_rhat"] > 1.05),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--draws", type=int, default=300, help="in each of two chains, after as many to tune")
    parser.add_argument("--directory", type=Path, default=Path("runs/cohorts"))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "cohorts.csv")
    options = parser.parse_args()
    tasks = {k: {"draws": options.draws} for k in range(options.replicates)}
    runs = bo.run_many(replicate, tasks, directory=options.directory)
    measures = runs.filter(regex="covered|rms|R-hat").astype(float)
    summary = measures.agg(["mean", "sem", "count"]).T.assign(failed=runs["error"].notna().sum())
    summary.round(4).to_csv(options.out, index_label="measure")
    print(summary.round(3).to_string())


if __name__ == "__main__":
    main()
