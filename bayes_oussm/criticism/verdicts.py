"""What a table of criteria says, in words."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayes_oussm.results.approximation import about_approximation
from bayes_oussm.results.findings import MAX_RHAT
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.point_fit import PointFit
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.text import listed

NAMES = {"aic": "AIC", "bic": "BIC", "elpd": "leave-one-out", "lfo": "leave-future-out"}
CLOSE_CRITERIA = 2.0  # in AIC or BIC
CLOSE_ELPD = 4.0  # below this, the standard error of a difference is itself unreliable


type Key = Any  # the number of factors, or (name, factors) where more than that varies


def factors_of(key: Key) -> int:
    return key[1] if isinstance(key, tuple) else key


def label(key: Key) -> str:
    """A row of the table in words."""
    return f"{key[0]} (m = {key[1]})" if isinstance(key, tuple) else f"m = {key}"


def siblings(key: Key, keys: Iterable[Key]) -> list[Key]:
    """Those of `keys` that differ from this one in the factors alone, if at all; the fewest first."""
    return sorted(other for other in keys if not isinstance(key, tuple) or other[0] == key[0])


def choices(table: pd.DataFrame) -> dict[str, Key]:
    """The row that each criterion in the table chooses."""
    return {
        name: table.index.tolist()[_shortfall(table, name).argmin()]
        for name in NAMES
        if name in table and table[name].notna().any()
    }


def starred(table: pd.DataFrame, best: dict[str, Key]) -> dict[str, list[str]]:
    """Each column of numbers as text, with a star on its criterion's choice."""
    digits = dict.fromkeys(("k", "elpd_refits", "lfo_refits"), 0) | {"weight": 2, "max_pareto_k": 2}
    digits |= {"holdout_coverage": 3, "holdout_log_score": 3}
    columns = {}
    for name in table.columns.drop(["reliable", "error"]):
        chosen = best.get(name.removesuffix("_paper"))
        columns[name] = [
            "-" if pd.isna(value) else f"{'*' * (key == chosen)}{value:.{digits.get(name, 1)}f}"
            for key, value in table[name].items()
        ]
    return columns


def _shortfall(table: pd.DataFrame, name: str) -> pd.Series:
    """How much worse each row is than the best, by one criterion."""
    return table[name] - table[name].min() if name in ("aic", "bic") else table[name].max() - table[name]


def doubts(key: Key, fits: dict[Key, Fit], rough: tuple[int, float] | None, refitted: bool) -> list[str]:
    """Why a fit's criteria may be off. `rough` is the count of rows with a high Pareto k, and the limit."""
    fit = fits[key]
    out = []
    if isinstance(fit, PointFit) and not fit.converged:
        out.append("the optimiser has not converged (try more starts)")
    elif isinstance(fit, PointFit) and len(fit.maxima) > 1 and fit.maxima["starts"].iloc[0] == 1:
        out.append("only one start reached its maximum, so a higher one may exist (try more starts)")
    fewer = [fits[other] for other in siblings(key, fits) if factors_of(other) < factors_of(key)]
    if any(other.log_likelihood > fit.log_likelihood + 0.01 for other in fewer):
        out.append(
            "its likelihood is below that of fewer factors, so it is not at its maximum (try more starts)"
        )
    if isinstance(fit, Posterior):
        if not fit.diagnostics["max_rhat"] <= MAX_RHAT:
            out.append(f"R-hat reaches {fit.diagnostics['max_rhat']:.3f} (take more draws)")
        if fit.diagnostics["divergences"] > 0.01 * fit.points.size:
            out.append(f"{fit.diagnostics['divergences']:.0f} transitions diverged (raise target_accept)")
    if rough is not None and rough[0]:
        advice = "that refits have not mended" if refitted else "(--reloo or reloo=True refits without each)"
        out.append(
            f"Pareto k is above {rough[1]:.2g} in {rough[0]} row{'s' * (rough[0] > 1)} {advice}, which makes "
            "elpd too high (look for outliers with check())"
        )
    if fit.approximation is not None and about_approximation(fit.approximation):
        error, spread = fit.approximation["error"], fit.approximation["error_sd"]
        varies = f", give or take {spread:.2g} over the plausible parameters" if spread > 0 else ""
        out.append(
            f"the filter only approximates its likelihood, and is {abs(error):.2g} log units too "
            f"{'high' if error > 0 else 'low'}{varies} (allow for twice that in AIC and BIC)"
        )
    return out


def explain(
    table: pd.DataFrame, best: dict[str, Key], doubtful: dict[Key, list[str]], fits: dict[Key, Fit]
) -> tuple[str, ...]:
    """The choices, how firm they are, and which rows cannot be trusted."""
    keys, named = table.index.tolist(), table.index.nlevels > 1
    out = [f"Only {label(next(iter(fits)))} was fitted, so nothing is compared."]
    if len(fits) > 1:
        out = [_chosen(best, named)]
    if named:
        out += _behind(table, best)
    for name, key in best.items():
        if name in ("aic", "bic"):
            close, margin = _shortfall(table, name) < CLOSE_CRITERIA, f"less than {CLOSE_CRITERIA:g}"
        else:
            close = _shortfall(table, name) < (2 * table[f"{name}_diff_se"]).clip(lower=CLOSE_ELPD)
            margin = f"within its error (under two standard errors, or under {CLOSE_ELPD:g})"
        if rivals := [other for other in table.index[close] if other != key]:
            simplest = min(key, *rivals, key=table["k"].get if named else None)
            others = listed([label(other) for other in rivals]) if named else f"m = {listed(rivals)}"
            out.append(
                f"By {NAMES[name]}, the difference between {label(key)} and {others} is {margin}. "
                f"The simplest of these is {label(simplest)}."
            )
    for key in dict.fromkeys(best.values()):
        if len(siblings(key, fits)) > 1 and key == siblings(key, keys)[-1]:
            out.append(
                f"m = {factors_of(key)} is the most that was tried, so more factors may do better still: "
                "widen the range."
            )
            break
    out += [
        f"The criteria of {label(key)} are unreliable: {'; '.join(why)}."
        for key, why in doubtful.items()
        if why
    ]
    out += [f"{label(key)} failed: {error}" for key, error in table["error"].dropna().items()]
    if len({fit.method for fit in fits.values()}) > 1:
        out.append("Not every fit is a posterior, so only AIC and BIC are compared.")
    if any(fit.model.pooling == "partial" for fit in fits.values()):
        out.append(
            "Under partial pooling, AIC and BIC count each subject's own parameters in full and are rough. "
            "Prefer elpd."
        )
    return tuple(out)


def _behind(table: pd.DataFrame, best: dict[str, Key]) -> list[str]:
    """For each model that no criterion chooses, how far it falls short with its own best factors."""
    out, chosen = [], {name for name, _ in best.values()}
    for model in table.index.unique("model"):
        gaps = []
        for name in best if model not in chosen else ():
            if (own := _shortfall(table, name)[model]).notna().any():
                error = table[f"{name}_diff_se"][model, own.idxmin()] if f"{name}_diff_se" in table else None
                gaps.append(f"{own.min():.1f}{'' if error is None else f' ± {error:.1f}'} in {NAMES[name]}")
        if gaps:
            out.append(f"At its best, the model {model!r} falls short by {listed(gaps)}.")
    return out


def _chosen(best: dict[str, Key], named: bool) -> str:
    voters = {key: [NAMES[name] for name in best if best[name] == key] for key in best.values()}
    votes = "; ".join(
        f"{listed(names)} choose{'s' * (len(names) == 1)} {label(key)}" for key, names in voters.items()
    )
    if len(voters) == 1:
        return f"{votes}."
    least = "simplest model" if named else "fewest factors"
    return f"{votes}. BIC seeks the {least} that the data demand, and the others the best predictions."
