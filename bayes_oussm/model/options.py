"""The choices that make a model of some data, checked and as plain values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_oussm.data.names import as_list, find, listing
from bayes_oussm.errors import InputError, check_engine, true_or_false
from bayes_oussm.kalman.families import FAMILIES


class Variation(NamedTuple):
    """The names of the subjects' multipliers, of the sd of their logs, and of the groups' log ratios."""

    value: str
    spread: str
    effect: str


VARIATIONS = {
    "speed": Variation("speed", "speed_sd", "group_effect"),
    "amplitude": Variation("amplitude", "amplitude_sd", "amplitude_effect"),
    "noise": Variation("noise_scale", "noise_scale_sd", "noise_scale_effect"),
}
SHAPES = tuple(dict.fromkeys(family.shape_name for family in FAMILIES.values() if family.shape_name))
CHOICES = {
    "pooling": ("shared", "partial"),
    "dynamics": ("paper", "stable"),
    "initial": ("stationary", "free"),
    "means": ("separate", "pooled", "shared"),
}


@dataclass(frozen=True)
class Options:
    """`OUSSM` documents these. A saved fit that lacks one was made with the default here."""

    families: Sequence[str]  # one for each series
    engine: str = "kernel"
    pooling: str = "shared"
    varying: Sequence[str] = ("speed",)
    reference_group: str | None = None
    means: str = "separate"
    dynamics: str = "paper"
    initial: str = "stationary"
    outliers: bool = False
    sweeps: bool | None = None  # None is one pass, until a fit finds that it needs more
    fixed: Mapping[str, Sequence[float | None]] = field(default_factory=dict)  # by series; None if estimated

    @classmethod
    def of(cls, series: Sequence[str], *, family: Any, fixed: Any, varying: Any, **plain: Any) -> Options:
        """From a user's arguments."""
        check_engine(plain["engine"])
        for name, allowed in CHOICES.items():
            _check_choice(name, plain[name], allowed)
        for name in ["outliers"] + ["sweeps"] * (plain["sweeps"] is not None):
            plain[name] = true_or_false(name, plain[name])
        families = [name or "gaussian" for name in _by_series("family", family, series)]
        for name in families:
            _check_choice("family", name, tuple(FAMILIES))
        held = _fixed(fixed, series, families, bool(plain["outliers"]))
        noisy = any(
            FAMILIES[name].has_noise and sd != 0
            for name, sd in zip(families, held.get("noise_sd", [None] * len(series)), strict=True)
        )
        return cls(families, varying=_varying(varying, plain["pooling"], noisy), fixed=held, **plain)

    def held(self, name: str) -> np.ndarray:
        """A parameter that can be fixed: NaN where it is estimated, and zero for a series that lacks it."""
        applies = _applies(self.families, self.outliers)[name]
        return np.where(applies, np.array(self.fixed.get(name, np.nan), dtype=float), 0.0)

    @property
    def variations(self) -> list[Variation]:
        return [VARIATIONS[name] for name in self.varying if self.pooling == "partial"]


def _check_choice(name: str, value: Any, allowed: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        words = [f'"{word}"' for word in allowed]
        raise InputError(f"{name} must be {', '.join(words[:-1])} or {words[-1]}, not {value!r}.")


def _by_series(what: str, given: Any, series: Sequence[str]) -> list[Any]:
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


def _fixed(given: Any, series: Sequence[str], families: list[str], outliers: bool) -> dict[str, list[Any]]:
    if not (given is None or isinstance(given, Mapping)):
        raise InputError(f'fixed must be a dict, such as {{"noise_sd": 0}}, not {given!r}.')
    applies, fixed = _applies(families, outliers), {}
    known = [name for name, where in applies.items() if any(where)]
    for name, value in (given or {}).items():
        if name not in known:
            raise InputError(f"This model has no parameter {name!r} to fix. It has {listing(known)}.")
        entries = [value] if name == "outlier_probability" else _by_series(f"fixed {name}", value, series)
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


def _varying(given: Any, pooling: str, noisy: bool) -> list[str]:
    names = as_list(given)
    for name in names:
        _check_choice("varying", name, tuple(VARIATIONS))
    everything = set(names) == set(VARIATIONS)
    if not names:
        raise InputError('varying is empty. If nothing differs between subjects, use pooling="shared".')
    if pooling != "partial" and not everything:
        raise InputError('varying belongs to partial pooling: add --pooling partial (pooling="partial").')
    if "noise" in names and not noisy and not everything:
        raise InputError('No series of this model has a noise_sd to vary. Leave "noise" out of varying.')
    return [name for name in VARIATIONS if name in names and (noisy or name != "noise")]
