"""The answers about one event, input or shock: the response, the recovery and the new equilibrium."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import time_index
from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.names import find
from bayes_oussm.errors import InputError
from bayes_oussm.model.drives import lasting_name
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import process_of
from bayes_oussm.results.dynamics import courses
from bayes_oussm.results.dynamics.courses import Disturbance
from bayes_oussm.results.dynamics.draws import DynamicsDraws
from bayes_oussm.results.dynamics.scales import fold_changes, scales
from bayes_oussm.results.dynamics.series import warn_of_misfits
from bayes_oussm.results.requests import request
from bayes_oussm.results.times import Times

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.results.fit import Fit

MAX_TIMES = 100_000
DRAWS = 1000
MARGIN = 1.2  # for the sampling error of a robust sd


class Cause(NamedTuple):
    """What is done to the system."""

    name: str
    kind: str  # "shock", or that of a drive
    dose: float
    duration: float

    @classmethod
    def of(cls, model: Specification, name: str, dose: float | None, duration: float | None) -> Cause:
        """The cause called `name`, with its typical dose and duration unless these are given."""
        drives = model.drives
        name = find(name, [*drives.names, *model.data.series], "event, input or series")
        cause = cls(name, "shock", 1.0, 0.0)
        if name in drives.names:
            column = drives.names.index(name)
            cause = cls(name, drives.kinds[column], drives.usual_dose(name), float(drives.durations[column]))
        if dose is not None:
            if not _is_number(dose) or not abs(dose) < 1e100:
                raise InputError(f"dose must be a finite number, not {dose!r}.")
            cause = cause._replace(dose=float(dose))
        if duration is not None:
            if not cause.duration:
                raise InputError(f"{name!r} is a {cause.kind}, which has no duration.")
            if not _is_number(duration) or not duration > 0:
                raise InputError(f"duration must be a positive number in the data's unit, not {duration!r}.")
            cause = cause._replace(duration=float(duration))
        return cause

    def on(self, draws: DynamicsDraws, model: Specification) -> Disturbance:
        names = model.drives.names
        zero = np.zeros(draws.theta.shape[:2])
        own = None
        if self.kind == "shock":
            i = model.data.series.index(self.name)
            first = self.dose * (
                draws.seen.likeliest(i) if model.options.idiosyncratic else draws.seen.shock(i)
            )
            if model.options.idiosyncratic:
                alone = np.arange(len(model.data.series)) == i
                own = self.dose * alone * (draws.own_sd / draws.seen.signal_sd[:, [i]]) ** 2, draws.own_rate
            if not np.isfinite(first).all():
                raise InputError(f"The series {self.name!r} follows no factor, so no shock can move it.")
        else:
            first = self.dose * draws.effects[:, names.index(self.name)]
        lasting = zero
        if self.lasts(model):
            lasting = self.dose * draws.effects[:, names.index(lasting_name(self.name))]
        pace = draws.speed[:, None]
        jump, push = (zero, pace * first) if self.duration else (first, zero)
        return Disturbance(draws.theta, draws.loadings, jump, push, pace * lasting, self.duration, own)

    def lasts(self, model: Specification) -> bool:
        """Whether the model lets it leave a lasting shift."""
        return self.name in model.drives.events and lasting_name(self.name) in model.drives.names


def response(fit: Fit, cause: Cause, times: Times | None, level: float, subject: str | None) -> xr.Dataset:
    import xarray as xr

    model = fit.specification
    draws = DynamicsDraws.of(fit, DRAWS, level, subject)
    times = _telling_times(cause, draws, model) if times is None else elapsed(times, model.data.time_unit)
    cells = len(times) * len(model.data.series)
    check_memory(24 * len(draws.theta) * cells, f"A response at {len(times):,} times")
    found = draws.summary("response", cause.on(draws, model).courses(times))
    found |= fold_changes(found, "response", model, "fold_change")
    answer = xr.Dataset(
        {name: (("time", "series"), values) for name, values in found.items()},
        {"time": times, "series": list(model.data.series), "scale": ("series", scales(model))},
        cause._asdict() | {"level": level},
    )
    warn_of_misfits(fit, answer.attrs)
    return answer


def recovery(
    fit: Fit, cause: Cause, share: float, widest: np.ndarray, level: float, subject: str | None
) -> pd.DataFrame:
    if not _is_number(share) or not 1e-6 <= share < 1:
        raise InputError(f"share must lie between 0.000001 and 1, such as 0.1, not {share!r}.")
    if cause.duration == np.inf:
        raise InputError(
            f"{cause.name!r} is held for ever, so there is no recovery from it. Give it a duration, or ask "
            "for its equilibrium()."
        )
    model = fit.specification
    draws = DynamicsDraws.of(fit, DRAWS, level, subject)
    disturbance = cause.on(draws, model)
    measured = courses.recovery(disturbance, float(share), np.fmin(draws.seen.signal_sd, widest))
    found = draws.summary("peak", measured.pop("peak"), sign=True)
    found |= fold_changes(found, "peak", model, "peak_fold")
    for name, values in measured.items():
        found |= draws.summary(name, values)
    if cause.lasts(model):
        found |= draws.summary("shift", disturbance.equilibrium(disturbance.lasting))
        found |= fold_changes(found, "shift", model, "shift_fold")
    table = _by_series(found, model, cause._asdict() | {"share": float(share)})
    warn_of_misfits(fit, table.attrs)
    return table


def widest_usual(fit: Fit, subject: str | None) -> np.ndarray:
    """The most that counts as a series' usual variation: its values' robust sd, with a margin.

    A slow mode or a few wild spells can make the stationary sd so wide that any deviation would seem usual.
    """
    rows = request(fit.specification, subject).rows
    left = rows.measurement.working(rows.values, rows.exposure) - process_of(rows, fit.best_point).mean
    low, high = pd.DataFrame(left).quantile([0.16, 0.84]).to_numpy()
    return np.where(high > low, MARGIN * (high - low) / 2, np.nan)


def equilibrium(fit: Fit, cause: Cause, level: float) -> pd.DataFrame:
    if not cause.duration:
        raise InputError(f"{cause.name!r} is a {cause.kind}, which cannot be held. See its recovery().")
    draws = DynamicsDraws.of(fit, 4 * DRAWS, level, None)
    disturbance = cause.on(draws, fit.specification)
    found = draws.summary("change", disturbance.equilibrium(disturbance.push), sign=True)
    found |= fold_changes(found, "change", fit.specification, "fold_change")
    return _by_series(found, fit.specification, cause._replace(duration=np.inf)._asdict())


def _by_series(
    columns: dict[str, np.ndarray], model: Specification, attrs: dict[str, object]
) -> pd.DataFrame:
    table = pd.DataFrame(columns, pd.Index(model.data.series, name="series")).assign(scale=scales(model))
    table.attrs = attrs
    return table


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def elapsed(times: Times, unit: str | None) -> np.ndarray:
    if isinstance(times, range) and len(times) > MAX_TIMES:
        times = times[: MAX_TIMES + 1]
    index = time_index(times, unit)
    if isinstance(index, pd.DatetimeIndex):
        raise InputError("These times count from the start: give numbers or durations, not dates.")
    if not 0 < len(index) <= MAX_TIMES:
        raise InputError(f"This needs at least one time, and the limit is {MAX_TIMES:,}.")
    return index.to_numpy()


def _telling_times(cause: Cause, draws: DynamicsDraws, model: Specification) -> np.ndarray:
    """Times over the cause and the return from it, closer together just after each change."""
    rates = np.linalg.eigvals(draws.theta if draws.sampled else draws.theta[:1]).real.min(
        axis=1, initial=np.inf
    )
    if cause.kind == "shock" and model.options.idiosyncratic:
        rates = np.minimum(rates, draws.own_rate[: len(rates), model.data.series.index(cause.name)])
    end = cause.duration if cause.duration < np.inf else 0.0
    # The record says nothing about what happens long after its own length.
    after = max(min(4 / float(np.median(rates)), 2 * model.sampling.span), end / 2)
    spacing = np.linspace(0, 1, 121) ** 1.5
    return np.unique(np.r_[end * spacing[::2], end + after * spacing])
