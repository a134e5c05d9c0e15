"""From the arguments of `OUStateSpace` to checked tensors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.errors import InputError
from bayes_oussm.graph.variable import in_rows
from bayes_oussm.kalman.schedule import Schedule, schedule

BAD_TIMES = "times must be finite numbers or dates, none of them missing."


def tensor(value: ArrayOrTensor) -> TensorVariable:
    if isinstance(value, Variable):
        return value.astype("float64")
    try:
        return pt.constant(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        return (pt.stacklists(value) if isinstance(value, list) else pt.as_tensor(value)).astype("float64")


def shape_of(value: TensorVariable) -> tuple[int, ...]:
    """As it is now, if it can change."""
    known = value.type.shape
    return tuple(map(int, value.shape.eval(mode="FAST_COMPILE"))) if None in known else known


def shaped(
    name: str, value: ArrayOrTensor, shape: tuple[int, ...], *, spread: bool = False
) -> TensorVariable:
    """`value` as a tensor of `shape`. With `spread`, it may be broadcast."""
    value = tensor(value)
    given = shape_of(value)
    if given == shape:
        return value
    if not (spread and _spreads(given, shape)):
        raise InputError(f"{name} has shape {given}, but the times and loadings call for {shape}.")
    return pt.broadcast_to(pt.specify_shape(value, given) if given else value, shape)


def _spreads(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(given) <= len(shape) and all(
        a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    )


def not_negative(name: str, value: ArrayOrTensor) -> TensorVariable:
    """Refuses a constant below zero. A tensor's sign is the caller's to mind."""
    value = tensor(value)
    if isinstance(value, Constant) and (value.data < 0).any():
        raise InputError(f"{name} must not be negative.")
    return value


class Ordering(NamedTuple):
    """The rows in the filter's order, which is by subject and then by time."""

    length: int  # as it is now
    subjects: int  # likewise
    fixed: bool  # whether the times and subjects are constants
    order: TensorVariable
    times: ArrayOrTensor  # in that order
    subject: ArrayOrTensor  # likewise, as codes
    schedule: Schedule

    def sorted(self, name: str, value: ArrayOrTensor, *widths: int) -> TensorVariable:
        """`value` in that order, with the shape (n, *widths), to which it may be broadcast."""
        value, shape = tensor(value), (self.length, *widths)
        given = shape_of(value)
        if not _spreads(given, shape):
            raise InputError(f"{name} has shape {given}, but the times and loadings call for {shape}.")
        n = self.length if self.fixed else self.order.shape[0]
        if len(given) == len(shape) and given[0] == self.length and value.type.shape[0] != 1:
            value = in_rows(pt.specify_shape(value, (None, *given[1:])), self.order, *given[1:])
            return value if given == shape else pt.broadcast_to(value, (n, *widths))
        return pt.broadcast_to(pt.specify_shape(value, given) if given else value, (n, *widths))


def ordering(times: ArrayOrTensor, subject: ArrayOrTensor | None, *, apart: bool) -> Ordering:
    """For times that are numbers. With `apart`, subjects share no gaps."""
    if times.ndim != 1:
        raise InputError("times must be a vector.")
    n = shape_of(pt.as_tensor(times))[0]
    if isinstance(subject, Variable):
        codes, now = subject.astype("int64"), subject.eval(mode="FAST_COMPILE")
        if not subject.dtype.startswith(("int", "uint")):
            raise InputError("As a tensor, subject must hold integers from 0.")
    else:
        codes = now = np.zeros(n, np.intp) if subject is None else pd.factorize(np.asarray(subject))[0]
    if now.shape != (n,) or (now < 0).any():
        raise InputError(f"subject must hold one label for each of the {n} times.")
    subjects = int(now.max(initial=0)) + 1
    if isinstance(times, np.ndarray) and isinstance(codes, np.ndarray):
        order = np.lexsort((times, codes))
        times, codes = times[order], codes[order]
        return Ordering(
            n, subjects, True, pt.constant(order), times, codes, schedule(times, codes, apart=apart)
        )

    times = tensor(times)
    times = CheckAndRaise(InputError, BAD_TIMES)(times, pt.all(abs(times) < np.inf))
    order = pt.argsort(times)
    codes = pt.zeros_like(order) if subject is None else pt.as_tensor(codes)
    order = order[pt.argsort(in_rows(codes, order) * order.size + pt.arange(order.size))]
    times, codes = times[order], codes[order]
    gaps = pt.concatenate([[np.inf], pt.where(pt.eq(codes[1:], codes[:-1]), times[1:] - times[:-1], np.inf)])
    return Ordering(n, subjects, False, order, times, codes, Schedule(gaps, pt.arange(order.size), codes))


def origin_of(times: ArrayOrTensor) -> pd.Timestamp | pd.Timedelta | None:
    """The first of the times, if they are dates or durations."""
    index = None if isinstance(times, Variable) else pd.Index(times)
    return index.min() if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None


def as_numbers(times: ArrayOrTensor, origin: pd.Timestamp | pd.Timedelta | None) -> ArrayOrTensor:
    """With an `origin`, the days since then."""
    if isinstance(times, Variable):
        return times
    index = pd.Index(times) if origin is None else (pd.Index(times) - origin) / pd.Timedelta(days=1)
    if not (
        pd.api.types.is_numeric_dtype(index) and len(index) and np.isfinite(np.asarray(index, float)).all()
    ):
        raise InputError(BAD_TIMES)
    return np.asarray(index, dtype=float)
