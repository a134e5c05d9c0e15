"""Numbers that stand for dates: 20240131, 202405, seconds since 1970, and a spreadsheet's count of days.

Such a reading needs evidence, from the column's name or from its values. Without any, numbers stay numbers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import unit_in_name
from bayes_oussm.data.time_names import DATE_WORDS, calendar_part, time_words
from bayes_oussm.errors import InputError

_PACKED = {7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_TICKS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_FRACTIONS = {"ms": 1e3, "msec": 1e3, "millis": 1e3, "us": 1e6, "μs": 1e6, "ns": 1e9} | _TICKS
_STAMPS = {"timestamp", "epoch", "unix", "posix"}
_WEEKS = {"week", "weeks", "wk", "yearweek", "yyyyww", "yw", "isoweek", "epiweek", "woche", "kw", "semaine"}
_MONTHS = {"month", "months", "yearmonth", "yyyymm", "ym", "monat", "mois", "mes"}


@dataclass(frozen=True)
class Reading:
    """Times, and what is to be said of how they were read."""

    index: pd.Index
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def decode(numbers: np.ndarray, name: str, unit: str | None, advice: str) -> Reading | None:
    """The times that these numbers evidently stand for, or None if they are just numbers.

    `unit` is the one that the user asked for, and `advice` says how to settle a doubt.
    """
    said = set(time_words(name))
    stated = unit_in_name(name)
    fraction = next((_FRACTIONS[word] for word in said if word in _FRACTIONS and word != "seconds"), None)
    if stated not in ("second", "minute") and fraction is None:
        dates = _packed(numbers, said, stated)
        if dates is not None:
            return as_dates(dates, name, "dates")
        if _may_be_packed(numbers, said, stated):
            example = f"{numbers[0]:.14g}"
            raise InputError(
                f"The times in {name!r}, such as {example}, look like dates written as numbers, "
                f"but could be read in several ways. {advice}"
            )
    if reading := _since_1970(numbers, name, said, stated or fraction, unit, advice):
        return reading
    return Reading(pd.Index(numbers / fraction, name="second")) if fraction and unit else None


def as_dates(dates: pd.DatetimeIndex, name: str, what: str) -> Reading:
    """Dates, with the note that says what the numbers were taken for."""
    return Reading(dates, (f"The numbers in {name!r} were read as {what}, such as {dates[0].date()}.",))


def _packed(numbers: np.ndarray, said: set[str], stated: str | None) -> pd.DatetimeIndex | None:
    """As numbers, 20240131 and 202401 would jump at the end of each month or year."""
    digits = len(f"{numbers.min():.0f}")
    if (numbers % 1).any() or numbers.min() < 1e5 or digits != len(f"{numbers.max():.0f}") or digits > 14:
        return None
    year, rest = np.divmod(numbers.astype(np.int64), 10 ** (digits - 4))
    if year.min() < (1900 if digits == 10 else 1700) or year.max() > 2200:
        return None
    spelling = _PACKED.get(digits)
    if digits == 6 and said & _WEEKS:
        return week_starts(year, rest, said) if rest.max() <= 53 else None
    if digits in (6, 7):
        # So few digits fit a date by chance, unless they are seen to skip from one year to the next.
        named = said & (DATE_WORDS - _STAMPS | _MONTHS | {"doy", "julian"})
        seen = len(np.unique(numbers)) > 5 or {12, 1} <= set(rest.tolist())
        skips = np.ptp(year) > 0 and seen and stated in (None, "year", "day")
        if not (named or skips):
            return None
        spelling = spelling or "%Y%m"
    if spelling is None:
        return None
    dates = pd.to_datetime(pd.Index(numbers.astype(np.int64)).astype(str), format=spelling, errors="coerce")
    return None if dates.hasnans else dates


def _may_be_packed(numbers: np.ndarray, said: set[str], stated: str | None) -> bool:
    """Whether numbers that have no evident reading as dates would still be wrong as plain numbers."""
    low, high = numbers.min(), numbers.max()
    if (numbers % 1).any():
        months = np.round(numbers % 1 * 100, 6)  # As in 2024.01 to 2024.12.
        in_years = low > 1700 and high < 2200 and np.ptp(numbers // 1) > 0 and len(np.unique(months)) > 3
        return bool(in_years and np.isin(months, np.arange(1, 13)).all())
    if said & (DATE_WORDS - _STAMPS) and high >= 1e5 and low < 1e8:
        return True
    if not 170_000 < low <= high < 220_100:
        return False
    rest = numbers % 100
    weekly = rest.min() >= 1 and rest.max() <= 53 and stated is None
    return bool(said & (_WEEKS | _MONTHS) or (weekly and (np.ptp(numbers // 100) > 0 or rest.max() <= 12)))


def week_starts(year: np.ndarray, week: np.ndarray, said: set[str]) -> pd.DatetimeIndex:
    """The first day of numbered weeks: those of ISO 8601, or else of the first custom that has them all."""

    def first(years: np.ndarray, holding: int, weekday: int) -> np.ndarray:
        day = (years - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + holding - 1
        return day - (day + 3 - weekday) % 7  # 1 January 1970 was a Thursday.

    # Week 1 is the one that holds this day of January, and begins on this weekday.
    iso, epidemiological, strftime = (4, 0), (4, 6), (7, 0)
    customs = [epidemiological, iso] if said & {"epi", "epiweek", "mmwr"} else [iso, epidemiological]
    for custom in [strftime] if week.min() == 0 else customs:
        days = first(year, *custom) + 7 * (week - 1)
        if week.min() == 0 or (days < first(year + 1, *custom)).all():
            break
    else:
        days = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + 7 * (week - 1)
    return pd.DatetimeIndex(days.astype("M8[D]").astype("M8[us]"))


def unix_dates(numbers: np.ndarray, name: str) -> Reading:
    """Seconds since 1970, or the finer ticks that their size shows."""
    ticks = next((ticks for ticks, n in _TICKS.items() if np.abs(numbers).max() < 1e11 * n), None)
    if ticks is None:
        raise InputError(f"The numbers in {name!r} are too large to count from 1970.")
    dates = pd.DatetimeIndex(np.round(numbers * (1e6 / _TICKS[ticks])).astype("M8[us]"))
    return as_dates(dates, name, f"{ticks} since 1970 in UTC")


def _since_1970(
    numbers: np.ndarray, name: str, said: set[str], stated: object, unit: str | None, advice: str
) -> Reading | None:
    named = bool(said & (DATE_WORDS | _STAMPS))
    low, high = (1e8, 4.2e9) if named else (6e8, 2.2e9)  # From 1973 to 2103, or from 1989 to 2039.
    ticks = next((x for x, n in _TICKS.items() if low * n < numbers.min() <= numbers.max() < high * n), None)
    if ticks is None or (stated and not named) or (ticks == "seconds" and unit == "second"):
        return None
    reading = unix_dates(numbers, name)
    if named:
        return reading
    if unit not in (None, "year"):  # Nothing is sampled for a billion days.
        return Reading(reading.index, warnings=(f"{reading.notes[0]} {advice}",))
    doubt = f"The times in {name!r} look like {ticks} since 1970, but were taken as plain numbers. {advice}"
    return Reading(pd.Index(numbers, name=name), warnings=(doubt,))


def serial_dates(numbers: np.ndarray, name: str, origin: str) -> Reading:
    """A spreadsheet's count of days, which shows when a cell loses its date format."""
    if np.abs(numbers).max() > 1e5:
        raise InputError(f"The numbers in {name!r} are too large for a spreadsheet's dates.")
    dates = pd.to_datetime(numbers, unit="D", origin=origin).round("ms")
    return as_dates(dates, name, "a spreadsheet's dates")


def is_serial(numbers: np.ndarray, name: str) -> bool:
    """Whether numbers are evidently a spreadsheet's dates. A timestamp may as well count seconds."""
    said = set(time_words(name))
    if not (said & DATE_WORDS and 10_000 < numbers.min() <= numbers.max() < 80_000):
        return False
    if unit_in_name(name) not in (None, "day") or calendar_part(name):
        return False
    minutes = numbers % 1 * 1440
    on_the_clock = np.abs(minutes - minutes.round()).max() < 0.01 and (numbers.round(3) != numbers).any()
    return bool(said & (DATE_WORDS - _STAMPS) or on_the_clock)
