"""A model's parameters as one vector of numbers that are free, and of order one whatever the data's units."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_oussm.graph.machine import Function
from bayes_oussm.model.blocks import blocks
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification


class Scale(NamedTuple):
    """From a coordinate to a value in its natural unit, and back. `inverse` keeps at least `floor` inside."""

    forward: Callable[[Any], Any]
    inverse: Callable[[np.ndarray, float], np.ndarray]


def _share(x: Any) -> Any:
    return x**2 / (1 + x**2)


def _from_share(share: np.ndarray, floor: float) -> np.ndarray:
    share = np.clip(share, floor, 0.99)
    return np.sqrt(share / (1 - share))


# For maxima, which often lie where a variance or a probability is zero, or a shape infinite. These reach that
# edge, or as good as, at a coordinate of zero.
TO_THE_EDGE = {
    "real": Scale(lambda x: x, lambda value, _: value),
    "sd": Scale(abs, lambda value, floor: np.maximum(value, math.sqrt(floor))),
    "share": Scale(lambda x: _share(x) / 2, lambda value, floor: _from_share(2 * value, floor)),
    "df": Scale(lambda x: 1 / (1e-3 + _share(x)), lambda value, floor: _from_share(1 / value - 1e-3, floor)),
    "size": Scale(
        lambda x: 1 / (1e-8 + x**2), lambda value, floor: np.sqrt(np.maximum(1 / value - 1e-8, floor))
    ),
}


class Space(ABC):
    """The coordinates of one model, and a `density` on them.

    They start with an m × m block for Θ, and fix no basis for the factors, so that there is no wall where two
    diagonal entries tie.
    """

    density: Function
    floor: float  # how far inside an edge a start must lie

    def __init__(self, model: Specification) -> None:
        self.model, self.blocks = model, blocks(model)
        shapes: dict[str, tuple[int, ...]] = {"theta": (model.factors,) * 2}
        shapes |= {name: block.shape for name, block in self.blocks.items() if not name.startswith("theta")}
        self.places, self.size = {}, 0
        for name, shape in shapes.items():
            self.places[name] = self.size + np.arange(math.prod(shape)).reshape(shape)
            self.size += math.prod(shape)
        # Each list holds one coordinate of every subject. Together they end the vector.
        self.by_subject = [
            own
            for name, block in self.blocks.items()
            if "subject" in block.coords
            for own in self.places[name].reshape(len(model.subjects), -1).T
        ]

    @abstractmethod
    def decode(self, x: np.ndarray) -> Point:
        """The point at `x`, or the stack of points at its rows."""

    @abstractmethod
    def encode(self, point: Point, floor: float = 0.0) -> np.ndarray:
        """The vector for a point `in_form`, with Θ's diagonal and the variances raised to `floor`."""

    @property
    def errors(self) -> np.ndarray:
        """Roughly how well the data fix each coordinate."""
        errors = np.full(self.size, 1 / math.sqrt(len(self.model.rows.times)))
        for own in self.by_subject:
            errors[own] *= math.sqrt(len(own))
        return errors

    def split(self, x: Any) -> dict[str, Any]:
        return {name: x[place] for name, place in self.places.items()}

    def join(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(parts[name]) for name in self.places])

    def diagonalised(self, point: Point, floor: float) -> Point:
        """A stack of one, in which Θ's symmetric part is diagonal, decreasing and above `floor`."""
        rates, basis = np.linalg.eigh((point.theta + point.theta.T) / 2)
        rates = np.maximum(rates, floor * np.linspace(1, 2, len(rates)) / self.model.priors.gap)
        point = point.in_basis(basis[:, ::-1], basis[:, ::-1].T)
        return point._replace(theta=np.diag(rates[::-1]) + (point.theta - point.theta.T) / 2).at(None)


def falls(density: Function, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """How fast the gradient falls along each row of `axes`, by central differences."""
    return (density(x - 1e-5 * axes)[1] - density(x + 1e-5 * axes)[1]) / 2e-5


def curvature(density: Function, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Minus the Hessian along the rows of `axes`."""
    both = np.nan_to_num(falls(density, x, axes)) @ axes.T
    return (both + both.T) / 2
