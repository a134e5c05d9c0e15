"""What each keyword of `OUStateSpace` must be, and what it adds to the process and the cells."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.data.limits import MAX_LAGS
from bayes_oussm.distribution.arguments import Ordering, not_negative, shape_of, shaped, tensor
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.kalman.process import Process


def drift(theta: TensorVariable, speed: TensorVariable | None) -> TensorVariable:
    """Θ. A speed that is not positive makes it unstable."""
    if isinstance(theta, Constant):
        Parameters(theta.data, np.ones((1, len(theta.data))), 0.0, 0.0)  # Refuses an unstable one.
    return theta if speed is None else pt.where(pt.all(speed > 0), theta, -pt.identity_like(theta))


def by_series_or_cell(rows: Ordering, name: str, value: ArrayOrTensor, p: int) -> TensorVariable:
    value = tensor(value)
    return shaped(name, value, (p,), spread=True) if value.ndim < 2 else rows.sorted(name, value, p)


def by_row(value: ArrayOrTensor) -> TensorVariable | None:
    """A vector as a column, since it holds a number for each row."""
    if value is None or (value := tensor(value)).ndim != 1:
        return value
    return pt.constant(value.data[:, None]) if isinstance(value, Constant) else value[:, None]


def exposure(
    rows: Ordering, names: np.ndarray, given: TensorVariable | None
) -> tuple[TensorVariable | None, ...]:
    """What the exposure adds to η, and the trials; each None if there is none."""
    shares = names == "binomial"
    rates = np.array([FAMILIES[name].counts for name in names]) & ~shares
    if given is None:
        if shares.any():
            raise InputError("A binomial series needs its trials, as exposure=.")
        return None, None
    if not (shares | rates).any():
        raise InputError("exposure is for counts, and no series has such a family.")
    given = rows.sorted("exposure", given, len(names))
    return pt.log(pt.where(rates, given, 1.0)) if rates.any() else None, given if shares.any() else None


def shapes(names: np.ndarray, *, df: ArrayOrTensor, nb_size: ArrayOrTensor) -> TensorVariable:
    found = pt.ones(len(names))
    for shape_name, keyword, value in (("df", "df", df), ("size", "nb_size", nb_size)):
        wanted = np.array([FAMILIES[name].shape_name == shape_name for name in names])
        if value is None and wanted.any():
            raise InputError(f"The family {names[wanted][0]} needs {keyword}=.")
        if value is None:
            continue
        if not wanted.any():
            raise InputError(f"No series has a family that takes {keyword}.")
        value = tensor(value)
        found = pt.where(wanted, shaped(keyword, value, (len(names),), spread=True), found)
        if isinstance(value, Constant) and (wanted & ~((value.data > 0) & (value.data < np.inf))).any():
            raise InputError(f"{keyword} must be positive and finite.")
    return found


def with_own(
    process: Process, rate: ArrayOrTensor, sd: ArrayOrTensor, lags: int | None, used: list[str]
) -> Process:
    """`used` are the keywords in use that the linear filter lacks."""
    if (rate is None) != (sd is None) or (rate is None and lags is not None):
        raise InputError("own_rate and own_sd go together, and filter_lags needs both.")
    if rate is None:
        return process
    if lags is not None and used:
        raise InputError(f"filter_lags cannot be combined with {used[0]}, which only the exact filter has.")
    if isinstance(rate := tensor(rate), Constant) and not (rate.data > 0).all():
        raise InputError("own_rate must be positive.")
    p = (shape_of(process.loadings)[0],)
    own = (
        shaped("own_rate", rate, p, spread=True),
        shaped("own_sd", not_negative("own_sd", sd), p, spread=True),
    )
    kept = None if lags is None else np.array([whole_number("filter_lags", lags, most=MAX_LAGS)])
    return process._replace(own_rate=own[0], own_sd=own[1], lags=kept)


def covariance(name: str, value: ArrayOrTensor, m: int) -> TensorVariable:
    value = shaped(name, value, (m, m))
    if isinstance(value, Constant):
        matrix = value.data
        sound = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
        if not sound or np.linalg.eigvalsh(matrix)[0] < -1e-12 * np.abs(matrix).max():
            raise InputError(f"{name} must be symmetric, with no negative eigenvalue.")
    return value


def probability(value: ArrayOrTensor) -> TensorVariable:
    value = tensor(value)
    if isinstance(value, Constant) and not ((value.data >= 0) & (value.data < 1)).all():
        raise InputError("outlier_probability must be at least 0 and below 1.")
    return shaped("outlier_probability", value, (1,), spread=True)


def sides(rows: Ordering, censored: TensorVariable | None, p: int) -> TensorVariable | None:
    """None if no cell is censored, nor can become so."""
    if isinstance(censored, Constant) and not np.isin(censored.data, (-1, 0, 1)).all():
        raise InputError("censored must hold only -1, 0 and 1.")
    found = None if censored is None else pt.sign(rows.sorted("censored", censored, p)).astype("int64")
    return None if isinstance(censored, Constant) and not censored.data.any() else found


def family_names(family: str | Sequence[str], p: int) -> np.ndarray:
    names = [family] * p if isinstance(family, str) or not np.iterable(family) else list(family)
    if len(names) != p:
        raise InputError(f"family must be one name, or one for each of the {p} series.")
    for name in names:
        if not isinstance(name, str) or name not in FAMILIES:
            raise InputError(f"family must be one of {', '.join(FAMILIES)}, not {name!r}.")
    return np.array(names)


def check_cells(
    observed: np.ndarray, names: np.ndarray, exposure: ArrayOrTensor, censored: ArrayOrTensor
) -> None:
    """Refuse a cell that its family cannot have. `exposure` is a matrix, or None if it is not a constant."""
    counted = np.array([FAMILIES[name].counts for name in names]) & ~np.isnan(observed)
    exact, shares = censored == 0, names == "binomial"
    faults = {"is not a count": counted & exact & ((observed < 0) | (observed % 1 != 0))}
    if exposure is not None:
        faults["has a missing or non-positive exposure"] = counted & ~((exposure > 0) & (exposure < np.inf))
        faults["has trials that are not whole"] = counted & shares & (exposure % 1 != 0)
        faults["has more successes than trials"] = counted & shares & (observed > exposure)
    for fault, where in faults.items():
        if where.any():
            row, series = np.argwhere(where)[0]
            raise InputError(f"The value {observed[row, series]:g} in row {row} of series {series} {fault}.")
