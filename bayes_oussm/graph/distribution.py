"""The model as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.errors import InputError, check_engine, true_or_false
from bayes_oussm.graph import options
from bayes_oussm.graph.arguments import not_negative, rows_of, shape_of, shaped, tensor
from bayes_oussm.graph.variable import OUStateSpaceRV, ScanOUStateSpaceRV, packed
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.passes import check_sweeps
from bayes_oussm.kalman.system import Cells, System

NONE, NO_ROWS = np.zeros(0), np.zeros((0, 0))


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

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if observed is not None and not isinstance(observed, Variable):
            values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            if np.isinf(values).any():
                raise InputError(f"observed holds infinity in row {np.argwhere(np.isinf(values))[0, 0]}.")
            # As a tensor, the data keep their NaN: PyMC would impute those of an array.
            observed = pt.constant(values[:, None] if values.ndim == 1 else values)
        if observed is not None:
            kwargs["observed_cells"] = observed
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def from_system(
        cls, name: str, system: System, cells: Cells, *, engine: str = "kernel", dims: Any = None
    ) -> TensorVariable:
        """The observed variable for rows that are already sorted, without checks."""
        rv = cls.rv_op(*packed(system, cells), engine=engine)
        values = cells.values if isinstance(cells.values, Variable) else pt.constant(cells.values)
        return pm.modelcontext(None).register_rv(rv, name, observed=values, dims=dims)

    @classmethod
    def rv_op(cls, *params: Any, engine: str = "kernel", **kwargs: Any) -> TensorVariable:
        return (ScanOUStateSpaceRV if engine == "scan" else OUStateSpaceRV).rv_op(*params, **kwargs)

    @classmethod
    def dist(
        cls,
        theta: Any,
        loadings: Any,
        noise_var: Any,
        mean: Any,
        times: Any,
        diffusion: Any = None,
        *,
        subject: Any = None,
        speed: Any = None,
        amplitude: Any = None,
        family: Any = "gaussian",
        exposure: Any = None,
        known_sd: Any = None,
        censored: Any = None,
        df: Any = None,
        nb_size: Any = None,
        outlier_probability: Any = None,
        stray: Any = None,
        sweeps: bool = False,
        initial_cov: Any = None,
        level_sd: Any = None,
        engine: str = "kernel",
        **kwargs: Any,
    ) -> TensorVariable:
        check_engine(engine)
        rows, loadings = (
            rows_of(times, subject, apart=speed is not None or amplitude is not None),
            tensor(loadings),
        )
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
        if observed is not None and (given := shape_of(observed)) != (rows.length, p):
            raise InputError(
                f"observed has shape {given}, but there are {rows.length} times and loadings for {p} series."
            )
        theta, gaps = options.dynamics(shaped("theta", theta, (m, m)), rows, speed)
        diffusion = shaped("diffusion", np.eye(m) if diffusion is None else diffusion, (m, m))
        for name, sd in {"amplitude": amplitude, "level_sd": level_sd, "known_sd": known_sd}.items():
            not_negative(name, 0.0 if sd is None else sd)
        exposure, censored = options.by_row(exposure), options.by_row(censored)
        offset, trials = options.exposure(rows, names, exposure)
        mean = rows.sorted("mean", mean, p)
        extras = amplitude, censored, outlier_probability, initial_cov, level_sd
        plain = (names == "gaussian").all() and all(x is None for x in extras)
        if (outlier_probability is None) != (stray is None):
            raise InputError(
                "outlier_probability and stray, each row's log-density as an outlier, go together."
            )
        if true_or_false("sweeps", sweeps):
            check_sweeps(list(names), outliers=stray is not None, censored=censored is not None)
        system = System(
            theta,
            (diffusion + diffusion.T) / 2,
            pt.specify_shape(loadings, (p, m)),
            options.noise(rows, p, noise_var, known_sd, plain),
            mean if offset is None else mean + offset,
            gaps,
            pt.ones_like(gaps) if amplitude is None else rows.per_subject("amplitude", amplitude) ** 2,
            NO_ROWS if initial_cov is None else options.covariance("initial_cov", initial_cov, m),
            NONE if level_sd is None else shaped("level_sd", level_sd, (p,), spread=True) ** 2,
            options.shapes(names, df=df, nb_size=nb_size),
            NONE if outlier_probability is None else options.probability(outlier_probability),
        )
        cells = Cells(
            None,
            np.array([list(FAMILIES).index(name) for name in names]),
            trials,
            NO_ROWS.astype(np.intp) if censored is None else options.sides(rows, censored, p),
            NONE if stray is None else rows.sorted("stray", stray),
            np.ones(int(sweeps), np.intp),
            rows.gap_index,
        )
        if isinstance(observed, Constant) and (censored is None or isinstance(censored, Constant)):
            known = exposure.data if isinstance(exposure, Constant) else None
            options.check_cells(observed.data, names, known, 0 if censored is None else censored.data)
        return super().dist(packed(system, cells, rows.order), engine=engine, **kwargs)
