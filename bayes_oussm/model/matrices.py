"""Symmetric and skew-symmetric matrices from their free entries, for arrays and tensors alike."""

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor


def entries(rows: np.ndarray, columns: np.ndarray) -> list[str]:
    """Labels such as "1,2"."""
    return [f"{j + 1},{k + 1}" for j, k in zip(rows, columns, strict=True)]


def skew_of(m: int, above: ArrayOrTensor | None) -> ArrayOrTensor:
    """The skew-symmetric matrix with these entries `above` its diagonal, or zero for None."""
    if above is None:
        return np.zeros((m, m))
    positions = np.zeros((m, m), int)
    positions[np.triu_indices(m, 1)] = np.arange(m * (m - 1) // 2)
    return above[positions + positions.T] * (np.tri(m).T - np.tri(m))


def symmetric_of(m: int, lower: ArrayOrTensor) -> ArrayOrTensor:
    """The symmetric matrix with these entries in its `lower` triangle."""
    positions = np.zeros((m, m), int)
    positions[np.tril_indices(m)] = np.arange(m * (m + 1) // 2)
    return lower[np.maximum(positions, positions.T)]


def lower_of(m: int, below: ArrayOrTensor) -> ArrayOrTensor:
    """The matrix, or the stack, with these entries `below` its diagonal and zero elsewhere."""
    positions = np.zeros((m, m), int)
    positions[np.tril_indices(m, -1)] = np.arange(m * (m - 1) // 2)
    return below[..., positions] * np.tri(m, k=-1)


def symmetric_part(matrix: ArrayOrTensor) -> ArrayOrTensor:
    return (matrix + matrix.mT) / 2
