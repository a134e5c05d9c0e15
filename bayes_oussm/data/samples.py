"""The arrays of a set of samples, and their clock: the part of `Observations` that needs no other."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import Ages
from bayes_oussm.data.calendars import Calendar, on_calendar
from bayes_oussm.data.clock import SECONDS, Times, check_same_kind, time_index
from bayes_oussm.data.grids import Grid
from bayes_oussm.data.names import find_all
from bayes_oussm.data.steps import Step, narrow
from bayes_oussm.data.term_names import ByTarget
from bayes_oussm.data.window_names import Window
from bayes_oussm.errors import InputError

PER_CELL = ("values", "exposure", "known_sd", "censored")
PER_ROW = ("subject", "group", "depth")
TABLES = ("covariates", "inputs", "auxiliary")


@dataclass(frozen=True)
class Source:
    """Where observations came from, and what was decided on the way.

    Attributes
    ----------
    name : str or None
        The file's name, without its folder.
    subject, group : str or None
        The names of these columns, under which later data are searched.
    left_out : tuple of (str, str)
        Each column that was not used, with the reason.
    notes, warnings : tuple of str
    exposure : str or None
    known_sd, censored : tuple of (series, column)
        The names of these columns, likewise. A known sd may be a number.
    several_offsets : bool
        Whether the times were written with several offsets from UTC, and so are kept in UTC.
    calendar : Calendar or None
        For times that are numbers on a model's calendar, its name and the date that they count from.
    window : float, str, (str, str) or None
        What the values are means over, as `read` takes it.
    changing : tuple of (target, terms), or None
        What `read` was given of that name.
    reading : tuple of (str, str)
        Each option of `read`, with its value as Python source.
    checksums : tuple of (str, str)
        The name and the SHA-256 of each file.
    digest : str or None
        Of the samples as they were read, which tells whether they have been changed since.
    """

    name: str | None = None
    subject: str | None = None
    group: str | None = None
    left_out: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    several_offsets: bool = False
    exposure: str | None = None
    known_sd: tuple[tuple[str, str | float], ...] = ()
    censored: tuple[tuple[str, str], ...] = ()
    calendar: Calendar | None = None
    window: Window | None = None
    changing: ByTarget | None = None
    reading: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    checksums: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    digest: str | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False)
class Samples:
    """The fields of `Observations`, which documents them."""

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
    exposure: np.ndarray | None = None
    known_sd: np.ndarray | None = None
    censored: np.ndarray | None = None
    inputs: pd.DataFrame | None = None
    depth: np.ndarray | None = None
    ages: Ages | None = None
    auxiliary: pd.DataFrame | None = None

    @property
    def times(self) -> np.ndarray:
        """The times as floats in `time_unit` that run forwards, shape (n,). For ages they are negative."""
        return self.to_numbers(self.index)

    @property
    def subjects(self) -> tuple[str, ...]:
        """The subjects in the order of their rows; empty when there are none."""
        return () if self.subject is None else tuple(dict.fromkeys(self.subject.tolist()))

    def as_index(self, times: Times) -> pd.Index:
        """One time or several that a user asks for, as an index of the same kind as `index`.

        The order and the time zone stay as given. Text must be a number or an ISO date. Where the data
        have `ages`, numbers are such ages, unless they come under a name that states another unit or origin.
        """
        if self.source.calendar is not None:
            times = on_calendar(times, self.source.calendar, self.time_unit)
        index = time_index(times, self.time_unit)
        if len(index) == 0:
            return self.index[:0]
        check_same_kind(index, self.index)
        if self.ages is not None:
            return pd.Index(self.ages.convert(index.to_numpy(), getattr(times, "name", None)), name="time")
        return index

    def to_numbers(self, index: pd.Index) -> np.ndarray:
        """An index from `as_index` as floats on the clock of `times`. Dates count from the first one here."""
        if len(index) == 0:
            return np.empty(0)
        check_same_kind(index, self.index)
        if isinstance(index, pd.DatetimeIndex):
            unit = pd.Timedelta(seconds=SECONDS[self.time_unit or "day"])
            return np.array((index - self.index.min()) / unit, dtype=float)
        numbers = np.array(index, dtype=float)
        return numbers if self.ages is None else self.ages.elapsed(numbers, self.time_unit)

    def to_index(self, numbers: np.ndarray) -> pd.Index:
        """The inverse of `to_numbers`, to the microsecond."""
        numbers = np.array(numbers, dtype=float, ndmin=1)
        if not isinstance(self.index, pd.DatetimeIndex):
            return pd.Index(self.ages.at(numbers, self.time_unit) if self.ages else numbers, name="time")
        microseconds = np.round(numbers * SECONDS[self.time_unit or "day"] * 1e6)
        if not (np.abs(microseconds) < 2e17).all():
            raise InputError("These times lie too far from the data to be written as dates.")
        return pd.DatetimeIndex(self.index.min() + pd.Index(microseconds.astype("m8[us]")), name="time")

    def take(self, rows: slice | np.ndarray | pd.Series | Sequence[int]) -> Self:
        """The rows picked by a slice, a mask or increasing positions."""
        parts: dict[str, Any] = {
            name: np.array(array[rows], order="C") for name, array in present(self, *PER_CELL, *PER_ROW)
        }
        parts |= {name: table.iloc[rows].reset_index(drop=True) for name, table in present(self, *TABLES)}
        return replace(self, index=self.index[rows], **parts)

    def split(self, holdout: float) -> tuple[Self, Self]:
        """The first ceil((1 - holdout) n) times of each subject, and the rest."""
        late = self.held_out(holdout)
        return self.take(~late), self.take(late)

    def held_out(self, holdout: float) -> np.ndarray:
        """Which rows are in the second part of `split`."""
        if not 0 <= holdout < 1:
            raise InputError(f"holdout must be at least 0 and below 1, not {holdout}.")
        times = pd.Series(self.times).groupby(
            np.zeros(len(self.index)) if self.subject is None else self.subject
        )
        kept = times.transform("nunique").map(lambda n: math.ceil(round((1 - holdout) * n, 9)))
        return (times.rank(method="dense") > kept).to_numpy()

    def select(self, series: str | Sequence[str]) -> Self:
        """Only these series, in this order."""
        names = find_all(series, self.series, "series")
        if not names:
            raise InputError("No series is left to model.")
        return replace(keep_series(self, names), transform=narrow(self.transform, names))


def digest(data: Samples) -> str:
    """Differs for samples that differ in their values, times, series or further columns."""
    names = data.series, data.time_unit, [list(table) for _, table in present(data, *TABLES)]
    found = hashlib.sha256(repr(names).encode())
    for array in data.times, *(array for _, array in present(data, *PER_CELL, *PER_ROW)):
        found.update(np.ascontiguousarray(array).view(np.uint8).data)
    return found.hexdigest()[:16]


def dates_of(data: Samples) -> pd.Index:
    """The times as dates: those of pandas, or those of cftime on a model's calendar."""
    if data.source.calendar is not None:
        return data.source.calendar.dates(data.index, data.time_unit)
    if not isinstance(data.index, pd.DatetimeIndex):
        raise InputError("Day-of-year anomalies need dates, but the times are numbers.")
    return data.index


def present(data: Samples, *names: str) -> list[tuple[str, Any]]:
    """Those of these fields that are not None, with their names."""
    return [(name, getattr(data, name)) for name in names if getattr(data, name) is not None]


def keep_series[S: Samples](data: S, names: Sequence[str]) -> S:
    """These series of `data`, with its record of transforms left as it is."""
    columns = pd.Index(data.series).get_indexer(names)
    cells: dict[str, Any] = {
        name: np.ascontiguousarray(x[:, columns]) for name, x in present(data, *PER_CELL)
    }
    return replace(data, series=tuple(names), **cells)
