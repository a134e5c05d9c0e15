"""What the priors expect before the data."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayes_oussm.data.limits import check_memory
from bayes_oussm.errors import InputError, generator, whole_number
from bayes_oussm.model.pymc_model import draw_prior
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.variables import variables
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.requests import labels
from bayes_oussm.results.times import with_age_unit


def prior_predictive(model: OUSSM, *, draws: int = 200, seed: int | None = None) -> xr.Dataset:
    """Parameters drawn from the priors, and a history at the data's times for each.

    Parameters
    ----------
    model : OUSSM
    draws : int
    seed : int, optional

    Returns
    -------
    xarray.Dataset
        The variables of a posterior (`rate`, `half_life`, `theta`, `loadings` and the rest) along `draw`, and
        `signal` and `observation` on (draw, time, series), in every cell. The signal of counts is on the
        scale of their logarithm or logit, without the exposure. No observation is censored.

    Examples
    --------
    >>> import bayes_oussm as bo
    >>> truth = bo.Parameters(theta=[[0.3]], loadings=[[1.0], [0.5]], noise_var=0.2, mean=0.0)
    >>> model = bo.OUSSM(bo.simulate(truth, range(50), seed=1), factors=1)
    >>> bo.prior_predictive(model, draws=10, seed=1)["observation"].shape
    (10, 50, 2)
    """
    if not isinstance(model, OUSSM):
        raise InputError(f"prior_predictive needs a model, such as fit.model, not {type(model).__name__}.")
    draws, rows, rng = whole_number("draws", draws), model.rows, generator(seed)
    check_memory(
        8 * draws * (2 * rows.values.size + 8 * model.n_parameters), f"{draws:,} prior predictive draws"
    )
    points = draw_prior(model.specification, draws, rng)
    signal, observation = np.empty((2, draws, *rows.values.shape))
    for k in range(draws):
        _, signal[k], observation[k] = simulate(rows, points.at(k), rng)
    cells = ("time", "series")
    arrays = variables(model.specification, points) | {
        "signal": (cells, signal),
        "observation": (cells, observation),
    }
    coords = model.coords | labels(model.data.index, None, model.data.series)
    if model.data.subject is not None:  # `subject` is the dimension of the means here.
        coords["subject_of_row"] = "time", model.data.subject
    drawn = xr.Dataset(
        {name: (("draw", *dims), values) for name, (dims, values) in arrays.items()},
        coords | {"draw": np.arange(draws)},
    )
    return with_age_unit(drawn, model.data)
