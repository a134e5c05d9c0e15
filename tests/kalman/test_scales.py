"""The closer filter of Student t cells against a grid filter, a mixture filter and closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats
from systems import general_case

import bayes_oussm as bo
from bayes_oussm.kalman import general
from models.grid_filter import grid_filter
from models.mixture_filter import mixture_filter

PAIR = ["student_t"] * 2


def with_idle_factor(system):
    """The same likelihood at two factors, which spares compiling for one."""
    theta, diffusion = (linalg.block_diag(matrix, 1.0) for matrix in system[:2])
    return system._replace(
        theta=theta, diffusion=diffusion, loadings=np.pad(system.loadings, ((0, 0), (0, 1)))
    )


HARD = pytest.mark.xfail(reason="It errs by 0.38 on this record, where one pass errs by 1.3.", strict=True)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=HARD), *range(1, 8)])
def test_it_is_close_to_the_grid_filter(seed):
    system, cells = general_case(PAIR, 1, 60, options=("sweeps",), seed=seed)
    exact = grid_filter(system, cells, 301).log_likelihood
    assert general.log_likelihood(with_idle_factor(system), cells) == pytest.approx(exact, abs=0.3)


def test_the_mixture_filter_agrees_with_the_grid_filter():
    system, cells = general_case(PAIR, 1, 60)
    exact = grid_filter(system, cells, 301).log_likelihood
    assert mixture_filter(system, cells, np.random.default_rng(0), 4000) == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("df", [0.5, 3.0, 1000.0])
@pytest.mark.parametrize("far", [1.0, 50.0, 1e7])
def test_without_a_state_the_cells_are_student_t(df, far):
    system, cells = general_case(PAIR, options=("sweeps",))
    system = system._replace(loadings=0 * system.loadings, shape=np.full(2, df))
    cells.values[3] = far
    exact = np.nansum(stats.t.logpdf(cells.values, df, system.mean, np.sqrt(system.noise_var)))
    assert general.log_likelihood(system, cells) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("df", "noise"), [(1e9, 1.0), (3.0, 0.0)])
def test_its_limits_are_normal(df, noise):
    system, cells = general_case(PAIR, options=("sweeps",), noise=noise)
    system = system._replace(shape=np.full(2, df))
    exact = general.log_likelihood(system, cells._replace(family=np.zeros(2, int)))
    assert general.log_likelihood(system, cells) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("df", [2.0, 1000.0])
def test_extreme_cells_give_finite_values_and_gradients(df):
    system, cells = general_case(PAIR, options=("sweeps",))
    cells.values[3:6] = [[60, 1e7], [-60, 0], [60, 60]]
    value, gradients = general.value_and_gradient(system._replace(shape=np.full(2, df)), cells)
    assert np.isfinite(value)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize("name", ["theta", "noise_var", "shape"])
def test_a_failed_filter_gives_minus_infinity(name):
    system, cells = general_case(PAIR, options=("sweeps",))
    assert general.log_likelihood(system._replace(**{name: -getattr(system, name)}), cells) == -np.inf


def test_the_distribution_takes_it_when_asked():
    system, cells = general_case(PAIR, options=("sweeps",), subjects=1)
    times = np.cumsum(np.nan_to_num(system.gaps[cells.gap_index], posinf=0.0))
    given = system.theta, system.loadings, system.noise_var, system.mean, times, system.diffusion
    for keywords, own in (
        ({"sweeps": True}, cells),
        ({"censored": 0}, cells._replace(sweeps=cells.sweeps[:0])),
    ):
        variable = bo.OUStateSpace.dist(*given, family="student_t", df=system.shape, **keywords)
        found = pm.logp(variable, cells.values).eval(mode="FAST_COMPILE")
        assert found == pytest.approx(general.log_likelihood(system, own), abs=1e-8)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"censored": 0}, "where cells are censored"),
        ({"family": ["student_t", "poisson"]}, "beside another family"),
        ({"outlier_probability": 0.1, "stray": [0.0, 0.0]}, "with outliers"),
        ({"sweeps": "no"}, "True or False"),
    ],
)
def test_the_distribution_refuses_it_by_name(keywords, cause):
    keywords = {"family": "student_t", "df": 4.0, "sweeps": True} | keywords
    with pytest.raises(bo.InputError, match=cause):
        bo.OUStateSpace.dist([[1.0]], [[1.0], [1.0]], 0.1, 0.0, [0, 1], **keywords)
