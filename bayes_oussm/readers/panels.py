"""A panel in wide layout, with a row for each subject and columns for each wave, as ctsem writes it."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_oussm.data.identifiers import IDENTIFIERS, is_called
from bayes_oussm.data.limits import check_memory, check_table
from bayes_oussm.data.names import check_distinct, find, fold, listing, words
from bayes_oussm.data.time_names import is_time_name
from bayes_oussm.errors import InputError
from bayes_oussm.readers.cells import BYTES_PER_TEXT_CELL
from bayes_oussm.readers.missing_codes import blank_codes, is_coded
from bayes_oussm.readers.numbers import is_missing, to_numbers
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.times import may_be_time

# Sleep_T0, sleep_w1 and sleep.wave2 say that they number waves; sleep_1 and sleep1 do not.
_MARKED = re.compile(r"(.+?)[_. ](?:t|w|wave|time|visit)[_. ]?(\d{1,4})", re.I)
_NUMBERED = re.compile(r"(.*?[^\d_. ])[_. ]?(\d{1,4})")

type Waves = dict[str, dict[int, str]]


def stack_waves(table: Table, request: Request) -> Request | None:
    """If `table` is such a panel, give it a row for each subject and wave. Gives the request that reads it.

    The times are in columns of their own: the gaps ``dT1, dT2`` or the times ``T0, T1`` of ctsem, or those
    of a name such as ``day_1, day_2``. With ``time="header"`` the numbers of the waves will do.
    """
    waves, marked = _waves(table.cells.columns.tolist())
    asked = list(map(fold, request.time))
    if not waves or (asked and asked != ["header"] and asked[0] not in map(fold, waves)) or len(asked) > 1:
        return None
    own = [stem for stem in waves if marked and fold(stem) in ("dt", "t")]
    clocks = [x for x in waves if [fold(x)] == asked] or own or [x for x in waves if is_time_name(x)]
    if len(clocks) == len(waves) or not (clocks or marked):
        return None
    stacked = {name for columns in waves.values() for name in columns.values()}
    labels = [name for name in table.cells if name not in stacked]
    if set(asked) & set(map(fold, labels)) or set(map(fold, request.columns)) & set(map(fold, stacked)):
        return None
    if not asked and "dt" not in map(fold, own) and any(may_be_time(table, name) for name in labels):
        return None
    if len(clocks) > 1 or not (clocks or asked):
        raise InputError(
            f"{table.name} is a panel in wide layout. Name its times with {option('time')}: "
            + (f"{listing(clocks, 'or')}." if clocks else "header, if its waves are equally far apart.")
        )
    request.refuse("a panel in wide layout", "names_from", "values_from")
    request = blank_codes(table, request)
    return _stack(table, request, waves, labels, clocks[0] if clocks else None)


def _waves(names: list[str]) -> tuple[Waves, bool]:
    """The columns of each measure by their wave, and whether their names say that they are waves."""
    waves: Waves = {}
    marked = set()
    for name in names:
        if found := _MARKED.fullmatch(name) or _NUMBERED.fullmatch(name):
            waves.setdefault(found[1], {})[int(found[2])] = name
            marked |= {found[1]} if found.re is _MARKED else set()
    said = any(len(waves[stem]) > 1 for stem in marked)
    # Two waves have one gap. Beside Sleep_T0, ctsem's TI1 and TI2 are two traits and no waves.
    return {
        stem: columns
        for stem, columns in waves.items()
        if (stem in marked or fold(stem) == "dt" if said else False)
        or (len(columns) > 1 and (not said or fold(stem) == "t" or is_time_name(stem)))
    }, said


def _stack(table: Table, request: Request, waves: Waves, labels: list[str], clock: str | None) -> Request:
    cells = table.cells
    numbers = sorted({wave for columns in waves.values() for wave in columns})
    n_rows, width = len(cells) * len(numbers), len(labels) + len(waves) + 2
    check_table(n_rows, width, table.name)
    check_memory(2 * n_rows * width * BYTES_PER_TEXT_CELL, f"Stacking the waves of {table.name}")

    def stacked(columns: dict[int, str]) -> pd.api.extensions.ExtensionArray:
        block = cells[list(columns.values())].set_axis(list(columns), axis=1).reindex(columns=numbers)
        column = pd.Series(block.to_numpy().ravel())
        return (column if column.dtype.kind in "iufM" else column.astype(str).fillna("")).array

    measures = {stem: stacked(columns) for stem, columns in waves.items() if stem != clock}
    time = "time" if clock is None or fold(clock) in ("dt", "t") else clock
    if clock is None:
        times = pd.array(np.tile(numbers, len(cells)), dtype=float)
    elif fold(clock) == "dt":
        times = pd.array(_added_up(table, request, waves[clock], numbers).ravel(), dtype=float)
    else:
        times = stacked(waves[clock])
    subject = _subject(table, request, labels)
    numbered = {} if subject in labels else {subject: np.repeat(np.arange(1, len(cells) + 1), len(numbers))}
    check_distinct([*labels, *numbered, time, *measures])
    long = cells[labels].iloc[np.repeat(np.arange(len(cells)), len(numbers))]
    long = long.set_axis([f"{line}, wave {wave}" for line in cells.index for wave in numbers])
    long = long.assign(**numbered, **{time: times}, **measures)
    # ctsem pads a short record with empty waves, a token gap apart.
    table.cells = long[~np.all([is_missing(long[stem], request.missing) for stem in measures], axis=0)]
    used = set(map(fold, [subject, *request.roles.columns, *request.columns, *request.where]))
    table.left_out |= {name: "the same in every wave" for name in labels if fold(name) not in used}
    source = "the numbers of the waves" if clock is None else listing(list(waves[clock].values()), most=3)
    table.notes.append(f"Wide layout: each row is a subject with {len(numbers)} waves, timed by {source}.")
    return replace(request, time=[time], roles=replace(request.roles, subject=subject))


def _added_up(table: Table, request: Request, gaps: dict[int, str], numbers: list[int]) -> np.ndarray:
    """Each subject's times from zero. A gap has the number of the wave that it leads to."""
    if list(map(int, sorted(gaps))) != numbers[1:]:
        raise InputError(
            f"{table.name} has the waves {numbers[0]} to {numbers[-1]}, so it needs a gap before each "
            f"but the first. It has {listing(list(gaps.values()), most=4)}."
        )
    steps = [np.zeros(len(table.cells))]
    for wave in numbers[1:]:
        column = table.cells[gaps[wave]]
        steps.append(to_numbers(table, column.mask(is_coded(table, gaps[wave], request.missing))))
        if (negative := steps[-1] < 0).any():
            raise table.error(column, negative, "the gap {} is negative.")
    return np.cumsum(steps, axis=0).T.round(10)


def _subject(table: Table, request: Request, labels: list[str]) -> str:
    """The column that names the rows, or a name for their numbers."""
    if request.roles.subject is not None:
        return find(request.roles.subject, labels)
    named = [x for x in labels if is_called(x, IDENTIFIERS) or words(x)[-1:] == ["id"] or x in table.unnamed]
    apart = (x for x in named if table.cells[x].is_unique and not is_missing(table.cells[x]).any())
    return next(apart, "row" if "subject" in map(fold, labels) else "subject")
