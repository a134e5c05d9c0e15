"""Whether a treatment's effect, and the recovery from it, are measured rightly.

Run it with ``python -m models.events``. A run that is stopped resumes from ``runs/events``.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import bayes_oussm as bo
from models import replicates
from models.families import RATE, TRUTH, clean

START, END = 120.0, 170.0
COURSE = pd.DataFrame({"name": ["course"], "start": [START], "end": [END]})


def treated(size: float, seed: int) -> dict[str, float]:
    """A 50-day course that would shift the factor by `size` of its stationary sds if it never ended."""
    frame = clean(np.random.default_rng(seed))
    times, level = frame.index.to_numpy(), size / np.sqrt(2 * RATE)
    state = level * (
        np.exp(-RATE * np.maximum(times - END, 0)) - np.exp(-RATE * np.maximum(times - START, 0))
    )
    frame += np.outer(state, TRUTH.loadings)
    post = replicates.short_chain(bo.OUSSM(frame, 1, events=COURSE), seed)
    first, peak = post.recovery("course").iloc[0], -size * np.expm1(-RATE * (END - START))
    out = replicates.judged("rate", post.rates().loc[1], "rate", RATE) | replicates.judged(
        "peak", first, "peak", peak
    )
    if size:
        out |= replicates.judged("recovery time", first, "recovery_time", np.log(10) / RATE)
        out["ignored rate ratio"] = bo.OUSSM(frame, 1).fit_mle(starts=4, cores=1).rates()["rate"][1] / RATE
    return out


PARTS: dict[str, replicates.Part] = {
    "coverage": partial(
        replicates.replicated, treated, {"four sds": {"size": 4.0}, "no effect": {"size": 0.0}}
    )
}

if __name__ == "__main__":
    replicates.main("events", __doc__, PARTS)
