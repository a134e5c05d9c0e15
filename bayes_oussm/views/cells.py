"""One series' values in a plot over time: on which scale they stand, and how each kind of cell is marked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from bayes_oussm.data.observations import Observations
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.results.fit import Fit
from bayes_oussm.views.canvas import INK, PURPLE, RED, Style, positions

MANY = 50  # Counts that reach beyond this get a logarithmic axis.
_QUANTITIES = {"log": "log", "log-ratio": "log ratio", "clr": "centred log ratio", "anomalies": "anomaly"}


class SeriesAxis(NamedTuple):
    """How a series is drawn beside its signal. Counts are divided by their exposure, which varies by row."""

    column: int
    family: str
    usual_exposure: float | None  # None if there is no exposure
    logarithmic: bool
    quantity: str = ""  # of a series that is not counted

    @classmethod
    def of(cls, fit: Fit, name: str) -> SeriesAxis:
        column = fit.data.series.index(name)
        family = fit.specification.families[column]
        usual = fit.specification.measurement.usual_exposure
        if not FAMILIES[family].counts:
            steps = [_QUANTITIES[step.kind] for step in fit.data.transform]
            return cls(column, family, None, False, " ".join(steps) or "value, in its unit")
        many = bool(np.nanmax(fit.data.values[:, column]) > MANY)
        return cls(column, family, None if usual is None else float(usual[column]), many)

    def signal(self, values: np.ndarray) -> np.ndarray:
        """From the scale of the link."""
        with np.errstate(over="ignore"):
            return FAMILIES[self.family].inverse_link(values)

    def samples(self, values: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        """From the scale of the data, at the usual exposure unless one is given."""
        if self.logarithmic:
            values = np.maximum(values, 0.5)
        return (
            values
            if self.usual_exposure is None
            else values / (self.usual_exposure if exposure is None else exposure)
        )

    def dress(self, ax: Axes) -> None:
        """Name and space the vertical axis."""
        if not FAMILIES[self.family].counts:
            ax.set_ylabel(self.quantity, fontsize=7)
            return
        share = "share of trials" if self.family == "binomial" else "count / exposure"
        ax.set_ylabel(share if self.usual_exposure is not None else "count", fontsize=7)
        if self.logarithmic:
            ax.set_yscale("log")
            low, high = ax.get_ylim()
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 30 * low else (1,), numticks=6))
            ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            ax.yaxis.set_minor_locator(NullLocator())


def sides(data: Observations, column: int) -> np.ndarray:
    """-1, 0 or 1 for each row: where the truth lies if the value is only a limit."""
    return np.zeros(len(data.index), int) if data.censored is None else data.censored[:, column]


def dots(
    ax: Axes,
    data: Observations,
    axis: SeriesAxis,
    size: float,
    *,
    exposure: np.ndarray | None = None,
    outside: np.ndarray | None = None,
    outliers: np.ndarray | None = None,
) -> None:
    """The values of `data` over `exposure`. Limits are triangles, `outside` crosses, `outliers` boxed."""
    times = positions(data.index)
    values = data.values[:, axis.column]
    shown = axis.samples(values, exposure)
    side = sides(data, axis.column)
    hollow: Style = {"color": INK, "mfc": "none", "mew": 0.6, "ms": 0.7 * size + 0.5}
    kinds: list[tuple[np.ndarray | None, str, Style]] = [
        (outside, "outside the interval", {"marker": "x", "color": RED, "ms": size + 0.6}),
        (side < 0, "below this limit", {"marker": "v", **hollow}),
        (side > 0, "above this limit", {"marker": "^", **hollow}),
        ((values == 0) & axis.logarithmic, "zero, drawn at half a count", {"marker": "o", **hollow}),
    ]
    left = np.ones(len(times), bool)
    for chosen, name, look in kinds:
        if chosen is not None and (chosen is outside or (chosen & left).any()):
            ax.plot(times[chosen & left], shown[chosen & left], linestyle="", zorder=2.2, label=name, **look)
            left &= ~chosen
    ax.plot(times[left], shown[left], ".", color=INK, ms=size, mew=0, zorder=2.2, label="data")
    if outliers is not None and outliers.any():
        ring: Style = {"mfc": "none", "mec": PURPLE, "mew": 1.3, "ms": size + 4, "zorder": 2.3}
        ax.plot(times[outliers], shown[outliers], "s", label="probably unrelated to the state", **ring)
