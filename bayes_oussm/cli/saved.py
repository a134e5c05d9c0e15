"""The commands that start from a saved fit: forecast, simulate and report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bayes_oussm.cli import printing
from bayes_oussm.cli.options import Json, Level, Overwrite, check_overwrite, checked_level, option
from bayes_oussm.cli.times import Future, Horizon, Listed, Steps, Times
from bayes_oussm.errors import whole_number

if TYPE_CHECKING:
    import pandas as pd

    from bayes_oussm.results.fit import Fit

Saved = Annotated[
    Path,
    typer.Argument(metavar="FIT", help="A saved fit, or the folder that --out wrote.", show_default=False),
]
Subject = Annotated[str | None, option("--subject", "NAME", "Only this subject. By default, each in turn.")]
OutFile = Annotated[Path | None, option("--out", "FILE", "Write the CSV table here, not to standard output.")]


def forecast(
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
) -> None:
    """Forecast from a saved fit: a CSV table with a row for each time and series."""
    asked, probability = Times(times, horizon, steps, future), checked_level(level)
    asked.check(required=True)
    fit, target = _open(saved, out, overwrite, [future])

    import pandas as pd

    from bayes_oussm.views import tables

    parts = [fit.forecast(**request, level=probability) for request in asked.requests(fit, subject)]
    table = pd.concat(map(tables.by_cell, parts))
    if target or not as_json:
        _write(table, target, out)
    if as_json:
        printing.show_json({"level": probability, "forecast": table.to_dict("records")})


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
) -> None:
    """Draw new histories of a fitted process, at the data's own times by default: a CSV table."""
    import secrets

    asked = Times(times, horizon, steps, future)
    asked.check(required=False)
    seed = secrets.randbits(31) if seed is None else whole_number("--seed", seed, least=0)
    whole_number("--draws", draws)
    fit, target = _open(saved, out, overwrite, [future])

    import pandas as pd

    from bayes_oussm.views import tables

    printing.say(f"Simulating with seed {seed}.")
    requests = asked.requests(fit, subject)
    parts = [
        tables.histories(
            fit, fit.simulate(**request, draws=draws, seed=seed * len(requests) + k), request, noise=noise
        )
        for k, request in enumerate(requests)
    ]
    _write(pd.concat(parts), target, out)


def report(
    saved: Saved,
    subject: Annotated[
        str | None, option("--subject", "NAME", "Findings, plots and checks of one subject.")
    ] = None,
    level: Level = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    overwrite: Overwrite = False,
) -> None:
    """Check a saved fit against its data, and write the findings, rates and plots as one HTML page."""
    probability = checked_level(level)
    fit, target = _open(saved, out, overwrite, [])
    assert target is not None

    from bayes_oussm.data.output import write_whole
    from bayes_oussm.views import words
    from bayes_oussm.views.page import render

    check = fit.check(subject=subject)
    write_whole(target, render(fit, check, level=probability, subject=subject).encode())
    printing.show(words.headline(fit))
    printing.show_list("Findings", words.findings(fit, probability, subject))
    printing.show_list("Checks against the data", check.findings)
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


def _write(table: pd.DataFrame, target: Path | None, named: Path | None) -> None:
    from bayes_oussm.data.output import write_whole
    from bayes_oussm.views.tables import to_csv

    if target is None:
        printing.show(to_csv(table).removesuffix("\n"))
    else:
        write_whole(target, to_csv(table).encode())
        printing.say(f"Wrote {named}")
