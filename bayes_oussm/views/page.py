"""The report: one HTML page that needs no other file."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from bayes_oussm.criticism.comparison import Comparison
from bayes_oussm.data.output import check_output, write_whole
from bayes_oussm.errors import InputError, tails, true_or_false
from bayes_oussm.results.checks.check import Check
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.results.predicting import Later
from bayes_oussm.views import display, maps_page, plot, sentences, tables, words
from bayes_oussm.views.answers import Answers
from bayes_oussm.views.communities import drawn_by_series
from bayes_oussm.views.methods import data_in_words, model_in_words, sources
from bayes_oussm.views.pictures import Picture, picture, template
from bayes_oussm.views.predictability import MOST_SPECTRA, drawn_growth, drawn_skill, drawn_spectrum

MOST_ROWS = 300  # of one table
MOST_OUTLIERS = 10
MOST_SHOCKS = 5
FEW_SERIES = 5  # whose table needs no figures


def report(
    fit: Fit | xr.Dataset,
    path: str | Path,
    *,
    subject: str | None = None,
    later_data: Later | None = None,
    comparison: Comparison | None = None,
    level: float = 0.95,
    robustness: bool = True,
    overwrite: bool = False,
) -> Path:
    """Write a fit's findings, rates, plots, checks and methods as one self-contained HTML page.

    Parameters
    ----------
    fit : Fit or xarray.Dataset
        New or loaded; or the result of `fit_each`, which takes only `path` and `overwrite`.
    path : str or Path
    subject : str, optional
        Give the findings, plots and checks of this subject alone.
    later_data : Observations, DataFrame or DataArray, optional
        Held-out rows, whose one-step predictions are drawn and scored.
    comparison : Comparison, optional
        Adds a section on the number of factors.
    level : float
        The probability of the intervals.
    robustness : bool
        Whether to make the quick refits of `Fit.robustness` and `Fit.skill`, which can take 40 seconds.
    overwrite : bool
        Replace an earlier file. A failure leaves it whole.

    Returns
    -------
    Path
        The file written.
    """
    if isinstance(fit, xr.Dataset):
        if any(x is not None for x in (subject, later_data, comparison)) or level not in (
            0.95,
            fit.attrs.get("level"),
        ):
            raise InputError(
                "The report of fit_each takes no subject, later_data, comparison or other level."
            )
        target = check_output(path, overwrite=overwrite, hint="overwrite=True")
        write_whole(target, maps_page.render(fit).encode())
        return target
    if not isinstance(fit, Fit):
        raise InputError(f"A report takes a fit, such as model.sample(), not {type(fit).__name__}.")
    if comparison is not None and not isinstance(comparison, Comparison):
        raise InputError(f"comparison must be the result of compare(), not {type(comparison).__name__}.")
    tails(level)
    target = check_output(path, overwrite=overwrite, hint="overwrite=True")
    write(
        Answers(fit, level, subject, later_data, comparison, true_or_false("robustness", robustness)), target
    )
    return target


def write(answers: Answers, target: Path) -> None:
    check, pictures = checked(answers)
    write_whole(target, render(answers, check, pictures | responses(answers)).encode())


def checked(answers: Answers) -> tuple[Check, dict[str, Picture]]:
    """The fit's check, and about half of the page's figures."""
    return answers.check, {name: picture(*entry) for name, entry in _plots(answers).items()}


def responses(answers: Answers) -> dict[str, Picture]:
    """The other figures."""
    return {name: picture(*entry) for name, entry in _responses(answers).items()}


def render(answers: Answers, check: Check, pictures: dict[str, Picture]) -> str:
    """The text of the page."""
    fit, level, subject, comparison = answers.fit, answers.level, answers.subject, answers.comparison
    findings = words.findings(fit, level, subject) + sentences.findings(answers)
    if answers.held_out is not None:
        findings.append(words.holdout(answers.held_out))
    return template("page.html").render(
        fit=fit,
        subject=subject,
        model=fit.specification,
        sampled=isinstance(fit, Posterior),
        method=words.METHODS[fit.method],
        level=words.percent(level),
        headline=words.headline(fit),
        findings=findings,
        answers=answers,
        assumed=f"{data_in_words(fit)} {model_in_words(fit)}",
        sources=sources(fit),
        provenance=fit.provenance,
        robustness=None if check.robustness is None else display.robustness(check.robustness, fit),
        unrelated=None
        if answers.unrelated is None
        else display.by_time(answers.unrelated.head(MOST_OUTLIERS), fit),
        check=check,
        quality=words.quality(fit),
        comparison=comparison,
        criteria=None if comparison is None else display.comparison(comparison),
        estimates=display.estimates(fit, level) + display.further(fit, level),
        tests=display.rounded(tables.flat(check.tests)),
        outliers=display.by_time(tables.flat(check.outliers).head(MOST_OUTLIERS), fit),
        parameters=display.rounded(fit.summary(level=level).reset_index().dropna(axis=1, how="all")),
        pictures=pictures,
        most_rows=MOST_ROWS,
    )


def _plots(answers: Answers) -> dict[str, tuple[Callable[[], Figure], str]]:
    """What draws each figure, and its caption."""
    fit, level, subject, check = answers.fit, answers.level, answers.subject, answers.check
    rows = "fitted" if answers.later is None else "held-out"
    plots: dict[str, tuple[Callable[[], Figure], str]] = {
        "half_lives": (
            partial(plot.half_lives, fit, subject=subject, level=level),
            "The half-life of each mode. In the shaded ranges, the sampling times give only a bound.",
        ),
        "eigenvalues": (
            partial(plot.eigenvalues, fit, subject=subject),
            "The eigenvalues of Θ. A pair off the real axis returns to equilibrium in damped oscillations.",
        ),
        "series": (
            partial(plot.series, fit, subject=subject, level=level),
            "The data, and the signal without measurement noise."
            + " Counts are divided by their exposure."
            * (fit.specification.measurement.usual_exposure is not None),
        ),
        "loadings": (
            partial(plot.loadings, fit, level=level),
            "How strongly each series follows each factor, in the constrained basis.",
        ),
        "cross_correlation": (
            partial(plot.cross_correlation, fit, check=check),
            "Correlation by lag, in the data and in the model. A lopsided curve shows which series leads.",
        ),
        "one_step": (
            partial(plot.one_step, fit, answers.later, subject=subject, level=level),
            f"Each of the {rows} rows, predicted from all rows before it.",
        ),
        "residuals": (
            partial(plot.residuals, fit, check=check),
            f"One-step {'standardised' if not fit.specification.rows.approximate else 'quantile'} residuals. "
            "Under the model they are normal, and uncorrelated over time.",
        ),
    }
    if not fit.specification.factors:
        plots = {
            name: x for name, x in plots.items() if name not in ("half_lives", "eigenvalues", "loadings")
        }
    if fit.specification.form.in_series:
        del plots["loadings"]
    if len(fit.data.series) > FEW_SERIES or fit.specification.options.idiosyncratic:
        plots["by_series"] = (
            partial(drawn_by_series, answers.by_series, fit, level),
            "The lag at which each signal's autocorrelation falls to a half, and where the series' variance "
            "comes from.",
        )
        if fit.specification.factors:
            plots["correlation"] = (
                partial(plot.correlation, fit, subject=subject),
                "The correlations between the signals, clustered.",
            )
    if fit.specification.options.changing:
        plots["change"] = (
            partial(plot.change, fit, subject=subject, level=level),
            "What changes, over time. The half-life is the slowest mode's or, without factors, the series' "
            "median.",
        )
    if answers.comparison is not None:
        plots["comparison"] = (
            partial(plot.comparison, answers.comparison),
            "How far each fit falls short of the best, by each criterion.",
        )
    if subject is None and "speed" in fit.points and fit.specification.factors:
        plots["subjects"] = (
            partial(plot.subjects, fit, level=level),
            "Each subject's slowest rate. Pooling draws those with few samples towards the others.",
        )
    return plots


def _responses(answers: Answers) -> dict[str, tuple[Callable[[], Figure], str]]:
    """The same for the spectrum, the skill, the responses and the interactions."""
    fit = answers.fit
    options: dict[str, Any] = {"level": answers.level, "subject": answers.subject}
    plots: dict[str, tuple[Callable[[], Figure], str]] = {
        "spectrum": (
            lambda: drawn_spectrum(answers.spectrum, fit, fit.data.series[:MOST_SPECTRA]),
            "How the variance is spread over frequencies. The periodogram also holds noise and the effects "
            "of the sampling times, so set it against the orange band."
            + f" These are the first {MOST_SPECTRA} series."
            * (len(fit.data.series) > MOST_SPECTRA),
        )
    }
    if answers.skill is not None:
        rows = (
            "held-out rows" if answers.later is not None else "last 30% of the rows, from a fit to the rest"
        )
        plots["skill"] = (
            partial(drawn_skill, answers.skill, fit),
            f"The skill of forecasts of the {rows}. Persistence carries the last deviation forward.",
        )
    if answers.growth is not None:
        plots["optimal_growth"] = (
            partial(drawn_growth, answers.growth, fit),
            "The deviation that grows most before it fades, and its size over time.",
        )
    for position, name in enumerate(answers.causes, 1):
        plots[f"response_{position}"] = (
            partial(plot.response, fit, name, **options),
            f"What {name} does to each series, from equilibrium and without chance variation.",
        )
    if answers.interactions is not None:
        constrained = not fit.specification.form.directed
        if not constrained:
            plots["network"] = (
                partial(plot.network, fit, **options),
                "Which series raises or lowers which. The width of a link shows its size in standard "
                "deviations.",
            )
        plots["interactions"] = (
            partial(plot.interactions, fit, **options),
            "How fast each target changes while the source is one unit above its mean, and the others at "
            "theirs. Bold effects have an interval that leaves out zero."
            + " The paper's form leaves out strongly directed systems, which may distort these."
            * constrained,
        )
    if min(fit.specification.factors, len(fit.data.series)) > 1:
        alone = (
            "alone" if answers.interactions is not None else "and the others as little as the factors allow"
        )
        if fit.specification.options.idiosyncratic:
            alone = "and the others as far as they usually move with it"
        shocks = dict(
            zip(fit.data.series[:MOST_SHOCKS], fit.specification.priors.series_sd.tolist(), strict=False)
        )
        plots["shocks"] = (
            partial(plot.response, fit, list(shocks), dose=shocks, **options),
            f"The responses to shocks. Each raises one series by its standard deviation, {alone}.",
        )
    return plots
