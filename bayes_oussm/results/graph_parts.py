"""What makes up a PyTensor graph, such as a prior, for its fingerprint."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from types import FunctionType

import pymc as pm
from pymc.logprob.abstract import MeasurableOp, _logcdf, _logprob
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType


def variable_parts(variable: Variable) -> Iterator[object]:
    """Its graph; and for a distribution that of its log density, which may use values from any module."""
    outputs = [variable]
    if variable.owner is not None and isinstance(variable.owner.op, MeasurableOp):
        with suppress(Exception):  # It may have none, or only in the shape of its parameter.
            outputs.append(pm.logp(variable, variable.type(), warn_rvs=False))
    return _graph([], outputs)


def op_parts(op: Op) -> Iterator[object]:
    """Its settings and inner graph, and the code of a class that PyTensor and PyMC do not hold."""
    kind = type(op)
    yield kind
    if inner := getattr(op, "fgraph", None):
        yield list(_graph(inner.inputs, inner.outputs))
        yield getattr(op, "info", None), getattr(op, "base_rv_op", None)
    elif _in_library(kind) and hasattr(op, "__props__"):
        yield [getattr(op, name) for name in op.__props__]
    elif _in_library(kind) and hasattr(op, "impl"):  # A scalar op.
        yield str(op)
    else:
        yield vars(op)
    for base in (base for base in kind.__mro__ if not _in_library(base)):
        members = {name: getattr(member, "__func__", member) for name, member in vars(base).items()}
        yield {name: x for name, x in members.items() if isinstance(x, FunctionType) or name[0] != "_"}
    if isinstance(op, MeasurableOp) and not _in_library(kind):
        yield _logprob.dispatch(kind), _logcdf.dispatch(kind)


def _in_library(kind: type) -> bool:
    """`pm.CustomDist` makes a class for each distribution, which no module holds."""
    held = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    return held and kind.__module__.partition(".")[0] in ("pytensor", "pymc", "abc", "builtins", "typing")


def _graph(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Iterator[object]:
    """Each node once, with its inputs by their numbers."""
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def source(variable: Variable) -> object:
        if variable in numbers:
            return numbers[variable]
        numbers[variable] = len(numbers)
        if isinstance(variable.type, RandomType):  # Its state differs from run to run.
            return "generator"
        if isinstance(variable, SharedVariable):
            return str(variable.type), variable.get_value()
        return str(variable.type), variable.data if isinstance(variable, Constant) else None

    for node in toposort(outputs):
        yield node.op, [*map(source, node.inputs)]
        numbers |= {output: len(numbers) + k for k, output in enumerate(node.outputs)}
    yield [*map(source, outputs)]
