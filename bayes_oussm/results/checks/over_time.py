"""Whether the rate or the spread changes over the record or with the season: score tests, with no refit."""

from __future__ import annotations

import numpy as np
from scipy import stats

from bayes_oussm.data.clock import SECONDS
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.checks.innovations import Sequential
from bayes_oussm.results.checks.residual_tests import LEAST_VALUES, UNTESTED, Evidence, Result, any_of


def _along(rows: Rows) -> np.ndarray:
    """The times, from -1 to 1."""
    times = rows.times[rows.observed]
    return np.asarray(2 * (rows.times - times.min()) / (np.ptp(times) or 1.0) - 1)


def changing_rate(rows: Rows, point: Point, uniforms: np.ndarray, evidence: Evidence) -> Result:
    """For a trend in the speed, beyond what trends in the signal's and the noise's spread could explain."""
    seen, model = ~np.isnan(rows.values), evidence.advice.model
    if rows.observed.sum() < 2 * LEAST_VALUES:
        return UNTESTED
    base, count = Sequential.of(rows, point), max(len(model.subjects), 1)
    row, white = np.nonzero(seen)[0], base.white(uniforms)[seen]
    errors = np.array([white, (white**2 - 1) / np.sqrt(2)])
    names = "amplitude", "noise_scale", "speed"
    constant = np.column_stack(
        [np.bincount(row, (base.derivatives(x, count) * errors).sum(axis=0), len(seen)) for x in names]
    )
    # Each row's score, less what it shares with the others.
    scores = np.hstack([constant, _along(rows)[:, None] * constant])
    left = scores[:, -1] - scores[:, :-1] @ np.linalg.lstsq(scores[:, :-1], scores[:, -1], rcond=1e-8)[0]
    if not left @ left > 1e-6:
        return UNTESTED
    score = left.sum() / np.sqrt(left @ left)
    return Result(
        score,
        2 * stats.norm.sf(abs(score)),
        f"The return to equilibrium grows {'faster' if score > 0 else 'slower'} over the record, by "
        f"{abs(score):.1f} standard errors, so that one rate does not describe it.",
        evidence.advice.changing_rate(),
    )


def smooth_spread(rows: Rows, evidence: Evidence, by_halves: Result) -> Result:
    """The clearest of `by_halves` and regressions of the rows' spread on a trend, a curve and the season."""
    cells = np.isfinite(evidence.white).sum(axis=1)
    if (used := cells > 0).sum() < 2 * LEAST_VALUES or np.isnan(by_halves.p_value):
        return by_halves
    # Each row's sum of squares as a normal score, which heavy tails cannot sway.
    sizes = stats.norm.isf(
        stats.chi2.sf(np.nansum(evidence.white**2, axis=1)[used], cells[used]).clip(1e-6, 1 - 1e-6)
    )
    sizes, along, advice = (sizes - sizes.mean()) / sizes.std(), _along(rows)[used], evidence.advice
    bases = {
        "steadily over the record": (along[:, None], advice.changing_spread("trend in spread")),
        "from one part of the record to another": (
            np.polynomial.legendre.legvander(along, 4)[:, 1:],
            advice.changing_spread("bending spread"),
        ),
    }
    if period := season_of(advice.model):
        phase = 2 * np.pi * rows.times[used] / period
        bases["with the season"] = (
            np.c_[np.cos(phase), np.sin(phase)],
            advice.changing_spread("seasonal spread", period),
        )
    found = [by_halves]
    for how, (basis, remedy) in bases.items():
        centred = basis - basis.mean(axis=0)
        coefficients, _, rank, _ = np.linalg.lstsq(np.c_[np.ones(len(basis)), centred], sizes, rcond=1e-6)
        explained = float(np.sum((centred @ coefficients[1:]) ** 2))
        if rank > 1:
            found.append(
                Result(
                    explained,
                    stats.chi2.sf(explained, rank - 1),
                    f"The spread of the residuals changes {how}.",
                    remedy,
                    remedy * (basis.shape[1] > 2),  # A curve takes NUTS, and so has no quick refit.
                )
            )
    clearest = min(found, key=lambda result: result.p_value)
    return clearest._replace(p_value=float(any_of(clearest.p_value, len(found))))


def season_of(model: Specification) -> float | None:
    """The model's longest period, or else a year, if the record holds two."""
    unit = model.data.time_unit
    period = max(model.regression.periods, default=SECONDS["year"] / SECONDS[unit] if unit else np.inf)
    return period if 4 * model.sampling.gap < period < np.ptp(model.rows.times) / 2 else None
