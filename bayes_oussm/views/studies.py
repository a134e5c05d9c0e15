"""Plots of results that span many fits."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from bayes_oussm.criticism import verdicts
from bayes_oussm.criticism.calibration import Calibration
from bayes_oussm.criticism.comparison import Comparison
from bayes_oussm.errors import InputError
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, INK, RED, SHADE, Where, label
from bayes_oussm.views.words import percent

_NAMES = {"aic": "AIC", "bic": "BIC", "elpd": "leave one out", "lfo": "leave future out"}


def comparison(result: Comparison, *, ax: Where = None) -> Figure:
    """How far each model or number of factors falls short of the best, by each criterion. Zero wins.

    Parameters
    ----------
    result : Comparison
    ax : Axes or sequence of Axes, optional
        One for AIC and BIC, and under NUTS a second for elpd, with the standard errors of its differences.
    """
    if not isinstance(result, Comparison):
        raise InputError(f"This plot takes the result of compare(), not {type(result).__name__}.")
    table, chosen = result.table, [name for name in _NAMES if name in result.best]
    named = table.index.nlevels > 1
    places = np.arange(len(table)) if named else table.index.to_numpy()
    count = 2 if "elpd" in table else 1
    figure, axes = canvas.panels(ax, count, columns=2, size=(4.5 if count == 2 else 7.0, 2.8 + named))
    for number, name in enumerate(chosen):
        predictive = name in ("elpd", "lfo")
        each, x = axes[predictive], places + 0.08 * (number % 2 - 0.5)
        short = -table[f"{name}_diff"] if predictive else table[name] - table[name].min()
        look = canvas.style(number)
        each.plot(
            x,
            short,
            linewidth=0 if named else 1,
            label=f"{_NAMES[name]}: chooses {_key(result.best[name])}",
            **look,
        )
        if predictive:
            error = table[f"{name}_diff_se"]
            each.vlines(x, short - error, short + error, color=look["color"])
        if (doubtful := ~table["reliable"].to_numpy()).any():
            each.plot(x[doubtful], short[doubtful], "x", color=INK, ms=10, label="unreliable fit")
    for each, title in zip(
        axes, ("criterion above the lowest", "elpd below the highest, ± s.e."), strict=False
    ):
        each.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        # A model far behind would flatten the differences that matter.
        if (top := each.get_ylim()[1]) > 100:
            each.set_yscale("symlog", linthresh=10)
            each.yaxis.set_major_formatter("{x:g}")
            each.set_ylim(min(each.dataLim.ymin, 0) - 2, 1.6 * top)
        each.set(xticks=places, xlabel="" if named else "factors", ylabel=title)
        if named:
            each.set_xticks(
                places, list(map(_key, table.index)), rotation=30, ha="right", rotation_mode="anchor"
            )
    canvas.legend(figure, axes, ax, columns=2 if named else 3)
    return figure


def _key(key: verdicts.Key) -> str:
    return label(verdicts.label(key)) if isinstance(key, tuple) else str(key)


def calibration(result: Calibration, *, ax: Where = None) -> Figure:
    """The ECDF of the truth's rank among the draws, less the uniform one: a panel for each quantity.

    A right sampler stays within the band. A hump says that the estimates are too high, and a dip too low.
    A hump and then a dip says that the intervals are too narrow.

    Parameters
    ----------
    result : Calibration
    ax : sequence of Axes, optional
        One for each row of ``result.table``.
    """
    if not isinstance(result, Calibration):
        raise InputError(f"This plot takes the result of calibrate(), not {type(result).__name__}.")
    curves = list(result.ecdf.groupby("quantity", sort=False))
    columns = 4 if len(curves) <= 16 else 6
    figure, axes = canvas.panels(ax, len(curves), columns=columns, size=(2.2, 1.7), sharex=True, sharey=True)
    band = f"simultaneous {percent(result.level)} band"
    for position, (each, (name, curve)) in enumerate(zip(axes, curves, strict=True)):
        x, passed = curve["fraction"], result.table["passed"][name]
        each.fill_between(x, curve["lower"] - x, curve["upper"] - x, color=SHADE, linewidth=0, label=band)
        each.axhline(0, color=GREY, linewidth=0.6)
        each.plot(x, curve["ecdf"] - x, color=BLUE if passed else RED, linewidth=1.3)
        each.set_title(label(name, 22) + ("" if passed else ": fails"), fontsize=9)
        if ax is not None or position >= len(curves) - columns:
            each.set_xlabel("rank, as a share")
        if ax is not None or position % columns == 0:
            each.set_ylabel("ECDF − uniform")
    canvas.legend(figure, axes, ax)
    return figure
