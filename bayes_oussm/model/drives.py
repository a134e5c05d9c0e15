"""u(t), the known pushes on the state: events, the shifts that they may leave, and measured inputs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.columns import as_complete
from bayes_oussm.data.describe import event_name
from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.names import as_list, find, fold, listing
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.model.timeline import Pushes, Timeline, merge

MAX_DRIVES = 200
# An event that ended this many spans of the record before it began is taken to be on another clock.
FARTHEST = 10


def lasting_name(event: str) -> str:
    """The name of the drive for the shift that an event leaves."""
    return f"{event} (lasting)"


@dataclass(frozen=True, eq=False)
class Drives:
    """The k columns of u: the events by name, then their lasting shifts, then the inputs. False if k = 0.

    Attributes
    ----------
    names : tuple of str
    kinds : tuple of str
        ``"course"``, ``"pulse"``, ``"lasting"`` or ``"input"``. A name with courses and pulses is a course.
    scales : ndarray, shape (k,)
        A typical dose, or an input's standard deviation; positive.
    durations : ndarray, shape (k,)
        The typical length of a course; 0 for a pulse, and infinite for a lasting shift or an input.
    centres : ndarray, shape (inputs,)
        The mean of each input, which is taken off it.
    pushes : Pushes
        Every event. A lasting shift is a course from its event's end that never stops.
    """

    names: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    scales: np.ndarray = field(default_factory=lambda: np.empty(0))
    durations: np.ndarray = field(default_factory=lambda: np.empty(0))
    centres: np.ndarray = field(default_factory=lambda: np.empty(0))
    pushes: Pushes = field(default_factory=Pushes.of)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def events(self) -> tuple[str, ...]:
        """The names of the courses and pulses."""
        return self.names[: self.kinds.count("course") + self.kinds.count("pulse")]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return self.names[len(self) - len(self.centres) :]

    @classmethod
    def of(cls, data: Observations, table: pd.DataFrame | None = None) -> Drives:
        """The drives of the inputs of `data` and of a table from `read_events`, if the data can show them."""
        inputs = _inputs(data)
        named = [] if table is None else table["name"].unique().tolist()
        left = [] if table is None else table["name"][table["lasting"].fillna(False)].unique().tolist()
        names = (*named, *(lasting_name(name) for name in named if name in left), *inputs)
        if not names:
            return cls()
        _check_names(names, data)
        pushes = Pushes.of()
        if table is not None:
            _check_times(table, data)
            pushes = _pushes(table.fillna({"dose": 1.0, "lasting": False}), names, data)
        typical = [_typical(pushes.take(pushes.column == j)) for j in range(len(names) - len(inputs))]
        typical += [_Typical("input", values.std(), np.inf) for values in inputs.values()]
        kinds, scales, durations = zip(*typical, strict=True)
        centres = np.array([values.mean() for values in inputs.values()])
        drives = cls(names, kinds, np.array(scales), np.array(durations), centres, pushes)
        _check_told_apart(drives, data)
        return drives

    def planned(self, table: pd.DataFrame | None, data: Observations) -> Drives:
        """The same columns with the further events of a table that `read_events` has read for `data`.

        Unless the table says otherwise, each has the typical dose of its name, and leaves a lasting shift if
        that name has one.
        """
        if table is None:
            return self
        if not self.events:
            raise InputError("The fit has no events, so it does not know what a planned one would do.")
        spelt = {name: find(name, self.events, "fitted event") for name in table["name"].unique()}
        names = table["name"].map(spelt)
        shifts = names.map(lasting_name).isin(self.names)
        doses = names.map({name: self.usual_dose(name) for name in spelt.values()})
        table = table.assign(name=names).fillna({"dose": doses, "lasting": shifts})
        if (unknown := table["lasting"] & ~shifts).any():
            raise InputError(
                f"{event_name(table, int(unknown.argmax()))} has a lasting shift, but none was fitted."
            )
        return replace(self, pushes=self.pushes.joined(_pushes(table, self.names, data)))

    def without(self, names: Any) -> Drives:
        """The same columns, with a dose of zero for these events and for the shifts that they leave."""
        known = self.names[: len(self) - len(self.centres)]
        gone = [find(name, known, "event") for name in as_list(names)]
        columns = [j for j, name in enumerate(known) if name in gone or name in map(lasting_name, gone)]
        doses = np.where(np.isin(self.pushes.column, columns), 0.0, self.pushes.dose)
        return replace(self, pushes=self.pushes._replace(dose=doses))

    def usual_dose(self, name: str) -> float:
        """The scale of a drive, with a minus sign if it was only ever given in negative doses."""
        column = self.names.index(name)
        doses = self.pushes.dose[self.pushes.column == column]
        return float(self.scales[column]) * (-1 if doses.any() and (doses <= 0).all() else 1)

    def timeline(
        self, times: np.ndarray, subject_codes: np.ndarray, inputs: np.ndarray | None, *, apart: bool
    ) -> Timeline:
        """The drives around rows that are sorted by subject and then by time.

        `inputs` has the shape (n, inputs) and is not centred; where it is NaN, the value before is held.
        Before a subject's first value, an input is at its mean. With `apart`, subjects share no gaps.
        """
        shape = (len(times), len(self.centres))
        inputs = np.full(shape, np.nan) if inputs is None else np.asarray(inputs, float).reshape(shape)
        return merge(times, subject_codes, inputs - self.centres, self.pushes, len(self), apart=apart)

    def table(self, data: Observations) -> pd.DataFrame:
        """The events, as `read_events` gives them."""
        own = self.pushes.take(self.pushes.column < len(self.events))
        shifts = {(self.names[j], start, who) for j, start, _, _, who in zip(*self.pushes, strict=True)}
        names = [self.names[j] for j in own.column]
        ends = zip(map(lasting_name, names), own.end, own.subject, strict=True)
        return pd.DataFrame(
            {
                "name": names,
                "start": data.to_index(own.start),
                "end": data.to_index(own.end).where(own.end > own.start),
                "dose": own.dose,
                "subject": [None if who < 0 else data.subjects[who] for who in own.subject],
                "lasting": [end in shifts for end in ends],
            }
        )

    def to_json(self) -> dict[str, Any]:
        """Plain values for `from_json`. Infinity, which JSON lacks, is None."""
        numbers = {name: _plain(getattr(self, name)) for name in ("scales", "durations", "centres")}
        pushes = {name: _plain(array) for name, array in self.pushes._asdict().items()}
        return {"names": list(self.names), "kinds": list(self.kinds), **numbers, "pushes": pushes}

    @classmethod
    def from_json(cls, saved: dict[str, Any] | None) -> Drives:
        """The inverse of `to_json`; no drives for None."""
        if saved is None:
            return cls()
        pushes = Pushes.of(**{name: _floats(values) for name, values in saved["pushes"].items()})
        numbers = {name: _floats(saved[name]) for name in ("scales", "durations", "centres")}
        return cls(tuple(saved["names"]), tuple(saved["kinds"]), pushes=pushes, **numbers)


class _Typical(NamedTuple):
    kind: str
    scale: float
    duration: float


def _typical(pushes: Pushes) -> _Typical:
    """What the pushes of one column are like. A dose of zero, as for a placebo, says nothing of that."""
    pushes = pushes.take(pushes.dose != 0) if pushes.dose.any() else pushes
    courses = pushes.take(pushes.end > pushes.start)
    if not len(courses.dose):
        return _Typical("pulse", float(np.median(np.abs(pushes.dose))), 0.0)
    length = float(np.median(courses.end - courses.start))
    return _Typical(
        "course" if length < np.inf else "lasting", float(np.median(np.abs(courses.dose))), length
    )


def _plain(array: np.ndarray) -> list[float | None]:
    return [None if value == np.inf else value for value in array.tolist()]


def _floats(values: list[float | None]) -> np.ndarray:
    return np.array([np.inf if value is None else value for value in values], float)


def _codes(data: Observations) -> np.ndarray:
    return np.zeros(len(data.index), np.intp) if data.subject is None else pd.factorize(data.subject)[0]


def _inputs(data: Observations) -> dict[str, np.ndarray]:
    inputs = {}
    for name, column in () if data.inputs is None else data.inputs.items():
        values = as_complete(column.set_axis(data.index), "input")
        if not np.diff(values)[np.diff(_codes(data)) == 0].any():
            raise InputError(
                f"The input {name!r} never changes{' within a subject' * bool(data.subjects)}, "
                "so its effect cannot be told from the mean. Leave it out of --inputs (inputs=)."
            )
        if not 1e-60 < np.ptp(values) < 1e60:
            raise InputError(f"The input {name!r} varies by {np.ptp(values):g}, too extreme. Rescale it.")
        inputs[str(name)] = values
    return inputs


def _pushes(events: pd.DataFrame, names: tuple[str, ...], data: Observations) -> Pushes:
    """The rows of a table from `read_events` whose doses and `lasting` are filled in."""
    columns = pd.Index(names)
    pushes = Pushes.of(
        column=columns.get_indexer(events["name"]),
        start=data.to_numbers(pd.Index(events["start"])),
        end=data.to_numbers(pd.Index(events["end"].fillna(events["start"]))),
        dose=events["dose"],
        subject=pd.Index(data.subjects, dtype=str).get_indexer(events["subject"]),
    )
    shifts = pushes._replace(
        column=columns.get_indexer(events["name"].map(lasting_name)),
        start=pushes.end,
        end=np.full(len(events), np.inf),
    )
    return pushes.joined(shifts.take(events["lasting"].to_numpy(bool)))


def _check_names(names: tuple[str, ...], data: Observations) -> None:
    if len(names) > MAX_DRIVES:
        raise InputError(
            f"There are {len(names):,} events by name, lasting shifts and inputs, past the limit of "
            f"{MAX_DRIVES}. Events of one name share their effect."
        )
    taken = dict.fromkeys(map(fold, data.series), "a series")
    for name in names:
        if fold(name) in taken:
            raise InputError(f"The event or input {name!r} has the name of {taken[fold(name)]}. Rename it.")
        taken[fold(name)] = "another one"


def _check_times(events: pd.DataFrame, data: Observations) -> None:
    seen = data.take(~np.isnan(data.values).all(axis=1))
    if not len(seen.index):
        raise InputError("The data hold no values.")
    times = data.to_numbers(seen.index)
    first, last = times.min(), times.max()
    latest = pd.Series(last, events.index)
    if data.subjects:
        by_subject = pd.Series(times).groupby(seen.subject).max().reindex(data.subjects, fill_value=first)
        latest = by_subject.reindex(events["subject"]).set_axis(events.index).fillna(latest)
    start = data.to_numbers(pd.Index(events["start"]))
    end = data.to_numbers(pd.Index(events["end"].fillna(events["start"])))
    lasting = events["lasting"].fillna(False)
    for bad, problem in (
        (start >= latest, "has no sample after it. A forecast takes events that are yet to come"),
        (lasting & (end >= latest), "has no sample after its end, which a lasting shift needs"),
        (
            (first - end) / FARTHEST > last - first,
            "lies so long before the data that it seems on another clock",
        ),
    ):
        if bad.any():
            oldest, youngest = map(show_time, seen.index[[times.argmin(), times.argmax()]])
            raise InputError(
                f"{event_name(events, int(bad.argmax()))} {problem}. "
                f"The samples run from {oldest} to {youngest}."
            )


def _check_told_apart(drives: Drives, data: Observations) -> None:
    """Refuse drives whose responses at the samples are dependent, whatever Θ is.

    The response is known from what each gap between samples adds to it, so those additions are compared, at
    one slow rate. Two pulses within one gap fail this test, though their times differ.
    """
    line = drives.timeline(data.times, _codes(data), data.inputs, apart=False)
    check_memory(4 * line.held.nbytes, f"A model with {len(drives)} events and inputs")
    gaps = line.schedule.gaps[line.schedule.gap_index]
    record = np.cumsum(np.isinf(gaps))
    gaps = np.where(np.isinf(gaps), 0.0, gaps)
    samples = line.rows[~np.isnan(data.values).all(axis=1)]
    steps = np.arange(samples.max(initial=-1) + 1)
    following = np.searchsorted(samples, steps)
    clock = np.cumsum(gaps)
    waits = clock[samples[following]] - clock[steps]
    slow = max(waits.max(initial=0.0), gaps.max()) or 1.0
    weights = np.exp(-waits / slow) * (record[samples[following]] == record[steps])
    pushed = line.pulses[steps] - slow * np.expm1(-gaps[steps, None] / slow) * line.held[steps]
    added = np.zeros((max(len(samples), len(drives)), len(drives)))
    np.add.at(added, following, weights[:, None] * pushed)
    sizes = np.linalg.norm(added, axis=0)
    if not sizes.all():
        raise InputError(
            f"{drives.names[sizes.argmin()]!r} is zero before every sample, so it has no effect."
        )
    _, values, directions = np.linalg.svd(added / sizes, full_matrices=False)
    if values[-1] < 1e-8:
        alike = [name for name, share in zip(drives.names, directions[-1], strict=True) if abs(share) > 1e-6]
        raise InputError(
            f"The effects of {listing(alike)} cannot be told apart: the samples never see one without the "
            "rest. Give such events one name, or leave one out."
        )
