"""The model in the hands of PyMC's and ArviZ's own functions."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from cases import uneven
from matplotlib import pyplot as plt
from pymc.initial_point import make_initial_point_fn

import bayes_oussm as bo

SAVED = Path(__file__).parents[1] / "results" / "saved"


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="module")
def post():
    return bo.OUSSM(uneven(), 2).sample(draws=40, tune=150, chains=1, seed=1, starts=8, progress=False)


@pytest.fixture(scope="module")
def built(post):
    return post.model.to_pymc()


def test_it_has_named_dims_and_the_constrained_form(built):
    assert built.named_vars_to_dims["y"] == ("time", "series")
    theta, loadings, rate = pm.draw([built["theta"], built["loadings"], built["rate"]], 20, random_seed=1)
    assert (theta[:, 0, 0] > theta[:, 1, 1]).all()
    assert (loadings[:, 0] >= 0).all()
    np.testing.assert_allclose(rate, np.sort(np.linalg.eigvals(theta).real)[:, ::-1])


@pytest.mark.lengthy
def test_posterior_predictive_draws_follow_the_posterior(post, built):
    drawn = pm.sample_posterior_predictive(post.idata, model=built, random_seed=1, progressbar=False)
    spreads = drawn["posterior_predictive"]["y"].std("time").mean(["chain", "draw"])
    np.testing.assert_allclose(spreads, np.nanstd(post.data.values, axis=0), rtol=0.15)


@pytest.mark.lengthy
@pytest.mark.parametrize("which", ["new", "saved by the first release"])
def test_pymc_finds_the_fits_own_likelihood_in_the_trace(which, post):
    fit = post if which == "new" else bo.load(SAVED / "version_1_partial.nc")
    built = fit.model.to_pymc()
    assert {variable.name for variable in built.free_RVs} <= set(fit.idata["posterior"].data_vars)
    found = pm.compute_log_likelihood(fit.idata, model=built, extend_inferencedata=False, progressbar=False)
    np.testing.assert_allclose(found["y"], fit.idata["sample_stats"]["joint_log_likelihood"], rtol=1e-9)


@pytest.mark.lengthy
def test_it_can_be_copied_intervened_on_and_conditioned(built):
    start = built.initial_point()
    height = built.compile_logp()(start)
    assert built.copy().compile_logp()(built.copy().initial_point()) == pytest.approx(height)
    shifted = pm.do(built, {"mean": np.full(3, 1e3)})
    assert abs(pm.draw(shifted["y"], random_seed=1).mean() - 1e3) < 50
    known = pm.observe(built, {"noise_sd": np.full(3, 0.4)})
    assert "noise_sd" not in [variable.name for variable in known.free_RVs]
    assert np.isfinite(known.compile_logp()(known.initial_point()))


@pytest.mark.lengthy
def test_a_jittered_start_is_as_good_in_any_units(built):
    falls = []
    for model in (built, bo.OUSSM(1e-4 * uneven(), 2).to_pymc()):
        jittered, height = (
            make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs)),
            model.compile_logp(),
        )
        falls.append([height(model.initial_point()) - height(jittered(seed)) for seed in range(4)])
    assert np.max(falls) < 3000
    assert np.median(falls[1]) < 3 * np.median(falls[0])


def test_arviz_plots_the_replicates(post):
    tree = post.with_replicates(draws=20, seed=1)
    assert "posterior_predictive" not in post.idata
    assert tree["posterior_predictive"]["y"].isnull().sum() == 20 * tree["observed_data"]["y"].isnull().sum()
    assert az.plot_ppc_dist(tree, num_samples=10).viz["figure"].item().axes[0].lines
    plt.close("all")
