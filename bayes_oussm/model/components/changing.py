"""A speed, shocks and noise that change: the log of each multiplier is a regression on some `Terms`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_oussm.arrays import Namespace
from bayes_oussm.data.names import listing
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.process import Process
from bayes_oussm.model.component import Component, Dims, Remedy, Symptom
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.parameter import Coords, Parameter, Values, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.spelling import as_option
from bayes_oussm.model.terms import BENDS, Terms, columns_of, spelt
from bayes_oussm.text import listed

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

MAX_COEFFICIENTS = 100  # of one of those
FIELDS = {"speed": "gap_speed", "shocks": "gap_shocks", "noise": "row_noise"}
_WORDS = {
    "speed": "the speed, which multiplies every rate,",
    "shocks": "the sd of the shocks",
    "noise": "the sd of the noise",
}
_TERMS = {"trend": "a linear trend", "smooth": "a cubic smoothing spline in time", "season": "the season"}


def settled(data: Observations, regression: Regression, drives: Drives, noisy: bool) -> dict[str, Any]:
    """The fields of `Changing`, from what the data were given. `noisy` says if any series has a noise_sd."""
    found = {target: [spelt(term, data) for term in terms] for target, terms in data.source.changing or ()}
    alike = found.get("speed") == found.get("shocks") == found.get("noise")
    if not noisy and bool(found.pop("noise", [])) and not alike:
        raise InputError('No series of this model has a noise_sd to change. Leave "noise" out of changing.')
    if not found:
        return {"changing": None}
    names = list(dict.fromkeys(term for terms in found.values() for term in terms))
    return {"changing": found, "changing_basis": asdict(Terms.of(names, data, regression, drives))}


@dataclass(frozen=True)
class Changing(Component):
    changing: Mapping[str, list[str]] | None = None  # the terms of each target that has any
    changing_basis: Mapping[str, Any] = field(default_factory=dict)  # the fields of `Terms`

    @cached_property
    def terms(self) -> Terms:
        return Terms(**self.changing_basis)

    @property
    def targets(self) -> Mapping[str, list[str]]:
        return self.changing or {}

    def places(self, target: str) -> np.ndarray:
        """Where a target's coefficients stand in the basis."""
        return self.terms.places(*self.targets[target])

    def _labels(self, target: str) -> list[str]:
        return [label for name in self.targets[target] for label in self.terms.labels[name]]

    def _bending(self, target: str) -> np.ndarray:
        """Which of its coefficients are those of the smooth curve's sines."""
        return np.array(
            [
                name == "smooth" and k > 0
                for name in self.targets[target]
                for k in range(len(self.terms.labels[name]))
            ]
        )

    def check(self, model: Specification) -> None:
        for target, names in self.targets.items():
            if len(self._labels(target)) > MAX_COEFFICIENTS:
                raise InputError(
                    f"The terms of the {target} have {len(self._labels(target))} coefficients, past the "
                    f"limit of {MAX_COEFFICIENTS}."
                )
            rows, straight = model.plain_rows, ~self._bending(target)
            basis = self.terms.basis(rows.times, rows.subject, rows.columns)[rows.observed][
                :, self.places(target)[straight]
            ]
            owners = np.array([name for name in names for _ in self.terms.labels[name]])[straight]
            basis -= basis.mean(axis=0)
            sizes = np.sqrt((basis**2).mean(axis=0))
            if (flat := (sizes < 1e-8) & ~np.isin(owners, list(self.terms.centres))).any():
                raise InputError(
                    f"The term {str(owners[flat.argmax()])!r} of changing never varies at the samples. Leave "
                    "it out."
                )
            values, vectors = np.linalg.eigh((basis / sizes).T @ (basis / sizes) / len(basis))
            if values[0] < 1e-10:
                alike = owners[np.abs(vectors[:, 0]) > 1e-4].tolist()
                raise InputError(
                    f"The terms {listing(alike)} of changing cannot be told apart. Leave one out."
                )

    def coords(self, model: Specification) -> Coords:
        return {f"{target}_term": self._labels(target) for target in self.targets}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        found, normal = {}, scaled("Normal", 1.0)
        words = (
            "normal on the log scale: sd 1.5 for a trend, a step or a level, and 0.5 for a wave or one sd of "
            "a column"
        )
        for target, names in self.targets.items():
            straight, widths = ~self._bending(target), np.concatenate([*map(self.terms.widths, names)])
            if straight.all():
                found[f"{target}_change"] = Parameter(
                    model.over(f"{target}_term"), "real", normal, words, widths
                )
                continue
            coords, label = (
                {f"straight_{target}_term": np.array(self._labels(target))[straight].tolist()},
                f"straight_{target}_change",
            )
            found[f"{target}_change"] = Parameter(
                coords, "real", normal, words, widths[straight], label=label
            )
            found[f"{target}_bend_sd"] = Parameter(
                {}, "spread", scaled("HalfNormal", 0.7), "half-normal with scale 0.7"
            )
            found[f"{target}_bend_z"] = Parameter({"bend": np.arange(1, BENDS + 1)}, "real", normal, None)
        return found

    def count(self, model: Specification) -> int:
        return sum(len(self._labels(target)) for target in self.targets)

    def dims(self, model: Specification) -> Dims:
        dims: Dims = {f"{target}_change": (f"{target}_term",) for target in self.targets}
        return dims | {f"{target}_bend_sd": () for target in self._curved}

    @property
    def _curved(self) -> list[str]:
        return [target for target, names in self.targets.items() if "smooth" in names]

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        found = {}
        for target in self._curved:
            both = xp.concatenate(
                [values[f"{target}_change"], values[f"{target}_bend_sd"] * values[f"{target}_bend_z"]]
            )
            found[f"{target}_change"] = both[np.argsort(np.argsort(self._bending(target), kind="stable"))]
        return found

    def values(self, model: Specification, points: Point) -> Values:
        found: dict[str, np.ndarray] = {}
        for target in self._curved:
            both, bending = points[f"{target}_change"], self._bending(target)
            found |= {
                f"{target}_change": both[:, ~bending],
                f"{target}_bend_z": both[:, bending] / points[f"{target}_bend_sd"],
            }
        return found

    def starts(self, model: Specification, point: Point) -> Values:
        usual = {f"{target}_change": np.zeros(len(self._labels(target))) for target in self.targets}
        return usual | {f"{target}_bend_sd": np.full(1, 0.3) for target in self._curved}

    def unpooled(self, model: Specification) -> tuple[str, Mapping[str, object]] | None:
        if not self._curved:
            return None
        why = 'The term "smooth" has no useful point estimate, since its smoothness must be integrated over.'
        return why, {"changing": None}

    def on_rows(self, model: Specification, rows: Rows, data: Observations) -> Rows:
        if not self.changing:
            return rows
        columns = self.terms.encoded(columns_of(data)) if self.terms.columns else None
        return replace(
            rows, terms=self.terms, changing={x: self.places(x) for x in self.targets}, columns=columns
        )

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        for target, places in rows.changing.items():
            basis = rows.bases[target == "noise"][:, places]
            logs = (basis @ point[f"{target}_change"][:, None])[:, 0]
            process = process._replace(**{FIELDS[target]: xp.exp(logs)})
        return process

    def sentences(self, model: Specification) -> Iterator[str]:
        for target, names in self.targets.items():
            said = [
                _TERMS.get(name) or (f"a step {name}" if name in self.terms.steps else name) for name in names
            ]
            yield f"The log of {_WORDS[target]} followed {listed(said)}."

    def warnings(self, model: Specification) -> Iterator[str]:
        if alone := [name for name in self.targets.get("speed", ()) if not self._follows("shocks", name)]:
            yield (
                f"The speed may change with {listed(alone)}, but the shocks may not. This fit then takes a "
                "growing variance for slowing, even if only the shocks have grown. Let the shocks change "
                "too, unless you know that they are constant."
            )

    def _follows(self, target: str, name: str) -> bool:
        names = self.targets.get(target, ())
        return name in names or (name == "trend" and "smooth" in names)

    def remedies(self, model: Specification) -> Mapping[Symptom, Remedy]:
        def option(term: str, target: str) -> Remedy | None:
            if self._follows(target, term):
                return None
            used = [name for names in self.targets.values() for name in names]
            terms = list(dict.fromkeys([*(x for x in used if (x, term) != ("trend", "smooth")), term]))
            changes = {"changing": terms if terms[1:] else term}
            return Remedy(changes, as_option(changes))

        found: dict[Symptom, Remedy | None] = {
            "changing rate": option("trend", "speed"),
            "trend in spread": option("trend", "shocks"),
            "bending spread": option("smooth", "shocks"),
            "seasonal spread": option("season", "shocks"),
        }
        return {symptom: remedy for symptom, remedy in found.items() if remedy}

    def ranked(self, model: Specification, points: Point) -> dict[str, np.ndarray]:
        return {
            f"{target}_change[{label}]": points[f"{target}_change"][:, k]
            for target in self.targets
            for k, label in enumerate(self._labels(target))
        }
