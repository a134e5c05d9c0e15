"""The closer filter of Student t cells against a grid filter, a mixture filter and closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats
from systems import general_case

import bayes_oussm as bo
from bayes_oussm.kalman import general
from bayes_oussm.kalman.methods import Method
from models.grid_filter import grid_filter
from models.mixture_filter import mixture_filter

PAIR = ["student_t"] * 2


def with_idle_factor(case):
    """The same likelihood at two factors, which spares compiling for one."""
    theta, diffusion = (linalg.block_diag(matrix, 1.0) for matrix in case.process[:2])
    return case.changed(
        theta=theta, diffusion=diffusion, loadings=np.pad(case.process.loadings, ((0, 0), (0, 1)))
    )


HARD = pytest.mark.xfail(reason="It errs by 0.38 on this record, where one pass errs by 1.3.", strict=True)


@pytest.mark.lengthy
@pytest.mark.parametrize("seed", [pytest.param(0, marks=HARD), *range(1, 8)])
def test_it_is_close_to_the_grid_filter(seed):
    case = general_case(PAIR, 1, 60, options=("sweeps",), seed=seed)
    exact = grid_filter(case.system, case.cells, 301).log_likelihood
    assert with_idle_factor(case).log_likelihood() == pytest.approx(exact, abs=0.3)


def test_the_mixture_filter_agrees_with_the_grid_filter():
    case = general_case(PAIR, 1, 60)
    exact = grid_filter(case.system, case.cells, 301).log_likelihood
    assert mixture_filter(case.system, case.cells, np.random.default_rng(0), 4000) == pytest.approx(
        exact, abs=0.15
    )


@pytest.mark.parametrize("df", [0.5, 3.0, 1000.0])
@pytest.mark.parametrize("far", [1.0, 50.0, 1e7])
def test_without_a_state_the_cells_are_student_t(df, far):
    case = general_case(PAIR, options=("sweeps",))
    case = case.changed(loadings=0 * case.process.loadings, family_shape=np.full(2, df))
    case.cells.values[3] = far
    exact = np.nansum(
        stats.t.logpdf(case.cells.values, df, case.process.mean, np.sqrt(case.process.noise_var))
    )
    assert case.log_likelihood() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("df", "noise"), [(1e9, 1.0), (3.0, 0.0)])
def test_its_limits_are_normal(df, noise):
    case = general_case(PAIR, options=("sweeps",), noise=noise)
    case = case.changed(family_shape=np.full(2, df))
    exact = case._replace(
        cells=case.cells._replace(family=np.zeros(2, int)), method=Method.KALMAN
    ).log_likelihood()
    assert case.log_likelihood() == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("df", [2.0, 1000.0])
def test_extreme_cells_give_finite_values_and_gradients(df):
    case = general_case(PAIR, options=("sweeps",))
    case.cells.values[3:6] = [[60, 1e7], [-60, 0], [60, 60]]
    value, gradients = general.value_and_gradient(*case.changed(family_shape=np.full(2, df)).given)
    assert np.isfinite(value)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize("name", ["theta", "noise_var", "family_shape"])
def test_a_failed_filter_gives_minus_infinity(name):
    case = general_case(PAIR, options=("sweeps",))
    assert case.changed(**{name: -getattr(case.process, name)}).log_likelihood() == -np.inf


def test_the_distribution_takes_it_when_asked():
    case = general_case(PAIR, options=("sweeps",), subjects=1)
    process = case.process
    given = process.theta, process.loadings, process.noise_var, process.mean, case.times, process.diffusion
    for keywords, method in (
        ({"sweeps": True}, Method.SCALE_MIXTURE),
        ({"sweeps": True, "censored": 0}, Method.SCALE_MIXTURE),
        ({"censored": 0}, Method.ASSUMED_DENSITY),
    ):
        variable = bo.OUStateSpace.dist(*given, family="student_t", df=process.family_shape, **keywords)
        found = pm.logp(variable, case.cells.values).eval(mode="FAST_COMPILE")
        assert found == pytest.approx(case._replace(method=method).log_likelihood(), abs=1e-8)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"censored": [[0, 1], [0, 0]]}, "where cells are censored"),
        ({"family": ["student_t", "poisson"]}, "beside another family"),
        ({"outlier_probability": 0.1, "stray": [0.0, 0.0]}, "with outliers"),
        ({"sweeps": "no"}, "True or False"),
    ],
)
def test_the_distribution_refuses_it_by_name(keywords, cause):
    keywords = {"family": "student_t", "df": 4.0, "sweeps": True} | keywords
    with pytest.raises(bo.InputError, match=cause):
        bo.OUStateSpace.dist([[1.0]], [[1.0], [1.0]], 0.1, 0.0, [0, 1], **keywords)
