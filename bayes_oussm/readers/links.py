"""The table of links: which series may act on which, and with what sign."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike

import numpy as np
import pandas as pd

from bayes_oussm.data.names import find, fold, label, listing, words
from bayes_oussm.errors import InputError
from bayes_oussm.readers.numbers import NO_LABEL, is_missing
from bayes_oussm.readers.request import Table
from bayes_oussm.readers.side_tables import SideTable, side_table, table_of_words
from bayes_oussm.readers.times import is_row_number

type GivenLinks = SideTable | Iterable[Sequence[object]]

MAX_LINKS = 10_000

# The words by which a heading, such as "Source species", is known.
_HEADINGS = {
    "source": {"source", "from", "driver"},
    "target": {"target", "to", "response"},
    "sign": {"sign", "signs"},
}
_SIGNS = dict.fromkeys(("+", "1", "+1", "positive", "pos", "plus"), 1)
_SIGNS |= dict.fromkeys(("-", "-1", "negative", "neg", "minus"), -1)
_SIGNS |= dict.fromkeys(("", "?", "±", "+/-", "+-", "any", "either", "free", "unknown"), 0)
_SIGNS |= dict.fromkeys(("na", "n/a", "#n/a", "nan", "none", "null"), 0)
_DASHES = str.maketrans("−–—", "---")


def read_links(source: GivenLinks, series: Sequence[str]) -> list[tuple[str, str, int | None]]:
    """Checked links among these `series`, in the order given. They can be read again.

    Each is a source, a target, and a sign that is 1, -1 or None. A series' link to itself is left out, since
    every network has those.
    """
    if (table := _table(source)) is None:
        return []
    if len(table.cells) > MAX_LINKS:
        raise InputError(f"There are {len(table.cells):,} links, past the limit of {MAX_LINKS:,}.")
    cells = _columns(table)
    ends = (_series(table, cells[role], role, series) for role in ("source", "target"))
    found: dict[tuple[str, str], int] = {}
    for start, end, sign in zip(*ends, _signs(table, cells["sign"]), strict=True):
        which = f"The link from {start!r} to {end!r}"
        if found.get((start, end), 0) * sign < 0:
            raise InputError(f"{which} is given contrary signs. Give it once, with no sign if that is open.")
        if (start, end) in found:
            raise InputError(f"{which} is given twice.")
        if start == end and sign:
            raise InputError(f"{which} takes no sign. Each series acts on itself in any case: leave it out.")
        found[start, end] = sign
    return [(start, end, sign or None) for (start, end), sign in found.items() if start != end]


def _table(source: GivenLinks) -> Table | None:
    """None for no links at all."""
    if isinstance(source, pd.DataFrame) and not len(source):
        return None
    if isinstance(source, pd.DataFrame | dict):
        return side_table(source, "links")
    if isinstance(source, str | PathLike) or hasattr(source, "read"):
        return table_of_words(source, _is_header)  # type: ignore[arg-type]
    if not isinstance(source, Iterable):
        raise InputError(f"links must be pairs (source, target), a table or a file, not {source!r}.")
    rows = []
    for row in sorted(source, key=str) if isinstance(source, set | frozenset) else source:
        if isinstance(row, Mapping):
            rows.append(dict(row))
        elif isinstance(row, tuple | list | np.ndarray) and len(row) in (2, 3):
            rows.append(dict(zip(_HEADINGS, row, strict=False)))
        else:
            raise InputError(
                f"Each of the links must be (source, target) or (source, target, sign), not {row!r}."
            )
    return side_table(rows, "links") if rows else None


def _is_header(cells: list[str]) -> bool:
    """Whether two of these name the source and the target."""
    named = [[role for role, known in _HEADINGS.items() if known & set(words(cell))] for cell in cells]
    return ["source"] in named and ["target"] in named


def _columns(table: Table) -> dict[str, pd.Series]:
    """The column in each role, blank where there is none."""
    headings, found = list(table.cells), {}
    for role, known in _HEADINGS.items():
        rivals = [name for name in headings if known & set(words(name))]
        rivals = [name for name in rivals if fold(name) == role] or rivals
        if len(rivals) > 1:
            raise InputError(f"The links' {role} could be {listing(rivals, 'or')}. Call one just {role!r}.")
        if not rivals and role != "sign":
            raise InputError(f"The links need a column {role!r}. They have {listing(list(table.cells))}.")
        found[role] = table.cells[rivals[0]] if rivals else pd.Series("", table.cells.index, name=role)
        headings = [name for name in headings if name not in rivals]
    # Remarks may stay. Signs or switches under another heading were probably meant to count.
    for name in headings:
        given = set(map(_word, table.cells[name])) - {word for word, sign in _SIGNS.items() if not sign}
        counts = given and given <= {*_SIGNS, "0", "true", "false", "yes", "no"}
        if counts and not (name == "column 1" or is_row_number(table, name)):
            raise InputError(
                f"The links have a column {name!r}, which is none of {listing(list(_HEADINGS), 'or')}. "
                "Rename it, or leave it out."
            )
    return found


def _series(table: Table, column: pd.Series, role: str, series: Sequence[str]) -> list[str]:
    names = column.map(label, na_action="ignore")
    # This package's own tables have an apostrophe before a name that a spreadsheet would run.
    names = names.map(lambda x: x[1:] if x not in series and x[:1] == "'" else x, na_action="ignore")
    if (absent := is_missing(column, words=NO_LABEL) & ~names.isin(series).to_numpy()).any():
        raise table.error(column, absent, f"the link has no {role}.")
    try:
        spelt = {name: find(name, series, "series") for name in names.unique()}
    except InputError as error:
        raise InputError(f"A link's {role} is unknown. {error}") from None
    return names.map(spelt).tolist()


def _word(cell: object) -> str:
    """A spreadsheet needs an apostrophe before a bare sign."""
    return "" if pd.isna(cell) else fold(label(cell)).translate(_DASHES).lstrip("'").removesuffix(".0")


def _signs(table: Table, column: pd.Series) -> list[int]:
    given = [_word(cell) for cell in column]
    if (bad := np.array([word not in _SIGNS for word in given])).any():
        raise table.error(
            column,
            bad,
            "{} is no sign. Write + or -, or nothing if it is open. Leave out a link that is zero.",
        )
    return [_SIGNS[word] for word in given]
