"""The table of samples that every model takes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from bayes_oussm.data import columns
from bayes_oussm.data.describe import code_warnings, label_warnings, scale_warnings, summarise
from bayes_oussm.data.frames import from_own_frame, in_unit, other_columns
from bayes_oussm.data.later import conform, revise
from bayes_oussm.data.roles import MARKED, Roles, marked_roles
from bayes_oussm.data.samples import Samples
from bayes_oussm.data.steps import fingerprint
from bayes_oussm.data.term_names import Changes
from bayes_oussm.data.window_names import Window
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Observations(Samples):
    """Samples of p series at n times, sorted by subject and then by time.

    Attributes
    ----------
    index : pandas.Index, shape (n,)
        The times as the user knows them: floats, dates, or ages, which fall from row to row.
    values : ndarray, shape (n, p)
        NaN where a cell is missing.
    series : tuple of str
    time_unit : str or None
        The unit of `times` and of every rate; None for plain numbers of unknown unit.
    subject, group : ndarray of str, shape (n,), or None
        Whose sample each row is, and the group that this subject belongs to.
    covariates : DataFrame with n rows, or None
        Float columns are numeric, all others categorical.
    transform : tuple of Step
        What was applied to the raw values, in order; empty when nothing was.
    grid : Grid or None
        The axes of gridded input.
    source : Source
        The file, its column names, and what was left out.
    exposure : ndarray, shape (n, p), or None
        The reads, effort or trials behind each count; NaN where unknown.
    known_sd : ndarray, shape (n, p), or None
        The known error of each cell, on the scale of `values`; 0 where there is none.
    censored : ndarray of int8, shape (n, p), or None
        -1 where the truth lies below the value given, 1 above it, and 0 where it is exact or missing.
    inputs : DataFrame of floats with n rows, or None
        Drivers of the state.
    depth : ndarray, shape (n,), or None
        For the raw counts of a feature table, each sample's total, or that of the reference.
    ages : Ages or None
        Where `index` holds ages, their ``unit`` and ``origin``; ``str(ages)`` is, for example, "ka BP".
    auxiliary : DataFrame with n rows, or None
        The columns that were named in `changing` or `window`. The ends of windows are numbers or ISO dates.
    """

    def __repr__(self) -> str:
        return f"<Observations: {self.summary()}>"

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what looks wrong: codes such as -999, or counts that want a transform."""
        return self.warnings_for(())

    def warnings_for(self, counted: Collection[str]) -> tuple[str, ...]:
        """`warnings` for a model that fits the series in `counted` as counts, which need no transform."""
        raw = () if self.transform else code_warnings(self) + scale_warnings(self, counted)
        return self.source.warnings + label_warnings(self) + raw

    def summary(self) -> str:
        """What was read: rows, series, span, typical gap, share missing, and each column left out."""
        return summarise(self)

    def conform(self, later: Samples | columns.Tabular) -> Observations:
        """Later data with these series in this order, in this unit of time, under this transform.

        Observations say themselves whether they are transformed, and so does a table from `to_frame`.
        Any other DataFrame or DataArray is taken to be raw. ``self.to_numbers(result.index)`` puts
        the result on this clock.
        """
        return Observations(**vars(conform(self, later)))

    def on_grid(self, array: xr.DataArray) -> xr.DataArray:
        """An array with a ``series`` dimension, such as loadings, on the grid; NaN in cells left out."""
        if self.grid is None:
            raise InputError("These data did not come from a grid.")
        if "series" not in array.coords and array.sizes.get("series") == len(self.series):
            array = array.assign_coords(series=list(self.series))
        if "series" not in array.indexes:
            raise InputError(f"The array needs a dimension 'series' of length {len(self.series)}.")
        return self.grid.unstack(array)

    def to_frame(self) -> pd.DataFrame:
        """A copy of the values, indexed by time, and after them any inputs, exposure, errors and censoring.

        ``attrs["transform"]`` names the transform, if any, and ``attrs["roles"]`` those further columns.
        An index of ages is named for them, as ``age (ka BP)``, and so is read as ages again.
        """
        frame = pd.DataFrame(self.values, index=self.index, columns=list(self.series), copy=True)
        others, roles = other_columns(replace(self, subject=None, group=None, covariates=None, depth=None))
        if roles != Roles():
            frame = pd.concat([frame, pd.DataFrame(others, index=self.index, copy=True)], axis=1)
            further = [role for role in ("auxiliary", "window") if getattr(roles, role)]
            frame.attrs["roles"] = {role: getattr(roles, role) for role in (*MARKED, *further)}
        if self.ages is not None:
            frame.index = frame.index.rename(self.ages.label)
        if self.transform:
            frame.attrs["transform"] = fingerprint(self.transform)
        return frame


def as_observations(
    data: Samples | columns.Tabular,
    *,
    subject: str | None = None,
    group: str | None = None,
    covariates: Sequence[str] | None = None,
    time_unit: str | None = None,
    exposure: str | None = None,
    known_sd: Mapping[str, str | float] | None = None,
    censored: Mapping[str, str] | None = None,
    inputs: Sequence[str] | None = None,
    changing: Changes | None = None,
    window: Window | None = None,
) -> Observations:
    """Checked and sorted Observations.

    Parameters
    ----------
    data : DataFrame or Series indexed by time, DataArray, or Observations
        Every column that is not named below is a series. An index named as ``age (yr BP)`` holds ages.
    subject, group : str, optional
        The columns that say whose sample a row is, and which group that subject belongs to.
    covariates : sequence of str, optional
        Columns that explain the mean.
    time_unit : {"second", "minute", "hour", "day", "week", "month", "year", "kyr", "Myr", "Gyr"}, optional
        The unit of the rates. Dates count in days by default. Numbers are taken to be in this unit,
        unless they are known to be in another (an index named ``day``): then they are converted.
    exposure, known_sd, censored, inputs, changing, window : optional
        As for `bayes_oussm.read`.
    """
    roles = Roles.of(subject, group, covariates, inputs, exposure, known_sd, censored, changing, window)
    if isinstance(data, Observations):
        return in_unit(revise(data, roles), time_unit)
    frame, grid = columns.as_frame(data, roles.columns)
    samples = from_own_frame(frame, marked_roles(frame).updated(roles.among(frame.columns)), time_unit)
    return Observations(**vars(replace(samples, grid=grid)))
