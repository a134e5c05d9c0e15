"""What a prediction is asked for: rows to filter over, among the data, and the points to filter with."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.covariates import covariates_at
from bayes_oussm.data.limits import MAX_FACTORS, check_memory
from bayes_oussm.data.names import fold
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.model.filtering import Rows
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import MEAN_WIDTH
from bayes_oussm.model.specification import Specification
from bayes_oussm.readers.events import read_events

log = logging.getLogger("bayes_oussm")

PROPOSALS = 2000  # of a new subject's speed, amplitude and noise, at least, for its rows to choose among


class Request(NamedTuple):
    """Rows to run the filter over, and which of them the answer is about."""

    rows: Rows
    where: Any  # their positions
    coords: dict[str, Any]
    logged: bool = False  # whether the data are logarithms
    untreated: Rows | None = None  # the same rows without some events, if that is the course asked for
    learning: bool = False  # whether the points have not seen these rows, and so must be weighed by them


@dataclass(frozen=True)
class Question:
    """The arguments of `Fit.smooth` and its kin."""

    times: Any = None
    subject: str | None = None
    covariates: Any = None
    exposure: Any = None
    later: Observations | None = None
    events: Any = None
    inputs: Any = None
    without: Any = None
    ahead: bool = False  # whether all that is asked for must lie after the data
    given_data: bool = True


def labels(index: pd.Index, subject: np.ndarray | None, series: tuple[str, ...]) -> dict[str, Any]:
    coords: dict[str, Any] = {"time": index.rename("time"), "series": list(series)}
    return coords if subject is None else coords | {"subject": ("time", subject)}


def request(model: Specification, subject: str | None = None) -> Request:
    """The data's own rows, or one subject's."""
    own = np.ones(len(model.rows.times), bool)
    if subject is not None:
        own = model.rows.subject == model.subject_number(subject)
    data = model.data
    coords = labels(data.index[own], None if data.subject is None else data.subject[own], data.series)
    return Request(model.rows if own.all() else model.rows.take(own), slice(None), coords, _logged(data))


def requests(
    model: Specification, points: Point, question: Question, rng: np.random.Generator
) -> list[tuple[Point, Request]]:
    """One for the subjects of the fit that are asked for, and one for each new subject."""
    later, subject = question.later, None if question.subject is None else str(question.subject)
    names = list(model.subjects if later is None else later.subjects) if subject is None else [subject]
    strangers = [name for name in names if name not in model.subjects]
    for name in strangers:
        introduced = later is not None and name in later.subjects
        may_be_new = question.times is not None and (question.ahead or not question.given_data)
        if not introduced and (
            not (may_be_new and model.subjects) or fold(name) in map(fold, model.subjects)
        ):
            model.subject_number(name)
        if not introduced:
            log.warning(
                f"The fit has no subject {name!r}, so this is for a new one from the same population."
            )
    known = [name for name in names if name in model.subjects]
    out = [(points, _request(model, question, known))] if known or not strangers else []
    for name in strangers:
        asked = _request(model, question, [name])
        learning = model.pooling == "partial" and question.given_data and bool(asked.rows.observed.any())
        drawn = points.at(np.arange(max(PROPOSALS * learning, points.size)) % points.size)
        out.append((_with_stranger(model, drawn, later, name, rng), asked._replace(learning=learning)))
    return out


def _request(model: Specification, question: Question, names: list[str]) -> Request:
    """For subjects of the fit, or for one new subject, whose code is then the next."""
    data, later = model.data, question.later
    subjects = tuple(dict.fromkeys([*model.subjects, *names]))
    chosen = np.array([subjects.index(name) for name in names] or [0])
    rows = model.rows.take(np.isin(model.rows.subject, chosen))
    planned = None if question.events is None else read_events(question.events, data)
    rows = replace(rows, drives=model.drives.planned(planned, data))
    if question.ahead and (early := rows.drives.pushes.start[len(model.drives.pushes.start) :]).size:
        _check_ahead(
            data, rows, early.min(), "An event that is added to a forecast cannot start within the data"
        )
    where, shown = np.arange(len(rows.times)), data.take(np.isin(model.rows.subject, chosen))
    if later is not None:
        shown = later if later.subject is None else later.take(np.isin(later.subject, names))
        rows, where = _continued(rows, model.rows_of(shown, subjects), shown)
    coords = labels(shown.index, shown.subject, data.series)

    for name, used in (
        ("covariates", model.regression.covariates),
        ("inputs", model.drives.inputs),
        ("exposure", rows.exposure is not None),
    ):
        if getattr(question, name) is not None and (question.times is None or not used):
            raise InputError(
                f"{name} {'is' if name == 'exposure' else 'are'} for new times of a model that has {name}, "
                "and would be ignored here."
            )
    if question.times is not None:
        index = data.as_index(question.times)
        new = _blank_rows(model, question, index, chosen, names)
        if question.ahead:
            advice = (
                "A forecast takes times on the data's clock, not steps ahead; for times within the data, "
                "use smooth(times)"
            )
            _check_ahead(data, rows, new.times.min(), advice)
        if question.inputs is not None and not question.given_data:  # Those of the data would mix with them.
            rows = replace(rows, inputs=np.full_like(rows.inputs, np.nan))
        if model.options.initial == "free":
            _check_after_start(data, rows, new)
        rows, where = rows.merged(new)
        who = np.array(subjects)[new.subject] if subjects else None
        coords = labels(index[np.tile(np.arange(len(index)), len(chosen))], who, data.series)
    untreated = (
        None if question.without is None else replace(rows, drives=rows.drives.without(question.without))
    )
    return Request(rows, where, coords, _logged(data), untreated)


def _logged(data: Observations) -> bool:
    return bool(data.transform) and data.transform[-1].kind != "anomalies"


def _continued(rows: Rows, new: Rows, later: Observations) -> tuple[Rows, np.ndarray]:
    last = np.full(new.subject.max(initial=0) + rows.subject.max(initial=0) + 1, -np.inf)
    np.maximum.at(last, rows.subject[rows.observed], rows.times[rows.observed])
    if (early := new.times <= last[new.subject]).any():
        raise InputError(
            f"The later data have a row at {later.index[early.argmax()]}, which is not after the fitted "
            "data. For the fitted rows, call one_step() without data."
        )
    return rows.merged(new)


def _check_ahead(data: Observations, rows: Rows, first: float, advice: str) -> None:
    if first < (last := rows.times[rows.observed].max(initial=-np.inf)):
        asked, sampled = data.to_index(np.array([first, last]))
        raise InputError(f"{show_time(asked)} is before the last sample, at {show_time(sampled)}. {advice}.")


def _check_after_start(data: Observations, rows: Rows, new: Rows) -> None:
    first = pd.Series(rows.times).groupby(rows.subject).min().reindex(new.subject).to_numpy()
    if (early := new.times < first).any():
        raise InputError(
            f'With initial="free" nothing is known before a record starts, and '
            f"{show_time(data.to_index(new.times[early])[0])} is before its first time."
        )


def _blank_rows(
    model: Specification, question: Question, index: pd.Index, chosen: np.ndarray, names: list[str]
) -> Rows:
    """Rows without values at these times, for each of the `chosen` subjects in turn."""
    data, p = model.data, len(model.data.series)
    if not len(index):
        raise InputError("No times were given.")
    check_memory(
        8 * len(index) * len(chosen) * (p + model.factors) * (4 * model.factors + 60), f"{len(index):,} times"
    )
    times = np.tile(data.to_numbers(index), len(chosen))
    inputs = covariates_at(replace(data, covariates=data.inputs), question.inputs, index, names)
    if inputs is not None:
        if absent := [name for name in model.drives.inputs if name not in inputs]:
            raise InputError(f"The planned inputs lack {absent[0]!r}.")
        inputs = inputs[list(model.drives.inputs)].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        if not np.isfinite(inputs).all():
            raise InputError("Each planned input must be a finite number at every time asked for.")
    exposure = None
    if question.exposure is not None:
        exposure = np.tile(_exposure(model, question.exposure, len(index)), (len(chosen), 1))
    return Rows(
        times=times,
        subject=np.repeat(chosen, len(index)),
        design=model.regression.matrix(times, covariates_at(data, question.covariates, index, names)),
        values=np.full((len(times), p), np.nan),
        exposure=model.measurement.filled(exposure, len(times)),
        inputs=inputs,
    )


def _exposure(model: Specification, given: Any, n: int) -> np.ndarray:
    try:
        exposure = np.broadcast_to(np.asarray(given, float).T, (len(model.families), n)).T
    except (TypeError, ValueError):
        raise InputError(f"exposure must be a number, or one for each of the {n} times.") from None
    if not ((exposure > 0) & (exposure < 1e15)).all() or (exposure % 1 * model.measurement.trials).any():
        raise InputError("exposure must be positive and finite, and for a binomial a whole number.")
    return exposure


def _with_stranger(
    model: Specification, points: Point, later: Observations | None, name: str, rng: np.random.Generator
) -> Point:
    """Each point with one more subject, drawn from the population. Its level is left for the filter."""
    fields, count = {}, points.size
    group = rng.integers(max(len(model.groups), 1), size=count)
    if later is not None and later.group is not None and name in later.subjects and model.groups:
        own = str(later.group[later.subject == name][0])
        if own not in model.groups:
            raise InputError(f"The fit has no group {own!r}. It has {', '.join(model.groups)}.")
        group[:] = model.groups.index(own)
    for each in model.options.variations:
        logs = getattr(points, each.spread) * rng.standard_normal((count, 1))
        if model.groups:
            logs += (getattr(points, each.effect) * model.group_design[group]).sum(axis=1, keepdims=True)
        fields[each.value] = np.hstack([getattr(points, each.value), np.exp(logs)])
    if model.options.means == "separate":
        if model.factors + len(model.families) > MAX_FACTORS:
            raise InputError(
                f"A new subject needs a level for each series beside the factors, which is past the limit of "
                f'{MAX_FACTORS} in all. Fit it with the others, or use means="shared".'
            )
        # The subjects' spread, with the series' whole sd as one more subject in case they are few.
        seen, subjects = np.broadcast_to(~model.unseen, points.mean.shape), (~model.unseen).sum(axis=0)
        centre = points.mean.mean(axis=1, keepdims=True, where=seen)
        squares = (
            points.mean.var(axis=1, where=seen) * (subjects + 1) + (model.priors.mean_sd / MEAN_WIDTH) ** 2
        )
        fields["mean"] = np.concatenate([points.mean, centre], axis=1)
        fields["mean_sd"] = np.sqrt(squares / subjects) * np.isnan(model.options.held("mean"))
    return points._replace(**fields)
