"""What ``fit`` and ``show`` print. The paper's model takes a few lines, and each option adds its own."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from bayes_oussm.cli import objects, printing
from bayes_oussm.data.describe import count
from bayes_oussm.views import change_words, display, words
from bayes_oussm.views.answers import Answers

MOST_CAUSES = 4
MOST_ROWS = 10
MOST_INTERACTIONS = 36


def has_intervals(method: str) -> bool:
    """Whether anything that is printed can have an interval."""
    return method != "map"


def show_fit(answers: Answers) -> None:
    fit, level = answers.fit, answers.level
    printing.show(words.headline(fit))
    if options := objects.options(fit):
        printing.show(f"Model: {'; '.join(_worded(name, value) for name, value in options.items())}.")
    for title, table in (*display.estimates(fit, level), *_tables(answers)):
        printing.show_table(title, table)
    printing.show()
    for line in (*_remarks(answers), *words.quality(fit)):
        printing.show(line)


def _worded(name: str, value: object) -> str:
    def text(value: object) -> str:
        if isinstance(value, dict):
            items = [
                f"{key}={text(x)}" if not isinstance(x, dict) else f"{key} ({text(x)})"
                for key, x in value.items()
            ]
            return text(items)
        if isinstance(value, list | tuple):
            return ", ".join([*value[:MOST_ROWS], *["..."] * (len(value) > MOST_ROWS)])
        return f"{value:g}" if isinstance(value, float) else str(value)

    if name == "links" and isinstance(value, list):
        return count(len(value), "link")
    if name == "correlated_shocks":
        return "independent shocks"
    if name == "censored" and isinstance(value, dict):
        return count(sum(value.values()), "censored value")
    return name if value is True else f"{name.replace('_', ' ')} {text(value)}"


def _tables(answers: Answers) -> Iterator[tuple[str, pd.DataFrame]]:
    fit = answers.fit
    level = answers.level
    if fit.specification.options.idiosyncratic:
        yield from answers.of_series(2 * MOST_ROWS)
    yield from display.further(fit, level)
    for name in answers.causes[:MOST_CAUSES]:
        yield from answers.of_cause(name)
    if fit.specification.form.directed and answers.interactions is not None:
        if len(table := _estimated(answers.interactions)) <= MOST_INTERACTIONS:
            names = {name: name for name in ("source", "target", "effect")}
            names |= {"p_positive": "P(positive)", "given": "sign given"}
            title = f"Each target's change per {words.unit(fit)} while its source is one unit above its mean"
            yield title, display.with_intervals(table, names, level)
        for title, table in answers.of_system():
            yield title, table.drop(columns="meaning")
    if answers.unrelated is not None and len(rows := answers.unrelated.query("probability > 0.5")):
        title = f"{count(len(rows), 'row')} probably unrelated to the state"
        first = f", of which the likeliest {MOST_ROWS}" * (len(rows) > MOST_ROWS)
        yield title + first, display.by_time(rows[:MOST_ROWS], fit)


def _remarks(answers: Answers) -> Iterator[str]:
    """What the tables do not show."""
    model = answers.fit.specification
    series = len(model.data.series)
    if (
        answers.fit.method == "mle"
        and model.factors
        and (said := answers.fit.rates(level=answers.level).attrs.get("warning"))
    ):
        yield said
    yield from change_words.sentences(answers.fit, answers.level)
    if answers.unrelated is not None and answers.unrelated["probability"].max() <= 0.5:
        yield "No row is likely to be unrelated to the state."
    if (more := len(model.drives.events + model.drives.inputs) - MOST_CAUSES) > 0:
        yield f"--json and --out give the effects of {more:,} more of the events and inputs."
    if not model.form.directed or series == 1 or model.options.idiosyncratic:
        return
    if model.factors != series:
        yield f"Interactions need as many factors as series: --factors {series}."
    elif answers.interactions is None:
        yield "No interactions can be given, since one direction of the state hardly shows in the series."
    else:
        if (estimated := len(_estimated(answers.interactions))) > MOST_INTERACTIONS:
            yield f"--json and --out give the {estimated:,} interactions."
        if fixed := series**2 - estimated:
            yield f"Fixed at zero, and not shown: {count(fixed, 'other interaction')}."


def _estimated(interactions: pd.DataFrame) -> pd.DataFrame:
    """Without the zeros that a network fixes, and with any signs that it was `given`."""
    table = interactions.reset_index()
    if "fixed" not in table:
        return table
    if table["given_sign"].any():
        table["given"] = table["given_sign"].map({1: "+", -1: "-", 0: ""})
    return table[~table["fixed"]].reset_index(drop=True)
