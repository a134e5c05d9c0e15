"""The table of samples that every model takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError

SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": 365.25 * 86400.0 / 12,
    "year": 365.25 * 86400.0,
}


@dataclass(frozen=True, eq=False)
class Observations:
    """Samples of p series at n times, sorted by subject and then by time.

    Attributes
    ----------
    index : pandas.Index, shape (n,)
        The times as the user knows them: floats or dates.
    values : ndarray, shape (n, p)
        NaN where a cell is missing.
    series : tuple of str
    time_unit : str or None
        The unit of `times` and of every rate; None for plain numbers of unknown unit.
    subject, group : ndarray of str, shape (n,), or None
        Whose sample each row is, and the group that this subject belongs to.
    covariates : DataFrame with n rows, or None
        Float columns are numeric, all others categorical.
    """

    index: pd.Index
    values: np.ndarray
    series: tuple[str, ...]
    time_unit: str | None = None
    subject: np.ndarray | None = None
    group: np.ndarray | None = None
    covariates: pd.DataFrame | None = None

    @property
    def times(self) -> np.ndarray:
        """The times as floats in `time_unit`, shape (n,)."""
        return self.to_numbers(self.index)

    @property
    def subjects(self) -> tuple[str, ...]:
        """The subjects in the order of their rows; empty when there are none."""
        return () if self.subject is None else tuple(dict.fromkeys(self.subject.tolist()))

    def as_index(self, times: Any) -> pd.Index:
        """Times that a user asks for, as an index of the same kind as `index`, in the order given."""
        if isinstance(self.index, pd.DatetimeIndex):
            return pd.DatetimeIndex(times, name="time")
        return pd.Index(np.atleast_1d(times), dtype=float, name="time")

    def to_numbers(self, index: pd.Index) -> np.ndarray:
        """An index from `as_index` as floats on the clock of `times`."""
        if isinstance(index, pd.DatetimeIndex):
            unit = pd.Timedelta(seconds=SECONDS[self.time_unit or "day"])
            return np.asarray((index - self.index.min()) / unit, dtype=float)
        return np.asarray(index, dtype=float)

    def to_index(self, numbers: np.ndarray) -> pd.Index:
        """The inverse of `to_numbers`."""
        if isinstance(self.index, pd.DatetimeIndex):
            seconds = np.asarray(numbers) * SECONDS[self.time_unit or "day"]
            return pd.DatetimeIndex(self.index.min() + pd.to_timedelta(seconds, unit="s").round("us"), name="time")
        return pd.Index(numbers, dtype=float, name="time")

    def take(self, rows: Any) -> Observations:
        """The rows picked by a slice, a mask or increasing positions."""
        return replace(
            self,
            index=self.index[rows],
            values=self.values[rows],
            subject=None if self.subject is None else self.subject[rows],
            group=None if self.group is None else self.group[rows],
            covariates=None if self.covariates is None else self.covariates.iloc[rows].reset_index(drop=True),
        )

    def split(self, holdout: float) -> tuple[Observations, Observations]:
        """The first ceil((1 - holdout) n) times of each subject, and the rest."""
        if not 0 <= holdout < 1:
            raise InputError(f"holdout must be at least 0 and below 1, not {holdout}.")
        times = pd.Series(self.times).groupby(np.zeros(len(self.index)) if self.subject is None else self.subject)
        kept = times.transform("nunique").map(lambda n: math.ceil(round((1 - holdout) * n, 9)))
        early = (times.rank(method="dense") <= kept).to_numpy()
        return self.take(early), self.take(~early)

    def conform(self, later: Any) -> Observations:
        """Later data with these series in this order, on this clock, under this transform."""
        return as_observations(later, time_unit=self.time_unit)

    def to_frame(self) -> pd.DataFrame:
        """The values, indexed by time."""
        return pd.DataFrame(self.values, index=self.index, columns=list(self.series))


def as_observations(
    data: Any,
    *,
    subject: str | None = None,
    group: str | None = None,
    covariates: Sequence[str] | None = None,
    time_unit: str | None = None,
) -> Observations:
    """Observations from a DataFrame or Series indexed by time, a DataArray, or Observations."""
    if isinstance(data, Observations):
        return data
    frame = pd.DataFrame(data).sort_index(kind="stable")
    if subject:
        frame = frame.sort_values(subject, kind="stable")
    values = frame.drop(columns=[name for name in (subject, group, *(covariates or ())) if name])
    dated = isinstance(frame.index, pd.DatetimeIndex)
    return Observations(
        index=(frame.index if dated else frame.index.astype(float)).rename("time"),
        values=np.ascontiguousarray(values, dtype=float),
        series=tuple(map(str, values.columns)),
        time_unit=time_unit or ("day" if dated else None),
        subject=frame[subject].to_numpy(dtype=str) if subject else None,
        group=frame[group].to_numpy(dtype=str) if group else None,
        covariates=frame[list(covariates)].reset_index(drop=True) if covariates else None,
    )
