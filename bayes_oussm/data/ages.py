"""Ages: times that count backwards, such as years before present, and the names that declare them."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import SECONDS, unit_in_name
from bayes_oussm.data.coded_times import Reading
from bayes_oussm.data.names import fold, words
from bayes_oussm.errors import InputError

# The astronomical year at age zero. There is no year 0 between 1 BCE and 1 CE.
_ORIGINS = {"BP": 1950.0, "b2k": 2000.0, "BCE": 1.0}
_SYMBOLS = {"year": "yr", "kyr": "ka", "Myr": "Ma", "Gyr": "Ga"}
_SPELLINGS = {
    r"\bb 2 k\b|\bbefore (?:ad |ce )?2000\b": " btwok ",
    r"\b(cal|age)?([kmg]?(?:a|y|yrs?|years?))?b 2 k\b": r"\1 \2 btwok",
    r"\bb p\b|\bbefore (?:the )?(?:present|(?:ad |ce )?1950)\b": "bp",
    r"\b(cal|age)?([kmg]?(?:a|y|yrs?|years?))?bp\b": r"\1 \2 bp",
    r"\b([kmg])ya\b": r"\1yr ago",
    r"\bage([km](?:a|yrs?))\b": r"age \1",
    r"\b([kmg]) (?:y|yrs?|years?)\b": r"\1yr",
    r"\b14 c\b|\bc 14\b": "radiocarbon",
    r"\bb c\b": "bc",
}
_MULTIPLES = {
    "kyr": r"ka|ky|kyrs?|kyears?|kiloyears?|thousands?|millennia",
    "Myr": r"ma|my|myrs?|myears?|millions?",
    "Gyr": r"gyrs?|billions?",
}
_POWER = re.compile(
    r"(?<![^\W_x])(?:10(?:\^|\*\*)?([2-9])|1e\+?0?([2-9])|1(0{2,9}))[ _]?(?:a|y|yrs?|years?)\b"
)
_VOCABULARY = re.compile(
    "|".join(
        [*_MULTIPLES.values(), "ga|time|t|cal|calendar|years?|yrs?|y|a|of|in|ago|bp|btwok|bce?|radiocarbon"]
    )
)
_SPREAD = {"error", "err", "sd", "se", "sigma", "uncertainty", "unc", "min", "max", "lower", "upper", "mce"}
_OLDEST_PERSON = 130
_DECLARE = "--ages (ages=), as 'yr BP', 'ka b2k' or 'Ma'"
_DENY = "--ages no (ages=False)"


@dataclass(frozen=True)
class Ages:
    """What the numbers of an index count, where a larger one is earlier.

    Attributes
    ----------
    unit : str or None
        "year", "kyr", "Myr", "Gyr" or a shorter unit of time; None where it is unknown.
    origin : {"BP", "b2k", "BCE"} or None
        Before 1950, before 2000, before the common era, or just "ago".
    """

    unit: str | None = "year"
    origin: str | None = None

    def __str__(self) -> str:
        """As it follows a number: ``ka BP``, ``Ma``, ``days ago``."""
        symbol = _SYMBOLS.get(self.unit or "", f"{self.unit or 'unit'}s")
        bare = self.origin is None and symbol in ("ka", "Ma", "Ga")
        return symbol if bare else f"{symbol} {self.origin or 'ago'}"

    @property
    def label(self) -> str:
        """The heading of an axis or a column, such as ``age (ka BP)``. It is read back as these ages."""
        return f"age ({self})"

    def elapsed(self, ages: np.ndarray, unit: str | None) -> np.ndarray:
        """Ages as time since the origin in `unit`, which is negative and runs forwards."""
        return 0.0 - _converted(ages, self.unit, unit)

    def at(self, elapsed: np.ndarray, unit: str | None) -> np.ndarray:
        """The inverse of `elapsed`."""
        return 0.0 - _converted(elapsed, unit, self.unit)

    def convert(self, numbers: np.ndarray, name: object) -> np.ndarray:
        """Numbers under a heading as these ages. What the heading leaves unsaid is taken to be the same."""
        said = set(words(name))
        if said & {"ad", "ce"} and ages_in(name) is None:
            if self.origin is None:
                raise InputError(f"{name!r} holds years of the calendar, but ages in {self} have no origin.")
            return _converted(_ORIGINS[self.origin] - numbers, "year", self.unit)
        if "year" in said and said <= {"year", "start", "end"}:
            raise InputError(
                f"The data's times are ages in {self}, but {name!r} may hold years of the calendar. "
                f"Add its unit to that heading: '(CE)' or '({self})'."
            )
        other = ages_in(name) or Ages(unit_in_name(name) if name else None)
        ages = _converted(numbers, other.unit, self.unit)
        if self.origin and other.origin:
            ages = ages + _converted(
                np.array(_ORIGINS[self.origin] - _ORIGINS[other.origin]), "year", self.unit
            )
        return ages


def _converted(numbers: np.ndarray, unit: str | None, to: str | None) -> np.ndarray:
    if unit is None or to is None or unit == to:
        return numbers
    # One division by a whole ratio keeps 1100 years at exactly 1.1 ka.
    if SECONDS[unit] < SECONDS[to]:
        return numbers / (SECONDS[to] / SECONDS[unit])
    return numbers * (SECONDS[unit] / SECONDS[to])


def _tokens(name: object) -> list[str]:
    text = " ".join(words(name))
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    return text.split()


def _unit(name: object, tokens: list[str]) -> str | None:
    if power := _POWER.search(fold(name)):
        digits = int(power[1] or power[2] or len(power[3]))
        if digits % 3:
            raise InputError(f"{name!r} counts in units of {10**digits:,} years. Convert it to yr, ka or Ma.")
        return list(_MULTIPLES)[digits // 3 - 1]
    if re.search(r"(?<![A-Za-z])Ga(?![a-z])", str(name)):  # GA is a gestational age.
        return "Gyr"
    for unit, spellings in _MULTIPLES.items():
        if any(re.fullmatch(spellings, token) for token in tokens):
            return unit
    return "year" if {"a", "y"} & set(tokens) else unit_in_name(" ".join(tokens))


def ages_in(name: object) -> Ages | None:
    """The ages that the name of a time column declares. A bare ``age`` may be a person's, so is none."""
    tokens = _tokens(name)
    said = set(tokens)
    if said & {"since", "after", "elapsed"}:
        return None
    marks = {"btwok": "b2k", "bp": "BP", "bce": "BCE", "bc": "BCE"}
    origin = next((origin for mark, origin in marks.items() if mark in said), None)
    if origin == "BCE" and said & {"ad", "ce"}:  # A column of both has a minus before those BCE.
        return None
    if origin is None and "age" in said and said & {"cal", "calibrated", "radiocarbon"}:
        origin = None if said & {"ad", "ce"} else "BP"
    unit = _unit(name, tokens) if origin or said & {"ago", "age", "ka", "ma", "ga"} else None
    if origin is not None:
        return Ages(unit or "year", origin) if unit in (None, *_SYMBOLS) else None
    # By the convention of geology, ka and Ma are ages, where kyr and Myr may be durations.
    return Ages(unit) if "ago" in said or unit in _MULTIPLES else None


def is_age_name(name: str) -> bool:
    """Whether a column is evidently one of ages: ``age_calBP`` is, but ``BP`` and ``flux per ka`` are not."""
    if not re.search(r"age|ago|b\W?[pc2]|before|[kmg]y?a", name, re.I):
        return False
    tokens = _tokens(name)
    named = "age" in tokens or (
        all(map(_VOCABULARY.fullmatch, tokens)) and (len(tokens) > 1 and tokens != ["time", "bp"])
    )
    return named and ages_in(name) is not None


def is_age_error(name: str) -> bool:
    """Whether a name is that of an age's uncertainty, or of one of its bounds."""
    said = set(words(name))
    return "age" in said and bool(said & _SPREAD or "±" in name)


def declared_ages(ages: object) -> Ages | bool | None:
    """The option `ages` of `read`, checked."""
    if ages is None or isinstance(ages, bool | Ages):
        return ages
    answers = {"yes": True, "true": True, "no": False, "false": False}
    if isinstance(ages, str):
        if fold(ages) in answers:
            return answers[fold(ages)]
        found = ages_in(f"{ages} ago")
        if found and (found.unit or fold(ages) == str(found)):
            return replace(found, unit=_unit(ages, _tokens(ages)))
    raise InputError(
        f"--ages (ages=) must be a unit such as 'yr BP', 'ka b2k' or 'Ma', yes or no; not {ages!r}."
    )


def read_ages(numbers: np.ndarray, name: str, declared: Ages | bool | None) -> Reading | None:
    """Times under a name that settles their direction; None where nothing says that they are ages."""
    if isinstance(declared, Ages):
        unit = declared.unit or _unit(name, _tokens(name))
        ages = Ages(unit or ("year" if declared.origin else None), declared.origin)
    elif (named := ages_in(name)) is None:
        if not declared:
            return None
        ages = Ages(_unit(name, _tokens(name)))
    elif declared is False:
        return Reading(pd.Index(numbers, name=named.unit or "time"))
    elif declared is None and _lie_ahead(numbers, named):
        doubt = f"The times in {name!r} are negative, so they were taken to run forwards, and not as ages."
        return Reading(pd.Index(numbers, name=named.unit or "time"), warnings=(doubt,))
    else:
        ages = named
    note = f"The times are ages in {ages}, so time runs from the largest to the smallest."
    tokens = set(_tokens(name))
    raw = "radiocarbon" in tokens and not tokens & {"cal", "calibrated"}
    doubts = (f"{name!r} holds radiocarbon years, which are of unequal length. Calibrate them first.",) * raw
    return Reading(pd.Index(numbers, name=ages.label), (note,), doubts)


def _lie_ahead(numbers: np.ndarray, ages: Ages) -> bool:
    """Whether these cannot be ages. The top of a core is younger than 1950, but only by decades."""
    if not len(numbers) or np.median(numbers) >= 0:
        return False
    return ages.origin in (None, "BCE") or _converted(numbers, ages.unit, "year").min() < -150


def direction_warnings(numbers: np.ndarray, name: str, has_subjects: bool) -> tuple[str, ...]:
    """A warning about times that were taken to run forwards, but may be ages."""
    tokens, unit = _tokens(name), unit_in_name(name)
    if not len(numbers) or numbers.max() <= 0 or {"since", "after", "elapsed", "ad", "ce"} & set(tokens):
        return ()
    living = numbers.max() <= _OLDEST_PERSON and (has_subjects or unit is not None)
    if unit in _MULTIPLES or ("age" in tokens and unit in (None, "year") and not living):
        return (
            f"Time was taken to run forwards as {name!r} grows. If it holds ages before present, the "
            f"direction is the reverse: give {_DECLARE}, or name an index 'age (yr BP)'. "
            f"If not, give {_DENY}.",
        )
    return ()


def with_unit(ages: Ages | None, unit: str | None) -> Ages | None:
    """Ages of unknown unit are in the one that the user gives for the rates."""
    return replace(ages, unit=unit) if ages and ages.unit is None else ages


def check_same_direction(later: Ages | None, fitted: Ages | None) -> None:
    """Refuse later data that run the other way than the fitted ones."""
    if later is None and fitted is not None:
        raise InputError(
            f"The fitted data's times are ages in {fitted}, but the later data's run forwards. "
            f"Read them with --ages '{fitted}' (ages=)."
        )
    if later is not None and fitted is None:
        raise InputError(
            f"The later data's times are ages in {later}, but the fitted data's run forwards. "
            f"Fit those again as ages, or read these with {_DENY}."
        )
