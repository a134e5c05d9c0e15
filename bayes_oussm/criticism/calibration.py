"""Simulation-based calibration: draw from the prior, simulate, sample, and rank the truth among the draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.batch.runner import run_many
from bayes_oussm.criticism.trials import KEPT, Setting, replicate
from bayes_oussm.data.ages import ages_in
from bayes_oussm.data.clock import time_index
from bayes_oussm.errors import InputError, tails, whole_number
from bayes_oussm.text import listed

POOR_RHAT = 1.05


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Whether posteriors hold the truth as often as they claim.

    Attributes
    ----------
    passed : bool
        Whether every quantity's ranks stay within their band, and no replicate failed.
    findings : tuple of str
    table : DataFrame indexed by quantity
        The `coverage` of the 95% intervals, the `mean_rank` as a share, how far the ranks' ECDF gets
        `outside` its band, and whether it `passed`.
    ranks : DataFrame of replicates by quantities
        How many of 99 draws lie below the truth: uniform on 0 to 99 if all is well.
    ecdf : DataFrame
        `quantity`, `fraction`, the `ecdf` of the ranks there, and the band's `lower` and `upper` edge. Plot
        the last three less `fraction`.
    runs : DataFrame indexed by replicate
        `max_rhat`, `min_ess`, `divergences`, how often the truth was `redrawn` since its data could not be
        fitted, the `seed`, and the `error` of one that failed.
    level : float
        The chance that all the quantities of a right sampler stay within their bands.
    """

    passed: bool
    findings: tuple[str, ...]
    table: pd.DataFrame
    ranks: pd.DataFrame
    ecdf: pd.DataFrame
    runs: pd.DataFrame
    level: float

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format)
        return "\n".join([table, *(f"- {finding}" for finding in self.findings)])


def calibrate(
    times: Any,
    series: int | Sequence[str] = 2,
    factors: int | None = None,
    *,
    missing: Any = 0.0,
    priors: Mapping[str, Any] | None = None,
    replicates: int = 200,
    distort: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
    level: float = 0.95,
    draws: int = 500,
    tune: int = 500,
    chains: int = 2,
    target_accept: float = 0.9,
    starts: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    directory: str | Path | None = None,
    progress: bool = True,
    **model_options: Any,
) -> Calibration:
    """Test the sampler on data that are drawn from its own prior.

    It ranks the rates, the noise variances, the means, whatever the options add, and the log-likelihood. The
    last shows a posterior that ignores its data, which the parameters' ranks alone cannot. What is fixed is
    not ranked. Where the simulated data cannot be fitted, as with a series of only zeros, the truth and the
    data are drawn again, which biases nothing.

    Parameters
    ----------
    times : array_like, shape (n,)
        Numbers or dates.
    series : int or sequence of str
        How many, or their names.
    factors : int, optional
        As for `OUSSM`.
    missing : float or array of bool, shape (n, series)
        The chance that a cell is missing, drawn anew for each replicate; or which cells always are.
    priors : dict, optional
        As for `OUSSM`, but never scaled to the values: `series_mean` is 0, `series_sd` is 1 and `rate_range`
        follows from the times, unless they are given.
    replicates : int
    distort : callable, optional
        Turns each simulated DataFrame into the one that is fitted, to see what a wrong model does:
        ``lambda frame: frame.reset_index(drop=True)`` pretends that the gaps are equal.
    level : float
        Of the bands, over all ranks and all quantities together.
    draws, tune, chains, target_accept, starts
        As for `OUSSM.sample`.
    seed, executor, directory, progress
        As for `run_many`.
    **model_options
        As for `OUSSM`: `family`, `outliers`, `sweeps`, `fixed`, `dynamics`, `links`, `correlated_shocks`,
        `initial`, `events`, `period`, `harmonics`, `trend`, `engine` and `time_unit`. `exposure` is a number
        here, and `known_sd` a dict of numbers.
    """
    tails(level)
    replicates = whole_number("replicates", replicates, least=2)
    if whole_number("draws", draws) * whole_number("chains", chains) < KEPT:
        raise InputError(f"Ranks need {KEPT} draws or more in all the chains together.")
    if not (priors is None or isinstance(priors, Mapping)):
        raise InputError(
            f"Calibration draws from the priors, so they must be a dict by name, not {priors!r}."
        )
    if not (distort is None or callable(distort)):
        raise InputError("distort must be a function from one DataFrame to another.")
    listing = isinstance(series, Sequence) and not isinstance(series, str)
    names = (
        list(np.asarray(series)) if listing else [f"y{i + 1}" for i in range(whole_number("series", series))]
    )
    index = time_index(times, model_options.get("time_unit"))
    if index.dtype.kind == "f" and (ages := ages_in(getattr(times, "name", None))):
        index = index.rename(ages.label)
    shape = len(index), len(names)
    if isinstance(missing, Real) and 0 <= float(missing) < 1:
        chance = float(missing)
        absent = np.zeros(shape, bool)
    elif np.shape(missing) == shape and np.asarray(missing).dtype == bool:
        chance = 0.0
        absent = np.asarray(missing)
    else:
        raise InputError(f"missing must be a chance below 1, or a boolean array of shape {shape}.")
    setting = Setting.of(pd.DataFrame(absent, index, names), factors, priors or {}, model_options)

    sampler = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "target_accept": target_accept,
        "starts": starts,
    }
    task = {"setting": setting, "chance": chance, "distort": distort, "sampler": sampler}
    tasks = dict.fromkeys(range(replicates), task)
    runs = run_many(replicate, tasks, seed=seed, executor=executor, directory=directory, progress=progress)
    return summarise(runs.rename_axis("replicate"), level)


def bands(replicates: int, quantities: int, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fractions at which ranks are exactly binomial, and ArviZ's simultaneous band at each."""
    from arviz_stats.ecdf_utils import get_pointwise_confidence_band, simulate_confidence_bands

    fractions, each = np.arange(1, KEPT + 1) / (KEPT + 1), level ** (1 / quantities)
    trials = int(np.clip(100 / (1 - each), 2000, 50_000))
    pointwise = simulate_confidence_bands(replicates, 1, fractions, each, trials, np.random.default_rng(0))
    lower, upper = get_pointwise_confidence_band(pointwise, replicates, fractions)
    return fractions, lower, upper


def summarise(runs: pd.DataFrame, level: float) -> Calibration:
    """Judge the rows that the replicates returned."""
    errors, done = runs["error"].dropna(), runs[runs["error"].isna()]
    if len(done) < 2:
        raise InputError(f"{len(errors)} of {len(runs)} replicates failed. The first: {errors.iloc[0]}")
    ranks, covered = (pd.DataFrame(done[name].tolist(), done.index) for name in ("ranks", "covered"))
    fractions, lower, upper = bands(len(ranks), len(ranks.columns), level)
    ecdf = (ranks.to_numpy().T[:, :, None] < np.arange(1, KEPT + 1)).mean(axis=1)
    outside = np.maximum(lower - ecdf, ecdf - upper).max(axis=1).clip(0).round(12)
    table = pd.DataFrame(
        {
            "coverage": covered.mean(),
            "mean_rank": ranks.mean() / KEPT,
            "outside": outside,
            "passed": outside == 0,
        }
    ).rename_axis("quantity")
    curves = [
        pd.DataFrame({"quantity": name, "fraction": fractions, "ecdf": own, "lower": lower, "upper": upper})
        for name, own in zip(ranks.columns, ecdf, strict=True)
    ]

    band = f"the simultaneous {level:.0%} bands over {len(done)} replicates"
    findings = [f"The ranks of all {len(table)} quantities lie within {band}."]
    if not table["passed"].all():
        findings = [
            f"The ranks of {listed(table.index[~table['passed']].tolist())} leave {band}. The fitted model "
            "is not the one simulated, or the chains miss part of the posterior: try more draws and a "
            "higher target_accept."
        ]
    if len(errors):
        findings.append(
            f"{len(errors)} of {len(runs)} replicates failed, which may bias the ranks of the rest. The "
            f"first: {errors.iloc[0]}"
        )
    if poor := int((~(done["max_rhat"] <= POOR_RHAT)).sum()):
        findings.append(
            f"R-hat is above {POOR_RHAT} in {poor} of the replicates. They are ranked like the rest."
        )
    if "redrawn" in done and (redrawn := int((done["redrawn"] > 0).sum())):
        findings.append(
            f"In {redrawn} of the replicates, the first data could not be fitted and the truth was drawn "
            "again. That does not bias the ranks."
        )
    return Calibration(
        passed=bool(table["passed"].all()) and errors.empty,
        findings=tuple(findings),
        table=table,
        ranks=ranks,
        ecdf=pd.concat(curves, ignore_index=True),
        runs=runs.drop(columns=["ranks", "covered"]),
        level=level,
    )
