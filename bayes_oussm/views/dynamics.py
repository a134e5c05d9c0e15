"""Plots of the estimates: half-lives, eigenvalues and loadings."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_oussm.errors import InputError, tails
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.views import canvas, tables
from bayes_oussm.views.canvas import BLUE, GREY, INK, MOST_NAMES, SHADE, Where, label, name_rows
from bayes_oussm.views.words import number, percent, unit

FEW_SERIES = 12  # whose loadings keep the order of the data


def _half_lives(fit: Fit, level: float, subject: str | None) -> np.ndarray:
    """The estimate and the ends of its interval, shape (3, m). The ends are NaN where there is none."""
    table = fit.rates(level=level, subject=subject)
    return table[["half_life", "half_life_lower", "half_life_upper"]].to_numpy().T


def half_lives(fit: Fit, *, subject: str | None = None, level: float = 0.95, ax: Where = None) -> Figure:
    """Each mode's half-life and its interval, with shading where the sampling times give only a bound.

    Parameters
    ----------
    fit : Fit
    subject : str, optional
        Under partial pooling, draw only this subject. By default, the population and every subject;
        60 subjects or more are left to `subjects`.
    level : float
        The probability of the intervals. A point fit has them where `PointFit.rates` has.
    ax : Axes, optional
    """
    canvas.check_fit(fit, factors=True)
    model, modes = fit.specification, np.arange(fit.specification.factors)
    rows = [("population", _half_lives(fit, level, subject))]
    if subject is None and "speed" in fit.points and len(model.subjects) < MOST_NAMES:
        sides = model.group_of_subject if model.groups else np.zeros(len(model.subjects))
        own = [_half_lives(fit, level, name) for name in model.subjects]
        for k in np.lexsort(([times[0, 0] for times in own], sides)):
            group = f" ({model.groups[sides[k]]})" if model.groups else ""
            rows.append((model.subjects[k] + group, own[k]))
    names = [name for name, _ in rows] if len(rows) > 1 else [f"mode {mode + 1}" for mode in modes]
    values = np.stack([times for _, times in rows])  # (rows, 3, m)
    longest, shortest = np.log(2) / np.array(model.sampling.resolvable)
    extent = np.append(values[np.isfinite(values) & (values > 0)], [shortest, longest])
    low, high = extent.min() / 1.6, extent.max() * 1.6

    figure, (axes,) = canvas.panels(ax, 1, size=(7.5, 0.7 + 0.3 * min(len(names), MOST_NAMES)))
    for mode in modes:
        middle, lower, upper = values[:, :, mode].T
        several = len(rows) > 1
        y = np.arange(len(rows)) + 0.4 * (mode - modes.mean()) / len(modes) if several else np.array([mode])
        name = f"mode {mode + 1}" if several else "estimate"
        if np.isfinite(lower).all():
            name += f", {percent(level)} interval"
        look = canvas.style(int(mode) if several else 0)
        axes.hlines(y, np.maximum(lower, low), np.minimum(upper, high), color=look["color"], linewidth=2)
        axes.plot(middle, y, linestyle="", label=name, **look)
    canvas.log_scale(axes.xaxis, low, high)
    canvas.shade_beyond(axes, shortest, longest)
    name_rows(axes, names)
    axes.set_xlabel(f"half-life in {unit(fit)}s" + ("" if subject is None else f", subject {label(subject)}"))
    canvas.legend(figure, [axes], ax, columns=3)
    return figure


def eigenvalues(fit: Fit, *, subject: str | None = None, ax: Where = None) -> Figure:
    """The eigenvalues of Θ in the complex plane, with a cloud of draws for a posterior.

    A mode off the real axis oscillates. The real axis is logarithmic.

    Parameters
    ----------
    fit : Fit
    subject : str, optional
        By default, the population.
    ax : Axes, optional
    """
    canvas.check_fit(fit, factors=True)
    table = fit.rates(subject=subject)
    points = fit.some_points(600)
    draws = points.theta
    if subject is not None and "speed" in points:
        draws = draws * points.speed[:, fit.specification.subject_number(subject), None, None]
    cloud = np.linalg.eigvals(draws).ravel()

    figure, (axes,) = canvas.panels(ax, 1, size=(7.5, 3.6))
    slowest, fastest = fit.specification.sampling.resolvable
    axes.axhline(0, color=GREY, linewidth=0.6)
    if isinstance(fit, Posterior):
        axes.plot(cloud.real, cloud.imag, ".", color=BLUE, alpha=0.25, mew=0, label="draws", rasterized=True)
    # Of a complex pair, the upper one comes first.
    turning = (table["frequency"] > 0).to_numpy()
    imaginary = table["frequency"] * np.where(np.cumsum(turning) % 2, 1, -1)
    name = "median" if isinstance(fit, Posterior) else "estimate"
    axes.plot(table["rate"], imaginary, "D", color=canvas.ORANGE, mec=INK, label=name)
    for mode, rate, frequency in zip(table.index, table["rate"], imaginary, strict=True):
        axes.annotate(str(mode), (rate, frequency), xytext=(5, 6), textcoords="offset points", fontsize=9)
    extent = [*np.quantile(cloud.real, [0.002, 0.998]), *table["rate"], slowest, fastest]
    canvas.log_scale(axes.xaxis, max(min(extent), 1e-9 * slowest) / 1.6, max(extent) * 1.6)
    canvas.shade_beyond(axes, slowest, fastest)
    reach = 1.25 * max(np.quantile(np.abs(cloud.imag), 0.995), imaginary.max(), table["rate"].median() / 4)
    whose = "" if subject is None else f", subject {label(subject)}"
    axes.set(ylim=(-reach, reach), xlabel=f"real part: rate per {unit(fit)}{whose}")
    axes.set_ylabel(f"imaginary part: radians per {unit(fit)}")
    canvas.legend(figure, [axes], ax)
    return figure


def loadings(fit: Fit, *, form: str = "canonical", level: float = 0.95, ax: Where = None) -> Figure:
    """How strongly each series follows each factor: a panel for each factor, which is a map for gridded data.

    More than 12 series are sorted by the factor that they follow most.

    Parameters
    ----------
    fit : Fit
    form : {"canonical", "modal"}
        The paper's constrained basis, with intervals where the fit has them; or the block-diagonal basis of
        ``fit.params.modal()``, in which each panel belongs to one half-life.
    level : float
        The probability of the intervals.
    ax : Axes or sequence of Axes, optional
        One for each factor.
    """
    canvas.check_fit(fit, factors=True)
    tails(level)
    data, m = fit.data, fit.specification.factors
    if form == "canonical" and "loadings" not in fit.specification.dims:
        raise InputError('In a network each factor is one series. See plot.network, or give form="modal".')
    if form == "canonical":
        middle, lower, upper = tables.estimates(fit, "loadings", level).to_numpy().T.reshape(3, -1, m)
        titles = [f"factor {k + 1}" for k in range(m)]
    elif form == "modal":
        modal = fit.shared_params.modal()
        middle = modal.loadings
        lower = upper = np.full(middle.shape, np.nan)
        titles = [_mode_title(mode, row) for mode, row in modal.rates().iterrows()]
    else:
        raise InputError(f'form must be "canonical" or "modal", not {form!r}.')
    if data.grid is not None and len(data.grid.dims) == 2:
        return _maps(data.on_grid(xr.DataArray(middle, dims=("series", "factor"))), titles, ax)

    columns, p = min(m, 4), len(data.series)
    order = np.arange(p)
    if p > FEW_SERIES:  # By the factor that each follows most, and then by its loading on that.
        sizes = middle / fit.specification.priors.series_sd[:, None]
        most = np.abs(sizes / (np.linalg.norm(sizes, axis=0) + 1e-300)).argmax(axis=1)
        order = np.lexsort((-middle[order, most], most))
    middle, lower, upper = middle[order], lower[order], upper[order]
    size = (max(7.5, 2 + 1.9 * columns) / columns, 0.9 + 0.2 * min(p, MOST_NAMES))
    figure, axes = canvas.panels(ax, m, columns=columns, size=size, sharey=True)
    interval = f", {percent(level)} interval" if np.isfinite(lower).any() else ""
    for k, each in enumerate(axes):
        each.axvline(0, color=GREY, linewidth=0.8)
        each.hlines(range(p), lower[:, k], upper[:, k], color=BLUE, linewidth=2)
        each.plot(middle[:, k], range(p), "o", color=BLUE, ms=5 if p <= MOST_NAMES else 2)
        each.grid(axis="y", color=SHADE)
        each.set_axisbelow(True)
        each.xaxis.set_major_locator(MaxNLocator(4))
        each.set_title(titles[k], fontsize=9)
        each.set_xlabel(f"loading{interval}", fontsize=9)
        name_rows(each, [data.series[i] for i in order])
    return figure


def _mode_title(mode: int, row: pd.Series) -> str:
    period = f"\nperiod {number(row['period'])}" if row["frequency"] > 0 else ""
    return f"mode {mode}: half-life {number(row['half_life'])}{period}"


def _maps(grid: xr.DataArray, titles: list[str], ax: Where) -> Figure:
    """From an array on (factor, and two axes). Cells without a series are grey."""
    down, across = map(str, grid.dims[1:])
    if down.lower().startswith(("lon", "x")):
        down, across = across, down
    grid = grid.sortby([down, across]).transpose(..., down, across)
    figure, axes = canvas.panels(ax, len(titles), columns=3, size=(3.1, 2.4), sharex=True, sharey=True)
    x, y = (
        grid[dim].to_numpy()
        if grid[dim].dtype.kind in "iuf"
        else [label(name) for name in grid[dim].to_numpy()]
        for dim in (across, down)
    )
    for each, values, title in zip(axes, grid.to_numpy(), titles, strict=True):
        reach = np.nanmax(np.abs(values)) or 1.0
        mesh = each.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
        figure.colorbar(mesh, ax=each).ax.tick_params(labelsize=8)
        each.set(facecolor="#AAAAAA", xlabel=label(across), ylabel=label(down))
        each.set_title(title, fontsize=9)
        if ax is None and each is not axes[0]:
            each.set_ylabel("")
    return figure
