"""The definition of the likelihood for every family and option, as a PyTensor scan over the cells.

After each cell, the state is the normal that has the mean and covariance of the exact update. Where cells
are censored and every family is log-concave, each cell is instead matched at its *cavity*, the distribution
of its η given all other cells: expectation propagation. The cavities count as constants, which at their fixed
point leaves the gradient exact, but not the second derivatives.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.scan.utils import until
from pytensor.tensor import TensorVariable

from bayes_oussm.graph.families import Cell, Site, in_use, or_else
from bayes_oussm.graph.scan import stable_transitions
from bayes_oussm.kalman.covariances import ROUNDING
from bayes_oussm.kalman.dispatch import LOG_CONCAVE
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.propagation import MOST_SWEEPS, TOLERANCE
from bayes_oussm.kalman.system import Cells, System

HARMLESS = Cell(y=1.0, mean=0.0, var=1.0, noise_var=1.0, shape=1.0, trials=2.0, side=0.0)


class Step(NamedTuple):
    """One cell, or all of them in order. The state moves before a row's first cell, and not otherwise."""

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
    first: Any  # whether the cell begins a row
    chance: Any  # that the row is unrelated, at the last cell of a row that is not empty; else 0
    stray: Any


def general_terms(system: System, cells: Cells) -> TensorVariable:
    """The log-likelihood's share from each row, shape (n,); all -inf where the filter fails."""
    system = System(*(pt.as_tensor(x).astype("float64") for x in system))
    cells = Cells(*map(pt.as_tensor, cells))
    stable, transition, process_cov, loadings = state_moves(system)
    steps, families = in_order(system, cells, transition, process_cov, loadings), in_use(cells.family)
    terms, *found = forward(families, steps, pt.zeros_like(steps.y), pt.ones_like(steps.y), np.array(False))
    if not (isinstance(cells.censored, Constant) and not cells.censored.data.any()):
        wanted = pt.any(pt.neq(steps.side, 0)) & pt.all(pt.constant(LOG_CONCAVE)[cells.family])
        wanted &= pt.eq(system.outlier_probability.size, 0)
        terms, *found = forward(families, steps, *cavities(families, steps, *found[:2], wanted), wanted)
    floors = ROUNDING * steps.z**2 @ pt.diagonal(process_cov, axis1=1, axis2=2).max(axis=0)
    exact = pt.eq(steps.code, GAUSSIAN) & pt.eq(steps.side, 0)
    sound = stable & pt.all(~exact | (found[1] + steps.noise_var > floors)) & pt.all(terms > -np.inf)
    for variance in (steps.noise_var, system.shock_var, system.level_var):
        sound &= pt.all(variance >= 0)
    sound &= pt.all((steps.chance >= 0) & (steps.chance <= 1))
    return pt.where(sound, terms.reshape(cells.values.shape, ndim=2)[:, -1], -np.inf)


def state_moves(system: System) -> tuple[TensorVariable, ...]:
    """Whether Θ is stable; C and Q for each gap; and the loadings: for the factors and then any levels."""
    stable, _, transition, process_cov = stable_transitions(system.theta, system.diffusion, system.gaps)
    fresh, (p, m) = pt.isinf(system.gaps)[:, None, None], system.loadings.shape
    initial_cov = or_else(system.initial_cov, pt.zeros_like(system.theta))
    given = fresh & (system.initial_cov.size > 0)
    process_cov = pt.where(
        given, (initial_cov + initial_cov.T) / 2, system.shock_var[:, None, None] * process_cov
    )
    levels = system.level_var.shape[0]
    blank = pt.zeros((system.gaps.shape[0], m + levels, m + levels))
    transition = blank[:, :m, :m].set(transition)[:, m:, m:].set(~fresh * pt.eye(levels))
    process_cov = blank[:, :m, :m].set(process_cov)[:, m:, m:].set(fresh * pt.eye(levels) * system.level_var)
    return stable, transition, process_cov, pt.concatenate([system.loadings, pt.eye(p, levels)], axis=1)


def in_order(system: System, cells: Cells, transition: Any, process_cov: Any, loadings: Any) -> Step:
    (n, p), seen = cells.values.shape, ~pt.isnan(cells.values)
    row, series = pt.arange(n * p) // p, pt.arange(n * p) % p
    first, gap = pt.eq(series, 0), cells.gap_index[row]
    mixed = pt.eq(series, p - 1) & seen.any(axis=1)[row]

    def where_seen(array: TensorVariable) -> TensorVariable:
        return pt.where(seen, array, 0.0).ravel()

    return Step(
        pt.where(first[:, None, None], transition[gap], pt.eye(loadings.shape[1])),
        first[:, None, None] * process_cov[gap],
        loadings[series],
        *map(where_seen, (cells.values, system.mean, system.noise_var, system.shape)),
        where_seen(or_else(cells.trials, pt.zeros((n, p)))),
        where_seen(or_else(cells.censored, pt.zeros((n, p)))).astype("float64"),
        pt.where(seen, cells.family, -1).ravel(),
        first,
        mixed * or_else(system.outlier_probability, pt.zeros(1))[0],
        pt.where(mixed, or_else(cells.stray, pt.zeros(n))[row], 0.0),
    )


def site(families: dict, step: Step, mean: Any, var: Any) -> Site:
    """Of the cell's own family. The others see harmless numbers, lest their NaN reach the gradient."""
    cell = Cell(step.y, mean, var, step.noise_var, step.shape, step.trials, step.side)
    found = (pt.constant(np.float64(0)),) * 3
    for code, definition in families.items():
        own = pt.eq(step.code, code)
        parts = definition.site(Cell(*(pt.where(own, *pair) for pair in zip(cell, HARMLESS, strict=True))))
        found = tuple(pt.where(own, *pair) for pair in zip(parts, found, strict=True))
    return found[0], found[1], found[2]


def forward(families: dict, steps: Step, means: Any, variances: Any, held: Any) -> list[TensorVariable]:
    """For each cell: its row's term so far, η's mean and variance before it, P z, and its slope and curve.

    If `held`, a cell that is not exact is matched at the given `means` and `variances`.
    """

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        step, (at_mean, at_var, held, a, P, row_a, row_P, term) = Step(*arguments[:-8]), arguments[-8:]
        a, P = step.C @ a, step.C @ P @ step.C.T + step.Q
        row_a, row_P = pt.where(step.first, a, row_a), pt.where(step.first, P, row_P)
        k = (P + P.T) @ step.z / 2
        mean, var = step.offset + step.z @ a, pt.maximum(step.z @ k, 0.0)
        at_mean, at_var = pt.where(held, at_mean, mean), pt.where(held, at_var, var)
        value, slope, curve = site(families, step, at_mean, at_var)
        # From where it was matched, the site is carried as that of a normal cell would be.
        shift, shrink = mean - at_mean, 1 / (1 - (var - at_var) * curve)
        value += pt.log(shrink) / 2 + shrink * (
            slope * shift + (curve * shift**2 + (var - at_var) * slope**2) / 2
        )
        slope, curve = shrink * (slope + curve * shift), shrink * curve
        a, P, term = a + slope * k, P + curve * pt.outer(k, k), pt.where(step.first, 0.0, term) + value

        mixed = step.chance > 0
        chance = pt.where(mixed, step.chance, 0.5)
        usual = pt.log1p(-chance) + term
        term = pt.where(mixed, pt.logaddexp(usual, pt.log(chance) + step.stray), term)
        related, jump = pt.where(mixed, pt.exp(usual - term), 1.0), a - row_a
        P = related * P + (1 - related) * (row_P + related * pt.outer(jump, jump))
        return row_a + related * jump, P, row_a, row_P, term, mean, var, k, slope, curve

    a, P = pt.zeros_like(steps.z[0]), pt.zeros_like(steps.C[0])
    inexact = pt.neq(steps.code, GAUSSIAN) | pt.neq(steps.side, 0)
    sequences, starts = [*steps, means, variances, inexact & held], [a, P, a, P, pt.constant(np.float64(0))]
    return pytensor.scan(one, sequences, [*starts, *[None] * 5], return_updates=False)[4:]


def backward(families: dict, steps: Step, *found: TensorVariable) -> list[TensorVariable]:
    """Each cell's cavity, with the later cells matched anew. They have the score r and the information N."""

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        step, (mean, var, k, slope, curve, r, N) = Step(*arguments[:-7]), arguments[-7:]
        # Take the cell's own update out of the state at which r and N are measured.
        shrink = curve / (1 - curve * (k @ N @ k))
        r = r + (slope + shrink * (k @ r + slope * (k @ N @ k))) * (N @ k)
        N = N + shrink * pt.outer(N @ k, N @ k)
        mean, var, reach = mean + k @ r, pt.maximum(var - k @ N @ k, 0.0), step.z - N @ k
        _, slope, curve = site(families, step, mean, var)
        N = step.C.T @ (N - curve * pt.outer(reach, reach)) @ step.C
        return (r + slope * reach) @ step.C, (N + N.T) / 2, mean, var

    starts = [pt.zeros_like(steps.z[0]), pt.zeros_like(steps.C[0]), None, None]
    results = pytensor.scan(one, [*steps, *found], starts, go_backwards=True, return_updates=False)
    return [result[::-1] for result in results[2:]]


def cavities(families: dict, steps: Step, means: Any, variances: Any, wanted: Any) -> list[TensorVariable]:
    """Their means and variances at the fixed point, from those of a first pass."""

    def sweep(means: TensorVariable, variances: TensorVariable, *constants: TensorVariable) -> Any:
        steps, wanted = Step(*constants[:-1]), constants[-1]
        new = backward(families, steps, *forward(families, steps, means, variances, np.array(True))[1:])
        moving = (abs(new[0] - means) > TOLERANCE * pt.sqrt(new[1])) | (
            abs(new[1] - variances) > TOLERANCE * new[1]
        )
        return new, until(~(wanted & pt.any(moving)))

    constants = [disconnected_grad(x) for x in (means, variances, *steps)]
    results = pytensor.scan(
        sweep, None, constants[:2], [*constants[2:], wanted], n_steps=MOST_SWEEPS, return_updates=False
    )
    return [disconnected_grad(result[-1]) for result in results]
