"""Stacks of points as the labelled arrays that a fit reports."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.blocks import coords_of
from bayes_oussm.model.options import SHAPES, VARIATIONS
from bayes_oussm.model.point import Point, diffusion_of, has
from bayes_oussm.model.specification import Specification

Labelled = dict[str, tuple[tuple[str, ...], np.ndarray]]


def dims_of(model: Specification) -> dict[str, tuple[str, ...]]:
    """The dimensions of each field of a point that is reported as it is."""
    dims: dict[str, tuple[str, ...]] = {
        "theta": ("factor", "factor_other"),
        "loadings": ("series", "factor"),
        "noise_var": ("series",),
        "mean": ("subject", "series") if model.subjects and model.rows.own_means else ("series",),
        "coefficients": ("term", "series"),
    }
    for each in VARIATIONS.values():
        dims |= {
            each.value: ("subject",),
            each.spread: (),
            each.effect: ("contrast",) * (len(model.groups) > 2),
        }
    return dims | {
        "mean_sd": ("series",),
        "outlier_probability": (),
        "effects": ("drive", "factor"),
        "initial_mean": ("factor",),
        "initial_cov": ("factor", "factor_other"),
    }


def variables(model: Specification, points: Point) -> Labelled:
    """What a fit reports of each point in a stack: dimensions and values, by name."""
    scales, coords = timescales(sorted_eigenvalues(points.theta)), coords_of(model)
    out: Labelled = {name: (("mode",), scales[name]) for name in ("rate", "frequency", "half_life")}
    for name, dims in dims_of(model).items():
        if has(values := getattr(points, name)):
            out[name] = dims, values.reshape(points.size, *(len(coords[dim]) for dim in dims))
    for name in SHAPES:
        if (own := model.options.held(name) != 0).any():
            out[name] = (f"{name}_series",), points.shape[:, own]
    return out


def from_variables(model: Specification, arrays: Mapping[str, np.ndarray]) -> Point:
    """The inverse of `variables`, for arrays whose first axis runs over the stack."""
    count, p, m = arrays["loadings"].shape
    fields: dict[str, Any] = dict.fromkeys(Point._fields, np.empty((count, 0)))
    fields |= {"coefficients": np.empty((count, 0, p)), "effects": np.empty((count, 0, m))}
    for name, dims in dims_of(model).items():
        if name in arrays:
            fields[name] = np.ascontiguousarray(arrays[name] if dims else arrays[name][:, None])
    fields["mean"] = fields["mean"].reshape(count, -1, p)
    fields["diffusion"] = diffusion_of(
        fields["theta"], model.options.dynamics, np.tile(np.eye(m), (count, 1, 1))
    )
    for name in SHAPES:
        if name in arrays:
            fields["shape"] = fields["shape"] if has(fields["shape"]) else np.zeros((count, p))
            fields["shape"][:, model.options.held(name) != 0] = arrays[name]
    return Point(**fields)


def plain_times(index: pd.Index) -> np.ndarray:
    """Times that NetCDF and ArviZ can hold: zoned dates become UTC."""
    return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) is not None else index)
