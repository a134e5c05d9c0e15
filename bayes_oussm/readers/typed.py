"""Tables whose columns have types already: Parquet and Stata's, and what those of R and SPSS share."""

from __future__ import annotations

import io
import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import MAX_ROWS, check_memory, check_table
from bayes_oussm.data.names import as_list, check_distinct, fold
from bayes_oussm.errors import InputError
from bayes_oussm.readers.files import require
from bayes_oussm.readers.request import Request, Table
from bayes_oussm.warning_filters import filtered

type ValueLabels = Mapping[str, Mapping[float | str, str]]


def typed_table(name: str, frame: pd.DataFrame) -> Table:
    """The columns of `frame` as numbers, dates, durations or trimmed text."""
    frame.columns = [str(column).strip() for column in frame.columns]
    check_distinct(frame.columns)
    for column, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.PeriodDtype):
            frame[column] = frame[column].dt.to_timestamp()
        elif dtype.kind not in "iufMm":
            frame[column] = frame[column].astype(str).fillna("").str.strip()
    return Table(frame.set_axis(range(1, len(frame) + 1)), name)


def load_parquet(name: str, content: bytes | Path) -> Table:
    """The table of a Parquet file, with any index that pandas wrote as a column."""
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
    return typed_table(
        name, frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind == "i")
    )


def load_stata(name: str, content: bytes, request: Request) -> Table:
    """The table of a ``.dta`` file. Its extended missing values, ``.a`` to ``.z``, are missing."""
    check_memory(32 * len(content), f"Reading {name}")  # A cell may be one byte.
    try:
        with (
            filtered("ignore"),
            pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader,
        ):
            check_table(1, len(reader.variable_labels()), name)
            frame = reader.read(MAX_ROWS + 1)
            # pandas gives the sets of labels by their own names, and has no public list of each column's set.
            sets = reader.value_labels()
            labels = {x: sets[key] for x, key in zip(frame, reader._lbllist, strict=True) if key in sets}
    except InputError:
        raise
    except StopIteration:
        raise InputError(f"{name} has no rows of data.") from None
    except (
        ValueError,
        struct.error,
        LookupError,
        TypeError,
        OverflowError,
        AssertionError,
        MemoryError,
    ) as error:
        raise InputError(
            f"{name} is a Stata file that is damaged, too new or too large ({error!r})."
        ) from error
    check_table(len(frame), frame.shape[1], name)
    for column in frame.columns[frame.dtypes == np.float32]:  # Stata's default type. 0.1 stays 0.1.
        codes, distinct = pd.factorize(frame[column])
        frame[column] = np.append(distinct.to_numpy().astype(str).astype(float), np.nan)[codes]
    return with_value_labels(typed_table(name, frame), labels, request)


def with_value_labels(table: Table, labels: ValueLabels, request: Request) -> Table:
    """Labels in place of their codes, in the columns that name things. A labelled scale stays a series."""
    roles = request.roles
    naming = {
        *map(
            fold,
            [
                roles.subject or "",
                roles.group or "",
                request.names_from or "",
                *roles.covariates,
                *roles.auxiliary,
            ],
        )
    }
    where = {fold(key): set(map(fold, as_list(wanted))) for key, wanted in request.where.items()}
    for name, names in labels.items():
        if name in table.cells and (
            fold(name) in naming or where.get(fold(name), set()) & {*map(fold, names.values())}
        ):
            column = table.cells[name]
            text = column.map(names)
            if text.nunique() == column.nunique() and text.count() == column.count():
                table.cells[name] = text.astype(str).fillna("").str.strip()
                table.types[name] = "categorical"
    return table
