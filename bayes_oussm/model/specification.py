"""What is fitted to what: the data, the components and the priors, as one value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayes_oussm.data.limits import MAX_COMMUNITY_PARAMETERS, MAX_FACTORS, MAX_PARAMETERS
from bayes_oussm.data.names import find
from bayes_oussm.data.observations import Observations
from bayes_oussm.errors import InputError, check_engine, one_of, whole_number
from bayes_oussm.model.baseline import Baseline
from bayes_oussm.model.component import Component, Dims, Remedy, Symptom
from bayes_oussm.model.components import COMPONENTS
from bayes_oussm.model.components.subjects import Subjects, Variation
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.dynamics import FORMS
from bayes_oussm.model.dynamics.absent import NoFactors
from bayes_oussm.model.dynamics.form import Form
from bayes_oussm.model.fixed import held
from bayes_oussm.model.measurement import Measurement
from bayes_oussm.model.parameter import Coords, Parameter
from bayes_oussm.model.priors import Priors, Sampling
from bayes_oussm.model.regression import Regression
from bayes_oussm.model.rows import Rows, subject_codes

# Subjects that share a mean show slow rates as one long record would, and pooled means do so in part.
_SPAN_POWERS = {"separate": 0.0, "pooled": 0.5, "shared": 1.0}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Specification:
    """Everything about a model but the ways to fit it.

    `choices` are the fields of the components, and `priors` are either settled or as `OUSSM` takes them.
    """

    data: Observations
    factors: int
    components: tuple[Component, ...]  # the form of the dynamics, and then one of each in `COMPONENTS`
    fixed: Mapping[str, Sequence[float | None]]  # by series; None where it is estimated
    engine: str
    priors: Priors

    def __init__(
        self, data: Observations, factors: int | None, *, priors: object = None, **choices: Any
    ) -> None:
        choices = {"dynamics": "paper", "engine": "kernel", "fixed": {}} | choices
        check_engine(choices["engine"])
        form = FORMS[one_of("dynamics", choices["dynamics"], tuple(FORMS))]
        if not (factors := _factors(factors, len(data.series), form)):
            form = NoFactors
        vars(self).update(
            data=data,
            factors=factors,
            components=tuple(kind.of(choices) for kind in (form, *COMPONENTS)),
            fixed=choices["fixed"],
            engine=choices["engine"],
        )
        if unknown := choices.keys() - vars(self.options).keys():
            raise TypeError(f"No component takes {', '.join(unknown)}.")
        for component in self.components:
            component.check(self)
        self._check_size()
        if not isinstance(priors, Priors):
            vars(self)["priors"] = Priors.of(priors, self.baseline, self.sampling, data.series)
            priors = self.priors.checked(self.prior_names)
        vars(self)["priors"] = priors
        vars(self)["priors"] = replace(
            priors, words={name: each.words for name, each in self.parameters.items()}
        )

    def changed(self, **changes: Any) -> Specification:
        """The model with other data, factors, priors or choices. The priors keep their scales."""
        own: dict[str, Any] = {"data": self.data, "factors": self.factors, "priors": self.priors}
        own |= vars(self.options)
        if changes.get("dynamics", self.form.dynamics) != self.form.dynamics:
            own = {name: x for name, x in own.items() if name not in vars(self.form)}
        return Specification(**own | changes)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _check_size(self) -> None:
        limit = MAX_COMMUNITY_PARAMETERS if self.options.idiosyncratic else MAX_PARAMETERS
        if self.n_parameters > limit:
            raise InputError(
                f"This model has {self.n_parameters:,} parameters, past the limit of {limit:,}. "
                'Use fewer series, factors, subjects or covariates, or means="pooled".'
            )
        if self.n_cells <= self.n_parameters or self.n_times < self.factors + 2:
            raise InputError(
                f"Too few rows for {self.factors} factor{'s' * (self.factors != 1)}: {self.n_times} rows of "
                f"{len(self.data.series)} series hold {self.n_cells} values, against {self.n_parameters} "
                f"parameters. Use {self.simpler} or more data."
            )

    # The choices.

    @cached_property
    def options(self) -> SimpleNamespace:
        """Every choice by its name."""
        own = {field.name: getattr(each, field.name) for each in self.components for field in fields(each)}
        return SimpleNamespace(**own, engine=self.engine, fixed=self.fixed)

    def component[C: Component](self, kind: type[C]) -> C:
        return next(each for each in self.components if isinstance(each, kind))

    @property
    def form(self) -> Form:
        return self.component(Form)  # type: ignore[type-abstract]

    @property
    def families(self) -> tuple[str, ...]:
        return tuple(self.options.families)

    @property
    def pooling(self) -> str:
        return self.options.pooling

    @property
    def regression(self) -> Regression:
        return self.options.regression

    @property
    def drives(self) -> Drives:
        return self.options.drives

    @property
    def variations(self) -> list[Variation]:
        return self.component(Subjects).variations

    def held(self, name: str) -> np.ndarray:
        """A parameter that can be fixed: NaN where it is estimated, and zero for a series that lacks it."""
        return held(name, self.fixed, self.families, self.options.outliers)

    def remedies(self, symptom: Symptom) -> list[Remedy]:
        return [found for each in self.components if (found := each.remedies(self).get(symptom))]

    def advice(self, symptom: Symptom) -> list[str]:
        return [remedy.words for remedy in self.remedies(symptom)]

    @property
    def simpler(self) -> str:
        """What to try where the model is too rich for the data."""
        return self.form.simpler if self.factors > 1 else "a simpler model"

    # The parameters.

    @cached_property
    def coords(self) -> Coords:
        """The labels of the dimensions that a fit reports."""
        own: Coords = {"series": list(self.data.series)} | (
            {"subject": list(self.subjects)} if self.subjects else {}
        )
        return own | {dim: labels for each in self.components for dim, labels in each.coords(self).items()}

    def over(self, *dims: str) -> Coords:
        """The labels of those of these dimensions that the model has."""
        return {dim: self.coords[dim] for dim in dims if dim in self.coords}

    @cached_property
    def dims(self) -> Dims:
        """Those of each field of a point that a fit reports."""
        return {name: dims for each in self.components for name, dims in each.dims(self).items()}

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        """The `parameters`, and those that are fixed throughout."""
        return {name: own for each in self.components for name, own in each.parameters(self).items()}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The free variables. The mean and those with an entry for each subject come last."""
        free = [
            name for name, each in self.declared.items() if each.held is None or np.isnan(each.held).any()
        ]
        free.sort(key=lambda name: name == "mean" or "subject" in self.declared[name].coords)
        return {name: self.declared[name] for name in free}

    @property
    def prior_names(self) -> list[str]:
        return [name for name, each in self.declared.items() if name in self.parameters and each.words]

    @cached_property
    def n_parameters(self) -> int:
        return sum(each.count(self) for each in self.components)

    @property
    def state_size(self) -> int:
        moving = self.factors + sum(each.moving_states(self) for each in self.components)
        return moving * self.plain_rows.blocks + sum(each.further_states(self) for each in self.components)

    @property
    def rank(self) -> int:
        """In how many directions a subject's series can move together from row to row."""
        return self.factors + self.options.noise_factors

    @property
    def unpooled(self) -> dict[str, Mapping[str, object]]:
        """Why there is no point estimate, if there is none, and the choices that would allow one."""
        return dict(found for each in self.components if (found := each.unpooled(self)))

    # The data.

    @cached_property
    def subjects(self) -> tuple[str, ...]:
        return self.data.subjects

    def subject_number(self, subject: str) -> int:
        if str(subject) not in self.subjects:
            raise InputError(
                f"The fit has no subject {subject!r}. It has {', '.join(self.subjects) or 'no subjects'}."
            )
        return self.subjects.index(str(subject))

    @cached_property
    def groups(self) -> tuple[str, ...]:
        """The reference first, and the rest sorted."""
        groups = sorted(set(() if self.data.group is None else self.data.group.tolist()))
        if groups and (reference := self.options.reference_group) is not None:
            groups.insert(0, groups.pop(groups.index(find(reference, groups, "group"))))
        return tuple(groups)

    @cached_property
    def group_of_subject(self) -> np.ndarray:
        first_rows = np.unique(self.plain_rows.subject, return_index=True)[1]
        names = () if self.data.group is None else self.data.group[first_rows]
        return np.array([self.groups.index(name) for name in names], np.intp)

    @property
    def group_design(self) -> np.ndarray:
        """From the log ratios to the reference to each group's distance from the middle of all groups."""
        return (np.eye(len(self.groups)) - 1 / max(len(self.groups), 1))[:, 1:]

    def rows_from(self, data: Observations, subjects: tuple[str, ...], measurement: Measurement) -> Rows:
        """The rows of these data, or of later ones that conform to them and may have further `subjects`."""
        times = self.data.to_numbers(data.index)
        rows = Rows(
            times=times,
            subject=subject_codes(data, subjects),
            design=self.regression.matrix(times, data.covariates),
            values=data.values,
            measurement=measurement,
            apart=self.pooling == "partial",
            own_means=self.options.means == "separate",
            exposure=measurement.filled(measurement.given_exposure(data), len(times)),
            known_sd=data.known_sd if data.known_sd is not None and data.known_sd.any() else None,
            censored=data.censored if data.censored is not None and data.censored.any() else None,
            inputs=None if data.inputs is None else data.inputs[list(self.drives.inputs)].to_numpy(float),
            drives=self.drives,
        )
        for component in self.components:
            rows = component.on_rows(self, rows, data)
        return rows

    @cached_property
    def plain_rows(self) -> Rows:
        """As they are known before the priors."""
        measurement = replace(Measurement.of(self.families, self.data), sweeps=bool(self.options.sweeps))
        return self.rows_from(self.data, self.subjects, measurement)

    @cached_property
    def measurement(self) -> Measurement:
        measurement = self.plain_rows.measurement
        for component in self.components:
            measurement = component.observed(self, measurement)
        return measurement

    @cached_property
    def rows(self) -> Rows:
        return replace(self.plain_rows, measurement=self.measurement)

    @cached_property
    def baseline(self) -> Baseline:
        return Baseline.of(self.data, self.plain_rows, self.regression, pooled=self.options.means == "pooled")

    @cached_property
    def sampling(self) -> Sampling:
        rows, longer = self.plain_rows, max(len(self.subjects), 1) ** _SPAN_POWERS[self.options.means]
        sampling = Sampling.of(rows.times[rows.observed], rows.subject[rows.observed])
        return sampling._replace(span=sampling.span * longer)

    @property
    def n_times(self) -> int:
        return int(self.plain_rows.observed.sum())

    @property
    def n_cells(self) -> int:
        return int((~np.isnan(self.data.values)).sum())

    @cached_property
    def unseen(self) -> np.ndarray:
        """Which of a point's means, shape (subjects or 1, p), are estimated though no value bears on them."""
        rows = self.plain_rows
        seen = np.zeros((max(len(self.subjects) * rows.own_means, 1), len(self.data.series)), bool)
        np.logical_or.at(seen, rows.level, ~np.isnan(rows.values))
        return ~seen & np.isnan(self.held("mean"))


def _factors(given: int | None, series: int, form: type[Form]) -> int:
    """A network has one for each series, and the other forms two unless they are told."""
    factors = None if given is None else whole_number("factors", given, least=0, most=MAX_FACTORS)
    if not form.in_series:
        return 2 if factors is None else factors
    if series > MAX_FACTORS:
        raise InputError(
            f"A network of {series:,} series is past the limit of {MAX_FACTORS}. Choose some with --columns "
            "(columns=), or add them up in groups."
        )
    if factors not in (None, series):
        raise InputError(
            f"A network has one factor for each series, so factors must be {series} and not {factors}. Leave "
            "--factors (factors=) out."
        )
    return series
