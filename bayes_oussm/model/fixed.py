"""Parameters that the user holds at given values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_oussm.data.names import find, listing
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.model.components.families import SHAPES


def held(name: str, fixed: Mapping[str, Sequence], families: Sequence[str], outliers: bool) -> np.ndarray:
    return np.where(_applies(families, outliers)[name], np.array(fixed.get(name, np.nan), dtype=float), 0.0)


def by_series(what: str, given: Any, series: Sequence[str]) -> list[Any]:
    """One value, a list or a dict by series, as a list with None for the series that a dict leaves out."""
    if hasattr(given, "items"):
        spelt = {find(name, series, "series"): value for name, value in given.items()}
        return [spelt.get(name) for name in series]
    values = [given] * len(series) if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(values) != len(series):
        raise InputError(f"{what} has {len(values)} entries for {len(series)} series.")
    return values


def _applies(families: Sequence[str], outliers: bool) -> dict[str, list[bool]]:
    """For each parameter that can be fixed, the series that have it."""
    return {
        "noise_sd": [FAMILIES[name].has_noise for name in families],
        "mean": [True] * len(families),
        **{shape: [FAMILIES[name].shape_name == shape for name in families] for shape in SHAPES},
        "outlier_probability": [outliers],
    }


def checked(given: object, series: Sequence[str], families: list[str], outliers: bool) -> dict[str, list]:
    """The user's `fixed` as lists by series, with None where a value is estimated."""
    if not (given is None or isinstance(given, Mapping)):
        raise InputError(f'fixed must be a dict, such as {{"noise_sd": 0}}, not {given!r}.')
    applies, fixed = _applies(families, outliers), {}
    known = [name for name, where in applies.items() if any(where)]
    for name, value in (given or {}).items():
        if name not in known:
            raise InputError(f"This model has no parameter {name!r} to fix. It has {listing(known)}.")
        entries = [value] if name == "outlier_probability" else by_series(f"fixed {name}", value, series)
        try:
            values = np.array(entries, dtype=float).reshape(len(entries))
        except (TypeError, ValueError):
            raise InputError(f"fixed {name} must be a number, or numbers by series, not {value!r}.") from None
        rule, bad = {
            "mean": ("finite", ~(np.abs(values) < 1e60)),
            "noise_sd": ("finite and not negative", ~((values >= 0) & (values < 1e60))),
            "outlier_probability": ("above 0 and at most 0.5", ~((values > 0) & (values <= 0.5))),
        }.get(name, ("between 0.01 and 1e8", ~((values >= 0.01) & (values <= 1e8))))
        if (bad := bad & ~np.isnan(values)).any():
            raise InputError(f"fixed {name} must be {rule}, not {values[bad][0]:g}.")
        if np.iterable(value) and (lacking := ~np.isnan(values) & ~np.array(applies[name])).any():
            which = int(lacking.argmax())
            raise InputError(f"Series {series[which]!r} is {families[which]}, and has no {name} to fix.")
        fixed[name] = [None if np.isnan(number) else number for number in values.tolist()]
    return fixed


def as_given(fixed: Mapping[str, Sequence], series: Sequence[str], families: Sequence[str]) -> dict[str, Any]:
    """The inverse of `checked`."""
    applies = _applies(families, True)
    return {
        name: values[0]
        if len(set(values)) == 1
        else {x: v for x, v, has in zip(series, values, applies[name], strict=True) if has and v is not None}
        for name, values in fixed.items()
    }
