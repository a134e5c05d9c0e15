"""The two kinds of fit."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError, tails
from bayes_oussm.inference import tables
from bayes_oussm.inference.draws import coords_of, from_variables, variables
from bayes_oussm.inference.fit import Fit
from bayes_oussm.inference.rows import Point

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.inference.model import OUSSM


class PointFit(Fit):
    """The maximum of the likelihood or of the posterior. Its predictions take the parameters as known.

    Attributes
    ----------
    converged : bool
    standard_errors : dict of ndarray
        By parameter. Empty unless this is an interior maximum of the likelihood.
    """

    def __init__(
        self, model: OUSSM, point: Point, standard_errors: dict[str, np.ndarray], facts: dict[str, Any]
    ) -> None:
        super().__init__(model, point.at(None), facts)
        self.standard_errors = standard_errors
        self.converged: bool = facts["converged"]

    @property
    def _best(self) -> Point:
        return self._points.at(0)

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima met: how far `below` the best, from how many `starts`, and their rates."""
        maxima = self._facts["maxima"]
        rates = pd.DataFrame(maxima["rates"]).rename(columns=lambda k: f"rate[{k + 1}]")
        return pd.DataFrame({"below": maxima["below"], "starts": maxima["starts"]}).join(rates)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The groups `estimate` and, where they apply, `standard_error`."""
        import xarray as xr

        named, coords = variables(self.model, self._points), coords_of(self.model)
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

    def rates(self, *, level: float = 0.95, subject: str | None = None) -> pd.DataFrame:
        """The table of `Parameters.rates`, with `rate_se`: NaN where standard errors do not apply."""
        tails(level)
        table = (self.params if subject is None else self.params_of(subject)).rates()
        return table.assign(rate_se=self.standard_errors.get("rate", np.nan))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `estimate` and `se`, and the `lower` and `upper` ends of its normal interval."""
        from scipy.special import ndtri

        labels, (estimate,) = tables.flattened(self.model, self._points)
        errors = [
            self.standard_errors[name].ravel()
            for name in variables(self.model, self._points)
            if self.standard_errors
        ]
        se = np.concatenate(errors) if errors else np.full(len(labels), np.nan)
        lower, upper = (estimate + ndtri(tail) * se for tail in tails(level))
        return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index=labels)


class Posterior(Fit):
    """Draws from the posterior.

    Attributes
    ----------
    diagnostics : dict
        `max_rhat`, `min_ess` (bulk) and `divergences`, over the rates, Z, H, μ and any coefficients and
        speeds.
    """

    def __init__(self, model: OUSSM, idata: xr.DataTree, facts: dict[str, Any]) -> None:
        draws = {
            str(name): x.to_numpy().reshape(-1, *x.shape[2:])
            for name, x in idata["posterior"].data_vars.items()
        }
        super().__init__(model, from_variables(model, draws), facts)
        self._idata = idata
        self.diagnostics: dict[str, float] = facts["diagnostics"]

    @property
    def idata(self) -> xr.DataTree:
        """The groups `posterior`, `sample_stats`, `observed_data` and `log_likelihood`, as ArviZ takes them.

        `log_likelihood` holds log p(row | all other rows), which is what ``az.loo`` needs. Those terms do not
        sum to the log-likelihood, which is `joint_log_likelihood` in `sample_stats`.
        """
        return self._idata

    @property
    def _best(self) -> Point:
        statistics = self._idata["sample_stats"]
        return self._points.at(
            int(np.argmax((statistics["joint_log_likelihood"] + statistics["log_prior"]).to_numpy()))
        )

    def rates(self, *, level: float = 0.95, subject: str | None = None) -> pd.DataFrame:
        """One row for each eigenvalue of Θ, fastest first: the population's, or one subject's.

        `rate`, `half_life`, `frequency` (radians per unit of time) and `period` are medians, each with the
        `_lower` and `_upper` end of its central interval. `p_oscillates` is the probability that the
        eigenvalue is complex.
        """
        theta = self._points.theta
        which = None if subject is None else self.model._subject_number(subject)
        if which is not None and self.model.pooling == "partial":
            theta = theta * self._points.speed[:, which, None, None]
        return tables.posterior_rates(theta, level)

    def contrast(self, *, level: float = 0.95) -> pd.DataFrame:
        """How much faster the second group returns to equilibrium than the first, in one row.

        `ratio` multiplies every rate, with `ratio_lower` and `ratio_upper`; `p_faster` is the probability
        that it is above one. The groups are in alphabetical order, and the population's rates lie midway
        between theirs.
        """
        if not self.model.groups:
            raise InputError(
                'This fit has no groups. Name their column with --group (group=), and use pooling="partial".'
            )
        ratio = np.exp(self._points.group_effect)
        columns = tables.interval("ratio", ratio, level) | {"p_faster": (ratio > 1).mean(axis=0)}
        return pd.DataFrame(columns, index=pd.Index([" / ".join(self.model.groups[::-1])], name="contrast"))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `mean`, `sd`, `median`, `lower` and `upper`, and its `ess_bulk` and `r_hat`."""
        import arviz as az

        labels, values = tables.flattened(self.model, self._points)
        median, lower, upper = tables.interval("", values, level).values()
        chains = values.reshape(self._idata["posterior"].sizes["chain"], -1, len(labels))
        # The frequency of a mode that never oscillates is constant.
        with warnings.catch_warnings(action="ignore"):
            judged = {
                name: f(chains, chain_axis=0, draw_axis=1)
                for name, f in (("ess_bulk", az.ess), ("r_hat", az.rhat))
            }
        columns = {
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0, ddof=1),
            "median": median,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns | judged, index=labels)
