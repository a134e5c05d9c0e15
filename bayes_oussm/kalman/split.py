"""The filter of a `SplitSystem`, from NumPy arrays that are `general.ready`."""

from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.lagged import kernel as lagged_kernel
from bayes_oussm.kalman.system import Cells, SplitSystem


class Pass(NamedTuple):
    """What `lagged_kernel.beliefs_entry` gives."""

    terms: np.ndarray  # (n,)
    mean: np.ndarray  # (n, s): of the shared states
    cov: np.ndarray  # (n, s, s)
    signal: np.ndarray  # (n, p, 2): its mean, less the offset, and its variance
    sequential: np.ndarray  # (n, p, 2)
    matched: np.ndarray  # (n, p, MATCHED)


def _given(system: SplitSystem, cells: Cells) -> tuple:
    return system.shared, system.own_transition, system.own_cov, cells, int(system.lags[0])


def run(
    system: SplitSystem, cells: Cells, passes: int, *, noise_states: int = 0, white: bool = False
) -> Pass:
    """The last `noise_states` of the shared ones are no part of the signal."""
    signal_states = system.loadings.shape[1] - noise_states
    return Pass(*lagged_kernel.beliefs_entry()(*_given(system, cells), signal_states, passes, white))


def left_out_terms(system: SplitSystem, cells: Cells) -> np.ndarray:
    terms: np.ndarray = lagged_kernel.left_out_entry()(*_given(system, cells))
    return terms
