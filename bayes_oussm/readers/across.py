"""Tables whose time runs across the columns. They are turned into long tables, and then read like any."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import ages_in
from bayes_oussm.data.clock import unit_in_name
from bayes_oussm.data.identifiers import is_called
from bayes_oussm.data.limits import check_memory, check_table
from bayes_oussm.data.names import find, fold, listing
from bayes_oussm.data.time_names import calendar_part
from bayes_oussm.errors import InputError
from bayes_oussm.readers.cells import BYTES_PER_TEXT_CELL
from bayes_oussm.readers.dates import looks_like_dates, month_number
from bayes_oussm.readers.header import month_columns
from bayes_oussm.readers.layout import SERIES_NAMES
from bayes_oussm.readers.numbers import is_missing, is_numeric
from bayes_oussm.readers.panels import stack_waves
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.times import may_be_time
from bayes_oussm.readers.where import keep_rows

_VALUE = "value"
# As R, the FAO and the World Bank write years: X1990, Y1990, 1990 [YR1990].
_YEAR = re.compile(r"(?:[XYF]|YR)?((?:1[5-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?", re.I)
_STAMPED = re.compile(r"([^\W\d_]*)[ _.]?(-?\d+(?:\.\d+)?) ?([^\W\d_]*|(?:[^\W\d]+ ?){0,2}(?:BP|b2k))")


def turn(table: Table, request: Request) -> Request:
    """If the header of `table` holds times, make it a long table. Gives the request that then reads it."""
    if panel := stack_waves(table, request):
        return panel
    names = list(table.cells.columns)
    declared = list(map(fold, request.time)) == ["header"] and "header" not in map(fold, names)
    months = month_columns(names)
    year = next((name for name in names if name not in months and _holds_years(table, name)), None)
    if months and year and not set(map(fold, request.columns)) & set(map(fold, names)):
        if declared or not request.time:
            if months[0].isdecimal() and not declared:
                table.warnings.append(
                    f"The columns 1 to 12 were taken as months. If they are series, give --time {year}."
                )
            return _year_by_month(table, request, year, months)
        table.warnings.append(
            f"Each month was taken as a series. For one monthly series, leave out {option('time')}."
        )
    if request.time and not declared:
        return request
    unit, times = _times_in(names, declared)
    if not times:
        if declared:
            raise InputError(f"The header of {table.name} holds no times: {listing(names, most=5)}.")
        return request
    labels = [name for name in names if name not in times]
    month = next((name for name in labels if _holds_months(table.cells[name])), None)
    if month and unit == "year":
        _lengthen(table, request, times, unit)
        return replace(request, time=[unit, month], columns=request.columns or [_VALUE])
    if not declared and any(may_be_time(table, name) for name in labels):
        return request
    request.refuse("a table whose times are in its header", "values_from")
    on_time = {key: x for key, x in request.where.items() if fold(key) in ("time", unit)}
    for key in request.where.keys() - on_time.keys():
        keep_rows(table, find(key, labels), request.where[key], request.missing)
    names_from = _naming_column(table, request, labels)
    _lengthen(table, request, times, unit)
    request = replace(
        request, time=[unit], where=on_time, exclude=[x for x in request.exclude if x not in times]
    )
    if names_from is None:
        return replace(request, columns=request.columns or [_VALUE])
    return replace(request, names_from=names_from, values_from=_VALUE)


def times_across(table: Table, request: Request) -> tuple[str, dict[str, str]]:
    """For a table with a row for each series, what its header's times are, and each one. Else none."""
    names, declared = list(table.cells.columns), bool(request.time)
    unit, times = _times_in(names, False)
    if not times and not month_columns(names):
        unit, times = _times_in(names, True)
        if times and all(map(_YEAR.fullmatch, times.values())):  # As in ndvi1982.
            unit = "year"
        elif not declared:
            return "", {}
    labels = [name for name in names if name not in times]
    dated = any(
        (may_be_time(table, name) and not declared) or _holds_months(table.cells[name]) for name in labels
    )
    return ("", {}) if dated else (unit, times)


def _holds_years(table: Table, name: str) -> bool:
    unnamed = name in table.unnamed and table.cells[name].astype(str).str.fullmatch(_YEAR).all()
    return bool(unnamed) or calendar_part(name) == "year"


def _holds_months(column: pd.Series) -> bool:
    return len(column) == 12 and [month_number(str(cell)) for cell in column] == list(range(1, 13))


def _times_in(names: list[str], declared: bool) -> tuple[str, dict[str, str]]:
    """What the header's times are, and each one as a cell would hold it. Three make a pattern."""
    least = 2 if declared else 3
    years = {name: found[1] for name in names if (found := _YEAR.fullmatch(name))}
    kinds: dict[tuple[str, str], dict[str, str]] = {}
    for name in names:
        if found := _STAMPED.fullmatch(name):
            kinds.setdefault((fold(found[1]), fold(found[3])), {})[name] = found[2]
    (before, after), stamped = max(kinds.items(), key=lambda kind: len(kind[1]), default=(("", ""), {}))
    if len(stamped) >= least and (ages := ages_in(f"{before} {after}" if declared else after)):
        return ages.label, stamped
    if len(years) >= max(least, len(stamped)):
        return "year", years
    if declared and sum(len(kind) >= least and len(kind) == len(stamped) for kind in kinds.values()) > 1:
        raise InputError(
            "The header holds several measures for each wave, such as "
            f"{listing([next(iter(kind)) for kind in kinds.values()], most=3)}. "
            "Name them as in Sleep_T0 and Calm_T0, or give a long table."
        )
    if len(stamped) >= least:
        unit = unit_in_name(before) or unit_in_name(f"time {after}")
        if declared or unit or before == "time":
            _check_one_measure(names, stamped)
            return unit or "time", stamped
    dates = {name: name.removeprefix("X") for name in names if re.search(r"\d\d", name)}
    if dates and not looks_like_dates(pd.Series(list(dates.values()), dtype=str)):
        return "", {}
    dates = {name: x for name, x in dates.items() if looks_like_dates(pd.Series([x], name="date"))}
    return "date", dates if len(dates) >= least else {}


def _check_one_measure(names: list[str], stamped: dict[str, str]) -> None:
    """Refuse times in several units, of which only the commonest would be read."""
    for name in names:
        found = _STAMPED.fullmatch(name)
        if name not in stamped and found and (unit_in_name(found[1]) or unit_in_name(f"time {found[3]}")):
            raise InputError(f"The times {name!r} and {next(iter(stamped))!r} differ in their unit. Use one.")


def _naming_column(table: Table, request: Request, labels: list[str]) -> str | None:
    """The column that tells the rows of a subject apart; None if each subject has one row."""
    if request.names_from is not None:
        return find(request.names_from, labels)
    cells, roles = table.cells, request.roles.among(labels)
    within = [] if roles.subject is None else [roles.subject]
    if within and not cells.duplicated(within).any():
        return None
    unused = [
        name for name in labels if name not in roles.columns and fold(name) not in map(fold, request.exclude)
    ]
    apart = [x for x in unused if not (cells.duplicated([*within, x]).any() or is_missing(cells[x]).any())]
    texts = [name for name in apart if not is_numeric(cells[name])]
    if texts or (apart and apart[0] == labels[0]):
        return max(texts or apart[:1], key=lambda name: is_called(name, SERIES_NAMES - {"name"}))
    if len(cells) == 1:
        return None
    raise InputError(
        f"The times of {table.name} run across its columns, but no one column names its rows. Give "
        f"{option('names_from')} and {option('subject')}, or keep some rows with {option('where')}."
    )


def _year_by_month(table: Table, request: Request, year: str, months: list[str]) -> Request:
    labels = [name for name in table.cells if name not in [year, *months]]
    used = set(map(fold, [*request.roles.columns, *request.where, request.names_from or ""]))
    if all(is_numeric(table.cells[name]) and fold(name) not in used for name in labels):
        years = table.cells[year]
        if (again := years.duplicated()).any():
            raise table.error(
                years,
                again,
                f"the year {{}} comes again. Keep one table in a file, or name its {option('subject')}.",
            )
    _lengthen(table, request, {name: str(i) for i, name in enumerate(months, 1)}, "month")
    table.cells = table.cells.rename(columns={year: "year"})
    named = [x for x in labels if is_called(x, SERIES_NAMES) and fold(x) not in used]
    request = replace(request, time=["year", "month"])
    if names_from := request.names_from or (named[0] if len(named) == 1 else None):
        return replace(request, names_from=names_from, values_from=_VALUE)
    return replace(request, columns=request.columns or [_VALUE])


def _lengthen(table: Table, request: Request, times: dict[str, str], unit: str) -> None:
    """A row for each cell under one of `times`, with its time in the column `unit`."""
    times = {name: x for name, x in times.items() if name not in request.exclude}
    labels = table.cells.drop(columns=list(times))
    if taken := [name for name in (unit, _VALUE) if name in labels]:
        raise InputError(f"The times of {table.name} run across its columns. Rename its column {taken[0]!r}.")
    n_rows = len(labels) * len(times)
    check_table(n_rows, labels.shape[1] + 2, table.name)
    check_memory(n_rows * (3 * BYTES_PER_TEXT_CELL + 20 * labels.shape[1]), f"Turning {table.name}")
    values = pd.Series(table.cells[list(times)].to_numpy().ravel()).astype(str).fillna("")
    long = labels.iloc[np.repeat(np.arange(len(labels)), len(times))]
    long = long.set_axis([f"{line} under {name!r}" for line in labels.index for name in times])
    long[unit] = pd.array(list(times.values()) * len(labels), dtype=str)
    long[_VALUE] = values.mask(values.str.fullmatch(r"\*+|---+"), "").array  # As printed tables mark a gap.
    table.cells = long
    first, *_, last = times
    table.notes.append(f"The times run across the columns, from {first!r} to {last!r}.")
