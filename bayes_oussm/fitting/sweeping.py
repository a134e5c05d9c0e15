"""When a fit turns from one pass of the filter to sweeps."""

from __future__ import annotations

import logging
from dataclasses import replace

from bayes_oussm.model.filtering import Rows
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification

TOO_ROUGH = 2.0  # log units by which one pass may err at its own maximum, before that may be an artefact

log = logging.getLogger("bayes_oussm")


def with_needed_sweeps[M: Specification](model: M, rows: Rows, top: Point) -> M | None:
    """The model with sweeps, if they were left open and one pass over `rows` is too rough at its `top`."""
    if model.options.sweeps is not None or rows.passes != "one":
        return None
    swept = replace(rows, observed_as=replace(rows.measurement, sweeps=True))
    if abs(swept.log_likelihood(top) - rows.log_likelihood(top)) > TOO_ROUGH:
        log.warning("One pass of the filter is too rough for these counts. Sweeping, which is slower.")
        return model.with_options(replace(model.options, sweeps=True))
    return None
