"""Values that are means of the signal over a window of time, and not taken at an instant."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.window_names import Window
from bayes_oussm.data.windows import calendar_period, in_words, row_name, window_offsets
from bayes_oussm.errors import InputError
from bayes_oussm.model.component import Component, Remedy, Symptom
from bayes_oussm.model.grid import bounds
from bayes_oussm.model.rows import Rows

if TYPE_CHECKING:
    from bayes_oussm.model.specification import Specification

MOST_OPEN = 3


@dataclass(frozen=True)
class Windows(Component):
    window: Window | None = None

    def check(self, model: Specification) -> None:
        rows = model.plain_rows
        if rows.window is None:
            return
        # Replicates share a window, and one that ends has closed before the next opens.
        spans, first = np.unique(
            np.c_[rows.subject, bounds(rows.times, rows.window).T], axis=0, return_index=True
        )
        spans, first = (x[spans[:, 2] > spans[:, 1]] for x in (spans, first))
        changes = np.repeat([1, -1], len(spans))
        order = np.lexsort((changes, spans[:, 1:].T.ravel(), np.tile(spans[:, 0], 2)))
        if (crowded := np.cumsum(changes[order]) > MOST_OPEN).any():
            raise InputError(
                f"The window of {row_name(model.data, first[order[crowded.argmax()]])} opens while "
                f"{MOST_OPEN} others are open, which is the limit. Leave out some rows, or see that the "
                "widths are in the unit of time."
            )
        if model.state_size > MAX_FACTORS:
            raise InputError(
                f"With window, each factor and own process takes {rows.blocks} states. This model "
                f"then has {model.state_size}, past the limit of {MAX_FACTORS}. Use fewer factors or series, "
                "or window=0 for instants."
            )

    def on_rows(self, model: Specification, rows: Rows, data: Observations) -> Rows:
        offsets = None if self.window is None else window_offsets(self.window, model.data, data)
        return with_windows(rows, offsets, model, data.covariates)

    def sentences(self, model: Specification) -> Iterator[str]:
        if self.window is not None:
            yield f"Each value was taken to observe the mean of η over {in_words(self.window, model.data)}."

    def warnings(self, model: Specification) -> Iterator[str]:
        logged = model.measurement.counts.any() or any(
            step.kind != "anomalies" for step in model.data.transform
        )
        if model.rows.window is not None and logged:
            yield (
                "The mean over a window is that of the signal on its own scale, the logarithm or the logit. "
                "A count or a raw value that was summed over the window weighs its high spells more, which "
                "matters if the signal varies widely within one window."
            )

    def remedies(self, model: Specification) -> Mapping[Symptom, Remedy]:
        if model.data.source.window is not None:
            return {}
        window = calendar_period(model.data) or float(f"{model.sampling.short_gap:.6g}")
        return {"means": Remedy({"window": window}, "--window (window=)")}


def with_windows(
    rows: Rows, offsets: np.ndarray | None, model: Specification, covariates: pd.DataFrame | None
) -> Rows:
    """The rows as means over windows that start and end so far from their times, if any has a width."""
    if offsets is None or not offsets.any():
        return rows
    design = model.regression.matrix(rows.times + offsets.mean(axis=1), covariates, np.diff(offsets)[:, 0])
    return replace(rows, window=offsets, design=design)
