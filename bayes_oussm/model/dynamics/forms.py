"""The two forms whose factors can be rotated: the paper's, and the one that holds every stable process."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.kalman.parameters import canonical_basis
from bayes_oussm.model.component import Dims
from bayes_oussm.model.dynamics import priors as theta_priors
from bayes_oussm.model.dynamics.form import Coordinates, Form
from bayes_oussm.model.matrices import entries, skew_of, symmetric_part
from bayes_oussm.model.parameter import Parameter, Values, distribution
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import Priors

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

# A series sets a factor's sign only if it agrees with the clearest series in this share of the draws.
CLEAR_SIGN = 0.995
PAPER = (
    "Li, Kenney and Gu, “Factor State Space Modelling of the Ornstein-Uhlenbeck Process with Measurement "
    "Error and its Application”"
)


class Rotatable(Form):
    """Θ is a positive diagonal plus a skew-symmetric matrix, and Σ follows from it.

    In both searches, an m × m block of coordinates stands for the two parameters of Θ. It fixes no basis for
    the factors, so that there is no wall where two diagonal entries tie.
    """

    words: ClassVar[str]  # that lead up to the paper's citation

    @abstractmethod
    def diffusion(self, theta: ArrayOrTensor) -> ArrayOrTensor:
        """Σ, for one Θ or a stack."""

    @abstractmethod
    def unit_cov(self, point: Point) -> np.ndarray:
        """The covariance of a process that is the identity once it is in this form."""

    @abstractmethod
    def loading_unit(self, priors: Priors, diagonal: ArrayOrTensor, skew: ArrayOrTensor) -> ArrayOrTensor:
        """The sd of each loading, (p, m): what a factor adds to a series within one gap is about its sd."""

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        priors, m, (slow, fast) = model.priors, model.factors, model.priors.rate_range

        def unit(earlier: Values) -> ArrayOrTensor:
            return self.loading_unit(
                priors, earlier["theta_diagonal"], skew_of(m, earlier.get("theta_antisymmetric"))
            )

        def loadings(parameter: Parameter, earlier: Values) -> Tensor:
            return distribution("Normal", 0.0, unit(earlier))(parameter, earlier)

        words = f"log-normal over {slow:.3g} to {fast:.3g}, with a light tail above; neighbours repel"
        prior = partial(theta_priors.diagonal, priors)
        found = {"theta_diagonal": Parameter(model.over("factor"), "rate", prior, words, 1 / priors.gap)}
        if m > 1:
            words = "Student t (2 df), scaled to the two diagonal entries, light beyond the gaps"
            pairs, prior = (
                {"factor_pair": entries(*np.triu_indices(m, 1))},
                partial(theta_priors.couplings, priors, m),
            )
            found["theta_antisymmetric"] = Parameter(pairs, "real", prior, words, 1 / priors.gap)
        words = f"normal, with sd = the series' sd × √(1/{priors.gap:.3g} + 2 × the factor's diagonal entry)"
        typical = priors.series_sd[:, None] * self.loading_size(priors)
        coords, label = model.over("series", "factor"), "unfolded_loadings"
        own = Parameter(coords, "real", loadings, words, typical, label=label, unit_given=unit)
        return found | {"loadings": self._for_many(model, own) if model.options.idiosyncratic else own}

    def _for_many(self, model: Specification, loadings: Parameter) -> Parameter:
        """The loadings with a prior that allows for Θ's couplings, and is the same where there are none.

        Without that, the many small loadings of a community pull Θ to wherever their prior is narrowest.
        """
        if (m := model.factors) == 1:
            return loadings
        sd, eye = model.priors.series_sd[:, None], np.eye(m)

        def shocks(earlier: Values, xp: Namespace) -> ArrayOrTensor:
            """About the covariance that the factors gain within one gap, by a Lyapunov equation."""
            fields = self.fields(model, earlier, xp)
            drift = fields["theta"] + eye / (2 * model.priors.gap)
            terms = drift[:, None, :, None] * eye[:, None] + eye[:, None, :, None] * drift[:, None]
            solved = xp.linalg.inv(terms.reshape((m * m, m * m))) * fields["diffusion"].flatten()
            return symmetric_part(solved.sum(axis=1).reshape((m, m)))

        def root(earlier: Values, xp: Namespace) -> tuple[ArrayOrTensor, ArrayOrTensor]:
            values, vectors = xp.linalg.eigh(shocks(earlier, xp))
            return vectors / values**0.5 @ vectors.T, -xp.log(values).sum() / 2

        def prior(parameter: Parameter, earlier: Values) -> Tensor:
            import pytensor.tensor as pt

            return theta_priors.normal_rows(sd, shocks(earlier, pt), m)

        words = "normal, so that within one gap each factor moves a series by about its sd"
        return loadings._replace(prior=prior, words=words, unit_given=lambda _: sd, root_given=root)

    def loading_size(self, priors: Priors) -> float:
        """Of a typical loading, in the series' sd."""
        return 1.0

    def count(self, model: Specification) -> int:
        m = model.factors
        return len(model.data.series) * m + m * (m + 1) // 2

    def dims(self, model: Specification) -> Dims:
        return {"theta": ("factor", "factor_other"), "loadings": ("series", "factor")}

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        m = model.factors
        theta = np.eye(m) * values["theta_diagonal"] + skew_of(m, values.get("theta_antisymmetric"))
        return self._with_diffusion(theta if xp is np else xp.specify_shape(theta, (m, m)))

    def values(self, model: Specification, points: Point) -> Values:
        above = points.theta[:, *np.triu_indices(model.factors, 1)]
        return {"theta_diagonal": np.diagonal(points.theta, axis1=1, axis2=2), "theta_antisymmetric": above}

    def restored(self, model: Specification, reported: Values) -> Values:
        return self._with_diffusion(reported["theta"])

    def _with_diffusion(self, theta: ArrayOrTensor) -> Values:
        return {"theta": theta, "diffusion": self.diffusion(theta)}

    def coordinate_shapes(self, model: Specification) -> dict[str, tuple[int, ...]]:
        others = {
            name: each.shape for name, each in model.parameters.items() if not name.startswith("theta_")
        }
        return {"theta": (model.factors,) * 2, **others}

    def decode(self, model: Specification, values: Values, xp: Namespace) -> Values:
        """The block's lower triangle is B and its upper one A, with Θ = B Bᵀ + A - Aᵀ. B can be singular."""
        m = model.factors
        lower, upper = values["theta"] * np.tri(m), values["theta"] * (1 - np.tri(m))
        theta = (lower @ lower.mT + upper - upper.mT) / model.priors.gap
        return self._with_diffusion(theta if xp is np else xp.specify_shape(theta, (m, m)))

    def encode(self, model: Specification, stack: Point, floor: float) -> Values:
        theta = stack.theta[0] * model.priors.gap
        return {"theta": np.diag(np.sqrt(np.diag(theta))) + np.triu(theta, 1)}

    def posterior_coordinates(self, model: Specification) -> Coordinates:
        from bayes_oussm.model.dynamics.coordinates import RateCoordinates

        return RateCoordinates(model)

    def conformed(self, model: Specification, point: Point) -> Point:
        """A stable process in a basis in which it has this form's Σ."""
        values, vectors = np.linalg.eigh(symmetric_part(self.unit_cov(point)))
        roots = np.sqrt(np.maximum(values, 1e-14 * values[-1] + 1e-300))
        point = in_basis(model, point, vectors * roots @ vectors.T, vectors / roots @ vectors.T)
        return point.replace(diffusion=self.diffusion(point.theta))

    def inside(self, model: Specification, point: Point, floor: float) -> Point:
        """A stack of one that can be encoded: Θ's symmetric part is diagonal, decreasing and above `floor`.

        Fastest first, a rate of zero is the last pivot of B, and spoils no other.
        """
        rates, basis = np.linalg.eigh(symmetric_part(point.theta))
        rates = np.maximum(rates, floor * np.linspace(1, 2, len(rates)) / model.priors.gap)
        point = in_basis(model, point, basis[:, ::-1], basis[:, ::-1].T)
        return point.replace(theta=np.diag(rates[::-1]) + (point.theta - point.theta.T) / 2).at(None)

    def nearer_edges(self, model: Specification, point: Point, near: float) -> Iterator[Point]:
        """The edge is a last diagonal entry of zero."""
        if model.factors and point.theta[-1, -1] * model.priors.gap < 2 * near:
            theta = point.theta.copy()
            theta[-1, -1] /= 2
            yield point.replace(**self._with_diffusion(theta))

    def folded(
        self, model: Specification, points: Point, anchors: np.ndarray | None
    ) -> tuple[Point, np.ndarray]:
        """Theorem 1 for a stack in this form, and the `anchors`: the series that has set each factor's sign.

        That is the first series, unless it hardly loads on the factor: its sign would then flip the others at
        random.
        """
        factors = np.arange(model.factors)

        def positive(loadings: np.ndarray) -> np.ndarray:
            nonlocal anchors
            if anchors is None:
                sizes = np.abs(loadings)
                clearest = (sizes.mean(axis=0) / (sizes.std(axis=0) + 1e-9 * sizes.mean() + 1e-300)).argmax(
                    axis=0
                )
                agreement = np.mean(loadings[:, 0] * loadings[:, clearest, factors] > 0, axis=0)
                anchors = np.where(np.maximum(agreement, 1 - agreement) >= CLEAR_SIGN, 0, clearest)
            return loadings[:, anchors, factors]

        theta, basis = canonical_basis(points.theta, points.loadings, positive)
        theta[:, factors, factors] = np.maximum(theta[:, factors, factors], 0.0)
        return in_basis(model, points, basis, basis.mT).replace(**self._with_diffusion(theta)), np.asarray(
            anchors
        )

    def folded_tensors(self, model: Specification, point: Point, xp: Namespace) -> Point:
        """The same for the PyMC model's own point, whose Θ needs only sorting and signs.

        Its free variables take either sign and any order, since chains stick behind a wall.
        """
        order = xp.argsort(-xp.diagonal(point.theta))
        basis = xp.eye(model.factors)[:, order] * xp.where(point.loadings[0, order] < 0, -1.0, 1.0)
        return in_basis(model, point, basis, basis.T)

    def sentences(self, model: Specification) -> Iterator[str]:
        drift = "(−Θ x + B u(t))" if model.drives else "−Θ x"
        yield (
            f"The signal was modelled as η = μ + Z x, where the latent state x of dimension {model.factors} "
            f"follows the Ornstein-Uhlenbeck process dx = {drift} dt + dW, {self.words} {PAPER}."
        )
        yield "Rates are the real parts of the eigenvalues of Θ, and a half-life is ln 2 divided by its rate."


class Paper(Rotatable):
    """Σ = I."""

    words = "in the identifiable form of"

    def diffusion(self, theta: ArrayOrTensor) -> ArrayOrTensor:
        shape = theta.shape if isinstance(theta, np.ndarray) else theta.type.shape
        return np.eye(shape[-1]) + np.zeros(shape)

    def unit_cov(self, point: Point) -> np.ndarray:
        return point.diffusion

    def factor_sd(self, priors: Priors) -> float:
        return 1 / math.sqrt(2 * priors.middling_rate)

    def loading_size(self, priors: Priors) -> float:
        return 1 / math.sqrt(priors.gap)

    def loading_unit(self, priors: Priors, diagonal: ArrayOrTensor, skew: ArrayOrTensor) -> ArrayOrTensor:
        return priors.series_sd[:, None] * shock_unit(priors, diagonal)


class Stable(Rotatable):
    """Σ = Θ + Θᵀ, which makes the stationary covariance I."""

    words = "with any stable Θ and any covariance of W. This widens the identifiable form of"
    directed = True

    def diffusion(self, theta: ArrayOrTensor) -> ArrayOrTensor:
        return theta + theta.mT

    def unit_cov(self, point: Point) -> np.ndarray:
        from scipy.linalg import solve_continuous_lyapunov

        # A rate of zero, as on the edge of the paper's constraint, has no stationary covariance.
        theta = point.theta + 1e-9 * np.abs(point.theta).max() * np.eye(len(point.theta))
        return solve_continuous_lyapunov(theta, point.diffusion)

    def factor_sd(self, priors: Priors) -> float:
        return 1.0

    def loading_unit(self, priors: Priors, diagonal: ArrayOrTensor, skew: ArrayOrTensor) -> ArrayOrTensor:
        """A factor loses its memory through its couplings as well as by itself."""
        pace = diagonal + (skew**2 / (diagonal**2 + skew**2) ** 0.5).sum(axis=-1)
        return priors.series_sd[:, None] * (1 + 1 / (2 * priors.gap * pace)) ** 0.5

    def nested(self, model: Specification) -> Mapping[str, object]:
        return {"dynamics": "paper"}


def shock_unit(priors: Priors, rate: ArrayOrTensor) -> ArrayOrTensor:
    """The size of the shocks that move a process of this rate by about 1 within one gap."""
    return (1 / priors.gap + 2 * rate) ** 0.5


def in_basis(model: Specification, point: Point, basis: ArrayOrTensor, inverse: ArrayOrTensor) -> Point:
    """The same process in the factors ``inverse @ x``. Matrices that are not square drop or add some."""
    moved = {"theta": inverse @ point.theta @ basis, "loadings": point.loadings @ basis}
    for name, dims in (model.dims | {"diffusion": ("factor", "factor_other")}).items():
        if name in moved or "factor" not in dims:
            continue
        if dims[-1] == "factor_other":
            moved[name] = symmetric_part(inverse @ point[name] @ inverse.mT)
        else:
            moved[name] = (
                point[name] @ inverse.mT if dims[1:] else (inverse * point[name][..., None, :]).sum(-1)
            )
    return point.replace(**moved)
