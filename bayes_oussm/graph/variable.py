"""The random variable behind `OUStateSpace`: its draws and its log-density."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_oussm.errors import InputError
from bayes_oussm.graph.families import in_use, or_else
from bayes_oussm.graph.ops import GeneralPath, StationaryPath, log_likelihood
from bayes_oussm.graph.scan import length
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.system import Cells, System

# How many of a system's arrays the plain normal case has.
PLAIN = 6


def packed(system: System, cells: Cells, order: Any = None) -> list[TensorVariable]:
    """The variable's parameters. With an `order`, row t of the system is row ``order[t]`` of the variable."""
    plain = pt.as_tensor(system.noise_var).ndim == 1
    if not plain:
        system = system._replace(level_var=pt.specify_shape(system.level_var, (length(system.level_var),)))
    system = system._replace(theta=pt.specify_shape(system.theta, (length(system.theta),) * 2))
    params = [*system[:PLAIN], cells.gap_index] if plain else [*system, *cells[1:]]
    return [pt.as_tensor(param) for param in (params if order is None else [*params, order])]


def _unpacked(params: Any) -> tuple[System, Cells, Any]:
    size = len(System._fields)
    if params[3].ndim == 1:
        params = [*params[:PLAIN], *[None] * (size - PLAIN + len(Cells._fields) - 2), *params[PLAIN:]]
    end = size + len(Cells._fields) - 1
    return System(*params[:size]), Cells(None, *params[size:end]), params[end] if params[end:] else None


class OUStateSpaceRV(SymbolicRandomVariable):
    """Its parameters are `packed`."""

    name = "OUStateSpace"
    ndim_supp = 2
    engine = "kernel"
    _print_name = ("OUStateSpace", "\\operatorname{OUStateSpace}")

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if isinstance(size, TensorVariable) and size.type.shape != (0,):
            raise InputError(
                "OUStateSpace has the dimensions (time, series) and no others. For several paths, use "
                "subject=. The negative binomial's size is nb_size=."
            )
        params = tuple(map(pt.as_tensor, params))
        inputs = [param.type() for param in params]
        system, cells, order = _unpacked(inputs)
        if system.noise_var.ndim == 1:
            next_rng, draw = _plain_draw(rng, system, cells)
        else:
            next_rng, draw = _general_draw(rng, system, cells, in_use(_unpacked(params)[1].family))
        draw = draw if order is None else draw[pt.argsort(order)]
        shapes = ",".join(
            f"({','.join(f'a{k}_{axis}' for axis in range(x.ndim))})" for k, x in enumerate(inputs)
        )
        signature = f"[rng],[size],{shapes}->[rng],(a4_0,a4_1)"
        op = cls(inputs=[rng, size, *inputs], outputs=[next_rng, draw], extended_signature=signature)
        return op(rng, size, *params)


class ScanOUStateSpaceRV(OUStateSpaceRV):
    """The same variable, with its density from the scan."""

    engine = "scan"


def _plain_draw(rng: Any, system: System, cells: Cells) -> tuple[Any, TensorVariable]:
    (n, p), m = system.mean.shape, length(system.theta)
    rng, shocks = pt.random.normal(size=(n, m + p), rng=rng, return_next_rng=True)
    states = StationaryPath(m)(system.theta, system.diffusion, shocks[:, :m], system.gaps, cells.gap_index)
    return rng, system.mean + states @ system.loadings.T + pt.sqrt(system.noise_var) * shocks[:, m:]


def _general_draw(rng: Any, system: System, cells: Cells, families: dict) -> tuple[Any, TensorVariable]:
    """With no outliers, whose density alone is known, and no censoring."""
    (n, p), m, levels = system.mean.shape, length(system.theta), length(system.level_var)
    rng, shocks = pt.random.normal(size=(n, m + levels), rng=rng, return_next_rng=True)
    moves = system.gaps, system.shock_var, system.initial_cov, cells.gap_index
    signal = (
        system.mean
        + GeneralPath(m)(system.theta, system.diffusion, shocks[:, :m], *moves) @ system.loadings.T
    )
    if levels:
        subject = pt.cumsum(pt.isinf(system.gaps)[cells.gap_index].astype("int64")) - 1
        signal += pt.sqrt(system.level_var) * shocks[subject, m:]
    values, trials = signal, or_else(cells.trials, pt.zeros((n, p)))
    for code, definition in families.items():
        own = pt.eq(cells.family, code)
        given = (pt.where(own, x, 1.0) for x in (signal, system.noise_var, system.shape, trials))
        rng, drawn = definition.draw(rng, *given)
        values = pt.where(own, drawn, values)
    return rng, values


@_logprob.register(OUStateSpaceRV)
def _log_density(
    op: OUStateSpaceRV, values: list[Any], rng: Any, size: Any, *params: Any, **_: Any
) -> TensorVariable:
    # A variable's value can have a vaguer type than the variable, and the kernel needs its sizes.
    system, cells, order = _unpacked(params)
    known = _unpacked(op.input_types[2:])[0]
    system = system._replace(theta=pt.specify_shape(system.theta, known.theta.shape))
    if known.level_var is not None:
        system = system._replace(level_var=pt.specify_shape(system.level_var, known.level_var.shape))
    rows = values[0] if order is None else in_rows(values[0], order, system.mean.shape[1])
    return log_likelihood(system, cells._replace(values=rows), engine=op.engine)


def in_rows(array: TensorVariable, order: TensorVariable, *widths: Any) -> TensorVariable:
    """`array` with its rows in `order`. Indexing alone would not notice that it has too many."""
    shape = (order.type.shape[0] or order.shape[0], *widths)
    if None in (*array.type.shape, *order.type.shape):
        array = _ONE_ROW_EACH(array, pt.all(pt.eq(array.shape, pt.stack(shape))))
    return array[order]


_ONE_ROW_EACH = CheckAndRaise(
    InputError, "The data and each parameter with rows must have one for each time."
)


@_support_point.register(OUStateSpaceRV)
def _typical(op: OUStateSpaceRV, rv: TensorVariable, rng: Any, size: Any, *params: Any) -> TensorVariable:
    system, cells, order = _unpacked(params)
    mean = system.mean if order is None else system.mean[pt.argsort(order)]
    if cells.family is None:
        return mean
    return pt.where(pt.constant([family.counts for family in FAMILIES.values()])[cells.family], 0.0, mean)
