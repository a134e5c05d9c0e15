"""The mean of the signal: each subject's level, and the terms of a regression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import Namespace
from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.errors import InputError, one_of
from bayes_oussm.kalman.process import Process
from bayes_oussm.model.component import Component, Dims
from bayes_oussm.model.parameter import Coords, DefaultPrior, Parameter, Values, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import MEAN_WIDTH
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.rows import Rows

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

_WORDS = {
    "separate": "its own mean",
    "pooled": "its own mean, drawn from a normal population",
    "shared": "the same mean as the others",
}


def _level_prior(model: Specification) -> DefaultPrior:
    """For the mean, and for what a typical value of a term adds to it."""
    return scaled("Normal", model.priors.mean_sd / model.priors.series_sd)


@dataclass(frozen=True)
class Means(Component):
    """Pooled levels are further states, which the filter integrates out."""

    means: str = "separate"

    def __post_init__(self) -> None:
        one_of("means", self.means, tuple(_WORDS))

    def check(self, model: Specification) -> None:
        if self.means == "pooled" and len(model.subjects) < 2:
            raise InputError(
                'means="pooled" needs two subjects or more: name their column with --subject (subject=).'
            )
        if self.means == "pooled" and model.factors + (p := len(model.data.series)) > MAX_FACTORS:
            raise InputError(
                f'means="pooled" needs a level for each series beside the factors: {p} + {model.factors} '
                f'is past the limit of {MAX_FACTORS}. Use fewer series, or means="separate".'
            )

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        priors, words = model.priors, "normal around the series' mean, with 2.5 times its sd"
        coords = model.over(*self.dims(model)["mean"])
        mean = Parameter(coords, "real", _level_prior(model), words, priors.series_sd, priors.series_mean)
        found = {"mean": mean.partly_held("mean", model.held("mean"))}
        if self.means == "pooled":
            prior = scaled("HalfNormal", 1.0), "half-normal, with the series' whole sd as scale"
            found["mean_sd"] = Parameter(coords, "sd", *prior, priors.mean_sd / MEAN_WIDTH, tabulated=True)
        return found

    def count(self, model: Specification) -> int:
        return int((np.isnan(model.held("mean")) & ~model.unseen).sum()) + self.further_states(model)

    def dims(self, model: Specification) -> Dims:
        own = ("subject",) * bool(model.subjects and self.means == "separate")
        return {"mean": (*own, "series")} | ({"mean_sd": ("series",)} if self.means == "pooled" else {})

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        return {"mean": values["mean"] + np.zeros(model.baseline.means.shape)}

    def restored(self, model: Specification, reported: Values) -> Values:
        return {"mean": reported["mean"].reshape(-1, *model.baseline.means.shape)}

    def starts(self, model: Specification, point: Point) -> Values:
        baseline = model.baseline
        return {"mean": baseline.means} | ({"mean_sd": baseline.level_sd} if self.means == "pooled" else {})

    def further_states(self, model: Specification) -> int:
        return len(model.data.series) * (self.means == "pooled")

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        process = process._replace(mean=point.mean.take(rows.level, axis=0))
        return process.with_levels(point.mean_sd, xp) if "mean_sd" in point else process

    def sentences(self, model: Specification) -> Iterator[str]:
        if model.subjects:
            yield f"Each subject had its own latent path, and {_WORDS[self.means]}."


@dataclass(frozen=True)
class Coefficients(Component):
    regression: Regression

    def coords(self, model: Specification) -> Coords:
        return {"term": self.regression.terms} if self.regression.terms else {}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        if not self.regression.terms:
            return {}
        words = "normal around zero, with 2.5 times the series' sd per root mean square of the term"
        unit = model.priors.series_sd / np.array(self.regression.scales)[:, None]
        return {
            "coefficients": Parameter(model.over("term", "series"), "real", _level_prior(model), words, unit)
        }

    def count(self, model: Specification) -> int:
        return len(self.regression.terms) * len(model.data.series)

    def starts(self, model: Specification, point: Point) -> Values:
        return {"coefficients": model.baseline.coefficients} if self.regression.terms else {}

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        if "coefficients" not in point:
            return process
        return process._replace(mean=process.mean + rows.design @ point.coefficients)

    def sentences(self, model: Specification) -> Iterator[str]:
        if terms := ", ".join(self.regression.terms):
            noun = "terms" if len(self.regression.terms) > 1 else "term"
            yield f"The mean also had the {noun} {terms}, estimated together with the dynamics."
