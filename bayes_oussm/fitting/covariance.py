"""The inverse of the observed information at a maximum, at a cost that is linear in the subjects.

Given the shared parameters, subjects are independent. The Hessian is therefore an arrow: a small block for
each subject, and a border. Eliminating the blocks leaves their Schur complement, which is as small as if
there were no subjects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_oussm.fitting.coordinates import Space, hessian_products
from bayes_oussm.fitting.threads import interruptible

FLAT = 1e-4  # the curvature below which a direction is not identified
DENSE = 300  # coordinates, up to which those of the subjects are treated like any others


class Covariance(NamedTuple):
    """As a square root: independent standard normals weigh the rows of `shared`, and those of each block."""

    shared: np.ndarray  # (directions, size)
    blocks: np.ndarray  # (subjects, own, own): the spread of a subject's coordinates, given the shared ones
    places: np.ndarray  # (subjects, own): where those lie in the vector

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Deviations from the maximum, shape (count, size)."""
        out = rng.standard_normal((count, len(self.shared))) @ self.shared
        normals = rng.standard_normal((len(self.places), count, self.places.shape[1]))
        out[:, self.places] += (normals @ self.blocks).swapaxes(0, 1)
        return out

    def marginal_rows(self) -> np.ndarray:
        """Rows whose products sum to the covariance, but for the part between two subjects."""
        own = np.zeros((self.places.shape[1], self.shared.shape[1]))
        own[:, self.places] = self.blocks.swapaxes(0, 1)
        return np.vstack([self.shared, own])


def covariance(space: Space, x: np.ndarray, idle: np.ndarray, rank: int) -> Covariance | None:
    """Within the `rank` most curved directions, without the coordinates `idle`. None if one is flat."""
    apart = space.by_subject and space.size > DENSE
    places = np.transpose(space.by_subject) if apart else np.empty((0, 0), int)
    used = ~np.isin(np.arange(space.size), idle)
    joint, density = np.setdiff1d(np.flatnonzero(used), places), space.near(space.density, x)

    def products(moved: np.ndarray | np.integer) -> np.ndarray:
        """One pair of gradients to a call, so that an interrupt is soon seen."""
        axis = np.zeros(space.size)
        axis[moved] = 1.0
        return np.nan_to_num(hessian_products(density, x, axis * used)) * used

    border = np.array([products(place) for place in joint])
    # One difference serves a coordinate of every subject.
    blocks = np.empty((*places.shape, places.shape[1]))
    for k, group in enumerate(places.T):
        blocks[:, k] = products(group)[places]
    return interruptible(lambda: _inverted(border, blocks, joint, places, rank))


def _inverted(
    border: np.ndarray, blocks: np.ndarray, joint: np.ndarray, places: np.ndarray, rank: int
) -> Covariance | None:
    own_values, own_vectors = np.linalg.eigh((blocks + blocks.mT) / 2)
    roots = (own_vectors / np.sqrt(np.where(own_values > FLAT, own_values, np.inf))[:, None]).mT
    whitened = roots @ border.T[places]  # (subjects, own, joint)
    corner, stacked = border[:, joint], whitened.reshape(places.size, len(joint))
    values, vectors = np.linalg.eigh((corner + corner.T) / 2 - stacked.T @ stacked)
    least = np.sort(np.append(values, own_values))[-rank:][0]
    if not least > FLAT:
        return None
    directions = vectors[:, values >= least] / np.sqrt(values[values >= least])
    roots[own_values < least] = 0.0
    shared = np.zeros((directions.shape[1], border.shape[1]))
    shared[:, joint] = directions.T
    # Each subject follows the shared parameters to its own maximum.
    shared[:, places] = -np.moveaxis(roots.mT @ whitened @ directions, 2, 0)
    return Covariance(shared, roots, places)
