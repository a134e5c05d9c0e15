"""Leave-future-out cross-validation: ArviZ's algorithm on the filter's one-step terms."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.batch.runner import quietly
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.model.variables import plain_times
from bayes_oussm.results.posterior import Posterior


def leave_future_out(
    post: Posterior,
    *,
    holdout: float = 0.25,
    k_threshold: float = 0.7,
    seed: int = 0,
    cores: int | None = None,
) -> Any:
    """How well each of the last rows is predicted by a posterior that has seen only the rows before it.

    The model is fitted again to the early rows, with the priors and the settings of `post`. Importance
    sampling carries that posterior forward row by row, and it is fitted anew wherever Pareto k exceeds
    `k_threshold`.
    Subjects advance together, each through the same share of its own rows.

    Parameters
    ----------
    post : Posterior
    holdout : float
        The share of the rows that are predicted.
    k_threshold : float
        Minus infinity refits at every row, which is exact and slow.
    seed : int
    cores : int, optional

    Returns
    -------
    arviz_stats.utils.ELPDDataLFO
        With `elpd`, `se`, `n_refits`, and `elpd_i` and `pareto_k` on time. ``az.compare`` takes a dict of
        these.
    """
    if not isinstance(post, Posterior):
        raise InputError(
            "Leave-future-out needs a posterior, from sample(). For a point fit, use data.split() and "
            "one_step(later)."
        )
    seed, order = whole_number("seed", seed, least=0), _order(post)
    first = math.ceil(round((1 - holdout) * len(order), 9)) if 0 < holdout < 1 else 0
    if not 0 < first < len(order) - 1:
        raise InputError(
            f"holdout must be a share between 0 and 1 that holds two or more of the {len(order)} rows, not "
            f"{holdout}."
        )

    import arviz as az

    class Refits(az.SamplingWrapper):
        def sel_observations(self, idx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return idx, idx

        def sample(self, modified_observed_data: np.ndarray) -> Posterior:
            return _without(post, order[modified_observed_data], seed, cores)

        def get_inference_data(self, fitted_model: Posterior) -> xr.DataTree:
            self.latest = fitted_model
            return fitted_model.idata

        def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: xr.DataTree) -> xr.DataArray:
            return _terms(post, self.latest, order).isel(time=excluded_obs)

    whole = {
        "posterior": post.idata["posterior"].to_dataset(),
        "log_likelihood": _terms(post, post, order).to_dataset(),
    }
    result = az.lfo_cv(
        xr.DataTree.from_dict(whole), Refits(None), first, 1, pointwise=True, k_threshold=k_threshold
    )
    data, predicted = post.data, order[first:]
    labels: dict[str, Any] = {"time": plain_times(data.index[predicted])}
    if data.subject is not None:
        labels["subject"] = "time", data.subject[predicted]
    for name in ("elpd_i", "pareto_k", "p_lfo_i"):
        setattr(result, name, getattr(result, name).assign_coords(labels))
    return result


def _order(post: Posterior) -> np.ndarray:
    """The rows that hold anything, in the order in which they are revealed."""
    rows = post.model.rows
    seen = np.flatnonzero(rows.observed)
    own = pd.Series(seen).groupby(rows.subject[seen])
    return seen[np.argsort((own.cumcount() / own.transform("size")).to_numpy(), kind="stable")]


def _without(post: Posterior, hidden: np.ndarray, seed: int, cores: int | None) -> Posterior:
    values = post.data.values.copy()
    values[hidden] = np.nan
    try:
        model = post.model.variant(data=replace(post.data, values=values))
    except InputError as error:
        raise InputError(
            f"The early rows cannot be fitted alone, so take a smaller holdout. {error}"
        ) from None
    with quietly():
        return model.sample(
            **post.settings,
            start=post,
            seed=seed + len(hidden),
            cores=cores,
            progress=False,
            leave_one_out=False,
        )


def _terms(post: Posterior, source: Posterior, order: np.ndarray) -> xr.DataArray:
    """log p(row | earlier rows) for all the rows of `post`, under each draw of `source`."""
    rows, points = post.model.rows, source.points
    terms = np.array([rows.moments(points.at(k), smoothing=False).terms[order] for k in range(points.size)])
    return xr.DataArray(
        terms.reshape(source.idata["posterior"].sizes["chain"], -1, len(order)),
        dims=("chain", "draw", "time"),
        coords={"time": np.arange(len(order))},
        name="y",
    )
