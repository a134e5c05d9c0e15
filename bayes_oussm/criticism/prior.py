"""What the priors expect before the data, and how far they still matter after them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.names import as_list
from bayes_oussm.errors import InputError, generator, whole_number
from bayes_oussm.fitting.density import COUPLING_KNEE, T_FREEDOM
from bayes_oussm.fitting.problem import SPEED_SD_SCALE
from bayes_oussm.model import repulsion
from bayes_oussm.model.filtering import Point
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.variables import canonical, coords_of, variables
from bayes_oussm.results import prediction
from bayes_oussm.results.findings import listed
from bayes_oussm.results.posterior import Posterior

SENSITIVE = 0.05  # ArviZ's threshold


def prior_predictive(model: Specification, *, draws: int = 200, seed: int | None = None) -> xr.Dataset:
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
        `signal` and `observation` on (draw, time, series), in every cell.

    Examples
    --------
    >>> import bayes_oussm as bo
    >>> truth = bo.Parameters(theta=[[0.3]], loadings=[[1.0], [0.5]], noise_var=0.2, mean=0.0)
    >>> model = bo.OUSSM(bo.simulate(truth, range(50), seed=1), factors=1)
    >>> bo.prior_predictive(model, draws=10, seed=1)["observation"].shape
    (10, 50, 2)
    """
    if not isinstance(model, Specification):
        raise InputError(f"prior_predictive needs a model, such as fit.model, not {type(model).__name__}.")
    draws, rows, rng = whole_number("draws", draws), model.rows, generator(seed)
    check_memory(
        8 * draws * (2 * rows.values.size + 8 * model.n_parameters), f"{draws:,} prior predictive draws"
    )
    points = draw_prior(model, draws, rng)
    signal, observation = np.empty((2, draws, *rows.values.shape))
    for k in range(draws):
        _, signal[k], observation[k] = rows.simulate(points.at(k), rng)
    cells = ("time", "series")
    arrays = variables(model, points) | {"signal": (cells, signal), "observation": (cells, observation)}
    coords = coords_of(model) | prediction.labels(model.data.index, None, model.data.series)
    if model.data.subject is not None:  # `subject` is the dimension of the means here.
        coords["subject_of_row"] = "time", model.data.subject
    return xr.Dataset(
        {name: (("draw", *dims), values) for name, (dims, values) in arrays.items()},
        coords | {"draw": np.arange(draws)},
    )


def draw_prior(model: Specification, count: int, rng: np.random.Generator) -> Point:
    """A stack of points from the priors of `OUSSM.to_pymc`. Only replaced priors need PyMC."""
    priors, m, p = model.priors, model.factors, len(model.data.series)
    if priors.flat:
        raise InputError("Nothing can be drawn from flat priors. Use the default priors.")
    priors.require_distributions()

    def draw(name: str, shape: tuple[int, ...], default: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`default` of standard normals, unless the prior is replaced."""
        if name in priors.replaced:
            return _replaced(name, priors.replaced[name], (count, *shape), rng)
        return default(rng.standard_normal((count, *shape)))

    def repelling(_: np.ndarray) -> np.ndarray:
        centre, width = priors.log_rate
        logs = centre + width * np.array([repulsion.draw(m, rng) for _ in range(count)])
        return priors.rate_range[1] * np.log1p(np.exp(logs) / priors.rate_range[1])

    diagonal, (j, k) = draw("theta_diagonal", (m,), repelling), np.triu_indices(m, 1)
    theta = diagonal[:, None] * np.eye(m)
    if m > 1:
        raised = diagonal + priors.rate_range[0]
        variance = raised[:, j] * raised[:, k] / (m - 1)
        scale = np.sqrt(variance * T_FREEDOM / rng.chisquare(T_FREEDOM, variance.shape))
        knee = COUPLING_KNEE * priors.rate_range[1]
        twist = draw("theta_antisymmetric", (len(j),), lambda x: knee * np.arcsinh(scale * x / knee))
        theta[:, j, k], theta[:, k, j] = twist, -twist
    unit = priors.series_sd[:, None] * np.sqrt(1 / priors.gap + 2 * diagonal[:, None])
    subjects, terms = len(model.subjects), np.array(model.regression.scales)[:, None]
    mean = draw(
        "mean", (subjects, p) if subjects else (p,), lambda x: priors.series_mean + priors.mean_sd * x
    )
    speed = spread = effect = np.empty((count, 0))
    if model.groups:
        effect = draw("group_effect", (), lambda x: x)[:, None]
    if model.pooling == "partial":
        spread = draw("speed_sd", (), lambda x: SPEED_SD_SCALE * np.abs(x))[:, None]
        shift = effect * model.group_of_subject if model.groups else 0.0
        speed = np.exp(shift + spread * rng.standard_normal((count, subjects)))
    points = Point(
        theta=theta,
        diffusion=np.tile(np.eye(m), (count, 1, 1)),
        loadings=draw("loadings", (p, m), lambda x: unit * x),
        noise_var=draw("noise_sd", (p,), lambda x: priors.series_sd * x) ** 2,
        mean=mean.reshape(count, -1, p),
        coefficients=draw("coefficients", (len(terms), p), lambda x: priors.mean_sd / terms * x),
        speed=speed,
        speed_sd=spread,
        group_effect=effect,
    )
    return canonical(points, np.zeros(m, int))[0]


def _replaced(name: str, prior: object, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    import pymc as pm

    from bayes_oussm.model.pymc_model import POSITIVE, _resized

    one = _resized(name, prior, shape[1:])
    values = np.asarray(pm.draw(one, shape[0], random_seed=rng, mode="FAST_COMPILE"), dtype=float).reshape(
        shape
    )
    if name in POSITIVE and (values < 0).any():
        raise InputError(
            f"The prior for {name} allows negative values. Use a positive one, such as pm.HalfNormal."
        )
    return values


def prior_sensitivity(post: Posterior, *, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
    """How far each parameter moves when the prior or the likelihood is raised to a power near one.

    Parameters
    ----------
    post : Posterior
    var_names : str or sequence of str, optional
        Variables of ``post.idata.posterior``. By default the rates, Z, H, μ and any coefficients and speeds.

    Returns
    -------
    pandas.DataFrame
        By parameter: ``az.psense`` for the `prior` and for the `likelihood`, and a `diagnosis`. That is
        "robust" if the first is below 0.05, "weak likelihood" if only the second is, and else "prior and data
        both matter".
    """
    if not isinstance(post, Posterior):
        raise InputError(f"Prior sensitivity needs a posterior, from sample(), not {type(post).__name__}.")
    import arviz as az

    from bayes_oussm.fitting.sampling import JUDGED

    posterior, statistics = post.idata["posterior"].to_dataset(), post.idata["sample_stats"]
    names = as_list(var_names) or [name for name in JUDGED if name in posterior]
    if unknown := [name for name in names if name not in posterior.data_vars]:
        raise InputError(
            f"The posterior has no {unknown[0]!r}. It has {', '.join(map(str, posterior.data_vars))}."
        )
    # The leave-one-out terms of post.idata do not sum to the likelihood, so they cannot be used for this.
    tree = xr.DataTree.from_dict(
        {
            "posterior": posterior[names],
            "log_prior": statistics["log_prior"].to_dataset(),
            "log_likelihood": statistics["joint_log_likelihood"].to_dataset(),
        }
    )
    with warnings.catch_warnings(action="ignore"):
        moved = xr.concat([az.psense(tree, group=group) for group in ("prior", "likelihood")], "component")
    table = az.dataset_to_dataframe(
        moved.assign_coords(component=["prior", "likelihood"]), sample_dims=["component"]
    ).T
    cases = [~(table["prior"] >= SENSITIVE), table["likelihood"] < SENSITIVE]
    return table.assign(
        diagnosis=np.select(cases, ["robust", "weak likelihood"], "prior and data both matter")
    )


def about_rates(post: Posterior) -> list[str]:
    """A sentence on the rates that depend on the priors, if any do."""
    if post.points.size < 100:
        return ["There are too few draws to tell how far the rates depend on the priors. Take more draws."]
    sensitivity = prior_sensitivity(post, var_names="rate")["prior"].to_numpy()
    modes = (np.flatnonzero(sensitivity >= SENSITIVE) + 1).tolist()
    if not modes:
        return []
    return [
        f"The rate of mode{'s' * (len(modes) > 1)} {listed(modes)} depends on the priors (sensitivity "
        f"{sensitivity.max():.2g}, above {SENSITIVE}), which is no fault of the fit. Fit again with another "
        "rate_range in priors=, and report both."
    ]
