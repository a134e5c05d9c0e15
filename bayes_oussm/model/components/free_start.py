"""A state that starts away from equilibrium, with a mean and a covariance of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.errors import one_of
from bayes_oussm.model.component import Component, Dims
from bayes_oussm.model.matrices import entries, symmetric_of
from bayes_oussm.model.parameter import Parameter, Values, distribution, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

WIDTH = 10.0  # of the start's prior, in a typical factor's sd


@dataclass(frozen=True)
class FreeStart(Component):
    initial: str = "stationary"

    def __post_init__(self) -> None:
        one_of("initial", self.initial, ("stationary", "free"))

    def has_cov(self, model: Specification) -> bool:
        """One subject's free start is a point: it has no spread that could be estimated."""
        return self.initial == "free" and len(model.subjects) > 1

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        found, (rows, columns) = {}, np.tril_indices(model.factors)
        if self.initial == "free":
            prior = scaled("Normal", WIDTH), f"normal, with {WIDTH:g} times the sd of a typical factor"
            unit, label = model.form.factor_sd(model.priors), "unfolded_initial_mean"
            found["initial_mean"] = Parameter(model.over("factor"), "real", *prior, unit, label=label)
        if self.has_cov(model):
            # The same in every basis, for which the diagonal needs twice the variance of the other entries.
            normal = distribution("Normal", 0.0, np.where(rows == columns, 2.0, math.sqrt(2)))
            words = "normal, such that the sd at the start is mostly within a factor of 7 of a factor's"
            found["initial_log_cov"] = Parameter(
                {"factor_entry": entries(rows, columns)}, "real", normal, words
            )
        return found

    def count(self, model: Specification) -> int:
        m = model.factors
        return m * (self.initial == "free") + m * (m + 1) // 2 * self.has_cov(model)

    def dims(self, model: Specification) -> Dims:
        dims: Dims = {"initial_mean": ("factor",)} if self.initial == "free" else {}
        return dims | ({"initial_cov": ("factor", "factor_other")} if self.has_cov(model) else {})

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        if not self.has_cov(model):
            return {}
        logs, axes = xp.linalg.eigh(symmetric_of(model.factors, values["initial_log_cov"]))
        return {"initial_cov": model.form.factor_sd(model.priors) ** 2 * (axes * xp.exp(logs) @ axes.T)}

    def values(self, model: Specification, points: Point) -> Values:
        return self._entries(model, points, np.log, 1e-12)

    def decode(self, model: Specification, values: Values, xp: Namespace) -> Values:
        """The entries are those of the covariance's root, which can be singular."""
        if not self.has_cov(model):
            return {}
        root = model.form.factor_sd(model.priors) * symmetric_of(model.factors, values["initial_log_cov"])
        return {"initial_cov": root @ root.T}

    def encode(self, model: Specification, stack: Point, floor: float) -> Values:
        return self._entries(model, stack, np.sqrt, floor)

    def _entries(self, model: Specification, points: Point, function: np.ufunc, floor: float) -> Values:
        if not self.has_cov(model):
            return {}
        variances, axes = np.linalg.eigh(points.initial_cov / model.form.factor_sd(model.priors) ** 2)
        matrix = axes * function(np.maximum(variances, floor))[:, None, :] @ axes.mT
        return {"initial_log_cov": matrix[:, *np.tril_indices(model.factors)]}

    def starts(self, model: Specification, point: Point) -> Values:
        variances = (
            np.diag(point.diffusion) / (2 * abs(np.diag(point.theta)) + 1 / model.sampling.span) + 1e-6
        )
        usual = {"initial_mean": np.zeros(len(variances)), "initial_cov": np.diag(variances)}
        return {name: usual[name] for name in self.dims(model)}

    @staticmethod
    def pushes(point: Point, rows: Rows) -> tuple[ArrayOrTensor, ArrayOrTensor] | None:
        if "initial_mean" not in point:
            return None
        start = rows.timeline.first[:, None] * point.initial_mean
        return 0.0 * start, start

    def sentences(self, model: Specification) -> Iterator[str]:
        if self.initial == "stationary":
            opening = "Apart from these drives, the" if model.drives else "The"
            yield f"{opening} state was stationary from the start."
        else:
            spread = " and covariance, shared by the subjects" * self.has_cov(model)
            yield f"The state at the first time had an estimated mean{spread}."
