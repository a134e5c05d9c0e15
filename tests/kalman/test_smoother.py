import dense
import numpy as np
import pandas as pd
import pytest
from cases import KINDS, case, random_params

import bayes_oussm as bo
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.known_parameters import _prepared

SIZES = [(1, 1), (2, 3), (3, 1), (4, 5)]


def assert_smoothed(params, data):
    mean, cov = dense.smooth(params, data.index.to_numpy(), data.to_numpy())
    cov = np.einsum("tatb->tab", cov)
    smoothed, z = bo.smooth(params, data), params.loadings
    np.testing.assert_allclose(smoothed["state_mean"], mean, rtol=0, atol=1e-7)
    np.testing.assert_allclose(smoothed["state_cov"], cov, rtol=0, atol=1e-7)
    np.testing.assert_allclose(smoothed["signal_mean"], params.mean + mean @ z.T, rtol=0, atol=1e-7)
    np.testing.assert_allclose(
        smoothed["signal_sd"] ** 2, np.einsum("ia,tab,ib->ti", z, cov, z), rtol=0, atol=1e-7
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("m", "p"), SIZES)
def test_smoothing_is_dense_conditioning(m, p, kind):
    assert_smoothed(*case(m, p, kind))


def test_smoothing_is_dense_conditioning_once_the_covariances_have_settled():
    params = random_params(np.random.default_rng(3), 2, 3, "complex")
    assert_smoothed(params, bo.simulate(params, range(200), seed=1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("m", "p"), SIZES)
def test_leave_one_out_terms_are_dense_conditioning(m, p, kind):
    params, data = case(m, p, kind)
    point, rows, _ = _prepared(params, data)
    expected = dense.leave_one_out(params, data.index.to_numpy(), data.to_numpy())
    np.testing.assert_allclose(
        StateSpace(rows, point).beliefs(smoothing=True).terms, expected, rtol=0, atol=1e-7
    )


def test_one_step_terms_are_differences_of_dense_likelihoods():
    params, data = case(2, 3, "complex")
    times, values = data.index.to_numpy(), data.to_numpy()
    expected = [dense.log_likelihood(params, times[:t], values[:t]) for t in range(2, len(data) + 1)]
    np.testing.assert_allclose(
        bo.log_likelihood(params, data, per_time=True).cumsum()[1:], expected, rtol=1e-9
    )


def test_smoothing_says_why_the_filter_failed():
    params = bo.Parameters([[1.0]], [[1.0], [2.0]], 0.0, 0.0)
    with pytest.raises(bo.InputError, match="noise_var is zero"):
        bo.smooth(params, pd.DataFrame([[1.0, 3.0]], index=[0.0]))


def test_simulation_has_the_dense_covariance():
    params, count = random_params(np.random.default_rng(5), 2, 2, "complex"), 20_000
    times = np.array([0, 0.3, 0.3, 1.5])
    # Far apart, the repeats are independent.
    draws = bo.simulate(params, (1e4 * np.arange(count)[:, None] + times).ravel(), seed=1) - params.mean
    draws, expected = draws.to_numpy().reshape(count, -1), dense.data_cov(params, times)
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / count)
    assert np.abs((draws.T @ draws / count - expected) / error).max() < 4.5


def test_simulation_keeps_the_order_of_the_times_and_counts_dates_in_days():
    params = random_params(np.random.default_rng(5), 2, 2)
    plain = bo.simulate(params, [0, 1, 3], seed=1, noise=False).to_numpy()
    dates = pd.to_datetime(["2020-01-04", "2020-01-01", "2020-01-02"])
    dated = bo.simulate(params, dates, seed=1, noise=False)
    assert dated.index.equals(dates)
    np.testing.assert_allclose(dated, plain[[2, 0, 1]])
