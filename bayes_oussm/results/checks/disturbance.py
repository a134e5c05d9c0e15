"""Where an event that the model was not told of would lie.

A fit absorbs such an event with too slow a rate, and its residuals may then look well. So this scans the data
themselves, over every start and end, by running sums.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.model.specification import Specification

CUTS = 200  # times at which an event may start or end


class Disturbance(NamedTuple):
    table: pd.DataFrame  # of one course for all subjects, as `read_events` gives it
    gain: float  # twice the log-likelihood ratio of the scan, which knows no noise and so is only a guide


def likeliest_event(model: Specification) -> Disturbance | None:
    """The course that best explains the data, if each of their leading components were an autoregression."""
    if not model.factors or model.drives.events:
        return None
    rows, data = model.rows.take(model.rows.observed), model.data
    x = np.nan_to_num(model.baseline.dynamic / model.baseline.dynamic_sd)[model.rows.observed]
    components = np.linalg.svd(x, full_matrices=False)[0][:, : model.factors + 1]
    later = np.flatnonzero((np.diff(rows.subject) == 0) & (np.diff(rows.times) > 0)) + 1
    later = later[np.argsort(rows.times[later], kind="stable")]
    gaps, times = rows.times[later] - rows.times[later - 1], rows.times[later]
    cuts = np.append(np.unique(times, return_index=True)[1], len(times))
    cuts = cuts[np.unique(np.linspace(0, len(cuts) - 1, CUTS).round().astype(int))]
    if len(cuts) < 8:
        return None
    found = []
    for path in components.T:
        deviances = []
        for rate in np.geomspace(*model.sampling.resolvable, num=12):
            push = -np.expm1(-rate * gaps)
            sd = np.sqrt(push * (2 - push))
            errors, push = (path[later] - (1 - push) * path[later - 1]) / sd, push / sd
            errors -= push * (push @ errors) / (push @ push)
            sums = [np.append(0.0, np.cumsum(push * y))[cuts] for y in (errors, push)]
            score, information = (total - total[:, None] for total in sums)
            information *= 1 - information / (push @ push)
            explained = np.triu(score**2 / np.maximum(information, 1e-9), 2)
            explained[:, -1] = 0.0  # A course ends within the record.
            left = (errors @ errors - np.array([explained.max(), 0.0])).clip(1e-300)
            deviances.append((*(len(sd) * np.log(left) + 2 * np.log(sd).sum()), explained.argmax()))
        best = min(deviances)
        found.append((best[0] - min(each[1] for each in deviances), best[2]))
    first, last = cuts[list(divmod(int(min(found)[1]), len(cuts)))]
    start, end = data.to_index(np.array([times[first] - gaps[first], times[last - 1]]))
    event = {
        "name": "disturbance",
        "start": start,
        "end": end,
        "dose": 1.0,
        "subject": None,
        "lasting": False,
    }
    return Disturbance(pd.DataFrame([event]), -min(found)[0])
