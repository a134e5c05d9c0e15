"""Whether subjects share their shocks, as sites share their weather. The model takes them as independent."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from bayes_oussm.model.rows import Rows
from bayes_oussm.results.checks.residual_tests import LEAST_VALUES, UNTESTED, Evidence, Result


def sampled_together(rows: Rows) -> bool:
    subjects = pd.Series(rows.subject[rows.observed]).groupby(rows.times[rows.observed]).nunique()
    return bool((subjects > 1).sum() >= LEAST_VALUES / 2)


def synchrony(rows: Rows, evidence: Evidence) -> Result:
    """The products of different subjects' errors in one series at one time, summed over their own spread."""
    visits = pd.DataFrame(evidence.white).groupby([rows.times, rows.subject])
    errors = visits.sum() / np.sqrt(visits.count())
    total, squares, count = (x.groupby(level=0).sum().to_numpy() for x in (errors, errors**2, errors.notna()))
    products, pairs = (total**2 - squares).sum(axis=1) / 2, (count * (count - 1)).sum() / 2
    if not pairs:
        return UNTESTED
    score, correlation = products.sum() / np.sqrt(max(products @ products, pairs)), products.sum() / pairs
    return Result(
        correlation,
        stats.norm.sf(score),
        f"The subjects move together: their errors at one time have a correlation of {correlation:.2g}. The "
        "model takes them as independent, so its intervals are too narrow.",
        "If they got the same treatment, give it with --events (events=). "
        * (not rows.drives.events)
        + "If they are sites that share "
        "their weather, give each as a series (--names-from in place of --subject), with --idiosyncratic "
        "(idiosyncratic=True).",
    )
