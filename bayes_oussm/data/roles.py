"""Which columns of a table are no series, and what they are instead."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from bayes_oussm.data.names import as_list, find, find_all, fold
from bayes_oussm.data.term_names import ByTarget, term_columns, terms_by_target
from bayes_oussm.data.window_names import Window, checked_window, window_columns
from bayes_oussm.errors import InputError


@dataclass(frozen=True)
class Roles:
    """Names of columns. `known_sd` and `censored` go by series; so may `exposure`."""

    subject: str | None = None
    group: str | None = None
    covariates: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    exposure: str | dict[str, str] | None = None
    known_sd: dict[str, str | float] = field(default_factory=dict)
    censored: dict[str, str] = field(default_factory=dict)
    depth: str | None = None
    auxiliary: list[str] = field(default_factory=list)  # for the terms of `changing`, and for windows
    window: Window | None = None
    changing: ByTarget | None = None

    @classmethod
    def of(
        cls,
        subject: Any = None,
        group: Any = None,
        covariates: Any = None,
        inputs: Any = None,
        exposure: Any = None,
        known_sd: Any = None,
        censored: Any = None,
        changing: Any = None,
        window: Any = None,
    ) -> Roles:
        """The keywords as a user gives them, checked."""
        for option, given in (("known_sd", known_sd), ("censored", censored)):
            if not (given is None or isinstance(given, Mapping)):
                flag = f"--{option.replace('_', '-')} SERIES=COLUMN"
                raise InputError(f"{option} must be a dict from series to a column ({flag}), not {given!r}.")
        if isinstance(exposure, Mapping):
            exposure = {str(series): str(name) for series, name in exposure.items()}
        elif not (exposure is None or isinstance(exposure, str)):
            raise InputError(f"exposure must be the name of a column, not {type(exposure).__name__}.")
        return cls(
            subject=None if subject is None else str(subject),
            group=None if group is None else str(group),
            covariates=list(map(str, as_list(covariates))),
            inputs=list(map(str, as_list(inputs))),
            exposure=exposure,
            known_sd={str(series): _sd(series, sd) for series, sd in (known_sd or {}).items()},
            censored={str(series): str(name) for series, name in (censored or {}).items()},
            auxiliary=list(dict.fromkeys(term_columns(changing) + window_columns(checked_window(window)))),
            window=checked_window(window),
            changing=None
            if changing is None
            else tuple((x, tuple(own)) for x, own in terms_by_target(changing).items()),
        )

    @property
    def labels(self) -> list[str]:
        """The columns that describe a whole row, and have a value in each."""
        names = (self.subject, self.group, *self.covariates, *self.inputs, *self.auxiliary)
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def qualifiers(self) -> list[str]:
        """The columns that say how the values beside them were measured."""
        exposure = self.exposure.values() if isinstance(self.exposure, dict) else [self.exposure]
        names = (*exposure, *self.known_sd.values(), *self.censored.values(), self.depth)
        return [name for name in dict.fromkeys(names) if isinstance(name, str)]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.labels + self.qualifiers))

    def among(self, columns: Collection[str]) -> Roles:
        """The same roles, with each column spelt as it is in a table that must have them all."""

        def spelt(name: Any) -> Any:
            if isinstance(name, dict):
                return {series: spelt(column) for series, column in name.items()}
            if isinstance(name, list):
                return find_all(name, columns)
            return find(name, columns) if isinstance(name, str) else name

        found = Roles(
            **{role: spelt(name) for role, name in vars(self).items() if role not in ("window", "changing")}
        )
        named = spelt(window_columns(self.window))
        return replace(
            found,
            changing=self.changing,
            window=tuple(named) if len(named) > 1 else named[0] if named else self.window,
        )

    def of_series(self, series: Collection[str]) -> Roles:
        """Without what belongs to other series than these."""
        kept = set(map(fold, series))
        by_series: dict[str, Any] = {
            role: {name: column for name, column in given.items() if fold(name) in kept}
            for role, given in vars(self).items()
            if isinstance(given, dict)
        }
        return replace(self, **by_series)

    def updated(self, other: Roles) -> Roles:
        """These roles and those of `other`, which win where both speak."""
        kept = [name for name in self.covariates if name not in (other.subject, other.group)]
        return Roles(
            other.subject or self.subject,
            other.group or self.group,
            list(dict.fromkeys(kept + other.covariates)),
            list(dict.fromkeys(self.inputs + other.inputs)),
            other.exposure or self.exposure,
            self.known_sd | other.known_sd,
            self.censored | other.censored,
            other.depth or self.depth,
            list(dict.fromkeys(self.auxiliary + other.auxiliary)),
            self.window if other.window is None else other.window,
            self.changing if other.changing is None else other.changing,
        )


def marked_roles(frame: Any) -> Roles:
    """The roles that `to_frame` noted on a table, as far as their columns are still in it."""
    marks, columns = frame.attrs.get("roles"), set(frame.columns)
    if not isinstance(marks, Mapping):
        return Roles()

    def present(name: Any) -> Any:
        if isinstance(name, Mapping):
            return {series: x for series, x in name.items() if series in columns and present(x) is not None}
        if isinstance(name, list):
            return [column for column in name if column in columns]
        return name if not isinstance(name, str) or name in columns else None

    own = Roles.of(**{role: present(marks.get(role)) for role in MARKED})
    window = marks.get("window") if set(window_columns(marks.get("window"))) <= columns else None
    return replace(own, auxiliary=present(marks.get("auxiliary", [])), window=checked_window(window))


MARKED = ("inputs", "exposure", "known_sd", "censored")


def own_column(series: str, role: str) -> str:
    """The name under which a table has the ``sd``, ``exposure`` or ``censored`` of one series."""
    return f"{series}_{role}"


def _sd(series: Any, sd: Any) -> str | float:
    if isinstance(sd, str):
        return sd
    if isinstance(sd, bool) or not isinstance(sd, Real) or not 0 <= float(sd) < float("inf"):
        raise InputError(
            f"The known_sd of {series!r} must be a column or a number of at least 0, not {sd!r}."
        )
    return float(sd)
