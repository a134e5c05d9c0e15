"""From the arguments of `OUSSM` to a specification, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.names import as_list
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.errors import InputError, one_of, true_or_false
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.model import fixed
from bayes_oussm.model.components.changing import settled
from bayes_oussm.model.components.rounding import rounding_steps
from bayes_oussm.model.components.subjects import VARIATIONS
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.dynamics.network import OPTION as NETWORK
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.model.refusals import check_noise, check_series
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.ties import counted_once

# The fields of components that `specify` works out from the data and the other arguments.
_DERIVED = ("families", "regression", "drives", "rounding", "changing", "changing_basis", "window")


def specify(
    data: Observations, factors: int | None, events: pd.DataFrame | Drives | None, **given: Any
) -> Specification:
    """A new model. What this refuses of the data is no bar to opening a fit that was saved.

    A keyword that needs no conversion goes straight to the component with a field of its name.
    """
    if given["dynamics"] != "network":
        _refuse_links(given.pop("links"), given.pop("correlated_shocks"))
    families = [name or "gaussian" for name in fixed.by_series("family", given.pop("family"), data.series)]
    for name in families:
        one_of("family", name, tuple(FAMILIES))
    given["fixed"] = fixed.checked(given["fixed"], data.series, families, bool(given["outliers"]))
    noise_sd = fixed.held("noise_sd", given["fixed"], families, False)
    given["varying"] = _varying(given["varying"], given["pooling"], bool(noise_sd.any()))
    if given["reference_group"] is not None:
        given["reference_group"] = str(given["reference_group"])
    Measurement(families).check_values(data)
    check_series(data, measurement := Measurement.of(families, data))
    regression = Regression.of(
        data, given.pop("period"), given.pop("harmonics"), given.pop("trend"), given.pop("trend_df")
    )
    whole, data = (
        data,
        counted_once(data, measurement, regression.matrix(data.times, data.covariates), noise_sd),
    )
    robust = (np.array(families) == "student_t") | bool(given["outliers"])
    given["rounding"] = rounding_steps(whole, data, ~measurement.counts & np.isnan(noise_sd), robust)
    drives = events if isinstance(events, Drives) else Drives.of(data, events)
    given |= settled(data, regression, drives, bool(noise_sd.any()))
    given["window"] = data.source.window or None
    model = Specification(data, factors, families=families, regression=regression, drives=drives, **given)
    row_noise = model.rank > model.factors or model.options.outliers
    check_noise(data, model.rank, families, noise_sd, row_noise=row_noise, own=model.options.idiosyncratic)
    return model


def keywords(model: Specification) -> dict[str, Any]:
    """The arguments that make this model of its own data, but for the events and the priors."""
    series, regression, families = model.data.series, model.regression, model.families
    given = {"links": None, "correlated_shocks": True} | vars(model.options)
    given = {name: value for name, value in given.items() if name not in _DERIVED}
    return given | {
        "factors": model.factors,
        "family": families[0] if len(set(families)) == 1 else dict(zip(series, families, strict=True)),
        "fixed": fixed.as_given(model.fixed, series, families) or None,
        "varying": tuple(model.options.varying if model.pooling == "partial" else VARIATIONS),
        "period": regression.periods or None,
        "harmonics": regression.harmonics if regression.harmonics > 1 else None,
        "trend": regression.trend_df == 1,
        "trend_df": max(regression.trend_df, 1),
    }


def respecified(model: Specification, data: Observations | None = None, **changes: Any) -> Specification:
    """The model with some arguments of `OUSSM` changed, on its own data or on others, with default priors."""
    of_data = {name: changes.pop(name) for name in ("changing", "window") if name in changes}
    data = as_observations(model.data if data is None else data, **of_data)
    # The filter is chosen anew, since the old one may not suit.
    given: dict[str, Any] = keywords(model) | {
        "events": model.drives,
        "filter_lags": None,
        "sweeps": None,
        "engine": "kernel",
    }
    return specify(data, **given | changes)


def _refuse_links(links: object, correlated_shocks: bool) -> None:
    if links is not None:
        raise InputError(f"links belong to a network: add {NETWORK}.")
    if not true_or_false("correlated_shocks", correlated_shocks):
        raise InputError(
            f"Only a network's shocks can be made independent (correlated_shocks): add {NETWORK}."
        )


def _varying(given: str | Sequence[str], pooling: str, noisy: bool) -> list[str]:
    names = as_list(given)
    for name in names:
        one_of("varying", name, tuple(VARIATIONS))
    everything = set(names) == set(VARIATIONS)
    if not names:
        raise InputError('varying is empty. If nothing differs between subjects, use pooling="shared".')
    if pooling != "partial" and not everything:
        raise InputError('varying belongs to partial pooling: add --pooling partial (pooling="partial").')
    if "noise" in names and not noisy and not everything:
        raise InputError('No series of this model has a noise_sd to vary. Leave "noise" out of varying.')
    return [name for name in VARIATIONS if name in names and (noisy or name != "noise")]
