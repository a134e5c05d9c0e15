"""The values of a fit's covariates at new times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import is_age_name
from bayes_oussm.data.calendars import unit_seconds
from bayes_oussm.data.clock import show_time, unit_in_name
from bayes_oussm.data.columns import as_levels
from bayes_oussm.data.names import fold, label, listing
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.time_names import is_time_name
from bayes_oussm.errors import InputError


def covariates_at(
    data: Observations, given: Any, index: pd.Index, subjects: Sequence[str] = ()
) -> pd.DataFrame | None:
    """The covariates of `data` with a row for each time of `index`, for each of `subjects` in turn.

    `given` is a table, or a dict of single values, sequences and Series. Whatever carries its own times,
    as an index or in a column, is matched by them. The rest is taken in order.
    """
    if given is None or data.covariates is None:
        return None
    columns = _columns(given)
    spare = {name: x for name, x in columns.items() if name not in data.covariates}
    times = _time_column(spare)
    whose = next(
        (x for name, x in spare.items() if fold(name) == fold(data.source.subject or "subject")), None
    )
    table = {}
    for name, known in data.covariates.items():
        if name not in columns:
            continue
        if isinstance(column := columns[name], pd.Series):
            column = _beside(column.rename(name), times)
            parts = [_at(data, _rows_of(column, whose, who), index) for who in subjects or [""]]
        else:
            parts = [np.repeat(column, len(index))] * max(len(subjects), 1)
        values = pd.Series(np.concatenate(parts))
        table[name] = values if known.dtype.kind == "f" else as_levels(values, known)
    return pd.DataFrame(table)


def _columns(given: Any) -> dict[str, Any]:
    """Each column as a Series, or as the one value that holds at all times."""
    if hasattr(given, "to_dataframe"):
        given = given.to_dataframe()
    if not isinstance(given, Mapping):
        try:
            given = pd.DataFrame(given)
        except (TypeError, ValueError):
            raise InputError(f"covariates must be a DataFrame or a dict, not {given!r}.") from None
        if isinstance(given.index, pd.MultiIndex):
            given = given.reset_index()
    columns = {}
    for name, values in given.items():
        if pd.api.types.is_list_like(values):
            if getattr(values, "ndim", 1) > 1:
                raise InputError(f"Covariate {name!r} must be one column, not of shape {values.shape}.")
            values = values.to_pandas() if hasattr(values, "dims") else values
            values = pd.Series(values if isinstance(values, pd.Series | Mapping) else list(values))
        columns[str(name)] = values
    return columns


def _time_column(spare: dict[str, Any]) -> pd.Series | None:
    columns = {name: x.rename(name) for name, x in spare.items() if isinstance(x, pd.Series)}
    if any(_holds_times(x.index) for x in columns.values()):
        return None
    dated = [name for name, x in columns.items() if x.dtype.kind == "M"]
    found = dated or [name for name in columns if is_time_name(name) or fold(name) in ("t", "index")]
    found = found or [name for name in columns if is_age_name(name) or fold(name) == "age"]
    if len(found) > 1:
        raise InputError(f"The covariates' times could be {listing(found, 'or')}. Make one the index.")
    return columns[found[0]] if found else None


def _holds_times(index: pd.Index) -> bool:
    """Whether an index is surely more than the numbers of rows."""
    return index.dtype.kind not in "iu" or (index.name is not None and not str(index.name).startswith("dim_"))


def _beside(column: pd.Series, times: pd.Series | None) -> pd.Series:
    if times is None or _holds_times(column.index):
        return column
    if len(times) != len(column):
        raise InputError(f"Covariate {column.name!r} has {len(column)} values for {len(times)} times.")
    return column.set_axis(pd.Index(times))


def _rows_of(column: pd.Series, whose: Any, subject: str) -> pd.Series:
    """One subject's rows, where the table has those of several."""
    if not subject or not isinstance(whose, pd.Series) or whose.nunique() < 2:
        return column
    if len(whose) != len(column):
        raise InputError(f"Covariate {column.name!r} has {len(column)} values for {len(whose)} rows.")
    own = whose.map(label).to_numpy() == subject
    if not own.any():
        raise InputError(f"The covariates have no row for the subject {subject!r}.")
    return column[own] if _holds_times(column.index) else column[own].reset_index(drop=True)


def _at(data: Observations, column: pd.Series, index: pd.Index) -> np.ndarray:
    wanted = data.to_numbers(index)
    if not _holds_times(column.index):
        timed = np.isin(index if data.ages else wanted, column.index) & (
            not isinstance(index, pd.DatetimeIndex)
        )
        counted = column.index.equals(pd.RangeIndex(len(column)))
        if len(column) == len(index) and (counted or not timed.any()):
            return column.to_numpy()
        if not timed.any() or (counted and not timed.all()):
            raise InputError(f"Covariate {column.name!r} has {len(column)} values for {len(index)} times.")
    own = data.to_numbers(data.as_index(column.index))
    unit = unit_in_name(column.index.name) if column.index.dtype.kind in "iuf" else None
    if unit and data.ages is None and data.time_unit and unit != data.time_unit:
        own = (
            own
            * unit_seconds(unit, data.source.calendar)
            / unit_seconds(data.time_unit, data.source.calendar)
        )
    if np.array_equal(own, wanted):
        return column.to_numpy()
    if len(np.unique(own)) < len(own):
        raise InputError(
            "The covariates repeat a time. Give one row for each, and ask for one subject at a time."
        )
    if (rows := pd.Index(own).get_indexer(wanted)).min() < 0:
        raise InputError(
            f"The covariates have no row for the time {show_time(index[rows.argmin()])} in {column.name!r}. "
            "To take values in order instead, give them as a list."
        )
    return column.to_numpy()[rows]
