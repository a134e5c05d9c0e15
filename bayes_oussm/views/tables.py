"""Results as tidy tables: one row for each thing, one column for each quantity, and no index."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.results.predicting import Later

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.criticism.comparison import Comparison

# The readers remove one apostrophe from such text, so text that has its own gets another.
_FORMULA = re.compile(r"'*\s*[=+\-@]|[\t\r]")


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """With its index as columns, if that has a name."""
    return table.reset_index(drop=not any(table.index.names))


def with_age_unit(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """A table by time, with a last column `age_unit` if its `time` holds ages."""
    return table if fit.data.ages is None else table.assign(age_unit=str(fit.data.ages))


def subject_rates(fit: Fit, level: float) -> pd.DataFrame:
    """Each subject's rates, with its group if it has one."""
    tables = {name: fit.rates(level=level, subject=name) for name in fit.specification.subjects}
    table = pd.concat(tables, names=["subject"]).reset_index()
    if fit.data.group is not None and fit.data.subject is not None:
        table.insert(
            1, "group", table["subject"].map(dict(zip(fit.data.subject, fit.data.group, strict=True)))
        )
    return table


def contrast(fit: Fit, level: float, of: str = "speed") -> pd.DataFrame:
    assert isinstance(fit, Posterior)  # Groups need partial pooling, which only NUTS fits.
    return fit.contrast(level=level, of=of).reset_index()


def estimates(fit: Fit, name: str, level: float) -> pd.DataFrame:
    """The `estimate` (a posterior's median), `lower` and `upper` of one variable's entries, in C order."""
    summary = fit.summary(level=level).rename(columns={"median": "estimate"})
    return summary.loc[summary.index.str.startswith(f"{name}["), ["estimate", "lower", "upper"]]


def coefficients(fit: Fit, level: float) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [fit.specification.regression.terms, fit.data.series], names=["term", "series"]
    )
    return estimates(fit, "coefficients", level).set_axis(index).reset_index()


def by_cell(result: xr.Dataset) -> pd.DataFrame:
    """The variables on (time, series) of a smooth, a forecast or one-step predictions."""
    names = [name for name, values in result.data_vars.items() if values.dims == ("time", "series")]
    return _long(result, "series", {str(name): result[name].to_numpy() for name in names})


def states(smoothed: xr.Dataset) -> pd.DataFrame:
    variance = smoothed["state_cov"].to_numpy().diagonal(axis1=1, axis2=2).clip(min=0)
    return _long(
        smoothed, "factor", {"state_mean": smoothed["state_mean"].to_numpy(), "state_sd": variance**0.5}
    )


def _long(result: xr.Dataset, dim: str, arrays: dict[str, np.ndarray]) -> pd.DataFrame:
    width = result.sizes[dim]
    who = {"subject": result["subject"].to_numpy().repeat(width)} if "subject" in result.coords else {}
    where = {
        "time": result.indexes["time"].repeat(width),
        dim: list(result.indexes[dim]) * result.sizes["time"],
    }
    return pd.DataFrame(who | where | {name: values.ravel() for name, values in arrays.items()})


def histories(fit: Fit, drawn: xr.Dataset, request: dict[str, Any], *, noise: bool) -> pd.DataFrame:
    """The result of ``fit.simulate(**request)`` as a wide table, which can be fitted like the data."""
    data, source, draws = fit.data, fit.data.source, drawn.sizes["draw"]
    dated = isinstance(data.index, pd.DatetimeIndex)
    heading = data.ages.label if data.ages else "time" if dated else data.time_unit or "time"
    labels: dict[str, object] = {heading: drawn.indexes["time"]}
    if data.subject is not None:
        labels[source.subject or "subject"] = who = pd.Index(drawn["subject"].to_numpy())
        if data.group is not None:
            labels[source.group or "group"] = who.map(dict(zip(data.subject, data.group, strict=True)))
    if data.covariates is not None:
        own = data if request["subject"] is None else data.take(data.subject == request["subject"])
        labels |= request.get("covariates") or pd.DataFrame(own.covariates).to_dict("list")
    if data.auxiliary is not None and request.get("times") is None:
        own = data if request["subject"] is None else data.take(data.subject == request["subject"])
        labels |= pd.DataFrame(own.auxiliary).to_dict("list")
    labels |= _qualifiers(fit, drawn, request)
    values = drawn["observation" if noise else "signal"].to_numpy().reshape(-1, len(data.series))
    parts = [
        pd.concat([pd.DataFrame(labels)] * draws, ignore_index=True),
        pd.DataFrame(values, columns=list(data.series)),
    ]
    if draws > 1:
        parts.insert(0, pd.DataFrame({"draw": pd.RangeIndex(1, draws + 1).repeat(drawn.sizes["time"])}))
    return pd.concat(parts, axis=1)


def _qualifiers(fit: Fit, drawn: xr.Dataset, request: dict[str, Any]) -> dict[str, object]:
    """The exposure and the inputs under which histories were drawn."""
    data = fit.data
    rows = fit.specification.rows
    if request["subject"] in fit.specification.subjects:
        rows = rows.take(rows.subject == fit.specification.subject_number(request["subject"]))
    columns: dict[str, object] = {}
    own_times = request.get("times") is None
    if (usual := fit.specification.measurement.usual_exposure) is not None:
        first = int(fit.specification.measurement.counts.argmax())
        asked = usual[first] if request.get("exposure") is None else request["exposure"]
        exposure = np.asarray(rows.exposure)[:, first] if own_times else np.resize(asked, drawn.sizes["time"])
        columns[data.source.exposure or "exposure"] = exposure
    if rows.inputs is not None and own_times:
        columns |= dict(zip(fit.specification.drives.inputs, rows.inputs.T, strict=True))
    return columns | (request.get("inputs") or {})


def scores(predicted: xr.Dataset) -> dict[str, float]:
    """How well one-step predictions did."""
    return {
        "n_times": int(predicted["log_density"].count()),
        "coverage": float(predicted["coverage"]),
        "log_score": float(predicted["log_score"]),
    }


def holdout_scores(result: Comparison, later: Later | None, level: float) -> pd.DataFrame:
    """`holdout_coverage` and `holdout_log_score`, with the index of the comparison's table."""
    rows = {m: scores(fit.one_step(later, level=level)) for m, fit in result.fits.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(result.table.index.names)
    return table.drop(columns="n_times").add_prefix("holdout_")


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula has an apostrophe in front."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    columns = [column.map(inert) if column.dtype.kind == "O" else column for _, column in table.items()]
    header = [inert(name) for name in table.columns]
    return pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\n")
