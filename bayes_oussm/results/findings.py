"""What a fit says in words about its own limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_oussm.data.describe import cycle_warnings
from bayes_oussm.model.specification import Specification

RIVAL_HEIGHT = 2.0  # log units
MAX_RHAT, MIN_ESS, MAX_DIVERGENT = 1.01, 400, 0.001
CROWD = 5  # overlapping rates; two complex pairs make four


def listed(names: Sequence[object], most: int = 6) -> str:
    words = [str(name) for name in names[:most]] + [f"{len(names) - most} more"] * (len(names) > most)
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else words[0]


def _rates(values: np.ndarray) -> str:
    return listed([f"{value:.3g}" for value in values])


def about_data(model: Specification) -> list[str]:
    """The reader's warnings, and series that leave the likelihood without a maximum."""
    data = model.data
    out = [*data.warnings, *cycle_warnings(data, model.regression.periods)]
    whole = data.values[~np.isnan(data.values).any(axis=1)]
    if len(whole) > len(data.series) + 1 and (whole.std(axis=0) > 0).all():
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(whole.T)))
        tied = [name for name, weight in zip(data.series, vectors[:, 0], strict=True) if abs(weight) > 1e-6]
        if values[0] < 1e-12 and len(tied) <= model.factors + 1:
            out.append(
                f"The series {listed(tied)} determine each other exactly, as copies or centred log ratios "
                "do. The likelihood then grows without bound as their noise goes to zero: leave one of "
                "them out."
            )
    return out


def about_resolution(model: Specification, rate: np.ndarray, frequency: np.ndarray) -> list[str]:
    """Modes that these sampling times cannot measure."""
    sampling, unit = model.sampling, model.data.time_unit or "time unit"
    (slowest, fastest), out = sampling.resolvable, []

    def modes(which: np.ndarray) -> str:
        return f"mode{'s' * int(which.sum() > 1)} {listed((np.flatnonzero(which) + 1).tolist())}"

    if (fast := rate > fastest).any():
        out.append(
            f"The rate of {modes(fast)} ({_rates(rate[fast])} per {unit}) is too fast for the gaps between "
            f"samples: above {fastest:.3g}, little is left of a deviation by the next sample, and it is "
            "hard to tell from noise. Read it as a lower bound, try fewer factors, or add closely spaced "
            "samples."
        )
    if (slow := rate < slowest).any():
        out.append(
            f"The rate of {modes(slow)} ({_rates(rate[slow])} per {unit}) is too slow for the span of "
            f"{sampling.span:.4g} {unit}s: below {slowest:.3g}, the data cannot tell a return to "
            "equilibrium from a drift or a lasting cycle. Read it as an upper bound, model a trend or a "
            "season (--trend, --period), or use a longer record."
        )
    if (aliased := frequency > 0.9 * np.pi / sampling.short_gap).any():
        out.append(
            f"The frequency of {modes(aliased)} may be aliased: its period of "
            f"{2 * np.pi / frequency[aliased].max():.3g} {unit}s spans about two gaps or fewer, so other "
            "periods fit as well. Add samples at shorter, uneven gaps."
        )
    return out


def about_crowding(draws: np.ndarray) -> list[str]:
    """Rates too many and too close for their order to mean much, from `draws` of shape (draws, modes)."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    crowd = ((lower[:, None] <= upper) & (lower <= upper[:, None])).sum(axis=1).max()
    if crowd < CROWD:
        return []
    return [
        f"The interval of one rate overlaps those of {crowd - 1} others. Sorting so many close rates spreads "
        "them apart, so that the slowest tend to come out too slow, intervals and all. Compare them with "
        "the maximum of the likelihood, or try fewer factors."
    ]


def about_boundary(
    model: Specification, exact: np.ndarray, on_edge: bool, slowest: float, method: str
) -> list[str]:
    """Noise variances at zero, and the last diagonal entry of Θ at zero."""
    out, advice = (
        [],
        f"{'Standard errors do not apply there; NUTS' if method == 'mle' else 'NUTS'} gives intervals.",
    )
    if exact.any():
        names = listed([name for name, zero in zip(model.data.series, exact, strict=True) if zero])
        out.append(f"The maximum lies on the boundary, with no measurement noise in {names}. {advice}")
    if on_edge and slowest >= model.sampling.resolvable[0]:
        out.append(
            "The maximum lies on the boundary, with the last diagonal entry of theta at zero. That is an "
            f"edge of the paper's constraint and no unit root: the slowest rate is {slowest:.3g}. {advice}"
        )
    elif on_edge:
        out.append(
            "The maximum lies on the boundary, with the last diagonal entry of theta at zero, and the "
            f"slowest rate, {slowest:.3g}, cannot be told from a unit root. {advice}"
        )
    return out


def about_search(converged: bool, found: np.ndarray, heights: np.ndarray, rates: np.ndarray) -> list[str]:
    """From the distinct maxima, highest first: how often each was found, its log density and its rates."""
    out = []
    if not converged:
        out.append(
            "The optimiser has not converged, so this may not be a maximum. Try fewer factors, or more "
            "starts."
        )
    elif found[0] == 1 and len(found) > 1:
        out.append(
            f"Only one of {found.sum()} starts reached this maximum, so a higher one may exist. Try more "
            "starts."
        )
    if len(heights) > 1 and heights[0] - heights[1] < RIVAL_HEIGHT:
        out.append(
            f"There is a rival mode only {heights[0] - heights[1]:.2g} log units lower, with the rates "
            f"{_rates(rates[1])}. The data hardly choose between them: NUTS weighs them, and fewer factors "
            "may remove the rival."
        )
    return out


def about_chains(diagnostics: dict[str, float], draws: int) -> list[str]:
    out = []
    if not diagnostics["max_rhat"] <= MAX_RHAT:
        out.append(
            f"The chains have not converged: R-hat reaches {diagnostics['max_rhat']:.3f}, above {MAX_RHAT}. "
            "Take more draws; if it stays high, the posterior has several modes, and fewer factors may "
            "have one."
        )
    if not diagnostics["min_ess"] >= MIN_ESS:
        out.append(
            f"The effective sample size falls to {diagnostics['min_ess']:.0f}, below {MIN_ESS}, so the ends "
            "of the intervals are rough. Take more draws."
        )
    if diagnostics["divergences"] > MAX_DIVERGENT * draws:
        out.append(
            f"{diagnostics['divergences']:.0f} of {draws} transitions diverged, so part of the posterior "
            "may be missed. Raise target_accept towards 0.99, or try fewer factors."
        )
    return out


def about_rival_mode(depth: float, rates: np.ndarray) -> str:
    return (
        f"The posterior has a rival mode, {depth:.2g} log units lower, with the rates {_rates(rates)}. The "
        "chains do not move between the two, so the intervals do not weigh them rightly. Compare the "
        "chains, or try fewer factors."
    )


def about_signs(model: Specification, anchors: np.ndarray) -> list[str]:
    if not anchors.any():
        return []
    series = model.data.series
    setters = listed(
        [f"{series[anchor]} for factor {j + 1}" for j, anchor in enumerate(anchors) if anchor], most=24
    )
    return [
        f"The first series, {series[0]}, loads too weakly to set every factor's sign. Positive instead: "
        f"{setters}. The rates are not affected."
    ]
