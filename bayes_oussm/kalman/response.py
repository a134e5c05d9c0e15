"""The deterministic part of the state: dx = (-Θ x + held) dt between steps, and a jump at each step.

Over a gap Δt the state moves by G (held - Θ x), where G is the integral of exp(-Θ s) up to Δt. G comes from
its own series, never from Θ⁻¹ (I - C), which loses its digits at slow rates.
"""

from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import Entry, entry, readable, step
from bayes_oussm.kalman.exponential import (
    TERMS,
    evaluate,
    evaluate_adjoint,
    new_scratch,
    series,
    series_adjoint,
)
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


@step
def integrals(
    dim: Dim, theta: Matrix, norm: float, powers: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """G's coefficients, and G and C for each gap. Both are zero for an infinite gap, which starts afresh."""
    coefficients, shape = np.empty(powers.shape), (len(gaps), len(dim), len(dim))
    for k in range(TERMS):
        power = matrix_at(dim, powers, k - 1) if k else identity(dim)
        put(coefficients, k, (1.0 / (norm * (k + 1))) * power)
    integral_of, transition_of = zeros(shape), zeros(shape)
    for g, gap in enumerate(gaps):
        if gap != np.inf:
            integral = evaluate(dim, coefficients, gap * norm, -1.0 * theta)
            put(integral_of, g, integral)
            put(transition_of, g, identity(dim) - theta @ integral)
    return coefficients, integral_of, transition_of


@cache
def responder(m: int) -> Entry:
    """The compiled map from (theta, held, jumps, gaps, gap_index) to (states,).

    `held`, `jumps` and `states` have the shape (steps, m). A step's state is taken after its jump, and its
    row of `held` acts during the gap that leads to it. The caller must have checked the shapes.
    """
    dim = (0,) * m

    def response(
        theta: np.ndarray, held: np.ndarray, jumps: np.ndarray, gaps: np.ndarray, gap_index: np.ndarray
    ) -> tuple[np.ndarray]:
        # States are rows here, so every matrix acts transposed.
        transposed = matrix_at(dim, theta, 0).T
        norm, powers = series(dim, transposed)
        _, integral_of, transition_of = integrals(dim, transposed, norm, powers, gaps)
        states, state = empty(held.shape), zero_vector(dim)
        for t, g in enumerate(gap_index):
            pushed = vector_at(dim, held, t) @ matrix_at(dim, integral_of, g) + vector_at(dim, jumps, t)
            state = state @ matrix_at(dim, transition_of, g) + pushed
            put(states, t, state)
        return (states,)

    return entry(response, *map(readable, (2, 2, 2, 1)), readable(1, types.intp), variant=m)


@cache
def responder_adjoint(m: int) -> Entry:
    """The compiled map from (theta, held, states, d_states, gaps, gap_index) to the gradients.

    They are those in theta, held, jumps and gaps, given the `states` of `responder` and a gradient in them.
    """
    dim = (0,) * m

    def response_adjoint(
        theta_array: np.ndarray,
        held: np.ndarray,
        states: np.ndarray,
        d_states: np.ndarray,
        gaps: np.ndarray,
        gap_index: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        theta = matrix_at(dim, theta_array, 0)
        (norm, powers), transposed = series(dim, theta), theta.T
        coefficients, integral_of, transition_of = integrals(dim, theta, norm, powers, gaps)
        d_integral_of, d_held, d_jumps = zeros(integral_of.shape), empty(held.shape), empty(held.shape)
        direct, d_state = zero_matrix(dim), zero_vector(dim)
        for t in range(len(gap_index) - 1, -1, -1):
            g = gap_index[t]
            before = vector_at(dim, states, t - 1) if t else zero_vector(dim)
            d_state = d_state + vector_at(dim, d_states, t)
            d_drift = d_state @ matrix_at(dim, integral_of, g)
            put(d_jumps, t, d_state)
            put(d_held, t, d_drift)
            add_to(d_integral_of, g, outer(d_state, vector_at(dim, held, t) - before @ transposed))
            direct = direct - outer(d_drift, before)
            d_state = d_state @ matrix_at(dim, transition_of, g)
        d_gaps, d_theta, scratch = (
            np.empty(len(gaps)),
            np.empty(theta_array.shape),
            new_scratch(dim, norm, gaps),
        )
        d_coefficients, d_powers = np.zeros(powers.shape), np.zeros(powers.shape)
        for g, gap in enumerate(gaps):
            d_integral = matrix_at(dim, d_integral_of, g)
            d_gaps[g] = total(d_integral * matrix_at(dim, transition_of, g))
            if gap != np.inf:
                direct = direct - evaluate_adjoint(
                    dim, coefficients, gap * norm, -1.0 * theta, d_integral, d_coefficients, scratch
                )
        for k in range(1, TERMS):
            put(d_powers, k - 1, (1.0 / (norm * (k + 1))) * matrix_at(dim, d_coefficients, k))
        put(d_theta, 0, direct + series_adjoint(dim, theta, norm, powers, d_powers))
        return d_theta, d_held, d_jumps, d_gaps

    return entry(response_adjoint, *map(readable, (2, 2, 2, 2, 1)), readable(1, types.intp), variant=m)


def respond(
    theta: np.ndarray, held: np.ndarray, jumps: np.ndarray, gaps: np.ndarray, gap_index: np.ndarray
) -> np.ndarray:
    """The states (steps, m) under the drive `held` and the `jumps`, from zero after each infinite gap."""
    m = len(theta)
    if (np.shape(theta), np.shape(held), np.shape(jumps)) != ((m, m), *[(len(gap_index), m)] * 2):
        raise ValueError("The shapes of theta, the drives and the steps disagree.")
    floats = (np.ascontiguousarray(array, float) for array in (theta, held, jumps, gaps))
    states: np.ndarray = responder(m)(*floats, np.ascontiguousarray(gap_index, np.intp))[0]
    return states
