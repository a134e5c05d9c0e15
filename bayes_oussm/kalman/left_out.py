"""The smoother's leave-one-out terms for many points in one call, long enough for threads to gain by it."""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import address_of, caller, entry, readable
from bayes_oussm.kalman.kernel import ARGUMENTS
from bayes_oussm.kalman.smoother import Moments, smoother

_MOMENTS = types.NamedTuple([types.Array(types.float64, ndim, "C") for ndim in (1, 2, 3, 2, 1)], Moments)
_call = caller(_MOMENTS(*ARGUMENTS, types.boolean))


def _each(address: int, stacks: Any, gap_index: np.ndarray, terms: np.ndarray) -> None:
    theta, diffusion, loadings, noise_var, residuals, gaps = stacks
    for k in range(len(terms)):
        process = theta[k], diffusion[k], loadings[k], noise_var[k]
        own = _call(address, (*process, residuals[k], gaps[k], gap_index, True, True)).terms
        for t in range(len(own)):
            terms[k, t] = own[t]


@cache
def _compiled() -> Any:
    stacks = types.Tuple([readable(kind.ndim + 1) for kind in ARGUMENTS[:6]])
    return entry(_each, types.intp, stacks, ARGUMENTS[6], types.float64[:, ::1])


def left_out_terms(arguments: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    """Shape (points, n), from the kernel's seven arrays for each point. All have the same `gap_index`."""
    stacks = tuple(np.array([own[k] for own in arguments]) for k in range(6))
    for stack in stacks:
        stack.flags.writeable = False
    terms = np.empty(stacks[4].shape[:2])
    _compiled()(address_of(smoother(stacks[0].shape[1])), stacks, arguments[0][6], terms)
    return terms
