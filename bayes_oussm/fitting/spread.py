"""The uncertainty of a maximum of the likelihood, from the likelihood itself and not from its curvature.

The likelihood is normalised over the coordinates of its search: the roots of the rates, the loadings, the
standard deviations and the terms of the mean. That integrates the mean out, as REML does, follows any skew,
and needs no interior maximum. See docs/background/fitting.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_oussm.fitting import ensemble
from bayes_oussm.fitting.coordinates import information
from bayes_oussm.fitting.importance import WIDER, Ellipsoid, importance_sample, stretched
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.optimum import curvature
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.model.dynamics.forms import Rotatable
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification

MOST_PARAMETERS = 40
POINTS = 1000
MOST_DRAWS, MOST_BLOCKS = 4096, 2
MOST_WORK = 1e4  # values times states, beyond which the chains would take seconds
WANTED, LEAST = 400, 100  # effective draws
WIDTH = 2.0  # of a normal factor, in natural units, which keeps a likelihood that levels off integrable


@dataclass(frozen=True, eq=False)
class Spread:
    """Draws of equal weight, in the basis of the maximum."""

    model: Specification
    vectors: np.ndarray  # the distinct ones, in its `LikelihoodSpace`
    order: np.ndarray  # which of those each draw is

    @cached_property
    def points(self) -> Point:
        return LikelihoodSpace(self.model).decode(self.vectors).at(self.order)

    @cached_property
    def rates(self) -> np.ndarray:
        """(draws, m), fastest first. Θ alone is decoded all at once, and the rest point by point."""
        model, places = self.model, LikelihoodSpace(self.model).places
        if not (model.factors and isinstance(model.form, Rotatable)):
            return sorted_eigenvalues(self.points.theta).real
        theta = model.form.decode(model, {"theta": self.vectors[:, places["theta"]]}, np)["theta"]
        return sorted_eigenvalues(theta).real[self.order]


def spread(model: Specification, point: Point, seed: int) -> Spread | str:
    """Draws around the likelihood's maximum `point`, or a clause that says why there are none."""
    if model.n_parameters > MOST_PARAMETERS:
        return (
            f"the model has {model.n_parameters:,} parameters, and beyond {MOST_PARAMETERS} the others "
            "cannot be integrated out around one maximum"
        )
    try:
        return _drawn(model, point, seed)
    except np.linalg.LinAlgError:
        return "the likelihood is too sharply curved in some direction, as where a variance has vanished"


def _drawn(model: Specification, point: Point, seed: int) -> Spread | str:
    space = LikelihoodSpace(model)
    x = space.encode(point).round(8)  # The chains would magnify the rounding error of saving a fit.
    if max(model.factors, model.options.noise_factors) < 2 and not model.unseen.any():
        axes = np.eye(space.size)
    elif (curved := curvature(space, x)) is not None:  # These leave out the rotations.
        axes = curved.shared / np.linalg.norm(curved.shared, axis=1, keepdims=True)
    else:
        return "the likelihood is flat in some direction"
    widths = WIDTH * np.maximum(np.abs(x), 1.0)

    def root_at(position: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(information(space.density, x + position @ axes, axes))
        precision = vectors * values.clip(0) @ vectors.T + axes / widths**2 @ axes.T
        return np.linalg.inv(np.linalg.cholesky(precision))

    root = root_at(np.zeros(len(axes)))
    errors = np.linalg.norm(root @ axes, axis=0)
    mirrored = _mirrored(space, x) & (errors > 0)
    walls = np.flatnonzero(
        mirrored & (np.abs(x) > 0.3 * errors)
    )  # Draws keep to the maximum's side of these.

    def density(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = positions @ axes
        values, gradients = space.density(x + offsets)
        return values - ((offsets / widths) ** 2).sum(axis=1) / 2, (gradients - offsets / widths**2) @ axes.T

    def target(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xs, logs = x + positions @ axes, np.full(len(positions), -np.inf)
        inside = np.flatnonzero((xs[:, walls] * x[walls] > 0).all(axis=1))
        # In pieces, so that an interrupt is soon seen.
        for some in np.array_split(inside, 1 + len(inside) * model.data.values.size // 10**6):
            logs[some] = density(positions[some])[0]
        return logs, xs

    rng = np.random.default_rng(seed)
    around = Ellipsoid(np.zeros(len(axes)), root)
    for place in np.flatnonzero(mirrored)[::-1]:
        around = stretched(
            target, around, axes[:, place], WIDER if place == 0 and model.factors == 1 else 1.0
        )
    proposals = [around]
    if model.factors == 1 and mirrored[0]:  # Where the rate is slower, the mean is less sure.
        line = root @ axes[:, 0] @ root / errors[0]
        slower = around.centre - np.sign(x[0]) * min(1.5, 0.6 * abs(x[0]) / errors[0]) * line
        proposals.append(Ellipsoid(slower, root_at(slower)))
    drawn = importance_sample(target, proposals, WANTED, seed, MOST_DRAWS)
    if drawn.effective >= WANTED / 2:
        numbers, repeats = np.unique(drawn.resampled(POINTS), return_inverse=True)
        return Spread(model, drawn.results[numbers], rng.permutation(repeats))
    if model.data.values.size * model.state_size * (1 + 9 * model.rows.approximate) <= MOST_WORK:
        chains, stack = ensemble.blocks(density, root, rng), np.empty((0, ensemble.CHAINS, len(axes)))
        for count in range(1, MOST_BLOCKS + 1):
            stack = np.concatenate([stack, next(chains)])
            vectors = x + stack[:: 2 * count].reshape(-1, len(axes)) @ axes
            found = Spread(model, vectors, np.arange(len(vectors)))
            rates = found.rates if model.factors else found.points.own_rate
            by_chain = np.sqrt(rates.clip(0)).reshape(-1, ensemble.CHAINS, rates.shape[1])
            if ensemble.effective(by_chain).min() >= LEAST:
                return Spread(model, vectors, rng.permutation(len(vectors)))
    return "the likelihood is too far from a single peak to be summed up around its maximum"


def _mirrored(space: LikelihoodSpace, x: np.ndarray) -> np.ndarray:
    """The coordinates beyond whose zero lies the maximum's mirror image."""
    model, mirrored = space.model, np.zeros(space.size, bool)
    for name, places in space.places.items():
        if name in model.parameters and model.parameters[name].kind != "real":
            mirrored[places] = True
    if model.factors == 1 and isinstance(model.form, Rotatable):
        loadings = space.places["loadings"].ravel()
        mirrored[space.places["theta"]] = mirrored[loadings[np.abs(x[loadings]).argmax()]] = True
    return mirrored
