"""The decimal mark of a table, settled by the columns that are used before any others."""

from __future__ import annotations

import re
from dataclasses import dataclass

import pandas as pd

from bayes_oussm.data.names import fold, listing
from bayes_oussm.errors import InputError
from bayes_oussm.readers.blocks import columns_with
from bayes_oussm.readers.numbers import NUMBER, is_numeric, tidy
from bayes_oussm.readers.request import Request, Table, option

_MOST_COLUMNS = 200
_MOST_CHOICES = 20


@dataclass(frozen=True)
class _Evidence:
    """How many cells of a column can be read with only one mark, and which with either."""

    column: pd.Series
    used: bool
    needs: dict[str, int]
    either: pd.Series


def settle_decimal(table: Table, request: Request) -> str:
    """The decimal mark: the one that more cells need. Where no cell tells, as in 1,234, ask."""
    if request.decimal is not None:
        if request.decimal not in NUMBER:
            raise InputError(f"{option('decimal')} must be '.' or ',', not {request.decimal!r}.")
        return request.decimal
    ignored = {*map(fold, [*request.exclude, request.roles.subject or "", request.roles.group or ""])}
    first = [
        x for name, x in table.cells.iloc[:, :50].items() if x.dtype.kind == "O" and fold(name) not in ignored
    ]
    # A point is doubtful only where semicolons or the numbers suggest that it groups thousands.
    grouped = table.separator == ";" or (table.separator and any(map(_points_group, first)))
    marks = "[.,]" if grouped else ","
    if all(fold(name) in ignored for name in columns_with(table.cells, marks)):
        return "."
    marked = [name for name in columns_with(table.cells, "[.,]") if fold(name) not in ignored]
    chosen = _chosen(table, request)
    used = {name: chosen is None or fold(name) in chosen for name in marked}
    marked = sorted(marked, key=lambda name: not used[name])[:_MOST_COLUMNS]
    found = [_evidence(table.cells[name], used[name]) for name in marked if is_numeric(table.cells[name])]
    voters = [x for x in found if any(x.needs.values())]
    voters = [x for x in voters if x.used] or voters
    doubts = [x for x in found if x.used and (x.either & x.column.str.contains(marks)).any()]
    if doubts and not voters:
        raise _question(table, doubts[0], marks)
    needs = {mark: sum(x.needs[mark] for x in voters) for mark in NUMBER}
    # One mistyped 2,5 must not make thousands of every 1.234 in the table.
    dotted = sum(int(x.column.str.fullmatch(r"[-+]?[0-9]+\.[0-9]{3}").sum()) for x in found)
    decimal = "," if needs[","] > needs["."] and 10 * needs[","] > dotted else "."
    decimal = _checked(table, decimal, [x for x in voters if x.needs[decimal]], found)
    table.notes += ["The decimal mark is a comma."] * (decimal == ",")
    return decimal


def _chosen(table: Table, request: Request) -> set[str] | None:
    """The columns that will be read as numbers, where the user has named them."""
    asked = {
        *map(fold, [request.values_from] if request.values_from else request.columns + request.reference)
    }
    if not (request.values_from or request.columns) or not asked <= set(map(fold, table.cells.columns)):
        return None
    return asked | {*map(fold, [*request.time, *request.roles.columns, *request.where])}


def _evidence(column: pd.Series, used: bool) -> _Evidence:
    column = tidy(column).str.lstrip("<>≤≥= ")
    point, comma = (column.str.fullmatch(pattern) for pattern in NUMBER.values())
    needs = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
    return _Evidence(column, used, needs, point & comma)


def _question(table: Table, doubt: _Evidence, marks: str) -> InputError:
    return table.error(
        doubt.column,
        doubt.either & doubt.column.str.contains(marks),
        f"the mark in {{}} may be decimal or group thousands. Give {option('decimal')}: . or ,",
    )


def _checked(table: Table, decimal: str, voters: list[_Evidence], found: list[_Evidence]) -> str:
    """`decimal`, unless weak evidence from other columns would multiply a column by a thousand."""
    other = "[.]" if decimal == "," else ","
    exposed = [
        x
        for x in found
        if x.used and not x.needs[decimal] and (x.either & x.column.str.contains(other)).any()
        if not (decimal == "," and _points_group(x.column))
    ]
    if not exposed or not voters:
        return decimal
    unused = not any(x.used for x in voters)
    if decimal == ",":
        choices = all(_lists_choices(x.column) for x in voters)
        if choices and unused and table.separator == ",":
            return "."
        if choices or (unused and table.separator != ";"):
            raise _question(table, exposed[0], other)
    # Decimal commas go with semicolons, and decimal points with commas.
    if (unused or table.separator == ",") if decimal == "," else (unused and table.separator == ";"):
        table.warnings.append(
            f"The {'points' if decimal == ',' else 'commas'} in {listing([x.column.name for x in exposed])} "
            f"were taken to group thousands, since {voters[0].column.name!r} has the decimal mark "
            f"{decimal!r}. If they do not, give {option('decimal')}."
        )
    return decimal


def _lists_choices(column: pd.Series) -> bool:
    """Whether the commas of a column may separate the options that were ticked, as in 2,5 and 1,3,4."""
    cells = column[column.str.contains(",")].unique()
    if not all(re.fullmatch(r"[1-9]\d?(?:, ?[1-9]\d?)+", cell) for cell in cells):
        return False
    lists = [list(map(int, cell.split(","))) for cell in cells]
    rising = all(x == sorted(set(x)) and x[-1] <= _MOST_CHOICES for x in lists)
    return rising or any(len(x) > 2 for x in lists)


def _points_group(column: pd.Series) -> bool:
    """Whether a column has large whole numbers beside small ones with three decimals, as 931 beside 1.126."""
    cells = column.iloc[:1000]
    dotted = cells[cells.str.fullmatch(r"[1-9]\d{0,2}\.\d{3}")]
    whole = cells[cells.str.fullmatch(r"[1-9]\d\d") & (cells != "100")] if len(dotted) else dotted
    return bool(len(whole) and whole.astype(float).max() > 2 * dotted.astype(float).median())
