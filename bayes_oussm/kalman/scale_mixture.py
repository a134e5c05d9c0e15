"""A closer likelihood of Student t cells, and its exact gradient.

After a surprising cell, the state has either jumped or stayed, and only later cells can tell. Student t noise
is normal given a weight λ on its precision. So this Gaussian-sum filter cuts λ into four soft *bands*, and
has a component for each of the 16 pairs of bands that the last two cells may have had. With two bands, or a
memory of one cell, the error's sd stays above 0.3 on the gut sets.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Simd
from bayes_oussm.kalman.assumed_density import predict
from bayes_oussm.kalman.assumed_density_adjoint import Belief, signal_adjoint, transition_adjoint
from bayes_oussm.kalman.compiling import borrowing, step
from bayes_oussm.kalman.families.special import HALF_LOG_2PI
from bayes_oussm.kalman.families.student_t import MOST_NODES, grid
from bayes_oussm.kalman.memory import empty, zeros
from bayes_oussm.kalman.simd import exp, highest, ones, reciprocal, sqrt
from bayes_oussm.kalman.small import Vector, outer, total
from bayes_oussm.kalman.stacks import WIDTH, Dim, add_to, matrix_at, put, vector_at, zero_matrix, zero_vector
from bayes_oussm.kalman.system import Cells, System

EDGES = (0.8, 0.15, 0.02)  # between the bands of λ
BANDS = len(EDGES) + 1
SIZE = BANDS**2  # Component k has the band k // BANDS for the older cell, and k % BANDS for the newer.
WIDEST = 1e9  # A greater 1 / λ lies in the last band just the same.
DEPTH = 20.0  # The quadrature ends where its integrand has fallen by this many log units.
_ROW, _VECTORS = (0,) * WIDTH, SIZE // WIDTH  # The lanes of a vector are components.


class Mixture(NamedTuple):
    """A slot for the start, and then one after each gap and each cell. Or their gradients, in two slots."""

    log_weights: np.ndarray  # (slots, SIZE)
    means: np.ndarray  # (slots, SIZE, s)
    covs: np.ndarray  # (slots, SIZE, s, s)
    # (slots, BANDS, 3, SIZE): the cell's share from each band and earlier component, and its two derivatives
    # in the mean.
    shares: np.ndarray
    notes: np.ndarray  # (slots, 2): the log of what the shares were divided by, and the number of nodes
    signals: np.ndarray  # (4, SIZE): this cell's residual and the variance of its η, and their gradients
    shared: np.ndarray  # (2, SIZE, s): this cell's k = P z, and its gradient


@step
def new_mixture(slots: int, size: int) -> Mixture:
    beliefs = zeros((slots, SIZE)), zeros((slots, SIZE, size)), zeros((slots, SIZE, size, size))
    cell = np.zeros((4, SIZE)), np.zeros((2, SIZE, size))
    return Mixture(*beliefs, zeros((slots, BANDS, 3, SIZE)), empty((slots, 2)), *cell)


def memory(slots: int, size: int) -> int:
    """The bytes that `new_mixture` takes."""
    return 8 * slots * (SIZE * (1 + size + size * size + 3 * BANDS) + 2)


def bands(widening: ArrayOrTensor) -> tuple[ArrayOrTensor, ...]:
    """Each band's part of λ = 1 / `widening`, for numbers or tensors. The parts sum to 1."""
    power = (widening * widening) * (widening * widening)
    a, b, c = EDGES[0] ** 4 * power, EDGES[1] ** 4 * power, EDGES[2] ** 4 * power
    unit = 1.0 / ((1.0 + a) * (1.0 + b) * (1.0 + c))
    return unit * (1.0 + b) * (1.0 + c), unit * a * (1.0 + c), unit * a * b, unit * a * b * c


_bands = step(bands)


@borrowing
def belief_at(dim: Dim, mixture: Mixture, slot: int, k: int) -> Belief:
    return vector_at(dim, mixture.means, slot * SIZE + k), matrix_at(dim, mixture.covs, slot * SIZE + k)


@borrowing
def keep(mixture: Mixture, slot: int, k: int, log_weight: float, belief: Belief) -> None:
    mixture.log_weights[slot, k] = log_weight
    put(mixture.means, slot * SIZE + k, belief[0])
    put(mixture.covs, slot * SIZE + k, belief[1])


@borrowing
def look(dim: Dim, mixture: Mixture, slot: int, z: Vector, centred: float) -> None:
    """Fill in what each component expects of a cell."""
    for k in range(SIZE):
        state, cov = belief_at(dim, mixture, slot, k)
        shared = z @ cov
        put(mixture.shared, k, shared)
        mixture.signals[0, k], mixture.signals[1, k] = centred - z @ state, max(shared @ z, 0.0)


@step
def first_node(top: float, width: float) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """A node is log λ, λ - 1 and 1 / λ. With it comes what `next_node` needs."""
    return (top, math.expm1(top), math.exp(-top)), (width, math.expm1(-width), math.exp(width))


@step
def next_node(node: tuple[float, ...], by: tuple[float, ...]) -> tuple[float, float, float]:
    return node[0] - by[0], node[1] + by[1] * (1.0 + node[1]), min(node[2] * by[2], 1e250)


@borrowing
def at_node(mixture: Mixture, slot: int, part: int, noise_var: float) -> tuple[Vector, Vector, Vector]:
    """For a vector of components: the cell's precision, its gradient, and the exponent of its density."""
    residual = vector_at(_ROW, mixture.signals, part)
    k = reciprocal(vector_at(_ROW, mixture.signals, _VECTORS + part) + noise_var * ones())
    grad = residual * k
    return (
        k,
        grad,
        vector_at(_ROW, mixture.log_weights, slot * _VECTORS + part) - 0.5 * (residual * grad),
    )


@borrowing
def scale(array: np.ndarray, slot: int, factor: float) -> None:
    for at in range(slot * BANDS * 3 * _VECTORS, (slot + 1) * BANDS * 3 * _VECTORS):
        put(array, at, factor * vector_at(_ROW, array, at))


@borrowing
def weigh(mixture: Mixture, slot: int, noise_var: float, df: float) -> float:
    """Fill in the `shares` of the cell after `slot`. It returns the cell's log-density."""
    half = 0.5 * df
    top, width, log_weight, _ = grid(half)
    (node, by), shift, mass = first_node(top, width), -1e300, 0.0 * ones()
    for count in range(1, MOST_NODES):
        prior, parts, ceiling = half * (node[0] - node[1]), _bands(min(node[2], WIDEST)), 0.0 * ones()
        for part in range(_VECTORS):
            k, grad, exponent = at_node(mixture, slot, part, noise_var * node[2])
            peak = highest(exponent) + prior
            if peak > shift + 100.0:
                factor, shift = math.exp(shift - peak), peak
                mass = factor * mass
                scale(mixture.shares, slot, factor)
            root = sqrt(k)
            d0 = exp(exponent + (prior - shift) * ones()) * root
            mass, ceiling, d1, d2 = mass + d0, ceiling + root, grad * d0, (grad * grad - k) * d0
            for b in range(BANDS):
                at = (slot * BANDS + b) * 3 * _VECTORS + part
                add_to(mixture.shares, at, parts[b] * d0)
                add_to(mixture.shares, at + _VECTORS, parts[b] * d1)
                add_to(mixture.shares, at + 2 * _VECTORS, parts[b] * d2)
        # No normal density further on exceeds 1 / sd.
        last = node[0] < 0.0 and count % 4 == 0
        if last and not math.exp(prior - shift + DEPTH) * total(ceiling) > total(mass):
            scale(mixture.shares, slot, 1.0 / total(mass))
            mixture.notes[slot, 0], mixture.notes[slot, 1] = shift + math.log(total(mass)), count
            return mixture.notes[slot, 0] + log_weight - HALF_LOG_2PI
        node = next_node(node, by)
    return -np.inf


@borrowing
def source(dim: Dim, mixture: Mixture, slot: int, new: int, oldest: int) -> tuple[Simd, ...]:
    """A component that merges into the `new` one: its number, state, covariance, k and three shares."""
    k, b = oldest * BANDS + new // BANDS, new % BANDS
    (state, cov), shares = belief_at(dim, mixture, slot, k), mixture.shares
    own = shares[slot, b, 0, k], shares[slot, b, 1, k], shares[slot, b, 2, k]
    return k, state, cov, vector_at(dim, mixture.shared, k), own


@borrowing
def regroup(dim: Dim, mixture: Mixture, slot: int) -> None:
    """Update each component in each band, and merge those that differ only in their oldest band."""
    for new in range(SIZE):
        weight, mean, spread = 1e-300, zero_vector(dim), zero_matrix(dim)
        for oldest in range(BANDS):
            _, state, _, shared, own = source(dim, mixture, slot, new, oldest)
            weight, mean = weight + own[0], mean + own[0] * state + own[1] * shared
        mean = (1.0 / weight) * mean
        for oldest in range(BANDS):
            _, state, cov, shared, own = source(dim, mixture, slot, new, oldest)
            jump = state - mean
            spread = spread + own[0] * cov + outer(jump, own[0] * jump + own[1] * shared)
            spread = spread + outer(shared, own[1] * jump + own[2] * shared)
        keep(mixture, slot + 1, new, math.log(weight), (mean, (1.0 / weight) * spread))


@borrowing
def scale_forward(dim: Dim, system: System, cells: Cells, mixture: Mixture) -> float:
    """The log-likelihood, which is not finite if the filter failed."""
    value, slot = -math.log(SIZE), 0
    for t in range(len(cells.gap_index)):
        g = cells.gap_index[t]
        transition, process_cov = matrix_at(dim, system.transition, g), matrix_at(dim, system.process_cov, g)
        for k in range(SIZE):
            state, cov = belief_at(dim, mixture, slot, k)
            moved = predict(state, cov, transition, process_cov)
            keep(mixture, slot + 1, k, mixture.log_weights[slot, k], moved)
        slot += 1
        for i in range(len(cells.family)):
            if math.isnan(cells.values[t, i]):
                continue
            if not (system.noise_var[t, i] >= 0.0 and 0.0 < system.family_shape[i] < np.inf):
                return -np.inf
            look(
                dim,
                mixture,
                slot,
                vector_at(dim, system.loadings, i),
                cells.values[t, i] - system.offset[t, i],
            )
            value += weigh(mixture, slot, system.noise_var[t, i], system.family_shape[i])
            if not math.isfinite(value):
                return -np.inf
            regroup(dim, mixture, slot)
            slot += 1
    # The components start with a weight of 1 each, which the first cell's density counts.
    return value if slot > len(cells.gap_index) else 0.0


@borrowing
def regroup_adjoint(dim: Dim, mixture: Mixture, slot: int, back: Mixture) -> None:
    """From the gradients in slot 1 of `back` to slot 0, and to its `shares` and the mixture's `shared`."""
    for k in range(SIZE):
        keep(back, 0, k, 0.0, (zero_vector(dim), zero_matrix(dim)))
        put(mixture.shared, SIZE + k, zero_vector(dim))
    for new in range(SIZE):
        (mean, spread), unit = (
            belief_at(dim, mixture, slot + 1, new),
            math.exp(-mixture.log_weights[slot + 1, new]),
        )
        d_mean, d_spread = belief_at(dim, back, 1, new)
        d_weight, d_mean, d_spread = unit * back.log_weights[1, new], unit * d_mean, unit * d_spread
        for oldest in range(BANDS):
            k, state, cov, shared, own = source(dim, mixture, slot, new, oldest)
            jump = state - mean
            by_jump, by_shared = jump @ d_spread, shared @ d_spread
            d0 = d_weight + (d_mean + by_jump) @ jump + total(d_spread * (cov - spread))
            d1, d2 = (d_mean + 2.0 * by_jump) @ shared, by_shared @ shared
            b = new % BANDS
            back.shares[0, b, 0, k], back.shares[0, b, 1, k], back.shares[0, b, 2, k] = d0, d1, d2
            back.log_weights[0, k] += d0 * own[0] + d1 * own[1] + d2 * own[2]
            pull = d_mean + 2.0 * by_jump
            add_to(back.means, k, own[0] * pull + (2.0 * own[1]) * by_shared)
            add_to(back.covs, k, own[0] * d_spread)
            add_to(mixture.shared, SIZE + k, own[1] * pull + (2.0 * own[2]) * by_shared)


@borrowing
def weigh_adjoint(
    mixture: Mixture, slot: int, noise_var: float, df: float, back: Mixture
) -> tuple[float, float]:
    """The gradients in H and the df. Those in η's mean and variance go to the mixture's `signals`."""
    half, nothing = 0.5 * df, 0.0 * ones()
    top, width, _, weight_by_half = grid(half)
    (node, by), d_noise, d_half = first_node(top, width), nothing, nothing
    for at in range(2 * _VECTORS, 4 * _VECTORS):
        put(mixture.signals, at, nothing)
    for _ in range(int(mixture.notes[slot, 1])):
        fall, parts = node[0] - node[1], _bands(min(node[2], WIDEST))
        for part in range(_VECTORS):
            k, grad, exponent = at_node(mixture, slot, part, noise_var * node[2])
            c0 = c1 = c2 = nothing
            for b in range(BANDS):
                at = b * 3 * _VECTORS + part
                c0 = c0 + parts[b] * vector_at(_ROW, back.shares, at)
                c1 = c1 + parts[b] * vector_at(_ROW, back.shares, at + _VECTORS)
                c2 = c2 + parts[b] * vector_at(_ROW, back.shares, at + 2 * _VECTORS)
            # The normal density and its derivatives in the mean, by Hermite's recurrence.
            d0 = exp(exponent + (half * fall - mixture.notes[slot, 0]) * ones()) * sqrt(k)
            d1 = grad * d0
            d2 = grad * d1 - k * d0
            d3 = grad * d2 - 2.0 * (k * d1)
            d_var = 0.5 * (c0 * d2 + c1 * d3 + c2 * (grad * d3 - 3.0 * (k * d2)))
            add_to(mixture.signals, 2 * _VECTORS + part, c0 * d1 + c1 * d2 + c2 * d3)
            add_to(mixture.signals, 3 * _VECTORS + part, d_var)
            d_noise = d_noise + node[2] * d_var
            d_half = d_half + (fall + weight_by_half) * (c0 * d0 + c1 * d1 + c2 * d2)
        node = next_node(node, by)
    return total(d_noise), 0.5 * total(d_half)


@borrowing
def scale_adjoint(
    dim: Dim, system: System, cells: Cells, mixture: Mixture, back: Mixture, out: System
) -> None:
    """`back` has two slots of zeros to work in."""
    (n, p), slot = cells.values.shape, len(cells.gap_index)
    for t in range(n):
        for i in range(p):
            slot += not math.isnan(cells.values[t, i])
    for k in range(SIZE):
        back.log_weights[1, k] = math.exp(mixture.log_weights[slot, k])
    for t in range(n - 1, -1, -1):
        for i in range(p - 1, -1, -1):
            if math.isnan(cells.values[t, i]):
                continue
            z, slot = vector_at(dim, system.loadings, i), slot - 1
            look(dim, mixture, slot, z, cells.values[t, i] - system.offset[t, i])
            regroup_adjoint(dim, mixture, slot, back)
            d_noise, d_df = weigh_adjoint(mixture, slot, system.noise_var[t, i], system.family_shape[i], back)
            out.noise_var[t, i] += d_noise
            out.family_shape[i] += d_df
            for k in range(SIZE):
                d_mean, d_var = mixture.signals[2, k], mixture.signals[3, k]
                out.offset[t, i] += d_mean
                seen = z, vector_at(dim, mixture.shared, k), belief_at(dim, mixture, slot, k)
                d_seen = d_mean, d_var, vector_at(dim, mixture.shared, SIZE + k)
                d_belief = signal_adjoint(seen, d_seen, belief_at(dim, back, 0, k), out.loadings, i)
                keep(back, 1, k, back.log_weights[0, k], d_belief)
        slot -= 1
        for k in range(SIZE):
            earlier, d_belief = belief_at(dim, mixture, slot, k), belief_at(dim, back, 1, k)
            d_state, d_cov = transition_adjoint(dim, system, cells.gap_index[t], earlier, d_belief, out)
            keep(back, 1, k, back.log_weights[1, k], (d_state, d_cov))
