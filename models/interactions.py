"""Whether the stable form finds directed systems, and whether its intervals hold.

Run it with ``python -m models.interactions``. A run that is stopped resumes from ``runs/interactions``.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import bayes_oussm as bo
from models import replicates

THETAS = {
    "driver and follower": [[0.5, 0.0], [-1.5, 0.3]],
    "predator and prey": [[0.3, 0.4], [-1.2, 0.05]],
    "no interaction": [[0.5, 0.0], [0.0, 0.2]],
}


def community(kind: str, rng: np.random.Generator) -> bo.Parameters:
    """Two to four species, each measured with noise."""
    m = int(rng.integers(2, 5))
    theta = np.diag(rng.uniform(0.2, 0.8, m)) + np.tril(rng.normal(0, 1.0, (m, m)), -1)
    if kind != "directed":
        theta = rng.normal(0, 0.5, (m, m))
        theta += (rng.uniform(0.1, 0.4) - np.linalg.eigvals(theta).real.min()) * np.eye(m)
    shocks = rng.normal(size=(m, m - 1)) if kind == "singular" else np.eye(m)
    return bo.Parameters(theta, np.eye(m), 0.1, 0.0, shocks @ shocks.T)


def reached(seed: int) -> dict[str, float]:
    """Whether each form's maximum is as high as the truth, from 16 starts."""
    rng = np.random.default_rng(seed)
    truth = community(str(rng.choice(["directed", "mutual", "singular"])), rng)
    frame = bo.simulate(truth, range(300), seed=rng)
    heights = {
        form: bo.OUSSM(frame, truth.factors, dynamics=form).fit_mle(starts=16, cores=1).log_likelihood
        for form in ("paper", "stable")
    }
    return {
        f"{form} reaches the truth": float(top >= bo.log_likelihood(truth, frame))
        for form, top in heights.items()
    }


def covered(theta: Any, seed: int) -> dict[str, float]:
    truth = bo.Parameters(theta, np.eye(2), 0.1, 0.0)
    post = replicates.short_chain(
        bo.OUSSM(bo.simulate(truth, range(500), seed=seed), 2, dynamics="stable"), seed
    )
    out: dict[str, float] = {}
    for mode, row in post.rates().iterrows():
        out |= replicates.judged(f"rate {mode}", row, "rate", truth.rates()["rate"][mode])
    for _, row in post.interactions().reset_index().iterrows():
        source, target = (post.data.series.index(row[end]) for end in ("source", "target"))
        out |= replicates.judged(
            f"{row['source']} on {row['target']}", row, "effect", -truth.theta[target, source]
        )
    return out


PARTS: dict[str, replicates.Part] = {
    "maxima": partial(replicates.replicated, reached, {"random communities": {}}),
    "coverage": partial(
        replicates.replicated, covered, {name: {"theta": theta} for name, theta in THETAS.items()}
    ),
    "calibration": partial(replicates.calibrated, {"stable": {"dynamics": "stable"}}, 2),
}

if __name__ == "__main__":
    replicates.main("interactions", __doc__, PARTS)
