"""The plot of a sampling design."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from bayes_oussm.errors import InputError
from bayes_oussm.planning.design import Design
from bayes_oussm.planning.precision import RESOLVED
from bayes_oussm.views import canvas
from bayes_oussm.views.canvas import GREY, INK, SHADE, Where
from bayes_oussm.views.events import LOOKS, shade

MOST_TICKS = 100  # More samples than this merge into a bar.
LARGEST_ERROR = 10.0


def design(result: Design, *, ax: Where = None) -> Figure:
    """Each schedule's times, beside the relative error that it leaves in each rate.

    Parameters
    ----------
    result : Design
    ax : sequence of two Axes, optional
        For the times and for the errors.
    """
    if not isinstance(result, Design):
        raise InputError(f"This plot takes the result of design(), not {type(result).__name__}.")
    names = list(result.schedules)
    figure, axes = canvas.panels(ax, 2, columns=2, size=(5.0, 0.55 * len(names) + 0.4), sharey=True)
    _times(axes[0], result)
    _errors(axes[1], result)
    for each in axes:
        each.set_yticks(range(len(names)), names)
        each.set_ylim(len(names) - 0.5, -0.5)
        each.set_yticks(np.arange(1, len(names)) - 0.5, minor=True)
        each.tick_params(axis="y", which="minor", length=0)
        each.grid(axis="y", which="minor", color=GREY, linewidth=0.3)
    canvas.legend(figure, axes[::-1], ax, columns=5)
    return figure


def _times(axes: Axes, result: Design) -> None:
    schedules, proposed = list(result.schedules.values()), result.schedules["proposed"]
    long = len(proposed) > MOST_TICKS and result.event is None
    end = proposed[MOST_TICKS - 1] if long else max(times[-1] for times in schedules)
    axes.eventplot([times[times <= end] for times in schedules], colors=INK, linelengths=0.55, linewidths=0.7)
    if (event := result.event) is not None:
        shade(
            axes, np.array([event["start"]]), np.array([event["end"]]), LOOKS[0], canvas.label(event["name"])
        )
    axes.set_xlim(-0.01 * end, 1.01 * end)
    unit = f"{result.time_unit}s" if result.time_unit else "time"
    axes.set_xlabel(f"{unit} from the first sample" + f", of {proposed[-1]:,.6g} in all" * long)


def _errors(axes: Axes, result: Design) -> None:
    errors, rates = result.table["relative_error"], result.table.loc["proposed", "rate"]
    marks = [RESOLVED, result.precision or RESOLVED]
    extent = np.append(np.minimum(errors, LARGEST_ERROR), marks)
    low, high = extent.min() / 1.5, extent.max() * 1.3
    axes.axvspan(RESOLVED, high, color=SHADE, linewidth=0, label="not resolved")
    if result.precision:
        axes.axvline(result.precision, color=GREY, linestyle="--", linewidth=1, label="wanted")
    for number, (mode, rate) in enumerate(rates.items()):
        x, look = errors.xs(mode, level="mode").to_numpy(), canvas.style(number)
        y = np.arange(len(x)) + 0.5 * (number - (len(rates) - 1) / 2) / len(rates)
        within = x <= LARGEST_ERROR
        name = f"mode {mode}, rate {rate:.3g}" + (f" per {result.time_unit}" if result.time_unit else "")
        axes.plot(x[within], y[within], linestyle="", label=name, **look)
        if not within.all():
            edge = np.full((~within).sum(), 1.1 * LARGEST_ERROR)
            axes.plot(edge, y[~within], linestyle="", markerfacecolor="white", **look)
    if (errors > LARGEST_ERROR).any():
        axes.plot([], [], "o", color=GREY, markerfacecolor="white", label="hollow: off the scale")
    canvas.log_scale(axes.xaxis, low, high)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    axes.set_xlabel("expected relative error of the rate")
