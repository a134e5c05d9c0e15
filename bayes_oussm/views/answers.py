"""What a fit says about its events, interactions, stability and odd rows, as tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.predicting import Later
from bayes_oussm.views import words
from bayes_oussm.views.display import Titled, with_intervals
from bayes_oussm.views.words import percent, unit

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.criticism.comparison import Comparison
    from bayes_oussm.results.checks.check import Check

MOST_CAUSES = 12  # with a sentence, a table and a figure of their own
_MEANINGS = {
    "slowest_rate": "how fast every deviation dies out in the end",
    "reactivity": "how fast a deviation can grow at first",
    "amplification": "the most that a deviation can grow",
    "amplification_time": "when that comes",
    "stochastic_invariability": "resistance to the worst white noise",
    "deterministic_invariability": "resistance to the worst periodic forcing",
    "interaction_share": "variance due to the dynamics, not to new shocks",
}


@dataclass(frozen=True, eq=False)
class Answers:
    """Each answer is computed once, when it is first needed."""

    fit: Fit
    level: float
    subject: str | None = None
    later: Later | None = None  # held-out rows
    comparison: Comparison | None = None  # that the fit is part of
    refitting: bool = True  # whether the remedies, and the skill without later rows, may have their refits

    @cached_property
    def check(self) -> Check:
        return self.fit.check(subject=self.subject, robustness=self.refitting)

    @cached_property
    def held_out(self) -> xr.Dataset | None:
        """The one-step predictions of the later rows."""
        return None if self.later is None else self.fit.one_step(self.later, level=self.level)

    @cached_property
    def by_series(self) -> pd.DataFrame:
        return self.fit.by_series(level=self.level, subject=self.subject)

    @cached_property
    def stability(self) -> pd.DataFrame:
        """Empty without factors."""
        if not self.fit.specification.factors:
            return pd.DataFrame()
        return self.fit.stability(level=self.level, subject=self.subject)

    @cached_property
    def standardized_stability(self) -> pd.DataFrame:
        """What people are shown, since it depends on no series' unit."""
        if not self.fit.specification.factors:
            return pd.DataFrame()
        return self.fit.stability(standardized=True, level=self.level, subject=self.subject)

    @cached_property
    def spectrum(self) -> xr.Dataset:
        return self.fit.spectrum(level=self.level, subject=self.subject)

    @cached_property
    def skill(self) -> pd.DataFrame | None:
        """Of all subjects together. None without rows that can be held out."""
        if self.subject is not None or (self.later is None and not self.refitting):
            return None
        try:
            return self.fit.skill(later_data=self.later)
        except InputError:
            return None

    @cached_property
    def growth(self) -> xr.Dataset | None:
        """None where no deviation grows to speak of."""
        table = self.standardized_stability
        if "amplification" not in table.index or not table.loc["amplification", "estimate"] > 1.01:
            return None
        return self.fit.optimal_growth(level=self.level, subject=self.subject)

    @cached_property
    def interactions(self) -> pd.DataFrame | None:
        """None where the fit has none to give."""
        if not 1 < self.fit.specification.factors == len(self.fit.data.series):
            return None
        try:
            return self.fit.interactions(level=self.level, subject=self.subject)
        except InputError:  # The loadings are nearly singular, as the note on `stability` says.
            return None

    @cached_property
    def recoveries(self) -> dict[str, pd.DataFrame]:
        """Of each event."""
        events = self.fit.specification.drives.events
        return {name: self.fit.recovery(name, level=self.level, subject=self.subject) for name in events}

    @cached_property
    def equilibria(self) -> dict[str, pd.DataFrame]:
        """Of each course and input."""
        drives = self.fit.specification.drives
        held = [
            name for name, kind in zip(drives.names, drives.kinds, strict=True) if kind in ("course", "input")
        ]
        return {name: self.fit.equilibrium(name, level=self.level) for name in held}

    @cached_property
    def unrelated(self) -> pd.DataFrame | None:
        """Each row's probability of being unrelated to the state, the highest first, if rows may be."""
        if not self.fit.specification.options.outliers:
            return None
        table = self.fit.outliers().sort_values("probability", ascending=False, ignore_index=True)
        return table if self.subject is None else table[table["subject"] == self.subject]

    @property
    def causes(self) -> list[str]:
        """The events and inputs that are described one by one."""
        return [*self.fit.specification.drives.events, *self.fit.specification.drives.inputs][:MOST_CAUSES]

    def tidy(self) -> dict[str, pd.DataFrame]:
        """Those of these tables that the fit has, by name and with no index."""
        found = {"by_series": self.by_series.reset_index()}
        if self.fit.specification.options.changing:
            found["change"] = self.fit.change(level=self.level).reset_index()
        if len(self.stability):
            found["stability"] = self.stability.reset_index()
            found["standardized_stability"] = self.standardized_stability.reset_index()
        if self.interactions is not None:
            found["interactions"] = self.interactions.reset_index()
        for name, tables in (("recovery", self.recoveries), ("equilibrium", self.equilibria)):
            if tables:
                found[name] = pd.concat(
                    [_with_cause(x.reset_index(), x.attrs) for x in tables.values()], ignore_index=True
                )
        return found if self.unrelated is None else found | {"unrelated_rows": self.unrelated}

    def responses(self) -> pd.DataFrame:
        """The curve of every series after each event and input, or else after a shock to each series."""
        drives = self.fit.specification.drives
        parts = []
        for name in [*drives.events, *drives.inputs] or self.fit.data.series[:MOST_CAUSES]:
            curves = self.fit.response(name, level=self.level, subject=self.subject)
            parts.append(_with_cause(curves.to_dataframe().reset_index(), curves.attrs))
        return pd.concat(parts, ignore_index=True)

    def of_series(self, most: int | None = None) -> Titled:
        """The rounded table of the series, the slowest first; of more than `most`, those at both ends."""
        table = self.by_series.sort_values("half_life", ascending=False).reset_index()
        title = (
            f"Each series' half-life in {unit(self.fit)}s, its shares of variance, and its autocorrelation"
        )
        if most is not None and len(table) > most:
            table, title = (
                pd.concat([table[: most // 2], table[-most // 2 :]], ignore_index=True),
                f"{title}: the {most // 2} slowest and fastest",
            )
        names = {
            "series": "series",
            "half_life": "half-life",
            "shared": "shared",
            "own": "own",
            "noise": "noise",
        }
        names |= {"autocorrelation": "implied", "autocorrelation_observed": "observed"}
        shares = ["shared", "own", "noise", "autocorrelation", "autocorrelation_observed"]
        table = table.drop(
            columns=[f"{name}_lower" for name in shares[:3]] + ["own"] * (not table["own"].any())
        )
        return [
            (
                title,
                with_intervals(
                    table.assign(**{x: table[x].map("{:.2f}".format) for x in shares if x in table}),
                    names,
                    self.level,
                ),
            )
        ]

    def of_system(self) -> Titled:
        """The rounded table of stability, with its title."""
        table = self.standardized_stability.reset_index()
        table["meaning"] = table["measure"].map(_MEANINGS)
        table["measure"] = table["measure"].str.replace("_", " ")
        names = {name: name for name in ("measure", "estimate", "unit", "meaning")}
        return [
            (
                "Stability, with each series in its standard deviation",
                with_intervals(table, names, self.level),
            )
        ]

    def of_cause(self, name: str) -> Titled:
        """An event's peak, recovery and any lasting shift, or an input's equilibrium."""
        fit = self.fit
        table = self.recoveries[name] if name in self.recoveries else self.equilibria[name]
        cause = words.cause(table.attrs, fit)
        scales = set(table["scale"])
        folded = "data" not in scales
        size = "odds ratio" if scales == {"logit"} else "fold change" if folded else "change"

        def text(names: dict[str, str], *, sizes: bool = True) -> pd.DataFrame:
            first = {"series": "series"} | ({"scale": "scale"} if sizes and len(scales) > 1 else {})
            return with_intervals(table.reset_index(), first | names, self.level)

        if name not in self.recoveries:
            return [
                (
                    f"Where the series settle after {cause}",
                    text({"fold_change" if folded else "change": size}),
                )
            ]
        peak = text({"peak_fold" if folded else "peak": size, "peak_time": f"{unit(fit)}s from the start"})
        within = f"{percent(1 - table.attrs['share'])} recovered"
        times = text({"recovery_time": within, "time_to_usual": "within usual variation"}, sizes=False)
        times.iloc[:, 1:] = times.iloc[:, 1:].replace("inf", "never", regex=True)
        since = "the end of " * bool(table.attrs["duration"])
        shown = [
            (f"The peak of the response to {cause}", peak),
            (f"Recovery: {unit(fit)}s from {since}{name} until each series has returned for good", times),
        ]
        if "shift" in table:
            shown.append(
                (f"The lasting shift after {cause}", text({"shift_fold" if folded else "shift": size}))
            )
        return shown


def _with_cause(table: pd.DataFrame, attrs: Mapping[str, object]) -> pd.DataFrame:
    cause = pd.DataFrame({key: attrs[key] for key in ("name", "kind", "dose", "duration")}, table.index)
    return pd.concat([cause, table], axis=1)
