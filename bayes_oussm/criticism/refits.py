"""Sampling again without some rows, where importance sampling cannot stand in for that."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp

from bayes_oussm.batch.runner import quietly
from bayes_oussm.model.point import Point
from bayes_oussm.model.simulation import simulate
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.assembly import leave_one_out_terms
from bayes_oussm.results.posterior import Posterior

MOST_ROWS = 20  # of one model. With more, the model is what needs mending.
# At most these settings serve for one row's term, whose search also starts from the posterior.
BRIEF = {"draws": 500, "tune": 300, "chains": 2, "starts": 8}
MAX_ERROR = 0.5  # of a term, in log units
MOST_STAGES = 6  # refits for one row


def with_values(post: Posterior, values: np.ndarray) -> OUSSM:
    """The same model and priors, for other `values`."""
    data = post.data
    censored = None if data.censored is None else data.censored * ~np.isnan(values)
    return post.model.variant(data=replace(data, values=values, censored=censored))


def refit(post: Posterior, model: OUSSM, seed: int, cores: int | None, **settings: Any) -> Posterior:
    """Sample a `model` like that of `post`, with its settings, and starting from it too."""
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
    """log p(row | all other rows) for the observed row at this `place`, and its Monte Carlo error.

    The posteriors with and without a far row hardly overlap. Stages are then put between them, in which the
    row has moved only a share of the way from its prediction.
    """
    row, rng = np.flatnonzero(post.specification.rows.observed)[place], np.random.default_rng([seed, place])
    brief = {name: min(most, post.settings[name]) for name, most in BRIEF.items()}

    def with_row(cells: np.ndarray | float) -> Posterior:
        values = post.data.values.copy()
        values[row] = cells
        return refit(post, with_values(post, values), int(rng.integers(2**31)), cores, **brief)

    def terms(share: float, points: Point) -> np.ndarray | float:
        return leave_one_out_terms(stages[share].specification, points, cores)[:, place] if share else 0.0

    @cache
    def step(*shares: float) -> tuple[float, float]:
        points = (stages[share].some_points(2000) for share in shares)
        return bridged(*(np.subtract(terms(shares[0], each), terms(shares[1], each)) for each in points))

    stages = {1.0: post, 0.0: (blank := with_row(np.nan))}
    copies = [
        simulate(blank.specification.rows, blank.best_point, rng, given_data=True)[2][row] for _ in range(15)
    ]
    near, far = np.median(copies, axis=0), post.data.values[row]
    while True:
        pairs = list(pairwise(sorted(stages, reverse=True)))
        gains, errors = np.transpose([step(*pair) for pair in pairs])
        if np.linalg.norm(errors) <= MAX_ERROR or len(stages) > MOST_STAGES:
            return {"term": float(gains.sum()), "term_error": float(np.linalg.norm(errors))}
        share = float(np.mean(pairs[errors.argmax()]))
        cells = near + share * (far - near)
        stages[share] = with_row(np.where(post.specification.measurement.counts, cells.round(), cells))


def bridged(whole: np.ndarray, rest: np.ndarray) -> tuple[float, float]:
    """The log ratio of two evidences and its error, from that of the likelihoods under each one's posterior.

    The mean ratio under the second alone, which ``az.reloo`` takes, rests on a few draws when a row lies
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
