"""The options of the model and of its fit, declared once for every command that fits."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

import typer

from bayes_oussm.errors import InputError, tails

_MODEL, _FITTING = "The model", "Fitting"
_FOR_MODEL = ("pooling", "period", "harmonics", "trend", "engine")
_FOR_NUTS = ("draws", "tune", "chains", "target_accept")


def option(name: str, placeholder: str | None, text: str, panel: str | None = None) -> Any:
    """An option whose default, if it has one, is told in its help."""
    return typer.Option(name, metavar=placeholder, help=text, rich_help_panel=panel, show_default=False)


Level = Annotated[float | None, option("--level", "P", "The probability of the intervals; 0.95 by default.")]
Json = Annotated[bool, option("--json", None, "Write one JSON object, and nothing else, to standard output.")]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace earlier results.")]
OutFolder = Annotated[
    Path | None, option("--out", "DIR", "Write fit.nc, report.html and CSV tables into this folder.")
]


@dataclass(frozen=True)
class Fitting:
    """The options as typed. None means not given, so that the library's defaults are the only ones."""

    pooling: Annotated[
        Literal["shared", "partial"] | None,
        option("--pooling", None, "Subjects share their rates (default), or each has its own speed.", _MODEL),
    ] = None
    period: Annotated[
        list[float] | None,
        option("--period", "LENGTH", "A known cycle in the mean, in the unit of time. Repeatable.", _MODEL),
    ] = None
    harmonics: Annotated[
        int | None, option("--harmonics", "N", "Sine and cosine pairs for each period; 1 by default.", _MODEL)
    ] = None
    trend: Annotated[bool, option("--trend", None, "Give the mean a linear trend.", _MODEL)] = False
    seed: Annotated[
        int | None, option("--seed", "N", "By default random for NUTS, and 0 otherwise.", _FITTING)
    ] = None
    starts: Annotated[
        int | None, option("--starts", "N", "Starts of the search for maxima; 24 for each factor.", _FITTING)
    ] = None
    draws: Annotated[int | None, option("--draws", "N", "Draws in each chain; 2500.", _FITTING)] = None
    tune: Annotated[int | None, option("--tune", "N", "Warm-up draws in each chain; 700.", _FITTING)] = None
    chains: Annotated[int | None, option("--chains", "N", "Chains of NUTS; 4.", _FITTING)] = None
    target_accept: Annotated[
        float | None, option("--target-accept", "P", "Raise it from 0.9 if NUTS diverges.", _FITTING)
    ] = None
    engine: Annotated[
        Literal["kernel", "scan"] | None,
        option("--engine", None, "The compiled kernel (default), or the slow PyTensor scan.", _FITTING),
    ] = None

    def _given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) not in (None, [])}

    def for_model(self) -> dict[str, Any]:
        """The arguments of `OUSSM`."""
        return self._given(_FOR_MODEL)

    def for_method(self, method: str) -> dict[str, Any]:
        """The arguments of `sample`, `fit_map` or `fit_mle`. Refuses any that the method would ignore."""
        if method != "nuts" and (unused := self._given(_FOR_NUTS)):
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in unused)
            raise InputError(f"--method {method} does not sample, so it has no use for {flags}.")
        if method == "mle" and self.engine == "scan":
            raise InputError("--method mle always runs on the kernel. --engine scan is for map and nuts.")
        return self._given(("seed", "starts", *_FOR_NUTS))


def fits_model(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command each field of `Fitting` as an option, in place of its parameter ``fitting``."""
    hints = get_type_hints(Fitting, include_extras=True)
    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter for name, parameter in own.items() if name != "fitting"] + [
        parameter.replace(annotation=hints[name])
        for name, parameter in inspect.signature(Fitting).parameters.items()
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> Any:
        return command(fitting=Fitting(**{name: arguments.pop(name) for name in hints}), **arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return wrapper


def checked_level(level: float | None) -> float:
    """The value of --level, refused before a long fit rather than after it."""
    level = 0.95 if level is None else level
    tails(level)
    return level


def check_overwrite(out: Path | None, overwrite: bool) -> None:
    if overwrite and out is None:
        raise InputError("--overwrite needs --out: without it, there is nothing to replace.")
