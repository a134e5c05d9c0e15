"""A fit that is one point: the maximum of the likelihood or of the posterior."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import tails
from bayes_oussm.fitting.optimum import normal_draws
from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.point import Point
from bayes_oussm.model.variables import variables
from bayes_oussm.results import tables
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.times import Times

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.oussm import OUSSM


class PointFit(Fit):
    """The maximum of the likelihood or of the posterior. Its predictions take the parameters as known.

    Attributes
    ----------
    converged : bool
    standard_errors : dict of ndarray
        By parameter. Empty unless this is an interior maximum of the likelihood. NaN for an
        estimate that stands for infinity, or lies at an end of its range.
    """

    def __init__(
        self, model: OUSSM, point: Point, standard_errors: dict[str, np.ndarray], facts: dict[str, Any]
    ) -> None:
        super().__init__(model, point.at(None), facts)
        self.standard_errors = standard_errors
        self.converged: bool = facts["converged"]
        self._drawn: dict[int, Point | None] = {}

    @property
    def best_point(self) -> Point:
        return self.points.at(0)

    def uncertain_points(self, count: int) -> Point | None:
        if not self.standard_errors:
            return None
        if count not in self._drawn:  # A report asks for the same ones many times.
            rng = np.random.default_rng(self.seed)
            self._drawn[count] = normal_draws(self.specification, self.best_point, count, rng)
        return self._drawn[count]

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima met: how far `below` the best, from how many `starts`, and their rates."""
        maxima = self.facts["maxima"]
        rates = pd.DataFrame(maxima["rates"]).rename(columns=lambda k: f"rate[{k + 1}]")
        return pd.DataFrame({"below": maxima["below"], "starts": maxima["starts"]}).join(rates)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The groups `estimate` and, where they apply, `standard_error`."""
        import xarray as xr

        named, coords = variables(self.specification, self.points), self.specification.coords
        groups = {
            "estimate": xr.Dataset(
                {name: (dims, values[0]) for name, (dims, values) in named.items()}, coords
            )
        }
        if self.standard_errors:
            groups["standard_error"] = xr.Dataset(
                {name: (named[name][0], se) for name, se in self.standard_errors.items()}, coords
            )
        return xr.DataTree.from_dict(groups)

    def rates(
        self, *, level: float = 0.95, subject: str | None = None, time: Times | None = None
    ) -> pd.DataFrame:
        """The table of `Parameters.rates`, with `rate_se`: NaN where standard errors do not apply.

        Under `changing` these are the rates at the average of the terms, or at a `time`, or at each of
        several.
        """
        tails(level)

        def table(speeds: Callable[[Point], np.ndarray]) -> pd.DataFrame:
            modes = pd.RangeIndex(1, self.specification.factors + 1, name="mode")
            found = pd.DataFrame(
                timescales(sorted_eigenvalues(speeds(self.points) * self.best_point.theta)), modes
            )
            if speeds(self.points) == 1 or (around := self.uncertain_points(1000)) is None:
                return found.assign(rate_se=self.standard_errors.get("rate", np.nan))
            return found.assign(
                rate_se=(speeds(around)[:, None] * sorted_eigenvalues(around.theta).real).std(axis=0)
            )

        return self._rates_at(table, subject, time)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `estimate` and `se`, and the `lower` and `upper` ends of its normal interval."""
        from scipy.special import ndtri

        known = self.points.replace(mean=np.where(self.specification.unseen, np.nan, self.points.mean))
        labels, (estimate,) = tables.flattened(self.specification, known)
        errors = [
            self.standard_errors[name].ravel()
            for name in variables(self.specification, self.points)
            if self.standard_errors
        ]
        se = np.concatenate(errors) if errors else np.full(len(labels), np.nan)
        lower, upper = (estimate + ndtri(tail) * se for tail in tails(level))
        return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index=labels)
