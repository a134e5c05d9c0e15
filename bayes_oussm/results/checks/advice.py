"""What to try when a test fails: the options that suit these data, and that the model does not use yet."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayes_oussm.data.observations import Observations
from bayes_oussm.model.component import Symptom
from bayes_oussm.model.dynamics.network import Network
from bayes_oussm.model.specification import Specification

PILED = 0.03  # A series with this share of its values at its lowest or highest may have a limit there.
ODD_START = 0.01
WIDE = 5  # the ratio of a series' highest value to its lowest from which a logarithm may help

OUTLIERS = "--outliers (outliers=True) if whole samples go wrong"
EVENTS = "--events (events=) if something was done to the system"
STABLE = '--dynamics stable (dynamics="stable") if one series drives another'
FREE_START = 'Try --initial free (initial="free")'
OWN_LEVELS = "Try --means pooled or separate (means=)"
APART = "fitting those rows apart"


@dataclass(frozen=True, eq=False)
class Advice:
    """Each method gives a sentence for the test of its name."""

    model: Specification
    own_dynamics: bool = False  # whether the residuals show that many series have them

    def less_noise(self, series: str) -> str:
        model, i = self.model, self.model.data.series.index(series)
        if model.measurement.counts[i]:
            trials = ["--family binomial if they are counted out of a fixed number"]
            return _try(
                '--family gaussian (family="gaussian") on a transform such as the log, which estimates the '
                "noise freely",
                *trials * (not model.measurement.trials[i]),
            )
        if model.held("noise_sd")[i] > 0:
            return "Try a smaller fixed noise_sd, or let it be estimated."
        return "Try a smaller known_sd, or none: see that it is one sd, and not a variance or an interval."

    def outliers(self, series: str) -> str:
        return _try(*self._robust(series), *self._events())

    def tails(self, series: str) -> str:
        return _try(*self._as_recorded(series), *self._robust(series), *self._transform(series)) or (
            "Look for a cause in the rows of check().outliers."
        )

    def skew(self, series: str) -> str:
        choices = [*self._as_recorded(series), *self._robust(series, symmetric=False)]
        if any(step.pseudocount for step in self.model.data.transform):
            choices.append("a larger pseudocount, if a long lower tail comes from zero counts")
        else:
            choices += self._transform(series)
        return (
            _try(*choices) or "Look for spells in which the series is absent or blooms, and fit them apart."
        )

    def unmeasured(self, series: str) -> str:
        """What may mend the shape of the residuals, and no refit can try."""
        if as_counts(self.model) is not None:
            return ""
        choices = self._as_recorded(series)
        return _try(*choices, *self._transform(series) * (not choices)).replace(
            "Try", "You could also try", 1
        )

    def shift(self) -> str:
        event = "an event there, with a lasting shift" + " (--events)" * (not self.model.drives.events)
        trend = ["a trend (--trend)", "a trend that bends (--trend-df)"][self.model.regression.trend_df :][:1]
        return _try(event, "a covariate that marks the rows from then on (--covariates)", *trend, APART)

    def spread(self, series: str) -> str:
        model = self.model
        varies = model.pooling == "partial" and {"amplitude", "noise"} & set(model.options.varying)
        subjects = [f"{self.vary('amplitude', 'noise')} if subjects differ"] * (
            len(model.subjects) > 1 and not varies
        )
        steady = ["a transform that steadies the variance"] * len(self._transform(series))
        return _try(*subjects, *self._as_recorded(series), *steady, APART)

    def changing_spread(self, symptom: Symptom, period: float | None = None) -> str:
        needed = f" with --period {period:.6g}" if period and not self.model.regression.periods else ""
        remedies = [remedy + needed for remedy in self.model.advice(symptom)]
        return _try(
            *remedies,
            *["a transform that steadies the variance"] * bool(self._transform(self.model.data.series[0])),
        ) or _try(APART)

    def changing_rate(self) -> str:
        bending = ["a mean that bends (--trend-df), since a drift looks like slowing"]
        return _try(*self.model.advice("changing rate"), *bending * (self.model.regression.trend_df < 2))

    def dynamics(self) -> str:
        if self.own_dynamics:
            return (
                "Many series have dynamics that they do not share. "
                f"{_try(*self.model.advice('own dynamics'))}"
            )
        regression = self.model.regression
        terms = ["a season (--period)"] * (not regression.periods and not self._deseasoned)
        terms += ["a trend (--trend)"] * (not regression.trend_df)
        return _try(*self._richer(), *terms, *self._events())

    @property
    def _deseasoned(self) -> bool:
        return any(step.kind == "anomalies" for step in self.model.data.transform)

    def coupling(self) -> str:
        if self.own_dynamics:
            return "Deal first with the autocorrelation, which can cause this."
        return _try(*self.model.advice("correlated residuals"), *self._richer())

    def vary(self, *names: str) -> str:
        """The option that lets subjects differ in these ways too."""
        if self.model.pooling != "partial":
            return '--pooling partial (pooling="partial")'
        wanted = list(dict.fromkeys([*self.model.options.varying, *names]))
        return f"--varying {','.join(wanted)} (varying=)"

    def start(self, white: np.ndarray, subject: np.ndarray) -> list[str]:
        """A sentence if the records' first values lie far from the stationary distribution."""
        if (
            self.model.options.initial == "free"
            or not self.model.factors
            or odd_start(white, subject) > ODD_START
        ):
            return []
        return [f"The first values lie far from equilibrium, which may cause this. {FREE_START}."]

    def _as_recorded(self, series: str) -> list[str]:
        """For counts that are fitted as measurements, and for limits that are fitted as values."""
        data, i = self.model.data, self.model.data.series.index(series)
        if self.model.measurement.counts[i]:
            return []
        seen = ~np.isnan(data.values[:, i])
        values, family = data.values[seen, i], "--family poisson or negative_binomial (family=)"
        if not data.transform and (values >= 0).all() and (values == values.round()).all():
            return [f"{family}, as these are counts"]
        out = [f"{family} without the transform, if these were counts"] * any(
            step.kind != "anomalies" for step in data.transform
        )
        exact = values if data.censored is None else values[data.censored[seen, i] == 0]
        for sign, end in ("<", values.min()), (">", values.max()):
            if (exact == end).sum() >= max(PILED * len(values), 4):
                limit = "with their limit" if data.transform else f"{sign}{end:g}"
                out.append(
                    f"marking the many {'lowest' if sign == '<' else 'highest'} values as censored cells "
                    f"(write {limit}, or use --censored) if they are a limit"
                )
        return out

    def _robust(self, series: str, *, symmetric: bool = True) -> list[str]:
        family = self.model.families[self.model.data.series.index(series)]
        other = {"gaussian": "student_t" if symmetric else None, "poisson": "negative_binomial"}.get(family)
        return [f'--family {other} (family="{other}")'] * bool(other) + [OUTLIERS] * (
            not self.model.options.outliers
        )

    def _transform(self, series: str) -> list[str]:
        """A logarithm changes little, or is impossible, unless the values are positive and range widely."""
        data, i = self.model.data, self.model.data.series.index(series)
        if self.model.measurement.counts[i]:
            return []
        if data.transform:
            return ["another transform"] * (data.transform[0].kind != "anomalies")
        low, high = np.nanquantile(data.values[:, i], [0, 1])
        return ["a transform such as the log"] * bool(low >= 0 and high > WIDE * low)

    def _events(self) -> list[str]:
        return [EVENTS] * (self.model.factors > 0 and not self.model.drives.events)

    def _richer(self) -> list[str]:
        model = self.model
        if isinstance(model.form, Network):
            links = ["more links, or fewer signs (--links)"] * (not model.form.layout(model).complete)
            return [*links, '--dynamics stable (dynamics="stable") with more factors than series']
        room = not model.options.idiosyncratic or model.factors + 1 < len(model.data.series)
        return [
            *["one more factor"] * room,
            *[STABLE] * (not model.form.directed and model.factors > 1),
        ]


class AfterUnderdispersion(Advice):
    """Too much noise in the model distorts the residuals, and the usual remedies would add more."""

    def outliers(self, series: str = "") -> str:
        return "Deal first with the narrow residuals, which can cause this."

    tails = skew = dynamics = coupling = outliers


def as_counts(model: Specification) -> Observations | None:
    """The counts behind data that are fitted as Gaussian, raw or as logs; None if they are no counts."""
    data, steps = model.data, model.data.transform
    if set(model.families) != {"gaussian"} or any(step.kind != "log" for step in steps):
        return None
    if model.options.fixed or model.rows.known_sd is not None or model.rows.censored is not None:
        return None
    values = np.exp(data.values) if steps else data.values
    if steps and (pseudocount := steps[0].pseudocount) and pseudocount < 1:
        values = np.where(np.isclose(values, pseudocount), 0.0, values)
    seen = values[~np.isnan(values)]
    if seen.min() < 0 or seen.max() > 1e9 or not np.allclose(seen, seen.round(), rtol=1e-12, atol=1e-9):
        return None
    return replace(data, values=values.round(), transform=())


def odd_start(white: np.ndarray, subject: np.ndarray) -> float:
    """The p-value of the records' first errors, for being too wide or of one sign."""
    seen = ~np.isnan(white).all(axis=1)
    first = white[seen][~pd.Series(subject[seen]).duplicated().to_numpy()]
    if not len(first):
        return 1.0
    counts = np.isfinite(first).sum(axis=0)
    together = np.nansum(first, axis=0) ** 2 / np.maximum(counts, 1)
    wide, off = stats.chi2.sf([np.nansum(first**2), together.sum()], [counts.sum(), (counts > 0).sum()])
    return 2 * min(wide, off)


def _try(*choices: str) -> str:
    if len(choices) < 2:
        return "".join(f"Try {choice}." for choice in choices)
    return f"Try {'; '.join(choices[:-1])}; or {choices[-1]}."
