"""The findings on events, interactions, passing growth and unrelated rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_oussm.data.describe import count
from bayes_oussm.errors import InputError
from bayes_oussm.results.dynamics.basis import stationary_covs
from bayes_oussm.results.dynamics.series import about_misfits
from bayes_oussm.results.times import in_words
from bayes_oussm.text import listed
from bayes_oussm.views import change_words, words
from bayes_oussm.views.answers import Answers
from bayes_oussm.views.words import between, number, percent

MOST_NAMED = 4  # series or pairs in one sentence
BELONGS = 0.2  # the share of its variance from which a series counts with a mode


def findings(answers: Answers) -> list[str]:
    """A few sentences on each event and input, and one on each other matter of which there is news."""
    causes = [" ".join(_on_cause(answers, name)) for name in answers.causes]
    if causes and "lower" not in answers.standardized_stability:
        causes.append("This fit has no intervals, so any of these responses may be chance. NUTS gives them.")
    changed = change_words.sentences(answers.fit, answers.level)
    return [
        *changed,
        *_on_series(answers),
        *causes,
        *_on_interactions(answers),
        *_on_growth(answers),
        *_on_unrelated(answers),
    ]


def _on_series(answers: Answers) -> Iterator[str]:
    """Which series belong to each mode, the range of their half-lives, and those that are not described."""
    fit, table = answers.fit, answers.by_series
    if len(table) > 2 and fit.specification.factors:
        yield from _on_members(answers)
    if fit.specification.options.idiosyncratic and len(known := table["half_life"].dropna()) > 1:
        ends = [
            f"{words.lasting(known[name], fit)} for {name}{_interval(table.loc[name], 'half_life')}"
            if known[name] < fit.specification.sampling.span
            else f"longer than the record for {name}"
            for name in (known.idxmin(), known.idxmax())
        ]
        yield (
            f"The series' half-lives run from {ends[0]} to {ends[1]}, with a median of "
            f"{words.lasting(known.median(), fit)}. On average, {table['shared'].mean():.0%} of a series' "
            f"variance is shared, {table['own'].mean():.0%} is its own, and {table['noise'].mean():.0%} is "
            "noise."
        )
    yield from about_misfits(fit)


def _on_members(answers: Answers) -> Iterator[str]:
    """By the variance that each mode, or pair of modes, would give a series by itself."""
    try:
        modal = answers.fit.shared_params.modal()
    except InputError:  # The modes all but coincide.
        return
    cov, rates, z = (
        stationary_covs(modal.theta[None], modal.diffusion[None])[0],
        modal.rates(),
        modal.loadings,
    )
    blocks = [own.index.to_numpy() - 1 for _, own in rates.groupby("rate", sort=False)]
    parts = np.array([((z[:, own] @ cov[np.ix_(own, own)]) * z[:, own]).sum(axis=1) for own in blocks])
    shares = parts / (parts.sum(axis=0) + 1e-300) * answers.by_series["shared"].to_numpy()
    for k, (own, share) in enumerate(zip(blocks, shares, strict=True)):
        members = [i for i in np.argsort(-share) if share[i] >= BELONGS and shares[:, i].argmax() == k]
        name = f"mode {own[0] + 1}" if len(own) == 1 else f"modes {listed((own + 1).tolist())}"
        names = [f"{answers.fit.data.series[i]} ({share[i]:.0%})" for i in members]
        yield (
            f"By their share of variance, these series belong to {name}: {listed(names, 8)}."
            if names
            else f"No series belongs mainly to {name}, with {BELONGS:.0%} or more of its variance."
        )


def _on_cause(answers: Answers, name: str) -> Iterator[str]:
    event = name in answers.recoveries
    table = answers.recoveries[name] if event else answers.equilibria[name]
    column, fold = ("peak", "peak_fold") if event else ("change", "fold_change")
    cause = words.cause(table.attrs, answers.fit)
    clear = _clear(table, column)
    if clear.empty:
        yield f"No series responds clearly to {cause}, by its {percent(answers.level)} interval."
    else:
        when = "At the peak of the response to" if event else "Long after"
        yield f"{when} {cause}, {_changes(clear, column, fold)}."
    if event and len(clear):
        row = clear.loc[clear["recovery_time"].idxmax()]
        who = row.name if len(clear) == 1 else f"The slowest of these, {row.name},"
        most = f"{percent(1 - table.attrs['share'])} of its peak deviation"
        ends = _interval(row, "recovery_time").replace("inf", "never")
        if np.isfinite(row["recovery_time"]):
            since = "end" if table.attrs["duration"] else "pulse"
            time = words.lasting(row["recovery_time"], answers.fit)
            yield f"{who} has recovered from {most} {time} after the {since}{ends}."
        else:
            yield f"{who} may never recover from {most}."
    if "shift" in table:
        shifts = _changes(_clear(table, "shift"), "shift", "shift_fold")
        yield f"As a lasting shift, {shifts}." if shifts else "No series shows a clear lasting shift."


def _on_interactions(answers: Answers) -> Iterator[str]:
    if (table := answers.interactions) is None:
        return
    if not answers.fit.specification.form.directed:
        yield (
            "No interaction is named here, since the paper's form of the dynamics leaves out systems in "
            "which one series drives another strongly. To ask who drives whom, use --dynamics network or "
            "stable."
        )
        return
    pairs, which = table[[source != target for source, target in table.index]], "effect"
    if "fixed" in pairs:
        signed = pairs["given_sign"] != 0
        if fixed := pairs["fixed"].sum():
            yield f"The model fixes {fixed} of the {len(pairs)} effects of one series on another at zero."
        if signed.any():
            yield (
                f"The sign of {count(signed.sum(), 'link')} was given, so that an interval cannot hold zero "
                "and is no evidence for the link."
            )
        which = "other effect" if fixed or signed.any() else which
        pairs = pairs[~pairs["fixed"] & ~signed]
    if "p_positive" not in table or pairs.empty:
        return
    named = [
        f"{source} {'raises' if effect > 0 else 'lowers'} {target}"
        for (source, target), effect in _clear(pairs, "effect")["effect"].items()
    ]
    start = (
        f"Of the {count(len(pairs), which)} of one series on another, {len(named) or 'none'} "
        f"{'have' if len(named) > 1 else 'has'} a {percent(answers.level)} interval that leaves out zero"
    )
    caution = "Such effects are associations in time, given the other series."
    yield f"{start}: {listed(named, MOST_NAMED)}. {caution}" if named else f"{start}."


def _on_growth(answers: Answers) -> Iterator[str]:
    table = answers.standardized_stability
    if "lower" in table and table["lower"].get("reactivity", 0) > 0 and answers.growth is not None:
        growth, when = table["estimate"][["amplification", "amplification_time"]]
        ends = between(*table.loc["amplification", ["lower", "upper"]])
        yield (
            f"With each series in its standard deviation, a deviation can grow to {number(growth)} times its "
            f"size ({ends}) before it fades. The peak comes after {words.lasting(when, answers.fit)}."
        )


def _on_unrelated(answers: Answers) -> Iterator[str]:
    if (rows := answers.unrelated) is None:
        return
    named = [
        in_words(answers.fit.data, row["time"]) + (f" in {row['subject']}" if "subject" in row else "")
        for row in rows[rows["probability"] > 0.5].to_dict("records")
    ]
    if not named:
        yield "No sample is likely to be unrelated to the state."
        return
    which = f"samples at {listed(named)} are" if len(named) > 1 else f"sample at {named[0]} is"
    yield f"The {which} probably unrelated to the state, as a mislabelled one would be."


def _clear(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows whose interval leaves out zero, the clearest first; all rows if there are no intervals."""
    if f"{name}_lower" not in table:
        return table
    lower = table[f"{name}_lower"]
    upper = table[f"{name}_upper"]
    clarity = ((lower + upper).abs() / (upper - lower))[lower * upper > 0]
    return table.loc[clarity.sort_values(ascending=False).index]


def _changes(table: pd.DataFrame, column: str, fold: str) -> str:
    """What each series does, as clauses; empty for no series."""
    clauses = []
    for series, row in table.iterrows():
        verb, sign = ("falls", -1) if row[column] < 0 else ("rises", 1)
        if row["scale"] == "data":
            clauses.append(f"{series} {verb} by {number(abs(row[column]))}{_interval(row, column, sign)}")
        else:
            what = {"logit": "odds", "log ratio": "ratio"}.get(row["scale"], "level")
            clauses.append(
                f"{series} {verb} to {number(row[fold])} times its usual {what}{_interval(row, fold)}"
            )
    if len(clauses) > MOST_NAMED + 1:
        clauses[MOST_NAMED:] = [f"{len(clauses) - MOST_NAMED} more series change"]
    return listed(clauses) if clauses else ""


def _interval(row: pd.Series, name: str, sign: int = 1) -> str:
    if pd.isna(row.get(f"{name}_lower")):
        return ""
    return f" ({between(*sorted(sign * row[[f'{name}_lower', f'{name}_upper']]))})"
