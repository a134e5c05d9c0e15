"""Linear algebra in place, on arrays whose last axis is padded with zeros to whole SIMD vectors.

Unlike the types of `small`, one compiled loop serves every size.
"""

import math

import numpy as np

from bayes_oussm.kalman.compiling import compact, inlined, routine
from bayes_oussm.kalman.memory import empty
from bayes_oussm.kalman.small import total
from bayes_oussm.kalman.stacks import WIDE, WIDTH, add_to, put, vector_at, zero_vector

_SHIFT = WIDTH.bit_length() - 1


@inlined
def padded(length: int) -> int:
    return -(-length // WIDTH) * WIDTH


@inlined
def blocks(length: int) -> int:
    """How many whole vectors. Unlike a division, the shift need not allow for a negative length."""
    return length >> _SHIFT


@inlined
def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An array whose SIMD vectors each lie within one cache line."""
    size = 1
    for length in shape:
        size *= length
    room = empty((size + WIDTH,))
    first = -(np.intp(room.ctypes.data) // 8) % WIDTH
    return room[first : first + size].reshape(shape)


@inlined
def zeros(shape: tuple[int, ...]) -> np.ndarray:
    array = aligned(shape)
    array.fill(0.0)
    return array


@compact
def clear(target: np.ndarray) -> None:
    for block in range(blocks(target.size)):
        put(target, block, zero_vector(WIDE))


@compact
def copy(target: np.ndarray, source: np.ndarray) -> None:
    for block in range(blocks(target.size)):
        put(target, block, vector_at(WIDE, source, block))


@compact
def dot(a: np.ndarray, b: np.ndarray) -> float:
    found = zero_vector(WIDE)
    for block in range(blocks(a.size)):
        found = found + vector_at(WIDE, a, block) * vector_at(WIDE, b, block)
    return total(found)


@compact
def add_scaled(target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for block in range(blocks(target.size)):
        add_to(target, block, scale * vector_at(WIDE, source, block))


@compact
def set_scaled(target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for block in range(blocks(target.size)):
        put(target, block, scale * vector_at(WIDE, source, block))


@compact
def scale_columns(target: np.ndarray, scales: np.ndarray, source: np.ndarray) -> None:
    """Each row of `target` = scales * that of `source`."""
    count = blocks(scales.size)
    for j in range(len(target)):
        for block in range(count):
            at = j * count + block
            put(target, at, vector_at(WIDE, scales, block) * vector_at(WIDE, source, at))


@compact
def dot_columns(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """target = (a * b).sum(axis=0)."""
    count = blocks(target.size)
    for block in range(count):
        found = zero_vector(WIDE)
        for j in range(len(a)):
            found = found + vector_at(WIDE, a, j * count + block) * vector_at(WIDE, b, j * count + block)
        put(target, block, found)


@compact
def multiply(target: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """target = weights @ rows, two blocks at a time so that their sums overlap."""
    count = blocks(target.size)
    for block in range(0, count, 2):
        one, other, second = zero_vector(WIDE), zero_vector(WIDE), min(block + 1, count - 1)
        for j in range(len(rows)):
            one = one + weights[j] * vector_at(WIDE, rows, j * count + block)
            other = other + weights[j] * vector_at(WIDE, rows, j * count + second)
        put(target, second, other)
        put(target, block, one)


@routine
def product(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """target = left @ right, three rows at a time so that each load serves several sums."""
    count, size = blocks(target.shape[1]), len(target)
    for a in range(0, size, 3):
        b, c = min(a + 1, size - 1), min(a + 2, size - 1)
        first, second, third = left[a], left[b], left[c]
        for block in range(count):
            x, y, z = zero_vector(WIDE), zero_vector(WIDE), zero_vector(WIDE)
            for j in range(len(right)):
                row = vector_at(WIDE, right, j * count + block)
                x, y, z = x + first[j] * row, y + second[j] * row, z + third[j] * row
            put(target, a * count + block, x)
            put(target, b * count + block, y)
            put(target, c * count + block, z)


@routine
def dots(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """target = left @ right.T, in tiles of three by three."""
    count, last, other_last = blocks(left.shape[1]), len(left) - 1, len(right) - 1
    for a in range(0, last + 1, 3):
        b, c = min(a + 1, last), min(a + 2, last)
        for j in range(0, other_last + 1, 3):
            k, m = min(j + 1, other_last), min(j + 2, other_last)
            aj = ak = am = bj = bk = bm = cj = ck = cm = zero_vector(WIDE)
            for block in range(count):
                x, y = vector_at(WIDE, right, j * count + block), vector_at(WIDE, right, k * count + block)
                z, row = vector_at(WIDE, right, m * count + block), vector_at(WIDE, left, a * count + block)
                aj, ak, am = aj + row * x, ak + row * y, am + row * z
                row = vector_at(WIDE, left, b * count + block)
                bj, bk, bm = bj + row * x, bk + row * y, bm + row * z
                row = vector_at(WIDE, left, c * count + block)
                cj, ck, cm = cj + row * x, ck + row * y, cm + row * z
            target[a, j], target[a, k], target[a, m] = total(aj), total(ak), total(am)
            target[b, j], target[b, k], target[b, m] = total(bj), total(bk), total(bm)
            target[c, j], target[c, k], target[c, m] = total(cj), total(ck), total(cm)


@compact
def add_outer(rows: np.ndarray, scale: float, left: np.ndarray, right: np.ndarray) -> None:
    count = blocks(right.size)
    for block in range(count):
        scaled = scale * vector_at(WIDE, right, block)
        for j in range(len(rows)):
            add_to(rows, j * count + block, left[j] * scaled)


@compact
def symmetrise(matrix: np.ndarray) -> None:
    for j in range(len(matrix)):
        for k in range(j):
            matrix[j, k] = matrix[k, j] = 0.5 * (matrix[j, k] + matrix[k, j])


@routine
def factorise(cov: np.ndarray, floors: np.ndarray, factor: np.ndarray) -> None:
    """cov = L D Lᵀ. Row j of `factor` gets column j of L, with 1 / D on the diagonal.

    A part with no more variance left than its floor gets no weight.
    """
    size, count = len(cov), blocks(cov.shape[1])
    copy(factor, cov)
    for j in range(size):
        inverse = 1.0 / factor[j, j] if factor[j, j] > floors[j] else 0.0
        for k in range(j + 1, size):
            weight = -inverse * factor[j, k]
            for block in range(blocks(k), count):
                add_to(factor, k * count + block, weight * vector_at(WIDE, factor, j * count + block))
        set_scaled(factor[j], inverse, factor[j])
        factor[j, j] = inverse


@routine
def solve(factor: np.ndarray, rows: np.ndarray, work: np.ndarray) -> None:
    """Multiply `rows` in place by the inverse of the covariance. `work` needs a vector for each column."""
    size = len(factor)
    for first in range(0, len(rows), WIDTH):
        lanes = min(WIDTH, len(rows) - first)
        clear(work[:size])
        for row in range(lanes):
            for j in range(size):
                work[j, row] = rows[first + row, j]
        count = blocks(work.shape[1])
        for j in range(size):
            known = vector_at(WIDE, work, j * count)
            for k in range(j + 1, size):
                add_to(work, k * count, -factor[j, k] * known)
        for back in range(size):
            j = size - 1 - back
            value = factor[j, j] * vector_at(WIDE, work, j * count)
            for k in range(size - 1, j, -1):
                value = value - factor[j, k] * vector_at(WIDE, work, k * count)
            put(work, j * count, value)
        for row in range(lanes):
            for j in range(size):
                rows[first + row, j] = work[j, row]


@compact
def eliminate(target: np.ndarray, matrix: np.ndarray, j: int, pivot: int, scale: float, first: int) -> None:
    """Do to `target`, from its `first` block on, the row operations that clear column j of `matrix`."""
    count = blocks(target.shape[1])
    for back in range(count - first):  # The block with column j goes last, since all need that.
        block = count - 1 - back
        row = scale * vector_at(WIDE, target, pivot * count + block)
        for k in range(len(target)):
            add_to(target, k * count + block, -matrix[k, j] * row)
        put(target, pivot * count + block, vector_at(WIDE, target, j * count + block))
        put(target, j * count + block, row)


@routine
def invert(matrix: np.ndarray, inverse: np.ndarray) -> float:
    """By Gauss-Jordan elimination with partial pivoting, which spoils `matrix`. It returns log |det|."""
    size, log_determinant = len(matrix), 0.0
    clear(inverse)
    for j in range(size):
        inverse[j, j] = 1.0
    for j in range(size):
        best = j
        for k in range(j + 1, size):
            best = k if abs(matrix[k, j]) > abs(matrix[best, j]) else best
        scale = 1.0 / matrix[best, j]
        log_determinant -= math.log(abs(scale))
        eliminate(inverse, matrix, j, best, scale, 0)
        eliminate(matrix, matrix, j, best, scale, blocks(j))
    return log_determinant
