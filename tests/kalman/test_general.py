"""The general filter against finite differences, a grid filter and a plain particle filter."""

import numpy as np
import pytest
from systems import general_case

from bayes_oussm.kalman import general
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.particles import unbiased
from bayes_oussm.kalman.system import System
from models.grid_filter import bootstrap_filter, grid_filter

EVERY_OPTION = ("shocks", "initial", "levels", "outliers", "censored")
KINDS = [
    *((name, ()) for name in list(FAMILIES)[1:]),
    ("gaussian", ("censored",)),
    ("poisson", ("censored",)),
    ("gaussian", ("outliers",)),
    ("poisson", ("outliers",)),
]
each_kind = pytest.mark.parametrize(("family", "options"), KINDS, ids=str)


@pytest.mark.parametrize(
    ("families", "options"),
    [
        (list(FAMILIES), ("shocks", "initial")),
        (list(FAMILIES), ("censored",)),
        (list(FAMILIES), ("white",)),
        (list(FAMILIES), ("outliers",)),
        (["gaussian", "binomial"], ("censored", "levels")),
        (["student_t"] * 3, ("shocks", "initial", "sweeps")),
        (["student_t", "negative_binomial"], EVERY_OPTION),
    ],
    ids=str,
)
def test_the_gradient_matches_finite_differences(families, options):
    system, cells, method = general_case(families, options=options).given
    gradients, rng = general.value_and_gradient(system, cells, method)[1], np.random.default_rng(0)
    for name, array, gradient in zip(System._fields, system, gradients, strict=True):
        step = np.where(np.isfinite(array), array, 0.0) * rng.normal(size=array.shape)
        if name == "process_cov":
            step = step + step.mT
        up, down = (
            general.value_and_gradient(system._replace(**{name: array + h * step}), cells, method)[0]
            for h in (1e-5, -1e-5)
        )
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-5), name


def test_the_grid_filter_is_exact_for_normal_cells():
    system, cells, method = general_case(["gaussian"] * 2, 1, 40, options=("shocks",)).given
    assert grid_filter(system, cells).log_likelihood == pytest.approx(
        general.value_and_gradient(system, cells, method)[0]
    )


@each_kind
def test_one_factor_is_close_to_the_grid_filter(family, options, request):
    if family == "student_t":
        reason = "One pass errs by 1.3 here: docs/background/approximation.md gives this limit of Student t."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    system, cells, method = general_case([family] * 2, 1, 60, options=options).given
    exact, smoothed = grid_filter(system, cells, 301), general.beliefs(system, cells, method, smoothing=True)
    assert general.value_and_gradient(system, cells, method)[0] == pytest.approx(
        exact.log_likelihood, abs=0.3
    )
    assert np.sqrt(np.mean(((smoothed.mean[:, 0] - exact.mean) / exact.sd) ** 2)) < 0.15
    assert np.abs(smoothed.terms - exact.left_out).mean() < 0.03
    assert np.abs(smoothed.outlier - exact.outlier).max() < 0.1


@pytest.mark.lengthy
@each_kind
def test_the_particle_filter_agrees_with_the_grid_filter(family, options):
    system, cells, method = general_case([family] * 2, 1, 60, options=options).given
    exact = grid_filter(system, cells, 301)
    estimate, error = unbiased(system, cells, method, np.random.default_rng(0))
    assert error < 0.1
    assert estimate == pytest.approx(exact.log_likelihood, abs=4 * error + 0.01)


@pytest.mark.lengthy
@each_kind
def test_two_factors_are_close_to_a_plain_particle_filter(family, options):
    system, cells, method = general_case([family] * 2, 2, 24, options=options).given
    rng = np.random.default_rng(0)
    plain = np.array([bootstrap_filter(system, cells, rng, 5000) for _ in range(4)])
    noise = 3 * plain.std(ddof=1) / 2
    assert general.value_and_gradient(system, cells, method)[0] == pytest.approx(
        plain.mean(), abs=0.3 + noise
    )
    estimate, error = unbiased(system, cells, method, rng)
    assert estimate == pytest.approx(plain.mean(), abs=4 * error + noise)


@pytest.mark.parametrize("options", [(), ("outliers",), ("censored",)], ids=str)
def test_extreme_cells_give_finite_values_and_gradients(options):
    system, cells, method = general_case(list(FAMILIES), options=options).given
    cells.values[3] = [60, 60, 1e7, 1e7, 1e7]
    cells.values[4] = [-60, -60, 0, 0, 0]
    cells.trials[3:5] = 1e7
    if "censored" in options:
        cells.censored[3:5] = [[1], [-1]]
    value, gradients = general.value_and_gradient(system, cells, method)
    assert np.isfinite(value)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_a_failed_filter_gives_minus_infinity_and_no_gradient():
    case = general_case(["student_t", "poisson"])
    value, gradients = general.value_and_gradient(*case.changed(theta=-case.process.theta).given)
    assert value == -np.inf
    assert not any(gradient.any() for gradient in gradients)


@pytest.mark.parametrize("scale", [1e8, 1e40, 1e150])
def test_the_unbiased_estimate_does_not_raise_far_from_the_data(scale):
    system, cells, method = general_case(["student_t", "poisson"], options=("outliers",)).given
    estimate, _ = unbiased(
        system._replace(loadings=scale * system.loadings),
        cells,
        method,
        np.random.default_rng(0),
        particles=200,
    )
    assert not estimate > general.value_and_gradient(system, cells, method)[0]
