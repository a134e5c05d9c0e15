"""Rows that are unrelated to the state, as a mislabelled sample is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.errors import true_or_false
from bayes_oussm.model.component import Component
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.model.parameter import Parameter, Values, distribution
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import MEAN_WIDTH

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

WIDTH = 3.0  # An outlier's signal is normal around each series' mean, with this many of its sds.


@dataclass(frozen=True)
class Outliers(Component):
    outliers: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "outliers", true_or_false("outliers", self.outliers))

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        name, prior = "outlier_probability", distribution("Beta", 1.0, 19.0)
        share = Parameter({}, "share", prior, "beta with mean 0.05", tabulated=True)
        return {name: share.partly_held(name, model.held(name))} if self.outliers else {}

    def count(self, model: Specification) -> int:
        return int(np.isnan(model.held("outlier_probability")).sum())

    def starts(self, model: Specification, point: Point) -> Values:
        return {"outlier_probability": np.full(1, 0.03)} if self.outliers else {}

    def observed(self, model: Specification, measurement: Measurement) -> Measurement:
        signal = model.priors.series_mean, WIDTH * model.priors.mean_sd / MEAN_WIDTH
        return replace(measurement, outlier_signal=signal) if self.outliers else measurement

    def sentences(self, model: Specification) -> Iterator[str]:
        if self.outliers:
            yield "Each row could be unrelated to the state, as a mislabelled sample is."
