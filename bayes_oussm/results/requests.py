"""What a prediction is asked for: rows to filter over, among the data, and the points to filter with."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.data.names import fold
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.model.point import Point
from bayes_oussm.model.priors import MEAN_WIDTH
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.readers.events import read_events
from bayes_oussm.results.plans import Plan, Subjects
from bayes_oussm.results.times import Times, clock_in_words, in_words, on_clock
from bayes_oussm.text import listed

log = logging.getLogger("bayes_oussm")

type Events = pd.DataFrame | str | PathLike[str] | IO[bytes] | IO[str]

type Coords = dict[str, Any]  # as xarray takes them

PROPOSALS = 2000  # of a new subject's speed, amplitude and noise, at least, for its rows to choose among


class AskedRows(NamedTuple):
    """Rows to run the filter over, and which of them the answer is about."""

    rows: Rows
    where: np.ndarray | slice  # their positions
    coords: Coords
    logged: bool = False  # whether the data are logarithms
    untreated: Rows | None = None  # the same rows without some events, if that is the course asked for
    learning: bool = False  # whether the points have not seen these rows, and so must be weighed by them


@dataclass(frozen=True)
class Question:
    """The arguments of `Fit.smooth` and its kin."""

    times: Times | None = None
    subject: str | None = None
    plan: Plan = field(default_factory=Plan)
    later: Observations | None = None
    events: Events | None = None
    without: str | Sequence[str] | None = None
    ahead: bool = False  # whether all that is asked for must lie after the data
    given_data: bool = True


def labels(index: pd.Index, subject: np.ndarray | None, series: tuple[str, ...]) -> Coords:
    coords: Coords = {"time": index.rename("time"), "series": list(series)}
    return coords if subject is None else coords | {"subject": ("time", subject)}


def request(model: Specification, subject: str | None = None) -> AskedRows:
    """The data's own rows, or one subject's."""
    own = np.ones(len(model.rows.times), bool)
    if subject is not None:
        own = model.rows.subject == model.subject_number(subject)
    data = model.data
    coords = labels(data.index[own], None if data.subject is None else data.subject[own], data.series)
    return AskedRows(model.rows if own.all() else model.rows.take(own), slice(None), coords, _logged(data))


def requests(
    model: Specification, points: Point, question: Question, rng: np.random.Generator
) -> list[tuple[Point, AskedRows]]:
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


def _request(model: Specification, question: Question, names: list[str]) -> AskedRows:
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
        rows, where = _continued(rows, model.rows_from(shown, subjects, model.measurement), shown)
    coords = labels(shown.index, shown.subject, data.series)

    question.plan.check_used(model, has_times=question.times is not None)
    if question.times is not None:
        index = on_clock(data, question.times)
        whom: Subjects = dict(zip(chosen, names, strict=True)) if names else {0: None}
        new = question.plan.rows_at(model, index, whom)
        if question.ahead:
            advice = (
                f"A forecast takes {'ages' if data.ages else 'times'} on the data's clock, not steps ahead; "
                "for times within the data, use smooth(times)"
            )
            _check_ahead(data, rows, new.times.min(), advice)
        if model.options.initial == "free":
            rows = rows if len(rows.times) else rows.merged(_free_start(model, new))[0]
            _check_after_start(data, rows, new)
        rows, where = question.plan.merged(model, rows, new, index, whom, given_data=question.given_data)
        _check_windows(model, rows)
        _note_held_terms(model, rows, new)
        who = np.array(subjects)[new.subject] if subjects else None
        coords = labels(index[np.tile(np.arange(len(index)), len(chosen))], who, data.series)
    untreated = (
        None if question.without is None else replace(rows, drives=rows.drives.without(question.without))
    )
    return AskedRows(rows, where, coords, _logged(data), untreated)


def _check_windows(model: Specification, rows: Rows) -> None:
    if rows.window is None:
        return
    if rows.measurement.lags:
        raise InputError(
            "window cannot be combined with the linear filter of idiosyncratic. Average the draws of paths() "
            "instead."
        )
    moving = model.factors + sum(each.moving_states(model) for each in model.components)
    if (size := model.state_size + moving * (rows.blocks - model.rows.blocks)) > MAX_FACTORS:
        raise InputError(
            f"These times and windows, beside the data's, need {size} states, past the limit of "
            f"{MAX_FACTORS}. Ask for windows that overlap less, or average the draws of paths()."
        )


def _note_held_terms(model: Specification, rows: Rows, new: Rows) -> None:
    if (terms := rows.terms) is None:
        return
    held = [name for name in terms.names if name in {"trend", "smooth"} and new.times.max() > terms.span[1]]
    if new.columns is not None and np.isnan(new.columns).any():
        held += terms.columns * bool(new.times.max() > rows.times[rows.observed].max(initial=-np.inf))
    if held:
        log.warning(
            f"Beyond the record, the term{'s' * (len(held) > 1)} {listed(held)} of changing "
            f"hold{'s' * (len(held) == 1)} the last value."
        )


def _logged(data: Observations) -> bool:
    return bool(data.transform) and data.transform[-1].kind != "anomalies"


def _continued(rows: Rows, new: Rows, later: Observations) -> tuple[Rows, np.ndarray]:
    last = np.full(new.subject.max(initial=0) + rows.subject.max(initial=0) + 1, -np.inf)
    np.maximum.at(last, rows.subject[rows.observed], rows.times[rows.observed])
    if (early := new.times <= last[new.subject]).any():
        raise InputError(
            f"The later data have a row at {in_words(later, later.index[early.argmax()])}, which is not "
            "after the fitted data. For the fitted rows, call one_step() without data."
        )
    return rows.merged(new)


def _check_ahead(data: Observations, rows: Rows, first: float, advice: str) -> None:
    if first < (last := rows.times[rows.observed].max(initial=-np.inf)):
        before = "older than the youngest" if data.ages else "before the last"
        raise InputError(
            f"{clock_in_words(data, first)} is {before} sample, at {clock_in_words(data, last)}. {advice}."
        )


def _free_start(model: Specification, new: Rows) -> Rows:
    """The first row of a new subject's record: when all others began, if they began together."""
    starts = pd.Series(model.rows.times).groupby(model.rows.subject).min().unique()
    start = starts[0]
    if len(starts) > 1:
        start = new.times.min()
        log.warning(
            f"The fitted subjects start at different times, so the new one's record starts at the first time "
            f"asked for, {clock_in_words(model.data, start)}."
        )
    return replace(new.take([0]), times=np.r_[start])


def _check_after_start(data: Observations, rows: Rows, new: Rows) -> None:
    first = pd.Series(rows.times).groupby(rows.subject).min().reindex(new.subject).to_numpy()
    if (early := new.times < first).any():
        raise InputError(
            f'With initial="free" nothing is known before a record starts, and '
            f"{clock_in_words(data, new.times[early][0])} is before its first time."
        )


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
    for each in model.variations:
        logs = points[each.spread] * rng.standard_normal((count, 1))
        if model.groups:
            logs += (points[each.effect] * model.group_design[group]).sum(axis=1, keepdims=True)
        fields[each.value] = np.hstack([points[each.value], np.exp(logs)])
    if model.options.means == "separate":
        if model.state_size + len(model.families) > MAX_FACTORS:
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
        fields["mean_sd"] = np.sqrt(squares / subjects) * np.isnan(model.held("mean"))
    return points.replace(**fields)
