"""The calendars of climate models, whose dates pandas cannot hold. Their times are kept as numbers."""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import SECONDS
from bayes_oussm.errors import InputError
from bayes_oussm.warning_filters import filtered

REAL = ("standard", "gregorian", "proleptic_gregorian")
_DAYS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_ISO = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d))?)?)?)?")


@dataclass(frozen=True)
class Calendar:
    """What the numbers of a time axis count from.

    Attributes
    ----------
    name : str
        A calendar of the CF conventions; or ``"months"``, for real years that are counted in equal twelfths.
    origin : str
        The date of time zero.
    """

    name: str
    origin: str

    def dates(self, numbers: Any, unit: str | None) -> pd.Index:
        """Times in `unit` as cftime's dates."""
        import cftime

        # A conversion of units can leave midnight a few microseconds short, and so on the day before.
        seconds = np.round(np.asarray(numbers, dtype=float) * self._seconds(unit), 3)
        with filtered("ignore", cftime.CFWarning):
            return pd.Index(cftime.num2date(seconds, **self._axis), dtype=object)

    def numbers(self, dates: Any, unit: str | None) -> np.ndarray:
        """The inverse of `dates`."""
        import cftime

        if (other := dates[0].calendar) != self.dates([0], unit)[0].calendar:
            raise InputError(f"These times are on the calendar {other!r}, but the data's is {self.name!r}.")
        return np.asarray(cftime.date2num(list(dates), **self._axis), dtype=float) / self._seconds(unit)

    def span(self, text: str, unit: str | None) -> tuple[float, float] | None:
        """The start of an ISO year, month, day or moment, and that of the next; None for other text."""
        import cftime

        if not (found := _ISO.fullmatch(text.strip())):
            return None
        fields = [int(field) for field in found.groups() if field is not None]
        year, month, day, *clock = (*fields, 1, 1)[: max(len(fields), 3)]
        later = (year + 1, 1) if len(fields) == 1 or month == 12 else (year, month + 1)
        date: Any = partial(cftime.datetime, calendar=self._axis["calendar"])
        try:
            dates = [date(year, month, day, *clock), date(*later, 1)]
        except ValueError:
            raise InputError(f"The calendar {self.name!r} has no date {text}.") from None
        start, end = self.numbers(dates, unit)
        length = (SECONDS["day"] if len(fields) == 3 else 1.0) / self._seconds(unit)
        return start, end if len(fields) < 3 else start + length

    @property
    def _axis(self) -> dict[str, Any]:
        axis = {"units": f"seconds since {self.origin}", "calendar": self.name.replace("months", "360_day")}
        return axis | ({"has_year_zero": True} if re.match(r"0+-", self.origin) else {})

    def _seconds(self, unit: str | None) -> float:
        return unit_seconds(unit or "day", self) * (360 / 365.25 if self.name == "months" else 1)


def unit_seconds(unit: str, calendar: Calendar | None) -> float:
    """The length of a unit of time. That of a month or a year depends on the calendar."""
    if calendar is None or calendar.name not in _DAYS or unit not in ("month", "year"):
        return SECONDS[unit]
    return SECONDS["day"] * _DAYS[calendar.name] / (12 if unit == "month" else 1)


def calendar_of(times: Any) -> Calendar | None:
    """The calendar of cftime's dates, counted from the earliest; None for other times and for real dates."""
    cftime = sys.modules.get("cftime")  # Whoever holds such dates has imported it already.
    if cftime is None or not len(times) or not isinstance(times[0], cftime.datetime):
        return None
    if not all(isinstance(time, cftime.datetime) and time.calendar == times[0].calendar for time in times):
        raise InputError("Times on a model's calendar must all be dates of that one calendar.")
    first = min(times)
    return None if first.calendar in REAL and first.year > 1582 else Calendar(first.calendar, str(first))


def on_calendar(times: Any, calendar: Calendar, unit: str | None) -> Any:
    """cftime's dates and ISO text as numbers on this calendar. Other times stay as they are."""
    if getattr(times, "dtype", np.dtype(object)).kind not in "OU":
        return times
    listed = np.ravel(np.asarray(times, dtype=object))
    if calendar_of(listed) is not None:
        return calendar.numbers(listed, unit)
    spans = [calendar.span(time, unit) if isinstance(time, str) and "-" in time else None for time in listed]
    return [span[0] for span in spans if span] if all(spans) else times
