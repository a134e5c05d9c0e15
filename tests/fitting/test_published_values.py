"""The paper's fits on the gut data, and Dennis and Ponciano's on yearly abundances."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_oussm as bo

PAIRS = ["eubacterium_clostridium", "desulfovibrio_coprococcus"]
PHYLA = ["proteobacteria", "bacteroidetes"]


def gut(shared, name):
    return bo.read(shared / "paper" / f"{name}.csv", time="day").split(0.1)[0]


@pytest.fixture(params=range(15))
def reference(request, shared):
    entry = json.loads((shared / "paper" / "reference.json").read_text())[request.param]
    return entry, bo.OUSSM(gut(shared, entry["set"]), entry["factors"])


def test_our_criteria_at_the_authors_estimates_are_theirs(reference):
    entry, model = reference
    theirs = entry["authors_fit"]
    params = bo.Parameters(theirs["theta"], theirs["loadings"], theirs["noise_var"], theirs["mean"])
    deviance = -2 * bo.log_likelihood(params, model.data) - model.n_cells * np.log(2 * np.pi)
    assert deviance + 2 * model.n_parameters == pytest.approx(theirs["aic_paper"], rel=1e-6)
    assert deviance + np.log(model.n_times) * model.n_parameters == pytest.approx(
        theirs["bic_paper"], rel=1e-6
    )


@pytest.mark.lengthy
def test_the_search_reaches_the_best_known_maximum(reference):
    entry, model = reference
    fit = model.fit_mle()
    assert fit.converged
    assert fit.aic_paper <= entry["best_known_aic_paper"] + 0.1
    assert fit.aic - fit.aic_paper == pytest.approx(model.data.values.size * np.log(2 * np.pi))
    assert fit.bic_paper - fit.aic_paper == pytest.approx(model.n_parameters * (np.log(303) - 2))
    assert fit.log_likelihood == pytest.approx(bo.log_likelihood(fit.params, model.data))


@pytest.mark.parametrize("name", PAIRS)
def test_map_with_flat_priors_is_the_mle(shared, name):
    model = bo.OUSSM(gut(shared, name), 2, priors="flat")
    mle, flat = model.fit_mle(), model.fit_map()
    assert flat.log_likelihood == pytest.approx(mle.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(flat.rates()["rate"], mle.rates()["rate"], rtol=1e-3)


@pytest.mark.lengthy
@pytest.mark.parametrize("name", PAIRS)
def test_pymcs_own_map_on_the_scan_is_the_mle(shared, name):
    model = bo.OUSSM(gut(shared, name), 2, priors="flat", engine="scan")
    found = pm.find_MAP(model=model.to_pymc(), progressbar=False)
    params = bo.Parameters(found["theta"], found["loadings"], found["noise_var"], found["mean"])
    assert bo.log_likelihood(params, model.data) == pytest.approx(model.fit_mle().log_likelihood, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    ("name", "m"), [*((name, 2) for name in PAIRS + PHYLA), *((name, 4) for name in PHYLA)]
)
def test_nuts_converges_with_default_settings(shared, name, m, seed):
    post = bo.OUSSM(gut(shared, name), m).sample(seed=seed, progress=False, leave_one_out=False)
    print(name, m, seed, post.diagnostics)
    assert post.diagnostics["max_rhat"] <= 1.01
    assert post.diagnostics["min_ess"] >= 400
    assert post.idata["sample_stats"]["diverging"].mean() <= 0.001


def abundance(shared, name):
    table = pd.read_csv(shared / "field" / "dennis_ponciano_2014.csv", index_col="year")
    return np.log(table.loc[table["series"].str.contains(name), ["abundance"]])


def test_the_bobcat_likelihood_is_poncianos(shared):
    params = bo.Parameters([[1.6925283890]], [[np.sqrt(0.3339970731)]], 0.0001871666, 6.7947258819)
    assert bo.log_likelihood(params, abundance(shared, "bobcat_idaho")) == pytest.approx(-5.394046, abs=1e-6)


def test_the_redstart_is_fitted_at_its_higher_maximum_and_the_rival_is_named(shared):
    fit = bo.OUSSM(abundance(shared, "redstart"), 1).fit_mle()
    assert fit.log_likelihood == pytest.approx(-28.4959, abs=1e-4)
    assert fit.params.theta[0, 0] == pytest.approx(0.2314, abs=1e-4)
    assert fit.log_likelihood - fit.maxima["below"][1] == pytest.approx(-28.5587, abs=1e-4)
    assert any("rival mode" in warning for warning in fit.warnings)
