"""Tests of whitened one-step errors. Each p-value allows for all the places where its test looked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import owens_t

from bayes_oussm.data.ages import Ages
from bayes_oussm.data.describe import count as counted
from bayes_oussm.results.checks.advice import Advice
from bayes_oussm.results.checks.innovations import Lags, Steps
from bayes_oussm.text import listed

LEAST_VALUES = 20  # for the normal approximation of a statistic
OWN_LAGS, CROSSED_LAGS = 10, 2


class Result(NamedTuple):
    """A test's outcome, and what to say should it count as failed."""

    statistic: float
    p_value: float
    finding: str
    advice: str = ""
    unmeasured: str = ""  # the advice that is left once the remedies have been fitted


UNTESTED = Result(np.nan, np.nan, "")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the tests look at: n rows of p series."""

    white: np.ndarray  # (n, p); NaN where missing
    steps: Steps
    lags: Lags
    series: tuple[str, ...]
    index: pd.Index
    subject: np.ndarray | None
    advice: Advice
    ages: Ages | None = None

    def place(self, row: int) -> str:
        """A row's time and subject in words."""
        time = self.index[row]
        if isinstance(time, pd.Timestamp):
            text = time.strftime("%Y-%m-%d %H:%M:%S").removesuffix(" 00:00:00")
        else:
            text = f"{time:.{6 if abs(time) < 1000 else 10}g}" + (f" {self.ages}" if self.ages else "")
        alone = len(self.advice.model.subjects) == 1
        return text if self.subject is None or alone else f"{text} in subject {self.subject[row]}"

    def lag(self, which: int) -> str:
        """One of the `lags`, with its unit."""
        model = self.advice.model
        steps = round(self.lags.lags[which] / model.sampling.gap)
        return counted(steps * model.sampling.step, model.data.time_unit or "time unit")

    def direction(self, which: int) -> str:
        """A column of `steps` in words."""
        p = len(self.series)
        return self.series[which] if which < p else f"the series that load on factor {which - p + 1}"


def any_of(p_value: np.ndarray | float, count: float) -> np.ndarray:
    """Šidák's chance that any of `count` tests gives so small a p-value."""
    with np.errstate(divide="ignore"):
        return -np.expm1(count * np.log1p(-np.asarray(p_value)))


def row_p_values(white: np.ndarray) -> np.ndarray:
    """How surprising each row is among all rows, as a whole or by its worst cell."""
    cells, squares = (~np.isnan(white)).sum(axis=1), np.nan_to_num(white) ** 2
    whole = stats.chi2.sf(squares.sum(axis=1), np.maximum(cells, 1))
    single = np.minimum(cells * stats.chi2.sf(squares.max(axis=1), 1), 1.0)
    # In rows of a few cells the two are nearly one test.
    looks = np.minimum(1 + np.log10(np.maximum(cells, 1)), 2)
    p_values = np.minimum(looks * np.minimum(whole, single), 1.0)
    return np.where(cells > 0, any_of(p_values, int((cells > 0).sum())), 1.0)


def outliers(evidence: Evidence, level: float) -> Result:
    p_values, distance = row_p_values(evidence.white), np.nansum(evidence.white**2, axis=1)
    rows = [row for row in np.lexsort((-distance, p_values)) if p_values[row] <= level] or [
        int(p_values.argmin())
    ]
    many, worst = len(rows) > 1, int(np.nan_to_num(evidence.white[rows[0]] ** 2).argmax())
    return Result(
        distance[rows[0]],
        p_values.min(),
        f"{f'{len(rows)} rows lie' if many else 'One row lies'} too far from {'their' if many else 'its'} "
        f"prediction, at time {listed([evidence.place(row) for row in rows])}. Look for a mislabelled "
        "sample, a slip or an event there; if it is an error, leave it blank and fit again. The row after "
        "an outlier often stands out with it.",
        evidence.advice.outliers(evidence.series[worst]),
    )


def _shape(evidence: Evidence) -> tuple[list[str], list[np.ndarray]]:
    """The series that have enough values, and those values standardised."""
    columns = {name: x[~np.isnan(x)] for name, x in zip(evidence.series, evidence.white.T, strict=True)}
    kept = {
        name: (x - x.mean()) / x.std()
        for name, x in columns.items()
        if len(x) >= LEAST_VALUES and x.std() > 0
    }
    return list(kept), list(kept.values())


def heavy_tails(evidence: Evidence) -> Result:
    names, columns = _shape(evidence)
    if not names:
        return UNTESTED
    z = np.array([stats.kurtosistest(x).statistic for x in columns])
    both = min(stats.norm.sf(z.sum() / np.sqrt(len(z))), float(any_of(stats.norm.sf(z.max()), len(z))))
    worst = int(z.argmax())
    return Result(
        (kurtosis := stats.kurtosis(columns[worst])),
        float(any_of(both, min(len(z), 2))),
        f"The residuals have heavy tails, most of all in {names[worst]} (excess kurtosis {kurtosis:.2g}), "
        "so surprises are more frequent than the intervals say.",
        evidence.advice.tails(names[worst]),
        evidence.advice.unmeasured(names[worst]),
    )


def skew(evidence: Evidence) -> Result:
    names, columns = _shape(evidence)
    if not names:
        return UNTESTED
    z = np.array([stats.skewtest(x).statistic for x in columns])
    worst = int(np.abs(z).argmax())
    return Result(
        (skewness := stats.skew(columns[worst])),
        stats.chi2.sf(z @ z, len(z)),
        f"The residuals are skewed, most of all in {names[worst]} (skewness {skewness:.2g}).",
        evidence.advice.skew(names[worst]),
        evidence.advice.unmeasured(names[worst]),
    )


def level_shift(evidence: Evidence) -> Result:
    sizes = np.abs(evidence.steps.scores)
    if np.isnan(sizes).all():
        return UNTESTED
    row, which = np.unravel_index(np.nanargmax(sizes), sizes.shape)
    return Result(
        sizes[row, which],
        _any_step(evidence.steps.scores, sizes[row, which]),
        f"The level of {evidence.direction(int(which))} shifts at about time {evidence.place(int(row))}, by "
        f"{sizes[row, which]:.1f} standard errors.",
        evidence.advice.shift(),
    )


def _any_step(steps: np.ndarray, size: float) -> float:
    """The chance of a score this large anywhere. Neighbours agree, so it counts the runs above `size`."""
    # The mean squared change of unit scores is 2 (1 - ρ), and Owen's T gives the chance of a crossing.
    changes = pd.DataFrame(steps).apply(lambda z: (z.dropna().diff() ** 2).mean()).fillna(2.0).clip(upper=2.0)
    counts = np.isfinite(steps).sum(axis=0)
    crossing = 2 * owens_t(size, np.sqrt(changes / (4 - changes)).to_numpy())
    runs = 2 * (stats.norm.sf(size) + (counts - 1) * crossing)[counts > 0].sum()
    return float(-np.expm1(-runs))


def changing_spread(evidence: Evidence) -> Result:
    """The residuals' variance in each half of each subject's rows, against that in the other rows."""
    n = len(evidence.index)
    own = pd.Series(np.arange(n)).groupby(np.zeros(n) if evidence.subject is None else evidence.subject)
    blocks = own.ngroup().to_numpy() * 2 + (own.cumcount() >= own.transform("size") / 2).to_numpy()
    squares = pd.DataFrame(evidence.white**2).groupby(blocks)
    total, count = squares.sum().to_numpy(copy=True), squares.count().to_numpy().astype(float)
    others, other_count = total.sum(axis=0) - total, count.sum(axis=0) - count
    members = list(squares.indices.values())
    if len(members) == 2 and evidence.subject is None:  # The two halves are one test.
        count[0] = 0
    elif own.ngroups == 1:  # One subject among others, whose variance the fit has not matched.
        members[0], total[0], count[0] = np.arange(n), total.sum(axis=0), count.sum(axis=0)
        others[0] = other_count[0] = 1e9
    enough = (count >= 5) & (other_count >= 5) & (others > 0)
    if not enough.any():
        return UNTESTED
    freedom = count[enough], other_count[enough]
    ratios = total[enough] / freedom[0] / (others[enough] / freedom[1])
    p_values = 2 * np.minimum(stats.f.sf(ratios, *freedom), stats.f.cdf(ratios, *freedom))
    worst = int(p_values.argmin())
    (block, i), ratio = np.argwhere(enough)[worst], np.sqrt(ratios[worst])
    first, last = (evidence.place(row) for row in members[block][[0, -1]])
    return Result(
        ratio,
        float(any_of(p_values[worst], len(p_values))),
        f"From time {first} to {last}, the residuals of {evidence.series[i]} are {ratio:.2g} times as wide "
        "as elsewhere.",
        evidence.advice.spread(evidence.series[i]),
    )


def _scores(sums: np.ndarray, squares: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Sums of products over their own spread, which keeps heavy tails from passing for correlation."""
    return sums / np.sqrt(np.where((pairs >= LEAST_VALUES / 2) & (squares > 0), squares, np.nan))


def _portmanteau(*groups: np.ndarray) -> float:
    """The least chi-squared p-value of some groups of z-scores, allowing for their number."""
    used = [z[np.isfinite(z)] for z in groups if np.isfinite(z).any()]
    return float(any_of(min(stats.chi2.sf(z @ z, len(z)) for z in used), len(used)))


def _powers(evidence: Evidence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    white = np.nan_to_num(evidence.white)
    return white, white**2, np.isfinite(evidence.white).astype(float)


def has_own_dynamics(evidence: Evidence) -> bool:
    """Whether many series are autocorrelated, and each with its own past far more than with the others'.

    A missing factor would tie them to each other's past as much.
    """
    powers, p = _powers(evidence), len(evidence.series)
    summed = _scores(*(evidence.lags.own(x, 3).sum(axis=0) for x in powers))
    if (np.abs(summed) > 2.576).sum() < max(3, p / 4):
        return False
    excess = np.nan_to_num(
        _scores(*(evidence.lags.crossed(x[:, :200], 3).sum(axis=0) for x in powers)) ** 2 - 1
    )
    return bool(np.trace(excess) > 3 * (excess.sum() - np.trace(excess)) / (len(excess) - 1))


def autocorrelation(evidence: Evidence) -> Result:
    """Lag by lag, and summed over the lags, where a missing slow factor shows."""
    parts = [evidence.lags.own(x, OWN_LAGS) for x in _powers(evidence)]
    z, summed = _scores(*parts), _scores(*(part.sum(axis=0) for part in parts))
    if np.isnan(z).all():
        return UNTESTED
    i = int(np.nansum(z**2, axis=0).argmax())
    k = int(np.nanargmax(np.abs(z[:, i])))
    return Result(
        np.nansum(z**2),
        _portmanteau(z, summed),
        f"The residuals are autocorrelated, most of all in {evidence.series[i]} at a lag of "
        f"{evidence.lag(k)}, so the model misses some of the dynamics.",
        evidence.advice.dynamics(),
    )


def cross_correlation(evidence: Evidence) -> Result:
    """Between different series, within a row and at the first lags."""
    powers, p = _powers(evidence), len(evidence.series)
    together = np.where(np.tri(p, k=-1, dtype=bool), _scores(*(x.T @ x for x in powers)), np.nan)
    apart = np.where(
        np.eye(p, dtype=bool), np.nan, _scores(*(evidence.lags.crossed(x, CROSSED_LAGS) for x in powers))
    )
    z = np.concatenate([together[None], apart])
    if np.isnan(z).all():
        return UNTESTED
    k, i, j = np.unravel_index(np.nanargmax(np.abs(z)), z.shape)
    pair = [evidence.series[i], evidence.series[j]]
    when = f"{evidence.lag(int(k) - 1)} later" if k else "at the same time"
    return Result(
        np.nansum(z**2),
        _portmanteau(together, apart),
        f"The residuals of different series are correlated, most of all "
        f"{' with '.join(pair if k else sorted(pair))} {when}, so they share something that the factors "
        "miss.",
        evidence.advice.coupling(),
    )
