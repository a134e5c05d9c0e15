"""An Ornstein-Uhlenbeck process of each series' own, beside the factors that they share.

For a few series these are further states. For more, `kalman.lagged` has a filter that is linear in their
number.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.data.limits import MAX_FACTORS, MAX_LAGS
from bayes_oussm.errors import InputError, true_or_false, whole_number
from bayes_oussm.kalman.process import Process
from bayes_oussm.model.component import Component, Dims, Remedy, Symptom
from bayes_oussm.model.components.families import Noise
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.model.parameter import Parameter, Values, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

FEW = 12  # states in all, up to which the exact filter is always used
SLOWEST = 0.01  # of an own rate in the search for the likelihood's maximum, times the span
OPTION = "--idiosyncratic (idiosyncratic=True)"
MEAN, SPREAD, SCORE = "own_log_rate_mean", "own_log_rate_sd", "own_rate_z"


@dataclass(frozen=True)
class OwnProcesses(Component):
    idiosyncratic: bool = False
    filter_lags: int | None = None  # None leaves the filter to the fit, whose own model then has them

    def __post_init__(self) -> None:
        object.__setattr__(self, "idiosyncratic", true_or_false("idiosyncratic", self.idiosyncratic))
        if self.filter_lags is not None:
            object.__setattr__(
                self, "filter_lags", whole_number("filter_lags", self.filter_lags, most=MAX_LAGS)
            )

    def check(self, model: Specification) -> None:
        p, m = len(model.data.series), model.factors
        if not self.idiosyncratic:
            if self.filter_lags is not None:
                raise InputError(f"filter_lags belongs to {OPTION}.")
            return
        if m >= p:
            raise InputError(
                f"With idiosyncratic, factors must be below the number of series, which is {p}, but is {m}."
            )
        if not (options := " and ".join(_needing_all_states(model))):
            return
        if self.filter_lags is not None:
            raise InputError(
                f"filter_lags cannot be combined with {options}, which only the exact filter has."
            )
        if model.state_size > MAX_FACTORS:
            raise InputError(
                f"idiosyncratic cannot be combined with {options} for {p} series: that takes the exact "
                f"filter, whose limit is {MAX_FACTORS} states, and this model has {model.state_size}."
            )

    def lags(self, model: Specification) -> int | None:
        """Those of the linear filter, if the model takes it."""
        size = model.factors + len(model.data.series) + model.options.noise_factors
        exact = not self.idiosyncratic or size <= FEW or _needing_all_states(model)
        return self.filter_lags or (None if exact else 1)

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        if not self.idiosyncratic:
            return {}
        priors, series, (centre, width) = model.priors, model.over("series"), model.priors.log_rate
        slow, fast = priors.rate_range
        told = rate_information(model)
        words = "half-normal, with the series' sd as scale"

        def sd_unit(earlier: Values) -> ArrayOrTensor:
            """Of a slow process, the data fix the size of the shocks far better than the sd."""
            return priors.series_sd / 2 * (1 + np.e ** -log_rates(earlier) / (2 * priors.gap)) ** 0.5

        noise = model.component(Noise).parameters(model)["noise_sd"]
        pooled = "exponential, with a mean that is the same unknown share of each series' sd"
        return {
            "noise_sd": noise._replace(prior=_pooled, words=pooled, cusp=True),
            MEAN: Parameter(
                {},
                "real",
                scaled("Normal", 1.0),
                f"normal, over the logs of {slow:.3g} to {fast:.3g}",
                width,
                centre,
            ),
            SPREAD: Parameter({}, "spread", scaled("HalfNormal", 1.0), "half-normal with scale 1"),
            SCORE: Parameter(
                series,
                "real",
                scaled("Normal", 1.0),
                None,
                unit_given=lambda x: (1 + x[SPREAD] ** 2 * told) ** -0.5,
            ),
            "own_sd": Parameter(
                series, "sd", scaled("HalfNormal", 1.0), words, priors.series_sd, unit_given=sd_unit
            ),
        }

    def count(self, model: Specification) -> int:
        return 2 * len(model.data.series) * self.idiosyncratic

    def unidentified(self, model: Specification) -> tuple[str, ...]:
        return (MEAN, SPREAD) * self.idiosyncratic

    def dims(self, model: Specification) -> Dims:
        dims: Dims = {"own_rate": ("series",), "own_sd": ("series",), MEAN: (), SPREAD: ()}
        return dims if self.idiosyncratic else {}

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        return {"own_rate": xp.exp(log_rates(values))} if self.idiosyncratic else {}

    def values(self, model: Specification, points: Point) -> Values:
        if not self.idiosyncratic:
            return {}
        return {SCORE: (np.log(points.own_rate) - points[MEAN]) / np.maximum(points[SPREAD], 1e-12)}

    def decode(self, model: Specification, values: Values, xp: Namespace) -> Values:
        """The likelihood knows no population: each rate is free, and the population only describes them."""
        if not self.idiosyncratic:
            return {}
        rate = values[SCORE] ** 2 / model.priors.gap + SLOWEST / model.sampling.span
        logs = xp.log(xp.clip(rate, *model.priors.rate_range))
        return {"own_rate": rate, MEAN: logs.mean()[None], SPREAD: (logs.var()[None] + 0.01) ** 0.5}

    def encode(self, model: Specification, stack: Point, floor: float) -> Values:
        if not self.idiosyncratic:
            return {}
        squares = (stack.own_rate[0] - SLOWEST / model.sampling.span) * model.priors.gap
        return {SCORE: np.sqrt(np.maximum(squares, floor))}

    def starts(self, model: Specification, point: Point) -> Values:
        """Most of what the factors leave of a series, and a rate from its autocorrelation."""
        if not self.idiosyncratic:
            return {}
        x = np.nan_to_num(model.baseline.dynamic / model.baseline.dynamic_sd)
        kept = (x[1:] * x[:-1]).sum(axis=0) / np.maximum(((x[1:] != 0) & (x[:-1] != 0)).sum(axis=0), 1)
        logs = np.log(-np.log(np.sqrt(kept.clip(0.2, 0.9))) / model.priors.gap)
        own_sd = np.sqrt(np.maximum(0.6 * point.noise_var, 0.1 * model.baseline.dynamic_sd**2))
        return {"own_rate": np.exp(logs), "own_sd": own_sd, MEAN: np.r_[logs.mean()], SPREAD: np.r_[0.7]}

    def mean_variance(self, model: Specification, earlier: Values, xp: Namespace) -> ArrayOrTensor | None:
        if not self.idiosyncratic:
            return None
        stretches = 1 + self.fields(model, earlier, xp)["own_rate"] * model.sampling.span / 2
        counting = model.baseline.counting_var * len(model.baseline.means) / model.n_times
        return earlier["own_sd"] ** 2 / stretches + counting

    def moving_states(self, model: Specification) -> int:
        return len(model.data.series) * (self.idiosyncratic and self.lags(model) is None)

    def observed(self, model: Specification, measurement: Measurement) -> Measurement:
        if (lags := self.lags(model)) is None:
            return measurement
        sweeps = model.options.sweeps  # Among so many series, some nearly always have a run of zeros.
        return replace(measurement, lags=lags, sweeps=sweeps is not False, warm_start=sweeps is None)

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        lags = rows.measurement.lags
        return process if lags is None or "own_rate" not in point else process._replace(lags=np.array([lags]))

    def sentences(self, model: Specification) -> Iterator[str]:
        if self.idiosyncratic:
            yield (
                "Each series' signal also held an Ornstein-Uhlenbeck process of its own, with its own rate "
                "and standard deviation. Under the priors, the logs of those rates came from one normal "
                "population."
            )
        if (lags := self.lags(model)) and model.rank:
            averages = ", and given exponential averages of the earlier ones" * (lags > 1)
            yield f"The filter took the series as independent given the last few shared states{averages}."

    def remedies(self, model: Specification) -> Mapping[Symptom, Remedy]:
        if self.idiosyncratic or len(model.data.series) < 2 or model.form.in_series:
            return {}
        most = len(model.data.series) - 1
        changes = {"idiosyncratic": True} | ({"factors": most} if model.factors > most else {})
        fewer = ", and fewer factors" * (model.factors > most)
        return {
            "own dynamics": Remedy(changes, f"{OPTION}, which gives each series a rate of its own{fewer}")
        }

    def ranked(self, model: Specification, points: Point) -> dict[str, np.ndarray]:
        if not self.idiosyncratic:
            return {}
        own = {
            f"{name}[{series}]": points[name][:, i]
            for name in ("own_rate", "own_sd")
            for i, series in enumerate(model.data.series)
        }
        return own | {name: points[name][:, 0] for name in (MEAN, SPREAD)}


def _pooled(parameter: Parameter, earlier: Values) -> Tensor:
    """A series can hardly tell its noise from a faster own process. Wide priors on each noise would all lean
    the same way, and the population of the rates would add that up."""
    from bayes_oussm.graph.lomax import LomaxRV  # It imports PyMC.

    return LomaxRV.rv_op(parameter.unit / 2)


def log_rates(values: Values) -> ArrayOrTensor:
    return values[MEAN] + values[SPREAD] * values[SCORE]


def rate_information(model: Specification) -> np.ndarray:
    """One series fixes its log rate to about 6/√rows, beside its noise and the factors."""
    return np.asarray((~np.isnan(model.data.values)).sum(axis=0) / 36)


def _needing_all_states(model: Specification) -> list[str]:
    """The options in use that the linear filter lacks."""
    options, data = model.options, model.data
    used = {
        "outliers": options.outliers,
        "the family student_t": "student_t" in model.families,
        "censored cells": data.censored is not None and data.censored.any(),
        'means="pooled"': options.means == "pooled",
        "window": options.window is not None,
        'engine="scan"': model.engine == "scan",
    }
    return [name for name, is_used in used.items() if is_used]
