"""Observations that exist already: giving their columns new roles, and matching later data to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data import columns
from bayes_oussm.data.clock import check_same_kind, unit_name
from bayes_oussm.data.names import check_distinct, find, find_all, fold, listing
from bayes_oussm.data.observations import Observations, from_frame, in_unit
from bayes_oussm.data.steps import Step, fingerprint, inputs, narrow
from bayes_oussm.errors import InputError


def revise(data: Observations, subject: str | None, group: str | None, covariates: list[str]) -> Observations:
    """Check `data`, which may have been built by hand, and give the named columns these roles."""
    _check_shapes(data)
    if subject is None and group is None and not covariates and _is_clean(data):
        return data
    frame, own_subject, own_group = _table(data)
    roles = []
    for role, asked, own in (("subject", subject, own_subject), ("group", group, own_group)):
        if asked is not None and own is not None and fold(asked) != fold(own):
            raise InputError(f"These observations have their {role}s from {own!r}, so not from {asked!r}.")
        if asked is not None and fold(asked) not in map(fold, frame.columns):
            raise InputError(f"These observations have no column {asked!r}. Give {role}= when you read them.")
        roles.append(own if asked is None else find(asked, frame.columns))
    kept = [] if data.covariates is None else [name for name in data.covariates if name not in roles]
    added = find_all(covariates, frame.columns)
    if data.transform and (moved := [name for name in (*roles, *added) if name in data.series]):
        raise InputError(
            f"{listing(moved)} went through the transform ({fingerprint(data.transform)}) as a series. "
            "Name subjects and covariates when you read the data, so that they stay as they are."
        )
    new = from_frame(frame, roles[0], roles[1], list(dict.fromkeys(kept + added)), data.time_unit)
    source = replace(data.source, subject=roles[0], group=roles[1])
    return replace(new, transform=narrow(data.transform, new.series), grid=data.grid, source=source)


def _check_shapes(data: Observations) -> None:
    n = len(data.index)
    if np.shape(data.values) != (n, len(data.series)):
        raise InputError(
            f"The values have shape {np.shape(data.values)}, but there are {n} times "
            f"and {len(data.series)} series."
        )
    for name in ("subject", "group", "covariates"):
        if getattr(data, name) is not None and len(getattr(data, name)) != n:
            raise InputError(f"There are {n} times, but {name} has {len(getattr(data, name))} rows.")
    check_distinct(data.series, "series")


def _is_clean(data: Observations) -> bool:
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
        if columns.as_covariate(column.set_axis(index)).dtype.kind == "f" and column.dtype != np.float64:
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


def _table(data: Observations) -> tuple[pd.DataFrame, str | None, str | None]:
    """All columns of `data` in one table, and the names of its subject and group columns."""
    frame = pd.DataFrame(data.values, index=pd.Index(data.index, name="time"), columns=map(str, data.series))
    subject = None if data.subject is None else data.source.subject or "subject"
    group = None if data.group is None else data.source.group or "group"
    labels = {} if data.covariates is None else {str(name): x.array for name, x in data.covariates.items()}
    labels |= {name: x for name, x in ((subject, data.subject), (group, data.group)) if name is not None}
    check_distinct([*frame.columns, *labels])
    return pd.concat([frame, pd.DataFrame(labels, index=frame.index)], axis=1), subject, group


def conform(data: Observations, later: Any) -> Observations:
    """The work of `Observations.conform`."""
    subject = None if data.subject is None else data.source.subject or "subject"
    group = None if data.group is None else data.source.group or "group"
    covariates = [] if data.covariates is None else list(data.covariates)
    labels = [name for name in (subject, group, *covariates) if name is not None]
    if isinstance(later, Observations):
        if len(later.index) == 0:
            raise InputError("The later data have no rows.")
        later = revise(later, None, None, [])
        if subject is None and len(later.subjects) > 1:
            raise InputError("The later data have several subjects, but the fitted data have none.")
        later, steps = _remaining_steps(data.transform, in_unit(later, data.time_unit))
        frame, own_subject, own_group = _table(later)
        frame = frame.assign(
            **{a: frame[b] for a, b in ((subject, own_subject), (group, own_group)) if a and b}
        )
    else:
        frame, _ = columns.as_frame(later, labels, keep_empty=True)
        mark = getattr(later, "attrs", {}).get("transform")
        if data.transform and mark is not None and mark != fingerprint(data.transform):
            raise _other_transform(mark, data.transform)
        steps = data.transform if mark is None else ()

    needed = inputs(steps) if steps else list(data.series)
    table = _columns(_with_labels(data, frame, subject, group), list(dict.fromkeys(needed + labels)))
    for name in covariates:
        assert data.covariates is not None
        column, known = table[name], data.covariates[name]
        if known.dtype.kind == "f":
            table[name] = columns.as_floats(column)
        else:
            table[name] = columns.as_levels(column, known).astype("category")
    new = from_frame(table, subject, group, covariates, data.time_unit)
    check_same_kind(new.index, data.index)
    if new.subject is not None and new.group is not None and data.subject is not None:
        both = pd.Series(np.r_[data.group, new.group], index=data.index.append(new.index), name=group)
        columns.check_groups(np.r_[data.subject, new.subject], both)
    values = new.to_frame()
    for step in steps:
        values = step.apply(values, new.subject)
    return replace(
        new,
        values=columns.as_matrix(values[list(data.series)]),
        series=data.series,
        time_unit=data.time_unit,
        transform=data.transform,
        grid=data.grid,
    )


def _remaining_steps(steps: tuple[Step, ...], later: Observations) -> tuple[Observations, tuple[Step, ...]]:
    """`later` without any climatology of its own, and the steps that it has still to go through."""
    done = later.transform
    if fingerprint(done) == fingerprint(steps) and all(map(Step.same_rule, done, steps)):
        return later, ()
    if len(done) > len(steps) or not all(map(Step.same_rule, done, steps)):
        raise _other_transform(fingerprint(done), steps)
    if done and done[-1].kind == "anomalies":
        seasonal = narrow(done, later.series)[-1].seasonal(later.index, later.subject)
        later, done = replace(later, values=later.values + seasonal), done[:-1]
    return later, steps[len(done) :]


def _other_transform(theirs: str, steps: Sequence[Step]) -> InputError:
    return InputError(
        f"The later data went through another transform ({theirs}) than the fitted data "
        f"({fingerprint(steps) or 'none'}). Give the later data raw."
    )


def _with_labels(
    data: Observations, frame: pd.DataFrame, subject: str | None, group: str | None
) -> pd.DataFrame:
    """Add the subject and group columns where `data` leaves no doubt about them."""
    present = set(map(fold, frame.columns))
    if subject is not None and fold(subject) not in present and len(data.subjects) == 1:
        frame = frame.assign(**{subject: data.subjects[0]})
        present.add(fold(subject))
    if subject is not None and group is not None and fold(subject) in present and fold(group) not in present:
        groups = pd.Series(data.group, index=data.subject).groupby(level=0).first()
        whose = pd.Series(columns.as_labels(frame[find(subject, frame.columns)], "subject"))
        if whose.isin(groups.index).all():
            frame = frame.assign(**{group: whose.map(groups).to_numpy()})
    return frame


def _columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    present = set(map(fold, frame.columns))
    if absent := [name for name in names if fold(name) not in present]:
        raise InputError(
            f"The later data lack {listing(absent)}, which the fit needs. "
            f"They have {listing(list(frame.columns)) or 'no columns'}."
        )
    return frame[find_all(names, frame.columns)].set_axis(names, axis=1)
