"""The rows' times and the events' starts and ends as one list of steps, between which u is constant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_oussm.data.limits import check_memory
from bayes_oussm.kalman.schedule import Schedule, schedule
from bayes_oussm.model.grid import Grid, counted

EVERYONE = -1


class Pushes(NamedTuple):
    """Events as arrays of one length, on the data's numeric clock."""

    column: np.ndarray  # which drive
    start: np.ndarray
    end: np.ndarray  # equal to the start for a pulse
    dose: np.ndarray
    subject: np.ndarray  # a code, or EVERYONE

    @classmethod
    def of(
        cls,
        *,
        column: ArrayLike = (),
        start: ArrayLike = (),
        end: ArrayLike = (),
        dose: ArrayLike = (),
        subject: ArrayLike = (),
    ) -> Pushes:
        return cls(
            np.array(column, np.intp),
            np.array(start, float),
            np.array(end, float),
            np.array(dose, float),
            np.array(subject, np.intp),
        )

    def take(self, which: np.ndarray) -> Pushes:
        return Pushes(*(array[which] for array in self))

    def joined(self, other: Pushes) -> Pushes:
        return Pushes(*map(np.concatenate, zip(self, other, strict=True)))

    def for_each(self, subjects: np.ndarray) -> Pushes:
        """Those that reach the subjects with these codes, with a copy for each where all have them."""
        common = np.flatnonzero(self.subject == EVERYONE)
        copies = self.take(np.tile(common, len(subjects)))._replace(subject=subjects.repeat(len(common)))
        return self.take(np.isin(self.subject, subjects)).joined(copies)


class Timeline(NamedTuple):
    """The drives at each step. A row at the very time of a pulse comes before it."""

    held: np.ndarray  # (steps, k): u during the gap that leads to the step
    pulses: np.ndarray  # (steps, k): the doses given at the step
    schedule: Schedule  # over the steps; a subject's first step has an infinite gap
    rows: np.ndarray  # (n,): the step of each row
    first: np.ndarray  # (steps,): 1 at each subject's first row, else 0
    within: np.ndarray | None = None  # (steps,): on a `Grid`, the gap of its schedule in which each step lies
    averaged: tuple[np.ndarray, np.ndarray, np.ndarray] | None = (
        None  # each row and step of a window, and 1 / its width
    )

    def on(self, grid: Grid) -> Timeline:
        """This timeline of a grid's moments as one of its rows, with a gap of its own for each step."""
        own, steps = self.schedule, np.arange(len(self.first))
        begins, finishes = self.rows[grid.begins], self.rows[grid.finishes]
        row, position = counted(finishes - begins)
        widths = (grid.moments[grid.finishes] - grid.moments[grid.begins])[row]
        return self._replace(
            schedule=Schedule(own.gaps[own.gap_index], steps, own.owners[own.gap_index]),
            rows=finishes,
            within=grid.gap[np.searchsorted(self.rows, steps)],
            averaged=(row, begins[row] + position + 1, 1 / widths) if len(row) else None,
        )


def merge(
    times: np.ndarray, subject: np.ndarray, inputs: np.ndarray, pushes: Pushes, k: int, *, apart: bool
) -> Timeline:
    """The timeline of sorted rows with their centred `inputs`, which are the last of the k drives."""
    n = len(times)
    codes, first_rows, counts = np.unique(subject, return_index=True, return_counts=True)
    most = n + 2 * (len(pushes.dose) + len(codes) * int((pushes.subject == EVERYONE).sum()))
    check_memory(8 * most * (4 * k + 12), f"Following the events through {most:,} steps")
    pushes = pushes.for_each(codes)
    last_row = (first_rows + counts - 1)[np.searchsorted(codes, pushes.subject)]
    felt = pushes.start < times[last_row]
    pushes = pushes.take(felt)
    last_row = last_row[felt]
    course = pushes.end > pushes.start
    stops = course & (pushes.end < times[last_row])

    # The sort is stable, and the rows are listed first.
    moments = np.concatenate([times, pushes.start, pushes.end[stops]])
    owners = np.concatenate([subject, pushes.subject, pushes.subject[stops]])
    order = np.lexsort((moments, owners))
    rows, begins, ends = np.split(np.argsort(order), [n, n + len(course)])
    until = rows[last_row]
    until[stops] = ends

    pulses = np.zeros((len(order), k))
    np.add.at(pulses, (begins[~course], pushes.column[~course]), pushes.dose[~course])
    held = _running(pushes.take(course), begins[course], until[course], pulses.shape)
    held[:, k - inputs.shape[1] :] = _carried(inputs, rows, owners[order])
    first = np.zeros(len(order))
    first[rows[first_rows]] = 1.0
    return Timeline(held, pulses, schedule(moments[order], owners[order], apart=apart), rows, first)


def _running(courses: Pushes, begins: np.ndarray, until: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The sum of the doses of the courses that began before each step and last until it."""

    def total(doses: np.ndarray | float) -> np.ndarray:
        changes = np.zeros((shape[0] + 1, shape[1]))
        np.add.at(changes, (begins + 1, courses.column), doses)
        np.subtract.at(changes, (until + 1, courses.column), doses)
        return changes[:-1].cumsum(axis=0)

    # Doses that have come and gone would leave their rounding errors behind.
    return np.where(total(1.0) > 0, total(courses.dose), 0.0)


def _carried(inputs: np.ndarray, rows: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The last value of each input that the subject had before each step, or zero."""
    values = np.full((len(owners), inputs.shape[1]), np.nan)
    values[rows] = inputs
    steps = np.arange(len(owners))[:, None]
    source = np.maximum.accumulate(np.where(np.isnan(values), -1, steps), axis=0)[:-1]
    carried = np.zeros(values.shape)
    own = (source >= 0) & (owners[source] == owners[1:, None])
    carried[1:] = np.where(own, np.take_along_axis(values, source, axis=0), 0.0)
    return carried
