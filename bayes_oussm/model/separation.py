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
                if own[seen].any() and at_end[own & seen].all():
                    means = (rows.level[:, None] == np.arange(len(model.unseen))) * free[i]
                    design = np.hstack([means, rows.design / np.array(model.regression.scales)])[seen]
                    direction = np.linalg.lstsq(design, 1.0 * own[seen])[0]
                    if np.allclose(design @ direction, own[seen], atol=1e-6):
                        found.append(Separation(i, where, what, direction * (np.abs(direction) > 1e-6)))
    return found


def _groups(model: Specification) -> Iterator[tuple[str, np.ndarray]]:
    """The rows of each subject, and of each level of a covariate. A number with two values has levels too."""
    for k, name in enumerate(model.subjects):
        yield name, model.rows.subject == k
    for name, column in ({} if model.data.covariates is None else model.data.covariates).items():
        if name in model.regression.levels or column.nunique() == 2:
            for level in column.unique():
                yield f"{name} = {level}", (column == level).to_numpy()
