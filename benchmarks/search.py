"""A whole search for the likelihood's maximum with our BFGS, and with SciPy's optimisers in its place."""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.search import ROUGH, Maximum, Search


class SciPySearch(Search):
    method: str

    def climb(self, x: np.ndarray, tolerance: float = ROUGH) -> Maximum:
        density, errors = self.space.density.copy(), self.space.errors

        def depth(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = density(scaled * errors)
            return min(-value, 1e10), -slope * errors

        found = minimize(depth, x / errors, jac=True, method=self.method, options={"gtol": tolerance**0.5})
        return Maximum(-found.fun, found.x * errors, True)


def run() -> pd.DataFrame:
    rows: dict[Any, dict[str, float]] = {}
    for name, factors in ("eubacterium_clostridium", 2), ("proteobacteria", 4):
        space = LikelihoodSpace(bo.OUSSM(bo.datasets.gut(name), factors))
        searches: dict[str, Any] = {"ours": Search(space, None)}
        for method in ("BFGS", "L-BFGS-B"):
            searches[method] = SciPySearch(space, None)
            searches[method].method = method
        for label, search in searches.items():
            start = time.perf_counter()
            height = search.run(24 * factors, np.random.default_rng(0))[0].value
            seconds = time.perf_counter() - start
            ours = rows.get((name, "ours"), {"seconds": seconds})
            rows[name, label] = {"seconds": seconds, "height": height, "ratio": seconds / ours["seconds"]}
    return pd.DataFrame(rows).T
