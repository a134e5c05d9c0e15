"""Sampling again without some rows, where importance sampling cannot stand in for that."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp

from bayes_oussm.batch.runner import quietly
from bayes_oussm.errors import InputError
from bayes_oussm.results.assembly import leave_one_out_terms
from bayes_oussm.results.posterior import Posterior

MOST_ROWS = 20  # of one model. With more, the model is what needs mending.
# At most these settings serve for one row's term, whose search also starts from the posterior.
BRIEF = {"draws": 500, "tune": 300, "chains": 2, "starts": 8}
MAX_ERROR = 0.5  # of a term, in log units


def without(post: Posterior, hidden: np.ndarray, seed: int, cores: int | None, **settings: Any) -> Posterior:
    """The posterior under the same priors, with the `hidden` rows blank."""
    data = post.data
    values = data.values.copy()
    values[hidden] = np.nan
    censored = None if data.censored is None else data.censored * ~np.isnan(values)
    try:
        model = post.model.variant(data=replace(data, values=values, censored=censored))
    except InputError as error:
        rows = "other rows" if len(hidden) == 1 else "early rows"
        advice = "" if len(hidden) == 1 else ", so take a smaller holdout"
        raise InputError(f"The {rows} cannot be fitted alone{advice}. {error}") from None
    with quietly():
        return model.sample(
            **post.settings | settings,
            start=post,
            seed=seed,
            cores=cores,
            progress=False,
            leave_one_out=False,
        )


def refitted_term(post: Posterior, place: int, seed: int, cores: int | None) -> dict[str, float]:
    """log p(row | all other rows) for the observed row at this `place`, and its Monte Carlo error."""
    row = np.flatnonzero(post.model.rows.observed)[[place]]
    brief = {name: min(most, post.settings[name]) for name, most in BRIEF.items()}
    refit = without(post, row, seed + place, cores, **brief)
    whole, rest = (
        leave_one_out_terms(post.model, fit.some_points(2000), cores)[:, place] for fit in (post, refit)
    )
    return dict(zip(("term", "term_error"), bridged(whole, rest), strict=True))


def bridged(whole: np.ndarray, rest: np.ndarray) -> tuple[float, float]:
    """A row's predictive log-density and its error, from its terms under the posteriors with it and without.

    The mean density under the second alone, which ``az.reloo`` takes, rests on a few draws when the row lies
    far out. Bridge sampling (Bennett 1976; Meng and Wong 1996) uses the draws where the two overlap.
    """
    from arviz_stats.base import array_stats

    odds = math.log(len(whole) / len(rest))

    def shares(term: float) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, the log of the chance that it came from the other posterior."""
        return log_expit(term - whole - odds), log_expit(rest - term + odds)

    both = np.concatenate([whole, rest])
    reach = both.min() - abs(odds) - 1, both.max() + abs(odds) + 1
    term = brentq(lambda term: np.subtract(*map(logsumexp, shares(term))), *reach)
    variance = 0.0
    for logs in shares(term):
        share = np.exp(logs - logs.max())
        effective = min(len(share), array_stats.ess(share[None], method="mean"))
        variance += share.var() / share.mean() ** 2 / effective
    return float(term), math.sqrt(variance)
