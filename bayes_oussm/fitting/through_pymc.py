"""MAP and NUTS on the PyMC model itself, for replaced priors and for the scan."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pytensor
import pytensor.tensor as pt
from scipy import optimize

from bayes_oussm.errors import InputError
from bayes_oussm.fitting.nuts import Chain
from bayes_oussm.fitting.search import Maximum, distinct
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.pymc_model import build, free_values, from_free_values
from bayes_oussm.model.specification import Specification


class Unconstrained:
    """A PyMC model's transformed variables as one vector."""

    def __init__(self, model: Specification, start: Point) -> None:
        self.model, self.built = model, build(model, start)
        built, values = self.built, free_values(model, start)
        self.names = [variable.name for variable in built.free_RVs]
        self.shapes = [np.shape(values[name]) for name in self.names]
        self.ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])

        # These few operations run once or twice, so compiling them would take longer than it saves.
        interpreted = partial(pytensor.function, mode="FAST_COMPILE", on_unused_input="ignore")
        given, forward = [variable.type() for variable in built.free_RVs], []
        for variable, value in zip(built.free_RVs, given, strict=True):
            transform = built.rvs_to_transforms[variable]
            forward.append(value if transform is None else transform.forward(value, *variable.owner.inputs))
        self._forward = interpreted(given, forward)
        self._backward = interpreted(built.value_vars, built.replace_rvs_by_values(built.free_RVs))

        sd, gap = model.priors.series_sd, model.priors.gap
        natural = {
            "theta_antisymmetric": 1 / gap,
            "unfolded_loadings": sd[:, None] / np.sqrt(gap),
            "mean": sd,
        }
        natural["coefficients"] = sd / np.array(model.regression.scales)[:, None]
        # A transformed variable has another name than its value, and no unit.
        units = [natural.get(value.name, 1.0) for value in built.value_vars]
        self.units = np.concatenate(
            [np.broadcast_to(*pair).ravel() for pair in zip(units, self.shapes, strict=True)]
        )

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        return [
            part.reshape(shape) for part, shape in zip(np.split(x, self.ends[:-1]), self.shapes, strict=True)
        ]

    def encode(self, point: Point) -> np.ndarray:
        """Where a prior forbids the point's value, the middle of that prior's range stands in."""
        values = free_values(self.model, point)
        with np.errstate(all="ignore"):
            x = np.concatenate(
                [np.ravel(part) for part in self._forward(*(values[name] for name in self.names))]
            )
        return np.where(np.isfinite(x), x, 0.0)

    def decode(self, x: np.ndarray) -> Point:
        values = zip(self.names, self._backward(*self.split(x)), strict=True)
        return from_free_values(self.model, {name: np.asarray(value)[None] for name, value in values}).at(0)


def refine(
    model: Specification, maxima: list[Maximum], points: list[Point], *, jacobian: bool
) -> tuple[list[Maximum], list[Point]]:
    """The distinct maxima of the PyMC model's density above the leading `points`, highest first."""
    space = Unconstrained(model, points[0])
    log_density = space.built.logp(jacobian=jacobian)
    gradient = pt.concatenate([part.ravel() for part in pytensor.grad(log_density, space.built.value_vars)])
    function = space.built.compile_fn([log_density, gradient], inputs=space.built.value_vars, point_fn=False)

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = function(*space.split(scaled * space.units))
        return (
            (-value, -slope * space.units)
            if np.isfinite(value + slope.sum())
            else (np.inf, np.zeros(len(slope)))
        )

    climbed = []
    for maximum, point in zip(maxima[:4], points, strict=False):
        options = {"gtol": 1e-5, "hess_inv0": np.eye(len(space.units)) / model.n_times}
        with np.errstate(all="ignore"):
            result = optimize.minimize(
                objective, space.encode(point) / space.units, jac=True, method="BFGS", options=options
            )
        if np.isfinite(result.fun):
            converged = bool(result.success or result.jac @ result.hess_inv @ result.jac < 1e-4)
            climbed.append(Maximum(-result.fun, result.x * space.units, converged, maximum.found))
    if not climbed:
        raise InputError(
            "The priors give no density to any maximum of the likelihood. Check their ranges and units."
        )
    climbed = distinct(climbed)
    return climbed, [space.decode(maximum.x) for maximum in climbed]


def chain_makers(model: Specification, points: list[Point]) -> list[Callable[[np.random.Generator], Chain]]:
    """For each mode, a function that makes a chain which starts near it."""
    space = Unconstrained(model, points[0])
    compiled = nutpie.compile_pymc_model(space.built, var_names=space.names)

    def read(posterior: Any, heights: np.ndarray) -> tuple[Point, np.ndarray]:
        return from_free_values(model, {name: posterior[name].to_numpy()[0] for name in space.names}), heights

    def chain(point: Point, rng: np.random.Generator) -> Chain:
        start = space.encode(point) + space.units * rng.standard_normal(len(space.units)) / np.sqrt(
            model.n_times
        )
        return Chain(dataclasses.replace(compiled, initial_point_func=lambda _: start), read)

    return [partial(chain, point) for point in points]
