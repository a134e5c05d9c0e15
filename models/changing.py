"""Whether a fit finds a slowing that is there and no other, beside rolling windows; and what real records
show.

Run it with ``python -m models.changing --replicates 200``. A run that is stopped resumes from
``runs/changing``. The part ``alarms`` needs ewstools, of the group ``peers``, and ``lakes`` reads
``../shared/data/published``.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_oussm as bo
from models import outputs, replicates

LAKES = Path(__file__).parents[2] / "shared" / "data" / "published" / "peter_paul_2015.csv"
ROWS, RATE, NOISE_SD, PERIOD = 500, 0.3, 0.7, 50.0
QUICK: dict[str, Any] = {"starts": 1, "cores": 1}
CHAINS: dict[str, Any] = {
    "draws": 400,
    "tune": 300,
    "chains": 2,
    "starts": 2,
    "progress": False,
    "leave_one_out": False,
}
TRUTHS: dict[str, dict[str, float]] = {
    "nothing changes": {},
    "the rate falls to a quarter": {"speed": 0.25},
    "the noise falls to a third": {"noise": 1 / 3},
    "the shocks double": {"shocks": 2.0},
    "sampling grows four times denser": {"gap": 0.25},
    "the mean bends": {"bend": 1.5},
}


def path(times: np.ndarray, rates: np.ndarray, shocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An OU process whose rate and shocks hold these values over the gap before each time."""
    kept, x = np.exp(-rates * np.diff(times, prepend=-np.inf)), np.zeros(len(times))
    pushes = shocks * np.sqrt((1 - kept**2) / (2 * rates)) * rng.normal(size=len(times))
    for t, push in enumerate(pushes):
        x[t] = kept[t] * x[t - 1] + push
    return x


def record(
    seed: int, speed: float = 1, shocks: float = 1, noise: float = 1, gap: float = 1, bend: float = 0
) -> pd.DataFrame:
    """Each argument but `bend` is a ratio of the end to the start.

    The mean falls ever faster, by 2 × `bend` sds.
    """
    rng = np.random.default_rng(seed)
    times = np.cumsum(gap ** np.linspace(-0.5, 0.5, ROWS))
    along = (times - times[0]) / np.ptp(times) - 0.5
    signal = path(times, RATE * speed**along, shocks**along, rng) - 2 * bend * (along + 0.5) ** 3 / np.sqrt(
        2 * RATE
    )
    return pd.DataFrame({"y": signal + NOISE_SD * noise**along * rng.normal(size=ROWS)}, times)


def rolling_tau(frame: pd.DataFrame) -> float:
    """Kendall's τ of the lag-1 autocorrelation in windows of half the record, after ewstools' Gaussian
    detrending."""
    import ewstools

    series = ewstools.TimeSeries(frame["y"].reset_index(drop=True))
    series.detrend(method="Gaussian", bandwidth=0.2)
    series.compute_auto(rolling_window=0.5, lag=1)
    series.compute_ktau()
    return float(series.ktau["ac1"])


def called(seed: int, **truth: float) -> dict[str, float]:
    frame, found = record(seed, **truth), {}
    choices: dict[str, Any] = {"all three": "trend"} | (
        {"speed alone": {"speed": "trend"}} if truth.keys() & {"speed", "shocks"} else {}
    )
    for name, changing in choices.items():
        fit = bo.OUSSM(frame, 1, changing=changing, trend_df=4 if "bend" in truth else 1).fit_mle(**QUICK)
        found[name] = fit.change().loc[("speed", "trend"), "p_increase"]
    return found | {"tau": rolling_tau(frame)}


def alarms(count: int, directory: Path) -> pd.DataFrame:
    """The share called slowing.

    Rolling windows call what exceeds 95% of the τ of records that do not change.
    """
    runs = bo.run_many(
        called,
        {(name, k): truth for k in range(count) for name, truth in TRUTHS.items()},
        directory=directory,
    )
    chances = runs[["all three", "speed alone"]].astype(float)
    shares = (
        (chances <= 0.05)
        .assign(
            **{
                "rolling windows": runs["tau"] > runs.loc["nothing changes", "tau"].quantile(0.95),
                "no interval": chances["all three"].isna(),
            }
        )
        .groupby(level=0, sort=False)
        .mean()
    )
    shares["speed alone"] = shares["speed alone"].where(chances["speed alone"].notna().groupby(level=0).any())
    return shares.assign(records=count).rename_axis("truth")


def covered(kind: str, seed: int) -> dict[str, float]:
    """The speed's true ratio is a third, or 3 from trough to peak, or 1.02 for each year of age."""
    rng, times = np.random.default_rng(seed), np.arange(float(ROWS))
    options: dict[str, Any] = {"changing": "after 250.5"}
    if kind == "age":
        ages, ones = np.linspace(20, 75, 12), np.ones(60)
        parts = [
            pd.DataFrame(
                {
                    "y": path(times[:60], RATE * 1.02 ** (age - 47) * ones, ones, rng),
                    "who": f"{age:.0f}",
                    "age": age,
                }
            )
            for age in ages
        ]
        frame, options, truth = (
            pd.concat(parts),
            {"changing": "age", "subject": "who", "means": "shared"},
            1.02,
        )
    else:
        shapes = {
            "trend": (times - 0.5) / (ROWS - 1),
            "season": -np.cos(2 * np.pi * (times - 0.5) / PERIOD) / 2,
        }
        shape = shapes.get(kind, (times - 250.5 + 0.5).clip(0, 1))
        frame, truth = (
            pd.DataFrame({"y": path(times, RATE * 3.0 ** (shape.mean() - shape), np.ones(ROWS), rng)}),
            3.0 if kind == "season" else 1 / 3,
        )
        options = {"trend": {"changing": "trend"}, "season": {"changing": "season", "period": PERIOD}}.get(
            kind, options
        )  # type: ignore[assignment]
    if kind == "counts":
        frame["y"] = rng.poisson(np.exp(2 + frame["y"] / 2 + 0.3 * rng.normal(size=ROWS)))
        options |= {"family": "poisson", "sweeps": False}
    else:
        frame["y"] += NOISE_SD * rng.normal(size=len(frame))
    row = bo.OUSSM(frame, 1, **options).fit_mle(**QUICK).change().loc["speed"].iloc[0]
    return (
        {"no interval": 1.0}
        if np.isnan(row["ratio_lower"])
        else replicates.judged("speed", row, "ratio", truth) | {"no interval": 0.0}
    )


def coverage(count: int, directory: Path) -> pd.DataFrame:
    cases = {name: {"kind": name} for name in ("trend", "step", "season", "age", "counts")}
    return replicates.replicated(covered, cases, count, directory)


def calibration(count: int, directory: Path) -> pd.DataFrame:
    return replicates.calibrated({"trend": {"changing": "trend"}}, 1, count, directory)


def _changes(models: dict[tuple, bo.OUSSM], folder: Path, seeds: tuple[int, ...] = (0,)) -> pd.DataFrame:
    tables = {}
    for seed in seeds:
        for key, model in models.items():
            post = outputs.kept(
                folder / f"{'-'.join(key)}-{seed}.nc", partial(model.sample, **CHAINS, seed=seed)
            )
            said = " ".join(x.split(":")[0] for x in post.warnings if x.startswith("The ratio"))
            tables[*key, seed] = post.change().assign(max_rhat=post.diagnostics["max_rhat"], warning=said)
    return pd.concat(tables, names=["data", "model", "seed"])


def atlantic(count: int, directory: Path) -> pd.DataFrame:
    data = bo.datasets.atlantic_fingerprint().select("AMOC2")
    bent: dict[str, Any] = {"trend_df": 2}
    choices: dict[str, dict[str, Any]] = {
        "instants": {"changing": "trend", "window": 0},
        "monthly means": {"changing": "trend", "window": "month"},
        "monthly means, speed alone": {"changing": {"speed": "trend"}, "window": "month"},
        "monthly means, trend_df 6": {"changing": "trend", "window": "month", "trend_df": 6},
    }
    return _changes(
        {("AMOC2", name): bo.OUSSM(data, 1, **bent | x) for name, x in choices.items()}, directory
    )


def lakes(count: int, directory: Path) -> pd.DataFrame:
    """Daily means of the log of the blue-green algae's pigment, before day 170."""
    table = pd.read_csv(LAKES).query("doy < 170 and bga > 0")
    daily = np.log(table["bga"]).groupby([table["lake"], table["doy"].astype(int).rename("day")]).mean()
    models = {
        (lake, "daily means"): bo.OUSSM(daily[lake], 1, changing="trend", window=1, trend_df=2)
        for lake in ("Peter", "Paul")
    }
    return _changes(models, directory)


def sea(count: int, directory: Path) -> pd.DataFrame:
    data = bo.transforms.anomalies(bo.datasets.sea_temperatures())
    model = bo.OUSSM(data.select(data.series[12]), 1, changing="season", period=365.25)
    return _changes({("middle cell", "season"): model}, directory)


def infection_data() -> pd.DataFrame:
    """The log shares of two common genera in David et al.'s subject B, whose infection ends by day 160."""
    data = bo.datasets.travel_and_infection()
    data = data.take((data.subject == "B") & (np.asarray(data.depth) >= 1000))
    return np.log(
        (data.to_frame()[["Bacteroides", "Faecalibacterium"]] + 0.5).div(data.depth, axis=0)
    ).rename_axis("day")


def infection(count: int, directory: Path) -> pd.DataFrame:
    models = {
        ("B", name): bo.OUSSM(infection_data(), 1, changing="after 160", outliers=name == "outliers")
        for name in ("plain", "outliers")
    }
    return _changes(models, directory, (0, 1, 2))


if __name__ == "__main__":
    real = {"atlantic": atlantic, "lakes": lakes, "sea": sea, "infection": infection}
    replicates.main(
        "changing", __doc__, {"alarms": alarms, "coverage": coverage, "calibration": calibration} | real
    )
