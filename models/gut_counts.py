"""The paper's gut study again, on the read counts and with bad samples allowed.

Run it with ``python -m models.gut_counts``. A run that is stopped resumes from ``runs/gut_counts``.
"""

from __future__ import annotations

import logging
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_oussm as bo
from models import outputs
from models.microbiome import HOLDOUT, PAPER

MISLABELLED = [51, 168, 234, 367]  # days, as the study's metadata flag them
ON_LOGS: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "student_t": {"family": "student_t"},
    "outliers": {"outliers": True},
}
ON_COUNTS: dict[str, dict[str, Any]] = {
    "poisson": {"family": "poisson"},
    "poisson, outliers": {"family": "poisson", "outliers": True},
}


def failed_tests(fit: bo.Fit) -> str:
    return " ".join(fit.check(robustness=False).tests.query("verdict == 'failed'").index)


def without_mislabelled(name: str, options: dict[str, Any], cores: int | None = None) -> dict[str, Any]:
    """The fastest rate of the log ratios at m = 2, with and without the four days."""
    logs = bo.datasets.gut(name).split(HOLDOUT)[0]
    fits = [
        bo.OUSSM(data, 2, **options).fit_mle(cores=cores)
        for data in (logs, logs.take(~logs.index.isin(MISLABELLED)))
    ]
    rate, other = (fit.rates()["rate"][1] for fit in fits)
    return {"rate": rate, "without": other, "change": other / rate - 1, "failed": failed_tests(fits[0])}


def posterior(name: str, kind: str, directory: Path, cores: int | None) -> bo.Posterior:
    """At m = 2, by the default sampler."""
    model = bo.OUSSM(bo.datasets.gut_counts(name).split(HOLDOUT)[0], 2, **ON_COUNTS[kind])
    sample = partial(model.sample, seed=0, cores=cores, leave_one_out=False)
    return outputs.kept(directory / f"{name} {kind}.nc", sample)


def factors(name: str, directory: Path, cores: int | None) -> pd.DataFrame:
    """The criteria and the extreme rates of the counts with outliers, at each m of the paper's table.

    The start is free, since both phyla's records begin with runs of zeros, far from equilibrium.
    """
    counts = bo.datasets.gut_counts(name).split(HOLDOUT)[0]
    options: dict[str, Any] = ON_COUNTS["poisson, outliers"] | {"initial": "free"}
    found = bo.compare(
        counts, PAPER[name].criteria, method="mle", starts=16, directory=directory, cores=cores, **options
    )
    rates = {m: fit.rates() for m, fit in found.fits.items()}
    return found.table[["log_likelihood", "aic", "bic", "reliable"]].assign(
        fastest=pd.Series({m: own["rate"].max() for m, own in rates.items()}),
        slowest=pd.Series({m: own["rate"].min() for m, own in rates.items()}),
        frequency=pd.Series({m: own["frequency"].max() for m, own in rates.items()}),
    )


def main() -> None:
    options = outputs.parser(__doc__, "gut_counts").parse_args()
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    where, rates, chances = (options.directory, options.cores), {}, {}
    for name in PAPER:
        for kind in ON_COUNTS:
            post = posterior(name, kind, *where)
            facts = (
                post.diagnostics
                | {"sweeps": bool(post.model.options.sweeps)}
                | (post.approximation or {})
                | {"failed": failed_tests(post)}
            )
            rates[name, kind] = post.rates().filter(regex="^rate|p_oscillates").assign(**facts)
            if post.model.options.outliers:
                chance = post.outliers().set_index("time")["probability"]
                others = (chance.drop(MISLABELLED) > 0.5).sum()
                chances[name] = {f"day {day}": chance[day] for day in MISLABELLED} | {"others": others}
    moved = {
        (name, kind): without_mislabelled(name, own, options.cores)
        for name in PAPER
        for kind, own in ON_LOGS.items()
    }
    tables = {
        "gut_counts_rates": pd.concat(rates, names=["set", "model"]),
        "gut_counts_outliers": pd.DataFrame.from_dict(chances, orient="index").rename_axis("set"),
        "gut_counts_mislabelled": pd.DataFrame.from_dict(moved, orient="index").rename_axis(["set", "model"]),
        "gut_counts_criteria": pd.concat({name: factors(name, *where) for name in PAPER}, names=["set"]),
    }
    outputs.write_tables(tables, options.out)
    for table in tables.values():
        print(table.round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
