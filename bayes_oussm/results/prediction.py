"""Smoothing, forecasts, one-step predictions and path draws, mixed over a stack of points."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chdtrc, softmax

from bayes_oussm.data.limits import check_memory
from bayes_oussm.errors import tails
from bayes_oussm.kalman.families.family import Family
from bayes_oussm.model.point import Point
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results import residuals
from bayes_oussm.results.mixture import KEPT_VALUES, Mixture, Weight, family_quantile
from bayes_oussm.results.requests import AskedRows
from bayes_oussm.text import listed

log = logging.getLogger("bayes_oussm")

CELL, STATE = ("time", "series"), ("time", "factor")


def _each(points: Point, asked: AskedRows, *, so_far: bool = False) -> Iterator[tuple[Point, Weight]]:
    """The points with weights of mean one. `so_far` gives a column of weights, each from earlier rows."""
    rows, m = asked.rows, points.theta.shape[1]
    n, p = rows.values.shape
    kept = min(points.size * n * p, max(KEPT_VALUES, 20 * n * p))
    check_memory(
        8 * (n * (p * (m + 20 + 3 * m * (rows.measurement.lags or 0)) + 8 * m * m) + 6 * kept),
        f"A prediction at {n:,} rows of {p} series",
    )
    weights: np.ndarray = np.ones(points.size)
    if asked.learning:
        terms = np.array(
            [StateSpace(rows, points.at(k)).beliefs(smoothing=False).terms for k in range(points.size)]
        )
        log_weights = (
            (np.cumsum(terms, axis=1) - terms)[:, asked.where, None] if so_far else terms.sum(axis=1)
        )
        weights = points.size * softmax(log_weights, axis=0) + 1e-100
    return zip(map(points.at, range(points.size)), weights, strict=True)


class _Predictions:
    """The signal and an observation of it, in the rows asked for.

    An observation that is not Gaussian is mixed only roughly: its signal counts as normal, and its noise and
    shape are taken at their averages.
    """

    def __init__(self, count: int, asked: AskedRows) -> None:
        self.asked, self.count, self.measurement = asked, count, asked.rows.measurement
        shape = len(asked.coords["time"]), len(asked.coords["series"])
        self.signal, self.normal = Mixture(count, shape), Mixture(count, shape)
        self.offset = np.broadcast_to(asked.rows.offset, asked.rows.values.shape)[asked.where]
        self.noise_var, self.shared_var, self.inverse_shape = np.zeros((3, *shape))

    def add(self, space: StateSpace, mean: np.ndarray, var: np.ndarray, weight: Weight) -> None:
        keywords, shared_var = space.keywords, space.shared_noise_var[self.asked.where]
        noise_var, self.trials = keywords["noise_var"][self.asked.where], keywords["trials"][self.asked.where]
        self.signal.add(mean, var, weight)
        self.normal.add(mean, var + shared_var + noise_var, weight)
        if self.measurement.codes.any():
            self.noise_var += weight / self.count * noise_var
            self.shared_var += weight / self.count * shared_var
            self.inverse_shape += weight / self.count / np.maximum(keywords["shape"][0], 1e-100)

    def observation(self, level: float) -> dict[str, tuple[tuple[str, str], np.ndarray]]:
        """Its mean, sd and interval."""
        own = self.normal
        parts = np.array([own.mean, own.sd, *map(own.quantile, tails(level))])
        if self.measurement.codes.any():

            def summary(
                family: Family, mean: np.ndarray, var: np.ndarray, **more: np.ndarray
            ) -> list[np.ndarray]:
                centre, variance = family.moments(mean, var, **more)
                return [
                    centre,
                    np.sqrt(variance),
                    *(family_quantile(family, mean, var, q, **more) for q in tails(level)),
                ]

            given = {"noise_var": self.noise_var, "shape": 1 / self.inverse_shape, "trials": self.trials}
            others = self.measurement.by_family(
                summary, self.signal.mean + self.offset, self.signal.sd**2 + self.shared_var, **given
            )
            parts = np.where(self.measurement.codes == 0, parts, others)
        return {
            f"observation_{name}": (CELL, part)
            for name, part in zip(("mean", "sd", "lower", "upper"), parts, strict=True)
        }


def _expected(asked: AskedRows, signal: np.ndarray) -> np.ndarray | None:
    """The signal as a count for each unit of exposure, as a share, or with the data's logarithm undone."""
    measurement = asked.rows.measurement
    with np.errstate(over="ignore"):
        if measurement.counts.any():
            return measurement.by_family(lambda family, eta: family.inverse_link(eta), signal)
        return np.exp(signal) if asked.logged else None


def _warn_of_shares(asked: AskedRows, upper: np.ndarray | None) -> None:
    """A Poisson or negative binomial count knows no ceiling, though its exposure may be one."""
    rows, measurement = asked.rows, asked.rows.measurement
    if upper is None or rows.exposure is None:
        return
    shares = measurement.counts & ~measurement.trials & ~(rows.values > rows.exposure).any(axis=0)
    if (passing := shares & (upper > 1).any(axis=0) & rows.observed.any()).any():
        log.warning(
            f"The interval of {listed(np.array(asked.coords['series'])[passing].tolist())} passes 1, up to "
            f"{upper[:, passing].max():.3g} for each unit of exposure. If that is a share of all reads, it "
            'cannot: --family binomial (family="binomial") keeps it below 1.'
        )


def _shift(point: Point, asked: AskedRows) -> np.ndarray:
    """What the events that are left out take from the states."""
    if asked.untreated is None:
        return np.zeros(len(point.theta))
    return (StateSpace(asked.untreated, point).driven - StateSpace(asked.rows, point).driven)[asked.where]


def smooth(points: Point, asked: AskedRows, level: float) -> xr.Dataset:
    """The signal, an observation of it, and the states, given all the data."""
    tails(level)
    rows, where, m, n = asked.rows, asked.where, points.theta.shape[1], len(asked.coords["time"])
    each, predictions = _each(points, asked), _Predictions(points.size, asked)
    state_mean, state_squares = np.zeros((n, m)), np.zeros((n, m, m))
    total: Weight = 0.0
    for point, weight in each:
        space = StateSpace(rows, point)
        moments, shift = space.moments(smoothing=True), _shift(point, asked)
        mean = moments.signal_mean[where] + shift @ point.loadings.T
        predictions.add(space, mean, moments.signal_var[where], weight)
        states = (moments.state_mean + space.driven)[where] + shift
        change, total = states - state_mean, total + weight
        state_mean += change * weight / total
        state_squares += weight * (
            moments.state_cov[where] + change[:, :, None] * (states - state_mean)[:, None, :]
        )
    signal, observation = predictions.signal, predictions.observation(level)
    lower, upper = map(signal.quantile, tails(level))
    cells: dict[str, np.ndarray | None] = {
        "signal_mean": signal.mean,
        "signal_sd": signal.sd,
        "signal_lower": lower,
        "signal_upper": upper,
    }
    if _expected(asked, lower) is not None:
        ends = {"median": signal.quantile(0.5), "lower": lower, "upper": upper}
        cells |= {f"expected_{name}": _expected(asked, end) for name, end in ends.items()}
    _warn_of_shares(asked, cells.get("expected_upper"))
    if not rows.measurement.counts.any():
        del observation["observation_mean"]
    arrays = {
        **{name: (CELL, values) for name, values in cells.items()},
        **observation,
        "state_mean": (STATE, state_mean),
        "state_cov": ((*STATE, "factor_other"), state_squares / total),
    }
    factors = np.arange(1, m + 1)
    return xr.Dataset(arrays, asked.coords | {"factor": factors, "factor_other": factors}, {"level": level})


def one_step(points: Point, asked: AskedRows, level: float, rng: np.random.Generator) -> xr.Dataset:
    """Each row's prediction from the rows before it, beside what was observed."""
    tails(level)
    rows, where = asked.rows, asked.where
    each, values, predictions = (
        _each(points, asked, so_far=True),
        rows.values[where],
        _Predictions(points.size, asked),
    )
    cells, uniforms = (~np.isnan(values)).sum(axis=1), rng.random(values.shape)
    pit, score = np.zeros(values.shape), np.full(len(values), -np.inf)
    distance, surprise = np.zeros(len(values)), np.zeros(len(values))
    # A probability that is not Gaussian costs a hundred times as much as the rest, so fewer draws give them.
    every = 1 + points.size // max(10, 40_000 // values.size) * rows.approximate
    counted = np.zeros(len(values))
    for k, (point, weight) in enumerate(each):
        space, share = StateSpace(rows, point), np.ravel(weight)
        moments = space.moments(smoothing=False)
        mean, var = moments.signal_mean[where], moments.signal_var[where]
        predictions.add(space, mean, var, weight)
        score = np.logaddexp(score, moments.terms[where] + np.log(share / points.size))
        if k % every:
            continue
        var = var + space.shared_noise_var[where]
        pit += share[:, None] * residuals.probabilities(
            space, mean + predictions.offset, var, uniforms, where
        )
        squares = np.nansum(residuals.white(space, moments.beliefs, uniforms, where) ** 2, axis=1)
        distance += share * squares
        surprise += share * chdtrc(np.maximum(cells, 1), squares)
        counted += share
    pit, distance, surprise = pit / counted[:, None], distance / counted, surprise / counted
    plain = (values - predictions.normal.mean) / predictions.normal.sd
    per_row = {"log_density": score, "distance": distance, "p_value": surprise}
    arrays = {
        "observed": (CELL, values),
        **predictions.observation(level),
        "residual": (
            CELL,
            np.where(residuals.exactly_normal(rows)[where], plain, residuals.normal_scores(pit)),
        ),
        "pit": (CELL, pit),
        **{name: ("time", np.where(cells > 0, row, np.nan)) for name, row in per_row.items()},
    }
    return scored(xr.Dataset(arrays, asked.coords, {"level": level}))


def scored(steps: xr.Dataset) -> xr.Dataset:
    """One-step predictions with their `coverage` and `log_score`."""
    pit, scores = (x[~np.isnan(x)] for x in (steps["pit"].to_numpy(), steps["log_density"].to_numpy()))
    coverage = np.mean(np.abs(pit - 0.5) <= steps.attrs["level"] / 2) if len(pit) else np.nan
    return steps.assign(coverage=coverage, log_score=scores.mean() if len(scores) else np.nan)


def paths(
    points: Point, asked: AskedRows, draws: int, rng: np.random.Generator, *, given_data: bool
) -> xr.Dataset:
    """Joint draws of the states, the signal and its observation, each under one of the points."""
    rows, where, m = asked.rows, asked.where, points.theta.shape[1]
    n, p = len(asked.coords["time"]), len(asked.coords["series"])
    check_memory(8 * draws * n * (3 * p + m), f"{draws:,} paths at {n:,} times")
    states, signal, observation = np.empty((draws, n, m)), np.empty((draws, n, p)), np.empty((draws, n, p))
    for k, chosen in enumerate(np.resize(rng.permutation(points.size), draws)):
        drawn = simulate(rows, points.at(chosen), rng, given_data=given_data)
        states[k], signal[k], observation[k] = (array[where] for array in drawn)
    cells = {"signal": signal, "observation": observation, "expected": _expected(asked, signal)}
    arrays = {name: (("draw", *CELL), values) for name, values in cells.items() if values is not None}
    arrays["state"] = ("draw", *STATE), states
    return xr.Dataset(arrays, asked.coords | {"draw": np.arange(draws), "factor": np.arange(1, m + 1)})


def joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """The answers for several subjects, one after another along `time`."""
    return (
        parts[0]
        if len(parts) == 1
        else xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override")
    )
