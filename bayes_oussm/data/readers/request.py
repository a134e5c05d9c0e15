"""What a user asks of the reader, and the table of cells that it works on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_oussm.errors import InputError


@dataclass(frozen=True)
class Request:
    """The arguments of `read` that say how to get at the raw values. Lists are empty when not given."""

    time: list[str]
    columns: list[str]
    exclude: list[str]
    subject: str | None
    group: str | None
    covariates: list[str]
    time_unit: str | None
    where: Mapping[str, Any]
    names_from: str | None
    values_from: str | None
    reference: list[str]
    metadata: Any
    rank: str | None
    top: int | None
    variable: str | None
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_format: str | None
    missing: list[str]

    @property
    def labels(self) -> list[str]:
        """The columns that describe a row and are no series."""
        return [name for name in (self.subject, self.group, *self.covariates) if name is not None]

    def refuse(self, what: str, *names: str) -> None:
        """Raise if any of these options is given, since it means nothing for `what`."""
        for name in names:
            if getattr(self, name) not in (None, [], {}):
                raise InputError(f"{option(name)} does not apply to {what}.")


def option(name: str) -> str:
    """An option as the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}=)"


@dataclass
class Table:
    """Cells under distinct names, as trimmed text or already typed, indexed by their line in the file.

    The reader adds to `notes`, `warnings` and `left_out` as it takes its decisions.
    """

    cells: pd.DataFrame
    name: str
    separator: str | None = None
    decimal: str = "."
    several_offsets: bool = False
    unnamed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    def error(self, column: pd.Series, bad: Any, problem: str) -> InputError:
        """An error about the first cell of `column` where `bad` holds; ``{}`` stands for its content."""
        position = int(bad.argmax())
        line = f"{'line' if self.separator else 'row'} {column.index[position]}"
        problem = problem.replace("{}", repr(str(column.iloc[position])[:80]), 1)
        return InputError(f"{self.name}, {line}, column {column.name!r}: {problem}")
