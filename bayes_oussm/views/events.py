"""Events as shading behind a plot over time."""

from __future__ import annotations

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.typing import LineStyleType

from bayes_oussm.model.drives import Drives
from bayes_oussm.model.timeline import EVERYONE
from bayes_oussm.results.fit import Fit
from bayes_oussm.views.canvas import GREEN, GREY, ORANGE, PURPLE, RED, SKY, Style, label, positions

type Look = tuple[str, str | None, LineStyleType]  # the colour, a course's hatching and a pulse's dashes

# More names than these share the last.
LOOKS: tuple[Look, ...] = (
    (GREEN, None, "-"),
    (PURPLE, "///", "--"),
    (ORANGE, "\\\\\\", ":"),
    (SKY, "xxx", "-."),
    (RED, "|||", (0, (6, 2))),
    (GREY, "---", (0, (1, 3))),
)


def look(drives: Drives, name: str) -> Look:
    """The style of an event, which is the same in every plot; grey for anything else."""
    return (
        LOOKS[min(drives.events.index(name), len(LOOKS) - 1)] if name in drives.events else (GREY, None, "-")
    )


def shade(ax: Axes, starts: np.ndarray, ends: np.ndarray, style: Look, name: str) -> None:
    """Courses as bands and pulses as lines, over the height of `ax` and without moving its limits."""
    colour, hatch, dashes = style
    shared: Style = {"transform": ax.get_xaxis_transform(), "zorder": 0.5}
    pulse = starts == ends
    if not pulse.all():
        boxes = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(starts[~pulse], ends[~pulse], strict=True)]
        # In SVG, a hatch is only as opaque as the face that it is on, so each has a layer of its own.
        layers: list[Style] = [{"facecolor": to_rgba(colour, 0.14)}]
        if hatch:
            layers.append(
                {
                    "facecolor": "none",
                    "edgecolor": to_rgba(colour, 0.5),
                    "hatch": hatch,
                    "hatch_linewidth": 0.6,
                }
            )
        layers[-1]["label"] = name
        for layer in layers:
            ax.add_collection(PolyCollection(boxes, linewidth=0, **layer, **shared), autolim=False)
    if pulse.any():
        lines = [[(at, 0), (at, 1)] for at in starts[pulse]]
        ax.add_collection(
            LineCollection(lines, color=colour, linewidth=1.2, linestyle=dashes, label=name, **shared),
            autolim=False,
        )


def shade_events(ax: Axes, fit: Fit, subject: str | None, drives: Drives | None = None) -> None:
    """The events of `subject`, or those that all share, within the times that `ax` shows already."""
    drives = fit.specification.drives if drives is None else drives
    pushes = drives.pushes
    code = 0 if len(fit.specification.subjects) == 1 else EVERYONE
    if subject is not None:  # A new subject has the events that all share.
        code = (
            fit.specification.subjects.index(subject) if subject in fit.specification.subjects else EVERYONE
        )
    pushes = pushes.take(np.isin(pushes.subject, (EVERYONE, code)) & (pushes.dose != 0))
    low, high = sorted(ax.get_xlim())
    for column, name in enumerate(drives.events):
        own = pushes.take(pushes.column == column)
        starts = _places(fit, own.start)
        ends = _places(fit, own.end)
        shown = (np.maximum(starts, ends) >= low) & (np.minimum(starts, ends) <= high)
        others = len(drives.events) > len(LOOKS) and column >= len(LOOKS) - 1
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        shade(
            ax,
            starts[shown],
            ends[shown],
            look(drives, name),
            " other events" if others else f" {label(name, 24)}",
        )


def _places(fit: Fit, times: np.ndarray) -> np.ndarray:
    places = positions(fit.data.to_index(times))
    return np.asarray(mdates.date2num(places)) if places.dtype.kind == "M" else places
