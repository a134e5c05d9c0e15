"""Detection limits in a file: signs in the cells themselves, or in a column of remarks beside them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.describe import count
from bayes_oussm.data.names import fold, listing, words
from bayes_oussm.data.qualifiers import SIGNS, join_sides, split_limits
from bayes_oussm.data.roles import Roles, own_column
from bayes_oussm.errors import InputError
from bayes_oussm.readers.numbers import to_numbers
from bayes_oussm.readers.request import Table, option

# As in "<", "<0.5", and the "A:<" of a list of codes.
_REMARK = r"^(?:[A-Za-z]{1,2}[:, ]+)*(<=|>=|[<>≤≥])\s*(?:[\d.,]*|[A-Z]{2,3})$"


def _sides(column: pd.Series) -> np.ndarray:
    codes, cells = pd.factorize(column)
    signs = pd.Series(cells, dtype=str).str.extract(_REMARK)[0].map(SIGNS).fillna(0)
    return np.append(signs.to_numpy(dtype=np.int8), np.int8(0))[codes]


def remark_columns(table: Table, series: list[str], numeric: list[str], roles: Roles) -> dict[str, str]:
    """The column of remarks with signs in it, for each of `series` that has one."""
    measured = list(dict.fromkeys(series + numeric))
    found = {}
    for name, column in table.cells.drop(columns=measured).items():
        if column.dtype.kind != "O" or not _sides(column).any():
            continue
        # "NO3 flag" belongs to "NO3", and the USGS's "r00618" to "p00618".
        owners = [x for x in measured if set(words(x)) <= set(words(name)) or f"r{fold(x)[1:]}" == fold(name)]
        owners = [x for x in owners if len(words(x)) == max(len(words(owner)) for owner in owners)]
        owners = owners or [x for x in measured if fold(x) not in map(fold, roles.censored)]
        if len(owners) > 1 and set(owners) & set(series):
            raise table.error(
                column,
                _sides(column) != 0,
                f"{{}} marks a detection limit, which may be of {listing(owners, 'or')}. Say which with "
                f"--censored SERIES=COLUMN (censored=), or give the column to {option('exclude')}.",
            )
        if owners and owners[0] in series:
            found[owners[0]] = name
            table.left_out[name] = "marks of detection limits"
    return found


def read_values(
    table: Table, name: str, remarks: str | None, codes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """A column as numbers, and on which side of its number each censored value lies."""
    column = table.cells[name]
    if codes and column.dtype.kind == "O":
        column = column.mask(column.str.lower().isin([code.lower() for code in codes]), "")
    column, sides = split_limits(column)
    values = to_numbers(table, column, codes)
    if remarks is not None:
        remarked = _sides(table.cells[remarks])
        sides = remarked if sides is None else np.where(sides != 0, sides, remarked)
    return values, None if sides is None else sides * ~np.isnan(values)


def with_limits(
    table: Table, frame: pd.DataFrame, roles: Roles, sides: Mapping[str, np.ndarray | None]
) -> tuple[pd.DataFrame, Roles]:
    """Add a column for each series in which the reader found limits, and say so."""
    found = {name: x for name, x in sides.items() if x is not None and x.any()}
    if not found:
        return frame, roles
    total = sum(int(np.count_nonzero(x)) for x in found.values())
    table.warnings.append(
        f"Detection limits: {count(total, 'value')} of {listing(list(found))}, marked < or >, "
        "will count as censored, as with --censored (censored=)."
    )
    names = {name: own_column(name, "censored") for name in found}
    if taken := [x for name, x in names.items() if x in frame and roles.censored.get(name) != x]:
        raise InputError(f"The name {taken[0]!r} is needed for the detection limits. Rename that column.")
    for name in set(found) & set(roles.censored):
        found[name] = join_sides(frame[roles.censored[name]], found[name])
    joined = replace(roles, censored=roles.censored | names)
    frame = frame.drop(columns=list(set(roles.columns) - set(joined.columns)))
    return frame.assign(**{names[name]: x for name, x in found.items()}), joined


def spread_qualifiers(spread: Mapping[str, pd.DataFrame], roles: Roles) -> tuple[dict[str, Any], Roles]:
    """A long table's columns of errors, marks and exposure, `spread` by series, as those of a wide one."""
    columns: dict[str, Any] = {}

    def own(series: str, column: Any, role: str) -> Any:
        if not isinstance(column, str):
            return column
        columns[own_column(series, role)] = spread[column][series].to_numpy()
        return own_column(series, role)

    exposure = roles.exposure
    if isinstance(exposure, str):
        efforts = spread[exposure]
        if (efforts.max(axis=1) > efforts.min(axis=1)).any():
            exposure = dict.fromkeys(efforts, exposure)
        elif exposure not in roles.labels:
            columns[exposure] = efforts.max(axis=1).to_numpy()
    if isinstance(exposure, dict):
        exposure = {series: own(series, name, "exposure") for series, name in exposure.items()}
    known_sd = {series: own(series, name, "sd") for series, name in roles.known_sd.items()}
    censored = {series: own(series, name, "censored") for series, name in roles.censored.items()}
    return columns, replace(roles, exposure=exposure, known_sd=known_sd, censored=censored)
