"""What is fitted to each cell, and each cell's model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_oussm.data import transforms
from bayes_oussm.data.names import as_list, fold, listing
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError
from bayes_oussm.maps.cells import Cells
from bayes_oussm.model import fixed
from bayes_oussm.model.dynamics.forms import Rotatable
from bayes_oussm.model.specification import Specification
from bayes_oussm.model.ties import occasions
from bayes_oussm.oussm import OUSSM
from bayes_oussm.readers.events import read_events


@dataclass(frozen=True, eq=False)
class Plan:
    by: str
    factors: int
    options: Mapping[str, Any]  # of `OUSSM`, with any events as a table
    steps: Mapping[str, Any]
    level: float
    seed: int
    template: Specification | None = None  # the model of any one series, with made-up values
    shared: bool = False  # whether one compiled density can serve the cells

    @classmethod
    def of(cls, cells: Cells, factors: int, options: Mapping[str, Any], level: float, seed: int) -> Plan:
        """Refuses options that no cell could take."""
        options = dict(options)
        if options.get("priors") == "flat":
            raise InputError("Flat priors give no proper posterior, and so no map. Use the default priors.")
        if options.get("events") is not None:
            options["events"] = read_events(options["events"], cells.first)
        plan = cls(cells.by, factors, options, _checked(cells.steps), level, seed)
        if cells.by == "subject":
            return plan
        by_series = [x for x in (options.get("family"), *_fixed(options).values()) if isinstance(x, Mapping)]
        if "series" in cells.layout.coords:
            for given in by_series:
                fixed.by_series("family and fixed", given, cells.layout["series"].to_numpy().tolist())
        elif by_series:
            raise InputError("The cells of a grid take one family, and one value of each fixed parameter.")
        template = plan.model(plan.transformed(_made_up(cells.first)))
        source = replace(template.data.source, name=None, left_out=(), notes=(), warnings=())
        template = template.changed(data=replace(template.data, grid=None, transform=(), source=source))
        plain = not (by_series or template.options.outliers or template.options.idiosyncratic)
        plain = plain and isinstance(template.form, Rotatable)
        replicated = occasions(template.data)[-1] < len(template.data.index) - 1
        shared = cells.alike and plain and not replicated and not template.subjects and factors == 1
        return replace(plan, template=template, shared=shared)

    def transformed(self, cell: Observations) -> Observations:
        names = self.steps.get("transform", ())
        if "log" in names:
            cell = transforms.log(cell, pseudocount=self.steps.get("pseudocount"))
        if "anomalies" in names:
            cell = transforms.anomalies(cell, leap_days=self.steps.get("leap_days") or "calendar")
        return cell

    def model(self, cell: Observations) -> Specification:
        """As `OUSSM` makes it.

        Counts take the closer filter at once, since no cell measures the other's error.
        """

        def own(value: object) -> object:
            if self.by == "subject" or not isinstance(value, Mapping):
                return value
            return next((x for name, x in value.items() if fold(name) == fold(cell.series[0])), None)

        options = dict(self.options)
        options["family"] = own(options.get("family")) or "gaussian"
        options["fixed"] = {
            name: x for name, given in _fixed(options).items() if (x := own(given)) is not None
        }
        if (events := options.get("events")) is not None and self.by == "subject":
            events = events[events["subject"].isna() | events["subject"].isin(cell.subjects)]
            options["events"] = events if len(events) else None
        model = OUSSM(cell, self.factors, **options).specification
        closer = model.measurement.counts.any() and "student_t" not in model.families
        if closer and model.options.sweeps is None and not model.options.outliers:
            return model.changed(sweeps=True)
        return model


def _fixed(options: Mapping[str, Any]) -> Mapping[str, object]:
    if not isinstance(given := options.get("fixed") or {}, Mapping):
        raise InputError(f'fixed must be a dict, such as {{"noise_sd": 0}}, not {given!r}.')
    return given


def _checked(steps: Mapping[str, Any]) -> dict[str, Any]:
    names = [fold(name) for name in as_list(steps.get("transform"))]
    if names not in ([], ["log"], ["anomalies"], ["log", "anomalies"]):
        raise InputError(
            "Series that are read in parts take the transform 'log', 'anomalies', or both in that order; not "
            f"{listing(names)}."
        )
    for key, needed in ("pseudocount", "log"), ("leap_days", "anomalies"):
        if steps.get(key) is not None and needed not in names:
            raise InputError(f"{key} needs the transform {needed!r}.")
    return {**steps, "transform": names}


def _made_up(cell: Observations) -> Observations:
    """The cell with values that every family can give, wherever it could have one."""
    rng, shape = np.random.default_rng(0), cell.values.shape
    most = cell.exposure if cell.exposure is not None else np.full(shape, np.inf)
    most = most if cell.depth is None or cell.exposure is not None else cell.depth[:, None]
    values = np.minimum(rng.integers(1, 10**6, shape), np.floor(rng.random(shape) * (most + 1)))
    known = True if cell.known_sd is None else ~np.isnan(cell.known_sd)
    return replace(cell, values=np.where((most > 0) & known, values, np.nan), censored=None)
