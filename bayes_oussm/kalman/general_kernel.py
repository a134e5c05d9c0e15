"""The general filter's compiled calls, built once for each size of the state and each `Method`.

They take the arrays of a `System` and of `Cells`, C-contiguous, and refuse shapes that disagree.
"""

import math
from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman.assumed_density import new_tape, single_pass
from bayes_oussm.kalman.assumed_density_adjoint import forward_adjoint
from bayes_oussm.kalman.backward import propagate, smooth
from bayes_oussm.kalman.compiling import Entry, entry, readable, step
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.memory import keep_freed_memory, zeros
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.outlier_mixture import collapse, outlier_adjoint, outlier_forward
from bayes_oussm.kalman.scale_mixture import new_mixture, scale_adjoint, scale_forward
from bayes_oussm.kalman.system import Cells, System

SYSTEM = tuple(map(readable, (3, 3, 2, 2, 2, 1, 1)))
CELLS = (*map(readable, (2, 2, 1)), *(readable(ndim, types.intp) for ndim in (1, 2, 1)))
_FAMILIES = len(FAMILIES)


@step
def within(indices: np.ndarray, count: int) -> bool:
    outside = 0
    for index in indices:
        outside += not 0 <= index < count
    return outside == 0


@step
def check_shapes(size: int, system: System, cells: Cells) -> None:
    (n, p), gaps = cells.values.shape, len(system.transition)
    wrong = len(system.family_shape) != p or len(cells.family) != p or len(system.outlier_probability) != 1
    wrong |= len(cells.gap_index) != n or len(cells.outlier_density) != n
    for stack in (system.transition, system.process_cov):
        wrong |= stack.shape[0] != gaps or stack.shape[1] != size or stack.shape[2] != size
    for shape in (system.offset.shape, system.noise_var.shape, cells.trials.shape, cells.censored.shape):
        wrong |= shape[0] != n or shape[1] != p
    wrong |= system.loadings.shape[0] != p or system.loadings.shape[1] != size
    if wrong or not (within(cells.family, _FAMILIES) and within(cells.gap_index, gaps)):
        raise ValueError("The shapes of the system and of the cells disagree.")


@step
def no_gradient(system: System) -> System:
    matrices = zeros(system.transition.shape), zeros(system.transition.shape), zeros(system.loadings.shape)
    cells = zeros(system.offset.shape), zeros(system.offset.shape)
    return System(*matrices, *cells, np.zeros(len(system.family_shape)), np.zeros(1))


@step
def summed(array: np.ndarray) -> float:
    total = 0.0
    for value in array.flat:
        total += value
    return total


def gradient_entry(size: int, method: Method) -> Entry:
    """The log-likelihood, and then its gradient in each array of the system; -inf and zeros on failure."""
    return _gradient_entry(size, Method.ASSUMED_DENSITY if method is Method.KALMAN else method)


@cache
def _gradient_entry(size: int, method: Method) -> Entry:
    keep_freed_memory()
    # Numba compiles only what these constants leave open.
    dim, by_scale, outliers = (0,) * size, method is Method.SCALE_MIXTURE, method is Method.OUTLIER_MIXTURE
    run = (
        outlier_forward
        if outliers
        else propagate
        if method is Method.EXPECTATION_PROPAGATION
        else single_pass
    )
    adjoint = outlier_adjoint if outliers else forward_adjoint

    def value_and_gradient(
        transition: np.ndarray,
        process_cov: np.ndarray,
        loadings: np.ndarray,
        offset: np.ndarray,
        noise_var: np.ndarray,
        family_shape: np.ndarray,
        outlier_probability: np.ndarray,
        values: np.ndarray,
        trials: np.ndarray,
        outlier_density: np.ndarray,
        family: np.ndarray,
        censored: np.ndarray,
        gap_index: np.ndarray,
    ) -> tuple[float | np.ndarray, ...]:
        system = System(
            transition, process_cov, loadings, offset, noise_var, family_shape, outlier_probability
        )
        cells = Cells(values, trials, outlier_density, family, censored, gap_index)
        check_shapes(len(dim), system, cells)
        (n, p), out = values.shape, no_gradient(system)
        if by_scale:
            mixture = new_mixture(1 + n * (p + 1), len(dim))
            value = scale_forward(dim, system, cells, mixture)
            if math.isfinite(value):
                scale_adjoint(dim, system, cells, mixture, new_mixture(2, len(dim)), out)
        else:
            tape = new_tape(system, n * (1 + outliers))
            value = run(dim, system, cells, tape)
            if math.isfinite(value):
                adjoint(dim, system, cells, tape, out)
        # Every other gradient feeds one of these, or comes from the same numbers.
        if math.isfinite(value + summed(out.loadings) + summed(out.noise_var) + summed(out.family_shape)):
            return (value, *out[:])
        return (-np.inf, *no_gradient(system)[:])

    return entry(value_and_gradient, *SYSTEM, *CELLS, variant=(size, method.name))


def beliefs_entry(size: int, method: Method) -> Entry:
    """From a system, cells and `smoothing` to success, the first pass's signals, and a `Tape`'s arrays."""
    single = method in (Method.KALMAN, Method.SCALE_MIXTURE)  # The latter serves only the likelihood.
    return _beliefs_entry(size, Method.ASSUMED_DENSITY if single else method)


@cache
def _beliefs_entry(size: int, method: Method) -> Entry:
    dim, sweeps, outliers = (
        (0,) * size,
        method is Method.EXPECTATION_PROPAGATION,
        method is Method.OUTLIER_MIXTURE,
    )

    def beliefs(system: System, cells: Cells, smoothing: bool) -> tuple[bool | np.ndarray, ...]:
        check_shapes(len(dim), system, cells)
        tape = new_tape(system, len(cells.values))
        if sweeps and smoothing:
            value = propagate(dim, system, cells, tape)
        else:
            value = single_pass(dim, system, cells, tape)
        sequential = tape.signals.copy()
        if math.isfinite(value) and smoothing:
            smooth(dim, system, cells, tape)
            value = summed(tape.terms)
        elif outliers and math.isfinite(value):
            mixture = new_tape(system, 2 * len(cells.values))
            value = outlier_forward(dim, system, cells, mixture)
            collapse(dim, mixture, tape)
        return (math.isfinite(value), sequential, *tape[:])

    kinds = types.NamedTuple(SYSTEM, System), types.NamedTuple(CELLS, Cells), types.boolean
    return entry(beliefs, *kinds, variant=(size, method.name))
