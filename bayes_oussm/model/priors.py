"""The scales of the default priors, and what the user has replaced. docs/priors.md gives the reasons."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_oussm.errors import InputError

MEAN_WIDTH = 2.5  # in standard deviations of the series

DEFAULTS = {
    "theta_diagonal": "log-normal over {slow:.3g} to {fast:.3g}, with a light tail above; neighbours repel",
    "theta_antisymmetric": "Student t (2 df), scaled to the two diagonal entries, light beyond the gaps",
    "loadings": "normal, with sd = the series' sd × √(1/{gap:.3g} + 2 × the factor's diagonal entry)",
    "noise_sd": "half-normal, with the series' sd as scale",
    "mean": "normal around the series' mean, with 2.5 times its sd",
    "coefficients": "normal around zero, with 2.5 times the series' sd per root mean square of the term",
    **dict.fromkeys(("speed_sd", "amplitude_sd", "noise_scale_sd"), "half-normal with scale 0.5"),
    "group_effect": "normal with sd {contrast:g}, on the log of the ratio of rates",
    "amplitude_effect": "normal with sd {contrast:g}, on the log of the ratio of amplitudes",
    "noise_scale_effect": "normal with sd {contrast:g}, on the log of the ratio of noise sds",
    "mean_sd": "half-normal, with the series' whole sd as scale",
    "df": "gamma with shape 2 and mean 20",
    "size": "inverse gamma, such that 1/√size is standard half-normal",
    "outlier_probability": "beta with mean 0.05",
    "effects": "normal, such that a typical dose moves a typical factor by 10 of its sds",
    "initial_mean": "normal, with 10 times the sd of a typical factor",
    "initial_log_cov": "normal, such that the sd at the start is mostly within a factor of 7 of a factor's",
}
SCALES = ("series_mean", "series_sd", "rate_range")


class Sampling(NamedTuple):
    """The time scales of a set of sampling times."""

    gap: float  # the median gap
    short_gap: float  # the lower quartile of the gaps
    span: float  # the median over subjects

    @classmethod
    def of(cls, times: np.ndarray, subject: np.ndarray) -> Sampling:
        """From rows sorted by subject and time."""
        gaps = np.diff(times)
        kept = (gaps > 0) & (subject[1:] == subject[:-1])
        if not kept.any():
            raise InputError(
                "No subject is observed at two different times, so there are no dynamics to fit."
            )
        spans = np.bincount(subject[1:][kept], gaps[kept])
        gap, short_gap = np.quantile(gaps[kept], [0.5, 0.25]).tolist()
        return cls(gap, short_gap, float(np.median(spans[spans > 0])))

    @property
    def resolvable(self) -> tuple[float, float]:
        """The slowest and the fastest rate that these times measure well."""
        return 5 / self.span, 1 / self.short_gap


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors of one model, in the user's units."""

    series_mean: np.ndarray
    series_sd: np.ndarray  # around the least-squares mean
    mean_sd: np.ndarray
    rate_range: tuple[float, float]
    gap: float
    contrast_sd: float = 2.5  # of the log ratio between two groups
    tempered_couplings: bool = True  # False only in a fit that was saved with the other `coupling_scale`
    flat: bool = False
    # Unnamed PyMC distributions by name. A saved fit keeps only their descriptions, as text.
    replaced: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, given: Any, values: np.ndarray, residuals: np.ndarray, sampling: Sampling, names: list[str]
    ) -> Priors:
        """Defaults scaled to the data, with what the user has `given` for the parameters called `names`."""
        flat = isinstance(given, str) and given == "flat"
        if not (flat or given is None or isinstance(given, Mapping)):
            raise InputError(f'priors must be "flat" or a dict of priors by name, not {given!r}.')
        chosen = {} if flat or given is None else dict(given)
        for name, prior in chosen.items():
            if name not in (*names, *SCALES):
                raise InputError(
                    f"This model has no prior called {name!r}. It has {', '.join((*names, *SCALES))}."
                )
            if name in names:
                from bayes_oussm.model.user_priors import require_distribution  # It imports PyMC.

                require_distribution(name, prior)

        def scale(name: str, default: np.ndarray) -> np.ndarray:
            try:
                value = np.broadcast_to(
                    np.asarray(chosen.get(name, default), dtype=float), default.shape
                ).copy()
            except (TypeError, ValueError):
                raise InputError(f"{name} must be a number or a list of {default.size} numbers.") from None
            if not np.isfinite(value).all() or (name != "series_mean" and (value <= 0).any()):
                raise InputError(f"{name} must be finite{'' if name == 'series_mean' else ' and positive'}.")
            return value

        slow, fast = scale("rate_range", np.array([1 / sampling.span, 4 / sampling.short_gap])).tolist()
        if not slow < fast:
            raise InputError("rate_range must be two rates, the slower first.")
        return cls(
            series_mean=scale("series_mean", np.nanmean(values, axis=0)),
            series_sd=scale("series_sd", np.nanstd(residuals, axis=0)),
            mean_sd=MEAN_WIDTH * scale("series_sd", np.nanstd(values, axis=0)),
            rate_range=(slow, fast),
            gap=sampling.gap,
            flat=flat,
            replaced={name: chosen[name] for name in names if name in chosen},
        )

    @property
    def is_default(self) -> bool:
        """Whether every prior has its default form, whatever its scale."""
        return not (self.flat or self.replaced)

    @property
    def log_rate(self) -> tuple[float, float]:
        """The mean and sd of the log of one rate: `rate_range` is two sd either way."""
        low, high = np.log(self.rate_range)
        return float(low + high) / 2, float(high - low) / 4

    def rates(self, logs: Any, softplus: Callable) -> Any:
        """Θ's diagonal from the logs that are normal: f log(1 + exp(l) / f), for the fastest rate f."""
        return self.rate_range[1] * softplus(logs - math.log(self.rate_range[1]))

    def coupling_scale(self, diagonal: Any, m: int) -> Any:
        """The scale of each entry above the diagonal of Θ's antisymmetric part; arrays or tensors.

        A coupling pulls its scale, and the rates within that, down if the data find it small and up if large.
        So each of a factor's m - 1 couplings takes only that share of its scale from the rates that it
        joins, and never more than half.
        """
        (j, k), raised = np.triu_indices(m, 1), diagonal + self.rate_range[0]
        joined, middling = (raised[j] * raised[k]) ** 0.5, math.exp(self.log_rate[0])
        if not self.tempered_couplings:
            return joined / math.sqrt(m - 1)
        return middling * (joined / middling) ** (1 / max(m - 1, 2))

    def loading_unit(self, diagonal: Any, twist: Any, dynamics: str) -> Any:
        """The sd of each loading, (p, m), given the diagonal and antisymmetric parts of Θ; arrays or tensors.

        What a factor adds to a series within one gap is of the order of the series' sd. In the stable form a
        factor has unit variance, and loses its memory through its couplings as well as by itself.
        """
        if dynamics == "paper":
            return self.series_sd[:, None] * (1 / self.gap + 2 * diagonal) ** 0.5
        pace = diagonal + (twist**2 / (diagonal**2 + twist**2) ** 0.5).sum(axis=-1)
        return self.series_sd[:, None] * (1 + 1 / (2 * self.gap * pace)) ** 0.5

    def require_distributions(self) -> None:
        """Refuse the priors of a loaded fit, if any were replaced."""
        if any(isinstance(prior, str) for prior in self.replaced.values()):
            raise InputError(
                "A saved fit keeps only a description of replaced priors. Build the model again, with its "
                "priors."
            )

    def describe(self, name: str) -> str:
        """One prior in words."""
        if self.flat:
            return "flat"
        if name not in self.replaced:
            slow, fast = self.rate_range
            return DEFAULTS[name].format(slow=slow, fast=fast, gap=self.gap, contrast=self.contrast_sd)
        if isinstance(prior := self.replaced[name], str):
            return prior
        from bayes_oussm.model.user_priors import describe

        return describe(prior)
