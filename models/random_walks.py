"""Whether a fit says so when nothing may return, and keeps quiet when the record is long enough.

Run it with ``python -m models.random_walks``. A run that is stopped resumes from ``runs/random_walks``.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_oussm as bo
from models import replicates

STEPS = 150


def flagged(half_lives: float, fast: bool, seed: int) -> dict[str, float]:
    """Two series of a factor whose record spans so many `half_lives`, and perhaps of a `fast` one."""
    rng = np.random.default_rng(seed)
    rates = [max(half_lives * math.log(2) / STEPS, 1e-9), 1.0][: 1 + fast]
    loadings = np.array([[1.0, -0.5], [0.5, 1.0]])[:, : len(rates)]
    truth = bo.Parameters(theta=np.diag(rates), loadings=loadings, noise_var=0.09, mean=0.0)
    data = bo.simulate(truth, np.arange(STEPS), seed=rng)
    model = bo.OUSSM(data - data.mean(), len(rates))
    fits = {"mle": model.fit_mle(starts=6, cores=1), "nuts": replicates.short_chain(model, seed)}
    signs = "A random walk cannot be ruled out", "too slow for the span"
    return {
        f"{name} flagged": float(any(sign in warning for warning in fit.warnings for sign in signs))
        for name, fit in fits.items()
    }


def flags(count: int, directory: Path) -> pd.DataFrame:
    cases = {
        f"{name}{', beside a fast factor' * fast}": {"half_lives": half_lives, "fast": fast}
        for name, half_lives in (("random walk", 0), ("50 half-lives", 50))
        for fast in (False, True)
    }
    return replicates.replicated(flagged, cases, count, directory)


if __name__ == "__main__":
    replicates.main("random_walks", __doc__, {"flags": flags})
