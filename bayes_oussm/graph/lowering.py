"""From a PyTensor graph to a `machine.Function`, for known shapes.

What does not depend on the input is computed at once. An op that the machine lacks runs in Python. The
machine rewrites nothing, so a graph that a user wrote comes here only through `user_density`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import as_tensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import unflatten_index_variables

from bayes_oussm.graph.machine import BINARY, UNARY, UNARY_SPECIAL, Function
from bayes_oussm.graph.program import Program, Slots, Value

# Ops that only move elements: what they do to the addresses of their first input, given the other inputs.
_MOVES: dict[str, Callable[..., Any]] = {
    "DimShuffle": lambda op, x: x.transpose([*op.shuffle, *op.drop]).reshape(
        [1 if axis == "x" else x.shape[axis] for axis in op.new_order]
    ),
    "Reshape": lambda op, x, shape: x.reshape(shape),
    "Alloc": lambda op, x, *shape: np.broadcast_to(x, shape),
    "ExtractDiag": lambda op, x: x.diagonal(op.offset, op.axis1, op.axis2),
    **dict.fromkeys(
        ("Subtensor", "AdvancedSubtensor"), lambda op, x, *at: x[unflatten_index_variables(at, op.idx_list)]
    ),
    **dict.fromkeys(
        ("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DisconnectedGrad", "DeepCopyOp"),
        lambda op, x, *_: x,
    ),
}
# The machine computes in doubles, which neither round nor overflow as narrower types do.
_WIDE = ("float64", "int64")


def lower(
    x: Variable,
    size: int,
    results: Sequence[Any],
    givens: Mapping[Variable, Any] = {},
    held: Variable | None = None,
) -> Function:
    """The `results`, of which the first is a scalar, as a function of the vector `x`.

    Their other inputs are in `givens`, as constants or as graphs of `x`. One more may be `held`: an array
    whose type tells its shape, and which is NaN until `Function.holding` sets it.
    """
    shape = (0,) if held is None else held.type.shape
    program = Program(size + math.prod(shape))
    first, rest = np.split(program.input.addresses, [size])
    known: dict[Variable, Any] = {x: Slots(first)} | (
        {} if held is None else {held: Slots(rest.reshape(shape))}
    )
    known.update(zip(givens, _walk(program, known, [*map(as_tensor, givens.values())]), strict=True))
    function = program.finished(_walk(program, known, [*map(as_tensor, results)]))
    function.memory[rest] = np.nan
    return replace(function, inputs=size)


def evaluate(tensor: Any) -> np.ndarray:
    """The value of a graph of constants, without compiling it."""
    return np.asarray(_walk(Program(0), {}, [as_tensor(tensor)])[0])


def _walk(program: Program, known: dict[Variable, Any], outputs: Sequence[Variable]) -> list[Value]:
    def value(variable: Variable) -> Any:
        if variable in known:
            return known[variable]
        if isinstance(variable, Constant | SharedVariable):
            data = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
            return np.asarray(data) if hasattr(variable.type, "dtype") else data
        raise ValueError(f"The graph depends on {variable}, which has no value.")

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(known)):
            known.update(zip(node.outputs, _node(program, node, [*map(value, node.inputs)]), strict=True))
    return [*map(value, outputs)]


def _node(program: Program, node: Apply, inputs: list[Any]) -> Sequence[Value]:
    op = node.op
    if isinstance(op, Blockwise) and not op.batch_ndim(node):
        return _node(program, op.core_op.make_node(*node.inputs), inputs)
    if isinstance(op, OpFromGraph) and not any(isinstance(inner.op, Scan) for inner in op.fgraph.apply_nodes):
        return _walk(program, dict(zip(op.inner_inputs, inputs, strict=True)), op.inner_outputs)
    name, moving = type(op).__name__, [isinstance(x, Slots) for x in inputs]
    if name in ("Shape", "Shape_i"):
        return [np.array(inputs[0].shape if name == "Shape" else inputs[0].shape[op.i], dtype=np.int64)]
    if not any(moving):
        return _perform(node, *inputs)
    if isinstance(op, Elemwise):
        results = _elementwise(program, node, inputs)
    elif name in _MOVES and not any(moving[1:]):
        results = [Slots(np.asarray(_MOVES[name](op, inputs[0].addresses, *inputs[1:])))]
    else:
        results = _arithmetic(program, name, node, inputs)
    if results is not None:
        return results
    if hasattr(op, "entry"):
        shapes = op.infer_shape(node, [x.shape for x in inputs])
        return program.call(op.entry(), inputs, op.extra_arguments, shapes)
    return program.python(partial(_perform, node), inputs, _shapes(node, inputs))


def _elementwise(program: Program, node: Apply, inputs: list[Value]) -> list[Value] | None:
    name, apply = type(node.op.scalar_op).__name__.lower(), program.elementwise
    first, last, dtype = inputs[0], inputs[-1], node.outputs[0].dtype
    if name == "second":
        shape = np.broadcast_shapes(first.shape, last.shape)
        if isinstance(last, Slots):
            return [Slots(np.broadcast_to(last.addresses, shape))]
        return [np.broadcast_to(last, shape)]
    if name in ("identity", "conj") or (name == "cast" and np.can_cast(node.inputs[0].dtype, dtype)):
        return [first]
    if name in ("lt", "le", "eq", "switch"):
        return [apply(name, *inputs)]
    if name in ("gt", "ge"):
        return [apply(name.replace("g", "l"), last, first)]
    if name == "isinf":
        return [apply("eq", apply("abs", first), np.array(np.inf))]
    if name in ("neq", "isnan"):
        return [apply("eq", apply("eq", first, last), np.zeros(()))]
    if dtype == "bool" and name in ("and", "mul"):
        return [reduce(partial(apply, "mul"), inputs)]
    if dtype == "bool" and name == "or":
        return [apply("sign", reduce(partial(apply, "add"), inputs))]
    if dtype == "bool" and name == "invert":
        return [apply("eq", first, np.zeros(()))]
    if dtype not in _WIDE:
        return None
    if name == "sqr" or (name == "pow" and isinstance(last, np.ndarray) and last.size == 1 and last == 2):
        return [apply("mul", first, first)]
    if name in ("reciprocal", "truediv"):
        return [apply("true_div", first if name == "truediv" else np.ones(()), last)]
    if name in BINARY:
        return [reduce(partial(apply, name), inputs)]
    return [apply(name, *inputs)] if name in (*UNARY, *UNARY_SPECIAL) else None


def _arithmetic(program: Program, name: str, node: Apply, inputs: list[Any]) -> list[Value] | None:
    op, first = node.op, inputs[0]
    if name in ("MakeVector", "Join"):
        parts = [*map(program.addresses, inputs)]
        return [Slots(np.concatenate(parts, op.axis) if name == "Join" else np.array(parts))]
    if name == "Split" and not isinstance(inputs[-1], Slots):
        return [*map(Slots, np.split(first.addresses, np.cumsum(inputs[-1])[:-1], op.axis))]
    if name not in ("All", "Any") and getattr(node.outputs[0], "dtype", None) not in _WIDE:
        return None
    if name in ("IncSubtensor", "AdvancedIncSubtensor") and not any(isinstance(x, Slots) for x in inputs[2:]):
        at, out = unflatten_index_variables(inputs[2:], op.idx_list), program.addresses(first).copy()
        if op.set_instead_of_inc:
            out[at] = program.addresses(inputs[1])
            return [Slots(out)]
        if getattr(op, "ignore_duplicates", False):
            return None
        added = program.scatter(inputs[1], np.arange(out.size).reshape(out.shape)[at], out.shape)
        return [program.elementwise("add", first, added)]
    if name in ("Sum", "All", "Any"):
        axes = range(len(first.shape)) if op.axis is None else op.axis
        kept = [1 if axis in axes else length for axis, length in enumerate(first.shape)]
        shape = tuple(length for axis, length in enumerate(first.shape) if axis not in axes)
        terms = first if name == "Sum" else program.elementwise("eq", first, np.zeros(()))
        total = program.scatter(terms, np.arange(math.prod(kept)).reshape(kept), shape)
        if name == "Sum":
            return [total]
        zeros = 0 if name == "All" else math.prod(first.shape) // math.prod(shape)
        return [program.elementwise("eq" if name == "All" else "lt", total, np.array(zeros))]
    if name == "Dot":
        return [program.matmul(*inputs)]
    if name == "MatrixInverse":
        return [program.inverse(first)]
    if name == "Eigh" and len(inputs) == 1 and op.lower:
        return [*program.eigh(first)]
    if name == "CheckParameterValue":  # As PyMC compiles it.
        holds = reduce(partial(program.elementwise, "mul"), inputs[1:])
        return [program.elementwise("switch", holds, first, np.array(-np.inf))]
    return None


def _perform(node: Apply, *inputs: Any) -> list[Any]:
    """The node's outputs by PyTensor, or by NumPy where that is quicker."""
    op = node.op
    typed = [
        np.asarray(x, dtype=variable.type.dtype) if hasattr(variable.type, "dtype") else x
        for x, variable in zip(inputs, node.inputs, strict=True)
    ]
    if isinstance(op, Elemwise):
        name, arity, _ = getattr(op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
        if hasattr(np, name):  # NumPy would take the reciprocal of an integer as an integer.
            wide = [x.astype(np.promote_types(x.dtype, node.outputs[0].dtype), copy=False) for x in typed]
            result = reduce(getattr(np, name), wide) if arity == 2 else getattr(np, name)(*wide)
            return [np.asarray(result, dtype=node.outputs[0].dtype)]
        if type(op.scalar_op).__name__ in ("Second", "Cast", "Identity"):
            return [np.asarray(np.broadcast_arrays(*typed)[-1], dtype=node.outputs[0].dtype)]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, typed, storage)
    return [np.asarray(cell[0]) for cell in storage]


def _shapes(node: Apply, inputs: list[Any]) -> list[tuple[int, ...]]:
    """Those of the node's outputs, from their types or else from a trial, which also compiles a scan."""
    if isinstance(node.op, Elemwise):
        return [np.broadcast_shapes(*(x.shape for x in inputs))] * len(node.outputs)
    if not (isinstance(node.op, OpFromGraph) or any(None in output.type.shape for output in node.outputs)):
        return [output.type.shape for output in node.outputs]
    trial = [np.ones(x.shape) if isinstance(x, Slots) else x for x in inputs]
    return [result.shape for result in _perform(node, *trial)]
