"""The commands that fit a file: fit and compare."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from bayes_oussm.cli import printing
from bayes_oussm.cli.options import (
    Fitting,
    Json,
    Level,
    OutFolder,
    Overwrite,
    check_overwrite,
    checked_level,
    fits_model,
    option,
)
from bayes_oussm.cli.reading import Loader, reads_data
from bayes_oussm.errors import InputError, whole_number

if TYPE_CHECKING:
    from bayes_oussm.data.observations import Observations
    from bayes_oussm.results.fit import Fit
    from bayes_oussm.views.folder import Folder

Holdout = Annotated[
    float | None,
    option("--holdout", "SHARE", "Leave out this last share of the times, and score their prediction."),
]


@reads_data
@fits_model
def fit(
    load: Loader,
    fitting: Fitting,
    factors: Annotated[int, typer.Option(metavar="M", help="The number of latent factors.")] = 2,
    method: Annotated[
        Literal["nuts", "map", "mle"],
        typer.Option(help="The posterior, its mode, or the maximum of the likelihood."),
    ] = "nuts",
    holdout: Holdout = None,
    level: Level = None,
    out: OutFolder = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Estimate the rates at which the series in a file return to equilibrium."""
    settings, probability = fitting.for_method(method), checked_level(level)
    check_overwrite(out, overwrite)
    data, later = _read(load, holdout)

    from bayes_oussm.data.describe import count
    from bayes_oussm.oussm import OUSSM
    from bayes_oussm.views import tables, words

    model = OUSSM(data, factors, **fitting.for_model())
    has_intervals = method == "nuts" or out or later or (method == "mle" and model.regression.terms)
    if level is not None and not has_intervals:
        raise InputError(f"--method {method} gives no intervals here, so it has no use for --level.")
    folder = _folder(out, overwrite, load)
    printing.say_fitting(f"{count(factors, 'factor')} by {words.METHODS[method]}")
    fitted = getattr(model, "sample" if method == "nuts" else f"fit_{method}")(**settings)
    with _kept(folder, fitted):
        held_out = None if later is None else fitted.one_step(later, level=probability)
        if as_json:
            scores = {} if held_out is None else {"holdout": tables.scores(held_out)}
            printing.show_json(printing.fit_as_json(fitted, probability) | scores)
        else:
            printing.show_fit(fitted, probability)
            if held_out is not None:
                printing.show(words.holdout(held_out))
        printing.say_warnings(fitted.warnings, but=data.warnings)
    if folder:
        write_results(folder, fitted, probability, later)


@reads_data
@fits_model
def compare(
    load: Loader,
    fitting: Fitting,
    factors: Annotated[
        str, typer.Option(metavar="RANGE", help="The numbers of factors to compare, as 1-4 or 1,2,5.")
    ] = "1-4",
    method: Annotated[
        Literal["nuts", "mle"], typer.Option(help="mle is quick, and gives AIC and BIC without elpd.")
    ] = "nuts",
    lfo: Annotated[bool, option("--lfo", None, "Add leave-future-out validation, which refits.")] = False,
    holdout: Holdout = None,
    level: Level = None,
    out: OutFolder = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Choose the number of factors. With --out, the results are those of the chosen fit."""
    numbers, settings, probability = _numbers(factors), fitting.for_method(method), checked_level(level)
    check_overwrite(out, overwrite)
    if lfo and method == "mle":
        raise InputError("--method mle does not sample, so it has no use for --lfo.")
    if level is not None and not (out or holdout):
        raise InputError(
            "A comparison gives no intervals without --out or --holdout, so it has no use for --level."
        )
    data, later = _read(load, holdout)

    from bayes_oussm.criticism import comparison
    from bayes_oussm.views import display, tables, words

    folder = _folder(out, overwrite, load)
    printing.say_fitting(f"{', '.join(map(str, numbers))} factors by {words.METHODS[method]}")
    kept = None if folder is None else folder.path / "fits"
    result = comparison.compare(
        data, numbers, method=method, lfo=lfo, directory=kept, **settings, **fitting.for_model()
    )
    criterion = "elpd" if "elpd" in result.best else "bic"
    chosen = result.fits[result.best[criterion]]
    with _kept(folder, chosen):
        if later is not None:
            result = replace(
                result, table=result.table.join(tables.holdout_scores(result, later, probability))
            )
        if as_json:
            printing.show_json(printing.comparison_as_json(result))
        else:
            for title, table in display.comparison(result):
                printing.show_table(title, table)
            printing.show_list("Findings", result.findings)
    if folder:
        printing.say(
            f"Every fit is in {kept}. The results are of m = {chosen.model.factors}, by {criterion}."
        )
        write_results(folder, chosen, probability, later, result)


def _numbers(text: str) -> list[int]:
    """From 1-4, 1,2,5 or both at once."""
    from bayes_oussm.data.limits import MAX_FACTORS

    numbers: set[int] = set()
    for part in text.split(","):
        ends = re.fullmatch(r"\s*(\d{1,9})\s*(?:(?:-|\.\.)\s*(\d{1,9})\s*)?", part)
        if not ends or not 0 < int(ends[1]) <= int(ends[2] or ends[1]):
            raise InputError(
                f"--factors takes a rising range such as 1-4, or a list such as 1,2,5; not {text!r}."
            )
        last = whole_number("--factors", int(ends[2] or ends[1]), most=MAX_FACTORS)
        numbers.update(range(int(ends[1]), last + 1))
    return sorted(numbers)


def _read(load: Loader, holdout: float | None) -> tuple[Observations, Observations | None]:
    """The rows to fit, and those held out."""
    data = load()
    printing.say_what_was_read(data)
    if not holdout:
        return data, None
    early, later = data.split(holdout)
    if later.to_frame()[list(later.series)].isna().all(axis=None):
        raise InputError(
            f"--holdout {holdout:g} leaves out no observed value of these {len(data.index)} rows."
        )
    if early.covariates is not None and later.covariates is not None:
        for name, column in later.covariates.select_dtypes(exclude="float").items():
            if unseen := set(column) - set(early.covariates[name]):
                raise InputError(
                    f"Covariate {name!r} is {min(unseen)!r} only in the rows that --holdout leaves out, "
                    "so these cannot be predicted. Hold out fewer."
                )
    printing.say(f"Holding out the last {len(later.index):,} of {len(data.index):,} rows.")
    return early, later


def _folder(out: Path | None, overwrite: bool, load: Loader) -> Folder | None:
    from bayes_oussm.views.folder import Folder

    return None if out is None else Folder.prepared(out, overwrite=overwrite, inputs=load.paths)


@contextmanager
def _kept(folder: Folder | None, fitted: Fit) -> Iterator[None]:
    """Save a fit, then print. A full disk must not stop the printing, nor a closed pipe the other files."""
    failure = None
    try:
        if folder:
            folder.save(fitted)
    except InputError as error:
        failure = error
    with suppress(BrokenPipeError) if folder else nullcontext():
        yield
    if failure:
        raise failure


def write_results(folder: Folder, *results: Any) -> None:
    """Run `Folder.describe` with these arguments, and say what its check found."""
    from bayes_oussm.views.folder import FIT, REPORT

    printing.say(f"Saved {folder.path / FIT}. Checking the fit, and writing tables and the report.")
    for finding in folder.describe(*results).findings:
        printing.say(f"Check: {finding}")
    printing.say(f"Wrote {folder.path / REPORT}")
