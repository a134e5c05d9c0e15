"""Points from and to the values of a model's parameters, and the labelled arrays that a fit reports."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_oussm.arrays import Namespace
from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.parameter import Values
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification

Labelled = dict[str, tuple[tuple[str, ...], np.ndarray]]
# Functions of the rates, and what turns with the basis where two diagonal entries of Θ cross.
UNJUDGED = ("frequency", "half_life", "theta", "initial_cov")


def assemble(model: Specification, values: Values, xp: Namespace, *, decoding: bool = False) -> Point:
    """The point with these `values` of the parameters or, `decoding`, of the likelihood's coordinates."""
    fields = dict(values) | {name: each.full(values.get(name)) for name, each in model.declared.items()}
    fields = {
        name: value if value.ndim else value[None] for name, value in fields.items() if value is not None
    }
    for component in model.components:
        fields |= (component.decode if decoding else component.fields)(model, fields, xp)
    return Point(**{name: fields[name] for name in ("theta", "loadings", *model.dims, "diffusion")})


def values_of(model: Specification, points: Point) -> dict[str, np.ndarray]:
    """The inverse of `assemble`, for a stack in canonical form."""
    values = dict(points.items())
    for component in model.components:
        values |= component.values(model, points)
    return {name: each.free(values[name]).reshape(-1, *each.shape) for name, each in model.parameters.items()}


def canonical(
    model: Specification, points: Point, anchors: np.ndarray | None = None
) -> tuple[Point, np.ndarray]:
    """A stack as a fit reports it, and the series that has set each factor's sign."""
    points, anchors = model.form.folded(model, points, anchors)
    for component in model.components:
        points = points.replace(**component.canonical(model, points))
    return points, anchors


def variables(model: Specification, points: Point) -> Labelled:
    """What a fit reports of each point in a stack: dimensions and values, by name."""
    scales = timescales(sorted_eigenvalues(points.theta))
    out: Labelled = {
        name: (("mode",), scales[name]) for name in ("rate", "frequency", "half_life") if model.factors
    }
    for name, dims in model.dims.items():
        out[name] = dims, points[name].reshape(points.size, *(len(model.coords[dim]) for dim in dims))
    return out


def judged(model: Specification, points: Point) -> list[str]:
    """The variables whose convergence and sensitivity are looked at."""
    return [name for name in variables(model, points.at(slice(1))) if name not in UNJUDGED]


def from_variables(model: Specification, arrays: Mapping[str, np.ndarray]) -> Point:
    """The inverse of `variables`, for arrays whose first axis runs over the stack."""
    fields = {
        name: np.ascontiguousarray(arrays[name] if dims else arrays[name][:, None])
        for name, dims in model.dims.items()
    }
    for component in model.components:
        fields |= component.restored(model, fields)
    return Point(**fields)


def plain_times(index: pd.Index) -> np.ndarray:
    """Times that NetCDF and ArviZ can hold: zoned dates become UTC."""
    return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) is not None else index)
