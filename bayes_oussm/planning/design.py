"""Planning when to sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import ages_in
from bayes_oussm.data.clock import time_index
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.planning import findings
from bayes_oussm.planning.pilots import positive, prepare
from bayes_oussm.planning.precision import RESOLVED, Errors, over_draws
from bayes_oussm.planning.schedules import EQUAL, LEAST_SAMPLES, Limits, loss, samples_needed, search
from bayes_oussm.planning.simulated import power
from bayes_oussm.results.fit import Fit

MAX_SAMPLES = 100_000
SIMULATED_DRAWS = 8


@dataclass(frozen=True, eq=False)
class Design:
    """How precisely each schedule would measure each rate.

    Attributes
    ----------
    table : DataFrame
        One row for each (schedule, mode), fastest mode first: the pilot's `rate`, its expected standard error
        `rate_se`, their ratio `relative_error`, and `p_resolved`, the share of the pilot's draws in which
        that is at most a half. An error is infinite where the rate is not identified.
    schedules : dict of ndarray
        The times of "equal", "random", "burst", "proposed" and, if given, "own", counted from the first
        sample.
    needed : DataFrame or None
        What `precision` takes, by mode: the `samples` within the same span, NaN if out of reach; or the
        `extended_samples` and `extended_span` of the proposed schedule, continued or cut short at the same
        pace, which are NaN with an event.
    precision : float or None
    time_unit : str or None
    warnings : tuple of str
        Rates that cannot be resolved and errors that cannot be trusted, with what to try.
    event : dict or None
        A planned event's `name`, `start`, `end` and `dose`, and how many of the proposed samples lie
        `before`, `during` and `after` it. One at its very start comes before it.
    effect : DataFrame indexed by schedule, or None
        The `relative_error` of the event's size: the response as it ends, over all series in their sds.
    power : DataFrame indexed by schedule, or None
        For a `slowing`: the `log_ratio_se` of a fit with ``changing="trend"``, the chance that it finds the
        change with a probability of 0.95 (`power`), and that chance if only the speed may change
        (`power_speed_only`).
    """

    table: pd.DataFrame
    schedules: dict[str, np.ndarray]
    needed: pd.DataFrame | None
    precision: float | None
    time_unit: str | None
    warnings: tuple[str, ...]
    event: dict[str, Any] | None = None
    effect: pd.DataFrame | None = None
    power: pd.DataFrame | None = None

    def __repr__(self) -> str:
        times, unit = self.schedules["proposed"], self.time_unit or "time unit"
        rows = {name: self.table.loc[name, "relative_error"].map(findings.percent) for name in self.schedules}
        table = pd.DataFrame({"rate": self.table.loc["proposed", "rate"].map("{:.3g}".format)} | rows)
        first = ", ".join(f"{time:.5g}" for time in times[:12]) + f", ... {times[-1]:.6g}" * (len(times) > 12)
        lines = [
            f"Expected relative error of each rate (per {unit}) with {len(times):,} samples",
            table.reset_index().to_string(index=False),
            f"Proposed times: {first}",
        ]
        if self.event is not None and self.effect is not None:
            lines += findings.about_event(self.event, self.effect["relative_error"], times)
        if self.power is not None:
            lines += [
                "The power to detect the change of speed",
                self.power.reset_index().to_string(index=False, float_format="{:.2f}".format),
            ]
        if self.needed is not None and self.precision is not None:
            needed = self.needed.reset_index().to_string(
                index=False, na_rep="-", float_format="{:.6g}".format
            )
            lines += [f"An error of {100 * self.precision:.3g}% takes", needed]
        return "\n".join([*lines, *(f"- {warning}" for warning in self.warnings)])


def design(
    pilot: Fit | Parameters,
    samples: int,
    span: float,
    *,
    min_gap: float | None = None,
    precision: float | None = None,
    times: Any = None,
    modes: Sequence[int] | None = None,
    draws: int = 32,
    seed: int = 0,
    event: str | None = None,
    effect: float | Sequence[float] | None = None,
    start: float | None = None,
    duration: float | None = None,
    dose: float | None = None,
    exposure: float | None = None,
    window: float | None = None,
    slowing: float | None = None,
) -> Design:
    """Compare schedules by the precision that they give each rate, and propose a better one.

    The errors come from the exact Fisher information of one subject, with all other parameters estimated too
    and no noise variance below zero. See docs/background/design.md.

    Parameters
    ----------
    pilot : Fit or Parameters
        A fit of earlier data, or a guess. A posterior is averaged over. Counts are approximated; small
        ones, Student t, outliers and censored cells are refused.
    samples : int
        The number of times at which all series are measured.
    span : float
        The most time from the first sample to the last, in the unit of the pilot's rates.
    min_gap : float, optional
        The least gap. All times are then multiples of it, such as whole days for 1.
    precision : float, optional
        A wanted relative error, such as 0.2, for which to find the number of samples.
    times : array_like, optional
        A schedule of your own to compare, as numbers or dates. It need not keep to the limits.
    modes : sequence of int, optional
        The modes that the proposal is to serve, where 1 is the fastest. All by default.
    draws : int
        How many of a posterior's draws to average over.
    seed : int
        For the random schedule.
    event : str, optional
        An event that the pilot has fitted, to be given once. The proposal then serves its size too.
    effect : float or sequence of float, optional
        In place of `event`, a guess in the factors' stationary sds: the jump of a pulse or, with a
        `duration`, the level that a course leads to.
    start : float, optional
        The event's time from the first sample; a quarter of the span by default.
    duration, dose : float, optional
        By default those that were typical of the event.
    exposure : float, optional
        The reads, effort or trials of each planned count; the pilot's median by default.
    window : float, optional
        Each sample is the mean over a window of this width. They do not overlap, so `min_gap` is at least
        that. The errors then come from simulated records. Not with `precision` or an event.
    slowing : float, optional
        The speed at the end of the record over that at its start, such as 0.25, for which to give the
        `power`.

    Examples
    --------
    >>> guess = Parameters(theta=[[2.0]], loadings=[[2.0]], noise_var=0.1, mean=0.0)
    >>> plan = design(guess, samples=200, span=730, min_gap=0.25)
    >>> errors = plan.table["relative_error"]
    >>> bool(errors["proposed", 1] < 0.3 < errors["equal", 1])
    True
    """
    if window := 0.0 if window is None or window == 0 else positive("window", window):
        if precision is not None or event is not None or effect is not None:
            raise InputError("A design with window cannot be combined with precision, event or effect.")
        min_gap = max(window, 0.0 if min_gap is None else positive("min_gap", min_gap))
    if slowing is not None and not 1e-3 <= positive("slowing", slowing) <= 1e3:
        raise InputError(f"slowing is a ratio of speeds from 0.001 to 1000, such as 0.25, not {slowing!r}.")
    limits = _limits(samples, span, min_gap)
    planned = {"event": event, "effect": effect, "start": start, "duration": duration, "dose": dose}
    judged, described, assumed = prepare(pilot, draws, exposure, limits, planned)
    rates = pilot.rates()["rate"].to_numpy()
    served = _served(modes, len(rates))
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    time_unit = pilot.data.time_unit if isinstance(pilot, Fit) else None
    own = None if times is None else _own(times, time_unit, pilot.data if isinstance(pilot, Fit) else None)
    if precision is not None and positive("precision", precision) >= 1:
        raise InputError(f"precision is a relative error below 1, such as 0.2 for 20%, not {precision!r}.")

    with one_blas_thread():
        patterns = [EQUAL, limits.burst, *search(judged, limits, served)]
        candidates = np.stack([limits.random(rng), *map(limits.times, patterns)])
        if window:  # The proposals were found for instants, and are judged as means.
            judged = replace(judged.thinned(SIMULATED_DRAWS), window=window)
        errors = judged.errors(candidates)
        expected = errors.expected
        best = int(loss(errors.wanted(served)).argmin())
        chosen = {"equal": 1, "random": 0, "burst": 2, "proposed": best}
        schedules = {name: candidates[i] for name, i in chosen.items()}
        results = {name: Errors(*(field[:, [i]] for field in errors)) for name, i in chosen.items()}
        if own is not None:
            schedules["own"], results["own"] = own, judged.errors(own[None])

        unit, needed = time_unit or "time unit", None
        warnings = findings.about_resolution(
            rates, judged, limits, expected[best], expected.min(axis=0), unit
        )
        warnings += findings.about_approximation(judged, limits, results["proposed"], unit)
        if precision is not None:
            counts, floor, most = samples_needed(judged, limits, served, expected[best], precision)
            # A longer study does not repeat its event.
            longer = (expected[best] / precision) ** 2 * (1.0 if described is None else np.nan)
            needed = _needed(counts, longer, schedules["proposed"])
            warnings += findings.about_precision(precision, counts, floor, most)
    sizes = None
    if described is not None:
        begun, ended = np.searchsorted(schedules["proposed"], [described["start"], described["end"]], "right")
        described |= {
            "before": int(begun),
            "during": int(ended - begun),
            "after": int(limits.samples - ended),
        }
        by_schedule = {name: over_draws(errors.effect).item() for name, errors in results.items()}
        sizes = pd.Series(by_schedule, name="relative_error").rename_axis("schedule").to_frame()
    said, powers = (*warnings, *assumed), None
    if slowing is not None:
        some = judged.thinned(SIMULATED_DRAWS).processes
        powers = pd.DataFrame(
            {name: power(some, x, judged.window, slowing) for name, x in schedules.items()}
        ).T.rename_axis("schedule")
    return Design(
        _table(rates, results), schedules, needed, precision, time_unit, said, described, sizes, powers
    )


def guess(rates: Sequence[float], noise_share: float, *, one_series: bool) -> Parameters:
    """Independent factors of equal variance, each seen in a series of its own or all summed in one."""
    speeds = np.array([positive("A rate", rate) for rate in rates])
    if not 0 <= noise_share < 1:
        raise InputError(
            f"The noise is a share of each series' variance, from 0 to below 1, not {noise_share}."
        )
    weights = np.full((1, len(speeds)), len(speeds) ** -0.5) if one_series else np.eye(len(speeds))
    return Parameters(np.diag(speeds), weights * np.sqrt(2 * speeds * (1 - noise_share)), noise_share, 0.0)


def _table(rates: np.ndarray, results: dict[str, Errors]) -> pd.DataFrame:
    relative = np.concatenate([errors.expected[0] for errors in results.values()])
    resolved = np.concatenate([(errors.rate[:, 0] <= RESOLVED).mean(axis=0) for errors in results.values()])
    index = pd.MultiIndex.from_product([list(results), range(1, len(rates) + 1)], names=["schedule", "mode"])
    rate = np.tile(rates, len(results))
    columns = {"rate": rate, "rate_se": rate * relative, "relative_error": relative, "p_resolved": resolved}
    return pd.DataFrame(columns, index=index)


def _needed(counts: np.ndarray, factor: np.ndarray, proposed: np.ndarray) -> pd.DataFrame:
    """At a steady pace, the information grows in proportion to the length of the study."""
    extended = np.where(
        np.isfinite(factor), np.maximum(np.ceil(factor * len(proposed)), LEAST_SAMPLES), np.nan
    )
    columns = {
        "samples": counts,
        "extended_samples": extended,
        "extended_span": extended / len(proposed) * proposed[-1],
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(counts) + 1, name="mode"))


def _limits(samples: int, span: float, min_gap: float | None) -> Limits:
    limits = Limits(
        whole_number("samples", samples, least=LEAST_SAMPLES, most=MAX_SAMPLES),
        positive("span", span),
        None if min_gap is None else positive("min_gap", min_gap),
    )
    if limits.min_gap and limits.span / limits.min_gap > 1e12:
        raise InputError(f"min_gap is {min_gap:g}, less than a trillionth of the span. Leave it out.")
    if limits.samples > limits.slots:
        raise InputError(
            f"{samples} samples do not fit into a span of {span:g} with a least gap of {min_gap:g}: "
            f"at most {limits.slots} do."
        )
    return limits


def _served(modes: Sequence[int] | None, factors: int) -> np.ndarray:
    if modes is None:
        return np.arange(factors)
    if np.ndim(modes) != 1 or not len(modes):
        raise InputError(f"modes must be a list of mode numbers, such as [1], not {modes!r}.")
    return np.unique([whole_number("A mode", mode, most=factors) for mode in modes]) - 1


def _own(times: Any, time_unit: str | None, data: Observations | None) -> np.ndarray:
    index = time_index(times, time_unit)
    whole_number("The number of times", len(index), least=2, most=MAX_SAMPLES)
    ages = ages_in(getattr(times, "name", None)) if index.dtype.kind == "f" else None
    if data is not None and data.ages is not None and (ages or index.is_monotonic_decreasing):
        clock, index = data, data.as_index(times)
    else:
        first = pd.Index([0.0], name=ages.label) if ages else index[:1]
        clock = as_observations(pd.DataFrame({"y": [0.0]}, index=first), time_unit=time_unit)
    numbers = np.sort(clock.to_numbers(index))
    return numbers - numbers[0]
