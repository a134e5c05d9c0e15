"""The dynamics of a fit as a stack of draws, and the estimates and intervals that follow from them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.errors import tails
from bayes_oussm.results.dynamics.basis import Seen

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

FEWEST = 40  # draws of a normal approximation that make an interval


@dataclass(frozen=True, eq=False)
class DynamicsDraws:
    """Draws on the clock of one subject or of the population. A point fit's estimate comes first."""

    theta: np.ndarray  # (draws, m, m)
    diffusion: np.ndarray  # (draws, m, m)
    loadings: np.ndarray  # (draws, p, m)
    noise_var: np.ndarray  # (draws, p)
    speed: np.ndarray  # (draws,)
    sampled: bool
    level: float
    effects: np.ndarray = field(default_factory=lambda: np.empty(0))  # (draws, k, m), not scaled by `speed`

    @classmethod
    def of(cls, fit: Fit, count: int, level: float, subject: str | None) -> DynamicsDraws:
        """At most `count` draws of `fit`, besides its estimate."""
        tails(level)
        which = None if subject is None else fit.specification.subject_number(subject)
        sampled = fit.method == "nuts"
        names = ["theta", "diffusion", "loadings", "noise_var", "speed", "amplitude", "effects"]
        names = [name for name in names if name in fit.points]
        parts = [] if sampled else [{name: fit.best_point[name][None] for name in names}]
        if (points := fit.uncertain_points(count)) is not None:
            # A normal approximation can reach beyond the stationary processes, which the model cannot.
            stable = np.linalg.eigvals(points.theta).real.min(axis=1) > 0
            if sampled or stable.sum() >= FEWEST:
                parts.append({name: points[name][stable] for name in names})
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in names}
        speed, amplitude = (
            np.ones(len(arrays["theta"])) if which is None or own is None else own[:, which]
            for own in (arrays.pop("speed", None), arrays.pop("amplitude", None))
        )
        arrays["theta"] *= speed[:, None, None]
        arrays["diffusion"] *= (speed * amplitude**2)[:, None, None]
        return cls(**arrays, speed=speed, sampled=sampled, level=level)

    @cached_property
    def seen(self) -> Seen:
        return Seen.of(self.theta, self.diffusion, self.loadings, self.noise_var)

    @property
    def faintest(self) -> float:
        """`Seen.faintest` of a posterior, or of a point fit's estimate."""
        some = slice(None, None, len(self.theta) // 200 + 1) if self.sampled else slice(1)
        return Seen.of(
            self.theta[some], self.diffusion[some], self.loadings[some], self.noise_var[some]
        ).faintest

    def summary(self, name: str, values: np.ndarray, *, sign: bool = False) -> dict[str, np.ndarray]:
        """The estimate of `values` (draws, ...) as `name` and, if there is one, its interval.

        With `sign`, `p_positive` is the share of the draws above zero.
        """
        if not self.sampled and len(values) == 1:
            return {name: values[0]}
        spread = values if self.sampled else values[1:]
        chances = [0.5, *tails(self.level)]
        with np.errstate(invalid="ignore"):
            quantiles = np.quantile(spread, chances, axis=0)
        if np.isinf(spread).any():  # There is no interpolating towards infinity.
            nearest = np.quantile(spread, chances, axis=0, method="nearest")
            quantiles = np.where(np.isfinite(quantiles), quantiles, nearest)
        found = {
            name: quantiles[0] if self.sampled else values[0],
            f"{name}_lower": quantiles[1],
            f"{name}_upper": quantiles[2],
        }
        return found | ({"p_positive": (spread > 0).mean(axis=0)} if sign else {})
