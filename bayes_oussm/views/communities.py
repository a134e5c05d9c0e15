"""Plots of many series at once: their half-lives, the sources of their variance, and their correlations."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, MOST_NAMES, ORANGE, RED, Where, label, name_rows
from bayes_oussm.views.words import percent, unit


def series_half_lives(
    fit: Fit, *, subject: str | None = None, level: float = 0.95, ax: Where = None
) -> Figure:
    """Each series' half-life in order with its interval, and beside it the shares of its variance.

    Parameters
    ----------
    fit : Fit
        Of more than 60 series, all are drawn and some are named.
    subject : str, optional
    level : float
        The probability of the intervals.
    ax : sequence of two Axes, optional
    """
    canvas.check_fit(fit)
    return drawn_by_series(fit.by_series(level=level, subject=subject), fit, level, ax)


def drawn_by_series(table: pd.DataFrame, fit: Fit, level: float, ax: Where = None) -> Figure:
    table = table.sort_values("half_life", ascending=False)
    rows, few = np.arange(len(table)), len(table) <= MOST_NAMES
    size = (4.0, 1.0 + 0.16 * min(len(table), MOST_NAMES))
    figure, (left, right) = canvas.panels(ax, 2, columns=2, size=size, sharey=True, width_ratios=(3, 2))
    longest, shortest = np.log(2) / np.array(fit.specification.sampling.resolvable)
    values = table[["half_life", "half_life_lower", "half_life_upper"]].to_numpy()
    extent = values[np.isfinite(values) & (values > 0)].clip(shortest / 20, longest * 20)
    low, high = extent.min(initial=longest) / 1.5, extent.max(initial=shortest) * 1.5
    named = "half-life" + f", {percent(level)} interval" * bool(np.isfinite(values[:, 1]).any())
    for described, colour, marker, name in (
        (True, BLUE, "o", named),
        (False, RED, "x", "not described by the model"),
    ):
        if (own := table["described"].to_numpy() == described).any():
            middle, lower, upper = values[own].clip(low, high).T
            left.hlines(rows[own], lower, upper, color=colour, linewidth=1.5 if few else 0.5)
            left.plot(middle, rows[own], marker, color=colour, ms=4 if few else 2, label=name)
    canvas.log_scale(left.xaxis, low, high)
    canvas.shade_beyond(left, shortest, longest)
    left.set_xlabel(f"half-life in {unit(fit)}s")
    shares = table[["shared", "own", "noise"]]
    shares, start = shares.div(shares.sum(axis=1), axis=0), np.zeros(len(table))
    for (name, share), colour in zip(shares.items(), (BLUE, ORANGE, GREY), strict=True):
        if share.any():
            right.barh(
                rows,
                share,
                0.8 if few else 1.0,
                start,
                color=colour,
                linewidth=0,
                label=name,
                rasterized=not few,
            )
        start = start + share.to_numpy()
    right.set(xlim=(0, 1), xlabel="share of variance")
    name_rows(left, table.index.tolist())
    right.set_ylim(left.get_ylim())
    canvas.legend(figure, [left, right], ax, columns=3)
    return figure


def correlation(fit: Fit, lag: float = 0, *, subject: str | None = None, ax: Where = None) -> Figure:
    """The correlations between the series' signals, ordered so that series which move together are
    neighbours.

    Parameters
    ----------
    fit : Fit
    lag : float
        How much later the series of the columns are taken.
    subject : str, optional
    ax : Axes, optional
    """
    from scipy.cluster import hierarchy

    canvas.check_fit(fit)
    if (p := len(fit.data.series)) < 2:
        raise InputError("Correlations need two series or more.")
    matrix = fit.correlation(lag, subject=subject)["correlation"].to_numpy().reshape(p, p)
    distances = (1 - np.nan_to_num(matrix + matrix.T) / 2)[np.triu_indices(p, 1)].clip(0)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=p <= 300))
    inches = 2.6 + 0.11 * min(p, MOST_NAMES)
    figure, (axes,) = canvas.panels(ax, 1, size=(inches + 1.2, inches - 0.5))
    image = axes.imshow(matrix[np.ix_(order, order)], cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    names, step = [fit.data.series[i] for i in order], -(-p // MOST_NAMES)
    name_rows(axes, names)
    axes.set_xticks(range(0, p, step), [label(name, 32) for name in names[::step]], rotation=90)
    axes.tick_params(labelsize=7 if p > 20 else 8)
    later = f", with the columns {lag:g} {unit(fit)}s later" * bool(lag)
    figure.colorbar(image, ax=axes, shrink=0.7, label=f"correlation of the signals{later}")
    return figure
