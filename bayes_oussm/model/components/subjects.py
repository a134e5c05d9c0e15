"""Partial pooling: each subject's multipliers of speed, amplitude and noise, and the groups' contrasts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.errors import InputError, one_of
from bayes_oussm.model.component import Component, Dims
from bayes_oussm.model.parameter import Coords, Parameter, Values, scaled
from bayes_oussm.model.point import Point

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification


class Variation(NamedTuple):
    """One way for subjects to differ."""

    value: str  # the name of their multipliers
    spread: str  # of the sd of those multipliers' logs
    effect: str  # of the groups' log ratios
    ratio: str  # what that is a ratio of
    words: str

    @property
    def score(self) -> str:
        """The name of the subjects' standard normal distances from their group."""
        return f"{self.value}_z"


VARIATIONS = {
    "speed": Variation("speed", "speed_sd", "group_effect", "rates", "speed, which multiplies every rate"),
    "amplitude": Variation(
        "amplitude",
        "amplitude_sd",
        "amplitude_effect",
        "amplitudes",
        "amplitude, which multiplies the state's standard deviation",
    ),
    "noise": Variation(
        "noise_scale",
        "noise_scale_sd",
        "noise_scale_effect",
        "noise sds",
        "factor on the noise's standard deviation",
    ),
}


@dataclass(frozen=True)
class Subjects(Component):
    pooling: str = "shared"
    varying: Sequence[str] = ("speed",)
    reference_group: str | None = None

    def __post_init__(self) -> None:
        one_of("pooling", self.pooling, ("shared", "partial"))

    @property
    def variations(self) -> list[Variation]:
        return [VARIATIONS[name] for name in self.varying if self.pooling == "partial"]

    def check(self, model: Specification) -> None:
        if self.pooling == "partial" and len(model.subjects) < 2:
            raise InputError(
                "Partial pooling needs two subjects or more: name their column with --subject (subject=)."
            )
        if model.data.group is None and self.reference_group is not None:
            raise InputError("reference_group needs groups: name their column with --group (group=).")
        if model.data.group is not None and self.pooling != "partial":
            raise InputError(
                'Groups can differ only if subjects do: add --pooling partial (pooling="partial").'
            )
        if len(model.groups) == 1:
            raise InputError(f"A contrast needs two groups or more, but there is only {model.groups[0]!r}.")

    def coords(self, model: Specification) -> Coords:
        groups = model.groups
        return {"contrast": [f"{group} / {groups[0]}" for group in groups[1:]]} if len(groups) > 2 else {}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        half_normal, width = (
            (scaled("HalfNormal", 0.5), "half-normal with scale 0.5"),
            model.priors.contrast_sd,
        )
        found = {each.spread: Parameter({}, "spread", *half_normal) for each in self.variations}
        for each in self.variations * bool(model.groups):
            words = f"normal with sd {width:g}, on the log of the ratio of {each.ratio}"
            prior = partial(_log_ratios, len(model.groups), width)
            found[each.effect] = Parameter(model.over("contrast"), "real", prior, words)
        for each in self.variations:
            unit = partial(_score_unit, model, each.spread)
            found[each.score] = Parameter(
                model.over("subject"), "real", scaled("Normal", 1.0), None, unit_given=unit
            )
        return found

    def count(self, model: Specification) -> int:
        return len(self.variations) * (len(model.subjects) - 1)

    def dims(self, model: Specification) -> Dims:
        dims: Dims = {}
        for each in self.variations:
            dims |= {each.value: ("subject",), each.spread: ()}
            dims |= {each.effect: tuple(self.coords(model))} if model.groups else {}
        return dims

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        return {
            each.value: xp.exp(values[each.spread] * values[each.score] + _shift(model, values, each))
            for each in self.variations
        }

    def values(self, model: Specification, points: Point) -> Values:
        return {
            each.score: (np.log(points[each.value]) - _shift(model, points, each)) / points[each.spread]
            for each in self.variations
        }

    def starts(self, model: Specification, point: Point) -> Values:
        usual: dict[str, np.ndarray] = {}
        for each in self.variations:
            usual |= {each.value: np.ones(len(model.subjects)), each.spread: np.full(1, 0.3)}
            usual |= {each.effect: np.zeros(len(model.groups) - 1)} if model.groups else {}
        return usual

    def unpooled(self, model: Specification) -> tuple[str, Mapping[str, object]] | None:
        if self.pooling != "partial":
            return None
        why = (
            "Partial pooling has no useful point estimate, since the spread of the speeds must be integrated "
            "over."
        )
        return why, {"pooling": "shared", "reference_group": None, "data": replace(model.data, group=None)}

    def sentences(self, model: Specification) -> Iterator[str]:
        if own := "; ".join(f"its {each.words}" for each in self.variations):
            around = "its group's" if model.groups else "the population's"
            yield f"Each subject also had factors of its own, log-normal around {around}: {own}."
        elif model.subjects:
            yield "The subjects shared all other parameters."


def _shift(model: Specification, values: Values | Point, each: Variation) -> ArrayOrTensor:
    """The log multiplier of each subject's group."""
    return values[each.effect] @ model.group_design[model.group_of_subject].T if model.groups else 0.0


def _score_unit(model: Specification, spread: str, earlier: Values) -> ArrayOrTensor:
    """Non-centred while the spread is below what a subject's own data can see, and centred above.

    One series fixes a log rate to about 2/√rows at best; more add less than their number.
    """
    rows = np.bincount(model.rows.subject, model.rows.observed) * math.sqrt(
        min(len(model.families), model.factors or np.inf)
    )
    return (1 + earlier[spread] ** 2 * np.maximum(rows - 1, 0.1) / 4) ** -0.5


def _log_ratios(count: int, width: float, parameter: Parameter, earlier: Values) -> Tensor:
    """The same normal between any two of `count` groups, whichever is the reference."""
    import pymc as pm

    if count == 2:
        return pm.Normal.dist(0.0, width)

    def draw(zeros: Tensor, size: Tensor) -> Tensor:
        return zeros + (pm.Normal.dist(shape=count - 1) - pm.Normal.dist()) * width / math.sqrt(2)

    def log_density(value: Tensor, zeros: Tensor) -> Tensor:
        square = ((value**2).sum() - value.sum() ** 2 / count) / width**2
        return -square - ((count - 1) * math.log(math.pi * width**2) + math.log(count)) / 2

    return pm.CustomDist.dist(
        np.zeros(count - 1), dist=draw, logp=log_density, support_point=lambda *x: x[-1], signature="(g)->(g)"
    )
