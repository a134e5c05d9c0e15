"""What a table of criteria says, in words."""

from __future__ import annotations

import pandas as pd

from bayes_oussm.results.findings import MAX_RHAT, listed
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.point_fit import PointFit
from bayes_oussm.results.posterior import Posterior

NAMES = {"aic": "AIC", "bic": "BIC", "elpd": "leave-one-out", "lfo": "leave-future-out"}
CLOSE_CRITERIA = 2.0  # in AIC or BIC
CLOSE_ELPD = 4.0  # below this, the standard error of a difference is itself unreliable


def choices(table: pd.DataFrame) -> dict[str, int]:
    """The factors that each criterion in the table chooses."""
    return {
        name: int(table[name].idxmin() if name in ("aic", "bic") else table[name].idxmax())
        for name in NAMES
        if name in table and table[name].notna().any()
    }


def doubts(fit: Fit, rough: tuple[int, float] | None, maxima: pd.Series) -> list[str]:
    """Why a fit's criteria may be off. `rough` is the count of rows with a high Pareto k, and the limit."""
    out = []
    if isinstance(fit, PointFit) and not fit.converged:
        out.append("the optimiser has not converged (try more starts)")
    elif isinstance(fit, PointFit) and len(fit.maxima) > 1 and fit.maxima["starts"].iloc[0] == 1:
        out.append("only one start reached its maximum, so a higher one may exist (try more starts)")
    if (maxima.loc[: fit.model.factors] > fit.log_likelihood + 0.01).any():
        out.append(
            "its likelihood is below that of fewer factors, so it is not at its maximum (try more starts)"
        )
    if isinstance(fit, Posterior):
        if not fit.diagnostics["max_rhat"] <= MAX_RHAT:
            out.append(f"R-hat reaches {fit.diagnostics['max_rhat']:.3f} (take more draws)")
        if fit.diagnostics["divergences"] > 0.01 * fit.points.size:
            out.append(f"{fit.diagnostics['divergences']:.0f} transitions diverged (raise target_accept)")
    if rough is not None and rough[0]:
        out.append(
            f"Pareto k is above {rough[1]:.2g} in {rough[0]} row{'s' * (rough[0] > 1)}, which makes elpd "
            "too high (look for outliers with check())"
        )
    return out


def explain(
    table: pd.DataFrame, best: dict[str, int], doubtful: dict[int, list[str]], fits: dict[int, Fit]
) -> tuple[str, ...]:
    """The choices, how firm they are, and which rows cannot be trusted."""
    out = [_chosen(best)] if len(fits) > 1 else [f"Only m = {min(fits)} was fitted, so nothing is compared."]
    for name, m in best.items():
        if name in ("aic", "bic"):
            close, margin = table[name] - table.loc[m, name] < CLOSE_CRITERIA, f"less than {CLOSE_CRITERIA:g}"
        else:
            close = -table[f"{name}_diff"] < (2 * table[f"{name}_diff_se"]).clip(lower=CLOSE_ELPD)
            margin = f"within its error (under two standard errors, or under {CLOSE_ELPD:g})"
        if rivals := [other for other in table.index[close] if other != m]:
            out.append(
                f"By {NAMES[name]}, the difference between m = {m} and m = {listed(rivals)} is {margin}. "
                f"The simplest of these is m = {min(m, *rivals)}."
            )
    if len(fits) > 1 and (top := table.index[-1]) in best.values():
        out.append(
            f"m = {top} is the most that was tried, so more factors may do better still: widen the range."
        )
    out += [
        f"The criteria of m = {m} are unreliable: {'; '.join(why)}." for m, why in doubtful.items() if why
    ]
    out += [f"m = {m} failed: {error}" for m, error in table["error"].dropna().items()]
    if any(fit.model.pooling == "partial" for fit in fits.values()):
        out.append(
            "Under partial pooling, AIC and BIC count each subject's speed in full and are rough. Prefer "
            "elpd."
        )
    return tuple(out)


def _chosen(best: dict[str, int]) -> str:
    voters = {m: [NAMES[name] for name in best if best[name] == m] for m in best.values()}
    votes = "; ".join(
        f"{listed(names)} choose{'s' * (len(names) == 1)} m = {m}" for m, names in voters.items()
    )
    if len(voters) == 1:
        return f"{votes}."
    return f"{votes}. BIC seeks the fewest factors that the data demand, and the others the best predictions."
