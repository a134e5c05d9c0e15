"""The searches of a fit, each of which starts from the maxima of the one before."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.search import Maximum, Search
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification

if TYPE_CHECKING:
    from bayes_oussm.fitting.posterior_space import PosteriorSpace

Found = tuple[Search, list[Maximum]]


def default_starts(model: Specification) -> int:
    """24 for each factor, up to 120; on large data as few as 24 in all."""
    return min(24 * model.factors, 120, max(24, int(1.6e7 / (model.data.values.size * model.factors))))


def search_likelihood(
    model: Specification,
    starts: int | None,
    rng: np.random.Generator,
    cores: int | None,
    given: Point | None = None,
) -> Found:
    """The maxima of the likelihood, with subjects taken as alike. A `given` point may have fewer factors."""
    if model.pooling == "partial":
        model = model.changed(pooling="shared", reference_group=None, data=replace(model.data, group=None))
    count = (
        default_starts(model) if starts is None else whole_number("starts", starts, least=int(given is None))
    )
    search, points = Search(LikelihoodSpace(model), cores), []
    if simpler := {name: x for each in model.components for name, x in each.nested(model).items()}:
        inner, maxima = search_likelihood(model.changed(**simpler), starts, rng, cores, given)
        points = [inner.space.decode(maximum.x) for maximum in maxima[:3]]
    if given is not None:
        given = search.starts.completed(given)
        sizes = [0.0] + [0.1, 0.3] * (1 + count // 16) * (len(given.theta) < model.factors)
        points += [search.starts.grown(given, rng, size=size) for size in sizes]
    maxima = search.run(count, rng, points)
    if not maxima:
        raise InputError(
            "The likelihood could not be evaluated at any start. Look for series that copy each other, or "
            "for repeated times where noise_sd is fixed at zero."
        )
    return search, maxima


def search_posterior(space: PosteriorSpace, likelihood: Found, rng: np.random.Generator) -> Found:
    """The posterior's modes, from the likelihood's maxima and half as many starts again."""
    before, maxima = likelihood
    search, count = Search(space, before.cores), sum(maximum.found for maximum in maxima) // 2
    if space.model.pooling == "partial":  # Its many coordinates make each optimisation dear.
        count = min(count, 4)
    modes = search.run(count, rng, [before.space.decode(maximum.x) for maximum in maxima[:6]])
    if not modes:
        raise InputError(
            "The priors give no density to any maximum of the likelihood. Check their ranges and units."
        )
    return search, modes


def central_point(model: Specification) -> Point:
    """A point in the bulk of the posterior; under flat priors, in that of the default ones."""
    from bayes_oussm.fitting.posterior_space import PosteriorSpace

    if model.priors.flat:
        model = model.changed(priors=replace(model.priors, flat=False))
    rng, space = np.random.default_rng(0), PosteriorSpace(model, sampled=True)
    return space.decode(search_posterior(space, search_likelihood(model, None, rng, None), rng)[1][0].x)
