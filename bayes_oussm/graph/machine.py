"""A compiled loop that runs the instructions of `program`, without the GIL.

PyTensor's own back end takes about half a second to compile each node of each new model. This loop is
compiled once for all models, and its few microseconds a gradient vanish beside the filter's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numba import types

from bayes_oussm.graph.foreign import call_lapack, call_python
from bayes_oussm.kalman.calling import call_with_table
from bayes_oussm.kalman.compiling import address_of, caller, entry, inlined, step, unchecked

UNARY = ("copy", "neg", "abs", "sign", "sqrt", "exp", "expm1", "log", "log1p")
UNARY_SPECIAL = ("softplus", "sigmoid", "log1mexp", "sinh", "cosh", "gammaln")
BINARY = ("add", "sub", "mul", "true_div", "pow", "lt", "le", "eq")
OPERATIONS = (*UNARY, *UNARY_SPECIAL, *BINARY, "switch", "scatter", "matmul", "lapack", "call", "python")
COPY, NEG, ABS, SIGN, SQRT, EXP, EXPM1, LOG, LOG1P = range(9)
SOFTPLUS, SIGMOID, LOG1MEXP, SINH, COSH, GAMMALN = range(9, 15)
ADD, SUB, MUL, DIV, POW, LT, LE, EQ, SWITCH, SCATTER, MATMUL, LAPACK, CALL, PYTHON = range(15, 29)
# The code starts with the number of instructions, and where the list of the results' addresses is. An
# instruction is its operation, a count, its first result's address, and three operands.
HEAD, WIDTH = 2, 6
# The memory starts with these two constants, and then the input.
ZERO, ONE, INPUT = range(3)

VECTOR, MATRIX, CODE = types.float64[::1], types.float64[:, ::1], types.intp[::1]
ARGUMENTS = CODE, VECTOR, VECTOR, VECTOR
call_function = caller(types.float64(*ARGUMENTS))


@inlined
def fetch(code: np.ndarray, memory: np.ndarray, at: int) -> float:
    """The number whose address stands at `at`. Unsigned indices need no test for counting from the end."""
    return memory[np.uintp(code[np.uintp(at)])]


@step
def apply(operation: int, a: float, b: float) -> float:
    if operation == NEG:
        return -a
    if operation == ABS:
        return abs(a)
    if operation == SIGN:
        return 1.0 * (a > 0) - (a < 0)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == EXP:
        return math.exp(a)
    if operation == EXPM1:
        return math.expm1(a)
    if operation == LOG:
        return math.log(a)
    if operation == LOG1P:
        return math.log1p(a)
    if operation == SOFTPLUS:
        return max(a, 0.0) + math.log1p(math.exp(-abs(a)))
    if operation == SIGMOID:
        return 1.0 / (1.0 + math.exp(-a))
    if operation == LOG1MEXP:
        return math.log1p(-math.exp(a)) if a < -1.0 else math.log(-math.expm1(a))
    if operation == SINH:
        return math.sinh(a)
    if operation == COSH:
        return math.cosh(a)
    if operation == GAMMALN:
        return math.lgamma(a)
    if operation == DIV:
        return a / b
    if operation == POW:
        return a**b
    return 1.0 * (a < b if operation == LT else a <= b if operation == LE else a == b)


@step
def matmul(memory: np.ndarray, rows: int, inner: int, columns: int, a: int, b: int, out: int) -> None:
    for i in range(rows):
        result = memory[out + i * columns : out + (i + 1) * columns]
        for j in range(columns):
            result[j] = 0.0
        for k in range(inner):
            weight, row = memory[a + i * inner + k], memory[b + k * columns :]
            for j in range(columns):
                result[j] += weight * row[j]


def run(code: np.ndarray, memory: np.ndarray, x: np.ndarray, results: np.ndarray) -> float:
    """The first result at `x`, with the rest written to `results`; -inf unless all are finite."""
    for k in range(len(x)):
        memory[INPUT + k] = x[k]
    sound = True
    for at in range(HEAD, HEAD + WIDTH * code[0], WIDTH):
        operation, count, out = code[at], code[at + 1], code[at + 2]
        a, b, c = code[at + 3], code[at + 4], code[at + 5]
        if operation == MUL:
            for k in range(count):
                memory[np.uintp(out + k)] = fetch(code, memory, a + k) * fetch(code, memory, b + k)
        elif operation == ADD:
            for k in range(count):
                memory[np.uintp(out + k)] = fetch(code, memory, a + k) + fetch(code, memory, b + k)
        elif operation == SUB:
            for k in range(count):
                memory[np.uintp(out + k)] = fetch(code, memory, a + k) - fetch(code, memory, b + k)
        elif operation == COPY:
            for k in range(count):
                memory[np.uintp(out + k)] = fetch(code, memory, a + k)
        elif operation < SWITCH:
            for k in range(count):
                memory[out + k] = apply(operation, fetch(code, memory, a + k), fetch(code, memory, b + k))
        elif operation == SWITCH:
            for k in range(count):
                memory[out + k] = fetch(code, memory, (b if fetch(code, memory, a + k) else c) + k)
        elif operation == SCATTER:
            for k in range(c):
                memory[out + k] = 0.0
            for k in range(count):
                memory[np.uintp(out + code[np.uintp(b + k)])] += fetch(code, memory, a + k)
        elif operation == MATMUL:
            matmul(memory, count, code[c], code[c + 1], a, b, out)
        elif operation == CALL:
            call_with_table(a, (b, code[c:], memory))
        elif operation == PYTHON:
            call_python(a, memory.ctypes.data)
        else:  # LAPACK works in place, and complains aloud of numbers whose squares overflow.
            for k in range(count):
                memory[np.uintp(out + k)] = number = fetch(code, memory, a + k)
                sound &= abs(number) < 1e150
            sound = sound and call_lapack(b, memory, code[c:]) == 0
    value = check = fetch(code, memory, code[1])
    for k in range(len(results)):
        results[k] = fetch(code, memory, code[1] + 1 + k)
        check += results[k]
    return value if sound and math.isfinite(check) else -np.inf


def run_each(
    address: int,
    code: np.ndarray,
    memory: np.ndarray,
    xs: np.ndarray,
    values: np.ndarray,
    results: np.ndarray,
) -> None:
    for k in range(len(xs)):
        values[k] = call_function(address, (code, memory, xs[k], results[k]))


@cache
def runner() -> int:
    """The address of `run`."""
    return address_of(entry(run, *ARGUMENTS))


@cache
def _each() -> Callable:
    return unchecked(entry(run_each, types.intp, CODE, VECTOR, MATRIX, VECTOR, MATRIX))


@dataclass(frozen=True, eq=False)
class Function:
    """Compiled code with the signature of `run`, and its data: from a vector to a number and a vector.

    For a density, those are its logarithm and the gradient. Each thread needs a `copy` of its own.
    """

    address: int
    code: np.ndarray
    memory: np.ndarray
    inputs: int
    results: int
    shapes: tuple[tuple[int, ...], ...] = ()  # of the number, and of the arrays that make up the vector
    callbacks: tuple[Callable, ...] = ()  # The code holds only their addresses.

    def copy(self) -> Function:
        return replace(self, memory=self.memory.copy())

    def holding(self, values: np.ndarray) -> Function:
        """A copy with these `values` of the `held` input of `lower`, which follows the vector in memory."""
        function = self.copy()
        function.memory[INPUT + self.inputs :][: values.size] = values.ravel()
        return function

    def __call__(self, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """At one vector, or at each row of a matrix."""
        xs = np.array(x, dtype=float, order="C").reshape(-1, self.inputs)
        values, results = np.empty(len(xs)), np.empty((len(xs), self.results))
        _each()(self.address, self.code, self.memory, xs, values, results)
        return (float(values[0]), results[0]) if np.ndim(x) == 1 else (values, results)
