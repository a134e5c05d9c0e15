"""Climate indices as text with a line for each year and twelve months on it, between titles and notes."""

from __future__ import annotations

import itertools
import re

import pandas as pd

from bayes_oussm.errors import InputError
from bayes_oussm.readers.header import month_columns
from bayes_oussm.readers.request import Table

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_MOST_BYTES = 2**22  # Ten thousand years take a quarter of this.
_YEAR = re.compile(r"\s*\d{4}(?:[\s*]|-\d)[-+\s\d.*NAan]*")
# In columns of a fixed width, a sign or a star may touch the number before it.
_CELL = re.compile(r"[-+]?[\d.]+|\*+|-+|[A-Za-z]+")


def load_monthly(name: str, content: bytes) -> Table | None:
    """A table of a year and twelve months, if that is what this text is; else None.

    Either a line names the months, or, as in the files of NOAA's Physical Sciences Laboratory, the first
    line gives the first and the last year and the line after the last gives the code for a missing value.
    """
    if len(content) > _MOST_BYTES:
        return None
    lines = content.decode().split("\n")
    years = {number: line for number, line in enumerate(lines, 1) if _YEAR.fullmatch(line)}
    if not years:
        return None
    first = min(years)
    table = Table(pd.DataFrame(), name, " ")
    ends = years[first].split()
    if len(ends) == 2 and all(re.fullmatch(r"\d{4}", end) for end in ends):
        span = range(first + 1, first + 2 + int(ends[1]) - int(ends[0]))
        rows = {number: _CELL.findall(years.get(number, "")) for number in span}
        if not rows or any(len(row) != 13 for row in rows.values()):
            return None
        table.cells = pd.DataFrame(rows.values(), list(rows), ["Year", *MONTHS], dtype=str)
        if code := re.fullmatch(r"\s*(-?\d+\.?\d*)\s*", "".join(lines[span.stop - 1 : span.stop])):
            coded = table.cells[MONTHS].apply(pd.to_numeric, errors="coerce") == float(code[1])
            table.cells[MONTHS] = table.cells[MONTHS].mask(coded, "")
            table.notes.append(f"{name} declares {code[1]} as its code for a missing value.")
        return table
    header = next((line for line in reversed(lines[: first - 1]) if month_columns(line.split())), None)
    if header is None or "\t" in years[first]:
        return None
    names = header.lstrip("# ").split()
    start = names.index(month_columns(names)[0])
    if start > 1 or (names[start] in ("1", "01") and not re.fullmatch("y(ea)?r", names[0], re.I)):
        return None
    edges = [word.end() for word in re.finditer(r"[^\s#]+", header)][start:]
    rows = {number: _months(table, number, line, edges) for number, line in years.items()}
    for number, line in enumerate(lines[first : max(years) + 1], first + 1):
        if number not in years and re.match(r"\s*\d{4}\s+\W?\d", line):
            raise InputError(f"{name}, line {number}: a month of this year is not a number.")
    cells = pd.DataFrame(
        rows.values(), list(rows), [names[0] if start else "Year", *names[start:]], dtype=str
    )
    table.cells = cells.loc[:, ~cells.columns.duplicated()]  # The year may stand on both sides.
    return table


def _months(table: Table, number: int, line: str, edges: list[int]) -> list[str]:
    """The cells of a line. Where some are absent, the places of the others under the header tell which."""
    year, *cells = found = list(_CELL.finditer(line))
    if len(cells) == len(edges):
        return [cell[0] for cell in found]
    placed = [line[left:right].strip() for left, right in itertools.pairwise([year.end(), *edges])]
    numbers = [cell[0] for cell in cells if cell[0].strip("*")]
    if [cell for cell in placed if cell.strip("*")] == numbers:
        return [year[0], *placed]
    if len(cells) < 12 and len(edges) == 12 and "   " not in line.strip():  # This year so far.
        return [cell[0] for cell in found] + [""] * (12 - len(cells))
    raise InputError(
        f"{table.name}, line {number}: {len(cells)} cells follow the year, where the header has "
        f"{len(edges)}. Write NA for a missing month."
    )
