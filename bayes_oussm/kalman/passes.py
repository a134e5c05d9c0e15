"""Which way the general filter runs. docs/approximation.md describes each."""

from collections.abc import Sequence

import numpy as np

from bayes_oussm.errors import InputError
from bayes_oussm.kalman.dispatch import LOG_CONCAVE
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.system import Cells


def has_tracks(family: np.ndarray, censored: np.ndarray, outliers: int) -> bool:
    """Whether the closer filter of these cells is that of `scales`."""
    return bool((family == list(FAMILIES).index("student_t")).all() and not censored.any() and not outliers)


def passes(cells: Cells) -> str:
    """In "sweeps" or "tracks"; in "one" or "one track" if sweeps would give those; or "only one"."""
    if has_tracks(cells.family, cells.censored, len(cells.stray)):
        return "tracks" if len(cells.sweeps) else "one track"
    if LOG_CONCAVE[cells.family].all() and not len(cells.stray):
        return "sweeps" if len(cells.sweeps) or len(cells.censored) else "one"
    return "only one"


def check_sweeps(families: Sequence[str], *, outliers: bool, censored: bool) -> None:
    """Refuse to be asked for sweeps where there is no closer filter."""
    if outliers:
        raise InputError("sweeps cannot be combined with outliers, under which they may not converge.")
    if "student_t" in families and len(set(families)) > 1:
        raise InputError("sweeps cannot be combined with student_t beside another family.")
    if "student_t" in families and censored:
        raise InputError("sweeps cannot be combined with student_t where cells are censored.")
