"""Cells as numbers, with the decimal mark settled over the whole table."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_oussm.data.names import fold
from bayes_oussm.errors import InputError
from bayes_oussm.readers.request import Request, Table, option

# A subject or a treatment may well be called "none" or "-", so labels have fewer words for missing.
NO_LABEL = {"", "na", "nan", "n/a", "#n/a", "<na>", "nat", "null"}
MISSING = NO_LABEL | {"n.a.", "#na", "#nv", "-nan", "none", "missing", ".", "..", "-", "--", "–", "—", "\\n"}

_GROUPS = r"[1-9][0-9]{0,2}(?:(?:MARK[0-9]{2})*MARK[0-9]{3})+"
_NUMBER = {
    decimal: rf"[-+]?(?:(?:[0-9]+|{_GROUPS.replace('MARK', f"[{other} '’]")})(?:[{decimal}][0-9]*)?"
    rf"|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    for decimal, other in (".,", ",.")
}
_NEARLY = re.compile(
    r"[<>≤≥~$€£('=\"]*\s*[-+]?(?:[\d.,' ]*\d[.,]?(?:[eE][-+]?\d+)?|inf|infinity)\s*\D{0,4}", re.I
)
_UNDETECTED = re.compile(r"<.*|n\.?d\.?|b\.?d\.?l?\.?|b?l?lo[dq]|blq|(?:not |un|non-?)detect\w*|trace", re.I)


def _tidy(column: pd.Series) -> pd.Series:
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
    cells = _tidy(column[~is_missing(column, codes)]).drop_duplicates()
    cells = cells.iloc[:: len(cells) // 200 + 1]
    numbers = sum(
        bool(_NEARLY.fullmatch(cell)) and not re.fullmatch(r"(\d\d?\.){2}\d+", cell) for cell in cells
    )
    return 2 * numbers >= len(cells)


def settle_decimal(table: Table, request: Request) -> str:
    """The decimal mark: the one that more cells need. Where no cell tells, as in 1,234, ask."""
    if request.decimal is not None:
        if request.decimal not in _NUMBER:
            raise InputError(f"{option('decimal')} must be '.' or ',', not {request.decimal!r}.")
        return request.decimal
    unused = {*map(fold, [*request.exclude, request.roles.subject or "", request.roles.group or ""])}
    texts = [x for name, x in table.cells.items() if x.dtype.kind == "O" and fold(name) not in unused]
    # A point is doubtful only where semicolons or the numbers suggest that it groups thousands.
    marks = "[.,]" if table.separator == ";" or (table.separator and _points_group(texts)) else ","
    if not any(column.str.contains(marks).any() for column in texts):
        return "."
    needs = dict.fromkeys(_NUMBER, 0)
    doubt = None
    for column in filter(is_numeric, texts):
        column = _tidy(column).str.lstrip("<>≤≥= ")
        point, comma = (column.str.fullmatch(pattern) for pattern in _NUMBER.values())
        needs["."] += int((point & ~comma).sum())
        needs[","] += int((comma & ~point).sum())
        if doubt is None and (either := point & comma & column.str.contains(marks)).any():
            doubt = table.error(
                column,
                either,
                f"the mark in {{}} may be decimal or group thousands. Give {option('decimal')}: . or ,",
            )
    # One mistyped 2,5 must not make thousands of every 1.234 in the table.
    dotted = sum(int(column.str.fullmatch(r"[-+]?[0-9]+\.[0-9]{3}").sum()) for column in texts)
    if doubt is not None and not any(needs.values()):
        raise doubt
    if needs[","] > needs["."] and 10 * needs[","] > dotted:
        table.notes.append("The decimal mark is a comma.")
        return ","
    return "."


def _points_group(texts: list[pd.Series]) -> bool:
    """Whether a column has large whole numbers beside small ones with three decimals, as 931 beside 1.126."""
    for column in texts[:50]:
        cells = column.iloc[:1000]
        dotted = cells[cells.str.fullmatch(r"[1-9]\d{0,2}\.\d{3}")]
        whole = cells[cells.str.fullmatch(r"[1-9]\d\d") & (cells != "100")] if len(dotted) else dotted
        if len(whole) and whole.astype(float).max() > 2 * dotted.astype(float).median():
            return True
    return False


def to_numbers(table: Table, column: pd.Series, codes: Sequence[str] = (), advice: str = "") -> np.ndarray:
    """A column as floats, NaN where missing. Any other cell that is no finite number is an error."""
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        text = _tidy(column.astype(str))
        absent = is_missing(text, codes)
        if (bad := ~(absent | text.str.fullmatch(_NUMBER[table.decimal]).to_numpy())).any():
            cell = text.iloc[bad.argmax()]
            if re.fullmatch(r"[-+]?inf(inity)?", cell, re.I):
                raise table.error(column, bad, "{} is infinite. Leave the cell blank if it is missing.")
            if any(re.fullmatch(pattern, cell) for pattern in _NUMBER.values()):
                problem = f"{{}} does not fit the decimal mark {table.decimal!r}. See {option('decimal')}."
                raise table.error(column, bad, problem)
            if re.fullmatch(r"\([\d.,' ]+\)|[\d.,' ]+[-−–]", cell):
                advice = f"If it is negative, as in accounts, write -{cell.strip('()-−– ')}."
            if not advice and _UNDETECTED.fullmatch(cell):
                advice = (
                    "If it lies below a detection limit, write the limit, as in <0.5, to have it censored. "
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
