"""Saying what was read, and what looks wrong with it."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import SECONDS, show_time
from bayes_oussm.data.names import listing, spelling
from bayes_oussm.data.samples import Samples
from bayes_oussm.data.windows import in_words

# Runs of nines, eights or sevens, and the ends of the integer types.
_CODE = re.compile(r"-?(?:9[9.]*9|888+|777+|3276[78]|214748364[78])|-[19]|-127|255|65535")


def count(n: float, noun: str) -> str:
    """``1 row``, ``2 rows``."""
    number = f"{n:,}" if isinstance(n, int) else f"{n:,.0f}" if n >= 1000 else f"{n:.4g}"
    return f"{number} {noun}{'s' * (number != '1')}" if noun else number


def summarise(data: Samples) -> str:
    """The text of `Observations.summary`."""
    n, p = data.values.shape
    origin = f" from {data.source.name}" if data.source.name else ""
    lines = [f"{count(n, 'row')} of {p:,} series{origin}: {listing(data.series)}"]
    if n:
        lines += _times(data)
        lines.append(f"Missing: {100 * np.isnan(data.values).mean():.3g}% of the cells")
    if data.subject is not None:
        sizes = pd.Series(data.subject).value_counts(sort=False)
        shown = ", ".join(f"{name} ({count(int(size), 'row')})" for name, size in sizes.iloc[:8].items())
        lines.append(f"{count(len(sizes), 'subject')}: {shown}{', ...' * (len(sizes) > 8)}")
    if data.group is not None:
        lines.append(f"Groups: {listing(np.unique(data.group).tolist())}")
    if data.covariates is not None:
        kinds = {
            name: "numeric" if x.dtype.kind == "f" else "categorical" for name, x in data.covariates.items()
        }
        lines.append("Covariates: " + ", ".join(f"{name} ({kind})" for name, kind in kinds.items()))
    lines += _qualifiers(data)
    if data.grid is not None:
        axes = zip(data.grid.shape, data.grid.dims, strict=True)
        lines.append("Grid: " + " × ".join(f"{size} {dim}" for size, dim in axes))
    if data.transform:
        lines.append("Transform: " + ", then ".join(map(str, data.transform)))
    reasons: dict[str, list[str]] = {}
    for name, reason in data.source.left_out:
        reasons.setdefault(reason, []).append(name)
    lines += [f"Left out ({reason}): {listing(names, most=30)}" for reason, names in reasons.items()]
    return "\n".join([*lines, *data.source.notes])


def _qualifiers(data: Samples) -> list[str]:
    lines = []
    if data.inputs is not None:
        lines.append(f"Inputs: {listing(list(data.inputs))}")
    if data.source.window:
        lines.append(f"Each value is a mean over {in_words(data.source.window, data)}")
    if data.exposure is not None:
        lines.append(f"Exposure: {data.source.exposure or 'given'}")
    if data.known_sd is not None and data.known_sd.any():
        lines.append(f"Known errors: {listing(np.array(data.series)[data.known_sd.any(axis=0)].tolist())}")
    if data.censored is not None:
        below, above = (int((data.censored == side).sum()) for side in (-1, 1))
        lines.append(f"Censored: {count(below, 'cell')} below the value given, {above:,} above it")
    return lines


def _times(data: Samples) -> list[str]:
    times, unit = data.times, data.time_unit or ""
    gaps = np.diff(times)
    if data.subject is not None:
        gaps = gaps[data.subject[1:] == data.subject[:-1]]
    first, last = show_time(data.index.min()), show_time(data.index.max())
    if data.ages is not None:
        first, last = last, f"{first} {data.ages}"
    line = f"Span: {first} to {last} ({count(float(np.ptp(times)), unit)})"
    if (gaps > 0).any():
        line += f"; typical gap {count(float(np.median(gaps[gaps > 0])), unit)}"
        line += f", longest {count(float(gaps.max()), unit)}"
    if calendar := data.source.calendar:
        ends = calendar.dates([times.min(), times.max()], data.time_unit)
        line += f"\nDates: {show_time(ends[0])} to {show_time(ends[1])}, on the calendar {calendar.name!r}"
    repeats = int((gaps == 0).sum())
    return [line] + [f"Replicates: {count(repeats, 'row')} at the time of an earlier row"] * (repeats > 0)


def label_warnings(data: Samples) -> tuple[str, ...]:
    """Warnings about subjects, groups or levels that may be one and the same, typed in two ways."""
    columns = {"subjects": data.subject, "groups": data.group}
    for name, column in () if data.covariates is None else data.covariates.items():
        columns[f"values of {name!r}"] = None if column.dtype.kind == "f" else column.to_numpy()
    warnings = []
    for what, labels in columns.items():
        spellings: dict[str, list[str]] = {}
        for text in () if labels is None else pd.unique(labels):
            spellings.setdefault(spelling(text), []).append(text)
        warnings += [
            f"{listing(texts)} were taken as different {what}. If they are one, spell them alike."
            for texts in spellings.values()
            if len(texts) > 1
        ]
    return tuple(warnings[:5])


def cycle_warnings(data: Samples, periods: Sequence[float]) -> tuple[str, ...]:
    """A warning about a daily cycle in data whose local clock is put forward or back."""
    if not isinstance(data.index, pd.DatetimeIndex) or data.index.tz is None:
        return ()
    per_day = SECONDS["day"] / SECONDS[data.time_unit or "day"] / np.asarray(periods, dtype=float)
    if not ((per_day > 0.5) & np.isclose(per_day, per_day.round(), rtol=1e-3)).any():
        return ()
    offsets = data.index.tz_localize(None) - data.index.tz_convert(None)
    if offsets.nunique() == 1 and not data.source.several_offsets:
        return ()
    return (
        "The local clock changes within these data, as it does for summer time, but the daily harmonics "
        "follow elapsed time, as the sun does. If the cycle follows the clock, give the times without "
        "their zone, as frame.tz_localize(None) does.",
    )


def code_warnings(data: Samples) -> tuple[str, ...]:
    """Warnings about values such as -999 that lie far from the rest of their series."""
    columns = dict(zip(data.series, data.values.T, strict=True))
    for table in (data.covariates, data.inputs):
        columns |= (
            {} if table is None else {name: x.to_numpy() for name, x in table.items() if x.dtype == float}
        )
    found: dict[float, list[str]] = {}
    for name, column in columns.items():
        for code in _codes(column[~np.isnan(column)]):
            found.setdefault(code, []).append(name)
    warnings = []
    for code, names in found.items():
        true_elsewhere = any(name not in names and (x == code).any() for name, x in columns.items())
        everywhere = f"--missing={code:.10g} (missing=[{code:.10g}])"
        warnings.append(
            f"The value {code:.10g} in {listing(names)} looks like a code for a missing value. "
            f"If it is, give {missing_by_column(names, code) if true_elsewhere else everywhere}."
        )
    return tuple(warnings)


def missing_by_column(names: Sequence[str], code: float) -> str:
    """The option that makes a code missing in these columns alone, or in the first few of them."""
    flags = " ".join(f"--missing {shlex.quote(f'{name}={code:.10g}')}" for name in names[:5])
    return f"{flags} (missing={{{', '.join(f'{name!r}: {code:.10g}' for name in names[:5])}}})"


def _codes(column: np.ndarray) -> list[float]:
    """The outermost values that are written like codes and stand apart from all the others."""
    ends: dict[float, int] = {}
    while column.size and len(ends) < 4:
        text = {x: f"{x:.7g}" if x % 1 else f"{x:.0f}" for x in (column.min(), column.max())}
        coded = [x for x in text if abs(x) >= 1e19 or _CODE.fullmatch(text[x])]
        if not coded:
            break
        code = max(coded, key=abs)
        ends[float(text[code]) if code % 1 else float(code)] = int((column == code).sum())
        column = column[column != code]
    if not column.size:
        return [code for code in ends if abs(code) >= 99]

    def stands_apart(code: float, times: int) -> bool:
        gap, spread = np.abs(column - code).min(), np.ptp(column)
        if abs(code) < 99.5 and code != -99:  # These are common enough as true values.
            return bool(spread > 0 and gap > spread * (1 if times > 1 else 3))
        return bool(gap > spread / (3 if times > 2 else 1) or code <= -99 < 0 <= column.min())

    return [code for code, times in ends.items() if stands_apart(code, times)]


def scale_warnings(data: Samples, counted: Collection[str] = ()) -> tuple[str, ...]:
    """Warnings about raw counts and proportions, which a Gaussian model fits badly."""
    counts, shares = [], []
    for name, column in zip(data.series, data.values.T, strict=True):
        column = column[~np.isnan(column)]
        if column.size < 5 or column.min() < 0 or column.min() == column.max():
            continue
        # Where a series varies little around its level, its logarithm is all but linear in it.
        if column.max() > 3 * column.min():
            if (column == np.round(column)).all():
                counts.append(name)
            elif column.max() <= 1:
                shares.append(name)
    totals = data.values.sum(axis=1)
    totals = totals[~np.isnan(totals)]
    whole = len(data.series) > 1 and totals.size >= 5 and not (data.values < 0).any()
    if whole and any(np.allclose(totals, total, rtol=0.01) for total in (1, 100)):
        counts, shares = [], list(data.series)
    effort = "" if data.exposure is not None or data.depth is not None else ", with --exposure for any effort"
    advice = {
        "raw counts": f"--family poisson or negative_binomial (family=){effort}; or",
        "proportions": "the counts behind them, with --family binomial and --exposure; or",
    }
    return tuple(
        f"The values of {listing(left, most=5)} look like {kind}, but the model is Gaussian. "
        f"Consider {advice[kind]} --transform log, log-ratio or clr (transform=)."
        for kind, names in (("raw counts", counts), ("proportions", shares))
        if (left := [name for name in names if name not in counted])
    )


def event_name(events: pd.DataFrame, row: int) -> str:
    """An event as the subject of a sentence."""
    name, start, end, subject = events[["name", "start", "end", "subject"]].iloc[row]
    when = f"at {show_time(start)}" if pd.isna(end) else f"from {show_time(start)} to {show_time(end)}"
    return f"The event {name!r} {when}" + ("" if pd.isna(subject) else f" for the subject {subject!r}")
