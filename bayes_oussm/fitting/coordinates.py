"""A model's parameters as one vector of numbers that are free, and of order one whatever the data's units."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Tensor
from bayes_oussm.fitting.threads import in_threads
from bayes_oussm.graph.machine import Function
from bayes_oussm.kalman.lagged.kernel import beliefs_entry
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace


class Transform(NamedTuple):
    """From a coordinate to a value in its natural unit, and back. `inverse` keeps at least `floor` inside."""

    forward: Callable[[ArrayOrTensor], ArrayOrTensor]
    inverse: Callable[[np.ndarray, float], np.ndarray]


def _share(x: ArrayOrTensor) -> ArrayOrTensor:
    return x**2 / (1 + x**2)


def _from_share(share: np.ndarray, floor: float) -> np.ndarray:
    share = np.clip(share, floor, 0.99)
    return np.sqrt(share / (1 - share))


# For maxima, which often lie where a variance or a probability is zero, or a shape infinite. These reach that
# edge, or as good as, at a coordinate of zero.
TO_THE_EDGE = {
    "real": Transform(lambda x: x, lambda value, _: value),
    "sd": Transform(abs, lambda value, floor: np.maximum(value, math.sqrt(floor))),
    "spread": Transform(abs, lambda value, floor: np.maximum(value, math.sqrt(floor))),
    "share": Transform(lambda x: _share(x) / 2, lambda value, floor: _from_share(2 * value, floor)),
    "df": Transform(
        lambda x: 1 / (1e-3 + _share(x)), lambda value, floor: _from_share(1 / value - 1e-3, floor)
    ),
    "size": Transform(
        lambda x: 1 / (1e-8 + x**2), lambda value, floor: np.sqrt(np.maximum(1 / value - 1e-8, floor))
    ),
}


class Space(ABC):
    """The coordinates of one model, and a `density` on them."""

    density: Function
    floor: float  # how far inside an edge a start must lie

    def __init__(self, model: Specification) -> None:
        self.model = model
        self.places, self.size = {}, 0
        for name, shape in model.form.coordinate_shapes(model).items():
            self.places[name] = self.size + np.arange(math.prod(shape)).reshape(shape)
            self.size += math.prod(shape)
        # Each list holds one coordinate of every subject. Together they end the vector.
        self.by_subject = [
            own
            for name, parameter in model.parameters.items()
            if "subject" in parameter.coords
            for own in self.places[name].reshape(len(model.subjects), -1).T
        ]

    @abstractmethod
    def decode(self, x: np.ndarray) -> Point:
        """The point at `x`, or the stack of points at its rows."""

    @abstractmethod
    def encode(self, point: Point, floor: float = 0.0) -> np.ndarray:
        """The vector for a point in the model's form, with its rates and variances raised to `floor`."""

    @property
    def errors(self) -> np.ndarray:
        """Roughly how well the data fix each coordinate."""
        errors = np.full(self.size, 1 / math.sqrt(len(self.model.rows.times)))
        for own in self.by_subject:
            errors[own] *= math.sqrt(len(own))
        return errors

    @cached_property
    def stand_ins(self) -> Tensor | None:
        """The input that the densities hold, if the filter's sweeps have a warm start."""
        rows = self.model.rows
        if not rows.warm_start:
            return None
        import pytensor.tensor as pt

        beliefs_entry()  # Else each of the threads that call `near` would compile it.
        return pt.tensor(shape=(*rows.values.shape, 4))

    def near(self, density: Function, x: np.ndarray) -> Function:
        """A copy of a `density` of this space. With a warm start, it is right only at and near `x`."""
        if self.stand_ins is None:
            return density.copy()
        return density.holding(StateSpace(self.model.rows, self.decode(x)).stand_ins())

    def split(self, x: ArrayOrTensor) -> dict[str, ArrayOrTensor]:
        return {name: x[place] for name, place in self.places.items()}

    def join(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(parts[name]) for name in self.places])


def hessian_products(density: Function, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Minus the Hessian times each row of `axes`, by central differences."""
    return (density(x - 1e-5 * axes)[1] - density(x + 1e-5 * axes)[1]) / 2e-5


def information(density: Function, x: np.ndarray, axes: np.ndarray, cores: int = 1) -> np.ndarray:
    """Minus the Hessian along the rows of `axes`."""
    if cores == 1:
        products = hessian_products(density, x, axes)
    else:
        shares = np.array_split(axes, cores)
        products = np.vstack(in_threads(lambda own: hessian_products(density.copy(), x, own), shares, cores))
    both = np.nan_to_num(products) @ axes.T
    return (both + both.T) / 2
