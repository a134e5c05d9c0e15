"""Taking samples through one step of a transform, with what is known of each cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.columns import as_matrix
from bayes_oussm.data.names import listing
from bayes_oussm.data.samples import Samples, dates_of, keep_series
from bayes_oussm.data.steps import Step, inputs
from bayes_oussm.errors import InputError


def apply_step[S: Samples](data: S, step: Step) -> S:
    """The series that `step` gives. A limit is transformed as a value is, and stays a limit."""
    data = keep_series(data, inputs([step]))
    _check_meaning(data, step)
    index = dates_of(data) if step.kind == "anomalies" else data.index
    frame = pd.DataFrame(data.values, index=index, columns=list(data.series))
    values = as_matrix(step.apply(frame, data.subject))
    return replace(keep_series(data, step.series), values=values, depth=None)


def _check_meaning(data: Samples, step: Step) -> None:
    if data.exposure is not None:
        raise InputError(
            f"An exposure belongs to raw counts, so it cannot go with the transform {step.kind!r}. "
            "Leave out --exposure (exposure=) or the transform."
        )
    if step.kind == "anomalies":
        return
    names = np.array(data.series)
    if data.known_sd is not None and data.known_sd.any():
        raise InputError(
            f"The known sd of {listing(names[data.known_sd.any(axis=0)].tolist())} is in the raw units, and "
            f"would lose its meaning under the transform {step.kind!r}. Give --known-sd (known_sd=) as a "
            "number on the new scale, or values and errors that are transformed already."
        )
    if data.censored is None:
        return
    for bad, problem in (
        (
            np.isin(names, step.reference),
            f"so it cannot be in the denominator of the transform {step.kind!r}",
        ),
        (data.values == 0, f"and a limit of zero cannot go through the transform {step.kind!r}"),
    ):
        if (cells := np.argwhere((data.censored != 0) & bad)).size:
            row, column = cells[0]
            raise InputError(
                f"The value of {data.series[column]!r} at time {show_time(data.index[row])} is censored, "
                f"{problem}."
            )
