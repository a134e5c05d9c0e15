"""Whether the answer would change: a quick refit under each remedy that a fit's check and warnings name."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from bayes_oussm.errors import InputError
from bayes_oussm.fitting.quick import Refit, refit, scored
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.model.arguments import respecified
from bayes_oussm.model.component import Remedy
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.spelling import as_keywords
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.checks.advice import as_counts
from bayes_oussm.results.checks.disturbance import likeliest_event
from bayes_oussm.results.checks.remedies import remedies
from bayes_oussm.results.dynamics.draws import DynamicsDraws
from bayes_oussm.results.dynamics.series import half_lives
from bayes_oussm.results.means_or_instants import about_instants
from bayes_oussm.warning_filters import filters_kept

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

SECONDS, MOST_SECONDS = 30.0, 1e6
AS_FITTED = "as fitted"
STRONG = 6.0  # a gain in BIC that counts as strong evidence, after Kass and Raftery (1995)
SUSPECT = 4.0  # times log n: the gain in the scan for an event from which one is worth a refit
MANY_STATES = 12  # A larger filter would take longer to compile than all the refits may by default.
RUNAWAY = 100  # A speed that changes by more stands in for something else, such as a spell of zeros.
FAINT = 0.1  # the signal's share of a series' variance, below which its half-life means little


class Trial(NamedTuple):
    """A remedy, and how a fit with it compares. Its numbers are NaN if it has not been fitted."""

    remedy: Remedy
    failures: list[str]  # that it may answer
    status: str  # "finished", "cut short", "not tried", or why it cannot be fitted
    aic_gain: float = np.nan
    bic_gain: float = np.nan
    rates: tuple[float, ...] = ()
    half_life: float = np.nan  # the median over the series
    moved: tuple[str, float, float] = ("", np.nan, np.nan)  # the series whose half-life changes most

    @property
    def helps(self) -> bool:
        """Windows cost no parameter and the user can confirm them, so after their warning any gain does."""
        return self.bic_gain > (0.0 if "means" in self.failures else STRONG)

    @property
    def settled(self) -> bool:
        """Whether it is known if this helps."""
        return self.helps or self.status == "finished"

    @property
    def change(self) -> float:
        return self.moved[2] / self.moved[1]


def warned_of(fit: Fit) -> list[str]:
    """What puts the fit in doubt beside its tests, by the names in `remedies.CAUSES`."""
    model, rates = fit.specification, sorted_eigenvalues(fit.some_points(200).theta).real
    (slowest, fastest), rates = model.sampling.resolvable, np.median(rates, axis=0)
    signs = {
        "fast mode": (rates > fastest).any(),
        "slow mode": (rates < slowest).any(),
        "means": bool(about_instants(model, fit.best_point)),
        "shared means": model.options.means == "shared" and len(model.subjects) > 1,
        "disturbance": (found := likeliest_event(model)) and found.gain > SUSPECT * np.log(model.n_times),
    }
    return [name for name, seen in signs.items() if seen]


def trials(fit: Fit, failed: Iterable[str], seconds: float) -> list[Trial]:
    """The model as it was fitted, and then the remedies, the best first."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < seconds <= MOST_SECONDS:
        raise InputError(f"seconds must be a positive number up to {MOST_SECONDS:,.0f}, not {seconds!r}.")
    wanted: dict[str, Trial] = {}
    for name, remedy in remedies(fit.specification, [*failed, *warned_of(fit)]):
        own = wanted.setdefault(as_keywords(remedy.changes), Trial(remedy, [], "not tried"))
        own.failures.extend({name} - {*own.failures})
    with one_blas_thread(), filters_kept():
        base = Refit(fit.specification, fit.best_point, fit.log_likelihood, True)
        try:
            model, base = _by_name(fit, seconds / 4) if wanted else (base.model, base)
            left = seconds - base.seconds
        except InputError as error:  # A saved fit may have data that a new model would be refused.
            wanted, left = {key: x._replace(status=f"refused: {error}") for key, x in wanted.items()}, 0.0
        found = []
        for number, trial in enumerate(wanted.values()):
            if left > seconds / 100:
                trial, spent = _tried(
                    model, trial, base, left / min(len(wanted) - number, 3), seconds > SECONDS
                )
                left -= spent
            found.append(trial)
    # Measurements that are really counts make every other remedy gain by their ties, so counts come first.
    found.sort(key=lambda x: (not (x.helps and _counts(x.remedy)), -np.nan_to_num(x.bic_gain, nan=-np.inf)))
    return [_compared(Trial(Remedy({}), [], "finished"), base, base, 0.0), *found]


def _by_name(fit: Fit, seconds: float) -> tuple[Specification, Refit]:
    """The fit's model with its series in the order of their names, and its maximum of the likelihood.

    A filter that approximates takes the series one at a time, and so would let their order sway the advice.
    """
    old, order = fit.specification, np.argsort(fit.data.series)
    model, fields = respecified(old, old.data.select(sorted(old.data.series))), {}
    for name, value in fit.best_point.items():
        dims = (old.dims | {"noise_var": ("series",), "mean": ("series",)}).get(name, ())
        for axis, dim in enumerate(dims, -len(dims)):
            if dim.endswith("series") and dim in old.coords:
                value = np.take(value, order if dim == "series" else np.argsort(old.coords[dim]), axis)
        fields[name] = value
    point, maximal = (
        Point(**fields),
        fit.method == "mle" and not (old.rows.approximate or old.measurement.lags),
    )
    found = [] if model.unpooled else [scored(model, point, finished=True)]
    found += [] if maximal else [refit(model, point, seconds)]
    if not any(found):
        raise InputError(
            "The likelihood of this model cannot be evaluated near the fit, so nothing is refitted."
        )
    return model, max(filter(None, found), key=lambda each: each.log_likelihood)


def _counts(remedy: Remedy) -> bool:
    return remedy.changes.get("family") == "poisson"


def _tried(
    model: Specification, trial: Trial, base: Refit, seconds: float, patient: bool
) -> tuple[Trial, float]:
    """With the time that its search took."""
    counts = as_counts(model) if _counts(trial.remedy) else None
    try:
        other = respecified(model, counts, **trial.remedy.changes)
        if other.state_size > max(MANY_STATES, model.state_size + 2) and not patient:
            return trial, 0.0
        new = refit(other, base.point if counts is None else None, seconds)
    except InputError as error:
        return trial._replace(status=f"refused: {error}"), 0.0
    except np.linalg.LinAlgError:
        new = None
    if new is None:
        return trial._replace(status="failed: the likelihood could not be evaluated"), 0.0
    if "changing" in trial.remedy.changes and np.ptp(np.log(_speeds(new))) > np.log(RUNAWAY):
        return trial._replace(status=f"failed: the speed would change over {RUNAWAY}-fold"), new.seconds
    gain = new.log_likelihood - (base.log_likelihood if counts is None else _as_whole(base, counts.values))
    status = "finished" if new.finished else "cut short"
    return _compared(trial._replace(status=status), base, new, gain), new.seconds


def _speeds(found: Refit) -> np.ndarray:
    return np.asarray(StateSpace(found.model.rows, found.point).process.gap_speed).clip(1e-100, 1e100)


def _as_whole(base: Refit, counts: np.ndarray) -> float:
    """A Gaussian fit's log-probability of the whole numbers behind its values, for a count model to beat."""
    space, steps = StateSpace(base.model.rows, base.point), base.model.data.transform
    found = space.beliefs(smoothing=False)
    sd = np.sqrt(found.sequential_var + space.keywords["noise_var"] + 1e-300)
    with np.errstate(divide="ignore", invalid="ignore"):
        edges = counts + np.array([-0.5, 0.5])[:, None, None]
        low, high = ((np.log(edges) if steps else edges) - found.sequential_mean) / sd
        low = np.where(counts == np.nanmin(counts, axis=0).clip(max=bool(steps)), -np.inf, low)
        low, high = np.where(low > 0, (-high, -low), (low, high))  # The lower tail keeps its digits.
        terms = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    return float(terms[~np.isnan(counts)].sum())


def _compared(trial: Trial, base: Refit, new: Refit, gain: float) -> Trial:
    # The start and the end of an event that was found in the data count as parameters.
    more = new.model.n_parameters - base.model.n_parameters + 2 * ("events" in trial.remedy.changes)
    (before, shown), (after, also_shown) = _described(base), _described(new)
    median = float(pd.Series(after).median())
    if "changing" in trial.remedy.changes:  # The half-lives count where they are furthest from the old ones.
        speeds = _speeds(new)
        low, high = after / speeds.max(), after / speeds.min()
        after = np.where(high / before > before / low, high, low)
    before, after = np.clip([before, after], *(limits := measurable(base.model)))
    sizes = np.abs(np.log(after / before))
    i = int(np.lexsort((np.nan_to_num(sizes, nan=-1.0), shown | also_shown))[-1])
    return trial._replace(
        aic_gain=2 * gain - 2 * more,
        bic_gain=2 * gain - np.log(base.model.n_times) * more,
        rates=tuple(sorted_eigenvalues(new.point.theta).real),
        half_life=np.inf if median > limits[1] else median,
        moved=(base.model.data.series[i], before[i], after[i]),
    )


def measurable(model: Specification) -> tuple[float, float]:
    """The half-lives beyond which a number would mean nothing."""
    return model.sampling.short_gap / 10, model.sampling.span


def _described(found: Refit) -> tuple[np.ndarray, np.ndarray]:
    """Each series' half-life, and whether it has enough signal for one."""
    draws = DynamicsDraws.at(found.model, found.point.at(None))
    return half_lives(draws, 0), (draws.seen.signal_sd[0] / draws.seen.total_sd[0]) ** 2 > FAINT


def table(found: list[Trial]) -> pd.DataFrame:
    most = max(len(trial.rates) for trial in found)
    rows = [
        {"aic_gain": trial.aic_gain, "bic_gain": trial.bic_gain}
        | {f"rate[{k + 1}]": (*trial.rates, *[np.nan] * most)[k] for k in range(most)}
        | {"half_life": trial.half_life, "largest_change": trial.change, "series": trial.moved[0]}
        | {"answers": ", ".join(trial.failures), "status": trial.status}
        for trial in found
    ]
    rows[0]["series"] = ""
    labels = [as_keywords(trial.remedy.changes) or AS_FITTED for trial in found]
    return pd.DataFrame(rows, pd.Index(labels, name="remedy"))
