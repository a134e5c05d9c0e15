import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from systems import general_case

from bayes_oussm.graph.families import DEFINITIONS
from bayes_oussm.graph.ops import log_likelihood
from bayes_oussm.kalman import general
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.system import Cells, System

EVERY_OPTION = ("shocks", "initial", "levels", "outliers", "censored")
interpreted = pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")


def with_gradient(system, cells, engine):
    inputs = System(*(pt.tensor(shape=array.shape) for array in system))
    value = log_likelihood(inputs, cells, engine=engine)
    return pytensor.function(
        inputs, [value, *pytensor.grad(value, list(inputs), disconnected_inputs="ignore")]
    )


def assert_agrees(found, system, cells):
    value, gradients = general.value_and_gradient(system, cells)
    assert found[0] == pytest.approx(value, abs=1e-7)
    for name, ours, theirs in zip(System._fields, gradients, found[1:], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6, err_msg=name)


def test_the_scan_defines_every_family():
    assert list(DEFINITIONS) == list(FAMILIES)


@pytest.mark.parametrize(
    ("families", "options"),
    [
        pytest.param(["student_t", "poisson"], ("shocks", "initial"), id="one pass"),
        pytest.param(
            ["student_t"] * 2, ("shocks", "initial", "sweeps"), id="tracks", marks=pytest.mark.lengthy
        ),
        pytest.param(list(FAMILIES), ("shocks", "censored"), id="every family", marks=pytest.mark.slow),
        pytest.param(["gaussian", "poisson"], ("censored", "levels"), id="sweeps", marks=pytest.mark.slow),
        pytest.param(
            ["student_t", "negative_binomial"], EVERY_OPTION, id="every option", marks=pytest.mark.slow
        ),
    ],
)
def test_the_scan_has_the_kernels_value_and_gradient(families, options):
    system, cells = general_case(families, n=8, options=options)
    with interpreted:
        assert_agrees(with_gradient(system, cells, "scan")(*system), system, cells)


@pytest.mark.slow
def test_the_compiled_scan_agrees_too():
    system, cells = general_case(["student_t", "poisson"], options=("outliers",))
    assert_agrees(with_gradient(system, cells, "scan")(*system), system, cells)


@pytest.mark.slow
def test_the_scan_sweeps_when_no_cell_is_censored():
    system, cells = general_case(["poisson", "binomial"], n=6)
    swept = cells._replace(sweeps=np.ones(1, np.intp))
    assert abs(general.log_likelihood(system, swept) - general.log_likelihood(system, cells)) > 1e-5
    with interpreted:
        assert_agrees(with_gradient(system, swept, "scan")(*system), system, swept)


def test_a_failed_scan_gives_minus_infinity():
    system, cells = general_case(["gaussian", "poisson"], n=4)
    with interpreted:
        inputs = System(*(pt.tensor(shape=array.shape) for array in system))
        function = pytensor.function(
            inputs, log_likelihood(inputs, cells, engine="scan"), on_unused_input="ignore"
        )
        for name in ("theta", "noise_var", "shock_var"):
            assert function(*system._replace(**{name: -getattr(system, name)})) == -np.inf


@pytest.mark.filterwarnings("error:.*object mode")
def test_the_op_runs_the_kernel_in_numba_and_checks_shapes():
    system, cells = general_case(["student_t", "binomial"], options=("outliers", "censored"))
    values = pytensor.shared(cells.values)
    function = with_gradient(system, cells._replace(values=values), "kernel")
    assert type(function.maker.linker).__name__ == "NumbaLinker"
    assert_agrees(function(*system), system, cells)
    values.set_value(cells.values[1:])
    with pytest.raises(ValueError, match="disagree"):
        function(*system)


def test_the_op_has_the_gradient_in_values_that_are_not_counts():
    system, cells = general_case(["student_t", "poisson"])
    values, step = pt.dmatrix(), np.zeros(cells.values.shape)
    step[:, 0] = 1e-5 * np.arange(len(step)) / len(step)
    gradient = pytensor.grad(log_likelihood(system, cells._replace(values=values)), values)
    up, down = (general.log_likelihood(system, Cells(cells.values + h, *cells[1:])) for h in (step, -step))
    found = gradient.eval({values: cells.values}, mode="FAST_COMPILE")
    assert np.sum(found * step) == pytest.approx((up - down) / 2, rel=1e-5)
