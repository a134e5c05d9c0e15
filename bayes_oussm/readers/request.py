"""What a user asks of the reader, and the table of cells that it works on."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import IO

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import Ages
from bayes_oussm.data.roles import Roles
from bayes_oussm.errors import InputError

type File = str | os.PathLike[str] | IO[bytes] | IO[str]
type Wanted = str | float | date | slice | Sequence[str | float | date | slice]


@dataclass(frozen=True)
class Request:
    """The arguments of `read` that say how to get at the raw values. Lists are empty when not given."""

    roles: Roles = field(default_factory=Roles)
    time: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    time_unit: str | None = None
    ages: Ages | bool | None = None
    where: Mapping[str, Wanted] = field(default_factory=dict)
    names_from: str | None = None
    values_from: str | None = None
    reference: list[str] = field(default_factory=list)
    metadata: File | None = None
    taxonomy: File | None = None
    rank: str | None = None
    top: int | None = None
    variable: list[str] = field(default_factory=list)
    sheet: str | None = None
    header: list[str] = field(default_factory=list)
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    missing: list[str] = field(default_factory=list)
    missing_in: dict[str, list[str]] = field(default_factory=dict)
    absent: str | None = None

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

    The reader adds to `notes`, `warnings` and `left_out` as it takes its decisions. `types` holds the
    types that the file declares for its columns, and `day_zero` the date that a workbook counts from.
    `units` holds the row under the header, if that is no data. `set_aside` names columns dropped unread.
    """

    cells: pd.DataFrame
    name: str
    separator: str | None = None
    decimal: str = "."
    several_offsets: bool = False
    day_zero: str | None = None
    types: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    unnamed: list[str] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    def heading(self, name: str) -> str:
        """A column's name with the unit that stands under it."""
        return f"{name} ({self.units[name]})" if self.units.get(name) else name

    def blank(self, name: str, rows: np.ndarray) -> None:
        """Empty these cells of a column."""
        column = self.cells[name]
        self.cells[name] = column.mask(rows, "") if column.dtype.kind == "O" else column.mask(rows)

    def error(self, column: pd.Series, bad: np.ndarray | pd.Series, problem: str) -> InputError:
        """An error about the first cell of `column` where `bad` holds; ``{}`` stands for its content."""
        position = int(bad.argmax())
        line = f"{'line' if self.separator else 'row'} {column.index[position]}"
        problem = problem.replace("{}", repr(str(column.iloc[position])[:80]), 1)
        return InputError(f"{self.name}, {line}, column {column.name!r}: {problem}")
