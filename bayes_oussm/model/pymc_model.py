"""The PyMC model, on the paper's constrained parametrisation and in the user's units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.errors import InputError
from bayes_oussm.graph.densities import own_transform
from bayes_oussm.graph.engines import BACKENDS
from bayes_oussm.graph.starting import JointLog, Scaled, starting_at
from bayes_oussm.graph.variable import Layout, OUStateSpaceRV, parameters
from bayes_oussm.model.parameter import Parameter
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import process_of
from bayes_oussm.model.user_priors import Support, allows, prepared
from bayes_oussm.model.variables import assemble, canonical, plain_times, values_of

JITTER = 0.2  # `pm.sample` moves each start by up to this share of its variable's natural unit.
MOST_ATTEMPTS = 100  # batches of draws from the priors, among which to find enough stable ones


class Built(NamedTuple):
    model: pm.Model
    free: dict[str, TensorVariable]  # by the name of each one's prior
    point: Point  # as tensors of those


def build(
    model: Specification,
    *,
    engine: str | None = None,
    start: Point | None = None,
    filtering: Mapping[str, ArrayOrTensor] = {},
) -> Built:
    """The model. For users it needs a `start`: PyMC's own would be Z = 0, which is a saddle.

    `filtering` replaces fields of the `Process` that only steer its filter.
    """
    model.priors.require_distributions()
    rows, table, engine = model.rows, model.parameters, engine or model.engine
    initial = {} if start is None else _inside(model, start)
    coords = model.coords | {"time": plain_times(model.data.index)}
    for parameter in table.values():
        coords |= parameter.coords

    with pm.Model(coords=coords) as built:
        free: dict[str, TensorVariable] = {}
        for name, parameter in table.items():
            prior = _prior(model, name, parameter, free)
            options = _transform(prior, parameter)
            if name in initial and (name not in model.priors.replaced or allows(prior, initial[name])):
                prior = starting_at(prior, initial[name])
            free[name] = built.register_rv(
                prior, parameter.label or name, dims=tuple(parameter.coords), **options
            )
        sized = {name: pt.specify_shape(x, table[name].shape) if x.ndim else x for name, x in free.items()}
        point = assemble(model, sized, pt)
        process = process_of(rows, point, BACKENDS[engine])._replace(**filtering)
        given = parameters(process, rows.schedule, **rows.given_cells, times=rows.times, subject=rows.subject)
        layout = Layout(tuple(given), model.families, rows.method, engine, model.subjects)
        observed = OUStateSpaceRV.rv_op(*given.values(), layout=layout)
        built.register_rv(observed, "y", observed=pt.constant(rows.cells.values), dims=("time", "series"))
        if start is not None:
            _report(model, built, point)
    return Built(built, free, point)


def _prior(
    model: Specification, name: str, parameter: Parameter, earlier: dict[str, TensorVariable]
) -> TensorVariable:
    if model.priors.flat and parameter.kind == "share":
        return pm.Uniform.dist()
    if model.priors.flat and parameter.words:
        return (pm.Flat if parameter.kind == "real" else pm.HalfFlat).dist(size=parameter.shape)
    if name not in model.priors.replaced:
        return parameter.prior(parameter, earlier)
    support: Support = (
        "real" if parameter.kind == "real" else "share" if parameter.kind == "share" else "positive"
    )
    return prepared(name, model.priors.replaced[name], parameter.shape, support)


def _transform(prior: TensorVariable, parameter: Parameter) -> dict[str, Transform]:
    """One that has no units, where PyMC has none: it jitters each start by ±1, whatever the data's scale."""
    if own_transform(prior) is not None or isinstance(parameter.unit, TensorVariable):
        return {}
    joint = prior.owner.op.ndim_supp
    if parameter.kind == "real":
        return {"default_transform": Scaled(parameter.centre, JITTER * parameter.unit, joint)}
    return {"default_transform": JointLog() if joint else pm.distributions.transforms.log}


def _inside(model: Specification, start: Point) -> dict[str, np.ndarray]:
    """A point as values of the free variables, moved just inside their boundaries."""
    values = values_of(model, canonical(model, start.at(None))[0])

    def floor(own: Parameter) -> np.ndarray | float:
        if own.kind == "rate":  # These must not tie.
            return 1e-8 * np.linspace(2, 1, math.prod(own.shape)).reshape(own.shape)
        return -np.inf if own.kind == "real" else 1e-4

    return {
        name: np.maximum(values[name][0], floor(own) * own.unit) for name, own in model.parameters.items()
    }


def _report(model: Specification, built: pm.Model, point: Point) -> None:
    """What a fit reports: Θ, Z and the rest in the constrained form, and the eigenvalues."""
    folded = model.form.folded_tensors(model, point, pt)
    for name, dims in model.dims.items():
        if name not in built.named_vars:
            value = pt.as_tensor(folded[name])
            pm.Deterministic(name, value if value.ndim == len(dims) else value[0], dims=dims)
    if not model.factors:
        return
    eigenvalues = pt.linalg.eig(point.theta)[0]
    order = pt.argsort(-pt.real(eigenvalues))
    rate = pm.Deterministic("rate", pt.real(eigenvalues)[order], dims="mode")
    pm.Deterministic("frequency", pt.abs(pt.imag(eigenvalues))[order], dims="mode")
    pm.Deterministic("half_life", np.log(2) / rate, dims="mode")


def draw_prior(model: Specification, count: int, rng: np.random.Generator) -> Point:
    """A stack of points from the priors, which are cut off where the process is not stationary."""
    if model.priors.flat:
        raise InputError("Nothing can be drawn from flat priors. Use the default priors.")
    fields = {name: pt.as_tensor(field) for name, field in build(model).point.items()}
    kept: list[Point] = []
    for attempt in range(MOST_ATTEMPTS):
        # So few draws are done sooner than they would be compiled.
        many = max(count, 50 if attempt else 2)
        drawn = pm.draw(list(fields.values()), many, random_seed=rng, mode="FAST_COMPILE")
        points = Point(**{name: np.asarray(x, float) for name, x in zip(fields, drawn, strict=True)})
        kept += map(points.at, np.flatnonzero(model.form.allowed(points)))
        if len(kept) >= count:
            return canonical(model, Point.stack(kept[:count]), np.zeros(model.factors, int))[0]
    raise InputError(
        "Hardly any network that is drawn from these priors is stable. Give the links a narrower prior, or "
        "self_regulation a larger one."
    )
