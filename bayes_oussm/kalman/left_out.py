"""The smoother's leave-one-out terms for many points in one call, long enough for threads to gain by it."""

from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman import split
from bayes_oussm.kalman.compiling import Entry, address_of, caller, entry, readable
from bayes_oussm.kalman.general import ready
from bayes_oussm.kalman.general_kernel import CELLS, SYSTEM, beliefs_entry
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.system import AnySystem, Cells, SplitSystem, System

_CELLS = types.NamedTuple(CELLS, Cells)
_ARRAYS = (types.Array(types.float64, ndim, "C") for ndim in (3, 3, 4, 1, 1, 3, 3, 3, 1))
_call = caller(
    types.Tuple((types.boolean, *_ARRAYS))(types.NamedTuple(SYSTEM, System), _CELLS, types.boolean)
)


def _each(address: int, stack: System, cells: Cells, terms: np.ndarray) -> None:
    for k in range(len(terms)):
        own = stack[0][k], stack[1][k], stack[2][k], stack[3][k], stack[4][k], stack[5][k], stack[6][k]
        found = _call(address, (System(*own), cells, True))
        for t in range(terms.shape[1]):
            terms[k, t] = found[4][t] if found[0] else -np.inf


@cache
def _compiled() -> Entry:
    stack = types.NamedTuple([readable(kind.ndim + 1) for kind in SYSTEM], System)
    return entry(_each, types.intp, stack, _CELLS, types.float64[:, ::1])


def left_out_terms(systems: list[AnySystem], cells: Cells, method: Method) -> np.ndarray:
    """log p(row | all other rows), shape (systems, n); -inf where the filter fails."""
    if apart := [system for system in systems if isinstance(system, SplitSystem)]:
        sweeps = method is Method.EXPECTATION_PROPAGATION
        return np.array([split.left_out_terms(*ready(each, cells, method), sweeps=sweeps) for each in apart])
    stack, cells = ready(System(*map(np.array, zip(*systems, strict=True))), cells, method)
    terms = np.empty(stack.offset.shape[:2])
    _compiled()(address_of(beliefs_entry(stack.loadings.shape[2], method)), stack, cells, terms)
    return terms
