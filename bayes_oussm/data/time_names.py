"""What the name of a column says about the time that it holds."""

from __future__ import annotations

import re
from collections.abc import Iterable

from bayes_oussm.data.names import words

_PARTS = {
    "year": "year years yr yyyy yy jahr année annee año ano anno jaar год 年",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month months mon mo mm monat mois mes mês mese maand месяц 月",
    "week": "week weeks wk ww isoweek epiweek woche kw semaine semana",
    "day": "day days dy dd tag jour día dia giorno dag день 日",
    "day of year": "doy yday dayofyear",
    "hour": "hour hours hh stunde heure",
    "minute": "minute minutes",
    "second": "second seconds",
}
_PART = {word: part for part, names in _PARTS.items() for word in names.split()}
_PART |= {"day of year": "day of year", "week of year": "week", "iso week": "week", "epi week": "week"}
# These also stand for measurements, so they are parts of a date only straight after the next larger part.
_AFTER = {
    "year": dict.fromkeys(("m", "mn", "mth", "mnth"), "month")
    | dict.fromkeys(("julian", "julian day", "jday", "jd"), "day of year"),
    "month": dict.fromkeys(("d", "da"), "day"),
    "day": dict.fromkeys(("h", "hr"), "hour"),
    "day of year": dict.fromkeys(("h", "hr"), "hour"),
    "hour": dict.fromkeys(("m", "mm", "mn", "mi", "min"), "minute"),
    "minute": dict.fromkeys(("s", "ss", "sec"), "second"),
}
_SHORT = {"mo", "mm", "mon", "dd", "dy", "yy", "hh", "yr", "tag", "wk", "ww", "kw", "qtr"}
DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha", "дата", "日期", "日付", "날짜"}
_TIME_WORDS = DATE_WORDS | {"time", "times", "timepoint", "zeit", "temps", "время", "时间"}
_TIME_WORDS |= set(_PART) - _SHORT | {"yearweek", "yearmonth", "yyyyww", "yyyymm", "yyyymmdd"}
_QUALIFIERS = {"sample", "sampling", "collection", "study", "experiment", "elapsed", "decimal", "point", "in"}
_QUALIFIERS |= {"observation", "obs", "utc", "local", "unix", "julian", "of", "iso", "epi", "no", "nr"}
_QUALIFIERS |= {"s", "sec", "min", "h", "d", "ms", "epoch"}


def time_words(name: object) -> list[str]:
    """The words of a name, also where they run together as in ``dayno`` and ``unixtime``."""
    joined = r"\b(day|week)(no|nr|num|number)\b|\b(unix|epoch|posix)(time|timestamp)\b"
    return re.sub(joined, lambda found: found[1] or f"unix {found[4]}", " ".join(words(name))).split()


def is_time_name(name: str) -> bool:
    """Whether a name means a time: ``time (h)`` and ``days_since_start`` do, ``day length`` does not."""
    parts = time_words(name)
    if parts[:1] and parts[0] in _TIME_WORDS and parts[1:2] in (["since"], ["after"], ["post"], ["from"]):
        return True
    return bool(_TIME_WORDS & set(parts)) and set(parts) <= _TIME_WORDS | _QUALIFIERS


def speaks_of_time(name: object) -> bool:
    """Whether any word of a name is one for time, as in ``date of visit``."""
    return bool(_TIME_WORDS & set(time_words(name)))


def calendar_part(name: str) -> str | None:
    """The part of a date, such as ``"month"``, that a name means on its own."""
    return _PART.get(" ".join(words(name)))


def calendar_parts(names: Iterable[str]) -> dict[str, str]:
    """The column for each part of a date, among columns in this order: ``mm`` after ``hh`` is the minute."""
    parts: dict[str, str] = {}
    before = ""
    spelt = [(name, " ".join(words(name))) for name in names]
    for name, word in spelt:
        least = word == "min" and "max" in dict(spelt).values()
        before = (None if least else _AFTER.get(before, {}).get(word)) or calendar_part(name) or ""
        if before and (before not in parts or (is_time_name(name) and not is_time_name(parts[before]))):
            parts[before] = name
    return parts
