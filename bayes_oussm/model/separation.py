"""Subjects and levels whose cells all lie at one end, so that their likeliest mean is infinite."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_oussm.model.specification import Specification


class Separation(NamedTuple):
    series: int
    where: str  # the subject or the level
    what: str  # such as "zeros"
    direction: np.ndarray  # of the series' means and then its coefficients: what moves those cells alone


def separations(model: Specification) -> list[Separation]:
    rows, found = model.rows, []
    if not (model.measurement.counts.any() or rows.censored is not None):
        return []
    groups, free = list(_groups(model)), np.isnan(model.held("mean"))
    for i, values in enumerate(rows.values.T):
        seen, ends = ~np.isnan(values), {}
        if rows.censored is not None:
            ends["values below a limit"] = rows.censored[:, i] < 0
            ends["values above a limit"] = rows.censored[:, i] > 0
        if model.measurement.counts[i]:
            ends["zeros"] = (values == 0) & ~ends.get("values above a limit", np.False_)
        if model.measurement.trials[i] and rows.exposure is not None:
            ends["successes"] = values == rows.exposure[:, i]
        for what, at_end in ends.items():
            for where, own in groups:
                cells = own[seen[own]]
                apart = len(cells) and at_end[cells].all()
                if apart and (direction := _direction(model, seen, cells, free[i])) is not None:
                    found.append(Separation(i, where, what, direction))
    return found


def _direction(model: Specification, seen: np.ndarray, cells: np.ndarray, free: bool) -> np.ndarray | None:
    """The means and coefficients that raise these `cells` by one and no other that is `seen`, if any do.

    The means are eliminated by centring, since a column for each subject would make the cost cubic.
    """
    level, count, target = model.rows.level[seen], len(model.unseen), np.zeros(len(seen))
    target[cells] = 1.0
    columns = np.column_stack([target, model.rows.design / np.array(model.regression.scales)])[seen]
    sums = np.column_stack([np.bincount(level, column, count) for column in columns.T])
    averages = free * sums / np.maximum(np.bincount(level, minlength=count), 1)[:, None]
    centred = columns - averages[level]
    terms = np.linalg.lstsq(centred[:, 1:], centred[:, 0])[0]
    if not np.allclose(centred[:, 1:] @ terms, centred[:, 0], atol=1e-6):
        return None
    direction = np.append(averages[:, 0] - averages[:, 1:] @ terms, terms)
    return direction * (np.abs(direction) > 1e-6)


def _groups(model: Specification) -> Iterator[tuple[str, np.ndarray]]:
    """The rows of each subject, and of each level of a covariate. A number with two values has levels too."""
    order = np.argsort(model.rows.subject, kind="stable")
    ends = np.cumsum(np.bincount(model.rows.subject, minlength=len(model.subjects)))
    yield from zip(model.subjects, np.split(order, ends), strict=False)
    for name, column in ({} if model.data.covariates is None else model.data.covariates).items():
        if name in model.regression.levels or column.nunique() == 2:
            for level in column.unique():
                yield f"{name} = {level}", np.flatnonzero(column == level)
