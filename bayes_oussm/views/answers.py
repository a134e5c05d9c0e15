"""What a fit says about its events, interactions, stability and odd rows, as tables and sentences."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.errors import InputError
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import words
from bayes_oussm.views.display import with_intervals
from bayes_oussm.views.words import between, listed, number, percent, unit

MOST_NAMED = 3  # series or pairs in one sentence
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

    @cached_property
    def stability(self) -> pd.DataFrame:
        return self.fit.stability(level=self.level, subject=self.subject)

    @cached_property
    def interactions(self) -> pd.DataFrame | None:
        """None where the fit has none to give."""
        if not 1 < self.fit.model.factors == len(self.fit.data.series):
            return None
        try:
            return self.fit.interactions(level=self.level, subject=self.subject)
        except InputError:  # The loadings are nearly singular, as the note on `stability` says.
            return None

    @cached_property
    def recoveries(self) -> dict[str, pd.DataFrame]:
        """Of each event."""
        events = self.fit.model.drives.events
        return {name: self.fit.recovery(name, level=self.level, subject=self.subject) for name in events}

    @cached_property
    def equilibria(self) -> dict[str, pd.DataFrame]:
        """Of each course and input."""
        drives = self.fit.model.drives
        held = [
            name for name, kind in zip(drives.names, drives.kinds, strict=True) if kind in ("course", "input")
        ]
        return {name: self.fit.equilibrium(name, level=self.level) for name in held}

    @cached_property
    def unrelated(self) -> pd.DataFrame | None:
        """Each row's probability of being unrelated to the state, the highest first, if the model allows that."""
        if not self.fit.model.options.outliers:
            return None
        table = self.fit.outliers().sort_values("probability", ascending=False, ignore_index=True)
        return table if self.subject is None else table[table["subject"] == self.subject]

    @property
    def causes(self) -> list[str]:
        """The events and inputs that are described one by one."""
        return [*self.fit.model.drives.events, *self.fit.model.drives.inputs][:MOST_CAUSES]

    def tidy(self) -> dict[str, pd.DataFrame]:
        """Those of these tables that the fit has, by name and with no index."""
        found = {"stability": self.stability.reset_index()}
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
        drives = self.fit.model.drives
        parts = []
        for name in [*drives.events, *drives.inputs] or self.fit.data.series[:MOST_CAUSES]:
            curves = self.fit.response(name, level=self.level, subject=self.subject)
            parts.append(_with_cause(curves.to_dataframe().reset_index(), curves.attrs))
        return pd.concat(parts, ignore_index=True)

    def of_system(self) -> list[tuple[str, pd.DataFrame]]:
        """The rounded table of stability, with its title."""
        table = self.stability.reset_index()
        table["meaning"] = table["measure"].map(_MEANINGS)
        table["measure"] = table["measure"].str.replace("_", " ")
        names = {name: name for name in ("measure", "estimate", "unit", "meaning")}
        return [("Stability", with_intervals(table, names, self.level))]

    def of_cause(self, name: str) -> list[tuple[str, pd.DataFrame]]:
        """The rounded tables of one event or input, with their titles."""
        shown = []
        if name in self.recoveries:
            table = self.recoveries[name]
            peak, size = _sized(table, "peak", "peak_fold")
            shift, _ = _sized(table, "shift", "shift_fold")
            names = {
                peak: f"peak {size}",
                "peak_time": f"{unit(self.fit)}s to the peak",
                shift: f"lasting {size}",
            }
            shown.append((f"The effect of {words.cause(table.attrs, self.fit)}", self._rounded(table, names)))
            names = {
                "recovery_time": f"within {percent(table.attrs['share'])} of the peak",
                "time_to_usual": "within the usual variation",
            }
            since = "the end of " * bool(table.attrs["duration"])
            title = f"{unit(self.fit).capitalize()}s from {since}{name} until each series stays back"
            text = self._rounded(table.drop(columns="scale"), names)
            shown.append((title, text.replace(r"\binf$", "never", regex=True).assign(series=text["series"])))
        else:
            table = self.equilibria[name]
            change, size = _sized(table, "change", "fold_change")
            title = f"Where the series settle after {words.cause(table.attrs, self.fit)}"
            shown.append((title, self._rounded(table, {change: size})))
        return shown

    def _rounded(self, table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
        mixed = {"scale": "scale"} if "scale" in table and table["scale"].nunique() > 1 else {}
        return with_intervals(table.reset_index(), {"series": "series"} | mixed | names, self.level)

    def findings(self) -> list[str]:
        """A sentence or two on each event and input, on interactions, passing growth and unrelated rows."""
        sentences = [self._on_cause(name) for name in self.causes]
        if (table := self.interactions) is not None and "p_positive" in table:
            pairs = table[[source != target for source, target in table.index]]
            clear = _clear(pairs, "effect")
            named = [
                f"{source} {'raises' if effect > 0 else 'lowers'} {target}"
                for (source, target), effect in clear["effect"].items()
            ]
            sentences.append(
                f"Of the {len(pairs)} effects of one series on another, {len(clear) or 'none'} "
                f"{'have' if len(clear) > 1 else 'has'} a {percent(self.level)} interval that leaves out zero"
                + (
                    f": {listed(named, MOST_NAMED)}. These are associations in time, given the other series."
                    if named
                    else "."
                )
            )
        if "lower" in self.stability and self.stability["lower"].get("reactivity", 0) > 0:
            growth, when = self.stability["estimate"][["amplification", "amplification_time"]]
            sentences.append(
                f"A deviation can grow before it fades: to {number(growth)} times its size, after "
                f"{words.lasting(when, self.fit)}."
            )
        if (rows := self.unrelated) is not None:
            named = [
                show_time(row["time"]) + (f" in {row['subject']}" if "subject" in row else "")
                for row in rows[rows["probability"] > 0.5].to_dict("records")
            ]
            sentences.append(
                f"Probably unrelated to the state, and so all but ignored: the sample{'s' * (len(named) > 1)} at {listed(named)}."
                if named
                else "No sample is likely to be unrelated to the state."
            )
        return sentences

    def _on_cause(self, name: str) -> str:
        event = name in self.recoveries
        table = self.recoveries[name] if event else self.equilibria[name]
        column, fold = ("peak", "peak_fold") if event else ("change", "fold_change")
        start = f"In response to {words.cause(table.attrs, self.fit)}"
        clear = _clear(table, column)
        if clear.empty:
            sentence = f"{start}, no series changes clearly: every {percent(self.level)} interval holds zero."
        else:
            moves = [self._move(series, row, column, fold) for series, row in clear.iterrows()]
            sentence = f"{start}, {listed(moves, MOST_NAMED, 'more series change')}{' at the peak' if event else ' in the end'}."
        if event and len(clear):
            row = clear.loc[clear["recovery_time"].idxmax()]
            if np.isfinite(row["recovery_time"]):
                who = row.name if len(clear) == 1 else f"The slowest of these to return, {row.name},"
                ends = self._interval(row, "recovery_time").replace(" inf)", " never)")
                sentence += (
                    f" {who} is back within {percent(table.attrs['share'])} of its peak "
                    f"{words.lasting(row['recovery_time'], self.fit)} after the "
                    f"{'end' if table.attrs['duration'] else 'pulse'}{ends}."
                )
        if "shift" in table:
            moves = [
                self._move(series, row, "shift", "shift_fold")
                for series, row in _clear(table, "shift").iterrows()
            ]
            sentence += (
                f" As a lasting shift, {listed(moves, MOST_NAMED, 'more series change')}."
                if moves
                else " No series shows a clear lasting shift."
            )
        return sentence

    def _move(self, series: Any, row: pd.Series, column: str, fold: str) -> str:
        verb = "rises" if row[column] > 0 else "falls"
        if row["scale"] == "data":
            sign = -1 if row[column] < 0 else 1
            return f"{series} {verb} by {number(abs(row[column]))}{self._interval(row, column, sign)}"
        what = {"logit": "odds", "log ratio": "ratio"}.get(row["scale"], "level")
        return f"{series} {verb} to {number(row[fold])} times its usual {what}{self._interval(row, fold)}"

    def _interval(self, row: pd.Series, name: str, sign: int = 1) -> str:
        if f"{name}_lower" not in row:
            return ""
        return f" ({between(*sorted(sign * row[[f'{name}_lower', f'{name}_upper']]))})"


def _with_cause(table: pd.DataFrame, attrs: dict[str, Any]) -> pd.DataFrame:
    cause = pd.DataFrame({key: attrs[key] for key in ("name", "kind", "dose", "duration")}, table.index)
    return pd.concat([cause, table], axis=1)


def _sized(table: pd.DataFrame, plain: str, fold: str) -> tuple[str, str]:
    """The column that shows a change best, and what it holds."""
    if (table["scale"] == "data").any():
        return plain, "change"
    return fold, "odds ratio" if (table["scale"] == "logit").all() else "fold change"


def _clear(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows whose interval leaves out zero, the clearest first; all rows if there are no intervals."""
    if f"{name}_lower" not in table:
        return table
    lower, upper = table[f"{name}_lower"], table[f"{name}_upper"]
    clarity = ((lower + upper).abs() / (upper - lower))[lower * upper > 0]
    return table.loc[clarity.sort_values(ascending=False).index]
