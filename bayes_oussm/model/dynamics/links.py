"""The links of a network as places in its matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import ArrayOrTensor

type Link = tuple[str, str, int | None]  # the source, the target, and any sign
# A search's vector has these parts under every form.
EMPTY_PLACES = dict.fromkeys(("theta", "loadings"), np.zeros(0))


class Links(NamedTuple):
    """One entry for each link, in the user's order. Matrices are on (target, source)."""

    series: tuple[str, ...]
    source: np.ndarray
    target: np.ndarray
    sign: np.ndarray  # 0 where it is open

    @classmethod
    def of(cls, given: Sequence[Link] | None, series: Sequence[str]) -> Links:
        """Those `given`, or else every pair both ways."""
        if given is None:
            given = [(source, target, None) for source in series for target in series if source != target]
        rows = [(series.index(source), series.index(target), sign or 0) for source, target, sign in given]
        return cls(tuple(series), *np.array(rows, int).reshape(-1, 3).T)

    @property
    def labels(self) -> list[str]:
        return [f"{self.series[j]} → {self.series[i]}" for j, i in zip(self.source, self.target, strict=True)]

    @property
    def kinds(self) -> dict[str, np.ndarray]:
        """Which links belong to each parameter. Those with a sign have only a size to estimate."""
        both = {"links": self.sign == 0, "signed_links": self.sign != 0}
        return {name: which for name, which in both.items() if which.any()}

    @property
    def direction(self) -> np.ndarray:
        """What turns a parameter into an effect."""
        return np.where(self.sign, self.sign, 1.0)

    @property
    def complete(self) -> bool:
        """Whether nothing is ruled out."""
        return len(self.sign) == len(self.series) * (len(self.series) - 1) and not self.sign.any()

    def merged(self, parts: dict[str, ArrayOrTensor]) -> ArrayOrTensor:
        """The effects of all links, from the parameter of each of the `kinds`."""
        return self.direction * sum(
            parts[name][..., np.maximum(np.cumsum(which) - 1, 0)] * (1.0 * which)
            for name, which in self.kinds.items()
        )

    def matrix(self, entries: ArrayOrTensor) -> ArrayOrTensor:
        """With these `entries` along the last axis, and zero elsewhere."""
        places = np.full((len(self.series),) * 2, -1)
        if not len(self.sign):
            return np.zeros(places.shape)
        places[self.target, self.source] = np.arange(len(self.sign))
        return entries[..., np.maximum(places, 0)] * (1.0 * (places >= 0))

    def reach(self, *, indirectly: bool) -> np.ndarray:
        """Which sources can act on which targets, themselves included."""
        steps = self.matrix(np.ones(len(self.sign))) + np.eye(len(self.series))
        return np.linalg.matrix_power(steps, len(steps) if indirectly else 1) > 0


def place(name: str) -> str:
    """Where a search keeps the coordinates of one of the form's parameters."""
    return f"network {name}"


def is_stable(theta: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(theta).real.min(axis=-1) > 0


def stabilising(own: np.ndarray, between: np.ndarray) -> float:
    """A share of the effects `between` series that is stable beside positive rates of their `own`."""
    share = 1.0
    while not is_stable(np.diag(own) - share * between):
        share *= 0.7
    return share
