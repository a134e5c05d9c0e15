"""Finding the columns that hold the time, and reading them."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data import coded_times
from bayes_oussm.data.ages import ages_in, direction_warnings, is_age_error, is_age_name, read_ages
from bayes_oussm.data.clock import has_several_offsets, unit_in_name, unit_name
from bayes_oussm.data.names import find_all, fold, listing, words
from bayes_oussm.data.time_names import DATE_WORDS, calendar_part, is_time_name
from bayes_oussm.errors import InputError
from bayes_oussm.readers.date_parts import combine, evident_parts, is_time_of_day, seconds_of
from bayes_oussm.readers.dates import looks_like_dates, parse_dates, parse_weeks
from bayes_oussm.readers.numbers import is_missing, is_numeric, to_numbers
from bayes_oussm.readers.request import Request, Table, option

_BARE = ("t", "index", "tag", "yr", "epoch", "ka", "ma", "kyr", "myr")
_OF_NUMBERS = ("number", "unix", "excel")
_ADVICE = (
    f"Say what they are with {option('date_format')}: a format such as %Y%m, %G%V (year and week) or %y%m%d; "
    "unix; or number."
)


def is_row_number(table: Table, name: str) -> bool:
    """Whether this is the first column as R and pandas write it: unnamed, with whole numbers or row names."""
    made_up = re.fullmatch(r"unnamed: 0(\.\d)?|\.\.\.1|x|index|row|rownames|no\.?|nr\.?|#", fold(name))
    if name not in table.cells.columns[:2] or not (made_up or name in table.unnamed):
        return False
    numbers = pd.to_numeric(table.cells[name], errors="coerce")
    return bool(
        numbers.is_unique and (numbers % 1 == 0).all() and (not made_up or (numbers.diff()[1:] == 1).all())
    )


def is_bare_time(table: Table, name: str) -> bool:
    """Whether a leading column will do as the time, for want of one that is named for it."""
    bare = fold(name) in _BARE or (name in table.unnamed and is_numeric(table.cells[name]))
    return bare and not is_row_number(table, name)


def may_be_time(table: Table, name: str) -> bool:
    """Whether a column could be the time, by its name or by its cells."""
    column = table.cells[name]
    named = (is_time_name(name) or is_age_name(name)) and is_numeric(column)
    return named or looks_like_dates(column) or is_bare_time(table, name)


def time_columns(table: Table, request: Request, taken: list[str]) -> list[str]:
    """The columns asked for, or else the evident ones among those that are not `taken`."""
    if request.time:
        return find_all(request.time, table.cells.columns)
    cells = table.cells.drop(columns=taken)
    if request.ages and len(ages := [x for x in cells if "age" in words(x) and not is_age_error(x)]) == 1:
        return ages
    dated = [name for name, column in cells.items() if looks_like_dates(column)]
    clock = [name for name, column in cells.items() if is_time_of_day(column)]
    named = [name for name in cells if name not in dated and (is_time_name(name) or calendar_part(name))]
    calendar, hours = evident_parts(cells.drop(columns=dated + clock))
    rivals = [name for name in named if name not in calendar + clock and is_time_name(name)]
    rivals = [name for name in rivals if is_numeric(cells[name]) or cells[name].dtype.kind == "m"]
    if len(dated) == 1 and len(clock) < 2:
        days = cells[dated[0]]
        if hours and not clock and not days.astype(str).str.contains(":").any():
            # Beside dates that never repeat, "hours" are as likely to be those of sleep or of sunshine.
            clock = hours if days.duplicated().any() or not fold(hours[0]).endswith("s") else []
        rivals = [name for name in rivals if name not in clock and calendar_part(name) in (None, "day")]
        if all(_in_step(table, dated[0], name, request) for name in rivals):
            return dated + clock
    elif not dated and calendar:
        return calendar + clock[:1]
    elif not dated and len(rivals) == len(clock) == 1 and DATE_WORDS & set(words(rivals[0])):
        return rivals + clock
    elif not dated and len(rivals + clock) == 1:
        daily = rivals and calendar_part(rivals[0]) == "day" and cells[rivals[0]].duplicated().any()
        return rivals + clock + (hours if daily else [])
    ages = [name for name in cells if is_age_name(table.heading(name)) and not is_age_error(name)]
    if len(ages) == 1 and not dated + rivals + clock:
        return ages
    if candidates := dated + rivals + clock + ages:
        raise InputError(
            f"The time in {table.name} could be {listing(candidates, 'or')}. Choose with {option('time')}."
        )
    if len(named) == 1 and is_time_name(named[0]):
        return named  # Reading it will name the cell that is no time.
    for name in cells.columns[:2]:
        if is_row_number(table, name):
            continue
        if is_bare_time(table, name):
            return [name]
        break
    raise InputError(
        f"No time column is evident in {table.name}. Name it with {option('time')}: "
        f"{listing(list(table.cells.columns), 'or')}. If the times run across the columns, give --time header"
        + ("." if request.metadata else f"; if another file has them, give it as {option('metadata')}.")
        + f" If these are not the names of the columns, give {option('header')}." * bool(table.separator)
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
    if len(names) > 1:
        return combine(table, names, request.date_format, lambda name: read_times(table, [name], request))
    column = table.cells[names[0]]
    if column.dtype.kind in "Mm":
        return pd.Index(column)
    if is_time_of_day(column):
        return pd.to_timedelta(seconds_of(table, column), unit="s")
    if (
        request.date_format is None
        and (request.ages or ages_in(table.heading(names[0])))
        and is_numeric(column)
    ):
        return _from_numbers(table, column, request)
    if request.date_format in _OF_NUMBERS:
        if not looks_like_dates(column):
            return _from_numbers(table, column, request)
        request = replace(request, date_format=None)
    if (weeks := parse_weeks(table, column, request.date_format)) is not None:
        return weeks
    if request.date_format or looks_like_dates(column) or not is_numeric(column):
        dates = parse_dates(table, column.astype(str), request.date_format)
        table.several_offsets = dates.tz is not None and has_several_offsets(column)
        return dates
    return _from_numbers(table, column, request)


def _from_numbers(table: Table, column: pd.Series, request: Request) -> pd.Index:
    name = str(column.name)
    numbers = to_numbers(table, column, advice="Times must be all numbers or all dates.")
    coded = np.isin(numbers, pd.to_numeric(request.missing, errors="coerce"))
    if coded.any():
        # Day 99 is a day like any other, even where 99 marks a missing value of a series.
        rest = numbers[~coded]
        reach = np.diff(np.unique(rest)).max(initial=0)
        absent = coded & (
            (numbers < rest.min(initial=np.inf) - reach) | (numbers > rest.max(initial=0) + reach)
        )
        if absent.any():
            raise table.error(column, absent, "the time is missing. Every row needs a time.")
    declared = request.date_format
    reading: coded_times.Reading | None = None
    if declared in (None, "number") and (ages := read_ages(numbers, table.heading(name), request.ages)):
        reading = ages
    elif declared == "unix":
        reading = coded_times.unix_dates(numbers, name)
    elif declared == "excel" or (declared is None and coded_times.is_serial(numbers, name)):
        reading = coded_times.serial_dates(numbers, name, table.day_zero or "1899-12-30")
        if declared is None and table.day_zero is None and numbers.max() < 25_000:
            table.warnings.append(
                f"{reading.notes[0]} R and Stata count days from other dates: if these do, give "
                f"{option('date_format')} number."
            )
    elif declared is None:
        reading = coded_times.decode(numbers, name, unit_name(request.time_unit), _ADVICE)
    if reading is None:
        if request.ages is None:
            table.warnings += direction_warnings(
                numbers, table.heading(name), request.roles.subject is not None
            )
        part = None if unit_in_name(name) else calendar_part(name)
        return pd.Index(numbers, name=part or name)
    table.notes += reading.notes
    table.warnings += reading.warnings
    return reading.index
