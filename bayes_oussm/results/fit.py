"""What every fit can answer, whether it is one point or a posterior."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError, true_or_false, whole_number
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.kalman.backend import joined
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.change import change_table, multipliers
from bayes_oussm.results.dynamics.answers import Dynamics
from bayes_oussm.results.predicting import Later, Predicting
from bayes_oussm.results.requests import Events, request
from bayes_oussm.results.times import Times, on_clock
from bayes_oussm.unlisted import Unlisting

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.oussm import OUSSM
    from bayes_oussm.results.checks.check import Check
    from bayes_oussm.results.robustness import Trial

MAX_TIMES = 1000  # of `rates`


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
        The linear filter of `idiosyncratic` is set against a closer one instead, and `lag_error` and
        `lag_error_sd` give the part that is due to its lags.
    """

    model: OUSSM
    _unlisted = (
        "specification",
        "points",
        "facts",
        "best_point",
        "some_points",
        "uncertain_points",
        "autocorrelations",
        "shared_params",
    )

    def __init__(self, model: OUSSM, points: Point, facts: dict[str, Any]) -> None:
        self.model, self.data, self.points, self.facts = model, model.data, points, facts
        self.method: str = facts["method"]
        self.seed: int = facts["seed"]
        self.settings: dict[str, Any] = facts["settings"]
        self.versions: dict[str, str] = facts["versions"]
        self.warnings: tuple[str, ...] = tuple(facts["warnings"])
        self.log_likelihood: float = facts["log_likelihood"]
        self.approximation: dict[str, float] | None = facts.get("approximation")
        self._trials: dict[tuple[str, ...], list[Trial]] = {}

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
    def rates(
        self, *, level: float = 0.95, subject: str | None = None, time: Times | None = None
    ) -> pd.DataFrame:
        """One row for each eigenvalue of Θ, fastest first."""

    @abstractmethod
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter."""

    def _rates_at(
        self,
        table_of: Callable[[Callable[[Point], np.ndarray]], pd.DataFrame],
        subject: str | None,
        time: Times | None,
    ) -> pd.DataFrame:
        """The table of rates, from a function that is told each point's speed.

        Several times make a level of its index.
        """
        model, index = self.specification, None if time is None else on_clock(self.data, time)
        which = None if subject is None else model.subject_number(subject)

        def table(at: np.ndarray | None) -> pd.DataFrame:
            def speeds(points: Point) -> np.ndarray:
                own = points.speed[:, which] if which is not None and "speed" in points else 1.0
                return own * multipliers(model, points, "speed", at, subject)[:, 0]

            return table_of(speeds)

        if index is None:
            return table(None)
        if not 0 < len(index) <= MAX_TIMES:
            raise InputError(f"Rates need at least one time, and the limit is {MAX_TIMES:,}.")
        tables = [table(np.r_[at]) for at in self.data.to_numbers(index)]
        return pd.concat(tables, keys=index, names=["time"]) if pd.api.types.is_list_like(time) else tables[0]

    def change(self, *, level: float = 0.95) -> pd.DataFrame:
        """How much the speed, the shocks and the noise change with each term of `changing`.

        Returns
        -------
        DataFrame
            Indexed by `of` and `term`, such as ``("speed", "trend")``. `ratio` is end over start for a trend
            or a smooth curve, peak over trough for the season, after over before for a step, that for one
            unit more of a numeric column, and a level's over the first level. It has `ratio_lower` and
            `ratio_upper`, and `p_increase` is the probability that it is above 1. A speed's ratio below 1 is
            a slowing. A season has no direction, and some point fits have no intervals (see
            `PointFit.rates`): those are NaN.
        """
        return change_table(self, level)

    @cached_property
    def autocorrelations(self) -> pd.DataFrame:
        from bayes_oussm.results.dynamics.series import autocorrelations

        return autocorrelations(self)

    @property
    def params(self) -> Parameters:
        """The estimate in the paper's constrained form; for a posterior, its draw of highest density.

        With subjects, these are the population's dynamics and the average of their means. Noise that the
        series share counts with each one's own. Each series' own process is one more factor, after the shared
        ones. What changes is at the average of its terms. A network has Z = I instead of the constraint.
        """
        point = self.specification.form.as_parameters(self.specification, self.best_point)
        return _with_own(point, point.mean.mean(axis=0, where=~self.specification.unseen))

    @property
    def shared_params(self) -> Parameters:
        """`params` without the own processes."""
        return _with_own(self.best_point.replace(own_rate=None), self.params.mean)

    def params_of(self, subject: str) -> Parameters:
        """`params` with one subject's mean, speed, amplitude and noise."""
        point, model, rows = self.best_point, self.specification, self.specification.rows
        which, own = model.subject_number(subject), self.params
        speed, amplitude, noise = (
            point[name][which] if name in point else 1.0 for name in ("speed", "amplitude", "noise_scale")
        )
        s, g, h = (
            multipliers(model, point.at(None), name, None, subject).item()
            for name in ("speed", "shocks", "noise")
        )
        mean = point.mean[which * rows.own_means]
        if "mean_sd" in point:
            space = StateSpace(rows.take(rows.subject == which), point)
            last = space.system.loadings.shape[1] - space.noise_states
            mean = mean + point.mean_sd * space.beliefs(smoothing=True).mean[-1, last - len(mean) : last]
        loadings = np.sqrt(speed) * amplitude * g * own.loadings
        return Parameters(
            speed * s * own.theta, loadings, (noise * h) ** 2 * own.noise_var, mean, own.diffusion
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

    def check(self, *, subject: str | None = None, seed: int = 0, robustness: bool = True) -> Check:
        """Test the fit against its data. The findings are sentences, which lead with any next step.

        Parameters
        ----------
        subject : str, optional
            Test only this subject's rows. Nothing is then refitted.
        seed : int
            For the replicates, and for the residuals of counts and censored cells.
        robustness : bool
            Fit the remedies of what fails, as `robustness` does, and rank the advice by what they gain.
        """
        from bayes_oussm.results.checks.check import check
        from bayes_oussm.results.next_step import ranked

        refitting, found = true_or_false("robustness", robustness), check(self, subject=subject, seed=seed)
        # Too narrow residuals distort all else, and no refit can mend them.
        if not refitting or subject is not None or "underdispersion" in found._failures:
            return found
        return ranked(found, self._tried(tuple(found._failures), None), self.specification)

    def robustness(self, *, seconds: float | None = None) -> pd.DataFrame:
        """Whether the answer would change under each remedy for the failed tests and the warnings.

        Each remedy gets a quick maximum-likelihood fit, with subjects taken as alike. `check` then uses these
        same fits.

        Parameters
        ----------
        seconds : float, optional
            The time for all the refits' searches; 30 by default. Building and compiling their models comes on
            top, and those with over 12 states are left out unless you allow more.

        Returns
        -------
        DataFrame
            Indexed by `remedy`: first "as fitted", and then the keywords of each remedy, the best first.
            `aic_gain` and `bic_gain` are positive where the remedy fits better. `rate[1]` and so on are the
            factors' rates, and `half_life` is the median of the series' half-lives, or infinite
            beyond the record's span. `largest_change` is the
            ratio of new to old for the `series` whose half-life changes most. `answers` names the tests and
            warnings behind the remedy. `status` is "finished"; "cut short", where a gain is a lower bound;
            "not tried", for lack of time; or why the remedy cannot be fitted.
        """
        from bayes_oussm.results.checks.check import judge
        from bayes_oussm.results.robustness import table

        with one_blas_thread():
            failed = tuple(judge(self, request(self.specification)).failures)
        return table(self._tried(failed, seconds))

    def _tried(self, failed: tuple[str, ...], seconds: float | None) -> list[Trial]:
        """Kept for the next call, unless that names a time."""
        from bayes_oussm.results.robustness import SECONDS, trials

        if seconds is not None or failed not in self._trials:
            self._trials[failed] = trials(self, failed, SECONDS if seconds is None else seconds)
        return self._trials[failed]

    def skill(
        self,
        leads: Times | None = None,
        *,
        later_data: Later | None = None,
        events: Events | None = None,
        holdout: float | None = None,
    ) -> pd.DataFrame:
        """How well held-out rows are forecast at each lead, beside persistence and the mean.

        Parameters
        ----------
        leads : array_like, optional
            Lengths of time. By default, 1 to 24 typical gaps. At uneven times, a row is forecast from the
            last one that lies about a lead before it, and is left out if there is none.
        later_data, events : optional
            As for `one_step`. The forecasts then take `params` as they are.
        holdout : float, optional
            Without `later_data`, this last share of each subject's times is held out of a quick
            maximum-likelihood refit, and forecast. It is 0.3 by default.

        Returns
        -------
        DataFrame
            A row for each `lead` and `series`. `rmse`, `rmse_persistence` and `rmse_mean` are the errors of
            the model, of the last deviation from the fitted mean, and of that mean. `skill` and
            `skill_persistence` are the shares of the mean's squared error that the first two remove.
            `correlation` is the anomaly correlation of the model, and `pairs` counts the forecasts. Counts
            are scored as logs or logits.
        """
        from bayes_oussm.results.skill import skill

        return skill(self, leads, self._later(later_data), events, holdout)

    @property
    def provenance(self) -> dict[str, Any]:
        """What is needed to repeat the fit.

        Returns
        -------
        dict
            `files` has the SHA-256 of each input file by its name, and `reading` the options of `read` as
            Python source. `call` is Python source that repeats the fit, and `command` the command that made
            it. What was not recorded is empty or None.
        """
        source = self.data.source
        return {
            "files": dict(source.checksums) | self.facts.get("files", {}),
            "reading": dict(source.reading),
            "call": self.facts.get("call"),
            "command": self.facts.get("command"),
        }

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the fit to one NetCDF file, for `load` and ArviZ. A failure leaves an earlier file whole."""
        from bayes_oussm.results.saving import save

        save(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        rates = self.rates() if self.model.factors else self.by_series()
        shown = [
            name
            for name in (
                "rate",
                "rate_lower",
                "rate_upper",
                "half_life",
                "period",
                "p_oscillates",
                "own",
                "noise",
            )
            if name in rates
        ]
        model, unit = self.model, self.data.time_unit or "time unit"
        size = f"{model.n_times} times of {len(self.data.series)} series"
        head = f"{self.method.upper()} fit with m = {model.factors} to {size}"
        table = rates[shown].to_string(float_format="{:.3g}".format, max_rows=30)
        return "\n".join([f"{head}; rates per {unit}", table, *(f"- {warning}" for warning in self.warnings)])


def _with_own(point: Point, mean: np.ndarray) -> Parameters:
    theta, loadings, diffusion = point.theta, point.loadings, point.diffusion
    if "own_rate" in point:
        theta, diffusion = (
            joined(theta, np.diag(point.own_rate), np),
            joined(diffusion, np.eye(len(mean)), np),
        )
        loadings = np.hstack([loadings, np.diag(point.own_sd * np.sqrt(2 * point.own_rate))])
    shared = (point.noise_loadings**2).sum(axis=1) if "noise_loadings" in point else 0.0
    return Parameters(theta, loadings, point.noise_var + shared, mean, diffusion)
