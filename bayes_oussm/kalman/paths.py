"""Random paths of a general system: from the process alone, and given the data."""

import numpy as np

from bayes_oussm.kalman.beliefs import as_arrays, run, stand_ins
from bayes_oussm.kalman.families import FAMILIES, GAUSSIAN
from bayes_oussm.kalman.general_kernel import path_entry
from bayes_oussm.kalman.system import Cells, System

# A stand-in that leaves a larger share of η's variance than this says nothing.
FAINT = 1e-9


def _prior_path(system: System, cells: Cells, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The factors (n, m), and the signal (n, p) less the system's mean."""
    n, m = len(cells.gap_index), len(system.theta)
    moves = system.gaps, system.shock_var, system.initial_cov, cells.gap_index
    states = path_entry(m)(system.theta, system.diffusion, rng.standard_normal((n, m)), *moves)
    signal = states @ system.loadings.T
    if len(system.level_var) and n:
        subject = np.cumsum(np.isinf(system.gaps)[cells.gap_index]) - 1
        signal += rng.normal(0.0, np.sqrt(system.level_var), (subject[-1] + 1, signal.shape[1]))[subject]
    return states, signal


def simulate(
    system: System, cells: Cells, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states (n, m), signal (n, p) and values (n, p) of a new record, with no outliers or censoring."""
    system, cells = as_arrays(system, cells)
    states, signal = _prior_path(system, cells, rng)
    signal += system.mean
    values, families = np.empty(signal.shape), list(FAMILIES.values())
    for code in np.unique(cells.family):
        at = cells.family == code
        trials = cells.trials[:, at] if len(cells.trials) else np.nan
        values[:, at] = families[code].draw(
            rng, signal[:, at], noise_var=system.noise_var[:, at], shape=system.shape[at], trials=trials
        )
    return states, signal, values


def draw_signal(system: System, cells: Cells, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The states (n, m) and signal (n, p) of one path given the data; NaN if the filter fails.

    It is the smoothed mean plus the error that smoothing makes on a simulated path (Durbin and Koopman 2002),
    with each cell replaced by the normal one that is as informative.
    """
    system, cells = as_arrays(system, cells)
    done, m = run(system, cells, smoothing=True), len(system.theta)
    states, signal = _prior_path(system, cells, rng)
    if not done.sound:
        return states * np.nan, signal * np.nan
    _, var, _, curve = stand_ins(done, cells)
    weight = -curve * (1 - done.tape.outlier[:, None])
    exact = (cells.family == GAUSSIAN) & (cells.censored == 0 if len(cells.censored) else True)
    exact = exact & (done.tape.outlier[:, None] == 0) & ~np.isnan(cells.values)
    telling = weight * var > FAINT
    noise_var = np.where(exact, system.noise_var, np.maximum(1 / np.where(telling, weight, 1.0) - var, 0.0))
    values = np.where(
        exact | telling, signal + np.sqrt(noise_var) * rng.standard_normal(signal.shape), np.nan
    )
    normal = system._replace(
        noise_var=noise_var, mean=np.zeros(signal.shape), outlier_probability=np.zeros(0)
    )
    again = cells._replace(
        values=values, family=np.full_like(cells.family, GAUSSIAN), censored=np.zeros((0, 0))
    )
    replica = run(normal, again, smoothing=True)
    shift = done.mean - replica.mean if replica.sound else done.mean * np.nan
    return states + shift[:, :m], system.mean + signal + shift @ done.moves.loadings.T
