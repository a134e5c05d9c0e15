import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayes_oussm.graph.engines import BACKENDS
from bayes_oussm.graph.ops import Response, ResponseAdjoint
from bayes_oussm.kalman.schedule import schedule

RNG = np.random.default_rng(0)
STEPS = schedule(np.array([0, 1, 1, 2, 9.5, 0, 0.1, 3]), np.array([0, 0, 0, 0, 0, 1, 1, 1]))
HELD, JUMPS, WEIGHTS = RNG.normal(size=(3, 8, 2))
THETAS = [[[0.3, 2.0], [-1.5, 0.1]], [[0.4, 0.0], [-1.5, 0.4]], [[1e-6, 0.0], [-3e-7, 2e-6]]]


def with_gradient(engine):
    inputs = [pt.dmatrix(shape=(2, 2)), pt.dmatrix(), pt.dmatrix(), pt.dvector(), pt.lvector()]
    states = BACKENDS[engine].respond(2, *inputs)
    return pytensor.function(inputs, [states, *pytensor.grad((states * WEIGHTS).sum(), inputs[:4])])


def interpreted(engine):
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        return with_gradient(engine)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("error:.*object mode")
def test_the_ops_have_the_scans_value_and_gradient_interpreted_and_in_numba():
    scan = interpreted("scan")
    compiled = with_gradient("kernel")
    assert type(compiled.maker.linker).__name__ == "NumbaLinker"
    for function in (interpreted("kernel"), compiled):
        for theta in THETAS:
            given = (np.array(theta), HELD, JUMPS, *STEPS[:2])
            for ours, theirs in zip(function(*given), scan(*given), strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max())
    with pytest.raises(ValueError, match="disagree"):
        compiled(np.eye(2), HELD, JUMPS[:3], *STEPS[:2])


def test_an_entry_takes_the_nodes_inputs_and_returns_its_outputs():
    theta = np.array(THETAS[0])
    for op, given in (
        (Response(2), (theta, HELD, JUMPS, *STEPS[:2])),
        (ResponseAdjoint(2), (theta, HELD, JUMPS, WEIGHTS, *STEPS[:2])),
    ):
        outputs = op.make_node(*given).outputs
        results = op.entry()(*given, *op.extra_arguments)
        assert [result.shape for result in results] == [output.type.shape for output in outputs]
