"""The scales of the default priors, and what the user has replaced. See docs/background/priors.md."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayes_oussm.arrays import Tensor
from bayes_oussm.errors import InputError
from bayes_oussm.model.baseline import Baseline

MEAN_WIDTH = 2.5  # in standard deviations of the series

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
    def step(self) -> float:
        """The median gap as people would name it: 1 for months of 31 days."""
        return (
            float(round(self.gap)) if abs(round(self.gap) / self.gap - 1) < 0.04 else float(f"{self.gap:.3g}")
        )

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
    tempered_couplings: bool = (
        True  # False only in a fit that was saved with the earlier scale of the couplings
    )
    flat: bool = False
    # Unnamed PyMC distributions by name. A saved fit keeps only their descriptions, as text.
    replaced: Mapping[str, Tensor | str] = field(default_factory=dict)
    words: Mapping[str, str | None] = field(default_factory=dict)  # for each default prior

    @classmethod
    def of(cls, given: object, baseline: Baseline, sampling: Sampling, series: Sequence[str]) -> Priors:
        """Defaults scaled to the data, with what the user has `given`."""
        values, sd = baseline.working, np.nanstd(baseline.residuals, axis=0)
        if (constant := sd <= 1e-10 * np.nanstd(values, axis=0)).any():
            raise InputError(
                f"Series {series[constant.argmax()]!r} is constant once its mean is taken off, so it has no "
                "dynamics to fit."
            )
        flat = isinstance(given, str) and given == "flat"
        if not (flat or given is None or isinstance(given, Mapping)):
            raise InputError(f'priors must be "flat" or a dict of priors by name, not {given!r}.')
        chosen = dict(given) if isinstance(given, Mapping) else {}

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
            series_sd=scale("series_sd", sd),
            mean_sd=MEAN_WIDTH * scale("series_sd", np.nanstd(values, axis=0)),
            rate_range=(slow, fast),
            gap=sampling.gap,
            flat=flat,
            replaced={name: prior for name, prior in chosen.items() if name not in SCALES},
        )

    def checked(self, names: list[str]) -> Priors:
        """Refuse a replaced prior that is not one of these `names`, or no distribution."""
        for name, prior in self.replaced.items():
            if name not in names:
                raise InputError(
                    f"This model has no prior called {name!r}. It has {', '.join((*names, *SCALES))}."
                )
            from bayes_oussm.model.user_priors import require_distribution  # It imports PyMC.

            require_distribution(name, prior)
        return replace(self, replaced={name: self.replaced[name] for name in names if name in self.replaced})

    @property
    def is_default(self) -> bool:
        """Whether every prior has its default form, whatever its scale."""
        return not (self.flat or self.replaced)

    @property
    def log_rate(self) -> tuple[float, float]:
        """The mean and sd of the log of one rate: `rate_range` is two sd either way."""
        low, high = np.log(self.rate_range)
        return float(low + high) / 2, float(high - low) / 4

    @property
    def middling_rate(self) -> float:
        return math.exp(self.log_rate[0])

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
            return str(self.words[name])
        if isinstance(prior := self.replaced[name], str):
            return prior
        from bayes_oussm.model.user_priors import describe

        return describe(prior)
