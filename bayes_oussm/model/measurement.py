"""How the series are observed: their families, the exposure of counts, and rows unrelated to the state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.families.family import Family

LARGEST_COUNT = 1e15


@dataclass(frozen=True, eq=False)
class Measurement:
    """Arrays have the series on their last axis."""

    families: Sequence[str]
    usual_exposure: np.ndarray | None = None  # (p,): stands in where none is known
    outlier_signal: tuple[np.ndarray, np.ndarray] | None = None  # its mean and sd, if rows may be outliers
    sweeps: bool = False
    lags: int | None = None  # of the filter that is linear in the series, if that is used
    warm_start: bool = False  # whether a fit may make one sweep of that, from the stand-ins of a nearby point

    @classmethod
    def of(cls, families: Sequence[str], data: Observations) -> Measurement:
        """For data that `check_values` has passed."""
        plain = cls(families)
        if (given := plain.given_exposure(data)) is None:
            return plain
        seen = ~np.isnan(data.values) & plain.counts
        usual = [
            np.median(own[where]) if where.any() else 1.0 for own, where in zip(given.T, seen.T, strict=True)
        ]
        return cls(families, np.where(plain.trials, np.ceil(usual), usual))

    @cached_property
    def codes(self) -> np.ndarray:
        return np.array([list(FAMILIES).index(name) for name in self.families], np.intp)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([FAMILIES[name].counts for name in self.families])

    @cached_property
    def trials(self) -> np.ndarray:
        """Which series take their exposure as a number of trials, and not as a factor on the mean."""
        return np.array(self.families) == "binomial"

    def each(self) -> Iterator[tuple[Family, np.ndarray]]:
        """The families in use, each with a mask of its series."""
        return ((FAMILIES[name], np.array(self.families) == name) for name in dict.fromkeys(self.families))

    def by_family(
        self, function: Callable[..., ArrayLike], *arrays: ArrayLike, **keywords: ArrayLike
    ) -> np.ndarray:
        """``function(family, *arrays, **keywords)`` on each family's series, put together again."""
        out = None
        for family, own in self.each():
            named = {name: _columns(array, own) for name, array in keywords.items()}
            part = np.asarray(function(family, *(_columns(array, own) for array in arrays), **named))
            out = np.empty((*part.shape[:-1], len(own))) if out is None else out
            out[..., own] = part
        return np.asarray(out)

    def given_exposure(self, data: Observations) -> np.ndarray | None:
        """That of the data, or else the depth of a feature table's samples."""
        if not self.counts.any() or (data.exposure is None and data.depth is None):
            return None
        return np.tile(np.c_[data.depth], len(self.families)) if data.exposure is None else data.exposure

    def filled(self, exposure: np.ndarray | None, n: int) -> np.ndarray | None:
        """An exposure for every cell of n rows, or None if the model has none."""
        if self.usual_exposure is None:
            return None
        given = np.full((n, len(self.families)), np.nan) if exposure is None else exposure
        return np.where(self.counts & (given > 0), given, self.usual_exposure)

    def working(self, values: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
        """The values roughly on the scale of the signal, for starts and for the scales of the priors."""
        if not self.counts.any():
            return values
        return self.by_family(Family.working, values, 1.0 if exposure is None else exposure)[0]

    def counting_var(self, values: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
        """For each series, the harmonic mean of what counting adds to the variance of a `working` value."""
        if not self.counts.any():
            return np.zeros(values.shape[1])
        added = self.by_family(Family.working, values, 1.0 if exposure is None else exposure)[1]
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.nanmean(1 / added, axis=0))

    def check_values(self, data: Observations) -> None:
        """Refuse values that their family cannot give, by the first such cell."""
        if not self.counts.any():
            if data.exposure is not None:
                raise InputError(
                    "An exposure belongs to counts: add --family poisson, negative_binomial or binomial "
                    "(family=), or leave it out."
                )
            return
        first = data.series[int(self.counts.argmax())]
        if data.transform:
            raise InputError(
                f"Series {first!r} is fitted as counts, but the data were transformed ({data.transform[0]}). "
                "Leave out the transform: a count family has its own logarithm, and takes --exposure."
            )
        values, exposure = data.values, self.given_exposure(data)
        if exposure is None and self.trials.any():
            raise InputError(
                f"Series {data.series[int(self.trials.argmax())]!r} is binomial, so it needs its numbers of "
                "trials: name their column with --exposure (exposure=)."
            )
        problems = [
            (values < 0, "is negative, so it is no count"),
            (values != np.round(values), "is no whole number. A count family needs the raw counts"),
            (values > LARGEST_COUNT, f"is past the limit of {LARGEST_COUNT:g} for a count"),
        ]
        if exposure is not None:
            problems += [
                (np.isnan(exposure), "has no exposure beside it. Fill that in, or blank the count"),
                (exposure <= 0, "has an exposure that is not positive. Leave that sample out"),
                (self.trials & (exposure != np.round(exposure)), "has trials that are no whole number"),
                (self.trials & (values > exposure), "is more than its number of trials"),
            ]
        for bad, problem in problems:
            if (bad := bad & self.counts & ~np.isnan(values)).any():
                row, column = np.argwhere(bad)[0]
                whose = "" if data.subject is None else f" in {str(data.subject[row])!r}"
                raise InputError(
                    f"The value {values[row, column]:g} of {data.series[column]!r} at time "
                    f"{show_time(data.index[row])}{whose} {problem}."
                )


def outlier_family(family: Family) -> Family:
    """What an outlier follows. It has no noise or shape of its own, so its density is a constant."""
    return family if family.shape_name is None else FAMILIES["poisson" if family.counts else "gaussian"]


def _columns(array: ArrayLike, own: np.ndarray) -> ArrayLike:
    return array if np.ndim(array) == 0 or own.all() else np.asarray(array)[..., own]
