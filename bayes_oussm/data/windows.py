"""The windows of time that values are means over."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.samples import Samples, dates_of
from bayes_oussm.data.window_names import Window, window_columns
from bayes_oussm.errors import InputError

_FORMATS = {"day": "%Y-%m-%d", "month": "%Y-%m", "year": "%Y"}


def window_offsets(window: Window, data: Samples, rows: Samples) -> np.ndarray:
    """The start and the end of the window of each of some `rows`, less its time, (n, 2), on the clock of
    `data`."""
    times, names = data.to_numbers(rows.index), window_columns(window)
    if isinstance(window, str) and not names:
        return _periods(window, data, rows.index) - times[:, None]
    table = pd.DataFrame() if rows.auxiliary is None else rows.auxiliary
    for name in names:
        if name not in table:
            raise InputError(f"The windows need the column {name!r}.")
        if (absent := table[name].isna().to_numpy()).any():
            raise InputError(f"The window of {row_name(rows, absent.argmax())} lacks its {name!r}.")
    if len(names) == 2:
        offsets = np.column_stack([data.to_numbers(data.as_index(table[name].to_numpy())) for name in names])
        # Of two ages, either may be named first.
        offsets = offsets[:, ::-1] if data.ages is not None and (np.diff(offsets) <= 0).all() else offsets
        offsets, problem = offsets - times[:, None], "ends before it starts"
    else:
        if names and table[names[0]].dtype.kind != "f":
            raise InputError(f"The widths in {names[0]!r} must be numbers, in the unit of time.")
        widths = table[names[0]].to_numpy() if names else np.full(len(times), window)
        offsets, problem = widths[:, None] * [-0.5, 0.5], "has a negative width"
    if (backwards := offsets[:, 1] < offsets[:, 0]).any():
        raise InputError(f"The window of {row_name(rows, backwards.argmax())} {problem}.")
    return offsets


def _periods(period: str, data: Samples, index: pd.Index) -> np.ndarray:
    """The bounds of the calendar period that holds each time."""
    if isinstance(index, pd.DatetimeIndex):
        own = index.tz_localize(None).to_period(period[0].upper())
        ends = [x.start_time for x in (own, own + 1)]
        local = [
            x.tz_localize(index.tz, ambiguous=np.ones(len(x), bool), nonexistent="shift_forward")
            for x in ends
        ]
        return np.column_stack([*map(data.to_numbers, local)])
    if (calendar := data.source.calendar) is not None and period in _FORMATS:
        dates = calendar.dates(index, data.time_unit)
        return np.array(
            [calendar.span(date.strftime(_FORMATS[period]), data.time_unit) for date in dates], float
        )
    if data.ages is None and (period == data.time_unit or (period, data.time_unit) == ("month", "year")):
        # A month in decimal years is often rounded down.
        count, slack = (1, 1e-9) if period == data.time_unit else (12, 0.1)
        return (np.floor(data.to_numbers(index) * count + slack)[:, None] + [0, 1]) / count
    raise InputError(
        f'window="{period}" needs dates, or times in {period}s. Give the width as a number instead.'
    )


def row_name(rows: Samples, row: int | np.integer) -> str:
    whose = "" if rows.subject is None else f" of {str(rows.subject[row])!r}"
    return f"the row at time {show_time(rows.index[row])}{whose}"


def in_words(window: Window, data: Samples) -> str:
    names = window_columns(window)
    if len(names) == 2:
        return f"its window, from {names[0]} to {names[1]}"
    if isinstance(window, str):
        return f"a window of the width {window}, centred on its time" if names else f"its calendar {window}"
    return f"{window:g} {data.time_unit or 'time unit'}{'s' * (window != 1)}, centred on its time"


def calendar_period(data: Samples) -> str | None:
    """The "month" or the "year", if the times step by whole ones."""
    if data.ages is not None:
        return None
    if isinstance(data.index, pd.DatetimeIndex) or data.source.calendar is not None:
        dates = dates_of(data.take(slice(2000))).unique()
        days, months = (
            {date.day for date in dates},
            np.unique([12 * date.year + date.month for date in dates]),
        )
        alike = len(days) == 1 or min(days) >= 28 or days <= {14, 15, 16, 17}
        if not alike or len(months) < len(dates):
            return None
    elif data.time_unit in ("month", "year"):
        months = np.unique(data.times) * (12 if data.time_unit == "year" else 1)
    else:
        return None
    steps = np.diff(months)
    whole = len(steps) and np.abs(steps - steps.round()).max() < 0.15
    return {1: "month", 12: "year"}.get(round(np.median(steps))) if whole else None
