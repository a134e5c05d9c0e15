"""The windows of a NetCDF variable whose `cell_methods` say that it holds means over time (CF 7.3)."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.window_names import Window
from bayes_oussm.errors import InputError
from bayes_oussm.readers.request import Table, option

START, END = "window start", "window end"
_OFF = f"To take the values as instants, give {option('window')} as 0."


class Bounds(NamedTuple):
    middles: pd.Index  # the times by which rows are chosen and shown
    window: Window | None = None
    columns: tuple[pd.Index, ...] = ()  # the starts and the ends


def cell_bounds(
    table: Table,
    dataset: xr.Dataset,
    names: list[str],
    axis: str,
    index: pd.Index,
    decode: Callable[[xr.DataArray], pd.Index],
) -> Bounds:
    """`index` holds the times of the variable `axis`, and `decode` reads others like them."""
    said = re.compile(
        rf"\b(?:time|{re.escape(axis)}):\s*(?:\w+:\s*)*(?:mean|average)\b(?!\s+(?:within|over)\s+(?:year|day))"
    )
    means = [name for name in names if said.search(str(dataset[name].attrs.get("cell_methods", "")))]
    if not means or len(index) < 2:
        return Bounds(index)
    if len(means) < len(names):
        table.warnings.append(
            f"Only some of the variables, such as {means[0]!r}, are means over time. All are taken as "
            "instants."
        )
        return Bounds(index)
    times = dataset[axis]
    name = times.attrs.get("bounds") or times.encoding.get("bounds")
    if name in dataset.variables and dataset[name].shape == (len(index), 2):
        ends = dataset[name].to_numpy().astype(float)
        if (absent := ~(np.abs(ends) < 1e30).all(axis=1)).any():
            raise InputError(f"{table.name}: the time {absent.argmax() + 1} lacks a bound in {name!r}.")
        middles, *columns = (decode(times.copy(data=x).rename(axis)) for x in (ends.mean(axis=1), *ends.T))
        table.notes.append(
            f"The values are means over the windows in {name!r}, and each time is the middle of its window. "
            f"{_OFF}"
        )
        return Bounds(middles, (START, END), tuple(columns))
    steps = np.diff(np.unique(times.to_numpy().astype(float)))
    unit = index.name if index.dtype.kind == "f" else "day"
    shortest = index.unique().sort_values().diff()[1:].min() / (
        1 if index.dtype.kind == "f" else pd.Timedelta(days=1)
    )
    if (
        len(steps)
        and np.allclose(steps / steps.min(), np.round(steps / steps.min()), atol=1e-4, rtol=0)
        and np.median(steps) < 1.5 * steps.min()
    ):
        columns = [decode(times.copy(data=times.to_numpy() + side * steps.min() / 2)) for side in (-1, 1)]
        found, over = Bounds(index, (START, END), tuple(columns)), "one step of the times"
    elif unit == "day" and (
        period := "month" if 28 <= shortest <= 31 else "year" if 365 <= shortest <= 366 else None
    ):
        found, over = Bounds(index, period), f"its calendar {period}"
    else:
        table.warnings.append(
            "The values are means over time, but the file has no bounds, so they are taken as instants. "
            f"That makes rates too slow: give {option('window')}."
        )
        return Bounds(index)
    table.notes.append(
        f"The values are means over time. The file has no bounds, so each is taken to cover {over}. {_OFF}"
    )
    return found
