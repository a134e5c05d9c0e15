"""The data less their least-squares mean, from which the priors take their scales and the searches start."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.observations import Observations
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.rows import Rows


class Baseline(NamedTuple):
    working: np.ndarray  # (n, p): the values, roughly on the scale of the signal
    means: np.ndarray  # (subjects or 1, p)
    coefficients: np.ndarray  # (terms, p)
    residuals: np.ndarray  # (n, p)
    dynamic: np.ndarray  # (n, p): the residuals less any pooled levels
    dynamic_sd: np.ndarray  # (p,)
    level_sd: np.ndarray  # (p,): of those levels
    counting_var: np.ndarray  # (p,): roughly what counting adds to a usual value's variance

    @classmethod
    def of(cls, data: Observations, rows: Rows, regression: Regression, *, pooled: bool) -> Baseline:
        working = rows.measurement.working(rows.values, rows.exposure)
        means, coefficients = regression.least_squares(replace(data, values=working), rows.level)
        residuals = dynamic = working - means[rows.level] - rows.design @ coefficients
        levels = np.zeros(means.shape)
        if pooled:  # Not all of a subject's average is its level.
            levels = 0.8 * pd.DataFrame(residuals).groupby(rows.subject).transform("mean").to_numpy()
            dynamic = residuals - levels
        dynamic_sd, level_sd = (np.nanstd(x, 0) for x in (dynamic, levels))
        counting_var = rows.measurement.counting_var(rows.values, rows.exposure)
        return cls(working, means, coefficients, residuals, dynamic, dynamic_sd, level_sd, counting_var)
