"""Finding the header among titles, notes and empty rows."""

from __future__ import annotations

import re
from collections import Counter

from bayes_oussm.data.names import fold
from bayes_oussm.data.readers.numbers import MISSING
from bayes_oussm.data.time_names import is_time_name

FEATURE_IDS = {"#otu id", "#otuid", "otu id", "#feature id", "feature id", "featureid", "feature-id"}
SAMPLE_IDS = {"#sampleid", "#sample id", "sampleid", "sample id", "sample-id", "sample_name", "sample_id"}
_VALUE = re.compile(r"\W*\d[\d\W]*(?:[eE][-+]?\d+|T[\d\W]+Z?|[AP]M|UTC)?")


def is_value(cell: str) -> bool:
    """Whether a cell is written like a number or a date."""
    return len(cell) < 60 and _VALUE.fullmatch(cell) is not None


def find_header(rows: list[list[str]]) -> int | None:
    """The position of the header among the first rows of a table, or None if it has none.

    Of the rows before the first row of data, it is the one with most words above columns of numbers.
    """
    values = [{j for j, cell in enumerate(row) if is_value(cell)} for row in rows]
    texts = [
        {j for j, cell in enumerate(row) if j not in found and cell.casefold() not in MISSING}
        for row, found in zip(rows, values, strict=True)
    ]
    n_values = Counter(j for found in values for j in found)
    n_texts = Counter(j for text, found in zip(texts, values, strict=True) if found for j in text)
    numeric = {j for j, n in n_values.items() if n >= n_texts[j]}
    scores: dict[int, tuple[int, ...]] = {}
    for i, row in enumerate(rows):
        filled = sum(map(bool, row))
        if filled > 1 and fold(row[0]) in FEATURE_IDS | {"#sampleid"}:
            return i
        if filled > 1 and values[i] and not texts[i] & numeric and (scores or len(values[i]) > 1):
            break
        # R and pandas leave the first column without a name.
        if filled > 1 or (filled and not row[0] and len(row) == 2):
            named = any(is_time_name(row[j]) for j in texts[i])
            above = len(texts[i] & numeric) + (not row[0] and 0 in numeric)
            scores[i] = (above + named, named, filled, not row[0].startswith("#"), i if numeric else -i)
    return max(scores, key=scores.__getitem__, default=None)
