"""The coordinates in which the posterior of a form that can be rotated is searched and sampled."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_oussm.arrays import ArrayOrTensor, Tensor
from bayes_oussm.model.dynamics.form import Coordinates, Parts
from bayes_oussm.model.dynamics.priors import rates
from bayes_oussm.model.matrices import skew_of, symmetric_of
from bayes_oussm.model.parameter import Values

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification


class Hyperbola(NamedTuple):
    """A rising function with one slope far below its `bend`, and another far above."""

    below: float
    above: float
    bend: float = 0.0
    width: float = 1.0

    def __call__(self, x: ArrayOrTensor) -> ArrayOrTensor:
        x = x - self.bend
        return ((self.above + self.below) * x + (self.above - self.below) * (x**2 + self.width**2) ** 0.5) / 2

    def inverse(self, y: ArrayOrTensor) -> ArrayOrTensor:
        width = self.width * math.sqrt(self.below * self.above)
        return self.bend + Hyperbola(1 / self.below, 1 / self.above, 0.0, width)(y)


# Beside own processes, what is shared is often nearly white. The data hardly tell rates of more than 3
# per gap apart, which leaves a long plateau on that side. This shortens it.
_SHORTENED = Hyperbola(1.0, 0.15, bend=1.6, width=0.25)


def inverse_softplus(value: np.ndarray) -> np.ndarray:
    return value + np.log(-np.expm1(-value))


def _sharpness(model: Specification) -> float:
    return math.sqrt(model.sampling.span / (8 * model.priors.gap))


def rate_logs(model: Specification, x: Tensor) -> Tensor:
    """log(sinh² y / 2), for y a softplus of x: the log of a rate in units of the gap.

    A rate's error grows as its root, so that y measures slow and fast ones about equally well. In plain
    logs, the slowest of many rates lies in a funnel. The softplus bends at a rate of 4 / span.
    """
    y = pt.softplus(_sharpness(model) * x) / _sharpness(model)
    return 2 * (y + pt.log1mexp(-2 * y)) - math.log(8)


def rates_of(model: Specification, logs: Tensor) -> Tensor:
    """The rates with these `rate_logs`."""
    return rates(model.priors, logs - math.log(model.priors.gap))


def rate_coordinates(model: Specification, values: np.ndarray) -> np.ndarray:
    """The inverse of both."""
    fastest = model.priors.rate_range[1]
    logs = inverse_softplus(values / fastest) + math.log(2 * fastest * model.priors.gap)
    y = np.logaddexp(logs / 2, np.logaddexp(0, logs) / 2)
    return inverse_softplus(_sharpness(model) * y) / _sharpness(model)


class RateCoordinates(Coordinates):
    """The block's lower triangle is a symmetric X, and its upper one the skew-symmetric part A.

    In X's eigenbasis Θ has the diagonal d, the `rates` of its eigenvalues' `rate_logs`; with u = √(1 + 2d),
    Aⱼₖ is in units of uⱼ uₖ. A replaced prior need not be the same in every basis, and then the block holds
    log d and A as they are. Beside own processes, X's eigenvalues are `_SHORTENED`.
    """

    def __init__(self, model: Specification) -> None:
        self.model, self.m, replaced = model, model.factors, model.priors.replaced
        dims = [dim for name in replaced if name in model.parameters for dim in model.parameters[name].coords]
        self.turns = self.m > 1 and not any(dim.startswith("factor") for dim in dims)
        self._plain_rates = (self.m > 1 and not self.turns) or "theta_diagonal" in replaced
        self._shortened = model.options.idiosyncratic

    def opened(self, parts: Parts, mapped: Callable[..., Tensor]) -> tuple[Parts, Parts, Parts]:
        """The coordinates of parameters, the values of the others, and the log-Jacobians of X's eigenvalues.

        ``mapped(function, x, kind)`` applies an elementwise function, and notes its Jacobian.
        """
        m, parts, values, jacobians = self.m, dict(parts), {}, {}
        block, (j, k) = parts.pop("theta"), np.triu_indices(m, 1)
        logs = block[np.arange(m), np.arange(m)]
        if m > 1:
            parts["theta_antisymmetric"] = block[j, k]
        if self.turns:
            logs, basis = pt.linalg.eigh(block)
            parts, jacobians["ties"] = self._turned(parts, basis), -pt.log(logs[k] - logs[j]).sum()
        if self._plain_rates:
            parts["theta_diagonal"] = logs
        else:
            if self._shortened:
                logs = mapped(_SHORTENED.inverse, logs, "record")
            logs = mapped(partial(rate_logs, self.model), logs, "record")
            values["theta_diagonal"] = mapped(partial(rates_of, self.model), logs)
        if self.turns:
            jacobians["log_ties"] = -pt.log(logs[k] - logs[j]).sum()
        return parts, values, jacobians

    def closed(self, parts: Parts, values: Values) -> Parts:
        """The inverse of `opened`, from the coordinates that the parameters' `values` would have alone."""
        diagonal = parts["theta_diagonal"]
        if not self._plain_rates:
            diagonal = rate_coordinates(self.model, values["theta_diagonal"])
            diagonal = _SHORTENED(diagonal) if self._shortened else diagonal
        return parts | {
            "theta": np.diag(diagonal) + np.triu(skew_of(self.m, parts.get("theta_antisymmetric")))
        }

    def unit(self, name: str, earlier: Values) -> ArrayOrTensor | None:
        """That of a parameter whose unit these coordinates decide."""
        if name != "theta_antisymmetric" or not self.turns:
            return None
        (j, k), gap = np.triu_indices(self.m, 1), self.model.priors.gap
        squares = 1 + 2 * gap * earlier["theta_diagonal"]
        return (squares[j] * squares[k]) ** 0.5 / gap

    def idle(self, places: dict[str, np.ndarray]) -> np.ndarray:
        """The places of the coordinates that nothing depends on."""
        return places["theta"][np.tril_indices(self.m * (not self.turns), -1)]

    def rotated(self, parts: Parts, basis: np.ndarray) -> Parts:
        """Other coordinates for the same point."""
        m, block = self.m, parts["theta"]
        parts = self._turned(parts | {"theta_antisymmetric": block[np.triu_indices(m, 1)]}, basis)
        symmetric = basis.T @ symmetric_of(m, block[np.tril_indices(m)]) @ basis
        return parts | {"theta": np.tril(symmetric) + np.triu(skew_of(m, parts["theta_antisymmetric"]))}

    def _turned(self, parts: Parts, basis: ArrayOrTensor) -> Parts:
        """The coordinates in another orthogonal `basis`. Their last dimension says how they turn."""
        m, out = self.m, dict(parts)
        for name in parts.keys() & self.model.parameters.keys():
            match list(self.model.parameters[name].coords)[-1:]:
                case ["factor"]:
                    out[name] = parts[name] @ basis
                case ["factor_pair"]:
                    out[name] = (basis.T @ skew_of(m, parts[name]) @ basis)[np.triu_indices(m, 1)]
                case ["factor_entry"]:
                    out[name] = (basis.T @ symmetric_of(m, parts[name]) @ basis)[np.tril_indices(m)]
        return out
