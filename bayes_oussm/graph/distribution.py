"""The model as a PyMC distribution."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.errors import InputError, check_engine
from bayes_oussm.graph.ops import KernelLogLikelihood, StationaryPath
from bayes_oussm.graph.scan import scan_terms
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.kalman.schedule import schedule
from bayes_oussm.kalman.system import Cells, System


class OUStateSpaceRV(SymbolicRandomVariable):
    """Its parameters are the kernel's, with the mean for the residuals, and then the order of the rows."""

    name = "OUStateSpace"
    ndim_supp = 2
    _print_name = ("OUStateSpace", "\\operatorname{OUStateSpace}")

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if isinstance(size, TensorVariable) and size.type.shape != (0,):
            raise InputError(
                "OUStateSpace has the dimensions (time, series) and no others. For several paths, use "
                "subject=."
            )
        inputs = [pt.as_tensor(param).type() for param in params]
        theta, diffusion, loadings, noise_var, mean, gaps, gap_index, *order = inputs
        (n, p), m = mean.shape, theta.type.shape[0]
        next_rng, shocks = pm.Normal.dist(shape=(n, m + p), rng=rng, return_next_rng=True)
        states = StationaryPath(m)(theta, diffusion, shocks[:, :m], gaps, gap_index)
        states = states[pt.argsort(order[0])] if order else states
        draw = mean + states @ loadings.T + pt.sqrt(noise_var) * shocks[:, m:]
        signature = f"[rng],[size],(m,m),(m,m),(p,m),(p),(n,p),(g),(n){',(n)' * len(order)}->[rng],(n,p)"
        op = cls(inputs=[rng, size, *inputs], outputs=[next_rng, draw], extended_signature=signature)
        return op(rng, size, *params)


class ScanOUStateSpaceRV(OUStateSpaceRV):
    """The same variable, with its density from the scan."""


@_logprob.register(OUStateSpaceRV)
def _log_density(
    op: OUStateSpaceRV, values: list[Any], rng: Any, size: Any, *params: Any, **_: Any
) -> TensorVariable:
    theta, diffusion, loadings, noise_var, mean, gaps, gap_index, *order = params
    residuals = (values[0] - mean)[order[0]] if order else values[0] - mean
    arguments = (theta, diffusion, loadings, noise_var, residuals, gaps, gap_index)
    if isinstance(op, ScanOUStateSpaceRV):
        return scan_terms(*arguments).sum()
    return KernelLogLikelihood(op.input_types[2].shape[0])(*arguments)[0]


@_support_point.register(OUStateSpaceRV)
def _mean(op: OUStateSpaceRV, rv: TensorVariable, rng: Any, size: Any, *params: Any) -> TensorVariable:
    return params[4]


class OUStateSpace(Continuous):
    """Noisy observations of a stationary Ornstein-Uhlenbeck process, with the states integrated out.

    The value has the shape (n, p), and one joint log-density. NaN in `observed` marks a missing cell, which
    is integrated out too and not imputed. An unstable Θ has the log-density -inf.

    Parameters
    ----------
    theta : tensor_like, shape (m, m)
        Θ, per unit of `times`.
    loadings : tensor_like, shape (p, m)
    noise_var : tensor_like, shape (p,) or scalar
    mean : tensor_like, shape (p,), (n, p) or scalar
        With a row for each time, it can be any regression.
    times : array_like, shape (n,)
        Fixed numbers in any order, or dates, which count in days.
    diffusion : tensor_like, shape (m, m), optional
        Σ, the identity by default.
    subject : array_like, shape (n,), optional
        Labels. Each subject has an independent latent path.
    speed : tensor_like, shape (subjects,), optional
        How much faster than Θ each subject's dynamics run, in the order in which the subjects first appear.
    engine : {"kernel", "scan"}
        The scan is far slower, but has second derivatives.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.LogNormal("rate")
    ...     y = OUStateSpace("y", theta=[[rate]], loadings=[[1.0]], noise_var=0.1, mean=0.0,
    ...                      times=[0, 1, 3], observed=[[0.2], [np.nan], [-0.4]])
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
            kwargs["observed_shape"] = observed.type.shape
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def from_system(
        cls, name: str, system: System, cells: Cells, *, engine: str = "kernel", dims: Any = None
    ) -> TensorVariable:
        """The observed variable for rows that are already sorted, without checks."""
        params = [*system[:6], cells.gap_index]
        rv = cls.rv_op(*map(pt.as_tensor, params), engine=engine)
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
        engine: str = "kernel",
        **kwargs: Any,
    ) -> TensorVariable:
        check_engine(engine)
        times, (theta, loadings) = _numbers(times), map(_tensor, (theta, loadings))
        if loadings.ndim != 2:
            raise InputError("loadings must be a matrix, (series, factors).")
        n, (p, m) = len(times), _shape(loadings)
        if m > MAX_FACTORS:
            raise InputError(f"{m} factors are past the limit of {MAX_FACTORS}.")
        given = kwargs.pop("observed_shape", (n, p))
        if len(given) != 2 or given[0] not in (None, n) or given[1] not in (None, p):
            raise InputError(
                f"observed has shape {given}, but there are {n} times and loadings for {p} series."
            )
        theta = _shaped("theta", theta, (m, m))
        diffusion = _shaped("diffusion", np.eye(m) if diffusion is None else diffusion, (m, m))
        noise_var, mean = (
            _shaped("noise_var", noise_var, (p,), spread=True),
            _shaped("mean", mean, (n, p), spread=True),
        )
        if isinstance(theta, Constant):
            Parameters(theta.data, np.ones((1, m)), 0.0, 0.0)  # Refuses an unstable one.

        codes = np.zeros(n, np.intp) if subject is None else pd.factorize(np.asarray(subject))[0]
        if codes.shape != (n,) or (codes < 0).any():
            raise InputError(f"subject must hold one label for each of the {n} times.")
        order = np.lexsort((times, codes))
        gaps, gap_index, owners = schedule(times[order], codes[order], apart=speed is not None)
        if speed is not None:
            speed, fresh = _shaped("speed", speed, (int(codes.max()) + 1,))[owners], np.isinf(gaps)
            # A speed that is not positive makes the dynamics unstable.
            theta = pt.where(pt.all(speed > 0), theta, -pt.eye(m))
            gaps = pt.where(fresh, np.inf, np.where(fresh, 0.0, gaps) * pt.abs(speed))
        params = [
            pt.specify_shape(theta, (m, m)),
            (diffusion + diffusion.T) / 2,
            pt.specify_shape(loadings, (p, m)),
        ]
        return super().dist([*params, noise_var, mean, gaps, gap_index, order], engine=engine, **kwargs)


def _tensor(value: Any) -> TensorVariable:
    try:
        return pt.constant(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        return (
            pt.stacklists(value).astype("float64")
            if isinstance(value, list)
            else pt.as_tensor(value).astype("float64")
        )


def _shape(tensor: TensorVariable) -> tuple[int, ...]:
    known = tensor.type.shape
    return tuple(map(int, tensor.shape.eval(mode="FAST_COMPILE"))) if None in known else known


def _shaped(name: str, value: Any, shape: tuple[int, ...], *, spread: bool = False) -> TensorVariable:
    """`value` as a tensor of `shape`. With `spread`, it may be broadcast."""
    tensor = _tensor(value)
    given = _shape(tensor)
    if given == shape:
        return tensor
    if (
        spread
        and len(given) <= len(shape)
        and all(a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False))
    ):
        return pt.broadcast_to(pt.specify_shape(tensor, given) if given else tensor, shape)
    raise InputError(f"{name} has shape {given}, but the times and loadings call for {shape}.")


def _numbers(times: Any) -> np.ndarray:
    if isinstance(times, Variable):
        raise InputError("times must be fixed numbers or dates, not a tensor.")
    index = pd.Index(times)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = (index - index.min()) / pd.Timedelta(days=1)
    if (
        not pd.api.types.is_numeric_dtype(index)
        or not len(index)
        or not np.isfinite(np.asarray(index, float)).all()
    ):
        raise InputError("times must be finite numbers or dates, none of them missing.")
    return np.asarray(index, dtype=float)
