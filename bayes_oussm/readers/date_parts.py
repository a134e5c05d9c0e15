"""A time that is spread over several columns: a date and a clock, or a year, a month, a day and so on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import time_index
from bayes_oussm.data.coded_times import week_starts
from bayes_oussm.data.names import listing, words
from bayes_oussm.data.time_names import DATE_WORDS, calendar_part, calendar_parts
from bayes_oussm.errors import InputError
from bayes_oussm.readers.dates import (
    calendar_dates,
    looks_like_dates,
    month_number,
    note_century,
    parse_dates,
)
from bayes_oussm.readers.numbers import to_numbers
from bayes_oussm.readers.request import Table, option

# Python and pandas write a long duration as "1 day, 2:15:00".
_TIME_OF_DAY = r"(?:([0-9]+) days?,? )?([0-9]+):([0-9]{2})(?::([0-9]{2}(?:\.[0-9]+)?))?(?: ?[AaPp][Mm])?"
_CLOCK = ("hour", "minute", "second")
_WITHIN_YEAR = (("month", "day"), ("day of year",), ("week",), ("quarter",))
_RANGES = {"year": (0, 9999), "quarter": (1, 4), "month": (1, 12), "week": (0, 53), "day": (1, 31)}
_RANGES |= {"day of year": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
# A column without a telling name is that part of a date only if its largest value shows it.
_TOPS = {"year": (1000, 2200), "month": (12, 12), "day": (28, 31), "hour": (18, 24), "minute": (30, 59)}


def is_time_of_day(column: pd.Series) -> bool:
    """Whether a column holds readings of a clock, or durations."""
    return column.dtype.kind == "O" and column.iloc[:50].str.fullmatch(_TIME_OF_DAY).mean() > 0.5


def seconds_of(table: Table, column: pd.Series) -> np.ndarray:
    """Such a column in seconds."""
    if (bad := ~column.str.fullmatch(_TIME_OF_DAY)).any():
        raise table.error(column, bad, "{} is not a time of day such as 14:30.")
    fields = column.str.extract(_TIME_OF_DAY).astype(float).fillna(0).to_numpy(copy=True)
    twelve, late = (column.str.contains(mark, case=False).to_numpy() for mark in ("m", "pm"))
    fields[:, 1] = np.where(twelve, fields[:, 1] % 12 + 12 * late, fields[:, 1])
    if (bad := (fields >= [1e6, 1e6, 60, 61]).any(axis=1)).any():
        raise table.error(column, bad, "{} is not a time of day such as 14:30.")
    return fields @ [86400, 3600, 60, 1]


def evident_parts(cells: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The columns that make up a date by their names, and those that make up a time of day."""

    named = calendar_parts(cells.columns)

    def holds(role: str, name: str) -> bool:
        """Whether the values bear out a name that could also be that of a measurement."""
        word = " ".join(words(name))
        if calendar_part(name) == role and role not in ("week", "quarter") and word not in ("mm", "dd"):
            return True
        larger = list(named.values())[: list(named).index(role)]
        if word in ("h", "hr", "m", "d", "s") and not cells.duplicated(larger).any():
            return False
        spellings = {x: month_number(str(x)) or str(x).lstrip("QqWw") for x in cells[name].unique()}
        numbers = pd.to_numeric(cells[name].map(spellings), errors="coerce")
        return bool(
            (numbers.between(*_RANGES[role]) & ((numbers % 1 == 0) | (role == "second"))).mean() > 0.9
        )

    parts = {role: name for role, name in named.items() if holds(role, name)}
    hours = [parts[role] for role in _CLOCK if role in parts] if "hour" in parts else []
    within = next((roles for roles in _WITHIN_YEAR if roles[0] in parts), None)
    if "year" not in parts or within is None:
        return [], hours
    daily = within[-1] in parts and within[-1].startswith("day")
    return [parts[role] for role in ("year", *within) if role in parts] + hours * daily, hours


def _roles(table: Table, names: list[str], dated: bool) -> dict[str, str] | None:
    """The column for each part, by its name, or by its place where its values agree; None if in doubt."""
    parts = calendar_parts(["day"] * dated + names)
    if dated and parts.pop("day") != "day":
        return None
    order = [*["year", "month", "day"] * (not dated), *_CLOCK]
    tops = [pd.to_numeric(table.cells[name], errors="coerce").max() for name in names]
    shown = [
        role in _TOPS and _TOPS[role][0] <= x <= _TOPS[role][1] for role, x in zip(order, tops, strict=False)
    ]
    for place, (role, name) in enumerate(zip(order, names, strict=False)):
        if name in parts.values():
            continue
        # Days that run to the end of a month vouch for the year and the month before them.
        vouched = role in ("year", "month") and shown[2:3] == [True]
        initial = words(name) == [role[0]]
        if role in parts or not (shown[place] or vouched or initial):
            return None
        parts[role] = name
    return parts if len(parts) == len(names) else None


def combine(
    table: Table, names: list[str], date_format: str | None, read: Callable[[str], pd.Index]
) -> pd.Index:
    """The time from several columns. `read` gives the dates in one of them."""
    cells = table.cells
    clock = [name for name in names if is_time_of_day(cells[name])]
    dated = [name for name in names if name not in clock and _holds_dates(cells[name])]
    rest = [name for name in names if name not in clock + dated]
    if date_format is not None and "%" in date_format and (not dated or "%H" in date_format):
        joined = cells[names].astype(str).agg(" ".join, axis=1).rename(",".join(names))
        return parse_dates(table, joined, date_format.replace(",", " "))
    parts = _roles(table, rest, bool(dated))
    if (
        parts is None
        or len(clock) > 1
        or len(dated) > 1
        or not _is_whole(set(parts), bool(dated), bool(clock))
    ):
        raise InputError(
            f"{listing(names)} are not evidently a date and a time of day, nor the parts of a date. If they "
            f"are, say which with {option('date_format')}, as in '%Y %m %d'. Otherwise give one column of "
            "elapsed time: the number of a visit or a beep does not say when it was."
        )

    def part(role: str, limits: str = "") -> np.ndarray:
        low, high = _RANGES[limits or role]
        if role not in parts:
            return np.full(len(cells), low)
        # The smallest part may have a fraction, as the hour 13.5 of a flux tower has.
        smallest = not clock and role == next(x for x in reversed(_RANGES) if x in parts)
        return _part(
            table, cells[parts[role]], role, (low, high), smallest and role in ("day of year", *_CLOCK)
        )

    seconds = 3600 * part("hour") + 60 * part("minute") + part("second")
    seconds = seconds + (seconds_of(table, cells[clock[0]]) if clock else 0)
    if not dated and "year" not in parts:
        days = to_numbers(table, cells[parts["day"]]) if "day" in parts else 0
        return pd.to_timedelta(86400 * days + seconds, unit="s")
    dates = read(dated[0]) if dated else _dates(table, parts, part)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"{dated[0]!r} holds numbers, not dates. See {option('date_format')}.")
    return time_index(dates + pd.Index(np.round(seconds * 1e6).astype("m8[us]")))


def _holds_dates(column: pd.Series) -> bool:
    return looks_like_dates(column) or bool(DATE_WORDS & set(words(column.name)))


def _is_whole(roles: set[str], dated: bool, clock: bool) -> bool:
    """Whether these parts leave no hole between the largest and the smallest."""
    timed = roles & set(_CLOCK)
    days = roles - timed
    if timed and (clock or timed != set(_CLOCK[: len(timed)])):
        return False
    if dated or "year" not in days:
        return not days if dated else days <= {"day"}
    daily = ({"month", "day"}, {"day"}, {"day of year"})
    return days - {"year"} in (daily if timed or clock else (*daily, {"month"}, {"week"}, {"quarter"}))


def _part(table: Table, column: pd.Series, role: str, limits: tuple[int, int], fraction: bool) -> np.ndarray:
    low, high = limits
    if role == "month" and column.dtype.kind == "O":
        column = column.map({cell: str(month_number(cell) or cell) for cell in column.unique()})
    elif role in ("week", "quarter") and column.dtype.kind == "O":
        column = column.str.lstrip("QqWw")
    numbers = to_numbers(table, column, advice=f"It should be the {role}.")
    if (
        role == "hour"
        and fraction
        and 100 <= numbers.max() <= 2400
        and np.isin(numbers % 100, range(60)).all()
    ):
        table.notes.append(f"{column.name!r} holds hours and minutes, as 1330 for 13:30.")
        numbers = numbers // 100 + numbers % 100 / 60
    if (bad := (numbers < low) | (numbers >= high + 1) | ((numbers % 1 != 0) & (not fraction))).any():
        raise table.error(column, bad, f"{{}} is not a whole {role} from {low} to {high}.")
    return numbers if fraction else numbers.astype(int)


def _dates(table: Table, parts: dict[str, str], part: Callable[..., np.ndarray]) -> pd.DatetimeIndex:
    year = part("year")
    month = 3 * part("quarter") - 2 if "quarter" in parts else part("month")
    days = calendar_dates(year, month, part("day") if "month" in parts else np.ones_like(year))
    if np.isnat(days).any():
        raise table.error(table.cells[parts["day"]], np.isnat(days), "that month has no day {}.")
    if (year < 100).any():
        note_century(table, days)
    dates = pd.DatetimeIndex(days)
    if "week" in parts:
        return week_starts(dates.year.to_numpy(), part("week"), set(words(parts["week"])))
    yearly = "day" if "day" in parts and "month" not in parts else "day of year"
    return dates + np.round((part(yearly, "day of year") - 1) * 86400e6).astype("m8[us]")
