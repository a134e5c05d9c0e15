"""The scale on which each series' signal moves, and changes on a logarithmic one as factors."""

from __future__ import annotations

import numpy as np

from bayes_oussm.model.specification import Specification

PLAIN = "data"
_LINKS = {"poisson": "log", "negative_binomial": "log", "binomial": "logit"}
_TRANSFORMS = {"log": "log", "log-ratio": "log ratio", "clr": "log ratio"}


def scales(model: Specification) -> np.ndarray:
    """For each series ``"log"``, ``"logit"``, ``"log ratio"``, or ``"data"`` for its own units."""
    logs = [_TRANSFORMS[step.kind] for step in model.data.transform if step.kind in _TRANSFORMS]
    return np.array([_LINKS.get(family, logs[-1] if logs else PLAIN) for family in model.families])


def fold_changes(
    found: dict[str, np.ndarray], name: str, model: Specification, fold: str
) -> dict[str, np.ndarray]:
    """The estimate `name` and its interval, on (..., series), as factors called `fold`.

    They are NaN for a series in its own units, and there are none if all are.
    """
    logarithmic = scales(model) != PLAIN
    ends = [end for end in ("", "_lower", "_upper") if name + end in found and logarithmic.any()]
    with np.errstate(over="ignore"):
        return {fold + end: np.where(logarithmic, np.exp(found[name + end]), np.nan) for end in ends}
