"""The response of the state to known drives, for tensors: the scan that defines it, and the compiled ops."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from bayes_oussm.errors import InputError, check_engine
from bayes_oussm.graph.compiled import CompiledOp, by_name
from bayes_oussm.kalman.response import MISMATCH, responder, responder_adjoint

_dense = np.ascontiguousarray


def respond(theta: Any, held: Any, jumps: Any, gaps: Any, gap_index: Any, *, engine: str) -> TensorVariable:
    """The states (steps, m) of dx = (-Θ x + held) dt with a jump at each step, zero after an infinite gap.

    `held` and `jumps` have the shape (steps, m), and `gaps` and `gap_index` are those of a `Schedule`. The
    kernel needs m in the static shape of `theta`, `held` or `jumps`.
    """
    check_engine(engine)
    theta, held, jumps, gaps, gap_index = map(pt.as_tensor, (theta, held, jumps, gaps, gap_index))
    if engine == "scan":
        return scan_response(theta, held, jumps, gaps, gap_index)
    factors = theta.type.shape[0] or theta.type.shape[1] or held.type.shape[1] or jumps.type.shape[1]
    if factors is None:
        raise InputError("The number of factors must be known: give theta a shape with pt.specify_shape.")
    return Response(factors)(theta, held, jumps, gaps, gap_index)


def scan_response(
    theta: TensorVariable,
    held: TensorVariable,
    jumps: TensorVariable,
    gaps: TensorVariable,
    gap_index: TensorVariable,
) -> TensorVariable:
    """x = C x + G held + jump at each step, with C = exp(-Θ Δt) and G its integral over the gap."""
    m = theta.shape[0]
    fresh = pt.isinf(gaps)[:, None, None]
    # exp [[-Θ Δt, I], [0, 0]] holds C at its top left and G / Δt at its top right, with no inverse of Θ.
    lengths = pt.where(fresh, 0.0, gaps[:, None, None])
    top = pt.concatenate([-theta * lengths, pt.eye(m) * pt.ones_like(lengths)], axis=2)
    blocks = pt.linalg.expm(pt.concatenate([top, pt.zeros_like(top)], axis=1))
    transition = pt.where(fresh, 0.0, blocks[:, :m, :m])[gap_index]
    integral = (lengths * blocks[:, :m, m:])[gap_index]
    pushed = (integral * held[:, None, :]).sum(axis=2) + jumps
    return pytensor.scan(
        lambda C, push, x: C @ x + push,
        sequences=[transition, pushed],
        outputs_info=[pt.zeros_like(pushed[0])],
        return_updates=False,
    )


class Response(CompiledOp):
    """(theta, held, jumps, gaps, gap_index) to the states."""

    def entry(self) -> Any:
        return responder(self.factors)

    def function(self) -> Callable:
        return _forward(self.factors)

    def make_node(self, *inputs: Any) -> Apply:
        typed = self.typed(inputs)
        return Apply(self, typed, [typed[1].type()])

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple]:
        return [shapes[1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True]] * 4 + [[False]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        theta, held, _, gaps, gap_index = inputs
        gradients = ResponseAdjoint(self.factors)(theta, held, outputs[0], cotangents[0], gaps, gap_index)
        return [*gradients, disconnected_type()]


class ResponseAdjoint(CompiledOp):
    """(theta, held, states, d_states, gaps, gap_index) to the gradients in theta, held, jumps and gaps."""

    def entry(self) -> Any:
        return responder_adjoint(self.factors)

    def function(self) -> Callable:
        return _backward(self.factors)

    def make_node(self, *inputs: Any) -> Apply:
        typed = self.typed(inputs)
        return Apply(self, typed, [typed[k].type() for k in (0, 1, 1, 4)])

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple]:
        return [shapes[k] for k in (0, 1, 1, 4)]


@cache
def _forward(m: int) -> Callable:
    call, address = by_name(responder(m))

    def run(theta: Any, held: Any, jumps: Any, gaps: Any, gap_index: Any) -> Any:
        steps = (len(gap_index), m)
        if (theta.shape, held.shape, jumps.shape) != ((m, m), steps, steps):
            raise ValueError(MISMATCH)
        return call(address(), (_dense(theta), _dense(held), _dense(jumps), _dense(gaps), _dense(gap_index)))[
            0
        ]

    return run


@cache
def _backward(m: int) -> Callable:
    call, address = by_name(responder_adjoint(m))

    def run(theta: Any, held: Any, states: Any, d_states: Any, gaps: Any, gap_index: Any) -> Any:
        steps = (len(gap_index), m)
        if (theta.shape, held.shape, states.shape, d_states.shape) != ((m, m), steps, steps, steps):
            raise ValueError(MISMATCH)
        forward = _dense(theta), _dense(held), _dense(states)
        return call(address(), (*forward, _dense(d_states), _dense(gaps), _dense(gap_index)))

    return run
