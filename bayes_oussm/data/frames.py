"""From a DataFrame to checked samples, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data import columns
from bayes_oussm.data.ages import ages_in, direction_warnings, read_ages, with_unit
from bayes_oussm.data.calendars import Calendar, calendar_of, unit_seconds
from bayes_oussm.data.clock import (
    check_unit_of_dates,
    has_several_offsets,
    time_index,
    unit_in_name,
    unit_name,
)
from bayes_oussm.data.coded_times import decode
from bayes_oussm.data.identifiers import frame_warnings
from bayes_oussm.data.limits import check_shape
from bayes_oussm.data.names import check_distinct
from bayes_oussm.data.qualifiers import as_marks, by_series, read_cells
from bayes_oussm.data.roles import Roles, own_column
from bayes_oussm.data.samples import Samples, Source
from bayes_oussm.data.window_names import window_columns
from bayes_oussm.errors import InputError

_INDEX_ADVICE = "Convert dates with pandas.to_datetime, or name an index of plain numbers for its unit."


def from_own_frame(frame: pd.DataFrame, roles: Roles, time_unit: str | None) -> Samples:
    """`from_frame` for a user's DataFrame, whose index and columns no reader has looked at."""
    frame = without_empty_rows(frame, roles)
    calendar = calendar_of(frame.index)
    if calendar is not None:
        frame = frame.set_axis(pd.Index(calendar.numbers(frame.index, "day"), name="day"))
    index = time_index(frame.index, unit_name(time_unit))
    reading = None
    doubts: tuple[str, ...] = ()
    if index.dtype.kind == "f" and frame.index.dtype.kind != "m" and calendar is None:
        numbers, name = index.to_numpy(), str(frame.index.name or "index")
        reading = read_ages(numbers, name, None)
        if reading is None and len(index) > 1:
            reading = decode(numbers, name, unit_name(time_unit), _INDEX_ADVICE)
            doubts = direction_warnings(numbers, name, roles.subject is not None)
    data = from_frame(frame if reading is None else frame.set_axis(reading.index), roles, time_unit, calendar)
    warnings = [
        *data.source.warnings,
        *frame_warnings(frame, index, list(data.series), data.subject is not None),
    ]
    warnings += [
        f"The covariate {name!r} is text, so its numbers were taken as the names of levels. "
        "For a slope, convert it with astype(float); to keep the levels, with astype('category')."
        for name in roles.among(frame.columns).covariates
        if columns.are_codes(frame[name]) and frame[name].nunique() > 2
    ]
    notes = data.source.notes + (reading.notes if reading else ())
    warnings += reading.warnings if reading else doubts
    return replace(data, source=replace(data.source, notes=notes, warnings=tuple(warnings)))


def without_empty_rows(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """A table without the rows that have neither a time nor a value."""
    if not frame.index.hasnans:
        return frame
    values = frame.drop(columns=roles.among(frame.columns).columns)
    return frame[~(frame.index.isna() & values.isna().all(axis=1).to_numpy())]


def from_frame(
    frame: pd.DataFrame, roles: Roles, time_unit: str | None, calendar: Calendar | None = None
) -> Samples:
    """Sorted samples from a table with distinct text names that is indexed by time.

    The name of an index of numbers is taken at its word, for their unit and for whether they are ages.
    """
    if roles.group is not None and roles.subject is None:
        raise InputError("A group is a set of subjects: --group (group=) needs --subject (subject=).")
    roles = roles.among(frame.columns)
    series = frame.columns.difference(roles.columns, sort=False).tolist()
    if not series or len(frame) == 0:
        raise InputError(f"The data have no {'rows' if series else 'series to model'}.")
    check_shape(len(frame), len(series))
    roles = by_series(roles, series)

    index = time_index(frame.index, unit_name(time_unit))
    ages = None
    if isinstance(index, pd.DatetimeIndex) or frame.index.dtype.kind == "m":
        known: str | None = unit_name(time_unit) or "day"
    else:
        ages = ages_in(frame.index.name)
        known = ages.unit if ages else unit_in_name(frame.index.name)
    source = Source(
        subject=roles.subject,
        group=roles.group,
        several_offsets=getattr(index, "tz", None) is not None and has_several_offsets(frame.index),
        exposure=roles.exposure if isinstance(roles.exposure, str) else None,
        known_sd=tuple(roles.known_sd.items()),
        censored=tuple(roles.censored.items()),
        calendar=calendar,
        window=roles.window,
        changing=roles.changing,
    )
    frame = frame.set_axis(index)
    warnings: list[str] = []
    cells = read_cells(frame, series, roles, warnings)
    data = Samples(
        index,
        series=tuple(series),
        time_unit=known,
        source=replace(source, warnings=tuple(warnings)),
        ages=ages,
        **_describing_rows(frame, roles),
        **cells,
    )
    order = columns.row_order(
        -index if ages else index, None if roles.subject is None else frame[roles.subject]
    )
    return in_unit(data if (np.diff(order) > 0).all() else data.take(order), time_unit)


def _describing_rows(frame: pd.DataFrame, roles: Roles) -> dict[str, Any]:
    subject = None if roles.subject is None else columns.as_labels(frame[roles.subject], "subject")
    group = None if roles.group is None else columns.as_labels(frame[roles.group], "group")
    if subject is not None and group is not None:
        columns.check_groups(subject, pd.Series(group, index=frame.index, name=roles.group))
    covariates = {name: columns.as_covariate(frame[name]) for name in roles.covariates}
    inputs = {name: columns.as_complete(frame[name], "input") for name in roles.inputs}
    auxiliary = {
        name: columns.as_bound(frame[name])
        if name in window_columns(roles.window)
        else columns.as_covariate(frame[name])
        for name in roles.auxiliary
        if name not in (roles.subject, roles.group)
    }
    return {
        "auxiliary": pd.DataFrame(auxiliary) if auxiliary else None,
        "subject": subject,
        "group": group,
        "covariates": pd.DataFrame(covariates) if covariates else None,
        "inputs": pd.DataFrame(inputs) if inputs else None,
        "depth": None if roles.depth is None else columns.as_floats(frame[roles.depth]).copy(),
    }


def in_unit[S: Samples](data: S, time_unit: str | None) -> S:
    """The same observations with their times counted in another unit."""
    unit = unit_name(time_unit)
    if unit is None or unit == data.time_unit:
        return data
    if isinstance(data.index, pd.DatetimeIndex):
        check_unit_of_dates(unit)
    if data.time_unit is None or data.ages is not None or isinstance(data.index, pd.DatetimeIndex):
        return replace(data, time_unit=unit, ages=with_unit(data.ages, unit))
    notes = (*data.source.notes, f"Times were converted from {data.time_unit}s to {unit}s.")
    calendar = data.source.calendar
    old, new = unit_seconds(data.time_unit, calendar), unit_seconds(unit, calendar)
    if len(bounds := window_columns(data.source.window)) == 2 and (table := data.auxiliary) is not None:
        converted = {name: table[name] * old / new for name in bounds if table[name].dtype.kind == "f"}
        data = replace(data, auxiliary=table.assign(**converted))
    index = data.index * old / new
    return replace(data, index=index, time_unit=unit, source=replace(data.source, notes=notes))


def to_table(data: Samples) -> tuple[pd.DataFrame, Roles]:
    """Everything in `data` as the table and the roles from which `from_frame` would make it."""
    index = pd.Index(data.index, name=data.ages.label if data.ages else "time")
    frame = pd.DataFrame(data.values, index=index, columns=map(str, data.series))
    others, roles = other_columns(data)
    check_distinct([*frame.columns, *others])
    return pd.concat([frame, pd.DataFrame(others, index=frame.index)], axis=1), roles


def other_columns(data: Samples) -> tuple[dict[str, np.ndarray | pd.api.extensions.ExtensionArray], Roles]:
    """The columns of `to_table` that are no series, under the names that they came with."""
    subject = None if data.subject is None else data.source.subject or "subject"
    group = None if data.group is None else data.source.group or "group"
    covariates, inputs, auxiliary = (
        {} if table is None else {str(name): x.array for name, x in table.items()}
        for table in (data.covariates, data.inputs, data.auxiliary)
    )
    # Levels that are written like numbers must stay levels.
    others = {
        name: pd.Categorical(x) if columns.is_text(x) else x for name, x in (auxiliary | covariates).items()
    } | inputs
    others |= {name: x for name, x in ((subject, data.subject), (group, data.group)) if name is not None}
    series = set(data.series)

    def add(name: str, column: np.ndarray) -> str:
        while name in series or (name in others and not pd.Series(others[name]).equals(pd.Series(column))):
            name += "_"
        others[name] = column
        return name

    def each(array: np.ndarray | None) -> list[tuple[str, np.ndarray]]:
        return [] if array is None else list(zip(data.series, np.asarray(array).T, strict=True))

    exposure: str | dict[str, str] | None = None
    if efforts := each(data.exposure):
        if all(np.array_equal(x, efforts[0][1], equal_nan=True) for _, x in efforts):
            exposure = add(data.source.exposure or "exposure", efforts[0][1])
        else:
            exposure = {name: add(own_column(name, "exposure"), x) for name, x in efforts}
    known_sd: dict[str, str | float] = {}
    given = dict(data.source.known_sd)
    for name, sd in each(data.known_sd):
        if isinstance(origin := given.get(name, 0.0), str):
            known_sd[name] = add(origin, sd)
        elif (sd != origin).any():
            known_sd[name] = add(own_column(name, "sd"), sd)
        elif name in given:
            known_sd[name] = origin
    named = dict(data.source.censored)
    censored = {
        name: add(named.get(name, own_column(name, "censored")), as_marks(sides.astype(int)))
        for name, sides in each(data.censored)
        if name in named or sides.any()
    }
    depth = None if data.depth is None else add("depth", data.depth)
    labels = subject, group, list(covariates), list(inputs)
    return others, Roles(
        *labels,
        exposure,
        known_sd,
        censored,
        depth,
        list(auxiliary),
        data.source.window,
        data.source.changing,
    )
