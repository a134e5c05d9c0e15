"""The rows under a header, without those that are no data: units, directives, totals and footnotes."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes_oussm.data.names import check_distinct, fold
from bayes_oussm.data.time_names import speaks_of_time
from bayes_oussm.readers.blocks import WIDE, filled_cells, only
from bayes_oussm.readers.header import COMMENT, SAMPLE_IDS, is_value, unit_share
from bayes_oussm.readers.request import Table

HEAD_ROWS = 300
BYTES_PER_TEXT_CELL = 90
_MOST_EXTRA_ROWS = 8
_SUMMARY = re.compile(
    r"(?:(?:grand |column |overall |annual )?(?:totals?|sums?|means?|average|avg|median|summe|gesamt\w*|"
    r"mittel\w*|totale|totaal|somme|moyenne|suma|promedio|итого|всего|合計|合计|总计|합계|σ)(?: .{0,20})?|"
    r"min(?:imum)?|max(?:imum)?|sd|se|st(?:an)?d(?:ard)?\.? ?(?:dev\w*|err\w*)?|count|n|all)\W*"
)
# The words that QIIME 2 takes for missing in a column whose scheme is INSDC:missing.
_INSDC = ["not applicable", "missing", "not collected", "not provided", "restricted access"]


def name_columns(table: Table, cells: pd.DataFrame, header: list[str], titles: list[list[str]]) -> None:
    """Put `cells` into `table` under the header's names, without empty columns and rows that are no data."""
    filled = filled_cells(cells)
    used = filled.any(axis=1)
    cells, filled = cells[used], filled[used]
    directives = cells.iloc[:_MOST_EXTRA_ROWS]
    directives = directives[directives[0].astype(str).str.startswith("#q2:")]
    skipped = _no_data(cells, filled, header)
    totals = _summaries(cells, header, filled, skipped)
    filled[skipped | totals] = False
    for j in range(len(header), cells.shape[1]):
        if filled[:, j].any():
            raise table.error(
                cells[j].rename(j + 1), filled[:, j], "{} lies beyond the header's last column."
            )
    names = {j: " ".join(title.split()) for j, title in enumerate(header) if title or filled[:, j].any()}
    table.unnamed = [f"column {j + 1}" for j, title in names.items() if not title]
    names = {j: title or f"column {j + 1}" for j, title in names.items()}
    if above := sum(map(any, titles)):
        table.notes.append(f"Skipped {above} line{'s' * (above > 1)} above the header of {table.name}.")
    note_skipped(table, "units, comments or footnotes", cells.index[skipped].tolist())
    note_skipped(table, "totals or other summaries", cells.index[totals].tolist())
    if skipped[:1].any():
        units = enumerate(_row(cells, 0))
        table.units = {names[j]: unit for j, unit in units if j in names and len(unit.split()) < 5}
    cells = cells[~(skipped | totals)]
    last = max(names, default=0)
    if last and names[last] == names.get(0) and cells[last].equals(cells[0]):
        del names[last]  # A wide table repeats its first column for the eye.
    check_distinct(names.values())
    table.cells = only(cells, list(names)).set_axis(list(names.values()), axis=1)
    for _, row in directives.iterrows():
        _obey(table, row[0], {name: fold(row[j]) for j, name in names.items() if j})


def note_skipped(table: Table, what: str, lines: list[int] | list[str]) -> None:
    """Say which lines were left out, if any were."""
    if lines:
        listed = ", ".join(map(str, lines[:10])) + ", ..." * (len(lines) > 10)
        table.notes.append(f"Skipped as {what} in {table.name}: line {listed}.")


def _obey(table: Table, directive: str, settings: dict[str, str]) -> None:
    """What QIIME 2's metadata declare of their columns."""
    for name, setting in settings.items():
        if fold(directive) == "#q2:types" and setting in ("categorical", "numeric"):
            table.types[name] = setting
        elif fold(directive) == "#q2:missing" and setting == "insdc:missing":
            column = table.cells[name]
            table.cells[name] = column.mask(column.astype(str).str.lower().isin(_INSDC), "")


def _row(cells: pd.DataFrame, position: int) -> list[str]:
    return ["" if cell != cell else str(cell) for cell in cells.iloc[position, :WIDE].tolist()]


def _no_data(cells: pd.DataFrame, filled: np.ndarray, header: list[str]) -> np.ndarray:
    """Comments, a header that comes again, the rows of units under it, and footnotes."""
    first = cells[0].astype(str)
    skipped = np.array(first.str.match(COMMENT), dtype=bool)
    again = np.ones(len(cells), dtype=bool)
    for j, title in enumerate(header[:20]):
        again &= (cells[j] == title).to_numpy()
    skipped |= again
    leading = np.flatnonzero(~skipped)[:_MOST_EXTRA_ROWS]
    rows = [_row(cells, position) for position in leading]
    wordy = [unit_share(row) >= 0.5 or not any(re.match(r"\W*\d", cell) for cell in row) for row in rows]
    if False in wordy and any(map(is_value, rows[count := wordy.index(False)])):
        # Further down, a row of words and blanks is a sample without values, unless the first cell is empty.
        for i, row in enumerate(rows[:count]):
            units = (i == 0 and sum(map(bool, row)) > 1) or not row[0] or unit_share(row) >= 0.5
            skipped[leading[i]] = units and not _names_a_sample(row, rows[count], header)
    for position in range(len(cells) - 1, 0, -1):
        footnote = filled[position].sum() == 1 and re.match(r"\W*[^\W\d]|\W+$", str(first.iloc[position]))
        if not (footnote or skipped[position]):
            break
        skipped[position] = True
    return skipped


def _names_a_sample(row: list[str], below: list[str], header: list[str]) -> bool:
    """Whether a row without numbers begins as the rows of data do, or says that its values are missing."""
    if not row[0]:
        return False
    alike = re.sub(r"\d+", "0", row[0]) == re.sub(r"\d+", "0", below[0])
    return alike or fold(header[0]) in SAMPLE_IDS - {"id"} or any(cell.lower() in _INSDC for cell in row[1:])


def _summaries(cells: pd.DataFrame, header: list[str], filled: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    """The last rows, if they sum up the others. A series or a subject may be called Total too."""
    found = np.zeros(len(cells), dtype=bool)
    rows = np.flatnonzero(~skipped)
    if len(rows) < 3:
        return found
    top = _row(cells, rows[0])
    lead = int(filled[rows[0], :WIDE].argmax())
    times = [j for j, title in enumerate(header[:WIDE]) if speaks_of_time(title) and re.search(r"\d", top[j])]
    for end in range(len(rows) - 1, max(len(rows) - _MOST_EXTRA_ROWS, 1), -1):
        row = _row(cells, rows[end])
        place = int(filled[rows[end], :WIDE].argmax())
        labelled = _SUMMARY.fullmatch(fold(row[place])) and (cells[place] == row[place]).sum() == 1
        # The label stands where the other rows have their time, or else the row has no time.
        timeless = not any(re.search(r"\d", row[j]) for j in times) if times else is_value(top[lead])
        if not (
            (labelled and timeless) or ((labelled or place > lead) and _adds_up(cells.iloc[rows[: end + 1]]))
        ):
            break
        found[rows[end]] = True
    return found


def _adds_up(cells: pd.DataFrame) -> bool:
    """Whether the last row holds the sums, or else the means, of most columns in which it has a number."""
    numbers = cells.iloc[:, :30].apply(
        lambda column: pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    )
    last = numbers.iloc[-1].dropna()
    last = last[(last != 0) & np.isfinite(last)]
    above = numbers.iloc[:-1][last.index]
    shares = [
        np.isclose(x, last, rtol=2e-3).sum() for x in (above.sum(), above.mean().mask(above.std() == 0))
    ]
    return bool(2 * max(shares) > len(last))
