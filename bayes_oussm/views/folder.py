"""A folder of results: the fit, tidy tables and the report."""

from __future__ import annotations

import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayes_oussm.data.output import check_output, drafts_of, write_whole
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import tables
from bayes_oussm.views.answers import Answers
from bayes_oussm.views.forking import meanwhile

if TYPE_CHECKING:
    from bayes_oussm.results.checks.check import Check

FIT, REPORT = "fit.nc", "report.html"
FITS, UNFINISHED = "fits", "unfinished"  # folders: of a comparison's fits, and of what stopped runs have done
_SAVING = "saving"  # among a run's unfinished work, says that the results in the folder are its own
DRAWS = 400  # of a posterior, for the tables by row
TABLES = (
    "rates.csv",
    "parameters.csv",
    "by_series.csv",
    "change.csv",
    "subject_rates.csv",
    "contrast.csv",
    "contrast_amplitude.csv",
    "contrast_noise.csv",
    "coefficients.csv",
    "comparison.csv",
    "stability.csv",
    "standardized_stability.csv",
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
    "robustness.csv",
    "spectrum.csv",
    "skill.csv",
)
FIGURES = "figures"  # the folder for those of the report, as SVG files of these names
_FIGURE_NAMES = re.compile(
    r"half_lives|eigenvalues|series|loadings|(cross_)?correlation|one_step|residuals|by_series|change|"
    r"comparison|subjects|spectrum|skill|optimal_growth|network|interactions|shocks|response_\d+"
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


@dataclass
class Folder:
    """Holds the results of one run at a time. Files with other names are never touched."""

    path: Path
    overwrite: bool
    work: Path  # where this run keeps what it has done, until all its results are written
    _saved: tuple[int, int] | None = field(default=None, init=False)  # the stamp of this run's fit

    @classmethod
    def prepared(
        cls, path: Path, *, overwrite: bool, run: str = "run", inputs: Sequence[Path] = ()
    ) -> Folder:
        """Make the folder, and refuse now whatever would fail after a long fit.

        `run` is a digest of what was asked. A run that was stopped while it wrote may replace its own files.
        """
        path = path.expanduser()
        try:
            path.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise InputError(f"{path} is a file, but --out takes a folder.") from None
        except OSError as error:
            raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None
        for name in UNFINISHED, FIGURES:
            if (path / name).is_file():
                raise InputError(f"{path / name} is a file, but a run needs that name for a folder.")
        work = path / UNFINISHED / run
        overwrite = overwrite or (work / _SAVING).exists()
        for name in (FIT, REPORT, *TABLES, *_figures(path)):
            if (target := checked_target(path / name, overwrite=overwrite, inputs=inputs)).exists():
                _move(target, target)
        return cls(path, overwrite, work)

    def save(self, fit: Fit, texts: Mapping[str, str] | None = None, fits: Collection[Path] = ()) -> None:
        """Put the fit and these `texts` in place of all earlier results, or else change nothing.

        Of the fits that comparisons have left, only `fits` are this run's.
        """
        texts = texts or {}
        earlier = [self.path / name for name in (REPORT, *TABLES, *_figures(self.path), *texts, FIT)]
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.work, ignore_cleanup_errors=True) as name:
                staging = Path(name)
                fit.save(staging / FIT)
                for name, text in texts.items():
                    write_whole(staging / name, text.encode())
                for path in earlier:
                    check_output(path, overwrite=self.overwrite)
                earlier = drafts_of(earlier) + earlier
                if self.overwrite:
                    stored = (self.path / FITS).resolve().glob(f"*-*-{'[0-9a-f]' * 32}.nc")
                    earlier = [path for path in stored if path not in fits] + earlier
                for other in self.work.parent.glob(f"*/{_SAVING}"):
                    other.unlink(missing_ok=True)
                (self.work / _SAVING).touch()
                aside = [
                    (path, staging / f"earlier-{path.name}") for path in earlier if os.path.lexists(path)
                ]
                _move_all(aside + [(staging / name, self.path / name) for name in (FIT, *texts)])
        except (OSError, InputError) as error:
            with suppress(OSError):
                (self.work / _SAVING).unlink()
            if isinstance(error, InputError):
                raise
            raise InputError(f"Cannot write to the folder {self.path}: {error.strerror}.") from None
        self._saved = self._stamp()

    def _stamp(self) -> tuple[int, int]:
        status = (self.path / FIT).stat()
        return status.st_size, status.st_mtime_ns

    def turn_aside(self) -> None:
        """Go on in a new folder within this one, and leave the earlier results as they are."""
        for number in itertools.count(1):
            path = self.path / ("new" if number == 1 else f"new-{number}")
            with suppress(FileExistsError):
                path.mkdir()
                self.path, self.overwrite = path, False
                return

    def write(self, name: str, text: str) -> None:
        if self._saved and self._saved != self._stamp():
            raise InputError(f"Another run has put its results into {self.path}. Give each its own --out.")
        write_whole(check_output(self.path / name, overwrite=self.overwrite), text.encode())

    def tidy(self) -> None:
        """Drop this run's unfinished work, which its results now hold."""
        shutil.rmtree(self.work, ignore_errors=True)
        with suppress(OSError):  # Other runs have theirs there.
            self.work.parent.rmdir()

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
            try:
                (self.path / FIGURES).mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"Cannot make the folder {self.path / FIGURES}: {error.strerror}.") from None
            for name, picture in (pictures | responses).items():
                if picture.address:
                    self.write(f"{FIGURES}/{name}.svg", picture.svg)
            return check

        with meanwhile(lambda: page.checked(answers)) as waited_for:
            yield finish

    def _write_check(self, check: Check, fit: Fit) -> None:
        self.write("checks.csv", tables.to_csv(tables.flat(check.tests)))
        self.write("outliers.csv", tables.to_csv(tables.with_age_unit(tables.flat(check.outliers), fit)))
        if check.robustness is not None:
            self.write("robustness.csv", tables.to_csv(check.robustness.reset_index()))


def _figures(folder: Path) -> list[str]:
    """Those that an earlier run has left."""
    found = sorted((folder / FIGURES).glob("*.svg"))
    return [f"{FIGURES}/{path.name}" for path in found if _FIGURE_NAMES.fullmatch(path.stem)]


def _move(source: Path, target: Path) -> None:
    """Windows refuses this for a file that is open, even if it stays where it is."""
    try:
        source.replace(target)
    except OSError as error:
        advice = " If it is open in another program, such as Excel, close it."
        raise InputError(
            f"Cannot replace {source}: {error.strerror}." + advice * isinstance(error, PermissionError)
        ) from None


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """All in turn, or none."""
    done = []
    try:
        for source, target in moves:
            done.append((source, target))
            _move(source, target)
    except BaseException:
        for source, target in reversed(done):
            with suppress(OSError):
                if not os.path.lexists(source):
                    target.replace(source)
        raise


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
    if (spectrum := _spectrum(answers)) is not None:
        yield "spectrum.csv", spectrum
    if answers.skill is not None:
        yield "skill.csv", answers.skill.reset_index()


def _spectrum(answers: Answers) -> pd.DataFrame | None:
    try:
        return answers.spectrum.to_dataframe().reset_index()
    except InputError:  # It needs too much memory, as the report says in place of its figure.
        return None


def _by_time(answers: Answers) -> Iterator[tuple[str, pd.DataFrame]]:
    fit, level = answers.fit, answers.level
    smoothed = fit.smooth(level=level, draws=DRAWS)
    yield "smoothed.csv", tables.by_cell(smoothed)
    yield "states.csv", tables.states(smoothed)
    yield "one_step.csv", tables.by_cell(fit.one_step(level=level, draws=DRAWS))
    if answers.held_out is not None:
        yield "one_step_holdout.csv", tables.by_cell(answers.held_out)
