"""Polar coordinates for a series' noise and its own process.

The data fix how much the two together change a series within one gap, and tell far less of their shares in
that. In the plain sds this is an arc, which grows tight where the own rate is fast. So the chains move in
its radius and in the log of its angle's tangent, along which the log of the rate changes almost linearly.
"""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.model.components.own_processes import OwnProcesses
from bayes_oussm.model.parameter import Values
from bayes_oussm.model.specification import Specification


class PolarNoise:
    """The radius takes the place of `noise_sd`, and the log tangent that of `own_sd`'s coordinate."""

    def __init__(self, model: Specification) -> None:
        self.model = model

    @staticmethod
    def suits(model: Specification) -> bool:
        """Whether every series has both sds free, with their default priors."""
        both = {"noise_sd", "own_sd"}
        free = both <= model.parameters.keys() and not both & model.priors.replaced.keys()
        return free and bool(np.isnan(model.held("noise_sd")).all())

    def sds(self, log_tangent: Tensor, earlier: Values) -> tuple[Values, Tensor]:
        """With the log of the Jacobian."""
        log_cosine, stretch = -pt.softplus(2 * log_tangent) / 2, self._stretch(earlier, pt)
        noise_sd = earlier["noise_sd"] * pt.exp(log_cosine)
        own_sd = noise_sd * pt.exp(log_tangent) * stretch
        return {"noise_sd": noise_sd, "own_sd": own_sd}, (pt.log(own_sd) + log_cosine).sum()

    def coordinates(self, values: Values, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """The radius and the log tangent."""
        sides = np.array([values["noise_sd"], values["own_sd"] / self._stretch(values, np)])
        noise, own = np.maximum(sides, np.sqrt(floor) * self.model.priors.series_sd)
        return np.hypot(noise, own), np.log(own / noise)

    def _stretch(self, earlier: Values, xp: Namespace) -> ArrayOrTensor:
        """About an own process's sd over what it adds within one gap."""
        rate = self.model.component(OwnProcesses).fields(self.model, earlier, xp)["own_rate"]
        return (1 + 1 / (rate * self.model.priors.gap)) ** 0.5
