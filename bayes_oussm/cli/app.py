"""The commands. Their modules import nothing heavy until one runs."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from bayes_oussm import __version__
from bayes_oussm.cli.demo import demo
from bayes_oussm.cli.design import design
from bayes_oussm.cli.each import fit_each
from bayes_oussm.cli.fitting import compare, fit
from bayes_oussm.cli.saved import forecast, report, show, simulate, smooth


class _BareFlags:
    """Typer's help would show ``<bool>`` after each flag, as though it took a value."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = " "
        return parameters


class _Command(_BareFlags, TyperCommand):
    """One of the commands."""


class _Program(_BareFlags, TyperGroup):
    """All of them."""


app = typer.Typer(cls=_Program, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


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


for command in (demo, fit, fit_each, compare, show, forecast, smooth, simulate, report, design):
    app.command(cls=_Command)(command)
