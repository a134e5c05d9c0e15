"""Columns of numbers that are no series: times, and the numbers of rows, subjects and visits."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes_oussm.data.ages import is_age_name
from bayes_oussm.data.names import fold, words
from bayes_oussm.data.time_names import is_time_name
from bayes_oussm.errors import InputError

PEOPLE = {"subject", "subj", "patient", "participant", "individual", "person", "respondent"}
SUBJECTS = PEOPLE | {"animal", "mouse", "host", "site", "station"}
# These may also name a measurement, so they count only where their values bear it out.
PLACES = {"lake", "pond", "river", "stream", "well", "core", "location", "locality", "transect", "quadrat"}
PLACES |= {"tank", "mesocosm", "vessel", "reactor", "cage", "layer", "stratum", "basin", "draw"}
REPLICATES = {"replicate", "rep"}
IDENTIFIERS = SUBJECTS | REPLICATES | {"id", "pid", "sample", "group", "batch", "plot", "numotus"}
_OCCASIONS = {"beep", "wave", "visit", "occasion", "session", "trial", "block", "run", "obs", "record"}
_NUMBERING = ("id", "no", "nr", "num", "number", "name", "code")
_ALWAYS_TIME = ("time", "date", "datetime", "timestamp", "day", "days", "year")
TAKEN = "{!r} was taken as a series"


def is_called(name: str, nouns: set[str]) -> bool:
    """Whether a name is one of `nouns`, alone or as in ``Subject ID`` and ``subjno``."""
    parts = set(words(name))
    joined = "".join(words(name))
    if any(joined.removesuffix(ending) in nouns for ending in ("", *_NUMBERING)):
        return True
    return bool(parts & nouns) and parts <= {*nouns, *_NUMBERING}


def numbers_things(column: pd.Series) -> bool:
    """Whether name and values agree that a column numbers things, as ``chick_id`` and ``visit`` do."""
    name = str(column.name)
    tagged = words(name)[-1:] == ["id"]
    if not (tagged or is_called(name, _OCCASIONS)):
        return False
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return _whole(numbers) and (tagged or _counts_up(numbers))


def _whole(numbers: np.ndarray) -> bool:
    return bool(len(numbers) > 1 and (numbers % 1 == 0).all())


def _counts_up(numbers: np.ndarray) -> bool:
    """Whether nearly every step is to the same number, to the next, or back to the start."""
    steps = np.diff(numbers)
    # A step from 1 to 0 is as common in a series of counts.
    restarts = (numbers[1:] == numbers.min()) & (steps < (-1 if numbers.min() == 0 else 0))
    return bool((np.isin(steps, (0, 1)) | restarts).mean() >= 0.85)


def _divides_rows(numbers: np.ndarray, times: np.ndarray) -> bool:
    """Whether each value has a time course of its own, as a subject has."""
    if not _whole(numbers[:50]) or not _whole(numbers):
        return False
    levels = len(np.unique(numbers))
    if not 1 < levels <= len(numbers) / 2:
        return False
    changes = np.diff(numbers) != 0
    if (
        changes.sum() + 1 == levels
        and (np.diff(times)[changes] < 0).mean() > 0.5 > (np.diff(times) < 0).mean()
    ):
        return True
    rows = pd.DataFrame({"time": times, "level": numbers})
    apart = 2 * rows.duplicated().sum() < rows["time"].duplicated().sum()
    return bool(apart and levels == rows["time"].value_counts().max())


def is_depth(column: pd.Series) -> bool:
    """Whether a column says at what depth or height a sample was taken, which a count of reads does not."""
    said = set(words(column.name))
    units = {"m", "cm", "ft", "meters", "metres", "top", "upper", "id", "sample", "sampling", "activity"}
    units |= {"measure", "value"}  # As the Water Quality Portal names it.
    if not said & {"depth", "height", "sampledepth"} or said - {"depth", "height", "sampledepth", *units}:
        return False
    numbers = pd.to_numeric(column, errors="coerce").dropna().to_numpy(dtype=float)
    return not (_whole(numbers) and np.median(numbers) > 300 and 2 * len(set(numbers)) > len(numbers))


def is_crossed(values: np.ndarray, occasion: np.ndarray) -> bool:
    """Whether nearly every repeated time has each of the same few values, as only a design gives."""
    levels, distinct = pd.factorize(values)
    sizes = pd.Series(occasion).value_counts()
    repeated = sizes[sizes > 1]
    if len(repeated) < 5 or not 1 < len(distinct) <= repeated.max():
        return False
    rows = pd.Series(levels).groupby([occasion, levels]).size().groupby(level=0)
    balanced = (rows.size() == len(distinct)) & (rows.min() == rows.max())
    return bool(balanced[repeated.index].mean() >= 0.8)


def _ticks(index: pd.Index) -> np.ndarray:
    return np.asarray(index.asi8 if index.dtype.kind in "Mm" else index, dtype=float)


def subject_warnings(series: dict[str, np.ndarray], index: pd.Index) -> list[str]:
    """Warnings about subjects that are numbered under a name that does not give them away."""
    times = _ticks(index)
    if (np.diff(times) > 0).all():
        return []
    return [
        f"{TAKEN.format(name)}, but each of its values has a time course of its own. "
        "If it numbers subjects, give --subject (subject=)."
        for name, numbers in series.items()
        if _divides_rows(numbers, times)
        or (is_depth(pd.Series(numbers, name=name)) and is_crossed(numbers, times))
    ]


def check_time_is_index(frame: pd.DataFrame, labels: list[str]) -> None:
    """Refuse a DataFrame whose index holds row numbers while a column holds the time."""
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        return
    for name in frame.columns:
        if fold(name) not in map(fold, labels) and _is_time(frame[name]):
            raise InputError(
                f"The column {name!r} looks like the time, but times are taken from the index, "
                f"which holds row numbers. Use frame.set_index({name!r}), or give the index a name."
            )


def _is_time(column: pd.Series) -> bool:
    name = str(column.name)
    if fold(name) in _ALWAYS_TIME or is_age_name(name) or column.dtype.kind in "Mm":
        return True
    if is_time_name(name) and not fold(name).endswith("s"):
        return True
    # Hours may be hours of sleep, and T a temperature. A time runs one way, but for each subject's start.
    doubtful = is_time_name(name) or fold(name) in ("t", "index", "age", "yr", "hr", "hrs", "wk")
    return doubtful and column.dtype.kind in "iuf" and _runs_one_way(column.astype(float).to_numpy())


def _runs_one_way(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    if len(steps) < 3 or not steps.any():
        return False
    restarts = (steps < 0) & (numbers[1:] <= np.quantile(numbers, 0.3)) & (len(steps) > 15)
    return bool((steps <= 0).all() or (((steps >= 0) | restarts).all() and restarts.mean() < 0.3))


def frame_warnings(frame: pd.DataFrame, index: pd.Index, series: list[str], has_subjects: bool) -> list[str]:
    """Warnings about the columns of a DataFrame, all of which are series unless they are given a role.

    Raises an InputError where a column's name and its values both say that it numbers subjects.
    """
    numeric = {name: frame[name] for name in series if frame[name].dtype.kind in "iuf"}
    values = {name: x.to_numpy(dtype=float, na_value=np.nan) for name, x in numeric.items()}
    unindexed = frame.index.name is None and frame.index.dtype.kind == "i" and len(frame) >= 20
    warnings = []
    for name, numbers in values.items():
        if is_called(name, IDENTIFIERS) and not has_subjects and _divides_rows(numbers, _ticks(index)):
            raise InputError(
                f"The column {name!r} numbers subjects or replicates, and is no series. "
                f"Give subject={name!r}, or drop the column."
            )
        made_up = re.fullmatch(r"unnamed: \d+|index|level_\d", fold(name))
        named = is_called(name, IDENTIFIERS) or made_up
        if (named and _whole(numbers) and _counts_up(np.unique(numbers, return_inverse=True)[1])) or (
            numbers_things(numeric[name])
        ):
            warnings.append(f"{TAKEN.format(name)}, but looks like an identifier. Drop it, or give subject=.")
        elif is_time_name(name) or is_age_name(name) or (unindexed and (np.diff(numbers) > 0).all()):
            warnings.append(f"{TAKEN.format(name)}, but looks like the time. Drop it, or use set_index.")
    return warnings[:5] or ([] if has_subjects else subject_warnings(values, index))
