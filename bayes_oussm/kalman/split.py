"""The filter of a `SplitSystem`, from NumPy arrays that are `general.ready`."""

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.lagged import kernel as lagged_kernel
from bayes_oussm.kalman.lagged.messages import MOST_SWEEPS
from bayes_oussm.kalman.system import Cells, SplitSystem


class Pass(NamedTuple):
    """What `lagged_kernel.beliefs_entry` gives."""

    terms: np.ndarray  # (n,): of the first pass
    mean: np.ndarray  # (n, s): of the shared states
    cov: np.ndarray  # (n, s, s)
    signal: np.ndarray  # (n, p, 2): its mean, less the offset, and its variance
    sequential: np.ndarray  # (n, p, 2): the mean and variance of η given the earlier cells, in the first pass
    sites: np.ndarray  # (n, p, 4): those in the last pass, and the gradient and Hessian of the cell's site
    messages: np.ndarray  # (n, p, 2): of the last pass; with no rows unless that could be a sweep


def _given(system: SplitSystem, cells: Cells) -> tuple:
    return system.shared, system.own_transition, system.own_cov, cells, int(system.lags[0])


def run(
    system: SplitSystem, cells: Cells, passes: int, *, noise_states: int = 0, white: bool = False
) -> Pass:
    """The last `noise_states` of the shared ones are no part of the signal."""
    signal_states = system.loadings.shape[1] - noise_states
    return Pass(*lagged_kernel.beliefs_entry()(*_given(system, cells), signal_states, passes, white))


def stand_ins(system: SplitSystem, cells: Cells) -> np.ndarray:
    """The `sites` where the sweeps end. Their variances include H, so that they serve for another H too."""
    sites = run(system, cells, MOST_SWEEPS).sites
    sites[..., 1] += system.noise_var
    return sites


def left_out_terms(system: SplitSystem, cells: Cells, *, sweeps: bool) -> np.ndarray:
    held = run(system, cells, MOST_SWEEPS).messages if sweeps else np.empty((0, 0, 0))
    terms: np.ndarray = lagged_kernel.left_out_entry()(*_given(system, cells), held)
    return terms
