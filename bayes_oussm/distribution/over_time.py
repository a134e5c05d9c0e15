"""The keywords `changing` and `window` of `OUStateSpace`, which need steps between its rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Constant

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.distribution.arguments import Ordering, as_numbers, tensor
from bayes_oussm.errors import InputError, one_of
from bayes_oussm.kalman.process import Process
from bayes_oussm.kalman.schedule import Schedule
from bayes_oussm.model.components.changing import FIELDS
from bayes_oussm.model.grid import Resolution, make_grid

type Window = ArrayLike | tuple[ArrayLike, ArrayLike]


def with_steps(
    process: Process,
    rows: Ordering,
    origin: pd.Timestamp | pd.Timedelta | None,
    changing: Mapping[str, ArrayOrTensor] | None,
    window: Window | None,
) -> tuple[Process, Schedule, np.ndarray | None]:
    """The process with its multipliers, its schedule, and any windows' ends less their rows' times."""
    if changing is None and window is None:
        return process, rows.schedule, None
    if not rows.fixed:
        raise InputError("changing and window need fixed times and subjects, not pm.Data.")
    if not (changing is None or isinstance(changing, Mapping)):
        raise InputError('changing must be a dict of multipliers by row, under "speed", "shocks" or "noise".')
    offsets = None if window is None else _offsets(rows, origin, window)
    whole_gaps = Resolution(np.zeros(0, complex), np.inf, np.inf) if changing else None
    apart = process.speed is not None or process.amplitude is not None
    grid = make_grid(rows.times, rows.subject, offsets, whole_gaps, apart=apart)
    for target, given in (changing or {}).items():
        field = FIELDS[one_of("A key of changing", target, tuple(FIELDS))]
        if (
            isinstance(value := tensor(given), Constant)
            and not ((value.data > 0) & (value.data < np.inf)).all()
        ):
            raise InputError(f"The multipliers of the {target} must be positive and finite.")
        value = rows.sorted(f"The {target} of changing", value)
        # One that is not positive makes the log-density -inf.
        process = process._replace(
            theta=pt.where(pt.all(value > 0), process.theta, -pt.identity_like(process.theta)),
            **{field: abs(value if target == "noise" else value[grid.row])},
        )
    return process, grid.schedule, offsets


def _offsets(rows: Ordering, origin: pd.Timestamp | pd.Timedelta | None, window: Window) -> np.ndarray | None:
    order, paired = (
        rows.order.data,
        isinstance(window, tuple) and len(window) == 2 and np.ndim(window[0]) == 1,
    )
    try:
        if isinstance(window, tuple) and paired:
            ends = np.broadcast_to([as_numbers(times, origin) for times in window], (2, rows.length))
            offsets = (ends[:, order] - rows.times).T
        else:
            offsets = np.broadcast_to(np.asarray(window, float), rows.length)[order, None] * [-0.5, 0.5]
    except (TypeError, ValueError):
        raise InputError(
            f"window must be a width, or {rows.length} widths, or a tuple of as many starts and ends, none "
            "missing."
        ) from None
    if (bad := ~(np.isfinite(offsets).all(axis=1) & (offsets[:, 1] >= offsets[:, 0]))).any():
        raise InputError(
            f"The window of row {order[bad.argmax()]} has a width that is negative or not finite."
        )
    return offsets if offsets.any() else None
