"""The interactions as a diagram."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from bayes_oussm.results.fit import Fit
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import BLUE, GREY, INK, RED, Style, Where, label
from bayes_oussm.views.words import percent

LEANING = 0.8  # the probability of its sign from which a link is always drawn
MOST_LABELLED = 20  # arrows that have room for a number, and up to which the open links are drawn too
_HEADS = {True: "-|>,head_length=7,head_width=3.5", False: "|-|,widthA=0,widthB=5"}


def network(fit: Fit, *, subject: str | None = None, level: float = 0.95, ax: Where = None) -> Figure:
    """The links of `Fit.interactions` as a diagram, with their signs and how sure those are.

    A blue arrow raises its target, and a red bar lowers it. The width shows the effect's size in standard
    deviations, and the number the probability of its sign. A link is solid if its interval leaves out zero,
    and dashed if its sign has a probability of 0.8 or more. The rest are grey, or left out of a diagram that
    would be crowded. A link that is fixed at zero is never drawn.

    Parameters
    ----------
    fit : Fit
    subject, level
        As for `Fit.interactions`.
    ax : Axes, optional
    """
    canvas.check_fit(fit)
    series = fit.data.series
    links = _judged(fit.interactions(level=level, subject=subject), fit)
    shown = links if len(links) <= MOST_LABELLED else links[links["kind"] != "open"]
    figure, (axes,) = canvas.panels(ax, 1, size=(7.0, 5.2))
    angles = np.pi / 2 + np.pi / len(series) - 2 * np.pi * np.arange(len(series)) / len(series)
    places = dict(zip(series, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    for name, (x, y) in places.items():
        axes.plot(x, y, "o", markersize=11, color=canvas.SHADE, markeredgecolor=INK)
        side = "left" if x > 0.1 else "right" if x < -0.1 else "center"
        axes.text(1.1 * x, 1.12 * y, label(name, 24), ha=side, va="center", fontsize=9)
    looks, labelled = _looks(level), len(shown) <= MOST_LABELLED
    for row in shown.sort_values("size").to_dict("records"):
        positive, width = row["effect"] > 0, 0.8 + 3 * row["size"] / (shown["size"].max() or 1.0)
        look = {"color": BLUE if positive else RED, "linewidth": width} | looks[row["kind"]][1]
        chance = max(row["p_positive"], 1 - row["p_positive"])
        text = "" if np.isnan(chance) else "> 0.99" if chance > 0.99 else f"{chance:.2f}"
        text = "given" if row["kind"] == "given" else text
        ends = places[row["source"]], places[row["target"]]
        _arrow(axes, *ends, _HEADS[positive], look, text * labelled)
    axes.plot([], [], color=BLUE, marker=">", label="raises")
    axes.plot([], [], color=RED, marker="|", markersize=9, label="lowers")
    for kind in (kind for kind in looks if kind in set(shown["kind"])):
        key: Style = {"color": INK, "label": looks[kind][0]}
        axes.plot([], [], **key | looks[kind][1])
    title = "Links" + ("" if subject is None else f" of subject {label(subject)}")
    title += ", with the probability of each sign" * bool(labelled and shown["p_positive"].notna().any())
    if left := len(links) - len(shown):
        title += f"\n(without {left} whose sign is open)"
    axes.set_title(title, fontsize=10)
    axes.set(xlim=(-1.7, 1.7), ylim=(-1.25 - 0.45 * (ax is not None), 1.25))
    axes.set_axis_off()
    if ax is None:
        canvas.legend(figure, [axes], None, columns=3)
    else:
        axes.legend(loc="lower center", ncols=2, frameon=False, fontsize=8)
    return figure


def _looks(level: float) -> dict[str, tuple[str, Style]]:
    """The words and the look of each kind of link."""
    return {
        "clear": (f"{percent(level)} interval leaves out zero", {}),
        "leaning": (
            f"sign has a probability of {LEANING} or more",
            {"linestyle": (0, (3, 1.5)), "alpha": 0.7},
        ),
        "open": ("sign is open", {"linestyle": ":", "color": GREY, "linewidth": 1.0}),
        "given": ("sign was given, and not tested", {"alpha": 0.35}),
        "unknown": ("no interval: this may be chance", {"linestyle": "-.", "alpha": 0.7}),
    }


def _judged(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """The estimated effects of one series on another, with the `size` and the `kind` of each."""
    sd = pd.Series(fit.specification.priors.series_sd, fit.data.series)
    wanted = ["effect", "effect_lower", "effect_upper", "p_positive", "given_sign"]
    links = table[~table.get("fixed", pd.Series(False, table.index))].reindex(columns=wanted).reset_index()
    links = links[links["source"] != links["target"]]
    kinds = {
        "given": links["given_sign"].abs() == 1,
        "unknown": links["p_positive"].isna(),
        "clear": links["effect_lower"] * links["effect_upper"] > 0,
        "leaning": (links["p_positive"] - 0.5).abs() >= LEANING - 0.5,
    }
    size = links["effect"].abs() * links["source"].map(sd) / links["target"].map(sd)
    return links.assign(size=size, kind=np.select(list(kinds.values()), list(kinds), "open"))


def _arrow(ax: Axes, start: np.ndarray, end: np.ndarray, head: str, look: Style, text: str) -> None:
    """Bent, so that the link in return runs beside it."""
    bend, along = 0.13, 0.62
    shape: Style = {"connectionstyle": f"arc3,rad={bend}", "shrinkA": 9, "shrinkB": 13}
    ax.add_patch(FancyArrowPatch(tuple(start), tuple(end), arrowstyle=head, **shape, **look))
    step = end - start
    x, y = start + along * step + 2 * along * (1 - along) * bend * np.array([step[1], -step[0]])
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
    ax.text(x, y, text, ha="center", va="center", fontsize=7.5, color=INK, bbox=box if text else None)
