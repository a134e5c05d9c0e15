"""Names for the kinds of array that signatures speak of."""

from typing import Any

# Code that builds a model runs on NumPy's arrays for one point, and on PyTensor's tensors for a gradient.
# The two share their operators but no base class, so a type checker can verify nothing about either.
type ArrayOrTensor = Any
type Tensor = Any
# A value of `kalman.small`, which exists only in compiled code.
type Simd = Any
# `numpy` or `pytensor.tensor`, whichever suits the arrays at hand.
type Namespace = Any
