"""A fit that is draws from the posterior."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.variables import from_variables
from bayes_oussm.results import tables
from bayes_oussm.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.oussm import OUSSM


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
    def best_point(self) -> Point:
        statistics = self._idata["sample_stats"]
        return self.points.at(
            int(np.argmax((statistics["joint_log_likelihood"] + statistics["log_prior"]).to_numpy()))
        )

    def rates(self, *, level: float = 0.95, subject: str | None = None) -> pd.DataFrame:
        """One row for each eigenvalue of Θ, fastest first: the population's, or one subject's.

        `rate`, `half_life`, `frequency` (radians per unit of time) and `period` are medians, each with the
        `_lower` and `_upper` end of its central interval. `p_oscillates` is the probability that the
        eigenvalue is complex.
        """
        theta = self.points.theta
        which = None if subject is None else self.model.subject_number(subject)
        if which is not None and self.model.pooling == "partial":
            theta = theta * self.points.speed[:, which, None, None]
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
        ratio = np.exp(self.points.group_effect)
        columns = tables.interval("ratio", ratio, level) | {"p_faster": (ratio > 1).mean(axis=0)}
        return pd.DataFrame(columns, index=pd.Index([" / ".join(self.model.groups[::-1])], name="contrast"))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `mean`, `sd`, `median`, `lower` and `upper`, and its `ess_bulk` and `r_hat`."""
        import arviz as az

        labels, values = tables.flattened(self.model, self.points)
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
