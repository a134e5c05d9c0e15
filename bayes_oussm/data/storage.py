"""Observations as a plain xarray Dataset, for the group that a saved fit keeps them in.

The layout is version 1 of the saved-fit format and is described in docs/reference/saved-fits.md. Names
chosen by users are stored as values, since NetCDF forbids many characters in the names of variables.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.ages import Ages
from bayes_oussm.data.calendars import Calendar
from bayes_oussm.data.grids import Grid
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.samples import Source, present
from bayes_oussm.data.steps import Step
from bayes_oussm.errors import InputError

_QUALIFIERS = ("exposure", "known_sd", "censored", "depth")


def to_dataset(data: Observations) -> xr.Dataset:
    """Everything in `data` as arrays of numbers or text and one JSON attribute."""
    dated = isinstance(data.index, pd.DatetimeIndex)
    arrays: dict[str, tuple[str | tuple[str, ...], np.ndarray]] = {
        "time": ("row", data.index.asi8 if dated else data.index.to_numpy(dtype=float)),
        "value": (("row", "series"), data.values),
    }
    for name, labels in (("subject", data.subject), ("group", data.group)):
        if labels is not None:
            arrays[name] = ("row", _text(labels))
    for name, array in present(data, *_QUALIFIERS):
        arrays[name] = (("row", "series")[: array.ndim], array)
    inputs = {} if data.inputs is None else dict(data.inputs.items())
    arrays |= {f"input_{i}": ("row", column.to_numpy()) for i, column in enumerate(inputs.values())}
    covariates, auxiliary = ({} if x is None else dict(x.items()) for x in (data.covariates, data.auxiliary))
    for kind, table in ("covariate", covariates), ("auxiliary", auxiliary):
        for i, column in enumerate(table.values()):
            arrays[f"{kind}_{i}"] = ("row", column.to_numpy() if column.dtype.kind == "f" else _text(column))
    for i, axis in enumerate(data.grid.coords if data.grid else ()):
        arrays[f"grid_{i}"] = (f"grid_{i}", axis if axis.dtype.kind in "iuf" else _text(axis))
    for i, step in enumerate(data.transform):
        if step.climatology is not None:
            dims = (f"climatology_{i}_subject", "day_of_year", f"climatology_{i}_series")
            arrays[f"climatology_{i}"] = (dims, step.climatology)
    description = {
        "time_unit": data.time_unit,
        "dates": {"resolution": data.index.unit, "zone": _zone(data.index)} if dated else None,
        "covariates": list(covariates),
        "inputs": list(inputs),
        "auxiliary": list(auxiliary),
        "grid": list(data.grid.dims) if data.grid else None,
        "transform": [{k: v for k, v in vars(step).items() if k != "climatology"} for step in data.transform],
        "source": asdict(data.source),
        "ages": asdict(data.ages) if data.ages else None,
    }
    return xr.Dataset(arrays, {"series": _text(data.series)}, {"observations": json.dumps(description)})


def from_dataset(dataset: xr.Dataset) -> Observations:
    """The inverse of `to_dataset`."""
    try:
        return _restore(dataset)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The saved observations are damaged or incomplete ({error!r}).") from error


def _restore(dataset: xr.Dataset) -> Observations:
    description = json.loads(dataset.attrs["observations"])

    def array(name: str) -> np.ndarray:
        values = dataset[name].to_numpy()
        return np.array(values if values.dtype.kind in "iuf" else values.tolist(), order="C")

    index = pd.Index(array("time"), name="time")
    if dates := description["dates"]:
        index = pd.DatetimeIndex(array("time").astype(f"M8[{dates['resolution']}]"), name="time")
        if (zone := dates["zone"]) is not None:
            zone = zone if isinstance(zone, str) else timezone(timedelta(seconds=zone))
            index = index.tz_localize("UTC").tz_convert(zone)
    covariates = {name: array(f"covariate_{i}") for i, name in enumerate(description["covariates"])}
    inputs = {name: array(f"input_{i}") for i, name in enumerate(description.get("inputs", ()))}
    auxiliary = {name: array(f"auxiliary_{i}") for i, name in enumerate(description.get("auxiliary", ()))}
    dims = tuple(description["grid"] or ())
    source = _tuples(description["source"])
    source["calendar"] = Calendar(**source["calendar"]) if source.get("calendar") else None
    return Observations(
        index=index,
        values=array("value"),
        series=tuple(array("series").tolist()),
        time_unit=description["time_unit"],
        subject=array("subject") if "subject" in dataset else None,
        group=array("group") if "group" in dataset else None,
        covariates=pd.DataFrame(covariates) if covariates else None,
        transform=tuple(
            Step(**_tuples(step), climatology=array(f"climatology_{i}") if step["leap_days"] else None)
            for i, step in enumerate(description["transform"])
        ),
        grid=Grid(dims, tuple(array(f"grid_{i}") for i in range(len(dims)))) if dims else None,
        source=Source(**source),
        ages=Ages(**description["ages"]) if description.get("ages") else None,
        inputs=pd.DataFrame(inputs) if inputs else None,
        auxiliary=pd.DataFrame(auxiliary) if auxiliary else None,
        **{name: array(name) for name in _QUALIFIERS if name in dataset},
    )


def _text(labels: Iterable[object]) -> np.ndarray:
    return np.array([str(label) for label in labels], dtype=object)


def _zone(index: pd.DatetimeIndex) -> str | float | None:
    """The IANA name of the zone, or its offset in seconds, or UTC for a changing zone that has no name."""
    if index.tz is None:
        return None
    if name := getattr(index.tz, "key", None) or getattr(index.tz, "zone", None):
        return name
    if "zoneinfo/" in (path := getattr(index.tz, "_filename", "")):  # A dateutil zone knows only its file.
        return path.rpartition("zoneinfo/")[2]
    offset = index.tz.utcoffset(None)
    return offset.total_seconds() if offset else "UTC"


def _tuples(value: Any) -> Any:
    """JSON's lists as the tuples that the frozen dataclasses hold."""
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
