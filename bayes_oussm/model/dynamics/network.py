"""The form whose parameters are the interactions among the series.

A fit reports them in the data's units, where Z = I. Within a point each factor is its series divided by that
one's `series_sd`, so that no arithmetic meets the ratio of two units.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.errors import InputError, true_or_false
from bayes_oussm.model.component import Dims, Remedy, Symptom
from bayes_oussm.model.dynamics import correlations
from bayes_oussm.model.dynamics import priors as theta_priors
from bayes_oussm.model.dynamics.form import Coordinates, Form, Parts
from bayes_oussm.model.dynamics.forms import PAPER, in_basis, shock_unit
from bayes_oussm.model.dynamics.links import EMPTY_PLACES, Link, Links, is_stable, place, stabilising
from bayes_oussm.model.matrices import lower_of
from bayes_oussm.model.parameter import Coords, Parameter, Values, distribution, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import Priors
from bayes_oussm.model.spelling import as_option

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

OPTION = '--dynamics network (dynamics="network")'
SCALE_WIDTH = 2.0  # of the prior of the links' scale, in middling rates
WORST_CONDITION = 1e6  # of the loadings of a start that is taken into the series' basis


@dataclass(frozen=True)
class Network(Form):
    """Θ has `self_regulation` on its diagonal, minus each `link_effect` in its place, and zero elsewhere.

    Nothing here keeps Θ stable. The likelihood is zero where it is not, which cuts the priors off there.
    """

    links: tuple[Link, ...] | None = None  # None for all
    correlated_shocks: bool = True
    simpler = "fewer links"
    in_series = directed = True

    def __post_init__(self) -> None:
        correlated = true_or_false("correlated_shocks", self.correlated_shocks)
        object.__setattr__(self, "correlated_shocks", correlated)
        if self.links is not None:
            object.__setattr__(self, "links", tuple(map(tuple, self.links)))

    def check(self, model: Specification) -> None:
        if model.options.idiosyncratic:
            raise InputError(
                f"idiosyncratic cannot be combined with {OPTION}, in which each series has dynamics of its "
                "own already."
            )

    def layout(self, model: Specification) -> Links:
        return Links.of(self.links, model.data.series)

    def shrunk(self, model: Specification) -> list[str]:
        """The kinds of links that have the default prior. Their parameters count in the `link_scale`."""
        priors = model.priors
        return [name for name in self.layout(model).kinds if not (priors.flat or name in priors.replaced)]

    def _pairs(self, model: Specification) -> tuple[np.ndarray, np.ndarray]:
        """The series whose shocks are correlated."""
        return np.tril_indices(model.factors * self.correlated_shocks, -1)

    def _ratios(self, model: Specification) -> np.ndarray:
        """For each link, from an effect between factors to one between series."""
        links, sd = self.layout(model), model.priors.series_sd
        return sd[links.target] / sd[links.source]

    # The parameters.

    def coords(self, model: Specification) -> Coords:
        series = model.data.series
        pairs = [f"{series[j]}, {series[i]}" for i, j in zip(*self._pairs(model), strict=True)]
        own = {"link": self.layout(model).labels, "series_pair": pairs}
        return super().coords(model) | {dim: labels for dim, labels in own.items() if labels}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        priors, series, (slow, fast) = model.priors, model.over("series"), model.priors.rate_range
        words = f"log-normal over {slow:.3g} to {fast:.3g}, with a light tail above"
        prior = partial(theta_priors.diagonal, priors, repelling=False)
        found = {"self_regulation": Parameter(series, "rate", prior, words, 1 / priors.gap)}
        found |= self._link_parameters(model)

        def shocks(parameter: Parameter, earlier: Values) -> Tensor:
            return distribution("HalfNormal", self.shock_unit(priors, earlier))(parameter, earlier)

        words = f"half-normal, with scale = the series' sd × √(1/{priors.gap:.3g} + 2 × its self-regulation)"
        found["shock_sd"] = Parameter(series, "sd", shocks, words, priors.series_sd / math.sqrt(priors.gap))
        if pairs := model.over("series_pair"):
            prior = partial(correlations.uniform, model.factors)
            found["shock_correlation"] = Parameter(pairs, "real", prior, None, 1 / model.factors)
        return found

    def _link_parameters(self, model: Specification) -> dict[str, Parameter]:
        links, shrunk, found = self.layout(model), self.shrunk(model), {}
        if shrunk:
            width = SCALE_WIDTH * model.priors.middling_rate
            words = f"half-normal with scale {width:.3g}"
            found["link_scale"] = Parameter({}, "rate", scaled("HalfNormal", 1.0), words, width)
        for name, which in links.kinds.items():
            signed, coords = name == "signed_links", {f"{name}_entry": np.array(links.labels)[which].tolist()}
            prior = distribution("HalfStudentT" if signed else "StudentT", theta_priors.T_FREEDOM, sigma=1.0)
            words = f"{'half-' * signed}Student t (2 df) × link_scale × the target's sd / the source's sd"
            own = Parameter(coords, "sd" if signed else "real", prior, words, label=f"unscaled_{name}")
            plain = own._replace(unit=self._ratios(model)[which] / model.priors.gap, label=None)
            found[name] = own if name in shrunk else plain
        return found

    @staticmethod
    def shock_unit(priors: Priors, earlier: Values) -> ArrayOrTensor:
        return priors.series_sd * shock_unit(priors, abs(earlier["self_regulation"]))

    def factor_sd(self, priors: Priors) -> float:
        return 1.0

    def count(self, model: Specification) -> int:
        return 2 * model.factors + len(self.layout(model).sign) + len(self._pairs(model)[0])

    def unidentified(self, model: Specification) -> tuple[str, ...]:
        return ("link_scale",) * bool(self.shrunk(model))

    def dims(self, model: Specification) -> Dims:
        dims: Dims = {"self_regulation": ("series",), "link_effect": ("link",)}
        dims |= dict.fromkeys(self.unidentified(model), ())
        dims |= {"shock_sd": ("series",), "shock_correlation": ("series_pair",)}
        return {name: own for name, own in dims.items() if model.coords.keys() >= set(own)}

    def _link_units(self, model: Specification, values: Values | Point) -> Parts:
        """For each kind of link, from its parameter to the size of the effect."""
        shrunk, ratios = self.shrunk(model), self._ratios(model)
        return {
            name: values["link_scale"] * ratios[which] if name in shrunk else 1.0
            for name, which in self.layout(model).kinds.items()
        }

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        sizes = {name: unit * values[name] for name, unit in self._link_units(model, values).items()}
        effects = {"link_effect": self.layout(model).merged(sizes)} if sizes else {}
        return effects | _sized(model, self._matrices(model, {**values, **effects}), xp)

    def values(self, model: Specification, points: Point) -> Values:
        links = self.layout(model)
        return {
            name: (points.link_effect * links.direction)[:, links.kinds[name]] / unit
            for name, unit in self._link_units(model, points).items()
        }

    def restored(self, model: Specification, reported: Values) -> Values:
        shape = len(reported["shock_sd"]), model.factors, model.factors
        return {name: x + np.zeros(shape) for name, x in self._matrices(model, reported).items()}

    def _matrices(self, model: Specification, reported: Values) -> Parts:
        """Θ, Σ and Z, for one point or a stack."""
        p, sd = model.factors, model.priors.series_sd
        theta, shocks = np.eye(p) * reported["self_regulation"][..., None], reported["shock_sd"] / sd
        if "link" in model.coords:
            theta = theta - self.layout(model).matrix(reported["link_effect"] / self._ratios(model))
        correlated = "series_pair" in model.coords
        correlation = correlations.matrix(p, reported["shock_correlation"]) if correlated else np.eye(p)
        diffusion = correlation * shocks[..., None] * shocks[..., None, :]
        return {"theta": theta, "diffusion": diffusion, "loadings": np.diag(sd)}

    def _reported(self, model: Specification, theta: ArrayOrTensor, diffusion: ArrayOrTensor) -> Parts:
        """The inverse of `_matrices`, for one point."""
        links, (i, j), own = self.layout(model), self._pairs(model), np.diag_indices(model.factors)
        shocks = (diffusion[own] + 1e-100 / model.priors.gap) ** 0.5
        found = {
            "self_regulation": theta[own],
            "link_effect": -theta[links.target, links.source] * self._ratios(model),
            "shock_sd": shocks * model.priors.series_sd,
            "shock_correlation": diffusion[i, j] / (shocks[i] * shocks[j]),
        }
        return {name: x for name, x in found.items() if name in model.dims}

    def allowed(self, points: Point) -> np.ndarray:
        return is_stable(points.theta)

    def as_parameters(self, model: Specification, point: Point) -> Point:
        sd = model.priors.series_sd
        point = in_basis(model, point, np.diag(1 / sd), np.diag(sd))
        return point.replace(loadings=np.eye(model.factors))

    # The searches.

    def coordinate_shapes(self, model: Specification) -> dict[str, tuple[int, ...]]:
        own = self.places(model)
        shapes = {own.get(name, name): x.shape for name, x in model.parameters.items()}
        return dict.fromkeys(EMPTY_PLACES, (0,)) | shapes

    def places(self, model: Specification) -> dict[str, str]:
        return {name: place(name) for name in self.parameters(model)}

    def decode(self, model: Specification, values: Values, xp: Namespace) -> Values:
        """Every stable Θ with these links, and Σ = B Bᵀ for a triangular B that can be singular.

        The likelihood knows no shrinkage, and `link_scale` only describes the links.
        """
        p, gap, links, found = model.factors, model.priors.gap, self.layout(model), {}
        theta, root = np.eye(p) * values[place("self_regulation")], np.eye(p) * values[place("shock_sd")]
        if sizes := {name: values[place(name)] for name in links.kinds}:
            effects = links.merged({name: x if name == "links" else x**2 for name, x in sizes.items()})
            theta = theta - links.matrix(effects)
            found["link_scale"] = ((effects**2).sum()[None] / len(links.sign) + 1e-8) ** 0.5 / gap
        if "series_pair" in model.coords:
            root = root + lower_of(p, values[place("shock_correlation")])
        matrices = _sized(model, {"theta": theta / gap, "diffusion": root @ root.T / gap}, xp)
        loadings = np.diag(model.priors.series_sd)
        return found | matrices | self._reported(model, **matrices) | {"loadings": loadings}

    def encode(self, model: Specification, stack: Point, floor: float) -> Values:
        links, theta = self.layout(model), stack.theta[0] * model.priors.gap
        sizes = -theta[links.target, links.source] * links.direction
        root = np.linalg.cholesky(stack.diffusion[0] * model.priors.gap)
        parts = {
            "self_regulation": np.diag(theta),
            "link_scale": np.zeros(1),
            "links": sizes[links.sign == 0],
            "signed_links": np.sqrt(sizes[links.sign != 0]),
            "shock_sd": np.diag(root),
            "shock_correlation": root[self._pairs(model)],
        }
        return {place(name): x for name, x in parts.items()} | EMPTY_PLACES

    def posterior_coordinates(self, model: Specification) -> Coordinates:
        from bayes_oussm.model.dynamics.network_coordinates import NetworkCoordinates

        return NetworkCoordinates(model, self)

    def equivalent(self, model: Specification) -> str | None:
        """Where Z is nearly singular in the stable form, the same maximum lies at huge links here."""
        return "stable" if self.layout(model).complete and self.correlated_shocks else None

    def starts(self, model: Specification, point: Point) -> Values:
        return dict.fromkeys(self.unidentified(model), np.r_[model.priors.middling_rate / 2])

    def conformed(self, model: Specification, point: Point) -> Point:
        sd, eye = model.priors.series_sd, np.eye(model.factors)
        if np.linalg.cond(seen := point.loadings / sd[:, None]) < WORST_CONDITION:
            point = in_basis(model, point, np.linalg.inv(seen), seen)
        else:
            rate = model.priors.middling_rate
            point = point.replace(theta=rate * eye, diffusion=rate * eye)
        diffusion = point.diffusion if self.correlated_shocks else point.diffusion * eye
        theta = point.theta * self.layout(model).reach(indirectly=False)
        return point.replace(theta=theta, diffusion=diffusion, loadings=np.diag(sd))

    def inside(self, model: Specification, point: Point, floor: float) -> Point:
        links, least = self.layout(model), max(floor, 1e-14) / model.priors.gap
        sizes = -point.theta[links.target, links.source] * links.direction
        between = links.matrix(links.direction * np.where(links.sign, np.maximum(sizes, least), sizes))
        own = np.diag(point.theta)
        if not is_stable(np.diag(own) - between):
            own = np.maximum(abs(own), 1 / model.sampling.span)
            between = between * stabilising(own, between)
        theta, variances = np.diag(own) - between, np.diag(point.diffusion)
        diffusion = point.diffusion + np.diag(least + 1e-12 * variances)
        reported = self._reported(model, theta, diffusion)
        return point.replace(theta=theta, diffusion=diffusion, **reported).at(None)

    def nearer_edges(self, model: Specification, point: Point, near: float) -> Iterator[Point]:
        """The edges are a singular Σ, and a link that its sign holds at zero."""
        variances, axes = np.linalg.eigh(point.diffusion)
        if variances[0] * model.priors.gap < near:
            yield point.replace(diffusion=point.diffusion - variances[0] / 2 * np.outer(*axes.T[[0, 0]]))
        links = self.layout(model)
        for k in self.held_by_sign(model, point, near):
            theta = point.theta.copy()
            theta[links.target[k], links.source[k]] /= 2
            yield point.replace(theta=theta)

    def held_by_sign(self, model: Specification, point: Point, near: float) -> np.ndarray:
        """The numbers of the links with a sign whose effect is so `near` zero."""
        links = self.layout(model)
        sizes = abs(point.theta[links.target, links.source]) * model.priors.gap
        return np.flatnonzero((links.sign != 0) & (sizes < near))

    # The words.

    def sentences(self, model: Specification) -> Iterator[str]:
        links, p, drift = self.layout(model), model.factors, "(A x + B u(t))" if model.drives else "A x"
        yield (
            "The signal was modelled as η = μ + x, where x follows the Ornstein-Uhlenbeck process "
            f"dx = {drift} dt + dW and A holds the effects of the series on each other. This extends the "
            f"model of {PAPER}."
        )
        allowed = f"All {len(links.sign)} links were estimated"
        if len(links.sign) < p * (p - 1):
            allowed = (
                f"Of the {p * (p - 1)} possible links, {p * (p - 1) - len(links.sign)} were fixed at zero"
            )
        signed = np.count_nonzero(links.sign)
        yield allowed + f", and the sign of {signed} was given" * bool(signed) + ". A was kept stable."
        yield (
            "The shocks W were correlated; under the priors, every correlation matrix was equally likely."
            if "series_pair" in model.coords
            else "The shocks W were independent."
        )
        yield (
            "Rates are the real parts of the eigenvalues of Θ = −A, and a half-life is ln 2 divided by its "
            "rate."
        )

    def remedies(self, model: Specification) -> Mapping[Symptom, Remedy]:
        if self.correlated_shocks:
            return {}
        changes = {"correlated_shocks": True}
        return {"correlated residuals": Remedy(changes, as_option(changes))}

    def ranked(self, model: Specification, points: Point) -> dict[str, np.ndarray]:
        return {
            f"{name}[{label}]" if dims else name: column
            for name, dims in self.dims(model).items()
            for label, column in zip(model.coords[dims[0]] if dims else [""], points[name].T, strict=True)
        }


def _sized(model: Specification, matrices: Parts, xp: Namespace) -> Parts:
    shape = model.factors, model.factors
    return {name: x if xp is np else xp.specify_shape(x, shape) for name, x in matrices.items()}
