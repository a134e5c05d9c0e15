"""Stacks of points in the paper's constrained form, and as labelled arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.specification import Specification

# A series sets a factor's sign only if it agrees with the clearest series in this share of the draws.
CLEAR_SIGN = 0.995


def canonical(points: Point, anchors: np.ndarray | None = None) -> tuple[Point, np.ndarray]:
    """Theorem 1 for a stack of points with Σ = I, and the series that has set each factor's sign.

    That is the first series, unless it hardly loads on the factor: its sign would then flip the others at
    random.
    """
    diagonal, basis = np.linalg.eigh((points.theta + points.theta.mT) / 2)
    diagonal, basis = np.maximum(diagonal[:, ::-1], 0.0), basis[:, :, ::-1]
    loadings, factors = points.loadings @ basis, np.arange(diagonal.shape[1])
    if anchors is None:
        sizes = np.abs(loadings)
        clearest = (sizes.mean(axis=0) / (sizes.std(axis=0) + 1e-9 * sizes.mean() + 1e-300)).argmax(axis=0)
        agreement = np.mean(loadings[:, 0] * loadings[:, clearest, factors] > 0, axis=0)
        anchors = np.where(np.maximum(agreement, 1 - agreement) >= CLEAR_SIGN, 0, clearest)
    basis = basis * np.where(loadings[:, anchors, factors] < 0, -1.0, 1.0)[:, None, :]
    theta = basis.mT @ points.theta @ basis
    theta = (theta - theta.mT) / 2 + diagonal[:, None, :] * np.eye(len(factors))
    return points._replace(theta=theta, loadings=points.loadings @ basis), anchors


def coords_of(model: Specification) -> dict[str, Any]:
    numbers = np.arange(1, model.factors + 1)
    coords = {"series": list(model.data.series), "factor": numbers, "factor_other": numbers, "mode": numbers}
    optional = {"subject": list(model.subjects), "term": model.regression.terms}
    return coords | {name: labels for name, labels in optional.items() if labels}


def variables(model: Specification, points: Point) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """What a fit reports of each point in a stack: dimensions and values, by name."""
    scales = timescales(sorted_eigenvalues(points.theta))
    out: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        **{name: (("mode",), scales[name]) for name in ("rate", "frequency", "half_life")},
        "theta": (("factor", "factor_other"), points.theta),
        "loadings": (("series", "factor"), points.loadings),
        "noise_var": (("series",), points.noise_var),
        "mean": (("subject", "series"), points.mean) if model.subjects else (("series",), points.mean[:, 0]),
    }
    if model.regression.terms:
        out["coefficients"] = ("term", "series"), points.coefficients
    if model.pooling == "partial":
        out |= {"speed": (("subject",), points.speed), "speed_sd": ((), points.speed_sd[:, 0])}
    if model.groups:
        out["group_effect"] = (), points.group_effect[:, 0]
    return out


def from_variables(model: Specification, arrays: dict[str, np.ndarray]) -> Point:
    """The inverse of `variables`, for arrays whose first axis runs over the stack."""
    count, p, m = arrays["loadings"].shape

    def get(name: str, *shape: int) -> np.ndarray:
        return np.ascontiguousarray(
            arrays[name].reshape(count, *shape) if name in arrays else np.empty((count, *shape))
        )

    pooled = model.pooling == "partial"
    return Point(
        theta=get("theta", m, m),
        diffusion=np.tile(np.eye(m), (count, 1, 1)),
        loadings=get("loadings", p, m),
        noise_var=get("noise_var", p),
        mean=get("mean", max(len(model.subjects), 1), p),
        coefficients=get("coefficients", len(model.regression.terms), p),
        speed=get("speed", len(model.subjects) * pooled),
        speed_sd=get("speed_sd", int(pooled)),
        group_effect=get("group_effect", int(bool(model.groups))),
    )


def thinned(points: Point, count: int | None) -> Point:
    """At most `count` of a stack, evenly spaced over the chains."""
    if count is None or count >= points.size:
        return points
    return points.at(np.linspace(0, points.size - 1, count).round().astype(int))


def plain_times(index: pd.Index) -> np.ndarray:
    """Times that NetCDF and ArviZ can hold: zoned dates become UTC."""
    return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) is not None else index)
