"""Samples that exist already: giving their columns new roles, and matching later data to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data import columns
from bayes_oussm.data.ages import ages_in, check_same_direction
from bayes_oussm.data.applying import apply_step
from bayes_oussm.data.calendars import calendar_of, on_calendar
from bayes_oussm.data.clock import check_same_kind, time_index, unit_name
from bayes_oussm.data.coded_times import decode
from bayes_oussm.data.frames import from_frame, in_unit, other_columns, to_table
from bayes_oussm.data.identifiers import TAKEN
from bayes_oussm.data.names import check_distinct, find, find_all, fold, listing
from bayes_oussm.data.qualifiers import by_series
from bayes_oussm.data.roles import Roles, marked_roles, own_column
from bayes_oussm.data.samples import PER_CELL, PER_ROW, TABLES, Samples, dates_of, keep_series, present
from bayes_oussm.data.steps import Step, fingerprint, inputs, narrow
from bayes_oussm.data.window_names import window_columns
from bayes_oussm.errors import InputError


def revise[S: Samples](data: S, asked: Roles) -> S:
    """Check `data`, which may have been built by hand, and give the named columns these roles."""
    _check_shapes(data)
    if asked.auxiliary:  # A column that has a role keeps it.
        held = set(map(fold, other_columns(data)[1].labels)) - set(map(fold, window_columns(asked.window)))
        asked = replace(asked, auxiliary=[name for name in asked.auxiliary if fold(name) not in held])
    if asked.changing is not None:
        data, asked = (
            replace(data, source=replace(data.source, changing=asked.changing)),
            replace(asked, changing=None),
        )
    if asked.window is not None and not window_columns(asked.window):
        data, asked = (
            replace(data, source=replace(data.source, window=asked.window)),
            replace(asked, window=None),
        )
    if asked == Roles() and _is_clean(data) and _qualifiers_are_clean(data):
        return data
    frame, own = to_table(data)
    for role in ("subject", "group", "exposure"):
        name, own_name = getattr(asked, role), getattr(own, role)
        if name is not None and own_name is not None and fold(name) != fold(own_name):
            raise InputError(
                f"These observations have their {role}s from {own_name!r}, so not from {name!r}."
            )
        if isinstance(name, str) and fold(name) not in map(fold, frame.columns):
            raise InputError(f"These observations have no column {name!r}. Give {role}= when you read them.")
    asked = by_series(asked.among(frame.columns), data.series)
    if data.transform and (moved := [name for name in asked.columns if name in data.series]):
        raise InputError(
            f"{listing(moved)} went through the transform ({fingerprint(data.transform)}) as a series. "
            "Name subjects and covariates when you read the data, so that they stay as they are."
        )
    if twice := [name for name, x in asked.censored.items() if own.censored.get(name, x) != x]:
        raise InputError(f"These observations say already which cells of {listing(twice)} are censored.")
    series = [name for name in data.series if name not in asked.columns]
    roles = own.of_series(series).updated(asked)
    new = from_frame(frame[[*map(str, series), *roles.columns]], roles, data.time_unit)
    names = {
        role: getattr(new.source, role) for role in ("subject", "group", "known_sd", "censored", "window")
    }
    exposure = new.source.exposure if asked.exposure else data.source.exposure
    settled = tuple(TAKEN.format(name) for name in asked.columns)
    warnings = tuple(warning for warning in data.source.warnings if not warning.startswith(settled))
    source = replace(data.source, **names, exposure=exposure, warnings=warnings + new.source.warnings)
    new = replace(new, transform=narrow(data.transform, new.series), grid=data.grid, source=source)
    return replace(data, **vars(new))


def _check_shapes(data: Samples) -> None:
    n = len(data.index)
    for name, array in present(data, *PER_CELL):
        if np.shape(array) != (n, len(data.series)):
            raise InputError(
                f"The {'values have' if name == 'values' else f'array {name} has'} shape {np.shape(array)}, "
                f"but there are {n} times and {len(data.series)} series."
            )
    for name, column in present(data, *PER_ROW, *TABLES):
        if len(column) != n:
            raise InputError(f"There are {n} times, but {name} has {len(column)} rows.")
    if data.censored is not None and not np.isin(data.censored, (-1, 0, 1)).all():
        raise InputError("censored must be -1 below the value given, 1 above it, or 0 for an exact value.")
    check_distinct(data.series, "series")


def _qualifiers_are_clean(data: Samples) -> bool:
    for name, array in present(data, "exposure", "known_sd", "censored", "depth"):
        if not isinstance(array, np.ndarray) or array.dtype != (np.int8 if name == "censored" else float):
            return False
        if not array.flags.c_contiguous or np.isinf(array).any():
            return False
    if data.inputs is not None and not (
        (data.inputs.dtypes == "float64").all() and np.isfinite(data.inputs).all(axis=None)
    ):
        return False
    if data.censored is not None and data.censored[np.isnan(data.values)].any():
        return False
    return data.known_sd is None or bool((data.known_sd >= 0).all())


def _is_clean(data: Samples) -> bool:
    """Whether `data` is already what `from_frame` would make of it, whatever the order of its subjects."""
    index, values = data.index, data.values
    if not (isinstance(index, pd.Index) and isinstance(values, np.ndarray) and values.size):
        return False
    if index.dtype.kind not in "fM" or index.hasnans or data.time_unit != unit_name(data.time_unit):
        return False
    if values.dtype != np.float64 or not values.flags.c_contiguous or np.isinf(values).any():
        return False
    if (index.dtype.kind == "M" and data.time_unit is None) or not np.isfinite(data.times).all():
        return False
    for _, column in () if data.covariates is None else data.covariates.items():
        levels = column.astype("category") if columns.is_text(column) else column
        if columns.as_covariate(levels.set_axis(index)).dtype.kind == "f" and column.dtype != np.float64:
            return False
    ordered = np.diff(data.times) >= 0
    if data.subject is None:
        return data.group is None and bool(ordered.all())
    if not all(
        x is None or getattr(x, "dtype", np.dtype("O")).kind == "U" for x in (data.subject, data.group)
    ):
        return False
    starts = data.subject[1:] != data.subject[:-1]
    one_group = data.group is None or (starts | (data.group[1:] == data.group[:-1])).all()
    return bool((ordered | starts).all() and one_group and starts.sum() + 1 == len(data.subjects))


def conform(data: Samples, later: Samples | columns.Tabular) -> Samples:
    """The work of `Observations.conform`."""
    theirs = other_columns(data)[1]
    frame, own, steps = _later_table(data, later, theirs)
    needed = inputs(steps) if steps else list(data.series)
    frame = _with_labels(data, frame, theirs.subject, theirs.group)
    roles = _later_roles(data, theirs, own.of_series(needed), frame)
    table = _columns(frame, list(dict.fromkeys(needed + roles.columns)))
    for name, known in (
        column for _, own in present(data, "covariates", "auxiliary") for column in own.items()
    ):
        if name in window_columns(roles.window):
            continue
        if known.dtype.kind == "f":
            table[name] = columns.as_floats(table[name])
        else:
            table[name] = columns.as_levels(table[name], known).astype("category")
    new = from_frame(table, roles, data.time_unit, data.source.calendar)
    check_same_kind(new.index, data.index)
    if new.subject is not None and new.group is not None and data.subject is not None:
        both = pd.Series(np.r_[data.group, new.group], index=data.index.append(new.index), name=roles.group)
        columns.check_groups(np.r_[data.subject, new.subject], both)
    # The errors that the fit asks for are on its own scale already.
    known_sd = keep_series(new, data.series).known_sd
    new = new if own.known_sd else replace(new, known_sd=None)
    for step in steps:
        new = apply_step(new, step)
    new = keep_series(new, data.series)
    new = replace(new, censored=_sides_as_fitted(data, new))
    return replace(new, known_sd=known_sd, time_unit=data.time_unit, transform=data.transform, grid=data.grid)


def _sides_as_fitted(data: Samples, later: Samples) -> np.ndarray | None:
    """A few later rows cannot show that their 1 means below. It does at a limit that the fit has only so."""
    if data.censored is None or later.censored is None:
        return later.censored
    limits = np.where(data.censored < 0, data.values, -np.inf).max(axis=0)
    below = (later.censored > 0) & (later.values <= limits) & ~(data.censored > 0).any(axis=0)
    return np.where(below, np.int8(-1), later.censored)


def _later_table(
    data: Samples, later: Samples | columns.Tabular, theirs: Roles
) -> tuple[pd.DataFrame, Roles, tuple[Step, ...]]:
    """Later data as a table, the roles that they bring along, and the steps still to be applied."""
    if not isinstance(later, Samples):
        frame, _ = columns.as_frame(later, theirs.columns, keep_empty=True)
        mark = getattr(later, "attrs", {}).get("transform")
        if data.transform and mark is not None and mark != fingerprint(data.transform):
            raise _other_transform(mark, data.transform)
        return (
            frame.set_axis(_on_clock(data, frame.index)),
            marked_roles(frame),
            data.transform if mark is None else (),
        )
    if len(later.index) == 0:
        raise InputError("The later data have no rows.")
    later = revise(later, Roles())
    check_same_direction(later.ages, data.ages)
    if theirs.subject is None and len(later.subjects) > 1:
        raise InputError("The later data have several subjects, but the fitted data have none.")
    later, steps = _remaining_steps(data.transform, in_unit(later, data.time_unit))
    frame, own = to_table(later)
    if data.source.calendar and later.source.calendar not in (None, data.source.calendar):
        frame = frame.set_axis(_on_clock(data, dates_of(later)))
    elif data.ages is not None:
        frame = frame.set_axis(_on_clock(data, frame.index))
    pairs = ((theirs.subject, own.subject), (theirs.group, own.group))
    return frame.assign(**{a: frame[b] for a, b in pairs if a and b}), own, steps


def _on_clock(data: Samples, index: pd.Index) -> pd.Index:
    """The index of later data, read as that of `data` was: as ages, on its calendar, or as dates."""
    if data.ages is not None:
        return data.as_index(index).rename(data.ages.label)
    if named := ages_in(index.name):  # The fitted data were declared to run forwards.
        index = index.rename(named.unit)
    if data.source.calendar is not None and index.dtype.kind == "O":
        return pd.Index(on_calendar(index, data.source.calendar, data.time_unit))
    if other := calendar_of(index):
        raise InputError(f"The later data are on the calendar {other.name!r}, but the fitted data are not.")
    if data.index.dtype.kind == "M" and index.dtype.kind != "m" and len(index):
        times = time_index(index)
        if times.dtype.kind == "f" and (reading := decode(times.to_numpy(), "date", None, "Give dates.")):
            return reading.index
    return index


def _later_roles(data: Samples, theirs: Roles, own: Roles, frame: pd.DataFrame) -> Roles:
    """The columns that the fitted data had, or what the later data have in their place."""
    names = set(map(fold, frame.columns))
    depth = own.depth or (theirs.depth if fold(theirs.depth) in names else None)
    exposure = None
    if theirs.exposure:
        from_depth = depth if data.source.exposure is None and fold(theirs.exposure) not in names else None
        exposure = own.exposure or from_depth or theirs.exposure
    # Signs that stood in the cells of the fitted data need no column in the later ones.
    censored = {
        series: name
        for series, name in theirs.censored.items()
        if fold(name) in names or name != own_column(series, "censored")
    }
    known_sd = theirs.known_sd | own.known_sd
    return replace(
        theirs, exposure=exposure, known_sd=known_sd, censored=censored | own.censored, depth=depth
    )


def _remaining_steps(steps: tuple[Step, ...], later: Samples) -> tuple[Samples, tuple[Step, ...]]:
    """`later` without any climatology of its own, and the steps that it has still to go through."""
    done = later.transform
    if fingerprint(done) == fingerprint(steps) and all(map(Step.same_rule, done, steps)):
        return later, ()
    if len(done) > len(steps) or not all(map(Step.same_rule, done, steps)):
        raise _other_transform(fingerprint(done), steps)
    if done and done[-1].kind == "anomalies":
        seasonal = narrow(done, later.series)[-1].seasonal(dates_of(later), later.subject)
        later, done = replace(later, values=later.values + seasonal), done[:-1]
    return later, steps[len(done) :]


def _other_transform(theirs: str, steps: Sequence[Step]) -> InputError:
    return InputError(
        f"The later data went through another transform ({theirs}) than the fitted data "
        f"({fingerprint(steps) or 'none'}). Give the later data raw."
    )


def _with_labels(data: Samples, frame: pd.DataFrame, subject: str | None, group: str | None) -> pd.DataFrame:
    """Add the subject and group columns where `data` leaves no doubt about them."""
    names_here = set(map(fold, frame.columns))
    if subject is not None and fold(subject) not in names_here and len(data.subjects) == 1:
        frame = frame.assign(**{subject: data.subjects[0]})
        names_here.add(fold(subject))
    if (
        subject is not None
        and group is not None
        and fold(subject) in names_here
        and fold(group) not in names_here
    ):
        groups = pd.Series(data.group, index=data.subject).groupby(level=0).first()
        whose = pd.Series(columns.as_labels(frame[find(subject, frame.columns)], "subject"))
        if whose.isin(groups.index).all():
            frame = frame.assign(**{group: whose.map(groups).to_numpy()})
    return frame


def _columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    names_here = set(map(fold, frame.columns))
    if absent := [name for name in names if fold(name) not in names_here]:
        raise InputError(
            f"The later data lack {listing(absent)}, which the fit needs. "
            f"They have {listing(list(frame.columns)) or 'no columns'}."
        )
    return frame[find_all(names, frame.columns)].set_axis(names, axis=1)
