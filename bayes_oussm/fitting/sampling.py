"""From a model to draws: find the modes, start the chains around them, and fold what they return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.data.limits import check_memory
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.modes import search_likelihood, search_posterior
from bayes_oussm.fitting.optimum import onto_boundary
from bayes_oussm.fitting.refinement import with_needed_sweeps
from bayes_oussm.fitting.threads import core_count
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.variables import canonical

SECONDARY_DEPTH = 3.0  # log units of posterior mass within which a mode gets a chain of its own


class Chains(NamedTuple):
    points: Point  # canonical, one chain after another
    anchors: np.ndarray  # the series that has set each factor's sign
    statistics: dict[str, np.ndarray]  # (chains, draws)
    secondary_modes: list[tuple[float, np.ndarray]]  # how much less mass each has, and its rates
    log_likelihood: float  # the highest met
    on_edge: bool  # whether the likelihood's maximum has a diagonal entry of Θ at zero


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
) -> tuple[Specification, Chains]:
    """The model that was sampled, which has sweeps if it needed them, and its draws."""
    draws, tune = whole_number("draws", draws, least=4), whole_number("tune", tune, least=20)
    chains, cores = whole_number("chains", chains), core_count(cores)
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    if model.priors.flat:
        raise InputError(
            "Flat priors give no proper posterior, so there is nothing to sample. Use the default priors."
        )
    model.priors.require_distributions()
    check_memory(
        80 * chains * (draws + tune) * (model.n_parameters + 30), f"{chains} chains of {draws:,} draws"
    )
    if leave_one_out:
        what = f"The leave-one-out terms of {chains * draws:,} draws (leave_one_out=False skips them)"
        check_memory(12 * chains * draws * model.n_times, what)

    rng = np.random.default_rng(seed)
    search, maxima = search_likelihood(model, starts, rng, cores, start)
    if swept := with_needed_sweeps(model, search.space.model.rows, search.space.decode(maxima[0].x)):
        model, rng = swept, np.random.default_rng(seed)  # The draws are then those of sweeps=True.
        search, maxima = search_likelihood(model, starts, rng, cores, start)
    from bayes_oussm.fitting.gauge import Gauge
    from bayes_oussm.fitting.nuts import run_chains
    from bayes_oussm.fitting.posterior_space import PosteriorSpace

    space = PosteriorSpace(model, sampled=True)
    modes = search_posterior(space, (search, maxima), rng)[1]
    gauges = [Gauge(space, mode.x) for mode in modes[:4] if mode.value > modes[0].value - 15]
    gauges.sort(key=lambda gauge: -gauge.log_mass)
    best, *others = (gauge for gauge in gauges if gauge.log_mass >= gauges[0].log_mass - SECONDARY_DEPTH)
    # Up to half of the chains start at secondary modes.
    homes = [best] * (chains - len(others[: chains // 2])) + others[: chains // 2]
    engine = space if model.engine == "kernel" else PosteriorSpace(model, sampled=True, engine="scan")
    densities = {gauge: gauge.density(engine) for gauge in dict.fromkeys(homes)}
    runs = run_chains(
        [(densities[gauge], gauge.start(densities[gauge], rng)) for gauge in homes],
        rng,
        draws=draws,
        tune=tune,
        target_accept=target_accept,
        shared=space.places["theta"].size + space.places["loadings"].size,
        cores=cores if model.engine == "kernel" else 1,  # A compiled scan has one memory for all callers.
        progress=progress,
    )

    vectors = [gauge.vectors(positions) for gauge, (positions, _) in zip(homes, runs, strict=True)]
    points, log_prior, jacobian = space.read(np.concatenate(vectors))
    statistics = {name: np.stack([own[name] for _, own in runs]) for name in runs[0][1]}
    statistics["log_prior"] = log_prior.reshape(chains, draws)
    joint = statistics["lp"] - (log_prior + jacobian).reshape(chains, draws)
    statistics["joint_log_likelihood"] = np.array(
        [own - gauge.log_jacobian(x) for own, gauge, x in zip(joint, homes, vectors, strict=True)]
    )
    alike, top = search.space.model, search.space.decode(maxima[0].x)
    highest = max(
        StateSpace(alike.rows, top).log_likelihood(),
        StateSpace(model.rows, space.decode(best.origin)).log_likelihood(),
        statistics["joint_log_likelihood"].max(),
    )
    secondary_modes = [
        (best.log_mass - gauge.log_mass, sorted_eigenvalues(space.decode(gauge.origin).theta).real)
        for gauge in others
    ]
    on_edge = onto_boundary(alike, top)[2]
    folded = canonical(model, points)
    return model, Chains(*folded, statistics, secondary_modes, float(highest), on_edge)
