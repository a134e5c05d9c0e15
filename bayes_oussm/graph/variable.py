"""The random variable behind `OUStateSpace` and `OUSSM.to_pymc`: its draws and its log-density."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_oussm.arrays import ArrayOrTensor, Namespace, Tensor
from bayes_oussm.errors import InputError
from bayes_oussm.graph.engines import BACKENDS, log_likelihood
from bayes_oussm.graph.families import DEFINITIONS
from bayes_oussm.graph.ops import Recursion
from bayes_oussm.graph.scan import length
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.paths import root_of
from bayes_oussm.kalman.process import Process
from bayes_oussm.kalman.schedule import Schedule
from bayes_oussm.kalman.system import Cells, SplitSystem

type Named = Mapping[str, ArrayOrTensor]
# The kernels are compiled for the sizes of these.
_SIZED = ("theta", "loadings", "constant_loadings", "white_loadings", "picks")


class Layout(NamedTuple):
    """All that is known of a variable when it is built.

    Its parameters are the fields of a `Process` and of a `Schedule`, the `times` and `subject` of the rows,
    and any `trials`, `censored` and `outlier_density`, all in the filter's order of rows. With an `order`,
    row t of those is row ``order[t]`` of the variable.
    """

    names: tuple[str, ...]  # of the parameters
    families: tuple[str, ...]
    method: Method
    engine: str
    subjects: tuple[Hashable, ...] = ()  # their labels, if they have any
    origin: pd.Timestamp | pd.Timedelta | None = None  # from which the times count in days, if they are dates

    def parts(self, given: Named, values: ArrayOrTensor, xp: Namespace) -> tuple[Process, Schedule, Cells]:
        process = Process(**{name: given[name] for name in Process._fields if name in given})
        further = {name: given.get(name) for name in ("trials", "censored", "outlier_density")}
        cells = Cells.of(values, self.families, given["gap_index"], xp, **further)
        return process, Schedule(*map(given.get, Schedule._fields)), cells


def parameters(
    process: Process, schedule: Schedule, **more: ArrayOrTensor | None
) -> dict[str, TensorVariable]:
    """A variable's parameters by name, without those that are None."""
    every = process._asdict() | schedule._asdict() | more
    given = {name: pt.as_tensor(value) for name, value in every.items() if value is not None}
    sized = {name: (length(given[name]), length(given[name].T)) for name in _SIZED if name in given}
    return given | {name: pt.specify_shape(given[name], shape) for name, shape in sized.items()}


class OUStateSpaceRV(SymbolicRandomVariable):
    name = "OUStateSpace"
    ndim_supp = 2
    _print_name = ("OUStateSpace", "\\operatorname{OUStateSpace}")
    layout: Layout

    @classmethod
    def rv_op(
        cls, *params: Tensor, layout: Layout, size: Tensor = None, rng: Tensor = None
    ) -> TensorVariable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if isinstance(size, TensorVariable) and size.type.shape != (0,):
            raise InputError(
                "OUStateSpace has the dimensions (time, series) and no others. For several paths, use "
                "subject=. The negative binomial's size is nb_size=."
            )
        inputs = {name: param.type() for name, param in zip(layout.names, params, strict=True)}
        axes = {name: ",".join(f"{name}_{axis}" for axis in range(x.ndim)) for name, x in inputs.items()}
        signature = f"[rng],[size],({'),('.join(axes.values())})->[rng],({axes['mean']})"
        op = cls([rng, size, *inputs.values()], _draw(rng, layout, inputs), extended_signature=signature)
        op.layout = layout
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Tensor, **options: Tensor) -> TensorVariable:
        return self.rv_op(*self.named(params).values(), layout=self.layout, **options)

    def named(self, params: Sequence[Tensor]) -> dict[str, TensorVariable]:
        """A variable's value can have a vaguer type than the variable, so the sizes are stated again."""
        triples = zip(self.layout.names, params, self.input_types[2:], strict=True)
        return {name: pt.specify_shape(x, kind.shape) if name in _SIZED else x for name, x, kind in triples}

    def __eq__(self, other: object) -> bool:
        """Variables that are drawn alike can still differ in their densities."""
        return super().__eq__(other) and self.layout == getattr(other, "layout", None)

    __hash__ = SymbolicRandomVariable.__hash__


def _draw(rng: Tensor, layout: Layout, given: Named) -> list[TensorVariable]:
    """With no outliers, whose density alone is known, and no censoring. It is NaN for an unstable Θ."""
    process, schedule, cells = layout.parts(given, given["mean"], pt)
    system, size = (
        process.system(schedule, BACKENDS["kernel"]),
        process.state_size(schedule, BACKENDS["kernel"]),
    )
    signal = system.offset
    if size:
        rng, shocks = pt.random.normal(size=(cells.values.shape[0], 1, size), rng=rng, return_next_rng=True)
        unstable = pt.isnan(system.process_cov)
        roots = pt.where(unstable, np.nan, root_of(pt.where(unstable, 0.0, system.process_cov), pt))
        pushes = (roots[cells.gap_index] * shocks).sum(axis=2)
        signal += Recursion(size)(system.transition, pushes, cells.gap_index) @ system.loadings.T
    if isinstance(system, SplitSystem):
        rng, shocks = pt.random.normal(size=signal.shape, rng=rng, return_next_rng=True)
        steps = [system.own_transition[cells.gap_index], pt.sqrt(system.own_cov)[cells.gap_index] * shocks]
        start = [pt.zeros_like(steps[1][0])]
        signal += pytensor.scan(lambda c, push, own: c * own + push, steps, start, return_updates=False)
    values = signal
    for name in dict.fromkeys(layout.families):
        own = np.array(layout.families) == name
        arguments = (
            pt.where(own, x, 1.0) for x in (signal, system.noise_var, system.family_shape, cells.trials)
        )
        rng, drawn = DEFINITIONS[name].draw(rng, *arguments)
        values = pt.where(own, drawn, values)
    return [rng, _unsorted(values, given)]


def _unsorted(rows: TensorVariable, given: Named) -> TensorVariable:
    return rows[pt.argsort(given["order"])] if "order" in given else rows


@_logprob.register(OUStateSpaceRV)
def _log_density(op: OUStateSpaceRV, values: list[Tensor], *inputs: Tensor, **_: object) -> TensorVariable:
    layout, given = op.layout, op.named(inputs[2:])
    rows = in_rows(values[0], given["order"], len(layout.families)) if "order" in given else values[0]
    parts = layout.parts(given, rows, pt)
    return log_likelihood(*parts, layout.method, layout.engine, censoring="censored" in given)


def in_rows(array: TensorVariable, order: TensorVariable, *widths: int) -> TensorVariable:
    """`array` with its rows in `order`. Indexing alone would not notice that it has too many."""
    shape = (order.type.shape[0] or order.shape[0], *widths)
    if None in (*array.type.shape, *order.type.shape):
        array = _ONE_ROW_EACH(array, pt.all(pt.eq(array.shape, pt.stack(shape))))
    return array[order]


_ONE_ROW_EACH = CheckAndRaise(
    InputError, "The data and each parameter with rows must have one for each time."
)


@_support_point.register(OUStateSpaceRV)
def _typical(op: OUStateSpaceRV, rv: TensorVariable, *inputs: Tensor) -> TensorVariable:
    given, counts = op.named(inputs[2:]), [FAMILIES[name].counts for name in op.layout.families]
    return pt.where(np.array(counts), 0.0, _unsorted(given["mean"], given))
