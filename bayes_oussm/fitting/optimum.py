"""Point fits: the maximum of the likelihood, or of the posterior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.data.limits import MAX_PARAMETERS
from bayes_oussm.errors import InputError
from bayes_oussm.fitting.coordinates import TO_THE_EDGE
from bayes_oussm.fitting.covariance import Covariance, covariance
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.modes import search_likelihood, search_posterior, with_equivalent
from bayes_oussm.fitting.refinement import with_lags_of
from bayes_oussm.fitting.search import Search
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.model.components.families import SHAPES
from bayes_oussm.model.components.rounding import Rounding
from bayes_oussm.model.point import Point
from bayes_oussm.model.separation import separations
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.variables import canonical, variables
from bayes_oussm.text import listed

# A parameter is on its boundary if it is below NEAR, in its natural unit, and zero costs less than FREE log
# units.
NEAR, FREE = 1e-3, 1e-5
LEAST_DF = 1.01  # The search reaches no heavier tails than Cauchy's.


class Optimum(NamedTuple):
    """A point fit as plain arrays."""

    model: Specification  # with any lags that the search has settled on
    point: Point  # canonical
    standard_errors: dict[str, np.ndarray]  # by variable; empty where they do not apply
    log_densities: np.ndarray  # of the distinct maxima, relative to the best
    found: np.ndarray  # how many starts reached each
    rates: np.ndarray  # (maxima, m)
    converged: bool
    exact: np.ndarray  # the Gaussian or Student t series whose estimated noise has vanished
    on_edge: bool  # whether Θ or Σ lies on an edge of its form


def maximise(
    model: Specification, method: str, starts: int | None, seed: int, cores: int | None, given: Point | None
) -> Optimum:
    """The "mle" or the "map" of `model`."""
    for why in model.unpooled:
        raise InputError(f"{why} Use NUTS: --method nuts, or sample().")
    rng = np.random.default_rng(seed)
    search, maxima = search_likelihood(model, starts, rng, cores, given)
    model = with_lags_of(model, search.space.model)
    if method == "map" and not model.priors.flat:
        from bayes_oussm.fitting.posterior_space import PosteriorSpace

        search, maxima = search_posterior(PosteriorSpace(model, sampled=False), (search, maxima), rng)
        if model.engine == "scan":
            search = Search(PosteriorSpace(model, sampled=False, engine="scan"), 1)
            maxima = search.polished(maxima)
    else:
        search, maxima = with_equivalent((search, maxima), starts, seed)
    points = search.space.decode(np.array([maximum.x for maximum in maxima]))

    point, exact, on_edge = onto_boundary(model, points.at(0))
    if not np.isfinite(StateSpace(model.rows, point).log_likelihood()):
        shares = point.noise_var / model.priors.series_sd**2
        names = listed(np.array(model.data.series)[shares <= max(shares.min(), 1e-10)].tolist())
        raise InputError(
            f"The likelihood has no maximum: it grows without bound as the noise of {names} vanishes, since "
            "the model can match some values exactly. Look for values that were copied, filled in or "
            "computed from others, or give the precision of the values as known_sd."
        )
    stack, anchors = canonical(model, point.at(None))
    errors = {}
    if (
        isinstance(search.space, LikelihoodSpace)
        and method == "mle"
        and not (exact.any() or on_edge or model.n_parameters > MAX_PARAMETERS)
    ):
        errors = _standard_errors(search.space, maxima[0].x, anchors)
    return Optimum(
        model=model,
        point=stack.at(0),
        standard_errors=errors,
        log_densities=np.array([maximum.value - maxima[0].value for maximum in maxima]),
        found=np.array([maximum.found for maximum in maxima]),
        rates=sorted_eigenvalues(points.theta).real,
        converged=maxima[0].converged,
        exact=exact,
        on_edge=on_edge,
    )


def onto_boundary(model: Specification, point: Point) -> tuple[Point, np.ndarray, bool]:
    """The point with vanishing noise variances zeroed, which those are, and whether Θ is on its edge."""
    rows, priors = model.rows, model.priors

    def log_likelihood(point: Point) -> float:
        return StateSpace(rows, point).log_likelihood()

    point, estimated = canonical(model, point.at(None))[0].at(0), np.isnan(model.held("noise_sd"))
    enough, small = log_likelihood(point) - FREE, point.noise_var < NEAR * priors.series_sd**2
    for i in np.flatnonzero(small & estimated & (model.component(Rounding).variance == 0)):
        trial = point.replace(noise_var=np.where(np.arange(len(small)) == i, 0.0, point.noise_var))
        point = trial if log_likelihood(trial) >= enough else point
    # Halfway and not on it: a factor coupled to no other has no stationary state at a rate of zero.
    on_edge = any(log_likelihood(x) >= enough - FREE for x in model.form.nearer_edges(model, point, NEAR))
    # Counts and known errors have a variance of their own, so that they need no further noise.
    measured = ~model.measurement.counts & (True if rows.known_sd is None else ~rows.known_sd.any(axis=0))
    return point, (point.noise_var == 0) & estimated & measured, bool(on_edge)


def at_limit(model: Specification, point: Point) -> dict[str, np.ndarray]:
    """Which estimated shapes lie at an end of their range, and which noise is rounding alone."""
    found = {"noise_var": point.noise_var < (1 + NEAR) * model.component(Rounding).variance}
    for name in model.parameters.keys() & SHAPES:
        ends = point[name] > TO_THE_EDGE[name].forward(np.zeros(1)) / 2
        ends |= (name == "df") & (point[name] < LEAST_DF)
        found[name] = ends & np.isnan(model.held(name)[model.held(name) != 0])
    return found


def _unbounded(model: Specification, point: Point) -> int:
    """In how many directions the likelihood levels off, so that its maximum lies at infinity."""
    apart, count = separations(model), 0
    for series in {each.series for each in apart}:
        count += np.linalg.matrix_rank([each.direction for each in apart if each.series == series], 1e-6)
    if "df" in model.parameters:
        count += (at_limit(model, point)["df"] & (point.df < LEAST_DF)).sum()
    return int(count)


def curvature(space: LikelihoodSpace, x: np.ndarray) -> Covariance | None:
    """The inverse of the observed information; None if that is singular."""
    model, idle = space.model, np.empty(0, int)
    if (means := space.places.get("mean")) is not None:
        idle = means[model.parameters["mean"].free(model.unseen).reshape(means.shape)]
    # What k does not count is flat, as a rotation of the factors is.
    return covariance(space, x, idle, model.n_parameters - _unbounded(model, space.decode(x)))


def _standard_errors(space: LikelihoodSpace, x: np.ndarray, anchors: np.ndarray) -> dict[str, np.ndarray]:
    """By the delta method. Nothing that a fit reports depends on the coordinates of two subjects."""
    if (found := curvature(space, x)) is None:
        return {}
    model, spread = space.model, found.marginal_rows()
    ends = variables(
        model, canonical(model, space.decode(x + 1e-5 * np.vstack([spread, -spread])), anchors)[0]
    )
    errors = {
        name: np.asarray(np.linalg.norm(np.subtract(*np.split(values, 2)), axis=0) / 2e-5)
        for name, (_, values) in ends.items()
    }
    for component in model.components:
        errors |= {name: errors[name] * np.nan for name in component.unidentified(model)}
    unknown = np.vstack([model.unseen, np.zeros(model.baseline.coefficients.shape, bool)])
    for each in separations(model):
        unknown[:, each.series] |= each.direction != 0
    means, terms = np.split(unknown, [len(model.unseen)])
    for name, which in (at_limit(model, space.decode(x)) | {"mean": means, "coefficients": terms}).items():
        if which.any():
            errors[name][which.reshape(errors[name].shape)] = np.nan
    return errors


def normal_draws(model: Specification, point: Point, count: int, rng: np.random.Generator) -> Point | None:
    """Points from the normal approximation at an interior maximum of the likelihood, in its basis."""
    space = LikelihoodSpace(model)
    x = space.encode(point)
    found = curvature(space, x)
    return None if found is None else space.decode(x + found.draws(count, rng))
