"""Data with less noise than the model must give them, which a fit makes up for with too slow a rate."""

from __future__ import annotations

import numpy as np
from scipy import stats

from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.checks.innovations import Sequential
from bayes_oussm.results.checks.residual_tests import LEAST_VALUES, UNTESTED, Evidence, Result, any_of

MOSTLY = 0.5


def bounded_below(model: Specification) -> np.ndarray:
    """The series with noise that no parameter can remove: that of counting, a known error or a fixed one."""
    known = False if model.rows.known_sd is None else model.rows.known_sd.any(axis=0)
    return model.measurement.counts | known | (model.held("noise_sd") > 0)


def underdispersion(rows: Rows, point: Point, evidence: Evidence) -> Result:
    """The lower tail of each series' sum of squares, and of all together.

    Where most of a series' noise is estimated, the fit could have made it less, so the floor is not at fault.
    """
    model, counts = evidence.advice.model, np.isfinite(evidence.white).sum(axis=0)
    tested = np.flatnonzero(bounded_below(model) & (counts >= LEAST_VALUES))
    if not len(tested):
        return UNTESTED
    estimated = point.noise_var * np.isnan(model.held("noise_sd"))
    whole = np.median(Sequential.of(rows, point).noise_var[rows.observed], axis=0)
    if not len(tested := tested[~(estimated > MOSTLY * whole)[tested]]):
        return Result(1.0, 1.0, "")
    squares = np.nansum(evidence.white**2, axis=0)[tested]
    freedom = counts[tested] * (1 - model.n_parameters / model.n_cells)
    each = stats.chi2.cdf(squares, freedom)
    both = min(stats.chi2.cdf(squares.sum(), freedom.sum()), float(any_of(each.min(), len(each))))
    worst = tested[each.argmin()]
    name, sd = evidence.series[worst], np.sqrt(squares[each.argmin()] / counts[worst])
    return Result(
        sd,
        float(any_of(both, min(len(each), 2))),
        f"The residuals are too narrow, most of all in {name} (sd {sd:.2g}, not 1). The data are less noisy "
        f"than the model allows, so the rates may be much too slow. {evidence.advice.less_noise(name)}",
    )
