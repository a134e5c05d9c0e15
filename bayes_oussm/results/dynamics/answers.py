"""The methods of a fit that describe its dynamics in the series' own terms."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from bayes_oussm.results.dynamics.disturbances import Cause
    from bayes_oussm.results.fit import Fit
    from bayes_oussm.results.times import Times


class Dynamics:
    """A part of `Fit`, which gives it `model`, `method`, `best_point` and `uncertain_points`.

    All answers are on the scale of the signal: logarithms for Poisson and negative binomial counts, logits
    for the binomial, and otherwise the data as they were fitted. A posterior gives medians. Each estimate
    has the `_lower` and `_upper` end of a central interval of probability `level`, from the posterior or, for
    `fit_mle`, from the likelihood as in `PointFit.rates`. Where that gives none, an interior maximum has
    those of the normal approximation, and other point fits have none. Under partial pooling the answers are
    the population's, unless a `subject` is named.
    """

    def by_series(self, *, level: float = 0.95, subject: str | None = None) -> pd.DataFrame:
        """How fast each series returns, where its variance comes from, and whether the model describes it.

        Returns
        -------
        DataFrame
            A row for each series. `half_life` is the lag at which its signal's autocorrelation first falls to
            ½. `shared`, `own` and `noise` are the shares of its variance from the factors, its own process
            and measurement. Each has `_lower` and `_upper`, NaN where the fit has no intervals.
            `autocorrelation` is that from one sample to the next in replicates of the data, and
            `autocorrelation_observed` in the data. Where they clearly differ, `described` is False and the
            half-life cannot be trusted.
        """
        from bayes_oussm.results.dynamics.series import series_table

        return series_table(self._fit, level, subject)

    def correlation(self, lag: float = 0, *, level: float = 0.95, subject: str | None = None) -> pd.DataFrame:
        """The correlation of each pair of signals, without the noise.

        Returns
        -------
        DataFrame
            A row for each `series` and `other`, with `correlation`, `correlation_lower` and
            `correlation_upper`. The other is taken `lag` later. ``table["correlation"].unstack(sort=False)``
            is the matrix.
        """
        from bayes_oussm.results.dynamics.series import correlation_table

        if isinstance(lag, bool) or not isinstance(lag, Real) or not abs(float(lag)) < 1e30:
            raise InputError(f"lag must be a number in the data's unit of time, not {lag!r}.")
        return correlation_table(self._fit, float(lag), level, subject)

    def interactions(
        self, *, lag: float | None = None, level: float = 0.95, subject: str | None = None
    ) -> pd.DataFrame:
        """Who drives whom. It needs as many factors as series, and loadings that are far from singular.

        Parameters
        ----------
        lag : float, optional
            Give the effects over this time, exp(-Z Θ Z⁻¹ lag), as a model in discrete time has them.

        Returns
        -------
        DataFrame
            A row for each `source` and `target`. `effect` is the entry (target, source) of -Z Θ Z⁻¹: the
            target's change per unit of time while the source is one unit above its mean. `p_positive` is the
            probability that it is above zero. A network adds `fixed`, which is True for an effect that its
            links hold at zero and that has no interval; and `given_sign`, which is 1 or -1 if the sign was
            given, and else 0.
        """
        from bayes_oussm.results.dynamics.system import interaction_table

        return interaction_table(self._fit, lag, level, subject)

    def stability(
        self,
        *,
        lag: float | None = None,
        standardized: bool = False,
        level: float = 0.95,
        subject: str | None = None,
    ) -> pd.DataFrame:
        """How stable the whole is, by measures of A = -Z Θ Z⁻¹ on the space that the loadings span.

        Parameters
        ----------
        lag : float, optional
            The time step of `interaction_share`. By default, the median gap between samples.
        standardized : bool
            Measure each series in its standard deviation, for series whose units cannot be compared.

        Returns
        -------
        DataFrame
            The `estimate`, `lower`, `upper` and `unit` of `slowest_rate`; `reactivity`, the largest
            eigenvalue of (A + Aᵀ) / 2; `amplification`, the largest ‖exp(A t)‖, and `amplification_time`;
            `stochastic_invariability` and `deterministic_invariability`; and `interaction_share`,
            det(exp(A lag))^(2/m). Where the series do not show all of the state there are only the first
            and the last, and ``attrs["note"]`` says why.
        """
        from bayes_oussm.results.dynamics.system import stability_table

        return stability_table(self._fit, lag, standardized, level, subject)

    def optimal_growth(
        self, times: Times | None = None, *, level: float = 0.95, subject: str | None = None
    ) -> xr.Dataset:
        """The pattern of the factors that grows most before it fades, and its curve of growth.

        Each series counts in its standard deviation, so that no answer depends on a unit. Where nothing
        grows, this is the pattern that shrinks least at first.

        Parameters
        ----------
        times : array_like, optional
            Since the start. By default, until well after the peak.

        Returns
        -------
        xarray.Dataset
            On `series`, the `initial` pattern, whose length is 1, and what it has become at its `peak`. On
            `time`, its length, `growth`. The scalars `amplification` and `amplification_time` are the height
            and the time of the peak.
        """
        from bayes_oussm.results.dynamics.growth import optimal_growth

        return optimal_growth(self._fit, times, level, subject)

    def spectrum(
        self, frequencies: ArrayLike | None = None, *, level: float = 0.95, subject: str | None = None
    ) -> xr.Dataset:
        """Each signal's power spectrum, beside the periodogram of the data at their own times.

        Parameters
        ----------
        frequencies : array_like, optional
            In cycles per unit of time. By default, the middles of up to 30 bands from one cycle in the record
            to one in two typical gaps, over which the periodogram is averaged.

        Returns
        -------
        xarray.Dataset
            On (frequency, series), with a coordinate `period`. `density` is the signal's spectrum without
            noise, whose integral from zero to infinity is the signal's variance. `periodogram` is that of the
            data less their fitted mean. Noise, windows and uneven times all shape a periodogram, so set it
            against `expected`, with `expected_lower` and `expected_upper`, which come from replicates of the
            data.
        """
        from bayes_oussm.results.dynamics.spectrum import spectrum

        return spectrum(self._fit, frequencies, level, subject)

    def response(
        self,
        name: str,
        times: Times | None = None,
        *,
        dose: float | None = None,
        duration: float | None = None,
        level: float = 0.95,
        subject: str | None = None,
    ) -> xr.Dataset:
        """Every series' deviation from equilibrium after an event, a rise of an input, or a shock.

        Parameters
        ----------
        name : str
            An event, with any lasting shift that it leaves; an input; or a series. A shock raises that series
            and, if the factors do not let it move alone, moves the others as little as they can. With
            `idiosyncratic` it is shared between the factors and the series' own process as its variance is.
        times : array_like, optional
            Since the start, and not on the data's clock; 0 is just after a pulse. By default, until it fades.
        dose : float, optional
            By default the event's median dose, the input's standard deviation, or a shock of 1.
        duration : float, optional
            By default the median length of the event's courses. An input stays raised.

        Returns
        -------
        xarray.Dataset
            `response` on (time, series), and `fold_change` where the coordinate `scale` is logarithmic.
            The attributes say what was done, and `warning` names any series that the model does not describe.
        """
        from bayes_oussm.results.dynamics import disturbances

        return disturbances.response(self._fit, self._cause(name, dose, duration), times, level, subject)

    def recovery(
        self,
        name: str,
        *,
        share: float = 0.1,
        dose: float | None = None,
        duration: float | None = None,
        level: float = 0.95,
        subject: str | None = None,
    ) -> pd.DataFrame:
        """How far each series deviates in the `response` to `name`, and how long it takes to come back.

        Returns
        -------
        DataFrame
            A row for each series. `peak` is its largest deviation, with its sign and `p_positive`, and
            `peak_time` counts from the start. `recovery_time` counts from the end until the deviation stays
            within `share` of the peak, and `time_to_usual` until it stays within one standard deviation of
            the undisturbed signal, or within 1.2 robust ones of the data if that is less. It is 0 for a
            series that is within those at the end. Either is infinite if the
            `shift` that a lasting event leaves is larger.
            On a logarithmic `scale`, `peak_fold` and `shift_fold` give the changes as factors.
        """
        from bayes_oussm.results.dynamics import disturbances

        cause, widest = self._cause(name, dose, duration), self._widest_usual(subject)
        return disturbances.recovery(self._fit, cause, share, widest, level, subject)

    def equilibrium(self, name: str, *, dose: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """Where the series would settle if a course never ended, or an input stayed raised by `dose`.

        Returns
        -------
        DataFrame
            A row for each series, with the `change` of its level, Z Θ⁻¹ B × dose, and `p_positive`; and
            `fold_change` on a logarithmic `scale`. It is the same for all subjects, whatever their speed.
        """
        from bayes_oussm.results.dynamics import disturbances

        return disturbances.equilibrium(self._fit, self._cause(name, dose, None), level)

    @property
    def _fit(self) -> Fit:
        return cast("Fit", self)

    def _widest_usual(self, subject: str | None) -> np.ndarray:
        from bayes_oussm.results.dynamics.disturbances import widest_usual

        return widest_usual(self._fit, subject)

    def _cause(self, name: str, dose: float | None, duration: float | None) -> Cause:
        from bayes_oussm.results.dynamics.disturbances import Cause

        return Cause.of(self._fit.specification, name, dose, duration)
