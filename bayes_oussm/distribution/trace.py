"""Leave-one-out terms, smoothing and forecasts, from the trace of a user's own PyMC model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import batched
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayes_oussm.arrays import ArrayOrTensor, Tensor
from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.names import listing
from bayes_oussm.distribution.arguments import as_numbers, origin_of, tensor
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.graph.variable import Layout, OUStateSpaceRV
from bayes_oussm.kalman.left_out import left_out_terms
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.process import Process
from bayes_oussm.kalman.schedule import Schedule
from bayes_oussm.model.components.changing import FIELDS
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import SINGULAR
from bayes_oussm.results import prediction
from bayes_oussm.results.requests import AskedRows

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

type Draw = dict[str, np.ndarray]

_OF_DATA = ("window", "times", "subject", "trials", "log_exposure", "censored", "outlier_density")


class Trace:
    """An observed `OUStateSpace` of a model, under the draws of a posterior."""

    def __init__(self, idata: xr.DataTree, model: pm.Model | None, var_name: str | None) -> None:
        if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
            raise InputError("Call this within `with model:`, or give model=.")
        ours = {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, OUStateSpaceRV)}
        if not ours:
            raise InputError("The model has no OUStateSpace that is observed.")
        if var_name not in ours and (var_name is not None or len(ours) > 1):
            raise InputError(
                f"var_name must name one of the model's OUStateSpace variables: {listing(list(ours))}."
            )
        if "posterior" not in getattr(idata, "children", ()):
            raise InputError("idata must be a DataTree with the group `posterior`, as pm.sample returns.")
        self.model, self.name = model, var_name or next(iter(ours))
        self.posterior, node = idata["posterior"].to_dataset(), ours[self.name].owner
        self.layout: Layout = node.op.layout
        self.tensors = node.op.named(node.inputs[2:]) | {"values": model.rvs_to_values[ours[self.name]]}

    def labels(self, axis: int, size: int) -> pd.Index:
        """Those of the variable's rows or series, named for their dimension."""
        dim = self.model.named_vars_to_dims.get(self.name, (None, None))[axis]
        known = self.model.coords.get(dim)
        return pd.Index(range(size) if known is None else list(known), name=dim or f"{self.name}_dim_{axis}")

    def draws(self, most: int | None = None, **more: Tensor) -> Iterator[Draw]:
        """The variable's parameters and values in the filter's order, for `most` evenly spaced draws."""
        tensors, variables = self.tensors | more, self.model.free_RVs
        needed = [x for x in ancestors(tensors.values(), blockers=variables) if x in variables]
        if absent := [x.name for x in needed if x.name not in self.posterior]:
            raise InputError(f"The posterior lacks {listing(absent)}, on which {self.name!r} depends.")
        function = pytensor.function(needed, list(tensors.values()), allow_input_downcast=True)
        arrays = [self.posterior[x.name].transpose("chain", "draw", ...).to_numpy() for x in needed]
        count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        for k in np.linspace(0, count - 1, min(most or count, count)).round().astype(int):
            at = divmod(k, self.posterior.sizes["draw"])
            draw = dict(zip(tensors, map(np.array, function(*(array[at] for array in arrays))), strict=True))
            if draw["values"].shape != draw["mean"].shape:
                raise InputError("The data and each parameter with rows must have one for each time.")
            draw.setdefault("order", np.arange(len(draw["values"])))
            yield draw | {"values": draw["values"][draw["order"]]}

    def check_data(self, draws: tuple[Draw, ...] | list[Draw], names: tuple[str, ...]) -> None:
        for name in draws[0].keys() & set(names):
            if not all(np.array_equal(draw[name], draws[0][name], equal_nan=True) for draw in draws):
                raise InputError(
                    f"The {name.replace('_', ' ')} of {self.name!r} must not depend on a free variable."
                )


def log_likelihood(trace: Trace) -> xr.DataArray:
    """log p(row | all other rows), by chain and draw, for the rows that hold any value."""
    sizes, parts = (trace.posterior.sizes["chain"], trace.posterior.sizes["draw"]), []
    for some in batched(trace.draws(), 10):
        first, fixed = some[0], ("values", "gap_index", "trials", "censored", "outlier_density")
        check_memory(16 * sizes[0] * sizes[1] * len(first["values"]), "The leave-one-out terms")
        trace.check_data(some, fixed)
        described = [trace.layout.parts(draw, draw["values"], np) for draw in some]
        systems = [process.system(schedule) for process, schedule, _ in described]
        parts.append(left_out_terms(systems, described[0][2], trace.layout.method))
    if not np.isfinite(terms := np.concatenate(parts)).all():
        raise InputError(SINGULAR)
    back = np.argsort(first["order"])
    seen, rows = ~np.isnan(first["values"][back]).all(axis=1), trace.labels(0, len(back))
    dim = str(rows.name) if seen.all() else f"{rows.name}_observed"
    coords = {"chain": trace.posterior["chain"], "draw": trace.posterior["draw"], dim: rows[seen].to_numpy()}
    return xr.DataArray(terms[:, back[seen]].reshape(*sizes, -1), coords, ("chain", "draw", dim))


@dataclass(frozen=True, eq=False, kw_only=True)
class _GivenRows(Rows):
    """Rows for which a point has a mean each, under the method and the outliers' density of a user."""

    chosen: Method
    outlier_density: np.ndarray | None
    given_schedule: Schedule | None  # that the multipliers of `changing` belong to

    @cached_property
    def schedule(self) -> Schedule:
        return self.given_schedule or super().schedule

    @property
    def level(self) -> np.ndarray:
        return np.arange(len(self.times))

    @cached_property
    def method(self) -> Method:
        return self.chosen

    @cached_property
    def given_cells(self) -> dict[str, np.ndarray | None]:
        return {"trials": self.exposure, "censored": self.censored, "outlier_density": self.outlier_density}


def smooth(
    trace: Trace, times: ArrayLike | None, given: Mapping[str, ArrayOrTensor], level: float, count: int | None
) -> xr.Dataset:
    """At the variable's rows, or at `times` for each subject, with what is `given` there."""
    layout, more = trace.layout, {f"new {name}": tensor(x) for name, x in given.items() if x is not None}
    if times is None and more:
        raise InputError(
            f"{next(iter(more)).removeprefix('new ')} is for new times, and would be ignored here."
        )
    draws = []
    for draw in trace.draws(None if count is None else whole_number("draws", count), **more):
        draws.append(draw)
        check_memory(4 * len(draws) * sum(x.nbytes for x in draw.values()), "Smoothing (draws= takes fewer)")
    trace.check_data(draws, ("values", *_OF_DATA))
    first, measurement = draws[0], Measurement(layout.families)
    (n, p), subject = first["values"].shape, first["subject"]
    by_row: dict = {
        name: first.get(name)
        for name in ("times", "subject", "values", "censored", "outlier_density", "window")
    }
    if "trials" in first or "log_exposure" in first:
        by_row["exposure"] = np.where(
            measurement.trials, first.get("trials", 1), np.exp(first.get("log_exposure", 0))
        )
    points = Point.stack(
        [Point(**{name: draw[name] for name in Process._fields if name in draw}) for draw in draws]
    )
    points, where = points.replace(log_exposure=None), np.argsort(first["order"])
    index = (
        trace.labels(0, n)
        if trace.name in trace.model.named_vars_to_dims
        else _shown(layout, first["times"][where])
    )
    changes = first.keys() & FIELDS.values()
    if times is not None and changes:
        raise InputError(
            "With changing, the multipliers at new times are unknown. Add rows of NaN there to the variable."
        )
    if times is not None:
        by_row, points, where = _with_times(layout, by_row, points, _numbers(layout, times), draws)
        index = pd.Index(np.tile(pd.Index(times), subject.max() + 1))
    design = np.empty((len(by_row["times"]), 0))
    rows = _GivenRows(
        **by_row,
        design=design,
        measurement=measurement,
        apart=True,
        chosen=layout.method,
        given_schedule=Schedule(*map(first.get, Schedule._fields)) if changes else None,
    )
    coords = {"time": index.rename("time"), "series": trace.labels(1, p).tolist()}
    if layout.subjects or subject.any():
        coords["subject"] = "time", np.array(layout.subjects or range(subject.max() + 1))[rows.subject[where]]
    return prediction.smooth(points, AskedRows(rows, where, coords), level)


def _shown(layout: Layout, numbers: np.ndarray) -> pd.Index:
    return (
        pd.Index(numbers)
        if layout.origin is None
        else layout.origin + pd.to_timedelta(numbers, "D").round("ms")
    )


def _numbers(layout: Layout, times: ArrayLike) -> np.ndarray:
    if np.ndim(times) != 1 or type(origin_of(times)) is not type(layout.origin):
        kind = "numbers" if layout.origin is None else "dates"
        raise InputError(f"times must be a list of {kind}, as the variable's own are.")
    return as_numbers(times, layout.origin)


def _with_times(
    layout: Layout, by_row: dict, points: Point, times: np.ndarray, draws: list[Draw]
) -> tuple[dict, Point, np.ndarray]:
    """The rows and the points with blank rows at these times for each subject, and where those have gone."""
    subject, (n, p) = by_row["subject"], by_row["values"].shape
    subjects, starts, own = np.unique(subject, return_index=True, return_inverse=True)
    shape, whose = (len(subjects), len(times), p), np.repeat(np.arange(len(subjects)), len(times))
    check_memory(32 * points.size * (n + len(whose)) * p, f"{len(times):,} times")
    if "initial_cov" in points and times.min() < by_row["times"][starts].max():
        raise InputError(
            "With initial_cov nothing is known before a record starts, so times cannot be earlier."
        )

    def spread(name: str, value: np.ndarray) -> np.ndarray:
        try:
            return np.broadcast_to(value, shape).reshape(-1, p)
        except ValueError:
            raise InputError(f"{name} has shape {value.shape}, but must broadcast to {shape[1:]}.") from None

    new = {
        "times": np.tile(times, len(subjects)),
        "subject": subjects[whose],
        "values": spread("", np.r_[np.nan]),
    }
    new |= {"censored": np.zeros((len(whose), p), np.intp), "outlier_density": np.zeros(len(whose))}
    new["window"] = np.zeros((len(whose), 2))
    if (exposure := draws[0].get("new exposure")) is not None:
        if by_row.get("exposure") is None or not ((exposure > 0) & (exposure < np.inf)).all():
            raise InputError("exposure must be positive and finite, and is for a variable that has one.")
        new["exposure"] = spread("exposure", exposure[:, None] if exposure.ndim == 1 else exposure)
    elif "exposure" in by_row:
        new["exposure"] = spread("", np.nanquantile(by_row["exposure"], 0.5, axis=0, method="nearest"))
    by_row = {name: None if old is None else np.concatenate([old, new[name]]) for name, old in by_row.items()}
    ends = by_row["times"] + (0.0 if by_row["window"] is None else by_row["window"][:, 1])
    order, fields = np.lexsort((ends, by_row["subject"])), {}
    for name in ("mean", "noise_var", "known_var"):
        if name not in points or (points[name].ndim < 3 and f"new {name}" not in draws[0]):
            continue
        old = np.broadcast_to(points[name].reshape(points.size, -1, p), (points.size, n, p))
        if f"new {name}" in draws[0]:
            added = np.array([spread(name, draw[f"new {name}"]) for draw in draws])
        elif (old == old[:, starts[own]]).all():
            added = old[:, starts[whose]]
        elif name == "known_var":
            added = np.zeros((points.size, len(whose), p))
        else:
            raise InputError(f"{name} differs between rows, so give its value at the new times, as {name}=.")
        fields[name] = np.concatenate([old, added], axis=1)[:, order]
    by_row = {name: None if array is None else array[order] for name, array in by_row.items()}
    return by_row, points.replace(**fields), np.argsort(order)[n:]
