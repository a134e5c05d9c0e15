"""Cells as numbers, and the words and codes for a missing one."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_oussm.data.columns import NOT_CENSORABLE
from bayes_oussm.data.qualifiers import SIGNS, side_in_words
from bayes_oussm.readers.request import Table, option

# A subject or a treatment may well be called "none" or "-", so labels have fewer words for missing.
NO_LABEL = {"", "na", "nan", "n/a", "#n/a", "<na>", "nat", "null"}
MISSING = NO_LABEL | {"n.a.", "#na", "#nv", "-nan", "none", "missing", ".", "..", "-", "--", "–", "—", "\\n"}

_GROUPS = r"[1-9][0-9]{0,2}(?:(?:MARK[0-9]{2})*MARK[0-9]{3})+"
NUMBER = {
    decimal: rf"[-+]?(?:(?:[0-9]+|{_GROUPS.replace('MARK', f"[{other} '’]")})(?:[{decimal}][0-9]*)?"
    rf"|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    for decimal, other in (".,", ",.")
}
_NEARLY = re.compile(
    r"[<>≤≥~$€£('=\"]*\s*[-+]?(?:[\d.,' ]*\d[.,]?(?:[eE][-+]?\d+)?|inf|infinity)\s*\D{0,4}", re.I
)


def tidy(column: pd.Series) -> pd.Series:
    """Full-width digits, no-break spaces and the typographic minus in their ASCII forms."""
    if column.str.isascii().all():
        return column
    return column.str.normalize("NFKC").str.replace(r"[−–‐‒—] ?(?=[0-9.,])", "-", regex=True)


def is_missing(column: pd.Series, codes: Sequence[str] = (), words: set[str] = MISSING) -> np.ndarray:
    """Which cells are blank, or hold one of the usual `words` or the user's `codes`."""
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    return column.str.lower().isin([*words, *(code.lower() for code in codes)]).to_numpy()


def is_numeric(column: pd.Series, codes: Sequence[str] = ()) -> bool:
    """Whether a column is meant as numbers, whatever odd words, units or signs it holds."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "iuf"
    cells = tidy(column[~is_missing(column, codes)]).drop_duplicates()
    cells = cells.iloc[:: len(cells) // 200 + 1]
    numbers = sum(
        bool(_NEARLY.fullmatch(cell)) and not re.fullmatch(r"(\d\d?\.){2}\d+", cell) for cell in cells
    )
    return 2 * numbers >= len(cells)


def to_numbers(
    table: Table, column: pd.Series, codes: Sequence[str] = (), advice: str = "", *, censorable: bool = False
) -> np.ndarray:
    """A column as floats, NaN where missing. Any other cell that is no finite number is an error.

    Only the values of a series are `censorable`.
    """
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        text = tidy(column.astype(str).fillna(""))
        absent = is_missing(text, codes)
        if (bad := ~(absent | text.str.fullmatch(NUMBER[table.decimal]).to_numpy())).any():
            cell = text.iloc[bad.argmax()]
            if re.fullmatch(r"[-+]?inf(inity)?", cell, re.I):
                raise table.error(column, bad, "{} is infinite. Leave the cell blank if it is missing.")
            if any(re.fullmatch(pattern, cell) for pattern in NUMBER.values()):
                problem = f"{{}} does not fit the decimal mark {table.decimal!r}. See {option('decimal')}."
                raise table.error(column, bad, problem)
            if re.fullmatch(r"\([\d.,' ]+\)|[\d.,' ]+[-−–]", cell):
                advice = f"If it is negative, as in accounts, write -{cell.strip('()-−– ')}."
            beyond = cell.startswith(tuple(SIGNS)) or side_in_words(cell) or cell.lower() == "trace"
            if not advice and beyond and not censorable:
                advice = NOT_CENSORABLE
            elif not advice and beyond:
                advice = (
                    "If it lies beyond a detection limit, write the limit, as in <0.5, to have it censored. "
                    f"If it means a missing value, give it with {option('missing')}."
                )
            advice = advice or f"If it means a missing value, give it with {option('missing')}."
            raise table.error(column, bad, f"{{}} is not a number. {advice}")
        text = text.mask(absent, "nan").str.replace(
            "[, '’]" if table.decimal == "." else "[. '’]", "", regex=True
        )
        numbers = np.array(text.str.replace(",", ".").tolist(), dtype=float)
    numbers = without_codes(numbers, codes)
    if np.isinf(numbers).any():
        raise table.error(column, np.isinf(numbers), "{} is infinite. Leave the cell blank if it is missing.")
    return numbers


def without_codes(numbers: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """NaN for the codes that are numbers, so that -99.9 covers -99.90 and its single-precision twin."""
    for code in codes:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            value = float(code.replace(",", "."))
            close = np.isclose(numbers, value, rtol=1e-5 if abs(value) > 1e19 else 0, atol=0)
            numbers = np.where(close | (numbers == float(np.float32(value))), np.nan, numbers)
    return numbers
