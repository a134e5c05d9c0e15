"""The sentences on a speed, shocks and noise that change."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_oussm.errors import tails
from bayes_oussm.model.components.changing import Changing
from bayes_oussm.results.change import log_ratios
from bayes_oussm.results.fit import Fit
from bayes_oussm.views.words import between, number, percent

_SPREADS = {"shocks": "The size of the shocks", "noise": "The measurement noise"}


def sentences(fit: Fit, level: float) -> Iterator[str]:
    """For each term, what it does to the speed, and to the rest where that is clear."""
    if not fit.specification.options.changing:
        return
    table, around = fit.change(level=level), fit.uncertain_points(4000)
    draws = None if around is None else log_ratios(fit.specification, around)
    for term in table.index.unique("term"):
        rows = table.xs(term, level="term")
        unclear = ~((rows["ratio_lower"] > 1) | (rows["ratio_upper"] < 1))
        for of, row in rows.iterrows():
            ratio = number(row["ratio"]) + (
                f" ({percent(level)} interval {between(row['ratio_lower'], row['ratio_upper'])})"
                if draws is not None
                else ""
            )
            if of == "speed":
                yield (
                    f"The speed of return is {ratio} times as high "
                    f"{_where(fit, term)}.{_verdict(row, unclear, draws, term, level)}"
                )
            elif not unclear[of] or draws is None:
                yield f"{_SPREADS[str(of)]} is {ratio} times as large {_where(fit, term)}."
    if draws is None:
        yield "This fit has no intervals, so any of these changes may be chance. NUTS gives them."


def _where(fit: Fit, term: str) -> str:
    terms = fit.specification.component(Changing).terms
    if term in ("trend", "smooth"):
        return "at the end of the record as at its start"
    if term == "season":
        return "at its seasonal peak as at its trough"
    if term in terms.steps:
        return f"{term} as before"
    if term in terms.centres:
        return f"for each unit more of {term}"
    name = next(name for name, labels in terms.labels.items() if term in labels)
    return f"where {name} is {term[len(name) + 1 : -1]} as where it is {terms.levels[name][0]}"


def _verdict(row: pd.Series, unclear: pd.Series, draws: pd.DataFrame | None, term: str, level: float) -> str:
    if draws is None or term == "season":
        return ""
    slows = row["p_increase"] < 0.5
    chance = (
        f"probability {min(max(row['p_increase'], 1 - row['p_increase']), 0.99):.2f}"
        + " or more" * bool(abs(row["p_increase"] - 0.5) > 0.49)
    )
    if abs(row["p_increase"] - 0.5) + 0.5 >= level:
        return f" The system {'slows' if slows else 'speeds up'}, with {chance}."
    said = (
        " The data do not show whether the system slows or speeds up: "
        f"{'slowing' if slows else 'speeding up'} has {chance}."
    )
    logs = draws.xs(term, axis=1, level="term")
    for other, sign, seen in ("shocks", -1, "variance"), ("noise", 1, "smoothness"):
        if other in logs and unclear[other]:
            # What the data see directly: the signal's variance, or how alike neighbouring samples are.
            combined = 2 * logs[other] + sign * logs["speed"]
            if np.prod(np.quantile(combined, tails(level))) > 0:
                return (
                    f"{said} The {seen} of the record does change, but they cannot tell a change of speed "
                    f"from one of the {other}."
                )
    return said
