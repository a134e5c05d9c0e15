"""Series that others determine exactly. Without noise between them, the likelihood has no maximum."""

from __future__ import annotations

import numpy as np

from bayes_oussm.data.names import listing
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError

# The share of a variance that is left by rounding to six digits, with a margin.
_ROUNDING = 1e-10
_SCREENED_ROWS = 1000


def check_independent(data: Observations, factors: int) -> None:
    """Refuse a series that is a linear copy of another, or a sum of as few others as there are factors."""
    found = _copy(data.values)
    # The parts of a centred log ratio always sum to zero, which the transform has said.
    if found is None and factors > 1 and not any(step.kind == "clr" for step in data.transform):
        found = _sum(data.values, factors)
    if found is not None:
        *others, name = (data.series[j] for j in found)
        raise InputError(
            f"Series {name!r} is a linear {'copy' if len(others) == 1 else 'combination'} of "
            f"{listing(others)}, so the likelihood has no maximum. Leave it out with --exclude (exclude=)."
        )


def _copy(values: np.ndarray) -> list[int] | None:
    sample = values[:: len(values) // _SCREENED_ROWS + 1]
    seen = (~np.isnan(sample)).astype(float)
    centred = np.nan_to_num(sample - np.nansum(sample, axis=0) / np.maximum(seen.sum(axis=0), 1))
    # Each moment is over the rows in which both series of a pair have a value.
    rows = np.maximum(seen.T @ seen, 1)
    sums = centred.T @ seen
    squares = (centred**2).T @ seen - sums**2 / rows
    products = centred.T @ centred - sums * sums.T / rows
    alike = (products**2 > (1 - 1e-6) * squares * squares.T) & (rows > 2)
    for pair in np.argwhere(np.triu(alike, 1)).tolist():
        if _determined(values[:, pair]):
            return pair
    return None


def _sum(values: np.ndarray, most: int) -> list[int] | None:
    complete = values[~np.isnan(values).any(axis=1)]
    complete = complete[:: len(complete) // _SCREENED_ROWS + 1]
    if len(complete) < values.shape[1] + 5 or not np.ptp(complete, axis=0).all():
        return None
    triangle = np.linalg.qr(_standardised(complete), mode="r")
    for last in np.flatnonzero(np.diag(triangle) ** 2 < _ROUNDING)[:10]:
        weights = np.linalg.lstsq(triangle[:last, :last], triangle[:last, last])[0]
        columns = [*np.flatnonzero(np.abs(weights) > 1e-4).tolist(), int(last)]
        if len(columns) <= most + 1 and _determined(values[:, columns]):
            return columns
    return None


def _standardised(table: np.ndarray) -> np.ndarray:
    centred = table - table.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def _determined(table: np.ndarray) -> bool:
    """Whether the last column follows from the others, on too many rows for that to be chance."""
    seen = ~np.isnan(table)
    table = table[seen.all(axis=1)]
    if len(table) < max(table.shape[1] + 3, seen.sum(axis=0).min() / 2) or not np.ptp(table, axis=0).all():
        return False
    return bool(np.linalg.qr(_standardised(table), mode="r")[-1, -1] ** 2 < _ROUNDING)
