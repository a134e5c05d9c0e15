"""The predictive columns of a comparison: leave-one-out and leave-future-out."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.batch.runner import collect, describe
from bayes_oussm.criticism.future import leave_future_out
from bayes_oussm.criticism.refits import MAX_ERROR, MOST_ROWS
from bayes_oussm.criticism.verdicts import Key
from bayes_oussm.results.assembly import leave_one_out_terms
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.warning_filters import filtered

if TYPE_CHECKING:
    import xarray as xr
    from arviz_stats.utils import ELPDData

type Columns = dict[Key, dict[str, float]]
type Refitting = Callable[[dict[Key, dict[str, Any]]], pd.DataFrame]


def leave_one_out(
    fits: dict[Key, Posterior],
    rough: dict[Key, tuple[int, float]],
    errors: dict[Key, str],
    cores: int | None,
    refitted: Refitting | None,
) -> Columns:
    """ArviZ's columns. `rough` receives how many rows have too high a Pareto k, and that limit.

    With `refitted`, which runs tasks of `refitted_term`, the worst of those rows get their terms from refits.
    """
    import arviz as az

    results = {}
    with filtered("ignore"):  # The findings say the same.
        for key, fit in fits.items():
            try:
                results[key] = az.loo(_with_terms(fit, cores), pointwise=True)
            except ValueError as error:
                errors[key] = f"Leave-one-out failed, so take more draws. {describe(error)}"
    counts = {}
    for key, loo in results.items():
        loo.pareto_k = loo.pareto_k.fillna(np.inf)
        if refitted:
            counts[key] = _mend(loo, fits[key], refitted)
        rough[key] = int((loo.pareto_k > loo.good_k).sum()), float(loo.good_k)
    weights = {str(key): 1.0 for key in results}
    if len(results) > 1:
        with filtered("ignore"):
            weights = az.compare({str(key): loo for key, loo in results.items()}, round_to="none")["weight"]
    columns = _differences("elpd", {key: loo.elpd_i.to_numpy() for key, loo in results.items()}, list(fits))
    for key, row in columns.items():
        row["weight"] = float(weights.get(str(key), np.nan))
        row["max_pareto_k"] = float(results[key].pareto_k.max()) if key in results else np.nan
        if refitted:
            row["elpd_refits"] = counts.get(key, np.nan)
    return columns


def _mend(loo: ELPDData, post: Posterior, refitted: Refitting) -> int:
    """Replace the worst terms, and count the refits. A row keeps its k if its refit fails or is rough too."""
    k = loo.pareto_k.to_numpy()
    places = [int(place) for place in np.argsort(-k)[:MOST_ROWS] if k[place] > loo.good_k]
    if places:
        post.specification.priors.require_distributions()
        runs = refitted({place: {"post": post, "place": place} for place in places})
        for place, term, error in runs.reindex(columns=["term", "term_error"]).itertuples():
            if error <= MAX_ERROR:
                loo.elpd_i[place], loo.pareto_k[place] = term, 0.0
        loo.elpd = float(loo.elpd_i.sum())
    return len(places)


def _with_terms(post: Posterior, cores: int | None) -> xr.DataTree:
    """Its tree, with the terms that ``leave_one_out=False`` has left out."""
    if "log_likelihood" in post.idata.children:
        return post.idata
    tree = post.idata.copy()
    shaped = tree["sample_stats"].to_dataset()["lp"]
    shaped = shaped + tree["observed_data"].to_dataset()["y"].isel(series=0, drop=True)
    terms = leave_one_out_terms(post.specification, post.points, cores).reshape(shaped.shape)
    tree["log_likelihood"] = shaped.copy(data=terms).to_dataset(name="y")
    return tree


def future(
    tasks: dict[Key, dict[str, Any]],
    where: Executor | str,
    folder: Path | None,
    errors: dict[Key, str],
    *,
    progress: bool,
) -> Columns:
    """The columns of leave-future-out, for tasks of a `post`, a `seed` and `cores`."""
    runs = collect(_future_terms, tasks, where, folder, progress=progress)
    errors.update({key: f"Leave-future-out failed. {error}" for key, error in runs["error"].dropna().items()})
    done = runs[runs["error"].isna()].reindex(columns=["terms", "refits"])
    columns = _differences("lfo", {key: np.array(terms) for key, terms in done["terms"].items()}, list(tasks))
    refits = done["refits"].to_dict()
    return {key: row | {"lfo_refits": refits.get(key, np.nan)} for key, row in columns.items()}


def _future_terms(post: Posterior, seed: int, cores: int | None) -> dict[str, np.ndarray | int]:
    result = leave_future_out(post, seed=seed, cores=cores)
    return {"terms": result.elpd_i.to_numpy(), "refits": result.n_refits}


def _differences(name: str, terms: dict[Key, np.ndarray], keys: list[Key]) -> Columns:
    """Each model's sum of terms and its difference from the best, with standard errors as in ArviZ."""
    best = max(terms.values(), key=np.sum, default=np.empty(0))
    labels = name, f"{name}_se", f"{name}_diff", f"{name}_diff_se"
    columns = {key: dict.fromkeys(labels, np.nan) for key in keys}
    for key, own in terms.items():
        total = own.sum(), np.sqrt(len(own) * own.var(ddof=1))
        difference = (own - best).sum(), np.sqrt(len(own) * (own - best).var())
        columns[key] = dict(zip(labels, (*total, *difference), strict=True))
    return columns
