"""Results go to standard output, as text or JSON; everything else goes to standard error."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    import pandas as pd

    from bayes_oussm.criticism.comparison import Comparison
    from bayes_oussm.data.observations import Observations
    from bayes_oussm.results.fit import Fit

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


def show_json(result: dict[str, Any]) -> None:
    typer.echo(json.dumps(_for_json(result), indent=2, allow_nan=False))


def _for_json(value: Any) -> Any:
    """Plain values, with null for infinity and NaN, and dates in ISO form."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_for_json, value))
    if hasattr(value, "isoformat"):
        return value.isoformat()
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fit_as_json(fit: Fit, level: float) -> dict[str, Any]:
    """The object of ``fit --json``. Keys beyond the usual ones appear only where the model has more."""
    from bayes_oussm.results.posterior import Posterior
    from bayes_oussm.views import tables

    keys = ["rate", "frequency", "half_life"] + ["rate_lower", "rate_upper"] * isinstance(fit, Posterior)

    def rates(subject: str | None = None) -> list[Any]:
        return fit.rates(level=level, subject=subject)[keys].to_dict("records")

    result: dict[str, Any] = {
        **_about(fit),
        "factors": fit.model.factors,
        **{name: getattr(fit, name) for name in ("log_likelihood", "aic", "bic", "aic_paper", "bic_paper")},
        "warnings": fit.warnings,
        "rates": rates(),
    }
    if isinstance(fit, Posterior):
        result["diagnostics"] = fit.diagnostics
    if fit.model.pooling == "partial":
        result["subjects"] = [{"subject": name, "rates": rates(name)} for name in fit.model.subjects]
    if fit.model.groups:
        (result["contrast"],) = tables.contrast(fit, level).to_dict("records")
    if fit.model.regression.terms:
        result["coefficients"] = tables.coefficients(fit, level).to_dict("records")
    return result


def comparison_as_json(result: Comparison) -> dict[str, Any]:
    """The object of ``compare --json``."""
    models = result.table.reset_index().astype({"k": "Int64"}).to_dict("records")
    for row in models:
        row["warnings"] = result.fits[row["factors"]].warnings if row["factors"] in result.fits else ()
    any_fit = next(iter(result.fits.values()))
    return _about(any_fit) | {"best": result.best, "findings": result.findings, "models": models}


def _about(fit: Fit) -> dict[str, Any]:
    return {"method": fit.method, "n_times": fit.model.n_times, "series": fit.data.series}


def show_fit(fit: Fit, level: float) -> None:
    from bayes_oussm.views import display, words

    show(words.headline(fit))
    for title, table in display.estimates(fit, level):
        show_table(title, table)
    show()
    for line in words.quality(fit):
        show(line)
