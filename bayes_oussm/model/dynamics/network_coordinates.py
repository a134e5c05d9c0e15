"""The coordinates in which the posterior of a network is searched and sampled."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayes_oussm.arrays import ArrayOrTensor, Tensor
from bayes_oussm.model.dynamics import correlations
from bayes_oussm.model.dynamics.coordinates import inverse_softplus, rate_coordinates, rate_logs, rates_of
from bayes_oussm.model.dynamics.form import Coordinates, Parts
from bayes_oussm.model.dynamics.links import EMPTY_PLACES, stabilising
from bayes_oussm.model.parameter import Values

if TYPE_CHECKING:
    from bayes_oussm.model.dynamics.network import Network
    from bayes_oussm.model.specification import Specification


class NetworkCoordinates(Coordinates):
    """A weak link follows the links' scale τ, and a strong one the data, so neither may be the unit of all.

    With e for roughly a link's standard error and a = log(τ / 2e), a link is e (softplus(a + x) -
    softplus(a - x)). That is τ sinh x while it is below e, and grows by e for each step of x above. A link
    with a sign has the first term alone.
    """

    turns = False

    def __init__(self, model: Specification, form: Network) -> None:
        self.model, self.form, self.shrunk = model, form, form.shrunk(model)
        self.error = 2 / (model.priors.gap * math.sqrt(model.n_times))

    def opened(self, parts: Parts, mapped: Callable[..., Tensor]) -> tuple[Parts, Parts, Parts]:
        model, parts, values, jacobians = self.model, dict(parts), {}, {}
        for name, place in self.form.places(model).items():
            parts[name] = parts.pop(place)
        if "self_regulation" not in model.priors.replaced:
            logs = mapped(partial(rate_logs, model), parts.pop("self_regulation"))
            values["self_regulation"] = mapped(partial(rates_of, model), logs)
        for name in self.shrunk:
            values[name] = mapped(partial(_unscaled, name, self._offset(parts)), parts.pop(name))
        if "shock_correlation" in parts:
            opened = correlations.opened(model.factors, parts.pop("shock_correlation"))
            values["shock_correlation"], jacobians["record"] = opened
        return parts, values, jacobians

    def closed(self, parts: Parts, values: Values) -> Parts:
        """A maximum of the likelihood may have a self-regulation below zero, which the priors rule out."""
        model, parts = self.model, dict(parts)
        own = values["self_regulation"]
        own = np.where(own > 0, own, 1 / model.sampling.span)
        theta = self.form.fields(model, values, np)["theta"]
        share = stabilising(own, np.diag(np.diag(theta)) - theta)
        if "self_regulation" not in model.priors.replaced:
            parts["self_regulation"] = rate_coordinates(model, own)
        for name in self.shrunk:
            parts[name] = _coordinate(name, self._offset(parts), share * values[name])
        if "shock_correlation" in parts:
            parts["shock_correlation"] = correlations.closed(model.factors, values["shock_correlation"])
        places = self.form.places(model)
        return {places.get(name, name): x for name, x in parts.items()} | EMPTY_PLACES

    def unit(self, name: str, earlier: Values) -> ArrayOrTensor | None:
        if name != "shock_sd" or name in self.model.priors.replaced:
            return None
        return self.form.shock_unit(self.model.priors, earlier)

    def _offset(self, parts: Parts) -> ArrayOrTensor:
        """a, from the coordinate of τ. That is its log, or like it if a prior has put bounds on τ."""
        return parts["link_scale"] + math.log(self.model.parameters["link_scale"].unit / (2 * self.error))


def _unscaled(name: str, offset: Tensor, x: Tensor) -> Tensor:
    """A link over τ."""
    size = pt.softplus(offset + x)
    return (size - pt.softplus(offset - x) if name == "links" else size) * pt.exp(-offset) / 2


def _coordinate(name: str, offset: np.ndarray, unscaled: np.ndarray) -> np.ndarray:
    """The inverse of `_unscaled`."""
    half = unscaled * np.exp(offset)
    if name != "links":
        return inverse_softplus(2 * half) - offset
    within = half.clip(-300, 300)  # Beyond that, sinh would overflow, and the map is straight.
    return 2 * half - within + np.arcsinh(np.sinh(within) * np.exp(-offset))
