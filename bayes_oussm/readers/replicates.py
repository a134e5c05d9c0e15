"""Telling replicates from the rows of several subjects, places, depths or series."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_oussm.data.identifiers import PEOPLE, PLACES, REPLICATES, SUBJECTS, is_called, is_crossed, is_depth
from bayes_oussm.data.names import find, words
from bayes_oussm.errors import InputError
from bayes_oussm.readers.numbers import is_missing
from bayes_oussm.readers.request import Request, Table, option


def check_one_course(
    table: Table, frame: pd.DataFrame, request: Request, labels: Sequence[str], measured: Sequence[str] = ()
) -> None:
    """Refuse to take the rows of several subjects, depths or series for replicates, or warn of it.

    `labels` are the unused columns of text and identifiers. `measured` are columns of numbers that the user
    did not name. Any measurement differs between replicates, so those need more evidence.
    """
    keys = [pd.factorize(frame.index)[0]]
    if request.roles.subject is not None:
        keys.append(frame[find(request.roles.subject, frame.columns)].to_numpy())
    occasion = pd.Series(0, range(len(frame))).groupby(keys, sort=False).ngroup().to_numpy()
    repeated = bool(len(frame)) and occasion.max() + 1 < len(frame)
    places = [name for name in (*labels, *measured) if is_called(name, PLACES)]
    several = [
        name
        for name in (dict.fromkeys([*labels, *places]) if request.roles.subject is None else ())
        if (name in places or is_called(name, SUBJECTS) or set(words(name)) & SUBJECTS)
        and _has_levels(table.cells[name])
    ]
    found, doubtful = [], []
    for name in (*labels, *measured) if repeated else ():
        column = table.cells[name]
        if is_called(name, REPLICATES):
            continue
        named = name in places or is_depth(column) or (name in several and is_called(name, PEOPLE))
        differs = named and column.mask(is_missing(column)).groupby(occasion).nunique().max() > 1
        if _has_levels(column) and (differs or (name in labels and _separates(column, occasion))):
            found.append(name)
        elif (differs and is_depth(column)) or is_crossed(column.to_numpy(), occasion):
            doubtful.append(name)
    advice = (
        f"Name it with {option('subject')} if it holds subjects, or with {option('names_from')} if it names "
        f"series; keep one value with {option('where')}; "
        f"or give it to {option('exclude')} if the rows are replicates."
    )
    if found:
        name = max(found, key=lambda name: name in several)
        raise InputError(
            f"Times repeat in {table.name}, and the column {name!r} tells those rows apart. {advice}"
        )
    table.warnings += [
        f"Rows at one time were taken as replicates, although {name!r} tells them apart. {advice}"
        for name in doubtful[:3]
        if name not in several
    ]
    table.warnings += [
        f"All rows were taken as one time course, although {name!r} has several values. "
        f"If they are subjects, give {option('subject')}."
        for name in several
    ]


def _has_levels(column: pd.Series) -> bool:
    return 1 < column.nunique() <= len(column) / 2 and is_missing(column).mean() < 0.5


def _separates(column: pd.Series, occasion: np.ndarray) -> bool:
    """Whether a column tells most of the rows of a repeated time apart."""
    rows = pd.DataFrame({"occasion": occasion, "level": column.to_numpy()})
    return not is_missing(column).any() and 2 * rows.duplicated().sum() < rows["occasion"].duplicated().sum()
