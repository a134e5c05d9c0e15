"""Tables of thousands of columns, whose cells are looked at all at once.

Each step on one column costs pandas about as much as parsing that column. So the text of a wide table is
kept in one block of objects, where that of a long table has an array of strings for each column.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

WIDE = 500


def _blocks(cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Which columns are in the block of objects, and which are floats."""
    codes, dtypes = pd.factorize(cells.dtypes.to_numpy())
    objects, floats = (np.array([dtype == kind for dtype in dtypes], bool)[codes] for kind in (object, float))
    return objects, floats


def trimmed(cells: pd.DataFrame) -> pd.DataFrame:
    """Freshly parsed objects and floats as two blocks, the text trimmed and blank where it is absent."""
    objects, _ = _blocks(cells)
    text = (cells if objects.all() else cells.loc[:, objects]).to_numpy(dtype=object)
    codes, distinct = pd.factorize(text.ravel())
    text = np.array([*(cell.strip() for cell in distinct), ""], dtype=object)[codes].reshape(text.shape)
    block = pd.DataFrame(text, cells.index, cells.columns[objects], dtype=object, copy=False)
    if objects.all():
        return block
    numbers = pd.DataFrame(
        cells.loc[:, ~objects].to_numpy(), cells.index, cells.columns[~objects], copy=False
    )
    return pd.concat([block, numbers], axis=1)[cells.columns]


def only(cells: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """These columns, still in one block. pandas would make a block of each, to avoid a copy."""
    positions = cells.columns.get_indexer(names)
    if len(names) <= WIDE or not _blocks(cells)[0].all():
        return cells.iloc[:, positions]
    return pd.DataFrame(
        cells.to_numpy()[:, positions], cells.index, cells.columns[positions], object, copy=False
    )


def is_blank(column: pd.Series) -> np.ndarray:
    """Which cells are empty, in a column of text or of floats."""
    return (column.isna() if column.dtype.kind == "f" else column == "").to_numpy()


def filled_cells(cells: pd.DataFrame) -> np.ndarray:
    """The opposite of `is_blank`, for every column."""
    objects, floats = _blocks(cells)
    filled = np.empty(cells.shape, bool)
    filled[:, objects] = cells.loc[:, objects].to_numpy() != ""
    filled[:, floats] = cells.loc[:, floats].notna().to_numpy()
    for j in np.flatnonzero(~(objects | floats)):
        filled[:, j] = ~is_blank(cells.iloc[:, j])
    return filled


def columns_with(cells: pd.DataFrame, pattern: str) -> list[str]:
    """The columns of text in which some cell holds this regular expression."""
    objects, floats = _blocks(cells)
    found = np.zeros(cells.shape[1], bool)
    if objects.any():
        codes, distinct = pd.factorize(cells.loc[:, objects].to_numpy().ravel("F"))
        search = re.compile(pattern).search
        hits = np.array([*(bool(search(cell)) for cell in distinct), False])
        found[objects] = hits[codes].reshape(objects.sum(), -1).any(axis=1)
    for j in np.flatnonzero(~(objects | floats)):
        column = cells.iloc[:, j]
        found[j] = column.dtype.kind == "O" and column.str.contains(pattern).any()
    return cells.columns[found].tolist()
