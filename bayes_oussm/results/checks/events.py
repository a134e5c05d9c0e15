"""Whether the model follows the data during and after each event.

A push that the model misses leaves one-step errors of one sign for as long as it acts. So the whitened errors
are summed over stretches of time around the events of each name. What a slower rate could hide from those
sums is tested by `likelihood_ratios`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from bayes_oussm.model.drives import lasting_name
from bayes_oussm.model.point import Point
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.timeline import Pushes
from bayes_oussm.results.checks.likelihood_ratios import Account, ratios
from bayes_oussm.results.checks.residual_tests import UNTESTED, Evidence, Result, any_of

SHAPE = (
    "Check its times and doses, give the phases of its effect names of their own, or try one more factor, "
    "which lets a response build up or rebound."
)
ALTERNATIVES = {
    "lasting": "After {}, the level does not come back. Let the event leave a shift, with a column "
    "`lasting` in the table of events.",
    "later": "The response to {} does not keep to its times: a part of it comes later. " + SHAPE,
    "changing": "The effect of {} changes while it lasts. " + SHAPE,
}


def around_events(
    model: Specification, rows: Rows, point: Point, uniforms: np.ndarray, evidence: Evidence
) -> Result:
    """The clearest misfit. The stretches and the ratios each have half the chance of a false alarm."""
    drives, accounts = model.drives, {}
    stretches: list[Result] = []
    pushes = drives.pushes.for_each(np.unique(rows.subject))
    slowest = max(np.linalg.eigvals(point.theta).real.min(), 1e-300)
    memory = max(min(1 / slowest, model.sampling.span / 10), 2 * model.sampling.gap)
    for column, name in enumerate(drives.events):
        if not len((own := pushes.take((pushes.column == column) & (pushes.dose != 0))).dose):
            continue
        latest = _latest(rows, own)
        for when, within in _stretches(latest, memory).items():
            if (within := within & rows.observed).any():
                stretches += _misfits(evidence, within, latest["event"].to_numpy(), f"{when} {name!r}")
        accounts[name] = _account(own, model.sampling.gap, lasting=lasting_name(name) in drives.names)
    alternatives = [
        Result(np.sqrt(max(ratio, 0.0)), p_value, ALTERNATIVES[other].format(repr(name)))
        for name, found in zip(accounts, ratios(rows, point, uniforms, list(accounts.values())), strict=True)
        for other, (ratio, p_value) in found.items()
    ]
    kinds = [_clearest(found) for found in (stretches, alternatives) if found]
    return _clearest(kinds) if kinds else UNTESTED


def _clearest(found: list[Result]) -> Result:
    clearest = min(found, key=lambda result: (result.p_value, -result.statistic))
    return clearest._replace(p_value=float(any_of(clearest.p_value, len(found))))


def _account(own: Pushes, gap: float, *, lasting: bool) -> Account:
    """The alternatives of one name's events. `lasting` says that they leave a shift already."""
    lengths = own.end - own.start
    delay = np.maximum(lengths / 4, 2 * gap)
    alternatives = {"later": own._replace(start=own.start + delay, end=own.end + delay)}
    if lengths.any():
        alternatives["changing"] = own._replace(start=own.start + lengths / 2).take(lengths > 0)
    if not lasting:
        alternatives["lasting"] = own._replace(start=own.end, end=np.full(len(lengths), np.inf))
    return Account(own, alternatives)


def _latest(rows: Rows, pushes: Pushes) -> pd.DataFrame:
    """For each row's `time`, its subject's last `event` to `start` before it, and when they all `end`."""
    events = pd.DataFrame({"start": pushes.start, "end": pushes.end, "subject": pushes.subject})
    events = events.sort_values("start").assign(event=np.arange(len(events)))
    events["end"] = events.groupby("subject")["end"].cummax()
    samples = pd.DataFrame({"time": rows.times, "subject": rows.subject}).sort_values("time")
    merged = pd.merge_asof(
        samples, events, left_on="time", right_on="start", by="subject", allow_exact_matches=False
    )
    return merged.set_axis(samples.index).sort_index()


def _stretches(latest: pd.DataFrame, memory: float) -> dict[str, np.ndarray]:
    time, start, end = (latest[name].to_numpy(float) for name in ("time", "start", "end"))
    edges = [start, (start + end) / 2, end, end + memory / 2, end + 1.5 * memory, end + 4 * memory]
    names = "early during", "late during", "just after", "soon after", "some time after"
    return {name: (edges[k] < time) & (time <= edges[k + 1]) for k, name in enumerate(names)}


def _misfits(evidence: Evidence, within: np.ndarray, event: np.ndarray, when: str) -> Iterator[Result]:
    """An error that all these events share, one that differs between them, and errors that are too wide."""
    white = pd.DataFrame(evidence.white[within], columns=list(evidence.series))
    white = white.dropna(axis=1, how="all")
    shared = white.sum() / np.sqrt(white.count())
    worst = shared.abs().idxmax()
    yield Result(
        abs(shared[worst]),
        float(any_of(2 * stats.norm.sf(abs(shared[worst])), len(shared))),
        f"{when[0].upper()}{when[1:]}, {worst} lies {'above' if shared[worst] > 0 else 'below'} its "
        f"predictions, by {abs(shared[worst]):.1f} standard errors. {SHAPE}",
    )
    each = white.groupby(event[within])
    squares = each.sum() ** 2 / each.count()
    if each.ngroups > 1:
        yield _too_large(
            squares,
            f"The errors {when} differ from one time or subject to another, most of all in "
            f"{squares.mean().idxmax()}. Give those events doses, or names of their own.",
        )
    if len(white) > each.ngroups:
        squares = white**2
        yield _too_large(
            squares,
            f"The residuals {when} are too wide, most of all in {squares.mean().idxmax()}, where they are "
            f"{np.sqrt(squares.mean().max()):.2g} times what the model expects. {SHAPE}",
        )


def _too_large(squares: pd.DataFrame, finding: str) -> Result:
    """For squared standard normals, NaN where there are none."""
    total, count = squares.sum().sum(), squares.count().sum()
    return Result(np.sqrt(total / count), stats.chi2.sf(total, count), finding)
