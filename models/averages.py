"""Whether means over windows give the right half-life, and whether a fit without them says so.

Run it with ``python -m models.averages``. A run that is stopped resumes from ``runs/averages``.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_oussm as bo
from models import replicates

HALF_LIFE, ROWS, FINE = 14.0, 800, 8  # FINE steps a day stand for continuous time
BRIEF = {"draws": 250, "tune": 150}
LAYOUTS = ("every 30th day", "30-day means", "uneven blocks")


def record(layout: str, noise_sd: float, seed: int, paired: bool = False) -> pd.DataFrame:
    """Plain averages of a fine path of unit variance, with their `width`, and if `paired` a second
    series that is half as large."""
    rng = np.random.default_rng(seed)
    blocks = {
        "uneven blocks": rng.integers(5, 61, ROWS),
        "widening slices": np.geomspace(5, 60, ROWS).round().astype(int),
    }
    widths = blocks.get(layout, np.full(ROWS, 30))
    ends, kept = np.cumsum(widths), 0.5 ** (1 / HALF_LIFE / FINE)
    x = lfilter(
        [np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=FINE * ends[-1]), zi=[kept * rng.normal()]
    )[0]
    instants = layout == "every 30th day"
    values = (
        x[FINE * (ends - 15)] if instants else np.add.reduceat(x, FINE * (ends - widths)) / (FINE * widths)
    )
    columns = {"y": values + noise_sd * rng.normal(size=ROWS), "width": 0.0 if instants else 1.0 * widths}
    if paired:
        columns["z"] = values / 2 + noise_sd * rng.normal(size=ROWS)
    return pd.DataFrame(columns, pd.Index(ends - widths / 2, name="day"))


def recovered(layout: str, seed: int, paired: bool = False) -> dict[str, float]:
    frame = record(layout, 0.1, seed, paired)
    row = replicates.short_chain(bo.OUSSM(frame, 1, window="width"), seed, **BRIEF).rates().loc[1]
    plain = bo.OUSSM(frame.drop(columns="width"), 1).fit_mle(starts=2, cores=1).rates().loc[1, "half_life"]
    return replicates.judged("half-life", row, "half_life", HALF_LIFE) | {
        "as instants ratio": plain / HALF_LIFE
    }


def recovery(count: int, directory: Path) -> pd.DataFrame:
    alone = {name: {"layout": name} for name in LAYOUTS}
    pairs = {f"{name}, two series": {"layout": name, "paired": True} for name in LAYOUTS}
    return replicates.replicated(recovered, alone | pairs, count, directory)


def slowing(seed: int) -> dict[str, float]:
    frame, found = record("widening slices", 0.1, seed), {}
    for name, data, window in ("with windows", frame, "width"), ("as instants", frame[["y"]], None):
        post = replicates.short_chain(bo.OUSSM(data, 1, window=window, changing="trend"), seed, **BRIEF)
        found[f"called slowing {name}"] = float(post.change().loc[("speed", "trend"), "p_increase"] <= 0.05)
    return found


def slices(count: int, directory: Path) -> pd.DataFrame:
    return replicates.replicated(slowing, {"widening slices": {}}, count, directory)


def warned(layout: str, noise_sd: float, seed: int, rows: int = ROWS) -> dict[str, float]:
    fit = bo.OUSSM(record(layout, noise_sd, seed)[["y"]].head(rows), 1).fit_mle(starts=4, cores=1)
    return {"warned": float(any("window" in warning for warning in fit.warnings))}


def warnings(count: int, directory: Path) -> pd.DataFrame:
    cases = [("30-day means", 0.1), ("every 30th day", 0.1), ("every 30th day", 0.5), ("every 30th day", 1.0)]
    named = {f"{layout}, noise sd {sd}": {"layout": layout, "noise_sd": sd} for layout, sd in cases}
    named["half as many 30-day means"] = named["30-day means, noise sd 0.1"] | {"rows": ROWS // 2}
    return replicates.replicated(warned, named, count, directory)


if __name__ == "__main__":
    replicates.main("averages", __doc__, {"recovery": recovery, "slices": slices, "warnings": warnings})
