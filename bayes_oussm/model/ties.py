"""Replicates that agree exactly. Taken at their word, they say that there is no noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.observations import Observations
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.text import listed

BY_CHANCE = 0.01  # A copy is no chance if fewer records than this would hold one like it.
ALIKE = 1e-4  # A difference of this share of the usual one is that of a copy with fewer digits.
FEW = 10  # Among up to this many replicates, the copies are judged together.
RECURRING = (
    3  # Where this many of a series' values recur at other times, the gaps between them show its last digit.
)


def counted_once(
    data: Observations, measurement: Measurement, design: np.ndarray, noise_sd: np.ndarray
) -> Observations:
    """The data with blanks for pasted rows, and for replicates that would leave the likelihood unbounded.

    Other ties are evidence of little noise, and stay. The data's warnings name what was blanked.
    """
    occasion = occasions(data)
    if occasion[-1] == len(occasion) - 1:
        return data
    pasted = _pasted(data, measurement, design, occasion)
    values = np.where(pasted[:, None], np.nan, exact_values(data))
    if data.known_sd is not None:
        values[data.known_sd > 0] = np.nan
    tied, explained = np.zeros((2, *values.shape), bool)
    for i in np.flatnonzero(~measurement.counts & ~(noise_sd > 0)):
        before, after = replicate_pairs(values[:, i], occasion)
        if not len(after):
            continue
        seen = np.flatnonzero(~np.isnan(values[:, i]))
        change, terms = values[after, i] - values[before, i], design[after] - design[before]
        negligible = ALIKE * np.abs(np.diff(values[seen, i])).mean()
        if np.abs(change - terms @ np.linalg.lstsq(terms, change)[0]).max() <= negligible:
            later = seen[1:][~_changes(occasion[seen])]
            (tied if change.max() <= negligible else explained)[later, i] = True
    if not (blank := tied | explained | pasted[:, None]).any():
        return data
    return replace(
        data,
        values=np.where(blank, np.nan, data.values),
        censored=None if data.censored is None else data.censored * ~blank,
        source=replace(
            data.source, warnings=(*data.source.warnings, *_warnings(data, pasted, tied, explained))
        ),
    )


def occasions(data: Observations) -> np.ndarray:
    """A number for each row, which its replicates share: the rows of that subject and time."""
    gaps = np.abs(np.diff(data.times))
    later = gaps > (1e-6 * np.median(gaps[gaps > 0]) if gaps.any() else 0.0)
    return np.append(0, np.cumsum(later if data.subject is None else later | _changes(data.subject)))


def exact_values(data: Observations) -> np.ndarray:
    """NaN for a censored cell, whose limit is no measurement."""
    return data.values if data.censored is None else np.where(data.censored == 0, data.values, np.nan)


def replicate_pairs(values: np.ndarray, occasion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one series' replicates that are neighbours in order of size."""
    seen = np.flatnonzero(~np.isnan(values))
    order = seen[np.lexsort((values[seen], occasion[seen]))]
    same = ~_changes(occasion[order])
    return order[:-1][same], order[1:][same]


def last_digit(values: np.ndarray, occasion: np.ndarray) -> np.ndarray:
    """The step to which each of one series' values was rounded, which a transform may have made uneven."""
    distinct = np.unique(values[~np.isnan(values)])
    largest = np.abs(distinct).max(initial=1e-100)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-14 * largest]  # 0.1 + 0.2 is not 0.3.
    cells = len(pd.DataFrame({"value": values, "occasion": occasion}).dropna().drop_duplicates())
    if 1 < len(distinct) <= cells - RECURRING:
        gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        return np.interp(values, distinct, np.minimum(gaps[:-1], gaps[1:]))
    for step in 10.0 ** (np.floor(np.log10(largest)) - np.arange(12)):
        if np.abs(distinct / step - np.round(distinct / step)).max(initial=0) < 1e-3:
            break
    return np.full(len(values), step)


def _changes(labels: np.ndarray) -> np.ndarray:
    return labels[1:] != labels[:-1]


def _pasted(
    data: Observations, measurement: Measurement, design: np.ndarray, occasion: np.ndarray
) -> np.ndarray:
    """The rows that copy an earlier one, where all replicates are copies or chance would hardly give one."""
    seen, exposure = ~np.isnan(data.values).all(axis=1), measurement.given_exposure(data)
    parts = [
        x for x in (occasion, data.values, design, exposure, data.known_sd, data.censored) if x is not None
    ]
    copy = seen & pd.DataFrame(np.column_stack(parts)).duplicated().to_numpy()
    replicates = seen.sum() - len(np.unique(occasion[seen]))
    if copy.sum() in (0, replicates):
        return copy
    from scipy.special import bdtrc

    chance = np.ones(len(copy))
    for i, values in enumerate(exact_values(data).T):
        if measurement.counts[i]:  # Counting alone, without further noise, gives the most ties.
            failing = 1 - values / exposure[:, i] if exposure is not None and measurement.trials[i] else 1.0
            own = 1 / np.sqrt(1 + 4 * np.pi * values * failing)
        else:
            own = _chance_of_a_tie(values, occasion, copy)
        chance *= np.where(np.isnan(values), 1.0, own)
    # Among many, copies may only mean noise that is uneven, or below the last digit.
    together = copy.sum() if replicates <= FEW else 1
    return copy & (bdtrc(together - 1, replicates, chance) < BY_CHANCE)


def _chance_of_a_tie(values: np.ndarray, occasion: np.ndarray, copy: np.ndarray) -> np.ndarray:
    """For each value of a series, judged by the replicates that are no copies."""
    before, after = replicate_pairs(np.where(copy, np.nan, values), occasion)
    change = values[after] - values[before]
    if not change.any():
        return np.ones(len(values))
    # A normal difference falls within half a step of zero this often, in terms of its mean size.
    return np.clip(last_digit(values, occasion) / (np.pi * change.mean()), (change == 0).mean(), 1.0)


def _warnings(data: Observations, pasted: np.ndarray, tied: np.ndarray, explained: np.ndarray) -> list[str]:
    def places(rows: np.ndarray) -> str:
        whose = [""] * len(rows) if data.subject is None else [f" ({name})" for name in data.subject]
        named = (show_time(data.index[row]) + whose[row] for row in np.flatnonzero(rows))
        return listed(list(dict.fromkeys(named)))

    def names(cells: np.ndarray) -> str:
        return listed(np.array(data.series)[cells.any(axis=0)].tolist())

    out = []
    if count := pasted.sum():
        rows = "One row is an exact copy" if count == 1 else f"{count} rows are exact copies"
        out.append(
            f"{rows} of another, at time {places(pasted)}. A repeated row would pass for a replicate without "
            "noise, so it is counted once. Delete the copy, or correct its time."
        )
    if tied.any():
        out.append(
            f"The replicates of {names(tied)} are tied at time "
            f"{places(tied.any(axis=1))}, and no others show the noise, which would be fitted as zero. Each "
            "tied value is counted once. Give more digits if you have them."
        )
    if explained.any():
        out.append(
            f"The covariates can match the replicates of {names(explained)} exactly, at time "
            f"{places(explained.any(axis=1))}, so the noise would be fitted as zero. Only the first value of "
            "each is counted. More replicates, or a known_sd, would let all count."
        )
    return out
