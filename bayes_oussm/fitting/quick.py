"""A maximum of the likelihood within a given time, from a few starts near a fit of a similar model."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.refinement import with_lags, with_sweeps
from bayes_oussm.fitting.search import Search
from bayes_oussm.model.dynamics.forms import in_basis
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace

LAGS = 4  # The linear filter searches with one lag, and scores the result with these.
ROUGHER = 1e-4  # the gain in log-likelihood per step at which an optimisation ends


class Refit(NamedTuple):
    model: Specification  # with subjects taken as alike
    point: Point
    log_likelihood: float
    finished: bool  # False if time ran out before any start had converged
    seconds: float = 0.0  # that the search took


def refit(model: Specification, near: Point | None, seconds: float) -> Refit | None:
    """None if the likelihood fails at every start. Compiling does not count towards the `seconds`."""
    for changes in model.unpooled.values():
        model = model.changed(**changes)
    lags = model.measurement.lags
    search = Search(LikelihoodSpace(model.changed(filter_lags=1) if lags else model), 1)
    rng, starts = np.random.default_rng(0), search.starts
    points = [starts.guess(0, rng)] if near is not None else [starts.guess(k, rng) for k in (0, 2)]
    if near is not None:
        near = starts.completed(near)
        if len(near.theta) > model.factors:  # The slowest factors stay.
            kept = np.linalg.eigh(near.theta + near.theta.T)[1][:, : model.factors]
            near = in_basis(model, near, kept, kept.T)
        sizes = [0.3, 0.3] if len(near.theta) < model.factors else [0.0]
        points = [starts.grown(near, rng, size=size) for size in sizes] + points
    xs = [search.encode(point, 1e-3) for point in points]
    search.space.density(xs[0])
    began, maxima = time.monotonic(), []
    search.deadline = began + seconds
    for x in xs:
        maxima.append(search.optimise(x, ROUGHER))
        if search.stopped:
            break
    best, spent = max(maxima, key=lambda maximum: maximum.value), time.monotonic() - began
    if not np.isfinite(best.value):
        return None
    found = scored(model, search.space.decode(best.x), finished=len(maxima) > 1)
    return found and found._replace(seconds=spent)


def scored(model: Specification, point: Point, *, finished: bool) -> Refit | None:
    """By a closer filter than a search can afford."""
    rows = with_sweeps(model.rows) or model.rows
    value = StateSpace(with_lags(rows, LAGS) if model.measurement.lags else rows, point).log_likelihood()
    return Refit(model, point, value, finished) if np.isfinite(value) else None
