"""Whether the intervals can be trusted: simulation-based calibration, and coverage under the default priors.

Run it with ``python -m models.calibration``. A run that is stopped resumes from ``runs/calibration``.
"""

from __future__ import annotations

import argparse
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo

RESULTS = Path(__file__).parent / "results"
TIMES = np.cumsum(np.random.default_rng(0).exponential(1.0, 100)).round(3)
MISSING = 0.1
PRIORS = {"series_mean": 0.0, "series_sd": 1.0, "rate_range": (0.05, 2.0)}
THETAS = {
    "slow": [[0.2, 0.0], [0.0, 0.05]],
    "fast": [[3.0, 0.0], [0.0, 1.0]],
    "oscillating": [[0.3, 0.8], [-0.8, 0.1]],
}
CLOSE = np.geomspace(0.5, 0.05, 7)


def equal_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """The wrong likelihood: the same values, as if they were evenly spaced over the same span."""
    return frame.set_axis(np.linspace(frame.index[0], frame.index[-1], len(frame)))


def intervals(theta: list[list[float]], draws: int, seed: int) -> dict[str, Any]:
    """Whether each 95% rate interval under the default priors holds the truth, in one simulated study."""
    rng = np.random.default_rng(seed)
    # Factors of about unit variance, so that the truths differ in their rates and not in their noise.
    loadings = np.array([[1.0, 0.4], [-0.4, 1.0]]) * np.sqrt(2 * np.diag(theta))
    truth = bo.Parameters(theta=theta, loadings=loadings, noise_var=0.1, mean=0.0)
    data = bo.simulate(truth, TIMES, seed=rng)
    return _judged(truth, data.mask(rng.random(data.shape) < MISSING), draws, 12, seed)


def close_rates(draws: int, seed: int) -> dict[str, Any]:
    """The same for a hard case: seven uncoupled factors whose rates lie too close to be told apart."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(12, len(CLOSE))) * np.sqrt(2 * CLOSE / len(CLOSE))
    truth = bo.Parameters(theta=np.diag(CLOSE), loadings=loadings, noise_var=0.1, mean=0.0)
    return _judged(truth, bo.simulate(truth, np.arange(600), seed=rng), draws, 4, seed)


def _judged(truth: bo.Parameters, data: pd.DataFrame, draws: int, starts: int, seed: int) -> dict[str, Any]:
    post = bo.OUSSM(data, truth.factors).sample(
        draws=2 * draws,
        tune=draws,
        chains=1,
        starts=starts,
        seed=seed,
        cores=1,
        progress=False,
        leave_one_out=False,
    )
    rates, true = post.rates(), truth.rates()["rate"]
    covered = (rates["rate_lower"] <= true) & (true <= rates["rate_upper"])
    return {"covered": covered.tolist(), "ratio": (rates["rate"] / true).tolist()} | post.diagnostics


def _coverage(runs: pd.DataFrame) -> pd.DataFrame:
    """For each rate, its coverage, and the median over replicates of its estimate over its truth."""
    done = runs[runs["error"].isna()]
    columns = {
        "coverage": np.mean(done["covered"].tolist(), axis=0),
        "ratio_to_truth": np.median(done["ratio"].tolist(), axis=0),
    }
    return pd.DataFrame(columns).rename(index=lambda k: f"rate[{k + 1}]").assign(**_counts(runs))


def _counts(runs: pd.DataFrame) -> dict[str, int]:
    failed = int(runs["error"].notna().sum())
    return {
        "replicates": len(runs) - failed,
        "failed": failed,
        "rhat_above_1.05": int((runs["max_rhat"] > 1.05).sum()),
    }


def run(
    *,
    replicates: int = 200,
    controls: int = 60,
    truths: int = 200,
    draws: int = 300,
    directory: Path | None = Path("runs/calibration"),
    executor: Executor | None = None,
) -> tuple[pd.DataFrame, dict[str, bo.Calibration]]:
    """The summary, with a row for each study and quantity, and the calibrations behind it."""
    where: dict[str, Any] = {"directory": directory, "executor": executor}
    calibrations = {
        study: bo.calibrate(
            TIMES,
            factors,
            factors,
            missing=MISSING,
            priors=PRIORS,
            replicates=count,
            distort=distort,
            draws=draws,
            tune=draws,
            starts=12,
            **where,
        )
        for study, factors, count, distort in (
            ("right likelihood", 2, replicates, None),
            ("three factors", 3, replicates, None),
            ("equal gaps", 2, controls, equal_gaps),
        )
    }
    tables = {study: result.table.assign(**_counts(result.runs)) for study, result in calibrations.items()}
    tasks = {
        (name, k): {"theta": theta, "draws": draws} for name, theta in THETAS.items() for k in range(truths)
    }
    runs = bo.run_many(intervals, tasks, **where)
    tables |= {f"{name} truth": _coverage(runs.loc[[name]]) for name in THETAS}
    tasks = {("close", k): {"draws": draws} for k in range(truths // 2)}
    tables["close rates"] = _coverage(bo.run_many(close_rates, tasks, **where))
    summary = pd.concat(tables, names=["study", "quantity"])
    error = np.sqrt(summary["coverage"] * (1 - summary["coverage"]) / summary["replicates"])
    summary.insert(1, "coverage_se", error)
    return summary, calibrations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200, help="with two factors, and with three")
    parser.add_argument("--controls", type=int, default=60, help="with the wrong likelihood")
    parser.add_argument("--truths", type=int, default=200, help="for each truth, and half for close rates")
    parser.add_argument(
        "--draws", type=int, default=300, help="to tune a chain; twice as many are kept in all"
    )
    parser.add_argument("--directory", type=Path, default=Path("runs/calibration"))
    parser.add_argument("--out", type=Path, default=RESULTS, help="the folder for the tables")
    options = vars(parser.parse_args())
    out = options.pop("out")
    out.mkdir(parents=True, exist_ok=True)
    summary, calibrations = run(**options)
    summary.round(4).to_csv(out / "calibration.csv")
    ranks = pd.concat({study: result.ranks for study, result in calibrations.items()}, names=["study"])
    ranks.to_csv(out / "calibration_ranks.csv")
    print(summary.round(3).to_string())
    for study, result in calibrations.items():
        print(f"{study}: {' '.join(result.findings)}")


if __name__ == "__main__":
    main()
