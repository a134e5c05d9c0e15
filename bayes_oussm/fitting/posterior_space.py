"""The PyMC model's log density in the coordinates that the searches and the chains move in.

Nothing here is part of the model: each map is a change of variables, and PyTensor differentiates the whole.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from bayes_oussm.fitting.coordinates import TO_THE_EDGE, Scale, Space
from bayes_oussm.fitting.stretch import Stretch
from bayes_oussm.graph.densities import log_densities, own_transform
from bayes_oussm.graph.lowering import evaluate, lower
from bayes_oussm.graph.machine import Function
from bayes_oussm.model.blocks import OF_FACTORS, UNFOLDED, symmetric_of, twist_of, values_of
from bayes_oussm.model.point import Point
from bayes_oussm.model.pymc_model import build
from bayes_oussm.model.specification import Specification


def _unsoftened(value: np.ndarray) -> np.ndarray:
    return value + np.log(-np.expm1(-value))


# Variances and spreads go through a softplus, logarithmic below its knee and linear above. The data often fix
# a sum of variances, which is then a straight ridge and not an arc.
_LOGARITHM = Scale(pt.exp, lambda value, floor: np.log(np.maximum(value, floor)))
OPEN = {
    "real": TO_THE_EDGE["real"],
    "sd": Scale(
        lambda x: 0.1 * pt.sqrt(pt.softplus(x)),
        lambda value, floor: _unsoftened(100 * np.maximum(value**2, floor)),
    ),
    "size": Scale(
        lambda x: 100 / pt.softplus(x), lambda value, floor: _unsoftened(100 * np.maximum(1 / value, floor))
    ),
    "spread": Scale(lambda x: 0.1 * pt.softplus(x), lambda value, _: _unsoftened(10 * value)),
    "share": Scale(pt.sigmoid, lambda value, floor: -np.log(1 / np.maximum(value, floor) - 1)),
    "df": _LOGARITHM,
    "rate": _LOGARITHM,
}


class PosteriorSpace(Space):
    """Without `sampled`, the density is that of the model's own variables, which MAP maximises.

    The block's lower triangle is a symmetric X. In its eigenbasis Θ has the diagonal d, the `Priors.rates` of
    its eigenvalues' `_logs`; with u = √(1 + 2d), Aⱼₖ is in units of uⱼ uₖ, and Z in those of its prior. A
    replaced prior need not be the same in every basis, and then the block holds log d and A as they are.
    """

    floor = 1e-3

    def __init__(self, model: Specification, *, sampled: bool, engine: str = "kernel") -> None:
        super().__init__(model)
        self.sampled, self.built = sampled, build(model, engine=engine)
        self.turns = model.factors > 1 and not model.priors.replaced.keys() & set(OF_FACTORS)
        self._own_rates = (model.factors > 1 and not self.turns) or "theta_diagonal" in model.priors.replaced
        self._scales = {name: self._scale(name) for name in self.blocks}
        stretched = sampled and model.options.means != "pooled" and "mean" not in model.options.fixed
        self._stretch = Stretch(model) if stretched and self._scales["mean"] is OPEN["real"] else None
        self._sharpness = math.sqrt(model.sampling.span / (8 * model.priors.gap))

        self.x, self.tie_weight = pt.vector(shape=(self.size,)), pt.scalar()
        self._jacobians: dict[str, Any] = defaultdict(float)
        values = self._values(self.split(self.x))
        given = {
            rv: pt.specify_shape(values[name], self.blocks[name].shape) if rv.ndim else values[name]
            for name, rv in self.built.free.items()
        }
        prior, likelihood = log_densities(self.built.model, given)
        prior, likelihood, *point = graph_replace(
            [prior, likelihood, *map(pt.as_tensor, self.built.point)], given, strict=False
        )
        self._point = Point(*point)
        rest, ties, log_ties, stretch = (
            int(sampled) * self._jacobians[kind] for kind in ("rest", "ties", "log_ties", "stretch")
        )
        self.value = prior + rest + self.tie_weight * ties + stretch + likelihood
        # Sensitivity scales the prior of the rates' logs and of the plain means, which no record has shaped.
        self._priors = prior + rest + log_ties, stretch + ties - log_ties
        self.gradient = pt.grad(self.value, self.x)

    def _scale(self, name: str) -> Scale:
        """PyMC's own transform, where a replaced prior has other bounds than the default one."""
        block, variable = self.blocks[name], self.built.free[name]
        transform = own_transform(variable, positive=block.kind not in ("real", "share"))
        if name not in self.model.priors.replaced or transform is None:
            return OPEN[block.kind] if self.sampled else (OPEN | TO_THE_EDGE)[block.kind]

        def forward(x: TensorVariable) -> TensorVariable:
            return (transform.backward(x, *variable.owner.inputs) - block.centre) / block.unit

        def inverse(value: np.ndarray, floor: float) -> np.ndarray:
            """Where the prior forbids a value, the middle of its range stands in."""
            x = evaluate(
                transform.forward(pt.as_tensor(block.centre + block.unit * value), *variable.owner.inputs)
            )
            return np.where(np.isfinite(x), x, 0.0)

        return Scale(forward, inverse)

    def _mapped(self, forward: Any, x: TensorVariable, kind: str = "rest") -> TensorVariable:
        """An elementwise map of `x`, whose Jacobian is noted."""
        value = forward(x)
        if self.sampled and value is not x:
            self._jacobians[kind] += pt.log(abs(pt.grad(value.sum(), x))).sum()
        return value

    def _values(self, parts: dict[str, TensorVariable]) -> dict[str, TensorVariable]:
        model, priors, m = self.model, self.model.priors, self.model.factors
        block, (j, k) = parts.pop("theta"), np.triu_indices(m, 1)
        logs, values = block[np.arange(m), np.arange(m)], {}
        if m > 1:
            parts["theta_antisymmetric"] = block[j, k]
        if self.turns:
            logs, basis = pt.linalg.eigh(block)
            parts = turned(m, parts, basis)
            self._jacobians["ties"] = -pt.log(logs[k] - logs[j]).sum()
        if self._own_rates:
            parts["theta_diagonal"] = logs
        else:
            logs = self._mapped(self._logs, logs, "stretch")
            values["theta_diagonal"] = self._mapped(self._rates, logs)
        if self.turns:
            self._jacobians["log_ties"] = -pt.log(logs[k] - logs[j]).sum()

        for name in (name for name in self.blocks if name in parts):
            own, unit = self.blocks[name], self._unit(name, values)
            if name == "mean" and self._stretch:
                theta = np.eye(m) * values["theta_diagonal"] + twist_of(m, values.get("theta_antisymmetric"))
                stretch = self._stretch.at(theta, values["loadings"], pt.linalg)
                values[name] = stretch.means(parts[name].reshape((-1, len(priors.series_sd)))).reshape(
                    own.shape
                )
                self._jacobians["stretch"] += len(model.least_squares[0]) * pt.log(stretch.roots).sum()
                continue
            values[name] = own.centre + unit * self._mapped(self._scales[name].forward, parts[name])
            if isinstance(unit, TensorVariable):
                self._jacobians["rest"] += pt.log(unit).sum()
        return values

    def _logs(self, x: TensorVariable) -> TensorVariable:
        """log(sinh² y / 2), for y a softplus of x: the log of a rate in units of the gap.

        A rate's error grows as its root, so that y measures slow and fast ones about equally well. In plain
        logs, the slowest of many rates lies in a funnel. The softplus bends at a rate of 4 / span.
        """
        y = pt.softplus(self._sharpness * x) / self._sharpness
        return 2 * (y + pt.log1mexp(-2 * y)) - math.log(8)

    def _rates(self, logs: TensorVariable) -> TensorVariable:
        return self.model.priors.rates(logs - math.log(self.model.priors.gap), pt.softplus)

    def _unit(self, name: str, values: dict[str, Any]) -> Any:
        """A block's unit, given the blocks before it as arrays or tensors."""
        model, m, gap = self.model, self.model.factors, self.model.priors.gap
        if name == "theta_antisymmetric" and self.turns:
            (j, k), squares = np.triu_indices(m, 1), 1 + 2 * gap * values["theta_diagonal"]
            return (squares[j] * squares[k]) ** 0.5 / gap
        if name == "loadings" and self._scales[name] is OPEN["real"]:
            twist = twist_of(m, values.get("theta_antisymmetric"))
            return model.priors.loading_unit(values["theta_diagonal"], twist, model.options.dynamics)
        for each in model.options.variations:
            if name == f"{each.value}_z":
                # Non-centred while the spread is below what a subject's own data can see, and centred above.
                # One series fixes a log rate to about 2/√rows at best; more add less than their number.
                rows = np.bincount(model.rows.subject, model.rows.observed) * math.sqrt(
                    min(len(model.families), m)
                )
                return (1 + values[each.spread] ** 2 * np.maximum(rows - 1, 0.1) / 4) ** -0.5
        return self.blocks[name].unit

    def encode(self, point: Point, floor: float = 0.0) -> np.ndarray:
        stack, priors, m = self.diagonalised(point, floor), self.model.priors, self.model.factors
        values = {name: value[0] for name, value in values_of(self.model, self.blocks, stack).items()}
        with np.errstate(all="ignore"):
            parts = {
                name: self._scales[name].inverse(
                    (values[name] - own.centre) / self._unit(name, values), floor
                )
                for name, own in self.blocks.items()
            }
        if not self._own_rates:
            fastest = priors.rate_range[1]
            logs = _unsoftened(values["theta_diagonal"] / fastest) + math.log(2 * fastest * priors.gap)
            y = np.logaddexp(logs / 2, np.logaddexp(0, logs) / 2)
            parts["theta_diagonal"] = _unsoftened(self._sharpness * y) / self._sharpness
        if self._stretch:
            parts["mean"] = self._stretch.at(stack.theta[0], stack.loadings[0], np.linalg).coordinates(
                stack.mean[0]
            )
        twist = np.triu(twist_of(m, parts.get("theta_antisymmetric")))
        return self.join(parts | {"theta": np.diag(parts["theta_diagonal"]) + twist})

    def rotated(self, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Another vector for the same point."""
        parts, m = self.split(x), self.model.factors
        symmetric = symmetric_of(m, parts["theta"][np.tril_indices(m)])
        parts = turned(m, parts | {"theta_antisymmetric": parts["theta"][np.triu_indices(m, 1)]}, basis)
        twist = np.triu(twist_of(m, parts["theta_antisymmetric"]))
        return self.join(parts | {"theta": np.tril(basis.T @ symmetric @ basis) + twist})

    @cached_property
    def density(self) -> Function:  # type: ignore[override]
        """For searches. If `sampled`, this is a density of X's eigenvalues, whose maximum centres the chains.

        That of X itself has spikes of no mass where two of them tie, which would catch an optimiser.
        """
        return lower(self.x, self.size, [self.value, self.gradient], {self.tie_weight: 0.0})

    @cached_property
    def posterior(self) -> Function:
        """The density of the vector."""
        if not self.turns:
            return self.density
        return lower(self.x, self.size, [self.value, self.gradient], {self.tie_weight: 1.0})

    @cached_property
    def _decoder(self) -> Function:
        return lower(self.x, self.size, [*map(pt.as_tensor, self._priors), *self._point], {})

    def decode(self, x: np.ndarray) -> Point:
        return self.read(x)[0] if x.ndim == 2 else self.read(x[None])[0].at(0)

    def read(self, xs: np.ndarray) -> tuple[Point, np.ndarray, np.ndarray]:
        """The points at the rows of `xs`, their log-priors, and what the coordinates add to those."""
        (log_prior, results), shapes = self._decoder(xs), self._decoder.shapes[2:]
        stretch, *fields = np.split(results, np.cumsum([1, *map(math.prod, shapes)])[:-1], axis=1)
        points = Point(*(field.reshape(len(xs), *shape) for field, shape in zip(fields, shapes, strict=True)))
        return points, log_prior, stretch[:, 0]


def turned(m: int, parts: dict[str, Any], basis: Any) -> dict[str, Any]:
    """The coordinates that belong to the factors in another orthogonal `basis`; arrays or tensors."""
    out = dict(parts)
    for name in parts.keys() & set(UNFOLDED):
        out[name] = parts[name] @ basis
    out["theta_antisymmetric"] = (basis.T @ twist_of(m, parts["theta_antisymmetric"]) @ basis)[
        np.triu_indices(m, 1)
    ]
    if "initial_log_cov" in parts:
        out["initial_log_cov"] = (basis.T @ symmetric_of(m, parts["initial_log_cov"]) @ basis)[
            np.tril_indices(m)
        ]
    return out
