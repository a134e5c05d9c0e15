"""How each series is observed: its family, its noise and its shape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.errors import true_or_false
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.methods import check_sweeps
from bayes_oussm.kalman.process import Process
from bayes_oussm.model.component import Component, Dims
from bayes_oussm.model.parameter import Coords, Parameter, Values, distribution, scaled
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.text import listed

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

SHAPES = tuple(dict.fromkeys(family.shape_name for family in FAMILIES.values() if family.shape_name))
_SHAPE_PRIORS = {
    "df": (distribution("Gamma", 2.0, 0.1), "gamma with shape 2 and mean 20"),
    "size": (
        distribution("InverseGamma", 0.5, 0.5),
        "inverse gamma, such that 1/√size is standard half-normal",
    ),
}
_WORDS = {
    "gaussian": "η plus independent normal measurement errors",
    "student_t": "η plus independent Student t measurement errors",
    "poisson": "Poisson counts whose log mean is η plus independent normal noise",
    "negative_binomial": "negative binomial counts whose log mean is η",
    "binomial": "binomial counts whose logit is η plus independent normal noise",
}


@dataclass(frozen=True)
class Noise(Component):
    families: Sequence[str]  # one for each series
    sweeps: bool | None = None  # None is a single pass, until a fit finds that it needs more

    def check(self, model: Specification) -> None:
        if self.sweeps is not None and true_or_false("sweeps", self.sweeps):
            check_sweeps(
                self.families, outliers=model.options.outliers, censored=bool(np.any(model.data.censored))
            )

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        words, sd = "half-normal, with the series' sd as scale", model.priors.series_sd
        noise = Parameter(model.over("series"), "sd", scaled("HalfNormal", 1.0), words, sd)
        return {"noise_sd": noise.partly_held("noise_sd", model.held("noise_sd"))}

    def count(self, model: Specification) -> int:
        return int(np.isnan(model.held("noise_sd")).sum())

    def dims(self, model: Specification) -> Dims:
        return {"noise_var": ("series",)}

    def fields(self, model: Specification, values: Values, xp: Namespace) -> Values:
        return {"noise_var": values["noise_sd"] ** 2}

    def values(self, model: Specification, points: Point) -> Values:
        return {"noise_sd": np.sqrt(points.noise_var)}

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        known_var = process.known_var if rows.known_sd is None else rows.known_sd**2
        return process._replace(
            known_var=known_var, log_exposure=None if rows.exposure is None else rows.offset
        )

    def sentences(self, model: Specification) -> Iterator[str]:
        data, measurement = model.data, model.measurement
        for family in dict.fromkeys(self.families):
            own = [name for name, its in zip(data.series, self.families, strict=True) if its == family]
            whose = "" if len(own) == len(data.series) else f" of {listed(own)}"
            yield f"The observations{whose} were {_WORDS[family]}."
        if measurement.usual_exposure is not None:
            exposure = data.source.exposure or ("exposure" if data.exposure is not None else "depth")
            if measurement.trials.any():
                yield f"Each sample's {exposure} was its number of trials."
            if (measurement.counts & ~measurement.trials).any():
                yield f"The mean of a count was in proportion to its sample's {exposure}."
        if data.known_sd is not None:
            yield "The squares of the known errors were added to the noise variances."
        if data.censored is not None and (limits := int((data.censored != 0).sum())):
            yield f"Values known only to lie beyond a limit, {limits:,} in all, were treated as censored."


@dataclass(frozen=True)
class Shapes(Component):
    """Student t's `df` and the negative binomial's `size`, each over the series that have it."""

    def coords(self, model: Specification) -> Coords:
        series = np.array(model.data.series)
        return {f"{name}_series": series[own].tolist() for name, own in _owners(model.families).items()}

    def parameters(self, model: Specification) -> dict[str, Parameter]:
        return {
            name: Parameter(
                model.over(f"{name}_series"), name, *_SHAPE_PRIORS[name], tabulated=True
            ).partly_held(name, model.held(name)[own])
            for name, own in _owners(model.families).items()
        }

    def count(self, model: Specification) -> int:
        return sum(int(np.isnan(model.held(name)).sum()) for name in SHAPES)

    def dims(self, model: Specification) -> Dims:
        return {name: (f"{name}_series",) for name in _owners(model.families)}

    def starts(self, model: Specification, point: Point) -> Values:
        sd = model.baseline.dynamic_sd
        usual = {"df": np.full(len(sd), 6.0), "size": 1 / np.maximum(point.noise_var, 0.02 * sd**2)}
        return {name: usual[name][own] for name, own in _owners(model.families).items()}

    @staticmethod
    def add(process: Process, point: Point, rows: Rows, xp: Namespace) -> Process:
        shape = family_shape(point, rows.measurement.families)
        return process if shape is None else process._replace(family_shape=shape)


def family_shape(point: Point, families: Sequence[str]) -> ArrayOrTensor | None:
    """Each series' shape, for a point or a stack; zero where its family has none."""
    if not any(name in point for name in SHAPES):
        return None
    return sum(point[name][..., np.cumsum(own) - 1] * own for name, own in _owners(families).items())


def _owners(families: Sequence[str]) -> dict[str, np.ndarray]:
    shapes = np.array([FAMILIES[name].shape_name for name in families])
    return {name: shapes == name for name in SHAPES if name in shapes}
