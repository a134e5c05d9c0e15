"""Coordinates for each series' noise and its own process, in which their posterior is nearly normal.

The data fix how much a series changes unforeseeably within one gap, whatever the own rate and the two parts'
shares. In the plain sds this is an arc, which grows tight where the rate is fast. So the chains move in that
innovation variance, in the arc's angle, and in the rate.

The first two are logarithmic in the bulk. Towards zero, where the data can no longer tell one value from
another, a logarithm would leave a long, flat tail in which chains linger. There a softplus takes over, with
its knee at about what the data resolve.
"""

from __future__ import annotations

import math

import numpy as np
import pytensor.tensor as pt

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.model.components.own_processes import MEAN, SCORE, SPREAD, log_rates, rate_information
from bayes_oussm.model.dynamics.coordinates import Hyperbola, inverse_softplus
from bayes_oussm.model.parameter import Values
from bayes_oussm.model.specification import Specification

SHARED = 0.02  # of a series' variance: roughly what is left unknown of its shared part
# The data fix a log rate more tightly above this rate, per gap. So its coordinate has a bend there.
BEND = 0.3
_BENT = Hyperbola(0.5, 1.25)


class OwnCoordinates:
    """The innovation variance stands in the place of `noise_sd`, and the angle in that of `own_sd`."""

    NAMES = (SCORE, "own_sd", "noise_sd")

    def __init__(self, model: Specification) -> None:
        self.model, rows = model, np.maximum((~np.isnan(model.data.values)).sum(axis=0), 16)
        self.knees = np.sqrt(2 / rows), 2.5 / np.sqrt(rows)
        # The data tell the sum of this and of the innovation variance.
        self.other_var = model.baseline.counting_var + SHARED * model.priors.series_sd**2

    @staticmethod
    def suits(model: Specification) -> bool:
        """Whether every series has both sds free, with their default priors."""
        both = {"noise_sd", "own_sd"}
        free = both <= model.parameters.keys() and not both & model.priors.replaced.keys()
        return free and bool(np.isnan(model.held("noise_sd")).all())

    @property
    def errors(self) -> Values:
        """Roughly how well the data fix each."""
        return {SCORE: 5 * self.knees[0], "own_sd": 2 * self.knees[1], "noise_sd": self.knees[0]}

    def values(self, parts: Values, earlier: Values) -> tuple[Values, Tensor]:
        """Given the population of the rates, with the log of the Jacobian."""
        bent, unit = self._rate_scale(earlier, pt)
        bent = bent + unit * parts[SCORE]
        above = _BENT.inverse(bent)
        scores = (above - self._above_bend(earlier[MEAN])) / earlier[SPREAD]
        log_jacobian = pt.log(pt.grad(above.sum(), bent) * unit / earlier[SPREAD])

        scaled = parts["noise_sd"] / self.knees[0], -parts["own_sd"] / self.knees[1]
        growth, angle = (knee * pt.softplus(x) for knee, x in zip(self.knees, scaled, strict=True))
        noise, own = pt.sinh(angle), _stretch(rate := BEND * pt.exp(above))
        per_unit = self.other_var / _innovation_var(noise, own, rate, pt)
        size = pt.sqrt(per_unit * pt.expm1(growth))
        log_jacobian += growth + pt.log(per_unit * own * pt.cosh(angle) / 2)
        log_jacobian -= pt.softplus(-scaled[0]) + pt.softplus(-scaled[1])
        return {SCORE: scores, "noise_sd": size * noise, "own_sd": size * own}, log_jacobian.sum()

    def coordinates(self, values: Values, floor: float) -> Values:
        above, (bent, unit) = self._above_bend(log_rates(values)), self._rate_scale(values, np)
        stretch = _stretch(rate := BEND * np.exp(above))
        least = math.sqrt(max(floor, 1e-30)) * self.model.priors.series_sd
        noise, own = np.maximum(values["noise_sd"], least), np.maximum(values["own_sd"], least * stretch)
        growth = np.log1p(_innovation_var(noise, own, rate, np) / self.other_var)
        angle = np.arcsinh(noise * stretch / own)
        x, y = (k * inverse_softplus(z / k) for k, z in zip(self.knees, (growth, angle), strict=True))
        return {SCORE: (_BENT(above) - bent) / unit, "noise_sd": x, "own_sd": -y}

    def _above_bend(self, log_rate: ArrayOrTensor) -> ArrayOrTensor:
        return log_rate + math.log(self.model.priors.gap / BEND)

    def _rate_scale(self, earlier: Values, xp: Namespace) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """The centre and the unit on the hyperbola. The unit follows the population's spread only where that
        is too small for the data to tell, which straightens the funnel."""
        spread = earlier[SPREAD]
        return _BENT(self._above_bend(earlier[MEAN])), spread / xp.sqrt(
            spread**2 + 1 / np.maximum(rate_information(self.model), 1.0)
        )


def _stretch(rate: ArrayOrTensor) -> ArrayOrTensor:
    """About an own process's sd over what it adds within one gap, for its rate per gap."""
    return (1 + 2 / rate) ** 0.5


def _innovation_var(
    noise: ArrayOrTensor, own: ArrayOrTensor, rate: ArrayOrTensor, xp: Namespace
) -> ArrayOrTensor:
    """That of the steady Kalman filter, for these sds and a rate per gap."""
    lost = -xp.expm1(-rate)
    shocks = own**2 * lost * (2 - lost)
    return (xp.sqrt(shocks + (noise * lost) ** 2) + xp.sqrt(shocks + (noise * (2 - lost)) ** 2)) ** 2 / 4
