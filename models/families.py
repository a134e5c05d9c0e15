"""Whether the families give the right rate where the Gaussian model does not, and what they cost elsewhere.

Run it with ``python -m models.families``. A run that is stopped resumes from ``runs/families``.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo
from models import replicates

RATE, ROWS = 0.2, 300
# The signal has a stationary sd of 1 and 0.7, and the noise one of 0.3.
TRUTH = bo.Parameters([[RATE]], np.sqrt(2 * RATE) * np.array([[1.0], [0.7]]), 0.09, 0.0)


def clean(rng: np.random.Generator) -> pd.DataFrame:
    return bo.simulate(TRUTH, np.cumsum(rng.exponential(1.0, ROWS)), seed=rng)


def spoilt(case: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any], pd.DataFrame]:
    """The data, the options that suit them, and what a Gaussian model would be given."""
    frame = clean(rng)
    if case == "bad rows":  # Four samples of someone else, whose levels differ by several sds.
        frame.iloc[rng.choice(ROWS, 4, replace=False)] = rng.normal(0, 4, (4, 2))
        return frame, {"outliers": True}, frame
    if case == "shifted rows":  # Four whose reference taxon failed, so that both log ratios jump alike.
        frame.iloc[rng.choice(ROWS, 4, replace=False)] += rng.normal(7, 1, (4, 1))
        return frame, {"outliers": True}, frame
    if case == "counts":
        counts = (0.5 * np.exp(frame)).apply(rng.poisson)
        return counts, {"family": "poisson"}, np.log(counts.mask(counts == 0, 0.3).astype(float))
    below = frame < (limits := frame.quantile(0.4))
    marked = frame.clip(lower=limits, axis=1).assign(first=-1 * below["y1"], second=-1 * below["y2"])
    return marked, {"censored": {"y1": "first", "y2": "second"}}, frame.mask(below)


def recovered(case: str, seed: int) -> dict[str, float]:
    frame, options, naive = spoilt(case, np.random.default_rng(seed))
    post = replicates.short_chain(bo.OUSSM(frame, 1, **options), seed)
    gaussian = bo.OUSSM(naive, 1).fit_mle(starts=4, cores=1).rates()["rate"][1]
    return replicates.judged("rate", post.rates().loc[1], "rate", RATE) | {
        "Gaussian rate ratio": gaussian / RATE,
        "approximation warned of": float(any("approximates" in line for line in post.warnings)),
    }


def widened(seed: int) -> dict[str, float]:
    """The width of the rate's interval on clean data, against the Gaussian model's."""
    frame, widths = clean(np.random.default_rng(seed)), {}
    cases: dict[str, Any] = {
        "gaussian": {},
        "Student t": {"family": "student_t"},
        "outliers": {"outliers": True},
    }
    for name, options in cases.items():
        rates = replicates.short_chain(bo.OUSSM(frame, 1, **options), seed).rates().loc[1]
        widths[name] = rates["rate_upper"] - rates["rate_lower"]
    plain = widths.pop("gaussian")
    return {f"{name} width ratio": width / plain for name, width in widths.items()}


PARTS: dict[str, replicates.Part] = {
    "coverage": partial(
        replicates.replicated,
        recovered,
        {case: {"case": case} for case in ("bad rows", "shifted rows", "counts", "censored")},
    ),
    "width": lambda count, directory: replicates.replicated(widened, {"clean": {}}, count // 4, directory),
    "calibration": partial(
        replicates.calibrated, {name: {"family": name} for name in ("poisson", "student_t")}, 1
    ),
}

if __name__ == "__main__":
    replicates.main("families", __doc__, PARTS)
