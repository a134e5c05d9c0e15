"""What the general filter takes: the matrices of a discrete-time state-space model, and the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor, Namespace
from bayes_oussm.kalman.families import FAMILIES


class System(NamedTuple):
    """x ← C x + N(0, Q) before each row, whose cells then follow their family around η = offset + Z x.

    The state has the size s, and starts at zero. The log-likelihood has a gradient in each field.
    """

    transition: ArrayOrTensor  # (g, s, s): C for each distinct gap; zero at a subject's first row
    process_cov: ArrayOrTensor  # (g, s, s): Q
    loadings: ArrayOrTensor  # (p, s): Z
    offset: ArrayOrTensor  # (n, p)
    noise_var: ArrayOrTensor  # (n, p): each cell's H; Student t's squared scale; a count's overdispersion
    family_shape: ArrayOrTensor  # (p,): Student t's degrees of freedom, or the negative binomial's size
    outlier_probability: ArrayOrTensor  # (1,): that a row is unrelated to the state


class SplitSystem(NamedTuple):
    """A `System` in which each series has one more state, ξ ← c ξ + N(0, q), which adds to its η alone.

    Where states are listed, these follow the shared ones. `lagged` has the filter.
    """

    transition: ArrayOrTensor
    process_cov: ArrayOrTensor
    loadings: ArrayOrTensor
    offset: ArrayOrTensor
    noise_var: ArrayOrTensor
    family_shape: ArrayOrTensor
    outlier_probability: ArrayOrTensor  # zero
    own_transition: ArrayOrTensor  # (g, p): c
    own_cov: ArrayOrTensor  # (g, p): q
    # (1,) integers: the size of the filter's summary of the shared path. A second is that for a warm start.
    lags: ArrayOrTensor
    # (n, p, 4): `split.stand_ins` of a nearby system, after which one sweep does. If there are none, this has
    # no rows or holds NaN.
    stand_ins: ArrayOrTensor

    @property
    def shared(self) -> System:
        return System(*self[:7])


type AnySystem = System | SplitSystem


class Cells(NamedTuple):
    """The data, with rows sorted by subject and then by time."""

    values: ArrayOrTensor  # (n, p): NaN where missing
    trials: ArrayOrTensor  # (n, p): a binomial's
    outlier_density: ArrayOrTensor  # (n,): the log-density of a row that is unrelated to the state
    family: ArrayOrTensor  # (p,) integers: positions in `FAMILIES`
    censored: ArrayOrTensor  # (n, p) integers: -1 if the truth is at most the value, 1 if at least, else 0
    gap_index: ArrayOrTensor  # (n,) integers: which C and Q lead to each row

    @classmethod
    def of(
        cls,
        values: ArrayOrTensor,
        families: Sequence[str],
        gap_index: ArrayOrTensor,
        xp: Namespace = np,
        **given: ArrayOrTensor | None,
    ) -> Cells:
        """Those of `trials`, `outlier_density` and `censored` that are not `given` are zero."""
        family = np.array([list(FAMILIES).index(name) for name in families], np.intp)
        zeros = xp.zeros(values.shape), xp.zeros(values.shape[:1]), xp.zeros(values.shape, "int64")
        cells = cls(values, zeros[0], zeros[1], family, zeros[2], gap_index)
        return cells._replace(**{name: array for name, array in given.items() if array is not None})
