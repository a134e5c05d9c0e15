"""What a design says in words about its own limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.planning.precision import RESOLVED, Errors, Pilot
from bayes_oussm.planning.schedules import Limits
from bayes_oussm.text import listed

ROUGH = 0.25  # Above this relative error, estimates are too skewed for a standard error to describe them.
NO_NOISE = 1e-6  # as a share of a series' variance


def percent(error: float) -> str:
    return f"{error:.0%}" if error < 10 else "over 1000%"


def _modes(which: np.ndarray) -> str:
    return f"mode{'s' * int(which.sum() > 1)} {listed((np.flatnonzero(which) + 1).tolist())}"


def about_resolution(
    rates: np.ndarray, pilot: Pilot, limits: Limits, proposed: np.ndarray, best: np.ndarray, unit: str
) -> list[str]:
    """Rates that are not resolved, from their errors under the `proposed` schedule and at `best`."""
    out = []
    for mode, rate in enumerate(rates):
        name = f"the rate of mode {mode + 1} ({rate:.3g} per {unit})"
        if proposed[mode] <= RESOLVED or pilot.tied[:, mode].all():
            continue
        if best[mode] <= RESOLVED:
            out.append(
                f"The proposed schedule does not resolve {name}, but one made for it would, with an error of "
                f"{percent(best[mode])}. Ask for it with --modes {mode + 1} (modes=[{mode + 1}])."
            )
            continue
        # Even a continuous record without noise leaves a lone rate a relative error of √(2 / (rate · span)).
        if rate * limits.span < 4 / RESOLVED**2 and pilot.event is None:
            cause = f"It is too slow for the span: plan for at least {4 / RESOLVED**2 / rate:.3g} {unit}s."
        elif limits.min_gap and rate * limits.min_gap > 1.5:
            cause = (
                f"It is too fast for the least gap: some gaps must be about {1 / rate:.2g} {unit}s or less."
            )
        else:
            cause = "The samples are too few to tell it from noise and other modes: take more, or add series."
        out.append(
            f"No schedule found within these limits resolves {name}: the best leaves an error of "
            f"{percent(best[mode])}. {cause}"
        )
    return out


def about_approximation(pilot: Pilot, limits: Limits, proposed: Errors, unit: str) -> list[str]:
    """Where the information, which is local, does not describe the estimates of the proposal."""
    out, (errors,) = [], proposed.expected
    tied = pilot.tied.all(axis=0)
    if tied.any():
        out.append(
            f"The eigenvalues of {_modes(tied)} coincide, so their rates have no standard errors of their "
            "own. Move the guesses apart, or use fewer factors."
        )
    blurred = (proposed.separation[:, 0] > RESOLVED).mean(axis=0) > 0.25
    # A neighbour that is simply not measured has its own warning.
    ratios = np.abs(np.subtract.outer(np.log(pilot.rates), np.log(pilot.rates)))
    if (close := blurred & ~tied & ((ratios < np.log(4)).sum(axis=1) > 1)).any():
        out.append(
            f"The eigenvalues of {_modes(close)} lie within two standard errors of a neighbour. Estimates "
            "will swap, merge into an oscillation or split, and these errors can be far off in either "
            "direction."
        )
    if (rough := (errors > ROUGH) & (errors <= RESOLVED) & ~close).any():
        out.append(
            f"The error of {_modes(rough)} is above {ROUGH:.0%}. Estimates are then skewed, and usually "
            "spread more widely than the standard error says."
        )
    frequency = np.median(np.abs(pilot.eigenvalues.imag), axis=0)
    if limits.min_gap and (aliased := frequency * limits.min_gap > 0.9 * np.pi).any():
        out.append(
            f"The period of {_modes(aliased)} ({2 * np.pi / frequency.max():.3g} {unit}s) spans about two "
            "least gaps or fewer. On this grid, other periods fit as well, whatever the errors of the "
            "rates."
        )
    if (pilot.estimated & (np.median(pilot.processes.noise_var, axis=0) < NO_NOISE)).any():
        out.append(
            "The pilot has a series without measurement noise. If there is some after all, these errors are "
            "too small. Plan from a posterior, or from parameters with a little noise."
        )
    return out


def about_event(event: dict[str, Any], errors: pd.Series, times: np.ndarray) -> list[str]:
    """Lines on when the proposal samples around the event, and on how well each schedule sees its size."""
    start, end, before = event["start"], event["end"], event["before"]

    def some(times: np.ndarray) -> str:
        return ", ".join(f"{time:.5g}" for time in times[:10]) + ", ..." * (len(times) > 10)

    lines = [
        f"Around {event['name']!r}, " + (f"from {start:g} to {end:g}" if end > start else f"at {start:g}"),
        f"  {before:,} before it, the last at {times[before - 1]:.5g}",
    ]
    for when, own in zip(("during", "after"), np.split(times[before:], [event["during"]]), strict=True):
        lines += [f"  {len(own):,} {when} it: {some(own)}"] * bool(len(own))
    sizes = ", ".join(f"{name} {percent(error)}" for name, error in errors.items())
    return [*lines, f"Expected relative error of its size: {sizes}"]


def about_precision(precision: float, needed: np.ndarray, floor: np.ndarray, most: int) -> list[str]:
    """Rates for which even `most` samples, which leave the errors `floor`, are not enough."""
    return [
        f"An error of {100 * precision:.3g}% in the rate of mode {mode + 1} is out of reach within this "
        f"span, or takes thousands of samples: {most:,} still leave {percent(floor[mode])}."
        for mode in np.flatnonzero(np.isnan(needed))
    ]
