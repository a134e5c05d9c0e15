"""The coordinates in which the likelihood is maximised. It needs no prior, and so no PyMC."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.fitting.coordinates import TO_THE_EDGE, Space
from bayes_oussm.graph.machine import Function
from bayes_oussm.kalman.likelihood import packed
from bayes_oussm.model.point import Point
from bayes_oussm.model.state_space import process_of
from bayes_oussm.model.variables import assemble, values_of

# All that the model of `kalman.likelihood` has.
_PLAIN = {"theta", "loadings", "noise_sd", "coefficients", "mean"}


class LikelihoodSpace(Space):
    """Each parameter in its natural unit, but for those to which a component gives coordinates of its own."""

    floor = 1e-6  # Zero is a stationary point of a standard deviation, from which no gradient leads away.

    def decode(self, x: np.ndarray) -> Point:
        return self._point(x, np) if x.ndim == 1 else Point.stack([self._point(row, np) for row in x])

    def _point(self, x: ArrayOrTensor, xp: Namespace) -> Point:
        values = self.split(x)
        for name in values.keys() & self.model.parameters.keys():
            own = self.model.parameters[name]
            values[name] = own.centre + own.unit * TO_THE_EDGE[own.kind].forward(values[name])
        return assemble(self.model, values, xp, decoding=True)

    def encode(self, point: Point, floor: float = 0.0) -> np.ndarray:
        model = self.model
        stack = model.form.inside(model, point, floor)
        values, parts = values_of(model, stack), {}
        for name in self.places.keys() & model.parameters.keys():
            own = model.parameters[name]
            parts[name] = TO_THE_EDGE[own.kind].inverse((values[name][0] - own.centre) / own.unit, floor)
        for component in model.components:
            parts |= component.encode(model, stack, floor)
        return self.join(parts)

    @cached_property
    def density(self) -> Function:  # type: ignore[override]
        """The log-likelihood, up to a constant."""
        model, rows, priors = self.model, self.model.rows, self.model.priors
        paper = model.options.dynamics == "paper" and self.places.keys() <= _PLAIN and not model.fixed
        if not (
            paper and process_of(rows, self.decode(np.ones(self.size))).is_plain(rows.method, rows.schedule)
        ):
            return self.differentiated()
        code = packed(
            model.factors,
            (rows.values - priors.series_mean) / priors.series_sd,
            rows.design / np.array(model.regression.scales),
            rows.level,
            rows.schedule._replace(gaps=rows.schedule.gaps / priors.gap),
        )
        return Function(*code, self.size, self.size)

    def differentiated(self) -> Function:
        """The log-likelihood of any model, with its gradient from PyTensor."""
        import pytensor.tensor as pt

        from bayes_oussm.graph.engines import BACKENDS, log_likelihood
        from bayes_oussm.graph.lowering import lower

        x, rows = pt.vector(shape=(self.size,)), self.model.rows
        process = process_of(rows, self._point(x, pt), BACKENDS["kernel"])._replace(stand_ins=self.stand_ins)
        value = log_likelihood(process, rows.schedule, rows.cells, rows.method, "kernel", censoring=True)
        return lower(x, self.size, [value, pt.grad(value, x)], held=self.stand_ins)
