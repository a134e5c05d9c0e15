"""The data's variance, skew and lagged correlations beside those of replicates drawn from a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.state_space import process_of
from bayes_oussm.results.checks.innovations import Lags

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

REPLICATES = 200
MOST_CROSSED = 40  # series whose pairs are tabulated


def against_replicates(
    fit: Fit, rows: Rows, lags: Lags, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables `predictive` and `cross_correlation` of a check."""
    seen, series = ~np.isnan(rows.values), np.array(fit.data.series, dtype=object)
    starts = np.flatnonzero(np.append(True, np.diff(rows.subject) != 0))
    sizes, own_counts = (
        np.diff(starts, append=len(seen)),
        np.maximum(np.add.reduceat(seen, starts, dtype=int), 1),
    )
    present = seen[:, :MOST_CROSSED].astype(float)
    pairs = np.concatenate([(present.T @ present)[None], lags.crossed(present)])

    def statistics(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Around each subject's average, so that a fitted mean does not flatter the data."""
        x = np.where(seen, values, 0.0)
        x = seen * (x - np.repeat(np.add.reduceat(x, starts) / own_counts, sizes, axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = (x * x).sum(axis=0) / seen.sum(axis=0)
            x /= np.sqrt(variance)
            some = np.ascontiguousarray(x[:, :MOST_CROSSED])
            sums = np.concatenate([(some.T @ some)[None], lags.crossed(some)])
            return (
                variance,
                (x * x * x).sum(axis=0) / seen.sum(axis=0),
                np.where(pairs > 0, sums / pairs, np.nan),
            )

    (floor, ceiling), counts = _limits(rows), rows.measurement.counts

    def described(values: np.ndarray, point: Point) -> tuple[np.ndarray, ...]:
        """As the values would have been recorded, and on the scale of the signal."""
        values = values.clip(floor, ceiling)
        marked = values == 0, (values == floor) | (values == ceiling)
        with np.errstate(invalid="ignore"):
            shares = [(cells & seen).sum(axis=0) / seen.sum(axis=0) for cells in marked]
        return *statistics(
            rows.measurement.working(values, rows.exposure) - process_of(rows, point).mean
        ), *shares

    points, drawn = fit.some_points(REPLICATES), []
    for number in range(REPLICATES):
        point = points.at(number % points.size)
        drawn.append(described(simulate(rows, point, rng)[2], point))
    variance, skew, crossed, zeros, censored = (
        _beside(observed, np.array(copies))
        for observed, copies in zip(
            described(rows.values, fit.best_point), zip(*drawn, strict=True), strict=True
        )
    )

    k, i, j = np.indices(pairs.shape).reshape(3, -1)
    lag = np.append(0.0, lags.lags)[k]
    crossed = pd.concat(
        [pd.DataFrame({"series": series[i], "other": series[j], "lag": lag}), crossed], axis=1
    )
    parts = [
        variance.assign(statistic="variance", series=series),
        skew.assign(statistic="skew", series=series),
        zeros.assign(statistic="zeros", series=series)[counts],
        censored.assign(statistic="censored", series=series)[censored["empirical"] > 0],
        crossed[(k == 1) | ((k == 0) & (i < j))].assign(statistic="cross_correlation"),
    ]
    columns = ["statistic", "series", "other", "lag", *variance.columns]
    mirrored = crossed.assign(series=series[j], other=series[i], lag=-lag)[k > 0]
    order = np.lexsort((np.append(lag, -lag[k > 0]), np.append(j, i[k > 0]), np.append(i, j[k > 0])))
    both_ways = pd.concat([crossed, mirrored]).iloc[order].drop(columns="p_value")
    return pd.concat(parts, ignore_index=True)[columns], both_ways.reset_index(drop=True)


def _limits(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value that each cell could have shown.

    An exact cell is taken to have had the limit of the last censored one of its series, or of the first,
    unless its value lies beyond that.
    """
    ends = []
    for side in (-1, 1):
        limits = np.full(rows.values.shape, side * np.inf)
        if rows.censored is not None:
            near = pd.DataFrame(rows.values).where(rows.censored == side).ffill().bfill().to_numpy()
            within = (rows.censored == side) | (side * rows.values < side * near)
            limits = np.where(within, near, limits)
        ends.append(limits)
    return ends[0], ends[1]


def _beside(observed: np.ndarray, copies: np.ndarray) -> pd.DataFrame:
    """Each statistic with the replicates' mean and central 95%, and twice the share of them beyond it."""
    observed, copies = observed.ravel(), copies.reshape(len(copies), -1)
    lower, upper = np.quantile(copies, [0.025, 0.975], axis=0)
    beyond = np.minimum((copies >= observed).sum(axis=0), (copies <= observed).sum(axis=0))
    p_value = np.where(np.isnan(observed), np.nan, np.minimum(2 * (beyond + 1) / (len(copies) + 1), 1.0))
    return pd.DataFrame(
        {
            "empirical": observed,
            "model": copies.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "p_value": p_value,
        }
    )
