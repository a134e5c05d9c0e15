"""What every family offers, on arrays that broadcast."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from bayes_oussm.kalman.compiling import Entry, address_of, entry, unchecked
from bayes_oussm.kalman.families.sites import ARGUMENTS, call_site

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Family:
    """The distribution of a cell given its signal η.

    In the methods, η is normal with `mean` and `var`, which leaves out H. A family ignores the keywords that
    it has no use for.
    """

    name: str
    counts: bool
    has_noise: bool = True
    shape_name: str | None = None
    log_concave: bool = True  # in η, which lets expectation propagation converge
    site: Callable  # (y, mean, var, noise_var, shape, trials, censored) to a `Site`, for Numba to compile
    mean_and_variance: Callable  # of y, from (mean, var, noise_var, shape, trials)
    sample: Callable  # y, from (rng, signal, noise_var, shape, trials)
    inverse_link: Callable[[np.ndarray], np.ndarray]
    stand_in: Callable  # `working`, from (y, exposure)

    def address(self) -> int:
        """Where the compiled `site` lies. The first call compiles it."""
        return _address(self.site)

    def log_predictive(
        self,
        y: ArrayLike,
        mean: ArrayLike,
        var: ArrayLike,
        *,
        noise_var: ArrayLike = 0.0,
        shape: ArrayLike = np.nan,
        trials: ArrayLike = np.nan,
        censored: ArrayLike = 0,
    ) -> np.ndarray:
        """log p(y), or for `censored` of -1 and 1, log P(Y ≤ y) and log P(Y ≥ y). NaN where y is missing."""
        given = [np.asarray(x, float) for x in (y, mean, var, noise_var, shape, trials, censored)]
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        with np.nditer([*given, None], flags, buffersize=2**15) as chunks:
            for *cells, out in chunks:
                unchecked(_each_cell())(self.address(), tuple(cells), out)
            return chunks.operands[-1]

    def cdf(self, y: ArrayLike, mean: ArrayLike, var: ArrayLike, **options: ArrayLike) -> np.ndarray:
        """P(Y ≤ y), with the keywords `noise_var`, `shape` and `trials`."""
        return np.minimum(np.exp(self.log_predictive(y, mean, var, **options, censored=-1)), 1.0)

    def moments(
        self,
        mean: ArrayLike,
        var: ArrayLike,
        *,
        noise_var: ArrayLike = 0.0,
        shape: ArrayLike = np.nan,
        trials: ArrayLike = np.nan,
    ) -> Pair:
        """The mean and the variance of y."""
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return self.mean_and_variance(*_broadcast(mean, var, noise_var, shape, trials))

    def draw(
        self,
        rng: np.random.Generator,
        signal: ArrayLike,
        *,
        noise_var: ArrayLike = 0.0,
        shape: ArrayLike = np.nan,
        trials: ArrayLike = np.nan,
    ) -> np.ndarray:
        """A value for each `signal`, as floats."""
        with np.errstate(over="ignore"):
            return np.asarray(self.sample(rng, *_broadcast(signal, noise_var, shape, trials)), float)

    def working(self, y: ArrayLike, exposure: ArrayLike | None = None) -> Pair:
        """A rough normal stand-in for y on the scale of η, less log exposure: its value and its variance.

        A binomial's `exposure` is its trials.
        """
        return self.stand_in(*_broadcast(y, 1.0 if exposure is None else exposure))


def with_noise(rng: np.random.Generator, signal: np.ndarray, noise_var: np.ndarray) -> np.ndarray:
    return signal + np.sqrt(noise_var) * rng.standard_normal(signal.shape)


def _broadcast(*arrays: ArrayLike) -> tuple[np.ndarray, ...]:
    return np.broadcast_arrays(*(np.asarray(array, float) for array in arrays))


@cache
def _address(site: Callable) -> int:
    return address_of(entry(site, *ARGUMENTS))


@cache
def _each_cell() -> Entry:
    def each_cell(address: int, cells: tuple[np.ndarray, ...], out: np.ndarray) -> None:
        y, mean, var, noise_var, shape, trials, side = cells
        for k in range(len(out)):
            if np.isnan(y[k] + mean[k] + var[k]):
                out[k] = np.nan
            elif np.isinf(y[k]):
                out[k] = 0.0 if side[k] * y[k] < 0 else -np.inf
            else:
                out[k] = call_site(
                    address, (y[k], mean[k], var[k], noise_var[k], shape[k], trials[k], side[k])
                )[0]

    strided = types.Array(types.float64, 1, "A", readonly=True)
    return entry(each_cell, types.intp, types.UniTuple(strided, 7), types.float64[:])
