"""Delimited text, Excel and Parquet as one kind of table."""

from __future__ import annotations

import io
from pathlib import Path

import pandas as pd

from bayes_oussm.data.limits import check_memory, check_table
from bayes_oussm.data.names import check_distinct
from bayes_oussm.errors import InputError
from bayes_oussm.readers.delimited import load_text
from bayes_oussm.readers.files import FORMAT_NAMES, require
from bayes_oussm.readers.numbers import settle_decimal
from bayes_oussm.readers.request import Request, Table
from bayes_oussm.readers.workbooks import load_workbook


def load_table(
    name: str, kind: str, content: bytes | Path, request: Request, *, plain: bool = False
) -> Table:
    """The cells of a file that `open_file` has recognised.

    A `plain` table begins with its header, which no numbers below it would show.
    """
    if kind == "parquet":
        table = _parquet(name, content)
    elif isinstance(content, Path) or kind not in ("text", "excel"):
        raise InputError(f"{name} is {FORMAT_NAMES[kind]}, where a table is needed.")
    else:
        table = (load_workbook if kind == "excel" else load_text)(name, content, request, plain)
    if table.cells.empty:
        raise InputError(f"{name} has no rows of data.")
    table.decimal = settle_decimal(table, request)
    return table


def _parquet(name: str, content: bytes | Path) -> Table:
    parquet = require("pyarrow.parquet", "parquet", name)
    try:
        file = parquet.ParquetFile(content if isinstance(content, Path) else io.BytesIO(content))
        n_rows, n_columns = file.metadata.num_rows, file.metadata.num_columns
        check_table(n_rows, n_columns, name)
        check_memory(32 * n_rows * n_columns, f"Reading {name}")
        frame = file.read().to_pandas()
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{name} is not a Parquet file, or it is damaged ({error}).") from error
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind == "i")
    frame.columns = [str(column).strip() for column in frame.columns]
    check_distinct(frame.columns)
    for column, cells in frame.items():
        if isinstance(cells.dtype, pd.PeriodDtype):
            frame[column] = cells.dt.to_timestamp()
        elif cells.dtype.kind not in "iufMm":
            frame[column] = cells.astype(str).fillna("").str.strip()
    return Table(frame.set_axis(range(1, len(frame) + 1)), name)
