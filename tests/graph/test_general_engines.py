import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from systems import general_case

from bayes_oussm.graph.engines import log_likelihood
from bayes_oussm.graph.families import DEFINITIONS
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.methods import Method

EVERY_OPTION = ("shocks", "initial", "levels", "outliers", "censored")


def interpreted():
    """A new one each time: one that is entered twice never restores the mode."""
    return pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")


def arrays_of(case):
    return {name: array for name, array in case.process._asdict().items() if array is not None}


def with_gradient(case, engine, *, gradient=True):
    """A function of the process's arrays and then the gaps."""
    inputs = {name: pt.tensor(shape=array.shape) for name, array in arrays_of(case).items()}
    gaps = pt.tensor(shape=case.schedule.gaps.shape)
    parts = case.process._replace(**inputs), case.schedule._replace(gaps=gaps), case.cells, case.method
    value, inputs = (
        log_likelihood(*parts, engine, censoring=case.cells.censored.any()),
        [*inputs.values(), gaps],
    )
    gradients = pytensor.grad(value, inputs, disconnected_inputs="ignore") if gradient else []
    return pytensor.function(inputs, [value, *gradients], on_unused_input="ignore")


def called(function, case):
    return function(*arrays_of(case).values(), case.schedule.gaps)


def assert_agrees(found, case):
    with interpreted():
        value, *gradients = called(with_gradient(case, "kernel"), case)
    assert value == pytest.approx(case.log_likelihood(), abs=1e-10)
    assert found[0] == pytest.approx(value, abs=1e-7)
    for name, ours, theirs in zip([*arrays_of(case), "gaps"], gradients, found[1:], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6, err_msg=name)


def test_the_scan_defines_every_family():
    assert list(DEFINITIONS) == list(FAMILIES)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("families", "options"),
    [
        pytest.param(["student_t", "poisson"], ("shocks", "initial", "white"), id="assumed density"),
        pytest.param(["student_t"] * 2, ("shocks", "initial", "sweeps"), id="scale mixture"),
        pytest.param(list(FAMILIES), ("shocks", "censored"), id="every family"),
        pytest.param(["gaussian", "poisson"], ("censored", "levels"), id="expectation propagation"),
        pytest.param(["student_t", "negative_binomial"], EVERY_OPTION, id="every option"),
    ],
)
def test_the_scan_has_the_kernels_value_and_gradient(families, options):
    case = general_case(families, n=8, options=options)
    with interpreted():
        assert_agrees(called(with_gradient(case, "scan"), case), case)


@pytest.mark.slow
def test_the_compiled_scan_agrees_too():
    """Numba takes six minutes to compile the graph that the lengthy tests interpret."""
    case = general_case(["student_t", "poisson"], options=("outliers",))
    assert_agrees(called(with_gradient(case, "scan"), case), case)


@pytest.mark.lengthy
def test_the_scan_sweeps_when_no_cell_is_censored():
    case = general_case(["poisson", "binomial"], n=6)
    swept = case._replace(method=Method.EXPECTATION_PROPAGATION)
    assert abs(swept.log_likelihood() - case.log_likelihood()) > 1e-5
    with interpreted():
        assert_agrees(called(with_gradient(swept, "scan"), swept), swept)


@pytest.mark.lengthy
def test_a_failed_scan_gives_minus_infinity():
    case = general_case(["gaussian", "poisson"], n=4)
    with interpreted():
        function = with_gradient(case, "scan", gradient=False)
        for name in ("theta", "noise_var"):
            assert called(function, case.changed(**{name: -getattr(case.process, name)})) == [-np.inf]


@pytest.mark.lengthy
@pytest.mark.filterwarnings("error:.*object mode")
def test_the_op_runs_the_kernel_in_numba_and_checks_shapes():
    case = general_case(["student_t", "binomial"], options=("outliers", "censored"))
    values = pytensor.shared(case.cells.values)
    function = with_gradient(case._replace(cells=case.cells._replace(values=values)), "kernel")
    assert type(function.maker.linker).__name__ == "NumbaLinker"
    assert_agrees(called(function, case), case)
    values.set_value(case.cells.values[1:])
    with pytest.raises(ValueError, match="disagree"):
        called(function, case)


def test_the_op_has_the_gradient_in_values_that_are_not_counts():
    case = general_case(["student_t", "poisson"])
    values, step, cells = pt.dmatrix(), np.zeros(case.cells.values.shape), case.cells
    step[:, 0] = 1e-5 * np.arange(len(step)) / len(step)
    value = log_likelihood(*case[:2], cells._replace(values=values), case.method, "kernel", censoring=False)
    up, down = (
        case._replace(cells=cells._replace(values=cells.values + h)).log_likelihood() for h in (step, -step)
    )
    found = pytensor.grad(value, values).eval({values: cells.values}, mode="FAST_COMPILE")
    assert np.sum(found * step) == pytest.approx((up - down) / 2, rel=1e-5)
