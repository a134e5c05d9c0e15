"""The search for the highest maximum of a density that has many."""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_oussm.data.allowance import available_memory
from bayes_oussm.data.limits import check_memory
from bayes_oussm.fitting.bfgs import CONVERGED, RUNNING, STUCK, optimiser
from bayes_oussm.fitting.coordinates import Space
from bayes_oussm.fitting.progress import Meter, metered
from bayes_oussm.fitting.starts import Starts
from bayes_oussm.fitting.threads import core_count, in_threads, interruptible
from bayes_oussm.graph.machine import Function
from bayes_oussm.kalman import scale_mixture
from bayes_oussm.kalman.methods import Method
from bayes_oussm.model.point import Point

ROUGH, FINE = 1e-5, 1e-10  # gains in log density per step at which an optimisation ends
SAME_VALUE = 0.02
MANY = 600  # coordinates, above which a step of BFGS would cost more than its gradient
UNMOVED = 0.5  # log units, which is a move of one standard error
FIRST_STEPS = 25  # after which a warm start is first renewed
JUMPS_PER_ROUND = 4  # fixed, so that the result does not depend on the number of cores


class Maximum(NamedTuple):
    value: float  # in the units of the space
    x: np.ndarray
    converged: bool
    found: int = 1  # by how many starts


class Search:
    """Optimises from many starts, in as many threads as there are cores and memory for."""

    def __init__(self, space: Space, cores: int | None) -> None:
        model = space.model
        (n, p), m, distinct = model.rows.values.shape, model.state_size, len(model.rows.schedule.gaps)
        per_core = 8 * (n * (p * (2 * m + 16) + m * m + m + 3) + 6 * distinct * m * m + 3 * MANY**2)
        if lags := model.measurement.lags:
            per_core += 8 * n * (p + m * (lags + 1)) * (2 * m * (lags + 1) + 40)
        if model.rows.method is Method.SCALE_MIXTURE:
            per_core += scale_mixture.memory(n * (p + 1), m)
        check_memory(per_core, f"A fit of {model.factors} factors to {n:,} rows of {p} series")
        cores = int(np.clip(available_memory() / per_core, 1, core_count(cores)))
        self.space, self.cores, self.starts = space, cores, Starts(model)
        self._density, self._bfgs, self._stop = space.density, optimiser(), threading.Event()
        self._meter, self._work = Meter("Searching for maxima"), n * p * max(model.factors, 1)
        self.deadline = np.inf  # on the monotonic clock, after which an optimisation ends where it is

    @property
    def stopped(self) -> bool:
        return self._stop.is_set() or time.monotonic() > self.deadline

    def optimise(self, x: np.ndarray, tolerance: float = ROUGH) -> Maximum:
        """The maximum above `x`."""
        space, most = self.space, 1500 + 20 * self.space.size
        # On large data, a start that is still far behind by then is not worth finishing.
        if rough := tolerance >= ROUGH:
            most = min(most, max(200, int(1e8 / self._work)))
        elif space.model.measurement.lags:  # Further steps would gain less than that filter's error.
            most, tolerance = min(most, 1000), ROUGH / 10
        if space.stand_ins is None:
            return self._climb(self._density.copy(), x, tolerance, most)
        steps = FIRST_STEPS if rough else most // 2
        while True:  # A warm start serves only nearby, so each leg gets a new one.
            density = space.near(self._density, x)
            before, found = density(x)[0], self._climb(density, x, tolerance, steps)
            settled = found.converged and found.value < before + UNMOVED
            if settled or steps >= most or found.value == -np.inf or self.stopped:
                return found
            x, steps = found.x, min(2 * steps, most)

    def _climb(self, density: Function, x: np.ndarray, tolerance: float, most: int) -> Maximum:
        space, x = self.space, x.copy()
        # Short calls, so that an interrupt is soon seen.
        steps = int(np.clip(5e7 / self._work / (1 + 9 * space.model.rows.approximate), 10, 500))
        steps = min(max(steps // 10, 10) if self.deadline < np.inf else steps, most)
        if space.size > MANY:
            return self._by_lbfgs(density, x, tolerance, most)
        value, status = -np.inf, RUNNING
        for _ in range(2):  # A second attempt forgets a Hessian that has gone astray.
            inverse, budget = np.diag(space.errors**2), most
            while budget > 0 and not self._stop.is_set():
                value, status = self._bfgs(
                    density.address, density.code, density.memory, x, inverse, steps, tolerance
                )
                budget -= steps
                if status != RUNNING or self.stopped:
                    break
            if status != STUCK:
                break
        return Maximum(value, x, status == CONVERGED)

    def _by_lbfgs(self, density: Function, x: np.ndarray, tolerance: float, most: int) -> Maximum:
        """By L-BFGS, whose time and memory are linear in the number of coordinates."""
        from scipy.optimize import minimize

        errors = self.space.errors
        if (first := density(x)[0]) == -np.inf:
            return Maximum(first, x, False)

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(scaled * errors)
            if value == -np.inf or self._stop.is_set():
                return 1e6 + abs(first), np.zeros(len(x))
            return first - value, -gradient * errors

        def in_time(_: np.ndarray) -> None:
            if self.stopped:
                raise StopIteration

        options = {"maxiter": most, "maxfun": 2 * most, "maxcor": 30, "ftol": 0.0, "gtol": 3 * tolerance**0.5}
        found = minimize(loss, x / errors, jac=True, method="L-BFGS-B", options=options, callback=in_time)
        return Maximum(first - found.fun, found.x * errors, bool(np.abs(found.jac).max() < 0.02))

    def encode(self, point: Point, floor: float) -> np.ndarray:
        """The vector for a start, which may be in any basis and lack all but the paper's parameters."""
        model = self.space.model
        return self.space.encode(model.form.conformed(model, self.starts.completed(point)), floor)

    def optimise_all(self, xs: Sequence[np.ndarray], tolerance: float = ROUGH) -> list[Maximum]:
        def counted(x: np.ndarray) -> Maximum:
            if self._stop.is_set():
                raise KeyboardInterrupt
            maximum = self.optimise(x, tolerance)
            self._meter.done += tolerance == ROUGH
            return maximum

        try:
            return interruptible(lambda: in_threads(counted, xs, self.cores))
        except BaseException:
            self._stop.set()
            raise

    def run(self, count: int, rng: np.random.Generator, given: Sequence[Point] = ()) -> list[Maximum]:
        """The distinct maxima, highest first, from `count` starts and the `given` points.

        Half the starts are fresh guesses. The rest jump from the best maxima so far.
        """
        self._meter.total, self._meter.done = count + len(given), 0
        with metered(self._meter):
            return self.polished(self._explored(count, rng, given))

    def _explored(self, count: int, rng: np.random.Generator, given: Sequence[Point]) -> list[Maximum]:
        space, starts, jumps = self.space, self.starts, count // 2 if count >= 8 else 0
        points = [*given, *(starts.guess(number, rng) for number in range(count - jumps))]
        maxima = self.optimise_all([self.encode(point, space.floor) for point in points])
        for done in range(0, jumps, JUMPS_PER_ROUND):
            if not (leaders := distinct(maxima)):
                break
            origins = [leaders[min(rank, len(leaders) - 1)] for rank in (0, 0, 0, int(rng.integers(1, 4)))]
            points = [starts.jump(space.decode(origin.x), rng) for origin in origins[: jumps - done]]
            maxima += self.optimise_all([self.encode(point, 1e-4) for point in points])
        return maxima

    def polished(self, maxima: list[Maximum]) -> list[Maximum]:
        """The distinct maxima, those near the top optimised to the fine tolerance."""
        maxima = distinct(maxima)
        near = [
            maximum for maximum in maxima[:4] if maximum.value >= maxima[0].value - 5 or not maximum.converged
        ]
        finer = self.optimise_all([maximum.x for maximum in near], FINE)
        # A likelihood that levels off towards an infinite rate never meets the fine tolerance, and need not.
        finer = [
            new._replace(
                found=old.found, converged=new.converged or (old.converged and new.value < old.value + 0.01)
            )
            for new, old in zip(finer, near, strict=True)
        ]
        return distinct(finer + maxima[len(near) :])


def distinct(maxima: list[Maximum]) -> list[Maximum]:
    """Highest first, with those of one value counted as one, and without the starts that failed."""
    kept: list[Maximum] = []
    for maximum in sorted(maxima, key=lambda maximum: -maximum.value):
        if maximum.value == -np.inf:
            break
        if kept and kept[-1].value - maximum.value <= SAME_VALUE:
            kept[-1] = kept[-1]._replace(found=kept[-1].found + maximum.found)
        else:
            kept.append(maximum)
    return kept
