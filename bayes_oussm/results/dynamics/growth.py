"""The deviation that grows most before it fades, with each series in its standard deviation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import expm

from bayes_oussm.errors import InputError
from bayes_oussm.results.dynamics import basis, stability
from bayes_oussm.results.dynamics.disturbances import elapsed
from bayes_oussm.results.dynamics.draws import DynamicsDraws
from bayes_oussm.results.dynamics.system import hidden
from bayes_oussm.results.times import Times

if TYPE_CHECKING:
    import xarray as xr

    from bayes_oussm.results.fit import Fit

DRAWS, MAX_TIMES = 200, 1000


def optimal_growth(fit: Fit, times: Times | None, level: float, subject: str | None) -> xr.Dataset:
    import xarray as xr

    model = fit.specification
    if not model.factors:
        raise InputError("Optimal growth is that of the factors, and this fit has none.")
    draws = DynamicsDraws.of(fit, DRAWS, level, subject)
    if problem := hidden(model, draws):
        raise InputError(f"Optimal growth needs the size of a deviation, but {problem}.")
    loadings = draws.loadings / draws.seen.total_sd[:, :, None]
    drift, axes = basis.on_span(draws.theta, loadings), np.linalg.qr(loadings)[0]
    largest, when = stability.amplification(drift)
    # Where nothing grows, the pattern is the one that shrinks least at first.
    flow = expm(drift * np.maximum(when, 1e-4 / np.linalg.norm(drift, axis=(1, 2)))[:, None, None])
    start = np.linalg.svd(flow)[2][:, 0, :, None]
    patterns = (axes @ start)[..., 0]
    usual = np.linalg.svd(patterns, full_matrices=False)[2][0] if draws.sampled else patterns[0]
    start *= np.where(patterns @ usual * usual[np.abs(usual).argmax()] < 0, -1, 1)[:, None, None]

    if times is None:
        own = slice(None) if draws.sampled else slice(1)
        reach = max(4 * np.median(when[own]), 1 / np.median(stability.slowest_rate(drift[own])))
        lags = np.linspace(0, 1, 41) ** 1.5 * min(reach, 2 * model.sampling.span)
    elif len(lags := elapsed(times, model.data.time_unit)) > MAX_TIMES or lags.min() < 0:
        raise InputError(f"Optimal growth takes up to {MAX_TIMES:,} times, none of them negative.")
    sizes = np.column_stack([np.linalg.norm(expm(drift * lag) @ start, axis=(1, 2)) for lag in lags])
    parts = {
        "growth": ("time", sizes),
        "initial": ("series", (axes @ start)[..., 0]),
        "peak": ("series", (axes @ expm(drift * when[:, None, None]) @ start)[..., 0]),
        "amplification": ((), largest),
        "amplification_time": ((), when),
    }
    arrays = {key: (dim, x) for name, (dim, y) in parts.items() for key, x in draws.summary(name, y).items()}
    return xr.Dataset(arrays, {"time": lags, "series": list(model.data.series)}, {"level": level})
