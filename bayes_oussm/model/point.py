"""One setting of all the parameters of a model, and the bases in which its factors can be written."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

ABSENT = np.empty(0)
# A series sets a factor's sign only if it agrees with the clearest series in this share of the draws.
CLEAR_SIGN = 0.995


class Point(NamedTuple):
    """Arrays or tensors. A parameter that the model lacks is an empty array.

    A stack of points has one more leading axis on every field.
    """

    theta: Any  # (m, m)
    diffusion: Any  # (m, m)
    loadings: Any  # (p, m)
    noise_var: Any  # (p,)
    mean: Any  # (subjects, p) if each has its own, else (1, p)
    coefficients: Any = ABSENT  # (terms, p)
    speed: Any = ABSENT  # (subjects,): multiplies Θ
    speed_sd: Any = ABSENT  # (1,)
    group_effect: Any = ABSENT  # (groups - 1,): log ratios of speed to the first group's
    amplitude: Any = ABSENT  # (subjects,): multiplies the state's stationary sd
    amplitude_sd: Any = ABSENT
    amplitude_effect: Any = ABSENT
    noise_scale: Any = ABSENT  # (subjects,): multiplies the noise's sd
    noise_scale_sd: Any = ABSENT
    noise_scale_effect: Any = ABSENT
    mean_sd: Any = ABSENT  # (p,): of the subjects' levels around a pooled mean
    shape: Any = ABSENT  # (p,): a Student t's df or a negative binomial's size; zero for other series
    outlier_probability: Any = ABSENT  # (1,)
    effects: Any = ABSENT  # (drives, m): Bᵀ
    initial_mean: Any = ABSENT  # (m,)
    initial_cov: Any = ABSENT  # (m, m)

    def at(self, which: Any) -> Point:
        """Some of a stack; ``at(None)`` makes a stack of one."""
        return Point(*(np.ascontiguousarray(field[which]) for field in self))

    @staticmethod
    def stack(points: list[Point]) -> Point:
        return Point(*map(np.stack, zip(*points, strict=True)))

    @property
    def size(self) -> int:
        """The number of points in a stack."""
        return len(self.theta)

    def thinned(self, count: int | None) -> Point:
        """At most `count` of a stack, evenly spaced over the chains."""
        if count is None or count >= self.size:
            return self
        return self.at(np.linspace(0, self.size - 1, count).round().astype(int))

    def in_basis(self, basis: np.ndarray, inverse: np.ndarray) -> Point:
        """The same process in the factors ``inverse @ x``. Matrices that are not square drop or add some."""
        moved = {
            "theta": inverse @ self.theta @ basis,
            "diffusion": _symmetric(inverse @ self.diffusion @ inverse.mT),
            "loadings": self.loadings @ basis,
        }
        if has(self.effects):
            moved["effects"] = self.effects @ inverse.mT
        if has(self.initial_mean):
            moved["initial_mean"] = np.matvec(inverse, self.initial_mean)
        if has(self.initial_cov):
            moved["initial_cov"] = _symmetric(inverse @ self.initial_cov @ inverse.mT)
        return self._replace(**moved)


def has(field: Any) -> bool:
    """Whether a point has this parameter."""
    return not isinstance(field, np.ndarray) or field.size > 0


def diffusion_of(theta: Any, dynamics: str, eye: np.ndarray) -> Any:
    """Σ. The paper's is I. The stable form's is Θ + Θᵀ, which makes the stationary covariance I."""
    return theta + theta.mT if dynamics == "stable" else eye


def in_form(point: Point, dynamics: str) -> Point:
    """A stable process in a basis in which its Σ is `diffusion_of` its Θ."""
    cov = point.diffusion
    if dynamics == "stable":
        from scipy.linalg import solve_continuous_lyapunov

        # A rate of zero, as on the edge of the paper's constraint, has no stationary covariance.
        cov = solve_continuous_lyapunov(
            point.theta + 1e-9 * np.abs(point.theta).max() * np.eye(len(cov)), cov
        )
    values, vectors = np.linalg.eigh(_symmetric(cov))
    roots = np.sqrt(np.maximum(values, 1e-14 * values[-1] + 1e-300))
    point = point.in_basis(vectors * roots @ vectors.T, vectors / roots @ vectors.T)
    return point._replace(diffusion=diffusion_of(point.theta, dynamics, np.eye(len(cov))))


def canonical(points: Point, dynamics: str, anchors: np.ndarray | None = None) -> tuple[Point, np.ndarray]:
    """Theorem 1 for a stack of points `in_form`, and the series that has set each factor's sign.

    That is the first series, unless it hardly loads on the factor: its sign would then flip the others at
    random.
    """
    diagonal, basis = np.linalg.eigh(_symmetric(points.theta))
    diagonal, basis = np.maximum(diagonal[:, ::-1], 0.0), basis[:, :, ::-1]
    loadings, factors = points.loadings @ basis, np.arange(diagonal.shape[1])
    if anchors is None:
        sizes = np.abs(loadings)
        clearest = (sizes.mean(axis=0) / (sizes.std(axis=0) + 1e-9 * sizes.mean() + 1e-300)).argmax(axis=0)
        agreement = np.mean(loadings[:, 0] * loadings[:, clearest, factors] > 0, axis=0)
        anchors = np.where(np.maximum(agreement, 1 - agreement) >= CLEAR_SIGN, 0, clearest)
    basis = basis * np.where(loadings[:, anchors, factors] < 0, -1.0, 1.0)[:, None, :]
    points, eye = points.in_basis(basis, basis.mT), np.tile(np.eye(len(factors)), (len(basis), 1, 1))
    theta = (points.theta - points.theta.mT) / 2 + diagonal[:, None, :] * eye
    return points._replace(theta=theta, diffusion=diffusion_of(theta, dynamics, eye)), anchors


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.mT) / 2
