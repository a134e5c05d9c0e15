"""Coordinates around one mode of the posterior, in which it is nearly a standard normal."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.fitting.coordinates import hessian_products, information
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.graph.lowering import lower
from bayes_oussm.graph.machine import Function
from bayes_oussm.model.components.own_processes import MEAN, SCORE, SPREAD

# Above this many coordinates, those of the subjects are only rescaled, which keeps a step linear in them.
DENSE = 150
# With many own processes, these have the tails that a normal approximation misses.
LONG_TAILED = (MEAN, SPREAD, "theta", SCORE, "own_sd")
# The least curvature that is believed there. A direction that moves every series at once is long.
FLATTEST_OF_MANY = 0.03


class Gauge:
    """Gauge fixing: rotating the factors changes nothing, so a basis must be chosen.

    The paper's, a diagonal symmetric part of Θ, spins wherever two diagonal entries come near each other, and
    bends the posterior into thin arcs. Here Wᵀ Z is kept lower triangular, for the fixed W that best sees the
    loadings at the mode. Every process has such a basis, and the Jacobian is the product of the triangle's
    pivots to the powers m - 1, m - 2, and so on. Any other matrix that can be rotated is treated alike.
    """

    def __init__(self, space: PosteriorSpace, x: np.ndarray, cores: int = 1) -> None:
        by_subject = space.by_subject if space.size > DENSE else []
        self.joint = space.size - sum(map(len, by_subject))  # how many coordinates are whitened together
        weights = 1 / np.sqrt(space.decode(x).noise_var / space.model.priors.series_sd**2 + 0.1)
        self.origin, posterior = x, space.near(space.posterior, x)

        def entry(places: np.ndarray, values: np.ndarray | float) -> np.ndarray:
            """A linear function of the vector."""
            out = np.zeros(space.size)
            out[places] = values
            return out

        fixed, pivots, lengths = [entry(at, 1.0) for at in space.dynamics.idle(space.places)], [], []
        powers: list[float] = []
        for name in space.rotating:
            (p, m), places = space.places[name].shape, space.places[name]
            left, _, right = np.linalg.svd(weights[:, None] * self.origin[places])
            self.origin, w = (
                space.rotated(self.origin, name, right.T),
                weights[:, None] * left[:, : min(p, m - 1)],
            )
            fixed += [entry(places[:, k], column) for j, column in enumerate(w.T) for k in range(j + 1, m)]
            pivots += [entry(places[:, j], column) for j, column in enumerate(w.T)]
            powers += [m - 1.0 - j for j in range(w.shape[1])]
            # The constant part of the Jacobian differs between modes, because W does.
            lengths += np.abs(np.diag(np.linalg.qr(w, mode="r"))).tolist()
        zeros, self.pivots = (np.reshape(rows, (-1, space.size)) for rows in (fixed, pivots))
        self.powers = np.array(powers)
        axes = np.linalg.qr(zeros[:, : self.joint].T, mode="complete")[0][:, len(zeros) :].T
        padded = np.pad(axes, ((0, 0), (0, space.size - self.joint)))
        values, vectors = np.linalg.eigh(
            information(posterior, self.origin, padded, cores if space.size > DENSE else 1)
        )
        many = bool(space.model.measurement.lags)
        values = np.maximum(values, FLATTEST_OF_MANY if many else 1.0)
        self.axes = (vectors / np.sqrt(values)).T @ axes
        if many:  # Each axis moves one coordinate, and the later ones follow. Tuning can then stretch it.
            first = np.concatenate([space.places[name].ravel() for name in LONG_TAILED])
            order = np.r_[first, np.setdiff1d(np.arange(self.joint), first)]
            self.axes[:, order] = np.linalg.qr(self.axes[:, order], mode="r")

        # Given the rest, subjects are independent, so that one difference serves them all.
        own = np.ones(space.size)
        for group in by_subject:
            moved = np.isin(np.arange(space.size), group)
            own[group] = hessian_products(posterior, self.origin, moved)[group]
        self.steps = 1 / np.sqrt(np.fmax(own[self.joint :], 1.0))
        self.size = len(self.axes) + len(self.steps)

        # A mode can have a pivot at zero, where the Jacobian vanishes. Its bulk lies about this far out.
        spread = np.sqrt(self.powers) * np.linalg.norm(self.axes @ self.pivots[:, : self.joint].T, axis=0)
        self.log_mass = float(
            posterior(self.origin)[0]
            + self.powers @ np.log(np.hypot(self.pivots @ self.origin, spread) / lengths)
            - np.log(values).sum() / 2
            + np.log(self.steps).sum()
        )

    def vectors(self, positions: ArrayOrTensor, xp: Namespace = np) -> ArrayOrTensor:
        """The space's vector at a position, or at each of a stack."""
        parts = positions[..., : len(self.axes)] @ self.axes, positions[..., len(self.axes) :] * self.steps
        return self.origin + xp.concatenate(parts, axis=-1)

    def log_jacobian(self, vectors: ArrayOrTensor, xp: Namespace = np) -> ArrayOrTensor:
        return xp.log(abs(vectors @ self.pivots.T)) @ self.powers if len(self.powers) else 0.0

    def density(self, space: PosteriorSpace) -> Function:
        """The posterior of the position, through a `space` of the same model with any engine."""
        position = pt.vector(shape=(self.size,))
        x = self.vectors(position, pt)
        jacobian = self.log_jacobian(x, pt)
        gradient = space.gradient + (pt.grad(jacobian, x) if len(self.powers) else 0.0)
        results = [space.value + jacobian, pt.grad(None, position, known_grads={x: gradient})]
        density = lower(position, self.size, results, {space.x: x, space.tie_weight: 1.0}, space.stand_ins)
        return space.near(density, self.origin)

    def start(self, density: Function, rng: np.random.Generator) -> np.ndarray:
        """A position about one posterior standard deviation from the mode in every direction."""
        start = rng.standard_normal(self.size)
        # The normal approximation can be far out in some direction: come closer until the density is
        # plausible.
        top = density(0.01 * start)[0]
        for _ in range(20):
            if density(start)[0] > top - 2 * self.size:
                break
            start *= 0.7
        return start
