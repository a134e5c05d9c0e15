"""The posterior of one factor in one series, in coordinates that make it nearly normal.

The values and the priors' scales can be inputs of the compiled density, so that one model serves every series
that is observed at the same times.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from bayes_oussm.arrays import Tensor
from bayes_oussm.fitting.bfgs import optimiser
from bayes_oussm.fitting.coordinates import information
from bayes_oussm.fitting.importance import WIDER, Ellipsoid, Weighted, importance_sample, stretched
from bayes_oussm.fitting.posterior_space import OPEN
from bayes_oussm.graph.densities import log_densities
from bayes_oussm.graph.lowering import lower
from bayes_oussm.graph.machine import INPUT, Function
from bayes_oussm.model.baseline import Baseline
from bayes_oussm.model.components.free_start import WIDTH
from bayes_oussm.model.dynamics.forms import Rotatable
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import Priors
from bayes_oussm.model.pymc_model import build
from bayes_oussm.model.specification import Specification

_SCALES = ("series_mean", "series_sd", "mean_sd")
_STARTS = {"df": math.log(8.0), "size": 5.0, "share": -4.0, "sd": 5.0, "spread": 3.0}
SAME_MODE = 1.0  # standard deviations
LONG = 100  # values, from which the funnel of `_faint` is too narrow to be found unaided
DEPTH = 6.0  # log units within which a second mode gets draws of its own


def suits(model: Specification) -> bool:
    """Whether `SeriesSpace` can hold this model. It takes the loading as positive, as a default prior may."""
    signed = [name for name in model.priors.replaced if name != "theta_diagonal"]
    return (
        (model.factors, len(model.data.series), len(model.subjects) < 2) == (1, 1, True)
        and "theta_diagonal" in model.parameters
        and not any("factor" in model.parameters[name].coords for name in signed)
    )


class SeriesSpace:
    """The log of the rate; the log of the size of an innovation, and the angle that splits it between shocks
    and noise; and the terms of the mean in units of their errors, given those.

    With `shared`, the `model` lends only its times and options, and `use` gives the series.
    """

    def __init__(self, model: Specification, *, shared: bool) -> None:
        self.model, self.places, self.size = model, {}, 0
        for name, own in model.parameters.items():
            self.places[name] = self.size + np.arange(math.prod(own.shape)).reshape(own.shape)
            self.size += math.prod(own.shape)
        terms, rows = len(model.regression.terms), len(model.rows.times)
        x = pt.vector(shape=(length := self.size + len(_SCALES) + 1 + terms + rows,))
        parts = np.split(np.arange(length), self.size + np.cumsum([0, 1, 1, 1, 1 + terms]))[1:]
        *scales, centres, values = (x[part] for part in parts)
        if shared:
            model = model.changed(priors=replace(model.priors, **dict(zip(_SCALES, scales, strict=True))))
        built = build(model, engine="kernel")
        free, log_jacobian = self._values(model, x, centres)
        given = {
            rv: pt.specify_shape(free[name], model.parameters[name].shape) if rv.ndim else free[name]
            for name, rv in built.free.items()
        }
        prior, likelihood = log_densities(built.model, given)
        if shared:
            data = built.model.rvs_to_values[built.model["y"]]
            given[data] = pt.specify_shape(values[:, None], (rows, 1))
        self._fields = [name for name, _ in built.point.items()]
        outputs = [prior + likelihood, *(pt.as_tensor(built.point[name]) for name in self._fields)]
        value, *fields = graph_replace(outputs, given, strict=False)
        value = value + log_jacobian
        density = lower(x, length, [value, pt.grad(value, x)[: self.size]])
        # The machine overwrites only as much of its input as it is given, and the rest holds the series.
        self._density, self._draws = (
            replace(each, inputs=self.size) for each in (density, lower(x, length, [value, *fields]))
        )

    def _values(self, model: Specification, x: Tensor, centres: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The free variables, and the log of the Jacobian up to a constant."""
        parts, sd = {name: x[place] for name, place in self.places.items()}, model.priors.series_sd
        gap, size = model.priors.gap, sd * pt.exp(parts["loadings"][0])
        rate = pt.exp(parts["theta_diagonal"]) / gap
        values, logs = {"theta_diagonal": rate}, [parts["theta_diagonal"], parts["loadings"]]
        shocks, noise, lost = size, 0.3 * sd, -pt.expm1(-rate * gap)
        if "noise_sd" in parts:  # As in the filter's steady state. Half the angle has the tangent t.
            t = pt.sigmoid(pt.sinh(parts["noise_sd"]))
            cos, sin = (1 - t**2) / (1 + t**2), 2 * t / (1 + t**2)
            rest = pt.sqrt(1 - ((1 - lost) * sin) ** 2)
            shocks, noise = size * cos * rest, size * sin
            values["noise_sd"] = noise
            turn = t * (1 - t) / (1 + t**2) * (1 - ((1 - lost) * sin**2) ** 2) / rest
            logs += [parts["loadings"], pt.log(turn * pt.cosh(parts["noise_sd"]))]
        assert isinstance(model.form, Rotatable)
        diffusion = model.form.diffusion(pt.specify_shape(rate[None], (1, 1)))[0]
        unit = pt.sqrt(2 * rate / -pt.expm1(-2 * rate * gap) / diffusion)
        values["loadings"] = (shocks * unit)[None]
        logs.append(pt.log(unit))

        # The error of a term follows the spectrum at the frequency with which it varies.
        design = np.c_[np.ones(len(model.rows.times)), model.rows.design]
        squares = (design**2).sum(axis=0)
        roughness = (np.diff(design, axis=0) ** 2).sum(axis=0) / squares
        # Only a stationary start tells of the mean.
        first = 0.0 if "initial_mean" in parts else 2 * lost / len(design)
        spectrum = noise**2 + shocks**2 / (lost**2 + (1 - lost) * (roughness + first))
        errors = (squares / spectrum + squares / len(design) / model.priors.mean_sd**2) ** -0.5
        for name, which in ("mean", slice(1)), ("coefficients", slice(1, None)):
            if name in parts:
                shape = model.parameters[name].shape
                values[name] = (centres[which] + errors[which] * parts[name].ravel()).reshape(shape)
                logs.append(pt.log(errors[which]))
        if "initial_mean" in parts:  # The first values fix its sum with the mean, however unsure that is.
            pull, prior_sd = values["loadings"][0] / size, WIDTH * model.parameters["initial_mean"].unit
            error = (pull**2 + prior_sd**-2) ** -0.5
            moved = (values["mean"].ravel() - centres[0]) / size if "mean" in parts else 0.0
            values["initial_mean"] = error * (parts["initial_mean"] - error * pull * moved)
            logs.append(pt.log(error))
        for name, own in model.parameters.items():
            if name not in values:
                mapped = OPEN[own.kind].forward(parts[name])
                values[name] = own.centre + own.unit * mapped
                if own.kind != "real":
                    logs.append(pt.log(abs(pt.grad(mapped.sum(), parts[name]))))
        return values, sum(each.sum() for each in logs)

    def use(self, values: np.ndarray, baseline: Baseline, priors: Priors) -> None:
        """Take a series with these `values` from now on. Each thread needs a space of its own."""
        scales = [getattr(priors, name) for name in _SCALES]
        given = np.concatenate([*scales, baseline.means[0], baseline.coefficients[:, 0], values[:, 0]])
        for function in self._density, self._draws:
            function.memory[INPUT + self.size :][: len(given)] = given
        seen = baseline.residuals[~np.isnan(baseline.residuals)]
        kept, self._count = seen[1:] @ seen[:-1] / (seen @ seen), len(seen)
        self._kept, self._white = float(np.clip(kept, 0.1, 0.999)), kept < 3 / math.sqrt(len(seen))

    def modes(self) -> list[Ellipsoid]:
        """From a start with little noise and one with much, highest first."""
        density, found = self._density, []
        for share in (0.1, 0.8)[: 1 + ("noise_sd" in self.places)]:
            x = self._start(share)
            inverse = np.eye(self.size)
            for name in ("theta_diagonal", "loadings"):
                inverse[self.places[name], self.places[name]] = 4 / len(self.model.rows.times)
            value, _ = optimiser()(density.address, density.code, density.memory, x, inverse, 200, 1e-3)
            found += [(value, x)] * bool(np.isfinite(value))
        found.sort(key=lambda mode: -mode[0])
        modes: list[Ellipsoid] = []
        for value, x in found:
            if modes and (
                value < found[0][0] - DEPTH
                or np.linalg.norm(np.linalg.solve(modes[0].root.T, x - modes[0].centre)) < SAME_MODE
            ):
                continue
            values, vectors = np.linalg.eigh(information(density, x, np.eye(self.size)))
            modes.append(Ellipsoid(x, (vectors / np.sqrt(np.maximum(values, 0.5))).T))
        return modes

    def _start(self, share: float) -> np.ndarray:
        """With about this `share` of an innovation's variance as noise."""
        x = np.zeros(self.size)
        for name, own in self.model.parameters.items():
            x[self.places[name]] = _STARTS.get(own.kind, 0.0)
        x[self.places["theta_diagonal"]] = math.log(-math.log(self._kept) * (1 - share))
        x[self.places["loadings"]] = math.log(1 - self._kept**2) / 2
        if "noise_sd" in self.places:
            x[self.places["noise_sd"]] = -math.asinh(math.log(1 / math.tan(math.asin(share**0.5) / 2) - 1))
        return x

    def _faint(self, mode: Ellipsoid, rate: float) -> Ellipsoid:
        """Around a signal of this `rate` per gap that is just too faint to show.

        Nearly white data allow any rate for such a one, in a funnel that holds no mode to find it by.
        """
        x, sds = mode.centre.copy(), np.linalg.norm(mode.root, axis=0)
        slow, angle = self.places["theta_diagonal"], self.places["noise_sd"]
        shocks = math.sqrt(rate * math.sqrt(rate / self._count))
        x[slow], x[angle] = math.log(rate), math.asinh(-math.log(shocks))
        sds[slow], sds[angle] = 1.0, 1 / np.cosh(x[angle])
        return Ellipsoid(x, np.diag(sds))

    def sample(self, wanted: int, seed: int) -> tuple[Point, Weighted] | None:
        """Weighted points of the posterior; None if no mode was found."""
        if not (modes := self.modes()):
            return None
        for name, wider in (("noise_sd", 1.0), ("theta_diagonal", WIDER))["noise_sd" not in self.places :]:
            modes = [
                stretched(self._draws, mode, np.eye(self.size)[self.places[name].item()], wider)
                for mode in modes
            ]
        if self._white and self._count >= LONG and "noise_sd" in self.places:
            modes += [self._faint(modes[0], rate) for rate in np.geomspace(1 / self._count, 0.3, 4)]
        drawn = importance_sample(self._draws, modes, wanted, seed)
        return _points(self._fields, self._draws, drawn.results), drawn


def _points(names: list[str], function: Function, results: np.ndarray) -> Point:
    shapes, fields, first = function.shapes[1:], {}, 0
    for name, shape in zip(names, shapes, strict=True):
        fields[name] = results[:, first : first + math.prod(shape)].reshape(len(results), *shape)
        first += math.prod(shape)
    return Point(**fields)
