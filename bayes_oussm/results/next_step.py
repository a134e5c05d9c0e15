"""A check's findings once its remedies have been fitted: one next step, and the rest by what they gain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_oussm.data.describe import count
from bayes_oussm.data.observations import Observations
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.spelling import as_flags, as_keywords, as_option
from bayes_oussm.results.checks.advice import FREE_START
from bayes_oussm.results.checks.check import Check
from bayes_oussm.results.robustness import Trial, measurable, table
from bayes_oussm.results.times import in_words
from bayes_oussm.text import listed

UNMOVED = 1.25  # A remedy leaves the rates as they are if no half-life changes by a larger factor.
FEW = 5  # series, beyond which the one that changes most says little of the rest
# No refit can try the first advice of these tests, so it stands whatever else gains.
UNMEASURED = ("between_subjects", "events")


def ranked(check: Check, found: list[Trial], model: Specification) -> Check:
    """The `check` with its advice in the order of these trials, of which the first is the fit itself."""
    if not (tried := found[1:]):
        return check
    helpful, findings, data = [trial for trial in tried if trial.helps], [], model.data

    def place(test: str) -> int:
        return next((k for k, trial in enumerate(helpful) if test in trial.failures), len(helpful))

    if helpful:
        findings.append(_next_step(helpful[0], found[0], model))
    elif not check.passed and any(trial.settled for trial in tried):
        findings.append("None of the remedies that were fitted gains clearly in BIC, so none is urged.")
        if untried := [_short(trial) for trial in tried if trial.status in ("not tried", "cut short")]:
            findings[0] += (
                f" There was too little time for {listed(untried)}: robustness(seconds=) allows more."
            )
    for test in sorted(check._failures, key=place):
        result, own = check._failures[test], [trial for trial in tried if test in trial.failures]
        kept = test in UNMEASURED or not any(trial.settled for trial in own)
        parts = result.finding, _measured(own, helpful, data), result.advice if kept else result.unmeasured
        findings.append(" ".join(filter(None, parts)))
    started = any("initial" in x.remedy.changes and x.settled for x in tried)
    findings += [x for x in check.findings[len(check._failures) :] if not (started and FREE_START in x)]
    return replace(
        check,
        findings=tuple(findings),
        next_step=as_keywords(helpful[0].remedy.changes) if helpful else None,
        robustness=table(found),
    )


def _next_step(trial: Trial, base: Trial, model: Specification) -> str:
    changes, data = trial.remedy.changes, model.data
    what = f"fit again with {_named(trial, data)}"
    if "events" in changes:
        what = f"look for {_named(trial, data)}, and give it with --events (events=)"
    elif changes.get("family") == "poisson":
        what += " without the transform" * bool(data.transform) + ", and with --exposure if the effort varies"
    elif "window" in changes:
        what += ", if each value is a mean over that window"
    effect = "leaves every half-life within a quarter of what it is"
    if not _unmoved(trial):
        before, after = (_lasting(time, model) for time in trial.moved[1:])
        effect = f"changes the half-life of {trial.moved[0]} from {before} to {after}"
        effect = "makes the rate change over time, which at times " * ("changing" in changes) + effect
        if len(data.series) > FEW:
            before, after = (_lasting(each.half_life, model) for each in (base, trial))
            effect += f". The median over all series goes from {before} to {after}"
    return f"Next step: {what}. In a quick refit, that gains {_gain(trial)} in BIC and {effect}."


def _lasting(half_life: float, model: Specification) -> str:
    shortest, longest = measurable(model)
    if half_life >= longest:
        return "longer than the record"
    if half_life <= shortest:
        return "far shorter than the gaps"
    return count(float(f"{half_life:.2g}"), model.data.time_unit or "time unit")


def _measured(own: list[Trial], ranking: list[Trial], data: Observations) -> str:
    """What the remedies of one test have shown. The `ranking` holds all that help."""
    if not (fitted := [trial for trial in own if trial.settled]):
        return ""
    if not (helpful := [trial for trial in fitted if trial.helps]):
        said = f"No clear gain comes from {listed([*map(_short, fitted)], 12).replace(' and ', ' or ')}."
        return said + " Check again after the next step." * bool(ranking)
    said = f"The next step, {_short(ranking[0])}, is also the best remedy for this."
    if (best := helpful[0]) is not ranking[0]:
        said = f"The best remedy for this is {_named(best, data)}, which gains {_gain(best)} in BIC."
    return said + " Mending this leaves the rates as they are." * all(map(_unmoved, helpful))


def _unmoved(trial: Trial) -> bool:
    return not abs(np.log(trial.change)) > np.log(UNMOVED)


def _gain(trial: Trial) -> str:
    return "at least " * (trial.status == "cut short") + f"{trial.bic_gain:.0f}"


def _short(trial: Trial) -> str:
    return "an event" if "events" in trial.remedy.changes else as_flags(trial.remedy.changes)


def _named(trial: Trial, data: Observations) -> str:
    if (events := trial.remedy.changes.get("events")) is None:
        return as_option(trial.remedy.changes)
    start, end = (in_words(data, events[name].iloc[0]) for name in ("start", "end"))
    return f"an event from about time {start} to {end}"
