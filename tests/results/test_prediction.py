import dense
import numpy as np
import pandas as pd
import pytest
from cases import TWO_RATES, cohort, uneven
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.results import mixture


@pytest.fixture(scope="module")
def data():
    data = uneven(bo.Parameters([[0.3, 0.8], [-0.8, 0.1]], TWO_RATES.loadings, [0, 0.2, 0.1], 1.0), n=70)
    data.iloc[[0, -1]] = data.iloc[30:42] = np.nan
    return data


@pytest.fixture(scope="module")
def fit(data):
    return bo.OUSSM(data, 2).fit_mle(starts=8)


@pytest.fixture(scope="module")
def post(data):
    return bo.OUSSM(data.iloc[:60], 2).sample(draws=25, tune=100, chains=2, seed=1, starts=4, progress=False)


def dense_signal(params, data, times):
    """The joint mean (k, p) and covariance (k, p, k, p) of the signal at new times."""
    every = np.concatenate([data.index, times])
    order = np.argsort(every, kind="stable")
    values = np.vstack([data, np.full((len(times), data.shape[1]), np.nan)])
    mean, cov = dense.smooth(params, every[order], values[order])
    new, z = np.argsort(order)[len(data) :], params.loadings
    return params.mean + mean[new] @ z.T, np.einsum("ia,satb,jb->sitj", z, cov[new][:, :, new], z)


def each_params(post):
    draws = post.idata["posterior"].to_dataset().stack(sample=["chain", "draw"]).transpose("sample", ...)
    return [
        bo.Parameters(*values)
        for values in zip(
            *(draws[name].values for name in ("theta", "loadings", "noise_var", "mean")), strict=True
        )
    ]


@pytest.mark.parametrize("method", ["smooth", "forecast"])
def test_new_times_get_dense_conditioning_in_the_order_asked(fit, data, method):
    times = (
        data.index[-1] + np.array([7.0, 0.25, 1e3, 0.25])
        if method == "forecast"
        else np.array([33.3, -4.0, data.index[5], 500])
    )
    result, (mean, cov) = getattr(fit, method)(times, level=0.9), dense_signal(fit.params, data, times)
    variance = np.einsum("titi->ti", cov)
    np.testing.assert_array_equal(result["time"], times)
    np.testing.assert_allclose(result["signal_mean"], mean, rtol=0, atol=1e-7)
    np.testing.assert_allclose(result["signal_sd"] ** 2, variance, rtol=0, atol=1e-7)
    upper = stats.norm.ppf(0.95, mean, np.sqrt(np.maximum(variance + fit.params.noise_var, 1e-30)))
    np.testing.assert_allclose(result["observation_upper"], upper, rtol=0, atol=1e-7)


def test_a_posterior_forecast_is_the_mixture_over_its_draws(post, data):
    times = data.index[59] + np.array([0.5, 30])
    parts = [dense_signal(params, data.iloc[:60], times) for params in each_params(post)]
    means, sds = (
        np.array([mean for mean, _ in parts]),
        np.sqrt([np.einsum("titi->ti", cov) for _, cov in parts]),
    )
    result = post.forecast(times)
    np.testing.assert_allclose(result["signal_mean"], means.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(result["signal_sd"] ** 2, (sds**2).mean(axis=0) + means.var(axis=0), atol=1e-7)
    np.testing.assert_allclose(
        stats.norm.cdf(result["signal_lower"], means, sds).mean(axis=0), 0.025, atol=1e-7
    )


def test_a_large_mixture_keeps_its_moments_and_thins_only_its_quantiles(monkeypatch):
    monkeypatch.setattr(mixture, "KEPT_VALUES", 300)
    means, mixed = np.random.default_rng(0).normal(size=(1000, 3)), mixture.Mixture(1000, (3,))
    for mean in means:
        mixed.add(mean, np.ones(3))
    np.testing.assert_allclose(mixed.sd**2, 1 + means.var(axis=0))
    np.testing.assert_allclose(stats.norm.cdf(mixed.quantile(0.9), means[::10]).mean(axis=0), 0.9, atol=1e-7)


@pytest.mark.parametrize("probability", [0.001, 0.3, 0.975])
def test_quantiles_hold_for_mixtures_far_from_normal(probability):
    rng, mixed = np.random.default_rng(0), mixture.Mixture(40, (6, 3))
    means = rng.standard_cauchy((40, 6, 3)) * [1e-3, 1, 1e3] + 50 * rng.integers(2, size=(40, 6, 1))
    sds, weights = rng.lognormal(0, 2, (40, 6, 3)), rng.lognormal(0, 2, (40, 6, 1))
    for part in zip(means, sds**2, weights, strict=True):
        mixed.add(*part)
    below = (stats.norm.cdf(mixed.quantile(probability), means, sds) * weights).sum(axis=0)
    np.testing.assert_allclose(below / weights.sum(axis=0), probability, atol=1e-7)


def test_quantiles_of_values_without_variance_are_among_them():
    mixed = mixture.Mixture(4, (1, 2))
    for value in (1.0, 2.0, 3.0, 40.0):
        mixed.add(np.array([[value, 7.0]]), np.zeros((1, 2)))
    np.testing.assert_allclose([mixed.quantile(q)[0] for q in (0.1, 0.6, 0.9)], [[1, 7], [3, 7], [40, 7]])


def test_paths_have_the_dense_covariance_across_a_long_missing_stretch(fit, data):
    times, count = np.append(data.index[[0, 31, 35, 36, 41]], data.index[-1] + 2), 3000
    mean, cov = dense_signal(fit.params, data, times)
    draws, cov = (
        (fit.paths(times, draws=count, seed=1)["signal"].values - mean).reshape(count, -1),
        cov.reshape(18, 18),
    )
    error = np.sqrt((np.outer(np.diag(cov), np.diag(cov)) + cov**2) / count)
    assert np.abs(draws.mean(axis=0) / np.sqrt(np.diag(cov) / count)).max() < 4.5
    assert np.abs((draws.T @ draws / count - cov) / error).max() < 4.5


def test_one_step_predictions_over_later_data_are_dense_conditioning(post, data):
    later = post.one_step(data.iloc[60:])
    parts = [dense_signal(params, data.iloc[:64], data.index[[64]])[0][0] for params in each_params(post)]
    np.testing.assert_allclose(later["observation_mean"][4], np.mean(parts, axis=0), atol=1e-7)
    inside = (later["observation_lower"] <= later["observed"]) & (
        later["observed"] <= later["observation_upper"]
    )
    assert later["coverage"] == inside.sum() / later["observed"].count()
    terms = [bo.log_likelihood(params, data, per_time=True)[60:-1] for params in each_params(post)]
    assert later["log_score"] == pytest.approx(np.log(np.exp(terms).mean(axis=0)).mean())


def test_residuals_are_nan_where_the_data_are(fit, post, data):
    np.testing.assert_array_equal(np.isnan(fit.residuals()), data.isna())
    np.testing.assert_array_equal(np.isnan(post.residuals()), data.iloc[:60].isna())


def test_a_forecast_from_zoned_dates_comes_back_on_the_dates_asked_for(fit, data):
    origin = pd.Timestamp("2021-03-01 09:30", tz="Europe/Berlin")  # The clocks change within the data.
    dated = bo.OUSSM(data.set_axis(origin + pd.to_timedelta(data.index, unit="D")), 2).fit_mle(starts=8)
    days = data.index[-1] + np.array([3.25, 0.5])
    asked = (origin + pd.to_timedelta(days, unit="D")).tz_convert("America/New_York")
    result = dated.forecast(asked)
    assert result.indexes["time"].equals(asked)
    np.testing.assert_allclose(result["signal_mean"], fit.forecast(days)["signal_mean"], atol=1e-6)


def test_a_subjects_forecast_uses_its_own_path_mean_and_covariates():
    frame = cohort().drop(columns=["arm", "diet"])
    fit = bo.OUSSM(frame, 2, subject="who", covariates=["dose"]).fit_mle(starts=4)
    own, slope = frame[frame["who"] == "s1"], fit.idata["estimate"]["coefficients"].values[0]
    adjusted = own[["y1", "y2", "y3"]] - np.outer(own["dose"] - frame["dose"].mean(), slope)
    times, doses = own.index[-1] + np.array([1.0, 50]), np.array([2.0, 9])
    expected = dense_signal(fit.params_of("s1"), adjusted, times)[0] + np.outer(
        doses - frame["dose"].mean(), slope
    )
    by_time = pd.DataFrame({"dose": doses}, index=times).iloc[::-1]
    for covariates in ({"dose": doses}, by_time):
        np.testing.assert_allclose(
            fit.forecast(times, subject="s1", covariates=covariates)["signal_mean"], expected, atol=1e-7
        )
    everyone = fit.smooth(times, covariates=by_time)
    np.testing.assert_allclose(everyone["signal_mean"][everyone["subject"] == "s1"], expected, atol=1e-7)
    with pytest.raises(bo.InputError, match="depends on 'dose'"):
        fit.forecast(times, subject="s1")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, data: fit.forecast([1, 2, 3]), "not steps ahead"),
        (lambda fit, data: fit.one_step(data), "not after the fitted data"),
        (lambda fit, data: fit.smooth(level=95), "level must lie"),
        (lambda fit, data: fit.smooth(subject="a"), "no subject 'a'"),
        (lambda fit, data: fit.smooth([1], covariates={"a": 1}), "would be ignored"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(fit, data, call, message):
    with pytest.raises(bo.InputError, match=message):
        call(fit, data)
