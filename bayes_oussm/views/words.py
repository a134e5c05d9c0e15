"""Numbers and findings as short text, for the terminal and the report alike."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_oussm.data.describe import count
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.results.findings import rhat_text
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

METHODS = {"nuts": "NUTS", "map": "maximum a posteriori", "mle": "maximum likelihood"}
SPREADS = {"amplitude": "standard deviation of the signal", "noise": "standard deviation of the noise"}
VISIBLE = 0.01  # the least overshoot that counts as a swing, as a share of the deviation
LIKELY = 0.9  # the probability from which a mode is said to oscillate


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
    model = fit.specification
    subjects = f" in {count(len(model.subjects), 'subject')}" if model.subjects else ""
    ages = fit.data.ages
    direction = "" if ages is None else f" Times are ages in {ages}, and run from the oldest to the youngest."
    return (
        f"{count(model.factors, 'factor')} fitted to {count(model.n_times, 'sample')} of "
        f"{len(fit.data.series):,} series{subjects}, by {METHODS[fit.method]} with seed {fit.seed}."
        f"{direction}"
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
            f"Largest R-hat {rhat_text(found['max_rhat'])}, "
            f"smallest effective sample size {np.floor(found['min_ess']):.0f}, "
            f"{count(int(found['divergences']), 'divergence')}."
        )
    if (gap := fit.approximation) is not None and math.isnan(gap["error"]):
        lines.append("The likelihood is approximate, and its error could not be measured.")
    elif gap is not None:
        closer = "lag_error" in gap
        spread = (
            ""
            if math.isnan(gap["error_sd"])
            else f", and by an sd of {gap['error_sd']:.2f} over the plausible parameters"
        )
        lines.append(
            "The log-likelihood is approximate: it differs from "
            f"{'that of a closer filter' if closer else 'unbiased estimates'} by {gap['error']:+.2f} on "
            f"average{spread}."
            + f" Each of those has a standard error of {gap['standard_error']:.2f}."
            * (not closer)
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
    rates = fit.rates(level=level, subject=subject)
    sentences, rows = [], rates.reset_index().to_dict("records")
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
        if pair and _overshoot(row) >= VISIBLE:  # It passes through zero long before that.
            sentence = f"In {name}, a deviation from equilibrium halves in amplitude within {after}"
        if not math.isnan(row["half_life_lower"]):
            sentence += (
                f" ({percent(level)} interval {between(row['half_life_lower'], row['half_life_upper'])})"
            )
        slowest, fastest = fit.specification.sampling.resolvable
        if not slowest <= row["rate"] <= fastest:
            sentence += (
                f", which is {'faster' if row['rate'] > fastest else 'slower'} than these samples resolve"
            )
        sentences.append(f"{sentence}.{_on_oscillation(fit, row)}")
    if fit.method == "mle" and "warning" in rates.attrs and len(rates):
        sentences.append(rates.attrs["warning"])
    if isinstance(fit, Posterior) and fit.specification.groups:
        sentences += _contrasts(fit, level)
    return sentences


def _overshoot(row: dict[Any, Any]) -> float:
    return math.exp(-math.pi * row["rate"] / row["frequency"])


def _on_oscillation(fit: Fit, row: dict[Any, Any]) -> str:
    """A complex pair counts as an oscillation only if it is likely, and would show within the record."""
    chance = None
    if (around := fit.uncertain_points(1000)) is not None:
        own = sorted_eigenvalues(around.theta)[:, row["mode"] - 1]
        chance = float((np.abs(own.imag) * math.log(VISIBLE) < -math.pi * own.real).mean())
    if not row["frequency"] > 0:
        return (
            f" The probability that it visibly oscillates is {chance:.2f}."
            if chance and chance >= 0.05
            else ""
        )
    if (overshoot := _overshoot(row)) < VISIBLE:
        return " It does not visibly oscillate: a deviation has died out before it can swing back."
    if row["period"] > fit.specification.sampling.span:
        return " The record is too short to show whether it oscillates."
    swing = f"a period of {number(row['period'])} {unit(fit)}s"
    swing += f", and each swing is {100 * overshoot:.2g}% of the one before"
    if chance is None:
        return f" At this estimate the return oscillates with {swing}. NUTS says how sure that is."
    sure = "above 0.99" if chance > 0.99 else f"of {chance:.2f}"
    verb = "oscillates" if chance >= LIKELY else "may oscillate visibly"
    return f" The return {verb}, with a probability {sure}. It {'then ' * (chance < LIKELY)}has {swing}."


def _contrasts(fit: Posterior, level: float) -> list[str]:
    """Each group against the reference: always in speed, and in the rest where they clearly differ."""
    first, *others = fit.specification.groups
    sentences = []
    for of in fit.specification.options.varying:
        for group, row in zip(others, fit.contrast(level=level, of=of).to_dict("records"), strict=True):
            ratio = number(row["ratio"])
            ends = f"({percent(level)} interval {between(row['ratio_lower'], row['ratio_upper'])})"
            if of == "speed":
                sentences.append(
                    f"The group {group} returns to equilibrium {ratio} times as fast as the group {first} "
                    f"{ends}. The probability that it is the faster is {row['p_faster']:.2f}."
                )
            elif not row["ratio_lower"] <= 1 <= row["ratio_upper"]:
                sentences.append(
                    f"In the group {group}, the {SPREADS[of]} is {ratio} times that in the group "
                    f"{first} {ends}."
                )
    return sentences
