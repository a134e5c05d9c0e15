"""From a model to draws: find the modes, start the chains around them, and fold what they return."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_oussm.data.limits import MAX_PARAMETERS, check_memory
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.checkpoint import Arrays, Checkpoint
from bayes_oussm.fitting.modes import search_likelihood, search_posterior
from bayes_oussm.fitting.optimum import onto_boundary
from bayes_oussm.fitting.refinement import with_lags_of, with_needed_sweeps
from bayes_oussm.fitting.threads import core_count, interruptible
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.variables import canonical

if TYPE_CHECKING:
    from bayes_oussm.fitting.posterior_space import PosteriorSpace

LEAST_DRAWS = 4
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
    leave_one_out: bool,
    checkpoint: Checkpoint,
    partial: bool,
) -> tuple[Specification, Chains]:
    """The model that was sampled, which has sweeps if it needed them, and its draws.

    What `checkpoint` holds is not done again. With `partial`, nothing else is done either.
    """
    draws, tune = whole_number("draws", draws, least=LEAST_DRAWS), whole_number("tune", tune, least=20)
    chains, cores = whole_number("chains", chains), core_count(cores)
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    if model.priors.flat:
        raise InputError(
            "Flat priors give no proper posterior, so there is nothing to sample. Use the default priors."
        )
    if model.n_parameters > MAX_PARAMETERS:
        raise InputError(
            f"This model has {model.n_parameters:,} parameters, past the limit of {MAX_PARAMETERS:,} for "
            "NUTS. Use fewer series, or a point fit: --method map, or fit_map()."
        )
    model.priors.require_distributions()
    check_memory(
        80 * chains * (draws + tune) * (model.n_parameters + 30), f"{chains} chains of {draws:,} draws"
    )
    if leave_one_out:
        what = f"The leave-one-out terms of {chains * draws:,} draws (leave_one_out=False skips them)"
        check_memory(12 * chains * draws * model.n_times, what)

    so_far = _so_far(checkpoint, chains) if partial else {}
    if (found := checkpoint.get("search")) is None:
        space, found = _search(model, starts, start, seed, cores)
        checkpoint.put("search", found)
    else:
        model = model.changed(filter_lags=int(found["lags"])) if found["lags"] else model
        space = _space(model.changed(sweeps=True) if found["swept"] else model, found.get("averages"))
    model, rng = space.model, np.random.default_rng()
    rng.bit_generator.state = json.loads(str(found["generator"]))

    from bayes_oussm.fitting.gauge import Gauge
    from bayes_oussm.fitting.nuts import Trace, run_chains

    space.posterior(found["modes"][0])  # Any compiling is then done, in the thread that Ctrl-C reaches.
    gauges = interruptible(lambda: [Gauge(space, x, cores) for x in found["modes"]])
    gauges.sort(key=lambda gauge: -gauge.log_mass)
    best, *others = (gauge for gauge in gauges if gauge.log_mass >= gauges[0].log_mass - SECONDARY_DEPTH)
    # Up to half of the chains start at secondary modes.
    homes = [best] * (chains - len(others[: chains // 2])) + others[: chains // 2]
    runs = {number: run for number in range(chains) if (run := checkpoint.get(f"chain-{number}"))}

    def keep(number: int, trace: Trace) -> None:
        """As the space's vectors: on another processor, a gauge's axes may point the other way."""
        vectors = homes[number].vectors(trace[0])
        gauge_term = np.zeros(len(vectors)) + homes[number].log_jacobian(vectors)
        run = trace[1] | {"vectors": vectors, "gauge_term": gauge_term}
        if len(vectors) == draws:
            runs[number] = run
            checkpoint.put(f"chain-{number}", run)
        elif len(vectors) > len((checkpoint.get(f"begun-{number}") or {}).get("vectors", ())):
            checkpoint.put(f"begun-{number}", run)

    if not partial and len(runs) < chains:
        engine = space if model.engine == "kernel" else _space(model, found.get("averages"), "scan")
        densities = {gauge: gauge.density(engine) for gauge in dict.fromkeys(homes)}
        run_chains(
            [(densities[gauge], gauge.start(densities[gauge], rng)) for gauge in homes],
            rng,
            draws=draws,
            tune=tune,
            target_accept=target_accept,
            shared=space.places["theta"].size + space.places["loadings"].size,
            cores=cores if model.engine == "kernel" else 1,  # A compiled scan has one memory for all callers.
            skip=set(runs),
            keep=keep,
        )

    points, statistics = _read(space, [run for _, run in sorted((so_far or runs).items())])
    highest = max(
        float(found["log_likelihood"]),
        StateSpace(model.rows, space.decode(best.origin)).log_likelihood(),
        statistics["joint_log_likelihood"].max(),
    )
    secondary_modes = [
        (best.log_mass - gauge.log_mass, sorted_eigenvalues(space.decode(gauge.origin).theta).real)
        for gauge in others
    ]
    folded = canonical(model, points)
    return model, Chains(*folded, statistics, secondary_modes, float(highest), bool(found["on_edge"]))


def _space(model: Specification, averages: np.ndarray | None, engine: str = "kernel") -> PosteriorSpace:
    from bayes_oussm.fitting.posterior_space import PosteriorSpace  # It imports PyMC.

    return PosteriorSpace(model, sampled=True, engine=engine, averages=averages)


def _search(
    model: Specification, starts: int | None, start: Point | None, seed: int, cores: int
) -> tuple[PosteriorSpace, Arrays]:
    """The space to sample, and all that the chains and the result need from the searches."""
    from bayes_oussm.fitting.noncentred_means import signal_averages  # It imports PyTensor.

    rng = np.random.default_rng(seed)
    search, maxima = search_likelihood(model, starts, rng, cores, start)
    if swept := with_needed_sweeps(model, search.space.model.rows, search.space.decode(maxima[0].x)):
        model, rng = swept, np.random.default_rng(seed)  # The draws are then those of sweeps=True.
        search, maxima = search_likelihood(model, starts, rng, cores, start)
    alike, top = search.space.model, search.space.decode(maxima[0].x)
    counted = model.options.idiosyncratic and model.measurement.counts.any()
    averages = signal_averages(alike, top) if counted else None
    space = _space(model := with_lags_of(model, alike), averages)
    modes = search_posterior(space, (search, maxima), rng)[1]
    found = {
        "swept": swept is not None,
        "averages": averages,
        "lags": model.options.filter_lags or 0,
        "modes": [mode.x for mode in modes[:4] if mode.value > modes[0].value - 15],
        "log_likelihood": StateSpace(alike.rows, top).log_likelihood(),
        "on_edge": onto_boundary(alike, top)[2],
        "generator": json.dumps(rng.bit_generator.state),
    }
    return space, {name: np.array(value) for name, value in found.items() if value is not None}


def _so_far(checkpoint: Checkpoint, chains: int) -> dict[int, Arrays]:
    """The chains of a stopped run, cut to the one length that leaves the most draws."""
    kept = {k: checkpoint.get(f"chain-{k}") or checkpoint.get(f"begun-{k}") for k in range(chains)}
    runs = {k: run for k, run in kept.items() if run and len(run["vectors"]) >= LEAST_DRAWS}
    if not runs:
        raise InputError(
            "There are no draws so far: no run with these data and options was stopped after its tuning."
        )
    lengths = [len(run["vectors"]) for run in runs.values()]
    length = max(lengths, key=lambda length: length * sum(other >= length for other in lengths))
    return {
        k: {name: values[:length] for name, values in run.items()}
        for k, run in runs.items()
        if len(run["vectors"]) >= length
    }


def _read(space: PosteriorSpace, runs: list[Arrays]) -> tuple[Point, Arrays]:
    """The chains' points, one chain after another, and their statistics."""
    statistics = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
    vectors, gauge_term = statistics.pop("vectors").reshape(-1, space.size), statistics.pop("gauge_term")
    # In pieces, so that an interrupt is soon seen.
    pieces = [space.read(vectors[first : first + 500]) for first in range(0, len(vectors), 500)]
    points = Point(
        **{name: np.concatenate([x[name] for x, *_ in pieces]) for name, _ in pieces[0][0].items()}
    )
    log_prior, jacobian = (np.concatenate([x[k] for x in pieces]).reshape(gauge_term.shape) for k in (1, 2))
    statistics["log_prior"] = log_prior
    statistics["joint_log_likelihood"] = statistics["lp"] - (log_prior + jacobian) - gauge_term
    return points, statistics
