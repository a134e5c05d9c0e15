"""A small table beside the data, such as that of the events, from a file or from memory."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Callable

import pandas as pd

from bayes_oussm.data.limits import check_table
from bayes_oussm.data.names import check_distinct, label
from bayes_oussm.errors import InputError
from bayes_oussm.readers.cells import HEAD_ROWS
from bayes_oussm.readers.encodings import as_utf8
from bayes_oussm.readers.files import open_file
from bayes_oussm.readers.request import File, Request, Table
from bayes_oussm.readers.tables import load_table

type SideTable = File | pd.DataFrame | dict[str, object] | list[dict[str, object]]


def side_table(source: SideTable, what: str, date_format: str | None = None) -> Table:
    """The table of `what`, which is a plural."""
    if isinstance(source, dict | list):
        try:
            source = pd.DataFrame(source)
        except (TypeError, ValueError) as error:
            raise InputError(f"The {what} do not make a table: {error}.") from None
    if not isinstance(source, pd.DataFrame):
        return _warned(load_table(*open_file(source), Request(date_format=date_format)))
    if source.empty:
        raise InputError(f"The table of {what} is empty.")
    check_distinct(map(str, source.columns))
    frame = source.reset_index(drop=any(name is None or name in source for name in source.index.names))
    cells = {str(name): typed_or_text(column.infer_objects()) for name, column in frame.items()}
    return Table(pd.DataFrame(cells).set_axis(range(1, len(frame) + 1)), f"The table of {what}")


def table_of_words(source: File, is_header: Callable[[list[str]], bool]) -> Table:
    """A table of which every row counts.

    The reader of data finds its header, and its rows of units, by the numbers below them. Here there may be
    none, or a few by chance.
    """
    name, kind, content = open_file(source)
    if kind == "text" and isinstance(content, bytes):
        text, guessed = as_utf8(content, name, None)
        if table := _below_header(name, text.decode().split("\n"), is_header):
            table.warnings += guessed
            return _warned(table)
    table = load_table(name, kind, content, Request(), plain=kind == "excel")
    if is_header(list(table.cells)) and (lost := [x for x in table.notes if x.startswith("Skipped as")]):
        raise InputError(f"{lost[0]} Every row must count here: take out remarks, and write no numbers.")
    return _warned(table)


def _below_header(name: str, lines: list[str], is_header: Callable[[list[str]], bool]) -> Table | None:
    def split(line: str, separator: str) -> list[str]:
        (row,) = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in row]

    check_table(len(lines), 1, name)
    try:
        tried = ((k, mark) for mark in "\t;,| " for k in range(min(len(lines), HEAD_ROWS)))
        if (
            found := next(((k, mark) for k, mark in tried if is_header(split(lines[k], mark))), None)
        ) is None:
            return None
        first, separator = found
        header = split(lines[first], separator)
        rows = {k: split(line, separator) for k, line in enumerate(lines[first + 1 :], first + 2)}
    except csv.Error as error:
        raise InputError(f"{name} is no table: {error}.") from None
    rows = {k: row for k, row in rows.items() if any(row) and row != header and not row[0].startswith("# ")}
    if not rows:
        raise InputError(f"{name} has no rows of data.")
    if long := [k for k, row in rows.items() if any(row[len(header) :])]:
        raise InputError(f"{name}, line {long[0]}: there are more cells than the header has.")
    check_table(len(rows), len(header), name)
    names = [title or f"column {j + 1}" for j, title in enumerate(header)]
    check_distinct(names)
    cells = pd.DataFrame([[*row, *[""] * len(header)][: len(header)] for row in rows.values()], rows, names)
    return Table(cells, name, separator)


def _warned(table: Table) -> Table:
    for warning in table.warnings:
        warnings.warn(warning, stacklevel=5)
    return table


def typed_or_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "iufMm":
        return column
    return column.astype(object).map(label, na_action="ignore").astype(str).fillna("")
