"""The table of events: what was done to the system, when, how much, and to whom."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import ages_in, is_age_name
from bayes_oussm.data.clock import SECONDS, unit_in_name
from bayes_oussm.data.describe import event_name
from bayes_oussm.data.names import find, fold, label, listing, spelling, words
from bayes_oussm.data.samples import Samples
from bayes_oussm.errors import InputError
from bayes_oussm.readers.dates import looks_like_dates
from bayes_oussm.readers.numbers import NO_LABEL, is_missing, is_numeric, to_numbers
from bayes_oussm.readers.request import Request, Table
from bayes_oussm.readers.side_tables import SideTable, side_table, typed_or_text
from bayes_oussm.readers.times import is_row_number, read_times

type Events = SideTable

MAX_EVENTS = 1_000_000
MAX_NAME_LENGTH = 200

# The words by which a heading, such as "Start date", is known. A bare "time" or "day" is the start.
_HEADINGS = {
    "name": {"name", "event", "treatment", "perturbation"},
    "start": {"start", "begin", "from", "onset"},
    "end": {"end", "stop", "to", "until", "finish"},
    "dose": {"dose", "amount"},
    "subject": {"subject"},
    "lasting": {"lasting"},
}
_ANSWERS = dict.fromkeys(("true", "t", "yes", "y", "1"), True)
_ANSWERS |= dict.fromkeys(("false", "f", "no", "n", "0"), False)


def read_events(source: Events, data: Samples, *, date_format: str | None = None) -> pd.DataFrame:
    """Checked events on the clock of `data`.

    Parameters
    ----------
    source : DataFrame, path or open file
        A row for each event, with `name`, `start` and optionally `end`, `dose`, `subject` and `lasting`.
    data : Observations
    date_format : str, optional
        As for `bayes_oussm.read`.

    Returns
    -------
    DataFrame
        With those six columns, and times of the kind of ``data.index``. What was not given is missing: the
        `end` of a pulse, the `subject` of an event for all, a `dose`, and `lasting`. It can be read again.
    """
    table = _table(source, date_format)
    if len(table.cells) > MAX_EVENTS:
        raise InputError(f"There are {len(table.cells):,} events, past the limit of {MAX_EVENTS:,}.")
    cells = _columns(table, data)
    names = _names(table, cells["name"])
    start, end = _times(table, cells, names, data, Request(date_format=date_format))
    events = pd.DataFrame({"name": names, "start": start, "end": end.where(end != start)})
    events["dose"] = _doses(table, cells["dose"], names)
    events["subject"] = _subjects(cells["subject"], names, data)
    events["lasting"] = _lasting(table, cells["lasting"])
    for bad, problem in (
        (end > start if data.ages else end < start, "ends before it starts"),
        (events.duplicated(), "is listed twice. For a double dose, give the dose"),
    ):
        if bad.any():
            raise InputError(f"{event_name(events, int(bad.argmax()))} {problem}.")
    events.attrs["time_unit"] = str(data.ages) if data.ages else data.time_unit
    return events


def _table(source: Events, date_format: str | None) -> Table:
    table = side_table(source, "events", date_format)
    # A table that was read before knows its unit.
    if isinstance(source, pd.DataFrame) and (unit := source.attrs.get("time_unit")):
        table.cells = table.cells.rename(columns={name: f"{name} ({unit})" for name in ("start", "end")})
    return table


def _role(heading: str, data: Samples) -> str | None:
    if data.source.subject is not None and fold(heading) == fold(data.source.subject):
        return "subject"
    parts = words(heading)
    roles = [role for role, known in _HEADINGS.items() if known & set(parts)]
    # "Event start" and "subject name" are no names of events, and nor is "treatment notes".
    roles = [role for role in roles if role != "name" or set(parts) <= _HEADINGS["name"] | {"type"}]
    return roles[0] if len(roles) == 1 else None


def _columns(table: Table, data: Samples) -> dict[str, pd.Series]:
    """The column in each role, blank where there is none."""
    headings = [name for name in table.cells if not is_row_number(table, name)]
    roles = {name: _role(name, data) for name in headings}
    if "start" not in roles.values():
        timed = {"time", "date", *["age"] * (data.ages is not None)}
        roles |= {
            name: "start"
            for name, role in roles.items()
            if role is None and (unit_in_name(name) or is_age_name(name) or timed & set(words(name)))
        }
    found = {}
    for role in _HEADINGS:
        rivals = [name for name in headings if roles[name] == role]
        rivals = [name for name in rivals if fold(name) == role] or rivals
        if len(rivals) > 1:
            raise InputError(f"The events' {role} could be {listing(rivals, 'or')}. Call one just {role!r}.")
        if not rivals and role in ("name", "start"):
            raise InputError(f"The events need a column {role!r}. They have {listing(headings)}.")
        found[role] = table.cells[rivals[0]] if rivals else pd.Series("", table.cells.index, name=role)
    # Remarks may stay. Numbers, dates or subjects under another heading were probably meant to count.
    for name, column in (
        table.cells[headings].drop(columns=[x.name for x in found.values()], errors="ignore").items()
    ):
        given = column[~is_missing(column)]
        if len(given) and (is_numeric(given) or looks_like_dates(given) or given.isin(data.subjects).all()):
            raise InputError(
                f"The events have a column {name!r}, which is none of {listing(list(_HEADINGS), 'or')}. "
                "Rename it, or leave it out."
            )
    return found


def _names(table: Table, column: pd.Series) -> np.ndarray:
    if (absent := is_missing(column, words=NO_LABEL)).any():
        raise table.error(column, absent, "the event has no name.")
    names = column.map(label)
    if (long := names.str.len() > MAX_NAME_LENGTH).any():
        raise table.error(column, long, f"{{}} is past the limit of {MAX_NAME_LENGTH} characters.")
    spellings: dict[str, str] = {}
    for name in names.unique():
        if (other := spellings.setdefault(spelling(name), name)) != name:
            raise InputError(
                f"The events {other!r} and {name!r} differ only in case, spacing or punctuation. Use one."
            )
    return names.to_numpy()


def _times(
    table: Table, cells: dict[str, pd.Series], names: np.ndarray, data: Samples, request: Request
) -> tuple[pd.Series, pd.Series]:
    """Starts and ends, read as one column so that day and month have one order in both."""
    start = cells["start"]
    if (absent := is_missing(start)).any():
        raise table.error(start, absent, f"the event {names[absent.argmax()]!r} has no start.")
    ended = ~is_missing(cells["end"])
    both = pd.concat([start, cells["end"][ended]]) if ended.any() else start
    both = typed_or_text(both).rename("start or end" if ended.any() else start.name)
    try:
        if data.index.dtype.kind == "f" and is_numeric(both) and not looks_like_dates(both):
            numbers = to_numbers(table, both, advice="The data's times are numbers.")
            headings = [start.name, cells["end"].name if ended.any() else start.name]
            index = pd.Index(_in_unit(numbers, headings, data))
        else:
            joined = Table(both.to_frame(), table.name, table.separator, table.decimal)
            index = read_times(joined, [both.name], request)
        times = pd.Series(data.as_index(index))
    except InputError as error:
        raise InputError(
            f"The times of {listing(list(dict.fromkeys(names)))} cannot be put on the data's clock. {error}"
        ) from None
    ends = times[len(start) :].set_axis(np.flatnonzero(ended))
    return times[: len(start)], ends.reindex(range(len(start)))


def _in_unit(numbers: np.ndarray, headings: list[str], data: Samples) -> np.ndarray:
    """Numbers in the data's unit, from the one that their headings state."""
    stated = {ages for ages in map(ages_in, headings) if ages}
    units = {unit for unit in map(unit_in_name, headings) if unit}
    if len(stated) > 1 or len(units) > 1:
        raise InputError(f"{listing(headings)} are in different units.")
    if data.ages is not None:
        return data.ages.convert(numbers, stated.pop().label if stated else " ".join(dict.fromkeys(headings)))
    if stated:
        raise InputError(f"They are ages in {stated.pop()}, but the data's times run forwards.")
    converted = [note for note in data.source.notes if note.startswith("Times were converted")]
    if converted and not units:
        raise InputError(
            f"{converted[-1]} So state the events' unit, in a heading such as 'start ({data.time_unit}s)'."
        )
    if not units or data.time_unit is None or units == {data.time_unit}:
        return numbers
    return numbers * SECONDS[units.pop()] / SECONDS[data.time_unit]


def _doses(table: Table, column: pd.Series, names: np.ndarray) -> np.ndarray:
    doses = to_numbers(table, column, advice="A dose has no unit.")
    blank = np.isnan(doses)
    if (partly := blank & np.isin(names, list(set(names[~blank])))).any():
        raise table.error(column, partly, f"{names[partly.argmax()]!r} has a dose elsewhere, but none here.")
    if (extreme := (doses != 0) & ((np.abs(doses) < 1e-60) | (np.abs(doses) > 1e60))).any():
        raise table.error(column, extreme, "the dose {} is too extreme to square. Rescale it.")
    return doses


def _subjects(column: pd.Series, names: np.ndarray, data: Samples) -> pd.Series:
    subjects = data.subjects
    given = pd.Series(column.map(label).to_numpy(), dtype=str).mask(is_missing(column, words=NO_LABEL))
    spelt = {subject: subject for subject in subjects}
    for row, subject in given[given.notna() & ~given.isin(subjects)].drop_duplicates().items():
        whose = f"The event {names[row]!r} is for the subject {subject!r}."
        if not subjects:
            raise InputError(f"{whose} The data have no subjects: name them with --subject (subject=).")
        try:
            # A column of whole numbers with blanks is often written as 1.0, 2.0.
            spelt[subject] = find(subject.removesuffix(".0"), subjects, "subject")
        except InputError as error:
            raise InputError(f"{whose} {error} Leave it blank for an event that all have.") from None
    return given.map(spelt).astype(str)


def _lasting(table: Table, column: pd.Series) -> pd.api.extensions.ExtensionArray:
    answers = column.map(lambda cell: _ANSWERS.get(fold(label(cell)).removesuffix(".0")))
    if (bad := answers.isna().to_numpy() & ~is_missing(column)).any():
        raise table.error(column, bad, "{} is neither true nor false.")
    return answers.astype("boolean").array
