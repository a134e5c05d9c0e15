"""B, the effects of events and inputs on the factors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.model.component import Component
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.parameter import Coords, Parameter, Values, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.text import listed

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification


@dataclass(frozen=True)
class Effects(Component):
    drives: Drives = field(default_factory=Drives)

    def coords(self, model: Specification) -> Coords:
        return {"drive": list(self.drives.names)} if self.drives else {}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        if not (drives := self.drives):
            return {}
        # The push that moves a middling factor by its sd, over a course or at once.
        with np.errstate(divide="ignore"):
            push = np.where(drives.durations > 0, 1 / drives.durations + model.priors.middling_rate, 1.0)
        unit = model.form.factor_sd(model.priors) * (push / drives.scales)[:, None]
        prior = (
            scaled("Normal", 10.0),
            "normal, such that a typical dose moves a typical factor by 10 of its sds",
        )
        return {
            "effects": Parameter(
                model.over("drive", "factor"), "real", *prior, unit, label="unfolded_effects"
            )
        }

    def count(self, model: Specification) -> int:
        return model.factors * len(self.drives)

    def starts(self, model: Specification, point: Point) -> Values:
        return {"effects": np.zeros((len(self.drives), len(point.theta)))} if self.drives else {}

    @staticmethod
    def pushes(point: Point, rows: Rows) -> tuple[ArrayOrTensor, ArrayOrTensor] | None:
        if "effects" not in point:
            return None
        return rows.timeline.held @ point.effects, rows.timeline.pulses @ point.effects

    def sentences(self, model: Specification) -> Iterator[str]:
        drives = self.drives
        if drives.events:
            events = listed(drives.events)
            yield f"The known drives u held the events {events}, whose effects B were estimated."
        if shifts := [
            name for name, kind in zip(drives.names, drives.kinds, strict=True) if kind == "lasting"
        ]:
            yield f"From an event's end on, {listed(shifts)} acted for ever."
        if drives.inputs:
            yield f"The measured {listed(drives.inputs)} entered u centred, held from one sample to the next."
