"""One sheet of an Excel workbook."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import zipfile
from typing import TYPE_CHECKING

import pandas as pd

from bayes_oussm.data.limits import check_memory, check_table
from bayes_oussm.data.names import find, fold, listing
from bayes_oussm.data.time_names import calendar_part, is_time_name
from bayes_oussm.errors import InputError
from bayes_oussm.readers.cells import BYTES_PER_TEXT_CELL, HEAD_ROWS, name_columns
from bayes_oussm.readers.files import require
from bayes_oussm.readers.header import is_value, require_header
from bayes_oussm.readers.layout import check_width
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.warning_filters import filtered

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/")
_UNSTORED = "=(formula)"


def load_workbook(name: str, content: bytes, request: Request, plain: bool) -> Table:
    """The cells of the sheet asked for, or of the first visible one that holds a table, as text."""
    table = Table(pd.DataFrame(), name)
    try:
        with filtered("ignore"):  # openpyxl warns of styles that it does not know.
            rows = _rows(table, _transitional(content), request.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise.
        raise InputError(f"{name} is not an Excel workbook, or it is damaged ({error}).") from error
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    head = [["0" if cell == _UNSTORED else cell for cell in row] for row in rows[:HEAD_ROWS]]
    start, header = require_header(head, name, request, plain=plain)
    if start >= 0 and _UNSTORED in rows[start]:
        raise InputError(f"{name}, row {start + 1}: {_advice('the header')}")
    check_width(name, header, head[start + 1 :], request)
    cells = pd.DataFrame(rows[start + 1 :], range(start + 2, len(rows) + 1), range(width), dtype=str)
    name_columns(table, cells, header, rows[: start + bool(request.header)])
    _check_stored(table, request)
    return table


def _transitional(content: bytes) -> bytes:
    """A workbook in Strict Open XML under the usual namespaces, which alone openpyxl knows."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if not any(
        b"purl.oclc.org/ooxml" in _member(archive, x) for x in archive.namelist() if x.endswith(".rels")
    ):
        return content
    with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", _member(archive, name)))
    return usual.getvalue()


def _rows(table: Table, content: bytes, sheet: str | None) -> list[list[str]]:
    openpyxl = require("openpyxl", "excel", table.name)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    pages = sorted(book.worksheets, key=lambda page: page.sheet_state != "visible")
    titles = [page.title for page in pages]
    tables = (page.title for page in pages if len(titles) > 1 and _has_numbers(page))
    title = next(tables, titles[0]) if sheet is None else find(sheet, titles, "sheet")
    others = [other for other in titles if other != title]
    if sheet is None and others:
        table.warnings.append(
            f"Only the {'hidden ' * (book[title].sheet_state != 'visible')}sheet {title!r} was read. "
            f"Give {option('sheet')} for {listing(others, 'or')}."
        )
    table.day_zero = str(book.epoch.date())
    rows: list[list[str]] = []
    blank_results = set()
    width = 0
    book[title].reset_dimensions()  # Some programs record them wrongly.
    for row in book[title].rows:
        rows.append([_text(cell, book.epoch) for cell in row])
        blank_results |= {(x.row, x.column) for x in row if x.value is None and x.data_type == "str"}
        if len(row) > width or len(rows) % 10_000 == 0:  # A few cells far apart span a huge sheet.
            width = max(width, len(row))
            _check_size(table.name, len(rows), width)
    _check_size(table.name, len(rows), width)
    archive = zipfile.ZipFile(io.BytesIO(content))
    sheets = [member for member in archive.namelist() if "worksheets/" in member]
    if any(re.search(rb"<(?:\w+:)?f[ >/]", _member(archive, member)) for member in sheets):
        page = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title]
        page.reset_dimensions()
        formulas = {(x.row, x.column) for row in page.rows for x in row if x.data_type == "f"} - blank_results
        # Some programs store a zero for every formula, and ask for a calculation on opening.
        lazy = {rows[i - 1][j - 1] for i, j in formulas} == {"0"} and any(
            b'fullCalcOnLoad="1"' in _member(archive, x) for x in archive.namelist() if x == "xl/workbook.xml"
        )
        for i, j in formulas:
            if lazy or not rows[i - 1][j - 1]:
                rows[i - 1][j - 1] = _UNSTORED
    return rows


def _has_numbers(page: ReadOnlyWorksheet) -> bool:
    """Whether a sheet has two rows of several cells with a number among them, as a sheet of notes has not."""
    page.reset_dimensions()
    rows = (
        [str(cell) for cell in row if cell is not None] for row in itertools.islice(page.values, HEAD_ROWS)
    )
    return sum(len(row) > 1 and any(map(is_value, row)) for row in rows) > 1


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    return archive.open(name).read(archive.getinfo(name).file_size)


def _check_size(name: str, n_rows: int, width: int) -> None:
    check_table(n_rows, width, name)
    check_memory(n_rows * width * BYTES_PER_TEXT_CELL, f"Reading {name}")


def _text(cell: ReadOnlyCell, day_zero: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year < 1906:
        spelling = re.sub(r'\[[^]]*]|"[^"]*"', "", cell.number_format.lower())
        if re.search("[hs]", spelling) and not re.search("[dy]", spelling):
            # A duration of a day or more under a format such as h:mm comes back as a date.
            from openpyxl.utils.datetime import to_excel

            value = datetime.timedelta(days=to_excel(value, day_zero))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).strip()


def _advice(what: str) -> str:
    return (
        f"{what} holds a formula whose value is not stored. "
        "Open the workbook in a spreadsheet program and save it, so that it is calculated."
    )


def _check_stored(table: Table, request: Request) -> None:
    """Refuse a formula without a value in any column that may be used."""
    asked = [*request.columns, *request.reference, *request.time, *request.roles.columns, *request.where]
    chosen = request.columns and request.metadata is None and not request.names_from
    for name, column in table.cells.items():
        if not (unstored := column == _UNSTORED).any() or fold(name) in map(fold, request.exclude):
            continue
        if not chosen or fold(name) in map(fold, asked) or is_time_name(name) or calendar_part(name):
            raise table.error(column, unstored, _advice("the cell"))
