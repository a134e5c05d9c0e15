"""The filter for every family and option, beside the faster one for plain normal cells."""

from bayes_oussm.kalman.beliefs import Beliefs, as_arrays, moments
from bayes_oussm.kalman.general_kernel import gradient_entry as entry
from bayes_oussm.kalman.particles import unbiased
from bayes_oussm.kalman.passes import passes
from bayes_oussm.kalman.paths import draw_signal, simulate
from bayes_oussm.kalman.system import Cells, System

__all__ = [
    "Beliefs",
    "draw_signal",
    "entry",
    "log_likelihood",
    "moments",
    "simulate",
    "unbiased",
    "value_and_gradient",
]


def value_and_gradient(system: System, cells: Cells) -> tuple[float, System]:
    """The log-likelihood and its gradient; -inf and zeros where the filter fails."""
    system, cells = as_arrays(system, cells)
    by_scale = passes(cells) == "tracks"
    value, *gradients = entry(len(system.theta), len(system.level_var), by_scale)(*system, *cells)
    return value, System(*gradients)


def log_likelihood(system: System, cells: Cells) -> float:
    return value_and_gradient(system, cells)[0]
