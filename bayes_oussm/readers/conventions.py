"""What the attributes of a NetCDF variable declare under the CF conventions: times, gaps and stations."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.calendars import REAL, Calendar
from bayes_oussm.data.clock import SECONDS, unit_in_name
from bayes_oussm.errors import InputError
from bayes_oussm.readers.request import Table

# What NetCDF stores in cells that were never written, when a file declares no fill value. Bytes have none.
_DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILL |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_FLOAT_FILL = 9.969209968386869e36
_FRACTIONS = {"milli": 1e-3, "ms": 1e-3, "micro": 1e-6, "us": 1e-6, "nano": 1e-9, "ns": 1e-9}
_CALENDAR_NAMES = {"360": "360_day", "365": "noleap", "no_leap": "noleap", "366": "all_leap"}
# As UDUNITS has them: "3 hours since 20100615T0600".
_SINCE = re.compile(r" since | (?:after|from|ref|@) (?=\d{4}-|\d{8})", re.I)
_MULTIPLE = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*[*.]?\s*(?=[A-Za-z])")
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T ](\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?)?")
_ORIGIN = re.compile(
    r"(-?\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?(?:[ T]+(\d\d?)(?::(\d\d?))?(?::([\d.]+))?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([-+]?)(\d\d?):?(\d\d)?)?"
)


def counts_time(variable: xr.DataArray) -> bool:
    """Whether a variable declares that it holds times."""
    attrs = variable.attrs
    marks = {str(attrs.get("axis")), str(attrs.get("standard_name"))}
    return bool(split_units(variable)[1] or marks & {"T", "time"})


def describes_others(dataset: xr.Dataset, name: str) -> bool:
    """Whether a variable holds the flags, errors or positions of others."""
    attrs = dataset[name].attrs
    ancillary = (str(x.attrs.get("ancillary_variables", "")).split() for x in dataset.variables.values())
    place = {name.lower(), attrs.get("standard_name")} & {"lat", "lon", "latitude", "longitude"}
    flags = {"flag_values", "flag_masks", "flag_meanings", "cf_role"} & set(attrs) or name.lower().endswith(
        "_qc"
    )
    return bool(place or flags or any(name in names for names in ancillary))


def split_units(axis: xr.DataArray) -> tuple[str, str]:
    """The unit of a variable, and the date that it counts from, if any."""
    unit, *origin = _SINCE.split(str(axis.attrs.get("units", "")), maxsplit=1)
    return unit.strip(), "".join(origin).strip()


def decode_times(table: Table, axis: xr.DataArray) -> tuple[pd.Index, Calendar | None]:
    """Dates where the calendar is the real one; else numbers named for their unit, and the calendar."""
    if axis.dtype.kind not in "iuf":
        return pd.Index(axis.to_numpy().astype(str)), None
    numbers = valid_values(axis.drop_attrs())  # Its range is often stale after times were appended.
    if np.isnan(numbers).any():
        raise InputError(
            f"{table.name}: the time {np.isnan(numbers).argmax() + 1} of {axis.name!r} is missing."
        )
    word, origin = split_units(axis)
    if multiple := _MULTIPLE.match(word):
        numbers, word = numbers * float(multiple[1]), word[multiple.end() :]
    if packed := _PACKED.match(origin):
        origin = "{}-{}-{} {}:{}:{}".format(*packed.groups("0")) + origin[packed.end() :]
    fraction = next((size for prefix, size in _FRACTIONS.items() if word.lower().startswith(prefix)), None)
    unit = "second" if fraction else unit_in_name(f"time {word}") or {"a": "year", "y": "year"}.get(word)
    if unit is None or " as " in word or re.search(r"[\d/*^]", word):
        if word and " as " not in word:
            table.warnings.append(
                f"The unit {word!r} of {axis.name!r} is not known, so times are plain numbers."
            )
        return pd.Index(numbers, name="date" if " as " in word else str(axis.name)), None
    scaled = pd.Index(numbers * (fraction or 1), name=unit)
    name = str(axis.attrs.get("calendar", "standard")).strip().lower()
    start = _ORIGIN.fullmatch(origin)
    if start is None or name == "none" or SECONDS[unit] > SECONDS["year"]:
        table.notes += [f"{axis.name!r} counts {axis.attrs['units']}, which gives no dates."] * bool(origin)
        return scaled, None
    year, month, day, hour, minute = (
        int(x or default) for x, default in zip(start.groups(), "11100", strict=False)
    )
    name = "months" if name in REAL and unit in ("month", "year") else _CALENDAR_NAMES.get(name, name)
    day = min(day, 30) if name == "months" else day
    calendar = Calendar(
        name, f"{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{float(start[6] or 0):09.6f}"
    )
    try:
        anchor = np.floor(scaled.min())
        first = calendar.dates([anchor, scaled.max()], unit)[0]
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{table.name}: {axis.attrs['units']!r} on the calendar {name!r} gives no dates ({error})."
        ) from None
    if name not in REAL or not 1582 < first.year < 9999:
        return scaled, calendar
    east = (-1 if start[7] == "-" else 1) * (60 * int(start[8] or 0) + int(start[9] or 0))
    elapsed = np.round((numbers - anchor / (fraction or 1)) * (fraction or 1) * SECONDS[unit] * 1e6)
    return pd.DatetimeIndex(
        np.datetime64(first.isoformat(), "us") + (elapsed - 6e7 * east).astype("m8[us]")
    ), None


def valid_values(array: xr.DataArray) -> np.ndarray:
    """An unpacked variable as floats, with NaN where it was never written or lies outside its valid range."""
    values = array.to_numpy().astype(float)
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    scale = float(np.ravel(array.encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(array.encoding.get("add_offset", 0))[0])
    unsigned = str(array.encoding.get("_Unsigned")).lower() == "true"
    whole = stored.kind in "iu"
    slack = abs(scale) / 2 if whole else 0.0
    bad = np.abs(values - _FLOAT_FILL) < 1e-5 * _FLOAT_FILL
    declared = np.ravel(array.attrs.get("valid_range", [None, None]))
    ends = [array.attrs.get(key, end) for key, end in zip(("valid_min", "valid_max"), declared, strict=False)]
    if stored.kind == "i" and not unsigned and _spans_unsigned(ends, stored):
        unsigned = True
        values[(values - offset) / scale < -0.5] += 2.0 ** (8 * stored.itemsize) * scale
    if whole and stored.itemsize > 1 and array.encoding.get("_FillValue") is None and not unsigned:
        bad |= np.abs(values - (_DEFAULT_FILL[stored.str[1:]] * scale + offset)) <= slack
    for sign, end in zip((-1, 1), ends, strict=False):
        bound = np.ravel(end)[:1]
        if bound.dtype.kind not in "iuf" or not bound.size:
            continue
        # A range is in packed units, unless it is in floats while the stored values are whole.
        packed = bound.dtype.kind in "iu" or not whole
        limit = float(bound[0]) % 2 ** (8 * stored.itemsize) if unsigned and packed else float(bound[0])
        limit = limit * scale + offset if packed else limit
        room = slack if whole else abs(limit) * 1e-7
        bad |= (values - limit) * (-sign if packed and scale < 0 else sign) > room
    values[bad] = np.nan
    return values


def _spans_unsigned(ends: list[np.generic | None], stored: np.dtype) -> bool:
    """Whether a valid range, such as 0 to 255 of bytes, marks signed integers as unsigned."""
    low, high = (np.ravel(0 if end is None else end)[:1] for end in (*ends, None, None)[:2])
    if (
        low.dtype.kind not in "iu"
        or high.dtype.kind not in "iu"
        or not (low.size and high.size)
        or low[0] < 0
    ):
        return False
    largest = np.iinfo(stored).max
    return bool(largest < high[0] <= 2 * largest + 1 or (high[0] < 0 and ends[0] is not None))


def with_station_names(dataset: xr.Dataset) -> xr.Dataset:
    """Stations under the names that the file gives them, where their dimension has none of its own."""
    for name, variable in dataset.variables.items():
        called = {str(name), str(variable.attrs.get("standard_name"))} & {"station_name", "platform_name"}
        if variable.ndim != 1 or not (variable.attrs.get("cf_role") == "timeseries_id" or called):
            continue
        (dim,) = variable.dims
        ragged = any(
            dim == x.attrs.get("instance_dimension") or "sample_dimension" in x.attrs
            for x in dataset.variables.values()
        )
        numbers = dataset[dim].to_numpy().tolist()
        counted = any(numbers == list(range(start, start + len(numbers))) for start in (0, 1))
        names = _text(variable.to_numpy())
        if not ragged and (counted or name == dim) and len(set(names)) == len(names) and all(names != ""):
            dataset = dataset.assign_coords({dim: names, name: (dim, names, variable.attrs)})
    return dataset


def stations(dataset: xr.Dataset, dim: str) -> dict[str, xr.Variable]:
    """Where several stations' records lie along `dim`, whatever describes a station, for each record."""
    for name, variable in dataset.variables.items():
        if "instance_dimension" in variable.attrs and variable.dims == (dim,):
            of, which = str(variable.attrs["instance_dimension"]), variable.to_numpy().astype(int)
        elif variable.attrs.get("sample_dimension") == dim and variable.sum() == dataset.sizes[dim]:
            of, which = (
                str(variable.dims[0]),
                np.repeat(np.arange(variable.size), variable.to_numpy().astype(int)),
            )
        else:
            continue
        own = {key: x for key, x in dataset.variables.items() if x.dims == (of,) and key != name}
        own = dict(sorted(own.items(), key=lambda item: "cf_role" not in item[1].attrs))
        found = {str(key): xr.Variable(dim, _text(x.to_numpy())[which]) for key, x in own.items()}
        return found | ({} if of in found else {of: xr.Variable(dim, which)})
    return {}


def _text(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "SOU":
        return values
    decoded = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.tolist())
    return np.array([x.strip("\0 ") for x in decoded])
