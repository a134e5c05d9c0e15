"""What is fitted to what: the data, the options, the terms of the mean and the priors, checked together."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayes_oussm.data.limits import MAX_FACTORS, MAX_PARAMETERS
from bayes_oussm.data.names import find
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.kalman.passes import check_sweeps
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.filtering import Rows, subject_codes
from bayes_oussm.model.measurement import STRAY_WIDTH, Measurement
from bayes_oussm.model.options import SHAPES, VARIATIONS, Options
from bayes_oussm.model.priors import MEAN_WIDTH, Priors, Sampling
from bayes_oussm.model.refusals import check_options, check_series
from bayes_oussm.model.regression import Regression
from bayes_oussm.readers.events import read_events

# Subjects that share a mean show slow rates as one long record would, and pooled means do so in part.
_SPAN_POWERS = {"separate": 0.0, "pooled": 0.5, "shared": 1.0}


class Specification:
    """Everything about a model but the ways to fit it. `OUSSM` documents the arguments."""

    rows: Rows
    working: np.ndarray  # the values, roughly on the scale of the signal
    sampling: Sampling

    def __init__(
        self,
        data: Any,
        factors: int = 2,
        *,
        family: str | Mapping[str, str] = "gaussian",
        exposure: str | None = None,
        known_sd: Mapping[str, str | float] | None = None,
        censored: Mapping[str, str] | None = None,
        outliers: bool = False,
        sweeps: bool | None = None,
        fixed: Mapping[str, Any] | None = None,
        dynamics: str = "paper",
        initial: str = "stationary",
        events: Any = None,
        inputs: Sequence[str] | None = None,
        subject: str | None = None,
        means: str = "separate",
        pooling: str = "shared",
        varying: Sequence[str] = tuple(VARIATIONS),
        group: str | None = None,
        reference_group: str | None = None,
        covariates: Sequence[str] | None = None,
        period: float | Sequence[float] | None = None,
        harmonics: int | None = None,
        trend: bool = False,
        priors: Any = None,
        engine: str = "kernel",
        time_unit: str | None = None,
    ) -> None:
        factors = whole_number("factors", factors, most=MAX_FACTORS)
        data = as_observations(
            data,
            subject=subject,
            group=group,
            covariates=covariates,
            time_unit=time_unit,
            exposure=exposure,
            known_sd=known_sd,
            censored=censored,
            inputs=inputs,
        )
        options = Options.of(
            data.series,
            family=family,
            outliers=outliers,
            sweeps=sweeps,
            fixed=fixed,
            dynamics=dynamics,
            initial=initial,
            means=means,
            pooling=pooling,
            varying=varying,
            reference_group=None if reference_group is None else str(reference_group),
            engine=engine,
        )
        Measurement(options.families).check_values(data)
        self._take(data, factors, options)
        check_series(data, self.measurement)
        check_options(data, factors, options)
        self.regression = Regression.of(data, period, harmonics, trend)
        self.drives = Drives.of(data, None if events is None else read_events(events, data))
        residuals = self._prepare()
        flat = np.nanstd(residuals, axis=0) <= 1e-10 * np.nanstd(self.working, axis=0)
        if flat.any():
            raise InputError(
                f"Series {data.series[flat.argmax()]!r} is constant once its mean is taken off, so it has no "
                "dynamics to fit."
            )
        self._set_priors(Priors.of(priors, self.working, residuals, self.sampling, self.prior_names))

    @classmethod
    def from_parts(
        cls,
        data: Observations,
        factors: int,
        options: Options,
        regression: Regression,
        drives: Drives,
        priors: Priors,
    ) -> Self:
        """A model whose parts are put back as they were, whatever the defaults have since become."""
        model = cls.__new__(cls)
        model._take(data, factors, options)
        model.regression, model.drives = regression, drives
        model._prepare()
        model._set_priors(priors)
        return model

    def with_options(self, options: Options, data: Observations | None = None) -> Self:
        """The model with the same terms and priors, under other options."""
        data = self.data if data is None else data
        return self.from_parts(data, self.factors, options, self.regression, self.drives, self.priors)

    def _take(self, data: Observations, factors: int, options: Options) -> None:
        self.data, self.factors, self.options, self.subjects = data, factors, options, data.subjects
        self.engine, self.pooling, self.families = options.engine, options.pooling, tuple(options.families)
        self.measurement = replace(Measurement.of(self.families, data), sweeps=bool(options.sweeps))
        if options.sweeps:
            check_sweeps(options.families, outliers=options.outliers, censored=bool(np.any(data.censored)))
        self.groups, self.group_of_subject = self._groups()

    def _set_priors(self, priors: Priors) -> None:
        self.priors = priors
        if self.options.outliers:
            width = STRAY_WIDTH * priors.mean_sd / MEAN_WIDTH
            self.measurement = replace(self.measurement, stray_mean=priors.series_mean, stray_sd=width)
            self.rows = replace(self.rows, observed_as=self.measurement)

    def subject_number(self, subject: str) -> int:
        if str(subject) not in self.subjects:
            raise InputError(
                f"The fit has no subject {subject!r}. It has {', '.join(self.subjects) or 'no subjects'}."
            )
        return self.subjects.index(str(subject))

    def _groups(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The groups, the reference first and the rest sorted, and each subject's position among them."""
        reference = self.options.reference_group
        if self.pooling == "partial" and len(self.subjects) < 2:
            raise InputError(
                "Partial pooling needs two subjects or more: name their column with --subject (subject=)."
            )
        if self.data.group is None:
            if reference is not None:
                raise InputError("reference_group needs groups: name their column with --group (group=).")
            return (), np.empty(0, np.intp)
        if self.pooling != "partial":
            raise InputError(
                'Groups can differ only if subjects do: add --pooling partial (pooling="partial").'
            )
        groups = sorted(set(self.data.group.tolist()))
        if len(groups) < 2:
            raise InputError(f"A contrast needs two groups or more, but there is only {groups[0]!r}.")
        if reference is not None:
            groups.insert(0, groups.pop(groups.index(find(reference, groups, "group"))))
        first_rows = np.unique(subject_codes(self.data, self.subjects), return_index=True)[1]
        return tuple(groups), np.array([groups.index(name) for name in self.data.group[first_rows]])

    @property
    def group_design(self) -> np.ndarray:
        """From the log ratios to the reference to each group's distance from the middle of all groups."""
        return (np.eye(len(self.groups)) - 1 / max(len(self.groups), 1))[:, 1:]

    def rows_of(self, data: Observations, subjects: tuple[str, ...] | None = None) -> Rows:
        """The rows of these data, or of later ones that conform to them and may have further `subjects`."""
        times, measurement = self.data.to_numbers(data.index), self.measurement
        return Rows(
            times=times,
            subject=subject_codes(data, subjects or self.subjects),
            design=self.regression.matrix(times, data.covariates),
            values=data.values,
            apart=self.pooling == "partial",
            own_means=self.options.means == "separate",
            exposure=measurement.filled(measurement.given_exposure(data), len(times)),
            known_sd=data.known_sd if data.known_sd is not None and data.known_sd.any() else None,
            censored=data.censored if data.censored is not None and data.censored.any() else None,
            inputs=None if data.inputs is None else data.inputs[list(self.drives.inputs)].to_numpy(float),
            drives=self.drives,
            observed_as=measurement,
        )

    def _prepare(self) -> np.ndarray:
        """Derive what depends on the data and the factors. Returns the least-squares residuals."""
        p, rows = len(self.data.series), self.rows_of(self.data)
        self.rows, self.working = rows, self.measurement.working(rows.values, rows.exposure)
        if self.n_parameters > MAX_PARAMETERS:
            raise InputError(
                f"This model has {self.n_parameters:,} parameters, past the limit of {MAX_PARAMETERS:,}. "
                'Use fewer series, factors, subjects or covariates, or means="pooled".'
            )
        if self.n_cells <= self.n_parameters or self.n_times < self.factors + 2:
            raise InputError(
                f"Too few rows for {self.factors} factor{'s' * (self.factors > 1)}: {self.n_times} rows of "
                f"{p} series hold {self.n_cells} values, against {self.n_parameters} parameters. Use fewer "
                "factors or more data."
            )
        if self.options.means == "pooled" and self.factors + p > MAX_FACTORS:
            raise InputError(
                f'means="pooled" needs a level for each series beside the factors: {p} + {self.factors} '
                f'is past the limit of {MAX_FACTORS}. Use fewer series, or means="separate".'
            )
        sampling = Sampling.of(rows.times[rows.observed], rows.subject[rows.observed])
        longer = max(len(self.subjects), 1) ** _SPAN_POWERS[self.options.means]
        self.sampling = sampling._replace(span=sampling.span * longer)
        levels = rows.subject * rows.own_means
        self.least_squares = self.regression.least_squares(replace(self.data, values=self.working), levels)
        means, coefficients = self.least_squares
        return self.working - means[levels] - rows.design @ coefficients

    def variant(self, *, data: Observations | None = None, factors: int | None = None) -> Self:
        """The model with the same priors and terms, on other values or earlier rows, or with other factors.

        The data must hold the same series and subjects, and start at the same time.
        """
        other = copy.copy(self)
        other.data = self.data if data is None else data
        other.factors = (
            self.factors if factors is None else whole_number("factors", factors, most=MAX_FACTORS)
        )
        if other.data.series != self.data.series or other.data.subjects != self.subjects:
            raise InputError("A refit needs rows of every series and every subject.")
        check_series(other.data, self.measurement)
        other._prepare()
        return other

    @property
    def n_times(self) -> int:
        """The rows in which anything was observed: n in the BIC."""
        return int((~np.isnan(self.data.values)).any(axis=1).sum())

    @property
    def n_cells(self) -> int:
        """The values observed."""
        return int((~np.isnan(self.data.values)).sum())

    @property
    def unseen(self) -> np.ndarray:
        """Which of a point's means, shape (subjects or 1, p), are estimated though no value bears on them."""
        seen = np.zeros((max(len(self.subjects) * self.rows.own_means, 1), len(self.data.series)), bool)
        np.logical_or.at(seen, self.rows.subject * self.rows.own_means, ~np.isnan(self.rows.values))
        return ~seen & np.isnan(self.options.held("mean"))

    @property
    def has_initial_cov(self) -> bool:
        """One subject's free start is a point: it has no spread that could be estimated."""
        return self.options.initial == "free" and len(self.subjects) > 1

    @property
    def n_parameters(self) -> int:
        """k: the paper's p(m + 2) + m(m + 1)/2, plus what the options add and less what is fixed."""
        m, p, options = self.factors, len(self.data.series), self.options
        free = {
            name: int(np.isnan(options.held(name)).sum())
            for name in ("noise_sd", *SHAPES, "outlier_probability")
        }
        means = int((np.isnan(options.held("mean")) & ~self.unseen).sum()) + p * (options.means == "pooled")
        pushed = m * (len(self.drives) + (options.initial == "free"))
        subjects = len(options.variations) * (len(self.subjects) - 1)
        symmetric = m * (m + 1) // 2 * (1 + self.has_initial_cov)
        return (
            p * (m + len(self.regression.terms)) + symmetric + sum(free.values()) + means + pushed + subjects
        )

    @property
    def prior_names(self) -> list[str]:
        """The priors that this model has, each replaceable by name."""
        options = self.options
        present = {
            "theta_diagonal": True,
            "theta_antisymmetric": self.factors > 1,
            "loadings": True,
            **{name: np.isnan(options.held(name)).any() for name in ("noise_sd", "mean")},
            "coefficients": self.regression.terms,
            **{variation.spread: True for variation in options.variations},
            **{variation.effect: self.groups for variation in options.variations},
            "mean_sd": options.means == "pooled",
            **{name: np.isnan(options.held(name)).any() for name in (*SHAPES, "outlier_probability")},
            "effects": len(self.drives),
            "initial_mean": options.initial == "free",
            "initial_log_cov": self.has_initial_cov,
        }
        return [name for name, used in present.items() if used]

    def __repr__(self) -> str:
        subjects = f", {len(self.subjects)} subjects ({self.pooling})" if self.subjects else ""
        return (
            f"<OUSSM: {self.n_times} times, {len(self.data.series)} series, {self.factors} factors{subjects}>"
        )
