"""The definition of each family in PyTensor: what a cell says about a normal signal η, and a draw given η.

A cell's *site* is L = log ∫ p(y | η) N(η; mean, var) dη with its first two derivatives in the mean. Each is
written as a mixture of normals over a fine grid: far more nodes than the kernel takes, and plainly right.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import Tensor
from bayes_oussm.kalman.covariances import LOG_2PI
from bayes_oussm.kalman.families.poisson import LARGEST_RATE

Site = tuple[TensorVariable, TensorVariable, TensorVariable]
NODES = 1001


class Cell(NamedTuple):
    y: Tensor
    mean: Tensor
    var: Tensor
    noise_var: Tensor
    shape: Tensor
    trials: Tensor
    side: Tensor  # of the censoring; None if no cell is censored


class Definition(NamedTuple):
    site: Callable[[Cell], Site]
    draw: Callable  # from (rng, signal, noise_var, shape, trials) to the next rng and the values


def normal(cell: Cell, point: Tensor, variance: Tensor) -> Site:
    """The site of seeing η plus normal noise at `point`, or beyond it, where their `variance` is in all."""
    distance = point - cell.mean
    density = -0.5 * (LOG_2PI + pt.log(variance) + distance**2 / variance), distance / variance, -1 / variance
    if cell.side is None:
        return density
    # Past the upper limit Φ is 1, and past the lower one the node has no weight.
    x = pt.clip(-cell.side * distance / pt.sqrt(variance), -1e6, 9.0)
    scaled = pt.erfcx(-x / np.sqrt(2))
    ratio = np.sqrt(2 / np.pi) / scaled
    tail = (
        pt.log(scaled / 2) - x**2 / 2,
        cell.side * ratio / pt.sqrt(variance),
        -ratio * (x + ratio) / variance,
    )
    value, grad, hess = (pt.where(pt.eq(cell.side, 0), *pair) for pair in zip(density, tail, strict=True))
    return value, grad, hess


def mixture(log_weights: TensorVariable, parts: Site) -> Site:
    value = pt.logsumexp(log_weights + parts[0])
    shares = pt.exp(log_weights + parts[0] - value)
    grad = pt.sum(shares * parts[1])
    return value, grad, pt.sum(shares * (parts[2] + (parts[1] - grad) ** 2))


def grid(
    log_density: Callable, centre: Tensor, finest: Tensor, reach: Tensor
) -> tuple[TensorVariable, TensorVariable]:
    """Nodes and their log-weights, which crowd down to `finest` where `log_density` peaks within `reach`."""
    steps = pt.arcsinh(reach / finest) * np.linspace(-1, 1, NODES)
    offsets = finest * pt.sinh(steps)
    for _ in range(3):
        centre = centre + offsets[pt.argmax(log_density(centre + offsets))]
    log_weights = pt.log(finest * pt.cosh(steps) * (steps[1] - steps[0]))
    return disconnected_grad(centre + offsets), disconnected_grad(log_weights)


def gaussian(cell: Cell) -> Site:
    return normal(cell, cell.y, cell.var + cell.noise_var)


def student_t(cell: Cell) -> Site:
    return mixture(*scale_mixture(cell)[1:])


def scale_mixture(cell: Cell) -> tuple[TensorVariable, TensorVariable, Site]:
    """Normal noise of the variance H / λ, with λ ~ Gamma(df / 2, df / 2), over a grid of u = log λ.

    It gives the nodes, their log-weights and their sites.
    """
    half = cell.shape / 2

    def prior(u: TensorVariable) -> TensorVariable:
        return half * (pt.log(half) + u - pt.exp(u)) - pt.gammaln(half)

    def given(u: TensorVariable) -> Site:
        return normal(cell, cell.y, cell.var + cell.noise_var * pt.exp(-u))

    nodes, log_weights = grid(lambda u: prior(u) + given(u)[0], 0.0, 0.3 / pt.sqrt(half + 1), 80.0)
    return nodes, log_weights + prior(nodes), given(nodes)


def count(cell: Cell, log_mass: Callable, log_threshold: Callable, most: Tensor = np.inf) -> Site:
    """A count up to `most` with ``log_mass(y, η)``.

    It is at least k when η passes a random threshold, whose log-density is ``log_threshold(k, η)``.
    """
    side = pt.as_tensor(0 if cell.side is None else cell.side)
    censored = pt.neq(side, 0)
    k = pt.where(side > 0, pt.ceil(cell.y), pt.floor(cell.y) + censored)
    possible = (k >= censored) & (k <= most) & (censored | pt.eq(k, cell.y))
    certain = censored & pt.eq(side > 0, k <= 0)
    k = disconnected_grad(pt.where(possible, k, 1.0))
    # The grid needs some width. The kernel takes the limit instead.
    variance = cell.var + cell.noise_var + 1e-10 * (cell.var + cell.noise_var < 1e-10)

    def weight(signal: TensorVariable) -> TensorVariable:
        if cell.side is None:
            return log_mass(k, signal)
        return pt.where(censored, log_threshold(pt.maximum(k, 1.0), signal), log_mass(k, signal))

    def log_density(signal: TensorVariable) -> TensorVariable:
        return weight(signal) - (signal - cell.mean) ** 2 / (2 * variance)

    sd = pt.sqrt(variance)
    nodes, log_weights = grid(log_density, cell.mean, 1e-4 * pt.minimum(sd, 1.0), 40 * sd + 400)
    value, grad, hess = mixture(log_weights + weight(nodes), normal(cell, nodes, variance))
    return pt.where(possible, value, pt.where(certain, 0.0, -np.inf)), possible * grad, possible * hess


def poisson(cell: Cell) -> Site:
    def log_mass(y: Tensor, signal: Tensor) -> TensorVariable:
        return y * signal - pt.exp(pt.minimum(signal, 300.0)) - pt.gammaln(y + 1)

    return count(cell, log_mass, lambda k, signal: pt.log(k) + log_mass(k, signal))


def log_beta(a: Tensor, b: Tensor, log_odds: Tensor) -> TensorVariable:
    """The log-density of the log-odds of a Beta(a, b) variable."""
    constant = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
    return constant - a * pt.softplus(-log_odds) - b * pt.softplus(log_odds)


def negative_binomial(cell: Cell) -> Site:
    size = cell.shape

    def log_mass(y: Tensor, signal: Tensor) -> TensorVariable:
        log_odds = signal - pt.log(size)
        return log_beta(y + 1, size, log_odds) + pt.softplus(-log_odds) - pt.log(y + size)

    return count(cell, log_mass, lambda k, signal: log_beta(k, size, signal - pt.log(size)))


def binomial(cell: Cell) -> Site:
    n = cell.trials

    def log_mass(y: Tensor, signal: Tensor) -> TensorVariable:
        constant = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
        return constant - y * pt.softplus(-signal) - (n - y) * pt.softplus(signal)

    return count(cell, log_mass, lambda k, signal: log_beta(k, pt.maximum(n - k + 1, 1.0), signal), n)


def draw_gaussian(
    rng: Tensor, signal: Tensor, noise_var: Tensor, *_: Tensor
) -> tuple[Tensor, TensorVariable]:
    return pt.random.normal(signal, pt.sqrt(noise_var), rng=rng, return_next_rng=True)


def draw_student_t(
    rng: Tensor, signal: Tensor, noise_var: Tensor, df: Tensor, _: Tensor
) -> tuple[Tensor, TensorVariable]:
    rng, weights = pt.random.gamma(df / 2, scale=2 / df, size=signal.shape, rng=rng, return_next_rng=True)
    return draw_gaussian(rng, signal, noise_var / weights)


def draw_poisson(rng: Tensor, signal: Tensor, noise_var: Tensor, *_: Tensor) -> tuple[Tensor, TensorVariable]:
    rng, signal = draw_gaussian(rng, signal, noise_var)
    usual = signal < np.log(LARGEST_RATE)
    rng, counts = pt.random.poisson(pt.where(usual, pt.exp(signal), 0.0), rng=rng, return_next_rng=True)
    return rng, pt.where(usual, counts, pt.exp(signal))


def draw_negative_binomial(
    rng: Tensor, signal: Tensor, noise_var: Tensor, size: Tensor, _: Tensor
) -> tuple[Tensor, Tensor]:
    rng, weights = pt.random.gamma(size, scale=1 / size, size=signal.shape, rng=rng, return_next_rng=True)
    return draw_poisson(rng, signal + pt.log(pt.maximum(weights, 1e-300)), noise_var)


def draw_binomial(
    rng: Tensor, signal: Tensor, noise_var: Tensor, _: Tensor, trials: Tensor
) -> tuple[Tensor, TensorVariable]:
    rng, signal = draw_gaussian(rng, signal, noise_var)
    unknown = pt.isnan(trials + signal)
    trials, chance = pt.where(unknown, 0, trials).astype("int64"), pt.where(unknown, 0.0, pt.sigmoid(signal))
    rng, counts = pt.random.binomial(trials, chance, rng=rng, return_next_rng=True)
    return rng, pt.where(unknown, np.nan, counts)


DEFINITIONS = {
    "gaussian": Definition(gaussian, draw_gaussian),
    "student_t": Definition(student_t, draw_student_t),
    "poisson": Definition(poisson, draw_poisson),
    "negative_binomial": Definition(negative_binomial, draw_negative_binomial),
    "binomial": Definition(binomial, draw_binomial),
}
