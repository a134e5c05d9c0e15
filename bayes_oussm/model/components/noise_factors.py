"""Noise that the series of one row share, such as a batch or a common denominator.

Each row adds Λ f to η, for standard normal f that are drawn anew. They are states that forget everything.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import Namespace
from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.kalman.process import Process
from bayes_oussm.model.component import Component, Remedy, Symptom
from bayes_oussm.model.parameter import Coords, Parameter, Values, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification


@dataclass(frozen=True)
class NoiseFactors(Component):
    noise_factors: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise_factors", whole_number("noise_factors", self.noise_factors, least=0))

    def check(self, model: Specification) -> None:
        if (k := self.noise_factors) >= (p := len(model.data.series)):
            raise InputError(f"noise_factors must be below the number of series, which is {p}, but is {k}.")
        if k and model.state_size > MAX_FACTORS:
            raise InputError(
                f"The factors, the noise_factors and any pooled levels are {model.state_size} states, past "
                f"the limit of {MAX_FACTORS}."
            )

    def coords(self, model: Specification) -> Coords:
        return {"noise_factor": np.arange(1, self.noise_factors + 1)} if self.noise_factors else {}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        coords, prior = model.over("series", "noise_factor"), scaled("Normal", 1.0)
        words, unit = "normal, with the series' sd as scale", model.priors.series_sd[:, None]
        loadings = Parameter(coords, "real", prior, words, unit, rotates=True, tabulated=True)
        return {"noise_loadings": loadings} if self.noise_factors else {}

    def count(self, model: Specification) -> int:
        return min(self._counts(model))

    def unidentified(self, model: Specification) -> tuple[str, ...]:
        entries, told = self._counts(model)
        return ("noise_loadings", "noise_var") if entries > told else ()

    def _counts(self, model: Specification) -> tuple[int, int]:
        """Λ's entries less its rotations, and those of Λ Λᵀ that the series' own noise cannot stand for."""
        p, k = len(model.data.series), self.noise_factors
        normal = np.isnan(model.held("noise_sd")) & (np.array(model.families) != "student_t")
        return p * k - k * (k - 1) // 2, p * (p + 1) // 2 - int(normal.sum())

    def canonical(self, model: Specification, points: Point) -> Values:
        """Along the principal axes of the standardised noise, each with its largest loading positive."""
        if not self.noise_factors:
            return {}
        sd = model.priors.series_sd[:, None]
        axes, sizes, _ = np.linalg.svd(points.noise_loadings / sd, full_matrices=False)
        loadings = axes * sizes[:, None, :]
        # The direction that the stack has most in common, whatever each point's sign.
        common = np.linalg.svd(loadings.T, full_matrices=False)[0][..., 0]
        common *= np.sign(np.take_along_axis(common, np.abs(common).argmax(axis=1)[:, None], axis=1))
        signs = np.where((loadings * common.T).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
        return {"noise_loadings": sd * loadings * signs}

    def starts(self, model: Specification, point: Point) -> Values:
        """From the principal components of the changes between rows, in which noise counts twice."""
        if not self.noise_factors:
            return {}
        from scipy.sparse.linalg import svds

        sd, k = model.baseline.dynamic_sd, self.noise_factors
        changes = np.nan_to_num(np.diff(model.baseline.dynamic / sd, axis=0))
        # The last rows give it full rank, since Λ = 0 is a saddle.
        changes = np.vstack([changes / np.sqrt(4 * len(changes)), 0.05 * np.eye(k + 1, len(sd))])
        _, sizes, axes = svds(changes, k, rng=0)
        return {"noise_loadings": sd[:, None] * axes.T * sizes}

    def nested(self, model: Specification) -> Mapping[str, object]:
        return {"noise_factors": 0} if self.noise_factors else {}

    def further_states(self, model: Specification) -> int:
        return self.noise_factors

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        if "noise_loadings" not in point:
            return process
        return process.with_states("white_loadings", point.noise_loadings, xp)

    def sentences(self, model: Specification) -> Iterator[str]:
        if k := self.noise_factors:
            yield (
                f"The series of a row also shared the noise Λ f, which was added to η: f held {k} standard "
                f"normal noise factor{'s' * (k > 1)}, drawn anew for each row."
            )

    def warnings(self, model: Specification) -> Iterator[str]:
        if self.unidentified(model):
            yield (
                f"With {len(model.data.series)} series, the data tell only the whole covariance of the "
                "noise, and not how it splits into noise_loadings and noise_var. The rates are not affected."
            )

    def remedies(self, model: Specification) -> Mapping[Symptom, Remedy]:
        more = self.noise_factors + 1
        if more >= len(model.data.series) or model.state_size >= MAX_FACTORS:
            return {}
        option = f"--noise-factors {more} (noise_factors={more})"
        why = "if the series of a sample share noise, as from a batch or a common denominator"
        fewer = " in place of a factor" * (model.factors > 1)
        changes = {"noise_factors": more}
        return {
            "fast mode": Remedy(changes, f"{option}{fewer}, {why}"),
            "correlated residuals": Remedy(changes, f"{option} {why}"),
        }

    def ranked(self, model: Specification, points: Point) -> dict[str, np.ndarray]:
        if not self.noise_factors:
            return {}
        series, shared = model.data.series, points.noise_loadings @ points.noise_loadings.mT
        pairs = zip(*np.triu_indices(len(series)), strict=True)
        return {f"shared_noise[{series[i]}, {series[j]}]": shared[:, i, j] for i, j in pairs}
