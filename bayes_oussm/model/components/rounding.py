"""The error of rounding, as the least noise of a series that could otherwise collapse onto its ties.

Heavy tails and outliers let a fit pass exactly through equal values at little cost for the rest, so that the
likelihood grows without bound as the noise vanishes. Normal noise cannot do that. But beside a tie, the
few replicates that differ by one last digit put a cliff next to zero noise, at which NUTS diverges.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import Namespace
from bayes_oussm.data.observations import Observations
from bayes_oussm.model.component import Component
from bayes_oussm.model.parameter import Values
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import subject_codes
from bayes_oussm.model.ties import ALIKE, FEW, exact_values, last_digit, occasions, replicate_pairs
from bayes_oussm.text import listed

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

COMMON = 0.2  # the share of a series' values that equal the one before


def rounding_steps(
    given: Observations, data: Observations, free: np.ndarray, robust: np.ndarray
) -> list[float]:
    """The last digit of each series that needs a floor, and else 0. `data` have their ties counted once.

    `free` are the series whose noise is estimated, and `robust` those with heavy tails or outliers.
    """
    steps, occasion, subject = np.zeros(len(free)), occasions(data), subject_codes(data, data.subjects)
    blank = np.isnan(data.values)
    partly_tied = (blank & ~np.isnan(given.values))[~blank.all(axis=1)].any()
    exact = (
        exact_values(data)
        if data.known_sd is None
        else np.where(data.known_sd > 0, np.nan, exact_values(data))
    )
    for i in np.flatnonzero(free & (robust | partly_tied)):
        values = exact[:, i]
        (before, after), seen = replicate_pairs(values, occasion), np.flatnonzero(~np.isnan(values))
        equal = seen[1:][(np.diff(values[seen]) == 0) & (np.diff(subject[seen]) == 0)]
        tied = equal if len(equal) >= COMMON * len(seen) else after[values[after] == values[before]]
        cells = tied if robust[i] and len(tied) else after if partly_tied and len(after) <= FEW else []
        if len(cells) and (step := np.median(last_digit(values, occasion)[cells])) > ALIKE * np.nanstd(
            values
        ):
            steps[i] = step
    return steps.tolist() if steps.any() else []


@dataclass(frozen=True)
class Rounding(Component):
    """`noise_var` includes the rounding, as it does for any series, and `noise_sd` is what lies beyond."""

    rounding: Sequence[float] = ()  # the step of each series, or nothing

    @property
    def variance(self) -> np.ndarray:
        return np.square(self.rounding or 0.0) / 12

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        return {"noise_var": values["noise_var"] + self.variance} if self.rounding else {}

    def values(self, model: Specification, points: Point) -> Values:
        return {"noise_sd": np.sqrt((points.noise_var - self.variance).clip(0))} if self.rounding else {}

    def sentences(self, model: Specification) -> Iterator[str]:
        if self.rounding:
            yield f"The noise variance of {self._named(model)} was at least that of rounding, step² / 12."

    def warnings(self, model: Specification) -> Iterator[str]:
        if self.rounding:
            advice = (
                " If the ties are a detection limit, mark them as censored. If most values are equal, trust "
                "the rates of the plain Gaussian model more."
            ) * ("student_t" in model.families or model.options.outliers)
            yield (
                f"Since some values are tied, those of {self._named(model)} are taken as rounded: the noise "
                f"variance is at least step² / 12.{advice}"
            )

    def _named(self, model: Specification) -> str:
        steps = zip(model.data.series, self.rounding, strict=True)
        return listed([f"{name} (step {step:.3g})" for name, step in steps if step])
