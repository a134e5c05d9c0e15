"""Short Hamiltonian chains side by side, for a density that is too skewed for importance sampling.

They take any NumPy function of a stack, so that a point fit needs neither PyTensor nor nutpie for them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

CHAINS, STEPS = 32, 8
WARM_UP, BLOCK = 30, 32  # transitions

# From positions (chains, size) to their log densities and gradients.
type Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def blocks(density: Density, root: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Ever more draws, (BLOCK, CHAINS, size) at a time, from around a mode at zero with the scale `root`."""
    x, step = 0.3 * rng.standard_normal((CHAINS, len(root))) @ root, 0.3
    history: list[np.ndarray] = []
    value, gradient = density(x)
    while True:
        for _ in range(BLOCK if history else WARM_UP):
            # Short steps pass through a funnel's neck, and long ones cross its mouth.
            lengths = step * np.exp(rng.uniform(-1.2, 0.5, (CHAINS, 1)))
            momentum = rng.standard_normal(x.shape)
            new, slope, energy = x, gradient, (momentum**2).sum(axis=1) / 2 - value
            with np.errstate(all="ignore"):
                for _ in range(STEPS):
                    momentum = momentum + lengths / 2 * slope @ root.T
                    new = np.nan_to_num(new + lengths * momentum @ root).clip(-1e3, 1e3)
                    height, slope = density(new)
                    momentum = momentum + lengths / 2 * slope @ root.T
                moved = energy + height - (momentum**2).sum(axis=1) / 2 > np.log(rng.random(CHAINS))
            x, gradient = np.where(moved[:, None], new, x), np.where(moved[:, None], slope, gradient)
            value = np.where(moved, height, value)
            history.append(x)
            if len(history) < WARM_UP:
                step *= np.exp(moved.mean() - 0.7)
                if len(history) in (8, 16, 24):
                    root = _rescaled(np.concatenate(history[-6:]), root)
        if len(history) > WARM_UP:
            yield np.array(history[-BLOCK:])


def _rescaled(draws: np.ndarray, root: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(0.8 * np.atleast_2d(np.cov(draws.T)) + 0.2 * root.T @ root).T


def effective(values: np.ndarray) -> np.ndarray:
    """For (draws, CHAINS, ...), the independent draws that they are worth, by how far the chains agree."""
    return np.asarray(CHAINS * values.var(axis=(0, 1)) / values.mean(axis=0).var(axis=0, ddof=1))
