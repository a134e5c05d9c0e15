"""The gaps between rows, each distinct one listed once."""

from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor


class Schedule(NamedTuple):
    """When the rows were sampled. Row t follows the row before by ``gaps[gap_index[t]]``.

    A subject's first row has an infinite gap, which starts the process afresh. With `steps`, `gap_index`
    counts passages instead: passage r goes through the gaps ``steps[ends[r - 1]:ends[r]]``.
    """

    gaps: ArrayOrTensor  # (distinct,)
    gap_index: ArrayOrTensor  # (n,)
    owners: ArrayOrTensor  # (distinct,): the subject whose speed scales the gap, when they are kept apart
    steps: ArrayOrTensor | None = None
    ends: ArrayOrTensor | None = None  # (passages,)
    # For the blocks of `windows`. Over a gap, each becomes a weight times the state (0) or its integral (1),
    # plus what it keeps of each block before.
    picks: ArrayOrTensor | None = None  # (distinct, blocks) integers
    weights: ArrayOrTensor | None = None  # (distinct, blocks)
    kept: ArrayOrTensor | None = None  # (distinct, blocks, blocks)

    def at_start(self, by_gap: ArrayOrTensor) -> ArrayOrTensor:
        """Of something that each gap has, that of the first in each passage."""
        if self.steps is None or self.ends is None:
            return by_gap
        # Each begins where the one before has ended. The ends rise, so that their order counts them.
        return by_gap[self.steps[self.ends[self.ends.argsort() - 1] % self.steps.shape[0]]]


def schedule(times: np.ndarray, subject: np.ndarray | None = None, *, apart: bool = False) -> Schedule:
    """The schedule of rows sorted by integer `subject` and then by time.

    With `apart`, subjects share no gaps, so that each can have a speed of its own.
    """
    subject = np.zeros(len(times), np.intp) if subject is None else subject
    gaps = np.diff(times, prepend=-np.inf)
    gaps[1:][subject[1:] != subject[:-1]] = np.inf
    owners = subject if apart else np.zeros_like(subject)
    order = np.lexsort((gaps, owners))
    gaps, owners = gaps[order], owners[order]

    # Times such as 0.1 k give gaps that differ only by the rounding of the times. They count as one.
    slack = np.minimum(2 * np.spacing(np.abs(times).max(initial=0.0)), 1e-9 * gaps[:-1])
    new = np.ones(len(gaps), dtype=bool)
    new[1:] = (gaps[1:] > gaps[:-1] + slack) | (owners[1:] != owners[:-1])
    labels, distinct = np.cumsum(new) - 1, gaps[new]
    excess = np.subtract(gaps, distinct[labels], out=np.zeros(len(gaps)), where=np.isfinite(gaps))
    distinct += np.bincount(labels, excess) / np.bincount(labels)

    # Listed as the rows first need them, so that a long, uneven record is read from memory in order.
    listed, gap_index = np.argsort(np.minimum.reduceat(order, np.flatnonzero(new))), np.empty_like(order)
    gap_index[order] = np.argsort(listed)[labels]
    return Schedule(distinct[listed], gap_index, owners[new][listed].astype(np.intp))
