import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_oussm as bo

TRUTH = bo.Parameters(theta=[[0.3]], loadings=[[0.8], [5.0]], noise_var=[0.3, 4.0], mean=[0.0, 50.0])


@pytest.mark.slow
def test_draws_follow_the_priors_of_the_pymc_model():
    frames = [
        bo.simulate(TRUTH, 3.0 * np.arange(12), seed=k).assign(who=f"s{k}", arm=f"g{k % 2}") for k in range(4)
    ]
    model = bo.OUSSM(pd.concat(frames), 3, subject="who", group="arm", pooling="partial", trend=True)
    ours, built = bo.prior_predictive(model, draws=2000, seed=0), model.to_pymc()
    names = ["theta", "loadings", "noise_var", "mean", "coefficients", "speed", "speed_sd", "group_effect"]
    names += ["amplitude", "noise_scale"]
    theirs = pm.draw([built[name] for name in names], 2000, random_seed=1)
    p_values = np.concatenate(
        [
            stats.ks_2samp(ours[name].values.reshape(2000, -1), other.reshape(2000, -1)).pvalue
            for name, other in zip(names, theirs, strict=True)
        ]
    )
    assert p_values.min() * len(p_values) > 0.001
    sd = np.sqrt(ours["noise_var"]) * ours["noise_scale"].sel(subject=ours["subject_of_row"])
    noise = (ours["observation"] - ours["signal"]) / sd
    assert noise.shape == (2000, 48, 2) and abs(noise.var() - 1) < 4 * np.sqrt(2 / noise.size)


@pytest.mark.lengthy
def test_replaced_priors_are_drawn_and_flat_ones_refused():
    data = bo.simulate(TRUTH, range(30), seed=0)
    model = bo.OUSSM(
        data,
        1,
        priors={"theta_diagonal": pm.Uniform.dist(2, 3), "mean": pm.StudentT.dist(100, mu=[0, 9], sigma=0.1)},
    )
    drawn = bo.prior_predictive(model, draws=300, seed=0)
    assert stats.kstest(drawn["rate"].values.ravel(), "uniform", (2, 1)).pvalue > 0.001
    np.testing.assert_allclose(drawn["mean"].mean("draw"), [0, 9], atol=4 * 0.1 / np.sqrt(300))
    assert drawn.equals(bo.prior_predictive(model, draws=300, seed=0))
    with pytest.raises(bo.InputError, match="flat"):
        bo.prior_predictive(bo.OUSSM(data, 1, priors="flat"))


@pytest.mark.lengthy
def test_a_narrow_prior_on_the_rate_shows_in_the_sensitivity_and_the_check():
    data, settings = (
        bo.simulate(TRUTH, range(600), seed=0),
        {"draws": 500, "tune": 200, "chains": 2, "starts": 2},
    )
    wide, narrow = (
        bo.OUSSM(data, 1, priors=priors).sample(seed=0, progress=False, **settings)
        for priors in (None, {"rate_range": (0.5, 0.6)})
    )
    table = bo.prior_sensitivity(wide)
    assert table.loc["rate[1]", "diagnosis"] == "robust" and len(table) == 7
    assert bo.prior_sensitivity(narrow, var_names="rate").loc["rate[1]", "diagnosis"] != "robust"
    assert "depends on the priors" in str(narrow.check(robustness=False)) and "priors" not in str(
        wide.check(robustness=False)
    )
    # The sum of the leave-one-out terms is another number, and must not be what was scaled.
    from_loo = az.psense(wide.idata, var_names="rate", group="likelihood")["rate"].item()
    assert table.loc["rate[1]", "likelihood"] != pytest.approx(from_loo, rel=0.01)
    with pytest.raises(bo.InputError, match="no 'speed'"):
        bo.prior_sensitivity(wide, var_names="speed")
