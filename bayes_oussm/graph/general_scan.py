"""The definition of the likelihood for every family and option, as a PyTensor scan over the cells.

After each cell, the state is the normal that has the mean and covariance of the exact update. With outliers
there are two such *tracks*, for whether the last row was related to the state or not.

Where `censored` is given, every family is log-concave and there are no outliers, each cell is instead matched
at its *cavity*, the distribution of its η given all other cells: expectation propagation. The cavities count
as constants, which at their fixed point leaves the gradient exact, but not the second derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.scan.utils import until
from pytensor.tensor import TensorVariable

from bayes_oussm.graph.families import Cell, Site, in_use, or_else
from bayes_oussm.graph.scale_scan import by_scale, is_by_scale
from bayes_oussm.graph.scan import length, stable_transitions
from bayes_oussm.kalman.covariances import ROUNDING
from bayes_oussm.kalman.dispatch import LOG_CONCAVE
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.propagation import MOST_SWEEPS, TOLERANCE
from bayes_oussm.kalman.system import Cells, System

HARMLESS = Cell(y=1.0, mean=0.0, var=1.0, noise_var=1.0, shape=1.0, trials=2.0, side=0)
ZERO = pt.constant(np.float64(0))


class Step(NamedTuple):
    """One cell, or all in order: by row, track and series. The state moves only before a row's first."""

    C: Any
    Q: Any
    z: Any
    y: Any
    offset: Any
    noise_var: Any
    shape: Any
    trials: Any
    side: Any
    code: Any  # of the family; -1 for a missing cell


def general_terms(system: System, cells: Cells) -> TensorVariable:
    """The log-likelihood's share from each row, shape (n,); all -inf where the filter fails."""
    system = System(*(pt.as_tensor(x).astype("float64") for x in system))
    cells, tracks = Cells(*map(pt.as_tensor, cells)), 1 + length(system.outlier_probability)
    stable, transition, process_cov, loadings = state_moves(system)
    steps = in_order(system, cells, tracks, transition, process_cov, loadings)
    site = partial(family_site, in_use(cells.family), length(cells.censored) > 0)
    if tracks == 2:
        terms, variances = with_outliers(site, steps, cells, system.outlier_probability[0])
    elif is_by_scale(system, cells):
        terms, variances = by_scale(steps), ZERO  # No cell is exact, and only those need a variance.
    else:
        terms, means, variances, *_ = forward(site, steps)
        if length(cells.censored) or length(cells.sweeps):
            wanted = pt.all(pt.constant(LOG_CONCAVE)[cells.family])
            held = cavities(site, steps, means, variances, wanted)
            terms, _, variances, *_ = forward(site, steps, *held, wanted)
    floors = ROUNDING * steps.z**2 @ pt.diagonal(process_cov, axis1=1, axis2=2).max(axis=0)
    sound = (
        stable & pt.all(~is_exact(steps) | (variances + steps.noise_var > floors)) & pt.all(terms > -np.inf)
    )
    chance = system.outlier_probability
    for positive in (steps.noise_var, system.shock_var, system.level_var, chance, 1 - chance):
        sound &= pt.all(positive >= 0)
    return pt.where(sound, terms.reshape((cells.values.shape[0], -1)).sum(axis=1), -np.inf)


def state_moves(system: System) -> tuple[TensorVariable, ...]:
    """Whether Θ is stable; C and Q for each gap; and the loadings: for the factors and then any levels."""
    stable, _, transition, process_cov = stable_transitions(system.theta, system.diffusion, system.gaps)
    fresh, (p, m) = pt.isinf(system.gaps)[:, None, None], system.loadings.shape
    process_cov = system.shock_var[:, None, None] * process_cov
    if length(system.initial_cov):
        process_cov = pt.where(fresh, (system.initial_cov + system.initial_cov.T) / 2, process_cov)
    if not (levels := length(system.level_var)):
        return stable, transition, process_cov, system.loadings
    blank = pt.zeros((system.gaps.shape[0], m + levels, m + levels))
    transition = blank[:, :m, :m].set(transition)[:, m:, m:].set(~fresh * pt.eye(levels))
    process_cov = blank[:, :m, :m].set(process_cov)[:, m:, m:].set(fresh * pt.eye(levels) * system.level_var)
    return stable, transition, process_cov, pt.concatenate([system.loadings, pt.eye(p)], axis=1)


def places(cells: Cells, tracks: int) -> tuple[TensorVariable, ...]:
    """The row, the track and the series of each step."""
    n, p = cells.values.shape
    index = pt.arange(n * tracks * p)
    return index // (tracks * p), index // p % tracks, index % p


def in_order(
    system: System, cells: Cells, tracks: int, transition: Any, process_cov: Any, loadings: Any
) -> Step:
    seen, (row, track, series) = ~pt.isnan(cells.values), places(cells, tracks)
    first, gap, blank = (
        pt.eq(track + series, 0)[:, None, None],
        cells.gap_index[row],
        pt.zeros_like(cells.values),
    )

    def where_seen(array: TensorVariable, otherwise: int = 0) -> TensorVariable:
        return pt.where(seen, array, otherwise)[row, series]

    return Step(
        pt.where(first, transition[gap], pt.eye(loadings.shape[1])),
        first * process_cov[gap],
        loadings[series],
        where_seen(cells.values),
        where_seen(system.mean),
        where_seen(system.noise_var),
        where_seen(system.shape),
        where_seen(or_else(cells.trials, blank)),
        where_seen(or_else(cells.censored, blank)).astype("int64"),
        where_seen(cells.family, -1),
    )


def is_exact(steps: Step) -> TensorVariable:
    return pt.eq(steps.code, GAUSSIAN) & pt.eq(steps.side, 0)


def family_site(families: dict, censoring: bool, step: Step, mean: Any, var: Any) -> Site:
    """Of the cell's own family. The others see harmless numbers, lest their NaN reach the gradient."""
    given = step.y, mean, var, step.noise_var, step.shape, disconnected_grad(step.trials), step.side
    found = [ZERO] * 3
    for code, definition in families.items():
        own = pt.eq(step.code, code)
        cell = Cell(*(pt.where(own, *pair) for pair in zip(given, HARMLESS, strict=True)))
        parts = definition.site(cell if censoring else cell._replace(side=None))
        found = [pt.where(own, *pair) for pair in zip(parts, found, strict=True)]
    return found[0], found[1], found[2]


def signal(step: Step, a: TensorVariable, P: TensorVariable) -> tuple[TensorVariable, ...]:
    """The mean and the variance of the cell's η, and its covariance k with the state."""
    k = (P + P.T) @ step.z / 2
    return step.offset + step.z @ a, pt.maximum(step.z @ k, 0.0), k


def forward(site: Callable, steps: Step, *held: TensorVariable) -> list[TensorVariable]:
    """For each cell: its term, its `signal`, and its slope and curve.

    `held` may give means and variances, and whether to match the cells that are not exact at those.
    """

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        step, (*at, a, P) = Step(*arguments[: len(steps)]), arguments[len(steps) :]
        a, P = step.C @ a, step.C @ P @ step.C.T + step.Q
        mean, var, k = signal(step, a, P)
        if at:
            at_mean, at_var = pt.where(at[2], at[0], mean), pt.where(at[2], at[1], var)
            value, slope, curve = site(step, at_mean, at_var)
            # From where it was matched, the site is carried as that of a normal cell would be.
            shift, wider = mean - at_mean, var - at_var
            shrink = 1 / (1 - wider * curve)
            value += pt.log(shrink) / 2 + shrink * (slope * shift + (curve * shift**2 + wider * slope**2) / 2)
            slope, curve = shrink * (slope + curve * shift), shrink * curve
        else:
            value, slope, curve = site(step, mean, var)
        return a + slope * k, P + curve * pt.outer(k, k), value, mean, var, k, slope, curve

    sequences = [*steps, *held[:2], held[2] & ~is_exact(steps)] if held else list(steps)
    starts = [pt.zeros_like(steps.z[0]), pt.zeros_like(steps.C[0]), *[None] * 6]
    return pytensor.scan(one, sequences, starts, return_updates=False)[2:]


def merged(weights: TensorVariable, a: TensorVariable, P: TensorVariable) -> tuple[TensorVariable, ...]:
    """The mean and the covariance of a mixture of two normals."""
    spread = weights[0] * weights[1] * pt.outer(a[1] - a[0], a[1] - a[0])
    return weights @ a, weights[0] * P[0] + weights[1] * P[1] + spread


def with_outliers(site: Callable, steps: Step, cells: Cells, chance: Any) -> list[TensorVariable]:
    """For each step: its row's term if it is the last, and the variance of its η."""
    row, track, series = places(cells, 2)
    closes = pt.eq(track * (series + 1), cells.values.shape[1]) & (~pt.isnan(cells.values)).any(axis=1)[row]

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        step, rest = Step(*arguments[: len(steps)]), arguments[len(steps) :]
        # a and P have the axes (stage, track): as the row found them, and with its cells so far.
        track, closes, stray, a, P, terms, weights, chance = rest
        a, P = a @ step.C.T, step.C @ P @ step.C.T + step.Q
        mean, var, k = signal(step, a[1, track], P[1, track])
        value, slope, curve = site(step, mean, var)
        a, P, terms = (
            a[1, track].inc(slope * k),
            P[1, track].inc(curve * pt.outer(k, k)),
            terms[track].inc(value),
        )

        fits = weights * pt.exp(terms - terms.max())
        usual = pt.log1p(-chance) + pt.log(fits.sum()) + terms.max()
        term = pt.logaddexp(usual, pt.log(chance) + stray)
        related, unrelated = merged(fits / fits.sum(), a[1], P[1]), merged(weights, a[0], P[0])
        a, P = (
            pt.where(closes, pt.stack(pair), old)
            for *pair, old in zip(related, unrelated, (a, P), strict=True)
        )
        weights = pt.where(closes, pt.exp(pt.stack([usual, pt.log(chance) + stray]) - term), weights)
        return a, P, ~closes * terms, weights, closes * term, var

    size = steps.z.shape[1]
    starts = [
        pt.zeros((2, 2, size)),
        pt.zeros((2, 2, size, size)),
        pt.zeros(2),
        pt.constant(np.array([1.0, 0.0])),
    ]
    sequences = [*steps, track, closes, pt.where(closes, cells.stray[row], 0.0)]
    return pytensor.scan(one, sequences, [*starts, None, None], [chance], return_updates=False)[4:]


def backward(site: Callable, steps: Step, *found: TensorVariable) -> list[TensorVariable]:
    """Each cell's cavity, with the later cells matched anew. They have the score r and the information N."""

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        step, (mean, var, k, slope, curve, r, N) = Step(*arguments[:-7]), arguments[-7:]
        # Take the cell's own update out of the state at which r and N are measured.
        shrink = curve / (1 - curve * (k @ N @ k))
        r = r + (slope + shrink * (k @ r + slope * (k @ N @ k))) * (N @ k)
        N = N + shrink * pt.outer(N @ k, N @ k)
        mean, var, reach = mean + k @ r, pt.maximum(var - k @ N @ k, 0.0), step.z - N @ k
        _, slope, curve = site(step, mean, var)
        N = step.C.T @ (N - curve * pt.outer(reach, reach)) @ step.C
        return (r + slope * reach) @ step.C, (N + N.T) / 2, mean, var

    starts = [pt.zeros_like(steps.z[0]), pt.zeros_like(steps.C[0]), None, None]
    results = pytensor.scan(one, [*steps, *found], starts, go_backwards=True, return_updates=False)
    return [result[::-1] for result in results[2:]]


def cavities(site: Callable, steps: Step, means: Any, variances: Any, wanted: Any) -> list[TensorVariable]:
    """Their means and variances at the fixed point, from those of a first pass."""

    def sweep(means: TensorVariable, variances: TensorVariable, *constants: TensorVariable) -> Any:
        steps, wanted = Step(*constants[:-1]), constants[-1]
        new = backward(site, steps, *forward(site, steps, means, variances, wanted)[1:])
        moving = (abs(new[0] - means) > TOLERANCE * pt.sqrt(new[1])) | (
            abs(new[1] - variances) > TOLERANCE * new[1]
        )
        return new, until(~(wanted & pt.any(moving)))

    constants = [disconnected_grad(x) for x in (means, variances, *steps)]
    results = pytensor.scan(
        sweep, None, constants[:2], [*constants[2:], wanted], n_steps=MOST_SWEEPS, return_updates=False
    )
    return [disconnected_grad(result[-1]) for result in results]
