"""Estimates and their intervals as DataFrames."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_oussm.errors import tails
from bayes_oussm.kalman.parameters import sorted_eigenvalues, timescales
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.variables import variables


def interval(name: str, draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The median over the first axis as `name`, and the central interval as `name`_lower and `name`_upper."""
    median, lower, upper = np.quantile(draws, [0.5, *tails(level)], axis=0)
    return {name: median, f"{name}_lower": lower, f"{name}_upper": upper}


def posterior_rates(theta: np.ndarray, level: float) -> pd.DataFrame:
    """From a stack of Θ. Half-lives and periods are those of the quantiles of the rates and frequencies."""
    scales = timescales(sorted_eigenvalues(theta))
    rate, frequency = (
        interval("rate", scales["rate"], level),
        interval("frequency", scales["frequency"], level),
    )
    swapped = {"": "", "_lower": "_upper", "_upper": "_lower"}
    with np.errstate(divide="ignore"):
        half_life = {f"half_life{end}": np.log(2) / rate[f"rate{other}"] for end, other in swapped.items()}
        period = {
            f"period{end}": 2 * np.pi / frequency[f"frequency{other}"] for end, other in swapped.items()
        }
    columns = rate | half_life | frequency | period | {"p_oscillates": (scales["frequency"] > 0).mean(axis=0)}
    return pd.DataFrame(columns, index=pd.RangeIndex(1, theta.shape[1] + 1, name="mode"))


def flattened(model: Specification, points: Point) -> tuple[pd.Index, np.ndarray]:
    """A label such as ``loadings[a, 1]`` for each number reported, and the values (points, labels)."""
    coords, labels, columns = model.coords, [], []
    for name, (dims, values) in variables(model, points).items():
        for position in np.ndindex(values.shape[1:]):
            inside = ", ".join(str(coords[dim][k]) for dim, k in zip(dims, position, strict=True))
            labels.append(f"{name}[{inside}]" if dims else name)
        columns.append(values.reshape(points.size, -1))
    return pd.Index(labels, name="parameter"), np.hstack(columns)
