"""The tables of interactions and of stability."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.data.describe import count
from bayes_oussm.errors import InputError
from bayes_oussm.model.dynamics.links import Links
from bayes_oussm.model.dynamics.network import Network
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.dynamics import basis, stability
from bayes_oussm.results.dynamics.draws import DynamicsDraws
from bayes_oussm.results.dynamics.scales import scales

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit


def interaction_table(fit: Fit, lag: float | None, level: float, subject: str | None) -> pd.DataFrame:
    lag = None if lag is None else _checked_lag(lag)
    series = fit.specification.data.series
    draws = DynamicsDraws.of(fit, 4000, level, subject)
    if fit.specification.options.idiosyncratic:
        raise InputError(
            "Interactions cannot be given with idiosyncratic, which has more states than series. See "
            "correlation(lag)."
        )
    if len(series) != fit.specification.factors:
        problem = f"this fit has {count(fit.specification.factors, 'factor')} for {len(series)} series"
    else:
        problem = hidden(fit.specification, draws)
    if problem:
        raise InputError(
            f"Interactions need as many factors as series, and loadings that are far from singular, but "
            f"{problem}. response(series, times) shows how all series answer a shock to one."
        )
    effects = basis.interactions(draws.theta, draws.loadings, lag).mT.reshape(len(draws.theta), -1)
    index = pd.MultiIndex.from_product([series, series], names=["source", "target"])
    table = pd.DataFrame(draws.summary("effect", effects, sign=True), index)
    if isinstance(form := fit.specification.form, Network):
        table = _with_zeros(table, form.layout(fit.specification), instant=lag is None)
    table.attrs = {"lag": lag, "scales": dict(zip(series, scales(fit.specification).tolist(), strict=True))}
    return table


def _with_zeros(table: pd.DataFrame, links: Links, *, instant: bool) -> pd.DataFrame:
    """Over a lag, an effect is fixed only if no chain of links carries it, and no sign is given."""
    fixed = ~links.reach(indirectly=not instant).T.ravel()
    table.loc[fixed] = np.nan
    table.loc[fixed, "effect"] = 0.0
    return table.assign(fixed=fixed, given_sign=links.matrix(links.sign * instant).T.ravel().astype(int))


def stability_table(
    fit: Fit, lag: float | None, standardized: bool, level: float, subject: str | None
) -> pd.DataFrame:
    lag = fit.specification.sampling.gap if lag is None else _checked_lag(lag)
    if not fit.specification.factors:
        raise InputError(
            "The measures of stability are those of the factors, and this fit has none. See by_series()."
        )
    draws = DynamicsDraws.of(fit, 1000, level, subject)
    unit = fit.specification.data.time_unit or "time unit"
    measures = {"slowest_rate": (stability.slowest_rate(-draws.theta), f"per {unit}")}
    if not (problem := hidden(fit.specification, draws)):
        sizes = draws.seen.total_sd[:, :, None] if standardized else 1.0
        drift = basis.on_span(draws.theta, draws.loadings / sizes)
        growth, when = stability.amplification(drift)
        measures |= {
            "reactivity": (stability.reactivity(drift), f"per {unit}"),
            "amplification": (growth, "ratio"),
            "amplification_time": (when, f"{unit}s"),
            "stochastic_invariability": (stability.stochastic_invariability(drift), f"per {unit}"),
            "deterministic_invariability": (stability.deterministic_invariability(drift), f"per {unit}"),
        }
    over = f"share over {lag:.3g} {unit}{'s' * (lag != 1)}"
    measures["interaction_share"] = (stability.interaction_share(-draws.theta, lag), over)
    values, units = zip(*measures.values(), strict=True)
    found = draws.summary("estimate", np.column_stack(values))
    table = pd.DataFrame(found, pd.Index(measures, name="measure")).assign(unit=units)
    table = table.rename(columns=lambda name: name.removeprefix("estimate_"))
    table.attrs = {"lag": lag}
    if problem:
        table.attrs["note"] = f"The measures that need the size of a deviation are left out, since {problem}."
    elif fit.specification.options.idiosyncratic:
        table.attrs["note"] = (
            "These measures are of the shared factors alone, without the series' own processes."
        )
    return table


def hidden(model: Specification, draws: DynamicsDraws) -> str:
    """Why the series do not tell the state, as a clause; empty if they do."""
    p, m = draws.loadings.shape[1:]
    if model.form.in_series:
        return ""
    if m > p:
        return f"{p} series cannot show the state of {m} factors"
    if (share := draws.faintest) < basis.FAINTEST:
        return f"one direction of the state hardly shows in the series, with {share:.1g} of their variance"
    return ""


def _checked_lag(lag: object) -> float:
    if isinstance(lag, bool) or not isinstance(lag, Real) or not 0 < float(lag) < 1e30:
        raise InputError(f"lag must be a positive number in the data's unit of time, not {lag!r}.")
    return float(lag)
