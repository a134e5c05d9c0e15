"""The model class."""

from __future__ import annotations

import logging
import secrets
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.modes import central_point, default_starts
from bayes_oussm.fitting.optimum import maximise
from bayes_oussm.fitting.sampling import sample
from bayes_oussm.fitting.sweeping import with_needed_sweeps
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.assembly import point_facts, posterior_parts
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.known_parameters import as_point
from bayes_oussm.results.point_fit import PointFit
from bayes_oussm.results.posterior import Posterior

if TYPE_CHECKING:
    import pymc as pm

log = logging.getLogger("bayes_oussm")


class OUSSM(Specification):
    """The factor Ornstein-Uhlenbeck state-space model of a set of data.

    The latent state follows dx = (-Θ x + B u) dt + dW, for known pushes u. Each value follows its family
    around the signal μ + Z x. The defaults give the paper's model: no pushes, and independent Gaussian noise.

    Parameters
    ----------
    data : Observations, DataFrame indexed by time, or DataArray
        One column for each series, NaN where missing. Times may be uneven or repeated.
    factors : int
        m, the dimension of the state. It may exceed the number of series.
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
    outliers : bool
        Whether each row may be unrelated to the state, as a mislabelled sample is. See `Fit.outliers`.
    sweeps : bool, optional
        Match each count given all other cells, not only the earlier ones: far closer to the true likelihood,
        and several times slower. By default a fit turns to them where one pass errs by more than 2 at its
        maximum, and its `model` then has them. Where all series are Student t, True gives a closer filter of
        their own, which is never chosen by default. Not with `outliers`.
    fixed : dict, optional
        Values of `noise_sd`, `mean`, `df`, `size` or `outlier_probability` that are not estimated: one for
        all series, or a dict by series.
    dynamics : {"paper", "stable"}
        The paper's constraint on Θ, or every stationary process, as when one series drives another.
    initial : {"stationary", "free"}
        "free" gives the state at each subject's first time a mean and covariance of its own.
    events : DataFrame or path, optional
        Courses and pulses that push the state: `name`, `start`, and optionally `end`, `dose`, `subject` and
        `lasting`. See docs/events.md.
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
    priors : dict or "flat", optional
        Unnamed PyMC distributions in the data's units, by the names in `prior_names`; or numbers that rescale
        the default priors, as `series_mean`, `series_sd` and `rate_range`. See docs/priors.md.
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

    def to_pymc(self) -> pm.Model:
        """A plain PyMC model with named dims, whose initial point is a mode of the posterior."""
        from bayes_oussm.model.pymc_model import build

        with one_blas_thread():
            return build(self, start=central_point(self)).model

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
            All by default. The result does not depend on it.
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
            Show a bar on standard error.
        leave_one_out : bool
            Store the terms that ``az.loo`` needs, which take 8 bytes for each draw and row.
        """
        seed = secrets.randbits(31) if seed is None else whole_number("seed", seed, least=0)
        settings: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
            "starts": starts,
        }
        with one_blas_thread():
            model, drawn = sample(
                self,
                **settings,
                start=self._given(start),
                seed=seed,
                cores=cores,
                progress=progress,
                leave_one_out=leave_one_out,
            )
            idata, facts = posterior_parts(model, drawn, leave_one_out, seed, cores)
        return Posterior(model, idata, self._recorded("nuts", seed, settings, facts))

    def _maximised(
        self, method: str, starts: int | None, start: Fit | Parameters | None, seed: int, cores: int | None
    ) -> PointFit:
        seed = whole_number("seed", seed, least=0)
        with one_blas_thread():
            optimum = maximise(self, method, starts, seed, cores, self._given(start))
            if swept := with_needed_sweeps(self, self.rows, optimum.point):
                return swept._maximised(method, starts, start, seed, cores)
            facts = point_facts(self, optimum, method, seed)
        return PointFit(
            self,
            optimum.point,
            optimum.standard_errors,
            self._recorded(method, seed, {"starts": starts}, facts),
        )

    def _recorded(
        self, method: str, seed: int, settings: dict[str, Any], facts: dict[str, Any]
    ) -> dict[str, Any]:
        """A new fit's facts, with how it was made. Its warnings are logged, for those who print nothing."""
        for warning in facts["warnings"]:
            log.warning(warning)
        settings = settings | {
            "starts": default_starts(self) if settings["starts"] is None else settings["starts"]
        }
        packages = ("bayes-oussm", "numpy", "numba", "pymc", "pytensor", "nutpie", "arviz")
        plain = {name: np.asarray(value).item() for name, value in settings.items()}
        return facts | {
            "method": method,
            "seed": seed,
            "settings": plain,
            "versions": {name: version(name) for name in packages},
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
