"""Whether a fit describes its data, and what to try where it does not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.results import prediction
from bayes_oussm.results.checks import residual_tests as tested
from bayes_oussm.results.checks.innovations import Lags, innovations, step_scores
from bayes_oussm.results.checks.replicates import against_replicates
from bayes_oussm.results.findings import listed
from bayes_oussm.results.requests import Request, request
from bayes_oussm.results.sensitivity import about_rates

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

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
        A sentence for each failed test with what to try, or one that all passed; then any on the priors.
    tests : DataFrame indexed by test
        Its `statistic`, its `p_value`, the `threshold` at or below which that fails, and the `verdict`:
        "passed", "failed" or "untested".
    outliers : DataFrame
        Every observed row, the most surprising first: `time`, any `subject`, the squared Mahalanobis
        `distance` from its prediction, the row's own `p_value`, the `series` furthest off, and whether it is
        `flagged`.
    autocorrelation : DataFrame
        Of the residuals: `series`, `lag`, `correlation`, the number of `pairs`, and the pointwise 95%
        `limit`.
    cross_correlation : DataFrame
        Of the data: `series`, `other`, `lag`, `empirical`, and the replicates' mean (`model`) and central 95%
        (`lower`, `upper`). At a positive lag, `series` leads `other`. Only the first 40 series are paired.
    predictive : DataFrame
        The same columns and a `p_value` for each `statistic`: "variance", "skew", and "cross_correlation"
        within a row and at the first lag. These describe, and do not enter `passed`.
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
        For the replicates. The tests do not depend on it.
    """
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    asked = request(fit.model, subject)
    rows = asked.rows
    if not rows.observed.any():
        raise InputError(f"Subject {subject!r} has no values to check.")
    with one_blas_thread():
        evidence, tests, findings, flagged = judge(fit, asked)
        one_step = prediction.one_step(
            fit.some_points(int(np.clip(2e6 / rows.values.size, 20, 400))), asked, 0.95, rng
        )
        predictive, cross_correlation = against_replicates(fit, rows, evidence.lags, rng)
    return Check(
        passed=not (tests["verdict"] == "failed").any(),
        findings=(*findings, *(about_rates(fit) if fit.method == "nuts" else ())),
        tests=tests,
        outliers=_ranked(one_step, evidence, flagged),
        autocorrelation=_autocorrelation(one_step["residual"].to_numpy(), evidence),
        cross_correlation=cross_correlation,
        predictive=predictive,
        one_step=one_step,
    )


def _gather(fit: Fit, asked: Request) -> tested.Evidence:
    """What the tests need of the rows asked for."""
    rows, point = asked.rows, fit.best_point
    errors = innovations(rows, point)
    return tested.Evidence(
        white=np.where(np.isnan(rows.values), np.nan, errors.white),
        steps=step_scores(rows, point, errors),
        lags=Lags.of(rows, fit.model.sampling.gap, LAGS),
        series=fit.data.series,
        index=asked.coords["time"],
        subject=asked.coords["subject"][1] if "subject" in asked.coords else None,
    )


def judge(fit: Fit, asked: Request) -> tuple[tested.Evidence, pd.DataFrame, list[str], np.ndarray]:
    """The evidence, the table of tests, their findings, and which rows are outliers."""
    rest = evidence = _gather(fit, asked)
    threshold = 1 - (1 - FALSE_ALARMS) ** (1 / (1 + len(BEYOND_OUTLIERS)))
    flagged = tested.row_p_values(evidence.white) <= threshold
    if flagged.any():  # Filtered again, since an outlier misleads the predictions after it.
        blanked = replace(asked.rows, values=np.where(flagged[:, None], np.nan, asked.rows.values))
        rest = _gather(fit, asked._replace(rows=blanked))
    results = {"outliers": tested.outliers(evidence, threshold)} | {
        test.__name__: test(rest) for test in BEYOND_OUTLIERS
    }

    table = pd.DataFrame(list(results.values()), index=pd.Index(list(results), name="test"))
    failed, untested = table["p_value"] <= threshold, table["p_value"].isna()
    findings = table.pop("finding")[failed].tolist()
    if not findings:
        findings.append(f"The residuals show no sign of {_in_words(table.index[~untested])}.")
    if untested.any():
        findings.append(f"There are too few values or series to test for {_in_words(table.index[untested])}.")
    verdict = np.select([failed, untested], ["failed", "untested"], "passed")
    return evidence, table.assign(threshold=threshold, verdict=verdict), findings, flagged


def _in_words(tests: pd.Index) -> str:
    words = {"level_shift": "a level shift", "cross_correlation": "correlation between series"}
    return listed([words.get(name, name.replace("_", " ")) for name in tests], most=10).replace(
        " and ", " or "
    )


def _ranked(one_step: xr.Dataset, evidence: tested.Evidence, flagged: np.ndarray) -> pd.DataFrame:
    furthest = np.nan_to_num(np.abs(one_step["residual"].to_numpy()), nan=-1.0).argmax(axis=1)
    columns = {
        "time": evidence.index,
        **({} if evidence.subject is None else {"subject": evidence.subject}),
        "distance": one_step["distance"].to_numpy(),
        "p_value": one_step["p_value"].to_numpy(),
        "series": np.array(evidence.series)[furthest],
        "flagged": flagged,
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
