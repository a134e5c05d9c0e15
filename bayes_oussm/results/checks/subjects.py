"""Whether subjects or groups differ in a way that the model does not allow: score tests, without a refit.

A change of one subject's speed, amplitude or noise moves the mean of each of its cells by `a` standard
deviations, and the log of that deviation by `b`. For whitened errors u, its score is Σ a u + b (u² - 1), with
the variance Σ a² + 2 b².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from bayes_oussm.model.components.subjects import VARIATIONS
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.checks.advice import OWN_LEVELS
from bayes_oussm.results.checks.innovations import Sequential
from bayes_oussm.results.checks.residual_tests import UNTESTED, Evidence, Result, any_of

LEAST_INFORMATION = 1e-6  # in the log of a multiplier; below it, a score is rounding error
# A difference between groups can reverse a contrast, so it gets more of the chance of a false alarm.
WEIGHTS = {"subjects": 1, "groups": 4}
# What differs, and what a high score says.
WORDS = {
    "speed": ("rates", "the return to equilibrium is faster"),
    "amplitude": ("variances", "the signal has a wider spread"),
    "noise": ("variances", "the noise has a wider spread"),
}


class Difference(NamedTuple):
    """One way to differ, between subjects or between groups."""

    p_value: float
    statistic: float
    kind: str  # "level", or a key of `VARIATIONS`
    units: str  # "subjects" or "groups"
    high: str
    low: str
    column: int = 0  # of a level


def forbidden(model: Specification) -> list[str]:
    """The ways in which the model takes its subjects, or its groups, to be alike."""
    options = model.options
    allowed = options.varying if model.pooling == "partial" else ()
    level = options.means == "shared" or (options.means == "pooled" and bool(model.groups))
    noisy = (model.held("noise_sd") != 0).any()
    return ["level"] * level + [x for x in VARIATIONS if x not in allowed and (noisy or x != "noise")]


def between(
    model: Specification, rows: Rows, point: Point, uniforms: np.ndarray, evidence: Evidence, level: float
) -> Result:
    """The clearest difference. One between groups is named first, if it fails at this `level` by itself."""
    kinds, found = forbidden(model), []
    partitions = {"subjects": (np.arange(len(model.subjects)), model.subjects)}
    if model.groups:
        partitions["groups"] = model.group_of_subject, model.groups
    moments = _score_moments(model, rows, point, uniforms, [kind for kind in kinds if kind != "level"])
    for units, (codes, names) in partitions.items():
        found += [_spread(kind, units, codes, names, *own) for kind, own in moments.items()]
        if "level" in kinds and (units == "groups" or model.options.means == "shared"):
            each = [
                _spread("level", units, codes, names, score, var, 0 * var)._replace(column=j)
                for j, (score, var) in enumerate(
                    zip(evidence.steps.level.T, evidence.steps.level_var.T, strict=True)
                )
            ]
            if each := [one for one in each if not np.isnan(one.p_value)]:
                found.append(min(each)._replace(p_value=float(any_of(min(each).p_value, len(each)))))
    if not (found := [one for one in found if not np.isnan(one.p_value)]):
        return UNTESTED
    total = sum(WEIGHTS[one.units] for one in found)
    found = [one._replace(p_value=float(any_of(one.p_value, total / WEIGHTS[one.units]))) for one in found]
    failing = [one for one in found if one.p_value <= level]
    # A level that is wrong also widens the residuals, so it is the first thing to mend.
    named = min(
        failing or found,
        key=lambda one: (one.kind != "level", one.units != "groups", one.p_value, -one.statistic),
    )
    clearest = min(found)
    return Result(clearest.statistic, clearest.p_value, _said(named, evidence))


def _said(found: Difference, evidence: Evidence) -> str:
    if found.kind != "level":
        what, how = WORDS[found.kind]
        advice = f"Let the {found.kind} vary with {evidence.advice.vary(found.kind)}"
    else:
        what, how = "levels", f"that of {evidence.direction(found.column)} is higher"
        advice = OWN_LEVELS
        if found.units == "groups":
            advice = 'Try a covariate for the group (--covariates), or --means separate (means="separate")'
    return (
        f"The {found.units}' {what} differ, which the model does not allow: {how} in {found.high} than in "
        f"{found.low}. {advice}."
    )


def _score_moments(
    model: Specification, rows: Rows, point: Point, uniforms: np.ndarray, kinds: list[str]
) -> dict[str, tuple[np.ndarray, ...]]:
    """For each of `kinds`, every subject's score with its variance and its third cumulant.

    What a subject's own parameters could take up is projected out first.
    """
    if not kinds:
        return {}
    count, seen = len(model.subjects), ~np.isnan(rows.values)
    base, whose = Sequential.of(rows, point), rows.subject[np.nonzero(seen)[0]]
    white = base.white(uniforms)[seen]

    def total(cells: np.ndarray) -> np.ndarray:
        return np.bincount(whose, cells, count)

    allowed: list[np.ndarray] = []

    def beyond_allowed(x: np.ndarray) -> np.ndarray:
        for y in allowed:
            share = total((x * y).sum(axis=0)) / np.maximum(total((y * y).sum(axis=0)), LEAST_INFORMATION)
            x = x - share[whose] * y
        return x

    for each in model.variations:
        allowed.append(beyond_allowed(base.derivatives(each.value, count)))
    out: dict[str, tuple[np.ndarray, ...]] = {}
    for kind in kinds:
        a, b = beyond_allowed(base.derivatives(VARIATIONS[kind].value, count)) / [[1], [np.sqrt(2)]]
        variance = total(a * a + 2 * b * b)
        variance[variance < LEAST_INFORMATION] = 0.0
        out[kind] = total(a * white + b * (white**2 - 1)), variance, total(8 * b**3 + 6 * a * a * b)
    return out


def _spread(
    kind: str, units: str, codes: np.ndarray, names: tuple[str, ...], *by_subject: np.ndarray
) -> Difference:
    """The chi-squared test of the units' scores around what they have in common."""
    score, variance, third = (np.bincount(codes, x, len(names)) for x in by_subject)
    (used,) = np.nonzero(variance > 0)
    if len(used) < 2:
        return Difference(np.nan, np.nan, kind, units, "", "")
    score, variance, third = score[used], variance[used], third[used]
    z = (score - variance * score.sum() / variance.sum()) / np.sqrt(variance)
    # A few squared errors have a long tail, which Wilson and Hilferty's cube root takes in.
    skew = np.where(np.abs(third) > 1e-6 * variance**1.5, third / variance**1.5, 1e-6)
    tamed = 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6
    statistic = float(np.minimum(z**2, tamed**2).sum())
    high, low = names[used[z.argmax()]], names[used[z.argmin()]]
    return Difference(stats.chi2.sf(statistic, len(used) - 1), statistic, kind, units, high, low)
