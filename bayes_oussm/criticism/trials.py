"""One replicate of a calibration: a truth from the priors, data from it, and its ranks in their posterior."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.criticism.candidates import KEYWORDS
from bayes_oussm.data.names import listing
from bayes_oussm.data.observations import as_observations
from bayes_oussm.errors import InputError
from bayes_oussm.kalman.parameters import sorted_eigenvalues
from bayes_oussm.model.components.families import SHAPES, family_shape
from bayes_oussm.model.point import Point
from bayes_oussm.model.pymc_model import draw_prior
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.oussm import OUSSM
from bayes_oussm.readers.events import read_events
from bayes_oussm.readers.links import read_links

KEPT = 99  # evenly spaced draws among which the truth is ranked, so few that they are nearly independent
MOST_REDRAWS = 200
# The keywords of `OUSSM` that need no further column.
_OF_COLUMNS = (
    "censored",
    "inputs",
    "subject",
    "means",
    "pooling",
    "varying",
    "group",
    "reference_group",
    "covariates",
)
OPTIONS = tuple(name for name in KEYWORDS if name not in (*_OF_COLUMNS, "priors"))


@dataclass(frozen=True, eq=False)
class Setting:
    """All that is settled before anything is drawn."""

    layout: pd.DataFrame  # NaN in the cells that are always missing
    factors: int | None
    exposure: float | None
    options: dict[str, Any]  # for `OUSSM`, with every scale of the priors

    @classmethod
    def of(
        cls, absent: pd.DataFrame, factors: int | None, priors: Mapping[str, Any], options: dict[str, Any]
    ) -> Setting:
        """From a table of booleans that says which cells are always missing."""
        if unknown := [name for name in options if name not in OPTIONS]:
            raise InputError(
                f"Calibration simulates one subject with no columns but the series, and takes no "
                f"{listing(unknown, 'or')}. Of the model's options, it takes {', '.join(OPTIONS)}."
            )
        given = options.pop("exposure", None)
        if given is not None and (
            isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < 1e15
        ):
            raise InputError(f"exposure must be a positive number here, such as 1000, not {given!r}.")
        exposure = None if given is None else float(given)
        # A model needs values, though nothing here depends on them. These suit every family.
        most = 1000 if exposure is None else max(min(int(exposure), 1000), 1)
        layout = pd.DataFrame(
            np.random.default_rng(0).integers(most + 1, size=absent.shape),
            absent.index,
            absent.columns,
            float,
        ).mask(absent.to_numpy())
        if options.get("events") is not None:  # Workers need no shared disk, and an edit is noticed.
            clock = as_observations(layout, time_unit=options.get("time_unit"))
            options["events"] = read_events(options["events"], clock)
        if options.get("links") is not None:
            options["links"] = read_links(options["links"], list(map(str, layout.columns)))
        scales = {"series_mean": 0.0, "series_sd": 1.0, **priors}
        first = cls(layout, factors, exposure, options | {"priors": scales})
        scales = scales | {"rate_range": first.model(layout).priors.rate_range}
        return replace(first, options=options | {"priors": scales})

    def model(self, frame: pd.DataFrame) -> OUSSM:
        data = as_observations(frame, time_unit=self.options.get("time_unit"))
        if self.exposure is not None:
            data = replace(data, exposure=np.full(data.values.shape, float(self.exposure)))
        return OUSSM(data, self.factors, **self.options)


def replicate(
    setting: Setting,
    chance: float,
    distort: Callable[[pd.DataFrame], pd.DataFrame] | None,
    sampler: dict[str, Any],
    seed: int,
) -> dict[str, Any]:
    """The truth's `ranks`, whether it was `covered`, and the sampler's diagnostics."""
    rng = np.random.default_rng(seed)
    blank = setting.model(setting.layout.mask(rng.random(setting.layout.shape) < chance))
    truth, model, redrawn = _simulated(setting, blank, distort, rng)
    post = model.sample(
        **sampler, seed=int(rng.integers(2**31)), cores=1, progress=False, leave_one_out=False
    )
    joint = post.idata["sample_stats"]["joint_log_likelihood"].to_numpy().ravel()
    drawn = quantities(model.specification, post.points, joint)
    true = quantities(
        model.specification,
        truth.at(None),
        np.array([StateSpace(post.specification.rows, truth).log_likelihood()]),
    ).iloc[0]
    kept = drawn.iloc[np.linspace(0, len(drawn) - 1, KEPT).round().astype(int)]
    covered = (drawn.quantile(0.025) <= true) & (true <= drawn.quantile(0.975))
    judged = {"ranks": (kept < true).sum().to_dict(), "covered": covered.to_dict()}
    return judged | post.diagnostics | {"redrawn": redrawn}


def _simulated(
    setting: Setting, blank: OUSSM, distort: Callable | None, rng: np.random.Generator
) -> tuple[Point, OUSSM, int]:
    """A truth, the model of its data, and how many were drawn in vain before it.

    Ranks are uniform given the data, so refusing some data biases nothing. The truth must be drawn again with
    them, though: keeping it would favour the truths that seldom give data which can be fitted.
    """
    empty = blank.data.to_frame()[list(blank.data.series)].isna()
    refusal = None
    for count, truth in enumerate(_truths(blank, rng)):
        values = simulate(blank.rows, truth, rng)[2]
        frame = pd.DataFrame(values, empty.index, empty.columns).mask(empty.to_numpy())
        frame = frame if distort is None else distort(frame)
        try:
            model = setting.model(frame)
        except InputError as error:
            refusal = error
            continue
        if model.data.series != blank.data.series:
            raise InputError("distort must keep the columns and their order.")
        return truth, model, count
    raise InputError(f"None of {MOST_REDRAWS + 1} simulated tables could be fitted. The last: {refusal}")


def _truths(blank: OUSSM, rng: np.random.Generator) -> Iterator[Point]:
    """The first nearly always serves, so the rest are drawn only if it does not."""
    for count in (1, MOST_REDRAWS):
        yield from map(draw_prior(blank.specification, count, rng).at, range(count))


def quantities(model: Specification, points: Point, log_likelihood: np.ndarray) -> pd.DataFrame:
    """What is ranked of each point, in terms that no basis of the factors changes."""
    series, options, z = model.data.series, model.options, points.loadings
    rates = sorted_eigenvalues(points.theta).real
    columns = {f"rate[{k + 1}]": rate for k, rate in enumerate(rates.T)}

    def by_series(label: str, values: np.ndarray, held: str | None = None) -> None:
        for i, name in enumerate(series):
            if held is None or np.isnan(model.held(held)[i]):
                columns[f"{label}{name}]"] = values[:, i]

    by_series("noise_var[", points.noise_var, "noise_sd")
    by_series("mean[", points.mean[:, 0], "mean")
    if (shapes := family_shape(points, model.families)) is not None:
        for shape in SHAPES:
            by_series(f"{shape}[", shapes, shape)
    if np.isnan(model.held("outlier_probability")).any():
        columns["outlier_probability"] = points.outlier_probability[:, 0]
    for j, term in enumerate(model.regression.terms):
        by_series(f"coefficients[{term}, ", points.coefficients[:, j])
    for j, drive in enumerate(model.drives.names):
        by_series(f"effect[{drive}, ", np.matvec(z, points.effects[:, j]))
    if "initial_mean" in points:
        by_series("initial[", np.matvec(z, points.initial_mean))
    if options.dynamics == "stable" and model.factors == len(series) > 1:
        interactions = -z @ points.theta @ np.linalg.inv(z)
        for j, source in enumerate(series):
            by_series(f"interaction[{source}, ", interactions[:, :, j])
    for component in model.components:
        columns |= component.ranked(model, points)
    return pd.DataFrame(columns | {"log_likelihood": log_likelihood})
