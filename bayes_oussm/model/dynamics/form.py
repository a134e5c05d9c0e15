"""What a form of the dynamics is: a component that also gives the searches their coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.model.component import Component
from bayes_oussm.model.parameter import Coords, Values
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import Priors

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

type Parts = dict[str, ArrayOrTensor]


class Coordinates(Protocol):
    """Those in which a form's posterior is searched and sampled. `RateCoordinates` describes the methods."""

    turns: bool

    def opened(self, parts: Parts, mapped: Callable[..., Tensor]) -> tuple[Parts, Parts, Parts]: ...

    def closed(self, parts: Parts, values: Values) -> Parts: ...

    def unit(self, name: str, earlier: Values) -> ArrayOrTensor | None:
        return None

    def idle(self, places: dict[str, np.ndarray]) -> np.ndarray:
        return np.zeros(0, int)

    def rotated(self, parts: Parts, basis: np.ndarray) -> Parts:
        return parts


@dataclass(frozen=True)
class Form(Component, ABC):
    """The parameters behind Θ, Σ and Z."""

    dynamics: str
    simpler: ClassVar[str] = "fewer factors"  # what to try where the model is too rich for the data
    in_series: ClassVar[bool] = False  # whether the factors are the series themselves, with Z = I
    directed: ClassVar[bool] = False  # whether it holds systems in which one series drives another strongly

    def coords(self, model: Specification) -> Coords:
        return dict.fromkeys(("factor", "factor_other", "mode"), np.arange(1, model.factors + 1))

    @abstractmethod
    def factor_sd(self, priors: Priors) -> float:
        """The stationary sd of a factor with a middling rate."""

    @abstractmethod
    def coordinate_shapes(self, model: Specification) -> dict[str, tuple[int, ...]]:
        """Of the parts of a search's vector, by name."""

    @abstractmethod
    def posterior_coordinates(self, model: Specification) -> Coordinates: ...

    @abstractmethod
    def conformed(self, model: Specification, point: Point) -> Point:
        """A stable process in any basis as one of this form, or as near to that as the form allows."""

    @abstractmethod
    def inside(self, model: Specification, point: Point, floor: float) -> Point:
        """A point of this form as a stack of one that can be encoded, at least `floor` from any edge."""

    @abstractmethod
    def nearer_edges(self, model: Specification, point: Point, near: float) -> Iterator[Point]:
        """For each edge of the form that a canonical point is so `near`, the point half as far from it."""

    def equivalent(self, model: Specification) -> str | None:
        """Another form that holds the same processes, and whose search reaches some maxima more easily."""
        return None

    def allowed(self, points: Point) -> np.ndarray:
        """Which of a stack of draws from the parameters' priors are stationary."""
        return np.ones(points.size, bool)

    def folded(
        self, model: Specification, points: Point, anchors: np.ndarray | None
    ) -> tuple[Point, np.ndarray]:
        """A stack in the basis that a fit reports, and the series that has set each factor's sign."""
        return points, np.zeros(model.factors, int)

    def folded_tensors(self, model: Specification, point: Point, xp: Namespace) -> Point:
        """The same for the PyMC model's own point."""
        return point

    def as_parameters(self, model: Specification, point: Point) -> Point:
        """A canonical point in the basis of `Fit.params`."""
        return point
