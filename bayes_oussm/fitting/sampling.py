"""From a model to a posterior: find the modes, run the chains, fold the draws and judge them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayes_oussm.data.limits import check_memory
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.nuts import Chain, Slice, run_chains
from bayes_oussm.fitting.optimum import search_likelihood, search_posterior
from bayes_oussm.fitting.problem import CENTRE, POSTERIOR
from bayes_oussm.fitting.search import Maximum
from bayes_oussm.fitting.space import Space
from bayes_oussm.fitting.threads import core_count, in_threads
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.variables import canonical, coords_of, plain_times, variables
from bayes_oussm.results import findings

RIVAL_DEPTH = 3.0  # log units of posterior mass within which a mode gets a chain of its own
JUDGED = ("rate", "loadings", "noise_var", "mean", "coefficients", "speed", "speed_sd", "group_effect")


def sample(
    model: Specification,
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    starts: int | None,
    start: Point | None,
    seed: int,
    cores: int | None,
    progress: bool,
    leave_one_out: bool,
) -> tuple[xr.DataTree, dict[str, Any]]:
    """The posterior as ArviZ takes it, and the facts that a fit keeps beside it."""
    draws, tune = whole_number("draws", draws, least=4), whole_number("tune", tune, least=20)
    chains, cores = whole_number("chains", chains), core_count(cores)
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    if model.priors.flat:
        raise InputError(
            "Flat priors give no proper posterior, so there is nothing to sample. Use the default priors."
        )
    check_memory(
        80 * chains * (draws + tune) * (model.n_parameters + 30), f"{chains} chains of {draws:,} draws"
    )
    if leave_one_out:
        what = f"The leave-one-out terms of {chains * draws:,} draws (leave_one_out=False skips them)"
        check_memory(12 * chains * draws * model.n_times, what)

    rng = np.random.default_rng(seed)
    likelihood, maxima = search_likelihood(model, starts, rng, cores, start)
    _, modes = search_posterior(likelihood, maxima, CENTRE, rng)
    plan, rivals = _plan(Space(model, POSTERIOR), modes, chains, rng)
    runs = run_chains(
        plan, rng, draws=draws, tune=tune, target_accept=target_accept, cores=cores, progress=progress
    )

    points, anchors = canonical(Point(*map(np.concatenate, zip(*(run.points for run in runs), strict=True))))
    statistics = {name: np.stack([run.statistics[name] for run in runs]) for name in runs[0].statistics}
    joint, terms = _likelihoods(model, points, leave_one_out, cores)
    statistics["joint_log_likelihood"] = joint.reshape(chains, draws)
    statistics["log_prior"] = (
        np.stack([run.log_posterior for run in runs]) - statistics["joint_log_likelihood"]
    )
    tree = _tree(model, points, statistics, terms)

    posterior = tree["posterior"].to_dataset()
    diagnostics = _diagnostics(posterior, int(statistics["diverging"].sum()))
    medians = posterior[["rate", "frequency"]].median(["chain", "draw"])
    said = [*findings.about_data(model), *findings.about_chains(diagnostics, chains * draws)]
    for depth, rates in rivals:
        if (
            not _within_every_chain(rates, posterior["rate"].to_numpy())
            and not diagnostics["max_rhat"] <= findings.MAX_RHAT
        ):
            said.append(findings.about_rival_mode(depth, rates))
    said += findings.about_resolution(model, medians["rate"].to_numpy(), medians["frequency"].to_numpy())
    said += findings.about_crowding(posterior["rate"].to_numpy().reshape(-1, model.factors))
    # The penalty on the speeds is part of the search, so under partial pooling its best point is not the
    # highest.
    highest = max(
        model.rows.log_likelihood(likelihood.space.to_user(likelihood.space.decode(maxima[0].x))), joint.max()
    )
    facts = {
        "log_likelihood": float(highest),
        "diagnostics": diagnostics,
        "warnings": said + findings.about_signs(model, anchors),
    }
    return tree, facts


def _plan(
    space: Space, modes: list[Maximum], chains: int, rng: np.random.Generator
) -> tuple[list[Chain], list[tuple[float, np.ndarray]]]:
    """The chains, and the depth and rates of each rival mode. Up to half of the chains start at rivals."""
    model = space.model
    modes = [mode for mode in modes[:4] if mode.value > modes[0].value - 15]
    points = [space.to_user(space.decode(mode.x)) for mode in modes]
    makers: list[Callable[[np.random.Generator], Chain]]
    if model.priors.is_default and model.engine == "kernel":
        slices = [Slice(space, mode.x) for mode in modes]
        masses, makers = np.array([piece.log_mass for piece in slices]), [piece.chain for piece in slices]
    else:
        from bayes_oussm.fitting.through_pymc import chain_makers, refine

        modes, points = refine(model, modes, points, jacobian=True)
        masses, makers = np.array([mode.value for mode in modes]), chain_makers(model, points)
    best, *others = np.argsort(-masses)
    others = [k for k in others if masses[k] > masses[best] - RIVAL_DEPTH]
    order = [best] * (chains - len(others[: chains // 2])) + others[: chains // 2]
    rivals = [(float(masses[best] - masses[k]), sorted_eigenvalues(points[k].theta).real) for k in others]
    return [makers[k](rng) for k in order], rivals


def _within_every_chain(rates: np.ndarray, draws: np.ndarray) -> bool:
    """Whether each chain has been around these rates."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    return bool(((low < rates) & (rates < high)).all())


def _likelihoods(
    model: Specification, points: Point, leave_one_out: bool, cores: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each draw's log-likelihood and, if wanted, log p(row | all other rows) for the rows not empty."""
    rows, observed = model.rows, model.rows.observed
    joint, terms = np.empty(points.size), np.empty((points.size, model.n_times)) if leave_one_out else None

    def fill(first: int) -> None:
        for k in range(first, min(first + 50, points.size)):
            point = points.at(k)
            joint[k] = rows.log_likelihood(point)
            if terms is not None:
                terms[k] = rows.moments(point, smoothing=True).terms[observed]

    in_threads(fill, range(0, points.size, 50), cores if rows.values.size > 5000 else 1)
    return joint, terms


def _tree(
    model: Specification, points: Point, statistics: dict[str, np.ndarray], terms: np.ndarray | None
) -> xr.DataTree:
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
        "posterior": xr.Dataset(posterior, numbering | coords_of(model)),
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
    import arviz as az

    judged = posterior[[name for name in JUDGED if name in posterior]]
    if posterior.sizes["chain"] == 1:  # R-hat needs two chains, and the halves of one serve.
        half = posterior.sizes["draw"] // 2
        judged = xr.concat(
            [judged.isel(draw=slice(k, k + half)).drop_vars(["chain", "draw"]) for k in (0, half)], "chain"
        )
    # A stuck chain has no variance; the NaN is reported below.
    with warnings.catch_warnings(action="ignore"):
        rhat, ess = (
            np.concatenate([values.to_numpy().ravel() for values in f(judged).values()])
            for f in (az.rhat, az.ess)
        )
    return {"max_rhat": float(rhat.max()), "min_ess": float(ess.min()), "divergences": divergences}
