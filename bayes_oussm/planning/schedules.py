"""Schedules within a study's limits, the search for a good one, and the samples that a precision takes."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_oussm.planning.precision import HOPELESS, Pilot
from bayes_oussm.planning.response import Event

BURST = 5  # samples in each burst of the plain burst schedule
SEARCH_DRAWS, SEARCH_SAMPLES, SEARCH_ROUNDS = 6, 150, 8
LONGEST_CLOSE = 5  # gaps in the repeated part of a pattern
ENDLESS = 2**40  # repeats: one burst for the whole study
COUNTS = (1, 2, 3, 4, 6, 9, 14, 24)
SHARES = (0.1, 0.25, 0.45, 0.7)  # of the samples, around an event
LEAST_SAMPLES, MOST_SAMPLES = 4, 2000  # the range in which the samples for a precision are sought


class Around(NamedTuple):
    """A `share` of the samples, kept for the `window` of time after an event's start and after its end."""

    start: float
    end: float
    window: float
    share: float


class Pattern(NamedTuple):
    """A cycle of gaps: the `close` ones, `repeats` times over, then `far` equal ones that fill the span."""

    close: tuple[float, ...]
    repeats: int = 1
    far: int = 1
    around: Around | None = None


EQUAL = Pattern(close=())


@dataclass(frozen=True)
class Limits:
    """`samples` times from 0 to at most `span`, on multiples of `min_gap` if there is one."""

    samples: int
    span: float
    min_gap: float | None

    @property
    def slots(self) -> float:
        """The most samples that fit."""
        return math.floor(self.span / self.min_gap * (1 + 1e-12)) + 1 if self.min_gap else math.inf

    @property
    def mean_gap(self) -> float:
        return self.span / (self.samples - 1)

    @property
    def last(self) -> float:
        """The latest time at which a sample can be."""
        return min(self.min_gap * (self.slots - 1), self.span) if self.min_gap else self.span

    def on_grid(self, time: float) -> float:
        """The last time up to this one at which a sample can be."""
        return self.min_gap * math.floor(time / self.min_gap * (1 + 1e-12)) if self.min_gap else time

    def times(self, pattern: Pattern) -> np.ndarray:
        """The pattern, cycle after cycle. Close gaps shrink if they must, to fit the limits."""
        if pattern.around is not None:
            return self._with_event(pattern, pattern.around)
        unit, length = (self.min_gap, self.slots - 1) if self.min_gap else (1.0, self.span)
        burst = len(pattern.close) * pattern.repeats
        place = np.arange(self.samples - 1) % (burst + pattern.far)
        close = place < burst
        least = 1.0 if self.min_gap else min((*pattern.close, self.mean_gap))
        room, extra = length - least * len(place), np.zeros(len(place))
        extra[close] = np.array(pattern.close)[place[close] % max(len(pattern.close), 1)] / unit - least
        if extra.sum() > max(room, 0):
            extra *= max(room, 0) / extra.sum()
        if not close.all():
            extra[~close] = (room - extra.sum()) / (~close).sum()
        gaps = least + extra
        ends = np.concatenate([[0.0], gaps.cumsum()])
        return np.minimum(unit * (np.floor(ends + 0.501) if self.min_gap else ends), self.span)

    def _with_event(self, pattern: Pattern, around: Around) -> np.ndarray:
        """The pattern with fewer samples, and the rest spread evenly from the event's start and end."""
        count = int(np.clip(round(around.share * self.samples), 2, self.samples - 2))
        start, end = (self.on_grid(min(time, self.last)) for time in around[:2])
        during, after = min(around.window, end - start), min(around.window, self.last - end)
        first = round(count * during / (during + after))
        closest = self.min_gap or min((during + after) / count, self.mean_gap) / 20
        steps = np.linspace(0, 1, count - first) * after
        # One sample shows the state that the event meets, and the next how far it has moved.
        steps[1:2] = np.minimum(steps[1:2], closest if end == start else np.inf)
        usual = replace(self, samples=self.samples - count).times(pattern._replace(around=None))
        times = np.sort(np.r_[usual, start + np.linspace(0, during, first, endpoint=False), end + steps])
        places, order = times / closest, np.arange(self.samples)
        places = np.round(places) if self.min_gap else places
        latest = self.slots - 1 if self.min_gap else self.span / closest
        # Samples that would coincide move on, and back where the span ends.
        moved = np.minimum(np.maximum.accumulate(places - order), latest - order[-1]) + order
        stays = (np.abs(moved - places) < 1e-6) & (self.min_gap is None)
        return np.where(stays, times, np.minimum(closest * moved, self.span))

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Both ends, and uniform times between them."""
        if not self.min_gap:
            return np.sort(np.append(rng.uniform(0, self.span, self.samples - 2), [0, self.span]))
        last = int(self.slots) - 1
        slots = np.append(1 + rng.choice(last - 1, self.samples - 2, replace=False), [0, last])
        return np.minimum(self.min_gap * np.sort(slots), self.span)

    @property
    def burst(self) -> Pattern:
        """Bursts at the least gap or, without one, at a tenth of the mean gap."""
        return Pattern((self.min_gap or self.mean_gap / 10,), min(BURST, self.samples // 2) - 1)


def loss(errors: np.ndarray) -> np.ndarray:
    """The sum of r² / (1 + r²) over the last axis: squared errors, where no hopeless one takes over."""
    squares = np.minimum(errors, HOPELESS) ** 2
    return (squares / (1 + squares)).sum(axis=-1)


def search(pilot: Pilot, limits: Limits, modes: np.ndarray) -> list[Pattern]:
    """The two best patterns for `modes` together, and then the best that was met for each mode alone.

    From the best of a coarse grid, the search moves to the best neighbour until none is better.
    """
    if pilot.event is not None:
        return _around_event(pilot, pilot.event, limits, modes)
    pilot, rates = pilot.thinned(SEARCH_DRAWS), pilot.rates
    # A long study repeats itself, so a stretch of many times the slowest timescale ranks patterns as well.
    enough = max(SEARCH_SAMPLES, math.ceil(20 / (rates.min() * limits.mean_gap)))
    if enough < limits.samples:
        limits = replace(limits, samples=enough, span=limits.mean_gap * (enough - 1))
    least = max(limits.min_gap or 0.0, min(0.03 / np.abs(pilot.eigenvalues).max(), limits.mean_gap / 10))
    ladder = np.geomspace(least, max(least, min(3 * limits.mean_gap, 2 / rates.min())), 14)
    if limits.min_gap:
        ladder = limits.min_gap * np.round(ladder / limits.min_gap)
    gaps = sorted(set(ladder.tolist()))
    tried: dict[Pattern, np.ndarray] = {}

    def ranked(patterns: list[Pattern]) -> list[Pattern]:
        if new := [pattern for pattern in dict.fromkeys(patterns) if pattern not in tried]:
            errors = pilot.errors(np.stack([limits.times(pattern) for pattern in new])).expected
            tried.update(zip(new, errors, strict=True))
        return sorted(tried, key=lambda pattern: float(loss(tried[pattern][modes])))

    coarse = itertools.product(gaps[:: math.ceil(len(gaps) / 5)], (1, 3, ENDLESS))
    order = ranked([Pattern(close, repeats) for gap, repeats in coarse for close in ((gap,), (gaps[0], gap))])
    for _ in range(SEARCH_ROUNDS):
        best = order[0]
        order = ranked(_neighbours(best, gaps))
        if loss(tried[order[0]][modes]) > 0.998 * loss(tried[best][modes]):
            break
    alone = [min(tried, key=lambda pattern: tried[pattern][mode]) for mode in range(len(rates))]
    return list(dict.fromkeys([*order[:2], *alone]))


def _around_event(pilot: Pilot, event: Event, limits: Limits, modes: np.ndarray) -> list[Pattern]:
    """As `search`: even gaps or the best pattern without the event, with some of the samples moved to it."""
    usual = search(replace(pilot, event=None), limits, modes)
    shortest, longest = 1 / pilot.rates.max(), 6 / pilot.rates.min()
    windows = np.geomspace(shortest, longest, min(math.ceil(math.log2(longest / shortest)) + 1, 7))
    patterns = usual + [
        pattern._replace(around=Around(event.start, event.end, window, share))
        for pattern in (EQUAL, usual[0])
        for window in np.unique(windows.clip(limits.min_gap, limits.span)).tolist()
        for share in SHARES
    ]
    errors = pilot.thinned(SEARCH_DRAWS).errors(np.stack([limits.times(pattern) for pattern in patterns]))
    best = [*np.argsort(loss(errors.wanted(modes)))[:2], *errors.expected.argmin(axis=0)]
    return list(dict.fromkeys(patterns[i] for i in best))


def _neighbours(pattern: Pattern, gaps: list[float]) -> list[Pattern]:
    """The patterns with one close gap moved along `gaps`, added or dropped, or with one count changed."""
    close, cycles = pattern.close, []
    for i, gap in enumerate(close):
        places = np.clip(gaps.index(gap) + np.array([-3, -1, 1, 3]), 0, len(gaps) - 1)
        cycles += [(*close[:i], gaps[place], *close[i + 1 :]) for place in places]
        cycles += [close[:i] + close[i + 1 :]] * (len(close) > 1)
    if len(close) < LONGEST_CLOSE:
        cycles += [(*close, gap) for gap in gaps]
    return [
        *(pattern._replace(close=cycle) for cycle in cycles),
        *(pattern._replace(repeats=count) for count in (*COUNTS, ENDLESS)),
        *(pattern._replace(far=count) for count in COUNTS[:5]),
    ]


def samples_needed(
    pilot: Pilot, limits: Limits, modes: np.ndarray, errors: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each mode, the samples at which a proposal for `modes` reaches `precision`, or NaN.

    From `errors`, those of the proposal within `limits`, the samples are halved and doubled with a new
    proposal each time, and the count is interpolated on log scales. Also returned: the errors at the largest
    size, and that size.
    """
    most = int(min(limits.slots, max(MOST_SAMPLES, 4 * limits.samples)))
    curve = {limits.samples: np.minimum(errors, HOPELESS)}

    def add(size: int) -> None:
        resized = replace(limits, samples=size)
        patterns = [EQUAL, *search(pilot.thinned(SEARCH_DRAWS // 2), resized, modes)[:2]]
        found = pilot.errors(np.stack([resized.times(pattern) for pattern in patterns]))
        curve[size] = np.minimum(found.expected[loss(found.wanted(modes)).argmin()], HOPELESS)

    while (size := min(curve)) > LEAST_SAMPLES and (curve[size] <= precision).any():
        add(max(size // 2, LEAST_SAMPLES))
    hopeful = np.full(len(errors), True)
    while (size := max(curve)) < most and (hopeful & (curve[size] > precision)).any():
        add(larger := min(2 * size, most))
        # Returns diminish: a mode that would miss the precision even at this pace of gains is given up.
        pace = np.log(curve[larger] / curve[size]) / math.log(larger / size)
        hopeful = curve[larger] * (most / larger) ** np.minimum(pace, 0) <= precision

    sizes = sorted(curve)
    needed = np.full(len(errors), np.nan)
    for mode, path in enumerate(np.array([curve[size] for size in sizes]).T):
        if path[0] <= precision:
            needed[mode] = sizes[0]
        elif (reached := path <= precision).any():
            pair = [reached.argmax(), reached.argmax() - 1]
            logs = np.interp(math.log(precision), np.log(path[pair]), np.log(sizes)[pair])
            needed[mode] = math.ceil(math.exp(logs) - 1e-9)
    return needed, curve[sizes[-1]], sizes[-1]
