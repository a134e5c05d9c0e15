"""The parameters of one process, and the bases that they can be written in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_oussm.errors import InputError

# The modal form multiplies rounding errors by the square of the eigenvectors' condition number.
WORST_CONDITION = 1e5


def sorted_eigenvalues(theta: np.ndarray) -> np.ndarray:
    """The eigenvalues of a stack of matrices, fastest first; in a complex pair, the upper one first."""
    return np.sort(np.linalg.eigvals(theta).astype(complex), axis=-1)[..., ::-1]


def timescales(eigenvalues: np.ndarray) -> dict[str, np.ndarray]:
    """Each eigenvalue as rate, frequency (radians per unit of time), half-life and period."""
    rate, frequency = eigenvalues.real, np.abs(eigenvalues.imag)
    with np.errstate(divide="ignore"):
        return {
            "rate": rate,
            "frequency": frequency,
            "half_life": np.log(2) / rate,
            "period": 2 * np.pi / frequency,
        }


def canonical_basis(
    theta: np.ndarray, loadings: np.ndarray, positive: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Theorem 1, for one Θ or a stack: Θ with a decreasing diagonal as its symmetric part, and the basis.

    The basis is orthogonal. From the loadings in it, `positive` picks for each factor one that sets its sign.
    """
    diagonal, basis = np.linalg.eigh((theta + theta.mT) / 2)
    diagonal, basis = diagonal[..., ::-1], basis[..., ::-1]
    basis = basis * np.where(positive(loadings @ basis) < 0, -1.0, 1.0)[..., None, :]
    theta = basis.mT @ theta @ basis
    return (theta - theta.mT) / 2 + diagonal[..., None, :] * np.eye(theta.shape[-1]), basis


def _checked(name: str, value: ArrayLike, shape: tuple[int, ...] | None, why: str = "") -> np.ndarray:
    """A read-only copy of `value`: a matrix when no `shape` is given. A scalar fills a vector."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers.") from None
    if array.ndim == 0:
        array = np.full(shape if shape and len(shape) == 1 else (1, 1), array)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    if array.size == 0 or (array.shape != shape if shape else array.ndim != 2):
        wanted = f"have shape {shape}" if shape else "be a matrix"
        raise InputError(f"{name} has shape {array.shape}, but must {wanted}{why}.")
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, init=False)
class Parameters:
    """The process dx = -Θ x dt + Σ^½ dW, observed as y = μ + Z x + ε with ε ~ N(0, H).

    Parameters
    ----------
    theta : array_like, shape (m, m)
        Θ, per unit of time: any matrix whose eigenvalues have positive real parts.
    loadings : array_like, shape (p, m)
        Z.
    noise_var : array_like, shape (p,) or scalar
        The diagonal of H. Zero is allowed.
    mean : array_like, shape (p,) or scalar
        μ.
    diffusion : array_like, shape (m, m), optional
        Σ, symmetric and positive semidefinite. The identity by default.

    Examples
    --------
    >>> params = Parameters(theta=[[0.5, 1], [-1, 0.5]], loadings=[[1, 0]], noise_var=0.1, mean=0)
    >>> params.eigenvalues.round(3)
    array([0.5+1.j, 0.5-1.j])
    """

    theta: np.ndarray
    loadings: np.ndarray
    noise_var: np.ndarray
    mean: np.ndarray
    diffusion: np.ndarray

    def __init__(
        self,
        theta: ArrayLike,
        loadings: ArrayLike,
        noise_var: ArrayLike,
        mean: ArrayLike,
        diffusion: ArrayLike | None = None,
    ) -> None:
        theta, loadings = (
            _checked("theta", theta, None),
            _checked("loadings", loadings, None, ", (series, factors)"),
        )
        m, p = len(theta), len(loadings)
        per_series = ", one entry for each row of loadings"
        arrays = {
            "theta": _checked("theta", theta, (m, m), ", a square"),
            "loadings": _checked("loadings", loadings, (p, m), ", one column for each row of theta"),
            "noise_var": _checked("noise_var", noise_var, (p,), per_series),
            "mean": _checked("mean", mean, (p,), per_series),
            "diffusion": _checked(
                "diffusion", np.eye(m) if diffusion is None else diffusion, (m, m), ", as theta"
            ),
        }
        if (slowest := sorted_eigenvalues(theta)[-1].real) <= 0:
            raise InputError(
                f"theta is not stable: an eigenvalue has the real part {slowest:.3g}. "
                "All must be positive, since the model is dx = -theta x dt + dW."
            )
        if (arrays["noise_var"] < 0).any():
            raise InputError(f"noise_var must not be negative, but entry {arrays['noise_var'].argmin()} is.")
        sigma = arrays["diffusion"]
        slack = 1e-9 * np.abs(sigma).max()
        if np.abs(sigma - sigma.T).max() > slack or np.linalg.eigvalsh(sigma)[0] < -slack:
            raise InputError("diffusion must be symmetric and positive semidefinite.")
        arrays["diffusion"] = _checked("diffusion", (sigma + sigma.T) / 2, None)
        for name, array in arrays.items():
            object.__setattr__(self, name, array)

    @property
    def factors(self) -> int:
        """m."""
        return len(self.theta)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues of Θ, complex, fastest first. They do not depend on the basis."""
        return sorted_eigenvalues(self.theta)

    def rates(self) -> pd.DataFrame:
        """One row for each eigenvalue, fastest first.

        `rate` is its real part and `frequency` the size of its imaginary part, in radians per unit of time.
        `half_life` is ln 2 / rate, and `period` is 2π / frequency.
        """
        return pd.DataFrame(
            timescales(self.eigenvalues), index=pd.RangeIndex(1, self.factors + 1, name="mode")
        )

    def canonical(self) -> Parameters:
        """The same process in the form of the paper's Theorem 1.

        Σ = I, Θ is a decreasing diagonal plus an antisymmetric matrix, and the first row of Z is not
        negative; where it is zero, the next row sets the sign. The form is unique if the diagonal has no
        ties.
        """
        scale = np.sqrt(np.diag(self.diffusion))
        if not (scale > 0).all() or np.linalg.eigvalsh(self.diffusion / np.outer(scale, scale))[0] < 1e-14:
            raise InputError("The canonical form needs a diffusion matrix of full rank.")
        root = np.linalg.cholesky(self.diffusion)
        theta, loadings = np.linalg.solve(root, self.theta @ root), self.loadings @ root
        theta, basis = canonical_basis(theta, loadings, _leading)
        return replace(self, theta=theta, loadings=loadings @ basis, diffusion=np.eye(self.factors))

    def modal(self) -> Parameters:
        """The same process with a block-diagonal Θ, fastest mode first.

        A real eigenvalue has a 1 × 1 block and unit diffusion. A complex pair has the block
        ``[[rate, frequency], [-frequency, rate]]`` and a mean diffusion of one. The first series loads
        positively on the first factor of each block, and not at all on the second.
        """
        from scipy.linalg import solve_continuous_lyapunov

        values, vectors = np.linalg.eig(self.theta)
        # In units of each factor's stationary spread, so that their own units do not count.
        spread = np.sqrt(np.abs(np.diag(solve_continuous_lyapunov(self.theta, self.diffusion))))
        scaled = vectors / np.where(spread > 0, spread, 1.0)[:, None]
        if np.linalg.cond(scaled / np.linalg.norm(scaled, axis=0)) > WORST_CONDITION:
            raise InputError(
                "theta has no block-diagonal form in floating point: two of its modes all but coincide. "
                "Use canonical(), or the eigenvalues."
            )
        inverse = np.linalg.inv(vectors)
        driving = np.einsum("ij,jk,ik->i", inverse, self.diffusion, inverse.conj()).real
        leading = _leading(self.loadings @ vectors)
        vectors = vectors * np.sqrt(np.where(driving > 0, driving, 1.0)) * np.abs(leading) / leading
        theta = np.zeros_like(self.theta)
        columns: list[np.ndarray] = []
        for k in np.argsort(values)[::-1]:
            at, rate, frequency = len(columns), values[k].real, values[k].imag
            if frequency == 0:
                theta[at, at] = rate
                columns.append(vectors[:, k].real)
            elif frequency > 0:
                theta[at : at + 2, at : at + 2] = [[rate, frequency], [-frequency, rate]]
                columns += [np.sqrt(2) * vectors[:, k].real, np.sqrt(2) * vectors[:, k].imag]
        basis = np.column_stack(columns)
        diffusion = np.linalg.solve(basis, np.linalg.solve(basis, self.diffusion).T)
        return replace(
            self, theta=theta, loadings=self.loadings @ basis, diffusion=(diffusion + diffusion.T) / 2
        )


def _leading(loadings: np.ndarray) -> np.ndarray:
    """The first entry of each column that is more than rounding error within its row; 1 if none is."""
    clear = np.abs(loadings) > 1e-12 * np.abs(loadings).max(axis=1, keepdims=True)
    first = loadings[clear.argmax(axis=0), np.arange(loadings.shape[1])]
    return np.where(clear.any(axis=0), first, 1.0)
