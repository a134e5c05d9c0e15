"""The posterior of each cell in a block: by importance sampling or, where that fails its check, by NUTS."""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_oussm.batch.runner import describe
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError, tails
from bayes_oussm.fitting.importance import Ellipsoid, importance_sample, quantiles
from bayes_oussm.fitting.modes import search_likelihood, search_posterior
from bayes_oussm.fitting.sampling import SECONDARY_DEPTH
from bayes_oussm.fitting.threads import default_cores, one_blas_thread
from bayes_oussm.maps import flags
from bayes_oussm.maps.cells import series_of
from bayes_oussm.maps.plan import Plan
from bayes_oussm.model.baseline import Baseline
from bayes_oussm.model.components.rounding import rounding_steps
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import Priors
from bayes_oussm.model.refusals import check_series
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.change import log_ratios
from bayes_oussm.results.findings import about_chains

if TYPE_CHECKING:
    from bayes_oussm.fitting.series_space import SeriesSpace

WANTED = 200  # effective draws
MOST_COORDINATES = 40  # beyond which importance sampling is not tried

_BUILDING = threading.RLock()  # PyTensor's graphs are not made for threads.
_KEPT = threading.local()  # the last run's space, so that a worker builds it once


class Results(NamedTuple):
    """Of a block. A name is that of a variable, or a JSON list of it and its further labels."""

    names: np.ndarray
    numbers: np.ndarray  # (names, cells)
    errors: np.ndarray  # (cells,) of text


class Drawn(NamedTuple):
    points: Point
    weights: np.ndarray
    effective: float
    flags: Mapping[str, bool] = {}
    mean: Point | None = None  # where no sign or rotation makes it meaningless


def fit_block(plan: Plan, data: Observations, run: str) -> Results:
    """`run` tells one call of `fit_each` from another."""
    rows, errors = [], []
    with default_cores(1), one_blas_thread(), np.errstate(all="ignore"):
        for cell in _cells(plan, data):
            try:
                row, error = {"empty": 1.0} if np.isnan(cell.values).all() else _fit(plan, cell, run), ""
            except Exception as raised:
                row, error = {"failed": 1.0}, describe(raised)
            rows.append(row | {"values": float(np.isfinite(cell.values).sum())})
            errors.append(error)
    names = list(dict.fromkeys(name for row in rows for name in row))
    numbers = np.array([[row.get(name, np.nan) for row in rows] for name in names], float)
    return Results(np.array(names), numbers, np.array(errors))


def _cells(plan: Plan, data: Observations) -> Iterator[Observations]:
    if plan.by == "subject":
        return (data.take(data.subject == name) for name in data.subjects)
    return (series_of(data, slice(k, k + 1)) for k in range(len(data.series)))


def _fit(plan: Plan, cell: Observations, run: str) -> dict[str, float]:
    if np.isinf(cell.values).any():
        raise InputError("A value is infinite. Mark it as missing.")
    cell, drawn = plan.transformed(cell), None
    if (space := _shared_space(plan, cell, run)) is not None:
        model = space.model
        rows, baseline, priors = _own(plan, model, cell)
        space.use(cell.values, baseline, priors)
        if (drawn := _from_series(space, plan.seed)) is None:
            drawn = _by_nuts(model.changed(data=cell, priors=priors), plan.seed)
    else:
        with _BUILDING:
            model = plan.model(cell)
            rows, drawn = model.rows, _alone(model, plan.seed) or _by_nuts(model, plan.seed)
    points, weights = drawn.points, drawn.weights
    rates = _slowest(points)
    median, lower, upper, *usual = quantiles(rates, weights, [0.5, *tails(plan.level), *tails(0.95)])
    plausible = np.where(weights >= np.median(weights), np.abs(rates - median), np.inf)
    typical = drawn.mean or points.at(int(plausible.argmin()))
    found = {"rate": median, "rate_lower": lower, "rate_upper": upper, "effective_draws": drawn.effective}
    found |= {**flags.raised(model, rows, cell, typical, np.r_[median, usual]), **drawn.flags}
    return found | (_changes(model, drawn, plan.level) if model.options.changing else {})


def _shared_space(plan: Plan, cell: Observations, run: str) -> SeriesSpace | None:
    """The space of the run, if this cell needs no model of its own."""
    from bayes_oussm.fitting.series_space import SeriesSpace, suits

    if not plan.shared or (model := plan.template) is None or model.options.rounding or not suits(model):
        return None
    robust = np.array(model.families) == "student_t"
    if robust.any() and rounding_steps(cell, cell, np.isnan(model.held("noise_sd")), robust):
        return None
    if getattr(_KEPT, "run", None) != run:
        with _BUILDING:
            _KEPT.space, _KEPT.run = SeriesSpace(model, shared=True), run
    return _KEPT.space


def _own(plan: Plan, model: Specification, cell: Observations) -> tuple[Rows, Baseline, Priors]:
    """What the template `model` would have if it held this cell, after the same refusals."""
    if (count := int(np.isfinite(cell.values).sum())) <= model.n_parameters:
        raise InputError(f"Too few values: {count}, against {model.n_parameters} parameters.")
    model.measurement.check_values(cell)
    check_series(cell, model.measurement)
    rows = replace(model.rows, values=cell.values)
    for name in vars(model.rows).keys() & {
        "grid",
        "schedule",
        "timeline",
        "bases",
    }:  # No value bears on these.
        vars(rows)[name] = vars(model.rows)[name]
    baseline = Baseline.of(cell, rows, model.regression, pooled=False)
    scales = Priors.of(plan.options.get("priors"), baseline, model.sampling, cell.series)
    return rows, baseline, replace(scales, replaced=model.priors.replaced)


def _from_series(space: SeriesSpace, seed: int) -> Drawn | None:
    found = space.sample(WANTED, seed) if space.size <= MOST_COORDINATES else None
    if found is None or not found[1].sound:
        return None
    points, drawn = found
    mean = Point(**{name: np.tensordot(drawn.weights, values, 1) for name, values in points.items()})
    return Drawn(points, drawn.weights, drawn.effective, mean=mean)


def _alone(model: Specification, seed: int) -> Drawn | None:
    """By importance sampling, with a density that is built for this cell."""
    from bayes_oussm.fitting.gauge import Gauge
    from bayes_oussm.fitting.posterior_space import PosteriorSpace
    from bayes_oussm.fitting.series_space import SeriesSpace, suits

    if model.n_parameters > MOST_COORDINATES or model.measurement.lags:
        return None
    if suits(model):
        series = SeriesSpace(model, shared=False)
        series.use(model.data.values, model.baseline, model.priors)
        return _from_series(series, seed)
    rng, space = np.random.default_rng(seed), PosteriorSpace(model, sampled=True)
    modes = search_posterior(space, search_likelihood(model, 8 * max(model.factors, 1), rng, 1), rng)[1]
    best, *others = sorted((Gauge(space, mode.x) for mode in modes[:3]), key=lambda gauge: -gauge.log_mass)
    if others and others[0].log_mass > best.log_mass - SECONDARY_DEPTH:
        return None
    density, around = best.density(space), Ellipsoid(np.zeros(best.size), np.eye(best.size))
    drawn = importance_sample(lambda x: (density(x)[0], x), [around], 3 * WANTED, seed)
    if not drawn.sound:
        return None
    return Drawn(space.decode(best.vectors(drawn.results)), drawn.weights, drawn.effective)


def _by_nuts(model: Specification, seed: int) -> Drawn:
    with _BUILDING:
        fit = OUSSM.holding(model).sample(draws=1000, seed=seed, cores=1, progress=False, leave_one_out=False)
    count, diagnostics = fit.points.size, fit.diagnostics
    raised = {"nuts": True, "unconverged": bool(about_chains(diagnostics, count, model.simpler))}
    return Drawn(fit.points, np.full(count, 1 / count), diagnostics["min_ess"], raised)


def _slowest(points: Point) -> np.ndarray:
    """The rate of the slowest mode or, without factors, of the slowest own process."""
    if points.theta.shape[1] > 1:
        return np.asarray(np.linalg.eigvals(points.theta).real.min(axis=1))
    return np.asarray(points.theta[:, 0, 0] if points.theta.size else points.own_rate.min(axis=1))


def _changes(model: Specification, drawn: Drawn, level: float) -> dict[str, float]:
    found: dict[str, float] = {}
    weights, table = drawn.weights, log_ratios(model, drawn.points)
    for (of, term), logs in zip(table.columns, table.to_numpy().T, strict=True):
        ends = np.exp(quantiles(logs, weights, [0.5, *tails(level)]))
        own = dict(zip(("ratio", "ratio_lower", "ratio_upper"), ends, strict=True))
        if term != "season":
            mean = weights @ logs
            own["p_increase"] = up = min(weights @ (logs > 0), 1.0)
            # Draws cannot show a tail that is rarer than they are, which many tests at once would ask for.
            normal = ndtr(-abs(mean) / np.sqrt(weights @ (logs - mean) ** 2))
            own["p_value"] = 2 * max(min(up, 1 - up), normal)
        found |= {json.dumps([name, of, term]): value for name, value in own.items()}
    return found
