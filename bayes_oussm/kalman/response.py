"""The deterministic part of the state: dx = (-Θ x + held) dt between steps, and a jump at each step.

Over a gap Δt the state moves by G (held - Θ x), where G is the integral of exp(-Θ s) up to Δt. G comes from
its own series and from doubling, never from Θ⁻¹ (I - C), which loses its digits at slow rates.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import entry, inlined, readable, step
from bayes_oussm.kalman.memory import empty, zeros
from bayes_oussm.kalman.small import Matrix, outer, total
from bayes_oussm.kalman.stacks import (
    Dim,
    add_to,
    identity,
    matrix_at,
    put,
    vector_at,
    zero_matrix,
    zero_vector,
)
from bayes_oussm.kalman.transitions import TERMS, halvings, powers_adjoint

MISMATCH = "The shapes of theta, the drives and the steps disagree."


@step
def series_terms(dim: Dim, theta: Matrix) -> tuple[float, np.ndarray]:
    """‖Θ‖, and (-Θ / ‖Θ‖)ᵏ / k! from k = 1."""
    norm = math.sqrt(total(theta * theta)) or 1.0
    powers = np.empty((TERMS, len(dim), len(dim)))
    power = identity(dim)
    for k in range(TERMS):
        power = (-1.0 / (norm * (k + 1))) * (power @ theta)
        put(powers, k, power)
    return norm, powers


@inlined
def pieces(length: float) -> int:
    """How often a gap with ‖Θ Δt‖ = `length` is halved. What is not finite spoils the series as it is."""
    return halvings(length) if length < np.inf else 0


@inlined
def short_integral(dim: Dim, norm: float, powers: np.ndarray, gap: float) -> Matrix:
    """G for a gap within the reach of the series."""
    series = zero_matrix(dim)
    for k in range(TERMS - 1, -1, -1):
        series = (gap * norm) * series + (1.0 / (k + 2)) * matrix_at(dim, powers, k)
    return gap * (identity(dim) + (gap * norm) * series)


@inlined
def doubled_integral(theta: Matrix, integral: Matrix) -> Matrix:
    """G for twice the gap: G + C G, with C = I - Θ G."""
    return 2.0 * integral - integral @ theta @ integral


@step
def integrals(
    dim: Dim, theta: Matrix, norm: float, powers: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """G and C for each gap. Both are zero for an infinite gap, which starts afresh."""
    shape = (len(gaps), len(dim), len(dim))
    integral_of = zeros(shape)
    transition_of = zeros(shape)
    for g, gap in enumerate(gaps):
        if gap != np.inf:
            count = pieces(gap * norm)
            integral = short_integral(dim, norm, powers, math.ldexp(gap, -count))
            for _ in range(count):
                integral = doubled_integral(theta, integral)
            put(integral_of, g, integral)
            put(transition_of, g, identity(dim) - theta @ integral)
    return integral_of, transition_of


@step
def integrals_adjoint(
    dim: Dim, theta: Matrix, norm: float, powers: np.ndarray, gaps: np.ndarray, d_integral_of: np.ndarray
) -> Matrix:
    """The gradient in Θ, from that in each G."""
    most = 0
    for gap in gaps:
        most = max(most, pieces(gap * norm))
    scratch = np.empty((most, len(dim), len(dim)))
    d_powers = np.zeros(powers.shape)
    d_theta = zero_matrix(dim)
    for g, gap in enumerate(gaps):
        if gap == np.inf:
            continue
        count = pieces(gap * norm)
        short = math.ldexp(gap, -count)
        d_integral = matrix_at(dim, d_integral_of, g)
        if count:
            integral = short_integral(dim, norm, powers, short)
            for k in range(count):
                put(scratch, k, integral.T)
                integral = doubled_integral(theta, integral)
            for k in range(count - 1, -1, -1):
                back = matrix_at(dim, scratch, k)
                moved = back @ theta.T
                d_theta = d_theta - back @ d_integral @ back
                d_integral = 2.0 * d_integral - d_integral @ moved - moved @ d_integral
        weight = short
        for k in range(TERMS):
            weight *= short * norm
            add_to(d_powers, k, (weight / (k + 2)) * d_integral)
    return d_theta + powers_adjoint(dim, theta, norm, powers, d_powers)


@cache
def responder(factors: int) -> Any:
    """The compiled map from (theta, held, jumps, gaps, gap_index) to (states,), for m = `factors`.

    `held`, `jumps` and `states` have the shape (steps, m). A step's state is taken after its jump, and its
    row of `held` acts during the gap that leads to it. The caller must have checked the shapes.
    """
    dim = (0,) * factors

    def response(
        theta: np.ndarray, held: np.ndarray, jumps: np.ndarray, gaps: np.ndarray, gap_index: np.ndarray
    ) -> tuple[np.ndarray]:
        # States are rows here, so every matrix acts transposed.
        transposed = matrix_at(dim, theta, 0).T
        norm, powers = series_terms(dim, transposed)
        integral_of, transition_of = integrals(dim, transposed, norm, powers, gaps)
        states = empty(held.shape)
        state = zero_vector(dim)
        for t, g in enumerate(gap_index):
            pushed = vector_at(dim, held, t) @ matrix_at(dim, integral_of, g) + vector_at(dim, jumps, t)
            state = state @ matrix_at(dim, transition_of, g) + pushed
            put(states, t, state)
        return (states,)

    return entry(response, *map(readable, (2, 2, 2, 1)), readable(1, types.intp), factors=factors)


@cache
def responder_adjoint(factors: int) -> Any:
    """The compiled map from (theta, held, states, d_states, gaps, gap_index) to the gradients.

    They are those in theta, held, jumps and gaps, given the `states` of `responder` and a gradient in them.
    """
    dim = (0,) * factors

    def response_adjoint(
        theta_array: np.ndarray,
        held: np.ndarray,
        states: np.ndarray,
        d_states: np.ndarray,
        gaps: np.ndarray,
        gap_index: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        theta = matrix_at(dim, theta_array, 0)
        transposed = theta.T
        norm, powers = series_terms(dim, theta)
        integral_of, transition_of = integrals(dim, theta, norm, powers, gaps)
        d_integral_of = zeros(integral_of.shape)
        d_held = empty(held.shape)
        d_jumps = empty(held.shape)
        direct = zero_matrix(dim)
        d_state = zero_vector(dim)
        for t in range(len(gap_index) - 1, -1, -1):
            g = gap_index[t]
            before = vector_at(dim, states, t - 1) if t else zero_vector(dim)
            d_state = d_state + vector_at(dim, d_states, t)
            d_slope = d_state @ matrix_at(dim, integral_of, g)
            put(d_jumps, t, d_state)
            put(d_held, t, d_slope)
            add_to(d_integral_of, g, outer(d_state, vector_at(dim, held, t) - before @ transposed))
            direct = direct - outer(d_slope, before)
            d_state = d_state @ matrix_at(dim, transition_of, g)
        d_gaps = np.empty(len(gaps))
        for g in range(len(gaps)):
            d_gaps[g] = total(matrix_at(dim, d_integral_of, g) * matrix_at(dim, transition_of, g))
        d_theta = np.empty(theta_array.shape)
        put(d_theta, 0, direct + integrals_adjoint(dim, theta, norm, powers, gaps, d_integral_of))
        return d_theta, d_held, d_jumps, d_gaps

    return entry(response_adjoint, *map(readable, (2, 2, 2, 2, 1)), readable(1, types.intp), factors=factors)


def respond(
    theta: np.ndarray, held: np.ndarray, jumps: np.ndarray, gaps: np.ndarray, gap_index: np.ndarray
) -> np.ndarray:
    """The states (steps, m) under the drive `held` and the `jumps`, from zero after each infinite gap."""
    m = len(theta)
    if (np.shape(theta), np.shape(held), np.shape(jumps)) != ((m, m), *[(len(gap_index), m)] * 2):
        raise ValueError(MISMATCH)
    floats = (np.ascontiguousarray(array, float) for array in (theta, held, jumps, gaps))
    states: np.ndarray = responder(m)(*floats, np.ascontiguousarray(gap_index, np.intp))[0]
    return states
