"""What is fitted to what: the data, the terms of the mean and the priors, checked against each other."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from bayes_oussm.data.copies import check_independent
from bayes_oussm.data.limits import MAX_FACTORS, MAX_PARAMETERS
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.errors import InputError, check_engine, whole_number
from bayes_oussm.model.filtering import Rows, subject_codes
from bayes_oussm.model.priors import Priors, Sampling
from bayes_oussm.model.regression import Regression


class Specification:
    """Everything about a model but the ways to fit it. `OUSSM` documents the arguments."""

    def __init__(
        self,
        data: Any,
        factors: int = 2,
        *,
        priors: Any = None,
        engine: str = "kernel",
        subject: str | None = None,
        pooling: str = "shared",
        group: str | None = None,
        covariates: Sequence[str] | None = None,
        period: float | Sequence[float] | None = None,
        harmonics: int | None = None,
        trend: bool = False,
        time_unit: str | None = None,
    ) -> None:
        self.factors = whole_number("factors", factors, most=MAX_FACTORS)
        check_engine(engine)
        if pooling not in ("shared", "partial"):
            raise InputError(f'pooling must be "shared" or "partial", not {pooling!r}.')
        self.engine, self.pooling = engine, pooling
        self.data = as_observations(
            data, subject=subject, group=group, covariates=covariates, time_unit=time_unit
        )
        self.subjects = self.data.subjects
        self.groups, self.group_of_subject = self._groups()
        _check_series(self.data)
        check_independent(self.data, self.factors)
        self.regression = Regression.of(self.data, period, harmonics, trend)
        residuals = self._prepare()
        for name, spread, whole in zip(
            self.data.series, np.nanstd(residuals, 0), np.nanstd(self.data.values, 0), strict=True
        ):
            if spread <= 1e-10 * whole:
                raise InputError(
                    f"Series {name!r} is constant once its mean is taken off, so it has no dynamics to fit."
                )
        self.priors = Priors.of(priors, self.data.values, residuals, self.sampling, self.prior_names)

    @classmethod
    def _restored(
        cls,
        data: Observations,
        factors: int,
        engine: str,
        pooling: str,
        regression: Regression,
        priors: Priors,
    ) -> Self:
        """The model of a saved fit."""
        model = cls.__new__(cls)
        model.data, model.factors, model.engine, model.pooling = data, factors, engine, pooling
        model.regression, model.priors, model.subjects = regression, priors, data.subjects
        model.groups, model.group_of_subject = model._groups()
        model._prepare()
        return model

    def subject_number(self, subject: str) -> int:
        if str(subject) not in self.subjects:
            raise InputError(
                f"The fit has no subject {subject!r}. It has {', '.join(self.subjects) or 'no subjects'}."
            )
        return self.subjects.index(str(subject))

    def _groups(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The two groups in sorted order, and -½ or ½ for each subject; both empty without groups."""
        if self.pooling == "partial" and len(self.subjects) < 2:
            raise InputError(
                "Partial pooling needs two subjects or more: name their column with --subject (subject=)."
            )
        if self.data.group is None:
            return (), np.empty(0)
        if self.pooling != "partial":
            raise InputError(
                'Groups can differ only if subjects do: add --pooling partial (pooling="partial").'
            )
        groups = tuple(sorted(set(self.data.group.tolist())))
        if len(groups) != 2:
            raise InputError(
                f"A contrast needs two groups, but there are {len(groups)}: {', '.join(groups[:8])}."
            )
        first_rows = np.unique(subject_codes(self.data, self.subjects), return_index=True)[1]
        return groups, (self.data.group[first_rows] == groups[1]) - 0.5

    def _prepare(self) -> np.ndarray:
        """Derive what depends on the data and the factors. Returns the least-squares residuals."""
        data, p = self.data, len(self.data.series)
        if self.n_parameters > MAX_PARAMETERS:
            raise InputError(
                f"This model has {self.n_parameters:,} parameters, past the limit of {MAX_PARAMETERS:,}. "
                "Use fewer series, factors, subjects or covariates."
            )
        if self.n_cells <= self.n_parameters or self.n_times < self.factors + 2:
            raise InputError(
                f"Too few rows for {self.factors} factor{'s' * (self.factors > 1)}: {self.n_times} rows of "
                f"{p} series hold {self.n_cells} values, against {self.n_parameters} parameters. Use fewer "
                "factors or more data."
            )
        self.rows = Rows.of(data, data, self.subjects, self.regression, apart=self.pooling == "partial")
        seen = self.rows.observed
        self.sampling = Sampling.of(self.rows.times[seen], self.rows.subject[seen])
        self.least_squares = means, coefficients = self.regression.least_squares(data, self.rows.subject)
        return data.values - means[self.rows.subject] - self.rows.design @ coefficients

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
        _check_series(other.data)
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
    def n_parameters(self) -> int:
        """k: the paper's p(m + 2) + m(m + 1)/2, and one for each further mean, coefficient and speed."""
        m, p, further = self.factors, len(self.data.series), max(len(self.subjects) - 1, 0)
        speeds = further if self.pooling == "partial" else 0
        return p * (m + 2 + further + len(self.regression.terms)) + m * (m + 1) // 2 + speeds

    @property
    def prior_names(self) -> list[str]:
        """The priors that this model has, each replaceable by name."""
        present = {
            "theta_diagonal": True,
            "theta_antisymmetric": self.factors > 1,
            "loadings": True,
            "noise_sd": True,
            "mean": True,
            "coefficients": bool(self.regression.terms),
            "speed_sd": self.pooling == "partial",
            "group_effect": bool(self.groups),
        }
        return [name for name, used in present.items() if used]

    def __repr__(self) -> str:
        subjects = f", {len(self.subjects)} subjects ({self.pooling})" if self.subjects else ""
        return (
            f"<OUSSM: {self.n_times} times, {len(self.data.series)} series, {self.factors} factors{subjects}>"
        )


def _check_series(data: Observations) -> None:
    for name, values in zip(data.series, data.values.T, strict=True):
        seen = values[~np.isnan(values)]
        if not len(seen):
            raise InputError(f"Series {name!r} is empty. Leave it out with --columns (columns=).")
        if seen.min() == seen.max():
            raise InputError(
                f"Series {name!r} is constant, always {seen[0]:g}. Leave it out with --columns (columns=)."
            )
        if not 1e-60 < seen.max() - seen.min() < 1e60:
            raise InputError(
                f"Series {name!r} varies by {seen.max() - seen.min():g}, too extreme to square. Rescale it."
            )
