"""From a table of cells to samples: which rows, which labels, and which columns are series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import is_age_error, is_age_name
from bayes_oussm.data.identifiers import (
    IDENTIFIERS,
    PEOPLE,
    REPLICATES,
    SUBJECTS,
    is_called,
    numbers_things,
    subject_warnings,
)
from bayes_oussm.data.limits import MAX_SERIES, check_memory, check_shape
from bayes_oussm.data.names import check_distinct, find, find_all, fold, label, listing, words
from bayes_oussm.data.qualifiers import by_series
from bayes_oussm.data.roles import Roles
from bayes_oussm.data.time_names import is_time_name
from bayes_oussm.errors import InputError
from bayes_oussm.readers.dates import looks_like_dates
from bayes_oussm.readers.header import FEATURE_IDS, is_value
from bayes_oussm.readers.numbers import NO_LABEL, is_missing, is_numeric, to_numbers
from bayes_oussm.readers.remarks import read_values, remark_columns, spread_qualifiers, with_limits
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


def samples(table: Table, request: Request, wanted: list[str]) -> pd.DataFrame:
    """Keep the rows asked for in `table`; give their subject, group and covariates, indexed by time.

    `wanted` names the columns that are known to be series.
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
    index = read_times(table, times, request)
    for key, value in on_time:
        keep = matches(index, value, key)
        table.cells, index = table.cells[keep], index[keep]
    table.notes.insert(0, f"Time is from {listing(times)}.")
    frame = pd.DataFrame(index=index)
    for name in labels:
        frame[name] = _label_column(table, name, roles, request.missing)
    table.cells = table.cells.drop(columns=list({*times, *labels, *table.left_out}))
    return frame


def _label_column(table: Table, name: str, roles: Roles, codes: list[str]) -> Any:
    column = table.cells[name]
    if name in roles.censored.values():
        return column.mask(is_missing(column, codes)).to_numpy()
    if name not in roles.labels:
        return to_numbers(table, column, codes)
    role = "input" if name in roles.inputs else "covariate" if name in roles.covariates else "label"
    declared = table.types.get(name) or ("numeric" if is_numeric(column, codes) else "categorical")
    if role == "input" or (role == "covariate" and declared == "numeric"):
        values = to_numbers(table, column, codes)
        absent = np.isnan(values)
    else:
        values, absent = column.to_numpy(), is_missing(column, codes, NO_LABEL)
    if absent.any():
        raise table.error(column, absent, f"the {role} is missing. Fill it in, or leave out the row.")
    return pd.Categorical(values) if role == "covariate" and declared == "categorical" else values


def _separating(table: Table, frame: pd.DataFrame, request: Request, candidates: list[str]) -> list[str]:
    """The columns that tell apart the rows of a repeated time, which then are no replicates."""
    keys = pd.DataFrame({"time": frame.index})
    if request.roles.subject is not None:
        keys["subject"] = frame[find(request.roles.subject, frame.columns)].to_numpy()
    repeats = keys.duplicated().sum()
    found = []
    for name in candidates if repeats else ():
        column = table.cells[name]
        if is_called(name, REPLICATES) or is_missing(column).any() or 2 * column.nunique() > len(column):
            continue
        if 2 * keys.assign(other=column.to_numpy()).duplicated().sum() < repeats:
            found.append(name)
    return found


def check_one_course(table: Table, frame: pd.DataFrame, request: Request, unused: list[str]) -> None:
    """Refuse to take the rows of several subjects or series for replicates."""
    found = _separating(table, frame, request, unused)
    several = [
        name
        for name in (unused if request.roles.subject is None else ())
        if (is_called(name, SUBJECTS) or set(words(name)) & SUBJECTS)
        and 1 < table.cells[name].nunique() <= len(frame) / 2
        and is_missing(table.cells[name]).mean() < 0.5
    ]
    shared = [
        x for x in several if is_called(x, PEOPLE) and table.cells[x].groupby(frame.index).nunique().max() > 1
    ]
    if found or shared:
        name = max(shared + found, key=lambda name: name in several)
        raise InputError(
            f"Times repeat in {table.name}, and the column {name!r} tells those rows apart. Name it with "
            f"{option('subject')} if it holds subjects, or with {option('names_from')} if it names series; "
            f"keep one value with {option('where')}; "
            f"or give it to {option('exclude')} if the rows are replicates."
        )
    table.warnings += [
        f"All rows were taken as one time course, although {name!r} has several values. "
        f"If they are subjects, give {option('subject')}."
        for name in several
    ]


def _reason(table: Table, name: str, request: Request) -> str | None:
    """Why a column is no series, if it is none."""
    column = table.cells[name]
    if is_row_number(table, name):
        return "row numbers"
    if is_time_name(name) or is_age_name(name) or looks_like_dates(column):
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


def arrange(table: Table, request: Request) -> tuple[pd.DataFrame, Roles]:
    """The series and the other columns of a wide or long table, indexed by time, and the roles of those."""
    names = list(table.cells.columns)
    reasons = {name: _reason(table, name, request) for name in names}
    asked = request.columns + [name for name in request.reference if name not in request.columns]
    long = [find(name, names) for name in (request.names_from, request.values_from) if name is not None]
    present = set(map(fold, names))
    frame = samples(table, request, long or [find(name, names) for name in asked if fold(name) in present])
    numeric = [name for name in table.cells if reasons[name] is None and name not in long]
    others = [name for name in table.cells if name not in numeric + long]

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
        remarks = remark_columns(table, [values_from], numeric, request.roles)
        return _widen(table, frame, request, names_from, values_from, remarks.get(values_from))
    request.refuse(f"a table without {option('names_from')}", "values_from")

    reference = find_all(request.reference, table.cells.columns)
    series = find_all(request.columns, table.cells.columns) or numeric
    series += [name for name in reference if name not in series]
    if not series:
        raise InputError(f"{table.name} has no column of numbers besides the time. See {option('columns')}.")
    check_one_course(table, frame, request, [name for name in others if name not in series])
    table.left_out |= {name: reasons[name] or "not chosen" for name in table.cells if name not in series}
    for name in others if not request.columns else ():
        cells = table.cells[name]
        if reasons[name] == "text" and pd.to_numeric(cells[:1000], errors="coerce").notna().mean() > 0.1:
            table.warnings.append(
                f"{name!r} was left out as text, although some of its cells are numbers. "
                f"If it is a series, name it in {option('columns')}."
            )
    check_shape(len(frame), len(series))
    remarks = remark_columns(table, series, numeric, request.roles)
    values, sides = {}, {}
    for name in series:
        values[name], sides[name] = read_values(table, name, remarks.get(name), request.missing)
    if not request.columns and request.roles.subject is None:
        table.warnings += subject_warnings(values, frame.index)
    wide = pd.concat([pd.DataFrame(values, index=frame.index, copy=False), frame], axis=1)
    return with_limits(table, wide, by_series(request.roles.among(frame.columns), series), sides)


def _widen(
    table: Table,
    frame: pd.DataFrame,
    request: Request,
    names_from: str,
    values_from: str,
    remarks: str | None,
) -> tuple[pd.DataFrame, Roles]:
    """One column for each name. The k-th value of a series at one time goes into the k-th replicate."""
    names = table.cells[names_from]
    if (absent := is_missing(names, words={""})).any():
        raise table.error(names, absent, "the name of the series is missing.")
    names = names.map(label)
    levels = names.unique().tolist()
    series = find_all(request.columns, levels, "series") or levels
    series = list(dict.fromkeys(series + find_all(request.reference, levels, "series")))
    check_shape(1, len(series))
    check_distinct([*series, *frame.columns])
    table.left_out |= {name: "not chosen" for name in levels if name not in series}
    keep = names.isin(series).to_numpy()
    table.cells, frame, names = table.cells[keep], frame[keep], names[keep].to_numpy()
    for name in series:
        part = Table(table.cells[names == name], table.name)
        unused = [x for x in table.cells if table.left_out.get(x) in ("text", "an identifier")]
        if not unused:
            break
        check_one_course(part, frame[names == name], request, unused)
        table.warnings += [warning for warning in part.warnings if warning not in table.warnings]

    roles = by_series(request.roles.among(frame.columns), series)
    keys = [frame.index.to_numpy(), *(frame[name].to_numpy() for name in roles.labels)]
    rows = pd.Series(0, index=range(len(frame)))
    replicate = rows.groupby([*keys, names]).cumcount()
    row = rows.groupby([*keys, replicate], sort=False).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    check_shape(len(first), len(series))
    check_memory(32 * len(first) * len(series), f"Spreading {table.name} into {len(series):,} series")
    column = pd.Index(series).get_indexer(names)

    def spread(cells: np.ndarray, blank: Any = np.nan) -> pd.DataFrame:
        wide = np.full((len(first), len(series)), blank, dtype=cells.dtype)
        wide[row, column] = cells
        return pd.DataFrame(wide, frame.index[first], series)

    values, sides = read_values(table, values_from, remarks, request.missing)
    table.notes.append(f"Long layout: series are named in {names_from!r}, with values in {values_from!r}.")
    own, roles = spread_qualifiers({name: spread(frame[name].to_numpy()) for name in roles.qualifiers}, roles)
    wide = pd.concat([spread(values), frame[roles.labels].iloc[first]], axis=1).assign(**own)
    limits = {} if sides is None else {name: x.to_numpy() for name, x in spread(sides, 0).items()}
    return with_limits(table, wide, roles, limits)
