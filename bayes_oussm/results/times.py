"""The times that a user asks for and is told: numbers, dates or ages, whatever clock the filter runs on."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_oussm.data.ages import ages_in, is_age_error, is_age_name
from bayes_oussm.data.calendars import unit_seconds
from bayes_oussm.data.clock import show_time, unit_in_name
from bayes_oussm.data.names import words
from bayes_oussm.data.observations import Observations

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("bayes_oussm")

type Times = ArrayLike | pd.Index | Iterable[object]


def on_clock(data: Observations, times: Times) -> pd.Index:
    """`data.as_index`, for which numbers whose name states another unit of time are converted."""
    index = data.as_index(times)
    if data.ages is not None or getattr(getattr(times, "dtype", None), "kind", "O") not in "iuf":
        return index
    name = getattr(times, "name", None)
    if ages_in(name):
        log.warning(
            f"The fitted times run forwards, so those in {name!r} are taken to do so too, not as ages."
        )
    unit = unit_in_name(name)
    if unit and data.time_unit and unit != data.time_unit:
        calendar = data.source.calendar
        return index * unit_seconds(unit, calendar) / unit_seconds(data.time_unit, calendar)
    return index


def names_ages(name: str) -> bool:
    """Whether a column could place rows among ages: ``age``, ``age (ka BP)``, ``Ma`` or ``year CE``."""
    said = set(words(name))
    bare = bool(said) and said <= {"age", "ka", "ma", "kyr", "myr", "year", "years", "yr", "ce", "ad"}
    return (bare or is_age_name(name)) and not is_age_error(name)


def in_words(data: Observations, time: object) -> str:
    """A time like those of `data.index` for a message; an age has its unit."""
    return show_time(time) if data.ages is None else f"{show_time(time)} {data.ages}"


def clock_in_words(data: Observations, number: float) -> str:
    """The same for a time like those of `data.times`."""
    return in_words(data, data.to_index(np.array([number]))[0])


def with_age_unit(result: xr.Dataset, data: Observations) -> xr.Dataset:
    """An answer whose `time` says if it holds ages. Its arrays are then read as ages again."""
    if data.ages is None:
        return result
    return result.assign_coords(time=result["time"].assign_attrs(long_name="age", units=str(data.ages)))
