"""The entry: a small fit of each series, or of each subject."""

from __future__ import annotations

import inspect
import logging
import os
import sys
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr

from bayes_oussm.batch.runner import check_executor
from bayes_oussm.data.limits import MAX_FACTORS, any_number_of_series
from bayes_oussm.data.names import listing
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.data.output import open_directory
from bayes_oussm.errors import InputError, one_of, tails, whole_number
from bayes_oussm.fitting.progress import showing_progress
from bayes_oussm.fitting.threads import core_count
from bayes_oussm.maps.cells import Cells, as_stack, of_series, of_stack, of_subjects
from bayes_oussm.maps.dataset import OWN_DIMS, assembled
from bayes_oussm.maps.plan import Plan
from bayes_oussm.maps.running import run
from bayes_oussm.oussm import OUSSM
from bayes_oussm.readers.many import ROLES, Stack, opened
from bayes_oussm.readers.reading import read
from bayes_oussm.warning_filters import filters_kept

log = logging.getLogger("bayes_oussm")

type Data = Observations | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | str | os.PathLike[str]

UNKNOWN_WORKERS = 16  # that an executor is taken to have, unless `cores` says


def fit_each(
    data: Data,
    factors: int = 1,
    *,
    by: Literal["series", "subject"] = "series",
    level: float = 0.95,
    fdr: float = 0.05,
    seed: int = 0,
    cores: int | None = None,
    executor: Executor | None = None,
    directory: str | Path | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit each series alone, or each subject, and gather the half-lives on the data's own grid.

    Estimates are posterior medians, with central intervals. They come from importance sampling, and from NUTS
    in a cell where that fails its check. A cell that cannot be fitted is flagged, and stops no other. See
    docs/guides/maps.md.

    Parameters
    ----------
    data : DataArray, DataFrame indexed by time, Observations, or path
        Up to ten million cells. A lazy or Dask-backed array, a NetCDF file and a Zarr store are read in
        parts. A file may also be any table that `read` takes, or have a row for each site with the times in
        its header.
    factors : int
        Of each cell's model. With several, the results are those of the slowest mode.
    by : {"series", "subject"}
        What a cell is: one series, or one subject with all its series.
    level : float
        The probability of the intervals.
    fdr : float
        The false discovery rate at which changes are marked as a `discovery`.
    seed : int
        A cell's result depends on this and on its own values, and on no other cell or worker.
    cores : int, optional
        The local processes, by default one for each core; or how many workers the `executor` has.
    executor : concurrent.futures.Executor, optional
        For a Dask-backed array, by default that of the open Dask client.
    directory : path, optional
        Where finished cells are kept. The same call goes on from there.
    progress : bool
        Show a bar on standard error, or a line now and then if that is no terminal.
    **options
        Those of `OUSSM` and, for a path, those of `read`.

    Returns
    -------
    xarray.Dataset
        `half_life` and `rate`, each with `_lower` and `_upper`; `flags`, with a `meaning` for each `flag`;
        `error`, `n_values` and `effective_draws`. Under `changing` it also has the columns of `Fit.change`
        over `of` and `term`, a two-sided `p_value`, and `discovery`.

    Examples
    --------
    >>> import bayes_oussm as bo
    >>> truth = bo.Parameters([[0.5, 0], [0, 0.1]], [[1, 0], [0, 1]], noise_var=0.1, mean=0.0)
    >>> maps = bo.fit_each(bo.simulate(truth, range(5000), seed=1))
    >>> maps["rate"].round(1).values.tolist()
    [0.5, 0.1]
    """
    tails(level)
    if not (isinstance(fdr, int | float) and 0 < fdr < 1):
        raise InputError(f"fdr must lie between 0 and 1, not {fdr!r}.")
    one_of("by", by, ("series", "subject"))
    factors = whole_number("factors", factors, least=0, most=MAX_FACTORS)
    seed, workers = whole_number("seed", seed, least=0), core_count(cores)
    check_executor(executor)
    of_data, of_model = _divided(options, isinstance(data, str | os.PathLike))
    with ExitStack() as files, filters_kept(), showing_progress(progress):
        if isinstance(data, str | os.PathLike):
            cells = _cells(files.enter_context(opened(os.fsdecode(data), of_data)), by)
        else:
            cells = _cells(_taken(data, of_data, by), by)
        plan = Plan.of(cells, factors, of_model, level, seed)
        if executor is not None:
            workers = cores or UNKNOWN_WORKERS
        elif cores is None and (cluster := _cluster(data)):
            executor, workers = cluster
        found = run(plan, cells, executor, workers, open_directory(directory))
    if not (found["rate"] > 0).any():
        first = found.errors[min(found.errors)] if found.errors else "It has no values."
        raise InputError(f"No cell could be fitted. The first: {first}")
    result = assembled(plan, cells, found, fdr)
    for warning in result.attrs["warnings"].splitlines():
        log.warning(warning)
    if found.errors:
        first = found.errors[min(found.errors)]
        log.warning(f"{len(found.errors):,} of {cells.count:,} cells could not be fitted. The first: {first}")
    return result


def _divided(options: dict[str, Any], from_file: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that say how to take the data, and those that say what to fit."""
    of_model, of_files = (set(inspect.signature(each).parameters) for each in (OUSSM, read))
    if unknown := options.keys() - of_model - of_files - {"path"}:
        raise TypeError(f"fit_each() has no option {listing(sorted(unknown), 'or')}.")
    if not from_file and (misplaced := options.keys() - of_model):
        raise InputError(f"{listing(sorted(misplaced))} can be given only with the name of a file.")
    given = {name: value for name, value in options.items() if value is not None}
    taking = {*ROLES, "time_unit"} | (of_files - of_model)
    return {k: x for k, x in given.items() if k in taking}, {
        k: x for k, x in given.items() if k not in taking
    }


def _taken(data: Any, options: dict[str, Any], by: str) -> Stack | Observations:
    if isinstance(data, xr.Dataset) and len(data) == 1:
        (data,) = data.data_vars.values()
    of_series = options.keys() & {"known_sd", "censored"}
    if isinstance(data, xr.DataArray) and data.ndim > 1 and by == "series" and not of_series:
        return as_stack(data, options)
    with any_number_of_series():
        return as_observations(data, **options)


def _cells(data: Stack | Observations, by: str) -> Cells:
    if isinstance(data, Stack) and by == "subject":
        raise InputError('Each cell of these data is fitted alone: leave out --by subject (by="subject").')
    cells = (
        of_stack(data) if isinstance(data, Stack) else (of_series if by == "series" else of_subjects)(data)
    )
    if taken := [dim for dim in cells.layout.dims if dim in OWN_DIMS]:
        raise InputError(f"The result has a dimension {taken[0]!r} of its own. Rename that of the data.")
    return cells


def _cluster(data: Data) -> tuple[Executor, int] | None:
    """The open Dask client's executor and its number of threads, if Dask backs the data."""
    if getattr(data, "chunks", None) and (distributed := sys.modules.get("distributed")):
        with suppress(ValueError):
            client = distributed.default_client()
            return client.get_executor(pure=False), max(sum(client.nthreads().values()), UNKNOWN_WORKERS)
    return None
