"""Values that a user gives for new times, matched to those times.

Whatever carries its own times, as an index, as keys or in a column, goes by them. A single value holds at all
times, and the rest is taken in order.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_oussm.data.names import fold, label, listing
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.time_names import is_time_name
from bayes_oussm.errors import InputError
from bayes_oussm.results.times import clock_in_words, in_words, names_ages, on_clock

type Values = ArrayLike | pd.Series | pd.DataFrame | Mapping[Any, Any]

ROUNDING = 1e-13  # Times that differ by this share of their size are one: 0.1 + 0.2 is 0.3.
_UNLABELLED = "dim_of_a_list"  # The name of the index that a plain list is given.


def positions(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of the `wanted` times stands in `among`, but for rounding; -1 if nowhere."""
    distinct, first = np.unique(among, return_index=True)
    if not len(distinct):
        return np.full(len(wanted), -1)
    nearest = pd.Index(distinct).get_indexer(wanted, method="nearest")
    return np.where(np.abs(distinct[nearest] - wanted) <= ROUNDING * np.abs(wanted), first[nearest], -1)


@dataclass(frozen=True, eq=False)
class Column:
    """The values of one covariate, input, exposure or known error."""

    what: str  # as a message names it
    values: np.ndarray  # without dimensions, if one value holds at all times
    labels: pd.Index | None = None  # times, or whole numbers that may only count rows
    subjects: np.ndarray | None = None

    def of(self, subject: str | None) -> Column:
        """One subject's rows, if the rows say whose they are."""
        if subject is None or self.subjects is None or not self.values.ndim:
            return self
        if not (own := self.subjects == subject).any():
            raise InputError(f"{self.what} has no row for the subject {subject!r}.")
        labels = self.labels
        if labels is not None and not own.all():
            labels = None if _counts_rows(labels) else labels[own]
        return Column(self.what, self.values[own], labels)

    def at(self, data: Observations, index: pd.Index) -> np.ndarray:
        """The value at each time of `index`."""
        if not self.values.ndim:
            return np.repeat(self.values, len(index))
        wanted, own = data.to_numbers(index), self._times(data, index)
        if np.array_equal(own, wanted):  # Replicates may then differ.
            return self.values
        if (rows := positions(wanted, own)).min() < 0:
            raise InputError(
                f"{self.what} has no row for the time {in_words(data, index[rows.argmin()])}. "
                "To take values in order instead, give them as a list."
            )
        self._check_one_value_a_time(data, own, np.isin(own, own[rows]))
        return self.values[rows]

    def steps(self, data: Observations, index: pd.Index, start: float) -> pd.Series:
        """Each value by the time from which it holds, in order. A single value holds from `start`."""
        if not self.values.ndim:
            return pd.Series([self.values.item()], [start])
        own = self._times(data, index, start)
        self._check_one_value_a_time(data, own, np.ones(len(own), bool))
        times, rows = np.unique(own, return_index=True)
        return pd.Series(self.values[rows], times)

    def _times(self, data: Observations, index: pd.Index, start: float | None = None) -> np.ndarray:
        """Those of the values, on the data's clock. With a `start`, they need not be among `index`."""
        labels, count = self.labels, len(self.values)
        if labels is not None and count and (_holds_times(labels) or self._are_times(data, index, start)):
            try:
                return data.to_numbers(on_clock(data, labels))
            except InputError as error:
                raise InputError(f"{self.what} has times that cannot be used. {error}") from None
        if count != len(index):
            raise InputError(f"{self.what} has {count} values for {len(index)} times.")
        return data.to_numbers(index)

    def _are_times(self, data: Observations, index: pd.Index, start: float | None) -> bool:
        """Whether labels that are whole numbers without a name are times, and not the numbers of rows."""
        labels = self.labels
        if labels is None or isinstance(index, pd.DatetimeIndex):
            return False
        found, one_each = np.isin(index, labels), len(labels) == len(index)
        if _counts_rows(labels):
            return not one_each and bool(found.all())
        if found.any() or start is None:
            return bool(found.any())
        own = data.to_numbers(data.as_index(labels))
        could_be = own.max() >= start and own.min() <= data.to_numbers(index).max()
        if could_be and one_each:
            raise InputError(
                f"{self.what} is labelled {labels[0]} and so on, which could be times or the numbers of "
                "rows. For times, name the index, as with rename_axis('time'); otherwise give a list."
            )
        return not one_each

    def _check_one_value_a_time(self, data: Observations, times: np.ndarray, used: np.ndarray) -> None:
        distinct = pd.DataFrame({"time": times, "value": self.values})[used].drop_duplicates()["time"]
        if len(repeated := distinct[distinct.duplicated()]):
            raise InputError(
                f"{self.what} has several values for the time {clock_in_words(data, repeated.iloc[0])}. "
                "Give one for each time, or add a column of subjects."
            )


def named_columns(
    data: Observations, index: pd.Index, given: Values, names: Collection[str], what: str
) -> dict[str, Column]:
    """Those of `names` that a table or a dict holds. Its other columns may give the times and subjects."""
    columns = _columns(given, what)
    times, subjects = _keys(data, index, {name: x for name, x in columns.items() if name not in names}, what)
    return {
        name: _column(data, f"{what} {name!r}", columns[name], times, subjects)
        for name in names
        if name in columns
    }


def cell_columns(
    data: Observations, index: pd.Index, given: Values, what: str, aliases: Mapping[str, str]
) -> dict[str, Column]:
    """The values for each series, given for all at once or by series. `aliases` are their usual columns."""
    if hasattr(given, "dims"):
        array: Any = given
        array = array.transpose(..., "series") if "series" in array.dims else array
        given = array.to_pandas() if array.ndim else array.item()
        if array.ndim and "subject" in array.coords and array["subject"].dims == array.dims[:1]:
            given = pd.DataFrame(given).assign(subject=array["subject"].to_numpy())
    keys = list(given.keys()) if isinstance(given, Mapping | pd.Series) else []
    by_name = any(isinstance(key, str) and key in (*data.series, *aliases.values(), what) for key in keys)
    if not (by_name or isinstance(given, pd.DataFrame)):
        labelled = isinstance(given, Mapping) or (
            isinstance(given, pd.Series) and not _counts_rows(given.index)
        )
        try:
            matrix = np.asarray([] if labelled else given, float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a number, or one for each time.") from None
        if matrix.ndim != 2:
            single = matrix.item() if matrix.size == 1 else _as_series(given, what)
            return dict.fromkeys(data.series, _column(data, what, single, None, None))
        given = dict(enumerate(matrix[0] if len(matrix) == 1 else matrix.T))
        return _in_order(data, _columns(given, what), what, None, None)
    columns = _columns(dict(given.items()) if isinstance(given, pd.Series) else given, what)
    sources = {
        series: name
        for series in data.series
        if (name := next((x for x in (series, aliases.get(series), what) if x in columns), None))
    }
    spare = {name: x for name, x in columns.items() if name not in sources.values()}
    times, subjects = _keys(data, index, spare, what)
    rest = {name: x for name, x in spare.items() if x is not times and x is not subjects}
    if not sources:
        return _in_order(data, rest, what, times, subjects)
    if rest and isinstance(given, Mapping) and len(sources) < len(data.series):
        raise InputError(f"{what} is given for {listing(list(rest))}, but the fit has no such series.")
    return {
        series: _column(data, f"{what} of {series!r}", columns[name], times, subjects)
        for series, name in sources.items()
    }


def _in_order(
    data: Observations, columns: dict[str, object], what: str, times: pd.Series | None, subjects: object
) -> dict[str, Column]:
    """One column for all series, or one for each."""
    if len(columns) not in (1, len(data.series)):
        raise InputError(
            f"{what} has {len(columns)} columns for {len(data.series)} series. Give one for all, or name "
            "each for its series."
        )
    each = [_column(data, what, column, times, subjects) for column in columns.values()]
    return dict(zip(data.series, each * (len(data.series) // len(each)), strict=True))


def _columns(given: Values, what: str) -> dict[str, object]:
    """Each column as a Series, or as the one value that holds at all times."""
    table: Any = given
    if not isinstance(table, Mapping):
        try:
            table = table.to_dataframe() if hasattr(table, "to_dataframe") else pd.DataFrame(table)
        except (TypeError, ValueError):
            raise InputError(f"{what} values must be a DataFrame or a dict, not {given!r}.") from None
    columns = {str(name): _as_series(values, f"{what} {name!r}") for name, values in table.items()}
    return {name: x.rename(name) if isinstance(x, pd.Series) else x for name, x in columns.items()}


def _as_series(values: Any, what: str) -> object:
    """Several values as a Series, and a single one as it is."""
    if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) == 0:
        return values
    if getattr(values, "ndim", 1) > 1:
        raise InputError(f"{what} must be one column, not of shape {values.shape}.")
    if isinstance(values, Mapping):
        column = pd.Series(values)
        return (
            column if column.index.nlevels > 1 or _counts_rows(column.index) else column.rename_axis("time")
        )
    if hasattr(values, "dims"):
        labelled = values.dims[0] in values.coords
        return values.to_pandas() if labelled else _as_series(values.to_numpy(), what)
    return values if isinstance(values, pd.Series) else pd.Series(list(values)).rename_axis(_UNLABELLED)


def _is_subject(data: Observations, name: Hashable) -> bool:
    return fold(name) in (fold(data.source.subject or "subject"), "subject")


def _holds_times(index: pd.Index) -> bool:
    """Whether an index is surely more than the numbers of rows."""
    return index.dtype.kind not in "iu" or (index.name is not None and not str(index.name).startswith("dim_"))


def _counts_rows(index: pd.Index) -> bool:
    return not _holds_times(index) and index.equals(pd.RangeIndex(len(index)))


def _keys(
    data: Observations, index: pd.Index, spare: dict[str, object], what: str
) -> tuple[pd.Series | None, object]:
    """The column of times and that of subjects, among those that hold no values."""
    subjects = next((x for name, x in spare.items() if _is_subject(data, name)), None)
    columns = {name: x for name, x in spare.items() if isinstance(x, pd.Series) and x is not subjects}
    if any(x.index.nlevels == 1 and _is_time_index(data, x.index) for x in columns.values()):
        return None, subjects
    dated = [name for name, x in columns.items() if x.dtype.kind == "M"]
    timed = [name for name in columns if is_time_name(name) or fold(name) in ("t", "index")]
    aged = [name for name in columns if names_ages(name)]
    # Where time runs forwards, an age may be the time, or only a fact about the subject.
    found = (
        (aged or timed)
        if data.ages
        else (dated or timed or [x for x in aged if columns[x].isin(index).any()])
    )
    if len(found) > 1:
        raise InputError(
            f"{what} values could have their times in {listing(found, 'or')}. Make one the index."
        )
    return columns[found[0]] if found else None, subjects


def _is_time_index(data: Observations, index: pd.Index) -> bool:
    return _holds_times(index) and not _is_subject(data, index.name)


def _column(
    data: Observations, what: str, values: object, times: pd.Series | None, subjects: object
) -> Column:
    if not isinstance(values, pd.Series):
        if times is None:
            return Column(what, np.asarray(values))
        return _column(
            data, what, pd.Series(np.repeat(np.asarray(values), len(times)), times.index), times, subjects
        )
    levels = [values.index.get_level_values(k) for k in range(values.index.nlevels)]
    subjects = next((level for level in levels if _is_subject(data, level.name)), subjects)
    levels = [level for level in levels if not _is_subject(data, level.name)]
    if len(levels) > 1:
        levels = [
            x for x in levels if x.dtype.kind == "M" or is_time_name(str(x.name)) or names_ages(str(x.name))
        ]
        if len(levels) != 1:
            raise InputError(
                f"{what} has an index of several levels. Name them for the time and the subject."
            )
    column = Column(what, values.to_numpy(), levels[0] if levels and levels[0].name != _UNLABELLED else None)
    if times is not None and (column.labels is None or not _holds_times(column.labels)):
        if len(times) != len(values):
            raise InputError(f"{what} has {len(values)} values for {len(times)} times.")
        column = replace(column, labels=pd.Index(times))
    if isinstance(subjects, pd.Series | pd.Index):
        if len(subjects) != len(values):
            raise InputError(f"{what} has {len(values)} values for {len(subjects)} rows.")
        column = replace(column, subjects=np.array([label(name) for name in subjects]))
    return column
