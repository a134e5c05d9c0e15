"""Finding columns by name, and writing names in messages."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError

_WORD = re.compile(r"[^\W\d_]+|\d+")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])(?!(?<=Do)Y)")  # DoY is one word.


def fold(name: object) -> str:
    """A name without its case, padding and choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def spelling(name: object) -> str:
    """What is the same for a name however it is typed: ``Drug A``, ``drug_a`` and ``drug a.``."""
    text = fold(name).strip(" .,;:'\"`‘’“”")
    return re.sub(r"(?<=[^\W\d_])[ _.-]+(?=[^\W\d_])|(?<=[^\W\d_])[ _]+(?=\d)", "", text) or fold(name)


def words(name: object) -> list[str]:
    """The words of a name such as ``SampleDate`` or ``time (days)``, in lower case."""
    return _WORD.findall(fold(_HUMP.sub(" ", str(name))))


def find(name: object, among: Iterable[str], what: str = "column") -> str:
    """The entry of `among` that `name` means: itself, or the only one that differs in case or padding."""
    among = list(among)
    if str(name) in among:
        return str(name)
    alike = [entry for entry in among if fold(entry) == fold(name)]
    # The first name of a header may or may not be given with the comment mark before it.
    alike = alike or [entry for entry in among if fold(entry).lstrip("#% ") == fold(name).lstrip("#% ") != ""]
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise InputError(f"The {what} {str(name)!r} could be any of {listing(alike)}. Give its exact name.")
    close = difflib.get_close_matches(str(name), among[:5000], n=3)
    hint = f"Did you mean {listing(close, 'or')}?" if close else f"Choose from {listing(among, 'or')}."
    raise InputError(f"There is no {what} {str(name)!r}. {hint if among else ''}".strip())


def find_all(names: object, among: Iterable[str], what: str = "column") -> list[str]:
    """`find` for one name or several, none of which may come twice."""
    among = list(among)
    found = [find(name, among, what) for name in as_list(names)]
    check_distinct(found, what)
    return found


def as_list(names: Any) -> list[Any]:
    """None, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


def check_distinct(names: Iterable[str], what: str = "column") -> None:
    """Refuse a name that comes twice."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"The {what} name {name!r} comes {count} times. Each needs a name of its own.")


def label(value: object) -> str:
    """A subject, level or coordinate as text, the same for 3 and 3.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).strip()


def listing(names: Sequence[object], last: str = "and", most: int = 12) -> str:
    """Quoted names for a message, cut short when there are many."""
    shown = [repr(str(name)[:120]) for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most} more")
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)
