"""A data frame, matrix or time series in R's ``.rds`` or ``.rda``. No code in the file is run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import rdata
import xarray as xr
from rdata.parser import RObject, RObjectInfo, RObjectType

from bayes_oussm.data.limits import check_memory, check_table
from bayes_oussm.data.names import check_distinct, find, listing
from bayes_oussm.errors import InputError
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.typed import typed_table
from bayes_oussm.warning_filters import filtered

type Attributes = Mapping[str, np.ndarray]

_BYTES_PER_OBJECT = 500
# How a string, a missing string and NULL begin. The parser makes an object of each.
_OBJECTS = (b"\0\4\0\t", b"\0\0\x80\t", b"\0\0\x40\t", b"\0\0\0\t\0\0\0", b"\0\0\0\t\xff\xff", b"\0\0\0\xfe")
_DURATIONS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


def load_r(name: str, content: bytes, request: Request) -> Table:
    """The one table in the file, or the one that the option `variable` names."""
    try:
        with filtered("ignore"):  # rdata warns of each class that it leaves as it is.
            objects = _objects(name, content)
            tables = {key: x for key, x in objects.items() if _is_table(x)}
            key = _choose(name, tables, request)
            table = _table(name, _frame(tables[key]))
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"Reading {name} needs more memory than the limit here allows.") from None
    except Exception as error:  # rdata asserts, and passes on whatever NumPy raises.
        raise InputError(
            f"{name} is an R data file that is damaged, or that holds more than tables ({str(error)[:200]}). "
            "Save the table alone, with saveRDS."
        ) from error
    table.notes += [f"The table is {key!r}."] * bool(key)
    return table


def _table(name: str, frame: pd.DataFrame) -> Table:
    check_table(len(frame), frame.shape[1], name)
    factors = [str(x).strip() for x, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    named = not isinstance(frame.index, pd.RangeIndex)
    table = typed_table(name, frame.reset_index(names="row names") if named else frame)
    table.types |= dict.fromkeys(factors, "categorical")
    table.unnamed = ["row names"] * named
    return table


def _objects(name: str, content: bytes) -> dict[str, object]:
    count = content.count(b"\n") if content[:1] == b"A" or content[2:3] == b"A" else 0
    size = 6 * len(content) + _BYTES_PER_OBJECT * (count or sum(map(content.count, _OBJECTS)))
    check_memory(size, f"Reading {name}")
    expanders = {key: partial(_expand, name, key) for key in rdata.parser.DEFAULT_ALTREP_MAP}
    workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(
        content, altrep_constructor_dict=expanders, extension=".rda" if workspace else ".rds"
    )
    check_memory(_text_bytes(parsed.object), f"Reading {name}")
    convert = rdata.conversion.SimpleConverter(
        _CLASSES, default_encoding=parsed.extra.encoding or "utf-8"
    ).convert
    if not workspace:
        whole = convert(parsed.object)
        return {str(key): x for key, x in whole.items()} if isinstance(whole, dict) else {"": whole}
    objects, node = {}, parsed.object
    while node.info.type == RObjectType.LIST and node.tag is not None:
        key, (value, node) = str(convert(node.tag)), node.value
        if value.info.type in (RObjectType.VEC, RObjectType.REAL, RObjectType.INT):  # No function is a table.
            objects[key] = convert(value)
    return objects


def _expand(name: str, kind: bytes, state: RObject) -> tuple[RObjectInfo, object]:
    """A vector that R keeps in a short form, as it keeps 1:1e9 in three numbers."""
    if kind.startswith(b"compact"):
        check_table(int(state.value[0]), 1, name)
        check_memory(48 * state.value[0], f"Reading {name}")
    elif kind == b"deferred_string":
        check_memory(_BYTES_PER_OBJECT * len(state.value[0].value), f"Reading {name}")
    return rdata.parser.DEFAULT_ALTREP_MAP[kind](state)


def _text_bytes(root: RObject) -> int:
    """What the strings will take in NumPy, which pads each to the longest of its vector."""
    total, waiting = 0, [root]
    while waiting:
        item = waiting.pop()
        waiting += [item.attributes] if item.attributes else []
        if item.info.type == RObjectType.STR:
            total += 8 * len(item.value) * max((len(x.value or b"") for x in item.value), default=0)
        elif item.info.type in (RObjectType.VEC, RObjectType.LIST):
            waiting += item.value
    return total


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(
        np.ma.asarray(values.data if isinstance(values, xr.DataArray) else values).astype(float), np.nan
    )


def _dates(values: np.ndarray, _: Attributes) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(_floats(values) * 86400e6).astype("m8[us]") + np.datetime64(0, "us"))


def _moments(values: np.ndarray, attributes: Attributes) -> pd.DatetimeIndex:
    moments = _dates(_floats(values) / 86400, attributes).round("10us").tz_localize("UTC")
    return moments.tz_convert(str(next(iter(attributes.get("tzone", [""])))) or "UTC")


def _durations(values: np.ndarray, attributes: Attributes) -> pd.TimedeltaIndex:
    return pd.to_timedelta(_floats(values), unit=_DURATIONS[str(attributes["units"][0])])


def _long_integers(values: np.ndarray, _: Attributes) -> np.ndarray:
    """bit64 keeps them in the bits of doubles."""
    whole = np.ascontiguousarray(values).view(np.int64)
    return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)


def _without_declared_missing(values: np.ndarray, attributes: Attributes) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        return values
    numbers, (low, high) = _floats(values), attributes.get("na_range", (np.inf, np.inf))
    declared = np.isin(numbers, attributes.get("na_values", ())) | ((low <= numbers) & (numbers <= high))
    return np.where(declared, np.nan, numbers)


def _factor(values: np.ndarray, attributes: Attributes) -> pd.Categorical:
    codes = np.nan_to_num(_floats(values)).astype(int)
    return pd.Categorical(np.array([None, *attributes["levels"]], dtype=object)[codes])


def _data_frame(columns: Mapping[str, np.ndarray], attributes: Attributes) -> pd.DataFrame:
    """Without the columns that are lists or tables themselves, such as the geometry of sf."""
    check_distinct(map(str, attributes["names"]))
    flat = {str(x): column for x, column in columns.items() if getattr(column, "shape", ())[1:] in ((), (1,))}
    frame = pd.DataFrame({x: _column(column) for x, column in flat.items() if hasattr(column, "dtype")})
    rows = attributes["row.names"]
    return frame.set_axis(rows.tolist()) if len(rows) == len(frame) and not np.ma.is_masked(rows) else frame


def _column(values: np.ndarray) -> object:
    if values.dtype.kind == "b":
        return pd.Series(_floats(values).ravel()).map({0: "FALSE", 1: "TRUE"}).array
    if values.dtype.kind in "iuf":
        return (_floats(values) if np.ma.is_masked(values) else np.asarray(values)).ravel()
    return values.ravel() if isinstance(values, np.ndarray) else values


def _matrix(values: np.ndarray | xr.DataArray) -> pd.DataFrame:
    frame = pd.DataFrame(_floats(np.asanyarray(values) if isinstance(values, np.ndarray) else values.data))
    labels = [values.indexes.get(dim) for dim in values.dims] if isinstance(values, xr.DataArray) else []
    rows, columns = (*labels, None, None)[:2]
    frame.columns = [f"V{j + 1}" for j in frame] if columns is None else columns.tolist()
    return frame if rows is None else frame.set_axis(rows.tolist())


def _time_series(values: np.ndarray, attributes: Attributes) -> pd.DataFrame:
    """A ts has no unit, but one that starts in a year and has months or quarters counts years."""
    start, _, frequency = attributes["tsp"]
    frame = _matrix(values)
    yearly = frequency in (1, 4, 12) and 1000 <= start <= 2200
    frame.insert(0, "year" if yearly else "time", start + np.arange(len(frame)) / frequency)
    return frame.reset_index(drop=True)


def _indexed(values: np.ndarray, attributes: Attributes) -> pd.DataFrame:
    """zoo keeps its times as they were; xts as seconds since 1970."""
    index = attributes["index"]
    frame = _matrix(values).reset_index(drop=True)
    frame.insert(0, "time", _moments(index, attributes) if "xts" in attributes["class"] else index)
    return frame


_CLASSES: dict[str | bytes, Callable[..., object]] = {
    "data.frame": _data_frame,
    "factor": _factor,
    "Date": _dates,
    "POSIXct": _moments,
    "difftime": _durations,
    "integer64": _long_integers,
    "ts": _time_series,
    "zoo": _indexed,
    "haven_labelled_spss": _without_declared_missing,
}


def _is_table(value: object) -> bool:
    matrix = isinstance(value, np.ndarray | xr.DataArray) and value.ndim == 2 and value.dtype.kind in "iuf"
    return matrix or isinstance(value, pd.DataFrame)


def _frame(value: object) -> pd.DataFrame:
    return _matrix(value) if isinstance(value, np.ndarray | xr.DataArray) else value


def _choose(name: str, tables: Mapping[str, object], request: Request) -> str:
    if not tables:
        raise InputError(
            f"{name} holds no data frame, matrix of numbers or time series. Save one with saveRDS; "
            "of a phyloseq object, save otu_table and sample_data as plain tables."
        )
    if len(request.variable) == 1:
        return find(request.variable[0], tables, "table")
    if len(tables) > 1:
        raise InputError(
            f"Choose one table of {name} with {option('variable')}: {listing(list(tables), 'or')}."
        )
    return next(iter(tables))
