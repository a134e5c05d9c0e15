"""What the general filter believes about each row, from NumPy arrays."""

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.general_kernel import beliefs_entry
from bayes_oussm.kalman.matching import AFTER, BEFORE, Tape
from bayes_oussm.kalman.moves import Moves
from bayes_oussm.kalman.system import Cells, System


class Beliefs(NamedTuple):
    """Each row given the earlier rows or, when smoothing, given all rows. On failure, -inf and zeros."""

    terms: np.ndarray  # (n,): log p(row | earlier rows), or log p(row | all other rows)
    state_mean: np.ndarray  # (n, m)
    state_cov: np.ndarray  # (n, m, m)
    signal_mean: np.ndarray  # (n, p): η, with the system's mean and any levels
    signal_var: np.ndarray  # (n, p): without H
    level_mean: np.ndarray  # (n, levels)
    level_var: np.ndarray  # (n, levels)
    outlier: np.ndarray  # (n,): the probability that the row is unrelated to the state, given the row too
    sequential_mean: np.ndarray  # (n, p): η given the earlier rows and the row's earlier cells, if related
    sequential_var: np.ndarray  # (n, p)


class Pass(NamedTuple):
    """A run of the filter, for a state of the factors and then the levels."""

    sound: bool
    sequential: np.ndarray  # (n, p, 2)
    mean: np.ndarray  # (n, s)
    cov: np.ndarray  # (n, s, s)
    tape: Tape
    moves: Moves


def _frozen(array: object, dtype: type) -> np.ndarray:
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def as_arrays(system: System, cells: Cells) -> tuple[System, Cells]:
    """In the types that compiled code takes. One H for each series is spread over the rows."""
    if np.ndim(system.noise_var) == 1:
        system = system._replace(noise_var=np.broadcast_to(system.noise_var, np.shape(cells.values)))
    kinds = (float, np.intp, float, np.intp, float, np.intp, np.intp)
    return System(*(_frozen(x, float) for x in system)), Cells(*map(_frozen, cells, kinds))


def run(system: System, cells: Cells, *, smoothing: bool) -> Pass:
    compiled = beliefs_entry(len(system.theta), len(system.level_var))
    sound, sequential, arrays, moves = compiled(*as_arrays(system, cells), bool(smoothing))
    tape, stage = Tape(*arrays), AFTER if smoothing else BEFORE
    return Pass(sound, sequential, tape.means[:, stage], tape.covs[:, stage], tape, Moves(*moves))


def moments(system: System, cells: Cells, *, smoothing: bool) -> Beliefs:
    """The states and signals of every row. A row of NaN gets a forecast.

    Without `smoothing`, nothing depends on a later row. So where the log-likelihood takes sweeps, as it does
    for censored cells, the terms do not sum to it.
    """
    m, done = len(system.theta), run(system, cells, smoothing=smoothing)
    if not done.sound:
        for array in (done.mean, done.cov, done.sequential):
            array[:] = 0.0
        done.tape.terms[:], done.tape.outlier[:] = -np.inf, 0.0
    loadings = done.moves.loadings
    return Beliefs(
        done.tape.terms,
        done.mean[:, :m],
        done.cov[:, :m, :m],
        system.mean + done.mean @ loadings.T,
        np.maximum(np.einsum("tjp,pj->tp", done.cov @ loadings.T, loadings), 0.0),
        done.mean[:, m:],
        np.maximum(np.diagonal(done.cov, axis1=1, axis2=2)[:, m:], 0.0),
        done.tape.outlier,
        done.sequential[..., 0],
        done.sequential[..., 1],
    )


def stand_ins(done: Pass, cells: Cells) -> tuple[np.ndarray, ...]:
    """After smoothing: the mean and variance of each cell's η given the others, and its slope and curve."""
    seen = ~np.isnan(cells.values)
    slope, curve = (np.where(seen, done.tape.sites[..., k], 0.0) for k in (1, 2))
    return done.tape.signals[..., 0], done.tape.signals[..., 1], slope, curve
