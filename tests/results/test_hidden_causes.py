"""Fits at an edge of what the model allows name the cause, and keep what can still be known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.results.checks.check import judge
from bayes_oussm.results.requests import request


def signal(n, seed=0, noise_var=1e-9):
    truth = bo.Parameters(theta=[[0.2]], loadings=[[0.5], [-0.4]], noise_var=noise_var, mean=0.0)
    return bo.simulate(truth, range(n), seed=seed, series=["a", "b"])


def mle(data, **options):
    return bo.OUSSM(data, 1, **options).fit_mle(starts=3, cores=1)


def judged(fit):
    return judge(fit, request(fit.specification, None))


def test_known_errors_that_are_too_large_are_called_so():
    found = judged(mle(signal(200, noise_var=0.04), known_sd={"a": 0.2, "b": 0.6}))
    assert found.tests.loc["underdispersion", "verdict"] == "failed"
    assert "too narrow, most of all in b" in found.findings[0]
    assert "smaller known_sd" in found.findings[0]


@pytest.mark.lengthy
def test_counts_that_vary_less_than_poisson_get_no_advice_to_add_noise():
    counts = np.exp(3 + 0.3 * signal(300)).apply(
        lambda mean: np.random.default_rng(0).binomial(32, mean.clip(0, 32) / 32)
    )
    said = " ".join(judged(mle(counts, family="poisson")).findings)
    assert "too narrow" in said
    assert not any(word in said for word in ("negative_binomial", "student_t", "--outliers", "more factor"))


@pytest.mark.lengthy
def test_right_known_errors_are_seldom_called_too_large():
    fits = (mle(signal(60, seed, 0.09), known_sd={"a": 0.3, "b": 0.3}) for seed in range(25))
    p_values = np.array([judged(fit).tests.loc["underdispersion", "p_value"] for fit in fits])
    assert (p_values < 0.05).sum() <= stats.binom.ppf(0.99, 25, 0.05)


def test_free_noise_needs_no_test_of_its_width():
    assert "underdispersion" not in judged(mle(signal(60, noise_var=0.1))).tests.index


@pytest.mark.lengthy
@pytest.mark.parametrize("level", ["fed", "starved"])
def test_a_level_with_only_zeros_is_named_and_the_rate_keeps_its_error(level):
    data = np.exp(1.5 + signal(120)).apply(np.random.default_rng(0).poisson).astype(float)
    data["diet"] = np.tile(["fed", "mixed", "starved"], 40)
    data.loc[data["diet"] == level, "b"] = 0
    fit = mle(data, family="poisson", covariates=["diet"])
    assert f"only zeros of b in diet = {level}" in " ".join(fit.warnings)
    se = fit.summary()["se"]
    unknown = {"coefficients[diet[starved], b]"} | (
        {"mean[b]", "coefficients[diet[mixed], b]"} if level == "fed" else set()
    )
    assert set(se.index[se.isna()]) == unknown
    # With a single count in that level, the maximum is an ordinary one.
    data.loc[data.index[data["diet"] == level][0], "b"] = 1
    near = mle(data, family="poisson", covariates=["diet"]).rates().iloc[0]
    assert fit.rates()["rate"].iloc[0] == pytest.approx(near["rate"], abs=0.25 * near["rate_se"])
    assert se["rate[1]"] == pytest.approx(near["rate_se"], rel=0.1)


@pytest.mark.lengthy
def test_a_subject_with_only_successes_leaves_the_errors_of_a_fit_without_its_cells():
    rng = np.random.default_rng(0)
    data = (1 / (1 + np.exp(-signal(120)))).apply(lambda share: rng.binomial(20, share)).astype(float)
    data = data.assign(n=20, who=np.repeat(["ash", "elm", "yew"], 40))
    fit, without = (
        mle(
            data.assign(a=data["a"].mask(data["who"] == "elm", value)),
            family="binomial",
            exposure="n",
            subject="who",
        )
        for value in (20, np.nan)
    )
    assert "only successes of a in elm" in " ".join(fit.warnings)
    pd.testing.assert_series_equal(fit.summary()["se"], without.summary()["se"], rtol=0.01, atol=1e-4)


@pytest.mark.lengthy
def test_a_subject_that_is_always_below_the_limit_is_named():
    data = signal(120, noise_var=0.1).assign(who=np.repeat(["ash", "elm", "yew"], 40))
    below = data["who"] == "yew"
    fit = mle(
        data.assign(a=data["a"].mask(below, -3.0), side=-1.0 * below), subject="who", censored={"a": "side"}
    )
    assert "only values below a limit of a in yew" in " ".join(fit.warnings)
    se = fit.summary()["se"]
    assert se.index[se.isna()].tolist() == ["mean[yew, a]"]


@pytest.mark.lengthy
def test_only_the_size_at_its_cap_loses_its_interval():
    rng, mean = np.random.default_rng(0), np.exp(2.5 + 0.5 * signal(150))
    data = mean.assign(a=rng.binomial(60, mean["a"] / 60), b=rng.negative_binomial(3, 3 / (3 + mean["b"])))
    fit = mle(data, family="negative_binomial")
    table = fit.summary()
    assert table.index[table["upper"].isna()].tolist() == ["size[a]"]
    assert "The size of a is at its cap, which stands for infinity" in " ".join(fit.warnings)


@pytest.mark.lengthy
def test_a_df_at_either_end_of_its_range_has_no_interval():
    rng = np.random.default_rng(0)
    data = signal(200) + np.column_stack(
        [rng.uniform(-1, 1, 200), 0.1 * rng.standard_t(0.6, 200).clip(-3e3, 3e3)]
    )
    fit = mle(data, family="student_t")
    table, said = fit.summary(), " ".join(fit.warnings)
    assert table.index[table["upper"].isna()].tolist() == ["df[a]", "df[b]"]
    assert "The df of a is at its cap" in said
    assert "The df of b is at its least" in said
