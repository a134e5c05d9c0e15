"""How close a filter a fit needs: expectation propagation for counts, and the lags of the linear filter."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cache

import numpy as np

from bayes_oussm.data.limits import MAX_LAGS
from bayes_oussm.kalman import split
from bayes_oussm.kalman.general import ready
from bayes_oussm.kalman.methods import Method
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace

TOO_ROUGH = 2.0  # log units by which one pass may err at its own maximum, before that may be an artefact
# The linear filter is close enough if twice its lags move the log-likelihood by no larger a mean and sd.
CLOSE_MEAN, CLOSE_SD = 0.3, 0.25
CLOSE_SD_OF_COUNTS = 0.125  # Over their posterior, the sd is up to twice that near the likelihood's maximum.
CLOSE_SHARE = 1e-3  # The mean moves only the criteria, and may also be this share of AIC's penalty.

log = logging.getLogger("bayes_oussm")


def with_needed_sweeps(model: Specification, rows: Rows, top: Point) -> Specification | None:
    """The model with sweeps, if they were left open and one pass over `rows` is too rough at its `top`."""
    if model.options.sweeps is not None or not (swept := with_sweeps(rows)):
        return None
    if not abs(StateSpace(swept, top).log_likelihood() - StateSpace(rows, top).log_likelihood()) > TOO_ROUGH:
        return None
    log.warning("One pass of the filter is too rough for these counts. Sweeping, which is slower.")
    return model.changed(sweeps=True)


def with_sweeps(rows: Rows) -> Rows | None:
    """The rows under expectation propagation, if they now get one pass and could have that."""
    swept = replace(rows, measurement=replace(rows.measurement, sweeps=True))
    one_pass = rows.method is Method.ASSUMED_DENSITY
    return swept if one_pass and swept.method is Method.EXPECTATION_PROPAGATION else None


def with_lags(rows: Rows, lags: int) -> Rows:
    return replace(rows, measurement=replace(rows.measurement, lags=lags))


def needed_lags(model: Specification, points: Point) -> int:
    """The fewest that are close enough at these `points`, and no fewer than the model has."""

    @cache
    def values(lags: int) -> np.ndarray:
        rows = with_lags(model.rows, lags)
        spaces = (StateSpace(rows, points.at(k)) for k in range(points.size))
        given = (ready(space.system, rows.cells, rows.method) for space in spaces)
        return np.array([split.run(*each, 0).terms.sum() for each in given])  # type: ignore[arg-type]

    lags, states = model.measurement.lags or 1, model.state_size
    close_mean = max(CLOSE_MEAN, CLOSE_SHARE * model.n_parameters)
    close_sd = CLOSE_SD_OF_COUNTS if model.rows.approximate else CLOSE_SD
    while states and lags < MAX_LAGS:
        errors = values(lags) - values(2 * lags + 2)
        if not (abs(errors.mean()) > close_mean or errors.std(ddof=1) > close_sd):
            break
        lags += 1 + lags // 6
    return min(lags, MAX_LAGS)


def with_lags_of(model: Specification, searched: Specification) -> Specification:
    """The model with the lags that a search has settled on."""
    lags = searched.options.filter_lags
    return model if lags == model.options.filter_lags else model.changed(filter_lags=lags)
