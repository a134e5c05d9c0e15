"""From what a search or the chains return to what a fit keeps: its tree, its diagnostics and its warnings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_oussm.fitting.optimum import Optimum, normal_draws
from bayes_oussm.fitting.sampling import Chains
from bayes_oussm.fitting.threads import in_threads
from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace, left_out
from bayes_oussm.model.variables import UNJUDGED, plain_times, variables
from bayes_oussm.results import approximation, findings
from bayes_oussm.results.change import about_change
from bayes_oussm.results.dynamics.identification import DRAWS, about_matrix
from bayes_oussm.results.means_or_instants import about_instants
from bayes_oussm.warning_filters import filtered

if TYPE_CHECKING:
    import xarray as xr


def point_facts(model: Specification, optimum: Optimum, method: str, seed: int) -> dict[str, Any]:
    scales = timescales(sorted_eigenvalues(optimum.point.theta))
    slowest = float(scales["rate"][-1] if model.factors else np.median(optimum.point.own_rate))

    def around_estimate() -> Point | None:
        rng = np.random.default_rng(seed)
        return normal_draws(model, optimum.point, DRAWS, rng) if optimum.standard_errors else None

    said = [
        *findings.about_data(model),
        *findings.about_means(model, slowest),
        *findings.about_separation(model, method),
        *findings.about_shapes(model, optimum.point),
        *findings.about_search(
            optimum.converged, optimum.found, optimum.log_densities, optimum.rates, model.simpler
        ),
        *findings.about_boundary(model, optimum.point, optimum.exact, optimum.on_edge, slowest, method),
        *findings.about_constraint(model, optimum.on_edge),
        *findings.about_resolution(model, scales["rate"], scales["frequency"]),
        *_about_options(model, optimum.point, slowest),
        *about_matrix(model, optimum.point.at(None), around_estimate),
    ]
    if method == "mle" and not (optimum.exact.any() or optimum.on_edge or optimum.standard_errors):
        advice = (
            f"Try {model.simpler}."
            if model.factors > 1 and not model.options.idiosyncratic
            else "NUTS gives intervals."
        )
        said.append(f"The likelihood is flat in some direction, so there are no standard errors. {advice}")
    facts = {
        "log_likelihood": StateSpace(model.rows, optimum.point).log_likelihood(),
        "converged": bool(optimum.converged),
        "maxima": {
            "below": np.abs(optimum.log_densities).tolist(),
            "starts": optimum.found.tolist(),
            "rates": optimum.rates.tolist(),
        },
        "warnings": said,
    }
    if approximation.is_exact(model):
        return facts
    costly, rng = model.measurement.lags and not optimum.standard_errors, np.random.default_rng(seed)
    around = None if costly else normal_draws(model, optimum.point, approximation.POINTS, rng)
    return _with_approximation(facts, model, around or optimum.point.at(None), seed)


def _about_options(model: Specification, point: Point, slowest: float) -> list[str]:
    """At a typical `point`."""
    own = findings.about_own_rates(model, point), findings.about_trend(model, slowest)
    return [*own[0], *own[1], *about_change(model, point), *about_instants(model, point)]


def _with_approximation(
    facts: dict[str, Any], model: Specification, points: Point, seed: int, sampled: np.ndarray | None = None
) -> dict[str, Any]:
    measured = approximation.measure(model.rows, points, seed, sampled)
    remedy = approximation.remedy(model.rows, model.options.initial, measured)
    said = approximation.about_approximation(measured, remedy)
    return facts | {"approximation": measured, "warnings": facts["warnings"] + said}


def posterior_parts(
    model: Specification, draws: Chains, leave_one_out: bool, seed: int, cores: int | None
) -> tuple[xr.DataTree, dict[str, Any]]:
    """The posterior as ArviZ takes it, and the facts that a fit keeps beside it."""
    terms = leave_one_out_terms(model, draws.points, cores) if leave_one_out else None
    tree = _tree(model, draws.points, draws.statistics, terms)
    posterior = tree["posterior"].to_dataset()
    diagnostics = _diagnostics(posterior, int(draws.statistics["diverging"].sum()))
    scales, shape = (
        timescales(sorted_eigenvalues(draws.points.theta)),
        (*draws.statistics["lp"].shape, model.factors),
    )
    rates, frequencies = scales["rate"].reshape(shape), scales["frequency"].reshape(shape)
    simpler = model.simpler
    said = [*findings.about_data(model), *findings.about_chains(diagnostics, draws.points.size, simpler)]
    if model.factors:
        said += findings.about_instability(model, rates[..., -1], diagnostics["divergences"])
    low, high = np.quantile(rates, [0.025, 0.975], axis=1)
    for depth, own in draws.secondary_modes:
        visited = ((low < own) & (own < high)).all()  # by every chain
        if not visited and not diagnostics["max_rhat"] <= findings.MAX_RHAT:
            said.append(findings.about_secondary_mode(depth, own, simpler))
    said += findings.about_means(model, None)
    said += findings.about_separation(model, "nuts")
    said += findings.about_constraint(model, draws.on_edge)
    said += findings.about_resolution(
        model, np.median(rates, axis=(0, 1)), np.median(frequencies, axis=(0, 1))
    )
    said += findings.about_crowding(scales["rate"], simpler)
    said += about_matrix(model, draws.points, lambda: draws.points.thinned(1000))
    said += findings.about_signs(model, draws.anchors)
    typical = _typical(draws)
    said += _about_options(
        model, typical, float(np.median(rates[..., -1] if model.factors else typical.own_rate))
    )
    facts = {"log_likelihood": draws.log_likelihood, "diagnostics": diagnostics, "warnings": said}
    if approximation.is_exact(model):
        return tree, facts
    sampled = draws.statistics["joint_log_likelihood"].ravel()
    return tree, _with_approximation(facts, model, draws.points, seed, sampled)


def _typical(draws: Chains) -> Point:
    """The medians, with Θ and all that turns with the factors from the draw of highest density."""
    points = draws.points
    best = points.at(int(draws.statistics["lp"].argmax()))
    plain = [name for name in ("noise_var", "own_rate", "own_sd", "speed_change") if name in points]
    return best.replace(**{name: np.median(points[name], axis=0) for name in plain})


def leave_one_out_terms(model: Specification, points: Point, cores: int | None) -> np.ndarray:
    """For each draw, log p(row | all other rows) for the rows that are not empty.

    They have single precision, which is far finer than their Monte Carlo error and halves a saved fit.
    """
    rows, observed = model.rows, model.rows.observed
    terms = np.empty((points.size, model.n_times), np.float32)

    many = int(np.clip(1e5 / rows.values.size / max(model.state_size, 1), 1, 100))

    def fill(first: int) -> None:
        some = slice(first, first + many)
        terms[some] = left_out(rows, points.at(some))[:, observed]

    left_out(rows, points.at(slice(1)))  # Any compiling is then done.
    in_threads(fill, range(0, points.size, many), cores)
    return terms.astype(float)


def _tree(
    model: Specification, points: Point, statistics: dict[str, np.ndarray], terms: np.ndarray | None
) -> xr.DataTree:
    import xarray as xr

    chains, draws = statistics["lp"].shape
    sample_dims, numbering = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior = {
        name: ((*sample_dims, *dims), values.reshape(chains, draws, *values.shape[1:]))
        for name, (dims, values) in variables(model, points).items()
    }
    data = model.data.take(model.rows.observed)
    times = {"time": plain_times(data.index)} | (
        {} if data.subject is None else {"subject": ("time", data.subject)}
    )
    groups = {
        "posterior": xr.Dataset(posterior, numbering | model.coords),
        "sample_stats": xr.Dataset(
            {name: (sample_dims, values) for name, values in statistics.items()}, numbering
        ),
        "observed_data": xr.Dataset(
            {"y": (("time", "series"), data.values)}, times | {"series": list(data.series)}
        ),
    }
    if terms is not None:
        groups["log_likelihood"] = xr.Dataset(
            {"y": ((*sample_dims, "time"), terms.reshape(chains, draws, -1))}, numbering | times
        )
    return xr.DataTree.from_dict(groups)


def _diagnostics(posterior: xr.Dataset, divergences: int) -> dict[str, float]:
    from arviz_stats.base import array_stats

    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    columns = []
    for name, values in posterior.data_vars.items():
        if name not in UNJUDGED:
            own = values.to_numpy().reshape(chains, draws, -1)
            # What is fixed is constant. So is a stuck chain, whose rates give the NaN that is reported.
            columns.append(own if name in ("rate", "own_rate") else own[..., np.ptp(own, axis=(0, 1)) > 0])
    both = np.concatenate(columns, axis=2)
    if chains == 1:  # R-hat needs two chains, and the halves of one serve.
        both = both[:, : draws // 2 * 2].reshape(2, draws // 2, -1)
    with filtered("ignore"):
        rhat, ess = (f(both, chain_axis=0, draw_axis=1) for f in (array_stats.rhat, array_stats.ess))
    return {"max_rhat": float(rhat.max()), "min_ess": float(ess.min()), "divergences": divergences}
