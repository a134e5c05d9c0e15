"""Whole searches for the 15 maxima of the paper's gut table, with our BFGS and with SciPy's L-BFGS-B."""

import logging
import time
from unittest.mock import patch

import pandas as pd

import bayes_oussm as bo
from bayes_oussm.fitting import search
from models.microbiome import HOLDOUT, PAPER


def run() -> pd.DataFrame:
    logging.getLogger("bayes_oussm").setLevel(logging.ERROR)
    rows = {}
    for name, printed in PAPER.items():
        for factors in printed.criteria:
            model, row = bo.OUSSM(bo.datasets.gut(name).split(HOLDOUT)[0], factors), {}
            # A search of more than `MANY` coordinates takes SciPy's.
            for label, many in ("ours", search.MANY), ("scipy", 0):
                with patch.object(search, "MANY", many):
                    model.fit_mle(starts=1)
                    start = time.perf_counter()
                    row[f"{label}_height"] = model.fit_mle().log_likelihood
                    row[label] = time.perf_counter() - start
            rows[f"{name}, m = {factors}"] = row
    table = pd.DataFrame(rows).T
    table.loc["all"] = table.sum()
    return table[["ours", "scipy"]].assign(
        ratio=table["scipy"] / table["ours"], scipy_below=table["ours_height"] - table["scipy_height"]
    )
