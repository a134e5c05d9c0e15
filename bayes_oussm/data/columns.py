"""Checks that turn the columns of a DataFrame into series, labels and covariates."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time, time_index
from bayes_oussm.data.grids import Grid, flatten
from bayes_oussm.data.identifiers import check_time_is_index
from bayes_oussm.data.names import check_distinct, label, listing
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

type Tabular = pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset

NOT_CENSORABLE = (
    "Only a series can be censored. Put a number in its place, such as half the limit; leave out the row; "
    "or model this column as a series."
)
_MOST_CODES = 12  # Whole numbers written as text may be the codes of as many levels as there are months.


def as_frame(
    data: Tabular, labels: Sequence[str] = (), *, keep_empty: bool = False
) -> tuple[pd.DataFrame, Grid | None]:
    """A DataFrame with distinct text names whose index holds the times, and the grid if there is one.

    `labels` are wanted as columns even where `data` has them as index levels or coordinates.
    """
    grid = None
    xarray = sys.modules.get("xarray")  # Whoever holds a DataArray has imported it already.
    if xarray and isinstance(data, xarray.Dataset):
        data = data.set_coords([name for name in labels if name in data.data_vars])
        if len({array.dims for array in data.data_vars.values()}) != 1:
            raise InputError(
                f"Choose variables of the Dataset that have the same dimensions: {listing(list(data), 'or')}."
            )
        data = data.to_dataarray() if len(data) > 1 else data[next(iter(data))]
    if xarray and isinstance(data, xarray.DataArray):
        data, grid = flatten(data, labels=labels, keep_empty=keep_empty)
    elif isinstance(data, pd.Series):
        data = data.to_frame("y" if data.name is None else data.name)
    elif not isinstance(data, pd.DataFrame):
        raise InputError(
            "Data must be a DataFrame or Series indexed by time, a DataArray or Observations, "
            f"not {type(data).__name__}. bayes_oussm.read takes the name of a file."
        )
    if isinstance(data.index, pd.MultiIndex):
        levels = [name for name in data.index.names if name in labels and name not in data.columns]
        if len(levels) != data.index.nlevels - 1:
            raise InputError(
                f"The index has the levels {listing(data.index.names)}. "
                "One must be the time; name the other with subject=."
            )
        data = data.reset_index(levels)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in data.columns]
    check_distinct(names)
    frame = data.set_axis(names, axis=1)
    if frame.index.name in labels and frame.index.name not in names:  # as where it holds the windows' starts
        frame = frame.assign(**{frame.index.name: frame.index})
    check_time_is_index(frame, list(labels))
    return frame, grid


def cell_name(column: pd.Series, row: int) -> str:
    """Where a cell is, for a message."""
    return f"Column {column.name!r}, row {row + 1} (time {show_time(column.index[row])})"


def as_floats(column: pd.Series) -> np.ndarray:
    """A column as floats with NaN for missing cells. Text and infinity are errors."""
    if column.dtype.kind in "Mmc":
        raise InputError(f"Column {column.name!r} holds {column.dtype}, where real numbers are needed.")
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        numbers = np.full(len(column), np.nan)
        for row, (cell, absent) in enumerate(zip(column.tolist(), column.isna().tolist(), strict=True)):
            try:
                numbers[row] = (
                    np.nan if absent else float(cell.replace("−", "-") if isinstance(cell, str) else cell)
                )
            except (TypeError, ValueError, OverflowError):
                advice = f" {NOT_CENSORABLE}" * bool(re.fullmatch(r"\s*[<>≤≥]=?\s*[-+\d.]+", str(cell)))
                raise InputError(f"{cell_name(column, row)}: {cell!r} is not a number.{advice}") from None
    if np.isinf(numbers).any():
        raise InputError(
            f"{cell_name(column, int(np.isinf(numbers).argmax()))}: the value is infinite. "
            "Mark a missing value as NaN; for the log of a zero count, use a pseudocount."
        )
    return numbers


def as_matrix(frame: pd.DataFrame) -> np.ndarray:
    """A new C-contiguous array of the columns as floats."""
    values = np.empty(frame.shape)
    for position, (_, column) in enumerate(frame.items()):
        values[:, position] = as_floats(column)
    return values


def as_labels(column: pd.Series, role: str) -> np.ndarray:
    """A column as text, with no cell missing."""
    codes, levels = pd.factorize(column)
    labels = np.array([*map(label, levels), ""])[codes]
    if (labels == "").any():
        raise InputError(f"{cell_name(column, int((labels == '').argmax()))}: the {role} is missing.")
    return labels


def as_levels(column: pd.Series, known: pd.Series) -> pd.Series:
    """Values of a categorical covariate, spelt as in `known` where they are the same number."""
    levels = pd.Series(known.unique()).astype(str)
    numbers = pd.to_numeric(levels, errors="coerce")
    distinct = numbers.notna() & ~numbers.duplicated(keep=False)
    by_number = dict(zip(numbers[distinct], levels[distinct], strict=True))
    text = column.astype(object).map(label, na_action="ignore")
    respelt = pd.to_numeric(text, errors="coerce").map(by_number)
    return text.where(text.isin(levels) | respelt.isna(), respelt)


def as_covariate(column: pd.Series) -> np.ndarray:
    """Floats for a column of numbers, however they are held, and text for any other, with no cell missing."""
    column = column.infer_objects()
    if column.dtype.kind == "b" or column.dtype == "category":
        return as_labels(column, "covariate")
    if column.dtype.kind == "O":
        # A single word must not turn a measurement into a factor with hundreds of levels.
        levels = pd.Series(column.dropna().astype(str).unique())
        numeric = pd.to_numeric(levels.str.replace("−", "-"), errors="coerce").notna()
        if are_codes(column) if numeric.all() else numeric.sum() < 5 or numeric.mean() < 0.5:
            return as_labels(column, "covariate")
    return as_complete(column, "covariate")


def as_bound(column: pd.Series) -> np.ndarray:
    """A window's width or one of its ends: numbers, or dates as ISO text. No cell may be missing."""
    if column.isna().any():
        raise InputError(
            f"{cell_name(column, int(column.isna().argmax()))}: the window lacks this bound or width."
        )
    if column.dtype.kind in "iuf":
        return as_floats(column).copy()
    if column.dtype.kind == "m":
        raise InputError(
            f"Column {column.name!r} holds durations. Give the widths as numbers in the unit of time."
        )
    index = time_index(column.astype(object).to_numpy() if column.dtype == "category" else column.array)
    if isinstance(index, pd.DatetimeIndex):
        return (
            (index.tz_convert("UTC") if index.tz else index).strftime("%Y-%m-%dT%H:%M:%S.%f%z").to_numpy(str)
        )
    return index.to_numpy(copy=True)


def is_text(values: np.ndarray | pd.Series) -> bool:
    """Whether every one of these values is a string."""
    return pd.api.types.infer_dtype(values) == "string"


def are_codes(column: pd.Series) -> bool:
    """Whether a column is text that holds a few whole numbers, each of them often, or padded ones as 007."""
    levels = column.dropna().unique()
    if not is_text(levels) or not all(x.isdecimal() for x in levels):
        return False
    return len(levels) <= min(_MOST_CODES, len(column) / 2) or any(x != str(int(x)) for x in levels)


def as_complete(column: pd.Series, role: str) -> np.ndarray:
    """A column as floats, with no cell missing."""
    numbers = as_floats(column)
    if np.isnan(numbers).any():
        raise InputError(
            f"{cell_name(column, int(np.isnan(numbers).argmax()))}: the {role} is missing. "
            "Fill it in, or leave out the row."
        )
    return numbers.copy()


def check_groups(subject: np.ndarray, group: pd.Series) -> None:
    """Refuse a subject that belongs to two groups."""
    first = group.groupby(subject).transform("first")
    if (differs := group.to_numpy() != first.to_numpy()).any():
        row = int(differs.argmax())
        raise InputError(
            f"{cell_name(group, row)}: the subject {str(subject[row])!r} is in the group {group.iloc[row]!r} "
            f"here, but in {first.iloc[row]!r} before. A subject belongs to one group."
        )


def row_order(index: pd.Index, subject: pd.Series | None) -> np.ndarray:
    """The positions that sort rows by subject and then by time, and keep replicates in their order."""
    times = index.asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy()
    if subject is None:
        return np.argsort(times, kind="stable")
    keys = subject if subject.dtype.kind in "iuf" else as_labels(subject, "subject")
    return np.lexsort((times, pd.factorize(keys, sort=True)[0]))
