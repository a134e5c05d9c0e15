"""When a fit turns from assumed-density filtering to expectation propagation."""

from __future__ import annotations

import logging
from dataclasses import replace

from bayes_oussm.kalman.methods import Method
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace

TOO_ROUGH = 2.0  # log units by which one pass may err at its own maximum, before that may be an artefact

log = logging.getLogger("bayes_oussm")


def with_needed_sweeps(model: Specification, rows: Rows, top: Point) -> Specification | None:
    """The model with sweeps, if they were left open and one pass over `rows` is too rough at its `top`."""
    swept = replace(rows, measurement=replace(rows.measurement, sweeps=True))
    open_ = model.options.sweeps is None and rows.method is Method.ASSUMED_DENSITY
    if not (open_ and swept.method is Method.EXPECTATION_PROPAGATION):
        return None
    if not abs(StateSpace(swept, top).log_likelihood() - StateSpace(rows, top).log_likelihood()) > TOO_ROUGH:
        return None
    log.warning("One pass of the filter is too rough for these counts. Sweeping, which is slower.")
    return model.changed(sweeps=True)
