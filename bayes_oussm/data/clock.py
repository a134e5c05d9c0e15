"""Times as an index of floats or dates, and the units that they count in."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_oussm.data.names import listing, words
from bayes_oussm.errors import InputError

type Times = ArrayLike | date | timedelta | Iterable[object]

SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": 365.25 * 86400.0 / 12,
    "year": 365.25 * 86400.0,
    "kyr": 365.25 * 86400.0 * 1e3,
    "Myr": 365.25 * 86400.0 * 1e6,
    "Gyr": 365.25 * 86400.0 * 1e9,
}
_GEOLOGICAL = {"ka": "kyr", "ma": "Myr", "ga": "Gyr"}  # In the name of a column, these also give a direction.
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_SHORT |= {"wk": "week", "yr": "year", "myr": "Myr", "gyr": "Gyr"}
_ZONE = re.compile(r"\d:\d\d(?::\d\d(?:\.\d+)?)?\s*(Z|[+-]\d\d(?::?\d\d)?)$")
_WRITTEN_ZONE = re.compile(r"\d:\d\d[\d:.,]*\s*(?:[AaPp][Mm])?\s*((?:[A-Z]{3,4}|Z)?(?:[+-][\d:]+)?)$")


def _unit(word: str) -> str | None:
    for form in (word, word.removesuffix("s")):
        if form in SECONDS or (form in _SHORT and (form == word or len(form) > 1)):
            return _SHORT.get(form, form)
    return None


def unit_name(unit: str | None) -> str | None:
    """The key of `SECONDS` for a unit as a user writes it, such as ``"Days"``."""
    if unit is None:
        return None
    word = str(unit).strip().lower()
    if name := _unit(word) or _GEOLOGICAL.get(word):
        return name
    raise InputError(f"--time-unit (time_unit=) must be {listing(list(SECONDS), 'or')}, not {unit!r}.")


def unit_in_name(name: object) -> str | None:
    """The unit that a column name such as ``day`` or ``time (h)`` states, if it states just one."""
    parts = words(name)
    if parts[1:2] == ["of"]:
        parts = parts[:1]
    # A lone letter is a unit only after a word for time: "s" may as well be a sample.
    units = {_unit(word) for word in parts if len(word) > 1 or parts[0] in ("time", "t", "age")} - {None}
    return units.pop() if len(units) == 1 else None


def time_index(times: Times, unit: str | None = None) -> pd.Index:
    """Numbers, dates, periods, durations or ISO text as a new index of floats or of dates.

    Durations become floats in `unit`, or in days; a period stands for its start.
    """
    if isinstance(times, pd.MultiIndex) or np.ndim(cast(np.ndarray, times)) > 1:
        raise InputError("Times must be one column of numbers or dates.")
    return _as_index(times if isinstance(times, pd.Index) else pd.Index(_listed(times)), unit)


def _as_index(times: pd.Index, unit: str | None) -> pd.Index:
    if isinstance(times, pd.CategoricalIndex):
        times = pd.Index(times.tolist())
    _check_present(np.asarray(times.isna()), "missing")
    if times.dtype.kind == "O" and not isinstance(times, pd.PeriodIndex):
        times = _from_objects(times)
        _check_present(np.asarray(times.isna()), "missing")
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if times.dtype.kind in "Mm":
        check_unit_of_dates(unit)
    if isinstance(times, pd.DatetimeIndex):
        # Microseconds reach far beyond the years 1678 to 2262 that nanoseconds can hold.
        dates = times if times.unit == "ns" and times.nanosecond.any() else times.as_unit("us")
        return pd.DatetimeIndex(dates, freq=None, name="time", copy=True)
    if isinstance(times, pd.TimedeltaIndex):
        times = times / pd.Timedelta(seconds=SECONDS[unit or "day"])
    if times.dtype.kind not in "iuf":
        raise InputError(f"Times must be numbers or dates, not {times.dtype}.")
    numbers = times.to_numpy(dtype=float, copy=True)
    _check_present(~np.isfinite(numbers), "not finite")
    return pd.Index(numbers, name="time")


def check_unit_of_dates(unit: str | None) -> None:
    """Refuse to count dates or durations in a unit that is longer than any of them."""
    if unit in _GEOLOGICAL.values():
        raise InputError(
            f"Dates cannot count in {unit}. Give --time-unit (time_unit=) year or a shorter one."
        )


def _listed(times: Times) -> np.ndarray | pd.Series | list[object]:
    if isinstance(times, np.ndarray) or hasattr(times, "dims"):
        return np.atleast_1d(np.asarray(times))
    if isinstance(times, pd.Series):
        return times
    return list(times) if isinstance(times, Iterable) and pd.api.types.is_list_like(times) else [times]


def _check_present(bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise InputError(f"The time in row {bad.argmax() + 1} is {problem}. Every row needs a time.")


def _from_objects(times: pd.Index) -> pd.Index:
    """Text and Python objects. Only ISO dates are taken, since 01/02/2024 has two readings."""
    inferred = pd.Index(times.tolist())
    if inferred.dtype.kind != "O" or isinstance(inferred, pd.PeriodIndex):
        return inferred
    text = pd.Series([str(time).strip() for time in times], dtype=str)
    numeric = pd.to_numeric(text, errors="coerce").notna()
    if numeric.all():
        return pd.Index(text.to_numpy(dtype=float))
    zones = text.str.extract(_ZONE)[0]
    if zones.notna().any() and zones.isna().any():
        row = int(zones.isna().argmax())
        raise InputError(f"The time {text[row]!r} in row {row + 1} has no time zone, but others have one.")
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zones.nunique() > 1)
    bad = dates.isna() | numeric | ~text.str.match(r"\d{4}")
    if bad.any():
        row = int((bad & ~numeric).argmax() if (bad & ~numeric).any() else bad.argmax())
        raise InputError(
            f"The time {text[row]!r} in row {row + 1} cannot be used: "
            "times must be all numbers or all dates written as 2024-01-31."
        )
    return pd.DatetimeIndex(dates)


def has_several_offsets(times: pd.Index | pd.Series) -> bool:
    """Whether times written as text or as objects differ in their offset from UTC."""
    if times.dtype.kind != "O":
        return False
    zones = pd.Series(times.to_numpy()).astype(str).str.extract(_WRITTEN_ZONE)[0]
    return zones.nunique() > 1


def check_same_kind(asked: pd.Index, known: pd.Index) -> None:
    """Refuse times that cannot be placed on the clock of `known`."""
    kinds = [
        "numbers"
        if not isinstance(index, pd.DatetimeIndex)
        else f"dates {'without' if index.tz is None else 'with'} a time zone"
        for index in (asked, known)
    ]
    if kinds[0] != kinds[1]:
        example = f", such as {show_time(known[-1])}" if len(known) else ""
        raise InputError(f"These times are {kinds[0]}, but the data's times are {kinds[1]}{example}.")


def show_time(time: object) -> str:
    """A time for a message: a number, a date, or a date with its time of day."""
    if isinstance(time, float):
        return f"{time:.10g}"
    return str(time).removesuffix(" 00:00:00")
