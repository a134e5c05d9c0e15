"""Results go to standard output, as text or JSON; everything else goes to standard error."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    import pandas as pd

    from bayes_oussm.data.observations import Observations

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _plain(text: object) -> str:
    """Text from a file must not steer the terminal."""
    return _CONTROL.sub("?", str(text))


def say(text: str) -> None:
    """Progress, warnings and errors."""
    typer.echo(_plain(text), err=True)


def show(text: str = "") -> None:
    """Results."""
    typer.echo(_plain(text))


def say_what_was_read(data: Observations, counted: Collection[str] = ()) -> tuple[str, ...]:
    """Returns the warnings that it gave. Series that are fitted as counts need no advice to take logs."""
    say(f"Read {data.summary()}")
    say_warnings(warnings := data.warnings_for(counted))
    return warnings


def say_warnings(warnings: Iterable[str], *, but: Iterable[str] = ()) -> None:
    """Each warning that is not among those already said."""
    said = set(but)
    for warning in warnings:
        if warning not in said:
            say(f"Warning: {warning}")


def say_fitting(what: str) -> None:
    say(f"Fitting {what}. A first run compiles for each number of factors, which can take a minute.")


def show_table(title: str, table: pd.DataFrame) -> None:
    """A table of text under its title. It is never cut to the terminal's width, which would drop digits."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in table.columns:
        drawn.add_column(Text(_plain(name)), justify="right")
    for row in table.itertuples(index=False):
        drawn.add_row(*(Text(_plain(cell)) for cell in row))
    console = Console(file=sys.stdout, width=10_000)
    with console.capture() as captured:
        console.print(drawn)
    show(f"\n{title}")
    typer.echo(captured.get(), nl=False)


def show_list(title: str, sentences: Iterable[str]) -> None:
    show("\n".join([f"\n{title}", *(f"- {sentence}" for sentence in sentences)]))


def show_json(result: dict[str, object]) -> None:
    typer.echo(json.dumps(_for_json(result), indent=2, allow_nan=False))


def _for_json(value: object) -> object:
    """Plain values, with null for infinity and NaN, and dates in ISO form."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_for_json, value))
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if hasattr(value, "isoformat"):
        return value.isoformat()
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
