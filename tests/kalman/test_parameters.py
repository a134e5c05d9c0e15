import dense
import numpy as np
import pytest
from cases import case
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_oussm as bo

processes = st.tuples(
    st.integers(1, 5), st.integers(1, 4), st.sampled_from(["general", "complex", "zero_noise"])
)
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def dense_value(params, data):
    return dense.log_likelihood(params, data.index.to_numpy(), data.to_numpy())


@seeded
@given(processes)
def test_the_canonical_form_meets_theorem_one_and_keeps_the_likelihood(process):
    params, data = case(*process)
    form = params.canonical()
    diagonal = np.diag(form.theta)
    np.testing.assert_array_equal(form.theta + form.theta.T, np.diag(2 * diagonal))
    np.testing.assert_array_equal(form.diffusion, np.eye(params.factors))
    assert (np.diff(diagonal) <= 0).all()
    assert (form.loadings[0] >= 0).all()
    assert dense_value(form, data) == pytest.approx(dense_value(params, data), rel=1e-9)


@seeded
@given(processes, st.sampled_from(["canonical", "modal"]))
def test_two_bases_of_one_process_give_one_form(process, form):
    params, _ = case(*process)
    basis = np.random.default_rng(1).normal(size=params.theta.shape)
    inverse = np.linalg.inv(basis)
    other = bo.Parameters(
        basis @ params.theta @ inverse,
        params.loadings @ inverse,
        params.noise_var,
        params.mean,
        basis @ params.diffusion @ basis.T,
    )
    for name in ("theta", "loadings", "diffusion"):
        np.testing.assert_allclose(
            getattr(getattr(other, form)(), name), getattr(getattr(params, form)(), name), atol=1e-7
        )


@seeded
@given(processes)
def test_the_modal_form_is_block_diagonal_and_keeps_the_likelihood(process):
    params, data = case(*process)
    form = params.modal()
    np.testing.assert_allclose(np.diag(form.theta), params.eigenvalues.real)
    np.testing.assert_allclose(np.diag(form.theta, 1), np.maximum(params.eigenvalues.imag[:-1], 0))
    assert not np.triu(form.theta, 2).any()
    assert dense_value(form, data) == pytest.approx(dense_value(params, data), rel=1e-9)


def test_a_defective_theta_has_a_canonical_form_but_no_modal_one():
    params, data = case(3, 2, "defective")
    assert dense_value(params.canonical(), data) == pytest.approx(dense_value(params, data), rel=1e-9)
    with pytest.raises(bo.InputError, match="all but coincide"):
        bo.Parameters([[1, 1], [0, 1]], [[1, 0]], 0.1, 0).modal()


def test_eigenvalues_are_read_as_rate_half_life_frequency_and_period():
    rates = bo.Parameters([[0.1, 2, 0], [-2, 0.1, 0], [0, 0, 0.5]], [[1, 1, 1]], 0.1, 0).rates()
    np.testing.assert_allclose(rates["rate"], [0.5, 0.1, 0.1])
    np.testing.assert_allclose(rates["frequency"], [0, 2, 2])
    np.testing.assert_allclose(rates["half_life"], [1.386294, 6.931472, 6.931472], rtol=1e-6)
    np.testing.assert_allclose(rates["period"], [np.inf, np.pi, np.pi])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta": [[1, 0], [0, -0.1]]}, "not stable"),
        ({"theta": [[1, 0]]}, "theta has shape"),
        ({"theta": [[1, np.nan], [0, 1]]}, "NaN"),
        ({"theta": np.eye(2) + 1j}, "real numbers"),
        ({"loadings": [[1, 2, 3]]}, "loadings has shape"),
        ({"noise_var": [1, 2]}, "noise_var has shape"),
        ({"noise_var": -1}, "negative"),
        ({"mean": "a"}, "real numbers"),
        ({"diffusion": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(bo.InputError, match=message):
        bo.Parameters(**{"theta": np.eye(2), "loadings": [[1, 2]], "noise_var": 1, "mean": 0} | change)
