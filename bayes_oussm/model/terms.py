"""What the speed, the shocks and the noise can follow: a trend, a curve, the season, steps and columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_oussm.data.names import find, fold
from bayes_oussm.data.observations import Observations
from bayes_oussm.data.term_names import is_column
from bayes_oussm.errors import InputError
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.grid import NEAR, Grid, Resolution, keys
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.timeline import EVERYONE

BENDS = 8  # the sines of a smooth curve
# The sd of a coefficient's prior: for a contrast between two states, and for a wave or one sd of a column.
CONTRAST_SD, SLOPE_SD = 1.5, 0.5


@dataclass(frozen=True)
class Terms:
    """The basis of some terms, as it was settled by the fitted data. Each column averages zero over those.

    Before a subject's first sample all terms hold their values, and after the record a trend or a curve does.
    """

    names: list[str]
    span: list[float]  # the first time and the last
    firsts: list[float]  # each subject's first time, and then that of a new subject
    steps: dict[str, list[float | None]]  # likewise the time of each step; None if it never comes
    waves: list[float]  # the season's wavelengths
    centres: dict[str, float]  # of the numeric columns
    levels: dict[str, list[str]]  # of the others
    averages: list[float]
    sds: list[float]

    @classmethod
    def of(cls, names: Sequence[str], data: Observations, regression: Regression, drives: Drives) -> Terms:
        """`names` must be spelt as `spelt` gives them."""
        if "season" in names and not regression.periods:
            raise InputError(
                'The term "season" of changing needs the length of the year: give --period (period=).'
            )
        times, subject = (
            data.times,
            pd.factorize(np.zeros(len(data.index)) if data.subject is None else data.subject)[0],
        )
        seen = ~np.isnan(data.values).all(axis=1)
        table = columns_of(data)[[name for name in names if is_column(name)]]
        for name, column in table.items():
            if column[seen].nunique() < 2:
                raise InputError(f"The term {name!r} of changing never varies. Leave it out.")
        own = Regression.of(replace(data, covariates=table), None, None, False)
        firsts = pd.Series(times).groupby(subject).min().tolist()
        steps = {name: _step_times(name, data, drives) for name in names if name.startswith("after ")}
        span, waves = [times[seen].min(), times[seen].max()], regression.wavelengths * ("season" in names)
        terms = cls(list(names), span, [*firsts, min(firsts)], steps, waves, own.centres, own.levels, [], [])
        basis = terms.basis(times, subject, terms.encoded(table))[seen]
        for name in steps:
            if not np.ptp(after := basis[:, terms.places(name)]):
                side = "before" if after.any() else "after"
                raise InputError(f"The term {name!r} of changing has no sample {side} its step.")
        return replace(terms, averages=basis.mean(axis=0).tolist(), sds=basis.std(axis=0).tolist())

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """Of each term's columns in the basis."""
        special = {
            "smooth": ["smooth", *(f"smooth[{k + 1}]" for k in range(BENDS))],
            "season": [f"{wave}({length:g})" for length in self.waves for wave in ("cos", "sin")],
        }
        special |= {
            name: [f"{name}[{level}]" for level in levels[1:]] for name, levels in self.levels.items()
        }
        return {name: special.get(name, [name]) for name in self.names}

    def places(self, *names: str) -> np.ndarray:
        """Where those terms stand in the basis."""
        owners = np.array([name for name, own in self.labels.items() for _ in own])
        return np.concatenate([np.flatnonzero(owners == name) for name in names])

    @property
    def columns(self) -> list[str]:
        """The terms that are columns of the data."""
        return [name for name in self.names if is_column(name)]

    def widths(self, name: str) -> np.ndarray:
        """The sd of the prior of each of a term's coefficients."""
        if name in self.centres:
            return SLOPE_SD / np.array(self.sds)[self.places(name)]
        return np.full(len(self.labels[name]), SLOPE_SD if name == "season" else CONTRAST_SD)

    @property
    def resolution(self) -> Resolution:
        codes, (first, last) = np.arange(len(self.firsts)), self.span
        breaks = [self.firsts, np.full(len(codes), first), np.full(len(codes), last), *self.steps.values()]
        moments = keys(codes, np.array(breaks, float)).ravel()
        pieces = [((last - first), 40 if "smooth" in self.names else 20)] * bool(
            {"trend", "smooth"} & {*self.names}
        )
        pieces += [(length, 24) for length in self.waves]
        short = min((length / 150 for length, _ in pieces), default=np.inf)
        long = min((length / count for length, count in pieces), default=np.inf)
        return Resolution(moments[~np.isnan(moments)], short, long)

    def encoded(self, table: pd.DataFrame | None, n: int = 0) -> np.ndarray:
        """The basis of the `columns`, from those that a table has: NaN for the others, in `n` rows."""
        parts = [np.empty((n if table is None else len(table), 0))]
        for name in self.columns:
            kinds = ({name: x[name]} if name in x else {} for x in (self.centres, self.levels))
            own, times = Regression(*kinds, [], 1, None, []), np.zeros(len(parts[0]))  # type: ignore[call-arg,arg-type]
            known = table is not None and name in table
            parts.append(own.matrix(times, table) if known else np.full((len(times), len(own.terms)), np.nan))
        return np.hstack(parts)

    def basis(self, times: np.ndarray, subject: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        """Shape (times, labels). Where `columns` are NaN or None, they are at their averages."""
        (first, last), subject = self.span, np.minimum(subject, len(self.firsts) - 1)
        along, parts = (np.clip(times, first, last) - first) / (last - first), []
        for name in self.names:
            if name in ("trend", "smooth"):
                # With these weights, standard normal coefficients make a cubic smoothing spline.
                parts += [
                    along,
                    *(np.sin(np.pi * k * along) / k**2 for k in range(1, len(self.labels[name]))),
                ]
            elif name == "season":
                parts += [
                    wave(2 * np.pi * times / length) for length in self.waves for wave in (np.cos, np.sin)
                ]
            elif name in self.steps:
                parts.append(1.0 * (times > np.array(self.steps[name], float)[subject]))
            else:
                parts += [np.full(len(times), np.nan)] * len(self.labels[name])
        basis = np.column_stack(parts)
        if columns is not None and self.columns:
            basis[:, self.places(*self.columns)] = columns
        return np.nan_to_num(basis - (self.averages or 0.0))

    def bases(
        self, grid: Grid, times: np.ndarray, subject: np.ndarray, columns: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each step of a grid, and for each row.

        A column holds from its row, or its window, to the next.
        """
        between = None
        if columns is not None:
            columns = pd.DataFrame(columns).groupby(subject).ffill().groupby(subject).bfill().to_numpy()
            earlier = (np.arange(len(grid.row)) <= grid.begins[grid.row]) & (grid.row > 0)
            between = columns[grid.row - (earlier & (subject[grid.row - 1] == grid.subject))]
        start = np.array(self.firsts)[np.minimum(grid.subject, len(self.firsts) - 1)]
        near, far = (self.basis(np.maximum(nodes, start), grid.subject, between) for nodes in grid.nodes)
        return NEAR * near + (1 - NEAR) * far, self.basis(times, subject, columns)


def columns_of(data: Observations) -> pd.DataFrame:
    """Those that a term can name."""
    labels = {data.source.subject or "subject": data.subject, data.source.group or "group": data.group}
    found = {name: column for name, column in labels.items() if column is not None}
    for table in (data.covariates, data.inputs, data.auxiliary):
        found |= {} if table is None else dict(table.items())
    return pd.DataFrame(found, pd.RangeIndex(len(data.index)))


def spelt(term: str, data: Observations) -> str:
    if is_column(term):
        return find(term, columns_of(data).columns)
    return f"after {term[6:].strip()}" if term.lower().startswith("after ") else fold(term)


def _step_times(term: str, data: Observations, drives: Drives) -> list[float | None]:
    """At the end of the last event of that name, or else at that time."""
    when, count = term.removeprefix("after "), max(len(data.subjects), 1) + 1
    if fold(when) in map(fold, drives.events):
        pushes = drives.pushes.take(drives.pushes.column == drives.names.index(find(when, drives.events)))
        ends = [
            pushes.end[np.isin(pushes.subject, (code, EVERYONE)) & (pushes.dose != 0)]
            for code in range(count)
        ]
        return [float(own.max()) if len(own) else None for own in ends]
    try:
        return data.to_numbers(data.as_index([when])).tolist() * count
    except InputError:
        events = f", or one of the events {', '.join(drives.events)}" * bool(drives.events)
        raise InputError(
            f"In the term {term!r} of changing, {when!r} must be a time like the data's{events}."
        ) from None
