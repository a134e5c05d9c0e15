"""The times at which a saved fit is asked for something: listed, a horizon ahead, or from a file."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bayes_oussm.cli.options import option
from bayes_oussm.errors import InputError, whole_number

if TYPE_CHECKING:
    import pandas as pd

    from bayes_oussm.data.observations import Observations
    from bayes_oussm.data.roles import Roles
    from bayes_oussm.results.fit import Fit

type Keywords = dict[str, Any]  # of a method of the fit

PANEL = "The times, given in one way"
MOST_DEFAULT_STEPS, MOST_STEPS = 1000, 1_000_000

Listed = Annotated[
    str | None, option("--times", "T1,T2", "Numbers, ISO dates or ages, as in the data.", PANEL)
]
Horizon = Annotated[
    float | None,
    option(
        "--horizon", "LENGTH", "This far past the last (youngest) sample, in the unit of the rates.", PANEL
    ),
]
Steps = Annotated[
    int | None, option("--steps", "N", "Equal steps to the horizon; by default, of the typical gap.", PANEL)
]
Future = Annotated[
    Path | None,
    option(
        "--future",
        "FILE",
        "A table of times, with the covariates; perhaps subjects, inputs, exposure and known errors.",
        PANEL,
    ),
]


@dataclass(frozen=True)
class Times:
    """The options as typed."""

    listed: str | None
    horizon: float | None
    steps: int | None
    future: Path | None
    future_flag: str = "--future"

    def check(self, *, required: bool) -> None:
        given = sum(choice is not None for choice in (self.listed, self.horizon, self.future))
        if given > 1 or (required and not given):
            raise InputError("Give one of --times, --horizon and --future, and only one.")
        if self.horizon is not None and not 0 < self.horizon < math.inf:
            raise InputError(f"--horizon must be a positive length of time, not {self.horizon:g}.")
        if self.steps is not None:
            if self.horizon is None:
                raise InputError("--steps needs the --horizon that they divide.")
            whole_number("--steps", self.steps, most=MOST_STEPS)

    def requests(
        self,
        fit: Fit,
        subject: str | None,
        new_subject: str | None = None,
        later: Observations | None = None,
    ) -> list[Keywords]:
        """The `times`, `subject` and other arguments of a method of the fit: once, or for each subject."""
        subjects = _subjects(fit, subject, new_subject, later)
        if self.future is not None:
            requests = _from_file(fit, self.future, subjects, self.future_flag)
        elif (needed := fit.specification.regression.covariates) and (self.listed, self.horizon) != (
            None,
            None,
        ):
            raise InputError(
                f"The mean depends on {', '.join(needed)}. Give their values at each time with "
                f"{self.future_flag} FILE."
            )
        elif new_subject is not None and (self.listed, self.horizon) == (None, None):
            raise InputError("A new subject needs times: give --times, --horizon or --future.")
        else:
            if self.horizon is None and subject is None and new_subject is None:
                subjects = [None]
            requests = [{"times": self._of(fit, who, later), "subject": who} for who in subjects]
        return requests if later is None else [request | {"later_data": later} for request in requests]

    def _of(self, fit: Fit, subject: str | None, later: Observations | None) -> pd.Index | None:
        import numpy as np

        data = fit.data
        if self.listed is not None:
            return data.as_index([time.strip() for time in self.listed.split(",") if time.strip()])
        if self.horizon is None:
            return None
        rows = data if later is None else later
        last = data.to_numbers(
            rows.index[rows.subject == subject] if subject in rows.subjects else rows.index
        ).max()
        steps = self.steps or max(
            round(min(self.horizon / fit.specification.sampling.gap, MOST_DEFAULT_STEPS)), 1
        )
        return data.to_index(last + self.horizon * np.arange(1, steps + 1) / steps)


def _subjects(fit: Fit, subject: str | None, new: str | None, later: Observations | None) -> list[str | None]:
    """Whom the answer is for. A stranger must be called new, so that no misspelling passes for one."""
    from bayes_oussm.data.names import fold, listing

    fitted = fit.specification.subjects
    known = fitted if later is None else later.subjects
    if new is not None:
        if subject is not None or later is not None:
            other = "--subject" if later is None else "--later-data, whose subjects may be new"
            raise InputError(f"Give --new-subject or {other}; not both.")
        if not fitted:
            raise InputError("This fit has no subjects, so it knows no population for --new-subject.")
        if fold(new) in map(fold, fitted):
            raise InputError(f"The subject {new!r} was fitted. Ask for it with --subject.")
        return [new]
    if subject is None or subject in known:
        return list(known or [None]) if subject is None else [subject]
    where = "The fit has" if later is None else "The later data have"
    hint = " forecast and simulate take one that was not fitted as --new-subject." * (
        bool(fitted) and later is None
    )
    raise InputError(f"{where} no subject {subject!r}, but {listing(known) or 'no subjects at all'}.{hint}")


def _from_file(fit: Fit, path: Path, subjects: list[str | None], flag: str) -> list[Keywords]:
    """Without a column of subjects, each subject gets every row."""
    from bayes_oussm.data.names import fold, label

    table, roles = _read(fit, path, flag)
    column = roles.subject
    requests = []
    if column is not None:
        table[column] = table[column].map(label)
        for name in set(table[column]) - set(subjects):
            fit.specification.subject_number(name)
    for who in subjects:
        own = table if column is None else table[table[column] == who]
        if not len(own):
            continue
        columns = {fold(name): values.tolist() for name, values in own.items()}
        request = {"times": own.index, "subject": who}
        for role, names in (("covariates", roles.covariates), ("inputs", roles.inputs)):
            if names:
                request[role] = {name: columns[fold(name)] for name in names}
        if roles.known_sd:
            request["known_sd"] = {series: columns[fold(name)] for series, name in roles.known_sd.items()}
        requests.append(request | ({"exposure": columns[fold(roles.exposure)]} if roles.exposure else {}))
    if not requests:
        raise InputError(f"{path.name} has no row for the subject {subjects[0]!r}.")
    return requests


def _read(fit: Fit, path: Path, flag: str) -> tuple[pd.DataFrame, Roles]:
    """The columns of a table that the fit can use, indexed by time, and what each of them is."""
    from bayes_oussm.data.ages import ages_in
    from bayes_oussm.data.names import fold
    from bayes_oussm.data.roles import Roles
    from bayes_oussm.readers.files import FORMAT_NAMES, open_file
    from bayes_oussm.readers.layout import samples
    from bayes_oussm.readers.request import Request
    from bayes_oussm.readers.tables import load_table
    from bayes_oussm.readers.times import time_columns
    from bayes_oussm.results.times import names_ages

    roles = Roles(covariates=fit.specification.regression.covariates)
    name, kind, content = open_file(path)
    if kind in ("netcdf", "biom"):
        raise InputError(f"{flag} takes a table, but {name} is {FORMAT_NAMES[kind]}.")
    table = load_table(name, kind, content, Request(roles))
    wanted = {fold(fit.data.source.subject), "subject"} if fit.specification.subjects else set()
    column = next((name for name in table.cells.columns if fold(name) in wanted), None)
    present = set(map(fold, table.cells.columns))
    efforts = (
        [] if fit.specification.rows.exposure is None else [fit.data.source.exposure or "depth", "exposure"]
    )
    roles = replace(
        roles,
        subject=column,
        inputs=[name for name in fit.specification.drives.inputs if fold(name) in present],
        exposure=next((name for name in efforts if fold(name) in present), None),
        known_sd={
            series: name
            for series, name in fit.data.source.known_sd
            if isinstance(name, str) and fold(name) in present and series in fit.data.series
        },
    )
    if fit.data.index.dtype.kind == "M":
        return samples(table, Request(roles), []), roles
    # The fit says what the numbers are: they become neither dates nor ages here, and keep their heading.
    request, taken = (
        Request(roles, date_format="number", ages=False),
        roles.among(table.cells.columns).columns,
    )
    aged = [name for name in table.cells if names_ages(name) and name not in taken]
    time = aged if fit.data.ages and len(aged) == 1 else time_columns(table, request, taken)
    frame = samples(table, replace(request, time=time), [])
    return frame.rename_axis(time[0]) if fit.data.ages or ages_in(time[0]) else frame, roles
