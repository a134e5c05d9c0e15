"""The kernel's long arrays. Supplying them page by page takes the system as long as filling them."""

import sys
from mmap import PAGESIZE

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import inlined, step

LARGE, MADV_HUGEPAGE = 2**19, 14

if sys.platform == "linux":
    _madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))
else:
    _madvise = step(lambda _, __, ___: 0)


def keep_freed_memory() -> None:
    """Spare each gradient from fetching the pages that the last one gave back.

    Once glibc has freed a block of up to 32 MiB, it holds on to twice as much. This one is never touched.
    """
    np.empty(30 * 2**20, np.uint8)


@step
def ask_for_huge_pages(address: int, size: int) -> None:
    """A hint, which the system may ignore. NumPy gives it for large arrays, and Numba does not."""
    if size >= LARGE:
        before = address % PAGESIZE
        _madvise(address - before, size + before, MADV_HUGEPAGE)


@inlined
def empty(shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(shape)
    ask_for_huge_pages(np.intp(array.ctypes.data), array.nbytes)
    return array


@inlined
def zeros(shape: tuple[int, ...]) -> np.ndarray:
    array = empty(shape)
    array.fill(0.0)
    return array
