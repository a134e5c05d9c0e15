"""Text whose cells are told apart by a separator or by spaces."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import check_memory, check_table
from bayes_oussm.data.names import fold
from bayes_oussm.errors import InputError
from bayes_oussm.readers.blocks import WIDE, columns_with, is_blank, trimmed
from bayes_oussm.readers.cells import (
    BYTES_PER_TEXT_CELL,
    HEAD_ROWS,
    name_columns,
    note_skipped,
)
from bayes_oussm.readers.encodings import as_utf8
from bayes_oussm.readers.header import (
    COMMENT,
    data_width,
    find_header,
    is_comment,
    is_value,
    require_header,
)
from bayes_oussm.readers.layout import check_width
from bayes_oussm.readers.monthly import load_monthly
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.signatures import is_mothur
from bayes_oussm.warning_filters import filtered

_SEPARATORS = ("\t", ";", "|", ",", " ")
# From this many bytes, or cells of a wide table, plain numbers are parsed directly, to save memory.
_LARGE = 2**22
# A few long lines show as much of a wide table as hundreds do of another.
_LONG_LINE, _LONG_LINES = 10_000, 10
# The apostrophe that keeps a spreadsheet from running text as a formula, as our own tables have it.
_INERT = r"^'('*\s*[=+\-@])"
_PLAIN = re.compile(r"(?:-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|NA|NaN|nan)?")


def load_text(name: str, content: bytes, request: Request, plain: bool) -> Table:
    """The cells of a text file, under the header that it has or is given."""
    content, guessed = as_utf8(content, name, request.encoding)
    if not content or content.isspace():
        raise InputError(f"{name} is empty.")
    if not (request.header or request.metadata or plain) and (monthly := load_monthly(name, content)):
        monthly.warnings += guessed
        return monthly
    lines = _head(content)
    check_table(1, max(line.count(mark) for line in lines for mark in "\t;,"), name)
    # Excel writes, and obeys, a first line such as "sep=;".
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    if declared:
        lines[0] = "\n"
    asked = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.separator or "", request.separator)
    if asked is not None and (len(asked.encode()) != 1 or asked in '"\r\n'):
        raise InputError(f"{option('separator')} must be one character, 'tab' or 'space', not {asked!r}.")
    separator = asked or (declared[1] if declared else _separator(lines, request, plain))
    rows, ends = _split(lines, separator)
    start, header = require_header(rows, name, request, spaced=separator == " ", plain=plain)
    table = Table(pd.DataFrame(), name, separator, warnings=guessed)
    skipped = ends[start] if start >= 0 else 0
    content, comments = _without_comments(content, skipped, separator == " " and not plain)
    note_skipped(table, "comments", comments)
    blanked = set(comments)
    body = [row for row, end in zip(rows, ends, strict=True) if end > skipped and end not in blanked]
    widths = Counter(len(row) for row in body if any(row))
    if widths and min(widths) == max(widths) == len(header) + 1 and any(row[-1] for row in body if row):
        _check_row_names(body, name, separator)
        header = ["", *header]
    width = max([len(header), *widths])
    n_lines = content.count(b"\n") + 1
    check_table(max(n_lines - skipped - 1, 0), width, name)

    check_width(name, header, body, request)

    labels = {*map(fold, [*request.roles.columns, *request.where, request.names_from or "", *request.time])}
    large = len(content) > _LARGE and (width <= WIDE or n_lines * width > _LARGE)
    direct = [
        j
        for j, title in enumerate(header)
        if large and separator != ";" and request.decimal != "," and fold(title) not in labels
        if not request.missing and j and all(_PLAIN.fullmatch(row[j]) for row in body if len(row) > j)
    ]
    data = io.BytesIO(content)
    data.seek(sum(map(len, itertools.islice(data, skipped))))
    cells = _parse(data, table, (n_lines, width), direct, skipped)
    cells.index += skipped + 1
    if b"'" in content:
        header = [re.sub(_INERT, r"\1", title) for title in header]
        for column in columns_with(cells, "^'"):
            cells[column] = cells[column].str.replace(_INERT, r"\1", regex=True)
    name_columns(table, cells, header, rows[: start + bool(request.header)])
    if not is_mothur(table):
        _check_short_lines(table, content, min(len(header), max(widths, default=0)))
    return table


def _head(content: bytes) -> list[str]:
    """The first lines, which reach the data however many comments come before them."""
    lines = io.BytesIO(content)
    comments = sum(
        1 for _ in itertools.takewhile(lambda line: line[:1] in b"#%\n", itertools.islice(lines, 50_000))
    )
    lines.seek(0)
    head: list[str] = []
    long = 0
    for line in itertools.islice(lines, comments + HEAD_ROWS):
        head.append(line.decode())
        long += len(line) > _LONG_LINE and len(head) > comments
        if long == _LONG_LINES:
            break
    return head


def _without_comments(content: bytes, skipped: int, spaced: bool) -> tuple[bytes, list[int]]:
    """The text with the comments below its header blanked, and their lines. They may split into any cells."""
    start = sum(map(len, itertools.islice(io.BytesIO(content), skipped)))
    marked = re.compile(rb"(?m)^ *(?!#q2:)" + COMMENT.encode() + rb".*")
    spans = []
    if any(content.find(mark, start) >= 0 for mark in (b"#", b"%", b"//")):
        # A line with one quotation mark ends a cell of several lines.
        spans = [found.span() for found in marked.finditer(content, start) if found[0].count(b'"') % 2 == 0]
    if spaced:
        spans = sorted({*spans, *_footnotes(content, start)})
    if not spans:
        return content, []
    edges = [0, *itertools.chain(*spans), len(content)]
    kept = [content[left:right] for left, right in zip(edges[::2], edges[1::2], strict=True)]
    return b"".join(kept), [n + 1 for n in itertools.accumulate(part.count(b"\n") for part in kept[:-1])]


def _footnotes(content: bytes, start: int) -> list[tuple[int, int]]:
    """The last lines, if they begin with two words where the rows above begin with a number."""
    lines = list(re.compile(rb"(?m)^.*$").finditer(content, max(start, len(content) - 4000)))[1:]
    lines = [line for line in lines if line[0].strip()]
    count = sum(
        1 for _ in itertools.takewhile(lambda x: re.match(rb"\W*[A-Za-z]\S* +\W?[A-Za-z]", x[0]), lines[::-1])
    )
    numbered = 0 < count < len(lines) and re.match(rb"\s*\d", lines[0][0])
    return [line.span() for line in lines[-count:]] if numbered else []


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


def _separator(lines: list[str], request: Request, plain: bool) -> str:
    """The first separator that splits the header and most rows alike. Commas may be decimal, so come late."""
    text = [line for line in lines if not is_comment([line.lstrip()])]
    if plain:
        return next((mark for mark in "\t,;" if text and mark in text[0]), " ")
    scores = {}
    for separator in _SEPARATORS:
        if not any(separator in line for line in text or lines):
            continue
        rows = _split(lines, separator)[0]
        found = find_header(rows, request, spaced=separator == " ")
        start, width = (-1, data_width(rows)) if found is None else (found[0], len(found[1]))
        body = [row for row in rows[start + 1 :] if any(row) and not is_comment(row)]
        alike = sum(abs(len(row) - width) <= 1 < len(row) for row in body)
        valued = sum(any(map(is_value, row)) for row in body)
        named = found is not None and (not request.header or width == data_width(body))
        if found is not None or 2 * alike >= len(body) > 0:
            scores[separator] = (2 * alike >= len(body) > 0, 2 * valued >= len(body), named)
    if len(scores) > 1:
        # Spaces occur within titles and dates, and must not win for want of a header.
        scores = {key: score for key, score in scores.items() if key != " " or score[:2] == (True, True)}
    return max(scores, key=scores.__getitem__, default=",")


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
    need = n_lines * (20 * len(plain) + BYTES_PER_TEXT_CELL * (width - len(plain)))
    check_memory(need, f"Reading the {n_lines:,} lines of {table.name}")
    start = data.tell()
    if width > WIDE and not plain and (block := _block(data, str(table.separator), width)) is not None:
        return trimmed(block)
    data.seek(start)
    try:
        with filtered("error", pd.errors.ParserWarning):
            cells = pd.read_csv(
                data,
                sep=r"\s+" if table.separator == " " else table.separator,
                header=None,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(range(width), object if width > WIDE else str)
                | dict.fromkeys(plain, float),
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
    if width > WIDE:
        return trimmed(cells)
    return pd.DataFrame({j: x if j in plain else x.fillna("").str.strip() for j, x in cells.items()})


def _block(data: io.BytesIO, separator: str, width: int) -> pd.DataFrame | None:
    """The cells of a wide table, without pandas' cost for each column. None leaves a fault to pandas."""
    lines = map(bytes.decode, data)
    try:
        if separator == " ":
            lines = map(str.strip, (line.replace("\t", " ") for line in lines))
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return None
    if not rows or max(map(len, rows)) > width:
        return None
    block = np.full((len(rows), width), "", dtype=object)
    for cells, row in zip(block, rows, strict=True):
        cells[: len(row)] = row
    return pd.DataFrame(block, dtype=object, copy=False)


def _check_short_lines(table: Table, content: bytes, width: int) -> None:
    """pandas pads a short line in silence, although the cell that it lacks may be any."""
    if table.cells.empty:
        return
    suspects = set(table.cells.index[is_blank(table.cells.iloc[:, -1])])
    mark = str(table.separator).encode()
    for number, line in enumerate(io.BytesIO(content), 1) if suspects else ():
        if number in suspects and (len(line.split()) if mark == b" " else line.count(mark) + 1) < width:
            problem = f"{table.name}, line {number}: fewer cells than the header names."
            if mark == b" ":
                raise InputError(f"{problem} Write NA for a missing value.")
            table.warnings.append(f"{problem} The last cells of such lines were taken to be missing.")
            return
