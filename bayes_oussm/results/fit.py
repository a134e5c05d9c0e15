"""What every fit can answer, whether it is one point or a posterior."""

from __future__ import annotations

import math
from abc import abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.dynamics.answers import Dynamics
from bayes_oussm.results.predicting import Predicting
from bayes_oussm.unlisted import Unlisting

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.oussm import OUSSM
    from bayes_oussm.results.checks.check import Check


class Fit(Predicting, Dynamics, Unlisting):
    """A fitted model: a `PointFit` or a `Posterior`. A posterior carries its uncertainty into every answer.

    Attributes
    ----------
    model : OUSSM
    data : Observations
    method : {"mle", "map", "nuts"}
    seed : int
    settings : dict
        The options of the search or the sampler.
    versions : dict
        Of the packages that made the fit.
    warnings : tuple of str
        What limits the fit, and what to try.
    log_likelihood : float
        At the estimate; for a posterior, the highest found. The four criteria are computed from it.
    approximation : dict or None
        None where the likelihood is exact. Else the filter's log-likelihood less an unbiased estimate's: its
        mean `error`, the `error_sd` over plausible parameters, and each estimate's own `standard_error`.
    """

    model: OUSSM
    _unlisted = ("specification", "points", "facts", "best_point", "some_points", "uncertain_points")

    def __init__(self, model: OUSSM, points: Point, facts: dict[str, Any]) -> None:
        self.model, self.data, self.points, self.facts = model, model.data, points, facts
        self.method: str = facts["method"]
        self.seed: int = facts["seed"]
        self.settings: dict[str, Any] = facts["settings"]
        self.versions: dict[str, str] = facts["versions"]
        self.warnings: tuple[str, ...] = tuple(facts["warnings"])
        self.log_likelihood: float = facts["log_likelihood"]
        self.approximation: dict[str, float] | None = facts.get("approximation")

    @property
    def specification(self) -> Specification:
        return self.model.specification

    @property
    def aic(self) -> float:
        """2k - 2 log L."""
        return 2 * self.model.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """k log n - 2 log L, where n counts the rows in which anything was observed."""
        return math.log(self.model.n_times) * self.model.n_parameters - 2 * self.log_likelihood

    @property
    def aic_paper(self) -> float:
        """The AIC without the likelihood's 2π term, as in the paper's tables."""
        return self.aic - self.model.n_cells * math.log(2 * math.pi)

    @property
    def bic_paper(self) -> float:
        """The BIC without the likelihood's 2π term, as in the paper's tables."""
        return self.bic - self.model.n_cells * math.log(2 * math.pi)

    @property
    @abstractmethod
    def idata(self) -> xr.DataTree:
        """The fit's numbers as a plain DataTree."""

    @property
    @abstractmethod
    def best_point(self) -> Point:
        """The one point that stands for the fit."""

    @abstractmethod
    def uncertain_points(self, count: int) -> Point | None:
        """Up to `count` points that show the fit's uncertainty, if it has any."""

    @abstractmethod
    def rates(self, *, level: float = 0.95, subject: str | None = None) -> pd.DataFrame:
        """One row for each eigenvalue of Θ, fastest first."""

    @abstractmethod
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter."""

    @property
    def params(self) -> Parameters:
        """The estimate in the paper's constrained form; for a posterior, its draw of highest density.

        With subjects, these are the population's dynamics and the average of their means. Noise that the
        series share counts with each one's own.
        """
        point, model = self.best_point, self.specification
        mean = point.mean.mean(axis=0, where=~model.unseen)
        shared = StateSpace(model.rows.take(slice(1)), point.replace(noise_scale=None)).shared_noise_var[0]
        return Parameters(point.theta, point.loadings, point.noise_var + shared, mean, point.diffusion)

    def params_of(self, subject: str) -> Parameters:
        """`params` with one subject's mean, speed, amplitude and noise."""
        point, which, rows = (
            self.best_point,
            self.specification.subject_number(subject),
            self.specification.rows,
        )
        speed, amplitude, noise = (
            point[name][which] if name in point else 1.0 for name in ("speed", "amplitude", "noise_scale")
        )
        mean, m = point.mean[which * rows.own_means], len(point.theta)
        if "mean_sd" in point:
            space = StateSpace(rows.take(rows.subject == which), point)
            z = space.signal_loadings
            mean = mean + z[:, m:] @ space.beliefs(smoothing=True).mean[-1, m : z.shape[1]]
        loadings = np.sqrt(speed) * amplitude * point.loadings
        return Parameters(
            speed * point.theta, loadings, noise**2 * self.params.noise_var, mean, point.diffusion
        )

    def some_points(self, count: int | None) -> Point:
        return self.points.thinned(None if count is None else whole_number("draws", count))

    def outliers(self, *, draws: int | None = 400) -> pd.DataFrame:
        """For each observed row, its `time`, any `subject`, and the `probability` that it is unrelated."""
        if not self.model.options.outliers:
            raise InputError(
                "This fit allows no outliers: use --outliers (outliers=True). check().outliers ranks its "
                "rows."
            )
        rows, points = self.model.rows, self.some_points(draws)
        total = sum(
            StateSpace(rows, points.at(k)).beliefs(smoothing=True).outlier for k in range(points.size)
        )
        columns = {"time": self.data.index, "subject": self.data.subject, "probability": total / points.size}
        table = pd.DataFrame({name: column for name, column in columns.items() if column is not None})
        return table[rows.observed].reset_index(drop=True)

    def check(self, *, subject: str | None = None, seed: int = 0) -> Check:
        """Test the fit against its data. The findings are sentences, each with what to try."""
        from bayes_oussm.results.checks.check import check

        return check(self, subject=subject, seed=seed)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the fit to one NetCDF file, for `load` and ArviZ. A failure leaves an earlier file whole."""
        from bayes_oussm.results.saving import save

        save(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        rates = self.rates()
        shown = [
            name
            for name in ("rate", "rate_lower", "rate_upper", "half_life", "period", "p_oscillates")
            if name in rates
        ]
        model, unit = self.model, self.data.time_unit or "time unit"
        size = f"{model.n_times} times of {len(self.data.series)} series"
        head = f"{self.method.upper()} fit with m = {model.factors} to {size}"
        table = rates[shown].to_string(float_format="{:.3g}".format)
        return "\n".join([f"{head}; rates per {unit}", table, *(f"- {warning}" for warning in self.warnings)])
