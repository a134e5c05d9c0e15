"""Compiled functions that only borrow their arrays."""

import numba

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}

borrowing = numba.njit(_nrt=False, forceinline=True, **_OPTIONS)
"""Like `compiling.step`, for a function that neither makes nor returns an array.

It counts no references, which for the thirty arrays of the general filter would cost more than a normal cell.
"""
