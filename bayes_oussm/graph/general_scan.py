"""The definition of the likelihood for every family and option, as a PyTensor scan over the cells.

It takes the general filter's matrices. After each cell, the state is the normal that has the mean and
covariance of the exact update. With outliers it is a mixture of two, for whether the last row was related to
the state or not.

Expectation propagation instead matches each cell at its *cavity*, the distribution of its η given all other
cells. The cavities count as constants, which at their fixed point leaves the gradient exact, but not the
second derivatives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.scan.utils import until
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import Tensor
from bayes_oussm.graph.families import DEFINITIONS, Cell, Site
from bayes_oussm.graph.scale_mixture_scan import scale_mixture_terms
from bayes_oussm.kalman.backward import MOST_SWEEPS, TOLERANCE
from bayes_oussm.kalman.covariances import ROUNDING
from bayes_oussm.kalman.families import GAUSSIAN
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.system import Cells, System

HARMLESS = Cell(y=1.0, mean=0.0, var=1.0, noise_var=1.0, shape=1.0, trials=2.0, side=0)
ZERO = pt.constant(np.float64(0))


class Update(NamedTuple):
    """One cell, or all in order: by row, component and series. The state moves only before a row's first."""

    C: Tensor
    Q: Tensor
    z: Tensor
    y: Tensor
    offset: Tensor
    noise_var: Tensor
    shape: Tensor
    trials: Tensor
    side: Tensor
    code: Tensor  # of the family; -1 for a missing cell


def general_terms(system: System, cells: Cells, method: Method, *, censoring: bool) -> TensorVariable:
    """The log-likelihood's share from each row, shape (n,); all -inf where the filter fails.

    The families must be constants. Without `censoring`, their tails are left out of the graph.
    """
    site, outliers = (
        partial(family_site, np.unique(cells.family).tolist(), censoring),
        method is Method.OUTLIER_MIXTURE,
    )
    system, cells = (
        System(*(pt.as_tensor(x).astype("float64") for x in system)),
        Cells(*map(pt.as_tensor, cells)),
    )
    updates, chance = in_order(system, cells, 1 + outliers), system.outlier_probability[0]
    if outliers:
        terms, variances = with_outliers(site, updates, cells, chance)
    elif method is Method.SCALE_MIXTURE:
        terms, variances = scale_mixture_terms(updates), ZERO  # Only exact cells need a variance.
    else:
        terms, means, variances, *_ = forward(site, updates)
        if method is Method.EXPECTATION_PROPAGATION:
            terms, _, variances, *_ = forward(site, updates, *cavities(site, updates, means, variances))
    floors = ROUNDING * updates.z**2 @ pt.diagonal(system.process_cov, axis1=1, axis2=2).max(axis=0)
    sound = pt.all(~is_exact(updates) | (variances + updates.noise_var > floors)) & pt.all(terms > -np.inf)
    sound &= pt.all(updates.noise_var >= 0) & (chance >= 0) & (chance <= 1)
    return pt.where(sound, terms.reshape((cells.values.shape[0], -1)).sum(axis=1), -np.inf)


def places(cells: Cells, components: int) -> tuple[TensorVariable, ...]:
    """The row, the mixture's component and the series of each update."""
    n, p = cells.values.shape
    index = pt.arange(n * components * p)
    return index // (components * p), index // p % components, index % p


def in_order(system: System, cells: Cells, components: int) -> Update:
    seen, (row, component, series) = ~pt.isnan(cells.values), places(cells, components)
    first, gap = pt.eq(component + series, 0)[:, None, None], cells.gap_index[row]
    by_cell = cells.values, system.offset, system.noise_var, system.family_shape, cells.trials, cells.censored
    return Update._make(
        (
            pt.where(first, system.transition[gap], pt.eye(system.loadings.shape[1])),
            first * system.process_cov[gap],
            system.loadings[series],
            *(pt.where(seen, array, 0)[row, series] for array in by_cell),
            pt.where(seen, cells.family, -1)[row, series],
        )
    )


def is_exact(updates: Update) -> TensorVariable:
    return pt.eq(updates.code, GAUSSIAN) & pt.eq(updates.side, 0)


def family_site(codes: Sequence[int], censoring: bool, update: Update, mean: Tensor, var: Tensor) -> Site:
    """Of the cell's own family. The others see harmless numbers, lest their NaN reach the gradient."""
    given = update.y, mean, var, update.noise_var, update.shape, disconnected_grad(update.trials), update.side
    found = [ZERO] * 3
    for code in codes:
        own, definition = pt.eq(update.code, code), list(DEFINITIONS.values())[code]
        cell = Cell(*(pt.where(own, *pair) for pair in zip(given, HARMLESS, strict=True)))
        parts = definition.site(cell if censoring else cell._replace(side=None))
        found = [pt.where(own, *pair) for pair in zip(parts, found, strict=True)]
    return found[0], found[1], found[2]


def signal(update: Update, a: TensorVariable, P: TensorVariable) -> tuple[TensorVariable, ...]:
    """The mean and the variance of the cell's η, and its covariance k with the state."""
    k = (P + P.T) @ update.z / 2
    return update.offset + update.z @ a, pt.maximum(update.z @ k, 0.0), k


def forward(site: Callable, updates: Update, *cavities: TensorVariable) -> list[TensorVariable]:
    """For each cell: its term, its `signal`, and its gradient and Hessian.

    `cavities` may give the means and variances at which the cells that are not exact are matched.
    """

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        update, (*at, a, P) = Update(*arguments[: len(updates)]), arguments[len(updates) :]
        a, P = update.C @ a, update.C @ P @ update.C.T + update.Q
        mean, var, k = signal(update, a, P)
        if at:
            at_mean, at_var = pt.where(at[2], at[0], mean), pt.where(at[2], at[1], var)
            value, grad, hess = site(update, at_mean, at_var)
            # From where it was matched, the site is carried as that of a normal cell would be.
            shift, wider = mean - at_mean, var - at_var
            shrink = 1 / (1 - wider * hess)
            value += pt.log(shrink) / 2 + shrink * (grad * shift + (hess * shift**2 + wider * grad**2) / 2)
            grad, hess = shrink * (grad + hess * shift), shrink * hess
        else:
            value, grad, hess = site(update, mean, var)
        return a + grad * k, P + hess * pt.outer(k, k), value, mean, var, k, grad, hess

    sequences = [*updates, *cavities, ~is_exact(updates)] if cavities else list(updates)
    starts = [pt.zeros_like(updates.z[0]), pt.zeros_like(updates.C[0]), *[None] * 6]
    return pytensor.scan(one, sequences, starts, return_updates=False)[2:]


def merged(weights: TensorVariable, a: TensorVariable, P: TensorVariable) -> tuple[TensorVariable, ...]:
    """The mean and the covariance of a mixture of two normals."""
    spread = weights[0] * weights[1] * pt.outer(a[1] - a[0], a[1] - a[0])
    return weights @ a, weights[0] * P[0] + weights[1] * P[1] + spread


def with_outliers(site: Callable, updates: Update, cells: Cells, chance: Tensor) -> list[TensorVariable]:
    """For each update: its row's term if it is the last, and the variance of its η."""
    row, component, series = places(cells, 2)
    closes = (
        pt.eq(component * (series + 1), cells.values.shape[1]) & (~pt.isnan(cells.values)).any(axis=1)[row]
    )

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        update, rest = Update(*arguments[: len(updates)]), arguments[len(updates) :]
        # a and P have the axes (stage, component): as the row found them, and with its cells so far.
        component, closes, unrelated_term, a, P, terms, weights, chance = rest
        a, P = a @ update.C.T, update.C @ P @ update.C.T + update.Q
        mean, var, k = signal(update, a[1, component], P[1, component])
        value, grad, hess = site(update, mean, var)
        a, P, terms = (
            a[1, component].inc(grad * k),
            P[1, component].inc(hess * pt.outer(k, k)),
            terms[component].inc(value),
        )

        fits = weights * pt.exp(terms - terms.max())
        usual = pt.log1p(-chance) + pt.log(fits.sum()) + terms.max()
        term = pt.logaddexp(usual, pt.log(chance) + unrelated_term)
        related, unrelated = merged(fits / fits.sum(), a[1], P[1]), merged(weights, a[0], P[0])
        a, P = (
            pt.where(closes, pt.stack(pair), old)
            for *pair, old in zip(related, unrelated, (a, P), strict=True)
        )
        weights = pt.where(closes, pt.exp(pt.stack([usual, pt.log(chance) + unrelated_term]) - term), weights)
        return a, P, ~closes * terms, weights, closes * term, var

    size = updates.z.shape[1]
    starts = [
        pt.zeros((2, 2, size)),
        pt.zeros((2, 2, size, size)),
        pt.zeros(2),
        pt.constant(np.array([1.0, 0.0])),
    ]
    sequences = [*updates, component, closes, pt.where(closes, cells.outlier_density[row], 0.0)]
    return pytensor.scan(one, sequences, [*starts, None, None], [chance], return_updates=False)[4:]


def backward(site: Callable, updates: Update, *found: TensorVariable) -> list[TensorVariable]:
    """Each cell's cavity, with the later cells matched anew. They have the score r and the information N."""

    def one(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        update, (mean, var, k, grad, hess, r, N) = Update(*arguments[:-7]), arguments[-7:]
        # Take the cell's own update out of the state at which r and N are measured.
        shrink = hess / (1 - hess * (k @ N @ k))
        r = r + (grad + shrink * (k @ r + grad * (k @ N @ k))) * (N @ k)
        N = N + shrink * pt.outer(N @ k, N @ k)
        mean, var, reach = mean + k @ r, pt.maximum(var - k @ N @ k, 0.0), update.z - N @ k
        _, grad, hess = site(update, mean, var)
        N = update.C.T @ (N - hess * pt.outer(reach, reach)) @ update.C
        return (r + grad * reach) @ update.C, (N + N.T) / 2, mean, var

    starts = [pt.zeros_like(updates.z[0]), pt.zeros_like(updates.C[0]), None, None]
    results = pytensor.scan(one, [*updates, *found], starts, go_backwards=True, return_updates=False)
    return [result[::-1] for result in results[2:]]


def cavities(site: Callable, updates: Update, means: Tensor, variances: Tensor) -> list[TensorVariable]:
    """Their means and variances at the fixed point, from those of a first pass."""

    def sweep(means: TensorVariable, variances: TensorVariable, *constants: TensorVariable) -> tuple:
        updates = Update(*constants)
        new = backward(site, updates, *forward(site, updates, means, variances)[1:])
        moving = (abs(new[0] - means) > TOLERANCE * pt.sqrt(new[1])) | (
            abs(new[1] - variances) > TOLERANCE * new[1]
        )
        return new, until(~pt.any(moving))

    constants = [disconnected_grad(x) for x in (means, variances, *updates)]
    results = pytensor.scan(
        sweep, None, constants[:2], constants[2:], n_steps=MOST_SWEEPS, return_updates=False
    )
    return [disconnected_grad(result[-1]) for result in results]
