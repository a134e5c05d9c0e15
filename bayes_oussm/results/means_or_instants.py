"""Signs that values which were fitted as instants are means over windows."""

from __future__ import annotations

import numpy as np

from bayes_oussm.data.windows import calendar_period
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.text import listed

LITTLE_NOISE = 0.05  # of a series' variance
FEW = 5  # series
SUGGESTIVE = 1.28  # standard errors of the residuals' lag-1 correlation: a one-sided test at 10%


def about_instants(model: Specification, point: Point) -> list[str]:
    if model.data.source.window is not None or not (remedies := model.advice("means")):
        return []
    effect = "Means that are fitted as instants give rates that are too slow, by up to a half."
    if names := _too_smooth(model, point):
        return [
            f"The values of {listed(names)} may be means over a window: they have next to no noise, and are "
            f"smoother than the model can make them. {effect} If they are means or pooled samples, give "
            f"{remedies[0]}."
        ]
    if period := calendar_period(model.data):
        return [
            f"The times are calendar {period}s. If each value is a mean over its {period}, give --window "
            f'{period} (window="{period}"), and else 0 in its place. {effect}'
        ]
    return []


def _too_smooth(model: Specification, point: Point) -> list[str]:
    """Averaging acts as a negative noise variance, which leaves neighbouring errors correlated."""
    rows, measured = model.rows, np.array(model.families) == "gaussian"
    quiet = (
        measured
        & (point.noise_var < LITTLE_NOISE * model.priors.series_sd**2)
        & np.isnan(model.held("noise_sd"))
    )
    # Among many series, some have no noise in the fit just because chance has made them smooth.
    if not quiet.any() or (measured.sum() > FEW and 2 * quiet.sum() < measured.sum()):
        return []
    rows = rows.take(rows.observed & (np.cumsum(rows.observed) <= 5000))
    space = StateSpace(rows, point)
    found = space.moments(smoothing=False)
    errors = (rows.values - found.signal_mean) / np.sqrt(
        found.signal_var + space.keywords["noise_var"] + 1e-300
    )
    pairs = np.nan_to_num(errors[1:] * errors[:-1]) * (np.diff(rows.subject) == 0)[:, None]
    # The fitted rate takes up all of that correlation's variance but a share: the square of the data's own.
    x = np.nan_to_num(rows.values - space.process.mean)
    kept = np.clip((x[1:] * x[:-1]).sum(axis=0) / (x * x).sum(axis=0), 0.1, 1.0)
    scores = pairs.sum(axis=0) / np.sqrt((pairs**2).sum(axis=0) + 1e-300) / kept
    if not scores[quiet].sum() / np.sqrt(quiet.sum()) > SUGGESTIVE:
        return []
    return np.array(model.data.series)[quiet & (scores > 0)].tolist()
