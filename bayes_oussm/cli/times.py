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

    from bayes_oussm.results.fit import Fit

_PANEL = "The times: give one of --times, --horizon and --future"
MOST_DEFAULT_STEPS, MOST_STEPS = 1000, 1_000_000

Listed = Annotated[
    str | None, option("--times", "T1,T2", "Numbers or ISO dates on the data's clock.", _PANEL)
]
Horizon = Annotated[
    float | None, option("--horizon", "LENGTH", "This far past the last sample, in the unit of time.", _PANEL)
]
Steps = Annotated[
    int | None, option("--steps", "N", "Equal steps to the horizon; by default, of the typical gap.", _PANEL)
]
Future = Annotated[
    Path | None,
    option(
        "--future", "FILE", "A table of times, with the covariates at each, and perhaps subjects.", _PANEL
    ),
]


@dataclass(frozen=True)
class Times:
    """The options as typed."""

    listed: str | None
    horizon: float | None
    steps: int | None
    future: Path | None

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

    def requests(self, fit: Fit, subject: str | None) -> list[dict[str, Any]]:
        """The `times`, `subject` and `covariates` for a method of the fit: once, or for each subject."""
        subjects: list[Any] = list(fit.model.subjects) or [None]
        if subject is not None:
            subjects = [fit.model.subjects[fit.model.subject_number(subject)]]
        if self.future is not None:
            return _from_file(fit, self.future, subjects)
        if (needed := fit.model.regression.covariates) and (self.listed, self.horizon) != (None, None):
            raise InputError(
                f"The mean depends on {', '.join(needed)}. Give their values at each time with --future FILE."
            )
        if self.horizon is None:
            subjects = [subject]
        return [{"times": self._of(fit, who), "subject": who} for who in subjects]

    def _of(self, fit: Fit, subject: str | None) -> pd.Index | None:
        import numpy as np

        data = fit.data
        if self.listed is not None:
            return data.as_index([time.strip() for time in self.listed.split(",") if time.strip()])
        if self.horizon is None:
            return None
        last = (data.times if subject is None else data.times[data.subject == subject]).max()
        steps = self.steps or max(round(min(self.horizon / fit.model.sampling.gap, MOST_DEFAULT_STEPS)), 1)
        return data.to_index(last + self.horizon * np.arange(1, steps + 1) / steps)


def _from_file(fit: Fit, path: Path, subjects: list[Any]) -> list[dict[str, Any]]:
    """Without a column of subjects, each subject gets every row."""
    from bayes_oussm.data.names import fold, label

    table, column = _read(fit, path)
    needed, requests = fit.model.regression.covariates, []
    if column is not None:
        table[column] = table[column].map(label)
        for name in table[column].unique():
            fit.model.subject_number(name)
    for who in subjects:
        own = table if column is None else table[table[column] == who]
        if not len(own):
            continue
        columns = {fold(name): values.tolist() for name, values in own.items()}
        covariates = {name: columns[fold(name)] for name in needed}
        requests.append({"times": own.index, "subject": who, "covariates": covariates or None})
    if not requests:
        raise InputError(f"{path.name} has no row for the subject {subjects[0]!r}.")
    return requests


def _read(fit: Fit, path: Path) -> tuple[pd.DataFrame, str | None]:
    """The covariates and subjects in a table, indexed by time, and the name of its column of subjects."""
    from bayes_oussm.data.names import fold
    from bayes_oussm.data.readers.files import FORMAT_NAMES, open_file
    from bayes_oussm.data.readers.layout import samples
    from bayes_oussm.data.readers.request import Request
    from bayes_oussm.data.readers.tables import load_table
    from bayes_oussm.data.roles import Roles

    roles = Roles(covariates=fit.model.regression.covariates)
    name, kind, content = open_file(path)
    if kind in ("netcdf", "biom"):
        raise InputError(f"--future takes a table, but {name} is {FORMAT_NAMES[kind]}.")
    table = load_table(name, kind, content, Request(roles))
    wanted = {fold(fit.data.source.subject), "subject"} if fit.model.subjects else set()
    column = next((name for name in table.cells.columns if fold(name) in wanted), None)
    # Numbers that the fit took as they are must not become dates here.
    spelling = None if fit.data.index.dtype.kind == "M" else "number"
    return samples(table, Request(replace(roles, subject=column), date_format=spelling), []), column
