"""What a saved fit is told besides its data: later rows, events, inputs, exposure and a new subject."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bayes_oussm.cli import printing
from bayes_oussm.cli.options import between_commas, option
from bayes_oussm.cli.reading import Loader
from bayes_oussm.cli.study import about_file, events_in
from bayes_oussm.cli.times import Keywords
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bayes_oussm.data.observations import Observations
    from bayes_oussm.results.fit import Fit

_PANEL = "What if"
_DEPTH_NOTE = "Each sample's depth is"

Exposure = Annotated[
    float | None,
    option("--exposure", "N", "Reads, effort or trials at each time; the data's median by default.", _PANEL),
]


@dataclass(frozen=True)
class Plan:
    """The options as typed."""

    events: Annotated[
        Path | None, option("--events", "FILE", "Further events, of the names that were fitted.", _PANEL)
    ] = None
    inputs: Annotated[
        list[str] | None,
        option("--inputs", "NAME=X", "An input's value from the next sample on. Repeatable.", _PANEL),
    ] = None
    exposure: Exposure = None
    new_subject: Annotated[
        str | None,
        option("--new-subject", "NAME", "A subject that was not fitted, from the same population.", _PANEL),
    ] = None

    def add_to(self, fit: Fit, requests: list[Keywords]) -> list[Keywords]:
        """The arguments of `Fit.forecast` or `Fit.simulate`, with those of the plan."""
        events = None if self.events is None else _further_events(fit, self.events)
        inputs = _inputs(fit, self.inputs or [])
        for request in requests:
            add_exposure(fit, request, self.exposure)
            if inputs:
                _check_new(request, "--inputs", bool(set(inputs) & set(request.get("inputs") or ())))
                request["inputs"] = (request.get("inputs") or {}) | inputs
            if events is not None:
                who = request["subject"]
                own = events if who is None else events[events["subject"].fillna(who) == who]
                request["events"] = own if len(own) else None
        return requests


def add_exposure(fit: Fit, request: Keywords, exposure: float | None) -> None:
    if exposure is None:
        return
    if fit.specification.rows.exposure is None:
        raise InputError("This fit has no counts with an exposure, so it has no use for --exposure.")
    _check_new(request, "--exposure", "exposure" in request)
    request["exposure"] = exposure


def _check_new(request: Keywords, flag: str, in_file: bool) -> None:
    if request["times"] is None:
        raise InputError(f"{flag} is for new times: add --times, --horizon or --future.")
    if in_file:
        raise InputError(f"The table of --future has a column for what {flag} gives. Keep one of the two.")


def _inputs(fit: Fit, texts: list[str]) -> dict[str, float]:
    from bayes_oussm.data.names import find

    known = fit.specification.drives.inputs
    if texts and not known:
        raise InputError("This fit has no inputs, so it has no use for --inputs.")
    values: dict[str, float] = {}
    for item in (item for text in texts for item in between_commas(text) or [text]):
        name, _, number = item.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not name or not math.isfinite(value) or (name := find(name, known, "input")) in values:
            raise InputError(f"--inputs takes NAME=NUMBER, once for each input, not {item!r}.")
        values[name] = value
    return values


def _further_events(fit: Fit, path: Path) -> pd.DataFrame:
    """Without those that the fit has, which would otherwise count twice."""
    from bayes_oussm.data.describe import count

    drives = fit.specification.drives
    if not drives.events:
        raise InputError("This fit has no events, so it does not know what those of --events would do.")
    table = events_in(path, fit.data)
    with about_file("--events", path):
        pushes = drives.planned(table, fit.data).pushes
    rows = list(zip(pushes.column, pushes.start, pushes.end, pushes.subject, strict=True))
    fitted = len(drives.pushes.start)
    doses = dict(zip(rows[:fitted], drives.pushes.dose, strict=True))
    new = [doses.get(rows[k]) != pushes.dose[k] for k in range(fitted, fitted + len(table))]
    if not all(new):
        printing.say(f"Leaving out {count(new.count(False), 'event')} that the fit has already.")
    return table[new]


def later_rows(fit: Fit, load: Loader) -> Observations:
    """The rows of a file that follow the fitted ones, read into the columns and the transform of the fit."""
    import numpy as np
    import pandas as pd

    from bayes_oussm.data.describe import count

    data = fit.data
    with about_file("--later-data", load.path):
        read = _read_like(data, load)
        later = data.conform(read)
        if fit.specification.rows.exposure is not None and data.exposure is None and read.depth is not None:
            _check_depth(data, read)
        printing.say(f"Read {read.summary()}")
        printing.say_warnings(read.source.warnings)
        seen = data.take(~np.isnan(data.values).all(axis=1))
        last: float | np.ndarray = data.to_numbers(seen.index).max()
        if seen.subject is not None:
            own = pd.Series(data.to_numbers(seen.index)).groupby(seen.subject).max()
            last = own.reindex(later.subject, fill_value=-np.inf).to_numpy()
        after = data.to_numbers(later.index) > last
        if not after.any():
            raise InputError("None of its rows comes after the fitted ones.")
    if not after.all():
        printing.say(f"Leaving out {count(int((~after).sum()), 'row')} within the fitted data's times.")
    return later.take(after)


def _read_like(data: Observations, load: Loader) -> Observations:
    from bayes_oussm.data.roles import own_column
    from bayes_oussm.data.steps import inputs

    source = data.source
    roles: dict[str, Any] = {
        "columns": inputs(data.transform) if data.transform else list(data.series),
        "covariates": None if data.covariates is None else list(data.covariates),
        "inputs": None if data.inputs is None else list(data.inputs),
        "exposure": source.exposure,
        "known_sd": {series: sd for series, sd in source.known_sd if isinstance(sd, str)},
        "censored": {series: x for series, x in source.censored if x != own_column(series, "censored")},
        "time_unit": data.time_unit,
    }
    first = data.transform[0] if data.transform else None
    if "metadata" in load.options and first is not None and first.kind == "log-ratio":
        # A feature table has no column for the total of a clade, until it is asked for as the reference.
        clades = [name.removeprefix("all ") for name in first.reference]
        roles |= {"columns": list(first.series), "reference": clades}
        roles |= {"transform": first.kind, "pseudocount": first.pseudocount}
    if data.subject is None:
        return load(**roles)
    subject = source.subject or "subject"
    if data.group is None:
        return load(**roles, subject=subject)
    try:
        return load(**roles, subject=subject, group=source.group or "group")
    except InputError:  # The groups of fitted subjects are known.
        return load(**roles, subject=subject)


def _check_depth(data: Observations, later: Observations) -> None:
    """Counts for each read and counts for each read of a reference would differ in silence."""
    fitted, now = ([note for note in x.source.notes if note.startswith(_DEPTH_NOTE)] for x in (data, later))
    if fitted != now:
        raise InputError(
            "Give the --reference that the fit had, and no other. "
            + (f"There: {fitted[0]}" if fitted else "There, each sample's depth is all of its reads.")
        )
