"""Whether a contrast between groups holds however else they differ, and whether short panels are unbiased.

Run it with ``python -m models.contrasts``. A run that is stopped resumes from ``runs/contrasts``.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import bayes_oussm as bo
from models import replicates

SUBJECTS, ROWS, RATE, SPREAD = 12, 30, 0.3, 0.2
# The treated group's speed, stationary sd and noise sd, each over the controls'.
SETTINGS = {
    "equal shocks": (6.0, 6**-0.5, 1.0),
    "equal variance": (6.0, 1.0, 1.0),
    "only noisier": (1.0, 1.0, 2.0),
    "no difference": (1.0, 1.0, 1.0),
}


def subject(rows: int, multipliers: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """One factor in two series, a day apart on average, around levels of the subject's own."""
    speed, amplitude, noise = multipliers
    loadings = amplitude * np.sqrt(2 * RATE * speed) * np.array([[1.0], [0.7]])
    truth = bo.Parameters([[RATE * speed]], loadings, (0.3 * noise) ** 2, rng.normal(size=2))
    return bo.simulate(truth, np.cumsum(rng.exponential(1.0, rows)), seed=rng)


def cohort(ratios: tuple[float, ...], subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.concat(
        subject(ROWS, np.array(ratios) ** (k % 2 - 0.5) * rng.lognormal(0, SPREAD, 3), rng).assign(
            subject=f"s{k}", arm=("control", "treated")[k % 2]
        )
        for k in range(subjects)
    )


def contrasted(ratios: tuple[float, ...], seed: int) -> dict[str, float]:
    frame = cohort(ratios, SUBJECTS, np.random.default_rng(seed))
    post = replicates.short_chain(bo.OUSSM(frame, 1, subject="subject", group="arm", pooling="partial"), seed)
    out: dict[str, float] = {}
    for name, truth in zip(("speed", "amplitude", "noise"), ratios, strict=True):
        out |= replicates.judged(name, post.contrast(of=name).iloc[0], "ratio", truth)
    return out


def short_panel(seed: int) -> dict[str, float]:
    """40 subjects of 5 rows."""
    rng = np.random.default_rng(seed)
    frame = pd.concat(subject(5, np.ones(3), rng).assign(subject=f"s{k}") for k in range(40))
    fits = {
        means: bo.OUSSM(frame, 1, subject="subject", means=means).fit_mle(starts=4, cores=1)
        for means in ("pooled", "separate")
    }
    return {f"{means} rate ratio": fit.rates()["rate"][1] / RATE for means, fit in fits.items()} | {
        "separate warned of": float(any("biases" in line for line in fits["separate"].warnings))
    }


PARTS: dict[str, replicates.Part] = {
    "coverage": partial(
        replicates.replicated, contrasted, {name: {"ratios": own} for name, own in SETTINGS.items()}
    ),
    "panels": partial(replicates.replicated, short_panel, {"40 subjects of 5 rows": {}}),
}

if __name__ == "__main__":
    replicates.main("contrasts", __doc__, PARTS)
