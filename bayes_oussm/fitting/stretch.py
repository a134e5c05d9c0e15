"""Non-centred coordinates for the means.

The slower a mode, the less the data fix the mean along its loadings, and NUTS diverges in that funnel. The
covariance of a record's average is about σ² (I + B Bᵀ), with B = Z (Θ + I/T)⁻¹ Σ^½ / σ√T for a span T. So
each mean is sampled as the least-squares mean plus the root of that matrix times its coordinate. The change
of variable is exact, however rough the approximation.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_oussm.model.specification import Specification


class Root(NamedTuple):
    """√(I + B Bᵀ) = I + B diag(1 / (1 + s)) Bᵀ, once B is turned to have orthogonal columns."""

    centre: np.ndarray  # (subjects or 1, p)
    error: np.ndarray  # (p,): σ, roughly what noise alone leaves unknown of a mean
    columns: Any  # B
    roots: Any  # s, the eigenvalues of the root

    def means(self, coordinates: Any) -> Any:
        return self.centre + self.error * (
            coordinates + coordinates @ self.columns / (1 + self.roots) @ self.columns.T
        )

    def coordinates(self, means: np.ndarray) -> np.ndarray:
        scaled = (means - self.centre) / self.error
        return scaled - scaled @ self.columns / (self.roots * (1 + self.roots)) @ self.columns.T


class Stretch:
    def __init__(self, model: Specification) -> None:
        self.model, self.centre = model, model.least_squares[0]
        self.error = model.priors.series_sd * math.sqrt(0.2 * len(self.centre) / model.n_times)

    def at(self, theta: Any, loadings: Any, linalg: Any) -> Root:
        """For arrays or tensors, with NumPy's or PyTensor's `linalg`."""
        m, span = self.model.factors, self.model.sampling.span
        columns = loadings @ linalg.inv(theta + np.eye(m) / span) / (self.error[:, None] * math.sqrt(span))
        if self.model.options.dynamics == "stable":
            columns = columns * (2 * theta[np.arange(m), np.arange(m)]) ** 0.5
        # Of the two Gram matrices, the smaller has no eigenvalues that tie at zero.
        if len(self.error) >= m:
            squares, turn = linalg.eigh(columns.T @ columns)
            columns = columns @ turn
        else:
            squares, directions = linalg.eigh(columns @ columns.T)
            columns = directions * abs(squares) ** 0.5
        return Root(self.centre, self.error, columns, (1 + abs(squares)) ** 0.5)
