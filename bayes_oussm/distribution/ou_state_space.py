"""The model as a PyMC distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.distribution import options, over_time, trace
from bayes_oussm.distribution.arguments import (
    as_numbers,
    not_negative,
    ordering,
    origin_of,
    shape_of,
    shaped,
    tensor,
)
from bayes_oussm.errors import InputError, check_engine, true_or_false
from bayes_oussm.graph.engines import BACKENDS
from bayes_oussm.graph.variable import Layout, OUStateSpaceRV, parameters
from bayes_oussm.kalman.methods import check_sweeps, choose_method
from bayes_oussm.kalman.process import Process


class OUStateSpace(Continuous):
    """Observations of an Ornstein-Uhlenbeck process, with the states integrated out.

    The value has the shape (n, p), and one joint log-density. NaN in `observed` marks a missing cell, which
    is integrated out too and not imputed. An unstable Θ has the log-density -inf. The density is exact for
    normal cells without censoring or outliers, and otherwise a close approximation. Draws have neither.

    Parameters
    ----------
    theta : tensor_like, shape (m, m)
        Θ, per unit of `times`.
    loadings : tensor_like, shape (p, m)
    noise_var : tensor_like, shape (p,), (n, p) or scalar
        H: a normal's variance, Student t's squared scale, or the variance of noise on a count's link scale.
    mean : tensor_like, shape (p,), (n, p) or scalar
        On the link scale. With a row for each time, it can be any regression.
    times : array_like or pm.Data, shape (n,)
        Numbers in any order, or fixed dates, which count in days. `pm.set_data` may change their number.
    diffusion : tensor_like, shape (m, m), optional
        Σ, the identity by default.
    subject : array_like or pm.Data, shape (n,), optional
        Labels, or as `pm.Data`, integers from 0. Each subject has an independent latent path.
    speed, amplitude : tensor_like, shape (subjects,), optional
        How much faster than Θ each subject's dynamics run, and what multiplies the sd of its path. Subjects
        count in the order in which their labels first appear.
    family : str, or one for each series
        "gaussian", "student_t", "poisson", "negative_binomial" or "binomial".
    exposure : tensor_like, shape (n,), (n, p) or scalar, optional
        Multiplies the mean of a count; the trials of a binomial.
    known_sd : tensor_like, shape (p,), (n, p) or scalar, optional
        A known error, whose square is added to H.
    censored : array_like, shape (n, p), optional
        -1 where the truth is at most the value observed, 1 where it is at least that, and 0 elsewhere.
        As `pm.Data` it always brings expectation propagation, since cells may be censored later.
    df, nb_size : tensor_like, shape (p,) or scalar
        Student t's degrees of freedom, and the negative binomial's size: its variance is μ + μ² / size.
    outlier_probability : scalar, optional
        That a row is unrelated to the state. It then has the fixed log-density `stray`, of the shape (n,).
    sweeps : bool
        Take the slower and closer filter, as for `OUSSM`.
    initial_cov : tensor_like, shape (m, m), optional
        Of the state at each subject's first time, in place of the stationary covariance.
    level_sd : tensor_like, shape (p,) or scalar, optional
        Each subject has a constant normal level for each series with this sd, which is integrated out.
    own_rate, own_sd : tensor_like, shape (p,) or scalar, optional
        The rate and the stationary sd of an Ornstein-Uhlenbeck process of each series' own.
    filter_lags : int, optional
        With those, take the filter that is linear in the series, as for `OUSSM`. It is needed past 24 states.
        For counts with runs of zeros, give `sweeps` too, or some own rates will be far too slow.
    changing : dict of tensor_like, shape (n,), optional
        Positive multipliers by row, under "speed", "shocks" and "noise". The first two hold over the gap that
        leads to their row. The times and subjects must be fixed.
    window : array_like, shape (n,) or scalar, or (starts, ends), optional
        Each value is the mean over a window of this width around its time, or between these times. The times
        and subjects must be fixed. `mean` is taken as the mean over the window already.
    engine : {"kernel", "scan"}
        The scan is far slower, but has second derivatives. With censored cells they are only approximate.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.LogNormal("rate")
    ...     y = OUStateSpace("y", theta=[[rate]], loadings=[[1.0]], noise_var=0.1, mean=0.0,
    ...                      times=[0, 1, 3], observed=[[0.2], [np.nan], [-0.4]])
    ...     k = OUStateSpace("k", theta=[[rate]], loadings=[[1.0]], noise_var=0.0, mean=-3.0,
    ...                      times=[0, 1, 3], family="poisson", exposure=[90, 40, 70], observed=[4, 0, 7])
    """

    rv_type = OUStateSpaceRV
    rv_op = OUStateSpaceRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: ArrayOrTensor = None, **kwargs: Any) -> Any:
        if observed is not None and not isinstance(observed, Variable):
            values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            if np.isinf(values).any():
                raise InputError(f"observed holds infinity in row {np.argwhere(np.isinf(values))[0, 0]}.")
            # As a tensor, the data keep their NaN: PyMC would impute those of an array.
            observed = pt.constant(values[:, None] if values.ndim == 1 else values)
        if observed is not None:
            kwargs["observed_cells"] = observed
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @staticmethod
    def compute_log_likelihood(
        idata: xr.DataTree, *, model: pm.Model | None = None, var_name: str | None = None
    ) -> xr.DataTree:
        """Add each row's leave-one-out term to a trace, for ``az.loo`` and ``az.compare``.

        ``pm.compute_log_likelihood`` gives the whole record as one observation. This gives log p(row | all
        other rows) for each row that holds any value. The terms do not sum to the log-likelihood.

        Parameters
        ----------
        idata : xarray.DataTree
            From ``pm.sample``. Its group `log_likelihood` gets the terms, under the variable's name.
        model : pymc.Model, optional
            By default that of the enclosing ``with`` block.
        var_name : str, optional
            Needed if the model has several observed `OUStateSpace` variables.

        Returns
        -------
        xarray.DataTree
            `idata` itself.
        """
        found = trace.Trace(idata, model, var_name)
        group = idata["log_likelihood"].to_dataset() if "log_likelihood" in idata.children else xr.Dataset()
        idata["log_likelihood"] = group.assign({found.name: trace.log_likelihood(found)})
        return idata

    @staticmethod
    def smooth(
        idata: xr.DataTree,
        times: ArrayLike | None = None,
        *,
        model: pm.Model | None = None,
        var_name: str | None = None,
        mean: ArrayOrTensor = None,
        noise_var: ArrayOrTensor = None,
        exposure: ArrayLike | None = None,
        level: float = 0.95,
        draws: int | None = 400,
    ) -> xr.Dataset:
        """The signal and the states given all the data, mixed over a trace; after the data, a forecast.

        Parameters
        ----------
        idata, model, var_name
            As for `compute_log_likelihood`.
        times : array_like, shape (k,), optional
            Numbers or dates, as the variable's own are. Each subject gets all of them. By default the answer
            is for the variable's own rows.
        mean, noise_var : tensor_like, shape (k, p) or (subjects, k, p), optional
            Their values at `times`, which may be expressions of the model's variables. They are needed only
            if they differ between a subject's rows. A `known_sd` that differs is zero at `times`.
        exposure : array_like, shape (k,), (k, p) or scalar, optional
            At `times`. By default each series' median.
        level : float
            The probability of the intervals.
        draws : int or None
            How many evenly spaced draws to use; None for all.

        Returns
        -------
        xarray.Dataset
            As from `Fit.smooth`, with the states in the basis of the model's own `theta`.
        """
        given = {"mean": mean, "noise_var": noise_var, "exposure": exposure}
        return trace.smooth(trace.Trace(idata, model, var_name), times, given, level, draws)

    @classmethod
    def dist(
        cls,
        theta: ArrayOrTensor,
        loadings: ArrayOrTensor,
        noise_var: ArrayOrTensor,
        mean: ArrayOrTensor,
        times: ArrayOrTensor,
        diffusion: ArrayOrTensor = None,
        *,
        subject: ArrayOrTensor = None,
        speed: ArrayOrTensor = None,
        amplitude: ArrayOrTensor = None,
        family: str | Sequence[str] = "gaussian",
        exposure: ArrayOrTensor = None,
        known_sd: ArrayOrTensor = None,
        censored: ArrayOrTensor = None,
        df: ArrayOrTensor = None,
        nb_size: ArrayOrTensor = None,
        outlier_probability: ArrayOrTensor = None,
        stray: ArrayOrTensor = None,
        sweeps: bool = False,
        initial_cov: ArrayOrTensor = None,
        level_sd: ArrayOrTensor = None,
        own_rate: ArrayOrTensor = None,
        own_sd: ArrayOrTensor = None,
        filter_lags: int | None = None,
        changing: Mapping[str, ArrayOrTensor] | None = None,
        window: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
        engine: str = "kernel",
        **kwargs: Any,
    ) -> TensorVariable:
        check_engine(engine)
        origin, loadings = origin_of(times), tensor(loadings)
        rows = ordering(as_numbers(times, origin), subject, apart=speed is not None or amplitude is not None)
        if loadings.ndim != 2:
            raise InputError("loadings must be a matrix, (series, factors).")
        p, m = shape_of(loadings)
        if m > MAX_FACTORS:
            raise InputError(f"{m} factors are past the limit of {MAX_FACTORS}.")
        if level_sd is not None and m + p > MAX_FACTORS:
            raise InputError(
                f"With level_sd, factors and series together may number {MAX_FACTORS}, not {m + p}."
            )
        observed, names = kwargs.pop("observed_cells", None), options.family_names(family, p)
        if observed is not None and (shape := shape_of(observed)) != (rows.length, p):
            raise InputError(
                f"observed has shape {shape}, but there are {rows.length} times and loadings for {p} series."
            )
        for name, sd in {"amplitude": amplitude, "level_sd": level_sd, "known_sd": known_sd}.items():
            not_negative(name, 0.0 if sd is None else sd)
        if (outlier_probability is None) != (stray is None):
            raise InputError(
                "outlier_probability and stray, each row's log-density as an outlier, go together."
            )
        speed, amplitude = (
            None if value is None else shaped(name, value, (rows.subjects,))
            for name, value in (("speed", speed), ("amplitude", amplitude))
        )
        theta = options.drift(shaped("theta", theta, (m, m)), speed)
        diffusion = shaped("diffusion", np.eye(m) if diffusion is None else diffusion, (m, m))
        exposure, censored = options.by_row(exposure), options.by_row(censored)
        (log_exposure, trials), sides = (
            options.exposure(rows, names, exposure),
            options.sides(rows, censored, p),
        )
        process = Process(
            theta,
            (diffusion + diffusion.T) / 2,
            pt.specify_shape(loadings, (p, m)),
            options.by_series_or_cell(rows, "noise_var", noise_var, p),
            rows.sorted("mean", mean, p),
            log_exposure,
            None if known_sd is None else options.by_series_or_cell(rows, "known_sd", known_sd, p) ** 2,
            options.shapes(names, df=df, nb_size=nb_size),
            None if stray is None else options.probability(outlier_probability),
            None if initial_cov is None else options.covariance("initial_cov", initial_cov, m),
            None if speed is None else abs(speed),
            amplitude,
        )
        if level_sd is not None:
            process = process.with_levels(shaped("level_sd", level_sd, (p,), spread=True), pt)
        process, schedule, offsets = over_time.with_steps(process, rows, origin, changing, window)
        lacking = {
            "outlier_probability": stray,
            "censored": sides,
            "level_sd": level_sd,
            "window": window,
            "df": df,
            'engine="scan"': engine == "scan" or None,
        }
        process = options.with_own(
            process, own_rate, own_sd, filter_lags, [x for x in lacking if lacking[x] is not None]
        )
        if (size := process.state_size(schedule, BACKENDS[engine])) > MAX_FACTORS:
            remedy = " For many series with processes of their own, give filter_lags=." * (
                own_rate is not None
            )
            raise InputError(f"This variable has {size} states, past the limit of {MAX_FACTORS}.{remedy}")
        if isinstance(observed, Constant) and (censored is None or isinstance(censored, Constant)):
            known = exposure.data if isinstance(exposure, Constant) else None
            options.check_cells(observed.data, names, known, 0 if censored is None else censored.data)

        families, kinds = (
            tuple(names.tolist()),
            {"censored": sides is not None, "outliers": stray is not None},
        )
        if true_or_false("sweeps", sweeps):
            check_sweeps(families, **kinds)
        cells = {"trials": trials, "censored": sides, "times": rows.times, "subject": rows.subject}
        cells["outlier_density"] = None if stray is None else rows.sorted("stray", stray)
        given = parameters(process, schedule, **cells, order=rows.order, window=offsets)
        labels = (
            ()
            if subject is None or isinstance(subject, Variable)
            else pd.unique(np.asarray(subject)).tolist()
        )
        method = choose_method(families, **kinds, sweeps=sweeps)
        layout = Layout(tuple(given), families, method, engine, tuple(labels), origin)
        return super().dist(list(given.values()), layout=layout, **kwargs)
