"""The searches of a fit, each of which starts from the maxima of the one before."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.refinement import needed_lags, with_lags_of
from bayes_oussm.fitting.search import UNMOVED, Maximum, Search, distinct
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification

if TYPE_CHECKING:
    from bayes_oussm.fitting.posterior_space import PosteriorSpace

Found = tuple[Search, list[Maximum]]


def default_starts(model: Specification) -> int:
    """24 for each factor, up to 120; on large data as few as 24 in all, and 4 with the linear filter.

    A network has fewer maxima, since its loadings are fixed, and takes 24 in all.
    """
    if model.measurement.lags:
        return int(np.clip(1.2e5 / model.data.values.size, 4, 24)) if model.factors else 4
    factors = 1 if model.form.in_series else max(model.factors, 1)
    return min(24 * factors, 120, max(24, int(1.6e7 / (model.data.values.size * factors))))


def search_likelihood(
    model: Specification,
    starts: int | None,
    rng: np.random.Generator,
    cores: int | None,
    given: Point | None = None,
    *,
    settling: bool = True,
) -> Found:
    """The maxima of the likelihood, with subjects taken as alike. A `given` point may have fewer factors.

    The model of the search that is returned has the lags that it needs, if those were left open.
    """
    for changes in model.unpooled.values():
        model = model.changed(**changes)
    count = (
        default_starts(model) if starts is None else whole_number("starts", starts, least=int(given is None))
    )
    search, points = Search(LikelihoodSpace(model), cores), []
    if simpler := {name: x for each in model.components for name, x in each.nested(model).items()}:
        inner, maxima = search_likelihood(model.changed(**simpler), starts, rng, cores, given, settling=False)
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
    open_ = settling and model.measurement.lags and model.options.filter_lags is None
    return _with_needed_lags(search, maxima) if open_ else (search, maxima)


def with_equivalent(found: Found, starts: int | None, seed: int) -> Found:
    """The likelihood's maxima, with those that a fit in an equivalent form would find."""
    (search, maxima), model = found, found[0].space.model
    if (form := model.form.equivalent(model)) is None or starts == 0:
        return found
    other, theirs = search_likelihood(
        model.changed(dynamics=form), starts, np.random.default_rng(seed), search.cores
    )
    more = search.optimise_all([search.encode(other.space.decode(each.x), 1e-9) for each in theirs[:2]])
    return search, search.polished(maxima + more)


def _with_needed_lags(search: Search, maxima: list[Maximum]) -> Found:
    """More lags move the maximum, so they are judged again there unless it has hardly risen."""
    while True:
        space, rng = search.space, np.random.default_rng(0)
        # About as far below the maximum as the posterior's draws lie.
        around = space.decode(maxima[0].x + space.errors / 2 * rng.standard_normal((16, space.size)))
        if (lags := needed_lags(space.model, around)) == space.model.options.filter_lags:
            return search, maxima
        search = Search(LikelihoodSpace(space.model.changed(filter_lags=lags)), search.cores)
        near = [maximum for maximum in maxima[:2] if maximum.value > maxima[0].value - 5]
        finer = search.optimise_all([maximum.x for maximum in near])
        maxima = distinct([new._replace(found=old.found) for new, old in zip(finer, near, strict=True)])
        if maxima[0].value < search.space.density(near[0].x)[0] + UNMOVED:
            return search, maxima


def search_posterior(space: PosteriorSpace, likelihood: Found, rng: np.random.Generator) -> Found:
    """The posterior's modes, from the likelihood's maxima and half as many starts again."""
    before, maxima = likelihood
    search, count = Search(space, before.cores), sum(maximum.found for maximum in maxima) // 2
    if space.model.pooling == "partial":  # Its many coordinates make each optimisation dear.
        count = min(count, 4)
    if space.model.measurement.lags:
        count, maxima = 0, maxima[:2]
    modes = search.run(count, rng, [before.space.decode(maximum.x) for maximum in maxima[:6]])
    if not modes:
        raise InputError(
            "The priors give no density to any maximum of the likelihood. Check their ranges and units."
        )
    return search, modes


def central_point(model: Specification) -> tuple[Specification, Point]:
    """The model with any lags settled, and a point in the bulk of its posterior.

    Under flat priors, that is in the bulk of the default ones.
    """
    from bayes_oussm.fitting.posterior_space import PosteriorSpace

    rng = np.random.default_rng(0)
    found = search_likelihood(model, None, rng, None)
    model = with_lags_of(model, found[0].space.model)
    proper = model.changed(priors=replace(model.priors, flat=False)) if model.priors.flat else model
    space = PosteriorSpace(proper, sampled=True)
    return model, space.decode(search_posterior(space, found, rng)[1][0].x)
