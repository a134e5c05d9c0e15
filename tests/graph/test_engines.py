import dense
import numpy as np
import pandas as pd
import pytensor
import pytest
from cases import KINDS, case
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

import bayes_oussm as bo
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.graph.ops import KernelLogLikelihood
from bayes_oussm.graph.scan import scan_terms, symbolic_arguments
from bayes_oussm.kalman.kernel import kernel
from bayes_oussm.model.state_space import process_of
from bayes_oussm.results.known_parameters import _compiled_scan, _prepared


def with_gradient(log_likelihood):
    inputs = symbolic_arguments()
    value = log_likelihood(*inputs)
    return pytensor.function(inputs, [value, *pytensor.grad(value, inputs[:6])])


def arguments(params, data):
    point, rows, _ = _prepared(params, data)
    return tuple(
        map(np.ascontiguousarray, process_of(rows, point).plain_arguments(rows.schedule, rows.values))
    )


@pytest.fixture(scope="module")
def scan():
    """Interpreted: Numba takes minutes to compile this gradient. The lengthy tests run the value compiled."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        return with_gradient(lambda *inputs: scan_terms(*inputs).sum())


@pytest.fixture(scope="module", params=["interpreted", pytest.param("compiled", marks=pytest.mark.lengthy)])
def scan_engine(request):
    """The function behind `engine="scan"`."""
    flags = {"cxx": "", "mode": "FAST_COMPILE"} if request.param == "interpreted" else {}
    _compiled_scan.cache_clear()
    with pytensor.config.change_flags(**flags):
        function = _compiled_scan()
    yield function
    _compiled_scan.cache_clear()


@pytest.mark.lengthy
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", range(1, 7))
def test_the_scan_has_the_dense_value_and_the_kernels_gradient(scan, m, kind):
    for p in range(1, 7):
        params, data = case(m, p, kind)
        value, *gradients = scan(*arguments(params, data))
        assert value == pytest.approx(
            dense.log_likelihood(params, data.index.to_numpy(), data.to_numpy()), rel=1e-8
        )
        for ours, theirs in zip(kernel(m)(*arguments(params, data), True)[1:], gradients, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.lengthy
def test_a_fit_calls_the_scan_as_a_function_of_pytensors_own_mode():
    """An op that holds the scan as an inner graph would interpret it, a hundred times as slowly."""
    model = bo.OUSSM(case(2, 2, "general")[1].iloc[7:18], 2)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        ours, theirs = (PosteriorSpace(model, sampled=True, engine=name) for name in ("scan", "kernel"))
        x = np.random.default_rng(0).normal(0, 0.3, ours.size)
        for found, expected in zip(ours.posterior(x), theirs.posterior(x), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    ops = [node.op for node in toposort([ours.value])]
    assert not [op for op in ops if isinstance(op, Scan)]
    assert not [
        x for op in ops if hasattr(op, "fgraph") for x in op.fgraph.apply_nodes if isinstance(x.op, Scan)
    ]


def test_both_engines_give_the_same_terms(scan_engine):
    params, data = case(3, 2, "complex")
    terms = bo.log_likelihood(params, data, "scan", per_time=True)
    np.testing.assert_allclose(terms, bo.log_likelihood(params, data, per_time=True), rtol=1e-9, atol=1e-12)
    assert bo.log_likelihood(params, data, engine="scan") == pytest.approx(terms.sum())


@pytest.mark.parametrize(
    "change", [{0: -np.eye(2)}, {0: np.zeros((2, 2))}, {0: np.full((2, 2), np.nan)}, {3: np.zeros(4)}]
)
def test_a_failed_scan_gives_minus_infinity(scan_engine, change):
    if not np.any(change.get(0, 1)) and type(scan_engine.maker.linker).__name__ != "NumbaLinker":
        pytest.skip("PyTensor's interpreted solve gives NaN of the wrong shape for a singular matrix.")
    given = arguments(*case(2, 4, "general"))
    for array in change.values():
        array.flags.writeable = False  # As in Parameters. Numba would compile anew for a writable one.
    assert (scan_engine(*(change.get(k, x) for k, x in enumerate(given))) == -np.inf).all()


@pytest.mark.parametrize("engine", ["kernel", "scan"])
def test_subjects_add_up_and_may_have_one_row(scan_engine, engine):
    params, data = case(2, 3, "complex")
    parts = {"b": data, "a": data.iloc[[2]], "c": data.iloc[1:9] + 1}
    together = pd.concat([part.assign(who=name) for name, part in parts.items()])
    expected = sum(
        dense.log_likelihood(params, part.index.to_numpy(), part.to_numpy()) for part in parts.values()
    )
    observations = bo.OUSSM(together, 1, subject="who").data
    assert bo.log_likelihood(params, observations, engine) == pytest.approx(expected, rel=1e-9)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("error:.*object mode")
def test_the_op_runs_the_kernel_in_numba_and_checks_shapes():
    function, given = (
        with_gradient(lambda *inputs: KernelLogLikelihood(2)(*inputs)[0]),
        arguments(*case(2, 3, "complex")),
    )
    assert type(function.maker.linker).__name__ == "NumbaLinker"
    for ours, theirs in zip(function(*given), kernel(2)(*given, True), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    with pytest.raises(ValueError, match="disagree"):
        function(*given[:3], np.ones(2), *given[4:])
