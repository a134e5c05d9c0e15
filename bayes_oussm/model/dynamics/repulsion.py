"""Standard normals whose neighbours repel: their density times the gaps between the sorted values.

These are the logs of Θ's diagonal under the default prior, before their scale and centre.
"""

import math
from functools import cache

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor

# Each is accepted with a chance above 0.4 at any allowed size, so that all fail less than once in 1e22.
PROPOSALS = 100


@cache
def log_normaliser(m: int) -> float:
    """The log of ∫ exp(-Σ x² / 2) Π gaps dx over m sorted values, taken one value at a time."""
    x, width = np.linspace(-10, 10, 200_001, retstep=True)
    highest = normal = np.exp(-(x**2) / 2)
    for _ in range(m - 1):
        below = np.cumsum(highest)
        highest = normal * (np.cumsum(below) - below) * width**2
    return math.log(highest.sum() * width)


@cache
def _typical(m: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaps near their means, and the (m - 1, m) matrix from gaps to decreasing values that sum to zero."""
    steps, gaps = np.tri(m - 1, m), np.ones(m - 1)
    steps -= steps.mean(axis=1, keepdims=True)
    for _ in range(30):
        gaps = np.sqrt(2 * gaps / (steps @ steps.T @ gaps))
    return gaps, steps


def from_noise(
    m: int, gamma: ArrayOrTensor, exponential: ArrayOrTensor, normal: ArrayOrTensor
) -> ArrayOrTensor:
    """One draw, in decreasing order, for arrays and for tensors alike.

    The normal log density lies below its tangent at the typical gaps, and under that tangent the gaps are
    independent gammas. So rejection is exact. It takes standard variates: `gamma` with a shape parameter of
    2, as (PROPOSALS, m - 1); `exponential`, as (PROPOSALS,); and one `normal`.
    """
    typical, steps = _typical(m)
    gaps = gamma / (steps @ steps.T @ typical)
    shortfall = (((gaps - typical) @ steps) ** 2).sum(axis=1) / 2
    return gaps[(exponential > shortfall).argmax()] @ steps + normal / math.sqrt(m)
