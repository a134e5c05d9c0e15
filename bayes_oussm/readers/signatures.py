"""The signs by which a table of cells is a feature table, and so needs the metadata of its samples."""

from __future__ import annotations

import re

from bayes_oussm.data.ages import is_age_name
from bayes_oussm.data.names import fold
from bayes_oussm.data.time_names import calendar_part, is_time_name
from bayes_oussm.errors import InputError
from bayes_oussm.readers.dates import looks_like_dates
from bayes_oussm.readers.header import FEATURE_IDS
from bayes_oussm.readers.request import Request, Table, option

_FEATURE = re.compile(r"[ACGTN]{20,}|[dk]__.*|(?:ASV|OTU|zOTU)[_ ]?\d+", re.I)


def is_mothur(table: Table) -> bool:
    """Whether this is one of mothur's ``.shared`` files, which count their OTUs, ASVs or phylotypes."""
    return bool(re.fullmatch(r"label,group,num\w+s", ",".join(map(fold, table.cells.columns[:3]))))


def names_features(cells: list[str]) -> bool:
    """Whether most of these cells are sequences, lineages or numbered OTUs."""
    return 2 * sum(bool(_FEATURE.fullmatch(cell)) for cell in cells) > len(cells)


def without_metadata(name: str) -> InputError:
    """The error for a feature table that comes alone."""
    return InputError(
        f"{name} is a feature table: it names samples, not times. Give their times with {option('metadata')}."
    )


def needs_metadata(table: Table, request: Request) -> bool:
    """Whether a table names features and samples, but has no time of its own."""
    names = table.cells.columns.tolist()
    if request.time and all(fold(name) in map(fold, [*names, "header"]) for name in request.time):
        return False
    if fold(names[0]) in FEATURE_IDS or is_mothur(table):
        return True
    if any(
        is_time_name(x) or is_age_name(x) or calendar_part(x) or looks_like_dates(table.cells[x])
        for x in names[:20] + names[-20:]
    ):
        return False
    return names_features(names) or names_features(table.cells.iloc[:50, 0].astype(str).tolist())
