"""New records from a model at one point."""

from __future__ import annotations

import numpy as np

from bayes_oussm.errors import InputError
from bayes_oussm.kalman.paths import draw_smoothed_states, draw_states, loaded
from bayes_oussm.model.measurement import outlier_family
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import SINGULAR, StateSpace


def simulate(
    rows: Rows, point: Point, rng: np.random.Generator, *, given_data: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """New factors (n, m), their signal (n, p), and a new observation of that in every cell."""
    space = StateSpace(rows, point)
    system, size = space.system, space.system.loadings.shape[1]
    noise = slice(size - space.noise_states, size)
    if not np.isfinite(system.process_cov).all():
        raise InputError("theta is too near to being unstable to have a stationary distribution.")
    if given_data:
        states = draw_smoothed_states(system, rows.cells, rows.method, rng)
        if not np.isfinite(states).all():
            raise InputError(SINGULAR)
        if space.noise_states:  # The noise of a new observation is new.
            states[:, noise] = draw_states(system, rows.cells.gap_index, rng)[:, noise]
    else:
        states = draw_states(system, rows.cells.gap_index, rng)
    values = _observe(space, system.offset + loaded(system, states), rng)
    states[:, noise] = 0.0
    signal = space.process.mean + loaded(system, states)
    return states[:, : len(point.theta)] + space.driven, signal, values


def _observe(space: StateSpace, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    measurement, keywords = space.rows.measurement, space.keywords
    values = measurement.by_family(lambda family, eta, **more: family.draw(rng, eta, **more), eta, **keywords)
    if measurement.outlier_signal is None:
        return values
    outliers = measurement.by_family(
        lambda family, eta, trials: outlier_family(family).draw(rng, eta, trials=trials),
        rng.normal(*measurement.outlier_signal, eta.shape) + space.rows.offset,
        keywords["trials"],
    )
    return np.where(rng.random((len(values), 1)) < space.point.outlier_probability, outliers, values)
