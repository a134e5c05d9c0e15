"""The models that are worth fitting in place of one that fails a test: its remedies, the likeliest first."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from bayes_oussm.model.component import Remedy, Symptom
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.checks.advice import as_counts
from bayes_oussm.results.checks.disturbance import likeliest_event
from bayes_oussm.results.checks.over_time import season_of

# What can make each test fail, or give each warning. Those that bear most on the rates come first.
CAUSES: dict[str, tuple[Symptom, ...]] = {
    "autocorrelation": ("own dynamics", "missing factor", "means", "event", "season", "drift", "directed"),
    "cross_correlation": ("correlated residuals", "missing factor", "own dynamics", "event", "directed"),
    "outliers": ("counts", "outliers", "heavy tails", "event"),
    "heavy_tails": ("counts", "outliers", "heavy tails", "trend in spread", "seasonal spread"),
    "skew": ("counts", "outliers", "event"),
    "level_shift": ("event", "drift", "far start", "own dynamics", "missing factor"),
    "changing_spread": ("counts", "trend in spread", "seasonal spread", "event"),
    "changing_rate": ("changing rate", "drift", "event"),
    "between_subjects": ("unlike levels",),
    "events": ("missing factor", "own dynamics"),
    "fast mode": ("fast mode", "outliers"),
    "slow mode": ("drift", "event"),
    "means": ("means",),
    "shared means": ("unlike levels",),
    "disturbance": ("event",),
}


def remedies(model: Specification, failures: Collection[str]) -> Iterator[tuple[str, Remedy]]:
    """Each failure with each of its remedies. They take turns, so that every failure's first comes early."""
    pairs = [(k, name, x) for name, own in CAUSES.items() if name in failures for k, x in enumerate(own)]
    found = {cause: list(_for(model, cause)) for cause in {cause for *_, cause in pairs}}
    for _, name, cause in sorted(pairs, key=lambda pair: pair[0]):
        yield from ((name, remedy) for remedy in found[cause])


def _for(model: Specification, cause: Symptom) -> Iterator[Remedy]:
    options, regression, families = model.options, model.regression, set(model.families)
    rotatable, season = not model.form.in_series, season_of(model)
    match cause:
        case "counts" if as_counts(model) is not None:
            yield Remedy({"family": "poisson"})
        case "outliers" if not options.outliers:
            yield Remedy({"outliers": True})
        case "heavy tails" if families in ({"gaussian"}, {"poisson"}):
            yield Remedy({"family": "student_t" if families == {"gaussian"} else "negative_binomial"})
        case "event" if found := likeliest_event(model):
            yield Remedy({"events": found.table})
        case "drift" if regression.trend_df < 2:
            yield from [Remedy({"trend": True}), Remedy({"trend_df": 4})][regression.trend_df :]
        case "season" if season and not regression.periods:
            if all(step.kind != "anomalies" for step in model.data.transform):
                yield Remedy({"period": season})
        case "far start" if model.factors and options.initial != "free":
            yield Remedy({"initial": "free"})
        case "missing factor" if rotatable:
            yield Remedy({"factors": model.factors + 1})
        case "directed" if not model.form.directed and model.factors > 1:
            yield Remedy({"dynamics": "stable"})
        case "unlike levels" if options.means == "shared":
            yield Remedy({"means": "pooled"})
    for remedy in model.remedies(cause):
        if "smooth" in remedy.changes.get("changing", ()):  # It has no point fit.
            continue
        if cause == "seasonal spread" and not regression.periods:
            yield from [Remedy({**remedy.changes, "period": season})] * bool(season)
        else:
            yield remedy
        if cause == "fast mode" and model.factors > 1 and rotatable:
            yield Remedy({"factors": model.factors - 1, **remedy.changes})
