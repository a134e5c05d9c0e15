"""The table of samples that every model takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.data import columns
from bayes_oussm.data.clock import (
    SECONDS,
    check_same_kind,
    has_several_offsets,
    time_index,
    unit_in_name,
    unit_name,
)
from bayes_oussm.data.describe import Source, code_warnings, label_warnings, scale_warnings, summarise
from bayes_oussm.data.grids import Grid
from bayes_oussm.data.limits import check_shape
from bayes_oussm.data.names import as_list, find, find_all
from bayes_oussm.data.steps import Step, fingerprint, narrow
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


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
    transform : tuple of Step
        What was applied to the raw values, in order; empty when nothing was.
    grid : Grid or None
        The axes of gridded input.
    source : Source
        The file, its column names, and what was left out.
    """

    index: pd.Index
    values: np.ndarray
    series: tuple[str, ...]
    time_unit: str | None = None
    subject: np.ndarray | None = None
    group: np.ndarray | None = None
    covariates: pd.DataFrame | None = None
    transform: tuple[Step, ...] = ()
    grid: Grid | None = None
    source: Source = field(default_factory=Source)

    def __repr__(self) -> str:
        return f"<Observations: {self.summary()}>"

    @property
    def times(self) -> np.ndarray:
        """The times as floats in `time_unit`, shape (n,)."""
        return self.to_numbers(self.index)

    @property
    def subjects(self) -> tuple[str, ...]:
        """The subjects in the order of their rows; empty when there are none."""
        return () if self.subject is None else tuple(dict.fromkeys(self.subject.tolist()))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what looks wrong: codes such as -999, or counts that want a transform."""
        raw = () if self.transform else code_warnings(self) + scale_warnings(self)
        return self.source.warnings + label_warnings(self) + raw

    def summary(self) -> str:
        """What was read: rows, series, span, typical gap, share missing, and each column left out."""
        return summarise(self)

    def as_index(self, times: Any) -> pd.Index:
        """One time or several that a user asks for, as an index of the same kind as `index`.

        The order and the time zone stay as given. Text must be a number or an ISO date.
        """
        index = time_index(times, self.time_unit)
        if len(index) == 0:
            return self.index[:0]
        check_same_kind(index, self.index)
        return index

    def to_numbers(self, index: pd.Index) -> np.ndarray:
        """An index from `as_index` as floats on the clock of `times`. Dates count from the first one here."""
        if len(index) == 0:
            return np.empty(0)
        check_same_kind(index, self.index)
        if isinstance(index, pd.DatetimeIndex):
            unit = pd.Timedelta(seconds=SECONDS[self.time_unit or "day"])
            return np.array((index - self.index.min()) / unit, dtype=float)
        return np.array(index, dtype=float)

    def to_index(self, numbers: np.ndarray) -> pd.Index:
        """The inverse of `to_numbers`, to the microsecond."""
        numbers = np.array(numbers, dtype=float, ndmin=1)
        if not isinstance(self.index, pd.DatetimeIndex):
            return pd.Index(numbers, name="time")
        microseconds = np.round(numbers * SECONDS[self.time_unit or "day"] * 1e6)
        if not (np.abs(microseconds) < 2e17).all():
            raise InputError("These times lie too far from the data to be written as dates.")
        return pd.DatetimeIndex(self.index.min() + pd.Index(microseconds.astype("m8[us]")), name="time")

    def take(self, rows: Any) -> Observations:
        """The rows picked by a slice, a mask or increasing positions."""
        return replace(
            self,
            index=self.index[rows],
            values=np.array(self.values[rows], order="C"),
            subject=None if self.subject is None else self.subject[rows],
            group=None if self.group is None else self.group[rows],
            covariates=None if self.covariates is None else self.covariates.iloc[rows].reset_index(drop=True),
        )

    def split(self, holdout: float) -> tuple[Observations, Observations]:
        """The first ceil((1 - holdout) n) times of each subject, and the rest."""
        if not 0 <= holdout < 1:
            raise InputError(f"holdout must be at least 0 and below 1, not {holdout}.")
        times = pd.Series(self.times).groupby(
            np.zeros(len(self.index)) if self.subject is None else self.subject
        )
        kept = times.transform("nunique").map(lambda n: math.ceil(round((1 - holdout) * n, 9)))
        early = (times.rank(method="dense") <= kept).to_numpy()
        return self.take(early), self.take(~early)

    def select(self, series: str | Sequence[str]) -> Observations:
        """Only these series, in this order."""
        names = find_all(series, self.series, "series")
        if not names:
            raise InputError("No series is left to model.")
        values = np.ascontiguousarray(self.values[:, [self.series.index(name) for name in names]])
        return replace(self, values=values, series=tuple(names), transform=narrow(self.transform, names))

    def conform(self, later: Any) -> Observations:
        """Later data with these series in this order, in this unit of time, under this transform.

        Observations say themselves whether they are transformed, and so does a table from `to_frame`.
        Any other DataFrame or DataArray is taken to be raw. ``self.to_numbers(result.index)`` puts
        the result on this clock.
        """
        from bayes_oussm.data.later import conform

        return conform(self, later)

    def on_grid(self, array: xr.DataArray) -> xr.DataArray:
        """An array with a ``series`` dimension, such as loadings, on the grid; NaN in cells left out."""
        if self.grid is None:
            raise InputError("These data did not come from a grid.")
        if "series" not in array.coords and array.sizes.get("series") == len(self.series):
            array = array.assign_coords(series=list(self.series))
        if "series" not in array.indexes:
            raise InputError(f"The array needs a dimension 'series' of length {len(self.series)}.")
        return self.grid.unstack(array)

    def to_frame(self) -> pd.DataFrame:
        """A copy of the values, indexed by time. ``attrs["transform"]`` names the transform, if any."""
        frame = pd.DataFrame(self.values, index=self.index, columns=list(self.series), copy=True)
        if self.transform:
            frame.attrs["transform"] = fingerprint(self.transform)
        return frame


def as_observations(
    data: Any,
    *,
    subject: str | None = None,
    group: str | None = None,
    covariates: Sequence[str] | None = None,
    time_unit: str | None = None,
) -> Observations:
    """Checked and sorted Observations.

    Parameters
    ----------
    data : DataFrame or Series indexed by time, DataArray, or Observations
        Every column that is not named below is a series.
    subject, group : str, optional
        The columns that say whose sample a row is, and which group that subject belongs to.
    covariates : sequence of str, optional
        Columns that explain the mean.
    time_unit : {"second", "minute", "hour", "day", "week", "month", "year"}, optional
        The unit of the rates. Dates count in days by default. Numbers are taken to be in this unit,
        unless they are known to be in another (an index named ``day``): then they are converted.
    """
    if isinstance(data, Observations):
        from bayes_oussm.data.later import revise

        return in_unit(revise(data, subject, group, as_list(covariates)), time_unit)
    labels = [name for name in (subject, group, *as_list(covariates)) if name is not None]
    frame, grid = columns.as_frame(data, labels)
    return replace(from_frame(frame, subject, group, as_list(covariates), time_unit), grid=grid)


def from_frame(
    frame: pd.DataFrame, subject: str | None, group: str | None, covariates: list[str], time_unit: str | None
) -> Observations:
    """Observations from a table with distinct text names that is indexed by time."""
    if group is not None and subject is None:
        raise InputError("A group is a set of subjects: --group (group=) needs --subject (subject=).")
    subject, group = (None if name is None else find(name, frame.columns) for name in (subject, group))
    covariates = find_all(covariates, frame.columns)
    series = [name for name in frame.columns if name not in (subject, group, *covariates)]
    if not series or len(frame) == 0:
        raise InputError(f"The data have no {'rows' if series else 'series to model'}.")
    check_shape(len(frame), len(series))

    index = time_index(frame.index, unit_name(time_unit))
    if isinstance(index, pd.DatetimeIndex) or frame.index.dtype.kind == "m":
        known: str | None = unit_name(time_unit) or "day"
    else:
        known = unit_in_name(frame.index.name)
    several_offsets = getattr(index, "tz", None) is not None and has_several_offsets(frame.index)
    frame = frame.set_axis(index)
    subjects = None if subject is None else columns.as_labels(frame[subject], "subject")
    groups = None if group is None else columns.as_labels(frame[group], "group")
    if subjects is not None and groups is not None:
        columns.check_groups(subjects, pd.Series(groups, index=index, name=group))
    explaining = pd.DataFrame({name: columns.as_covariate(frame[name]) for name in covariates})
    data = Observations(
        index,
        columns.as_matrix(frame[series]),
        tuple(series),
        time_unit=known,
        subject=subjects,
        group=groups,
        covariates=explaining if covariates else None,
        source=Source(subject=subject, group=group, several_offsets=several_offsets),
    )
    order = columns.row_order(index, None if subject is None else frame[subject])
    return in_unit(data if (np.diff(order) > 0).all() else data.take(order), time_unit)


def in_unit(data: Observations, time_unit: str | None) -> Observations:
    """The same observations with their times counted in another unit."""
    unit = unit_name(time_unit)
    if unit is None or unit == data.time_unit:
        return data
    if data.time_unit is None or isinstance(data.index, pd.DatetimeIndex):
        return replace(data, time_unit=unit)
    notes = (*data.source.notes, f"Times were converted from {data.time_unit}s to {unit}s.")
    index = data.index * SECONDS[data.time_unit] / SECONDS[unit]
    return replace(data, index=index, time_unit=unit, source=replace(data.source, notes=notes))
