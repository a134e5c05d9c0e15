"""Smoothing, forecasts, one-step predictions and path draws, mixed over a stack of points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, ndtr

from bayes_oussm.data.covariates import covariates_at
from bayes_oussm.data.limits import check_memory
from bayes_oussm.errors import InputError, tails
from bayes_oussm.model.filtering import Point, Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.mixture import KEPT_VALUES, Mixture

CELL, STATE = ("time", "series"), ("time", "factor")


class Request(NamedTuple):
    """Rows to run the filter over, and which of them the answer is about."""

    rows: Rows
    where: Any  # their positions
    coords: dict[str, Any]


def labels(index: pd.Index, subject: np.ndarray | None, series: tuple[str, ...]) -> dict[str, Any]:
    coords: dict[str, Any] = {"time": index.rename("time"), "series": list(series)}
    return coords if subject is None else coords | {"subject": ("time", subject)}


def request(model: Specification, times: Any, subject: str | None, covariates: Any) -> Request:
    """The data's own rows, or the given times for each chosen subject, among the data."""
    data = model.data
    chosen = (
        np.arange(max(len(model.subjects), 1))
        if subject is None
        else np.array([model.subject_number(subject)])
    )
    own = np.isin(model.rows.subject, chosen)
    rows = model.rows if own.all() else model.rows.take(own)
    if covariates is not None and (times is None or not model.regression.covariates):
        raise InputError(
            "covariates are for new times of a model that has covariates, and would be ignored here."
        )
    if times is None:
        return Request(
            rows,
            slice(None),
            labels(data.index[own], None if data.subject is None else data.subject[own], data.series),
        )

    index = data.as_index(times)
    if not len(index):
        raise InputError("No times were given.")
    check_memory(
        8 * len(index) * len(chosen) * (len(data.series) + model.factors) * (4 * model.factors + 60),
        f"{len(index):,} times",
    )
    numbers, repeated = data.to_numbers(index), np.tile(np.arange(len(index)), len(chosen))
    table = covariates_at(data, covariates, index, [model.subjects[k] for k in chosen if model.subjects])
    design = model.regression.matrix(numbers[repeated], table)
    who, blank = np.repeat(chosen, len(index)), np.full((len(repeated), len(data.series)), np.nan)
    merged, where = rows.merged(Rows(numbers[repeated], who, design, blank))
    return Request(
        merged,
        where,
        labels(index[repeated], np.array(model.subjects)[who] if model.subjects else None, data.series),
    )


def later_request(model: Specification, later: Any) -> Request:
    """The rows of later data, after the data that were fitted."""
    data = model.data
    later = data.conform(later)
    new = Rows.of(later, data, model.subjects, model.regression, apart=model.rows.apart)
    last = np.full(max(len(model.subjects), 1), -np.inf)
    np.maximum.at(last, model.rows.subject[model.rows.observed], model.rows.times[model.rows.observed])
    if (early := new.times <= last[new.subject]).any():
        raise InputError(
            f"The later data have a row at {later.index[early.argmax()]}, which is not after the fitted "
            "data. For the fitted rows, call one_step() without data."
        )
    return Request(*model.rows.merged(new), labels(later.index, later.subject, data.series))


def _each(points: Point, asked: Request) -> Iterator[Point]:
    (n, p), m = asked.rows.values.shape, points.theta.shape[1]
    kept = min(points.size * n * p, max(KEPT_VALUES, 20 * n * p))
    check_memory(8 * (n * (p * (m + 20) + 8 * m * m) + 6 * kept), f"A prediction at {n:,} rows of {p} series")
    return map(points.at, range(points.size))


def _summary(prefix: str, mixture: Mixture, level: float) -> dict[str, Any]:
    low, high = tails(level)
    return {
        f"{prefix}_sd": (CELL, mixture.sd),
        f"{prefix}_lower": (CELL, mixture.quantile(low)),
        f"{prefix}_upper": (CELL, mixture.quantile(high)),
    }


def smooth(points: Point, asked: Request, level: float) -> xr.Dataset:
    """The signal, an observation of it, and the states, given all the data."""
    tails(level)
    rows, where, m = asked.rows, asked.where, points.theta.shape[1]
    each, shape = _each(points, asked), (len(asked.coords["time"]), len(asked.coords["series"]))
    signal, observation = Mixture(points.size, shape), Mixture(points.size, shape)
    state_mean, state_squares = np.zeros((shape[0], m)), np.zeros((shape[0], m, m))
    for count, point in enumerate(each, 1):
        moments = rows.moments(point, smoothing=True)
        states, variance = moments.state_mean[where], moments.signal_var[where]
        mean = rows.mean(point)[where] + states @ point.loadings.T
        signal.add(mean, variance)
        observation.add(mean, variance + point.noise_var)
        change = states - state_mean
        state_mean += change / count
        state_squares += moments.state_cov[where] + change[:, :, None] * (states - state_mean)[:, None, :]
    arrays = {
        "signal_mean": (CELL, signal.mean),
        **_summary("signal", signal, level),
        **_summary("observation", observation, level),
        "state_mean": (STATE, state_mean),
        "state_cov": ((*STATE, "factor_other"), state_squares / points.size),
    }
    factors = np.arange(1, m + 1)
    return xr.Dataset(arrays, asked.coords | {"factor": factors, "factor_other": factors}, {"level": level})


def one_step(points: Point, asked: Request, level: float) -> xr.Dataset:
    """Each row's prediction from the rows before it, beside what was observed."""
    tails(level)
    rows, where = asked.rows, asked.where
    each, values = _each(points, asked), rows.values[where]
    seen, mixture = ~np.isnan(values), Mixture(points.size, values.shape)
    cells, pit, score = seen.sum(axis=1), np.zeros(values.shape), np.full(len(values), -np.inf)
    distance, surprise = np.zeros(len(values)), np.zeros(len(values))
    for point in each:
        moments = rows.moments(point, smoothing=False)
        mean = rows.mean(point)[where] + moments.state_mean[where] @ point.loadings.T
        variance = moments.signal_var[where] + point.noise_var
        mixture.add(mean, variance)
        pit += ndtr((values - mean) / np.sqrt(variance)) / points.size
        score = np.logaddexp(score, moments.terms[where] - np.log(points.size))
        distance += moments.distance[where] / points.size
        surprise += chdtrc(np.maximum(cells, 1), moments.distance[where]) / points.size
    per_row = {"log_density": score, "distance": distance, "p_value": surprise}
    arrays = {
        "observed": (CELL, values),
        "observation_mean": (CELL, mixture.mean),
        **_summary("observation", mixture, level),
        "residual": (CELL, (values - mixture.mean) / mixture.sd),
        "pit": (CELL, pit),
        **{name: ("time", np.where(cells > 0, row, np.nan)) for name, row in per_row.items()},
        "coverage": np.mean(np.abs(pit[seen] - 0.5) <= level / 2) if seen.any() else np.nan,
        "log_score": score[cells > 0].mean() if seen.any() else np.nan,
    }
    return xr.Dataset(arrays, asked.coords, {"level": level})


def paths(
    points: Point, asked: Request, draws: int, rng: np.random.Generator, *, given_data: bool
) -> xr.Dataset:
    """Joint draws of the states, the signal and its observation, each under one of the points."""
    rows, where, m = asked.rows, asked.where, points.theta.shape[1]
    n, p = len(asked.coords["time"]), len(asked.coords["series"])
    check_memory(8 * draws * n * (2 * p + m), f"{draws:,} paths at {n:,} times")
    states, signal, observation = np.empty((draws, n, m)), np.empty((draws, n, p)), np.empty((draws, n, p))
    for k, chosen in enumerate(np.resize(rng.permutation(points.size), draws)):
        point = points.at(chosen)
        path, _, values = rows.simulate(point, rng)
        if given_data:
            # Durbin and Koopman: a free path, moved by the smoothed difference between the data and its own.
            path += (
                replace(rows, values=rows.values - values + rows.mean(point))
                .moments(point, smoothing=True)
                .state_mean
            )
        states[k], signal[k] = path[where], (rows.mean(point) + path @ point.loadings.T)[where]
        observation[k] = signal[k] + np.sqrt(point.noise_var) * rng.standard_normal((n, p))
    arrays = {
        "signal": (("draw", *CELL), signal),
        "observation": (("draw", *CELL), observation),
        "state": (("draw", *STATE), states),
    }
    return xr.Dataset(arrays, asked.coords | {"draw": np.arange(draws), "factor": np.arange(1, m + 1)})
