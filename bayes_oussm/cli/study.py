"""What a command fits: the data and their events, less any rows that are held out."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_oussm.cli import printing
from bayes_oussm.cli.modelling import Modelling
from bayes_oussm.cli.reading import Loader
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bayes_oussm.data.observations import Observations
    from bayes_oussm.model.dynamics.links import Link
    from bayes_oussm.results.fit import Fit

_EFFORTS = {"depth", "total", "exposure", "effort", "trials", "library size", "read depth", "total reads"}


@dataclass(frozen=True)
class Study:
    data: Observations
    later: Observations | None
    events: pd.DataFrame | None
    later_events: pd.DataFrame | None
    links: dict[str, list[Link]]  # by the name of each file
    paths: list[Path]  # of every file that was read
    warnings: tuple[str, ...]  # that have been said

    @classmethod
    def read(cls, load: Loader, modelling: Modelling, holdout: float | None) -> Study:
        events = modelling.events
        if events is not None and _same(events, load.path):
            raise InputError(
                "--events takes a file of its own, with name and start, beside that of the data."
            )
        whole = _data(load)
        counted = modelling.counted(whole.series)
        said = printing.say_what_was_read(whole, counted)
        printing.say_warnings(_forgotten_flags(whole, counted))
        table = None if events is None else events_in(events, whole, load.options.get("date_format"))
        links = _links_in(modelling.links or [], whole)
        paths = [*load.paths, *filter(None, [events]), *(modelling.links or [])]
        if not holdout:
            return cls(whole, None, table, None, links, paths, said)
        early, later = _split(whole, holdout)
        if table is None:
            return cls(early, later, None, None, links, paths, said)
        return cls(early, later, *_split_events(table, whole, early), links, paths, said)

    def add_later_events(self, fit: Fit) -> None:
        """Those among the held-out rows leave the likelihood as it is, but every prediction needs them."""
        model = fit.model
        if self.later_events is not None and model.drives.events:
            own = self.later_events[self.later_events["name"].isin(model.drives.events)]
            drives = model.drives.planned(own if len(own) else None, model.data)
            fit.model = model.holding(model.specification.changed(drives=drives))


def events_in(path: Path, data: Observations, date_format: str | None = None) -> pd.DataFrame:
    """The events in a file, whose dates are written as the data's are, or else in a way that is evident."""
    from bayes_oussm.data.describe import count
    from bayes_oussm.data.names import listing
    from bayes_oussm.readers.events import read_events

    with about_file("--events", path), _warnings_said():
        try:
            table = read_events(path, data, date_format=date_format)
        except InputError:
            if date_format is None:
                raise
            table = read_events(path, data)
        printing.say(f"Read {count(len(table), 'event')}: {listing(table['name'].unique().tolist())}.")
    return table


def _links_in(paths: list[Path], data: Observations) -> dict[str, list[Link]]:
    from bayes_oussm.data.describe import count
    from bayes_oussm.readers.links import read_links

    found = {}
    for path in paths:
        name = path.stem if len({each.stem for each in paths}) == len(paths) else str(path)
        if name in found:
            raise InputError(f"--links names {path} twice.")
        with about_file("--links", path), _warnings_said():
            found[name] = read_links(path, data.series)
            printing.say(f"Read {count(len(found[name]), 'link')} from {path.name}.")
    return found


@contextmanager
def _warnings_said() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    printing.say_warnings(dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning))


@contextmanager
def about_file(flag: str, path: Path) -> Iterator[None]:
    """With several files in a command, a message must say which of them it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{flag} {path.name}: {error}") from None


def _same(first: Path, second: Path) -> bool:
    try:
        return first == second or first.expanduser().samefile(second.expanduser())
    except OSError:
        return False


def _data(load: Loader) -> Observations:
    """Refuses a table of events, whose ends and doses could otherwise pass for series."""
    try:
        data = load()
    except InputError:
        _refuse_events(load.path)
        raise
    if {name.lower() for name in data.series} <= {"start", "end", "dose"}:
        _refuse_events(load.path)
    return data


def _refuse_events(path: Path) -> None:
    import re

    try:
        if not path.is_file():  # A pipe cannot be read twice.
            return
        with path.open(errors="replace", encoding="utf-8-sig") as file:
            headings = set(re.findall(r"\w+", file.readline(1000).lower()))
    except OSError:
        return
    if {"name", "start"} <= headings <= {"name", "start", "end", "dose", "subject", "lasting"}:
        raise InputError(
            f"{path.name} is a table of events. Give the measurements first, and this after --events."
        ) from None


def _forgotten_flags(data: Observations, counted: list[str]) -> Iterator[str]:
    """Columns that seem to say how the others were measured, but were not named as such."""
    import numpy as np

    from bayes_oussm.data.names import words

    if counted and data.exposure is None and data.depth is None:
        for name in (*data.series, *(name for name, reason in data.source.left_out if reason != "as asked")):
            if " ".join(words(name)) in _EFFORTS:
                yield f"The counts have no exposure. If {name!r} is the effort, give it as --exposure."
    for name, values in zip(data.series, data.values.T, strict=True):
        if len(data.series) > 1 and name not in counted and np.isin(values, (-1, 0, 1)).all():
            yield (
                f"{name!r} was taken as a series, but holds only codes. If it marks values that are limits, "
                "give --censored SERIES=COLUMN; if it marks a condition, --covariates or --inputs."
            )


def _split(data: Observations, holdout: float) -> tuple[Observations, Observations]:
    """The rows to fit, and those held out."""
    import numpy as np

    early, later = data.split(holdout)
    if np.isnan(later.values).all():
        raise InputError(
            f"--holdout {holdout:g} leaves out no observed value of these {len(data.index)} rows."
        )
    if early.covariates is not None and later.covariates is not None:
        for name, column in later.covariates.select_dtypes(exclude="float").items():
            if unseen := set(column) - set(early.covariates[name]):
                raise _only_held_out(f"Covariate {name!r} is {min(unseen)!r}")
    last = "youngest" if data.ages else "last"
    printing.say(f"Holding out the {last} {len(later.index):,} of {len(data.index):,} rows.")
    return early, later


def _split_events(
    events: pd.DataFrame, whole: Observations, early: Observations
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those that a fitted sample follows, and the rest."""
    import numpy as np
    import pandas as pd

    from bayes_oussm.model.drives import Drives

    Drives.of(whole, events)  # Its refusals hold whatever is held out.
    seen = early.take(~np.isnan(early.values).all(axis=1))
    times = whole.to_numbers(seen.index)
    last = pd.Series(times.max(), events.index)
    if seen.subject is not None:
        own = pd.Series(times).groupby(seen.subject).max()
        last = own.reindex(events["subject"]).set_axis(events.index).fillna(last)
    late = whole.to_numbers(pd.Index(events["start"])) >= last
    if unseen := set(events["name"]) - set(events["name"][~late]):
        raise _only_held_out(f"The event {min(unseen)!r} comes")
    return events[~late], events[late]


def _only_held_out(what: str) -> InputError:
    return InputError(
        f"{what} only in the rows that --holdout leaves out, so these cannot be predicted. Hold out fewer."
    )
