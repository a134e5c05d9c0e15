"""Tables of rounded text for people to read, in the terminal and in the report."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.criticism.verdicts import starred
from bayes_oussm.data.clock import show_time
from bayes_oussm.results.fit import Fit
from bayes_oussm.views import tables
from bayes_oussm.views.words import SPREADS, between, number, percent, unit

if TYPE_CHECKING:
    from bayes_oussm.criticism.comparison import Comparison

type Titled = list[tuple[str, pd.DataFrame]]


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Any tidy table as text."""

    def cell(name: object, value: object) -> str:
        if name == "time":
            return show_time(value)
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        return number(value) if isinstance(value, float) else "-" if pd.isna(value) else str(value)

    return pd.DataFrame({name: [cell(name, value) for value in column] for name, column in table.items()})


def by_time(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """A tidy table of rows of the data as text. Ages are headed as such."""
    ages = fit.data.ages
    return rounded(table).rename(columns={"time": ages.label} if ages else {})


def with_intervals(table: pd.DataFrame, names: dict[str, str], level: float) -> pd.DataFrame:
    """The columns in `names` that exist, under their headings, each followed by any interval."""
    text, columns = rounded(table), []
    for name, heading in names.items():
        if name in table:
            columns.append(text[name].rename(heading))
        lower, upper = (end if name == "estimate" else f"{name}_{end}" for end in ("lower", "upper"))
        if lower in table and table[lower].notna().any():
            ends = list(map(between, table[lower], table[upper]))
            columns.append(pd.Series(ends, name=f"{percent(level)} interval"))
    return pd.concat(columns, axis=1)


def robustness(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """The table of `Fit.robustness`. The status shows only if some refit has not finished."""
    text = rounded(table.reset_index())
    rates = text.filter(like="rate[").apply(lambda row: ", ".join(row[row != "-"]) or "-", axis=1)
    change = (text["largest_change"] + " × in " + text["series"]).where(text["series"] != "", "-")
    columns = {
        "remedy": text["remedy"],
        **{
            f"gain in {x.upper()}": rounded(table[[f"{x}_gain"]].round().astype("Int64")).iloc[:, 0]
            for x in ("bic", "aic")
        },
        f"rates per {unit(fit)}": rates,
        f"median half-life in {unit(fit)}s": text["half_life"],
        "largest change of a half-life": change,
    }
    status = text["status"].str.partition(":")[0]
    return pd.DataFrame(columns | ({"status": status} if (status != "finished").any() else {}))


def rates(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """From a tidy table of rates. A mode that does not oscillate has no period."""
    table = table.drop(columns=["period_lower", "period_upper"], errors="ignore")
    table = table.assign(period=table["period"].replace(np.inf, np.nan)).dropna(axis=1, how="all")
    if "p_oscillates" in table:
        table["p_oscillates"] = table["p_oscillates"].map("{:.2f}".format)
    names = {name: name for name in ("subject", "group", "mode", "rate")}
    names |= {
        "rate_se": "s.e.",
        "half_life": "half-life",
        "period": "period",
        "p_oscillates": "P(oscillates)",
    }
    return with_intervals(table, names, level)


def estimates(fit: Fit, level: float) -> Titled:
    """The rates; then each subject's, the contrasts and the coefficients where present, with their titles."""
    model = fit.specification
    whose = "The population's rates" if "speed" in fit.points else "Rates"
    title = f"{whose} per {unit(fit)}, and half-lives in {unit(fit)}s"
    title += ", at the average of the terms" * ("speed" in (model.options.changing or ()))
    shown = [(title, rates(fit.rates(level=level).reset_index(), level))] if model.factors else []
    if model.options.changing:
        names = {"of": "of", "term": "term", "ratio": "ratio", "p_increase": "P(increase)"}
        table = fit.change(level=level).reset_index().dropna(axis=1, how="all")
        shown.append(("Ratios of what changes", with_intervals(table, names, level)))
    if "speed" in fit.points and model.factors:
        table = tables.subject_rates(fit, level).drop(columns="p_oscillates")
        shown.append(("Each subject's rates", rates(table, level)))
    for of in model.options.varying if model.groups else ():
        names = {"contrast": "groups", "ratio": "ratio", "p_faster": "P(faster)", "p_larger": "P(larger)"}
        title = (
            "Ratio of the groups' rates" if of == "speed" else f"Ratio of the {SPREADS[of]} between groups"
        )
        shown.append((title, with_intervals(tables.contrast(fit, level, of), names, level)))
    if model.regression.terms:
        names = {name: name for name in ("term", "series", "estimate")}
        shown.append(
            ("Coefficients of the mean", with_intervals(tables.coefficients(fit, level), names, level))
        )
    return shown


def further(fit: Fit, level: float) -> Titled:
    """Those that the options add, such as the families' shapes, where they are estimated."""
    names = [name for name, parameter in fit.specification.parameters.items() if parameter.tabulated]
    if not names:
        return []
    summary = fit.summary(level=level).rename(columns={"median": "estimate"})
    table = summary[summary.index.str.split("[").str[0].isin(names)].reset_index()
    columns = {name: name for name in ("parameter", "estimate")}
    return [("Further parameters", with_intervals(table, columns, level))]


def comparison(result: Comparison) -> Titled:
    """The criteria in tables narrow enough to read, with their titles. A star marks each one's choice."""
    groups = {
        "Information criteria, of which the lowest is best": r"log_likelihood|k|[ab]ic.*|reliable",
        "Leave-one-out elpd, of which the highest is best": r"elpd.*|weight|max_pareto_k",
        "Leave-future-out elpd": r"lfo.*",
        "One-step predictions of the held-out rows": r"holdout.*",
    }
    text = rounded(result.table[["reliable"]].reset_index()).assign(**starred(result.table, result.best))
    shown = []
    for title, pattern in groups.items():
        if names := [name for name in result.table if re.fullmatch(pattern, str(name))]:
            mark = " (*)" * any(name in result.best for name in names)
            shown.append((title + mark, text[[*result.table.index.names, *names]]))
    return shown
