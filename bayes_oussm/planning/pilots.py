"""From a fit or a guess to the Gaussian processes and the event that a design is judged at."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from bayes_oussm.data.names import find, listing
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.kalman.parameters import Parameters
from bayes_oussm.model.components.families import family_shape
from bayes_oussm.model.components.subjects import VARIATIONS
from bayes_oussm.model.drives import lasting_name
from bayes_oussm.model.point import Point
from bayes_oussm.planning.precision import Noise, Pilot
from bayes_oussm.planning.response import Event
from bayes_oussm.planning.schedules import Limits
from bayes_oussm.results.checks.innovations import working_noise
from bayes_oussm.results.dynamics.basis import stationary_covs
from bayes_oussm.results.dynamics.disturbances import Cause
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.known_parameters import as_point

MAX_ENTRIES = 250  # of Θ, Z and H together; the work grows with their square
# The most variance that counting may add to a cell's log or logit, as a count of 3 does.
MOST_COUNTING = 1 / 3
# The variables of a pilot that a design allows for, or can do without. Any other is refused.
UNDERSTOOD = (
    *("theta", "loadings", "noise_var", "mean", "mean_sd", "coefficients", "size", "effects"),
    *("initial_mean", "initial_cov", *(name for each in VARIATIONS.values() for name in each[:3])),
)
INSTEAD = (
    "Plan from Parameters with the pilot's theta, loadings and diffusion, and a noise_var of your choice."
)


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def prepare(
    pilot: Fit | Parameters, draws: int, exposure: float | None, limits: Limits, planned: dict[str, Any]
) -> tuple[Pilot, dict[str, Any] | None, list[str]]:
    """The pilot as it is judged, the planned event in words and numbers, and what has been assumed.

    `planned` holds the keywords of `design` for an event.
    """
    if not isinstance(pilot, Fit | Parameters):
        raise InputError(f"The pilot must be a fit or Parameters, not {type(pilot).__name__}.")
    draws = whole_number("draws", draws)
    points = pilot.some_points(draws) if isinstance(pilot, Fit) else as_point(pilot).at(None)
    _, p, m = points.loadings.shape
    if (entries := m * m + p * m + p) > MAX_ENTRIES:
        raise InputError(
            f"A pilot of {p} series and {m} factors has {entries} entries in theta, loadings and noise_var, "
            f"past the limit of {MAX_ENTRIES} for a design. Plan with fewer series or factors."
        )
    if exposure is not None and not (
        isinstance(pilot, Fit) and pilot.specification.rows.exposure is not None
    ):
        raise InputError("exposure is for a pilot of counts that has one, and would be ignored here.")
    event, described = _event(pilot, points, limits, planned)
    if not isinstance(pilot, Fit):
        return Pilot.of(points, event=event), described, []
    noise, assumed = _noise(pilot, points, exposure, event)
    return Pilot.of(points, noise, event), described, assumed + _left_out(pilot, event)


def _noise(fit: Fit, points: Point, exposure: float | None, event: Event | None) -> tuple[Noise, list[str]]:
    """Normal noise that stands for the known errors and for counting."""
    model, rows = fit.specification, fit.specification.rows
    for what, used in (
        ("the family student_t", "student_t" in model.families),
        ("outliers", model.options.outliers),
        ("censored cells", rows.censored is not None),
        *((name, name not in UNDERSTOOD) for name in model.dims),
    ):
        if used:
            raise InputError(
                f"A design cannot tell the information under {what}, as this pilot has. {INSTEAD}"
            )
    assumed, known = [], np.zeros(points.noise_var.shape)
    if rows.known_sd is not None:
        given = np.where(np.isnan(rows.values), np.nan, rows.known_sd)
        known += np.nanmedian(given, axis=0) ** 2
        if (np.nanmax(given, axis=0) > np.nanmin(given, axis=0)).any():
            assumed.append("The pilot's known_sd varies. Every planned sample is taken to have its median.")
    estimated = np.isnan(model.held("noise_sd")) | np.isnan(model.held("size"))
    if not model.measurement.counts.any():
        return Noise(known, known, estimated), assumed
    counting, least = _counting(fit, points, exposure, event)
    assumed.append(
        "The counts are taken as normal on the scale of their signal, with the noise of a typical count, so "
        "the errors are approximate."
    )
    return Noise(known + counting, known + least, estimated), assumed


def _counting(fit: Fit, points: Point, exposure: float | None, event: Event | None) -> list[np.ndarray]:
    """The variance that counting adds to each series, (d, p), and what it would be without overdispersion."""
    rows, measurement = fit.specification.rows, fit.specification.measurement
    usual: Any = np.ones(len(measurement.families)) if rows.exposure is None else measurement.usual_exposure
    effort = usual if exposure is None else np.full(len(measurement.families), positive("exposure", exposure))
    signal = points.mean.mean(axis=1, where=~fit.specification.unseen) + np.log(effort) * ~measurement.trials
    if rows.design.shape[1]:
        signal = signal + rows.design.mean(axis=0) @ points.coefficients

    def at(signal: np.ndarray, shape: Any) -> np.ndarray:
        return measurement.by_family(working_noise, signal, noise_var=0 * signal, shape=shape, trials=effort)

    shape = np.nan if (own := family_shape(points, measurement.families)) is None else own
    places = {"": signal}
    if event is not None:
        reached = np.matvec(points.loadings, event.reach(points.theta))
        places[" under this event"] = signal + reached
    for when, level in places.items():
        if (rough := np.median(at(level, shape), axis=0) > MOST_COUNTING).any():
            i = int(rough.argmax())
            raise InputError(
                f"The {measurement.families[i]} counts of {fit.data.series[i]!r} are too small or too "
                f"dispersed{when} for a design, which takes their signal as measured with normal noise. "
                f"{'Plan a larger exposure, or leave' if rows.exposure is not None else 'Leave'} that series "
                "out of the pilot."
            )
    return [at(signal, shape), at(signal, 1e12)]


def _left_out(fit: Fit, event: Event | None) -> list[str]:
    """What informed the pilot, and is not in the plan."""
    drives, out = fit.specification.drives, []
    if drives.events and event is None:
        out.append(
            f"The plan is for an undisturbed record. To plan around {listing(drives.events, 'or')}, name it "
            "with --event (event=)."
        )
    if fit.specification.rows.window is not None:
        out.append(
            "The pilot's values are means over windows. The plan's are instants, unless --window (window=) "
            "is given."
        )
    if drives.inputs:
        out.append(
            "The plan holds the inputs constant. If they vary, they tell more about the rates than this."
        )
    if fit.specification.options.initial == "free":
        out.append("The plan is for a record that starts in equilibrium, unlike the pilot's free start.")
    return out


def _event(
    pilot: Fit | Parameters, points: Point, limits: Limits, planned: dict[str, Any]
) -> tuple[Event | None, dict[str, Any] | None]:
    name, effect, start = planned["event"], planned["effect"], planned["start"]
    if name is None and effect is None:
        if given := [option for option, value in planned.items() if value is not None]:
            raise InputError(
                f"{given[0]} belongs to a planned event: add --event or --effect (event=, effect=)."
            )
        return None, None
    if name is not None and effect is not None:
        raise InputError("Give either an event that the pilot has fitted, or a guessed effect.")
    if start is None:
        start = limits.on_grid(limits.span / 4)
    elif isinstance(start, bool) or not isinstance(start, Real) or not 0 <= float(start) < limits.last:
        raise InputError(
            f"start is the event's time from the first sample: at least 0, and below {limits.last:g} so that "
            f"a sample can follow it. It cannot be {start!r}."
        )
    if name is None:
        cause, pushes = _guessed(points, effect, planned["dose"], planned["duration"])
    else:
        cause, pushes = _fitted(pilot, points, name, planned["dose"], planned["duration"])
    if not pushes[:, 0].any():
        raise InputError("An event with a dose or an effect of zero does nothing to plan around.")
    end = start + cause.duration
    described = {"name": cause.name, "start": float(start), "end": float(end), "dose": cause.dose}
    return Event(float(start), float(end), pushes), described


def _fitted(pilot: Any, points: Point, name: Any, dose: Any, duration: Any) -> tuple[Cause, np.ndarray]:
    if not (isinstance(pilot, Fit) and pilot.specification.drives.events):
        raise InputError(
            f"The pilot has fitted no events, so it does not know what {name!r} does. Guess that with "
            "--effect (effect=)."
        )
    model, names = pilot.specification, pilot.specification.drives.names
    duration = None if duration is None else positive("duration", duration)
    cause = Cause.of(model, find(name, model.drives.events, "fitted event"), dose, duration)
    columns = [names.index(each) for each in (cause.name, lasting_name(cause.name)) if each in names]
    pushes = cause.dose * points.effects[:, columns]
    levels = np.linalg.solve(points.theta, pushes.mT).mT
    if not cause.duration:
        levels[:, 0] = pushes[:, 0]
    return cause, levels


def _guessed(points: Point, effect: Any, dose: Any, duration: Any) -> tuple[Cause, np.ndarray]:
    if dose is not None:
        raise InputError("dose belongs to a fitted event. A guessed effect has its size already.")
    m = points.theta.shape[1]
    try:
        sizes = np.broadcast_to(np.asarray(effect, float), m)
    except (TypeError, ValueError):
        raise InputError(
            f"effect must be a number, or one for each of the {m} factors, not {effect!r}."
        ) from None
    if not (np.abs(sizes) <= 1e4).all():
        raise InputError("effect counts in the factors' standard deviations, and the limit is 10,000.")
    length = 0.0 if duration is None else positive("duration", duration)
    variances = np.diagonal(stationary_covs(points.theta, points.diffusion), axis1=1, axis2=2)
    cause = Cause("event", "course" if length else "pulse", 1.0, length)
    return cause, (sizes * np.sqrt(np.maximum(variances, 0.0)))[:, None]
