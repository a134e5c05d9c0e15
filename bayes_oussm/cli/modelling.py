"""The options that say which model is fitted, declared once for every command that fits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from bayes_oussm.cli.options import DYNAMICS, MEAN, NOISE, SUBJECTS, between_commas, given, option
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

_FIXED_FORM = "--fixed takes NAME=NUMBER, such as noise_sd=0 or df=4, or NAME:SERIES=NUMBER"


@dataclass(frozen=True)
class Modelling:
    """The options as typed. None means not given, so that the library's defaults are the only ones."""

    family: Annotated[
        list[str] | None,
        option(
            "--family",
            "NAME",
            "gaussian (default), student_t, poisson, negative_binomial or binomial; SERIES=NAME for one "
            "series. Repeatable.",
            NOISE,
        ),
    ] = None
    noise_factors: Annotated[
        int | None,
        option(
            "--noise-factors",
            "K",
            "Noise that the series of a row share, as a batch does. 0 by default.",
            NOISE,
        ),
    ] = None
    outliers: Annotated[
        bool,
        option("--outliers", None, "Any row may be unrelated to the state, as a mislabelled one is.", NOISE),
    ] = False
    sweeps: Annotated[
        bool | None,
        option(
            "--sweeps/--no-sweeps",
            None,
            "A closer and slower likelihood of counts or Student t. By default only where counts need it.",
            NOISE,
        ),
    ] = None
    fixed: Annotated[
        list[str] | None,
        option(
            "--fixed",
            "NAME=X",
            "Hold noise_sd, mean, df, size or outlier_probability at X; NAME:SERIES=X for one series. "
            "Repeatable.",
            NOISE,
        ),
    ] = None
    dynamics: Annotated[
        str | None,
        option(
            "--dynamics",
            "KIND",
            "paper (default); stable: one series may drive another; or network: the series' effects on each "
            "other, shrunk towards zero.",
            DYNAMICS,
        ),
    ] = None
    links: Annotated[
        list[Path] | None,
        option(
            "--links",
            "FILE",
            "A network's possible links: source, target and perhaps sign. All by default. compare takes "
            "several.",
            DYNAMICS,
        ),
    ] = None
    correlated_shocks: Annotated[
        bool | None,
        option(
            "--correlated-shocks/--no-correlated-shocks",
            None,
            "Whether the shocks to a network's series may be correlated. They may by default.",
            DYNAMICS,
        ),
    ] = None
    idiosyncratic: Annotated[
        bool,
        option(
            "--idiosyncratic",
            None,
            "Each series also has dynamics of its own. --factors may then be 0.",
            DYNAMICS,
        ),
    ] = False
    filter_lags: Annotated[
        int | None,
        option(
            "--filter-lags",
            "N",
            "The earlier rows that the filter of many such series keeps. Measured by default.",
            DYNAMICS,
        ),
    ] = None
    initial: Annotated[
        str | None,
        option("--initial", "KIND", "stationary (default), or free: away from equilibrium.", DYNAMICS),
    ] = None
    events: Annotated[
        Path | None,
        option(
            "--events",
            "FILE",
            "A table of treatments: name, start, and perhaps end, dose, subject and lasting.",
            DYNAMICS,
        ),
    ] = None
    means: Annotated[
        str | None,
        option(
            "--means",
            "KIND",
            "Subjects' levels are separate (default), pooled in one population, or shared.",
            SUBJECTS,
        ),
    ] = None
    pooling: Annotated[
        Literal["shared", "partial"] | None,
        option("--pooling", "KIND", "Dynamics are shared (default), or partial: subjects differ.", SUBJECTS),
    ] = None
    varying: Annotated[
        str | None,
        option("--varying", "A,B", "What differs: speed, amplitude, noise. All by default.", SUBJECTS),
    ] = None
    reference_group: Annotated[
        str | None,
        option("--reference-group", "NAME", "What groups are set against; the first by name.", SUBJECTS),
    ] = None
    period: Annotated[
        list[float] | None,
        option("--period", "LENGTH", "A known cycle in the mean, in the unit of time. Repeatable.", MEAN),
    ] = None
    harmonics: Annotated[
        int | None, option("--harmonics", "N", "Sine and cosine pairs for each period; 1 by default.", MEAN)
    ] = None
    trend: Annotated[bool, option("--trend", None, "Give the mean a linear trend.", MEAN)] = False
    trend_df: Annotated[
        int | None,
        option("--trend-df", "N", "Above 1, the trend bends: a spline with N degrees of freedom.", MEAN),
    ] = None

    def check(self, *, side_by_side: bool) -> None:
        """Refuse what is wrong whatever the data are."""
        _fixed_entries(self.fixed or [])
        if self.varying is not None and self.pooling != "partial":
            raise InputError("--varying belongs to partial pooling: add --pooling partial.")
        if self.links and "network" not in self.choices.get("dynamics", ()):
            raise InputError("--links belongs to a network: add --dynamics network.")
        if len(self.links or ()) > 1 and not side_by_side:
            raise InputError("A fit takes one --links. compare sets several side by side.")
        for name, values in self.alternatives.items():
            if len(set(values)) < len(values):
                raise InputError(f"--{name} names a choice twice: {', '.join(values)}.")
            if not side_by_side:
                other = ", or SERIES=NAME for each series" * (name == "family")
                raise InputError(f"A fit takes one --{name}{other}. compare sets several side by side.")

    @property
    def choices(self) -> dict[str, list[str]]:
        """The options of which `compare` takes several values, without the families of single series."""
        typed = {name: _items([text]) for name, text in given(self, "dynamics", "initial", "means").items()}
        families = [_family_name(item) for item in _items(self.family or []) if "=" not in item]
        return ({"family": families} if families else {}) | typed

    @property
    def alternatives(self) -> dict[str, list[str]]:
        return {name: values for name, values in self.choices.items() if len(values) > 1}

    def for_model(self, series: Sequence[str]) -> dict[str, Any]:
        """The arguments of `OUSSM`, but for the events, the links and the `alternatives`."""
        arguments = given(self, *vars(self)) | {name: values[0] for name, values in self.choices.items()}
        if self.family:
            arguments["family"] = self._family(series)
        if self.fixed:
            entries = _fixed_entries(self.fixed)
            arguments["fixed"] = {
                name: _spread(f"--fixed {name}", own, series) for name, own in entries.items()
            }
        if self.varying is not None:
            arguments["varying"] = between_commas(self.varying)
        return {
            name: value
            for name, value in arguments.items()
            if name not in ("events", "links", *self.alternatives)
        }

    def counted(self, series: Sequence[str]) -> list[str]:
        """The series that are fitted as counts."""
        from bayes_oussm.kalman.families import FAMILIES

        family = self._family(series) if self.family else {}
        own = family if isinstance(family, dict) else dict.fromkeys(series, family)
        return [name for name in own if own[name] in FAMILIES and FAMILIES[own[name]].counts]

    def _family(self, series: Sequence[str]) -> Any:
        pairs = [item.rpartition("=") for item in _items(self.family or []) if "=" in item]
        if pairs and "family" in self.alternatives:
            raise InputError("--family takes several names to compare, or SERIES=NAME pairs, but not both.")
        general = [(None, name) for name in self.choices.get("family", [])[:1]]
        return _spread(
            "--family", [*general, *((own.strip(), _family_name(x)) for own, _, x in pairs)], series
        )


def _items(texts: list[str]) -> list[str]:
    return [item for text in texts for item in between_commas(text) or [text]]


def _family_name(text: str) -> str:
    if not text.strip():
        raise InputError("--family takes a name such as poisson, or SERIES=NAME.")
    return text.strip().lower().replace("-", "_").replace(" ", "_")


def _fixed_entries(texts: list[str]) -> dict[str, list[tuple[str | None, float]]]:
    """By parameter: a series, or None for all, and a value."""
    entries: dict[str, list[tuple[str | None, float]]] = {}
    for item in _items(texts):
        target, _, number = item.rpartition("=")
        name, colon, own = (part.strip() for part in target.partition(":"))
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        # The library would take NaN for a value that is to be estimated.
        if not name or math.isnan(value) or (colon and not own):
            raise InputError(f"{_FIXED_FORM}; not {item!r}.")
        if own and name == "outlier_probability":
            raise InputError("outlier_probability belongs to whole rows, so --fixed takes no series for it.")
        entries.setdefault(name.replace("-", "_"), []).append((own or None, value))
    return entries


def _spread(what: str, entries: Sequence[tuple[str | None, Any]], series: Sequence[str]) -> Any:
    """One value for all series, or a dict in which those that were not named have the general value."""
    from bayes_oussm.data.names import find

    values: dict[str | None, Any] = {}
    for name, value in entries:
        try:
            own = None if name is None else find(name, series, "series")
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
        if own in values:
            raise InputError(f"{what} is given twice{'' if own is None else f' for {own!r}'}.")
        values[own] = value
    if list(values) == [None]:
        return values[None]
    return (dict.fromkeys(series, values.pop(None)) if None in values else {}) | values
