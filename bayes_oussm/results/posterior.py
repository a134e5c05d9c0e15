"""A fit that is draws from the posterior."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.names import find, listing
from bayes_oussm.errors import InputError, generator, whole_number
from bayes_oussm.model.components.subjects import VARIATIONS
from bayes_oussm.model.point import Point
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.variables import from_variables, values_of
from bayes_oussm.results import tables
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.times import Times
from bayes_oussm.warning_filters import filtered

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.oussm import OUSSM


class Posterior(Fit):
    """Draws from the posterior.

    Attributes
    ----------
    diagnostics : dict
        `max_rhat`, `min_ess` (bulk) and `divergences`, over the rates, Z, H, μ and all that the options add.
    partial : bool
        Whether these are only the draws so far of a run that was stopped.
    """

    def __init__(self, model: OUSSM, idata: xr.DataTree, facts: dict[str, Any]) -> None:
        draws = {
            str(name): x.to_numpy().reshape(-1, *x.shape[2:])
            for name, x in idata["posterior"].data_vars.items()
        }
        super().__init__(model, from_variables(model.specification, draws), facts)
        self._idata = _with_free_variables(model.specification, self.points, idata)
        self.diagnostics: dict[str, float] = facts["diagnostics"]
        self.partial: bool = facts.get("partial", False)

    @property
    def idata(self) -> xr.DataTree:
        """The groups `posterior`, `sample_stats`, `observed_data` and `log_likelihood`, as ArviZ takes them.

        `log_likelihood` holds log p(row | all other rows), which is what ``az.loo`` needs. Those terms do not
        sum to the log-likelihood, which is `joint_log_likelihood` in `sample_stats`. `posterior` also holds
        the free variables of `OUSSM.to_pymc`, so that PyMC's functions take it.
        """
        return self._idata

    def with_replicates(self, *, draws: int = 200, seed: int | None = None) -> xr.DataTree:
        """`idata` with the group `posterior_predictive`, as ``az.plot_ppc_dist`` needs it.

        That holds a replicate of the data, with the same cells missing, for each of `draws` evenly spaced
        draws.
        """
        points, rows, rng = (
            self.some_points(whole_number("draws", draws)),
            self.specification.rows,
            generator(seed),
        )
        check_memory(24 * points.size * rows.values.size, f"{points.size:,} replicates")
        values = np.array([simulate(rows, points.at(k), rng)[2][rows.observed] for k in range(points.size)])
        tree, observed = self._idata.copy(), self._idata["observed_data"]["y"]
        copies = observed.expand_dims(chain=[0], draw=np.arange(points.size))
        tree["posterior_predictive"] = copies.copy(data=values[None]).where(observed.notnull()).to_dataset()
        return tree

    def uncertain_points(self, count: int) -> Point:
        return self.some_points(count)

    @property
    def best_point(self) -> Point:
        statistics = self._idata["sample_stats"]
        return self.points.at(
            int(np.argmax((statistics["joint_log_likelihood"] + statistics["log_prior"]).to_numpy()))
        )

    def rates(
        self, *, level: float = 0.95, subject: str | None = None, time: Times | None = None
    ) -> pd.DataFrame:
        """One row for each eigenvalue of Θ, fastest first: the population's, or one subject's.

        `rate`, `half_life`, `frequency` (radians per unit of time) and `period` are medians, each with the
        `_lower` and `_upper` end of its central interval. `p_oscillates` is the probability that the
        eigenvalue is complex. Under `changing` these are the rates at the average of the terms, or at a
        `time`, or at each of several.
        """

        def table(speeds: Callable[[Point], np.ndarray]) -> pd.DataFrame:
            return tables.posterior_rates(self.points.theta * speeds(self.points)[:, None, None], level)

        return self._rates_at(table, subject, time)

    def contrast(
        self, *, level: float = 0.95, of: str = "speed", reference: str | None = None
    ) -> pd.DataFrame:
        """How much faster each group returns to equilibrium than the reference, a row for each.

        `ratio` multiplies every rate, with `ratio_lower` and `ratio_upper`; `p_faster` is the probability
        that it is above one. The population's rates lie midway between the groups'.

        Parameters
        ----------
        of : {"speed", "amplitude", "noise"}
            The other two give the ratio of the signal's stationary sd or of the noise's sd, with `p_larger`.
        reference : str, optional
            By default the model's `reference_group`, or else the first group in alphabetical order.
        """
        groups, varying = self.specification.groups, self.specification.options.varying
        if not groups:
            raise InputError(
                'This fit has no groups. Name their column with --group (group=), and use pooling="partial".'
            )
        if of not in varying:
            raise InputError(
                f"The groups of this fit differ in {listing(varying)}, and not in {of!r}. See varying=."
            )
        first = 0 if reference is None else groups.index(find(reference, groups, "group"))
        logs = np.pad(self.points[VARIATIONS[of].effect], ((0, 0), (1, 0)))
        ratio = np.exp(np.delete(logs - logs[:, [first]], first, axis=1))
        columns = tables.interval("ratio", ratio, level)
        columns["p_faster" if of == "speed" else "p_larger"] = (ratio > 1).mean(axis=0)
        names = [f"{name} / {groups[first]}" for name in groups if name != groups[first]]
        return pd.DataFrame(columns, index=pd.Index(names, name="contrast"))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `mean`, `sd`, `median`, `lower` and `upper`, and its `ess_bulk` and `r_hat`."""
        labels, values = tables.flattened(self.specification, self.points)
        median, lower, upper = tables.interval("", values, level).values()
        columns = {
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0, ddof=1),
            "median": median,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns | self._convergence, index=labels)

    @cached_property
    def _convergence(self) -> dict[str, np.ndarray]:
        import arviz as az

        values = tables.flattened(self.specification, self.points)[1]
        chains = values.reshape(self._idata["posterior"].sizes["chain"], -1, values.shape[1])
        # The frequency of a mode that never oscillates is constant.
        with filtered("ignore"):
            measures = ("ess_bulk", az.ess), ("r_hat", az.rhat)
            return {name: f(chains, chain_axis=0, draw_axis=1) for name, f in measures}


def _with_free_variables(model: Specification, points: Point, idata: xr.DataTree) -> xr.DataTree:
    """PyMC would draw a free variable anew from its prior, without a word, if the posterior lacked it."""
    table, posterior = model.parameters, idata["posterior"].to_dataset()
    for name, values in values_of(model, points).items():
        own, label = table[name], table[name].label or name
        if label not in posterior:
            shaped = values.reshape(posterior.sizes["chain"], -1, *own.shape).copy()
            posterior = posterior.assign_coords(own.coords).assign(
                {label: (("chain", "draw", *own.coords), shaped)}
            )
    idata["posterior"] = posterior
    return idata
