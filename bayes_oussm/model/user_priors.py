"""A prior that the user wrote: whether it can serve, in which shape, and its description."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from bayes_oussm.errors import InputError
from bayes_oussm.graph.lowering import evaluate

type Support = Literal["real", "positive", "share"]


def require_distribution(name: str, prior: object) -> None:
    """Refuse what can be no prior, whatever the parameter's shape."""
    if not isinstance(prior, TensorVariable) or prior.owner is None or prior.name is not None:
        raise InputError(
            f"The prior for {name} must be an unnamed PyMC distribution, such as pm.Normal.dist(0, 1)."
        )


def prepared(name: str, prior: TensorVariable, shape: tuple[int, ...], support: Support) -> TensorVariable:
    """A copy of `prior` to register in a model, if it can serve a parameter of this `shape` and `support`."""
    prior = _resized(name, prior, shape)
    if support != "real" and (evaluate(pm.logp(prior, np.full(shape, -1e-9))) > -np.inf).any():
        raise InputError(
            f"The prior for {name} allows negative values. Use a positive one, such as pm.HalfNormal."
        )
    if support == "share" and allows(prior, np.array(1 + 1e-9)):
        raise InputError(f"The prior for {name} allows values above 1. Use one such as pm.Beta.")
    return prior


def allows(prior: TensorVariable, value: np.ndarray) -> bool:
    """Whether a `prepared` prior has any density at `value`."""
    return bool((evaluate(pm.logp(prior, value)) > -np.inf).all())


def describe(prior: TensorVariable) -> str:
    """The distribution's name and parameters."""
    params = prior.owner.op.dist_params(prior.owner) or ()
    values = (
        np.array2string(np.squeeze(param.eval(mode="FAST_COMPILE")), precision=6, separator=", ")
        for param in params
    )
    return f"{prior.owner.op.name}({', '.join(values)})"


def _resized(name: str, prior: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """A copy of `prior` that has `shape`."""
    core = getattr(prior.owner.op, "ndim_supp", None)
    if core is None:
        raise InputError(f"The prior for {name} must be a PyMC distribution, not an expression.")
    given = (
        tuple(map(int, prior.shape.eval(mode="FAST_COMPILE")))
        if None in prior.type.shape
        else prior.type.shape
    )
    fits = len(given) <= len(shape) and all(
        size == wanted or (size == 1 and axis >= core)
        for axis, (size, wanted) in enumerate(zip(given[::-1], shape[::-1], strict=False))
    )
    if not fits:
        raise InputError(f"The prior for {name} has shape {given}, which does not broadcast to {shape}.")
    return change_dist_size(prior, shape[: len(shape) - core])
