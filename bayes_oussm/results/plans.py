"""What is planned for new times, as rows without values for the filter."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_oussm.data.columns import as_levels
from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.term_names import term_columns
from bayes_oussm.data.window_names import checked_window, window_columns
from bayes_oussm.data.windows import window_offsets
from bayes_oussm.errors import InputError
from bayes_oussm.model.components.windows import with_windows
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.terms import columns_of
from bayes_oussm.results.alignment import Column, Values, cell_columns, named_columns, positions
from bayes_oussm.results.times import Times, clock_in_words, on_clock

log = logging.getLogger("bayes_oussm")

type Subjects = Mapping[int, str | None]  # names by their codes
type Windows = float | str | ArrayLike | tuple[Times, Times]


@dataclass(frozen=True)
class Plan:
    """The arguments of `Fit.forecast` and its kin that give values for new times."""

    covariates: Values | None = None
    exposure: Values | None = None
    known_sd: Values | None = None
    inputs: Values | None = None
    window: Windows | None = None

    def check_used(self, model: Specification, *, has_times: bool) -> None:
        if self.window is not None and not has_times:
            raise InputError("window is for new times, and would be ignored here.")
        for name, used in (
            ("covariates", model.regression.covariates or model.rows.columns is not None),
            ("inputs", model.drives.inputs),
            ("exposure", model.measurement.usual_exposure is not None),
            ("known_sd", model.data.known_sd is not None),
        ):
            if getattr(self, name) is not None and not (has_times and used):
                raise InputError(
                    f"{name} {'are' if name.endswith('s') else 'is'} for new times of a model that has "
                    f"{name}, and would be ignored here."
                )

    def rows_at(self, model: Specification, index: pd.Index, subjects: Subjects) -> Rows:
        """Rows at these times, for each subject in turn. Their inputs are left for `merged`."""
        data = model.data
        if not len(index):
            raise InputError("No times were given.")
        _check_memory(model, len(index) * len(subjects), f"{len(index):,} times")
        times = np.tile(data.to_numbers(index), len(subjects))
        covariates, terms = covariates_at(data, self.covariates, index, subjects), model.rows.terms
        rows = Rows(
            times=times,
            subject=np.repeat(list(subjects), len(index)),
            design=model.regression.matrix(times, covariates),
            values=np.full((len(times), len(data.series)), np.nan),
            measurement=model.measurement,
            exposure=model.measurement.filled(self._exposure(model, index, subjects), len(times)),
            known_sd=self._known_sd(model, index, subjects),
            columns=terms.encoded(covariates, len(times)) if terms and terms.columns else None,
        )
        offsets = (
            None
            if self.window is None
            else np.tile(asked_offsets(self.window, data, index), (len(subjects), 1))
        )
        return with_windows(rows, offsets, model, covariates)

    def merged(
        self,
        model: Specification,
        rows: Rows,
        new: Rows,
        index: pd.Index,
        subjects: Subjects,
        *,
        given_data: bool,
    ) -> tuple[Rows, np.ndarray]:
        """`rows.merged(new)` under the planned inputs, with a further row wherever one of them changes."""
        if self.inputs is None:
            return rows.merged(new)
        columns = named_columns(model.data, index, self.inputs, model.drives.inputs, "Input")
        if absent := [name for name in model.drives.inputs if name not in columns]:
            raise InputError(f"The planned inputs lack {absent[0]!r}.")
        plans = {}
        for code, subject in subjects.items():
            own = rows.take(rows.subject == code)
            for k, column in enumerate(columns.values()):
                plans[code, k] = _input_steps(model, own, k, column.of(subject), index, given_data=given_data)

        merged, where = rows.merged(new)
        parts = []
        for code in subjects:
            changes = np.unique(np.concatenate([plans[code, k].index for k in range(len(columns))]))
            changes = changes[positions(changes, merged.times[merged.subject == code]) < 0]
            parts.append(changes[changes < new.times.max()])
        if len(times := np.concatenate(parts)):
            _check_memory(model, len(times), f"A plan of inputs at {len(times):,} times")
            codes = np.repeat(list(subjects), list(map(len, parts)))
            merged, added = merged.merged(
                replace(
                    new.take(np.zeros(len(times), int)), times=times, subject=codes, window=None, columns=None
                )
            )
            where = np.delete(np.arange(len(merged.times)), added)[where]

        inputs = np.full((len(merged.times), len(columns)), np.nan)
        if given_data and merged.inputs is not None:
            inputs[:] = merged.inputs
        for (code, k), plan in plans.items():
            own_rows = np.flatnonzero(merged.subject == code)
            times, starts = merged.times[own_rows], plan.index.to_numpy()
            same = positions(starts, times)
            step = np.searchsorted(np.where(same < 0, starts, times[same]), times, side="right") - 1
            inputs[own_rows[step >= 0], k] = plan.to_numpy()[step[step >= 0]]
        return replace(merged, inputs=inputs), where

    def _exposure(self, model: Specification, index: pd.Index, subjects: Subjects) -> np.ndarray | None:
        if self.exposure is None:
            return None
        data, measurement = model.data, model.measurement
        aliases = dict.fromkeys(data.series, data.source.exposure or "depth")
        columns = cell_columns(data, index, self.exposure, "exposure", aliases)
        exposure = _cells(data, columns, index, subjects, np.asarray(measurement.usual_exposure))
        counted = exposure[:, measurement.counts]
        if not ((counted > 0) & (counted < 1e15)).all() or (exposure[:, measurement.trials] % 1).any():
            raise InputError("exposure must be positive and finite, and for a binomial a whole number.")
        return exposure

    def _known_sd(self, model: Specification, index: pd.Index, subjects: Subjects) -> np.ndarray | None:
        data, declared = model.data, dict(model.data.source.known_sd)
        if data.known_sd is None:
            return None
        aliases = {series: name for series, name in declared.items() if isinstance(name, str)}
        constant = [series in declared and series not in aliases for series in data.series]
        usual = np.where(constant & (np.ptp(data.known_sd, axis=0) == 0), data.known_sd[0], 0.0)
        columns = (
            {} if self.known_sd is None else cell_columns(data, index, self.known_sd, "known_sd", aliases)
        )
        if len(set(map(id, columns.values()))) == 1 < len(columns):  # One for all that have a known error.
            columns = {
                name: columns[name]
                for name, has in zip(data.series, data.known_sd.any(axis=0), strict=True)
                if has
            }
        known_sd = _cells(data, columns, index, subjects, usual)
        if not ((known_sd >= 0) & (known_sd < 1e100)).all() or known_sd[:, model.measurement.counts].any():
            raise InputError("known_sd must be finite and not negative, and counts have none.")
        return known_sd if known_sd.any() else None


def asked_offsets(window: Windows, data: Observations, index: pd.Index) -> np.ndarray:
    """The start and the end of each window, less its time."""
    table = {}
    if isinstance(window, tuple) and len(window) == 2 and all(map(pd.api.types.is_list_like, window)):
        table = {name: on_clock(data, times) for name, times in zip(("start", "end"), window, strict=True)}
    elif pd.api.types.is_list_like(window):
        table = {"width": pd.Index(_floats(np.ravel(np.asarray(window))))}
    elif window_columns(checked_window(window)):
        raise InputError(
            f'window must be numbers, (starts, ends), or "day", "week", "month" or "year"; not {window!r}.'
        )
    else:
        return window_offsets(checked_window(window) or 0.0, data, replace(data, index=index))
    if wrong := [len(column) for column in table.values() if len(column) != len(index)]:
        raise InputError(f"window has {wrong[0]} entries for {len(index)} times.")
    asked = replace(data, index=index, subject=None, auxiliary=pd.DataFrame(table))
    return window_offsets(tuple(table) if len(table) > 1 else "width", data, asked)


def covariates_at(
    data: Observations, given: Values | None, index: pd.Index, subjects: Subjects
) -> pd.DataFrame | None:
    """The covariates of `data` with a row for each time of `index`, for each subject in turn."""
    if given is None:
        return None
    named = {
        *(() if data.covariates is None else data.covariates),
        *term_columns(dict(data.source.changing or ())),
    }
    table, usual = {}, columns_of(data).drop(columns=[data.source.subject or "subject"], errors="ignore")
    for name, column in named_columns(
        data, index, given, [x for x in usual if x in named], "Covariate"
    ).items():
        values, known = pd.Series(_stacked(data, column, index, subjects)), usual[name]
        table[name] = values if known.dtype.kind == "f" else as_levels(values, known)
    return pd.DataFrame(table) if table else None


def _check_memory(model: Specification, rows: int, what: str) -> None:
    check_memory(8 * rows * (len(model.data.series) + model.factors) * (4 * model.factors + 60), what)


def _stacked(data: Observations, column: Column, index: pd.Index, subjects: Subjects) -> np.ndarray:
    return np.concatenate([column.of(subject).at(data, index) for subject in subjects.values()])


def _floats(values: np.ndarray | pd.Series) -> np.ndarray:
    """NaN for whatever is no number."""
    return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)


def _cells(
    data: Observations, columns: Mapping[str, Column], index: pd.Index, subjects: Subjects, usual: np.ndarray
) -> np.ndarray:
    """A number for each row and series: the `usual` one for a series without a column."""
    cells = np.tile(usual, (len(index) * len(subjects), 1)).astype(float)
    matched = {
        column: _floats(_stacked(data, column, index, subjects)) for column in dict.fromkeys(columns.values())
    }
    for k, series in enumerate(data.series):
        if series in columns:
            cells[:, k] = matched[columns[series]]
    return cells


def _input_steps(
    model: Specification, own: Rows, k: int, column: Column, index: pd.Index, *, given_data: bool
) -> pd.Series:
    """The plan of input `k` for the subject of the rows `own`: each value by the time from which it holds."""
    data = model.data
    first = (own if len(own.times) else model.rows).times.min()
    last = own.times[own.observed].max(initial=-np.inf) if given_data else -np.inf
    # A measured input holds until the next sample would have come.
    start = last + model.sampling.gap if last > -np.inf else min(first, data.to_numbers(index).min())
    steps = column.steps(data, index, start)
    steps = pd.Series(_floats(steps), steps.index)
    past = steps.index < last
    if past.all():
        raise InputError(
            f"{column.what} is planned only for times before the last sample, at "
            f"{clock_in_words(data, last)}, where the data's own inputs stand."
        )
    if past.any() and own.inputs is not None:
        within = steps[past & (steps.index >= first)]
        measured = own.inputs[np.searchsorted(own.times, within.index, side="right") - 1, k]
        if not np.allclose(within, measured, atol=0):
            log.warning(
                f"{column.what} is planned otherwise than it was measured before the last sample, at "
                f"{clock_in_words(data, last)}. Only the plan from then on is used."
            )
    steps = steps[~past]
    if not np.isfinite(steps).all():
        time = clock_in_words(data, steps.index[~np.isfinite(steps)][0])
        raise InputError(
            f"{column.what} must be a finite number at each of its times, but is none at {time}."
        )
    if model.options.initial == "free":  # An earlier row would move the start.
        steps = steps.groupby(np.maximum(steps.index, first)).last()
    return steps
