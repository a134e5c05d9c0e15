"""The general filter, from NumPy arrays. It serves every family and option, on system matrices alone."""

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.assumed_density import AFTER, BEFORE, Tape
from bayes_oussm.kalman.dispatch import link_families
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.general_kernel import beliefs_entry, gradient_entry
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.system import Cells, System


class Beliefs(NamedTuple):
    """Each row given the earlier rows or, when smoothing, given all rows."""

    sound: bool  # Where the filter has failed, the rest means nothing.
    terms: np.ndarray  # (n,): log p(row | earlier rows), or log p(row | all other rows)
    mean: np.ndarray  # (n, s): of the state
    cov: np.ndarray  # (n, s, s)
    outlier: np.ndarray  # (n,): the probability that the row is unrelated to the state, given the row too
    sequential_mean: np.ndarray  # (n, p): η given the earlier rows and the row's earlier cells, if related
    sequential_var: np.ndarray  # (n, p): without H
    tape: Tape


def ready(system: System, cells: Cells, method: Method) -> tuple[System, Cells]:
    """In the types that compiled code takes, with the families linked."""
    kinds = (float,) * 3 + (np.intp,) * 3
    system, cells = System(*(_frozen(x, float) for x in system)), Cells(*map(_frozen, cells, kinds))
    if method is not Method.KALMAN:
        link_families(set(cells.family.tolist()))
    return system, cells


def _frozen(array: np.ndarray, dtype: type) -> np.ndarray:
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def value_and_gradient(system: System, cells: Cells, method: Method) -> tuple[float, System]:
    """The log-likelihood and its gradient; -inf and zeros where the filter fails."""
    system, cells = ready(system, cells, method)
    value, *gradients = gradient_entry(system.loadings.shape[1], method)(*system, *cells)
    return value, System(*gradients)


def beliefs(system: System, cells: Cells, method: Method, *, smoothing: bool) -> Beliefs:
    """The state at every row. A row of NaN gets a forecast.

    Without `smoothing`, nothing depends on a later row, so that under expectation propagation the terms do
    not sum to the log-likelihood.
    """
    compiled = beliefs_entry(system.loadings.shape[1], method)
    sound, sequential, *arrays = compiled(*ready(system, cells, method), bool(smoothing))
    tape, stage = Tape(*arrays), AFTER if smoothing else BEFORE
    state = tape.means[:, stage], tape.covs[:, stage]
    return Beliefs(sound, tape.terms, *state, tape.outlier, sequential[..., 0], sequential[..., 1], tape)


def stand_ins(smoothed: Beliefs, cells: Cells) -> tuple[np.ndarray, ...]:
    """The mean and variance of each cell's η given the others, and its site's gradient and Hessian there."""
    seen, tape = ~np.isnan(cells.values), smoothed.tape
    grad, hess = (np.where(seen, tape.sites[..., k], 0.0) for k in (1, 2))
    return tape.signals[..., 0], tape.signals[..., 1], grad, hess


def exact_cells(cells: Cells) -> np.ndarray:
    """Which cells are normal, and neither missing nor censored."""
    return (cells.family == GAUSSIAN) & (cells.censored == 0) & ~np.isnan(cells.values)


def normal_beliefs(system: System, cells: Cells, values: np.ndarray, *, smoothing: bool) -> Beliefs:
    """`beliefs` if the cells were these normal `values`, with no offset, censoring or outliers."""
    system = system._replace(offset=np.zeros(values.shape), outlier_probability=np.zeros(1))
    cells = cells._replace(values=values, family=0 * cells.family + GAUSSIAN, censored=0 * cells.censored)
    return beliefs(system, cells, Method.KALMAN, smoothing=smoothing)
