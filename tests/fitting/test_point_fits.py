import dense
import numpy as np
import pandas as pd
import pytest
from cases import TWO_RATES, cohort, uneven
from scipy import linalg

import bayes_oussm as bo


def says(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.lengthy
@pytest.mark.parametrize("method", ["fit_mle", "fit_map"])
def test_units_and_the_order_of_columns_change_the_rates_only_as_they_should(method):
    data = uneven()

    def fitted(frame):
        return getattr(bo.OUSSM(frame, 2), method)(starts=12)

    plain = fitted(data)
    rates = plain.rates()["rate"]
    np.testing.assert_allclose(
        fitted(data.set_axis(data.index * 86400)).rates()["rate"], rates / 86400, rtol=1e-4
    )
    np.testing.assert_allclose(fitted(data[["y3", "y1", "y2"]]).rates()["rate"], rates, rtol=1e-4)
    np.testing.assert_allclose(fitted(data.sample(frac=1, random_state=0)).rates()["rate"], rates, rtol=1e-9)
    scaled = fitted(data * [1e6, 1e-6, 1])
    np.testing.assert_allclose(scaled.rates()["rate"], rates, rtol=1e-4)
    np.testing.assert_allclose(
        scaled.params.loadings / [[1e6], [1e-6], [1]], plain.params.loadings, atol=1e-4
    )


def test_the_result_depends_on_the_seed_and_not_on_the_cores():
    one, two = (bo.OUSSM(uneven(), 2).fit_mle(starts=12, cores=cores) for cores in (1, 2))
    pd.testing.assert_frame_equal(one.summary(), two.summary(), check_exact=True)


def test_a_start_with_fewer_factors_is_a_floor():
    smaller = bo.OUSSM(uneven(), 2).fit_mle(starts=8)
    assert (
        bo.OUSSM(uneven(), 3).fit_mle(starts=0, start=smaller).log_likelihood >= smaller.log_likelihood - 1e-6
    )


@pytest.mark.lengthy
def test_standard_errors_are_those_of_the_dense_hessian():
    data = uneven(n=120)
    fit = bo.OUSSM(data, 2).fit_mle(starts=8)
    best = fit.params
    centre = np.concatenate(
        [best.theta[[0, 1, 0], [0, 1, 1]], best.loadings.ravel(), best.noise_var, best.mean]
    )

    def value(x):
        params = bo.Parameters([[x[0], x[2]], [-x[2], x[1]]], x[3:9].reshape(3, 2), x[9:12], x[12:])
        return bo.log_likelihood(params, data)

    assert value(centre) == pytest.approx(dense.log_likelihood(best, data.index.to_numpy(), data.to_numpy()))
    steps = 1e-4 * np.eye(15)
    hessian = [
        [
            value(centre + a + b) - value(centre + a - b) - value(centre - a + b) + value(centre - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = fit.standard_errors
    ours = np.concatenate(
        [
            errors["theta"][[0, 1, 0], [0, 1, 1]],
            errors["loadings"].ravel(),
            errors["noise_var"],
            errors["mean"],
        ]
    )
    np.testing.assert_allclose(ours, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-8))), rtol=2e-3)


def test_coefficients_and_means_are_generalised_least_squares_at_the_estimate():
    frame = cohort().drop(columns="arm")
    fit = bo.OUSSM(frame, 2, subject="who", covariates=["dose", "diet"], period=20, trend=True).fit_mle(
        starts=8
    )
    times, dose = frame.index.to_numpy(), frame["dose"]
    waves = [wave(2 * np.pi * times / 20) for wave in (np.cos, np.sin)]
    columns = [
        pd.get_dummies(frame["who"]),
        dose - dose.mean(),
        frame["diet"] == "b",
        frame["diet"] == "c",
        *waves,
        times - times.mean(),
    ]
    design, y = (
        np.kron(np.column_stack(columns).astype(float), np.eye(3)),
        frame[["y1", "y2", "y3"]].to_numpy().ravel(),
    )
    cov = linalg.block_diag(
        *(dense.data_cov(fit.params, part.index.to_numpy()) for _, part in frame.groupby("who"))
    )
    weighted = np.linalg.solve(cov, design)
    expected = np.linalg.solve(design.T @ weighted, weighted.T @ y)
    estimate = fit.idata["estimate"]
    np.testing.assert_allclose(
        np.vstack([estimate["mean"], estimate["coefficients"]]).ravel(), expected, atol=1e-4
    )
    assert list(estimate["term"].values) == ["dose", "diet[b]", "diet[c]", "cos(20)", "sin(20)", "trend"]
    assert fit.log_likelihood == pytest.approx(dense.log_density(y - design @ expected, cov), rel=1e-8)
    assert fit.model.n_parameters == 3 + 6 + 3 + len(expected)


def test_a_maximum_without_noise_is_named_and_has_no_standard_errors():
    # Averaging makes a series smoother than any noise allows.
    data = bo.simulate(bo.Parameters([[0.3]], [[1.0]], 0.0, 0.0), range(300), seed=0).rolling(2).mean()
    fit = bo.OUSSM(data, 1).fit_mle()
    assert fit.params.noise_var[0] == 0
    assert says(fit, "no measurement noise in y1")
    assert fit.summary()["se"].isna().all()


def test_the_edge_of_the_constraint_is_told_from_a_unit_root():
    beyond = bo.Parameters([[1.0, 0.6], [-0.6, -0.15]], np.eye(2), 0.05, 0.0)
    edge = bo.OUSSM(bo.simulate(beyond, range(600), seed=0), 2).fit_mle(starts=8)
    assert says(edge, "no unit root")


@pytest.mark.parametrize(
    ("theta", "words"),
    [
        ([[2.0]], "too fast for the gaps"),
        ([[1e-6]], "too slow for the span"),
        ([[0.1, 3.05], [-3.05, 0.1]], "aliased"),
    ],
)
def test_rates_that_the_times_cannot_resolve_are_named(theta, words):
    m = len(theta)
    params = bo.Parameters(theta, np.eye(4, m) + 0.5, 0.01, 0.0)
    fit = bo.OUSSM(bo.simulate(params, range(500), seed=0), m).fit_mle(starts=8, start=params)
    assert says(fit, words)


def test_a_well_resolved_fit_has_no_warnings():
    assert bo.OUSSM(uneven(n=1000), 2).fit_mle().warnings == ()


def test_series_that_copy_each_other_are_named():
    data = uneven().assign(copy=lambda frame: 2 * frame["y1"])
    with pytest.raises(bo.InputError, match="'copy' is a linear copy of 'y1'"):
        bo.OUSSM(data, 1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(y2=3.0), {}, "'y2' is constant"),
        (lambda d: d.assign(y2=np.nan), {}, "'y2' is empty"),
        (lambda d: d.iloc[:5], {}, "Too few rows for 2 factors"),
        (lambda d: d.set_axis([1.0] * len(d)), {}, "two different times"),
        (lambda d: d, {"factors": 0}, "factors must be a whole number"),
        (lambda d: d, {"factors": 1.5}, "factors must be a whole number"),
        (lambda d: d, {"factors": 25}, "limit of 24"),
        (lambda d: d, {"engine": "jax"}, "engine"),
        (lambda d: d, {"priors": {"rho": 1}}, "no prior called 'rho'"),
        (lambda d: d, {"priors": {"mean": 1.0}}, "unnamed PyMC distribution"),
        (lambda d: d, {"priors": {"rate_range": (2, 1)}}, "slower first"),
        (lambda d: d, {"pooling": "partial"}, "two subjects or more"),
        (lambda d: d, {"harmonics": 2}, "needs the period"),
        (lambda d: d, {"period": 0.5}, r"cos\(0.5\)' is collinear"),
        (lambda d: d.assign(a=d.index), {"covariates": ["a"], "trend": True}, "'trend' is collinear"),
        (lambda d: d.assign(a=1.0), {"covariates": ["a"]}, "'a' is constant"),
        (lambda d: d.assign(y1=d.index * 2), {"trend": True}, "'y1' is constant once"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(change, options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.OUSSM(change(uneven()), **options)


def test_a_covariate_that_is_constant_within_subjects_is_collinear():
    with pytest.raises(bo.InputError, match=r"arm\[treated\]' is collinear with the subjects' means"):
        bo.OUSSM(cohort(), subject="who", covariates=["dose", "diet", "arm"])


def test_parameters_must_match_the_data():
    with pytest.raises(bo.InputError, match="describe 3 series, but the data have 2"):
        bo.log_likelihood(TWO_RATES, uneven()[["y1", "y2"]])
