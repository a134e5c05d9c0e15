"""The PyMC model, on the paper's constrained parametrisation and in the user's units."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_oussm.errors import InputError
from bayes_oussm.graph.densities import own_transform
from bayes_oussm.graph.distribution import OUStateSpace
from bayes_oussm.graph.response import respond
from bayes_oussm.graph.starting import JointLog, Scaled, starting_at
from bayes_oussm.model.blocks import (
    UNFOLDED,
    Block,
    assemble,
    blocks,
    coords_of,
    symmetric_of,
    twist_of,
    values_of,
)
from bayes_oussm.model.default_priors import DEFAULT_PRIORS
from bayes_oussm.model.options import SHAPES
from bayes_oussm.model.point import Point, canonical, has
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.user_priors import Support, allows, prepared
from bayes_oussm.model.variables import dims_of, plain_times

JITTER = 0.2  # `pm.sample` moves each start by up to this share of its variable's natural unit.


class Built(NamedTuple):
    model: pm.Model
    free: dict[str, TensorVariable]  # by the name of each one's prior
    point: Point  # as tensors of those


def build(model: Specification, *, engine: str | None = None, start: Point | None = None) -> Built:
    """The model. For users it needs a `start`: PyMC's own would be Z = 0, which is a saddle."""
    model.priors.require_distributions()
    table, engine = blocks(model), engine or model.engine
    initial = {} if start is None else _inside(model, table, start)
    coords = coords_of(model) | {"time": plain_times(model.data.index)}
    for block in table.values():
        coords |= block.coords

    with pm.Model(coords=coords) as built:
        free: dict[str, TensorVariable] = {}
        for name, block in table.items():
            prior = _prior(model, name, block, free)
            options = _transform(prior, block)
            if name in initial and (name not in model.priors.replaced or allows(prior, initial[name])):
                prior = starting_at(prior, initial[name])
            free[name] = built.register_rv(prior, block.label, dims=tuple(block.coords), **options)
        point = _point(model, table, free)
        system = model.rows.system(point, partial(respond, engine=engine))
        OUStateSpace.from_system("y", system, model.rows.cells, engine=engine, dims=("time", "series"))
        if start is not None:
            _report(model, built, point)
    return Built(built, free, point)


def _point(model: Specification, table: dict[str, Block], free: dict[str, TensorVariable]) -> Point:
    """Each variable's place in the model."""
    m, values = (
        model.factors,
        {name: pt.specify_shape(x, table[name].shape) if x.ndim else x for name, x in free.items()},
    )
    theta = np.eye(m) * values["theta_diagonal"] + twist_of(m, values.get("theta_antisymmetric"))
    for each in model.options.variations:
        logs = values[each.spread] * values[f"{each.value}_z"]
        if model.groups:
            logs += model.group_design[model.group_of_subject] @ pt.atleast_1d(values[each.effect])
        values[each.value] = pt.exp(logs)
    if "initial_log_cov" in values:
        logs, axes = pt.linalg.eigh(symmetric_of(m, values["initial_log_cov"]))
        values["initial_cov"] = table["initial_mean"].unit ** 2 * (axes * pt.exp(logs) @ axes.T)
    return assemble(model, table, pt.specify_shape(theta, (m, m)), values)


def _prior(
    model: Specification, name: str, block: Block, earlier: dict[str, TensorVariable]
) -> TensorVariable:
    if model.priors.flat and block.kind == "share":
        return pm.Uniform.dist()
    if model.priors.flat and not name.endswith("_z"):
        return (pm.Flat if block.kind == "real" else pm.HalfFlat).dist(size=block.shape)
    if name not in model.priors.replaced:
        return DEFAULT_PRIORS[name](model, block, earlier)
    support: Support = "real" if block.kind == "real" else "share" if block.kind == "share" else "positive"
    return prepared(name, model.priors.replaced[name], block.shape, support)


def _transform(prior: TensorVariable, block: Block) -> dict[str, Any]:
    """One that has no units, where PyMC has none: it jitters each start by ±1, whatever the data's scale."""
    if own_transform(prior) is not None:
        return {}
    joint = prior.owner.op.ndim_supp
    if block.kind == "real":
        return {"default_transform": Scaled(block.centre, JITTER * block.unit, joint)}
    return {"default_transform": JointLog() if joint else pm.distributions.transforms.log}


def _inside(model: Specification, table: dict[str, Block], start: Point) -> dict[str, np.ndarray]:
    """A point as values of the free variables, moved just inside their boundaries."""
    values = values_of(model, table, canonical(start.at(None), model.options.dynamics)[0])
    floors = {"rate": 1e-8 * np.linspace(2, 1, model.factors), "real": -np.inf}
    return {
        name: np.maximum(values[name][0], floors.get(block.kind, 1e-4) * block.unit)
        for name, block in table.items()
    }


def _report(model: Specification, built: pm.Model, point: Point) -> None:
    """What a fit reports: Θ, Z and the rest in the constrained form, and the eigenvalues.

    The free variables take either sign and any order, since chains stick behind a wall. Sorting and folding
    afterwards gives exactly the constrained posterior.
    """
    order = pt.argsort(-pt.diagonal(point.theta))
    signs = pt.where(point.loadings[0, order] < 0, -1.0, 1.0)
    for name, dims in dims_of(model).items():
        if name in built.named_vars or not has(value := getattr(point, name)):
            continue
        value = pt.as_tensor(value)
        if name in UNFOLDED:
            value = value[..., order] * signs
        elif "factor_other" in dims:
            value = value[order][:, order] * pt.outer(signs, signs)
        pm.Deterministic(name, value if value.ndim == len(dims) else value[0], dims=dims)
    for name in SHAPES:
        if name not in built.named_vars and (own := np.flatnonzero(model.options.held(name) != 0)).size:
            pm.Deterministic(name, pt.as_tensor(point.shape)[own], dims=f"{name}_series")
    eigenvalues = pt.linalg.eig(point.theta)[0]
    order = pt.argsort(-pt.real(eigenvalues))
    rate = pm.Deterministic("rate", pt.real(eigenvalues)[order], dims="mode")
    pm.Deterministic("frequency", pt.abs(pt.imag(eigenvalues))[order], dims="mode")
    pm.Deterministic("half_life", np.log(2) / rate, dims="mode")


def draw_prior(model: Specification, count: int, rng: np.random.Generator) -> Point:
    """A stack of points from the priors."""
    if model.priors.flat:
        raise InputError("Nothing can be drawn from flat priors. Use the default priors.")
    fields = [pt.as_tensor(field) for field in build(model).point]
    # So few draws are done sooner than they would be compiled.
    drawn = pm.draw(fields, max(count, 2), random_seed=rng, mode="FAST_COMPILE")
    points = Point(*(np.asarray(field, float)[:count] for field in drawn))
    return canonical(points, model.options.dynamics, np.zeros(model.factors, int))[0]
