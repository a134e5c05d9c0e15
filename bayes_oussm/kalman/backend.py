"""What computes a system: NumPy and the kernels here, or PyTensor with one of the engines."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.kalman.compiling import Entry
from bayes_oussm.kalman.discretisation import discretiser
from bayes_oussm.kalman.passages import composer, integrator
from bayes_oussm.kalman.response import respond

type Step = Callable[..., tuple[ArrayOrTensor, ...]]  # from the state's size and some arrays to C and Q


class Backend(NamedTuple):
    xp: Namespace
    length: Callable[[ArrayOrTensor], int]  # of a first axis
    discretise: Step  # as `discretisation.discretiser`
    integrate: Step  # as `passages.integrator`
    compose: Step  # as `passages.composer`
    respond: Callable[..., ArrayOrTensor]  # from the size and the arguments of `response.respond`
    add_at: Callable[..., ArrayOrTensor]  # from (array, rows, values) to the array with those added


def _step(compiled: Callable[[int], Entry]) -> Step:
    return lambda size, *arrays: compiled(size)(*map(np.ascontiguousarray, arrays))[:2]


def _add_at(array: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    np.add.at(array := array.copy(), rows, values)
    return array


NUMPY = Backend(
    np, len, _step(discretiser), _step(integrator), _step(composer), lambda _, *x: respond(*x), _add_at
)


def joined(a: ArrayOrTensor, b: ArrayOrTensor, xp: Namespace) -> ArrayOrTensor:
    """Two square matrices, or two stacks of them, as the blocks on one's diagonal."""
    zeros = xp.zeros((*(a.shape[axis] for axis in range(a.ndim - 1)), b.shape[-1]))
    return xp.concatenate([xp.concatenate([a, zeros], -1), xp.concatenate([zeros.mT, b], -1)], -2)
