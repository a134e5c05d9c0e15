"""The user's codes for a missing value, for a whole file or for one column."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data.describe import count, missing_by_column
from bayes_oussm.data.names import as_list, find, fold
from bayes_oussm.readers.numbers import without_codes
from bayes_oussm.readers.request import Request, Table

type Codes = str | float | Sequence[str | float]
type Missing = Codes | Mapping[str, Codes] | Sequence[str | float | Mapping[str, Codes]] | None


def split_codes(missing: Missing) -> tuple[list[str], dict[str, list[str]]]:
    """The option `missing` of `read` as the codes of every column, and those of single ones."""
    everywhere: list[str] = []
    by_column: dict[str, list[str]] = {}
    for item in [missing] if isinstance(missing, Mapping) else as_list(missing):
        if isinstance(item, Mapping):
            for name, codes in item.items():
                by_column.setdefault(str(name), []).extend(map(str, as_list(codes)))
        else:
            everywhere.append(str(item))
    return everywhere, by_column


def _plain_numbers(table: Table, column: pd.Series) -> np.ndarray:
    text = column.dtype.kind == "O" and table.decimal == ","
    numbers = pd.to_numeric(column.str.replace(",", ".") if text else column, errors="coerce")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def is_coded(table: Table, name: str, codes: Sequence[str]) -> np.ndarray:
    """Which cells of a column hold one of `codes`, as that text or as that number."""
    column = table.cells[name]
    numbers = _plain_numbers(table, column)
    coded = np.isnan(without_codes(numbers, codes)) & ~np.isnan(numbers)
    return coded | column.astype(str).str.lower().isin([code.lower() for code in codes]).to_numpy()


def blank_codes(table: Table, request: Request) -> Request:
    """Blank each column's own codes. Gives the request with those left whose names are no columns."""
    columns = set(map(fold, table.cells.columns)) if request.missing_in else set()
    for key, codes in request.missing_in.items():
        if fold(key) in columns:
            name = find(key, table.cells.columns)
            table.blank(name, is_coded(table, name, codes))
    return replace(
        request, missing_in={x: y for x, y in request.missing_in.items() if fold(x) not in columns}
    )


def warn_of_true_values(
    table: Table, name: str, cells: pd.Series, kept: np.ndarray, request: Request
) -> None:
    """Warn where a code for the whole file has blanked cells that lie among the values `kept` of a series."""
    kept = kept[~np.isnan(kept)]
    for code in request.missing if kept.size else ():
        with contextlib.suppress(ValueError):
            value = float(code.replace(",", "."))
            among = kept.min() < value <= kept.max() + np.ptp(kept) / 20
            if among and (lost := int((_plain_numbers(table, cells) == value).sum())):
                table.warnings.append(
                    f"The code {code} made {count(lost, 'cell')} of {name!r} missing, although it lies among "
                    f"the true values there. Give it by column: {missing_by_column(['COLUMN'], value)}."
                )
