"""Delimited text, Excel and Parquet as one kind of table."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import check_file_size, check_memory, check_table
from bayes_oussm.data.names import check_distinct, find, fold, listing
from bayes_oussm.data.readers.files import as_utf8, require
from bayes_oussm.data.readers.header import find_header, is_value
from bayes_oussm.data.readers.layout import check_width
from bayes_oussm.data.readers.numbers import settle_decimal
from bayes_oussm.data.readers.request import Request, Table, option
from bayes_oussm.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEAD_ROWS = 300
_BYTES_PER_TEXT_CELL = 90
# From this size on, columns of plain numbers are parsed directly, in a tenth of the memory.
_LARGE = 2**22
_PLAIN = re.compile(r"(?:-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|NA|NaN|nan)?")


def load_table(name: str, kind: str, content: bytes | Path, request: Request) -> Table:
    """The cells of a file that `open_file` has recognised."""
    if kind == "parquet":
        table = _parquet(name, content)
    elif isinstance(content, Path) or kind == "netcdf":
        raise InputError(f"{name} is a NetCDF or HDF5 file, where a table is needed.")
    else:
        table = _excel(name, content, request) if kind == "excel" else _text(name, content, request)
    if table.cells.empty:
        raise InputError(f"{name} has no rows of data.")
    table.decimal = settle_decimal(table, request)
    return table


def _text(name: str, content: bytes, request: Request) -> Table:
    content, guessed = as_utf8(content, name, request.encoding)
    if not content or content.isspace():
        raise InputError(f"{name} is empty.")
    lines = [line.decode() for line in itertools.islice(io.BytesIO(content), _HEAD_ROWS)]
    check_table(1, max(line.count(mark) for line in lines for mark in "\t;,"), name)
    # Excel writes, and obeys, a first line such as "sep=;".
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    if declared:
        lines[0] = "\n"
    asked = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.separator or "", request.separator)
    if asked is not None and (len(asked.encode()) != 1 or asked in '"\r\n'):
        raise InputError(f"{option('separator')} must be one character, 'tab' or 'space', not {asked!r}.")
    separator = asked or (declared[1] if declared else _separator(lines))
    rows, ends = _split(lines, separator)
    start = _header(rows, name)
    header, body = rows[start], rows[start + 1 :]
    widths = Counter(len(row) for row in body if any(row))
    if widths and min(widths) == max(widths) == len(header) + 1 and any(row[-1] for row in body if row):
        _check_row_names(body, name, separator)
        header = ["", *header]
    width = max([len(header), *widths])
    n_lines = content.count(b"\n") + 1
    check_table(max(n_lines - ends[start] - 1, 0), width, name)

    check_width(header, body, request)

    table = Table(pd.DataFrame(), name, separator, warnings=guessed)
    labels = {*map(fold, [*request.roles.columns, *request.where, request.names_from or "", *request.time])}
    plain = [
        j
        for j, title in enumerate(header)
        if len(content) > _LARGE and separator != ";" and request.decimal != "," and fold(title) not in labels
        if not request.missing and j and all(_PLAIN.fullmatch(row[j]) for row in body if len(row) > j)
    ]
    data = io.BytesIO(content)
    data.seek(sum(map(len, itertools.islice(data, ends[start]))))
    cells = _parse(data, table, (n_lines, width), plain, ends[start])
    cells.index += ends[start] + 1
    _name_columns(table, cells, header, rows[:start])
    _check_short_lines(table, content, min(len(header), max(widths, default=0)))
    return table


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The trimmed cells of each row, and the line on which each ends."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append([cell.strip() for cell in row])
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be split into cells: {error}.") from error
    return rows, ends


def _separator(lines: list[str]) -> str:
    """The first separator that splits the header and most rows alike. Commas may be decimal, so come late."""
    scores = {}
    for separator in _SEPARATORS:
        if not any(separator in line for line in lines):
            continue
        rows = _split(lines, separator)[0]
        if (start := find_header(rows)) is not None:
            body = [row for row in rows[start + 1 :] if any(row)]
            alike = sum(abs(len(row) - len(rows[start])) <= 1 < len(row) for row in body)
            valued = sum(any(map(is_value, row)) for row in body)
            scores[separator] = (2 * alike >= len(body) > 0, 2 * valued >= len(body))
    if len(scores) > 1:
        # Spaces occur within titles and dates, and must not win for want of a header.
        scores = {key: score for key, score in scores.items() if key != " " or score > (True, False)}
    return max(scores, key=scores.__getitem__, default=",")


def _header(rows: list[list[str]], name: str) -> int:
    start = find_header(rows)
    if start is None:
        raise InputError(
            f"{name} has no header that names a time column and at least one series. "
            f"Add one, or give {option('separator')} if the cells were not told apart."
        )
    return start


def _check_row_names(body: list[list[str]], name: str, separator: str) -> None:
    """R's write.table gives row names no heading. Unquoted decimal commas look much the same."""
    first = [row[0] for row in body if any(row)]
    numbered = first == [str(i + 1) for i in range(len(first))]
    if not numbered and (separator == "," or len(set(first)) < len(first)):
        raise InputError(f"The rows of {name} have one cell more than its header. Name every column.")


def _parse(
    data: io.BytesIO, table: Table, shape: tuple[int, int], plain: list[int], skipped: int
) -> pd.DataFrame:
    n_lines, width = shape
    need = n_lines * (20 * len(plain) + _BYTES_PER_TEXT_CELL * (width - len(plain)))
    check_memory(need, f"Reading the {n_lines:,} lines of {table.name}")
    start = data.tell()
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            cells = pd.read_csv(
                data,
                sep=r"\s+" if table.separator == " " else table.separator,
                header=None,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(range(width), str) | dict.fromkeys(plain, float),
                keep_default_na=False,
                na_values={j: ["", "NA", "NaN", "nan"] for j in plain},
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        if plain:  # Read as text, to name the cell at fault.
            data.seek(start)
            return _parse(data, table, shape, [], skipped)
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            problem = f"line {int(found[1]) + skipped}: {found[2]} cells, more than the header names"
        elif found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            problem = f"line {int(found[1]) + skipped + 1}: a quotation mark is never closed"
        else:
            problem = f"below the header: {str(error).strip()}"
        raise InputError(f"{table.name}, {problem}.") from error
    return pd.DataFrame({j: x if j in plain else x.fillna("").str.strip() for j, x in cells.items()})


def _is_blank(column: pd.Series) -> pd.Series:
    return column.isna() if column.dtype.kind == "f" else column == ""


def _name_columns(table: Table, cells: pd.DataFrame, header: list[str], titles: list[list[str]]) -> None:
    """Put `cells` into `table` under the header's names, without empty columns and rows that are no data."""
    filled = pd.DataFrame({j: ~_is_blank(column) for j, column in cells.items()})
    for j in range(len(header), cells.shape[1]):
        if filled[j].any():
            raise table.error(cells[j].rename(j + 1), filled[j], "{} lies beyond the header's last column.")
    names = {j: " ".join(title.split()) for j, title in enumerate(header) if title or filled[j].any()}
    table.unnamed = [f"column {j + 1}" for j, title in names.items() if not title]
    names = {j: title or f"column {j + 1}" for j, title in names.items()}
    check_distinct(names.values())
    cells = cells.loc[filled.any(axis=1), list(names)]
    first = cells.iloc[:, 0].astype(str)
    text = np.array(first.str.match(r"#(?!N/A|NV|\d|[A-Z/0]+[!?])"), dtype=bool)
    if len(cells) > 1 and not any(re.match(r"\W*\d", str(cell)) for cell in cells.iloc[0]):
        text[0] |= bool(
            filled.loc[cells.index[0]].sum() > 1 and cells.iloc[1].astype(str).map(is_value).any()
        )
    for position in range(len(cells) - 1, 0, -1):
        if filled.loc[cells.index[position]].sum() > 1 or not re.match(
            r"\W*[^\W\d]|\W+$", str(first.iloc[position])
        ):
            break
        text[position] = True
    if above := sum(map(any, titles)):
        table.notes.append(f"Skipped {above} line{'s' * (above > 1)} above the header of {table.name}.")
    if text.any():
        lines = ", ".join(map(str, cells.index[text][:10])) + ", ..." * int(text.sum() > 10)
        table.notes.append(f"Skipped as units, comments or footnotes in {table.name}: line {lines}.")
    table.cells = cells[~text].rename(columns=names)


def _check_short_lines(table: Table, content: bytes, width: int) -> None:
    """pandas pads a short line in silence, although the cell that it lacks may be any."""
    suspects = set(table.cells.index[_is_blank(table.cells.iloc[:, -1])])
    mark = str(table.separator).encode()
    for number, line in enumerate(io.BytesIO(content), 1) if suspects else ():
        if number in suspects and (len(line.split()) if mark == b" " else line.count(mark) + 1) < width:
            problem = f"{table.name}, line {number}: fewer cells than the header names."
            if mark == b" ":
                raise InputError(f"{problem} Write NA for a missing value.")
            table.warnings.append(f"{problem} The last cells of such lines were taken to be missing.")
            return


def _excel(name: str, content: bytes, request: Request) -> Table:
    table, sheet = Table(pd.DataFrame(), name), request.sheet
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_file_size(size, name)
        check_memory(4 * size, f"Reading {name}")
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it does not know.
            openpyxl = require("openpyxl", "excel", name)
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            page = book[titles[0] if sheet is None else find(sheet, titles, "sheet")]
            page.reset_dimensions()  # Some programs record them wrongly.
            rows = [["" if cell is None else str(cell).strip() for cell in row] for row in page.values]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise.
        raise InputError(f"{name} is not an Excel workbook, or it is damaged ({error}).") from error
    if sheet is None and len(titles) > 1:
        table.warnings.append(
            f"Only the sheet {titles[0]!r} was read. Give {option('sheet')} for {listing(titles[1:], 'or')}."
        )
    width = max(map(len, rows), default=0)
    check_table(len(rows), width, name)
    check_memory(len(rows) * width * _BYTES_PER_TEXT_CELL, f"Reading {name}")
    rows = [row + [""] * (width - len(row)) for row in rows]
    start = _header(rows[:_HEAD_ROWS], name)
    check_width(rows[start], rows[start + 1 : _HEAD_ROWS], request)
    cells = pd.DataFrame(rows[start + 1 :], range(start + 2, len(rows) + 1), range(width), dtype=str)
    _name_columns(table, cells, rows[start], rows[:start])
    return table


def _parquet(name: str, content: bytes | Path) -> Table:
    parquet = require("pyarrow.parquet", "parquet", name)
    try:
        file = parquet.ParquetFile(content if isinstance(content, Path) else io.BytesIO(content))
        n_rows, n_columns = file.metadata.num_rows, file.metadata.num_columns
        check_table(n_rows, n_columns, name)
        check_memory(32 * n_rows * n_columns, f"Reading {name}")
        frame = file.read().to_pandas()
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{name} is not a Parquet file, or it is damaged ({error}).") from error
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind == "i")
    frame.columns = [str(column).strip() for column in frame.columns]
    check_distinct(frame.columns)
    for column, cells in frame.items():
        if isinstance(cells.dtype, pd.PeriodDtype):
            frame[column] = cells.dt.to_timestamp()
        elif cells.dtype.kind not in "iufMm":
            frame[column] = cells.astype(str).fillna("").str.strip()
    return Table(frame.set_axis(range(1, len(frame) + 1)), name)
