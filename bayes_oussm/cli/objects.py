"""The objects that ``--json`` writes. Keys beyond the usual ones appear only where the model has more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import MISSING, fields
from typing import TYPE_CHECKING

from bayes_oussm.model.components.families import SHAPES
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.views import tables
from bayes_oussm.views.answers import Answers

if TYPE_CHECKING:
    from bayes_oussm.criticism.comparison import Comparison


def of_fit(answers: Answers) -> dict[str, object]:
    """The object of ``fit`` and ``show``."""
    fit, level = answers.fit, answers.level
    keys = ["rate", "frequency", "half_life"] + ["rate_lower", "rate_upper"] * (fit.method != "map")

    def rates(subject: str | None = None) -> list[dict[str, float]]:
        return fit.rates(level=level, subject=subject)[keys].to_dict("records")

    result: dict[str, object] = {
        **_about(fit),
        "factors": fit.specification.factors,
        **{name: getattr(fit, name) for name in ("log_likelihood", "aic", "bic", "aic_paper", "bic_paper")},
        "warnings": fit.warnings,
        "rates": rates(),
    }
    if isinstance(fit, Posterior):
        result["diagnostics"] = fit.diagnostics
    if fit.specification.pooling == "partial":
        result["subjects"] = [{"subject": name, "rates": rates(name)} for name in fit.specification.subjects]
    if len(fit.specification.groups) == 2 and "speed" in fit.specification.options.varying:
        (result["contrast"],) = tables.contrast(fit, level).to_dict("records")
    if fit.specification.regression.terms:
        result["coefficients"] = tables.coefficients(fit, level).to_dict("records")
    further = {"options": options(fit), "approximation": fit.approximation} | _answers(answers)
    return result | {name: value for name, value in further.items() if value is not None}


def of_comparison(result: Comparison) -> dict[str, object]:
    """The object of ``compare``."""
    models = result.table.reset_index().astype({"k": "Int64"}).to_dict("records")
    for key, row in zip(result.table.index, models, strict=True):
        row["warnings"] = result.fits[key].warnings if key in result.fits else ()
    best = {
        criterion: dict(zip(result.table.index.names, key, strict=True)) if isinstance(key, tuple) else key
        for criterion, key in result.best.items()
    }
    any_fit = next(iter(result.fits.values()))
    return _about(any_fit) | {"best": best, "findings": result.findings, "models": models}


def options(fit: Fit) -> dict[str, object] | None:
    """The keywords of `OUSSM` in which the model departs from the paper's; None if there are none."""
    model = fit.specification
    chosen = model.options
    data = fit.data
    partial = model.pooling == "partial"
    same_family = len(set(model.families)) == 1
    found = {
        "family": model.families[0] if same_family else dict(zip(data.series, model.families, strict=True)),
        "exposure": None if model.rows.exposure is None else data.source.exposure or "depth",
        "known_sd": None if model.rows.known_sd is None else dict(data.source.known_sd),
        "censored": _censored(fit),
        "outliers": chosen.outliers,
        "sweeps": chosen.sweeps,
        "fixed": {name: _by_series(fit, values) for name, values in chosen.fixed.items()},
        "dynamics": chosen.dynamics,
        "initial": chosen.initial,
        "means": chosen.means,
        "varying": list(chosen.varying) if partial else None,
        "reference_group": model.groups[0] if model.groups else None,
        "events": model.drives.events,
        "inputs": model.drives.inputs,
        "trend_df": model.regression.trend_df if model.regression.trend_df > 1 else None,
    }
    for component in model.components:
        plain = {x.name: getattr(component, x.name) for x in fields(component) if x.default is not MISSING}
        changed = {
            name: x for name, x in plain.items() if x != getattr(type(component), name) and name != "pooling"
        }
        found |= {name: x for name, x in changed.items() if name not in found}
    usual = {"family": "gaussian", "dynamics": "paper", "initial": "stationary", "means": "separate"}
    if "links" in found:
        found["links"] = [dict(zip(("source", "target", "sign"), link, strict=True)) for link in chosen.links]
    telling = "links", "correlated_shocks"  # even if empty or false
    return {name: x for name, x in found.items() if (x or name in telling) and x != usual.get(name)} or None


def _about(fit: Fit) -> dict[str, object]:
    ages = {} if fit.data.ages is None else {"age_unit": str(fit.data.ages)}
    return {"method": fit.method, "n_times": fit.specification.n_times, "series": fit.data.series, **ages}


def _censored(fit: Fit) -> dict[str, int]:
    """How many cells of each series are only limits."""
    if fit.data.censored is None:
        return {}
    counts = (fit.data.censored != 0).sum(axis=0).tolist()
    return {name: count for name, count in zip(fit.data.series, counts, strict=True) if count}


def _by_series(fit: Fit, values: Sequence[float | None]) -> float | dict[str, float] | None:
    if len(set(values)) == 1:
        return values[0]
    return {name: value for name, value in zip(fit.data.series, values, strict=True) if value is not None}


def _answers(answers: Answers) -> dict[str, object]:
    fit, level, model = answers.fit, answers.level, answers.fit.specification
    found: dict[str, object] = {"shapes": _shapes(fit, level) or None}
    if model.groups:
        found["contrasts"] = {
            name: tables.contrast(fit, level, name).to_dict("records") for name in model.options.varying
        }
    if answers.unrelated is not None:
        found["outliers"] = answers.unrelated.query("probability > 0.5").to_dict("records")
    wanted = ["recovery", "equilibrium"] * bool(model.drives)
    wanted += ["by_series"] * model.options.idiosyncratic + ["change"] * bool(model.options.changing)
    wanted += ["interactions", "stability", "standardized_stability"] * (model.form.directed)
    tidy = answers.tidy() if wanted else {}
    return found | {name: tidy[name].to_dict("records") for name in wanted if name in tidy}


def _shapes(fit: Fit, level: float) -> list[dict[str, object]]:
    """Each series' `df` or `size`."""
    rows = []
    for name in SHAPES:
        own = [series for series, x in zip(fit.data.series, fit.specification.held(name), strict=True) if x]
        estimates = tables.estimates(fit, name, level).to_dict("records") if own else []
        rows += [{"parameter": name, "series": x} | row for x, row in zip(own, estimates, strict=True)]
    return rows
