"""Fits as NetCDF files. docs/reference/saved-fits.md describes the format."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_oussm.data.output import check_output, write_whole
from bayes_oussm.data.storage import from_dataset, to_dataset
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.priors import Priors
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.specification import Specification

if TYPE_CHECKING:
    from bayes_oussm.results.fit import Fit

FORMAT, FORMAT_VERSION = "bayes_oussm fit", 3
_PRIOR_ARRAYS = ("series_mean", "series_sd", "mean_sd")


def save(fit: Fit, path: str | Path, *, overwrite: bool) -> None:
    target = check_output(path, overwrite=overwrite, hint="overwrite=True")
    model, priors = fit.specification, fit.specification.priors
    description = {
        "factors": model.factors,
        "options": {
            name: x for name, x in vars(model.options).items() if name not in ("drives", "regression")
        },
        "drives": model.drives.to_json(),
        "regression": asdict(model.regression),
        "priors": {
            **{name: getattr(priors, name).tolist() for name in _PRIOR_ARRAYS},
            "rate_range": priors.rate_range,
            "gap": priors.gap,
            "contrast_sd": priors.contrast_sd,
            "tempered_couplings": priors.tempered_couplings,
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
    # The view is released at once: Python can crash when it collects one that a traceback has kept.
    with tree.to_netcdf(engine="h5netcdf", encoding=_packing(tree)) as content:
        write_whole(target, content)


def _packing(tree: xr.DataTree) -> dict[str, Any]:
    """The leave-one-out terms are most of a file. They are packed only in ways that lose nothing."""
    if "log_likelihood" not in tree.children:
        return {}
    terms = tree["log_likelihood"]["y"].to_numpy()
    single = np.array_equal(terms, terms.astype(np.float32), equal_nan=True)
    packing = {"dtype": "float32" if single else "float64", "compression": "gzip", "compression_opts": 1}
    return {"/log_likelihood": {"y": packing | {"shuffle": True}}}


def saved_specification(tree: xr.DataTree) -> Specification:
    """The model as it was, whatever the defaults have since become, from a file of any format version."""
    description, data = json.loads(tree.attrs["model"]), from_dataset(tree["observations"].to_dataset())
    if int(tree.attrs["format_version"]) == 1:
        options = {"families": ["gaussian"] * len(data.series)} | {
            x: description[x] for x in ("engine", "pooling")
        }
    else:
        options = description["options"]
    saved = {"contrast_sd": 1.0, "tempered_couplings": False} | description["priors"]
    saved |= {name: np.array(saved[name]) for name in _PRIOR_ARRAYS}
    priors = Priors(**saved | {"rate_range": tuple(saved["rate_range"])})
    regression, drives = Regression(**description["regression"]), Drives.from_json(description.get("drives"))
    return Specification(
        data, description["factors"], priors=priors, regression=regression, drives=drives, **options
    )
