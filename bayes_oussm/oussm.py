"""The model class."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_oussm import __version__
from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.data.term_names import Changes
from bayes_oussm.data.window_names import Window
from bayes_oussm.errors import InputError, true_or_false, whole_number
from bayes_oussm.fitting.modes import central_point, default_starts
from bayes_oussm.fitting.optimum import maximise
from bayes_oussm.fitting.progress import Meter, metered, showing_progress
from bayes_oussm.fitting.refinement import with_needed_sweeps
from bayes_oussm.fitting.sampling import sample
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.model.arguments import specify
from bayes_oussm.model.point import Point
from bayes_oussm.model.refusals import check_series
from bayes_oussm.model.specification import Specification
from bayes_oussm.readers.events import read_events
from bayes_oussm.readers.links import GivenLinks, read_links
from bayes_oussm.results.assembly import point_facts, posterior_parts
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.known_parameters import as_point
from bayes_oussm.results.point_fit import PointFit
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.results.record import python_call
from bayes_oussm.results.resuming import PACKAGES, Run, about_partial, find_run, offer_draws
from bayes_oussm.unlisted import Unlisting
from bayes_oussm.warning_filters import filters_kept

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm
    import xarray as xr

log = logging.getLogger("bayes_oussm")

# The keywords that say how to take the data. The others say what to fit.
_OF_DATA = (
    "subject",
    "group",
    "covariates",
    "time_unit",
    "exposure",
    "known_sd",
    "censored",
    "inputs",
    "changing",
    "window",
)


class OUSSM(Unlisting):
    """The factor Ornstein-Uhlenbeck state-space model of a set of data.

    The latent state follows dx = (-Θ x + B u) dt + dW, for known pushes u. Each value follows its family
    around the signal μ + Z x. The defaults give the paper's model: no pushes, and independent Gaussian noise.

    Parameters
    ----------
    data : Observations, DataFrame indexed by time, or DataArray
        One column for each series, NaN where missing. Times may be uneven or repeated.
    factors : int, optional
        m, the dimension of the state: 2 by default, and in a network the number of series. Otherwise it may
        exceed that number; with `idiosyncratic` it is below it, and may be 0.
    family : {"gaussian", "student_t", "poisson", "negative_binomial", "binomial"} or dict by series
        `noise_var` is a Student t's squared scale, and the normal overdispersion of a Poisson or binomial
        signal.
    exposure : str, optional
        The column of reads, effort or area, whose log is added to the signal of counts; a binomial's trials.
        For a feature table, each sample's depth by default.
    known_sd : dict from series to a column or a number, optional
        A known error, whose square is added to the noise variance.
    censored : dict from series to a column, optional
        -1 where the truth lies below the value given, 1 above it, and 0 where it is exact.
    window : float, str or (str, str), optional
        Each value is the signal's mean over a window: a width centred on its time, a column of widths, the
        columns (start, end), or the "day", "week", "month" or "year" that holds it. Widths are in the unit of
        time, and 0 is an instant. By default, what `read` found. See docs/guides/averages.md.
    noise_factors : int
        The columns of Λ, for noise Λ f that the series of one row share, such as a batch or a common
        denominator. f is standard normal and drawn anew for each row, and is no part of the signal.
    outliers : bool
        Whether each row may be unrelated to the state, as a mislabelled sample is. See `Fit.outliers`.
    sweeps : bool, optional
        Take a slower filter that is far closer to the true likelihood. For counts that is expectation
        propagation, in place of assumed-density filtering. By default a fit turns to it where the faster
        one errs by more than 2 at its maximum, and its `model` then has it. The linear filter of
        `idiosyncratic` has it by default, with one sweep from a warm start in place of the several that True
        makes. Where all series are Student t, True gives a Gaussian-sum filter, which is never chosen by
        default. Not with `outliers`.
    fixed : dict, optional
        Values of `noise_sd`, `mean`, `df`, `size` or `outlier_probability` that are not estimated: one for
        all series, or a dict by series.
    dynamics : {"paper", "stable", "network"}
        The paper's constraint on Θ; every stationary process, as when one series drives another; or a
        network, whose parameters are the effects of the series on each other. The priors shrink those towards
        zero. See docs/guides/networks.md.
    links : sequence of (source, target), DataFrame or path, optional
        In a network, the effects that may differ from zero; all by default. A third entry, or a column `sign`
        beside `source` and `target`, holds an effect to "+" or "-". Each series also acts on itself.
    correlated_shocks : bool
        In a network, whether the series' shocks may be correlated. False makes Σ diagonal.
    idiosyncratic : bool
        Whether each series has an Ornstein-Uhlenbeck process of its own beside the factors. See
        `Fit.by_series` and docs/guides/communities.md.
    filter_lags : int, optional
        With `idiosyncratic`, take the filter that is linear in the series, and let it keep the factors of so
        many earlier rows. By default a fit chooses its filter by measuring, and its `model` then has this.
    changing : str, sequence of str, or dict, optional
        What the speed, the size of the shocks and the noise follow: "trend", "smooth", "season", "after X"
        for a time or an event X, or a column. A dict gives the terms of "speed", "shocks" and "noise" apart,
        and leaves the rest constant. By default, what `read` was given. See `Fit.change` and
        docs/guides/changing.md.
    initial : {"stationary", "free"}
        "free" gives the state at each subject's first time a mean and covariance of its own.
    events : DataFrame or path, optional
        Courses and pulses that push the state: `name`, `start`, and optionally `end`, `dose`, `subject` and
        `lasting`. See docs/guides/events.md.
    inputs : sequence of str, optional
        Columns that drive the state, each held from its row to the next.
    subject : str, optional
        The column that says whose sample a row is. Each subject has its own path.
    means : {"separate", "pooled", "shared"}
        Whether the subjects' levels are unrelated, drawn from one population, or equal.
    pooling : {"shared", "partial"}
        Whether subjects share their dynamics, or each differs from the population in what is `varying`.
    varying : sequence of {"speed", "amplitude", "noise"}
        All three by default.
    group : str, optional
        Under partial pooling, a column that puts the subjects into groups, for `Posterior.contrast`.
    reference_group : str, optional
        The group that the others are set against; the first in alphabetical order by default.
    covariates : sequence of str, optional
        Numeric or categorical columns on which the mean depends.
    period : float or sequence of float, optional
        The length of a known cycle in the mean, in the unit of time.
    harmonics : int, optional
        The pairs of sine and cosine for each period; one by default.
    trend : bool
        Whether the mean has a linear trend.
    trend_df : int
        Above 1, the mean has a trend that bends: a natural cubic spline with so many degrees of freedom.
    priors : dict or "flat", optional
        Unnamed PyMC distributions in the data's units, by the names in `prior_names`; or numbers that rescale
        the default priors, as `series_mean`, `series_sd` and `rate_range`. See docs/guides/priors.md.
    engine : {"kernel", "scan"}
        What evaluates the likelihood in MAP, NUTS and `to_pymc`. The search for maxima always uses the
        kernel.
    time_unit : str, optional
        The unit of the rates. Dates count in days by default.

    Examples
    --------
    >>> import bayes_oussm as bo
    >>> truth = bo.Parameters(theta=[[0.3]], loadings=[[1.0], [0.5]], noise_var=0.2, mean=0.0)
    >>> fit = bo.OUSSM(bo.simulate(truth, range(2000), seed=1), factors=1).fit_mle()
    >>> round(float(fit.rates().loc[1, "rate"]), 1)
    0.3
    """

    _unlisted = ("specification", "holding", "variant")
    _stopped: Run | None = None  # the last run, if Ctrl-C has stopped it

    def __init__(
        self,
        data: Observations | pd.DataFrame | pd.Series | xr.DataArray,
        factors: int | None = None,
        *,
        family: str | Mapping[str, str] = "gaussian",
        exposure: str | None = None,
        known_sd: Mapping[str, str | float] | None = None,
        censored: Mapping[str, str] | None = None,
        window: Window | None = None,
        noise_factors: int = 0,
        outliers: bool = False,
        sweeps: bool | None = None,
        fixed: Mapping[str, Any] | None = None,
        dynamics: str = "paper",
        links: GivenLinks | None = None,
        correlated_shocks: bool = True,
        idiosyncratic: bool = False,
        filter_lags: int | None = None,
        changing: Changes | None = None,
        initial: str = "stationary",
        events: pd.DataFrame | str | PathLike[str] | None = None,
        inputs: Sequence[str] | None = None,
        subject: str | None = None,
        means: str = "separate",
        pooling: str = "shared",
        varying: Sequence[str] = ("speed", "amplitude", "noise"),
        group: str | None = None,
        reference_group: str | None = None,
        covariates: Sequence[str] | None = None,
        period: float | Sequence[float] | None = None,
        harmonics: int | None = None,
        trend: bool = False,
        trend_df: int = 1,
        priors: Mapping[str, Any] | str | None = None,
        engine: str = "kernel",
        time_unit: str | None = None,
    ) -> None:
        choices = {name: value for name, value in locals().items() if name not in ("self", "data")}
        if factors is not None:
            whole_number("factors", factors, least=0, most=MAX_FACTORS)
        taken = as_observations(data, **{name: choices.pop(name) for name in _OF_DATA})
        choices["events"] = None if events is None else read_events(events, taken)
        choices["links"] = None if links is None else read_links(links, taken.series)
        self.specification = specify(taken, **choices)

    @classmethod
    def holding(cls, specification: Specification) -> OUSSM:
        model = cls.__new__(cls)
        model.specification = specification
        return model

    def __getstate__(self) -> dict[str, Specification]:
        return {"specification": self.specification}

    def __getattr__(self, name: str) -> Any:
        """All else that the specification knows."""
        if name == "specification" or name.startswith("_") or not hasattr(self.specification, name):
            raise AttributeError(f"'OUSSM' object has no attribute {name!r}", name=name, obj=self)
        return getattr(self.specification, name)

    @property
    def data(self) -> Observations:
        """The data, checked and sorted."""
        return self.specification.data

    @property
    def factors(self) -> int:
        """m, the dimension of the state."""
        return self.specification.factors

    @property
    def families(self) -> tuple[str, ...]:
        """The family of each series."""
        return self.specification.families

    @property
    def subjects(self) -> tuple[str, ...]:
        """The names of the subjects, if there are any."""
        return self.specification.subjects

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of the groups, with the reference first."""
        return self.specification.groups

    @property
    def n_times(self) -> int:
        """The rows in which anything was observed: n in the BIC."""
        return self.specification.n_times

    @property
    def n_cells(self) -> int:
        """The values observed."""
        return self.specification.n_cells

    @property
    def n_parameters(self) -> int:
        """k: the paper's p(m + 2) + m(m + 1)/2, plus what the options add and less what is fixed."""
        return self.specification.n_parameters

    @property
    def prior_names(self) -> list[str]:
        """The priors that this model has, each replaceable by name."""
        return self.specification.prior_names

    def variant(self, *, data: Observations | None = None, factors: int | None = None) -> OUSSM:
        """The model with the same priors and terms, on other values or earlier rows, or with other factors.

        The data must hold the same series and subjects, and start at the same time.
        """
        own, data = self.specification, self.data if data is None else data
        if data.series != own.data.series or data.subjects != own.subjects:
            raise InputError("A refit needs rows of every series and every subject.")
        check_series(data, own.measurement)
        return self.holding(own.changed(data=data, factors=own.factors if factors is None else factors))

    def __repr__(self) -> str:
        subjects = f", {len(self.subjects)} subjects ({self.pooling})" if self.subjects else ""
        return (
            f"<OUSSM: {self.n_times} times, {len(self.data.series)} series, {self.factors} factors{subjects}>"
        )

    def to_pymc(self) -> pm.Model:
        """A plain PyMC model with named dims, whose initial point is a mode of the posterior."""
        from bayes_oussm.model.pymc_model import build

        with one_blas_thread(), filters_kept():
            model, start = central_point(self.specification)
            return build(model, start=start).model

    def fit_mle(
        self,
        *,
        starts: int | None = None,
        start: Fit | Parameters | None = None,
        seed: int = 0,
        cores: int | None = None,
    ) -> PointFit:
        """The highest maximum of the likelihood that a search from many starts finds.

        Parameters
        ----------
        starts : int, optional
            By default 24 for each factor, up to 120, and fewer on large data. Take more if the fit says that
            few reached its maximum.
        start : Fit or Parameters, optional
            One more start, with as many factors or fewer. If it meets the paper's constraint, the
            maximum is at least as high as there.
        seed : int
        cores : int, optional
            By default all that this job was given. The result does not depend on it.
        """
        return self._maximised("mle", starts, start, seed, cores)

    def fit_map(
        self,
        *,
        starts: int | None = None,
        start: Fit | Parameters | None = None,
        seed: int = 0,
        cores: int | None = None,
    ) -> PointFit:
        """The highest mode of the posterior, without Jacobians as in ``pm.find_MAP``. See `fit_mle`."""
        return self._maximised("map", starts, start, seed, cores)

    def sample(
        self,
        *,
        draws: int = 2500,
        tune: int = 700,
        chains: int = 4,
        seed: int | None = None,
        target_accept: float = 0.9,
        starts: int | None = None,
        start: Fit | Parameters | None = None,
        cores: int | None = None,
        progress: bool = True,
        leave_one_out: bool = True,
        directory: str | PathLike[str] | None = None,
        partial: bool = False,
    ) -> Posterior:
        """Draw from the posterior with NUTS. The chains start dispersed around the modes that a search finds.

        Parameters
        ----------
        draws : int
            Kept in each chain.
        tune : int
            Spent on adaptation in each chain.
        chains : int
        seed : int, optional
            Drawn at random by default, and kept as the fit's `seed`.
        target_accept : float
            Raise it towards 0.99 if there are divergences.
        starts, start, cores
            As for `fit_mle`.
        progress : bool
            Show a bar on standard error, or a line now and then if that is no terminal.
        leave_one_out : bool
            Store the terms that ``az.loo`` needs, which take 8 bytes for each draw and row.
        directory : path, optional
            Where the search's result and each chain are kept as they finish. The same call goes on from
            there, to the draws that an unbroken run would give. Other data or options start afresh.
        partial : bool
            Sample nothing, and return the draws so far of the same call, marked as `partial`: those in
            `directory`, or else those of this model's last run, if Ctrl-C has stopped it.
        """
        seed = None if seed is None else whole_number("seed", seed, least=0)
        partial, given = true_or_false("partial", partial), self._given(start)
        settings: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
            "starts": starts,
        }
        stopped = self._stopped if partial else None
        run = find_run(self.specification, settings, given, seed, directory, stopped)
        self._stopped = stopped
        with one_blas_thread(), filters_kept(), showing_progress(progress):
            try:
                model, drawn = sample(
                    self.specification,
                    **settings,
                    start=given,
                    seed=run.seed,
                    cores=cores,
                    leave_one_out=leave_one_out,
                    checkpoint=run.checkpoint,
                    partial=partial,
                )
                with metered(Meter("Summarising the draws")):
                    idata, facts = posterior_parts(model, drawn, leave_one_out, run.seed, cores)
            except KeyboardInterrupt as interrupt:
                offer_draws(run, interrupt)
                self._stopped = run
                raise
        settings["chains"], settings["draws"] = found = drawn.statistics["lp"].shape
        if said := about_partial(found, chains, draws):
            facts |= {"partial": True, "warnings": said + facts["warnings"]}
        return Posterior(
            self if model is self.specification else self.holding(model),
            idata,
            self._recorded("nuts", run.seed, settings, facts, start),
        )

    def _maximised(
        self, method: str, starts: int | None, start: Fit | Parameters | None, seed: int, cores: int | None
    ) -> PointFit:
        model, seed = self.specification, whole_number("seed", seed, least=0)
        with one_blas_thread(), filters_kept():
            optimum = maximise(model, method, starts, seed, cores, self._given(start))
            if swept := with_needed_sweeps(model, model.rows, optimum.point):
                return self.holding(swept)._maximised(method, starts, start, seed, cores)
            facts = point_facts(optimum.model, optimum, method, seed)
        return PointFit(
            self if optimum.model is model else self.holding(optimum.model),
            optimum.point,
            optimum.standard_errors,
            self._recorded(method, seed, {"starts": starts}, facts, start),
        )

    def _recorded(
        self, method: str, seed: int, settings: dict[str, Any], facts: dict[str, Any], start: object
    ) -> dict[str, Any]:
        """A new fit's facts, with how it was made. Its warnings are logged, for those who print nothing."""
        for warning in facts["warnings"]:
            log.warning(warning)
        settings = settings | {
            "starts": default_starts(self.specification) if settings["starts"] is None else settings["starts"]
        }
        plain = {name: np.asarray(value).item() for name, value in settings.items()}
        defaults = {name: own.default for name, own in inspect.signature(OUSSM).parameters.items()}
        given = plain | {"seed": seed, "start": None if start is None else ...}
        return facts | {
            "call": python_call(self.specification, defaults, method, given),
            "method": method,
            "seed": seed,
            "settings": plain,
            "versions": {"bayes-oussm": __version__} | {name: version(name) for name in PACKAGES},
        }

    def _given(self, start: Fit | Parameters | None) -> Point | None:
        """A user's start as a point of this model, apart from having fewer factors."""
        if start is None:
            return None
        if not isinstance(start, Fit | Parameters):
            raise InputError(f"start must be a fit or Parameters, not {type(start).__name__}.")
        point = start.best_point if isinstance(start, Fit) else as_point(start)
        if len(point.loadings) != len(self.data.series) or len(point.theta) > self.factors:
            raise InputError(
                f"start must have {len(self.data.series)} series and at most {self.factors} factors."
            )
        return point
