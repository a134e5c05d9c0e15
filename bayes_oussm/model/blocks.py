"""The free variables of a model, with their shapes and natural units, and the point that they make."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_oussm.model.options import SHAPES
from bayes_oussm.model.point import Point, diffusion_of
from bayes_oussm.model.priors import MEAN_WIDTH
from bayes_oussm.model.specification import Specification

# These change with the basis of the factors. The PyMC model has them before they are sorted and folded.
UNFOLDED = ("loadings", "effects", "initial_mean")
OF_FACTORS = ("theta_diagonal", "theta_antisymmetric", *UNFOLDED, "initial_log_cov")


class Block(NamedTuple):
    """One free variable."""

    label: str  # its name in the PyMC model
    coords: dict[str, Any]  # the labels along each dimension
    kind: str  # "real", "share", or a positive one: "rate", "sd", "spread", or a family's shape
    unit: Any = 1.0  # its order of size
    centre: Any = 0.0
    held: np.ndarray | None = None  # by series: NaN where it is free, and else its fixed value

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))

    def free(self, full: np.ndarray) -> np.ndarray:
        """Of an array by series, those in which this is free."""
        return full if self.held is None else full[..., np.isnan(self.held)]

    def full(self, free: Any) -> Any:
        """The inverse of `free`, with the fixed values filled in."""
        if self.held is None or (estimated := np.isnan(self.held)).all():
            return free
        return free[..., np.maximum(np.cumsum(estimated) - 1, 0)] * estimated + np.nan_to_num(self.held)


def coords_of(model: Specification) -> dict[str, Any]:
    """The labels of the dimensions that a fit reports."""
    numbers, series = np.arange(1, model.factors + 1), np.array(model.data.series)
    coords = {"series": series.tolist(), "factor": numbers, "factor_other": numbers, "mode": numbers}
    optional = {
        "subject": list(model.subjects),
        "term": model.regression.terms,
        "drive": list(model.drives.names),
        "contrast": [f"{group} / {model.groups[0]}" for group in model.groups[1:] if len(model.groups) > 2],
        **{f"{name}_series": series[model.options.held(name) != 0].tolist() for name in SHAPES},
    }
    return coords | {name: labels for name, labels in optional.items() if labels}


def blocks(model: Specification) -> dict[str, Block]:
    """By the name of each one's prior. Those with an entry for each subject come last."""
    priors, options, coords, m = model.priors, model.options, coords_of(model), model.factors
    sd, stable = priors.series_sd, options.dynamics == "stable"
    rate = np.sqrt(np.prod(priors.rate_range))
    state_sd = 1.0 if stable else 1 / np.sqrt(2 * rate)  # of a factor with a middling rate

    def over(*dims: str) -> dict[str, Any]:
        return {dim: coords[dim] for dim in dims if dim in coords}

    def pairs(dim: str, rows: np.ndarray, columns: np.ndarray) -> dict[str, Any]:
        return {dim: [f"{j + 1},{k + 1}" for j, k in zip(rows, columns, strict=True)]}

    def by_series(name: str, dims: dict[str, Any], kind: str, unit: Any = 1.0, centre: Any = 0.0) -> Block:
        held = options.held(name)
        block, chosen = (
            Block(name, dims, kind, held=held),
            np.array(model.data.series)[np.isnan(held)].tolist(),
        )
        unit, centre = (block.free(np.broadcast_to(x, held.shape)) for x in (unit, centre))
        if dims and chosen != dims[last := list(dims)[-1]]:
            dims = {dim: labels for dim, labels in dims.items() if dim != last} | {
                f"free_{name}_series": chosen
            }
            block = block._replace(label=f"free_{name}", coords=dims)
        return block._replace(unit=unit, centre=centre)

    # The push that moves a middling factor by its sd, over a course or at once.
    with np.errstate(divide="ignore"):
        push = (
            np.where(model.drives.durations > 0, 1 / model.drives.durations + rate, 1.0) / model.drives.scales
        )
    mean_dims = over("subject", "series") if options.means == "separate" else over("series")
    out = {
        "theta_diagonal": Block("theta_diagonal", over("factor"), "rate", 1 / priors.gap),
        "theta_antisymmetric": Block(
            "theta_antisymmetric", pairs("factor_pair", *np.triu_indices(m, 1)), "real", 1 / priors.gap
        ),
        "loadings": Block(
            "", over("series", "factor"), "real", sd[:, None] / np.sqrt(1 if stable else priors.gap)
        ),
        "noise_sd": by_series("noise_sd", over("series"), "sd", sd),
        "coefficients": Block(
            "coefficients", over("term", "series"), "real", sd / np.array(model.regression.scales)[:, None]
        ),
        "mean_sd": Block("mean_sd", over("series"), "sd", priors.mean_sd / MEAN_WIDTH),
        **{name: by_series(name, over(f"{name}_series"), name) for name in SHAPES},
        "outlier_probability": Block("outlier_probability", {}, "share"),
        "effects": Block("", over("drive", "factor"), "real", state_sd * push[:, None]),
        "initial_mean": Block("", over("factor"), "real", state_sd),
        "initial_log_cov": Block("initial_log_cov", pairs("factor_entry", *np.tril_indices(m)), "real"),
        **{each.spread: Block(each.spread, {}, "spread") for each in options.variations},
        **{each.effect: Block(each.effect, over("contrast"), "real") for each in options.variations},
        "mean": by_series("mean", mean_dims, "real", sd, priors.series_mean),
    }
    out |= {name: out[name]._replace(label=f"unfolded_{name}") for name in UNFOLDED}
    out = {name: block for name, block in out.items() if name in model.prior_names}
    scores = [f"{each.value}_z" for each in options.variations]
    return out | {name: Block(name, over("subject"), "real") for name in scores}


def twist_of(m: int, entries: Any) -> Any:
    """The antisymmetric matrix with these `entries` above its diagonal, or zero for None."""
    if entries is None:
        return np.zeros((m, m))
    positions = np.zeros((m, m), int)
    positions[np.triu_indices(m, 1)] = np.arange(m * (m - 1) // 2)
    return entries[positions + positions.T] * (np.tri(m).T - np.tri(m))


def symmetric_of(m: int, entries: Any) -> Any:
    """The symmetric matrix with these `entries` in its lower triangle."""
    positions = np.zeros((m, m), int)
    positions[np.tril_indices(m)] = np.arange(m * (m + 1) // 2)
    return entries[np.maximum(positions, positions.T)]


def assemble(
    model: Specification, table: Mapping[str, Block], theta: Any, values: Mapping[str, Any]
) -> Point:
    """The point with this Θ and the `values` of other blocks, as arrays or tensors.

    Values that are named as fields of a point, such as `speed` or `initial_cov`, are taken as they are.
    """
    options, p = model.options, len(model.data.series)

    def full(name: str) -> Any:
        return table[name].full(values[name]) if name in table else options.held(name)

    fields = {name: value for name, value in values.items() if name in Point._fields}
    fields = {name: value if value.ndim else value[None] for name, value in fields.items()}
    fields["mean"] = (full("mean") + np.zeros((len(model.least_squares[0]), p))).reshape((-1, p))
    if any(options.held(name).any() for name in SHAPES):
        fields["shape"] = sum(map(full, SHAPES))
    if options.outliers and "outlier_probability" not in table:
        fields["outlier_probability"] = options.held("outlier_probability")
    diffusion = diffusion_of(theta, options.dynamics, np.eye(model.factors))
    return Point(theta=theta, diffusion=diffusion, noise_var=full("noise_sd") ** 2, **fields)


def values_of(model: Specification, table: Mapping[str, Block], points: Point) -> dict[str, np.ndarray]:
    """The values of the blocks, for a stack of points in which the symmetric part of Θ is diagonal."""
    m, values = model.factors, points._asdict()
    values |= {
        "theta_diagonal": np.diagonal(points.theta, axis1=1, axis2=2),
        "theta_antisymmetric": points.theta[:, *np.triu_indices(m, 1)],
        "noise_sd": np.sqrt(points.noise_var),
        **dict.fromkeys(SHAPES, points.shape),
    }
    if "initial_log_cov" in table:
        variances, axes = np.linalg.eigh(points.initial_cov / table["initial_mean"].unit ** 2)
        logs = axes * np.log(np.maximum(variances, 1e-12))[:, None, :] @ axes.mT
        values["initial_log_cov"] = logs[:, *np.tril_indices(m)]
    for each in model.options.variations:
        shift = values[each.effect] @ model.group_design[model.group_of_subject].T if model.groups else 0.0
        values[f"{each.value}_z"] = (np.log(values[each.value]) - shift) / values[each.spread]
    return {name: block.free(values[name]).reshape(-1, *block.shape) for name, block in table.items()}
