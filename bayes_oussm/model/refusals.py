"""Data and options that no model can be made of."""

from __future__ import annotations

import numpy as np

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.copies import check_independent
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.samples import keep_series
from bayes_oussm.errors import InputError
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.model.ties import exact_values, occasions, replicate_pairs


def check_series(data: Observations, measurement: Measurement) -> None:
    """Refuse a series that says nothing of its dynamics."""
    exposure = measurement.filled(measurement.given_exposure(data), len(data.index))
    working = measurement.working(data.values, exposure)
    for i, name in enumerate(data.series):
        seen = ~np.isnan(data.values[:, i])
        values, problem = data.values[seen, i], None
        if not len(values):
            problem = "is empty"
        elif data.censored is not None and data.censored[seen, i].all():
            problem = "has only censored cells"
        elif measurement.counts[i] and not values.any():
            problem = "has only zeros"
        elif measurement.trials[i] and exposure is not None and (values == exposure[seen, i]).all():
            problem = "has only successes"
        elif not (spread := np.ptp(working[seen, i])):
            problem = f"is constant, always {values[0]:g}"
        elif not 1e-60 < spread < 1e60:
            raise InputError(f"Series {name!r} varies by {spread:g}, too extreme to square. Rescale it.")
        if problem:
            raise InputError(f"Series {name!r} {problem}. Leave it out with --columns (columns=).")


def check_noise(
    data: Observations, factors: int, families: list[str], noise_sd: np.ndarray, *, row_noise: bool, own: bool
) -> None:
    """Refuse noise that these data cannot bear, or under which the likelihood has no maximum.

    `row_noise` is whether replicates can differ through something other than each series' own noise, and
    `own` whether each series has a process of its own.
    """
    counts = Measurement(families).counts
    known = np.zeros(data.values.shape) if data.known_sd is None else data.known_sd
    noiseless = (noise_sd == 0) & ((known == 0) & ~np.isnan(data.values)).any(axis=0)
    for i, name in enumerate(data.series):
        if families[i] == "student_t" and noiseless[i]:
            raise InputError(f"Series {name!r} is Student t, whose noise_sd cannot be fixed at zero.")
        if noiseless[i] and not (counts[i] or row_noise):
            values = np.where(known[:, i] > 0, np.nan, exact_values(data)[:, i])
            if len(rows := replicate_pairs(values, occasions(data))[0]):
                raise InputError(
                    f"Series {name!r} has replicates that differ at time {show_time(data.index[rows[0]])}, "
                    "so its noise_sd cannot be fixed at zero."
                )
        if counts[i] and known[:, i].any():
            raise InputError(f"Series {name!r} is fitted as counts, which have no known_sd. Leave it out.")
    if (exact := int((noiseless & ~counts).sum())) > factors and not own:
        raise InputError(
            f"noise_sd is fixed at zero for {exact} series, which {factors} factor"
            f"{'s' * (factors > 1)} cannot follow exactly. Use more factors, or fix fewer."
        )
    # A count, a known error or a fixed one has a variance of its own, so that its copy does no harm.
    may_vanish = ~counts & ~known.any(axis=0) & ~(noise_sd > 0)
    if len(names := np.array(data.series)[may_vanish].tolist()) > 1:
        check_independent(data if may_vanish.all() else keep_series(data, names), factors)
