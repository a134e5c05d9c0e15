"""From a table of cells to samples: which rows, which labels, and which columns are series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import ages_in, is_age_error, is_age_name
from bayes_oussm.data.identifiers import (
    IDENTIFIERS,
    is_called,
    is_depth,
    numbers_things,
    subject_warnings,
)
from bayes_oussm.data.limits import MAX_SERIES, check_shape
from bayes_oussm.data.names import find, find_all, fold, listing, words
from bayes_oussm.data.qualifiers import by_series
from bayes_oussm.data.roles import Roles
from bayes_oussm.data.time_names import is_time_name, speaks_of_time
from bayes_oussm.data.window_names import window_columns
from bayes_oussm.errors import InputError
from bayes_oussm.readers.blocks import WIDE, columns_with
from bayes_oussm.readers.cells import note_skipped
from bayes_oussm.readers.dates import looks_like_dates
from bayes_oussm.readers.header import FEATURE_IDS, is_value
from bayes_oussm.readers.long_tables import Long, widen
from bayes_oussm.readers.missing_codes import blank_codes, is_coded, warn_of_true_values
from bayes_oussm.readers.numbers import NO_LABEL, is_missing, is_numeric, to_numbers
from bayes_oussm.readers.remarks import limit_columns, read_values, remark_columns, with_limits
from bayes_oussm.readers.replicates import check_one_course
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.signatures import names_features, without_metadata
from bayes_oussm.readers.times import is_row_number, read_times, time_columns
from bayes_oussm.readers.where import keep_rows, matches

_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "flag", "flags"}
SERIES_NAMES = {"series", "variable", "name", "parameter", "taxon", "species", "genus", "key", "measure"}


def check_width(name: str, header: list[str], rows: list[list[str]], request: Request) -> None:
    """Refuse too many series from the first rows alone, before every column is parsed."""
    if (
        request.columns
        or request.metadata is not None
        or request.names_from
        or fold(header[0]) in FEATURE_IDS
    ):
        return
    if request.time == ["header"] or not (request.time or any(map(is_time_name, header))):
        if request.time or 2 * sum(map(is_value, header)) > len(header):
            return  # The header holds the times.
        if len(header) > MAX_SERIES and names_features(header):
            raise without_metadata(name)
    used = set(map(fold, [*request.time, *request.roles.columns, *request.exclude, *request.where, ""]))
    numeric = {j for row in rows[:5] for j, cell in enumerate(row[: len(header)]) if is_value(cell)}
    titles = [header[j] for j in numeric if fold(header[j]) not in used]
    check_shape(1, sum(not (is_time_name(title) or is_called(title, IDENTIFIERS)) for title in titles))


def samples(table: Table, request: Request, wanted: list[str], measured: Sequence[str] = ()) -> pd.DataFrame:
    """Keep the rows asked for in `table`; give their subject, group and covariates, indexed by time.

    `wanted` names the columns that are known to be series. A row may lack its time if it has no value in any
    of the `measured` columns either.
    """
    names = table.cells.columns
    roles = request.roles.among(names)
    labels = roles.columns
    table.left_out |= dict.fromkeys(find_all(request.exclude, names), "as asked")
    if both := [name for name in labels + wanted if name in table.left_out]:
        raise InputError(f"{listing(both)} cannot be both used and in {option('exclude')}.")
    times = time_columns(table, request, list(dict.fromkeys([*labels, *wanted, *table.left_out])))
    if both := [name for name in wanted if name in times + labels]:
        raise InputError(f"{listing(both)} cannot be a series as well as the time, a label or a covariate.")
    on_time = []
    for key, value in request.where.items():
        name = times[0] if fold(key) == "time" and "time" not in map(fold, names) else find(key, names)
        if times == [name] or fold(key) != fold(name):
            on_time.append((key, value))
            continue
        keep_rows(table, name, value, request.missing)
        if name not in labels + wanted + times:
            table.left_out[name] = "used to choose rows"
    _drop_empty_rows(
        table,
        times,
        [x for x in measured if x not in times + labels + find_all(request.exclude, names)],
        request,
    )
    index = read_times(table, times, request)
    for key, value in on_time:
        keep = matches(index, value, key)
        table.cells, index = table.cells[keep], index[keep]
    table.notes.insert(0, f"Time is from {listing(times)}.")
    frame = pd.DataFrame(index=index)
    for name in labels:
        if name in window_columns(roles.window):
            frame[name] = _window_column(table, name, request, is_end=name != roles.window)
        else:
            frame[name] = _label_column(table, name, roles, request.missing)
    table.cells = table.cells.drop(columns=list({*times, *labels, *table.left_out}))
    return frame


def _drop_empty_rows(table: Table, times: list[str], measured: list[str], request: Request) -> None:
    """Leave out rows with neither a time nor a value, such as prompts that were never answered."""
    codes = [code for code in request.missing if not code[:1].isdecimal()]  # Day 99 is a day.
    empty = np.any([is_missing(table.cells[name], codes) for name in times], axis=0) & bool(measured)
    for name in measured if empty.any() else ():
        empty &= is_missing(table.cells[name]) | is_coded(table, name, request.missing)
    if empty.any() and not empty.all():
        note_skipped(table, "rows with neither a time nor a value", table.cells.index[empty].tolist())
        table.cells = table.cells[~empty]


def _window_column(table: Table, name: str, request: Request, *, is_end: bool) -> np.ndarray | pd.Index:
    """Widths, or times that are written as the rows' own are."""
    column = table.cells[name]
    if (absent := is_missing(column, request.missing)).any():
        raise table.error(
            column, absent, "the window lacks this bound or width. Fill it in, or leave out the row."
        )
    dated = is_end and (
        column.dtype.kind == "M" or looks_like_dates(column) or request.date_format is not None
    )
    return (
        read_times(replace(table, notes=[]), [name], request)
        if dated
        else to_numbers(table, column, request.missing)
    )


def _label_column(table: Table, name: str, roles: Roles, codes: list[str]) -> np.ndarray | pd.Categorical:
    column = table.cells[name]
    if name in roles.censored.values():
        return column.mask(is_missing(column, codes)).to_numpy()
    if name not in roles.labels:
        return to_numbers(table, column, codes)
    role = (
        "input"
        if name in roles.inputs
        else "covariate"
        if name in roles.covariates + roles.auxiliary
        else "label"
    )
    declared = table.types.get(name) or ("numeric" if is_numeric(column, codes) else "categorical")
    if role == "input" or (role == "covariate" and declared == "numeric"):
        values = to_numbers(table, column, codes)
        absent = np.isnan(values)
    else:
        values, absent = column.to_numpy(), is_missing(column, codes, NO_LABEL)
    if absent.any():
        raise table.error(column, absent, f"the {role} is missing. Fill it in, or leave out the row.")
    return pd.Categorical(values) if role == "covariate" and declared == "categorical" else values


def _reason(table: Table, name: str, request: Request) -> str | None:
    """Why a column is no series, if it is none."""
    column = table.cells[name]
    if is_row_number(table, name):
        return "row numbers"
    if is_time_name(name) or is_age_name(table.heading(name)) or looks_like_dates(column):
        return "another time"
    if is_age_error(name) and any(map(is_age_name, table.cells)):
        return "the error of an age"
    if is_called(name, IDENTIFIERS) or numbers_things(column):
        return "an identifier"
    if table.types.get(name) == "categorical":
        return "declared categorical"
    if is_called(name, _REMARKS) or not is_numeric(column, request.missing):
        return "text"
    return None


def _follows_age(table: Table, name: str, ages: pd.Index) -> bool:
    """Whether a column is a depth that grows with age, and so only tells the time again."""
    if not is_depth(table.cells[name]) or not ages.is_unique:
        return False
    depths = pd.to_numeric(table.cells[name].astype(str).str.replace(",", "."), errors="coerce")
    return depths.iloc[ages.argsort()].is_monotonic_increasing


def set_aside(table: Table, request: Request) -> None:
    """Of a wide table, drop the plain numbers that were not chosen, but for those near either end."""
    names = table.cells.columns.tolist()
    if len(names) <= WIDE or not request.columns:
        return
    folded = list(map(fold, names))
    if not set(map(fold, request.columns)) <= set(folded):
        return
    named = [*request.columns, *request.reference, *request.time, *request.roles.columns, *request.exclude]
    kept = set(map(fold, [*named, *request.where, *request.missing_in, *names[:50], *names[-10:]]))
    kept |= set(map(fold, columns_with(table.cells, r"^(?!NA$)(?![-+]?[\d.,]*(?:[eE][-+]?\d+)?$)")))
    spare = [name for name, key in zip(names, folded, strict=True) if key not in kept]
    spare = spare if request.time else [name for name in spare if not speaks_of_time(name)]
    table.cells = table.cells.drop(columns=spare)
    table.set_aside = spare


def arrange(table: Table, request: Request) -> tuple[pd.DataFrame, Roles]:
    """The series and the other columns of a wide or long table, indexed by time, and the roles of those."""
    request = blank_codes(table, request)
    names = list(table.cells.columns)
    reasons = {name: _reason(table, name, request) for name in names}
    asked = request.columns + [name for name in request.reference if name not in request.columns]
    long = [find(name, names) for name in (request.names_from, request.values_from) if name is not None]
    present = set(map(fold, names))
    wanted = long or [find(name, names) for name in asked if fold(name) in present]
    limits = limit_columns(table, [name for name in names if name not in wanted])
    reasons |= dict.fromkeys(limits, "detection limits")
    measured = wanted[-1:] if request.values_from else [] if long else wanted
    frame = samples(table, request, wanted, measured or [name for name in names if reasons[name] is None])
    limits = [name for name in limits if name in table.cells]
    if ages_in(frame.index.name):
        reasons |= {
            name: "the depth in a core" for name in table.cells if _follows_age(table, name, frame.index)
        }
    numeric = [name for name in table.cells if reasons[name] is None and name not in long]
    others = [name for name in table.cells if name not in numeric + long + limits]

    names_from = None if request.names_from is None else long[0]
    if names_from is None and (len(numeric) == 1 or long):
        evident = [
            name for name in others if is_called(name, SERIES_NAMES) and table.cells[name].nunique() > 1
        ]
        evident = [name for name in evident if 2 * table.cells[name].nunique() <= len(frame)]
        names_from = evident[0] if len(evident) == 1 else None
    if names_from is not None:
        if request.values_from is None and len(numeric) != 1:
            raise InputError(
                f"Name the column of values with {option('values_from')}: {listing(numeric, 'or')}."
            )
        values_from = numeric[0] if request.values_from is None else long[-1]
        unused = [name for name in table.cells if name not in (names_from, values_from)]
        table.left_out |= {name: reasons[name] or "not chosen" for name in unused}
        # Whatever else a long table measures, its remarks are on its values, unless they name another column.
        remarked = [x for x in numeric if any(set(words(x)) < set(words(other)) for other in others)]
        remarks = remark_columns(table, [values_from], remarked, limits, request.roles)
        return widen(table, frame, request, Long(names_from, values_from, remarks[values_from]))
    request.refuse(f"a table without {option('names_from')}", "values_from", "absent")
    find_all(list(request.missing_in), names)

    reference = find_all(request.reference, table.cells.columns)
    series = find_all(request.columns, table.cells.columns) or numeric
    series += [name for name in reference if name not in series]
    if not series:
        raise InputError(f"{table.name} has no column of numbers besides the time. See {option('columns')}.")
    unnamed = [name for name in numeric if name not in series or not request.columns]
    check_one_course(table, frame, request, [name for name in others if name not in series], unnamed)
    table.left_out |= {name: reasons[name] or "not chosen" for name in table.cells if name not in series}
    table.left_out |= dict.fromkeys(table.set_aside, "not chosen")
    for name in others if not request.columns else ():
        cells = table.cells[name]
        if reasons[name] == "text" and pd.to_numeric(cells[:1000], errors="coerce").notna().mean() > 0.1:
            table.warnings.append(
                f"{name!r} was left out as text, although some of its cells are numbers. "
                f"If it is a series, name it in {option('columns')}."
            )
    check_shape(len(frame), len(series))
    remarks = remark_columns(table, series, numeric, limits, request.roles)
    values, sides = {}, {}
    for name in series:
        values[name], sides[name] = read_values(table, name, remarks[name], request.missing)
        warn_of_true_values(table, name, table.cells[name], values[name], request)
    if not request.columns and request.roles.subject is None:
        unsaid = {x: values[x] for x in series if not any(repr(x) in said for said in table.warnings)}
        table.warnings += subject_warnings(unsaid, frame.index)
    wide = pd.concat([pd.DataFrame(values, index=frame.index, copy=False), frame], axis=1)
    return with_limits(table, wide, by_series(request.roles.among(frame.columns), series), sides)
