"""How well held-out rows are forecast at each lead, beside persistence and the mean."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.fitting.quick import refit
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.kalman.system import SplitSystem
from bayes_oussm.model.arguments import respecified
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.dynamics.disturbances import elapsed
from bayes_oussm.results.requests import Events, Question, requests
from bayes_oussm.results.times import Times
from bayes_oussm.warning_filters import filters_kept

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

HOLDOUT, SECONDS = 0.3, 10.0
MAX_LEADS, MOST_TARGETS = 100, 2000
USUAL_LEADS = (1, 2, 3, 4, 6, 9, 12, 18, 24)  # in typical gaps


def skill(
    fit: Fit, leads: Times | None, later: Observations | None, events: Events | None, holdout: float | None
) -> pd.DataFrame:
    model, gap = fit.specification, fit.specification.sampling.gap
    if leads is None:
        steps = np.array([k for k in USUAL_LEADS if k == 1 or k * gap <= model.sampling.span / 5])
        ahead = steps * model.sampling.step
    else:
        ahead = np.unique(elapsed(leads, model.data.time_unit))
    if len(ahead) > MAX_LEADS or not ahead.min() > 0:
        raise InputError(f"leads must be up to {MAX_LEADS} positive lengths of time.")
    if later is None and events is not None:
        raise InputError("events are those during later_data, which was not given.")
    if later is not None and holdout is not None:
        raise InputError("Give later_data or holdout, but not both.")
    with one_blas_thread(), filters_kept():
        if later is None:
            parts = [_held_out(fit, HOLDOUT if holdout is None else holdout)]
        else:
            question, rng = Question(later=later, events=events, ahead=True), np.random.default_rng(0)
            asked = requests(model, fit.best_point.at(None), question, rng)
            parts = [(StateSpace(x.rows, at.at(0)), np.arange(len(x.rows.times))[x.where]) for at, x in asked]
        sums = sum(_sums(space, targets, ahead, gap) for space, targets in parts)
    with np.errstate(divide="ignore", invalid="ignore"):
        pairs, error, persistence, squares, products, predicted = np.reshape(sums, (6, -1))
        columns = {
            "skill": 1 - error / squares,
            "skill_persistence": 1 - persistence / squares,
            "correlation": products / np.sqrt(squares * predicted),
            "rmse": np.sqrt(error / pairs),
            "rmse_persistence": np.sqrt(persistence / pairs),
            "rmse_mean": np.sqrt(squares / pairs),
            "pairs": pairs.astype(int),
        }
    return pd.DataFrame(
        columns, pd.MultiIndex.from_product([ahead, model.data.series], names=["lead", "series"])
    )


def _held_out(fit: Fit, holdout: float) -> tuple[StateSpace, np.ndarray]:
    """All rows under a fit to the earlier ones, and the positions of the later ones."""
    if isinstance(holdout, bool) or not isinstance(holdout, Real) or not 0 < holdout < 1:
        raise InputError(f"holdout must lie between 0 and 1, not {holdout!r}.")
    data = fit.data
    if not (late := data.held_out(holdout)).any():
        raise InputError(f"A holdout of {holdout:g} leaves out no row.")
    blank = {"values": np.where(late[:, None], np.nan, data.values)}
    blank |= {} if data.censored is None else {"censored": data.censored * ~late[:, None]}
    # What only the later rows could tell must not come along in the start.
    near = fit.best_point.replace(effects=None, coefficients=None, mean=None)
    try:
        found = refit(respecified(fit.specification, replace(data, **blank)), near, SECONDS)
    except InputError as error:
        raise InputError(f"The first {1 - holdout:.0%} of the rows cannot be fitted alone. {error}") from None
    if found is None:
        raise InputError(f"The likelihood of the first {1 - holdout:.0%} of the rows cannot be evaluated.")
    rows = found.model.rows_from(data, found.model.subjects, found.model.measurement)
    return StateSpace(rows, found.point), np.flatnonzero(late)


def _sums(space: StateSpace, targets: np.ndarray, leads: np.ndarray, gap: float) -> np.ndarray:
    """Over the targets, for the columns of `skill`: (6, leads, p).

    A forecast starts from the last row that lies a lead before its target, if that is not much earlier.
    """
    rows, system, moments = space.rows, space.system, space.moments(smoothing=False)
    anomalies = rows.measurement.working(rows.values, rows.exposure) - space.process.mean
    last = pd.DataFrame(anomalies).groupby(rows.subject).ffill().fillna(0.0).to_numpy()
    own = moments.signal_mean - space.process.mean - moments.beliefs.mean @ system.loadings.T
    targets = targets[rows.observed[targets]]
    targets, sums = targets[:: 1 + len(targets) // MOST_TARGETS], np.zeros((6, len(leads), own.shape[1]))
    seen = np.flatnonzero(rows.observed)
    clock = rows.times + rows.subject * 4 * (np.ptp(rows.times) + leads.max() + gap)
    for k, lead in enumerate(leads):
        # The margin lets a lead of one month reach from February to March.
        before = np.searchsorted(clock[seen], clock[targets] - lead + min(lead, gap) / 4, "right") - 1
        near = (before >= 0) & (clock[targets] - clock[seen[before]] < lead + max(gap * 0.75, lead / 4))
        origin, target = seen[before][near], targets[near]
        state, apart, at = moments.beliefs.mean[origin + 1], own[origin + 1], origin + 1
        while len(moving := np.flatnonzero(at < target)):
            at[moving] += 1
            passage = rows.cells.gap_index[at[moving]]
            state[moving] = (system.transition[passage] @ state[moving, :, None])[..., 0]
            if isinstance(system, SplitSystem):
                apart[moving] *= system.own_transition[passage]
        truth, guess = anomalies[target], state @ system.loadings.T + apart
        terms = 1, (truth - guess) ** 2, (truth - last[origin]) ** 2, truth**2, truth * guess, guess**2
        sums[:, k] = [np.where(np.isnan(truth), 0.0, term).sum(axis=0) for term in terms]
    return sums
