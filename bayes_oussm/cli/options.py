"""How options are declared, and those of the search and the sampler."""

from __future__ import annotations

import csv
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

import typer

from bayes_oussm.errors import InputError, tails, whole_number

NOISE = "Counts, limits, heavy tails and bad samples"
DYNAMICS = "Dynamics and events"
SUBJECTS = "Subjects and groups"
MEAN = "Covariates, cycles and trends"
_FITTING = "The search and the sampler"
_FOR_NUTS = ("draws", "tune", "chains", "target_accept")


def option(name: str, placeholder: str | None, text: str, panel: str | None = None) -> Any:
    """An option whose default, if it has one, is told in its help."""
    return typer.Option(name, metavar=placeholder, help=text, rich_help_panel=panel, show_default=False)


def between_commas(text: str) -> list[str]:
    """Names between commas. One that holds a comma is written in double quotes, as in a CSV file."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name]


def given(options: Any, *names: str) -> dict[str, Any]:
    """Those of these options that were typed."""
    return {name: getattr(options, name) for name in names if getattr(options, name) not in (None, [])}


Level = Annotated[float | None, option("--level", "P", "The probability of the intervals; 0.95 by default.")]
Json = Annotated[bool, option("--json", None, "Write one JSON object, and nothing else, to standard output.")]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace earlier results.")]
Robustness = Annotated[
    bool | None,
    option(
        "--robustness/--no-robustness",
        None,
        "Whether the report refits under each remedy and for forecast skill, for about 40 s at most. By "
        "default it does.",
    ),
]
Cores = Annotated[
    int | None, option("--cores", "N", "The cores to use; all that this job was given.", _FITTING)
]
OutFolder = Annotated[
    Path | None, option("--out", "DIR", "Write fit.nc, report.html and CSV tables into this folder.")
]


@dataclass(frozen=True)
class Fitting:
    """The options as typed. None means not given, so that the library's defaults are the only ones."""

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
    cores: Cores = None
    engine: Annotated[
        Literal["kernel", "scan"] | None,
        option("--engine", "KIND", "kernel (default), or the slow PyTensor scan.", _FITTING),
    ] = None

    def for_method(self, method: str) -> dict[str, Any]:
        """The arguments of `sample`, `fit_map` or `fit_mle`. Refuses any that the method would ignore."""
        if method != "nuts" and (unused := given(self, *_FOR_NUTS)):
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in unused)
            raise InputError(f"--method {method} does not sample, so it has no use for {flags}.")
        if method == "mle" and self.engine == "scan":
            raise InputError("--method mle always runs on the kernel. --engine scan is for map and nuts.")
        check_cores(self.cores)
        return given(self, "seed", "starts", *_FOR_NUTS)


def grouped(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command an option for each field of those of its parameters that are dataclasses."""
    parameters = []
    groups: dict[str, Any] = {}
    for name, own in inspect.signature(command, eval_str=True).parameters.items():
        if not is_dataclass(own.annotation):
            parameters.append(own)
            continue
        groups[name] = own.annotation
        hints = get_type_hints(groups[name], include_extras=True)
        fields = inspect.signature(groups[name]).parameters.values()
        parameters += [field.replace(annotation=hints[field.name]) for field in fields]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> Any:
        for name, kind in groups.items():
            arguments[name] = kind(**{field: arguments.pop(field) for field in kind.__dataclass_fields__})
        return command(**arguments)

    return with_parameters(wrapper, parameters)


def with_parameters(wrapper: Callable[..., Any], parameters: list[inspect.Parameter]) -> Callable[..., Any]:
    """`wrapper` with the signature from which Typer takes a command's options."""
    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    wrapper.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def checked_level(level: float | None) -> float:
    """The value of --level, refused before a long fit rather than after it."""
    level = 0.95 if level is None else level
    tails(level)
    return level


def check_cores(cores: int | None) -> None:
    if cores is not None:
        whole_number("--cores", cores)


def check_overwrite(out: Path | None, overwrite: bool) -> None:
    if overwrite and out is None:
        raise InputError("--overwrite needs --out: without it, there is nothing to replace.")
