"""The commands. Their modules import nothing heavy until one runs."""

from typing import Annotated

import typer

from bayes_oussm import __version__
from bayes_oussm.cli.demo import demo
from bayes_oussm.cli.design import design
from bayes_oussm.cli.fitting import compare, fit
from bayes_oussm.cli.saved import forecast, report, simulate

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayes-oussm {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """How fast do noisy, irregularly sampled series return to equilibrium? Start with: bayes-oussm demo."""


for command in (demo, fit, compare, forecast, simulate, report, design):
    app.command()(command)
