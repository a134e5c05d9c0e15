"""The log-likelihood of a `Process` of tensors, from the kernels or from the scans that define it."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_oussm.graph import scan
from bayes_oussm.graph.general_scan import general_terms
from bayes_oussm.graph.ops import Discretise, GeneralLogLikelihood, KernelLogLikelihood, Response
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.process import Backend, Process
from bayes_oussm.kalman.schedule import Schedule
from bayes_oussm.kalman.system import Cells, System

BACKENDS = {
    "kernel": Backend(
        pt,
        lambda theta, *rest: Discretise(scan.length(theta))(theta, *rest)[:2],
        lambda theta, *rest: Response(scan.length(theta))(theta, *rest),
    ),
    "scan": Backend(pt, scan.discretise, scan.respond),
}


def state_size(process: Process) -> int:
    """The factors and all further states."""
    parts = process.loadings, process.constant_loadings, process.white_loadings
    return sum(scan.length(part.T) for part in parts if part is not None)


def log_likelihood(
    process: Process, schedule: Schedule, cells: Cells, method: Method, engine: str, *, censoring: bool
) -> TensorVariable:
    """The types of Θ and all loadings must tell their sizes. `censoring` says if cells may be censored."""
    if not process.is_plain(method):
        system = process.system(schedule, BACKENDS[engine])
        return general_log_likelihood(system, state_size(process), cells, method, engine, censoring=censoring)
    arguments = map(pt.as_tensor, process.plain_arguments(schedule, cells.values, pt))
    if engine == "scan":
        return scan.scan_terms(*arguments).sum()
    return KernelLogLikelihood(scan.length(process.theta))(*arguments)[0]


def general_log_likelihood(
    system: System, size: int, cells: Cells, method: Method, engine: str, *, censoring: bool
) -> TensorVariable:
    if engine == "scan":
        return general_terms(system, cells, method, censoring=censoring).sum()
    return GeneralLogLikelihood(size, method, tuple(np.unique(cells.family).tolist()))(*system, *cells)[0]
