"""How far the priors still matter after the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayes_oussm.data.names import as_list
from bayes_oussm.errors import InputError
from bayes_oussm.model.variables import judged
from bayes_oussm.text import listed
from bayes_oussm.warning_filters import filtered

if TYPE_CHECKING:
    from bayes_oussm.results.posterior import Posterior

SENSITIVE = 0.05  # ArviZ's threshold


def prior_sensitivity(post: Posterior, *, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
    """How far each parameter moves when the prior or the likelihood is raised to a power near one.

    Parameters
    ----------
    post : Posterior
    var_names : str or sequence of str, optional
        Variables of ``post.idata.posterior``. By default the rates, Z, H, μ and all that the options add.

    Returns
    -------
    pandas.DataFrame
        By parameter: ``az.psense`` for the `prior` and for the `likelihood`, and a `diagnosis`. That is
        "robust" if the first is below 0.05, "weak likelihood" if only the second is, and else "prior and data
        both matter".
    """
    if getattr(post, "method", None) != "nuts":
        raise InputError(f"Prior sensitivity needs a posterior, from sample(), not {type(post).__name__}.")
    import arviz as az

    posterior, statistics = post.idata["posterior"].to_dataset(), post.idata["sample_stats"]
    names = as_list(var_names) or judged(post.specification, post.points)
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
    with filtered("ignore"):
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
    if not post.specification.factors:
        return []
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
