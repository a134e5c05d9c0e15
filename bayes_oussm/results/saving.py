"""Fits as NetCDF files. docs/saved-fits.md describes the format."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_oussm.data.output import check_output, write_whole
from bayes_oussm.data.storage import from_dataset, to_dataset
from bayes_oussm.errors import InputError
from bayes_oussm.model.priors import Priors
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.variables import from_variables
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.point_fit import PointFit
from bayes_oussm.results.posterior import Posterior

FORMAT, FORMAT_VERSION = "bayes_oussm fit", 1
_PRIOR_ARRAYS = ("series_mean", "series_sd", "mean_sd")


def save(fit: Fit, path: str | Path, *, overwrite: bool) -> None:
    target = check_output(path, overwrite=overwrite, hint="overwrite=True")
    model, priors = fit.model, fit.model.priors
    description = {
        "factors": model.factors,
        "engine": model.engine,
        "pooling": model.pooling,
        "regression": asdict(model.regression),
        "priors": {
            **{name: getattr(priors, name).tolist() for name in _PRIOR_ARRAYS},
            "rate_range": priors.rate_range,
            "gap": priors.gap,
            "flat": priors.flat,
            "replaced": {name: priors.describe(name) for name in priors.replaced},
        },
    }
    tree = fit.idata.copy()
    tree["observations"] = to_dataset(fit.data)
    tree.attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(description),
        "fit": json.dumps(fit.facts),
    }
    # Built in memory: HDF5 can crash the process when its disk fills up.
    write_whole(target, tree.to_netcdf(engine="h5netcdf"))


def load(path: str | Path) -> Fit:
    """The fit that `Fit.save` wrote, in this release or an earlier one. It runs no code from the file."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    foreign = InputError(f"{path} is not a saved fit. Fits are written by fit.save(), or as fit.nc by --out.")
    if not b"\x89HDF".startswith(signature):
        raise foreign
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            if str(tree.attrs.get("format")) != FORMAT:
                raise foreign
            if (written := int(tree.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} is a fit of format version {written}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayes_oussm."
                )
            return _restored(tree.load())
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or was cut short while it was copied ({error}).") from error


def _restored(tree: xr.DataTree) -> Fit:
    description, facts = json.loads(tree.attrs["model"]), json.loads(tree.attrs["fit"])
    # The saved terms and priors are put back as they were, whatever the defaults have since become.
    saved = description["priors"]
    saved |= {name: np.array(saved[name]) for name in _PRIOR_ARRAYS}
    priors = Priors(**saved | {"rate_range": tuple(saved["rate_range"])})
    data = from_dataset(tree["observations"].to_dataset())
    model = OUSSM._restored(
        data,
        description["factors"],
        description["engine"],
        description["pooling"],
        Regression(**description["regression"]),
        priors,
    )
    if facts["method"] == "nuts":
        groups = {name: group.to_dataset() for name, group in tree.children.items() if name != "observations"}
        return Posterior(model, xr.DataTree.from_dict(groups), facts)
    estimate = {str(name): values.to_numpy()[None] for name, values in tree["estimate"].data_vars.items()}
    errors = tree["standard_error"].data_vars if "standard_error" in tree else {}
    return PointFit(
        model,
        from_variables(model, estimate).at(0),
        {str(name): se.to_numpy() for name, se in errors.items()},
        facts,
    )
