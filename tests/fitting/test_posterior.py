import arviz as az
import numpy as np
import pymc as pm
import pytest
from cases import TWO_RATES, cohort, uneven

import bayes_oussm as bo
from bayes_oussm.model.parameter import distribution
from bayes_oussm.model.pymc_model import draw_prior
from bayes_oussm.model.variables import canonical
from bayes_oussm.results.findings import about_crowding

QUIET = {"progress": False, "starts": 8}


@pytest.fixture(scope="module")
def post():
    return bo.OUSSM(uneven(), 2).sample(draws=500, tune=300, seed=1, **QUIET)


def test_the_posterior_is_in_the_constrained_form_and_arviz_takes_it(post):
    draws = post.idata["posterior"]
    theta = draws["theta"].values
    assert draws["loadings"].dims == ("chain", "draw", "series", "factor")
    assert (theta[..., 0, 0] > theta[..., 1, 1]).all()
    assert (theta[..., 1, 1] > 0).all()
    np.testing.assert_array_equal(theta[..., 0, 1], -theta[..., 1, 0])
    np.testing.assert_allclose(draws["rate"].sum("mode"), np.trace(theta, axis1=2, axis2=3))
    assert az.summary(post.idata, var_names="rate", round_to="none")["mean"].iloc[0] == pytest.approx(
        post.summary()["mean"]["rate[1]"]
    )
    assert (
        abs(draws["rate"].mean(["chain", "draw"]) - TWO_RATES.eigenvalues.real)
        < 4 * draws["rate"].std(["chain", "draw"])
    ).all()
    assert post.log_likelihood == pytest.approx(post.model.fit_mle().log_likelihood, abs=1e-4)


@pytest.mark.lengthy
def test_the_draws_depend_on_the_seed_and_not_on_the_cores():
    def rates(frame, **options):
        return (
            bo.OUSSM(frame, 2)
            .sample(draws=10, tune=30, chains=2, **options, **QUIET)
            .idata["posterior"]["rate"]
            .values
        )

    first = rates(uneven(), seed=1, cores=1)
    np.testing.assert_array_equal(first, rates(uneven(), seed=1, cores=2))
    assert not np.array_equal(first, rates(uneven(), seed=2))


@pytest.mark.lengthy
def test_a_default_prior_is_changed_in_one_place(monkeypatch):
    prior = distribution("Normal", 7.0, 1e-3)
    monkeypatch.setattr("bayes_oussm.model.components.means._level_prior", lambda _: prior)
    model = bo.OUSSM(uneven(), 1)
    post = model.sample(draws=50, tune=100, chains=1, seed=1, **QUIET)
    for means in (
        post.idata["posterior"]["mean"],
        model.fit_map(starts=4).params.mean,
        bo.prior_predictive(model, draws=20, seed=1)["mean"],
    ):
        np.testing.assert_allclose(means, 7, atol=6e-3)


def assert_same_posterior(one, two):
    for name in ("rate", "noise_var", "mean", "loadings"):
        a, b = (fit.idata["posterior"].to_dataset()[[name]] for fit in (one, two))
        for statistic, method in (
            (lambda x: x.mean(["chain", "draw"]), "mean"),
            (lambda x: x.std(["chain", "draw"]), "sd"),
        ):
            error = np.hypot(az.mcse(a, method=method), az.mcse(b, method=method))
            assert (abs(statistic(a) - statistic(b)) / error)[name].max() < 4.5


@pytest.mark.lengthy
def test_a_replaced_prior_that_equals_the_default_gives_the_same_posterior(post):
    priors = {"noise_sd": pm.TruncatedNormal.dist(0, post.model.priors.series_sd, lower=0)}
    assert_same_posterior(
        post, bo.OUSSM(uneven(), 2, priors=priors).sample(draws=600, tune=400, chains=2, seed=1, **QUIET)
    )


@pytest.mark.lengthy
def test_the_two_engines_give_one_posterior(shared):
    data = bo.read(shared / "paper" / "eubacterium_clostridium.csv").split(0.1)[0]
    scan = bo.OUSSM(data, 2, engine="scan").sample(
        draws=400, tune=250, chains=2, seed=1, target_accept=0.85, **QUIET
    )
    assert_same_posterior(bo.OUSSM(data, 2).sample(seed=1, **QUIET), scan)


def test_a_replaced_prior_moves_the_map_in_the_users_units(tmp_path):
    priors = {"mean": pm.Normal.dist([5e3, 0, 0], 1.0), "noise_sd": pm.Uniform.dist(700, 900)}
    fit = bo.OUSSM(1e3 * uneven(), 1, priors=priors).fit_map(starts=4)
    np.testing.assert_allclose(fit.params.mean, [5e3, 0, 0], atol=1)
    assert (abs(np.sqrt(fit.params.noise_var) - 800) <= 100).all()
    fit.save(tmp_path / "fit.nc")
    assert bo.load(tmp_path / "fit.nc").model.priors.describe("noise_sd") == "uniform(700, 900)"


def test_another_series_sets_a_sign_that_the_first_cannot():
    model = bo.OUSSM(uneven(), 1)
    points = draw_prior(model, 400, np.random.default_rng(0))
    signs = np.resize([1, -1], 400)[:, None, None]
    loadings = signs * (
        np.array([[0.0], [1], [-2]]) + 0.1 * np.random.default_rng(1).normal(size=(400, 3, 1))
    )
    folded, anchors = canonical(model, points.replace(loadings=loadings))
    assert anchors.tolist() == [2]
    assert (folded.loadings[:, 1] < 0).all()


@pytest.mark.lengthy
def test_partial_pooling_reports_subjects_and_the_contrast():
    fast = bo.Parameters([[0.6]], [[np.sqrt(6)], [1.5]], 0.05, 0)
    slow = bo.Parameters([[0.1]], [[1.0], [1.5 / np.sqrt(6)]], 0.05, 0)
    frames = [cohort(params, rows=[60] * 6, seed=k) for k, params in enumerate((slow, fast))]
    frame = (
        frames[0]
        .where(frames[0]["arm"] == "control")
        .dropna()
        .combine_first(frames[1][frames[1]["arm"] == "treated"])
    )
    model = bo.OUSSM(frame, 1, subject="who", group="arm", pooling="partial", covariates=["dose", "diet"])
    post = model.sample(draws=300, tune=300, chains=2, seed=1, **QUIET)
    contrast = post.contrast(level=0.999).loc["treated / control"]
    assert contrast["ratio_lower"] < 6 < contrast["ratio_upper"]
    assert contrast["p_faster"] > 0.95
    assert post.rates(subject="s0")["rate"][1] < post.rates()["rate"][1] < post.rates(subject="s1")["rate"][1]
    with pytest.raises(bo.InputError, match="Use NUTS"):
        model.fit_mle()


def test_a_short_run_says_that_it_has_not_converged():
    post = bo.OUSSM(uneven(), 2).sample(draws=10, tune=20, chains=1, seed=1, **QUIET)
    assert any("effective sample size" in warning for warning in post.warnings)


def test_flat_priors_are_not_sampled():
    with pytest.raises(bo.InputError, match="no proper posterior"):
        bo.OUSSM(uneven(), 2, priors="flat").sample()


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("series", "limit", "bounded"),
    [(33, "LARGE", False), (34, "LARGE", True), (99, "WHITENED", False), (100, "WHITENED", True)],
)
def test_only_the_paths_of_a_large_model_are_cut_short(series, limit, bounded, monkeypatch):
    monkeypatch.setattr(f"bayes_oussm.fitting.nuts.{limit}_DEPTH", 2)
    data = bo.simulate(bo.Parameters([[0.3]], np.ones((series, 1)), 0.3, 0), range(30), seed=0)
    post = bo.OUSSM(data, 1).sample(draws=20, tune=50, chains=1, seed=1, **QUIET)
    assert (post.idata["sample_stats"]["n_steps"].max() <= 3) == bounded


@pytest.mark.parametrize(
    ("rates", "said"),
    [([1, 0.9, 0.8, 0.7, 0.6], True), ([1, 1, 0.8, 0.8, 0.01], False), (4.0 ** np.arange(7), False)],
)
def test_five_overlapping_rates_are_called_crowded(rates, said):
    draws = rates * np.random.default_rng(0).lognormal(0, 0.2, (1000, len(rates)))
    assert any("overlaps those of 4 others" in line for line in about_crowding(draws)) == said
