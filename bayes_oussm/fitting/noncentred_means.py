"""Non-centred coordinates for the means.

The slower a mode, the less the data fix the mean along its loadings, and NUTS diverges in that funnel. The
covariance of a record's average is about σ² (I + B Bᵀ), with B = Z (Θ + I/T)⁻¹ Σ^½ / σ√T for a span T. So
each mean is sampled as the least-squares mean plus the root of that matrix times its coordinate. The change
of variable is exact, however rough the approximation.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.model.parameter import Values
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace


def signal_averages(model: Specification, point: Point) -> np.ndarray:
    """Each mean plus the record's average of the smoothed deviations from it.

    For rare counts, least squares on the logs is far from this, and σ would then bend that distance.
    """
    space = StateSpace(model.rows, point)
    deviations = pd.DataFrame(space.moments(smoothing=True).signal_mean - space.process.mean)
    return np.asarray(point.mean + deviations.groupby(model.rows.level).mean().to_numpy())


class NoncentredMeans:
    """√(I + B Bᵀ) = I + B diag(1 / (1 + s)) Bᵀ, once B is turned to have orthogonal columns."""

    def __init__(self, model: Specification, averages: np.ndarray | None) -> None:
        self.model, self.centre = model, model.baseline.means if averages is None else averages
        # σ: roughly what noise alone leaves unknown of a mean.
        self.error = model.priors.series_sd * math.sqrt(0.2 * len(self.centre) / model.n_times)

    def means(self, coordinates: Tensor, earlier: Values) -> tuple[Tensor, Tensor]:
        """Given the parameters before them, with the log of the Jacobian."""
        error, x = self._error(earlier, pt), coordinates.reshape(self.centre.shape)
        log_jacobian = pt.log(error / self.error).sum() if isinstance(error, pt.TensorVariable) else 0.0
        if self.model.factors:
            columns, roots = self._root(earlier, error, pt)
            x, log_jacobian = x + x @ columns / (1 + roots) @ columns.T, log_jacobian + pt.log(roots).sum()
        return self.centre + error * x, len(self.centre) * log_jacobian

    def coordinates(self, means: np.ndarray, earlier: Values) -> np.ndarray:
        scaled = (means - self.centre) / (error := self._error(earlier, np))
        if not self.model.factors:
            return scaled
        columns, roots = self._root(earlier, error, np)
        return scaled - scaled @ columns / (roots * (1 + roots)) @ columns.T

    def _error(self, earlier: Values, xp: Namespace) -> ArrayOrTensor:
        """σ, with what the components add."""
        added = [
            x
            for each in self.model.components
            if (x := each.mean_variance(self.model, earlier, xp)) is not None
        ]
        return (self.error**2 + sum(added)) ** 0.5 if added else self.error

    def _root(
        self, earlier: Values, error: ArrayOrTensor, xp: Namespace
    ) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """B, and s: the eigenvalues of the root."""
        model, m, span = self.model, self.model.factors, self.model.sampling.span
        process = {**earlier, **model.form.fields(model, earlier, xp)}
        columns = process["loadings"] @ xp.linalg.inv(process["theta"] + np.eye(m) / span)
        columns = columns / (error[:, None] * math.sqrt(span)) * process["diffusion"].diagonal() ** 0.5
        # Of the two Gram matrices, the smaller has no eigenvalues that tie at zero.
        if len(self.error) >= m:
            squares, turn = xp.linalg.eigh(columns.T @ columns)
            columns = columns @ turn
        else:
            squares, directions = xp.linalg.eigh(columns @ columns.T)
            columns = directions * abs(squares) ** 0.5
        return columns, (1 + abs(squares)) ** 0.5
