"""The log-likelihood of a `Process` of tensors, from the kernels or from the scans that define it."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_oussm.graph import scan
from bayes_oussm.graph.compiled import CompiledOp
from bayes_oussm.graph.general_scan import general_terms
from bayes_oussm.graph.ops import (
    Compose,
    Discretise,
    GeneralLogLikelihood,
    Integrate,
    KernelLogLikelihood,
    LaggedLogLikelihood,
    Response,
)
from bayes_oussm.kalman.backend import Backend, Step
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.process import Process
from bayes_oussm.kalman.schedule import Schedule
from bayes_oussm.kalman.system import AnySystem, Cells, SplitSystem


def _compiled(op: type[CompiledOp]) -> Step:
    return lambda size, *arrays: op(size)(*arrays)[:2]


def _defined(function: Callable) -> Callable:
    return lambda size, *arrays: function(*map(pt.as_tensor, arrays))


def _add_at(array: TensorVariable, rows: np.ndarray, values: TensorVariable) -> TensorVariable:
    return array[rows].inc(values)


BACKENDS = {
    "kernel": Backend(
        pt,
        scan.length,
        _compiled(Discretise),
        _compiled(Integrate),
        _compiled(Compose),
        lambda size, *arrays: Response(size)(*arrays),
        _add_at,
    ),
    "scan": Backend(
        pt,
        scan.length,
        _defined(scan.discretise),
        _defined(scan.integrate),
        _defined(scan.compose),
        _defined(scan.respond),
        _add_at,
    ),
}


def log_likelihood(
    process: Process, schedule: Schedule, cells: Cells, method: Method, engine: str, *, censoring: bool
) -> TensorVariable:
    """The types of Θ and all loadings must tell their sizes. `censoring` says if cells may be censored."""
    if not process.is_plain(method, schedule):
        system, size = (
            process.system(schedule, BACKENDS[engine]),
            process.state_size(schedule, BACKENDS[engine]),
        )
        return general_log_likelihood(system, size, cells, method, engine, censoring=censoring)
    arguments = map(pt.as_tensor, process.plain_arguments(schedule, cells.values, pt))
    if engine == "scan":
        return scan.scan_terms(*arguments).sum()
    return KernelLogLikelihood(scan.length(process.theta))(*arguments)[0]


def general_log_likelihood(
    system: AnySystem, size: int, cells: Cells, method: Method, engine: str, *, censoring: bool
) -> TensorVariable:
    if engine == "scan" and not isinstance(system, SplitSystem):
        return general_terms(system, cells, method, censoring=censoring).sum()
    op = LaggedLogLikelihood if isinstance(system, SplitSystem) else GeneralLogLikelihood
    return op(size, method, tuple(np.unique(cells.family).tolist()))(*system, *cells)[0]
