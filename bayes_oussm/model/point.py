"""One setting of all the parameters of a model."""

from __future__ import annotations

from collections.abc import ItemsView

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor


class Point:
    """Arrays or tensors by name, which the components give. A stack has one more leading axis on each.

    Every point has `theta` (m, m), `diffusion` (m, m), `loadings` (p, m), `noise_var` (p,) and `mean`, which
    is (subjects, p) if each has its own and else (1, p). A single number has the shape (1,).
    """

    __slots__ = ("_fields",)

    def __init__(self, **fields: ArrayOrTensor) -> None:
        self._fields = fields

    def __getattr__(self, name: str) -> ArrayOrTensor:
        if name == "_fields" or name not in self._fields:
            raise AttributeError(f"This point has no {name}.")
        return self._fields[name]

    def __getitem__(self, name: str) -> ArrayOrTensor:
        return self._fields[name]

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def items(self) -> ItemsView[str, ArrayOrTensor]:
        return self._fields.items()

    def replace(self, **fields: ArrayOrTensor | None) -> Point:
        """With these fields changed or added, and without those that are None."""
        return Point(**{name: value for name, value in (self._fields | fields).items() if value is not None})

    def at(self, which: int | np.integer | slice | np.ndarray | None) -> Point:
        """Some of a stack; ``at(None)`` makes a stack of one."""
        return Point(**{name: np.ascontiguousarray(field[which]) for name, field in self.items()})

    @staticmethod
    def stack(points: list[Point]) -> Point:
        return Point(**{name: np.stack([point[name] for point in points]) for name, _ in points[0].items()})

    @property
    def size(self) -> int:
        """The number of points in a stack."""
        return len(self.theta)

    def thinned(self, count: int | None) -> Point:
        """At most `count` of a stack, evenly spaced over the chains."""
        if count is None or count >= self.size:
            return self
        return self.at(evenly_spaced(count, self.size))


def evenly_spaced(count: int, size: int) -> np.ndarray:
    """At most `count` places in a stack of this `size`."""
    return np.linspace(0, size - 1, min(count, size)).round().astype(int)
