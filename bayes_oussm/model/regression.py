"""The terms of the mean beyond a constant: covariates, harmonics and a trend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError, whole_number

MAX_TREND_DF = 100


@dataclass(frozen=True)
class Regression:
    """How times and covariates become the columns of a design matrix.

    Numeric covariates and the trend are centred, so that `mean` is the level at their averages. A categorical
    covariate has a column for each level but its first.
    """

    centres: dict[str, float]
    levels: dict[str, list[str]]
    periods: list[float]
    harmonics: int
    trend_centre: float | None
    scales: list[float]  # the root mean square of each column in the fitted data
    trend_knots: list[float] = field(default_factory=list)  # of a trend that bends
    trend_averages: list[float] = field(default_factory=list)  # of its columns

    @classmethod
    def of(
        cls,
        data: Observations,
        period: float | Sequence[float] | None,
        harmonics: int | None,
        trend: bool,
        trend_df: int = 1,
    ) -> Regression:
        periods = [] if period is None else [float(value) for value in np.atleast_1d(period)]
        if not all(0 < value < np.inf for value in periods):
            raise InputError(f"period must be a positive length of time, not {period}.")
        if harmonics is not None and not periods:
            raise InputError("harmonics needs the period that they divide: give --period (period=).")
        harmonics = whole_number("harmonics", 1 if harmonics is None else harmonics, most=100)
        centres, levels = {}, {}
        for name, column in ({} if data.covariates is None else data.covariates).items():
            if column.nunique() < 2:
                raise InputError(
                    f"Covariate {name!r} is constant, so it is collinear with the mean. Leave it out."
                )
            if pd.api.types.is_float_dtype(column):
                centres[str(name)] = float(column.mean())
            elif column.nunique() > min(len(column) // 2, 500):
                raise InputError(
                    f"Covariate {name!r} has {column.nunique()} levels, too many for {len(column)} rows."
                )
            else:
                levels[str(name)] = sorted(column.astype(str).unique())
        regression = cls(centres, levels, periods, harmonics, float(data.times.mean()) if trend else None, [])
        if (count := whole_number("trend_df", trend_df, most=MAX_TREND_DF)) > 1:
            times = np.unique(data.times[~np.isnan(data.values).all(axis=1)])
            if len(times) < 3 * count:
                raise InputError(
                    f"trend_df={count} needs {3 * count} times or more, but there are {len(times)}."
                )
            knots = np.quantile(times, np.linspace(0, 1, count + 1)).tolist()
            regression = replace(regression, trend_centre=None, trend_knots=knots)
            regression = replace(
                regression, trend_averages=regression._spline(data.times).mean(axis=0).tolist()
            )
        if len(set(regression.terms)) < len(regression.terms):
            raise InputError(
                f"Two terms of the mean have one name: {', '.join(regression.terms)}. Rename or drop one."
            )
        matrix = regression.matrix(data.times, data.covariates)
        return replace(regression, scales=np.sqrt((matrix**2).mean(axis=0)).tolist())

    @property
    def covariates(self) -> list[str]:
        return [*self.centres, *self.levels]

    @property
    def terms(self) -> list[str]:
        """The names of the columns."""
        dummies = [f"{name}[{level}]" for name, levels in self.levels.items() for level in levels[1:]]
        waves = [f"{wave}({length:g})" for length in self.wavelengths for wave in ("cos", "sin")]
        trend = [f"trend[{k}]" for k in range(1, len(self.trend_knots))] or ["trend"] * self.trend_df
        return [*self.centres, *dummies, *waves, *trend]

    @property
    def trend_df(self) -> int:
        """Zero without a trend."""
        return len(self.trend_averages) or int(self.trend_centre is not None)

    def _spline(self, times: np.ndarray) -> np.ndarray:
        """The natural cubic splines that are 1 at one knot after the first, and 0 at the others."""
        from scipy.interpolate import CubicSpline

        knots = self.trend_knots
        spline, inside = (
            CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural"),
            times.clip(knots[0], knots[-1]),
        )
        return np.asarray(spline(inside) + (times - inside)[..., None] * spline(inside, 1))

    @property
    def wavelengths(self) -> list[float]:
        return [period / k for period in self.periods for k in range(1, self.harmonics + 1)]

    def matrix(
        self, times: np.ndarray, covariates: pd.DataFrame | None, widths: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The design matrix, shape (n, terms), for `covariates` with one row for each time.

        The waves and the trend are averaged over windows of these `widths` around the times.
        """
        columns = []
        for name in self.covariates:
            if covariates is None or name not in covariates:
                raise InputError(
                    f"The mean depends on {name!r}, so its value is needed at each time asked for: "
                    f"give covariates with the columns {', '.join(self.covariates)}."
                )
            column = covariates[name]
            if len(column) != len(times):
                raise InputError(f"Covariate {name!r} has {len(column)} values for {len(times)} times.")
            if name in self.centres:
                numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
                bad, wanted = ~np.isfinite(numbers), "a finite number"
                columns.append(numbers - self.centres[name])
            else:
                labels = column.astype(str)
                bad, wanted = (
                    ~labels.isin(self.levels[name]).to_numpy(),
                    f"one of {', '.join(self.levels[name])}",
                )
                columns += [(labels == level).to_numpy(dtype=float) for level in self.levels[name][1:]]
            if bad.any():
                row = int(bad.argmax())
                raise InputError(
                    f"Covariate {name!r} is {column.iloc[row]} in row {row + 1}, but must be {wanted}."
                )
        columns += [
            wave(2 * np.pi * times / length) * np.sinc(widths / length)
            for length in self.wavelengths
            for wave in (np.cos, np.sin)
        ]
        if self.trend_centre is not None:
            columns.append(times - self.trend_centre)
        if self.trend_knots:
            nodes, weights = np.polynomial.legendre.leggauss(5 if np.any(widths) else 1)
            columns.append(
                sum(w / 2 * self._spline(times + x * widths / 2) for x, w in zip(nodes, weights, strict=True))
                - np.array(self.trend_averages)
            )
        return np.column_stack(columns) if columns else np.empty((len(times), 0))

    def least_squares(self, data: Observations, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's mean (subjects, p) and the coefficients (terms, p), ignoring autocorrelation.

        Raises an error that names a term which the others explain.
        """
        # A wave that the sampling times never see is rounding error, which must not be scaled up.
        unscaled = self.matrix(data.times, data.covariates)
        scales = np.where(
            [term[:4] in ("cos(", "sin(") for term in self.terms], 1.0, np.maximum(self.scales, 1e-300)
        )
        matrix, count = unscaled / scales, int(subject.max()) + 1
        means, coefficients = (
            np.empty((count, len(data.series))),
            np.empty((len(self.terms), len(data.series))),
        )
        for i, values in enumerate(data.values.T):
            seen = ~np.isnan(values)
            who, table = subject[seen], np.column_stack([matrix[seen], values[seen]])
            rows = np.bincount(who, minlength=count)
            averages = (
                np.column_stack([np.bincount(who, column, count) for column in table.T])
                / np.maximum(rows, 1)[:, None]
            )
            averages[rows == 0] = table.mean(axis=0)
            table = table - averages[who]
            if self.terms:
                novelty = np.abs(np.diag(np.linalg.qr(table[:, :-1], mode="r"))) / np.sqrt(len(table))
                if len(novelty) < len(self.terms) or (novelty < 1e-7).any():
                    term = self.terms[int(np.argmax(np.append(novelty, 0.0) < 1e-7))]
                    where = "" if seen.all() else f" on the rows where {data.series[i]!r} is observed"
                    constant = "the subjects' means" if count > 1 else "the mean"
                    other = ', or use --means pooled (means="pooled")' * (count > 1)
                    raise InputError(
                        f"{term!r} is collinear with {constant} and the terms before it{where}. Leave it "
                        f"out{other}."
                    )
                coefficients[:, i] = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
            means[:, i] = averages[:, -1] - averages[:, :-1] @ coefficients[:, i]
        return means, coefficients / scales[:, None]
