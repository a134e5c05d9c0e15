"""Numbers and findings as short text, for the terminal and the report alike."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from bayes_oussm.data.describe import count
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

METHODS = {"nuts": "NUTS", "map": "maximum a posteriori", "mle": "maximum likelihood"}


def number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if 99.95 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.3g}" if value else "0"


def between(lower: float, upper: float) -> str:
    return "-" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def unit(fit: Fit) -> str:
    return fit.data.time_unit or "time unit"


def lasting(time: float, fit: Fit) -> str:
    """A length of time with its unit."""
    text = f"{time:.0f}" if float(time).is_integer() and time < 1e7 else number(time)
    return f"{text} {unit(fit)}{'s' * int(time != 1)}"


def cause(attrs: dict[Any, Any], fit: Fit) -> str:
    """What was done, from the attributes of a response, a recovery or an equilibrium."""
    name, kind, dose, duration = (attrs[key] for key in ("name", "kind", "dose", "duration"))
    if kind == "shock":
        return f"a shock of {dose:.3g} to {name}"
    if kind == "input":
        change = f"{'rise' if dose >= 0 else 'fall'} of {name} by {abs(dose):.3g}"
        return (
            f"a {change} for {lasting(duration, fit)}" if math.isfinite(duration) else f"a lasting {change}"
        )
    what = name if dose == 1 else f"{name} at a dose of {dose:.3g}"
    if not duration:
        return f"a pulse of {what}"
    return f"{lasting(duration, fit)} of {what}" if math.isfinite(duration) else f"{what} without end"


def headline(fit: Fit) -> str:
    model = fit.model
    subjects = f" in {count(len(model.subjects), 'subject')}" if model.subjects else ""
    return (
        f"{count(model.factors, 'factor')} fitted to {count(model.n_times, 'sample')} of "
        f"{len(fit.data.series):,} series{subjects}, by {METHODS[fit.method]} with seed {fit.seed}."
    )


def quality(fit: Fit) -> list[str]:
    """The criteria and, for a posterior, how well the chains mixed."""
    lines = [
        f"Log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f} "
        f"(in the paper's convention {fit.aic_paper:.2f} and {fit.bic_paper:.2f})."
    ]
    if isinstance(fit, Posterior):
        found = fit.diagnostics
        lines.append(
            f"Largest R-hat {found['max_rhat']:.3f}, smallest effective sample size {found['min_ess']:.0f}, "
            f"{count(int(found['divergences']), 'divergence')}."
        )
    return lines


def holdout(predicted: xr.Dataset) -> str:
    """The scores of `Fit.one_step` over held-out rows."""
    return (
        f"Predicted one step ahead, {float(predicted['coverage']):.1%} of the "
        f"{count(int(predicted['observed'].count()), 'held-out value')} lie within their "
        f"{percent(predicted.attrs['level'])} intervals; "
        f"the mean log score is {float(predicted['log_score']):.3f}."
    )


def findings(fit: Fit, level: float, subject: str | None = None) -> list[str]:
    """What the fit says about the process: a sentence for each mode or pair of modes, and the contrast."""
    sentences, rows = [], fit.rates(level=level, subject=subject).reset_index().to_dict("records")
    while rows:
        row = rows.pop(0)
        mode, pair = row["mode"], row["frequency"] > 0
        name = f"modes {mode} and {mode + 1}" if pair else f"mode {mode}"
        if pair and rows and row["rate"] == rows[0]["rate"]:
            rows.pop(0)
        elif pair:  # In a posterior, a mode's partner can change from draw to draw.
            name = f"mode {mode}"
        name += "" if subject is None else f" of subject {subject}"
        after = f"{number(row['half_life'])} {unit(fit)}s"
        sentence = f"In {name}, half of a deviation from equilibrium is gone after {after}"
        if "half_life_lower" in row:
            sentence += (
                f" ({percent(level)} interval {between(row['half_life_lower'], row['half_life_upper'])})"
            )
        if pair:
            chance = f", with probability {row['p_oscillates']:.2f}," if "p_oscillates" in row else ""
            sentence += (
                f". The return oscillates{chance} with a period of {number(row['period'])} {unit(fit)}s"
            )
        elif row.get("p_oscillates", 0) >= 0.05:
            sentence += f". The probability that it oscillates is {row['p_oscillates']:.2f}"
        sentences.append(f"{sentence}.")
    if isinstance(fit, Posterior) and fit.model.groups:
        (first, second), ratio = fit.model.groups, fit.contrast(level=level).iloc[0]
        ends = between(ratio["ratio_lower"], ratio["ratio_upper"])
        sentences.append(
            f"The group {second} returns to equilibrium {number(ratio['ratio'])} times as fast as "
            f"the group {first} ({percent(level)} interval {ends}). "
            f"The probability that it is the faster is {ratio['p_faster']:.2f}."
        )
    return sentences
