"""The likelihood, the smoother and simulation at given parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import ages_in
from bayes_oussm.data.clock import time_index
from bayes_oussm.data.limits import MAX_FACTORS, check_memory
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.errors import InputError, check_engine, generator, whole_number
from bayes_oussm.kalman.general import beliefs
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.model import simulation
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows, subject_codes
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.plans import Windows, asked_offsets
from bayes_oussm.results.requests import AskedRows, labels
from bayes_oussm.results.times import with_age_unit

if TYPE_CHECKING:
    import xarray as xr


def as_point(params: Parameters, subjects: int = 1) -> Point:
    if not isinstance(params, Parameters):
        raise InputError(f"Expected Parameters, such as fit.params, not {type(params).__name__}.")
    whole_number("factors", params.factors, most=MAX_FACTORS)
    mean = np.tile(params.mean, (subjects, 1))
    return Point(**vars(params) | {"mean": mean})


def _prepared(params: Parameters, data: Any) -> tuple[Point, Rows, Observations]:
    data = as_observations(data)
    point, (n, p) = as_point(params, max(len(data.subjects), 1)), data.values.shape
    if len(params.loadings) != p:
        raise InputError(f"The parameters describe {len(params.loadings)} series, but the data have {p}.")
    if data.covariates is not None:
        raise InputError(
            "Parameters hold no coefficients for the covariates of these data. Use the methods of a fit."
        )
    for name in ("exposure", "known_sd", "censored", "inputs"):
        if getattr(data, name) is not None and np.any(getattr(data, name)):
            raise InputError(
                f"Parameters describe the Gaussian model without {name}. Use the methods of a fit."
            )
    if data.source.window or data.source.changing:
        raise InputError("Parameters describe a model without window and changing. Use the methods of a fit.")
    check_memory(
        8 * n * (params.factors + 3) * (2 * p + 6 * params.factors), f"Filtering {n:,} rows of {p} series"
    )
    return point, Rows.gaussian(data.times, subject_codes(data, data.subjects), data.values), data


@cache
def _compiled_scan() -> Any:
    import pytensor

    from bayes_oussm.graph.scan import scan_terms, symbolic_arguments

    inputs = symbolic_arguments()
    return pytensor.function(inputs, scan_terms(*inputs))


@overload
def log_likelihood(
    params: Parameters, data: Any, engine: str = ..., *, per_time: Literal[False] = ...
) -> float: ...
@overload
def log_likelihood(
    params: Parameters, data: Any, engine: str = ..., *, per_time: Literal[True]
) -> np.ndarray: ...
def log_likelihood(
    params: Parameters, data: Any, engine: str = "kernel", *, per_time: bool = False
) -> float | np.ndarray:
    """The marginal log-likelihood, 2π included; -inf where the filter fails.

    Parameters
    ----------
    params : Parameters
    data : Observations, DataFrame indexed by time, or DataArray
        Subjects are independent paths with these same parameters.
    engine : {"kernel", "scan"}
    per_time : bool
        Return log p(row | earlier rows) for each row, in order of subject and time, in place of their sum.

    Examples
    --------
    >>> params = Parameters(theta=[[0.5]], loadings=[[1.0]], noise_var=0.0, mean=0.0)
    >>> round(log_likelihood(params, pd.DataFrame({"y": [0.0]}, index=[0.0])), 4)
    -0.9189
    """
    check_engine(engine)
    point, rows, _ = _prepared(params, data)
    space = StateSpace(rows, point)
    if engine == "scan":
        terms = _compiled_scan()(*map(np.array, space.process.plain_arguments(rows.schedule, rows.values)))
    elif per_time:
        found = beliefs(space.system, rows.cells, rows.method, smoothing=False)
        terms = np.where(found.sound, found.terms, -np.inf)
    else:
        return space.log_likelihood()
    return terms if per_time else float(terms.sum())


def smooth(params: Parameters, data: Any, *, level: float = 0.95) -> xr.Dataset:
    """The signal μ + Z x and the states at every row, empty ones too, given all the data.

    Returns
    -------
    xarray.Dataset
        As from `Fit.smooth`, with the states in the basis of `params`.
    """
    from bayes_oussm.results import prediction

    point, rows, data = _prepared(params, data)
    asked = AskedRows(rows, slice(None), labels(data.index, data.subject, data.series))
    return with_age_unit(prediction.smooth(point.at(None), asked, level), data)


def simulate(
    params: Parameters,
    times: Any,
    seed: int | np.random.Generator | None = None,
    *,
    series: Sequence[str] | None = None,
    noise: bool = True,
    time_unit: str | None = None,
    window: Windows | None = None,
) -> pd.DataFrame:
    """An exact draw of the stationary process at any times.

    Parameters
    ----------
    params : Parameters
    times : array_like, shape (n,)
        Numbers or dates, in any order. A repeated time shares its signal, with new noise.
    seed : int or numpy.random.Generator, optional
    series : sequence of str, optional
        The names of the columns: y1, y2 and so on by default.
    noise : bool
        False gives the signal alone: the same signal, for the same seed.
    time_unit : str, optional
        For dates, the unit that Θ is in: days by default.
    window : float, str, array_like or (starts, ends), optional
        Draw the signal's mean over a window at each time, given as for `Fit.smooth`.

    Returns
    -------
    pandas.DataFrame, shape (n, p)
        Indexed by `times`, in their order.

    Examples
    --------
    >>> params = Parameters(theta=[[0.5]], loadings=[[1.0], [2.0]], noise_var=0.1, mean=0.0)
    >>> simulate(params, [0, 1, 1.5], seed=1).shape
    (3, 2)
    """
    point, index = as_point(params), time_index(times, time_unit)
    if index.dtype.kind == "f" and (ages := ages_in(getattr(times, "name", None))):
        index = index.rename(ages.label)
    n, p = len(index), len(params.loadings)
    names = [f"y{i + 1}" for i in range(p)] if series is None else list(series)
    if len(names) != p or not n:
        raise InputError(
            f"The parameters describe {p} series, but {len(names)} are named."
            if n
            else "No times were given."
        )
    check_memory(8 * n * (5 * p + 4 * params.factors**2 + 12), f"A simulation of {n:,} rows of {p} series")
    first = index[:1] if index.name == "time" else pd.Index([0.0], name=index.name)
    clock = as_observations(pd.DataFrame({"y": [0.0]}, index=first), time_unit=time_unit)
    rows = Rows.gaussian(clock.to_numbers(index), np.zeros(n, np.intp), np.full((n, p), np.nan))
    if window is not None and (offsets := asked_offsets(window, clock, index)).any():
        rows = replace(rows, window=offsets)
        if (size := params.factors * rows.sorted()[0].blocks) > MAX_FACTORS:
            raise InputError(
                f"These factors and their open windows are {size} states, past the limit of {MAX_FACTORS}."
            )
    rows, where = rows.sorted()
    _, signal, values = simulation.simulate(rows, point, generator(seed))
    return pd.DataFrame((values if noise else signal)[where], index=index, columns=names)
