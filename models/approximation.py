"""How far the filter's log-likelihood lies from the true one, over the posterior, for each family.

Run it with ``python -m models.approximation``. A run that is stopped resumes from ``runs/approximation``.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_oussm as bo
from bayes_oussm.kalman.particles import unbiased
from bayes_oussm.model.state_space import StateSpace
from models import outputs
from models.grid_filter import grid_filter
from models.mixture_filter import mixture_filter

ROWS, DRAWS, PARTICLES, GOAL = 300, 12, 2000, 0.3
COUNTS = ("poisson", "negative_binomial", "binomial")
KINDS = ("student_t", *COUNTS, "censored", "outliers")
PAIR, OTHER_PAIR = "eubacterium_clostridium", "desulfovibrio_coprococcus"
REAL = {1: (PAIR,), 2: (PAIR, OTHER_PAIR), 3: ("proteobacteria",)}


def simulated(kind: str, factors: int, rng: np.random.Generator) -> bo.OUSSM:
    """One more series than factors, at uneven times. Counts lie around 1.5, and 40% of cells are censored."""
    rates, p = np.array([0.2, 0.7, 0.05])[:factors], factors + 1
    loadings = (np.eye(p, factors) + 0.6 * np.eye(p, factors, -1)) * np.sqrt(2 * rates)
    frame = bo.simulate(
        bo.Parameters(np.diag(rates), loadings, 1e-9, 0.0), np.cumsum(rng.choice([0.5, 1, 2], ROWS)), seed=rng
    )
    signal, names = frame.to_numpy(), list(frame.columns)
    options: dict[str, Any] = {"family": kind}
    values = signal + 0.45 * (
        rng.standard_t(3, signal.shape) if kind == "student_t" else rng.normal(size=signal.shape)
    )
    if kind == "poisson":
        values = rng.poisson(np.exp(values))
    elif kind == "negative_binomial":
        values = rng.poisson(np.exp(signal) * rng.gamma(3, 1 / 3, signal.shape))
    elif kind == "binomial":
        values, frame["trials"], options["exposure"] = rng.binomial(10, expit(values - 1)), 10, "trials"
    elif kind == "outliers":
        values[rng.choice(ROWS, 4, replace=False)], options = rng.normal(0, 3, (4, p)), {"outliers": True}
    elif kind == "censored":
        limit, options = (
            np.quantile(values, 0.4, axis=0),
            {"censored": {name: f"{name}_below" for name in names}},
        )
        frame[list(options["censored"].values())], values = -1 * (values < limit), np.maximum(values, limit)
    frame[names] = values
    return bo.OUSSM(frame, factors, **options)


def gut(name: str, kind: str, factors: int) -> bo.OUSSM:
    """The paper's 303 samples: their counts, or their log ratios. Zero counts are censored log ratios."""
    counts, logs = bo.datasets.gut_counts(name).split(0.1)[0], bo.datasets.gut(name).split(0.1)[0]
    if kind == "censored":
        frame = pd.DataFrame(logs.values, logs.index, logs.series)
        flags = {series: f"{series}_below" for series in logs.series}
        frame[list(flags.values())] = -1 * (counts.values == 0)
        return bo.OUSSM(frame, factors, censored=flags)
    if kind == "outliers":
        return bo.OUSSM(logs, factors, outliers=True)
    if kind == "poisson, outliers":
        return bo.OUSSM(counts, factors, family="poisson", outliers=True)
    return bo.OUSSM(logs if kind == "student_t" else counts, factors, family=kind)


def reference(kind: str, space: StateSpace, rng: np.random.Generator, runs: int) -> tuple[float, float]:
    """The true log-likelihood, and its standard error."""
    system, cells = space.whole_system, space.rows.cells
    if system.loadings.shape[1] == 1:
        return grid_filter(system, cells).log_likelihood, 0.0
    if kind != "student_t":
        return unbiased(system, cells, space.rows.method, rng, particles=PARTICLES)
    values = pd.Series([mixture_filter(system, cells, rng, PARTICLES) for _ in range(runs)])
    return values.mean(), values.sem()


def errors(data: str, kind: str, factors: int, sweeps: bool, runs: int, seed: int) -> dict[str, float]:
    """The mean and sd of the error over posterior draws, less the reference's own noise.

    Student t's closer filter is measured at the same draws, since its posterior is nearly the same.
    """
    rng = np.random.default_rng([*kind.encode(), factors])  # The same data with sweeps and without.
    model = simulated(kind, factors, rng) if data == "simulated" else gut(data, kind, factors)
    filters = {"": sweeps} | ({"closer_": True} if kind == "student_t" else {})
    models = {name: model.holding(model.specification.changed(sweeps=own)) for name, own in filters.items()}
    post = models[""].sample(
        draws=150, tune=250, chains=2, starts=6, seed=seed, cores=1, progress=False, leave_one_out=False
    )
    stack, rows = post.some_points(DRAWS), post.model.rows
    points = [stack.at(k) for k in range(stack.size)]
    true, noise = np.transpose([reference(kind, StateSpace(rows, point), rng, runs) for point in points])
    out = {"reference_se": np.sqrt(np.mean(noise**2))}
    for name, each in models.items():
        gaps = np.array([StateSpace(each.rows, point).log_likelihood() for point in points]) - true
        out[f"{name}mean"], out[f"{name}raw_sd"] = gaps.mean(), gaps.std(ddof=1)
        out[f"{name}sd"] = np.sqrt(max(gaps.var(ddof=1) - np.mean(noise**2), 0.0))
    return out


def measured(cases: list[tuple], sweeps: bool, directory: Path, runs: int = 2) -> pd.DataFrame:
    labels = ("data", "kind", "factors", "sweeps")
    tasks = {
        (*case, int(sweeps)): dict(zip(labels, (*case, sweeps), strict=True), runs=runs) for case in cases
    }
    return bo.run_many(errors, tasks, directory=directory).rename_axis(labels).drop(columns="seed")


def main() -> None:
    options = outputs.parser(__doc__, "approximation").parse_args()
    cases = [("simulated", kind, factors) for kind in KINDS for factors in REAL]
    cases += [
        (name, kind, m)
        for kind in (*KINDS, "poisson, outliers")
        for m, names in REAL.items()
        for name in names
    ]
    table = measured(cases, False, options.directory)
    # Near the goal, the noise of Student t's reference could decide. The same draws then get a better one.
    if near := [case[:3] for case in table.index[table["closer_sd"] > 0.8 * GOAL]]:
        table.update(measured(near, False, options.directory, runs=10))
    rough = [case[:3] for case in table.index[table["sd"] > GOAL] if case[1] in COUNTS]
    table = pd.concat([table, measured(rough, True, options.directory)]) if rough else table
    outputs.write_tables({"approximation": table}, options.out)
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
