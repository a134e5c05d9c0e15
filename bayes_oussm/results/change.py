"""How the speed, the shocks and the noise change: their multipliers at any time, and the ratios."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_oussm.errors import InputError, tails
from bayes_oussm.model.components.changing import Changing
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.text import listed

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

DRAWS = 4000
SHIFTED = (
    0.5  # A level that differs across a step by so many of a series' sds can pass for a change of speed.
)


def basis_at(model: Specification, times: np.ndarray | None, subject: str | None) -> np.ndarray:
    """The terms at these times, or one row with their average.

    What differs between subjects is at its average too, unless one is named.
    """
    terms, rows = model.component(Changing).terms, model.rows
    code = 0 if subject is None else model.subject_number(subject)
    own, whole = rows.take(rows.subject == code), subject is not None or len(model.subjects) < 2
    if times is None:
        basis = terms.basis(own.times, own.subject, own.columns)[own.observed]
        return basis.mean(axis=0, keepdims=True) * (subject is not None)
    latest = np.maximum(np.searchsorted(own.times, times, side="right") - 1, 0)
    columns = own.columns[latest] if whole and own.columns is not None else None
    basis = terms.basis(times, np.full(len(times), code), columns)
    for name, steps in terms.steps.items():
        basis[:, terms.places(name)] *= whole or len(set(steps[:-1])) == 1
    return basis


def multipliers(
    model: Specification,
    points: Point,
    target: str,
    times: np.ndarray | None = None,
    subject: str | None = None,
) -> np.ndarray:
    """Of a stack, (points, times), or in one column at the average of the terms."""
    if f"{target}_change" not in points:
        return np.ones((points.size, 1 if times is None else len(times)))
    basis = basis_at(model, times, subject)[:, model.component(Changing).places(target)]
    return np.exp(points[f"{target}_change"] @ basis.T)


def log_ratios(model: Specification, points: Point) -> pd.DataFrame:
    """A row for each point, and a column for each `of` and `term`."""
    changing, columns = model.component(Changing), {}
    for target, names in changing.targets.items():
        terms = changing.terms
        coefficients = pd.DataFrame(points[f"{target}_change"], columns=model.coords[f"{target}_term"])
        for name in names:
            labels = terms.labels[name]
            if name == "season":
                times = np.linspace(
                    0, max(terms.waves), 48 * int(np.ceil(min(max(terms.waves) / min(terms.waves), 20))) + 1
                )
                waves = terms.basis(times, np.zeros(len(times), np.intp), None)[:, terms.places(name)]
                columns[target, name] = np.ptp(coefficients[labels].to_numpy() @ waves.T, axis=1)
            else:
                columns |= {
                    (target, label): coefficients[label]
                    for label in labels[: 1 if name == "smooth" else None]
                }
    return pd.DataFrame(columns).rename_axis(columns=["of", "term"])


def change_table(fit: Fit, level: float) -> pd.DataFrame:
    model, chances = fit.specification, tails(level)
    if not model.options.changing:
        raise InputError(
            'Nothing changes in this model. Fit it with --changing trend (changing="trend"), say.'
        )
    estimate = log_ratios(model, fit.some_points(DRAWS)).median()
    around = fit.uncertain_points(DRAWS)
    draws = log_ratios(model, fit.points) * np.nan if around is None else log_ratios(model, around)
    lower, upper = draws.quantile(list(chances)).to_numpy(copy=True)
    if fit.method == "mle" and around is not None:
        # Draws that are even in a sine and a cosine favour a large amplitude. These are even in that.
        for k in np.flatnonzero(estimate.index.get_level_values("term") == "season"):
            sizes = draws.iloc[:, k].to_numpy()
            lower[k], upper[k] = np.quantile(sizes, chances, weights=1 / sizes, method="inverted_cdf")
    directed = (estimate.index.get_level_values("term") != "season") & draws.notna().all()
    table = np.exp(pd.DataFrame({"ratio": estimate, "ratio_lower": lower, "ratio_upper": upper}))
    table = table.assign(p_increase=(draws > 0).mean().where(directed))
    if said := [x for x in fit.warnings if x.startswith("The ratio of the speed")]:
        table.attrs["warning"] = " ".join(said)
    return table


def about_change(model: Specification, point: Point) -> Iterator[str]:
    """What a fit's change of speed rests on, at a typical `point`."""
    changing, rows = model.component(Changing), model.rows
    if not (names := changing.targets.get("speed")):
        return
    terms, unit, (slowest, fastest) = (
        changing.terms,
        model.data.time_unit or "time unit",
        model.sampling.resolvable,
    )
    basis = rows.bases[1][rows.observed]
    speeds = np.exp(basis[:, changing.places("speed")] @ point.speed_change)
    rates = np.append(np.linalg.eigvals(point.theta).real, point.own_rate if "own_rate" in point else [])
    for name in set(names) & terms.steps.keys():
        after = basis[:, terms.places(name)[0]] > 0
        slowest = max(slowest, model.sampling.resolvable[0] / min(after.mean(), 1 - after.mean()))
        residuals = pd.DataFrame(model.baseline.dynamic[rows.observed] / model.baseline.dynamic_sd)
        shifts = residuals.groupby(after).mean().diff().iloc[-1].abs()
        if (shifts > SHIFTED).any() and "lasting" not in model.drives.kinds:
            yield (
                f"The ratio of the speed {name} may be wrong: the level of "
                f"{listed(np.array(model.data.series)[shifts > SHIFTED].tolist())} differs across that step, "
                "and a shift that the model lacks passes for a slow return. Add an event with a lasting "
                "shift, or a covariate that marks the later rows."
            )
    low, high = rates * speeds.min(), rates * speeds.max()
    if not ((low > slowest) & (high < fastest)).any():
        nearest = np.abs(np.log(rates / np.sqrt(slowest * fastest))).argmin()
        fast = high[nearest] >= fastest
        yield (
            f"The ratio of the speed rests on a rate that is too {'fast' if fast else 'slow'} to resolve: it "
            f"reaches {(high if fast else low)[nearest]:.3g} per {unit}, and these samples measure rates "
            f"from {slowest:.3g} to {fastest:.3g}. Its size, and perhaps its direction, then depend on the "
            "priors and on odd samples."
        )
