"""A transform as a value that can be saved, and applied again to later data."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.names import listing
from bayes_oussm.errors import InputError

PSEUDOCOUNT = 0.3
LEAP_DAY = 59  # Position of 29 February among the 366 calendar days.


@dataclass(frozen=True, eq=False)
class Step:
    """One transform, with all that is needed to repeat it.

    Attributes
    ----------
    kind : {"log", "log-ratio", "clr", "anomalies"}
    series : tuple of str
        The series that it gives.
    reference : tuple of str
        The series whose total (log-ratio) or geometric mean (clr) divides the others.
    pseudocount : float or None
        What replaces a zero.
    leap_days : {"calendar", "ordinal"} or None
        How anomalies number the days of a year.
    subjects : tuple of str
    climatology : ndarray, shape (max(len(subjects), 1), 366, len(series)), or None
        The mean of each day of the year.
    """

    kind: str
    series: tuple[str, ...]
    reference: tuple[str, ...] = ()
    pseudocount: float | None = None
    leap_days: str | None = None
    subjects: tuple[str, ...] = ()
    climatology: np.ndarray | None = None

    def __str__(self) -> str:
        text = {
            "log": "log",
            "log-ratio": f"log ratio to {'the total of ' * (len(self.reference) > 1)}"
            + listing(self.reference, most=4),
            "clr": f"centred log ratio over {len(self.reference)} parts",
            "anomalies": f"anomalies from the mean of each {self.leap_days} day of the year",
        }[self.kind]
        return text if self.pseudocount is None else f"{text} (zeros count as {self.pseudocount:g})"

    def same_rule(self, other: Step) -> bool:
        """Whether both steps do the same to a series, a climatology apart."""
        rules = [(step.kind, sorted(step.reference), step.pseudocount) for step in (self, other)]
        return rules[0] == rules[1]

    def apply(self, frame: pd.DataFrame, subject: np.ndarray | None = None) -> pd.DataFrame:
        """Transform a table indexed by time that holds `series` and `reference`."""
        own = frame[list(self.series)]
        if self.kind == "anomalies":
            return own - self.seasonal(frame.index, subject)
        logs = self._log(own)
        parts = frame[list(self.reference)]
        if self.kind == "log-ratio":
            _refuse(parts, parts < 0, "is negative, so it is no count")
            total = parts.sum(axis=1, skipna=False).to_frame(" + ".join(self.reference[:3]))
            return logs - self._log(total).to_numpy()
        if self.kind == "clr":
            return logs - self._log(parts).to_numpy().mean(axis=1, keepdims=True)
        return logs

    def seasonal(self, index: pd.Index, subject: np.ndarray | None) -> np.ndarray:
        """The climatology at these dates, shape (n, len(series))."""
        assert self.climatology is not None
        whose = np.zeros(len(index), dtype=int)
        if self.subjects and subject is not None:
            whose = pd.Index(self.subjects).get_indexer(subject)
            if (whose < 0).any():
                raise InputError(f"The subject {str(subject[whose.argmin()])!r} has no day-of-year means.")
        return self.climatology[whose, day_of_year(index, self.leap_days)]

    def _log(self, frame: pd.DataFrame) -> pd.DataFrame:
        _refuse(frame, frame < 0, "is negative and has no logarithm")
        zero = frame == 0
        if self.pseudocount is None:
            _refuse(
                frame,
                zero,
                "has no logarithm. Give --pseudocount (pseudocount=) to stand for zeros; or fit counts "
                "untransformed, with --family poisson or negative_binomial; or, if a zero lies below a "
                "detection limit, write that limit as in <0.5",
            )
        elif zero.to_numpy().any():
            _refuse(
                frame,
                (frame > 0) & (frame < self.pseudocount),
                f"is below the pseudocount of {self.pseudocount:g}, so zeros would count for more. "
                "Give raw counts, or a smaller --pseudocount (pseudocount=)",
            )
            frame = frame.mask(zero, self.pseudocount)
        return np.log(frame)


def _refuse(frame: pd.DataFrame, bad: pd.DataFrame, problem: str) -> None:
    if bad.to_numpy().any():
        row, column = np.argwhere(bad.to_numpy())[0]
        raise InputError(
            f"The value {frame.iat[row, column]:g} of {frame.columns[column]!r} "
            f"at time {show_time(frame.index[row])} {problem}."
        )


def day_of_year(index: pd.Index, leap_days: str | None) -> np.ndarray:
    """Positions from 0 to 365. By the calendar, 1 March is 60 in every year."""
    if isinstance(index, pd.DatetimeIndex):
        day = np.asarray(index.day_of_year) - 1
        skips = ~index.is_leap_year & (day >= LEAP_DAY)
    else:
        day = np.array([date.dayofyr for date in index]) - 1
        skips = np.array([date.month > 2 and date.replace(month=3, day=1).dayofyr == 60 for date in index])
    return day if leap_days == "ordinal" else day + skips


def narrow(steps: Sequence[Step], series: Sequence[str]) -> tuple[Step, ...]:
    """The same steps, giving only what is needed to end with `series`."""
    narrowed: list[Step] = []
    for step in reversed(steps):
        means = step.climatology
        if means is not None:
            means = means[..., [step.series.index(name) for name in series]]
        narrowed.insert(0, replace(step, series=tuple(series), climatology=means))
        series = inputs(narrowed[:1])
    return tuple(narrowed)


def inputs(steps: Sequence[Step]) -> list[str]:
    """The series that the first of these steps needs."""
    return list(dict.fromkeys(steps[0].series + steps[0].reference))


def fingerprint(steps: Sequence[Step]) -> str:
    """Text that is equal for equal transforms, to mark a table as already transformed."""
    means = b"".join(step.climatology.tobytes() for step in steps if step.climatology is not None)
    return ", then ".join(map(str, steps)) + (f" [{hashlib.sha256(means).hexdigest()[:8]}]" if means else "")
