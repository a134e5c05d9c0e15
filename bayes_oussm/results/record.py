"""The Python source that repeats a fit."""

from __future__ import annotations

from collections.abc import Mapping

from bayes_oussm.data.samples import Samples, digest
from bayes_oussm.model.arguments import keywords
from bayes_oussm.model.priors import SCALES, Priors
from bayes_oussm.model.specification import Specification
from bayes_oussm.text import as_code

_METHODS = {"mle": "fit_mle", "map": "fit_map", "nuts": "sample"}


def as_read(data: Samples) -> bool:
    """Whether the data are still as they came from their file."""
    return bool(data.source.checksums) and data.source.digest == digest(data)


def python_call(
    model: Specification, defaults: Mapping[str, object], method: str, settings: Mapping[str, object]
) -> str:
    """`defaults` are those of `OUSSM`. A setting of ``...`` was an object that source cannot hold."""
    source, lines = model.data.source, ["import bayes_oussm as bo"]
    given = {"factors": ""} | {
        name: as_code(value)
        for name, value in keywords(model).items()
        if name == "factors" or value != defaults[name]
    }
    if as_read(model.data):
        lines.append(f"data = bo.read({as_code(source.name)}{_arguments(dict(source.reading))})")
        later = {"changing": source.changing and dict(source.changing), "window": source.window}
        given |= {name: as_code(x) for name, x in later.items() if x is not None}
    else:
        lines.append('data = bo.load("fit.nc").data  # as they were fitted, from the saved fit')
    if model.drives.events:
        lines.insert(0, "import pandas as pd")
        lines.append(f"events = pd.DataFrame({as_code(model.drives.table(model.data).to_dict('list'))})")
        given["events"] = "events"
    if priors := _priors(model):
        given["priors"] = priors
    own = {name: "..." if x is ... else as_code(x) for name, x in settings.items() if x is not None}
    lines.append(f"model = bo.OUSSM(data{_arguments(given)})")
    return "\n".join([*lines, f"fit = model.{_METHODS[method]}({_arguments(own).removeprefix(', ')})"])


def _arguments(given: Mapping[str, str]) -> str:
    return "".join(f", {name}={code}" for name, code in given.items())


def _priors(model: Specification) -> str:
    """Empty for the defaults. A distribution is left for the reader to fill in."""
    own, usual = model.priors, Priors.of(None, model.baseline, model.sampling, model.data.series)
    if own.flat:
        return '"flat"'
    scales = {name: as_code(getattr(own, name)) for name in SCALES}
    entries = {name: code for name, code in scales.items() if code != as_code(getattr(usual, name))}
    entries |= dict.fromkeys(own.replaced, "...")
    return "{" + ", ".join(f'"{name}": {code}' for name, code in entries.items()) + "}" if entries else ""
