"""The means over a long run of rows that share their gains, in eight stretches at once, by SIMD.

Row by row, each update waits for the one before and the processor stands mostly idle. So the run is cut into
WIDTH stretches, whose states are the columns of one wide matrix. The recursion is linear: a first sweep from
zero gives what each stretch adds to its starting state, a short sum then gives every starting state exactly,
and a second sweep is the filter itself. The adjoint does the same backwards.
"""

import numpy as np

from bayes_oussm.kalman.compiling import inlined, step
from bayes_oussm.kalman.small import Matrix, Vector, outer, total
from bayes_oussm.kalman.stacks import (
    WIDE,
    WIDTH,
    Dim,
    add_to,
    identity,
    put,
    tall_at,
    vector_at,
    wide_at,
    zero_vector,
)

SHORTEST_RUN = 8 * WIDTH


@inlined
def simd_rows(rows: int) -> int:
    """How many of a run's first rows are filtered here."""
    return rows - rows % WIDTH if rows >= SHORTEST_RUN else 0


@step
def memory(
    dim: Dim, transition: Matrix, loadings: np.ndarray, gains: np.ndarray, precisions: np.ndarray, rows: int
) -> Matrix:
    """The matrix that carries a state over `rows` rows of zeros."""
    for i in range(len(precisions)):
        if precisions[i] != 0.0:
            transition = transition - outer(
                vector_at(dim, gains, i), vector_at(dim, loadings, i) @ transition
            )
    power = identity(dim)
    while rows:
        if rows & 1:
            power = power @ transition
        transition, rows = transition @ transition, rows >> 1
    return power


@step
def filter_run(
    dim: Dim,
    transition: Matrix,
    loadings: np.ndarray,
    gains: np.ndarray,
    precisions: np.ndarray,
    state: Vector,
    residuals: np.ndarray,
    innovations: np.ndarray,
    tape: np.ndarray,
) -> tuple[Vector, float]:
    """The state after the run, and Σ v² / F.

    Fills `innovations` as (step, series, stretch), and `tape` with the states before each step and after the
    last.
    """
    p, steps = len(precisions), len(residuals) // WIDTH
    cells, interleaved = residuals.reshape(WIDTH, steps * p), innovations.reshape(steps * p, WIDTH)
    for k in range(steps * p):
        for stretch in range(WIDTH):
            interleaved[k, stretch] = cells[stretch, k]

    states, distances = outer(zero_vector(dim), zero_vector(WIDE)), zero_vector(WIDE)
    for final in (False, True):
        for j in range(steps):
            if final:
                put(tape, j, states)
            states = transition @ states
            for i in range(p):
                if precisions[i] == 0.0:
                    continue
                innovation = vector_at(WIDE, interleaved, j * p + i) - vector_at(dim, loadings, i) @ states
                states = states + outer(vector_at(dim, gains, i), innovation)
                if final:
                    put(interleaved, j * p + i, innovation)
                    distances = distances + precisions[i] * (innovation * innovation)
        if not final:
            carry = memory(dim, transition, loadings, gains, precisions, steps).T
            state, states = stitched(dim, state, carry, states, 1)
    put(tape, steps, states)
    return state, total(distances)


@step
def stitched(dim: Dim, state: Vector, carry: Matrix, added: Matrix, direction: int) -> tuple[Vector, Matrix]:
    """Pass `state` through the stretches, in a `direction` of ±1: what comes out, and what enters each."""
    columns = np.empty((WIDTH, len(dim)))
    put(columns, 0, added.T)
    for k in range(WIDTH):
        stretch = k if direction > 0 else WIDTH - 1 - k
        leaving = state @ carry + vector_at(dim, columns, stretch)
        put(columns, stretch, state)
        state = leaving
    return state, tall_at(dim, columns, 0).T


@step
def run_adjoint(
    dim: Dim,
    transition: Matrix,
    loadings: np.ndarray,
    gains: np.ndarray,
    precisions: np.ndarray,
    d_state: Vector,
    innovations: np.ndarray,
    tape: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> Vector:
    """The gradient in the state before the run, from that after it.

    Adds to the gradients in the run's gains, variances, C, Z and residuals in `out`, and uses up
    `innovations`.
    """
    m, p, steps, transposed = len(dim), len(precisions), len(innovations) // WIDTH, transition.T
    d_gains, d_variances, d_transition, d_loadings, d_residuals = out
    by_gain, by_loading, squares = np.zeros((p, m, WIDTH)), np.zeros((p, m, WIDTH)), np.zeros((p, WIDTH))
    d_states = outer(zero_vector(dim), zero_vector(WIDE))
    for j in range(steps - 1, -1, -1):
        for i in range(p - 1, -1, -1):
            if precisions[i] != 0.0:
                weighted = precisions[i] * vector_at(WIDE, innovations, j * p + i)
                d_states = d_states - outer(
                    vector_at(dim, loadings, i), vector_at(dim, gains, i) @ d_states - weighted
                )
        d_states = transposed @ d_states
    d_state, d_states = stitched(
        dim, d_state, memory(dim, transition, loadings, gains, precisions, steps), d_states, -1
    )

    for j in range(steps - 1, -1, -1):
        states = wide_at(dim, tape, j + 1)
        for i in range(p - 1, -1, -1):
            d_innovation = zero_vector(WIDE)
            if precisions[i] != 0.0:
                innovation, gain = vector_at(WIDE, innovations, j * p + i), vector_at(dim, gains, i)
                states, weighted = states - outer(gain, innovation), precisions[i] * innovation
                d_innovation = gain @ d_states - weighted
                add_to(squares, i, weighted * weighted)
                add_to(by_gain, i, d_states * innovation)
                add_to(by_loading, i, states * d_innovation)
                d_states = d_states - outer(vector_at(dim, loadings, i), d_innovation)
            put(innovations, j * p + i, d_innovation)
        add_to(d_transition, 0, d_states @ wide_at(dim, tape, j).T)
        d_states = transposed @ d_states

    cells, interleaved = d_residuals.reshape(WIDTH, steps * p), innovations.reshape(steps * p, WIDTH)
    for k in range(steps * p):
        for stretch in range(WIDTH):
            cells[stretch, k] = interleaved[k, stretch]
    for i in range(p):
        d_variances[i] += 0.5 * (total(vector_at(WIDE, squares, i)) - len(innovations) * precisions[i])
        for k in range(m):
            d_gains[i, k] += total(vector_at(WIDE, by_gain, i * m + k))
            d_loadings[i, k] -= total(vector_at(WIDE, by_loading, i * m + k))
    return d_state
