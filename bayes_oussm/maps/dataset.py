"""The cells' results as one Dataset on the data's own grid."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from bayes_oussm import __version__
from bayes_oussm.maps.cells import Cells
from bayes_oussm.maps.flags import FLAGS
from bayes_oussm.maps.plan import Plan
from bayes_oussm.maps.running import Gathered
from bayes_oussm.model.point import Point
from bayes_oussm.results.means_or_instants import about_instants

OWN_DIMS = ("flag", "of", "term")
NEIGHBOURS = (
    "Neighbouring cells are not independent. The false discovery rate holds on average over many maps, but "
    "false discoveries come in patches, so a patch is no stronger evidence than one of its cells."
)
_ENDS = {"": "", "_lower": "_upper", "_upper": "_lower"}
_OF_CHANGE = ("ratio", "ratio_lower", "ratio_upper", "p_increase", "p_value")


def assembled(plan: Plan, cells: Cells, found: Gathered, fdr: float) -> xr.Dataset:
    layout, unit = cells.layout, cells.first.time_unit or "time unit"
    variables: dict[str, tuple] = {}

    def add(name: str, values: np.ndarray, *further: str, **attrs: str) -> None:
        variables[name] = (*layout.dims, *further), values.reshape(*layout.shape, *values.shape[1:]), attrs

    for end, other in _ENDS.items():
        add(f"half_life{end}", np.log(2) / found[f"rate{other}"], unit=unit)
    for end in _ENDS:
        add(f"rate{end}", found[f"rate{end}"], unit=f"per {unit}")
    coords: dict[str, object] = {"flag": list(FLAGS), "meaning": ("flag", list(FLAGS.values()))}
    if labels := [json.loads(name)[1:] for name in found.numbers if name.startswith("[")]:
        targets = [of for of in ("speed", "shocks", "noise") if any(of == each for each, _ in labels)]
        terms = sorted({term for _, term in labels})
        coords |= {"of": targets, "term": terms}
        for name in _OF_CHANGE:
            own = [[found[json.dumps([name, of, term])] for term in terms] for of in targets]
            add(name, values := np.moveaxis(np.array(own), 2, 0), "of", "term")
        add("discovery", np.apply_along_axis(_discoveries, 0, values, fdr), "of", "term", note=NEIGHBOURS)
    found["empty"][np.isnan(found["values"]) & (found["failed"] != 1)] = 1  # A reader has left these out.
    add("flags", np.stack([found[name] == 1 for name in FLAGS], axis=1), "flag")
    errors = np.full(layout.size, "", object)
    errors[list(found.errors)] = list(found.errors.values())
    add("error", errors)
    add("n_values", np.nan_to_num(found["values"]).astype(np.int64))
    add("effective_draws", found["effective_draws"])
    taken = {*variables, *coords, *OWN_DIMS}
    layout = layout.rename({name: f"{name}_" for name in layout.coords if name in taken - {*layout.dims}})
    return xr.Dataset(variables, {**layout.coords, **coords}, _attributes(plan, cells, fdr))


def _discoveries(p_values: np.ndarray, fdr: float) -> np.ndarray:
    """By Benjamini and Hochberg's rule, among the cells that were tested."""
    from scipy.stats import false_discovery_control

    passed, tested = np.zeros(len(p_values), bool), np.isfinite(p_values)
    passed[tested] = false_discovery_control(p_values[tested].clip(0, 1)) <= fdr
    return passed


def _attributes(plan: Plan, cells: Cells, fdr: float) -> dict[str, object]:
    """Only what NetCDF can hold. Lists of sentences have one to a line."""
    data, model = cells.first, plan.template
    said, sentences, priors = list(data.source.warnings), [], []
    if model is not None:
        said += [warning for each in model.components for warning in each.warnings(model)]
        said += about_instants(model, Point(noise_var=np.full(1, np.inf)))
        sentences = [sentence for each in model.components for sentence in each.sentences(model)]
        priors = [f"{name}: {model.priors.describe(name)}" for name in model.prior_names]
    done = [*map(str, data.transform), *plan.steps["transform"]]
    return {
        "by": plan.by,
        "factors": plan.factors,
        "level": plan.level,
        "fdr": fdr,
        "seed": plan.seed,
        "time_unit": data.time_unit or "time unit",
        "source": data.source.name or "",
        "notes": "\n".join([*data.source.notes, *(f"Transform: {step}." for step in done)]),
        "model": " ".join(sentences),
        "priors": "\n".join(priors),
        "warnings": "\n".join(said),
        "version": __version__,
    }
