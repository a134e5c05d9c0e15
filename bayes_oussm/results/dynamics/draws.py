"""The dynamics of a fit as a stack of draws, and the estimates and intervals that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_oussm.errors import tails
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.results.change import multipliers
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
    own_rate: np.ndarray  # (draws, p): 1 without own processes
    own_sd: np.ndarray  # (draws, p): 0 without them
    speed: np.ndarray  # (draws,)
    sampled: bool
    level: float
    effects: np.ndarray  # (draws, k, m), not scaled by `speed`

    @classmethod
    def of(cls, fit: Fit, count: int, level: float, subject: str | None) -> DynamicsDraws:
        """At most `count` draws of `fit`, besides its estimate."""
        tails(level)
        sampled = fit.method == "nuts"
        parts = [] if sampled else [fit.points]
        if (points := fit.uncertain_points(count)) is not None:
            # A normal approximation can reach beyond the stationary processes, which the model cannot.
            stable = np.linalg.eigvals(points.theta).real.min(axis=1, initial=np.inf) > 0
            if sampled or stable.sum() >= FEWEST:
                parts.append(points.at(stable))
        x = Point(**{name: np.concatenate([part[name] for part in parts]) for name, _ in fit.points.items()})
        return cls.at(fit.specification, x, subject, sampled, level)

    @classmethod
    def at(
        cls,
        model: Specification,
        x: Point,
        subject: str | None = None,
        sampled: bool = False,
        level: float = 0.95,
    ) -> DynamicsDraws:
        which = None if subject is None else model.subject_number(subject)
        pace, amplitude = (
            x[name][:, [which]] if which is not None and name in x else 1.0 for name in ("speed", "amplitude")
        )
        s, g = (multipliers(model, x, name, None, subject) for name in ("speed", "shocks"))
        speed, spread = pace * s, amplitude * g / np.sqrt(s)
        own = (
            (x.own_rate * speed, x.own_sd * spread)
            if "own_rate" in x
            else (1 + 0 * x.noise_var, 0 * x.noise_var)
        )
        shared = x.theta * speed[..., None], x.diffusion * (speed * spread**2)[..., None], x.loadings
        effects = x.effects if "effects" in x else np.empty(0)
        return cls(*shared, x.noise_var, *own, speed[:, 0], sampled, level, effects)

    @cached_property
    def seen(self) -> Seen:
        return Seen.of(self.theta, self.diffusion, self.loadings, self.noise_var, self.own_sd)

    @property
    def faintest(self) -> float:
        """`Seen.faintest` of a posterior, or of a point fit's estimate."""
        some = slice(None, None, len(self.theta) // 200 + 1) if self.sampled else slice(1)
        return Seen.of(
            self.theta[some],
            self.diffusion[some],
            self.loadings[some],
            self.noise_var[some],
            self.own_sd[some],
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
