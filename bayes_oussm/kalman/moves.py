"""How the general filter's state moves: the factors, and after them any levels, which stay put."""

import math
from typing import NamedTuple

import numpy as np

from bayes_oussm.kalman.compiling import step
from bayes_oussm.kalman.covariances import ROUNDING
from bayes_oussm.kalman.memory import empty, zeros
from bayes_oussm.kalman.stacks import Dim
from bayes_oussm.kalman.system import System
from bayes_oussm.kalman.transitions import Transitions, transitions, transitions_adjoint


class Moves(NamedTuple):
    """For a state of size s = m + levels."""

    sound: bool  # Θ is stable, and no variance is negative
    transition: np.ndarray  # (gaps, s, s): C
    process_cov: np.ndarray  # (gaps, s, s): Q
    loadings: np.ndarray  # (p, s)
    floors: np.ndarray  # (p,): a normal cell's variance F is rounding error up to this


@step
def none_negative(array: np.ndarray) -> bool:
    wrong = 0
    for value in array.ravel():
        wrong += not 0.0 <= value < np.inf
    return wrong == 0


@step
def state_moves(factors: Dim, system: System) -> tuple[Moves, Transitions]:
    gaps, initial_cov, level_var = system.gaps, system.initial_cov, system.level_var
    plain = transitions(factors, system.theta, system.diffusion, gaps)
    m, p, size = len(factors), len(system.loadings), len(factors) + len(level_var)
    transition, process_cov = zeros((len(gaps), size, size)), zeros((len(gaps), size, size))
    largest, loadings, floors = np.zeros(size), np.zeros((p, size)), np.zeros(p)
    for g in range(len(gaps)):
        fresh = gaps[g] == np.inf
        for j in range(m):
            for k in range(m):
                transition[g, j, k] = plain.transition[g, j, k]
                process_cov[g, j, k] = system.shock_var[g] * plain.process_cov[g, j, k]
                if fresh and len(initial_cov):
                    process_cov[g, j, k] = 0.5 * (initial_cov[j, k] + initial_cov[k, j])
        for j in range(m, size):
            transition[g, j, j] = not fresh
            process_cov[g, j, j] = fresh * level_var[j - m]
        for j in range(size):
            largest[j] = max(largest[j], process_cov[g, j, j])
    for i in range(p):
        for j in range(size):
            loadings[i, j] = system.loadings[i, j] if j < m else 1.0 * (j - m == i)
            floors[i] += ROUNDING * loadings[i, j] ** 2 * largest[j]
    sound = math.isfinite(plain.stationary[0, 0, 0]) and none_negative(system.shock_var)
    return Moves(sound and none_negative(level_var), transition, process_cov, loadings, floors), plain


@step
def moves_adjoint(
    factors: Dim,
    system: System,
    plain: Transitions,
    d_transition: np.ndarray,
    d_process_cov: np.ndarray,
    d_loadings: np.ndarray,
    out: System,
) -> None:
    """Carry the gradients in the arrays of `Moves` to those of the system, in `out`."""
    m, gaps = len(factors), system.gaps
    d_plain_transition, d_plain_cov = empty((len(gaps), m, m)), zeros((len(gaps), m, m))
    for g in range(len(gaps)):
        fresh = gaps[g] == np.inf
        for j in range(m):
            for k in range(m):
                d_plain_transition[g, j, k] = d_transition[g, j, k]
                if fresh and len(system.initial_cov):
                    out.initial_cov[j, k] += d_process_cov[g, j, k]
                else:
                    d_plain_cov[g, j, k] = system.shock_var[g] * d_process_cov[g, j, k]
                    out.shock_var[g] += plain.process_cov[g, j, k] * d_process_cov[g, j, k]
        for j in range(len(system.level_var) * fresh):
            out.level_var[j] += d_process_cov[g, m + j, m + j]
    d_theta, d_diffusion, d_gaps = transitions_adjoint(
        factors, system.theta, gaps, plain, d_plain_transition, d_plain_cov
    )
    for g in range(len(gaps)):
        out.gaps[g] = d_gaps[g]
    for j in range(m):
        for k in range(m):
            out.theta[j, k], out.diffusion[j, k] = d_theta[j, k], d_diffusion[j, k]
        for i in range(len(d_loadings)):
            out.loadings[i, j] = d_loadings[i, j]
