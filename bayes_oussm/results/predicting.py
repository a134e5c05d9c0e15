"""The methods of a fit that predict. They load xarray and SciPy only when they are called."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError, generator, whole_number
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.alignment import Values
from bayes_oussm.results.plans import Plan, Windows
from bayes_oussm.results.requests import Events, Question, requests
from bayes_oussm.results.times import Times, with_age_unit

if TYPE_CHECKING:
    import xarray as xr

type Later = Observations | pd.DataFrame | xr.DataArray


class Predicting:
    """A part of `Fit`."""

    @property
    @abstractmethod
    def specification(self) -> Specification: ...

    method: str
    points: Point
    some_points: Callable[[int | None], Point]

    def smooth(
        self,
        times: Times | None = None,
        *,
        subject: str | None = None,
        covariates: Values | None = None,
        exposure: Values | None = None,
        known_sd: Values | None = None,
        window: Windows | None = None,
        without: str | Sequence[str] | None = None,
        level: float = 0.95,
        draws: int | None = 1000,
    ) -> xr.Dataset:
        """The signal and the states, given all the data.

        Parameters
        ----------
        times : array_like, optional
            Numbers, dates or ages, in any order. By default, every row of the data, empty ones too.
        subject : str, optional
            By default, each subject in turn along `time`, with a `subject` coordinate.
        covariates : DataFrame or dict, optional
            Their values at `times`, if the model has any. Values that carry times, as an index, as keys or in
            a column, are matched by them, and by any column of subjects. A list goes in order. A column of
            `changing` can be given here too, and else holds its value from the row before.
        exposure : float, array_like, Series, DataFrame or dict, optional
            Of counts at `times`, for all series or by series, and matched like `covariates`. By default, the
            median of the data's.
        known_sd : float, array_like, Series, DataFrame or dict, optional
            The known error of a measurement at `times`, given like `exposure`. By default, the number that
            the model was given for that series, or else none.
        window : float, str, array_like or (starts, ends), optional
            Give the mean over a window at each of `times`: a width centred on it, a width for each, a tuple
            of their starts and ends, or "day", "week", "month" or "year". By default `times` are instants,
            and the data's own rows keep their windows.
        without : str or sequence of str, optional
            Events to take out: the course that the record would have taken under the same shocks without
            them.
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
            The signal of counts is on the scale of their logarithm or logit, without the exposure, while
            their observation is a count, with an `observation_mean`. For counts and logged data,
            `expected_median`, `expected_lower` and `expected_upper` give the signal as a count for each unit
            of exposure, a share, or a value before the logarithm.
        """
        from bayes_oussm.results import prediction

        question = Question(
            times, subject, Plan(covariates, exposure, known_sd, window=window), without=without
        )
        return self._answer(partial(prediction.smooth, level=level), self.some_points(draws), question)

    def forecast(
        self,
        times: Times,
        *,
        subject: str | None = None,
        covariates: Values | None = None,
        exposure: Values | None = None,
        known_sd: Values | None = None,
        window: Windows | None = None,
        later_data: Later | None = None,
        events: Events | None = None,
        inputs: Values | None = None,
        level: float = 0.95,
        draws: int | None = 1000,
    ) -> xr.Dataset:
        """The signal and its observation at future times, with the arguments and the result of `smooth`.

        The times are on the data's own clock, and not steps ahead; ages are those younger than the data. One
        before a subject's last sample is refused. A `subject` that the fit has not seen is a new one from
        the same population.

        Parameters
        ----------
        later_data : Observations, DataFrame or DataArray, optional
            Rows after the fitted ones to go on from, without a refit. The forecast is then for their
            subjects.
        events : DataFrame or path, optional
            Further events, of the names that were fitted.
        inputs : DataFrame or dict, optional
            Given like `covariates`. Each value holds from its time to the next, whichever `times` are asked
            for. The data's last values hold until then, and a single number takes over one typical gap after
            the last sample.
        """
        from bayes_oussm.results import prediction

        if times is None:
            raise InputError("A forecast needs times.")
        plan = Plan(covariates, exposure, known_sd, inputs, window)
        question = Question(times, subject, plan, self._later(later_data), events, ahead=True)
        return self._answer(partial(prediction.smooth, level=level), self.some_points(draws), question)

    def one_step(
        self,
        later_data: Later | None = None,
        *,
        events: Events | None = None,
        level: float = 0.95,
        draws: int | None = 1000,
        seed: int = 0,
    ) -> xr.Dataset:
        """Each row predicted from all rows before it, without refitting.

        Parameters
        ----------
        later_data : Observations, DataFrame or DataArray, optional
            Rows after the fitted ones; the fit's transform is applied to them. By default, the fitted rows.
            They may be of new subjects.
        events : DataFrame or path, optional
            Those during the later rows, of the names that were fitted.
        seed : int
            For the `residual` and `pit` of counts and censored cells, which are randomised quantile
            residuals.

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

        question, rng = Question(later=self._later(later_data), events=events, ahead=True), generator(seed)
        answer = partial(prediction.one_step, level=level, rng=rng)
        return prediction.scored(self._answer(answer, self.some_points(draws), question, rng))

    def residuals(self, *, draws: int | None = 1000) -> xr.DataArray:
        """Standardised one-step residuals on (time, series), NaN where the data are."""
        return self.one_step(draws=draws)["residual"]

    def paths(
        self,
        times: Times | None = None,
        *,
        draws: int = 100,
        seed: int | None = None,
        subject: str | None = None,
        covariates: Values | None = None,
        exposure: Values | None = None,
        known_sd: Values | None = None,
        window: Windows | None = None,
    ) -> xr.Dataset:
        """Joint draws of what happened or will happen, given the data. The arguments are those of `smooth`.

        Returns
        -------
        xarray.Dataset
            `signal` and a new `observation` of it on (draw, time, series), and `state` on (draw, time,
            factor). For counts and logged data, `expected` is the signal on their own scale.
        """
        return self._paths(
            Question(times, subject, Plan(covariates, exposure, known_sd, window=window)), draws, seed
        )

    def simulate(
        self,
        times: Times | None = None,
        *,
        draws: int = 1,
        seed: int | None = None,
        subject: str | None = None,
        covariates: Values | None = None,
        exposure: Values | None = None,
        known_sd: Values | None = None,
        window: Windows | None = None,
        events: Events | None = None,
        inputs: Values | None = None,
    ) -> xr.Dataset:
        """New histories of the fitted process, in the form of `paths` and with the arguments of `forecast`.

        `signal` is the noise-free dynamics, and `observation` a posterior predictive replicate of the data.
        Planned `inputs` replace the data's, and a single number holds from the start of the record.
        """
        plan = Plan(covariates, exposure, known_sd, inputs, window)
        question = Question(times, subject, plan, events=events, given_data=False)
        return self._paths(question, draws, seed)

    def _later(self, later_data: Later | None) -> Observations | None:
        return None if later_data is None else self.specification.data.conform(later_data)

    def _paths(self, question: Question, draws: int, seed: int | None) -> xr.Dataset:
        from bayes_oussm.results import prediction

        rng, draws = generator(seed), whole_number("draws", draws)
        answer = partial(prediction.paths, draws=draws, rng=rng, given_data=question.given_data)
        return self._answer(answer, self.points, question, rng)

    def _answer(
        self,
        answer: Callable[..., xr.Dataset],
        points: Point,
        question: Question,
        rng: np.random.Generator | None = None,
    ) -> xr.Dataset:
        from bayes_oussm.results import prediction

        model, parts = self.specification, requests(self.specification, points, question, rng or generator(0))
        result = prediction.joined([answer(*part) for part in parts])
        if self.method != "nuts" and model.unseen.any():  # A point fit knows nothing of these levels.
            codes = pd.Index(model.subjects).get_indexer(result["subject"].to_numpy())
            blank = model.unseen[codes] & (codes >= 0)[:, None]
            for name, array in result.data_vars.items():
                if "series" in array.dims and name != "observed":
                    result[name] = array.copy(data=np.where(blank, np.nan, array))
        return with_age_unit(result, model.data)
