"""What the name of a column says about the time that it holds."""

from __future__ import annotations

from bayes_oussm.data.names import words

_PARTS = {
    "year": "year years yr yyyy yy jahr année annee año ano anno jaar год 年",
    "month": "month months mon mo mm monat mois mes mês mese maand месяц 月",
    "day": "day days dy dd tag jour día dia giorno dag день 日",
    "day of year": "doy yday dayofyear",
    "hour": "hour hours hh stunde heure",
    "minute": "minute minutes",
    "second": "second seconds",
}
_PART = {word: part for part, names in _PARTS.items() for word in names.split()} | {
    "day of year": "day of year"
}
DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha", "дата", "日期", "日付", "날짜"}
_TIME_WORDS = DATE_WORDS | {"time", "times", "timepoint", "week", "weeks", "zeit", "temps", "время", "时间"}
_TIME_WORDS |= set(_PART) - {"mo", "mm", "mon", "dd", "dy", "yy", "hh", "yr", "tag"}
_QUALIFIERS = {"sample", "sampling", "collection", "study", "experiment", "elapsed", "decimal", "point", "in"}
_QUALIFIERS |= {
    "observation",
    "obs",
    "utc",
    "local",
    "unix",
    "julian",
    "of",
    "s",
    "sec",
    "min",
    "h",
    "d",
    "ms",
}


def is_time_name(name: str) -> bool:
    """Whether a name means a time: ``time (h)`` and ``days_since_start`` do, ``day length`` does not."""
    parts = words(name)
    if parts[:1] and parts[0] in _TIME_WORDS and parts[1:2] in (["since"], ["after"], ["post"], ["from"]):
        return True
    return bool(_TIME_WORDS & set(parts)) and set(parts) <= _TIME_WORDS | _QUALIFIERS


def calendar_part(name: str) -> str | None:
    """The part of a date, such as ``"month"``, that a name means."""
    return _PART.get(" ".join(words(name)))
