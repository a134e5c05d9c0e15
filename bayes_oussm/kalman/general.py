"""The general filter, from NumPy arrays. It serves every family and option, on system matrices alone."""

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman import split
from bayes_oussm.kalman.assumed_density import AFTER, BEFORE, Tape
from bayes_oussm.kalman.dispatch import link_families
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.general_kernel import beliefs_entry, gradient_entry
from bayes_oussm.kalman.lagged import kernel as lagged_kernel
from bayes_oussm.kalman.lagged.messages import MOST_SWEEPS
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.system import AnySystem, Cells, SplitSystem

# The most that the linear filter makes.
SMOOTHING_PASSES = {Method.KALMAN: 1, Method.ASSUMED_DENSITY: 2, Method.EXPECTATION_PROPAGATION: MOST_SWEEPS}


class Beliefs(NamedTuple):
    """Each row given the earlier rows or, when smoothing, given all rows."""

    sound: bool  # Where the filter has failed, the rest means nothing.
    terms: np.ndarray  # (n,): log p(row | earlier rows), or log p(row | all other rows)
    mean: np.ndarray  # (n, s): of the state; for a `SplitSystem`, of its shared part
    cov: np.ndarray  # (n, s, s)
    outlier: np.ndarray  # (n,): the probability that the row is unrelated to the state, given the row too
    sequential_mean: np.ndarray  # (n, p): η given the earlier rows and the row's earlier cells, if related
    sequential_var: np.ndarray  # (n, p): without H
    tape: Tape | split.Pass


def ready[S: AnySystem](system: S, cells: Cells, method: Method) -> tuple[S, Cells]:
    """In the types that compiled code takes, with the families linked."""
    system = type(system)(*map(_frozen, system, (float,) * 9 + (np.intp, float)))
    cells = Cells(*map(_frozen, cells, (float,) * 3 + (np.intp,) * 3))
    if method is not Method.KALMAN:
        link_families(set(cells.family.tolist()))
    return system, cells


def _frozen(array: np.ndarray, dtype: type) -> np.ndarray:
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def value_and_gradient[S: AnySystem](system: S, cells: Cells, method: Method) -> tuple[float, S]:
    """The log-likelihood and its gradient; -inf and zeros where the filter fails."""
    system, cells = ready(system, cells, method)
    if isinstance(system, SplitSystem):
        value, *gradients = lagged_kernel.gradient_entry()(
            *system, *cells, method is Method.EXPECTATION_PROPAGATION
        )
        gradients += [None, None]  # in the lags and the stand-ins
    else:
        value, *gradients = gradient_entry(system.loadings.shape[1], method)(*system, *cells)
    return value, type(system)(*gradients)


def beliefs(
    system: AnySystem, cells: Cells, method: Method, *, smoothing: bool, noise_states: int = 0
) -> Beliefs:
    """The state at every row.

    A row of NaN gets a forecast. The last `noise_states` are no part of the signal.

    Without `smoothing`, nothing depends on a later row, so that under expectation propagation the terms do
    not sum to the log-likelihood. A split system's terms are always those given the earlier rows.
    """
    if isinstance(system, SplitSystem):
        passes = smoothing * SMOOTHING_PASSES[method]
        done = split.run(*ready(system, cells, method), passes, noise_states=noise_states)
        sound, unrelated = bool(np.isfinite(done.terms).all()), np.zeros(len(done.terms))
        return Beliefs(sound, *done[:3], unrelated, done.sequential[..., 0], done.sequential[..., 1], done)
    compiled = beliefs_entry(system.loadings.shape[1], method)
    sound, sequential, *arrays = compiled(*ready(system, cells, method), bool(smoothing))
    tape, stage = Tape(*arrays), AFTER if smoothing else BEFORE
    state = tape.means[:, stage], tape.covs[:, stage]
    return Beliefs(sound, tape.terms, *state, tape.outlier, sequential[..., 0], sequential[..., 1], tape)


def signal_moments(system: AnySystem, found: Beliefs, noise_states: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean, less the offset, and the variance of each cell's signal."""
    if isinstance(found.tape, split.Pass):
        return found.tape.signal[..., 0], found.tape.signal[..., 1]
    z = system.loadings[:, : system.loadings.shape[1] - noise_states]
    size, squares = z.shape[1], (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
    var = found.cov[:, :size, :size].reshape(-1, size * size) @ squares.T
    return found.mean[:, :size] @ z.T, np.maximum(var, 0.0)


def stand_ins(smoothed: Beliefs, cells: Cells) -> tuple[np.ndarray, ...]:
    """The mean and variance of each cell's η given the others, and its site's gradient and Hessian there.

    For a split system, the others are the earlier ones.
    """
    seen, tape = ~np.isnan(cells.values), smoothed.tape
    if isinstance(tape, split.Pass):
        return tuple(np.moveaxis(tape.sites, 2, 0))
    grad, hess = (np.where(seen, tape.sites[..., k], 0.0) for k in (1, 2))
    return tape.signals[..., 0], tape.signals[..., 1], grad, hess


def exact_cells(cells: Cells) -> np.ndarray:
    """Which cells are normal, and neither missing nor censored."""
    return (cells.family == GAUSSIAN) & (cells.censored == 0) & ~np.isnan(cells.values)


def normal_beliefs(system: AnySystem, cells: Cells, values: np.ndarray, *, smoothing: bool) -> Beliefs:
    """`beliefs` if the cells were these normal `values`, with no offset, censoring or outliers."""
    return beliefs(*as_normal(system, cells, values), Method.KALMAN, smoothing=smoothing)


def as_normal[S: AnySystem](system: S, cells: Cells, values: np.ndarray) -> tuple[S, Cells]:
    plain = system._replace(offset=np.zeros(values.shape), outlier_probability=np.zeros(1))
    cells = cells._replace(values=values, family=0 * cells.family + GAUSSIAN, censored=0 * cells.censored)
    return plain, cells  # type: ignore[return-value]
