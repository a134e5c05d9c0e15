"""What limits the fit of one cell."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import chdtrc

from bayes_oussm.data.describe import code_warnings
from bayes_oussm.data.observations import Observations
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import Sampling
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.findings import drift_limit

FLAGS = {
    "empty": "The cell has no values.",
    "failed": "The cell could not be fitted, and its error says why.",
    "too_fast": "The rate is too fast for the gaps between samples. Read the half-life as an upper bound.",
    "too_slow": "The rate is too slow for the span. Read the half-life as a lower bound.",
    "random_walk": "A random walk cannot be ruled out: a record of this span shows such a rate by chance.",
    "vague": "The data say little: the interval is over 60% as wide as the prior's, on the log scale.",
    "misfit": "The residuals are autocorrelated (p < 0.001), so the interval is too narrow or misplaced. The "
    "series may need more terms in its mean, a window or a second factor.",
    "code": "A value looks like a code for a missing one, such as -999. If it is, give it as missing.",
    "nuts": "Importance sampling did not pass its check, so NUTS gave this cell's result.",
    "unconverged": "The chains of NUTS have not converged either, so the result is rough.",
}
VAGUE, LAGS, MISFIT = 0.6, 10, 1e-3


def raised(
    model: Specification, rows: Rows, cell: Observations, typical: Point, rates: np.ndarray
) -> dict[str, bool]:
    """From a `typical` point, and the median and the 95% interval of the slowest rate."""
    seen, sampling = rows.observed, model.sampling
    own = sampling if seen.all() or model.subjects else Sampling.of(rows.times[seen], rows.subject[seen])
    (slowest, fastest), (low, high) = own.resolvable, model.priors.rate_range
    return {
        "too_fast": rates[0] > fastest,
        "too_slow": rates[0] < slowest,
        "random_walk": slowest <= rates[0] < drift_limit(model) * sampling.span / own.span,
        "vague": math.log(rates[2] / rates[1]) > VAGUE * math.log(high / low),
        "misfit": not rows.approximate and _autocorrelated(rows, typical),
        "code": bool(code_warnings(cell)),
    }


def _autocorrelated(rows: Rows, point: Point) -> bool:
    """Box and Pierce's test of each series' one-step errors, together."""
    space = StateSpace(rows, point)
    found = space.moments(smoothing=False)
    errors = (rows.values - found.signal_mean) / np.sqrt(found.signal_var + space.keywords["noise_var"])
    statistic, lags = 0.0, min(LAGS, int(rows.observed.sum()) // 5)
    for column in errors.T:
        own = column[np.isfinite(column)]
        for lag in range(1, lags + 1):  # Each by its own variance, which uneven shocks raise.
            products = own[lag:] * own[:-lag]
            statistic += products.sum() ** 2 / (products @ products + 1e-300)
    return bool(lags and chdtrc(lags * errors.shape[1], statistic) < MISFIT)
