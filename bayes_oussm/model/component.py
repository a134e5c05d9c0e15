"""What a part of a model is. docs/development.md shows how to add one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.data.observations import Observations
from bayes_oussm.kalman.process import Process
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.model.parameter import Coords, Parameter, Values
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

type Dims = dict[str, tuple[str, ...]]
type Symptom = Literal[
    "fast mode",
    "correlated residuals",
    "own dynamics",
    "changing rate",
    "trend in spread",
    "bending spread",
    "seasonal spread",
    "means",
    "counts",
    "outliers",
    "heavy tails",
    "event",
    "drift",
    "season",
    "far start",
    "missing factor",
    "directed",
    "unlike levels",
]


class Remedy(NamedTuple):
    """Another model to try."""

    changes: Mapping[str, Any]  # the keywords of `OUSSM` in which it differs, for a refit
    words: str = ""  # that follow "try"


@dataclass(frozen=True)
class Component:
    """An option with all that follows from it. Every method has a default, which adds nothing.

    The fields are the user's choices. They are saved with a fit by their names, and one that a file lacks
    takes its default. Every model has every component: one that is not in use has no parameters.
    """

    @classmethod
    def of(cls, choices: Mapping[str, object]) -> Self:
        return cls(**{field.name: choices[field.name] for field in fields(cls) if field.name in choices})

    def check(self, model: Specification) -> None:
        """Refuse a model in which this cannot serve."""

    # The parameters.

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        """The free variables, by the names of their priors."""
        return {}

    def count(self, model: Specification) -> int:
        """What this adds to k in the criteria: the numbers that the data can tell apart."""
        return 0

    def unidentified(self, model: Specification) -> tuple[str, ...]:
        """The variables of which the data tell only combinations, so that they have no standard errors."""
        return ()

    def dims(self, model: Specification) -> Dims:
        """The fields of a point that a fit reports, with their dimensions: by default, the parameters."""
        return {name: tuple(parameter.coords) for name, parameter in self.parameters(model).items()}

    def coords(self, model: Specification) -> Coords:
        """The labels of the dimensions that this brings."""
        return {}

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        """The fields of a point that are no parameters, from the parameters' `values`."""
        return {}

    def values(self, model: Specification, points: Point) -> Values:
        """The inverse of `fields`, for a stack in canonical form."""
        return {}

    def restored(self, model: Specification, reported: Values) -> Values:
        """The fields of a stack that differ from what a fit has `reported` of it."""
        return {}

    def canonical(self, model: Specification, points: Point) -> Values:
        """Where several values mean the same, those that a fit reports for a stack."""
        return {}

    # The search for maxima.

    def starts(self, model: Specification, point: Point) -> Values:
        """A usual value for each of its fields, beside a guess at Θ, Z and H."""
        return {}

    def nested(self, model: Specification) -> Mapping[str, object]:
        """The choices of a simpler model within this one, whose maxima are worth starting from."""
        return {}

    def unpooled(self, model: Specification) -> tuple[str, Mapping[str, object]] | None:
        """If it has a spread that only NUTS can estimate: a sentence that says so, and the choices without
        it."""
        return None

    def mean_variance(self, model: Specification, earlier: Values, xp: Namespace) -> ArrayOrTensor | None:
        """Roughly what it adds to the variance of a record's average: a mean's unit for the chains."""
        return None

    def decode(self, model: Specification, values: Values, xp: Namespace) -> Values:
        """`fields` for the maximum of the likelihood, which may lie on an edge that no prior reaches."""
        return self.fields(model, values, xp)

    def encode(self, model: Specification, stack: Point, floor: float) -> Values:
        """For a stack of one, the coordinates for which `decode` differs, at least `floor` from that edge."""
        return {}

    # The system. It goes by what a point holds, so that a check can try out a parameter that the model lacks.

    def further_states(self, model: Specification) -> int:
        return 0

    def moving_states(self, model: Specification) -> int:
        """Those that it adds to the factors. Unlike the `further_states`, they are averaged over windows."""
        return 0

    def on_rows(self, model: Specification, rows: Rows, data: Observations) -> Rows:
        """The `rows` of the model's data, or of later `data`, with what this needs to know of them."""
        return rows

    def observed(self, model: Specification, measurement: Measurement) -> Measurement:
        return measurement

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        """The process with this part. A field of the point that `Process` also has is there already."""
        return process

    @staticmethod
    def pushes(point: Point, rows: Rows) -> tuple[ArrayOrTensor, ArrayOrTensor] | None:
        """What drives the factors between the steps of the timeline, and their jumps: each (steps, m)."""
        return None

    # The words.

    def sentences(self, model: Specification) -> Iterable[str]:
        """For the methods of a paper."""
        return ()

    def warnings(self, model: Specification) -> Iterable[str]:
        """What every fit of this model should say."""
        return ()

    def remedies(self, model: Specification) -> Mapping[Symptom, Remedy]:
        """What to try for each symptom that this option would explain."""
        return {}

    def ranked(self, model: Specification, points: Point) -> dict[str, np.ndarray]:
        """What a calibration ranks of a stack, by label, beyond the rates, H, the mean and the effects."""
        return {}
