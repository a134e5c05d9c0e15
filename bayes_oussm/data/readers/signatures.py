"""The signs by which a table of cells is a feature table, and so needs the metadata of its samples."""

from __future__ import annotations

import re

from bayes_oussm.data.names import fold
from bayes_oussm.data.readers.dates import looks_like_dates
from bayes_oussm.data.readers.header import FEATURE_IDS
from bayes_oussm.data.readers.request import Request, Table
from bayes_oussm.data.time_names import calendar_part, is_time_name

_FEATURE = re.compile(r"[ACGTN]{20,}|[dk]__.*|(?:ASV|OTU|zOTU)[_ ]?\d+", re.I)


def is_mothur(table: Table) -> bool:
    """Whether this is one of mothur's ``.shared`` files."""
    return list(map(fold, table.cells.columns[:3])) == ["label", "group", "numotus"]


def needs_metadata(table: Table, request: Request) -> bool:
    """Whether a table names features and samples, but has no time of its own."""
    names = list(table.cells.columns)
    if request.time and all(fold(name) in map(fold, [*names, "header"]) for name in request.time):
        return False
    if fold(names[0]) in FEATURE_IDS or is_mothur(table):
        return True
    if any(
        is_time_name(x) or calendar_part(x) or looks_like_dates(table.cells[x])
        for x in names[:20] + names[-20:]
    ):
        return False
    first = table.cells.iloc[:50, 0].astype(str).tolist()
    return any(2 * sum(bool(_FEATURE.fullmatch(x)) for x in cells) > len(cells) for cells in (names, first))
