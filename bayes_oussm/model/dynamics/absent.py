"""The dynamics of a model without factors, whose series have only processes of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import Namespace, Tensor
from bayes_oussm.errors import InputError
from bayes_oussm.model.component import Dims
from bayes_oussm.model.dynamics.form import Coordinates, Parts
from bayes_oussm.model.dynamics.forms import Paper
from bayes_oussm.model.parameter import Coords, Parameter, Values
from bayes_oussm.model.point import Point

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification


class NoFactors(Paper):
    """Θ, Σ and Z have no columns, and a fit reports none of them."""

    def check(self, model: Specification) -> None:
        if not model.options.idiosyncratic:
            raise InputError(
                "factors must be a whole number of at least 1, not 0, unless --idiosyncratic "
                "(idiosyncratic=True)."
            )
        acting = {"events": model.drives.events, "inputs": model.drives.inputs}
        acting |= {'initial="free"': model.options.initial == "free"}
        if used := [name for name, is_used in acting.items() if is_used]:
            raise InputError(
                f"factors=0 cannot be combined with {used[0]}, which act on the factors. Use 1 or more."
            )

    def coords(self, model: Specification) -> Coords:
        return {}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        return {}

    def dims(self, model: Specification) -> Dims:
        return {}

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        return _empty(model)

    decode = fields

    def restored(self, model: Specification, reported: Values) -> Values:
        return _empty(model, len(reported["mean"]))

    def coordinate_shapes(self, model: Specification) -> dict[str, tuple[int, ...]]:
        return super().coordinate_shapes(model) | {"loadings": (0, 0)}

    def encode(self, model: Specification, stack: Point, floor: float) -> Values:
        return _empty(model)

    def posterior_coordinates(self, model: Specification) -> Coordinates:
        return NoCoordinates()

    def conformed(self, model: Specification, point: Point) -> Point:
        return point

    def inside(self, model: Specification, point: Point, floor: float) -> Point:
        return point.at(None)

    def folded(
        self, model: Specification, points: Point, anchors: np.ndarray | None
    ) -> tuple[Point, np.ndarray]:
        return points, np.zeros(0, int)

    def folded_tensors(self, model: Specification, point: Point, xp: Namespace) -> Point:
        return point

    def nested(self, model: Specification) -> Mapping[str, object]:
        return {}

    def sentences(self, model: Specification) -> Iterator[str]:
        yield (
            "The signal η of each series was modelled around its mean μ, with no factor that the series "
            "share."
        )


class NoCoordinates(Coordinates):
    turns = False

    def opened(self, parts: Parts, mapped: Callable[..., Tensor]) -> tuple[Parts, Parts, Parts]:
        return parts, {}, {}

    def closed(self, parts: Parts, values: Values) -> Parts:
        return parts | dict.fromkeys(("theta", "loadings"), np.zeros(0))


def _empty(model: Specification, *stack: int) -> Values:
    rows = {"theta": 0, "diffusion": 0, "loadings": len(model.data.series)}
    return {name: np.zeros((*stack, count, 0)) for name, count in rows.items()}
