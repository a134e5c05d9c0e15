"""Plots that set a fit against its data: cross-correlations and residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.names import find_all
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, INK, RED, SHADE, Style, Where, label, positions
from bayes_oussm.views.events import shade_events
from bayes_oussm.views.words import unit

if TYPE_CHECKING:
    from bayes_oussm.results.checks.check import Check

MOST_PAIRS = 12
MOST_STYLES = 5  # series that are told apart within one panel
MOST_NAMED = 4  # outliers
BINS = 10


def _checked(fit: Fit, subject: str | None, check: Check | None) -> Check:
    canvas.check_fit(fit)
    if check is not None and subject is not None:
        raise InputError("Give subject or check, not both: a check is already of its own subjects.")
    return fit.check(subject=subject, robustness=False) if check is None else check


def cross_correlation(
    fit: Fit,
    *,
    series: Sequence[str] | None = None,
    subject: str | None = None,
    check: Check | None = None,
    ax: Where = None,
) -> Figure:
    """Correlation by lag in the data, against its range in replicates of the model: a panel for each pair.

    A curve that is higher on the right than on the left says that the first series leads the second.

    Parameters
    ----------
    fit : Fit
    series : sequence of str, optional
        Draw every pair of these, each with itself too. By default all series if there are at most four, and
        else the 12 pairs in which the model has one lead the other most clearly.
    subject : str, optional
        By default, all subjects together.
    check : Check, optional
        The result of ``fit.check()``, to save computing it again.
    ax : Axes or sequence of Axes, optional
        One for each pair.
    """
    table = _checked(fit, subject, check).cross_correlation
    names = list(fit.data.series) if series is None else find_all(series, fit.data.series, "series")
    order = {name: position for position, name in enumerate(fit.data.series)}
    if series is not None and (unpaired := set(names) - {*table["series"], *table["other"]}):
        raise InputError(
            f"The check holds no correlations of {min(unpaired)!r}: it pairs only the first series."
        )
    table = table[table["series"].isin(names) & table["other"].isin(names)]
    table = table[table["series"].map(order) <= table["other"].map(order)]
    pairs = dict(list(table.groupby(["series", "other"], sort=False)))
    if not pairs:
        raise InputError("There are too few pairs of samples to draw their correlation by lag.")
    total = len(pairs)
    if series is None and total > MOST_PAIRS:
        pairs = dict(sorted(pairs.items(), key=lambda pair: -_lopsided(pair[1]))[:MOST_PAIRS])

    size = (3.0 if len(pairs) > 1 else 7.0, 2.1)
    figure, axes = canvas.panels(ax, len(pairs), columns=3, size=size, sharex=True, sharey=True)
    for position, (each, ((first, second), pair)) in enumerate(zip(axes, pairs.items(), strict=True)):
        pair = pair.sort_values("lag")
        each.axhline(0, color=GREY, linewidth=0.6)
        each.axvline(0, color=GREY, linewidth=0.6)
        each.fill_between(
            pair["lag"], pair["lower"], pair["upper"], color=BLUE, alpha=0.25, lw=0, label="model, 95%"
        )
        each.plot(pair["lag"], pair["model"], color=BLUE, linewidth=1.2)
        each.plot(pair["lag"], pair["empirical"], ".", color=INK, ms=5, label="data")
        title = (
            f"{label(first, 30)}\nwith itself"
            if first == second
            else f"{label(first, 30)}, and\n{label(second, 30)} later"
        )
        each.set_title(title, fontsize=9)
        if ax is not None or position >= len(pairs) - 3:
            each.set_xlabel(f"lag in {unit(fit)}s")
        if ax is not None or position % 3 == 0:
            each.set_ylabel("correlation")
    if ax is None and len(pairs) < total:
        figure.suptitle(f"The {len(pairs)} pairs with the clearest lead", fontsize=10)
    canvas.legend(figure, axes, ax)
    return figure


def _lopsided(pair: pd.DataFrame) -> float:
    return abs(float((pair["model"] * np.sign(pair["lag"])).sum()))


def residuals(
    fit: Fit, *, subject: str | None = None, check: Check | None = None, ax: Where = None
) -> Figure:
    """Standardised one-step residuals in four panels: over time, as a normal QQ plot, as PIT, and by lag.

    The shaded bands are pointwise 95% ranges for independent normal residuals. Series that move together
    leave the QQ and PIT bands more often than that.

    Parameters
    ----------
    fit : Fit
    subject, check
        As for `cross_correlation`.
    ax : sequence of four Axes, optional
    """
    check = _checked(fit, subject, check)
    figure, axes = canvas.panels(ax, 4, columns=2, size=(4.5, 2.8))
    _over_time(axes[0], fit, check)
    _quantiles(axes[1], check.one_step["residual"].to_numpy())
    _pit(axes[2], check.one_step["pit"].to_numpy())
    _by_lag(axes[3], fit, check.autocorrelation)
    for each, title in zip(axes, ("Over time", "Normal QQ plot", "PIT", "Autocorrelation"), strict=True):
        each.set_title(title, loc="left", fontsize=10)
    canvas.legend(figure, axes, ax)
    return figure


def _look(fit: Fit, number: int) -> Style:
    """Few series each have a style and a name; many share one."""
    names = fit.data.series
    if len(names) > MOST_STYLES:
        return {"color": BLUE, "marker": ".", "alpha": 0.4, "label": f"each of {len(names)} series"}
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return canvas.style(number) | {"label": f" {label(names[number], 22)}"}


def _over_time(ax: Axes, fit: Fit, check: Check) -> None:
    times, values = positions(check.one_step.indexes["time"]), check.one_step["residual"].to_numpy()
    ax.axhspan(*ndtri([0.025, 0.975]), color=SHADE, linewidth=0, label="expected range, 95%")
    for number, column in enumerate(values.T):
        look: Style = {**_look(fit, number), "label": None}
        ax.plot(times, column, linestyle="", ms=3, mew=0, rasterized=values.size > 2000, **look)
    for row in check.outliers[check.outliers["flagged"]].head(MOST_NAMED).to_dict("records"):
        here = check.one_step.indexes["time"] == row["time"]
        if "subject" in row:
            here &= check.one_step["subject"].to_numpy() == row["subject"]
        row_residuals = values[here, fit.data.series.index(row["series"])]
        place = times[here][0], row_residuals[np.nanargmax(np.abs(row_residuals))]
        ax.plot(*place, "o", mfc="none", mec=RED, ms=8, label="outlying row")
        text = show_time(row["time"])[:16]
        ax.annotate(text, place, xytext=(6, -3), textcoords="offset points", fontsize=7).set_in_layout(False)
    whose = set(check.one_step["subject"].to_numpy()) if "subject" in check.one_step.coords else set()
    shade_events(ax, fit, whose.pop() if len(whose) == 1 else None)
    canvas.time_axis(ax, fit)
    ax.set_ylabel("residual in standard deviations")


def _quantiles(ax: Axes, values: np.ndarray) -> None:
    ordered = np.sort(values[np.isfinite(values)])
    n = len(ordered)
    # Evenly spaced on the axis: the tails keep every point, and the crowded middle is thinned.
    expected = ndtri((np.arange(n) + 0.5) / n)
    kept = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 600)).clip(max=n - 1))
    lower, upper = (ndtri(betaincinv(kept + 1, n - kept, tail)) for tail in (0.025, 0.975))
    ax.fill_between(expected[kept], lower, upper, color=SHADE, linewidth=0)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.plot(expected[kept], ordered[kept], ".", color=INK, ms=4, mew=0)
    ax.set(xlabel="normal quantile", ylabel="residual in standard deviations")


def _pit(ax: Axes, values: np.ndarray) -> None:
    values = values[np.isfinite(values)].clip(0, 1)
    reach = ndtri(0.975) * np.sqrt((BINS - 1) / len(values))
    ax.axhspan(max(1 - reach, 0), 1 + reach, color=SHADE, linewidth=0)
    ax.hist(values, BINS, range=(0, 1), density=True, histtype="step", color=INK, linewidth=1.3)
    ax.set(xlabel="predicted probability of a lower value", ylabel="density", ylim=(0, None))


def _by_lag(ax: Axes, fit: Fit, table: pd.DataFrame) -> None:
    limit = table.groupby("lag")["limit"].median()
    ax.fill_between(limit.index, -limit, limit, color=SHADE, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.6)
    for name, own in table.groupby("series", sort=False):
        look = _look(fit, fit.data.series.index(str(name)))
        ax.plot(own["lag"], own["correlation"], linewidth=0.7, ms=3.5, **look)
    ax.set(xlabel=f"lag in {unit(fit)}s", ylabel="correlation")
