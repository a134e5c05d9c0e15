"""Between parameters in the user's units and the vector that `density` takes."""

from __future__ import annotations

import numpy as np

from bayes_oussm.fitting.bfgs import compiled
from bayes_oussm.fitting.problem import LIKELIHOOD, NOISE_KNEE, SAMPLED, SPREAD_KNEE, Problem
from bayes_oussm.kalman.compiling import address_of
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.specification import Specification


class Space:
    """The coordinates of one model for one `kind` of density. Its points have Σ = I and standard units."""

    def __init__(self, model: Specification, kind: int) -> None:
        self.model, self.kind = model, kind
        rows, priors, m = model.rows, model.priors, model.factors
        self.term_scales = np.array(model.regression.scales)
        (n, p), subjects = rows.values.shape, len(model.least_squares[0])
        # One series fixes a log rate to about 2/√rows at best; more series add less than their number.
        counts = np.bincount(rows.subject, rows.observed) * np.sqrt(min(p, m)) if rows.apart else np.empty(0)
        self.problem = Problem(
            kind=kind,
            kernel=address_of(kernel(m)),
            factors=m,
            values=np.ascontiguousarray((rows.values - priors.series_mean) / priors.series_sd),
            subject=np.ascontiguousarray(rows.subject, np.intp),
            subjects=subjects,
            design=np.ascontiguousarray(rows.design / self.term_scales),
            gaps=rows.schedule.gaps / priors.gap,
            gap_index=rows.schedule.gap_index,
            owners=rows.schedule.owners,
            speed_error=2 / np.sqrt(np.maximum(counts - 1, 0.1)),
            group=model.group_of_subject,
            mean_sd=priors.mean_sd / priors.series_sd,
            usual_means=np.ascontiguousarray(
                (model.least_squares[0] - priors.series_mean) / priors.series_sd
            ),
            log_rate_mean=priors.log_rate[0] + float(np.log(priors.gap)),
            log_rate_sd=priors.log_rate[1],
            span=model.sampling.span / priors.gap,
            mean_error=float(np.sqrt(0.2 * subjects / model.n_times)),
        )
        pooled = [(len(counts),), (int(rows.apart),), (int(bool(model.groups)),)]
        self._shapes = [(m, m), (p, m), (p,), (subjects, p), (len(self.term_scales), p), *pooled]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        self.size, self.n_rows = int(self._ends[-1]), n
        self._density, self._fastest = compiled().density, priors.rate_range[1] * priors.gap

    def density(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.empty(self.size)
        return self._density(self.problem, np.ascontiguousarray(x), gradient), gradient

    def curvature(self, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Minus the Hessian along the rows of `axes`, by central differences of the gradient."""
        falls = np.array(
            [self.density(x - 1e-5 * axis)[1] - self.density(x + 1e-5 * axis)[1] for axis in axes]
        )
        curvature = falls @ axes.T / 2e-5
        return (curvature + curvature.T) / 2

    def to_user(self, point: Point) -> Point:
        priors = self.model.priors
        return self._rescaled(point, priors.gap, priors.series_sd, self.term_scales, priors.series_mean)

    def to_standard(self, point: Point) -> Point:
        priors = self.model.priors
        shift = -priors.series_mean / priors.series_sd
        return self._rescaled(point, 1 / priors.gap, 1 / priors.series_sd, 1 / self.term_scales, shift)

    @staticmethod
    def _rescaled(point: Point, gap: float, sd: np.ndarray, terms: np.ndarray, shift: np.ndarray) -> Point:
        return point._replace(
            theta=point.theta / gap,
            loadings=point.loadings * sd[:, None] / np.sqrt(gap),
            noise_var=point.noise_var * sd**2,
            mean=point.mean * sd + shift,
            coefficients=point.coefficients * sd / terms[:, None],
        )

    def decode(self, x: np.ndarray) -> Point:
        """The point at `x`, or the stack of points at its rows."""
        parts = np.split(x, self._ends[:-1], axis=-1)
        block, loadings, noise, mean, coefficients, speed, spread, effect = (
            part.reshape(*x.shape[:-1], *shape) for part, shape in zip(parts, self._shapes, strict=True)
        )
        lower, twist = np.tril(block), np.triu(block, 1) - np.triu(block, 1).mT
        eye = np.broadcast_to(np.eye(self.model.factors), block.shape)
        if self.kind == LIKELIHOOD:
            theta = lower @ lower.mT + twist
        else:
            logs, basis = np.linalg.eigh(lower)
            rates = _softplus(logs - np.log(self._fastest), self._fastest)
            units = np.sqrt(1 + 2 * rates)[..., None, :]
            theta = eye * rates[..., None] + basis.mT @ twist @ basis * units * units.mT
            loadings = loadings @ basis * units
        if self.kind in SAMPLED:
            mean = self.problem.usual_means + self.problem.mean_error * self._stretched(
                theta, loadings, mean, 1
            )
        spread = _softplus(spread, SPREAD_KNEE)
        speed = np.exp(speed * self._speed_unit(spread) + self._group_shift(effect))
        noise_var = _softplus(noise, NOISE_KNEE) if self.kind in SAMPLED else noise**2
        return Point(theta, eye.copy(), loadings, noise_var, mean, coefficients, speed, spread, effect)

    def encode(self, point: Point, *, floor: float = 0.0) -> np.ndarray:
        """The vector for one point, with Θ's diagonal and the noise variances raised to `floor`."""
        rates, basis = np.linalg.eigh((point.theta + point.theta.T) / 2)
        mean = point.mean
        rates = np.maximum(rates, floor * np.linspace(1, 2, len(rates)))
        twist, loadings = basis.T @ (point.theta - point.theta.T) @ basis / 2, point.loadings @ basis
        if self.kind in SAMPLED:
            offset = (mean - self.problem.usual_means) / self.problem.mean_error
            mean = self._stretched(np.diag(rates) + twist, loadings, offset, -1)
        if self.kind == LIKELIHOOD:
            # Fastest first, so that a rate of zero is the last pivot of the triangle and spoils no other.
            block, loadings = np.diag(np.sqrt(rates[::-1])) + np.triu(twist[::-1, ::-1], 1), loadings[:, ::-1]
        else:
            logs, units = (
                _softplus_inverse(rates, self._fastest) + np.log(self._fastest),
                np.sqrt(1 + 2 * rates),
            )
            block, loadings = np.diag(logs) + np.triu(twist / np.outer(units, units), 1), loadings / units
        noise = np.maximum(point.noise_var, floor)
        noise = _softplus_inverse(noise, NOISE_KNEE) if self.kind in SAMPLED else np.sqrt(noise)
        speed = (np.log(point.speed) - self._group_shift(point.group_effect)) / self._speed_unit(
            point.speed_sd
        )
        parts = block, loadings, noise, mean, point.coefficients, speed
        return np.concatenate(
            [
                *(part.ravel() for part in parts),
                _softplus_inverse(point.speed_sd, SPREAD_KNEE),
                point.group_effect,
            ]
        )

    def _stretch(self, theta: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The directions and the factors of `stretch`'s root, for one point or a stack."""
        span, eye = self.problem.span, np.eye(self.model.factors)
        columns = loadings @ np.linalg.inv(theta + eye / span) / (self.problem.mean_error * np.sqrt(span))
        directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return directions, np.hypot(1.0, sizes)

    def _stretched(self, theta: np.ndarray, loadings: np.ndarray, rows: np.ndarray, power: int) -> np.ndarray:
        directions, roots = self._stretch(theta, loadings)
        return rows + (rows @ directions * (roots**power - 1)[..., None, :]) @ directions.mT

    def log_stretch(self, point: Point) -> np.ndarray:
        """The part of the POSTERIOR density that is the Jacobian of the means' coordinates."""
        return self.problem.subjects * np.log(self._stretch(point.theta, point.loadings)[1]).sum(axis=-1)

    def _speed_unit(self, spread: np.ndarray) -> np.ndarray:
        return spread / np.hypot(1.0, spread / self.problem.speed_error)

    def _group_shift(self, effect: np.ndarray) -> np.ndarray | float:
        return effect * self.problem.group if self.model.groups else 0.0


def _softplus(u: np.ndarray, knee: float) -> np.ndarray:
    return knee * np.logaddexp(0.0, u)


def _softplus_inverse(value: np.ndarray, knee: float) -> np.ndarray:
    return value / knee + np.log(-np.expm1(-value / knee))
