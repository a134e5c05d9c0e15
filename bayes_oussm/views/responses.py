"""Plots of how the series act on each other, and of how they answer a disturbance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from bayes_oussm.data.names import as_list, find, find_all
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.times import Times
from bayes_oussm.views import canvas, events, words
from bayes_oussm.views.canvas import BLUE, GREY, INK, MOST_PANELS, RED, Style, Where, label
from bayes_oussm.views.words import number, percent, unit

MOST_NUMBERED = 10  # series whose cells have room for numbers
MOST_COLUMNS = 5
_SIGNS = LinearSegmentedColormap.from_list("signs", [RED, "white", BLUE])
_CHANGES = {"log": "fold change", "log ratio": "fold change of the ratio", "logit": "odds ratio"}


def interactions(
    fit: Fit, *, lag: float | None = None, subject: str | None = None, level: float = 0.95, ax: Where = None
) -> Figure:
    """The matrix of `Fit.interactions`: each column's effect on each row, with its interval.

    The colour shows how sure the sign is, and not the size, which depends on the series' units. An effect
    whose interval leaves out zero is bold. Past ten series, cells hold only the sign of such effects. In
    a network, an effect that is fixed at zero is hatched, and one whose sign was given is in italics.

    Parameters
    ----------
    fit : Fit
    lag, subject, level
        As for `Fit.interactions`.
    ax : Axes, optional
    """
    canvas.check_fit(fit)
    table = fit.interactions(lag=lag, level=level, subject=subject)
    names = [label(name, 24) for name in fit.data.series]
    p = len(names)
    cells = {name: column.to_numpy().reshape(p, p).T for name, column in table.items()}
    uncertain = "p_positive" in cells
    side = min(1.1 * p, 8.5)
    figure, (axes,) = canvas.panels(ax, 1, size=(max(side + 3, 6), 0.7 * side + 1.2))
    # On this scale a chance of 0.8 is still pale, as such weak evidence should be.
    lean = 2 * cells["p_positive"] - 1 if uncertain else 0.6 * np.sign(cells["effect"])
    fixed, signed = (cells.get(name, np.zeros((p, p))) != 0 for name in ("fixed", "given_sign"))
    colours = np.ma.masked_where(np.eye(p, dtype=bool), np.where(fixed | signed, 0.0, 0.6 * lean**3))
    edges = np.arange(p + 1) - 0.5
    mesh = axes.pcolormesh(edges, edges, colours, cmap=_SIGNS, vmin=-1, vmax=1, edgecolor="#DDDDDD", lw=0.5)
    for (row, column), effect in np.ndenumerate(cells["effect"]):
        ends = [cells[f"effect_{end}"][row, column] for end in ("lower", "upper") if uncertain]
        clear = uncertain and ends[0] * ends[1] > 0 and not signed[row, column]
        look: Style = {"ha": "center", "color": INK, "weight": "bold" if clear else "normal"}
        look["style"] = "italic" if signed[row, column] else "normal"
        if fixed[row, column]:
            corner = column - 0.5, row - 0.5
            axes.add_patch(Rectangle(corner, 1, 1, fill=False, hatch="///", color="#CCCCCC", linewidth=0))
            continue
        if p > MOST_NUMBERED:
            axes.text(
                column,
                row,
                "+−"[int(effect < 0)] * int(clear or signed[row, column] or not uncertain),
                va="center",
                **look,
            )
            continue
        axes.text(column, row, number(effect), va="bottom" if uncertain else "center", fontsize=9, **look)
        if uncertain:
            ends_text = " to ".join(f"{end:.2g}" if abs(end) < 99 else number(end) for end in ends)
            axes.text(column, row + 0.08, ends_text, ha="center", va="top", fontsize=7 if p < 8 else 5.5)
    axes.set_xticks(range(p), names, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(p), names)
    axes.set(ylim=(p - 0.5, -0.5), xlabel="source", ylabel="target", facecolor=canvas.SHADE)
    axes.spines[:].set_visible(False)
    title = f"Effect per {unit(fit)}" if lag is None else f"Effect after {words.lasting(lag, fit)}"
    title += "" if subject is None else f", subject {label(subject)}"
    title += f", with {percent(level)} interval" * uncertain
    notes = ["hatched: fixed at zero"] * bool(fixed.any()) + ["italics: sign given"] * bool(signed.any())
    axes.set_title(title + f"\n({'; '.join(notes)})" * bool(notes), fontsize=10)
    if uncertain:
        bar = figure.colorbar(mesh, ax=axes, shrink=0.8)
        chances = np.array([0, 0.05, 0.5, 0.95, 1])
        bar.set_ticks(list(0.6 * (2 * chances - 1) ** 3), labels=[f"{chance:g}" for chance in chances])
        bar.ax.set(ylim=(-0.6, 0.6), ylabel="probability of a positive effect")
        bar.ax.tick_params(labelsize=8)
    return figure


def response(
    fit: Fit,
    name: str | Sequence[str] | None = None,
    times: Times | None = None,
    *,
    series: str | Sequence[str] | None = None,
    dose: float | Mapping[str, float] | None = None,
    duration: float | None = None,
    subject: str | None = None,
    level: float = 0.95,
    ax: Where = None,
) -> Figure:
    """The curves of `Fit.response` with their bands: a panel for each series under each cause.

    A series on a logarithmic scale is drawn as a fold change.

    Parameters
    ----------
    fit : Fit
    name : str or sequence of str, optional
        Events, inputs or series. By default the events and inputs, or else a shock to each series.
    times, dose, duration, subject, level
        As for `Fit.response`. `dose` may also be a dict by name.
    series : str or sequence of str, optional
        Which to draw. By default all, up to 30 panels.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    canvas.check_fit(fit)
    causes, shown, note = _chosen(fit, name, series)
    doses: Mapping[str, float | None]
    if isinstance(dose, Mapping):
        doses = {find(key, causes, "name"): value for key, value in dose.items()}
    else:
        doses = dict.fromkeys(causes, dose)
    options: dict[str, Any] = {"duration": duration, "level": level, "subject": subject}
    results = [
        fit.response(cause, times, dose=doses.get(cause), **options).sortby("time") for cause in causes
    ]
    columns = len(shown) if len(shown) <= MOST_COLUMNS else 3 if len(shown) in (6, 9) else 4
    count = len(causes) * len(shown)
    figure, axes = canvas.panels(ax, count, columns=columns, size=(max(9 / max(columns, 2), 2.1), 2.0))
    for position, each in enumerate(axes):
        result = results[position // len(shown)]
        target = shown[position % len(shown)]
        _curve(each, result.sel(series=target), percent(level))
        cause = result.attrs
        end = np.array([min(cause["duration"], float(result["time"].max()))])
        if cause["kind"] != "shock" and cause["duration"] < np.inf:
            events.shade(
                each,
                np.zeros(1),
                end,
                events.look(fit.specification.drives, cause["name"]),
                f" {label(cause['name'], 24)}",
            )
        width = 110 // max(columns, 2)
        size = f"{cause['dose']:+.2g} in " * (cause["kind"] == "shock")
        after = f"\nafter {size}{label(cause['name'], width - len(size))}"
        each.set_title(label(target, width) + after * (len(causes) > 1), loc="left", fontsize=8.5)
        if ax is not None or position >= count - columns:
            each.set_xlabel(f"{unit(fit)}s since the start", fontsize=9)
        if ax is None and position % columns and len(set(result["scale"].to_numpy())) == 1:
            each.set_ylabel("")
    # Fold changes can be compared, so those under one cause share their axis.
    for first in range(0, count, len(shown)):
        folded = [each for each in axes[first : first + len(shown)] if each.get_yscale() == "log"]
        limits = np.array([each.get_ylim() for each in folded])
        for each in folded:
            canvas.log_scale(each.yaxis, limits.min(), limits.max())
    if ax is None:
        lines = [f"The response to {label(words.cause(results[0].attrs, fit), 90)}"] * (len(causes) == 1)
        lines += [f"Subject {label(subject)}"] * (subject is not None) + [note] * bool(note)
        figure.suptitle(". ".join(lines), fontsize=10)
    canvas.legend(figure, axes, ax)
    return figure


def _chosen(
    fit: Fit, name: str | Sequence[str] | None, series: str | Sequence[str] | None
) -> tuple[list[str], list[str], str]:
    """The causes and the series to draw, and a note if there were too many for all."""
    drives = fit.specification.drives
    shown = list(fit.data.series) if series is None else find_all(series, fit.data.series, "series")
    causes = list(map(str, as_list(name))) if name is not None else [*drives.events, *drives.inputs] or shown
    if not causes or not shown:
        raise InputError("There is nothing to draw: name or series is an empty list.")
    cut = []
    most = MOST_COLUMNS if len(causes) * len(shown) > MOST_PANELS and len(causes) > 1 else MOST_PANELS
    if series is None and len(shown) > most:
        cut.append(f"{most} of {len(shown)} series")
        shown = shown[:most]
    if name is None and len(causes) > (most := max(MOST_PANELS // len(shown), 1)):
        cut.append(f"{most} of {len(causes)} causes")
        causes = causes[:most]
    return causes, shown, f"The first {' and '.join(cut)}" if cut else ""


def _curve(ax: Axes, result: xr.Dataset, level: str) -> None:
    scale = result["scale"].item()
    folded = scale in _CHANGES
    name = "fold_change" if folded else "response"
    times = result["time"].to_numpy()

    def values(end: str) -> np.ndarray:
        found = result[name + end].to_numpy()
        return found.clip(1e-30, 1e30) if folded else found

    ax.axhline(float(folded), color=GREY, linewidth=0.7)
    ax.plot(times, values(""), color=BLUE, linewidth=1.4, marker="o" * (len(times) == 1), label="response")
    if f"{name}_lower" in result:
        band = values("_lower"), values("_upper")
        ax.fill_between(times, *band, color=BLUE, alpha=0.25, linewidth=0, label=f"{level} interval")
    ax.set_ylabel(_CHANGES.get(scale, "change"), fontsize=9)
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    if folded:
        ax.set_yscale("log")
