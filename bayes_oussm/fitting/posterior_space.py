"""The PyMC model's log density in the coordinates that the searches and the chains move in.

Nothing here is part of the model: each map is a change of variables, and PyTensor differentiates the whole.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.fitting.coordinates import TO_THE_EDGE, Space, Transform
from bayes_oussm.fitting.noncentred_means import NoncentredMeans
from bayes_oussm.fitting.own_coordinates import OwnCoordinates
from bayes_oussm.graph.densities import log_densities, own_transform
from bayes_oussm.graph.lowering import evaluate, lower
from bayes_oussm.graph.machine import Function
from bayes_oussm.model.dynamics.coordinates import inverse_softplus
from bayes_oussm.model.parameter import Values
from bayes_oussm.model.point import Point
from bayes_oussm.model.pymc_model import build
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.variables import values_of

# Variances and spreads go through a softplus, logarithmic below its knee and linear above. The data often fix
# a sum of variances, which is then a straight ridge and not an arc.
_LOGARITHM = Transform(pt.exp, lambda value, floor: np.log(np.maximum(value, floor)))
OPEN = {
    "real": TO_THE_EDGE["real"],
    "sd": Transform(
        lambda x: 0.1 * pt.sqrt(pt.softplus(x)),
        lambda value, floor: inverse_softplus(100 * np.maximum(value**2, floor)),
    ),
    "size": Transform(
        lambda x: 100 / pt.softplus(x),
        lambda value, floor: inverse_softplus(100 * np.maximum(1 / value, floor)),
    ),
    "spread": Transform(lambda x: 0.1 * pt.softplus(x), lambda value, _: inverse_softplus(10 * value)),
    "share": Transform(pt.sigmoid, lambda value, floor: -np.log(1 / np.maximum(value, floor) - 1)),
    "df": _LOGARITHM,
    "rate": _LOGARITHM,
}
# For a maximum at the cusp of a prior: like the absolute value, but with a parabola in place of its kink.
_ROUNDED = Transform(
    lambda x: x**2 / (pt.sqrt(x**2 + 0.01) + 0.1),
    lambda value, floor: np.sqrt((np.maximum(value, math.sqrt(floor)) + 0.1) ** 2 - 0.01),
)


class PosteriorSpace(Space):
    """Without `sampled`, the density is that of the model's own variables, which MAP maximises.

    `averages` are those of each signal over its record, if better ones are known than by least squares.
    """

    floor = 1e-3

    def __init__(
        self,
        model: Specification,
        *,
        sampled: bool,
        engine: str = "kernel",
        averages: np.ndarray | None = None,
    ) -> None:
        super().__init__(model)
        filtering = {"stand_ins": self.stand_ins}
        if sampled and self.stand_ins is not None and (lags := model.measurement.lags):
            # Chains bear the rougher gradient that few lags give a warm start. An optimiser may stall on it.
            filtering["lags"] = np.array([lags, 1 + lags // 8])
        self.sampled, self.built = sampled, build(model, engine=engine, filtering=filtering)
        self.dynamics = model.form.posterior_coordinates(model)
        self._transforms = {name: self._transform(name) for name in model.parameters}
        plain_means = model.options.means != "pooled" and "mean" not in model.fixed
        noncentred = sampled and plain_means and self._transforms["mean"] is OPEN["real"]
        self._means = NoncentredMeans(model, averages) if noncentred else None
        self._own = OwnCoordinates(model) if sampled and OwnCoordinates.suits(model) else None

        self.x, self.tie_weight = pt.vector(shape=(self.size,)), pt.scalar()
        self._jacobians: dict[str, ArrayOrTensor] = defaultdict(float)
        values = self._values(self.split(self.x))
        given = {
            rv: pt.specify_shape(values[name], model.parameters[name].shape) if rv.ndim else values[name]
            for name, rv in self.built.free.items()
        }
        prior, likelihood = log_densities(self.built.model, given)
        fields = {name: pt.as_tensor(field) for name, field in self.built.point.items()}
        prior, likelihood, *point = graph_replace([prior, likelihood, *fields.values()], given, strict=False)
        self._point = dict(zip(fields, point, strict=True))
        rest, ties, log_ties, record = (
            int(sampled) * self._jacobians[kind] for kind in ("rest", "ties", "log_ties", "record")
        )
        self.value = prior + rest + self.tie_weight * ties + record + likelihood
        # Sensitivity scales the prior of the rates' logs and of the plain means, which no record has shaped.
        self._priors = prior + rest + log_ties, record + ties - log_ties
        self.gradient = pt.grad(self.value, self.x)

    def _transform(self, name: str) -> Transform:
        """PyMC's own transform, where a replaced prior has other bounds than the default one."""
        parameter, variable = self.model.parameters[name], self.built.free[name]
        transform = own_transform(variable, positive=parameter.kind not in ("real", "share"))
        if name not in self.model.priors.replaced or transform is None:
            if self.sampled:
                return OPEN[parameter.kind]
            return _ROUNDED if parameter.cusp else (OPEN | TO_THE_EDGE)[parameter.kind]

        def forward(x: TensorVariable) -> TensorVariable:
            return (transform.backward(x, *variable.owner.inputs) - parameter.centre) / parameter.unit

        def inverse(value: np.ndarray, floor: float) -> np.ndarray:
            """Where the prior forbids a value, the middle of its range stands in."""
            x = evaluate(
                transform.forward(
                    pt.as_tensor(parameter.centre + parameter.unit * value), *variable.owner.inputs
                )
            )
            return np.where(np.isfinite(x), x, 0.0)

        return Transform(forward, inverse)

    def _mapped(self, forward: Callable, x: TensorVariable, kind: str = "rest") -> TensorVariable:
        """An elementwise map of `x`, whose Jacobian is noted."""
        value = forward(x)
        if self.sampled and value is not x:
            self._jacobians[kind] += pt.log(abs(pt.grad(value.sum(), x))).sum()
        return value

    def _values(self, parts: dict[str, TensorVariable]) -> dict[str, TensorVariable]:
        parts, values, jacobians = self.dynamics.opened(parts, self._mapped)
        self._jacobians.update(jacobians)
        for name, own in self.model.parameters.items():
            if name == "mean" and self._means:
                means, log_jacobian = self._means.means(parts[name], values)
                values[name] = means.reshape(own.shape)
                self._jacobians["record"] += log_jacobian
            elif name == "own_sd" and self._own:
                found, log_jacobian = self._own.values(parts, values)
                values |= found
                self._jacobians["rest"] += log_jacobian
            elif name in parts and not (self._own and name in self._own.NAMES):
                unit = self._unit(name, values)
                values[name] = own.centre + unit * self._mapped(self._transforms[name].forward, parts[name])
                if isinstance(unit, TensorVariable):
                    self._jacobians["rest"] += pt.log(unit).sum()
                if own.root_given and name not in self.model.priors.replaced:
                    root, log_determinant = own.root_given(values, pt)
                    values[name] = values[name] @ root
                    self._jacobians["rest"] += own.shape[0] * log_determinant
        return values

    def _unit(self, name: str, earlier: Values) -> ArrayOrTensor:
        """A parameter's unit, given those before it as arrays or tensors."""
        own = self.model.parameters[name]
        if (unit := self.dynamics.unit(name, earlier)) is not None:
            return unit
        open_ = self._transforms[name] is OPEN[own.kind]
        return own.unit_given(earlier) if own.unit_given and open_ else own.unit

    def encode(self, point: Point, floor: float = 0.0) -> np.ndarray:
        model = self.model
        stack = model.form.inside(model, point, floor)
        values = {name: value[0] for name, value in values_of(model, stack).items()}
        with np.errstate(all="ignore"):
            parts = {
                name: self._transforms[name].inverse(
                    (values[name] - own.centre) / self._unit(name, values), floor
                )
                for name, own in model.parameters.items()
            }
        for name, own in model.parameters.items():
            if own.root_given and name not in model.priors.replaced:
                parts[name] = parts[name] @ np.linalg.inv(own.root_given(values, np)[0])
        if self._own:
            parts |= self._own.coordinates(values, floor)
        if self._means:
            parts["mean"] = self._means.coordinates(stack.mean[0], values)
        return self.join(self.dynamics.closed(parts, values))

    @property
    def errors(self) -> np.ndarray:
        errors = super().errors
        if self._own:
            for name, error in {**self._own.errors, **({"mean": 1.0} if self._means else {})}.items():
                errors[self.places[name]] = error
        return errors

    @property
    def rotating(self) -> list[str]:
        """The matrices whose rotation changes nothing, if for the loadings all else turns with them."""
        free = [name for name, own in self.model.parameters.items() if own.rotates and own.shape[-1] > 1]
        return ["loadings"] * self.dynamics.turns + [
            name for name in free if name not in self.model.priors.replaced
        ]

    def rotated(self, x: np.ndarray, name: str, basis: np.ndarray) -> np.ndarray:
        """Another vector for the same point, with one of those `rotating` in a new basis."""
        parts = self.split(x)
        turned = self.dynamics.rotated(parts, basis) if name == "loadings" else {name: parts[name] @ basis}
        return self.join(parts | turned)

    @cached_property
    def density(self) -> Function:  # type: ignore[override]
        """For searches. If `sampled`, this is a density of Θ's diagonal, whose maximum centres the chains.

        That of the vector has spikes of no mass where two entries tie, which would catch an optimiser.
        """
        return lower(self.x, self.size, [self.value, self.gradient], {self.tie_weight: 0.0}, self.stand_ins)

    @cached_property
    def posterior(self) -> Function:
        """The density of the vector."""
        if not self.dynamics.turns:
            return self.density
        return lower(self.x, self.size, [self.value, self.gradient], {self.tie_weight: 1.0}, self.stand_ins)

    @cached_property
    def _decoder(self) -> Function:
        return lower(self.x, self.size, [*map(pt.as_tensor, self._priors), *self._point.values()], {})

    def decode(self, x: np.ndarray) -> Point:
        return self.read(x)[0] if x.ndim == 2 else self.read(x[None])[0].at(0)

    def read(self, xs: np.ndarray) -> tuple[Point, np.ndarray, np.ndarray]:
        """The points at the rows of `xs`, their log-priors, and what the coordinates add to those."""
        (log_prior, results), shapes = self._decoder.copy()(xs), self._decoder.shapes[2:]
        record, *fields = np.split(results, np.cumsum([1, *map(math.prod, shapes)])[:-1], axis=1)
        triples = zip(self._point, fields, shapes, strict=True)
        return (
            Point(**{name: x.reshape(len(xs), *shape) for name, x, shape in triples}),
            log_prior,
            record[:, 0],
        )
