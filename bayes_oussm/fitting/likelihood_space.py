"""The coordinates in which the likelihood is maximised. It needs no prior, and so no PyMC."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_oussm.fitting.coordinates import TO_THE_EDGE, Space
from bayes_oussm.graph.machine import Function
from bayes_oussm.kalman.likelihood import packed
from bayes_oussm.model.blocks import assemble, symmetric_of, values_of
from bayes_oussm.model.point import Point


class LikelihoodSpace(Space):
    """The block's lower triangle is B and its upper one A, with Θ = B Bᵀ + A - Aᵀ.

    A free start's covariance is the square of a symmetric matrix. Both can be singular, as maxima often are.
    """

    floor = 1e-6  # Zero is a stationary point of a standard deviation, from which no gradient leads away.

    def decode(self, x: np.ndarray) -> Point:
        return self._point(x) if x.ndim == 1 else Point.stack([self._point(row) for row in x])

    def _point(self, x: Any) -> Point:
        """For an array or a tensor."""
        parts, m = self.split(x), self.model.factors
        block = parts.pop("theta")
        lower, upper = block * np.tri(m), block * (1 - np.tri(m))
        values = {}
        for name, part in parts.items():
            own = self.blocks[name]
            values[name] = own.centre + own.unit * TO_THE_EDGE[own.kind].forward(part)
        if "initial_log_cov" in values:
            root = self.blocks["initial_mean"].unit * symmetric_of(m, values["initial_log_cov"])
            values["initial_cov"] = root @ root.T
        theta = (lower @ lower.T + upper - upper.T) / self.model.priors.gap
        return assemble(self.model, self.blocks, theta, values)

    def encode(self, point: Point, floor: float = 0.0) -> np.ndarray:
        # Fastest first, so that a rate of zero is the last pivot of the triangle and spoils no other.
        stack = self.diagonalised(point, floor)
        theta, values = stack.theta[0] * self.model.priors.gap, values_of(self.model, self.blocks, stack)
        parts = {"theta": np.diag(np.sqrt(np.diag(theta))) + np.triu(theta, 1)}
        for name in self.places.keys() - parts:
            own = self.blocks[name]
            parts[name] = TO_THE_EDGE[own.kind].inverse((values[name][0] - own.centre) / own.unit, floor)
        if "initial_log_cov" in parts:
            variances, axes = np.linalg.eigh(stack.initial_cov[0] / self.blocks["initial_mean"].unit ** 2)
            root = axes * np.sqrt(np.maximum(variances, floor)) @ axes.T
            parts["initial_log_cov"] = root[np.tril_indices(len(root))]
        return self.join(parts)

    @cached_property
    def density(self) -> Function:  # type: ignore[override]
        """The log-likelihood, up to a constant."""
        model, point = self.model, self._point(np.ones(self.size))
        rows, options, priors = model.rows, model.options, model.priors
        paper = options.dynamics == "paper" and options.initial == "stationary"
        if not (paper and rows.is_plain(point)) or options.fixed or model.drives:
            return self.differentiated()
        code = packed(
            model.factors,
            (rows.values - priors.series_mean) / priors.series_sd,
            rows.design / np.array(model.regression.scales),
            rows.subject * rows.own_means,
            rows.schedule._replace(gaps=rows.schedule.gaps / priors.gap),
        )
        return Function(*code, self.size, self.size)

    def differentiated(self) -> Function:
        """The log-likelihood of any model, with its gradient from PyTensor."""
        import pytensor.tensor as pt

        from bayes_oussm.graph.lowering import lower
        from bayes_oussm.graph.ops import log_likelihood
        from bayes_oussm.graph.response import respond

        x, rows, m = pt.vector(shape=(self.size,)), self.model.rows, self.model.factors
        point = self._point(x)
        point = point._replace(theta=pt.specify_shape(point.theta, (m, m)))
        value = log_likelihood(rows.system(point, partial(respond, engine="kernel")), rows.cells)
        return lower(x, self.size, [value, pt.grad(value, x)])
