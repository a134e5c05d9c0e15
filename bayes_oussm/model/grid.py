"""The steps between rows, where windows or changing rates need more than one gap from a row to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import MAX_FACTORS, check_memory
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.schedule import Schedule, schedule

# A function that is held over each half of a piece at NEAR × its value at the nearer of Gauss's two nodes,
# plus 1 - NEAR times that at the other, has the right mean and the right first moment.
NEAR, GAUSS = 0.5 + 1 / np.sqrt(3), 0.5 / np.sqrt(3)
FEW_STEPS = 8  # Passages of up to so many steps are compared, so that equal ones are computed once.


class Resolution(NamedTuple):
    """How finely rates that change must be followed."""

    breaks: np.ndarray  # as `keys`: where they jump or bend
    short: float  # A gap up to this long is one step, with the rates of its middle.
    long: float  # A longer one is cut into pieces, which grow to this length from its end backwards.


class Grid(NamedTuple):
    """Step k leads to moment k.

    A row is observed once its window, and those of all earlier rows, have ended.
    """

    moments: np.ndarray  # (steps,)
    subject: np.ndarray  # (steps,)
    row: np.ndarray  # (steps,): the row that the step leads towards
    gap: np.ndarray  # (steps,): its place among the schedule's gaps
    nodes: np.ndarray  # (2, steps): the times whose rates count NEAR and 1 - NEAR
    begins: np.ndarray  # (n,): the moment at which each row's window begins
    finishes: np.ndarray  # (n,): and ends; the same for an instant
    schedule: Schedule


def keys(subject: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Complex numbers, which NumPy sorts by subject and then by time."""
    return subject + 1j * times


def bounds(times: np.ndarray, window: np.ndarray | None) -> np.ndarray:
    """Each window's start and end, (2, n). Those that differ only by rounding are made equal."""
    if window is None:
        return np.stack([times, times])
    values, where = np.unique(times + window.T, return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > 8 * np.spacing(np.abs(values).max(initial=0.0))
    return values[new][np.cumsum(new) - 1][where].reshape(2, -1)


def make_grid(
    times: np.ndarray,
    subject: np.ndarray,
    window: np.ndarray | None,
    changing: Resolution | None,
    *,
    apart: bool,
) -> Grid:
    """For rows in the filter's order. `window` (n, 2) holds each one's start and end, less its time."""
    starts, ends = keys(subject, bounds(times, window))
    own = keys(subject, pd.Series(ends.imag).groupby(subject).cummax().to_numpy())
    moments = np.sort(np.concatenate([own, np.setdiff1d(np.concatenate([starts, ends]), own)]))
    nodes = np.empty((2, 0))
    if changing is not None:
        moments, nodes = _refined(moments, changing)
    whose = moments.real.astype(np.intp)
    # Of equal moments, the rows come in their own order.
    steps = np.searchsorted(moments, own) + np.arange(len(own)) - np.searchsorted(own, own)
    begins = np.minimum(np.searchsorted(moments, starts, side="right") - 1, steps)
    finishes = np.where(ends == starts, begins, np.searchsorted(moments, ends))
    found = schedule(moments.imag, whose, apart=apart)
    blocks = () if window is None else _blocks(starts, ends, begins, finishes, steps)
    gap = first = np.arange(len(moments))
    if changing is None:
        alike = np.column_stack([found.gap_index, *(x.reshape(len(moments), -1) for x in blocks)])
        first, gap = np.unique(alike, axis=0, return_index=True, return_inverse=True)[1:]
    gaps, owners = (x[found.gap_index[first]] for x in (found.gaps, found.owners))
    gap_index, *passages = _passages(gap, steps, distinct=changing is None)
    whole = Schedule(gaps, gap_index, owners, *passages, *(x[first] for x in blocks))
    return Grid(
        moments.imag, whose, np.searchsorted(steps, np.arange(len(gap))), gap, nodes, begins, finishes, whole
    )


def counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position as often as it counts, and beside it 0, 1, 2 and so on."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]


def _refined(moments: np.ndarray, changing: Resolution) -> tuple[np.ndarray, np.ndarray]:
    """The moments with the breaks and the pieces among them, and the nodes.

    The pieces are finest at a gap's end, which alone matters for a fast mode.
    """
    breaks = np.setdiff1d(changing.breaks, moments)
    after, whose = np.searchsorted(moments, breaks), np.r_[moments.real, -1]
    moments = np.sort(
        np.r_[moments, breaks[(whose[after] == breaks.real) & (whose[after - 1] == breaks.real)]]
    )
    lengths = np.where(np.diff(moments.real, prepend=-1) == 0, np.diff(moments.imag, prepend=0.0), 0.0)
    cut = lengths > changing.short
    if not cut.any():
        return moments, np.tile(moments.imag - lengths / 2, (2, 1))
    check_memory(2000 * (lengths / changing.long).sum(), "Following the changing rates over these times")
    sizes = np.minimum(3 * changing.short * 2.0 ** np.arange(8), changing.long)
    edges = np.cumsum(np.r_[0.0, sizes, np.full(int(lengths.max() / changing.long) + 1, changing.long)])
    counts = np.where(cut, 2 * np.searchsorted(edges, lengths * (1 - 1e-9)), 1)
    step, position = counted(counts)
    piece, earlier = np.divmod(counts[step] - 1 - position, 2)
    near, far = edges[piece], np.where(cut[step], np.minimum(edges[piece + 1], lengths[step]), lengths[step])
    middle, reach = (
        moments.imag[step] - (near + far) / 2,
        (far - near) * GAUSS * (1 - 2 * earlier) * cut[step],
    )
    ends = np.where(earlier, middle, moments.imag[step] - near)
    return keys(moments.real[step], ends), np.stack([middle + reach, middle - reach])


def _blocks(
    starts: np.ndarray, ends: np.ndarray, begins: np.ndarray, finishes: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The `picks`, `weights` and `kept` of a `Schedule` for each step. Replicates share their mean."""
    first = np.flatnonzero(np.r_[True, (starts[1:] != starts[:-1]) | (ends[1:] != ends[:-1])])
    widths, last = (ends - starts).imag[first], steps[np.r_[first[1:], len(steps)] - 1]
    since, count = begins[first] + (widths > 0), steps[-1] + 1
    held = np.cumsum(np.bincount(since, minlength=count + 1) - np.bincount(last + 1, minlength=count + 1))
    if held.max() >= MAX_FACTORS:
        raise InputError(f"{held.max():,} windows overlap, past the limit of {MAX_FACTORS - 1}.")
    mean, age = counted(last + 1 - since)
    step, block = since[mean] + age, np.empty(len(mean), np.intp)
    rank = counted(held)[1]
    block[np.lexsort((mean, step))] = rank + (rank > 0)
    picks, size = np.zeros((count, held.max() + 1), np.intp), held.max() + 1
    weights, kept = np.zeros(picks.shape), np.zeros((count, size, size))
    adding = (widths[mean] > 0) & (step <= finishes[first][mean])
    picks[step, block], weights[:, 1] = adding, 1.0
    weights[step, block] = np.where(adding, 1 / np.where(adding, widths[mean], 1.0), age == 0)
    older = np.flatnonzero(age)
    kept[step[older], block[older], block[older - 1]] = 1.0
    return picks, weights, kept


def _passages(gap: np.ndarray, steps: np.ndarray, *, distinct: bool) -> tuple[np.ndarray | None, ...]:
    """The `gap_index`, `steps` and `ends` of a `Schedule`, from each step's gap and each row's last step."""
    if len(gap) == len(steps):
        return gap, None, None
    counts = np.diff(steps, prepend=-1)
    if not distinct or counts.max() > FEW_STEPS:
        return np.arange(len(steps)), gap, steps + 1
    padded = np.full((len(steps), counts.max()), -1)
    padded[counted(counts)] = gap
    padded, gap_index = np.unique(padded, axis=0, return_inverse=True)
    return gap_index, padded[padded >= 0], np.cumsum((padded >= 0).sum(axis=1))
