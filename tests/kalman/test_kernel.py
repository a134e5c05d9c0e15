import dense
import numpy as np
import pandas as pd
import pytest
from cases import KINDS, case, random_params

import bayes_oussm as bo
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.kalman.schedule import schedule


def arguments(params, times, values):
    plan = schedule(np.asarray(times, dtype=float))
    residuals = np.ascontiguousarray(values - params.mean)
    return [
        params.theta,
        params.diffusion,
        params.loadings,
        params.noise_var,
        residuals,
        plan.gaps,
        plan.gap_index,
    ]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", range(1, 7))
def test_the_value_is_that_of_one_dense_normal(m, kind):
    for p in range(1, 7):
        params, data = case(m, p, kind)
        expected = dense.log_likelihood(params, data.index.to_numpy(), data.to_numpy())
        assert bo.log_likelihood(params, data) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 4), (3, 1), (4, 3), (6, 6)])
def test_the_gradient_is_that_of_finite_differences(m, p, kind):
    params, data = case(m, p, kind)
    args, rng = arguments(params, data.index, data.to_numpy()), np.random.default_rng(0)
    gradients = kernel(m)(*args, True)[1:]
    for k, gradient in enumerate(gradients):
        direction = rng.normal(size=gradient.shape)
        if k == 1:
            direction += direction.T
        if k in (3, 5):  # Variances and gaps must stay positive.
            direction *= np.minimum(args[k], 1)

        def value(step, k=k, direction=direction):
            return kernel(m)(*args[:k], args[k] + step * direction, *args[k + 1 :], True)[0]

        slope = (8 * (value(1e-5) - value(-1e-5)) - (value(2e-5) - value(-2e-5))) / 12e-5
        assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", ["general", "complex", "defective", "zero_noise", "slow", "weak_and_slow"])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 4), (3, 2), (4, 6)])
def test_settled_covariances_and_runs_abreast_change_nothing(m, p, kind):
    rng = np.random.default_rng([m, p])
    params = random_params(rng, m, p, kind)
    if "slow" in kind:
        theta, loadings = np.diag(np.geomspace(1e-7, 1, m)), params.loadings.copy()
        loadings[:, 0] *= 1e-4 if "weak" in kind else 1
        params = bo.Parameters(theta, loadings, params.noise_var, params.mean)
    # The gap changes once, and the missing pattern three times, once to empty rows.
    times = np.cumsum(np.repeat([1.0, 0.5], [1300, 1703]))
    values = bo.simulate(params, times, seed=1).to_numpy(copy=True)
    values[500:901, 0] = values[2000:2200] = values[2777, -1] = np.nan
    args = arguments(params, times, values)
    # Either filter's gradient in Θ has a rounding error of eps · dP∞/dθ = eps / 2θ² from the first row: at a
    # rate of 1e-7, one ulp in H moves it by that much.
    rounding = [0, np.finfo(float).eps / (2 * params.eigenvalues.real.min() ** 2), 0, 0, 0, 0, 0]
    for quick, plain, noise in zip(kernel(m)(*args, True), kernel(m)(*args, False), rounding, strict=True):
        bound = np.full(np.shape(plain), 1e-9 * max(np.abs(plain).max(), 1))
        bound.flat[0] += noise
        np.testing.assert_array_less(np.abs(quick - plain), bound)


def test_the_shortcut_is_taken_on_equal_gaps():
    """Otherwise the test above would compare the plain filter with itself."""
    params = random_params(np.random.default_rng(0), 2, 4)
    args = arguments(params, np.arange(2000), bo.simulate(params, range(2000), seed=1).to_numpy())
    assert not np.array_equal(kernel(2)(*args, True)[1], kernel(2)(*args, False)[1])


@pytest.mark.parametrize("gap", [1e-12, 1e-7, 1e6, 1e300])
def test_an_extreme_gap_without_noise_has_the_closed_form_variance(gap):
    params = bo.Parameters(theta=[[0.7]], loadings=[[1.0]], noise_var=0.0, mean=0.0)
    terms = bo.log_likelihood(params, pd.DataFrame({"y": [0.0, 0.0]}, index=[0, gap]), per_time=True)
    # The first update leaves a rounding error of 1e-16 beside a variance of the size of the gap.
    assert np.exp(-2 * terms[1]) / (2 * np.pi) == pytest.approx(
        -np.expm1(-1.4 * gap) / 1.4, rel=1e-12, abs=2e-16
    )


@pytest.mark.parametrize(
    "change",
    [
        {0: -np.eye(2)},
        {0: np.zeros((2, 2))},
        {0: np.array([[0, 1.0], [-1, 0]])},
        {0: np.full((2, 2), np.nan)},
        {3: np.zeros(4)},
        {3: np.full(4, -1e-3)},
    ],
)
def test_a_failed_filter_gives_minus_infinity_and_no_nan(change):
    params, data = case(2, 4, "general")
    args = [change.get(k, given) for k, given in enumerate(arguments(params, data.index, data.to_numpy()))]
    value, *gradients = kernel(2)(*args, True)
    assert value == -np.inf
    assert not any(gradient.any() for gradient in gradients)


def test_gaps_that_differ_by_the_rounding_of_the_times_count_as_one():
    assert schedule(0.1 * np.arange(5000)).gaps == pytest.approx([np.inf, 0.1], rel=1e-13)
    assert len(schedule(np.array([1e3, 1e3, 1e3 + 1e-12, 1e3 + 3e-12])).gaps) == 4


def test_gaps_are_listed_as_the_rows_first_need_them():
    plan = schedule(np.array([0.0, 5, 6, 11, 14, 0, 1]), np.array([0, 0, 0, 0, 0, 1, 1]), apart=True)
    assert plan.gaps.tolist() == [np.inf, 5, 1, 3, np.inf, 1]
    assert plan.gap_index.tolist() == [0, 1, 2, 1, 3, 4, 5]
    assert plan.owners.tolist() == [0, 0, 0, 0, 1, 1]


def test_a_long_record_has_the_sum_of_its_parts():
    """The whole is long enough to ask for huge pages, and each part is not."""
    rng, parts, n = np.random.default_rng(0), 20, 1000
    params, times = random_params(rng, 3, 4), rng.exponential(size=(parts, n)).cumsum(axis=1)
    values = np.where(rng.random((parts, n, 4)) < 0.2, np.nan, rng.normal(size=(parts, n, 4)))
    apart = [kernel(3)(*arguments(params, *part), True)[:5] for part in zip(times, values, strict=True)]
    plan = schedule(times.ravel(), np.repeat(np.arange(parts), n))
    args = arguments(params, range(parts * n), values.reshape(-1, 4))
    whole = kernel(3)(*args[:5], plan.gaps, plan.gap_index, True)[:5]
    for together, terms in zip(whole, zip(*apart, strict=True), strict=True):
        np.testing.assert_allclose(together, sum(terms), rtol=1e-9)
