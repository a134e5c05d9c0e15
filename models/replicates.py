"""What the replicated studies share: short chains, the verdict on an interval, and the summary."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo
from models import outputs

# Enough for the ends of an interval, whose own error averages out over the replicates.
SHORT: dict[str, Any] = {"draws": 400, "tune": 200, "chains": 1, "starts": 2, "target_accept": 0.85}

Part = Callable[[int, Path], pd.DataFrame]


def short_chain(model: bo.OUSSM, seed: int, **settings: Any) -> bo.Posterior:
    return model.sample(**SHORT | settings, seed=seed, cores=1, progress=False, leave_one_out=False)


def judged(name: str, row: pd.Series, column: str, truth: float) -> dict[str, float]:
    """Whether the interval of a table's `column` holds the `truth`, and the estimate's ratio to that."""
    covered = {f"{name} covered": float(row[f"{column}_lower"] <= truth <= row[f"{column}_upper"])}
    return covered | ({f"{name} ratio": row[column] / truth} if truth else {})


def replicated(function: Callable, cases: Mapping[str, Any], count: int, directory: Path) -> pd.DataFrame:
    """Each case's measures over `count` replicates: the median of a ratio, and else the mean."""
    tasks = {(name, k): arguments for k in range(count) for name, arguments in cases.items()}
    runs = bo.run_many(function, tasks, directory=directory)
    rows = {}
    for name in cases:
        own = runs.loc[[name]]
        for measure, values in own.drop(columns=["seed", "error"]).dropna(axis=1, how="all").items():
            values = values.dropna().astype(float)
            ratio = str(measure).endswith("ratio")
            rows[name, measure] = {
                "value": values.median() if ratio else values.mean(),
                "se": values.sem() * (np.sqrt(np.pi / 2) if ratio else 1),
                "replicates": len(values),
                "failed": own["error"].notna().sum(),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "measure"])


def calibrated(
    cases: Mapping[str, Any], factors: int, count: int, directory: Path, *, series: int = 2
) -> pd.DataFrame:
    """Simulation-based calibration at 100 uneven times, for each case's options."""
    times, tables = np.cumsum(np.random.default_rng(0).exponential(1.0, 100)).round(3), {}
    priors = {"rate_range": (0.05, 2.0)}
    for name, options in cases.items():
        result = bo.calibrate(
            times, series, factors, priors=priors, replicates=count, directory=directory, **SHORT, **options
        )
        tables[name] = result.table.assign(
            replicates=len(result.ranks), failed=result.runs["error"].notna().sum()
        )
    return pd.concat(tables, names=["case", "quantity"])


def main(study: str, description: str | None, parts: Mapping[str, Part]) -> None:
    """Run the parts of a study that are named on the command line, or all, and write a table for each."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", choices=list(parts))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--directory", type=Path, default=Path("runs") / study)
    parser.add_argument("--out", type=Path, default=outputs.RESULTS, help="the folder for the tables")
    options = parser.parse_args()
    for name in options.parts or parts:
        table = parts[name](options.replicates, options.directory)
        outputs.write_tables({f"{study}_{name}": table}, options.out)
        print(table.round(3).to_string(), flush=True)
