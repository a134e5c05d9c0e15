"""A free variable of a model, with all that the priors, the searches and the tables need to know of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor

type Values = Mapping[str, ArrayOrTensor]
type Coords = dict[str, Any]  # a list or an array of labels for each dimension
# From the parameter and the variables before it to an unnamed PyMC distribution. A point fit calls none, and
# so never waits for PyMC.
type DefaultPrior = Callable[[Parameter, Values], Tensor]


class Parameter(NamedTuple):
    coords: Coords
    kind: str  # "real", "share", or a positive one: "rate", "sd", "spread", or a family's shape
    prior: DefaultPrior
    words: str | None  # for that prior; None if it is a part of the model, which a user cannot replace
    unit: ArrayOrTensor = 1.0  # its order of size
    centre: ArrayOrTensor = 0.0
    label: str | None = None  # its name in the PyMC model, if not its own
    held: np.ndarray | None = None  # along the last axis: NaN where it is free, and else its fixed value
    # Its unit for the chains, given the variables before it. A funnel is straightened this way.
    unit_given: Callable[[Values], ArrayOrTensor] | None = None
    # Likewise a symmetric matrix that multiplies it from the right, and the log of its determinant.
    root_given: Callable[[Values, Namespace], tuple[ArrayOrTensor, ArrayOrTensor]] | None = None
    rotates: bool = False  # whether a rotation along its last axis changes neither likelihood nor prior
    cusp: bool = False  # whether its prior falls from zero with a slope
    tabulated: bool = False  # whether the summary and the report list it among the further parameters

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    def partly_held(self, name: str, held: np.ndarray) -> Parameter:
        """The same for the series that are NaN in `held`, with the others fixed."""
        found, free = self._replace(held=held), np.isnan(held)
        if free.all() or not self.coords:
            return found
        *coords, (_, series) = self.coords.items()
        unit, centre = (found.free(np.broadcast_to(x, held.shape)) for x in (self.unit, self.centre))
        coords.append((f"free_{name}_series", np.array(series)[free].tolist()))
        return found._replace(coords=dict(coords), unit=unit, centre=centre, label=f"free_{name}")

    def free(self, full: np.ndarray) -> np.ndarray:
        """Of an array by series, those in which this is free."""
        return full if self.held is None else full[..., np.isnan(self.held)]

    def full(self, free: ArrayOrTensor | None) -> ArrayOrTensor:
        """The inverse of `free`, with the fixed values filled in."""
        if self.held is None or (estimated := np.isnan(self.held)).all():
            return free
        if free is None:
            return self.held
        return free[..., np.maximum(np.cumsum(estimated) - 1, 0)] * estimated + np.nan_to_num(self.held)


def distribution(name: str, *arguments: ArrayOrTensor, **keywords: ArrayOrTensor) -> DefaultPrior:
    """The prior that is PyMC's distribution of this name, for each entry."""

    def prior(parameter: Parameter, earlier: Values) -> Tensor:
        import pymc as pm

        return getattr(pm, name).dist(*arguments, **keywords, size=parameter.shape)

    return prior


def scaled(name: Literal["Normal", "HalfNormal"], width: ArrayOrTensor) -> DefaultPrior:
    """The prior around a parameter's centre whose scale is its unit times `width`, or one by series."""

    def prior(parameter: Parameter, earlier: Values) -> Tensor:
        sigma = parameter.unit * (parameter.free(width) if np.ndim(width) else np.float64(width))
        centre = {"mu": parameter.centre} if name == "Normal" else {}
        return distribution(name, **centre, sigma=sigma)(parameter, earlier)

    return prior
