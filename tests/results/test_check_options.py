"""The check of models with families, outliers, censoring, subjects and events."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.data.observations import as_observations
from bayes_oussm.model.rows import Rows
from bayes_oussm.results.checks import likelihood_ratios
from bayes_oussm.results.checks.check import judge
from bayes_oussm.results.checks.innovations import innovations, step_scores
from bayes_oussm.results.known_parameters import as_point
from bayes_oussm.results.requests import request

LOADINGS = np.array([0.6, 0.4])
TRUTH = bo.Parameters(theta=[[0.3]], loadings=LOADINGS[:, None], noise_var=0.1, mean=0.0)
COURSE = pd.DataFrame({"name": ["drug"], "start": [80.0], "end": [110.0]})


def record(rng, n=200, rate=0.3, amplitude=1.0, noise=1.0):
    process = bo.Parameters([[rate]], amplitude * np.sqrt(rate / 0.3) * TRUTH.loadings, 0.1 * noise**2, 0.0)
    return bo.simulate(process, np.cumsum(rng.exponential(1.0, n)), seed=rng)


def cohort(rng, subjects=6, n=50, **odd):
    """Every second subject is odd."""
    level = odd.pop("level", 0.0)
    frames = [record(rng, n, **odd) + level if k % 2 else record(rng, n) for k in range(subjects)]
    return pd.concat(frame.assign(who=f"s{k}") for k, frame in enumerate(frames))


def treated(rng, delay=0.0, lasting=0.0, hidden=0.0):
    data = record(rng)
    since = data.index.to_numpy() - 80.0 - delay
    rise, fall = (1 - np.exp(-0.3 * (since - wait).clip(0)) for wait in (0, 30))
    during = (since > 0) & (since < 30)
    return data + np.outer(6 * (rise - fall) + lasting * fall, LOADINGS) + np.outer(during, [0, hidden])


def counted(rng, data, mean):
    series = ["y1", "y2"]
    return data.assign(**dict(zip(series, rng.poisson(mean * np.exp(data[series])).T, strict=True)))


def with_strays(rng):
    data = record(rng)
    return data.mask(np.tile(rng.random((200, 1)) < 0.05, 2), rng.normal(0, 3.0, data.shape))


def below_limit(data, limit=-0.2):
    data = as_observations(data)
    return replace(data, values=data.values.clip(limit), censored=-(data.values < limit).astype(np.int8))


def fitted(data, **options):
    return bo.OUSSM(data, 1, **options).fit_mle(starts=1, cores=1)


def judged(data, **options):
    fit = fitted(data, **options)
    return judge(fit, request(fit.model))


def test_step_scores_with_known_errors_and_pooled_levels_agree_with_dense_algebra():
    rng = np.random.default_rng(0)
    data = record(rng, 12).mask(rng.random((12, 2)) < 0.2)
    times, known, level_sd = data.index.to_numpy(), rng.random((12, 2)), np.array([0.7, 0.3])
    rows = replace(Rows.gaussian(times, np.zeros(12, np.intp), data.to_numpy()), known_sd=known)
    point = as_point(TRUTH).replace(mean_sd=level_sd if len(level_sd) else None)
    errors = innovations(rows, point, rng.random((12, 2)))
    steps = step_scores(rows, point, errors)

    seen = data.notna().to_numpy().ravel()
    cov = dense.data_cov(TRUTH, times) + np.diag(known.ravel() ** 2)
    cov += np.kron(np.ones((12, 12)), np.diag(level_sd**2))
    inverse, y = np.linalg.inv(cov[np.ix_(seen, seen)]), data.to_numpy().ravel()[seen]
    assert (errors.white**2).sum() == pytest.approx(y @ inverse @ y)
    assert steps.scores.shape == (12, 3) and np.isfinite(steps.scores).sum() > 20
    for t, k in np.argwhere(np.isfinite(steps.scores)):
        direction = np.vstack([np.eye(2), LOADINGS])[k]
        x = np.column_stack([np.outer(np.arange(12) >= start, direction).ravel()[seen] for start in (0, t)])
        slope, information = x.T @ inverse @ y, x.T @ inverse @ x
        z = np.linalg.solve(information, slope)[1] / np.sqrt(np.linalg.inv(information)[1, 1])
        found = steps.scores[t, k], steps.level[0, k], steps.level_var[0, k]
        assert found == pytest.approx((z, slope[0], information[0, 0]))


def test_the_ratios_for_a_start_and_for_levels_agree_with_dense_algebra():
    rng, times, whose = np.random.default_rng(0), np.arange(8.0), np.repeat(np.arange(3), 8)
    values = np.vstack([bo.simulate(TRUTH, times, seed=rng) + k * LOADINGS for k in (0, 4, -3)])
    frame = pd.DataFrame(values, np.tile(times, 3), ["a", "b"]).assign(who=[f"s{k}" for k in whose])
    rows = bo.OUSSM(frame, 1, **SHARED).rows
    y, level = values.ravel(), np.tile(LOADINGS, 24)

    def height(cov, *columns):
        x, inverse = np.column_stack(columns), np.linalg.inv(cov)
        rest = y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        return -len(y) * np.log(rest @ inverse @ rest) - np.linalg.slogdet(cov)[1]

    plain, started, unlike = [], [], []
    for rate in 0.3 * np.array(likelihood_ratios.PACES):
        own = dense.data_cov(bo.Parameters([[rate]], TRUTH.loadings, 0.1, 0.0), times)
        cov, shared = np.kron(np.eye(3), own), np.kron(np.eye(3), np.outer(level[:16], level[:16]))
        plain.append(height(cov, level))
        started.append(height(cov, level, level * np.repeat(np.exp(-rate * rows.times), 2)))
        unlike += [height(cov + var * shared, level) for var in np.geomspace(0.01, 100, 200)]
    given = rows, as_point(TRUTH), rng.random(values.shape)
    assert likelihood_ratios.start_ratio(*given)[0] == pytest.approx(max(started) - max(plain))
    # Within what the coarser grid of spreads can lose.
    assert -0.2 < likelihood_ratios.level_ratio(*given)[0] - (max(unlike) - max(plain)) < 0.01


WHO = {"subject": "who"}
SOUND = {
    "poisson": (lambda rng: counted(rng, record(rng), 5), {"family": "poisson"}),
    "rare": (lambda rng: counted(rng, record(rng), 0.5), {"family": "poisson"}),
    "student_t": (
        lambda rng: record(rng, noise=0) + 0.3 * rng.standard_t(3, (200, 2)),
        {"family": "student_t"},
    ),
    "outliers": (with_strays, {"outliers": True}),
    "censored": (lambda rng: below_limit(record(rng)), {}),
    "events": (treated, {"events": COURSE}),
    "slow_events": (lambda rng: record(rng, rate=0.05), {"events": COURSE}),
    "counted_events": (lambda rng: counted(rng, treated(rng), 1), {"events": COURSE, "family": "poisson"}),
    "subjects": (cohort, WHO | {"means": "shared"}),
    "panel": (lambda rng: cohort(rng, 40, 5), WHO | {"means": "pooled"}),
    "counted_subjects": (lambda rng: counted(rng, cohort(rng), 3), WHO | {"family": "poisson"}),
}


@pytest.mark.usefixtures("unmeasured")
@pytest.mark.parametrize("kind", SOUND)
@pytest.mark.parametrize(
    "replicates", [pytest.param(4, marks=pytest.mark.lengthy), pytest.param(150, marks=pytest.mark.slow)]
)
def test_well_specified_data_pass_about_95_percent_of_the_time(kind, replicates):
    make, options = SOUND[kind]
    tests = [judged(make(np.random.default_rng([1, k])), **options).tests for k in range(replicates)]
    failed = pd.DataFrame([table["verdict"] == "failed" for table in tests])
    print(f"{kind}: {failed.any(axis=1).sum()} of {replicates} failed; {failed.sum().to_dict()}")
    assert failed.any(axis=1).sum() <= stats.binom.ppf(0.999, replicates, 0.05)
    assert ("between_subjects" in failed, "events" in failed) == ("subject" in options, "events" in options)
    assert (1 - tests[0]["threshold"]).prod() == pytest.approx(0.95)


def early(rng):
    data = record(rng)
    return data + np.outer(15 * np.exp(-0.3 * (data.index - data.index[0])), LOADINGS)


def stepped(rng):
    return counted(rng, record(rng) + np.outer(np.arange(200) > 120, [0, 1.5]), 5)


SHARED, DRUG = WHO | {"means": "shared"}, {"events": COURSE}
FAULTS = {
    "level": (lambda rng: cohort(rng, level=1.5), SHARED, "between_subjects", "--means pooled"),
    "speed": (lambda rng: cohort(rng, rate=3.0), WHO, "between_subjects", "--pooling partial"),
    "amplitude": (lambda rng: cohort(rng, amplitude=2.0), WHO, "between_subjects", "the signal has a wider"),
    "noise": (lambda rng: cohort(rng, noise=2.0), WHO, "between_subjects", "the noise has a wider"),
    "counts_amplitude": (
        lambda rng: counted(rng, cohort(rng, amplitude=2.5), 5),
        WHO | {"family": "poisson"},
        "between_subjects",
        "variances differ",
    ),
    "counts_step": (stepped, {"family": "poisson"}, "level_shift", "--events"),
    "delay": (lambda rng: treated(rng, delay=8.0), DRUG, "events", "'drug'"),
    "lasting": (lambda rng: treated(rng, lasting=3.0), DRUG, "events", "`lasting`"),
    "counts_lasting": (
        lambda rng: counted(rng, treated(rng, lasting=5.0), 3),
        DRUG | {"family": "poisson"},
        "events",
        "`lasting`",
    ),
    "hidden": (lambda rng: treated(rng, hidden=-1.5), DRUG, "events", "'drug'"),
    "tails": (
        lambda rng: record(rng) + 0.5 * rng.standard_t(2, (200, 2)),
        {},
        "outliers",
        "--family student_t",
    ),
    "counts": (lambda rng: counted(rng, record(rng), 2), {}, "skew", "--family poisson"),
    "limit": (lambda rng: record(rng).clip(lower=0.2), {}, "skew", "censored cells (write <0.2"),
    "start": (early, {}, "level_shift", "--initial free"),
}


@pytest.mark.usefixtures("unmeasured")
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    "replicates", [pytest.param(8, marks=pytest.mark.lengthy), pytest.param(30, marks=pytest.mark.slow)]
)
def test_a_planted_fault_fails_its_test_and_the_finding_names_the_remedy(fault, replicates):
    make, options, test, remedy = FAULTS[fault]
    results = [judged(make(np.random.default_rng([2, k])), **options) for k in range(replicates)]
    failed = sum(result.tests.loc[test, "verdict"] == "failed" for result in results)
    named = sum(remedy in " ".join(result.findings) for result in results)
    print(f"{fault}: {test} fails {failed}, and the remedy is named in {named}, of {replicates}")
    assert min(failed, named) >= stats.binom.ppf(0.01, replicates, 0.8)


@pytest.mark.lengthy
def test_groups_with_equal_shocks_are_said_to_differ_in_variance():
    rng = np.random.default_rng(0)
    data = cohort(rng, n=80, rate=1.8, amplitude=6**-0.5)
    data["arm"] = data["who"].map(lambda who: "AB"[int(who[1]) % 2])
    options = {"subject": "who", "group": "arm", "pooling": "partial"}
    quick = {"draws": 100, "tune": 150, "chains": 1, "starts": 2, "seed": 0, "progress": False}
    said = str(bo.OUSSM(data, 1, varying=("speed",), **options).sample(**quick).check(robustness=False))
    assert "The groups' variances differ" in said and "in A than in B" in said
    assert "--varying speed,amplitude" in said and "--pooling" not in said
    assert (
        "between_subjects"
        not in bo.OUSSM(data, 1, **options).sample(**quick).check(robustness=False).tests.index
    )


@pytest.mark.lengthy
def test_rows_that_the_model_takes_for_unrelated_do_not_fail_it():
    data = record(np.random.default_rng(3))
    data.iloc[[20, 90, 91, 150]] += np.array([[8, -8], [-30, 5], [6, 6], [0, 9]])
    plain, robust = fitted(data).check(robustness=False), fitted(data, outliers=True).check(robustness=False)
    assert not plain.passed and "--outliers" in str(plain) and "unrelated" not in plain.outliers
    assert robust.passed and "takes 4 of 200 rows for unrelated" in str(robust)
    assert set(robust.outliers.query("unrelated > 0.5")["time"]) == set(data.index[[20, 90, 91, 150]])


@pytest.mark.lengthy
def test_an_option_in_use_is_not_advised():
    data = treated(np.random.default_rng(0))
    data += np.outer(np.sin(data.index / 2), [0, 2]) + np.outer(data.index > 150, [3, 0])
    said = " ".join(judged(data, family="student_t", outliers=True, initial="free", events=COURSE).findings)
    assert "autocorrelated" in said
    assert not any(option in said for option in ("student_t", "--outliers", "--initial", "--events"))


@pytest.mark.lengthy
def test_replicates_show_excess_zeros_and_are_censored_like_the_data():
    rng = np.random.default_rng(0)
    counts = counted(rng, record(rng), 6)
    counts.loc[rng.random(200) < 0.4, "y1"] = 0
    fit = fitted(counts, family="poisson", fixed={"noise_sd": 0})
    zeros = fit.check(robustness=False).predictive.query("statistic == 'zeros'").set_index("series")
    np.testing.assert_allclose(zeros["empirical"], (counts == 0).mean())
    assert zeros.loc["y1", "empirical"] > zeros.loc["y1", "upper"]

    data = below_limit(record(rng))
    table = fitted(data).check(robustness=False).predictive
    np.testing.assert_allclose(
        table.query("statistic == 'censored'")["empirical"], -data.censored.mean(axis=0)
    )
    assert "zeros" not in set(table["statistic"]) and table["p_value"].min() > 0.01
