"""Dates as people write them. The order of day and month is settled over the whole column."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import time_index
from bayes_oussm.data.coded_times import week_starts
from bayes_oussm.data.identifiers import IDENTIFIERS, is_called
from bayes_oussm.data.names import words
from bayes_oussm.data.time_names import speaks_of_time
from bayes_oussm.errors import InputError
from bayes_oussm.readers.request import Table, option

# English, German, French, Spanish, Italian, Portuguese and Dutch. A word may be cut short.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|de|of|at)\b|[年月日년월일]"
)
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|\b)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(z\b|(?:utc|gmt)?\s*[+-]\d\d(?::?\d\d)?|[a-z]{3,4}$|utc|gmt)?"
)
_ISO = (
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?:Z|[+-][0-9:]{2,5})?)?"
)
# Hours east of Greenwich. Abbreviations with several meanings in wide use, such as CST and IST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "jst": 9, "aest": 10, "aedt": 11}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ORDERS = ("dmy", "mdy", "ymd")
# With any sign, bracket or unit, and thousands in groups: 1,234.5 and (2010.5) are no dates.
_NUMBER = re.compile(r"\W*(?:[\d ]*|\d{1,3}(?:[,.'’\s]\d{3})+)[.,]?\d*(?:e\W?\d+)?\W*", re.I)
_WEEK = r"^(\d{4})[-/ _.]?(?:[Ww]|KW|wk) ?(\d\d?)(?:-([1-7]))?$"
_BARE_WEEK = r"^(\d{4})[-/ _.]?(\d\d?)()$"


def month_number(word: str) -> int | None:
    """The month that a name or its abbreviation means."""
    word = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode().rstrip(".")
    found = [i for i, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def _fields(cell: str) -> tuple[dict[str, tuple[int, int, int]], float, float] | None:
    """Year, month and day under each order that fits the cell; seconds into the day; the zone's offset."""
    cell = unicodedata.normalize("NFKC", cell[:80]).lower()
    seconds, offset = 0.0, np.nan
    if clock := _CLOCK.search(cell):
        hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
        if hour > (12 if clock[4] else 24) or minute > 59 or second >= 61:
            return None
        hour = hour % 12 + 12 * (clock[4] == "p") if clock[4] else hour
        seconds = 3600 * hour + 60 * minute + second
        if clock[5] in _ZONES:
            offset = 3600 * _ZONES[clock[5]]
        elif clock[5] and clock[5].isalpha():
            return None
        elif clock[5]:
            digits = re.sub(r"\D", "", clock[5]).ljust(4, "0")
            offset = (-1 if "-" in clock[5] else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
        cell = f"{cell[: clock.start()]} {cell[clock.end() :]}"
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", _ORDINAL.sub("", cell)))
    orders = dict(zip(ORDERS, ORDERS, strict=True))
    if len(parts) == 1 and re.fullmatch(r"\d{8}", parts[0]):
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    elif quarter := re.fullmatch(r"(\d{4}) q ([1-4])|q ([1-4]) (\d{4})", " ".join(parts)):
        parts = [quarter[1] or quarter[4], str(3 * int(quarter[2] or quarter[3]) - 2), "1"]
    elif (
        len(parts) == 2
        and not re.match(r"(?:0\d|1[0-6])\d\d_", cell)
        and any(re.fullmatch(r"\d{4}", part) for part in parts)
    ):
        parts = [*(parts if re.fullmatch(r"\d{4}", parts[0]) else parts[::-1]), "1"]
    if len(parts) != 3:
        return None
    if re.fullmatch(r"\d{4}", parts[0]):  # Nobody writes the year, the day and then the month.
        orders = dict.fromkeys(ORDERS, "ymd")
    elif not parts[1].isdecimal():  # Nor 24-Jan-05 for the year 2024.
        orders = dict.fromkeys(ORDERS[:2], "dmy")
    readings = {}
    for name, order in orders.items():
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        number = int(month) if month.isdecimal() else month_number(month)
        if (
            year.isdecimal()
            and len(year) in (2, 4)
            and day.isdecimal()
            and len(day) < 3
            and 0 < (number or 0) < 13
        ):
            readings[name] = (int(year), number or 0, int(day))
    return (readings, seconds, offset) if readings else None


def looks_like_dates(column: pd.Series) -> bool:
    """Whether most of a sample of the cells are written like dates."""
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    cells = column[column != ""]
    sample = cells.iloc[:: len(cells) // 20 + 1].tolist()
    named = speaks_of_time(column.name)
    labels = not named and is_called(str(column.name), IDENTIFIERS)
    return 2 * sum(_is_date(cell, named, labels) for cell in sample) > len(sample)


def _is_date(cell: str, named: bool, labels: bool) -> bool:
    """Names of samples such as 1101_3 and 2-4-11 can be read as dates, so a date must be a usual one."""
    if _NUMBER.fullmatch(cell):
        return False
    if re.match(_WEEK, cell):
        return True
    if (found := _fields(cell)) is None:
        return False
    if named or ":" in cell or re.fullmatch(_ISO, cell):
        return True
    year = next(iter(found[0].values()))[0]
    if re.search(r"\d_\d|^\d{4}\W\d$", cell) or not (year < 100 or 1700 <= year <= 2200):
        return False
    return not labels or bool(re.search(r"[^\W\d_]{3}|/", cell) or (year > 99 and len(words(cell)) == 3))


def parse_weeks(table: Table, column: pd.Series, date_format: str | None) -> pd.Index | None:
    """Weeks such as 2024-W05; also 2024-05, where the column's name or the format says so. Else None."""
    said = set(words(column.name))
    declared = re.fullmatch(r"%[GY]\W?W?%V", date_format or "")
    if date_format is not None and not declared:
        return None
    weekly = declared or said & {"week", "wk", "yearweek", "isoweek", "epiweek"}
    first = str(column.iloc[0])
    pattern = _BARE_WEEK if weekly and re.match(_BARE_WEEK, first) else _WEEK
    if not declared and (_NUMBER.fullmatch(first) or not re.match(pattern, first)):
        return None
    year, week, day = column.astype(str).str.extract(pattern).apply(pd.to_numeric).to_numpy(dtype=float).T
    if (bad := ~(week <= 53)).any():
        raise table.error(column, bad, "{} is not a year and a week, such as 2024-W05.")
    starts = week_starts(year.astype(int), week.astype(int), said)
    return starts + (np.nan_to_num(day, nan=1) - 1).astype("m8[D]")


def full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years in the century that makes the series shortest and ends it between 1950 and 2049."""
    short = np.unique(years[years < 100])
    if not short.size:
        return years
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    return np.where(years < 100, (2000 if last < 50 else 1900) + years - 100 * (years > last), years)


def calendar_dates(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from integers, NaT where there is no such day."""
    months = ((full_years(year) - 1970) * 12 + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    real = (month >= 1) & (month <= 12) & (dates.astype("M8[M]") == months) & (year >= 0) & (year <= 9999)
    return np.where(real, dates, np.datetime64("NaT", "D")).astype("M8[us]")


def parse_dates(table: Table, column: pd.Series, date_format: str | None) -> pd.Index:
    """A column of text as dates. `date_format` is one of `ORDERS` or a strptime format."""
    if date_format is not None and date_format not in ORDERS:
        return _by_format(table, column, date_format)
    if column.str.fullmatch(_ISO).all():
        try:
            return time_index(column)
        except InputError:
            pass  # The general path names the line.
    codes, cells = pd.factorize(column)
    parsed = [_fields(cell) or ({}, 0.0, np.nan) for cell in cells]
    readings = {}
    for order in [date_format] if date_format else ORDERS:
        fields = np.array([found.get(order, (2000, 0, 0)) for found, _, _ in parsed])
        readings[order] = calendar_dates(*fields.T)[codes]
    order = _choose(table, column, readings)
    if any(found[order][0] < 100 for found, _, _ in parsed):
        note_century(table, readings[order])
    seconds, offsets = (np.array([entry[i] for entry in parsed])[codes] for i in (1, 2))
    zoned = ~np.isnan(offsets)
    if zoned.any() and not zoned.all():
        raise table.error(column, ~zoned, "{} has no time zone, but other times have one.")
    shift = np.round((seconds - np.nan_to_num(offsets)) * 1e6).astype("m8[us]")
    return pd.DatetimeIndex(readings[order] + shift, tz="UTC" if zoned.any() else None)


def note_century(table: Table, dates: np.ndarray) -> None:
    """Say which years two digits were taken for."""
    first, last = (str(date.astype("M8[Y]")) for date in (dates.min(), dates.max()))
    table.notes.append(f"Two-digit years were read as {first} to {last}.")


def _choose(table: Table, column: pd.Series, readings: dict[str, np.ndarray]) -> str:
    valid = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not valid:
        order = min(readings, key=lambda order: np.isnat(readings[order]).sum())
        raise table.error(
            column,
            np.isnat(readings[order]),
            f"{{}} is not a date like the others. For an unusual spelling give {option('date_format')}, "
            "such as '%d.%m.%Y %H:%M'.",
        )
    # Taking the days of 21/10/08 for years spreads a series over decades.
    spans = {order: np.ptp(dates.astype("M8[D]").astype(int)) for order, dates in valid.items()}
    year_last = [order for order in valid if order != "ymd"]
    if year_last and "ymd" in valid:
        shortest = min(spans[order] for order in year_last)
        if spans["ymd"] > 2 * shortest:
            del valid["ymd"]
        elif shortest > 10 * spans["ymd"]:
            valid = {"ymd": valid["ymd"]}
    first, *others = valid
    for other in others:
        if (differ := valid[first] != valid[other]).any():
            one, two = (valid[order][differ.argmax()].astype("M8[D]") for order in (first, other))
            problem = f"{{}} may be {one} or {two}, and no other row settles it."
            raise table.error(column, differ, f"{problem} Give {option('date_format')}: {first} or {other}.")
    if not others and len(readings) > 1:
        order = ", ".join({"d": "day", "m": "month", "y": "year"}[letter] for letter in first)
        table.notes.append(f"Dates were read as {order}.")
    return first


def _by_format(table: Table, column: pd.Series, date_format: str) -> pd.Index:
    if "%" not in date_format:
        raise InputError(
            f"{option('date_format')} must be dmy, mdy, ymd, unix, excel, number, "
            "or a format such as '%d.%m.%Y'."
        )
    if re.search("%[UW]", date_format) and not re.search("%[aAuw]", date_format):
        # strptime ignores a week that comes without a weekday.
        return _by_format(table, column + (" 0" if "%U" in date_format else " 1"), f"{date_format} %w")
    if re.fullmatch(r"(%[dmyY]){3}", date_format):  # A spreadsheet drops the leading zero of 010224.
        column = column.str.zfill(8 if "%Y" in date_format else 6)
    try:
        dates = pd.to_datetime(column, format=date_format, errors="coerce", utc="%z" in date_format.lower())
    except (ValueError, re.error) as error:
        raise InputError(f"{option('date_format')} cannot be used: {error}") from error
    if dates.isna().any():
        raise table.error(column, dates.isna(), f"{{}} does not fit the format {date_format!r}.")
    if "%y" in date_format:  # strptime would put 68 a century after 69.
        day = calendar_dates(
            *(x.to_numpy(dtype=int) for x in (dates.dt.year % 100, dates.dt.month, dates.dt.day))
        )
        note_century(table, day)
        return pd.DatetimeIndex(day + (dates - dates.dt.normalize()).to_numpy(), tz=dates.dt.tz)
    return pd.DatetimeIndex(dates)
