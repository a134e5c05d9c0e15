"""Detection limits in a file: signs or words in the cells, or in a column of remarks beside them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_oussm.data.describe import count
from bayes_oussm.data.names import fold, listing, words
from bayes_oussm.data.qualifiers import SIGNS, as_marks, join_sides, side_in_words, split_limits
from bayes_oussm.data.roles import Roles, own_column
from bayes_oussm.errors import InputError
from bayes_oussm.readers.numbers import is_missing, is_numeric, to_numbers
from bayes_oussm.readers.request import Table, option

# As in "<", "<0.5", and the "A:<" of a list of codes.
_REMARK = r"^(?:[A-Za-z]{1,2}[:, ]+)*(<=|>=|[<>≤≥])\s*(?:[\d.,]*|[A-Z]{2,3})$"
# These may also be "no data", "unknown" or North Dakota, so they count only under the name of a remark.
_TERSE = r"(?i)n\.?d\.?|uj?"
_QUALIFIER = re.compile(r"qual|flag|remark|rmk|detect|cens|comment|note|status|condition|\b(?:q|qc|cen)\b")
_LIMIT = re.compile(
    r"\b(?:l?lo[dq]|mdl|mrl|dl|rl|pql)\b|(?:detect|quanti|report)\w* ?(?:limit|level)|\blimit\b"
)
_FLAG = re.compile(r"\b(?:(?:non ?|un)?detect(?:ed|s|ion)?|cens?|censored|bdl|blq|bql|below)\b")


@dataclass(frozen=True)
class Remarks:
    """The columns beside a series that mark its censored values, and that hold their limits."""

    marks: str | None = None
    limits: str | None = None


def _signs(column: pd.Series) -> np.ndarray:
    codes, cells = pd.factorize(column)
    signs = pd.Series(cells, dtype=str).str.extract(_REMARK)[0].map(SIGNS).fillna(0)
    return np.append(signs.to_numpy(dtype=np.int8), np.int8(0))[codes]


def _words(column: pd.Series, terse: bool = True) -> np.ndarray:
    codes, cells = pd.factorize(column)
    sides = [side_in_words(cell) * (terse or not re.fullmatch(_TERSE, str(cell))) for cell in cells]
    return np.array([*sides, 0], np.int8)[codes]


def _marked(column: pd.Series, of_a_series: bool) -> np.ndarray:
    """Which cells say that a value is censored."""
    terse = of_a_series or bool(_QUALIFIER.search(" ".join(words(column.name))))
    return (_signs(column) != 0) | (_words(column, terse) != 0)


def _owners(name: str, measured: list[str]) -> list[str]:
    """The series that a column is named for: "NO3 flag" for "NO3", and the USGS's "r00618" for "p00618"."""
    owners = [x for x in measured if set(words(x)) <= set(words(name)) or f"r{fold(x)[1:]}" == fold(name)]
    return [x for x in owners if len(words(x)) == max(len(words(owner)) for owner in owners)]


def is_limit(table: Table, name: str) -> bool:
    """Whether a column is named for detection limits, and holds numbers."""
    column = table.cells[name]
    return bool(_LIMIT.search(" ".join(words(name)))) and is_numeric(column) and not is_missing(column).all()


def limit_columns(table: Table, names: list[str]) -> list[str]:
    """Those of `names` that hold limits, in a table in which some cell says that it is censored."""
    limits = [name for name in names if is_limit(table, name)]
    for name, column in table.cells.items() if limits else ():
        others = [x for x in table.cells if x != name]
        if (
            column.dtype.kind == "O"
            and _marked(column, is_numeric(column) or bool(_owners(name, others))).any()
        ):
            return limits
    return []


def remark_columns(
    table: Table, series: list[str], numeric: list[str], limits: list[str], roles: Roles
) -> dict[str, Remarks]:
    """What stands beside each of `series`. `numeric` are all measurements, and `limits` the limits."""
    measured = list(dict.fromkeys(series + numeric))
    found = dict.fromkeys(series, Remarks())
    for name, column in table.cells.drop(columns=list({*measured, *limits})).items():
        if column.dtype.kind != "O":
            continue
        owners = _owners(name, measured)
        if not (marked := _marked(column, bool(owners))).any():
            continue
        owners = owners or [x for x in measured if fold(x) not in map(fold, roles.censored)]
        if len(owners) > 1 and set(owners) & set(series):
            raise table.error(
                column,
                marked,
                f"{{}} marks a detection limit, which may be of {listing(owners, 'or')}. Say which with "
                f"--censored SERIES=COLUMN (censored=), or give the column to {option('exclude')}.",
            )
        if owners and owners[0] in series:
            earlier = found[owners[0]].marks
            if earlier is not None:  # A laboratory's code may stand beside a sentence that says the same.
                table.cells[earlier] = table.cells[earlier].mask(marked, column)
            found[owners[0]] = Remarks(earlier or name)
            table.left_out[name] = "marks of detection limits"
    for name in series if limits else ():
        own = [x for x in limits if _owners(x, measured) == [name]]
        own = own or [x for x in limits if len(measured) == 1 or not _owners(x, measured)]
        found[name] = replace(found[name], limits=own[0] if len(own) == 1 else None)
    _warn_of_flags(table, roles)
    return found


def _warn_of_flags(table: Table, roles: Roles) -> None:
    """A column of yes and no does not say on which side of its limit a value lies."""
    for name in () if roles.censored else table.cells.columns:
        flags = (
            _FLAG.search(" ".join(words(name))) and table.left_out.get(name) != "marks of detection limits"
        )
        if flags and table.cells[name].nunique() == 2 and not is_limit(table, name):
            table.warnings.append(
                f"{name!r} seems to mark values beyond a detection limit, but was not used for that. "
                "Write -1 in it for below, 1 for above and 0 for exact, and give --censored (censored=)."
            )


def read_values(
    table: Table, name: str, remarks: Remarks, codes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """A column as numbers, and on which side of its number each censored value lies."""
    column = table.cells[name]
    limits = np.full(len(column), np.nan)
    if remarks.limits is not None:
        limits = to_numbers(table, split_limits(table.cells[remarks.limits])[0], codes)
    worded = np.zeros(len(column), np.int8)
    if column.dtype.kind == "O":
        if codes:
            column = column.mask(column.str.lower().isin([code.lower() for code in codes]), "")
        if remarks.limits is not None:
            worded = _words(column) * ~np.isnan(limits)
            column = column.mask(worded != 0, "")
    column, sides = split_limits(column)
    values = to_numbers(table, column, codes, censorable=True)
    if remarks.marks is None and not worded.any():
        return values, None if sides is None else sides * ~np.isnan(values)
    sides = np.zeros(len(column), np.int8) if sides is None else sides
    if remarks.marks is not None:
        sides = np.where(sides != 0, sides, _signs(table.cells[remarks.marks]))
        worded = np.where(worded != 0, worded, _words(table.cells[remarks.marks])) * (sides == 0)
    # Beside words, a number may be a substitute, such as half the limit. Beside a sign it is the limit.
    values = np.where(worded < 0, np.fmax(np.where(values == 0, np.nan, values), limits), values)
    sides = sides + worded
    values = np.where((sides != 0) & np.isnan(values), limits, values)
    if remarks.marks is not None and (lost := (worded != 0) & np.isnan(values)).any():
        _without_limit(table, table.cells[remarks.marks], lost)
    return values, sides * ~np.isnan(values)


def _without_limit(table: Table, marks: pd.Series, lost: np.ndarray) -> None:
    """To leave out the values that were too small to detect would raise the mean of the rest."""
    error = table.error(
        marks,
        lost,
        "{} marks a value beyond a detection limit, but no one column gives that limit. Write it as the "
        f"value, or in a column 'detection limit'; or give {marks.name!r} to {option('exclude')}.",
    )
    if not marks[lost].str.fullmatch(_TERSE).all():
        raise error
    table.warnings.append(f"{error} Such values were taken as missing.")


def with_limits(
    table: Table, frame: pd.DataFrame, roles: Roles, sides: Mapping[str, np.ndarray | None]
) -> tuple[pd.DataFrame, Roles]:
    """Add a column for each series in which the reader found limits, and say so."""
    found = {name: x for name, x in sides.items() if x is not None and x.any()}
    if not found:
        return frame, roles
    total = sum(int(np.count_nonzero(x)) for x in found.values())
    table.warnings.append(
        f"Detection limits: {count(total, 'value')} of {listing(list(found))}, beyond their limit, "
        "will count as censored, as with --censored (censored=)."
    )
    names = {name: own_column(name, "censored") for name in found}
    if taken := [x for name, x in names.items() if x in frame and roles.censored.get(name) != x]:
        raise InputError(f"The name {taken[0]!r} is needed for the detection limits. Rename that column.")
    for name in set(found) & set(roles.censored):
        found[name] = join_sides(frame[roles.censored[name]], found[name])
    joined = replace(roles, censored=roles.censored | names)
    frame = frame.drop(columns=list(set(roles.columns) - set(joined.columns)))
    return frame.assign(**{names[name]: as_marks(x) for name, x in found.items()}), joined


def spread_qualifiers(
    spread: Mapping[str, pd.DataFrame], roles: Roles
) -> tuple[dict[str, np.ndarray], Roles]:
    """A long table's columns of errors, marks and exposure, `spread` by series, as those of a wide one."""
    columns: dict[str, np.ndarray] = {}

    def own(series: str, column: str, role: str) -> str:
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
    known_sd = {
        series: own(series, x, "sd") if isinstance(x, str) else x for series, x in roles.known_sd.items()
    }
    censored = {series: own(series, name, "censored") for series, name in roles.censored.items()}
    return columns, replace(roles, exposure=exposure, known_sd=known_sd, censored=censored)
