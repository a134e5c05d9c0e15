"""Rows of data as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.methods import Method, choose_method
from bayes_oussm.kalman.schedule import Schedule, schedule
from bayes_oussm.kalman.system import Cells
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.grid import Grid, make_grid
from bayes_oussm.model.measurement import Measurement, outlier_family
from bayes_oussm.model.terms import Terms
from bayes_oussm.model.timeline import Timeline

_BY_ROW = (
    "times",
    "subject",
    "design",
    "values",
    "exposure",
    "known_sd",
    "censored",
    "inputs",
    "window",
    "columns",
)


def subject_codes(data: Observations, subjects: tuple[str, ...]) -> np.ndarray:
    """The position in `subjects` of each row's subject; zeros when there are none."""
    if data.subject is None:
        return np.zeros(len(data.index), np.intp)
    codes = pd.Index(subjects).get_indexer(data.subject)
    if (codes < 0).any():
        raise InputError(
            f"The fit has no subject {str(data.subject[codes.argmin()])!r}. It has {', '.join(subjects)}."
        )
    return codes


@dataclass(frozen=True, eq=False)
class Rows:
    """What the filter needs of n rows. To be filtered, they must be sorted by subject and then by time."""

    times: np.ndarray  # (n,)
    subject: np.ndarray  # (n,) codes
    design: np.ndarray  # (n, terms)
    values: np.ndarray  # (n, p)
    measurement: Measurement
    apart: bool = False  # whether subjects differ in more than their means
    own_means: bool = True  # whether a point has a mean for each subject
    exposure: np.ndarray | None = None  # (n, p), in every cell
    known_sd: np.ndarray | None = None  # (n, p)
    censored: np.ndarray | None = None  # (n, p)
    inputs: np.ndarray | None = None  # (n, inputs): NaN holds the value before
    drives: Drives = field(default_factory=Drives)
    window: np.ndarray | None = None  # (n, 2): its start and its end, less the row's time
    terms: Terms | None = None  # that the speed, the shocks and the noise follow
    changing: Mapping[str, np.ndarray] = field(default_factory=dict)  # which of their basis each follows
    columns: np.ndarray | None = None  # (n, their columns): NaN holds the value before

    @classmethod
    def gaussian(cls, times: np.ndarray, subject: np.ndarray, values: np.ndarray) -> Rows:
        """Rows of the paper's model."""
        return cls(
            times, subject, np.empty((len(times), 0)), values, Measurement(["gaussian"] * values.shape[1])
        )

    @cached_property
    def level(self) -> np.ndarray:
        """Which of a point's means each row has."""
        return self.subject * self.own_means

    @cached_property
    def grid(self) -> Grid:
        resolution = None if self.terms is None else self.terms.resolution
        return make_grid(self.times, self.subject, self.window, resolution, apart=self.apart)

    @cached_property
    def schedule(self) -> Schedule:
        plain = self.window is None and self.terms is None
        return schedule(self.times, self.subject, apart=self.apart) if plain else self.grid.schedule

    @property
    def blocks(self) -> int:
        """How many states a factor takes: itself, and its mean over each window that is open."""
        return 1 if self.window is None else np.asarray(self.grid.schedule.picks).shape[1]

    @cached_property
    def timeline(self) -> Timeline:
        if self.window is None and self.terms is None:
            return self.drives.timeline(self.times, self.subject, self.inputs, apart=self.apart)
        grid, inputs = self.grid, None
        if self.inputs is not None:  # Each holds from the start of its row's window.
            inputs = (
                pd.DataFrame(self.inputs).groupby(grid.begins).last().reindex(range(len(grid.gap))).to_numpy()
            )
        return self.drives.timeline(grid.moments, grid.subject, inputs, apart=self.apart).on(grid)

    @cached_property
    def bases(self) -> tuple[np.ndarray, np.ndarray]:
        """The `terms` for each gap of the schedule, and for each row."""
        assert self.terms is not None
        return self.terms.bases(self.grid, self.times, self.subject, self.columns)

    @property
    def observed(self) -> np.ndarray:
        """Which rows hold any value."""
        return ~np.isnan(self.values).all(axis=1)

    @cached_property
    def offset(self) -> np.ndarray | float:
        """The log of each cell's exposure, which is added to its signal."""
        return 0.0 if self.exposure is None else np.log(self.exposure) * ~self.measurement.trials

    @cached_property
    def method(self) -> Method:
        own, censored = self.measurement, self.censored is not None
        outliers = own.outlier_signal is not None
        return choose_method(own.families, censored=censored, outliers=outliers, sweeps=own.sweeps)

    @property
    def approximate(self) -> bool:
        """Whether any cell or row is not Gaussian, so that the filter is not exact."""
        return self.method is not Method.KALMAN

    @property
    def warm_start(self) -> bool:
        return self.measurement.warm_start and self.method is Method.EXPECTATION_PROPAGATION

    @cached_property
    def given_cells(self) -> dict[str, np.ndarray | None]:
        """The fields of `Cells` that not all rows have; None where these lack them."""
        measurement, density = self.measurement, None
        trials = self.exposure if measurement.trials.any() else None
        censored = None if self.censored is None else self.censored.astype(np.intp)
        if measurement.outlier_signal is not None:
            by_cell = measurement.by_family(
                lambda family, *arrays, **more: outlier_family(family).log_predictive(*arrays, **more),
                self.values,
                measurement.outlier_signal[0] + self.offset,
                measurement.outlier_signal[1] ** 2,
                trials=np.nan if trials is None else trials,
                censored=0 if censored is None else censored,
            )
            density = np.nansum(by_cell, axis=1)
        return {"trials": trials, "censored": censored, "outlier_density": density}

    @cached_property
    def cells(self) -> Cells:
        values = np.ascontiguousarray(self.values)
        return Cells.of(values, self.measurement.families, self.schedule.gap_index, np, **self.given_cells)

    def take(self, which: np.ndarray | slice | list[int]) -> Rows:
        return replace(self, **{name: array[which] for name, array in self._arrays().items()})  # type: ignore[arg-type]

    def sorted(self) -> tuple[Rows, np.ndarray]:
        """The rows in the filter's order, and where each of these has gone. Ties keep their order."""
        order = np.lexsort((self.times + (0.0 if self.window is None else self.window[:, 1]), self.subject))
        return self.take(order), np.argsort(order)

    def merged(self, other: Rows) -> tuple[Rows, np.ndarray]:
        """These rows and `other` in the filter's order, and where each of `other` has gone."""
        parts = self._arrays(), other._arrays()
        both = {}
        for name, like in (parts[0] | parts[1]).items():
            blank = np.full(like.shape[1:], np.nan if name in ("inputs", "columns") else 0, like.dtype)
            both[name] = np.concatenate(
                [part.get(name, np.broadcast_to(blank, (len(part["times"]), *blank.shape))) for part in parts]
            )
        rows, where = replace(self, **both).sorted()  # type: ignore[arg-type]
        return rows, where[len(self.times) :]

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in _BY_ROW if getattr(self, name) is not None}
