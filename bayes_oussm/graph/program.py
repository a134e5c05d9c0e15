"""Writes instructions for `machine`, one array operation at a time.

A value is either a constant array or `Slots`: the addresses of its elements. Indexing, transposing and
broadcasting only rearrange addresses, and so cost nothing when the program runs.
"""

from __future__ import annotations

import ctypes
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import ArrayLike

from bayes_oussm.graph import machine
from bayes_oussm.graph.foreign import POINTERS
from bayes_oussm.graph.machine import INPUT, ONE, ZERO, Function
from bayes_oussm.kalman.calling import adapter
from bayes_oussm.kalman.compiling import address_of

Shape = tuple[int, ...]


class Slots(NamedTuple):
    addresses: np.ndarray

    @property
    def shape(self) -> Shape:
        return self.addresses.shape


Value = np.ndarray | Slots


class Instruction(NamedTuple):
    operation: str
    count_: int
    operands: tuple[int | np.ndarray, ...]  # An array is appended to the code, and stands for its place.
    reads: tuple[np.ndarray, ...]
    writes: slice


class Program:
    """The instructions and the constants of one function of a vector."""

    def __init__(self, size: int) -> None:
        self.input, self._end = Slots(INPUT + np.arange(size)), INPUT + size
        self._instructions: list[Instruction] = []
        self._constants: list[tuple[int, np.ndarray]] = []
        self._known: dict[bytes, int] = {}
        self._callbacks: list[Callable] = []

    def addresses(self, value: Value) -> np.ndarray:
        if isinstance(value, Slots):
            return value.addresses
        value = np.asarray(value, dtype=float)
        if ((value == 0) | (value == 1)).all():
            return np.where(value == 0, ZERO, ONE)
        return np.where(value == 0, ZERO, np.where(value == 1, ONE, self._dense(value)))

    def elementwise(self, operation: str, *values: Value) -> Slots:
        """Elements that are known to meet a zero or a one, as most in a gradient do, are not computed."""
        operands = np.broadcast_arrays(*map(self.addresses, values))
        out = np.full(operands[0].shape, -1)
        a, b = operands[0], operands[-1]
        shortcuts = {
            "add": [(a == ZERO, b), (b == ZERO, a)],
            "sub": [(b == ZERO, a)],
            "neg": [(a == ZERO, a)],
            "mul": [(a == ONE, b), (b == ONE, a), (a == ZERO, a), (b == ZERO, b)],
            "true_div": [(b == ONE, a), (a == ZERO, a)],
            "pow": [(b == ONE, a)],
            "switch": [(a == ZERO, b), (a == ONE, operands[len(operands) // 2])],
        }
        for applies, result in shortcuts.get(operation, []):
            out = np.where(applies, result, out)
        if count := int((left := out < 0).sum()):
            reads = tuple(operand[left] for operand in operands)
            out[left] = self._emit(operation, count, (reads * 2)[: max(len(reads), 2)], reads, (count,))
        return Slots(out)

    def scatter(self, value: Value, targets: np.ndarray, shape: Shape) -> Slots:
        """An array of `shape` with the sums of the elements of `value`, each sent to its flat target."""
        sources, targets = (x.ravel() for x in np.broadcast_arrays(self.addresses(value), targets))
        sources, targets, size = sources[sources != ZERO], targets[sources != ZERO], math.prod(shape)
        counts, out = np.bincount(targets, minlength=size), np.full(size, ZERO)
        out[targets] = sources
        if (summed := counts > 1).any():
            sources, targets = sources[summed[targets]], (np.cumsum(summed) - 1)[targets[summed[targets]]]
            operands = sources, targets, int(summed.sum())
            out[summed] = self._emit("scatter", len(sources), operands, (sources,), (operands[2],))
        return Slots(out.reshape(shape))

    def matmul(self, a: Value, b: Value) -> Slots:
        (rows, inner), columns = a.shape, b.shape[1]
        if inner == 1:
            return self.elementwise("mul", a, b)
        if rows > columns:  # The innermost loop runs along the result's rows, and is quick if they are long.
            return Slots(self.matmul(_transposed(b), _transposed(a)).addresses.T)
        reads = tuple(self._dense(x if isinstance(x, Slots) else x.astype(float)) for x in (a, b))
        operands = (*map(_start, reads), np.array([inner, columns]))
        return Slots(self._emit("matmul", rows, operands, reads, (rows, columns)))

    def inverse(self, matrix: Value) -> Slots:
        if (m := matrix.shape[0]) == 1:
            return self.elementwise("true_div", np.ones(()), matrix)
        factors, pivots = self._lapack("dgetrf", matrix, [m], lambda a, pivots: (m, m, a, m, pivots))
        return self._lapack("dgetri", factors, [m], lambda a, work: (m, a, m, pivots, work, m))[0]

    def eigh(self, matrix: Value) -> list[Slots]:
        """The eigenvalues and the eigenvectors, from the lower triangle."""
        if (m := matrix.shape[0]) == 1:
            return [Slots(self.addresses(matrix)[0]), Slots(np.array([[ONE]]))]
        sizes = [m, 1 + 6 * m + 2 * m * m, 3 + 5 * m]
        vectors, values, *_ = self._lapack(
            "dsyevd", matrix, sizes, lambda a, w, x, y: (*b"VL", m, a, m, w, x, sizes[1], y, sizes[2])
        )
        return [values, vectors]

    def _lapack(self, name: str, matrix: Value, sizes: list[int], arguments: Callable) -> list[Slots]:
        """What a routine leaves in a copy of the `matrix`, and in vectors of these `sizes`.

        From those, `arguments` gives all that it takes but the status.
        """
        source = self.addresses(matrix).T.ravel()
        start, new = self._allot(_digest(list(name.encode()), source), size := source.size + sum(sizes) + 1)
        copy, *vectors, status = self._split(start, [(length,) for length in (source.size, *sizes, 1)])
        given = [np.array(x) if isinstance(x, int) else x for x in arguments(copy, *vectors)]
        reads = [*map(self._dense, given), *[status.addresses] * (POINTERS - len(given))]
        routine = get_cython_function_address("scipy.linalg.cython_lapack", name)
        operands, writes = (source, routine, np.array([*map(_start, reads)])), slice(start, start + size)
        self._instructions += [Instruction("lapack", source.size, operands, (source, *reads), writes)] * new
        return [Slots(copy.addresses.reshape(matrix.shape).T), *vectors]

    def call(
        self, compiled: Any, values: Sequence[Value], extra: Sequence[int], shapes: list[Shape]
    ) -> list[Slots]:
        """The results, of these `shapes`, of an entry that takes the arrays `values` and then `extra`."""
        reads = tuple(self._dense(value) for value in values)
        if [read.ndim for read in reads] != [kind.ndim for kind in compiled.signatures[0][: len(reads)]]:
            raise TypeError(f"{compiled.__name__} takes {compiled.signatures[0]}.")
        results = self._split(self._end, shapes)
        table = [number for read in reads for number in (_start(read), *read.shape)]
        table += [*map(int, extra), *(_start(result.addresses) for result in results)]
        operands = adapter(compiled), address_of(compiled), np.array(table)
        self._emit("call", 0, operands, reads, (sum(map(math.prod, shapes)),))
        return results

    def python(self, function: Callable, values: Sequence[Value], shapes: list[Shape]) -> list[Slots]:
        """The results, of these `shapes`, of any `function` of arrays. It holds the GIL, and may raise."""
        reads = [value.addresses if isinstance(value, Slots) else None for value in values]
        results, end = self._split(self._end, shapes), self._end + sum(map(math.prod, shapes))

        def callback(address: int) -> None:
            memory = np.frombuffer((ctypes.c_double * end).from_address(address))
            arguments = [x if read is None else memory[read] for x, read in zip(values, reads, strict=True)]
            with np.errstate(all="ignore"):
                for result, array in zip(results, function(*arguments), strict=True):
                    memory[result.addresses] = array.reshape(result.shape)

        self._callbacks.append(callback)
        self._emit("python", 0, (id(callback),), tuple(x for x in reads if x is not None), (end - self._end,))
        return results

    def finished(self, results: Sequence[Value]) -> Function:
        """The function that gives all these numbers in a row, without the instructions that none needs."""
        wanted = np.concatenate([self.addresses(result).ravel() for result in results])
        needed, kept = np.zeros(self._end, bool), []
        needed[wanted] = True
        for instruction in reversed(self._instructions):
            if needed[instruction.writes].any():
                kept.append(instruction)
                for read in instruction.reads:
                    needed[read] = True
        at = machine.HEAD + machine.WIDTH * len(kept)
        code, lists = [len(kept), at], [wanted]
        for operation, count, operands, _, writes in reversed(kept):
            code += [machine.OPERATIONS.index(operation), count, writes.start]
            for operand in (*operands, 0, 0)[:3]:
                if isinstance(operand, np.ndarray):
                    at += len(lists[-1])
                    lists.append(operand)
                code.append(at if isinstance(operand, np.ndarray) else operand)
        memory = np.zeros(self._end)
        memory[ONE] = 1.0
        for start, constant in self._constants:
            memory[start : start + constant.size] = constant.ravel()
        flat = np.concatenate([code, *lists], dtype=np.intp)
        sizes, shapes = (self.input.shape[0], len(wanted) - 1), tuple(result.shape for result in results)
        return Function(machine.runner(), flat, memory, *sizes, shapes, tuple(self._callbacks))

    def _dense(self, value: Value) -> np.ndarray:
        """The addresses of a copy that lies in one piece. Integers keep their bits."""
        if isinstance(value, Slots):
            flat = value.addresses.ravel()
            if (np.diff(flat) == 1).all():
                return value.addresses
            return self._emit("copy", len(flat), (flat,), (flat,), value.shape)
        array = np.array(value, dtype=float if value.dtype.kind == "f" else np.int64, order="C").view(float)
        start, new = self._allot(_digest(array), array.size)
        self._constants += [(start, array)] * new
        return start + np.arange(array.size).reshape(array.shape)

    def _emit(self, operation: str, count: int, operands: tuple, reads: tuple, shape: Shape) -> np.ndarray:
        """The addresses of the results. An instruction that was written before is not written again."""
        size = math.prod(shape)
        start, new = self._allot(_digest(machine.OPERATIONS.index(operation), count, *operands), size)
        if new:
            self._instructions.append(
                Instruction(operation, count, operands, reads, slice(start, start + size))
            )
        return start + np.arange(size).reshape(shape)

    def _allot(self, key: bytes, size: int) -> tuple[int, bool]:
        if new := key not in self._known:
            self._known[key] = self._end
            self._end += size
        return self._known[key], new

    @staticmethod
    def _split(start: int, shapes: list[Shape]) -> list[Slots]:
        ends = np.cumsum([start, *map(math.prod, shapes)])
        return [
            Slots(np.arange(a, b).reshape(shape)) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)
        ]


def _start(addresses: np.ndarray) -> int:
    return int(addresses.flat[0]) if addresses.size else 0


def _transposed(value: Value) -> Value:
    return Slots(value.addresses.T) if isinstance(value, Slots) else value.T


def _digest(*parts: ArrayLike) -> bytes:
    digest = hashlib.blake2b()
    for part in map(np.ascontiguousarray, parts):
        digest.update(f"{part.dtype.kind}{part.size}".encode() + part.tobytes())
    return digest.digest()
