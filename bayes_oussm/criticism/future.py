"""Leave-future-out cross-validation: ArviZ's algorithm on the filter's one-step terms."""

from __future__ import annotations

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.criticism.refits import refit, with_values
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.variables import from_variables, plain_times
from bayes_oussm.results.posterior import Posterior

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDDataLFO

EP_DRAWS = 1000  # where each term takes a run of the filter of its own


def leave_future_out(
    post: Posterior,
    *,
    holdout: float = 0.25,
    k_threshold: float = 0.7,
    seed: int = 0,
    cores: int | None = None,
) -> ELPDDataLFO:
    """How well each of the last rows is predicted by a posterior that has seen only the rows before it.

    The model is fitted again to the early rows, with the priors and the settings of `post`. Importance
    sampling carries that posterior forward row by row, and it is fitted anew wherever Pareto k exceeds
    `k_threshold`.
    Subjects advance together, each through the same share of its own rows. The refits keep all events, and
    the effect of one that is yet to come follows its prior.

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

    uses_ep = _uses_ep(post)
    most = EP_DRAWS if uses_ep else None

    class Refits(az.SamplingWrapper):
        def sel_observations(self, idx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return idx, idx

        def sample(self, modified_observed_data: np.ndarray) -> Posterior:
            return _without(post, order[modified_observed_data], seed, cores)

        def get_inference_data(self, fitted_model: Posterior) -> xr.DataTree:
            self.latest = fitted_model
            return xr.DataTree.from_dict({"posterior": _thinned(fitted_model, most)})

        def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: xr.DataTree) -> xr.DataArray:
            return _terms(post, _thinned(self.latest, most), order[excluded_obs], uses_ep)

    posterior = _thinned(post, most)
    # ArviZ reads only the terms of the rows that are predicted.
    terms = _terms(post, posterior, order[first:], uses_ep).pad(time=(first, 0), constant_values=0.0)
    whole = {
        "posterior": posterior,
        "log_likelihood": terms.assign_coords(time=np.arange(len(order))).to_dataset(),
    }
    result = az.lfo_cv(
        xr.DataTree.from_dict(whole), Refits(None), first, 1, pointwise=True, k_threshold=k_threshold
    )
    data, predicted = post.data, order[first:]
    labels: dict[str, object] = {"time": plain_times(data.index[predicted])}
    if data.subject is not None:
        labels["subject"] = "time", data.subject[predicted]
    for name in ("elpd_i", "pareto_k", "p_lfo_i"):
        setattr(result, name, getattr(result, name).assign_coords(labels))
    return result


def _order(post: Posterior) -> np.ndarray:
    """The rows that hold anything, in the order in which they are revealed."""
    rows = post.specification.rows
    seen = np.flatnonzero(rows.observed)
    own = pd.Series(seen).groupby(rows.subject[seen])
    return seen[np.argsort((own.cumcount() / own.transform("size")).to_numpy(), kind="stable")]


def _without(post: Posterior, hidden: np.ndarray, seed: int, cores: int | None) -> Posterior:
    values = post.data.values.copy()
    values[hidden] = np.nan
    try:
        model = with_values(post, values)
    except InputError as error:
        raise InputError(
            f"The early rows cannot be fitted alone, so take a smaller holdout. {error}"
        ) from None
    return refit(post, model, seed + len(hidden), cores)


def _uses_ep(post: Posterior) -> bool:
    """Whether the likelihood is by expectation propagation, and so is not the one-step terms' sum."""
    rows, point = post.specification.rows, post.best_point
    return not math.isclose(
        StateSpace(rows, point).beliefs(smoothing=False).terms.sum(),
        StateSpace(rows, point).log_likelihood(),
        abs_tol=1e-6,
    )


def _thinned(post: Posterior, most: int | None) -> xr.Dataset:
    posterior = post.idata["posterior"].to_dataset()
    return posterior if most is None else posterior.thin(draw=math.ceil(post.points.size / most))


def _terms(post: Posterior, posterior: xr.Dataset, which: np.ndarray, uses_ep: bool) -> xr.DataArray:
    """log p(row | earlier rows) for these rows of `post`, under each draw of `posterior`."""
    rows = post.specification.rows
    arrays = {str(name): x.to_numpy().reshape(-1, *x.shape[2:]) for name, x in posterior.data_vars.items()}
    stack = from_variables(post.specification, arrays)
    points = [stack.at(k) for k in range(stack.size)]
    if uses_ep:
        terms = _gains(rows, points, which)
    else:
        terms = np.array([StateSpace(rows, point).beliefs(smoothing=False).terms[which] for point in points])
    return xr.DataArray(
        terms.reshape(posterior.sizes["chain"], -1, len(which)),
        dims=("chain", "draw", "time"),
        coords={"time": np.arange(len(which))},
        name="y",
    )


def _gains(rows: Rows, points: list[Point], which: np.ndarray) -> np.ndarray:
    """What each row adds to the log-likelihood of its subject's earlier ones: (points, rows).

    These do sum to the likelihood that the sampler uses, which the importance weights rest on.
    """
    seen = np.flatnonzero(rows.observed)

    @cache
    def up_to(last: int, subject: int) -> np.ndarray:
        own = (rows.subject == subject) & (np.arange(len(rows.times)) <= last)
        if not (own & rows.observed).any():
            return np.zeros(len(points))
        early = rows.take(own)
        return np.array([StateSpace(early, point).log_likelihood() for point in points])

    before = np.append(-1, seen)[np.searchsorted(seen, which)]
    triples = zip(which.tolist(), before.tolist(), rows.subject[which].tolist(), strict=True)
    return np.column_stack([up_to(row, whose) - up_to(last, whose) for row, last, whose in triples])
