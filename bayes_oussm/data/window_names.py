"""The keyword `window` as it is written."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

from bayes_oussm.data.names import fold
from bayes_oussm.errors import InputError

type Window = float | str | Sequence[str]

PERIODS = ("day", "week", "month", "year")


def checked_window(window: object) -> Window | None:
    """A width, a calendar period, the name of a column, or a tuple of two."""
    if isinstance(window, str):
        return fold(window) if fold(window) in PERIODS else window
    if isinstance(window, Real) and not isinstance(window, bool):
        if not 0 <= float(window) < 1e30:
            raise InputError(f"The width of a window must be finite and not negative, not {window}.")
        return float(window)
    if (
        isinstance(window, list | tuple)
        and len(window) == 2
        and all(isinstance(name, str) for name in window)
    ):
        return tuple(window)
    if window is None:
        return None
    raise InputError(
        'window must be a width, a column of widths, a pair of columns (start, end), or "day", "week", '
        f'"month" or "year"; not {window!r}.'
    )


def window_columns(window: Window | None) -> list[str]:
    if isinstance(window, str):
        return [] if window in PERIODS else [window]
    return list(window) if isinstance(window, Sequence) else []
