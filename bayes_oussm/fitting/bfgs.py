"""BFGS on the compiled density.

SciPy's optimisers spend longer on a step than the kernel does on a small gradient, and hold the GIL
meanwhile. This one lets the starts run on every core, and a whole search for two factors in two series is
more than twice as fast. The gain fades with the model's size (``python -m benchmarks search``); the largest
use SciPy's.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types

from bayes_oussm.graph.machine import CODE, MATRIX, VECTOR, call_function
from bayes_oussm.kalman.compiling import entry, step, unchecked

RUNNING, CONVERGED, STUCK = range(3)


@step
def dot(a: np.ndarray, b: np.ndarray) -> float:
    out = 0.0
    for k in range(len(a)):
        out += a[k] * b[k]
    return out


@step
def combine(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out = weights @ rows."""
    for k in range(len(out)):
        out[k] = 0.0
    for j in range(len(weights)):
        weight = weights[j]
        for k in range(len(out)):
            out[k] += weight * rows[j, k]


@step
def line_search(
    density: int,
    code: np.ndarray,
    memory: np.ndarray,
    x: np.ndarray,
    value: float,
    derivative: float,
    direction: np.ndarray,
    at: np.ndarray,
    gradient: np.ndarray,
) -> tuple[float, float]:
    """A step that meets the weak Wolfe conditions, or else rises, and its value; a step of 0 if none rises.

    Leaves the new point in `at`, with its `gradient`.
    """
    low, high, length = 0.0, np.inf, min(1.0, 3.0 / math.sqrt(dot(direction, direction)))
    for trial in range(40):
        for k in range(len(x)):
            at[k] = x[k] + length * direction[k]
        new = call_function(density, (code, memory, at, gradient))
        if new > value + 1e-4 * length * derivative:
            if dot(gradient, direction) < 0.9 * derivative or trial > 20:
                return length, new
            low = length
            length = min(4.0 * length, (low + high) / 2)
        elif length * derivative < 1e-13:
            break
        else:
            parabola = 0.5 * derivative * length**2 / (value + length * derivative - new)
            high = length
            length = (low + high) / 2 if low else max(0.1 * length, min(parabola, 0.5 * length))
    return 0.0, value


@step
def update_inverse(inverse: np.ndarray, move: np.ndarray, fall: np.ndarray, scratch: np.ndarray) -> None:
    """The BFGS update of the inverse Hessian, for a `move` over which the gradient fell by `fall`."""
    curvature = dot(move, fall)
    if curvature > 0:
        combine(fall, inverse, scratch)
        weight = 0.5 * (1.0 + dot(fall, scratch) / curvature)
        for k in range(len(move)):
            scratch[k] = (weight * move[k] - scratch[k]) / curvature
        for j in range(len(move)):
            a, b = move[j], scratch[j]
            for k in range(len(move)):
                inverse[j, k] += a * scratch[k] + b * move[k]


def optimise(
    density: int,
    code: np.ndarray,
    memory: np.ndarray,
    x: np.ndarray,
    inverse: np.ndarray,
    steps: int,
    tolerance: float,
) -> tuple[float, int]:
    """Up to `steps` of BFGS, updating `x` and the `inverse` Hessian in place: the value, and a status."""
    size, calm = len(x), 0
    gradient, new_gradient, at = np.empty(size), np.empty(size), np.empty(size)
    direction, scratch = np.empty(size), np.empty(size)
    value = call_function(density, (code, memory, x, gradient))
    if value == -np.inf:
        return value, STUCK
    for _ in range(steps):
        combine(gradient, inverse, direction)
        derivative = dot(gradient, direction)
        length, new = (
            line_search(density, code, memory, x, value, derivative, direction, at, new_gradient)
            if derivative > 0
            else (0.0, value)
        )
        if length == 0.0:
            # Rounding stops the last steps of a large problem before the tolerance does.
            return value, CONVERGED if 0 <= derivative < 1e-4 else STUCK
        for k in range(size):
            direction[k], gradient[k] = at[k] - x[k], gradient[k] - new_gradient[k]
        update_inverse(inverse, direction, gradient, scratch)
        for k in range(size):
            x[k], gradient[k] = at[k], new_gradient[k]
        calm, value = calm + 1 if new - value < tolerance else 0, new
        if calm == 5:
            return value, CONVERGED
    return value, RUNNING


@cache
def optimiser() -> Callable:
    """The compiled `optimise`. It trusts its caller to pass C-contiguous arrays."""
    return unchecked(entry(optimise, types.intp, CODE, VECTOR, VECTOR, MATRIX, types.intp, types.float64))
