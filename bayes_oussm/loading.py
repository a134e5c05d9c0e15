"""Opening a saved fit."""

from __future__ import annotations

import json
from pathlib import Path

import xarray as xr

from bayes_oussm.errors import InputError
from bayes_oussm.model.variables import from_variables
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.point_fit import PointFit
from bayes_oussm.results.posterior import Posterior
from bayes_oussm.results.saving import FORMAT, FORMAT_VERSION, saved_specification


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
    model, facts = OUSSM.holding(saved_specification(tree)), json.loads(tree.attrs["fit"])
    if facts["method"] == "nuts":
        groups = {name: group.to_dataset() for name, group in tree.children.items() if name != "observations"}
        if "log_likelihood" in groups:
            groups["log_likelihood"] = groups["log_likelihood"].astype(float)
        return Posterior(model, xr.DataTree.from_dict(groups), facts)
    estimate = {str(name): values.to_numpy()[None] for name, values in tree["estimate"].data_vars.items()}
    errors = tree["standard_error"].data_vars if "standard_error" in tree else {}
    return PointFit(
        model,
        from_variables(model.specification, estimate).at(0),
        {str(name): se.to_numpy() for name, se in errors.items()},
        facts,
    )
