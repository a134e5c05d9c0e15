import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import case, random_params

import bayes_oussm as bo

pytestmark = pytest.mark.filterwarnings("error:.*object mode")


def options(params):
    return {name: getattr(params, name) for name in ("theta", "loadings", "noise_var", "mean", "diffusion")}


def test_the_density_is_the_dense_one_for_unsorted_rows_with_missing_cells():
    params, data = case(2, 3, "complex")
    shuffled = data.sample(frac=1, random_state=0)
    with pm.Model() as model:
        bo.OUStateSpace("y", **options(params), times=shuffled.index, observed=shuffled)
    assert not model.free_RVs
    expected = dense.log_likelihood(params, data.index.to_numpy(), data.to_numpy())
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected, rel=1e-9)


def test_draws_have_the_dense_covariance():
    params, count, times = (
        random_params(np.random.default_rng(5), 2, 2, "complex"),
        10_000,
        np.array([1.5, 0, 0.3]),
    )
    draws = pm.draw(bo.OUStateSpace.dist(**options(params), times=times), count, random_seed=1) - params.mean
    draws, expected = draws[:, np.argsort(times)].reshape(count, -1), dense.data_cov(params, np.sort(times))
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / count)
    assert np.abs((draws.T @ draws / count - expected) / error).max() < 4.5


def test_a_users_model_samples_with_nutpie_and_predicts():
    truth = bo.Parameters([[0.4]], [[1.0], [0.5]], 0.2, 3.0)
    data = bo.simulate(truth, pd.date_range("2020-01-01", periods=400), seed=1)
    data.iloc[::7, 0] = np.nan
    with pm.Model(coords={"time": data.index, "series": data.columns}):
        rate = pm.LogNormal("rate")
        bo.OUStateSpace(
            "y", [[rate]], truth.loadings, 0.2, 3.0, data.index, observed=data, dims=("time", "series")
        )
        prior = pm.sample_prior_predictive(20, random_seed=1)
        idata = pm.sample(200, tune=200, chains=2, random_seed=1, nuts_sampler="nutpie", progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)[
            "posterior_predictive"
        ]["y"]
    assert prior["prior_predictive"]["y"].shape == (1, 20, 400, 2)
    assert abs(idata["posterior"]["rate"].mean() - 0.4) < 4 * idata["posterior"]["rate"].std()
    assert predictive.sel(series="y2").var() == pytest.approx(
        0.25 / (2 * idata["posterior"]["rate"].mean().item()) + 0.2, rel=0.05
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta": -np.eye(2)}, "not stable"),
        ({"theta": np.eye(3)}, "theta has shape"),
        ({"noise_var": np.ones(5)}, "noise_var has shape"),
        ({"mean": np.ones((2, 2))}, "mean has shape"),
        ({"observed": np.ones((4, 2))}, "observed has shape"),
        ({"observed": np.full((3, 2), np.inf)}, "infinity"),
        ({"times": [0, np.nan, 2]}, "finite"),
        ({"subject": ["a"]}, "one label"),
        ({"engine": "jax"}, "engine"),
        ({"size": 4}, "no others"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"theta": np.eye(2), "loadings": np.eye(2), "noise_var": 1, "mean": 0, "times": [0, 1, 2]}
    with pm.Model(), pytest.raises(bo.InputError, match=message):
        bo.OUStateSpace("y", **good | change)
