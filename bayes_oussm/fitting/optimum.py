"""Point fits: the maximum of the likelihood, or of the posterior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.problem import LIKELIHOOD, MODE
from bayes_oussm.fitting.search import Maximum, Search
from bayes_oussm.fitting.space import Space
from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.variables import canonical, variables
from bayes_oussm.results import findings

# A parameter is on its boundary if it is below NEAR, in standard units, and zero costs less than FREE log
# units.
NEAR, FREE = 1e-3, 1e-5


class Optimum(NamedTuple):
    """A point fit as plain arrays."""

    point: Point  # canonical, in the user's units
    standard_errors: dict[str, np.ndarray]  # by variable; empty where they do not apply
    heights: np.ndarray  # of the distinct maxima, relative to the best
    found: np.ndarray  # how many starts reached each
    rates: np.ndarray  # (maxima, m)
    converged: bool
    warnings: list[str]


def default_starts(model: Specification) -> int:
    """24 for each factor, up to 120; on large data as few as 24 in all."""
    return min(24 * model.factors, 120, max(24, int(1.6e7 / (model.data.values.size * model.factors))))


def search_likelihood(
    model: Specification,
    starts: int | None,
    rng: np.random.Generator,
    cores: int | None,
    given: Point | None = None,
) -> tuple[Search, list[Maximum]]:
    """The maxima of the likelihood. A `given` point, in the user's units, may have fewer factors."""
    search = Search(Space(model, LIKELIHOOD), cores)
    count = (
        default_starts(model) if starts is None else whole_number("starts", starts, least=int(given is None))
    )
    points = []
    if given is not None:
        given = search.space.to_standard(given)
        sizes = [0.0] + [0.1, 0.3] * (1 + count // 16) * (len(given.theta) < model.factors)
        points = [search.starts.grown(given, rng, size=size) for size in sizes]
    maxima = search.run(count, rng, points)
    if not maxima:
        raise InputError(
            "The likelihood could not be evaluated at any start. Look for series that copy each other."
        )
    return search, maxima


def search_posterior(
    likelihood: Search, maxima: list[Maximum], kind: int, rng: np.random.Generator
) -> tuple[Search, list[Maximum]]:
    """The default posterior's modes, from the likelihood's `maxima` and half as many starts again."""
    search = Search(Space(likelihood.space.model, kind), likelihood.cores)
    leaders = [likelihood.space.decode(maximum.x) for maximum in maxima[:6]]
    return search, search.run(sum(maximum.found for maximum in maxima) // 2, rng, leaders)


def maximise(
    model: Specification, method: str, starts: int | None, seed: int, cores: int | None, given: Point | None
) -> Optimum:
    """The "mle" or the "map" of `model`."""
    if model.pooling == "partial":
        raise InputError(
            "Partial pooling has no useful point estimate, since the spread of the speeds must be "
            "integrated over. Use NUTS: --method nuts, or sample()."
        )
    rng = np.random.default_rng(seed)
    search, maxima = search_likelihood(model, starts, rng, cores, given)
    if method == "map" and not model.priors.flat:
        search, maxima = search_posterior(search, maxima, MODE, rng)
    space = search.space
    points = [space.to_user(space.decode(maximum.x)) for maximum in maxima]
    if method == "map" and not (model.priors.is_default and model.engine == "kernel"):
        from bayes_oussm.fitting.through_pymc import refine

        maxima, points = refine(model, maxima, points, jacobian=False)

    point, exact, on_edge = _onto_boundary(space, points[0])
    (stack, anchors), interior = canonical(point.at(None)), not (exact.any() or on_edge)
    errors = _standard_errors(space, maxima[0].x, anchors) if method == "mle" and interior else {}
    heights = np.array([maximum.value - maxima[0].value for maximum in maxima])
    found, rates = (
        np.array([maximum.found for maximum in maxima]),
        sorted_eigenvalues(Point.stack(points).theta).real,
    )
    scales = timescales(sorted_eigenvalues(point.theta))
    warnings = [
        *findings.about_data(model),
        *findings.about_search(maxima[0].converged, found, heights, rates),
        *findings.about_boundary(model, exact, on_edge, scales["rate"][-1], method),
        *findings.about_resolution(model, scales["rate"], scales["frequency"]),
    ]
    if method == "mle" and interior and not errors:
        warnings.append(
            "The likelihood is flat in some direction, so there are no standard errors. Try fewer factors."
        )
    return Optimum(stack.at(0), errors, heights, found, rates, maxima[0].converged, warnings)


def _onto_boundary(space: Space, point: Point) -> tuple[Point, np.ndarray, bool]:
    """The point with vanishing noise variances zeroed, which those are, and whether Θ is on its edge."""
    rows, priors = space.model.rows, space.model.priors
    point = canonical(point.at(None))[0].at(0)
    enough, small = rows.log_likelihood(point) - FREE, point.noise_var < NEAR * priors.series_sd**2
    for i in np.flatnonzero(small):
        trial = point._replace(noise_var=np.where(np.arange(len(small)) == i, 0.0, point.noise_var))
        point = trial if rows.log_likelihood(trial) >= enough else point
    # Halved and not zeroed, since a factor that is coupled to no other has no stationary state at zero.
    theta = point.theta.copy()
    theta[-1, -1] /= 2
    on_edge = (
        theta[-1, -1] * priors.gap < NEAR
        and rows.log_likelihood(point._replace(theta=theta)) >= enough - FREE
    )
    return point, point.noise_var == 0, bool(on_edge)


def _standard_errors(space: Space, x: np.ndarray, anchors: np.ndarray) -> dict[str, np.ndarray]:
    """By the delta method from the observed information; none if that is singular."""
    model, m = space.model, space.model.factors
    values, vectors = np.linalg.eigh(space.curvature(x, np.eye(space.size)))
    # Rotating the factors changes nothing, which leaves m(m - 1)/2 flat directions.
    values, vectors = values[m * (m - 1) // 2 :], vectors[:, m * (m - 1) // 2 :]
    if not values[0] > 1e-4:
        return {}
    steps = 1e-5 * (vectors / np.sqrt(values)).T
    above, below = (
        variables(model, canonical(space.to_user(space.decode(x + s * steps)), anchors)[0]) for s in (1, -1)
    )
    return {name: np.linalg.norm(above[name][1] - below[name][1], axis=0) / 2e-5 for name in above}
