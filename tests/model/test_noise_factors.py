"""Noise that the series of a row share, against dense algebra and through the whole product."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import cohort
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.fitting.gauge import Gauge
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.variables import canonical, values_of
from bayes_oussm.views.methods import model_in_words

TRUTH = bo.Parameters([[0.2]], [[0.6], [0.5], [-0.4], [0.3]], 0.05, 0.0)
SHARED = np.array([0.5, 0.7, 0.6, -0.4])
QUICK = {"starts": 4, "cores": 1}


def noisy(n=200, seed=0):
    """Some times repeat, and their rows still have noise factors of their own."""
    rng = np.random.default_rng(seed)
    frame = bo.simulate(TRUTH, np.cumsum(rng.choice([0, 0.5, 1, 1, 2], n)), seed=rng)
    return (frame + rng.normal(size=(n, 1)) * SHARED).mask(rng.random((n, 4)) < 0.1)


def covariances(point, times):
    """Of the flattened signal, and of the flattened data."""
    params = bo.Parameters(point.theta, point.loadings, 0.0, 0.0, point.diffusion)
    signal, noise = dense.data_cov(params, times), point.noise_loadings @ point.noise_loadings.T
    return signal, signal + np.kron(np.eye(len(times)), noise + np.diag(point.noise_var))


def dense_log_likelihood(model, point):
    rows = model.rows
    return dense.log_density((rows.values - point.mean).ravel(), covariances(point, rows.times)[1])


@pytest.fixture(scope="module")
def fit():
    return bo.OUSSM(noisy(), 1, noise_factors=1).fit_mle(**QUICK)


@pytest.mark.parametrize("k", [1, 2])
def test_the_likelihood_and_its_gradient_are_the_dense_ones(k):
    model = bo.OUSSM(noisy(12), 1, noise_factors=k).specification
    space = LikelihoodSpace(model)
    x = np.random.default_rng(0).normal(size=space.size)
    value, gradient = space.density(x)
    assert value == pytest.approx(dense_log_likelihood(model, space.decode(x)), rel=1e-10)
    ends = [
        [dense_log_likelihood(model, space.decode(x + s * h)) for s in (1, -1)] for h in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(gradient, -np.diff(ends)[:, 0] / 2e-6, rtol=1e-5, atol=1e-6)


def test_each_subject_scales_its_shared_noise_beside_pooled_levels():
    frame = cohort(rows=(9, 8, 9))[["y1", "y2", "who"]]
    options = {"subject": "who", "pooling": "partial", "varying": "noise", "means": "pooled"}
    model = bo.OUSSM(frame, 1, noise_factors=1, **options).specification
    space = PosteriorSpace(model, sampled=True)
    point, rows, total = space.decode(np.random.default_rng(0).normal(size=space.size)), model.rows, 0.0
    for s, scale in enumerate(point.noise_scale):
        own = rows.take(rows.subject == s)
        signal, whole = covariances(point, own.times)
        levels = np.kron(np.ones((len(own.times),) * 2), np.diag(point.mean_sd**2))
        total += dense.log_density(
            (own.values - point.mean).ravel(), signal + scale**2 * (whole - signal) + levels
        )
    assert StateSpace(rows, point).log_likelihood() == pytest.approx(total, rel=1e-10)


def test_the_fit_finds_the_rate_and_the_shared_noise(fit):
    table = fit.summary()
    found = table[table.index.str.startswith("noise_loadings")]
    assert (np.abs(found["estimate"] - SHARED) < 4 * found["se"]).all()
    assert abs(fit.rates().loc[1, "rate"] - 0.2) < 4 * fit.rates().loc[1, "rate_se"]
    assert fit.model.n_parameters == bo.OUSSM(noisy(), 1).n_parameters + 4
    assert "noise Λ f" in model_in_words(fit)


def test_the_shared_noise_is_no_part_of_the_signal_but_widens_an_observation(fit):
    point, rows = fit.best_point, fit.model.rows
    (signal, whole), residuals = covariances(point, rows.times), (rows.values - point.mean).ravel()
    seen, smoothed = ~np.isnan(residuals), fit.smooth()
    weights = np.linalg.solve(whole[np.ix_(seen, seen)], signal[seen]).T
    np.testing.assert_allclose(
        np.ravel(smoothed["signal_mean"] - point.mean), weights @ residuals[seen], atol=1e-9
    )
    np.testing.assert_allclose(np.ravel(smoothed["signal_sd"] ** 2), np.diag(signal - weights @ signal[seen]))
    noise = point.noise_var + point.noise_loadings[:, 0] ** 2
    np.testing.assert_allclose(smoothed["observation_sd"] ** 2, smoothed["signal_sd"] ** 2 + noise)
    np.testing.assert_allclose(fit.params.noise_var, noise)
    drawn = fit.simulate(np.arange(4000.0), draws=1, seed=0)
    cov = np.cov((drawn["observation"] - drawn["signal"])[0].T)
    expected = np.outer(point.noise_loadings, point.noise_loadings) + np.diag(point.noise_var)
    assert np.abs(cov - expected).max() < 4.5 * np.sqrt(2 / 4000) * noise.max()


def test_paths_given_the_data_have_new_noise(fit):
    drawn = fit.paths(draws=30, seed=0)
    noise, row = (
        (drawn["observation"] - drawn["signal"]).mean("draw"),
        fit.data.values - fit.smooth()["signal_mean"],
    )
    seen = ~np.isnan(fit.data.values[:, 1])
    assert abs(stats.pearsonr(noise[seen, 1], row[seen, 1]).statistic) < 4.5 / np.sqrt(seen.sum())


def test_it_is_named_where_a_fast_mode_or_correlated_residuals_stand_in_for_it(fit):
    assert any(
        "too fast" in x and "--noise-factors 1" in x for x in bo.OUSSM(noisy(), 2).fit_mle(**QUICK).warnings
    )
    assert "--noise-factors 1" in " ".join(
        bo.OUSSM(noisy(), 1).fit_mle(**QUICK).check(robustness=False).findings
    )
    assert fit.check(robustness=False).tests.loc["cross_correlation", "verdict"] == "passed"


def test_two_series_give_rates_with_errors_and_say_what_they_cannot_split():
    pair = bo.OUSSM(noisy()[["y1", "y3"]], 1, noise_factors=1).fit_mle(**QUICK)
    assert pair.model.n_parameters == bo.OUSSM(noisy()[["y1", "y3"]], 1).n_parameters + 1
    assert any("not how it splits" in warning for warning in pair.warnings)
    assert (
        np.isfinite(pair.standard_errors["rate"]).all() and np.isnan(pair.standard_errors["noise_var"]).all()
    )


def test_the_chains_density_is_the_models_with_the_jacobian_of_the_rotation():
    """The Jacobian is the volume that the gauge's axes and the rotation span."""
    model = bo.OUSSM(noisy(30), 1, noise_factors=2).specification
    space, rng = PosteriorSpace(model, sampled=True), np.random.default_rng(0)
    gauge = Gauge(space, 0.3 * rng.normal(size=space.size) + 0.1)
    assert gauge.size == space.size - 1
    places, density = space.places["noise_loadings"], gauge.density(space)
    turn = np.zeros((space.size,) * 2)
    turn[places[:, 0], places[:, 1]], turn[places[:, 1], places[:, 0]] = 1, -1
    gaps = []
    for position in rng.normal(size=(3, gauge.size)):
        x = gauge.vectors(position)
        volume = np.linalg.slogdet(np.vstack([gauge.axes, turn @ x]))[1]
        gaps.append(density(position)[0] - space.posterior(x)[0] - volume)
    assert np.ptp(gaps) < 1e-8
    points = space.decode(
        np.array([x, space.rotated(x, "noise_loadings", stats.ortho_group.rvs(2, random_state=0))])
    )
    folded = values_of(model, canonical(model, points)[0])["noise_loadings"]
    np.testing.assert_allclose(folded[0], folded[1], atol=1e-12)


@pytest.mark.lengthy
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_and_method_finds_the_shared_noise(family, tmp_path, unmeasured):
    rng, counts = np.random.default_rng(1), FAMILIES[family].counts
    frame = bo.simulate(TRUTH, range(150), seed=rng, noise=False) + rng.normal(size=(150, 1)) * SHARED
    offset = np.log(40) * (family in ("poisson", "negative_binomial"))
    frame[:] = FAMILIES[family].draw(
        rng, frame + offset, noise_var=0.05 * FAMILIES[family].has_noise, shape=9, trials=40
    )
    options = {"exposure": "reads"} if counts else {}
    model = bo.OUSSM(
        frame.assign(reads=40) if counts else frame, 1, family=family, noise_factors=1, **options
    )
    mle = model.fit_mle(**QUICK)
    post = model.sample(draws=150, tune=200, chains=2, seed=1, progress=False, start=mle, starts=1)
    post.save(tmp_path / "fit.nc")
    draws = bo.load(tmp_path / "fit.nc").idata["posterior"]["noise_loadings"].to_numpy().reshape(-1, 4)
    for found in (
        draws.mean(axis=0),
        mle.best_point.noise_loadings,
        model.fit_map(**QUICK).best_point.noise_loadings,
    ):
        assert (np.abs(np.ravel(found) - SHARED) < 4 * draws.std(axis=0)).all()
    assert draws.std(axis=0).max() < 0.15


def test_its_prior_can_be_replaced_and_drawn_from():
    model = bo.OUSSM(noisy(30), 1, noise_factors=1, priors={"noise_loadings": pm.Normal.dist(0, 1e-3)})
    assert np.abs(bo.prior_predictive(model, draws=10, seed=0)["noise_loadings"]).max() < 0.01


def test_a_design_refuses_it_by_name(fit):
    with pytest.raises(bo.InputError, match="under noise_loadings"):
        bo.design(fit, samples=20, span=20)


@pytest.mark.parametrize(
    ("data", "factors", "k", "message"),
    [
        (noisy(), 1, 4, "below the number of series, which is 4"),
        (noisy(), 1, -1, "whole number of at least 0"),
        (noisy(), 1, True, "whole number"),
        (
            pd.DataFrame(np.random.default_rng(0).normal(size=(400, 9))),
            20,
            5,
            "25 states, past the limit of 24",
        ),
    ],
)
def test_what_it_cannot_be_is_named(data, factors, k, message):
    with pytest.raises(bo.InputError, match=message):
        bo.OUSSM(data, factors, noise_factors=k)
