"""The commands that start from a saved fit: show, forecast, smooth, simulate and report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bayes_oussm.cli import printing
from bayes_oussm.cli.options import (
    Json,
    Level,
    Overwrite,
    Robustness,
    between_commas,
    check_overwrite,
    checked_level,
    grouped,
    option,
)
from bayes_oussm.cli.planned import Exposure, Plan, add_exposure, later_rows
from bayes_oussm.cli.reading import Loader, reads_later_data
from bayes_oussm.cli.times import PANEL, Future, Horizon, Listed, Steps, Times
from bayes_oussm.errors import InputError, whole_number

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from bayes_oussm.results.fit import Fit

Saved = Annotated[
    Path,
    typer.Argument(metavar="FIT", help="A saved fit, or the folder that --out wrote.", show_default=False),
]
Subject = Annotated[str | None, option("--subject", "NAME", "Only this subject. By default, each in turn.")]
OutFile = Annotated[Path | None, option("--out", "FILE", "Write the CSV table here, not to standard output.")]


def show(saved: Saved, level: Level = None, as_json: Json = False) -> None:
    """Print the results of a saved fit, as fit did."""
    probability = checked_level(level)
    fit, _ = _open(saved, None, False, [])

    from bayes_oussm.cli import objects, summary
    from bayes_oussm.views.answers import Answers

    if level is not None and not summary.has_intervals(fit.method):
        raise InputError("This fit has no intervals to show, so it has no use for --level.")
    answers = Answers(fit, probability)
    if as_json:
        printing.show_json(objects.of_fit(answers))
    else:
        summary.show_fit(answers)


@reads_later_data
@grouped
def forecast(
    load: Loader | None,
    saved: Saved,
    times: Listed = None,
    horizon: Horizon = None,
    steps: Steps = None,
    future: Future = None,
    subject: Subject = None,
    level: Level = None,
    out: OutFile = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    *,
    plan: Plan,
) -> None:
    """Forecast from a saved fit: a CSV table with a row for each time and series."""
    asked = Times(times, horizon, steps, future)
    probability = checked_level(level)
    asked.check(required=True)
    fit, target = _open(saved, out, overwrite, [future, plan.events, *(load.paths if load else ())])
    later = None if load is None else later_rows(fit, load)
    requests = plan.add_to(fit, asked.requests(fit, subject, plan.new_subject, later))
    parts = [fit.forecast(**request, level=probability) for request in requests]
    _give("forecast", fit, parts, target, out, as_json)


def smooth(
    saved: Saved,
    times: Listed = None,
    future: Annotated[
        Path | None, option("--times-from", "FILE", "A table of times, with the covariates at each.", PANEL)
    ] = None,
    subject: Subject = None,
    without: Annotated[
        str | None,
        option("--without", "A,B", "The course that the record would have taken without these events."),
    ] = None,
    exposure: Exposure = None,
    level: Level = None,
    out: OutFile = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """The signal behind the data, at their own times by default: a CSV table like that of forecast."""
    probability = checked_level(level)
    if times is not None and future is not None:
        raise InputError("Give --times or --times-from, not both.")
    events = None if without is None else between_commas(without)
    if events == []:
        raise InputError("--without names no event.")
    fit, target = _open(saved, out, overwrite, [future])
    if events and not fit.specification.drives.events:
        raise InputError("This fit has no events, so it has no use for --without.")
    requests = Times(times, None, None, future, "--times-from").requests(fit, subject)
    for request in requests:
        if request.pop("inputs", None):
            printing.say("The inputs are those of the data, whatever --times-from holds.")
        add_exposure(fit, request, exposure)
    parts = [fit.smooth(**request, without=events, level=probability) for request in requests]
    _give("smooth", fit, parts, target, out, as_json)


@grouped
def simulate(
    saved: Saved,
    times: Listed = None,
    horizon: Horizon = None,
    steps: Steps = None,
    future: Future = None,
    subject: Subject = None,
    draws: Annotated[int, typer.Option(metavar="N", help="How many histories to draw.")] = 1,
    noise: Annotated[bool, typer.Option(help="Add measurement noise, or give the dynamics alone.")] = True,
    seed: Annotated[int | None, option("--seed", "N", "Random by default.")] = None,
    out: OutFile = None,
    overwrite: Overwrite = False,
    *,
    plan: Plan,
) -> None:
    """Draw new histories of a fitted process, at the data's own times by default: a CSV table."""
    import secrets

    asked = Times(times, horizon, steps, future)
    asked.check(required=False)
    seed = secrets.randbits(31) if seed is None else whole_number("--seed", seed, least=0)
    whole_number("--draws", draws)
    fit, target = _open(saved, out, overwrite, [future, plan.events])

    import pandas as pd

    from bayes_oussm.views import tables

    requests = plan.add_to(fit, asked.requests(fit, subject, plan.new_subject))
    printing.say(f"Simulating with seed {seed}.")
    parts = []
    for k, request in enumerate(requests):
        drawn = fit.simulate(**request, draws=draws, seed=seed * len(requests) + k)
        if fit.specification.measurement.counts.any():  # Without noise, counts would otherwise be logarithms.
            drawn = drawn.assign(signal=drawn["expected"])
        parts.append(tables.histories(fit, drawn, request, noise=noise))
    _write(pd.concat(parts), target, out)


def report(
    saved: Saved,
    subject: Annotated[
        str | None, option("--subject", "NAME", "Findings, plots and checks of one subject.")
    ] = None,
    level: Level = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    overwrite: Overwrite = False,
    robustness: Robustness = None,
) -> None:
    """Check a saved fit against its data, and write the findings, rates and plots as one HTML page."""
    probability = checked_level(level)
    fit, target = _open(saved, out, overwrite, [])
    assert target is not None

    from bayes_oussm.views import page, words
    from bayes_oussm.views.answers import Answers

    answers = Answers(fit, probability, subject, refitting=robustness is not False)
    page.write(answers, target)
    printing.show(words.headline(fit))
    printing.show_list("Findings", words.findings(fit, probability, subject))
    printing.show_list("Checks against the data", answers.check.findings)
    printing.say(f"Wrote {out}")


def _open(
    saved: Path, out: Path | None, overwrite: bool, also: Sequence[Path | None]
) -> tuple[Fit, Path | None]:
    """The fit, and the real path of the output once it is known to be writable and no input."""
    check_overwrite(out, overwrite)

    from bayes_oussm.loading import load
    from bayes_oussm.views.folder import FIT, checked_target

    path = saved / FIT if saved.is_dir() else saved
    inputs = [path, *filter(None, also)]
    target = None if out is None else checked_target(out, overwrite=overwrite, inputs=inputs)
    fit = load(path)
    printing.say(f"Read a fit of {fit.data.summary()}")
    printing.say_warnings(fit.warnings)
    return fit, target


def _give(
    name: str, fit: Fit, parts: list[xr.Dataset], target: Path | None, named: Path | None, as_json: bool
) -> None:
    """Predictions, with a row for each time and series."""
    import pandas as pd

    from bayes_oussm.views import tables

    table = tables.with_age_unit(pd.concat(map(tables.by_cell, parts)), fit)
    if fit.specification.measurement.counts.any():
        each = "" if fit.specification.rows.exposure is None else " for each unit of exposure, or a share,"
        printing.say(f"For counts, expected_* is a count{each} and signal_* its logarithm or logit.")
    if target or not as_json:
        _write(table, target, named)
    if as_json:
        printing.show_json({"level": parts[0].attrs["level"], name: table.to_dict("records")})


def _write(table: pd.DataFrame, target: Path | None, named: Path | None) -> None:
    from bayes_oussm.data.output import write_whole
    from bayes_oussm.views.tables import to_csv

    if target is None:
        printing.show(to_csv(table).removesuffix("\n"))
    else:
        write_whole(target, to_csv(table).encode())
        printing.say(f"Wrote {named}")
