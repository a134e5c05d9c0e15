"""How far the filter's likelihood is from the true one, where cells or rows are not Gaussian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_oussm.data.limits import MAX_LAGS
from bayes_oussm.fitting.refinement import with_lags, with_sweeps
from bayes_oussm.kalman.particles import unbiased
from bayes_oussm.model.point import Point, evenly_spaced
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace

POINTS, MOST_ROWS = 6, 1000
# A constant error moves only the criteria. One that varies over the posterior by this sd moves an estimate by
# at most as many of its own sds.
DISTORTING, MISLEADING = 0.5, 2.0


def is_exact(model: Specification) -> bool:
    return not (model.rows.approximate or (model.measurement.lags and model.state_size))


def measure(rows: Rows, points: Point, seed: int, sampled: np.ndarray | None) -> dict[str, float]:
    """The filter's log-likelihood less an unbiased estimate's, over a few of the `points`.

    On long data it is that of the first rows, in proportion. If chains drew the points, `sampled` has the
    log-likelihoods that they took for them.
    """
    few = evenly_spaced(POINTS, points.size)
    points, used, warm = points.at(few), np.cumsum(rows.observed) <= MOST_ROWS, np.zeros(len(few))
    if rows.warm_start and sampled is not None:
        warm = sampled[few] - [StateSpace(rows, points.at(k)).log_likelihood() for k in range(len(few))]
    scale, rows = rows.observed.sum() / rows.observed[used].sum(), rows.take(used)
    if rows.measurement.lags:
        return _of_linear_filter(rows, points, float(scale), warm)
    particles = int(np.clip(2e5 / rows.values.size, 100, 300))

    def one(k: int) -> tuple[float, float]:
        space, rng = StateSpace(rows, points.at(k % points.size)), np.random.default_rng([seed, k])
        estimate, error = unbiased(space.whole_system, rows.cells, rows.method, rng, particles=particles)
        return scale * (space.log_likelihood() - estimate), scale * error

    gaps, errors = np.array([one(k) for k in range(POINTS)]).T
    if not (sound := np.isfinite(gaps + errors)).sum() > 1:
        return dict.fromkeys(("error", "error_sd", "standard_error"), np.nan)
    noise = float(np.mean(errors[sound] ** 2))
    return {
        "error": float(gaps[sound].mean()),
        "error_sd": float(np.sqrt(max(gaps[sound].var(ddof=1) - noise, 0.0))) if points.size > 1 else np.nan,
        "standard_error": float(np.sqrt(noise)),
    }


def _of_linear_filter(rows: Rows, points: Point, scale: float, warm: np.ndarray) -> dict[str, float]:
    """No particle filter can follow so many states. The reference has twice the lags, and for counts it
    sweeps to the end. `lag_error_sd` is the part due to the lags, and `warm` what a warm start adds."""
    finer, found = with_lags(rows, 2 * (rows.measurement.lags or 0) + 2), []
    for point, added in zip(map(points.at, range(points.size)), warm, strict=True):
        own, *closer = (StateSpace(x, point).log_likelihood() for x in (rows, finer, with_sweeps(finer)) if x)
        found.append([scale * (own - closer[0]), scale * (own - closer[-1]) + added])
    sds = np.std(found, axis=0, ddof=1) if points.size > 1 else np.full(2, np.nan)
    lags, whole = np.mean(found, axis=0).tolist()
    return {
        "error": whole,
        "error_sd": float(sds[1]),
        "standard_error": 0.0,
        "lag_error": lags,
        "lag_error_sd": float(sds[0]),
    }


def remedy(rows: Rows, initial: str, measured: dict[str, float]) -> str:
    if lags := rows.measurement.lags:
        if lags < MAX_LAGS and (
            measured["lag_error_sd"] > DISTORTING / 2 or abs(measured["lag_error"]) > MISLEADING / 2
        ):
            more = min(2 * lags + 1, MAX_LAGS)
            return f"Fit again with --filter-lags {more} (filter_lags={more}), which is slower and closer."
        if with_sweeps(rows):
            return (
                "A series with a long run of zeros may get an own rate that is far too slow. Fit again "
                "without --no-sweeps (sweeps=False)."
            )
        if rows.warm_start:
            return "Fit again with --sweeps (sweeps=True), which is about three times slower and closer."
        return "Fit fewer series, or fewer factors."
    if replace(rows, measurement=replace(rows.measurement, sweeps=True)).method is not rows.method:
        return "Fit again with --sweeps (sweeps=True), which is slower and far closer."
    first = np.unique(rows.subject[rows.observed], return_index=True)[1]
    # Zeros bound a state on one side only. Under a wide stationary start, a normal belief forgets that bound.
    if initial == "stationary" and (rows.values[rows.observed][first] == 0)[:, rows.measurement.counts].any():
        return 'The record starts with counts of zero: fit again with --initial free (initial="free").'
    return "Compare with another family, or leave out the series with the fewest informative values."


def about_approximation(measured: dict[str, float], advice: str = "") -> list[str]:
    """A sentence if the error matters, by more than the estimates' own Monte Carlo error can explain."""
    error, spread, noise = measured["error"], measured["error_sd"], measured["standard_error"]
    if spread > max(DISTORTING, 1.5 * noise):
        return [
            f"The filter only approximates this likelihood, and its error varies by {spread:.2g} log units "
            f"over the plausible parameters. Estimates may be off by up to {spread:.2g} of their standard "
            f"deviations. {advice}"
        ]
    if abs(error) > MISLEADING + noise + noise**2:
        return [
            f"The filter only approximates this likelihood, and is {abs(error):.2g} log units too "
            f"{'high' if error > 0 else 'low'}. Allow for twice that when you compare criteria. {advice}"
        ]
    return []
