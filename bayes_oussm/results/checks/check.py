"""Whether a fit describes its data, and what to try where it does not."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results import prediction
from bayes_oussm.results.checks import residual_tests as tested
from bayes_oussm.results.checks import subjects
from bayes_oussm.results.checks.absorbed import with_absorbed
from bayes_oussm.results.checks.advice import FREE_START, Advice, AfterUnderdispersion
from bayes_oussm.results.checks.events import around_events
from bayes_oussm.results.checks.innovations import Lags, innovations, step_scores
from bayes_oussm.results.checks.over_time import changing_rate, smooth_spread
from bayes_oussm.results.checks.replicates import against_replicates
from bayes_oussm.results.checks.synchrony import sampled_together, synchrony
from bayes_oussm.results.checks.underdispersion import bounded_below, underdispersion
from bayes_oussm.results.requests import AskedRows, request
from bayes_oussm.results.sensitivity import about_rates
from bayes_oussm.text import listed

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit
    from bayes_oussm.results.posterior import Posterior

FALSE_ALARMS = 0.05  # for all the tests together
LAGS = 15
# These look past outlying rows, which would otherwise fail most of them.
BEYOND_OUTLIERS = (
    tested.heavy_tails,
    tested.skew,
    tested.level_shift,
    tested.changing_spread,
    tested.autocorrelation,
    tested.cross_correlation,
)


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """A fit tested against its data. Lags are in the unit of time.

    Attributes
    ----------
    passed : bool
        Whether no test failed. Data that follow the model fail at most about 5% of the time.
    findings : tuple of str
        Any next step; a sentence for each failed test with what to try, or one that all passed; and then any
        on the priors.
    next_step : str or None
        The remedy that the findings lead with, as its label in `robustness`. None if no refit gains clearly.
    robustness : DataFrame or None
        The table of `Fit.robustness`. None if there was nothing to refit, or that was turned off.
    tests : DataFrame indexed by test
        Its `statistic`, its `p_value`, the `threshold` at or below which that fails, and the `verdict`:
        "passed", "failed" or "untested". `between_subjects` is there if subjects could differ in a way that
        the model does not allow, `events` if it has any, `synchrony` if subjects were sampled at the same
        times, `changing_rate` unless the speed has a trend, and `underdispersion` if a series has noise
        that no parameter can remove: that of counting, a known error or a fixed one.
    outliers : DataFrame
        Every observed row, the most surprising first: `time`, any `subject`, the squared Mahalanobis
        `distance` from its prediction, the row's own `p_value`, the `series` furthest off, and whether it is
        `flagged`. With ``outliers=True``, also the probability that it is `unrelated` to the state.
    autocorrelation : DataFrame
        Of the residuals: `series`, `lag`, `correlation`, the number of `pairs`, and the pointwise 95%
        `limit`.
    cross_correlation : DataFrame
        Of the data: `series`, `other`, `lag`, `empirical`, and the replicates' mean (`model`) and central 95%
        (`lower`, `upper`). At a positive lag, `series` leads `other`. Only the first 40 series are paired.
    predictive : DataFrame
        The same columns and a `p_value` for each `statistic`: "variance", "skew", and "cross_correlation"
        within a row and at the first lag; the share of "zeros" among counts, and of "censored" cells. Counts
        are otherwise taken as logs or logits. These describe, and do not enter `passed`.
    one_step : xarray.Dataset
        As from `Fit.one_step`, with `residual` and `pit`.
    """

    passed: bool
    findings: tuple[str, ...]
    tests: pd.DataFrame
    outliers: pd.DataFrame
    autocorrelation: pd.DataFrame
    cross_correlation: pd.DataFrame
    predictive: pd.DataFrame
    one_step: xr.Dataset
    next_step: str | None = None
    robustness: pd.DataFrame | None = None
    _failures: dict[str, tested.Result] = field(default_factory=dict)  # in the order of the first findings

    def __repr__(self) -> str:
        verdicts = self.tests["verdict"]
        failed, run = (verdicts == "failed").sum(), (verdicts != "untested").sum()
        head = "The check passed." if self.passed else f"The check failed {failed} of {run} tests."
        return "\n".join([head, *(f"- {finding}" for finding in self.findings)])


def check(fit: Fit, *, subject: str | None = None, seed: int = 0) -> Check:
    """Test a fit's one-step residuals, and set its data beside replicates.

    Parameters
    ----------
    fit : PointFit or Posterior
        A posterior is tested at its draw of highest density. Its tables mix over its draws.
    subject : str, optional
        Only this subject's rows. By default, all subjects together.
    seed : int
        For the replicates. The tests depend on it only through the residuals of counts and censored cells,
        and through rows that may or may not be outliers.
    """
    seed = whole_number("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    asked = request(fit.specification, subject)
    rows = asked.rows
    if not rows.observed.any():
        raise InputError(f"Subject {subject!r} has no values to check.")
    with one_blas_thread():
        evidence, tests, findings, marks, failures = judge(fit, asked, seed)
        one_step = prediction.one_step(
            fit.some_points(int(np.clip(2e6 / rows.values.size, 20, 400))), asked, 0.95, rng
        )
        predictive, cross_correlation = against_replicates(fit, rows, evidence.lags, rng)
    return Check(
        passed=not (tests["verdict"] == "failed").any(),
        findings=(*findings, *(about_rates(cast("Posterior", fit)) if fit.method == "nuts" else ())),
        tests=tests,
        outliers=_ranked(one_step, evidence, marks),
        autocorrelation=_autocorrelation(one_step["residual"].to_numpy(), evidence),
        cross_correlation=cross_correlation,
        predictive=predictive,
        one_step=one_step,
        _failures=failures,
    )


class Judgement(NamedTuple):
    evidence: tested.Evidence
    tests: pd.DataFrame
    findings: list[str]
    marks: dict[str, np.ndarray]  # by row: whether it is `flagged`, and any probability of being `unrelated`
    failures: dict[str, tested.Result]


def judge(fit: Fit, asked: AskedRows, seed: int = 0) -> Judgement:
    """The tests of the rows asked for."""
    model, rng = fit.specification, np.random.default_rng(seed)
    by_name = np.argsort(np.argsort(fit.data.series))  # A series keeps its numbers wherever its column is.
    uniforms, advice = rng.random(asked.rows.values.shape)[:, by_name], Advice(model)
    rows, point, unrelated = _related(asked.rows, fit.best_point, rng)
    lags = Lags.of(rows, model.sampling.gap, LAGS)

    def gather(rows: Rows) -> tested.Evidence:
        errors = innovations(rows, point, uniforms)
        return tested.Evidence(
            white=np.where(np.isnan(rows.values), np.nan, errors.white),
            steps=step_scores(rows, point, errors),
            lags=lags,
            series=fit.data.series,
            index=asked.coords["time"],
            subject=asked.coords["subject"][1] if "subject" in asked.coords else None,
            advice=advice,
            ages=fit.data.ages,
        )

    between = rows.subject[0] != rows.subject[-1] and bool(subjects.forbidden(model))
    floored = bool(bounded_below(model).any())
    together, steady = sampled_together(rows), bool(model.remedies("changing rate"))
    count = 1 + len(BEYOND_OUTLIERS) + floored + between + bool(model.drives.events) + together + steady
    threshold = 1 - (1 - FALSE_ALARMS) ** (1 / count)
    rest = evidence = gather(rows)
    flagged = tested.row_p_values(evidence.white) <= threshold
    if flagged.any():  # Filtered again, since an outlier misleads the predictions after it.
        rest = gather(_blanked(rows, flagged))
    narrow = underdispersion(rows, point, rest) if floored else tested.UNTESTED
    if narrow.p_value <= threshold:
        evidence, rest = (replace(each, advice=AfterUnderdispersion(model)) for each in (evidence, rest))
    elif model.remedies("own dynamics") and tested.has_own_dynamics(rest):
        rest = replace(rest, advice=Advice(model, own_dynamics=True))
    results = {"underdispersion": narrow} if floored else {}
    results["outliers"] = tested.outliers(evidence, threshold)
    results |= {test.__name__: test(rest) for test in BEYOND_OUTLIERS}
    usual = _blanked(rows, flagged)
    results["changing_spread"] = smooth_spread(usual, rest, results["changing_spread"])
    if steady:
        results["changing_rate"] = changing_rate(usual, point, uniforms, rest)
    if together:
        results["synchrony"] = synchrony(usual, rest)
    if between:
        results["between_subjects"] = subjects.between(model, usual, point, uniforms, rest, threshold)
    results = with_absorbed(results, usual, point, uniforms, rest)
    if model.drives.events:  # A response that the model misses looks like outliers, which must stay in here.
        results["events"] = around_events(model, rows, point, uniforms, evidence)

    table = pd.DataFrame(list(results.values()), index=pd.Index(list(results), name="test"))
    failed, untested = table["p_value"] <= threshold, table["p_value"].isna()
    failures = {name: results[name] for name in table.index[failed]}
    findings = [f"{result.finding} {result.advice}".strip() for result in failures.values()]
    if findings:
        if FREE_START not in " ".join(findings):
            findings += advice.start(evidence.white, rows.subject)
    elif not untested.all():
        findings.append(f"The residuals show no sign of {_in_words(table.index[~untested])}.")
    if untested.any():
        findings.append(f"There are too few values or series to test for {_in_words(table.index[untested])}.")
    marks = {"flagged": flagged}
    if unrelated is not None:
        marks["unrelated"] = unrelated
        if places := [evidence.place(int(row)) for row in np.flatnonzero(unrelated > 0.5)]:
            findings.append(
                f"The model takes {len(places)} of {asked.rows.observed.sum()} rows for unrelated to the "
                f"state, at time {listed(places)}. The tests leave them out."
            )
    verdict = np.select([failed, untested], ["failed", "untested"], "passed")
    table = table[["statistic", "p_value"]].assign(threshold=threshold, verdict=verdict)
    return Judgement(evidence, table, findings, marks, failures)


def _blanked(rows: Rows, which: np.ndarray) -> Rows:
    return replace(rows, values=np.where(which[:, None], np.nan, rows.values))


def _related(rows: Rows, point: Point, rng: np.random.Generator) -> tuple[Rows, Point, np.ndarray | None]:
    """The rows that are no outliers, the point without outliers, and each row's probability of being one.

    A doubtful row is left out with that probability: keeping them all would leave heavy tails behind.
    """
    if rows.measurement.outlier_signal is None:
        return rows, point, None
    unrelated = StateSpace(rows, point).beliefs(smoothing=True).outlier * rows.observed
    rows = _blanked(rows, unrelated > np.minimum(rng.random(len(unrelated)), 0.5))
    rows = replace(rows, measurement=replace(rows.measurement, outlier_signal=None))
    return rows, point.replace(outlier_probability=None), unrelated


def _in_words(tests: pd.Index) -> str:
    words = {
        "level_shift": "a level shift",
        "cross_correlation": "correlation between series",
        "between_subjects": "other differences between subjects",
        "changing_rate": "a changing rate",
        "synchrony": "shocks that subjects share",
        "events": "a misfit around events",
    }
    return listed([words.get(name, name.replace("_", " ")) for name in tests], most=15).replace(
        " and ", " or "
    )


def _ranked(one_step: xr.Dataset, evidence: tested.Evidence, marks: dict[str, np.ndarray]) -> pd.DataFrame:
    furthest = np.nan_to_num(np.abs(one_step["residual"].to_numpy()), nan=-1.0).argmax(axis=1)
    columns = {
        "time": evidence.index,
        **({} if evidence.subject is None else {"subject": evidence.subject}),
        "distance": one_step["distance"].to_numpy(),
        "p_value": one_step["p_value"].to_numpy(),
        "series": np.array(evidence.series)[furthest],
        **marks,
    }
    table = pd.DataFrame(columns).dropna(subset="distance")
    return table.sort_values(["p_value", "distance"], ascending=[True, False], ignore_index=True)


def _autocorrelation(residuals: np.ndarray, evidence: tested.Evidence) -> pd.DataFrame:
    lags, seen, x = evidence.lags, np.isfinite(residuals).astype(float), np.nan_to_num(residuals)
    pairs = lags.own(seen)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt((x**2 * lags.later(seen)).sum(axis=1) * (seen * lags.later(x**2)).sum(axis=1))
        correlation, limit = lags.own(x) / spread, ndtri(0.975) / np.sqrt(pairs)
    columns = {
        "series": np.repeat(evidence.series, len(lags.lags)),
        "lag": np.tile(lags.lags, len(evidence.series)),
        "correlation": correlation.T.ravel(),
        "pairs": pairs.T.ravel().astype(int),
        "limit": limit.T.ravel(),
    }
    return pd.DataFrame(columns).query("pairs > 0").reset_index(drop=True)
