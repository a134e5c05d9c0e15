"""A fit that is one point: the maximum of the likelihood or of the posterior."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import tails
from bayes_oussm.fitting.optimum import normal_draws
from bayes_oussm.fitting.spread import Spread, spread
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.point import Point
from bayes_oussm.model.variables import variables
from bayes_oussm.results import tables
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.times import Times
from bayes_oussm.text import listed

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.oussm import OUSSM

# In units of the fastest rate that the gaps resolve: beyond these, a rate's upper end and its median say
# nothing, since the likelihood has levelled off.
UNBOUNDED, UNSEEN = 3.0, 2.0
RIVAL = 2.0  # log units within which another maximum belongs in an interval
_ENDS = ["rate_lower", "rate_upper", "half_life_lower", "half_life_upper"]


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

    @cached_property
    def _spread(self) -> Spread | str:
        if self.method != "mle":
            return "a mode of the posterior says nothing of its spread"
        if not self.converged:
            return "the optimiser has not converged"
        with one_blas_thread():
            return spread(self.specification, self.best_point, self.seed)

    def uncertain_points(self, count: int) -> Point | None:
        """Spread as the likelihood is or, where that cannot be had, as its normal approximation is."""
        if isinstance(self._spread, Spread):
            return self._spread.points.at(slice(count))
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
        """The table of `Parameters.rates`, with `rate_se` and the intervals of the rates and half-lives.

        The intervals follow the likelihood with all else integrated out, so they are asymmetric, exist on the
        boundary, and allow for the terms of the mean. Where none can hold they are NaN, and
        ``attrs["warning"]`` says why. `rate_se` is NaN where standard errors do not apply.

        Under `changing` these are the rates at the average of the terms, or at a `time`, or at each of
        several.
        """
        ends, said = self._rate_ends(level)

        def table(speeds: Callable[[Point], np.ndarray]) -> pd.DataFrame:
            modes = pd.RangeIndex(1, self.specification.factors + 1, name="mode")
            found = pd.DataFrame(
                timescales(sorted_eigenvalues(speeds(self.points) * self.best_point.theta)), modes
            )
            se, own = self.standard_errors.get("rate", np.nan), ends
            if speeds(self.points) != 1 and (around := self.uncertain_points(1000)) is not None:
                rates = speeds(around)[:, None] * sorted_eigenvalues(around.theta).real
                se = rates.std(axis=0) + 0 * se
                own = np.where(np.isfinite(ends), np.quantile(rates, tails(level), axis=0), ends)
            with np.errstate(divide="ignore"):
                columns = dict(zip(_ENDS, [*own, *np.log(2) / own[::-1]], strict=True))
            return found.assign(rate_se=se, **columns)

        result = self._rates_at(table, subject, time)
        if said:
            result.attrs["warning"] = said
        return result

    def _rate_ends(self, level: float) -> tuple[np.ndarray, str]:
        """The ends of the rates' intervals, shape (2, m), and a sentence on any that are missing."""
        chances, model, found = tails(level), self.specification, self._spread
        if isinstance(found, str):
            rough = " Its other intervals rest on a normal approximation." * bool(self.standard_errors)
            said = f"The rates of this fit have no intervals, since {found}.{rough} NUTS gives them."
            return np.full((2, model.factors), np.nan), said
        rates, fastest = found.rates, model.sampling.resolvable[1]
        ends, maxima = np.quantile(rates, chances, axis=0), self.facts["maxima"]
        ends[1, ends[1] > UNBOUNDED * fastest] = np.inf
        others = np.array(maxima["rates"])[1:][np.array(maxima["below"])[1:] < RIVAL]
        low, high = np.quantile(rates, [0.005, 0.995], axis=0)
        causes = {
            "it is too fast for the gaps between samples": np.median(rates, axis=0) > UNSEEN * fastest,
            "another maximum is nearly as high": ((others < low) | (others > np.fmax(high, ends[1]))).any(0),
        }
        sentences = []
        for cause, which in causes.items():
            if modes := (np.flatnonzero(which & ~np.isnan(ends[0])) + 1).tolist():
                sentences.append(f"The rate of mode {listed(modes)} has no interval, since {cause}.")
            ends[:, which] = np.nan
        return ends, " ".join([*sentences, *["NUTS gives one."] * bool(sentences)])

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `estimate` and `se`, and the `lower` and `upper` ends of its interval.

        The intervals of the rates and half-lives are those of `rates`. The others are normal.
        """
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
        table = pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index=labels)
        if self.specification.factors:
            rates = self.rates(level=level)
            for name in ("rate", "half_life"):
                own = rates[[f"{name}_lower", f"{name}_upper"]].to_numpy()
                table.loc[[f"{name}[{mode}]" for mode in rates.index], ["lower", "upper"]] = own
        return table
