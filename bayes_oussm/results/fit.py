"""What every fit can answer, whether it is one point or a posterior."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError, generator, whole_number
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.variables import thinned

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.oussm import OUSSM
    from bayes_oussm.results.checks.check import Check


class Fit(ABC):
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
    """

    def __init__(self, model: OUSSM, points: Point, facts: dict[str, Any]) -> None:
        self.model, self.data, self.points, self.facts = model, model.data, points, facts
        self.method: str = facts["method"]
        self.seed: int = facts["seed"]
        self.settings: dict[str, Any] = facts["settings"]
        self.versions: dict[str, str] = facts["versions"]
        self.warnings: tuple[str, ...] = tuple(facts["warnings"])
        self.log_likelihood: float = facts["log_likelihood"]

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
    def rates(self, *, level: float = 0.95, subject: str | None = None) -> pd.DataFrame:
        """One row for each eigenvalue of Θ, fastest first."""

    @abstractmethod
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter."""

    @property
    def params(self) -> Parameters:
        """The estimate in the paper's constrained form; for a posterior, its draw of highest density.

        With subjects, these are the population's dynamics and the average of their means.
        """
        point = self.best_point
        return Parameters(point.theta, point.loadings, point.noise_var, point.mean.mean(axis=0))

    def params_of(self, subject: str) -> Parameters:
        """`params` with one subject's mean and speed."""
        point, which = self.best_point, self.model.subject_number(subject)
        speed = point.speed[which] if len(point.speed) else 1.0
        return Parameters(
            speed * point.theta, np.sqrt(speed) * point.loadings, point.noise_var, point.mean[which]
        )

    def some_points(self, count: int | None) -> Point:
        return thinned(self.points, None if count is None else whole_number("draws", count))

    def smooth(
        self,
        times: Any = None,
        *,
        subject: str | None = None,
        covariates: Any = None,
        level: float = 0.95,
        draws: int | None = 1000,
    ) -> xr.Dataset:
        """The signal and the states, given all the data.

        Parameters
        ----------
        times : array_like, optional
            Any numbers or dates, in any order. By default, every row of the data, empty ones too.
        subject : str, optional
            By default, each subject in turn along `time`, with a `subject` coordinate.
        covariates : DataFrame or dict, optional
            Their values at `times`, if the model has any: indexed by time, or one row for each time in order.
        level : float
            The probability of the central intervals.
        draws : int or None
            How many of a posterior's draws to mix over; None for all.

        Returns
        -------
        xarray.Dataset
            On (time, series): `signal_mean`, `signal_sd`, `signal_lower` and `signal_upper` for the mean plus
            Z x, and `observation_sd`, `observation_lower` and `observation_upper` for a new measurement of
            it. `state_mean` on (time, factor), and `state_cov` on (time, factor, factor_other).
        """
        from bayes_oussm.results import prediction

        return prediction.smooth(
            self.some_points(draws), prediction.request(self.model, times, subject, covariates), level
        )

    def forecast(
        self,
        times: Any,
        *,
        subject: str | None = None,
        covariates: Any = None,
        level: float = 0.95,
        draws: int | None = 1000,
    ) -> xr.Dataset:
        """The signal and its observation at future times, with the arguments and the result of `smooth`.

        The times are on the data's own clock, and not steps ahead. One before a subject's last sample is
        refused.
        """
        if times is None:
            raise InputError("A forecast needs times.")
        rows, index = self.model.rows, self.data.as_index(times)
        theirs = (
            rows.observed
            if subject is None
            else rows.observed & (rows.subject == self.model.subject_number(subject))
        )
        if len(index) and theirs.any() and self.data.to_numbers(index).min() < rows.times[theirs].max():
            raise InputError(
                f"{index.min()} is before the last sample, at {self.data.index[theirs].max()}. A forecast "
                "takes times on the data's clock, not steps ahead; for times within the data, use "
                "smooth(times)."
            )
        return self.smooth(index, subject=subject, covariates=covariates, level=level, draws=draws)

    def one_step(
        self, later_data: Any = None, *, level: float = 0.95, draws: int | None = 1000
    ) -> xr.Dataset:
        """Each row predicted from all rows before it, without refitting.

        Parameters
        ----------
        later_data : Observations, DataFrame or DataArray, optional
            Rows after the fitted ones; the fit's transform is applied to them. By default, the fitted rows.

        Returns
        -------
        xarray.Dataset
            On (time, series): `observed`, `observation_mean`, `observation_sd`, `observation_lower`,
            `observation_upper`, the standardised `residual`, and `pit`, the predicted probability of a lower
            value. On time: the row's `log_density`, its squared Mahalanobis `distance`, and the `p_value` of
            that. Scalars: `coverage`, the share of values within their intervals, and `log_score`, the mean
            `log_density`.
        """
        from bayes_oussm.results import prediction

        model = self.model
        asked = (
            prediction.request(model, None, None, None)
            if later_data is None
            else prediction.later_request(model, later_data)
        )
        return prediction.one_step(self.some_points(draws), asked, level)

    def residuals(self, *, draws: int | None = 1000) -> xr.DataArray:
        """Standardised one-step residuals on (time, series), NaN where the data are."""
        return self.one_step(draws=draws)["residual"]

    def paths(
        self,
        times: Any = None,
        *,
        draws: int = 100,
        seed: int | None = None,
        subject: str | None = None,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Joint draws of what happened or will happen, given the data. The arguments are those of `smooth`.

        Returns
        -------
        xarray.Dataset
            `signal` and a new `observation` of it on (draw, time, series), and `state` on (draw, time,
            factor).
        """
        return self._paths(times, draws, seed, subject, covariates, given_data=True)

    def simulate(
        self,
        times: Any = None,
        *,
        draws: int = 1,
        seed: int | None = None,
        subject: str | None = None,
        covariates: Any = None,
    ) -> xr.Dataset:
        """New histories of the fitted process, in the form of `paths`.

        `signal` is the noise-free dynamics, and `observation` a posterior predictive replicate of the data.
        """
        return self._paths(times, draws, seed, subject, covariates, given_data=False)

    def _paths(
        self,
        times: Any,
        draws: int,
        seed: int | None,
        subject: str | None,
        covariates: Any,
        *,
        given_data: bool,
    ) -> xr.Dataset:
        from bayes_oussm.results import prediction

        asked, rng = prediction.request(self.model, times, subject, covariates), generator(seed)
        return prediction.paths(self.points, asked, whole_number("draws", draws), rng, given_data=given_data)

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
