"""Whether a network finds the links of a community, and whether its intervals hold.

Run it with ``python -m models.networks``. A run that is stopped resumes from ``runs/networks``.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import bayes_oussm as bo
from models import replicates

SPECIES, LINKS, SAMPLES = 8, 8, 400


def community(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """Samples at a random quarter of all quarter days, and the true effects by source and target.

    The links join random pairs, with either sign and sizes from 0.3 to 0.6. Self-regulation lies between 0.3
    and 0.8, the shocks are independent with a size of 1, and the noise has an sd of 0.3.
    """
    while True:
        theta = np.diag(rng.uniform(0.3, 0.8, SPECIES))
        places = rng.choice(np.flatnonzero(1 - np.eye(SPECIES)), LINKS, replace=False)
        theta.flat[places] = rng.choice([-1, 1], LINKS) * rng.uniform(0.3, 0.6, LINKS)
        if np.linalg.eigvals(theta).real.min() > 0.05:
            break
    truth = bo.Parameters(theta, np.eye(SPECIES), 0.3**2, 0.0)
    frame = bo.simulate(truth, np.cumsum(rng.geometric(0.25, SAMPLES)) / 4, seed=rng)
    return frame, pd.Series(-theta.T.ravel(), pd.MultiIndex.from_product([frame.columns] * 2))


def found(given: bool, seed: int) -> dict[str, float]:
    """Which links leave out zero and which are covered, with all links free or the true ones `given`."""
    frame, truth = community(np.random.default_rng(seed))
    own = np.eye(SPECIES, dtype=bool).ravel()
    real = (truth != 0).to_numpy() & ~own
    model = bo.OUSSM(frame, dynamics="network", links=list(truth.index[real]) if given else None)
    post = replicates.short_chain(model, seed)
    lower, upper = post.interactions()[["effect_lower", "effect_upper"]].to_numpy().T
    clear, covered = lower * upper > 0, (lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)
    return ({} if given else {"false links found": clear[~real & ~own].mean()}) | {
        "true links found": (clear & (lower * truth.to_numpy() > 0))[real].mean(),
        "true links covered": covered[real].mean(),
        "self-regulation covered": covered[own].mean(),
        "divergences": post.diagnostics["divergences"],
    }


PARTS: dict[str, replicates.Part] = {
    "shrinkage": partial(replicates.replicated, found, {"all links free": {"given": False}}),
    "coverage": partial(replicates.replicated, found, {"true links given": {"given": True}}),
    "calibration": partial(replicates.calibrated, {"network": {"dynamics": "network"}}, 3, series=3),
}

if __name__ == "__main__":
    replicates.main("networks", __doc__, PARTS)
