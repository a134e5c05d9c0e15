"""Faults that a fit absorbs with too slow a rate, after which tests of its residuals often miss them."""

from __future__ import annotations

import numpy as np

from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.results.checks import likelihood_ratios
from bayes_oussm.results.checks.advice import FREE_START, OWN_LEVELS, odd_start
from bayes_oussm.results.checks.residual_tests import Evidence, Result

# Each ratio gets this share of a test's chance of a false alarm, which leaves the test's threshold as it is.
SHARE = 0.01
# The ratio for a start takes many passes of the filter, which first values as usual as this are spared.
USUAL_START = 0.25


def with_absorbed(
    results: dict[str, Result], rows: Rows, point: Point, uniforms: np.ndarray, evidence: Evidence
) -> dict[str, Result]:
    """The `results`, in which a clearer likelihood ratio takes the place of the nearest test."""
    options, found = evidence.advice.model.options, {}
    if not len(point.theta):  # Both ratios look along the factors.
        return results
    if options.initial == "stationary" and odd_start(evidence.white, rows.subject) < USUAL_START:
        found["level_shift"] = likelihood_ratios.start_ratio, "A start far from equilibrium fits", FREE_START
    if options.means == "shared" and "between_subjects" in results:
        found["between_subjects"] = (
            likelihood_ratios.level_ratio,
            "Levels that differ between subjects fit",
            OWN_LEVELS,
        )
    results = dict(results)
    for name, (test, account, advice) in found.items():
        if results[name].p_value > 0:  # and so not untested
            ratio, p_value = test(rows, point, uniforms)
            if p_value / SHARE < results[name].p_value:
                said = f"{account} far better, and the rates may be much too slow."
                results[name] = Result(ratio, p_value / SHARE, said, f"{advice}.")
    return results
