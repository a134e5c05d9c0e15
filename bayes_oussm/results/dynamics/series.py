"""Each series' own answers: its half-life, the sources of its variance, and its correlations."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import check_memory
from bayes_oussm.kalman.backend import NUMPY
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.state_space import StateSpace, process_of
from bayes_oussm.results.checks.innovations import Sequential
from bayes_oussm.results.dynamics.draws import DynamicsDraws
from bayes_oussm.text import listed

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

log = logging.getLogger("bayes_oussm")

GROWTH = 0.03  # from one lag of the grid to the next
REPLICATES = 40
# A series is not described if its autocorrelation is further than this from the replicates', and than so many
# of their standard deviations.
MISFIT, MISFIT_SDS = 0.15, 3.0


def series_table(fit: Fit, level: float, subject: str | None) -> pd.DataFrame:
    draws = DynamicsDraws.of(fit, 1000, level, subject)
    shared, own = draws.seen.signal_sd**2 - draws.own_sd**2, draws.own_sd**2
    parts = {"shared": shared.clip(0), "own": own, "noise": draws.noise_var + _sampling_var(fit)}
    values = {"half_life": np.array([half_lives(draws, k) for k in range(len(own))])}
    values |= {name: part / sum(parts.values()) for name, part in parts.items()}
    columns: dict[str, np.ndarray | float] = {}
    for name, value in values.items():
        columns |= dict.fromkeys((name, f"{name}_lower", f"{name}_upper"), np.nan) | draws.summary(
            name, value
        )
    return pd.DataFrame(columns, pd.Index(fit.data.series, name="series")).join(fit.autocorrelations)


def _lagged(draws: DynamicsDraws, k: int, lags: np.ndarray) -> np.ndarray:
    """Cov(x(t + lag), x(t)), (lags, m, m)."""
    if not (m := draws.theta.shape[1]):
        return np.zeros((len(lags), 0, 0))
    transitions, covs = NUMPY.discretise(m, draws.theta[k], draws.diffusion[k], np.append(lags, np.inf))
    return np.asarray(transitions[:-1] @ covs[-1])


def half_lives(draws: DynamicsDraws, k: int) -> np.ndarray:
    """Where each signal's autocorrelation first falls to ½; NaN for a series without a signal."""
    z, own_rate, own_var = draws.loadings[k], draws.own_rate[k], draws.own_sd[k] ** 2
    rates = np.append(np.linalg.eigvals(draws.theta[k]), own_rate[own_var > 0])
    if not len(rates):
        return np.full(len(z), np.nan)
    first, last = 0.02 / np.abs(rates).max(), (3 + 2 * z.shape[1]) / max(rates.real.min(), 1e-300)
    lags = np.append(0.0, np.exp(np.arange(np.log(first), np.log(last) + GROWTH, GROWTH)))
    shared = (
        _lagged(draws, k, lags).reshape(len(lags), -1) @ (z[:, :, None] * z[:, None, :]).reshape(len(z), -1).T
    )
    covs = shared + (own_var * np.exp(-lags[:, None] * own_rate) if own_var.any() else 0.0)
    at, each = np.maximum((covs <= covs[0] / 2).argmax(axis=0), 1), np.arange(len(z))
    with np.errstate(divide="ignore", invalid="ignore"):
        before, after = np.log(np.maximum(covs[[at - 1, at], each] / covs[0], 1e-9) * 2)
        return np.asarray(lags[at - 1] + (lags[at] - lags[at - 1]) * before / (before - after))


def _sampling_var(fit: Fit) -> np.ndarray:
    """What counting, heavy tails, known errors and noise factors add to a usual cell's `noise_var`."""
    point, rows = fit.best_point.replace(noise_scale=None), fit.specification.rows
    rows = rows.take(rows.observed & (np.cumsum(rows.observed) <= 2000))
    found = Sequential.of(rows, point)
    changed = 1.0 if (scale := found.space.process.row_noise) is None else scale[:, None] ** 2
    added = found.noise_var - changed * point.noise_var + found.space.shared_noise_var / changed
    return np.asarray(np.median(added, axis=0).clip(0))


def autocorrelations(fit: Fit) -> pd.DataFrame:
    """From each value to the subject's next, in replicates and in the data, less the fitted mean."""
    rows, rng = fit.specification.rows, np.random.default_rng(0)
    seen, points = ~np.isnan(rows.values), fit.some_points(REPLICATES)
    before = np.maximum.accumulate(np.where(seen, np.arange(len(seen))[:, None], -1))[:-1]
    paired = seen[1:] & (before >= 0) & (rows.subject[before] == rows.subject[1:, None])

    def measured(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
        if rows.censored is not None:  # As they would have been recorded.
            values = np.where(rows.censored * (values - rows.values) > 0, rows.values, values)
        x = pd.DataFrame(np.where(seen, rows.measurement.working(values, rows.exposure) - mean, np.nan))
        centred = np.nan_to_num((x - x.groupby(rows.level).transform("mean")).to_numpy())
        later, earlier = paired * centred[1:], paired * np.take_along_axis(centred, before, axis=0)
        with np.errstate(invalid="ignore"):
            return np.asarray((later * earlier).sum(0) / np.sqrt((later**2).sum(0) * (earlier**2).sum(0)))

    each = [points.at(k % points.size) for k in range(REPLICATES)]
    copies = pd.DataFrame([measured(simulate(rows, x, rng)[2], process_of(rows, x).mean) for x in each])
    implied, observed = (
        copies.mean().to_numpy(),
        measured(rows.values, StateSpace(rows, fit.best_point).process.mean),
    )
    off = np.abs(observed - implied) > np.maximum(MISFIT, MISFIT_SDS * copies.std().to_numpy())
    columns = {"autocorrelation": implied, "autocorrelation_observed": observed, "described": ~off}
    return pd.DataFrame(columns, pd.Index(fit.data.series, name="series"))


def about_misfits(fit: Fit) -> list[str]:
    """A sentence on the series that the model does not describe, if there are any."""
    table = fit.autocorrelations.query("not described")
    if table.empty:
        return []
    table = table.iloc[
        np.argsort(-(table["autocorrelation_observed"] - table["autocorrelation"]).abs().to_numpy())
    ]
    first, remedies = table.iloc[0], fit.specification.advice("own dynamics")
    return [
        f"The model does not describe {listed(table.index.tolist())}: the autocorrelation of {first.name} "
        f"from one sample to the next is {first['autocorrelation_observed']:.2f}, and the model gives it "
        f"{first['autocorrelation']:.2f}. Do not trust what it says of their return."
        + "".join(f" Try {remedy}." for remedy in remedies)
    ]


def warn_of_misfits(fit: Fit, attrs: dict) -> None:
    """Note them in an answer's attributes, and log them the first time."""
    first = "autocorrelations" not in vars(fit)
    for said in about_misfits(fit):
        attrs["warning"] = said
        if first:
            log.warning(said)


def correlation_table(fit: Fit, lag: float, level: float, subject: str | None) -> pd.DataFrame:
    p = len(fit.data.series)
    check_memory(200 * p * p, f"The correlations of {p:,} series")
    draws = DynamicsDraws.of(fit, int(np.clip(4e7 / p**2, 200, 2000)), level, subject)
    lagged = np.array([_lagged(draws, k, np.r_[abs(lag)])[0] for k in range(len(draws.theta))])
    sd, each = draws.seen.signal_sd, np.arange(p)
    with np.errstate(divide="ignore", invalid="ignore"):
        z, own = (
            draws.loadings / sd[:, :, None],
            (draws.own_sd / sd) ** 2 * np.exp(-abs(lag) * draws.own_rate),
        )
    later, parts = (lagged.mT if lag >= 0 else lagged) @ z.mT, []
    for some in np.array_split(each, 1 + len(z) * p * p // 10**7):
        values = z[:, some] @ later
        values[:, np.arange(len(some)), some] += own[:, some]
        parts.append(pd.DataFrame(draws.summary("correlation", values.reshape(len(z), -1))))
    table = pd.concat(parts).reindex(columns=["correlation", "correlation_lower", "correlation_upper"])
    table.index = pd.MultiIndex.from_product([fit.data.series] * 2, names=["series", "other"])
    table.attrs = {"lag": lag}
    return table
