"""Finding the columns that hold the time, and reading them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import has_several_offsets, time_index, unit_in_name
from bayes_oussm.data.names import find_all, fold, listing, words
from bayes_oussm.data.readers.dates import (
    calendar_dates,
    looks_like_dates,
    month_number,
    note_century,
    parse_dates,
)
from bayes_oussm.data.readers.numbers import is_missing, is_numeric, to_numbers
from bayes_oussm.data.readers.request import Request, Table, option
from bayes_oussm.data.time_names import DATE_WORDS, calendar_part, is_time_name
from bayes_oussm.errors import InputError

_TIME_OF_DAY = r"[0-9]+:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[AaPp][Mm])?"


def _is_time_of_day(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and column.iloc[:50].str.fullmatch(_TIME_OF_DAY).mean() > 0.5


def is_row_number(table: Table, name: str) -> bool:
    """Whether this is the first column as R and pandas write it: unnamed, with whole numbers or row names."""
    made_up = re.fullmatch(r"unnamed: 0(\.\d)?|\.\.\.1|x|index|row|rownames|no\.?|nr\.?|#", fold(name))
    if name not in table.cells.columns[:2] or not (made_up or name in table.unnamed):
        return False
    numbers = pd.to_numeric(table.cells[name], errors="coerce")
    return bool(
        numbers.is_unique and (numbers % 1 == 0).all() and (not made_up or (numbers.diff()[1:] == 1).all())
    )


def time_columns(table: Table, request: Request, taken: list[str]) -> list[str]:
    """The columns asked for, or else the evident ones among those that are not `taken`."""
    if request.time:
        return find_all(request.time, table.cells.columns)
    cells = table.cells.drop(columns=taken)
    dated = [name for name, column in cells.items() if looks_like_dates(column)]
    named = [name for name in cells if name not in dated and (is_time_name(name) or calendar_part(name))]
    clock = [name for name, column in cells.items() if _is_time_of_day(column)]
    parts = {calendar_part(name): name for name in named if name not in clock}
    calendar = []
    if "year" in parts and ("month" in parts or "day of year" in parts):
        days = ["month", "day"] if "month" in parts else ["day of year"]
        wanted = ["year", *days] + ["hour", "minute", "second"] * (days[-1] in parts)
        calendar = [parts[part] for part in wanted if part in parts]
    rivals = [name for name in named if name not in calendar + clock and is_time_name(name)]
    rivals = [name for name in rivals if is_numeric(cells[name]) or cells[name].dtype.kind == "m"]
    if len(dated) == 1 and len(clock) < 2:
        if "hour" in parts and not clock and not cells[dated[0]].astype(str).str.contains(":").any():
            clock = [parts[part] for part in ("hour", "minute", "second") if part in parts]
        rivals = [name for name in rivals if name not in clock and calendar_part(name) in (None, "day")]
        if all(_in_step(table, dated[0], name, request) for name in rivals):
            return dated + clock
    elif not dated and calendar:
        return calendar + clock[:1]
    elif not dated and len(rivals + clock) == 1:
        return rivals + clock
    if candidates := dated + rivals + clock:
        raise InputError(
            f"The time in {table.name} could be {listing(candidates, 'or')}. Choose with {option('time')}."
        )
    if len(named) == 1 and is_time_name(named[0]):
        return named  # Reading it will name the cell that is no time.
    for name in cells.columns[:2]:
        if is_row_number(table, name):
            continue
        if name in table.unnamed or fold(name) in ("t", "index", "tag", "yr"):
            return [name]
        break
    raise InputError(
        f"No time column is evident in {table.name}. Name it with {option('time')}: "
        f"{listing(list(table.cells.columns), 'or')}."
    )


def _in_step(table: Table, dates: str, numbers: str, request: Request) -> bool:
    """Whether a column of dates and one of numbers tell the same time, so that either will do."""
    scratch = Table(table.cells, table.name, table.separator, table.decimal)
    try:
        x, y = (_numeric(read_times(scratch, [name], request)) for name in (dates, numbers))
    except InputError:
        return False
    return bool(np.ptp(x) > 0 and np.ptp(y) > 0 and np.corrcoef(x, y)[0, 1] > 0.999999)


def _numeric(index: pd.Index) -> np.ndarray:
    return np.asarray(index.asi8 if index.dtype.kind in "Mm" else index, dtype=float)


def read_times(table: Table, names: list[str], request: Request) -> pd.Index:
    """The time of each row. An index of numbers keeps its column's name, which may state their unit."""
    for name in names:
        if (absent := is_missing(table.cells[name])).any():
            raise table.error(table.cells[name], absent, "the time is missing. Every row needs a time.")
    column = table.cells[names[0]]
    if len(names) > 1:
        return _combine(table, names, request)
    if column.dtype.kind in "Mm":
        return pd.Index(column)
    if _is_time_of_day(column):
        return pd.to_timedelta(_seconds(table, column), unit="s")
    if request.date_format or looks_like_dates(column) or not is_numeric(column):
        dates = parse_dates(table, column.astype(str), request.date_format)
        table.several_offsets = dates.tz is not None and has_several_offsets(column)
        return dates
    numbers = to_numbers(table, column, advice="Times must be all numbers or all dates.")
    if (absent := np.isin(numbers, pd.to_numeric(request.missing, errors="coerce"))).any():
        raise table.error(column, absent, "the time is missing. Every row needs a time.")
    if (dates := _packed_dates(numbers, names[0])) is not None:
        table.notes.append(f"The numbers in {names[0]!r} were read as dates, such as {dates[0].date()}.")
        return dates
    return pd.Index(numbers, name=names[0] if unit_in_name(names[0]) else calendar_part(names[0]) or names[0])


def _packed_dates(numbers: np.ndarray, name: str) -> pd.DatetimeIndex | None:
    """20240131 and 202401 as dates: as numbers, they would jump at the end of each month or year."""
    if DATE_WORDS & set(words(name)) and 10_000 < numbers.min() <= numbers.max() < 80_000:
        # A spreadsheet's count of days, which shows when a cell loses its date format.
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("ms")
    if (numbers % 1).any() or not 1e5 < numbers.min() <= numbers.max() < 1e14:
        return None
    text = pd.Index(numbers.astype(np.int64)).astype(str)
    spelling = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(len(text[0]))
    if spelling is None or text.str.len().nunique() > 1 or unit_in_name(name) in ("second", "minute"):
        return None
    dates = pd.to_datetime(text, format=spelling, errors="coerce")
    return dates if ((dates.year >= 1700) & (dates.year <= 2200)).all() else None


def _seconds(table: Table, column: pd.Series) -> np.ndarray:
    if (bad := ~column.str.fullmatch(_TIME_OF_DAY)).any():
        raise table.error(column, bad, "{} is not a time of day such as 14:30.")
    fields = column.str.extract(r"(\d+):(\d+)(?::([\d.]+))?").astype(float).fillna(0).to_numpy(copy=True)
    twelve, late = (column.str.contains(mark, case=False).to_numpy() for mark in ("m", "pm"))
    fields[:, 0] = np.where(twelve, fields[:, 0] % 12 + 12 * late, fields[:, 0])
    if (bad := (fields >= [1e6, 60, 61]).any(axis=1)).any():
        raise table.error(column, bad, "{} is not a time of day such as 14:30.")
    return fields @ [3600, 60, 1]


def _combine(table: Table, names: list[str], request: Request) -> pd.Index:
    """A date and a time of day; or year, month, day and so on, known by name or else by their order."""
    cells = table.cells
    clock = [name for name in names if _is_time_of_day(cells[name])]
    dated = [name for name in names if looks_like_dates(cells[name])]
    rest = [name for name in names if name not in clock + dated]
    order = ["year", "month", "day"] * (not dated) + ["hour", "minute", "second"]
    roles = [calendar_part(name) for name in rest] if all(map(calendar_part, rest)) else order[: len(rest)]
    parts = dict(zip(roles, rest, strict=False))
    whole = len(dated) == 1 and set(parts) <= set(order) if dated else "year" in parts
    if not whole or len(parts) < len(rest) or len(clock) > 1:
        raise InputError(f"{listing(names)} are not a date and a time of day, nor a year, month and day.")

    def part(role: str, low: int, high: int) -> np.ndarray:
        if role not in parts:
            return np.full(len(cells), low)
        column = cells[parts[role]]
        if role == "month" and column.dtype.kind == "O":
            column = column.map({cell: str(month_number(cell) or cell) for cell in column.unique()})
        numbers = to_numbers(table, column, advice=f"It should be the {role}.")
        if (bad := (numbers < low) | (numbers > high) | ((numbers % 1 != 0) & (role != "second"))).any():
            raise table.error(column, bad, f"{{}} is not a whole {role} from {low} to {high}.")
        return numbers if role == "second" else numbers.astype(int)

    if dated:
        dates = read_times(table, dated, request)
    else:
        year = part("year", 0, 9999)
        yearly = "day of year" if "day of year" in parts else "day" if "month" not in parts else ""
        days = calendar_dates(
            year, part("month", 1, 12), np.ones_like(year) if yearly else part("day", 1, 31)
        )
        if np.isnat(days).any():
            raise table.error(cells[parts["day"]], np.isnat(days), "that month has no day {}.")
        if (year < 100).any():
            note_century(table, days)
        dates = pd.DatetimeIndex(days + (part(yearly, 1, 366) - 1).astype("m8[D]"))
    seconds = 3600 * part("hour", 0, 24) + 60 * part("minute", 0, 59) + part("second", 0, 60)
    seconds = seconds + (_seconds(table, cells[clock[0]]) if clock else 0)
    return time_index(dates + pd.Index(np.round(seconds * 1e6).astype("m8[us]")))
