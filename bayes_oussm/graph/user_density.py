"""A log density that a user wrote. PyTensor is its judge, and the machine runs it only if the two agree."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Mode
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import Apply, FunctionGraph, Variable, graph_replace
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.tensor import TensorVariable

from bayes_oussm.graph.densities import with_gradient
from bayes_oussm.graph.lowering import lower


@node_rewriter([OpFromGraph])
def _inline(_: FunctionGraph, node: Apply) -> list[Variable]:
    """PyTensor would compile an inner graph to C, whatever the mode."""
    return inline_ofg_node(node)


# PyMC's rewrites, without those that serve only a compiler. Compiling would take half a second a node.
INTERPRETED = (
    Mode("py", "fast_run")
    .including("local_check_parameter_to_ninf_switch")
    .excluding("fusion", "inplace", "BlasOpt", "cxx_only")
    .register((dfs_rewriter(_inline), 49.7))  # after the inner graphs' own rewrites
)
_LOCK = threading.Lock()  # A function of PyTensor's has one memory for all threads.


class UserDensity:
    """The log density `terms` of the variable `x`, whose shape is static."""

    def __init__(self, x: TensorVariable, terms: TensorVariable) -> None:
        terms = rewrite_pregrad(terms).astype("float64")
        gradient = pt.grad(terms.sum(), x, disconnected_inputs="ignore")
        outputs = [terms, pt.specify_shape(gradient, x.type.shape) if x.ndim else gradient]
        self._function = pytensor.function([x], outputs, mode=INTERPRETED, on_unused_input="ignore")
        self.graph, self.on_machine = self._function.maker.fgraph, False

    def at(self, point: np.ndarray) -> list[np.ndarray]:
        """PyTensor's terms and gradient."""
        with _LOCK, np.errstate(all="ignore"):
            return [np.array(result) for result in self._function(point)]

    def try_machine(self, points: Sequence[np.ndarray]) -> None:
        """Let the machine run this from now on, if it gives PyTensor's value and gradient at all `points`."""
        if not all(map(_is_plain, self.graph.apply_nodes)):
            return
        (x, *_), (terms, gradient) = self.graph.inputs, self.graph.outputs
        flat = pt.vector(shape=(points[0].size,))
        try:
            function = lower(flat, points[0].size, [terms.sum(), gradient], {x: flat.reshape(x.type.shape)})
            found = np.column_stack(function(np.reshape(points, (len(points), -1))))
            with np.errstate(all="ignore"):
                expected = np.array([np.append(value.sum(), rest) for value, rest in map(self.at, points)])
                finite = np.isfinite(expected.sum(axis=1))
        except Exception:  # If the fault is the graph's, PyTensor will raise it where it matters.
            return
        same = np.allclose(found[finite], expected[finite], rtol=1e-9, atol=1e-12)
        self.on_machine = same and bool((found[~finite, 0] == -np.inf).all())

    def __call__(self, value: TensorVariable) -> TensorVariable:
        """The sum of the terms at `value`, with the gradient that was checked."""
        x = self.graph.inputs[0]
        if self.on_machine:
            terms, gradient = graph_replace(self.graph.outputs, {x: value}, strict=False)
            return with_gradient(terms.sum(), [gradient], [value])

        @wrap_py([x.type], [pt.dscalar, x.type])
        def by_pytensor(point: np.ndarray) -> list[np.ndarray]:
            terms, gradient = self.at(point) if np.isfinite(point).all() else (np.array(-np.inf), point)
            return [np.asarray(terms.sum()), gradient]

        total, gradient = by_pytensor(value)
        return with_gradient(total, [gradient], [value])


def _is_plain(node: Apply) -> bool:
    """Whether it runs no code of the user's, and has shapes that no value can change."""
    op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
    known = type(op).__module__.startswith(("pytensor.tensor.", "pytensor.scalar.", "pymc."))
    fixed = not any(None in getattr(output.type, "shape", ()) for output in node.outputs)
    return fixed and (known or type(op).__name__ == "DeepCopyOp")
