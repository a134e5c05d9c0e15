"""Whether a process of each series' own gives each its right half-life, and what it changes on real
communities.

Run it with ``python -m models.communities --replicates 100``. A run that is stopped resumes from
``runs/communities``. The parts ``otus`` and ``filter`` read Grilli's table of OTUs from
``../shared/data/published``.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bayes_oussm as bo
from bayes_oussm.data.observations import Observations
from bayes_oussm.model.state_space import StateSpace
from models import dense_filter, outputs, replicates

OTUS = Path(__file__).parents[2] / "shared" / "data" / "published" / "grilli_gut_otus.csv"
SERIES, ROWS, SHARED_RATE = 30, 200, 0.2
SHORT: dict[str, Any] = {"draws": 600, "tune": 150, "chains": 1, "starts": 1, "target_accept": 0.8}
ONE_CORE: dict[str, Any] = {"cores": 1, "progress": False, "leave_one_out": False}


def simulated(seed: int, noise: tuple[float, float]) -> tuple[pd.DataFrame, np.ndarray]:
    """A community at uneven times with a tenth of its cells missing, and its series' true half-lives.

    The sds of the series' `noise` are evenly spaced over that range.
    """
    rng = np.random.default_rng(seed)
    rates = np.r_[SHARED_RATE, 0.2 * np.exp(0.8 * rng.normal(size=SERIES))]
    shared, own = rng.normal(0, 0.5, SERIES), rng.uniform(0.6, 1.2, SERIES)
    times, states = np.cumsum(rng.choice([0.5, 1, 1, 2, 4], ROWS)), np.zeros((ROWS, SERIES + 1))
    for t, gap in enumerate(np.diff(times, prepend=-np.inf)):
        states[t] = np.exp(-rates * gap) * states[t - 1] + np.sqrt(-np.expm1(-2 * rates * gap)) * rng.normal(
            size=SERIES + 1
        )
    values = (
        states[:, :1] * shared
        + states[:, 1:] * own
        + rng.normal(0, np.linspace(*noise, SERIES), (ROWS, SERIES))
    )

    def above_half(lag: float, i: int) -> float:
        return float(
            shared[i] ** 2 * (np.exp(-rates[0] * lag) - 0.5)
            + own[i] ** 2 * (np.exp(-rates[i + 1] * lag) - 0.5)
        )

    frame = pd.DataFrame(values, times).add_prefix("y").mask(rng.random(values.shape) < 0.1)
    return frame, np.array([optimize.brentq(above_half, 0, 1e4, (i,)) for i in range(SERIES)])


def recovered(seed: int, noise: tuple[float, float]) -> dict[str, float]:
    frame, truth = simulated(seed, noise)
    # In a shorter chain the ends of an interval are rough, which alone lowers its coverage.
    longer: dict[str, Any] = SHORT | {"draws": 2000}
    post = bo.OUSSM(frame, 1, idiosyncratic=True).sample(**longer, **ONE_CORE, seed=seed)
    table, plain = post.by_series(), bo.OUSSM(frame, 1).fit_mle(starts=2, cores=1).rates().loc[1, "rate"]
    return replicates.judged("shared rate", post.rates().loc[1], "rate", SHARED_RATE) | {
        "shared rate without the option ratio": plain / SHARED_RATE,
        "half-lives covered": (
            (table["half_life_lower"] <= truth) & (truth <= table["half_life_upper"])
        ).mean(),
        "intervals wholly too slow": (table["half_life_lower"] > truth).mean(),
        "half-lives' rank correlation": stats.spearmanr(table["half_life"], truth).statistic,
    }


def recovery(count: int, directory: Path) -> pd.DataFrame:
    cases = {"noise of 0.3": {"noise": (0.3, 0.3)}, "noise of 0.1 to 0.9": {"noise": (0.1, 0.9)}}
    return replicates.replicated(recovered, cases, count, directory)


def calibration(count: int, directory: Path) -> pd.DataFrame:
    return replicates.calibrated({"two series": {"idiosyncratic": True}}, 1, count, directory)


def otus(count: int, *, logs: bool) -> bo.OUSSM:
    """Three factors and own processes for M3's commonest OTUs, as log shares or as Poisson counts."""
    table = pd.read_csv(OTUS).query("host == 'M3'").set_index("day")
    counts = table.filter(like="otu_")
    counts = counts[counts.div(table["depth"], axis=0).mean().nlargest(count).index]
    if logs:
        return bo.OUSSM(np.log((counts + 0.5).div(table["depth"], axis=0)), 3, idiosyncratic=True)
    return bo.OUSSM(counts.join(table["depth"]), 3, idiosyncratic=True, family="poisson", exposure="depth")


def described(fit: bo.Fit) -> dict[str, float]:
    """The criteria, and how well each series' persistence is met. A series counts as autocorrelated if its
    residuals' correlation at the first lag differs from zero at the 1% level."""
    table, lags = fit.by_series(), fit.check(robustness=False).autocorrelation
    first = lags[lags["lag"] == lags["lag"].min()]
    return {
        "k": fit.model.n_parameters,
        "aic": fit.aic,
        "bic": fit.bic,
        "autocorrelation error": (table["autocorrelation"] - table["autocorrelation_observed"]).abs().mean(),
        "autocorrelated residuals": (
            first["correlation"].abs() * np.sqrt(first["pairs"]) > stats.norm.isf(0.005)
        ).mean(),
    }


def _point_fits(
    data: Observations, cases: list[tuple[int, int, bool]], folder: Path, **options: Any
) -> dict[tuple, bo.Fit]:
    """By factors, noise factors and own processes."""
    models = {
        (m, k, own): bo.OUSSM(data, m, noise_factors=k, idiosyncratic=own, **options) for m, k, own in cases
    }
    return {
        case: outputs.kept(folder / f"{'-'.join(map(str, case))}.nc", partial(model.fit_mle, starts=2))
        for case, model in models.items()
    }


def _table(rows: dict[tuple, dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(
        ["factors", "noise_factors", "idiosyncratic"]
    )


def thirty_otus(count: int, directory: Path) -> pd.DataFrame:
    fits = _point_fits(
        otus(30, logs=True).data, [(3, 0, False), (3, 0, True), (1, 2, True)], directory / "otus"
    )
    return _table({case: described(fit) for case, fit in fits.items()})


def filter_error(count: int, directory: Path) -> pd.DataFrame:
    """The log-likelihood that a short chain took, less that of the filter on all 103 states, at 20 draws.

    For counts, also the error of one pass.
    """
    rows = {}
    brief: dict[str, Any] = SHORT | {"draws": 100, "tune": 60}
    for name in ("logs", "counts"):
        sample = partial(otus(100, logs=name == "logs").sample, **brief, **ONE_CORE, seed=0)
        post = outputs.kept(directory / f"hundred-{name}.nc", sample)
        model, points = post.specification, [post.points.at(k) for k in range(4, 100, 5)]
        exact = np.array([dense_filter.log_likelihood(StateSpace(model.rows, point)) for point in points])
        errors = post.idata["sample_stats"]["joint_log_likelihood"].to_numpy()[0, 4::5] - exact
        measured = {f"measured {key}": (post.approximation or {})[key] for key in ("error", "error_sd")}
        rows[name] = {"filter_lags": model.options.filter_lags, **_moments(errors), **measured}
    rough = model.changed(sweeps=False).rows
    rows["counts, one pass"] = _moments([StateSpace(rough, x).log_likelihood() for x in points] - exact)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("data")


def _moments(errors: np.ndarray) -> dict[str, float]:
    return {"error": errors.mean(), "error_sd": errors.std(ddof=1)}


def genera(count: int, directory: Path) -> pd.DataFrame:
    data = bo.datasets.gut_genera()
    cases = [(3, 0, False), (0, 0, True), (2, 1, True), (1, 2, True)]
    fits = _point_fits(data.select(data.series[:50]), cases, directory / "genera", family="poisson")
    return _table({case: described(fit) for case, fit in fits.items()})


def sea(count: int, directory: Path) -> pd.DataFrame:
    data, rows = bo.transforms.anomalies(bo.datasets.sea_temperatures()), {}
    data, below = replace(data, grid=None), None
    for m in (0, 1, 2, 3, 5, 8, 11):
        model = bo.OUSSM(data, m, idiosyncratic=True, filter_lags=1)
        below = outputs.kept(
            directory / f"sea-{m}.nc",
            partial(model.fit_mle, starts=int(m < 2), start=below),
        )
        rows[m, 0, True] = {
            "k": model.n_parameters,
            "aic": below.aic,
            "bic": below.bic,
            "filter error": (below.approximation or {}).get("error", 0.0),
        }
    return _table(rows)


if __name__ == "__main__":
    parts = {"recovery": recovery, "calibration": calibration, "otus": thirty_otus, "filter": filter_error}
    replicates.main("communities", __doc__, parts | {"genera": genera, "sea": sea})
