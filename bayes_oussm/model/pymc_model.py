"""The PyMC model, on the paper's constrained parametrisation and in the user's units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from bayes_oussm.errors import InputError
from bayes_oussm.fitting.density import COUPLING_KNEE, T_FREEDOM
from bayes_oussm.fitting.problem import SPEED_SD_SCALE
from bayes_oussm.graph.distribution import OUStateSpace
from bayes_oussm.model import repulsion
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.variables import canonical, coords_of, from_variables, plain_times

POSITIVE = ("theta_diagonal", "noise_sd", "speed_sd")


def build(model: Specification, start: Point) -> pm.Model:
    """The model, with `start` as its initial point: PyMC's own would be Z = 0, which is a saddle."""
    model.priors.require_distributions()
    priors, rows, m = model.priors, model.rows, model.factors
    upper, initial = np.triu_indices(m, 1), free_values(model, start)
    coords = coords_of(model) | {"time": plain_times(model.data.index)}
    if m > 1:
        coords["factor_pair"] = [f"{j + 1},{k + 1}" for j, k in zip(*upper, strict=True)]

    def variable(
        name: str, dims: tuple[str, ...], default: Any, *params: Any, **options: Any
    ) -> TensorVariable:
        label, shape = (
            {"loadings": "unfolded_loadings"}.get(name, name),
            tuple(len(coords[dim]) for dim in dims),
        )
        if priors.flat:
            return (pm.HalfFlat if name in POSITIVE else pm.Flat)(label, dims=dims, initval=initial[label])
        if name not in priors.replaced:
            return default(label, *params, dims=dims, initval=initial[label], **options)
        prior = _resized(name, priors.replaced[name], shape)
        if (
            name in POSITIVE
            and pm.logp(prior, np.full(shape, -1e-9)).max().eval(mode="FAST_COMPILE") > -np.inf
        ):
            raise InputError(
                f"The prior for {name} allows negative values. Use a positive one, such as pm.HalfNormal."
            )
        allowed = np.isfinite(pm.logp(prior, initial[label]).sum().eval(mode="FAST_COMPILE"))
        return built.register_rv(prior, label, dims=dims, initval=initial[label] if allowed else None)

    with pm.Model(coords=coords) as built:
        diagonal = variable("theta_diagonal", ("factor",), _repelling_log_normal, *priors.log_rate, m)
        theta = pt.diag(diagonal)
        if m > 1:
            raised = diagonal + priors.rate_range[0]
            scale = pt.sqrt(raised[upper[0]] * raised[upper[1]] / (m - 1))
            knee = COUPLING_KNEE * priors.rate_range[1]
            twist = variable("theta_antisymmetric", ("factor_pair",), _compressed_t, scale, knee)
            theta = theta[upper].set(twist)[upper[::-1]].set(-twist)
        unit = priors.series_sd[:, None] * pt.sqrt(1 / priors.gap + 2 * diagonal)
        loadings = variable("loadings", ("series", "factor"), pm.Normal, 0.0, unit)
        noise_sd = variable("noise_sd", ("series",), pm.HalfNormal, priors.series_sd)
        mean = variable(
            "mean", ("subject", "series")[not model.subjects :], pm.Normal, priors.series_mean, priors.mean_sd
        )
        mean = mean[rows.subject] if model.subjects else mean
        if model.regression.terms:
            width = priors.mean_sd / np.array(model.regression.scales)[:, None]
            mean = mean + rows.design @ variable("coefficients", ("term", "series"), pm.Normal, 0.0, width)
        speed = None
        if model.pooling == "partial":
            spread = variable("speed_sd", (), pm.HalfNormal, SPEED_SD_SCALE)
            log_speed = spread * pm.Normal("speed_z", dims="subject", initval=initial["speed_z"])
            if model.groups:
                log_speed += model.group_of_subject * variable("group_effect", (), pm.Normal, 0.0, 1.0)
            speed = pm.Deterministic("speed", pt.exp(log_speed), dims="subject")
        noise_var = pm.Deterministic("noise_var", noise_sd**2, dims="series")
        OUStateSpace(
            "y",
            theta=pt.specify_shape(theta, (m, m)),
            loadings=pt.specify_shape(loadings, start.loadings.shape),
            noise_var=noise_var,
            mean=mean,
            times=rows.times,
            subject=rows.subject,
            speed=speed,
            engine=model.engine,
            observed=rows.values,
            dims=("time", "series"),
        )
        _report(theta, loadings)
    return built


def _report(theta: TensorVariable, loadings: TensorVariable) -> None:
    """Θ and Z in the constrained form, and the eigenvalues.

    The free variables take either sign and any order, since chains stick behind a wall. Sorting and folding
    afterwards gives exactly the constrained posterior.
    """
    order = pt.argsort(-pt.diagonal(theta))
    signs = pt.where(loadings[0, order] < 0, -1.0, 1.0)
    pm.Deterministic(
        "theta", theta[order][:, order] * pt.outer(signs, signs), dims=("factor", "factor_other")
    )
    pm.Deterministic("loadings", loadings[:, order] * signs, dims=("series", "factor"))
    eigenvalues = pt.linalg.eig(theta)[0]
    order = pt.argsort(-pt.real(eigenvalues))
    rate = pm.Deterministic("rate", pt.real(eigenvalues)[order], dims="mode")
    pm.Deterministic("frequency", pt.abs(pt.imag(eigenvalues))[order], dims="mode")
    pm.Deterministic("half_life", np.log(2) / rate, dims="mode")


class _JointLog(LogTransform):
    """PyMC refuses an elementwise Jacobian for a joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return value.sum(axis=-1)


def _repelling_log_normal(name: str, centre: float, width: float, m: int, **options: Any) -> TensorVariable:
    """f log(1 + exp(l) / f), for normal l whose neighbours repel and the fastest rate f."""
    fastest = math.exp(centre + 2 * width)

    def rates(logs: TensorVariable) -> TensorVariable:
        return fastest * pt.softplus(logs - math.log(fastest))

    def draw(centres: TensorVariable, size: Any) -> TensorVariable:
        gamma = pm.Gamma.dist(2.0, 1.0, shape=(repulsion.PROPOSALS, m - 1))
        exponential = pm.Exponential.dist(1.0, shape=repulsion.PROPOSALS)
        logs = repulsion.from_noise(m, gamma, exponential, pm.Normal.dist()) if m > 1 else pm.Normal.dist()
        return rates(centres + width * logs)

    def log_density(value: TensorVariable, centres: TensorVariable) -> TensorVariable:
        """Normalised over one of the m! orders."""
        log_slope = pt.log1mexp(-value / fastest) + math.log(fastest)
        logs = (value / fastest + log_slope - centres) / width
        gaps = pt.log(pt.diff(logs[pt.argsort(logs)])).sum() if m > 1 else 0.0
        return gaps - (logs**2 / 2 + log_slope).sum() - m * math.log(width) - repulsion.log_normaliser(m)

    return pm.CustomDist(
        name,
        np.full(m, centre),
        dist=draw,
        logp=log_density,
        support_point=lambda _, __, centres: rates(centres + width * np.linspace(1, -1, m)),
        signature="(m)->(m)",
        default_transform=_JointLog(),
        **options,
    )


def _compressed_t(name: str, scale: TensorVariable, knee: float, **options: Any) -> TensorVariable:
    """knee · asinh(t / knee): heavy tails for a slow oscillation, light ones beyond what the gaps can see."""

    def draw(scale: TensorVariable, size: Any) -> TensorVariable:
        return knee * pt.arcsinh(pm.StudentT.dist(nu=T_FREEDOM, sigma=scale, size=size) / knee)

    def log_density(value: TensorVariable, scale: TensorVariable) -> TensorVariable:
        opened = knee * pt.sinh(value / knee)
        return pm.logp(pm.StudentT.dist(nu=T_FREEDOM, sigma=scale), opened) + pt.log(pt.cosh(value / knee))

    return pm.CustomDist(
        name, scale, dist=draw, logp=log_density, support_point=lambda rv, *_: pt.zeros_like(rv), **options
    )


def _resized(name: str, prior: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """A copy of `prior` that has `shape`."""
    given, core = (
        tuple(map(int, prior.shape.eval(mode="FAST_COMPILE"))),
        getattr(prior.owner.op, "ndim_supp", None),
    )
    if core is None:
        raise InputError(f"The prior for {name} must be a PyMC distribution, not an expression.")
    fits = len(given) <= len(shape) and all(
        size == wanted or (size == 1 and axis >= core)
        for axis, (size, wanted) in enumerate(zip(given[::-1], shape[::-1], strict=False))
    )
    if not fits:
        raise InputError(f"The prior for {name} has shape {given}, which does not broadcast to {shape}.")
    return change_dist_size(prior, shape[: len(shape) - core])


def free_values(model: Specification, point: Point) -> dict[str, np.ndarray]:
    """A point in the user's units as values of the free variables, moved just inside their boundaries."""
    point, m = canonical(point.at(None))[0].at(0), model.factors
    values = {
        "theta_diagonal": np.maximum(np.diag(point.theta), 1e-8 / model.priors.gap * np.linspace(2, 1, m)),
        "theta_antisymmetric": point.theta[np.triu_indices(m, 1)],
        "unfolded_loadings": point.loadings,
        "noise_sd": np.maximum(np.sqrt(point.noise_var), 1e-4 * model.priors.series_sd),
        "mean": point.mean if model.subjects else point.mean[0],
        "coefficients": point.coefficients,
    }
    if model.pooling == "partial":
        shift = model.group_of_subject * point.group_effect if model.groups else 0.0
        values |= {"speed_sd": point.speed_sd[0], "speed_z": (np.log(point.speed) - shift) / point.speed_sd}
    return values | ({"group_effect": point.group_effect[0]} if model.groups else {})


def from_free_values(model: Specification, values: dict[str, np.ndarray]) -> Point:
    """The inverse of `free_values`, for arrays whose first axis runs over a stack."""
    m = model.factors
    theta = values["theta_diagonal"][:, None, :] * np.eye(m)
    if m > 1:
        j, k = np.triu_indices(m, 1)
        theta[:, j, k], theta[:, k, j] = values["theta_antisymmetric"], -values["theta_antisymmetric"]
    derived = {"theta": theta, "loadings": values["unfolded_loadings"], "noise_var": values["noise_sd"] ** 2}
    if model.pooling == "partial":
        shift = np.outer(values["group_effect"], model.group_of_subject) if model.groups else 0.0
        derived["speed"] = np.exp(values["speed_sd"][:, None] * values["speed_z"] + shift)
    return from_variables(model, values | derived)
