"""Whether the intervals of a point fit and of `fit_each` hold, and whether those of `fit_each` are NUTS's.

Run it with ``python -m models.maps``. A run that is stopped resumes from ``runs/maps``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayes_oussm as bo
from models import outputs

DAYS, YEARS = 1827, 32
SEASONAL: dict[str, Any] = {"period": 365.25, "harmonics": 2, "trend": True}
ENDS = ["half_life_lower", "half_life", "half_life_upper"]
# The length, the half-life, the noise's sd beside a signal's of 1, and the options.
CASES: dict[str, tuple[int, float, float, dict[str, Any]]] = {
    **{
        f"{half_life} days, noise {noise:g}": (DAYS, half_life, noise, SEASONAL)
        for half_life in (5, 14, 28)
        for noise in (0.0, 0.5)
    },
    **{f"1 year, noise {noise:g}": (YEARS, 1, noise, {}) for noise in (0.0, 0.5)},
    **{f"1 year, noise {noise:g}, trend": (YEARS, 1, noise, {"trend": True}) for noise in (0.0, 0.5)},
}


def records(
    length: int, half_life: float, noise: float, count: int, seed: int | tuple[int, int]
) -> pd.DataFrame:
    """Stationary series, made without the package. Daily ones have a season and a trend."""
    rng, kept, times = np.random.default_rng(np.ravel(seed)), 0.5 ** (1 / half_life), np.arange(float(length))
    shocks, errors = rng.standard_normal((count, 2, length)).transpose(1, 2, 0)
    shocks[1:] *= math.sqrt(1 - kept**2)
    mean = (3 * np.sin(2 * np.pi * times / 365.25) + times / length) * (length == DAYS)
    return pd.DataFrame(lfilter([1.0], [1.0, -kept], shocks, axis=0) + noise * errors + mean[:, None], times)


def _many(function: Callable[..., Any], tasks: dict, directory: Path, cores: int | None) -> pd.DataFrame:
    with ThreadPoolExecutor(1) if cores == 1 else nullcontext() as executor:
        return bo.run_many(function, tasks, executor=executor, directory=directory)


def _case(name: str, count: int) -> pd.DataFrame:
    return records(*CASES[name][:3], count, list(CASES).index(name))


def by_likelihood(name: str, first: int, last: int, seed: int) -> dict[str, Any]:
    ends = []
    for _, series in _case(name, last).iloc[:, first:].items():
        fit = bo.OUSSM(series, 1, **CASES[name][3]).fit_mle(starts=2, seed=seed, cores=1)
        ends.append(fit.rates().loc[1, ENDS].tolist())
    return {"ends": ends}


def coverage(count: int, point_fits: int, directory: Path, cores: int | None) -> pd.DataFrame:
    """A record without an interval counts as a miss."""
    tasks = {
        (name, first): {"name": name, "first": first, "last": min(first + 50, point_fits)}
        for first in range(0, point_fits, 50)
        for name, (length, *_) in CASES.items()
        if length == DAYS
    }
    points, rows = _many(by_likelihood, tasks, directory / "likelihood", cores), {}
    for name, (length, half_life, _, options) in CASES.items():
        maps = bo.fit_each(_case(name, count), **options, cores=cores, directory=directory / "each")
        found = {"fit_each": maps[ENDS].to_dataarray().to_numpy()}
        if length == DAYS:
            found["fit_mle"] = np.concatenate(points.loc[name, "ends"].tolist()).T
        for method, (lower, middle, upper) in found.items():
            rows[name, method] = {
                "records": len(middle),
                "covered": np.mean((lower <= half_life) & (half_life <= upper)),
                "below": np.mean(upper < half_life),
                "above": np.mean(lower > half_life),
                "median": np.median(middle),
                "without": np.isnan(lower).sum(),
                "by_nuts": int(maps["flags"].sel(flag="nuts").sum()) * (method == "fit_each"),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "method"])


def against_nuts(series: pd.Series, options: dict[str, Any], seed: int) -> dict[str, float]:
    cell = bo.fit_each(series, **options, seed=seed, progress=False).squeeze()
    post = bo.OUSSM(series, 1, **options).sample(
        seed=seed, starts=6, cores=1, progress=False, leave_one_out=False
    )
    exact, quick = np.log(post.rates().loc[1, ENDS].to_numpy(float)), np.log([cell[end] for end in ENDS])
    gaps = dict(zip(("lower", "median", "upper"), (quick - exact) / np.ptp(exact), strict=True))
    return gaps | {"by_nuts": bool(cell["flags"].sel(flag="nuts")), "min_ess": post.diagnostics["min_ess"]}


def agreement(directory: Path, cores: int | None) -> pd.DataFrame:
    """Differences from 10,000 draws of NUTS on the log scale, as shares of the interval's width."""
    sea = bo.datasets.sea_temperatures().to_frame()
    cells = {("sea", k): (sea.iloc[:, k], SEASONAL) for k in range(0, 20, 2)}
    kinds: dict[str, tuple[int, float, float, dict[str, Any]]] = {
        "1 year in 32": (YEARS, 1, 0.5, {"trend": True}),
        "5 years in 32": (YEARS, 5, 0.2, {}),
        "white noise in 32": (YEARS, 0.01, 0.0, {"trend": True}),
        "white noise in 365": (365, 0.01, 0.0, {}),
        "nearly a random walk": (365, 500, 0.02, {"trend": True}),
        "no noise in 100": (100, 3, 0.0, {}),
        "much noise in 100": (100, 10, 2.0, {"trend": True}),
        "14 days in 200": (200, 14, 1.0, {"period": 50, "trend": True}),
    }
    for number, (name, (length, half_life, noise, options)) in enumerate(kinds.items()):
        own = records(length, half_life, noise, 5, (1, number))
        cells |= {(name, k): (series, options) for k, series in own.items()}
    tasks = {name: {"series": series, "options": options} for name, (series, options) in cells.items()}
    table = _many(against_nuts, tasks, directory / "nuts", cores)
    return table.drop(columns=["seed", "error"]).rename_axis(["kind", "cell"])


def false_discoveries(count: int, directory: Path, cores: int | None) -> pd.DataFrame:
    """Records of 300 values in which nothing changes."""
    maps = bo.fit_each(
        records(300, 3, 0.5, count, 99), changing="trend", cores=cores, directory=directory / "each"
    )
    own = maps.sel(term="trend", drop=True)
    columns = {
        "records": own["p_value"].count("series"),
        "below_0.05": (own["p_value"] < 0.05).mean("series"),
        "discoveries": own["discovery"].sum("series"),
    }
    return pd.DataFrame({name: values.to_series() for name, values in columns.items()})


if __name__ == "__main__":
    parser = outputs.parser(__doc__, "maps")
    parser.add_argument("--records", type=int, default=400, help="of each case")
    parser.add_argument("--point-fits", type=int, default=400, help="those of them that fit_mle gets too")
    given = parser.parse_args()
    where = given.directory, given.cores
    outputs.write_tables({"maps_agreement": agreement(*where)}, given.out)
    outputs.write_tables({"maps_coverage": coverage(given.records, given.point_fits, *where)}, given.out)
    outputs.write_tables({"maps_discoveries": false_discoveries(given.records // 2, *where)}, given.out)
