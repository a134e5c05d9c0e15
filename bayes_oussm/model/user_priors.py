"""A prior that the user wrote: whether it can serve, in which shape, and its description."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob import conditional_logp
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import Transform
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor import TensorVariable

from bayes_oussm.errors import InputError
from bayes_oussm.graph.densities import own_transform
from bayes_oussm.graph.lowering import evaluate
from bayes_oussm.graph.user_density import INTERPRETED, UserDensity

type Support = Literal["real", "positive", "share"]

POINT_MASSES = ("CensoredRV", "DiracDeltaRV", "_HurdleRV")
ORDINARY = (1e-9, 0.05, 0.4, 1 + 1e-9, 3.0)
EXTREME = (0.0, 1e-300, 1e-40, 1.0, 40.0, 800.0, 1e6, 1e40, 1e200)


def require_distribution(name: str, prior: object) -> None:
    """Refuse what can be no prior, whatever the parameter's shape."""
    if not isinstance(prior, TensorVariable) or prior.owner is None or prior.name is not None:
        raise _refusal(name, "must be an unnamed PyMC distribution, such as pm.Normal.dist(0, 1)")
    if not _is_random(prior):
        raise _refusal(name, "must be a PyMC distribution, not an expression")
    if not prior.dtype.startswith("float"):
        raise _refusal(name, "is discrete. Use a continuous one")


def prepared(name: str, prior: TensorVariable, shape: tuple[int, ...], support: Support) -> TensorVariable:
    """A copy of `prior` to register in a model, if it can serve a parameter of this `shape` and `support`.

    Its `tag.density` is the log density that fits use.
    """
    _require_constants(name, prior)
    prior = _resized(name, prior, shape)
    if any(type(part.owner.op).__name__ in POINT_MASSES for part in ancestors([prior]) if part.owner):
        raise _refusal(name, "puts weight on single values. Use pm.Truncated for a bound, or fixed=")
    if getattr(transform := own_transform(prior), "ndim_supp", 0):
        raise _refusal(name, "ties its entries by a constraint, such as a fixed sum. Each must be free")
    prior.tag.density = density = _density(name, prior, shape)

    points = list(_probes(prior, transform, shape, ORDINARY))
    terms, gradients = map(np.array, zip(*map(density.at, points), strict=True))
    if terms.shape[1:] != shape:  # A joint density allows all the entries of a point, or none.
        terms = np.array([np.full(shape, each.sum()) for each in terms])
    allowed = np.isfinite(terms)
    if not allowed.any() and density.graph.inputs[0] not in ancestors(density.graph.outputs[:1]):
        raise _refusal(name, "has no density anywhere. Check its parameters")
    if allowed.any() and not np.isfinite(gradients[allowed]).any():
        raise _refusal(name, "has no finite gradient")
    if support != "real" and (np.array(points)[allowed] < 0).any():
        raise _refusal(name, "allows negative values. Use a positive one, such as pm.HalfNormal")
    if support == "share" and (np.array(points)[allowed] > 1).any():
        raise _refusal(name, "allows values above 1. Use one such as pm.Beta")
    density.try_machine([*points, *_probes(prior, transform, shape, EXTREME)])
    return prior


def allows(prior: TensorVariable, value: np.ndarray) -> bool:
    """Whether a `prepared` prior has any density at `value`."""
    return bool((prior.tag.density.at(np.asarray(value, dtype=float))[0] > -np.inf).all())


def describe(prior: TensorVariable) -> str:
    """The distribution's name and parameters, with those of its components."""
    op, inputs = prior.owner.op, prior.owner.inputs
    if base := getattr(op, "base_rv_op", None):
        parts = [describe(base.make_node(*inputs[:-2]).default_output()), *map(_parameter, inputs[-2:])]
        return f"truncated({', '.join(parts)})"
    has_signature = getattr(op, "extended_signature", True)
    params = op.dist_params(prior.owner) if has_signature else inputs
    parts = [_parameter(param) for param in params if isinstance(param, TensorVariable)]
    name = op.name or type(op).__name__.removesuffix("RV").strip("_").lower()
    return f"{name}({', '.join(parts)})"


def _parameter(param: TensorVariable) -> str:
    if _is_random(param):
        return describe(param)
    if any(map(_is_random, ancestors([param]))) or list(explicit_graph_inputs([param])):
        return param.name or "a variable"
    value = np.squeeze(param.eval(mode=INTERPRETED))
    return " ".join(np.array2string(value, precision=6, separator=", ").split())


def _refusal(name: str, reason: str) -> InputError:
    return InputError(f"The prior for {name} {reason}.")


def _is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _require_constants(name: str, graph: TensorVariable, x: TensorVariable | None = None) -> None:
    """Refuse a prior with an unknown input; or, given its value `x`, a log density with a random one too."""
    others = [each for each in explicit_graph_inputs([graph]) if each is not x]
    if others or (x is not None and any(map(_is_random, ancestors([graph])))):
        raise _refusal(
            name,
            "depends on another variable, and its parameters must be numbers. For a hierarchy, write a "
            "PyMC model around OUStateSpace",
        )


def _resized(name: str, prior: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    core, given = prior.owner.op.ndim_supp, prior.type.shape
    if None in given:
        given = tuple(map(int, prior.shape.eval(mode=INTERPRETED)))
    fits = len(given) <= len(shape) and all(
        size == wanted or (size == 1 and axis >= core)
        for axis, (size, wanted) in enumerate(zip(given[::-1], shape[::-1], strict=False))
    )
    if not fits:
        raise _refusal(name, f"has shape {given}, which does not broadcast to {shape}")
    return change_dist_size(prior, shape[: len(shape) - core])


def _density(name: str, prior: TensorVariable, shape: tuple[int, ...]) -> UserDensity:
    x = pt.tensor(dtype="float64", shape=shape)
    try:
        (terms,) = conditional_logp({prior: x}, warn_rvs=False).values()  # As a PyMC model derives it.
    except NotImplementedError as error:
        advice = "A CustomDist needs a logp, and loses it on its way to another process"
        raise _refusal(name, f"has no density that PyMC can derive. {advice}") from error
    _require_constants(name, terms, x)
    try:
        return UserDensity(x, terms)
    except (NotImplementedError, NullTypeGradError) as error:
        raise _refusal(name, "has no gradient, which both MAP and NUTS need") from error


def _probes(
    prior: TensorVariable, transform: Transform | None, shape: tuple[int, ...], sizes: tuple[float, ...]
) -> Iterator[np.ndarray]:
    """Points of these `sizes` and mixtures of them: around zero, around the prior's centre, and within it."""
    signed, rng = np.outer([1, -1], sizes).ravel(), np.random.default_rng(0)
    steps = np.array([*(np.full(shape, size) for size in signed), *rng.choice(signed, (4, *shape))])
    yield from map(np.asarray, steps)
    with suppress(Exception):  # Not every distribution knows its centre.
        centre = evaluate(support_point(prior))
        yield from (np.asarray(centre + step) for step in steps if np.isfinite(centre).all())
    if transform is not None:
        yield from map(np.asarray, evaluate(transform.backward(pt.as_tensor(steps), *prior.owner.inputs)))
