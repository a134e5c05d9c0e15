"""Finding the header among titles, comments, units and empty rows."""

from __future__ import annotations

import itertools
import re
from collections import Counter

from bayes_oussm.data.names import fold
from bayes_oussm.data.time_names import calendar_part, is_time_name
from bayes_oussm.errors import InputError
from bayes_oussm.readers.blocks import WIDE
from bayes_oussm.readers.dates import month_number
from bayes_oussm.readers.numbers import MISSING
from bayes_oussm.readers.request import Request, option

FEATURE_IDS = {"#otu id", "#otuid", "otu id", "#feature id", "feature id", "featureid", "feature-id"}
FEATURE_IDS |= {"clade_name", "#clade_name", "#taxonomy", "#classification"}
_MARKED_IDS = {"#sampleid", "#sample id"}
SAMPLE_IDS = _MARKED_IDS | {"id", "sampleid", "sample id", "sample-id", "sample_name"}
# "#3", "#N/A" and "#DIV/0!" are cells, not comments.
COMMENT = r"(?:#(?!N/A|NV|NA\b|\d|[A-Z/0]+[!?])|%[ %]|//)"
_VALUE = re.compile(r"\W*\d[\d\W]*(?:[eE]\W?\d+|T[\d\W]+Z?|[AP]M|UTC)?")
_UNITS = (
    r"[(\[].*[)\]]|[-%‰]|(?:°|deg).*",
    r"\d*[sdn]",  # The widths and types of the USGS's RDB files.
    r"[a-zµμ%]{1,5}\^?\d?(?:[/ ·][a-zµμ]{1,4}\^?-?\d?)*[/^-]\w{1,4}",
    r"[kcmnµμuh]?(?:m|g|l|s|pa|v|w|mol|bar)\^?[23]?|pp[mbt]v?|psu|ntu|permil|percent|[ckf]|ft|kts?|mph|cfs|mb",
    r"yrs?|ka|mo|dy|hr|mn|min|sec|h|utc|ts|rn|(?:count|year|day|hour|meter|metre|unit)s",
    r"[km]yrs?(?: ?bp)?|per ?mil+e?|celsius|kelvin|y{4}\W?mm.*|dd\Wmm.*|hh:mm.*",
)
_UNIT = re.compile("|".join(_UNITS), re.I)
_PROSE = {"the", "of", "by", "and", "for", "from", "is", "are", "was", "were", "with", "this", "these", "see"}


def is_value(cell: str) -> bool:
    """Whether a cell is written like a number or a date."""
    return len(cell) < 60 and _VALUE.fullmatch(cell) is not None


def is_comment(row: list[str]) -> bool:
    """Whether a row begins with a comment mark."""
    return bool(row) and re.match(COMMENT, f"{row[0]} ") is not None


def unit_share(row: list[str]) -> float:
    """The share of a row's cells that are units, or widths such as ``14n``; zero if it holds a value."""
    cells = [cell for cell in row[:WIDE] if cell]
    units = [cell for cell in cells if len(cell) < 40 and _UNIT.fullmatch(cell.lstrip("#"))]
    # The unit of a pure number is 1, which shows only among other units.
    ones = cells.count("1") if sum(len(unit) > 1 for unit in units) > 1 else 0
    if set(units) <= {"-"} or sum(map(is_value, cells)) > ones:
        return 0.0
    return (len(units) + ones) / len(cells)


def data_width(rows: list[list[str]]) -> int:
    """The usual number of cells in the rows that hold values."""
    widths = Counter(len(row) for row in rows if not is_comment(row) and any(map(is_value, row)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(
    rows: list[list[str]], request: Request, *, spaced: bool = False
) -> tuple[int, list[str]] | None:
    """The position of the last row before the data, and the names of the columns; None if there are none.

    Of the rows before the first row of data, the header is the one with most words above columns of numbers.
    Where cells are `spaced`, any sentence splits into cells, so it must also have one word for each column.
    """
    distinct = set(itertools.chain(*rows))
    written = set(filter(is_value, distinct))
    worded = {cell for cell in distinct - written if cell.casefold() not in MISSING}
    values = [
        set() if is_comment(row) else {j for j, cell in enumerate(row) if cell in written} for row in rows
    ]
    texts = [{j for j, cell in enumerate(row) if cell in worded} for row in rows]
    n_values = Counter(itertools.chain(*values))
    n_texts = Counter(j for text, found in zip(texts, values, strict=True) if found for j in text)
    numeric = {j for j, n in n_values.items() if n >= n_texts[j]}
    width = data_width(rows)
    usual = data_width([[cell for cell in row if cell] for row in rows])
    asked = set(map(fold, [*request.time, *request.columns, *request.roles.columns]))
    scores: dict[int, tuple[int, ...]] = {}
    for i, row in enumerate(rows):
        filled = sum(map(bool, row))
        # A name and a value, as in "Last updated, 2024-01-01", are no row of a wide table.
        wide = filled > 1 + (usual > 4 and 0 in texts[i])
        is_data = wide and len(values[i]) > (not scores) and not texts[i] & numeric
        if request.header:
            if values[i] and not texts[i] & numeric and not (spaced and len(row) != width):
                return i - 1, request.header
            continue
        rivalled = any(score[2] >= filled - 1 for score in scores.values())
        if filled > 1 and fold(row[0]) in FEATURE_IDS | (set() if rivalled else _MARKED_IDS):
            return i, row
        if is_data and not rivalled and len(row) >= width - 1 and _holds_names(row, request):
            return i, row
        if is_data:
            break
        names = _without_mark(row, rows[i + 1 :], width, spaced)
        # R and pandas leave the first column without a name.
        if (filled > 1 or (filled and not row[0] and len(row) == 2)) and _may_name(names, row, width, spaced):
            known = len(asked & set(map(fold, names)))
            if i - 1 in scores and not known and _gives_units(row, rows[i - 1]):
                continue
            own = {j - len(row) + len(names) for j in texts[i]}
            named = any(is_time_name(row[j]) for j in texts[i] if j < WIDE or j >= len(row) - WIDE)
            above = len(own & numeric) + (not row[0] and 0 in numeric)
            leading = is_comment(row) and is_time_name(names[0])
            scores[i] = (
                above + named + known,
                named,
                filled,
                not is_comment(row),
                leading,
                i if numeric else -i,
            )
    if not scores:
        return None
    best = max(scores, key=scores.__getitem__)
    return best, _without_mark(rows[best], rows[best + 1 :], width, spaced)


def _holds_names(row: list[str], request: Request) -> bool:
    """Whether a row of numbers is a header all the same: of samples, of years, of dates or of months."""
    start = next(j for j, cell in enumerate(row) if is_value(cell))
    cells = list(itertools.takewhile(is_value, row[start:]))
    if not start:
        return False
    if request.metadata is not None or list(map(fold, request.time)) == ["header"]:
        return True
    if len(cells) > 2 and all(re.fullmatch(r"(1[5-9]|2[01])\d\d", cell) for cell in cells):
        return len(set(cells)) == len(cells) and cells in (sorted(cells), sorted(cells)[::-1])
    return len(cells) > 2 and all(re.fullmatch(r"\d+([-/.])\d+\1\d+( [\d:]+)?|\d{4}-\d\d", x) for x in cells)


def _without_mark(row: list[str], below: list[list[str]], width: int, spaced: bool) -> list[str]:
    """A header without the comment mark before it. ``#`` alone may also head a column of row numbers."""
    if not row or not re.match(r"[#%!;]|//", row[0]):
        return row
    bare = row[0].lstrip("#%!;/ ")
    if not bare:
        first = [x[0] for x in below if any(map(is_value, x)) and not is_comment(x)]
        counted = any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))
        return row[1:] if len(row) == width + 1 or (spaced and not counted) else row
    marked = spaced or re.match(r"#+ (?!of )", row[0])
    return [bare, *row[1:]] if marked else row


def _may_name(names: list[str], row: list[str], width: int, spaced: bool) -> bool:
    """Whether a row has the shape of a header, rather than of a sentence that happens to split."""
    if is_comment(row) and width and len(names) < width:
        return False
    if is_comment(row) and (spaced or row[0] != "#") and _is_remark(names):
        return False
    if not spaced or not width:
        return True
    prose = (
        _PROSE & {name.lower() for name in names}
        or names[0].endswith(":")
        or (is_comment(row) and names[-1][-1:] == ".")
    )
    return not (prose and not any(map(is_time_name, names))) and len(names) in (width - 1, width)


def _is_remark(names: list[str]) -> bool:
    """Whether the words of a comment give a key and its value, or say when the file was made."""
    if any(name.endswith(":") or name == "=" for name in names[1:]):
        return True
    stamped = any(re.search(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d", name) for name in filter(is_value, names))
    dated = any(map(month_number, names[:20])) and any(re.fullmatch(r"(19|20)\d\d", name) for name in names)
    # A header of dates has little else.
    return (stamped or dated) and 3 * sum(map(is_value, names)) < 2 * len(names) + (len(names) < 4)


def _gives_units(row: list[str], above: list[str]) -> bool:
    """Whether a row holds the units of the names above it."""
    share = unit_share(row)
    if share < 0.5 or share <= unit_share(above) or above[0].endswith(":"):
        return False
    if sum(map(bool, above)) < sum(map(bool, row)):
        return False
    timed = [any(is_time_name(cell) or calendar_part(cell) for cell in cells) for cells in (above, row)]
    return share == 1 or timed[0] or (share > 0.5 and not timed[1])


def month_columns(names: list[str]) -> list[str]:
    """The twelve names in a row that run from January to December, or none."""
    numbered = [re.fullmatch(r"(?:m(?=\d\d)|month)?[ _]?(\d\d?)", name, re.I) for name in names]
    months = [int(x[1]) if x else month_number(name) for x, name in zip(numbered, names, strict=True)]
    for start in (j for j, month in enumerate(months) if month == 1):
        if months[start : start + 12] == list(range(1, 13)) and months[start + 12 : start + 13] != [13]:
            return names[start : start + 12]
    return []


def require_header(
    rows: list[list[str]], name: str, request: Request, *, spaced: bool = False, plain: bool = False
) -> tuple[int, list[str]]:
    """`find_header`, or an error that says how to name the columns. A `plain` table begins with it."""
    if plain:
        full = max(map(len, rows), default=0) - 1
        rows_of_cells = (i for i, row in enumerate(rows) if len(row) >= max(full, 2) and any(row))
        start = next((i for i in rows_of_cells if not rows[i][0].startswith("# ")), None)
        if start is None:
            raise InputError(f"{name} needs a column of features and one with their lineages.")
        headless = ";" in rows[start][-1] or ";" in rows[start][1]
        return (start - 1, ["feature", "taxon", *[""] * (full - 1)]) if headless else (start, rows[start])
    found = find_header(rows, request, spaced=spaced)
    width = data_width(rows)
    if found is None:
        cells = f"its {width} {'space-separated ' * spaced}columns" if width > 1 else "a time and a series"
        raise InputError(
            f"{name} has no header that names {cells}. Name them with {option('header')}, as in day,a,b; "
            f"or give {option('separator')} if the cells were not told apart, or --time header if the "
            "first row holds the times."
        )
    filled = max((j + 1 for row in rows[found[0] + 1 :][:1] for j, cell in enumerate(row) if cell), default=0)
    if request.header and not filled <= len(request.header) <= width:
        raise InputError(
            f"{option('header')} gives {len(request.header)} names, but {name} has {width} columns."
        )
    return found
