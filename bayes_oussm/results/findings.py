"""What a fit says in words about its own limits."""

from __future__ import annotations

import numpy as np

from bayes_oussm.data.describe import cycle_warnings
from bayes_oussm.fitting.optimum import LEAST_DF, NEAR, at_limit
from bayes_oussm.model.dynamics.form import Form
from bayes_oussm.model.dynamics.network import Network
from bayes_oussm.model.point import Point
from bayes_oussm.model.separation import separations
from bayes_oussm.model.specification import Specification
from bayes_oussm.text import listed

CLOSE_MAXIMA = 2.0  # log units
MAX_RHAT, MIN_ESS, MAX_DIVERGENT = 1.01, 400, 0.001
MANY_SERIES = 100
CROWD = 5  # overlapping rates; two complex pairs make four


def _rates(values: np.ndarray) -> str:
    return listed([f"{value:.3g}" for value in values])


def about_data(model: Specification) -> list[str]:
    """The reader's warnings, and series that leave the likelihood without a maximum."""
    data = model.data
    counted = [name for name, count in zip(data.series, model.measurement.counts, strict=True) if count]
    out = [*data.warnings_for(counted), *cycle_warnings(data, model.regression.periods)]
    out += [warning for component in model.components for warning in component.warnings(model)]
    if len(data.series) >= MANY_SERIES and not model.options.idiosyncratic:
        out.append(
            f"The rates of this fit are those of the factors that its {len(data.series):,} series share, and "
            "may be far from any one series' own. For a rate of each series alone, use bayes-oussm fit-each "
            "(bo.fit_each)."
        )
    if alone := [name for k, name in enumerate(model.groups) if (model.group_of_subject == k).sum() == 1]:
        out.append(
            f"There is only one subject in {listed(alone)}, so its contrast is that subject's own "
            "difference, judged against the spread within other groups or the prior. Add subjects before you "
            "report it."
        )
    whole = data.values[~np.isnan(data.values).any(axis=1)]
    if not counted and len(whole) > len(data.series) + 1 and (whole.std(axis=0) > 0).all():
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(whole.T)))
        tied = [name for name, weight in zip(data.series, vectors[:, 0], strict=True) if abs(weight) > 1e-6]
        if values[0] < 1e-12 and len(tied) <= model.rank + 1:
            out.append(
                f"The series {listed(tied)} determine each other exactly, as copies or centred log ratios "
                "do. The likelihood then grows without bound as their noise goes to zero: leave one of "
                "them out."
            )
    return out


def about_means(model: Specification, slowest: float | None) -> list[str]:
    """Means that the data cannot give and, for a point fit's `slowest` rate, the bias from having many."""
    out, count, span = [], len(model.subjects), model.sampling.span
    if model.unseen.any():
        cells = [f"{model.data.series[i]} in {model.subjects[k]}" for k, i in np.argwhere(model.unseen)]
        how = "is not estimated or predicted" if slowest is not None else "rests on its prior alone"
        out.append(
            f"There is no value of {listed(cells)}, so the level there {how}. --means pooled "
            '(means="pooled") takes it from the other subjects.'
        )
    if slowest is not None and model.options.initial == "free" and 1 < count <= model.factors:
        out.append(
            f"The first values of {count} subjects cannot fix the covariance of a free start for "
            f"{model.factors} factors, so the likelihood may grow without bound. Use NUTS."
        )
    # Each mean takes up some of its record's slow variation, which adds about 2 / span to a rate however many
    # subjects there are, while the standard error falls as √(2 rate / (subjects × span)).
    if slowest is not None and count > 1 and model.rows.own_means and slowest * span < min(20, 2 * count):
        out.append(
            f"Each of the {count} subjects has a mean of its own from a short record, which biases a point "
            f"fit: the rates come out too fast, by {2 / span:.2g} or more. Use --means pooled "
            '(means="pooled"), or NUTS.'
        )
    return out


def about_separation(model: Specification, method: str) -> list[str]:
    """Subjects and levels with only zeros, only successes or only censored cells."""
    if not (apart := separations(model)):
        return []
    cells = [f"only {each.what} of {model.data.series[each.series]} in {each.where}" for each in apart]
    how = (
        "Its estimate stands for infinity and has no standard error, nor have the terms measured from it"
        if method == "mle" or model.priors.flat
        else "How far off it lies rests on its prior"
    )
    pool = ' --means pooled (means="pooled") draws on the other subjects.' * any(
        each.where in model.subjects for each in apart
    )
    return [f"There are {listed(cells)}, so the data bound the level there on one side only. {how}.{pool}"]


def about_shapes(model: Specification, point: Point) -> list[str]:
    """A size or a df at an end of its range, and what that stands for."""
    limits, out = at_limit(model, point), []
    for name, simpler in ("size", "poisson"), ("df", "gaussian"):
        if name not in limits:
            continue
        series, low = np.array(model.coords[f"{name}_series"]), point[name] < LEAST_DF
        if capped := series[limits[name] & ~low].tolist():
            shown = "no more spread than Poisson counts" if name == "size" else "no heavier tails than normal"
            out.append(
                f"The {name} of {listed(capped)} is at its cap, which stands for infinity and has no "
                f"standard error: the data show {shown}. "
                f'--family {simpler} (family="{simpler}") fits as well there.'
            )
        if heavy := series[limits[name] & low].tolist():
            out.append(
                f"The df of {listed(heavy)} is at its least, 1, and has no standard error: the tails are as "
                "heavy as Cauchy's or more. Look for slips and codes among the values, or try a transform."
            )
    return out


def about_constraint(model: Specification, on_edge: bool) -> list[str]:
    if not on_edge or model.form.directed or model.factors <= 1:
        return []
    return [
        "The likelihood presses on the edge of the paper's constraint, as it does when one series drives "
        'another. --dynamics stable (dynamics="stable") allows every stable system, and may fit better.'
    ]


def drift_limit(model: Specification) -> float:
    """The rate below which about 95% of the estimates lie if the slowest mode is a random walk.

    For one record, rate × span then has the distribution of Dickey and Fuller's coefficient test, with a 5%
    point of 14.1, or 21.8 beside a trend. Over many records with their own means it narrows around 3.
    """
    count, own = max(len(model.subjects), 1), model.rows.own_means
    if count > 1 and not own:
        return 0.0
    trend = 7.7 / count * model.regression.trend_df
    return (3 + 5.3 / count**0.5 + 5.8 / count + trend) / model.sampling.span


def about_resolution(model: Specification, rate: np.ndarray, frequency: np.ndarray) -> list[str]:
    """Modes that these sampling times cannot measure."""
    sampling, unit = model.sampling, model.data.time_unit or "time unit"
    (slowest, fastest), out = sampling.resolvable, []

    def modes(which: np.ndarray) -> str:
        return f"mode{'s' * int(which.sum() > 1)} {listed((np.flatnonzero(which) + 1).tolist())}"

    simpler, regression = f", try {model.simpler}" * (model.factors > 1), model.regression
    terms = ["a trend (--trend)", "a trend that bends (--trend-df)"][regression.trend_df :][:1]
    terms += ["a season (--period)"] * (not regression.periods)
    if (fast := rate > fastest).any():
        out.append(
            f"The rate of {modes(fast)} ({_rates(rate[fast])} per {unit}) is too fast for the gaps between "
            f"samples: above {fastest:.3g}, little is left of a deviation by the next sample, and it is "
            f"hard to tell from noise. Read it as a lower bound{simpler}, or add closely spaced samples."
            + "".join(f" Or try {remedy}." for remedy in model.advice("fast mode"))
        )
    if (slow := rate < slowest).any():
        out.append(
            f"The rate of {modes(slow)} ({_rates(rate[slow])} per {unit}) is too slow for the span of "
            f"{sampling.span:.4g} {unit}s: below {slowest:.3g}, the data cannot tell a return to "
            "equilibrium from a drift or a lasting cycle. Read it as an upper bound"
            + f", model {' or '.join(terms)}" * bool(terms)
            + ", or use a longer record."
        )
    elif len(rate) and rate[-1] < drift_limit(model) and frequency[-1] * sampling.span < 4 * np.pi:
        out.append(
            f"A random walk cannot be ruled out: the slowest rate, {rate[-1]:.3g} per {unit}, is one that a "
            f"record of this span shows by chance though nothing returns (up to {drift_limit(model):.3g}). "
            "Read it as an upper bound, or use a longer record."
        )
    if (aliased := frequency > 0.9 * np.pi / sampling.short_gap).any():
        out.append(
            f"The frequency of {modes(aliased)} may be aliased: its period of "
            f"{2 * np.pi / frequency[aliased].max():.3g} {unit}s spans about two gaps or fewer, so other "
            "periods fit as well. Add samples at shorter, uneven gaps."
        )
    return out


def about_own_rates(model: Specification, point: Point) -> list[str]:
    """The series' own processes that matter, and that these sampling times cannot measure."""
    if "own_rate" not in point:
        return []
    (slowest, fastest), series = model.sampling.resolvable, np.array(model.data.series)
    matters, unit, out = point.own_sd > 0.3 * model.priors.series_sd, model.data.time_unit or "time unit", []
    if fast := series[matters & (point.own_rate > fastest)].tolist():
        out.append(
            f"The own rate of {listed(fast)} is too fast for the gaps between samples, above {fastest:.3g} "
            f"per {unit}. Such variation is hard to tell from noise, so the half-life is rough."
        )
    if slow := series[matters & (point.own_rate < slowest)].tolist():
        out.append(
            f"The own rate of {listed(slow)} is too slow for the span, below {slowest:.3g} per {unit}. Read "
            "the half-life as a lower bound: such a series may drift and never return."
        )
    return out


def about_trend(model: Specification, slowest: float) -> list[str]:
    """Each degree of freedom of the mean adds about 2 / span to a rate."""
    df, span = model.regression.trend_df, model.sampling.span
    if df < 2 or slowest * span > 10 * (df + 1):
        return []
    return [
        f"With trend_df={df} the mean bends within {span / df:.3g} {model.data.time_unit or 'time unit'}s, "
        f"which is enough to take up part of the slowest mode. Its rate, {slowest:.3g}, may be too fast by a "
        "fifth or more. Try a smaller trend_df, and report both."
    ]


def about_crowding(draws: np.ndarray, simpler: str = Form.simpler) -> list[str]:
    """Rates too many and too close for their order to mean much, from `draws` of shape (draws, modes)."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    crowd = ((lower[:, None] <= upper) & (lower <= upper[:, None])).sum(axis=1).max(initial=0)
    if crowd < CROWD:
        return []
    return [
        f"The interval of one rate overlaps those of {crowd - 1} others. Sorting so many close rates spreads "
        "them apart, so that the slowest tends to come out somewhat too slow. Report its interval, or "
        f"try {simpler}."
    ]


def about_boundary(
    model: Specification, point: Point, exact: np.ndarray, on_edge: bool, slowest: float, method: str
) -> list[str]:
    """Noise variances at zero, and dynamics on an edge of their form."""
    out, advice = (
        [],
        "Standard errors do not apply there." if method == "mle" else "NUTS gives intervals.",
    )
    if exact.any():
        names = listed([name for name, zero in zip(model.data.series, exact, strict=True) if zero])
        out.append(f"The maximum lies on the boundary, with no measurement noise in {names}. {advice}")
    if on_edge and isinstance(model.form, Network):
        held = [model.coords["link"][k] for k in model.form.held_by_sign(model, point, NEAR)]
        where = (
            f"with {listed(held)} at zero, since the data lean against the sign that was given"
            if held
            else "where a series, or a sum of several, gets no shocks of its own"
        )
        out.append(f"The maximum lies on the boundary, {where}. {advice}")
    elif on_edge and slowest >= model.sampling.resolvable[0] and model.options.dynamics == "stable":
        out.append(
            "The maximum lies on the boundary, where one factor gets no shocks of its own and only follows "
            f"the others. That is no unit root: the slowest rate is {slowest:.3g}. {advice}"
        )
    elif on_edge and slowest >= model.sampling.resolvable[0]:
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


def about_search(
    converged: bool, found: np.ndarray, values: np.ndarray, rates: np.ndarray, simpler: str
) -> list[str]:
    """From the distinct maxima, highest first: how often each was found, its log density and its rates."""
    out = []
    if not converged:
        out.append(
            f"The optimiser has not converged, so this may not be a maximum. Try {simpler}, or more starts."
        )
    elif found[0] == 1 and len(found) > 1:
        out.append(
            f"Only one of {found.sum()} starts reached this maximum, so a higher one may exist. Try more "
            "starts."
        )
    if len(values) > 1 and values[0] - values[1] < CLOSE_MAXIMA:
        out.append(
            f"There is a rival mode only {values[0] - values[1]:.2g} log units lower, with the rates "
            f"{_rates(rates[1])}. The data hardly choose between them: NUTS weighs them, and {simpler} "
            "may remove the rival."
        )
    return out


def rhat_text(value: float) -> str:
    """Rounded up, so that it shows on which side of the limit it lies."""
    return f"{np.ceil(1000 * value - 1e-9) / 1000:.3f}"


def about_chains(diagnostics: dict[str, float], draws: int, simpler: str) -> list[str]:
    out = []
    if not diagnostics["max_rhat"] <= MAX_RHAT:
        out.append(
            f"The chains have not converged: R-hat reaches {rhat_text(diagnostics['max_rhat'])}, above "
            f"{MAX_RHAT}. "
            f"Take more draws; if it stays high, the posterior has several modes, and {simpler} may "
            "have one."
        )
    if not diagnostics["min_ess"] >= MIN_ESS:
        out.append(
            f"The effective sample size falls to {np.floor(diagnostics['min_ess']):.0f}, below {MIN_ESS}, "
            "so the ends "
            "of the intervals are rough. Take more draws."
        )
    if diagnostics["divergences"] > MAX_DIVERGENT * draws:
        out.append(
            f"{diagnostics['divergences']:.0f} of {draws} transitions diverged, so part of the posterior "
            f"may be missed. Raise target_accept towards 0.99, or try {simpler}."
        )
    return out


def about_instability(model: Specification, slowest: np.ndarray, divergences: float) -> list[str]:
    """Divergences that a network's edge of stability can explain, from the draws of the `slowest` rate."""
    lowest = np.quantile(slowest, 0.025)
    if not model.form.in_series or divergences <= MAX_DIVERGENT * slowest.size:
        return []
    if lowest > max(model.sampling.resolvable[0], 2 * slowest.std()):
        return []
    return [
        f"The network may be close to unstable: its slowest rate could be as low as {lowest:.2g}. A step of "
        "the sampler past that edge is rejected and counts as a divergence, whatever target_accept is. Look "
        "for a series that drifts or shifts, and try a trend (--trend, --trend-df) or an event (--events)."
    ]


def about_secondary_mode(depth: float, rates: np.ndarray, simpler: str) -> str:
    return (
        f"The posterior has a rival mode, {depth:.2g} log units lower, with the rates {_rates(rates)}. The "
        "chains do not move between the two, so the intervals do not weigh them rightly. Compare the "
        f"chains, or try {simpler}."
    )


def about_signs(model: Specification, anchors: np.ndarray) -> list[str]:
    if not anchors.any():
        return []
    series = model.data.series
    setters = listed(
        [f"{series[anchor]} on factor {j + 1}" for j, anchor in enumerate(anchors) if anchor], most=24
    )
    return [
        f"The first series, {series[0]}, loads too weakly to set every factor's sign. So the loading "
        f"of {setters} is taken as positive. The rates are not affected."
    ]
