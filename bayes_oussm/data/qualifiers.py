"""What is known of each cell besides its value: its exposure, its error, and whether it is only a limit."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.columns import as_floats, cell_name
from bayes_oussm.data.names import check_distinct, find, fold, label, words
from bayes_oussm.data.roles import Roles
from bayes_oussm.errors import InputError

SIGNS = {"<": -1, "<=": -1, "≤": -1, ">": 1, ">=": 1, "≥": 1}
_SIDES = SIGNS | {"-1": -1, "left": -1, "below": -1, "1": 1, "+1": 1, "right": 1, "above": 1}
_SIDES |= dict.fromkeys(("", "0", "=", "none", "exact"), 0)
_LIMIT = r"^\s*(<=|>=|[<>≤≥])\s*(?=[-+−]?[.,]?\d)"
_BOUND = (
    r"(?:(?:the |method |lower |upper )*(?:detect|quanti|report|range|limit)[a-z ]*|[lu]?lo[dq]|m?[dr]l|pql)"
)
_WORDS = {
    -1: re.compile(
        rf"n\.?d\.?|uj?|b\.?d\.?l?\.?|b?l?lo[dq]|blq|bql|brl|(?:not |un|non[- ]?)detect\w*(?: at .*)?"
        rf"|(?:present |detected )?(?:below |less than |under |< ?){_BOUND}|detected,? not quantified"
    ),
    1: re.compile(
        rf"tntc|alq|aql|uloq|too numerous to count|(?:present )?(?:above |greater than |over |> ?){_BOUND}"
    ),
}
_BELOW = re.compile(r"\b(?:non ?detect\w*|undetect\w*|nd|bdl|blq|bql|bloq|below|left)\b")


def side_in_words(cell: object) -> int:
    """-1 for words such as ``Not Detected`` or ``BDL``, 1 for ``Above Quantification Limit``, else 0."""
    text = fold(cell).strip("*")
    return next((side for side, pattern in _WORDS.items() if pattern.fullmatch(text)), 0)


def split_limits(column: pd.Series) -> tuple[pd.Series, np.ndarray | None]:
    """Cells such as ``<0.5`` without their sign, and the side of each; None if there is no such cell."""
    if column.dtype.kind != "O":
        return column, None
    text = column.astype(str)
    if not text.str.contains("[<>≤≥]").any():
        return column, None
    sides = text.str.extract(_LIMIT)[0].map(SIGNS).fillna(0).to_numpy(dtype=np.int8)
    bare = column.astype(object) if column.dtype == "category" else column
    return bare.mask(sides != 0, text.str.replace(_LIMIT, "", regex=True)), sides if sides.any() else None


def as_sides(column: pd.Series) -> np.ndarray:
    """A column that marks censored cells, as -1, 0 and 1. A blank means exact."""
    codes, marks = pd.factorize(column)
    known = [_SIDES.get(fold(label(mark)).removesuffix(".0"), side_in_words(mark) or 9) for mark in marks]
    sides = np.array([*known, 0])[codes]
    if (bad := sides == 9).any():
        raise InputError(
            f"{cell_name(column, int(bad.argmax()))}: {label(column.iloc[bad.argmax()])!r} does not say on "
            "which side of its limit a value lies. Write -1 or < for below, 1 or > for above, 0 for exact."
        )
    return sides.astype(np.int8)


def as_marks(sides: np.ndarray) -> np.ndarray:
    """The inverse of `as_sides`, in signs that no reader can take for a series."""
    return np.array(["<", "", ">"])[sides + 1]


def join_sides(column: pd.Series, written: np.ndarray | None) -> np.ndarray:
    """The sides in a column of marks, together with those `written` into the cells themselves."""
    sides = as_sides(column)
    if written is None:
        return sides
    if (opposed := sides * written < 0).any():
        raise InputError(f"{cell_name(column, int(opposed.argmax()))}: the value has the opposite sign.")
    return np.where(written != 0, written, sides)


def _flagged_side(flags: pd.Series, values: np.ndarray, name: str) -> tuple[int, str | None]:
    """The side that a 1 means in a column of 0 and 1, which many write for "censored"; and any doubt."""
    marks = {label(mark).removesuffix(".0") for mark in flags.dropna().unique()}
    if not {"1"} <= marks <= {"", "0", "1"}:
        return 1, None
    flagged = as_sides(flags) == 1
    limits, exact = (values[rows & ~np.isnan(values)] for rows in (flagged, ~flagged))
    if not limits.size or not exact.size:
        return 1, None
    # So few values that any may be the smallest by chance show nothing.
    lowest = (
        limits.max() <= exact.min() < exact.max()
        and math.comb(min(len(values), 99), min(limits.size, exact.size, 9)) >= 20
    )
    low = np.median(limits) < np.median(exact)
    said = f"The censored values of {name!r}, with a 1 in {flags.name!r},"
    if lowest or (low and _BELOW.search(" ".join(words(flags.name)))):
        return (
            -1,
            f"{said} are its smallest, so they were taken to lie below their limit. For above, write >.",
        )
    if np.ptp(exact) == 0 and exact[0] <= limits.min() and np.unique(limits).size > 3:
        raise InputError(
            f"{said} are all but its smallest. If 1 means detected, write 0 there, and -1 for below."
        )
    if np.median(limits) <= np.quantile(exact, 0.25):
        return (
            1,
            f"{said} are among its smallest, but were taken to lie above their limit. For below, write -1.",
        )
    return 1, None


def read_cells(
    frame: pd.DataFrame, series: Sequence[str], roles: Roles, warnings: list[str]
) -> dict[str, Any]:
    """The `values`, `exposure`, `known_sd` and `censored` of these series, for roles from `by_series`.

    Doubts are added to `warnings`.
    """
    shape = len(frame), len(series)
    values = np.empty(shape)
    exposure = np.full(shape, np.nan) if roles.exposure else None
    known_sd = np.zeros(shape) if roles.known_sd else None
    censored = None
    for j, name in enumerate(series):
        column, sides = split_limits(frame[name])
        values[:, j] = as_floats(column)
        seen = ~np.isnan(values[:, j])
        if name in roles.censored:
            flags = frame[roles.censored[name]]
            side, doubt = _flagged_side(flags, values[:, j], name)
            warnings += [doubt] if doubt else []
            marks = pd.Series(as_marks(side * as_sides(flags)), flags.index, name=flags.name)
            sides = join_sides(marks, sides)
            if (lost := (sides != 0) & ~seen).any() and any(map(side_in_words, flags[lost].unique())):
                warnings.append(
                    f"Censored cells of {name!r} are blank, so missing. Write their detection limit there."
                )
        if sides is not None:
            censored = np.zeros(shape, np.int8) if censored is None else censored
            censored[:, j] = sides * seen
        effort = roles.exposure.get(name) if isinstance(roles.exposure, dict) else roles.exposure
        if exposure is not None and effort is not None:
            exposure[:, j] = as_floats(frame[effort])
        if known_sd is not None:
            sd = roles.known_sd.get(name, 0.0)
            known_sd[:, j] = _errors(frame[sd], seen) if isinstance(sd, str) else sd
    return {"values": values, "exposure": exposure, "known_sd": known_sd, "censored": censored}


def by_series(roles: Roles, series: Sequence[str]) -> Roles:
    """The same roles, with each series spelt as it is among `series`."""

    def spelt(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        names = [find(name, series, "series") for name in given]
        check_distinct(names, "series")
        return dict(zip(names, given.values(), strict=True))

    return Roles(**{role: spelt(given) for role, given in vars(roles).items()})


def _errors(column: pd.Series, seen: np.ndarray) -> np.ndarray:
    sd = as_floats(column)
    if (bad := (sd < 0) | (np.isnan(sd) & seen)).any():
        raise InputError(
            f"{cell_name(column, int(bad.argmax()))}: the known sd is "
            f"{'negative' if sd[bad.argmax()] < 0 else 'missing beside a value'}. Write 0 for none."
        )
    return np.nan_to_num(sd)
