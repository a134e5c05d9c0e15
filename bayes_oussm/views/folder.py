"""A folder of results: the fit, tidy tables and the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayes_oussm.data.output import check_output, write_whole
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import tables
from bayes_oussm.views.answers import Answers
from bayes_oussm.views.forking import meanwhile

if TYPE_CHECKING:
    from bayes_oussm.results.checks.check import Check

FIT, REPORT = "fit.nc", "report.html"
DRAWS = 400  # of a posterior, for the tables by row
TABLES = (
    "rates.csv",
    "parameters.csv",
    "subject_rates.csv",
    "contrast.csv",
    "contrast_amplitude.csv",
    "contrast_noise.csv",
    "coefficients.csv",
    "comparison.csv",
    "stability.csv",
    "interactions.csv",
    "recovery.csv",
    "equilibrium.csv",
    "responses.csv",
    "smoothed.csv",
    "states.csv",
    "one_step.csv",
    "one_step_holdout.csv",
    "checks.csv",
    "outliers.csv",
    "unrelated_rows.csv",
)


def checked_target(path: Path, *, overwrite: bool, inputs: Sequence[Path]) -> Path:
    """The real path of a file that may be written, and that is none of the `inputs` under any name."""
    path = path.expanduser()
    try:
        for source in map(Path.expanduser, inputs):
            if path.exists() and source.exists() and path.samefile(source):
                raise InputError(f"{path} is an input, and would be overwritten. Choose another --out.")
        return check_output(path, overwrite=overwrite)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@dataclass(frozen=True)
class Folder:
    """Holds the results of one run at a time. Files with other names are never touched."""

    path: Path
    overwrite: bool

    @classmethod
    def prepared(cls, path: Path, *, overwrite: bool, inputs: Sequence[Path] = ()) -> Folder:
        """Make the folder, and refuse now whatever would fail after a long fit."""
        path = path.expanduser()
        try:
            path.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise InputError(f"{path} is a file, but --out takes a folder.") from None
        except OSError as error:
            raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None
        for name in (FIT, REPORT, *TABLES):
            checked_target(path / name, overwrite=overwrite, inputs=inputs)
        return cls(path, overwrite)

    def save(self, fit: Fit) -> None:
        """Write the fit, and then drop the results of an earlier one, which would pass for its own."""
        fit.save(self.path / FIT, overwrite=self.overwrite)
        if self.overwrite:
            for name in (REPORT, *TABLES):
                (self.path / name).unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        write_whole(check_output(self.path / name, overwrite=self.overwrite), text.encode())

    @contextmanager
    def describing(self, answers: Answers) -> Iterator[Callable[[], Check]]:
        """Start on the check and the figures. Yields what writes the tables and the report after them."""
        from bayes_oussm.views import page

        def finish() -> Check:
            for name, table in _tables(answers):
                self.write(name, tables.to_csv(table))
            try:
                responses = page.responses(answers)
                check, pictures = waited_for()
            except Exception:  # A figure that fails must not cost the check.
                self._write_check(answers.check, answers.fit)
                raise
            self._write_check(check, answers.fit)
            self.write(REPORT, page.render(answers, check, pictures | responses))
            return check

        with meanwhile(lambda: page.checked(answers)) as waited_for:
            yield finish

    def _write_check(self, check: Check, fit: Fit) -> None:
        self.write("checks.csv", tables.to_csv(tables.flat(check.tests)))
        self.write("outliers.csv", tables.to_csv(tables.with_age_unit(tables.flat(check.outliers), fit)))


def _tables(answers: Answers) -> Iterator[tuple[str, pd.DataFrame]]:
    """One at a time and the cheapest first, so that a failure keeps those before it."""
    fit, level = answers.fit, answers.level
    yield "rates.csv", fit.rates(level=level).reset_index()
    yield "parameters.csv", fit.summary(level=level).reset_index()
    if fit.specification.pooling == "partial":
        yield "subject_rates.csv", tables.subject_rates(fit, level)
    for of in fit.specification.options.varying if fit.specification.groups else ():
        yield "contrast.csv" if of == "speed" else f"contrast_{of}.csv", tables.contrast(fit, level, of)
    if fit.specification.regression.terms:
        yield "coefficients.csv", tables.coefficients(fit, level)
    if answers.comparison is not None:
        yield "comparison.csv", tables.flat(answers.comparison.table)
    for name, table in answers.tidy().items():
        yield f"{name}.csv", tables.with_age_unit(table, fit) if "time" in table else table
    yield "responses.csv", answers.responses()
    for name, table in _by_time(answers):
        yield name, tables.with_age_unit(table, fit)


def _by_time(answers: Answers) -> Iterator[tuple[str, pd.DataFrame]]:
    fit, level = answers.fit, answers.level
    smoothed = fit.smooth(level=level, draws=DRAWS)
    yield "smoothed.csv", tables.by_cell(smoothed)
    yield "states.csv", tables.states(smoothed)
    yield "one_step.csv", tables.by_cell(fit.one_step(level=level, draws=DRAWS))
    if answers.held_out is not None:
        yield "one_step_holdout.csv", tables.by_cell(answers.held_out)
