"""Keeping the rows, or the part of a grid, that a user asks for."""

from __future__ import annotations

from datetime import date

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import ages_in
from bayes_oussm.data.identifiers import IDENTIFIERS, is_called
from bayes_oussm.data.names import as_list, find, label
from bayes_oussm.errors import InputError
from bayes_oussm.readers.numbers import is_numeric, to_numbers
from bayes_oussm.readers.request import Table, Wanted, option


def matches(values: pd.Index, wanted: Wanted, name: str) -> np.ndarray:
    """Which of these numbers, dates or texts are `wanted`: one value, several, or a slice with both ends."""
    if isinstance(wanted, str) and values.dtype.kind in "iufM" and ".." in wanted:
        wanted = slice(*(end.strip() or None for end in wanted.split("..", 1)))
    if values.dtype.kind not in "iufM":
        if isinstance(wanted, slice):
            raise InputError(f"{option('where')} has a range for {name!r}, which holds no numbers or dates.")
        levels = values.unique().map(label)
        kept = [find(label(value), levels, f"{name!r} value") for value in as_list(wanted)]
        return np.asarray(values.map(label).isin(kept))
    keep = np.zeros(len(values), dtype=bool)
    for item in as_list(wanted):
        if isinstance(item, str) and ".." in item:
            keep |= matches(values, item, name)
            continue
        low, high = (item.start, item.stop) if isinstance(item, slice) else (item, item)
        try:
            if None not in (low, high) and values.dtype.kind == "f" and ages_in(values.name):
                low, high = sorted((low, high), key=float)  # The older end is as often named first.
            above = True if low is None else _compare(values, low) >= 0
            keep |= above & (True if high is None else _compare(values, high) <= 0)
        except (TypeError, ValueError) as error:
            raise InputError(f"{option('where')} cannot compare {name!r} with {item!r}.") from error
    if not keep.any():
        raise InputError(f"Nothing has {name} = {wanted}: it runs from {values.min()} to {values.max()}.")
    return keep


def _compare(values: pd.Index, bound: str | float | date) -> np.ndarray:
    """-1, 0 or 1 for each value. A bound such as 2016 covers the whole of that year."""
    if not isinstance(values, pd.DatetimeIndex):
        numbers = values.to_numpy()
        return np.sign(
            numbers - (numbers.dtype.type(bound) if numbers.dtype.kind == "f" else float(str(bound)))
        )
    if not str(bound)[:4].isdecimal():
        raise ValueError("only ISO dates have one reading")
    period, local = pd.Period(str(bound)), values.tz_localize(None)
    return (local > period.end_time).astype(int) - (local < period.start_time)


def keep_rows(table: Table, name: str, wanted: Wanted, codes: list[str]) -> None:
    """Keep the rows in which this column has what is `wanted`."""
    column = table.cells[name]
    numeric = is_numeric(column, codes) and not is_called(name, IDENTIFIERS)
    values = pd.Index(to_numbers(table, column, codes) if numeric else column)
    table.cells = table.cells[matches(values, wanted, name)]
