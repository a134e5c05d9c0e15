"""How the general filter computes a likelihood. docs/background/approximation.md describes each way."""

from collections.abc import Sequence
from enum import StrEnum

from bayes_oussm.errors import InputError
from bayes_oussm.kalman.families import FAMILIES


class Method(StrEnum):
    KALMAN = "the Kalman filter"
    ASSUMED_DENSITY = "assumed-density filtering"
    EXPECTATION_PROPAGATION = "expectation propagation"
    OUTLIER_MIXTURE = "a Gaussian-sum filter of two components"
    SCALE_MIXTURE = "a Gaussian-sum filter of 16 components"


def choose_method(families: Sequence[str], *, censored: bool, outliers: bool, sweeps: bool) -> Method:
    """`censored` says whether any cell is, and `sweeps` asks for the closest method that there is."""
    if outliers:
        return Method.OUTLIER_MIXTURE
    if set(families) == {"gaussian"} and not censored:
        return Method.KALMAN
    if set(families) == {"student_t"} and sweeps and not censored:
        return Method.SCALE_MIXTURE
    # A single pass would count a long run of censored cells many times over.
    if (sweeps or censored) and all(FAMILIES[name].log_concave for name in families):
        return Method.EXPECTATION_PROPAGATION
    return Method.ASSUMED_DENSITY


def check_sweeps(families: Sequence[str], *, censored: bool, outliers: bool) -> None:
    """Refuse to be asked for sweeps where there is no closer method."""
    if outliers:
        raise InputError("sweeps cannot be combined with outliers, under which they may not converge.")
    if "student_t" in families and len(set(families)) > 1:
        raise InputError("sweeps cannot be combined with student_t beside another family.")
    if "student_t" in families and censored:
        raise InputError("sweeps cannot be combined with student_t where cells are censored.")
