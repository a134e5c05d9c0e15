"""The commands that fit a file: fit and compare."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from bayes_oussm.cli import printing
from bayes_oussm.cli.modelling import Modelling
from bayes_oussm.cli.options import (
    Fitting,
    Json,
    Level,
    OutFolder,
    Overwrite,
    Robustness,
    between_commas,
    check_overwrite,
    checked_level,
    given,
    grouped,
    option,
)
from bayes_oussm.cli.reading import Loader, reads_data
from bayes_oussm.cli.record import recorded
from bayes_oussm.cli.study import Study
from bayes_oussm.errors import InputError, whole_number

if TYPE_CHECKING:
    from bayes_oussm.oussm import OUSSM
    from bayes_oussm.results.fit import Fit
    from bayes_oussm.views.answers import Answers
    from bayes_oussm.views.folder import Folder

PARTIAL = "partial"

Holdout = Annotated[
    float | None,
    option("--holdout", "SHARE", "Leave out this last share of the times, and score their prediction."),
]


@reads_data
@grouped
def fit(
    context: typer.Context,
    load: Loader,
    modelling: Modelling,
    fitting: Fitting,
    factors: Annotated[
        int | None,
        typer.Option(
            metavar="M",
            help="The number of latent factors: 2 by default, and in a network one for each series.",
        ),
    ] = None,
    method: Annotated[
        Literal["nuts", "map", "mle"],
        typer.Option(help="The posterior, its mode, or the maximum of the likelihood."),
    ] = "nuts",
    holdout: Holdout = None,
    level: Level = None,
    out: OutFolder = None,
    overwrite: Overwrite = False,
    robustness: Robustness = None,
    partial: Annotated[
        bool,
        option("--partial", None, "Give a stopped run's draws so far, in DIR/partial."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Estimate the rates at which the series in a file return to equilibrium.

    With --out, a run of NUTS that was stopped goes on when the same command is repeated.
    """
    if partial and not (out and method == "nuts"):
        raise InputError("--partial needs the --out of a run of NUTS that was stopped.")
    settings, probability = fitting.for_method(method), checked_level(level)
    check_overwrite(out, overwrite)
    _check_robustness(out, robustness)
    modelling.check(side_by_side=False)
    study = Study.read(load, modelling, holdout)
    data, later = study.data, study.later

    from bayes_oussm.cli import objects, summary
    from bayes_oussm.data.describe import count
    from bayes_oussm.oussm import OUSSM
    from bayes_oussm.views import tables, words
    from bayes_oussm.views.answers import Answers

    model = OUSSM(data, factors, **_for_model(study, modelling, fitting))
    if level is not None and not (out or later or summary.has_intervals(method)):
        raise InputError(f"--method {method} gives no intervals here, so it has no use for --level.")
    folder = _folder(out, overwrite, study, (model, method, settings), partial=partial)
    if not partial:
        printing.say_fitting(f"{count(model.factors, 'factor')} by {words.METHODS[method]}")
    fitted: Fit
    if method == "nuts":
        fitted = _sampled(model, folder, partial, **settings, cores=fitting.cores)
    else:
        fitted = getattr(model, f"fit_{method}")(**settings, cores=fitting.cores)
    if out and partial:
        folder = _folder(out / PARTIAL, True, study, ())
    study.add_later_events(fitted)
    command = recorded(fitted, context, study.paths, fitted.seed)
    answers = Answers(fitted, probability, later=later, refitting=robustness is not False)
    with results_kept(folder, answers, fitting.cores):
        held_out = answers.held_out
        if as_json:
            scores = {} if held_out is None else {"holdout": tables.scores(held_out)}
            printing.show_json(objects.of_fit(answers) | scores)
        else:
            summary.show_fit(answers)
            if held_out is not None:
                printing.show(words.holdout(held_out))
        printing.say_warnings(fitted.warnings, but=study.warnings)
        printing.say(f"To repeat this fit: {command}")


@reads_data
@grouped
def compare(
    context: typer.Context,
    load: Loader,
    modelling: Modelling,
    fitting: Fitting,
    factors: Annotated[
        str | None,
        typer.Option(
            metavar="RANGE",
            help="The numbers of factors to compare, as 1-4 (default) or 1,2,5. A network has "
            "one for each series.",
        ),
    ] = None,
    method: Annotated[
        Literal["nuts", "mle"], typer.Option(help="mle is quick, and gives AIC and BIC without elpd.")
    ] = "nuts",
    also_without: Annotated[
        str | None,
        option(
            "--also-without",
            "A,B",
            "Fit also without each of these: outliers, events, inputs, covariates, idiosyncratic, changing, "
            "window, or an event's name.",
        ),
    ] = None,
    reloo: Annotated[
        bool, option("--reloo", None, "Refit without each row that is too influential for leave-one-out.")
    ] = False,
    lfo: Annotated[bool, option("--lfo", None, "Add leave-future-out validation, which refits.")] = False,
    holdout: Holdout = None,
    level: Level = None,
    out: OutFolder = None,
    overwrite: Overwrite = False,
    robustness: Robustness = None,
    as_json: Json = False,
) -> None:
    """Choose the number of factors, and between models.

    --family, --dynamics, --initial and --means take several values here, as in --family gaussian,student_t,
    and --links may be repeated.
    With --out, the results are those of the chosen fit.
    """
    numbers = None if factors is None else _numbers(factors)
    settings, probability = fitting.for_method(method), checked_level(level)
    check_overwrite(out, overwrite)
    _check_robustness(out, robustness)
    if (reloo or lfo) and method == "mle":
        raise InputError(f"--method mle does not sample, so it has no use for --{'lfo' if lfo else 'reloo'}.")
    if level is not None and not (out or holdout):
        raise InputError(
            "A comparison gives no intervals without --out or --holdout, so it has no use for --level."
        )
    modelling.check(side_by_side=True)
    study = Study.read(load, modelling, holdout)
    data, later = study.data, study.later

    from bayes_oussm.cli import objects
    from bayes_oussm.criticism import comparison
    from bayes_oussm.criticism.verdicts import label
    from bayes_oussm.views import display, tables, words
    from bayes_oussm.views.answers import Answers
    from bayes_oussm.views.folder import FITS

    options: dict[str, Any] = _for_model(study, modelling, fitting) | modelling.alternatives
    if also_without is not None:
        options["variants"] = _variants(between_commas(also_without), study, modelling)
    if len(study.links) > 1:
        options["variants"] = {
            ", ".join(filter(None, (name, variant))): own | {"links": links}
            for name, links in study.links.items()
            for variant, own in options.get("variants", {"": {}}).items()
        }
    if numbers is None:
        only_networks = modelling.choices.get("dynamics") == ["network"]
        numbers = [len(data.series)] if only_networks else list(comparison.FACTORS)
    folder = _folder(out, overwrite, study, (data, numbers, method, settings, options, reloo, lfo))
    printing.say_fitting(f"{', '.join(map(str, numbers))} factors by {words.METHODS[method]}")
    kept = None if folder is None else folder.path / FITS
    result = comparison.compare(
        data,
        numbers,
        method=method,
        reloo=reloo,
        lfo=lfo,
        cores=fitting.cores,
        directory=kept,
        **settings,
        **options,
    )
    for each in result.fits.values():
        study.add_later_events(each)
    criterion = "elpd" if "elpd" in result.best else "bic"
    chosen = result.fits[result.best[criterion]]
    if later is not None:
        result = replace(result, table=result.table.join(tables.holdout_scores(result, later, probability)))
    if folder:
        printing.say(
            f"Every fit is in {kept}. The results are of {label(result.best[criterion])}, by {criterion}."
        )
    command = recorded(chosen, context, study.paths, settings.get("seed", 0))
    answers = Answers(chosen, probability, later=later, comparison=result, refitting=robustness is not False)
    with results_kept(folder, answers, fitting.cores):
        if as_json:
            printing.show_json(objects.of_comparison(result))
        else:
            for title, table in display.comparison(result):
                printing.show_table(title, table)
            printing.show_list("Findings", result.findings)
        printing.say(f"To repeat this comparison: {command}")


def _check_robustness(out: Path | None, robustness: bool | None) -> None:
    if robustness and out is None:
        raise InputError("--robustness needs --out: its table is part of the report.")


def _numbers(text: str) -> list[int]:
    """From 1-4, 1,2,5 or both at once."""
    from bayes_oussm.data.limits import MAX_FACTORS

    numbers: set[int] = set()
    for part in text.split(","):
        ends = re.fullmatch(r"\s*(\d{1,9})\s*(?:(?:-|\.\.)\s*(\d{1,9})\s*)?", part)
        if not ends or not int(ends[1]) <= int(ends[2] or ends[1]):
            raise InputError(
                f"--factors takes a rising range such as 1-4, or a list such as 1,2,5; not {text!r}."
            )
        last = whole_number("--factors", int(ends[2] or ends[1]), most=MAX_FACTORS)
        numbers.update(range(int(ends[1]), last + 1))
    return sorted(numbers)


def _for_model(study: Study, modelling: Modelling, fitting: Fitting) -> dict[str, Any]:
    events = {} if study.events is None else {"events": study.events}
    links = {"links": next(iter(study.links.values()))} if len(study.links) == 1 else {}
    return modelling.for_model(study.data.series) | events | links | given(fitting, "engine")


def _variants(names: list[str], study: Study, modelling: Modelling) -> dict[str, dict[str, Any]]:
    """The model as it was asked for, and one without each of `names`."""
    from bayes_oussm.data.names import find_all, listing

    data = study.data
    events = study.events
    parts = {"outliers": modelling.outliers or None, "events": events}
    parts |= {"inputs": data.inputs, "covariates": data.covariates}
    known: dict[str, dict[str, Any]] = {}
    if events is not None:
        for name in events["name"].unique():
            rest = events[events["name"] != name]
            known[name] = {"events": rest if len(rest) else None}
    parts |= {"idiosyncratic": modelling.idiosyncratic or None}
    parts |= {"changing": data.source.changing or None, "window": data.source.window or None}
    off: dict[str, object] = {"outliers": False, "idiosyncratic": False, "changing": [], "window": 0}
    known |= {name: {name: off.get(name)} for name, x in parts.items() if x is not None}
    if not known:
        raise InputError(
            f"--also-without needs a model with {listing([f'--{name}' for name in parts], 'or')}."
        )
    if not names:
        raise InputError("--also-without names nothing to leave out.")
    chosen = find_all(names, known, "part of the model to leave out called")
    return {"full": {}} | {f"without {name}": known[name] for name in chosen}


def _folder(
    out: Path | None, overwrite: bool, study: Study, asked: object, *, partial: bool = False
) -> Folder | None:
    from bayes_oussm.results.fingerprint import fingerprint
    from bayes_oussm.views.folder import Folder

    if out is None:
        return None
    # The draws so far go into a folder of their own, and so replace nothing here.
    return Folder.prepared(out, overwrite=overwrite or partial, run=fingerprint(asked), inputs=study.paths)


def _sampled(model: OUSSM, folder: Folder | None, partial: bool, **settings: Any) -> Fit:
    if folder is None:
        return model.sample(**settings, leave_one_out=False)  # Only a saved fit has a use for those terms.

    def kept(part: str) -> int:
        return len(list(folder.work.glob(f"*-{part}.npz")))

    if kept("search") and not partial:
        printing.say(f"Going on with the run that was stopped, from its finished chains: {kept('chain-*')}.")
    elif not partial and any(folder.work.parent.glob("*/*-search.npz")):
        printing.say(f"Starting afresh: the stopped run in {folder.work.parent} had other data or options.")
    try:
        return model.sample(**settings, directory=folder.work, partial=partial)
    except KeyboardInterrupt:
        if kept("search"):
            offer = " Add --partial for the draws so far." * bool(kept("chain-*") or kept("begun-*"))
            printing.say(f"Finished chains: {kept('chain-*')}. Repeat the command to go on.{offer}")
        raise
    except InputError:
        if not kept("search"):
            folder.tidy()
        raise


@contextmanager
def results_kept(
    folder: Folder | None, answers: Answers, cores: int | None, texts: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Save a fit and any `texts`, let the caller print, and then write the tables and the report.

    A full disk must not stop the printing, nor a closed pipe the files.
    """
    if folder is None:
        yield
        return
    from bayes_oussm.fitting.progress import Meter, metered
    from bayes_oussm.fitting.threads import default_cores
    from bayes_oussm.views.folder import FIT, REPORT

    with default_cores(cores), folder.describing(answers) as finish:
        saved, failure = _saved(folder, answers, texts)
        with suppress(BrokenPipeError):
            yield
        if saved:
            printing.say(f"Saved {folder.path / FIT}. Checking the fit, and writing tables and the report.")
            with metered(Meter("Checking and writing")):
                findings = finish().findings
            for finding in findings:
                printing.say(f"Check: {finding}")
            folder.tidy()
            printing.say(f"Wrote {folder.path / REPORT}")
    if failure:
        raise InputError(failure)


def _saved(folder: Folder, answers: Answers, texts: Mapping[str, str] | None) -> tuple[bool, str | None]:
    """Whether the fit is on disk, and why it is not where it was asked for."""
    fits, asked = answers.comparison._files if answers.comparison else (), folder.path
    try:
        folder.save(answers.fit, texts, fits)
    except InputError as error:
        try:
            folder.turn_aside()
            folder.save(answers.fit, texts)
        except (OSError, InputError):
            if folder.path != asked:
                with suppress(OSError):
                    folder.path.rmdir()
            return False, str(error)
        return True, f"{error} The earlier results are unchanged, and the new ones are in {folder.path}."
    return True, None
