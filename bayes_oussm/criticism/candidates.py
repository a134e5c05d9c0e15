"""The models of a comparison, and whether their likelihoods are of the same data."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.criticism.verdicts import Key
from bayes_oussm.data.clock import show_time
from bayes_oussm.data.names import as_list, fold, listing
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.data.roles import Roles
from bayes_oussm.errors import InputError
from bayes_oussm.model.priors import SCALES
from bayes_oussm.model.specification import Specification
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.fit import Fit

MAX_MODELS = 100
LISTED = ("family", "dynamics", "outliers", "initial", "means", "idiosyncratic", "correlated_shocks")
_OF_NETWORKS = ("links", "correlated_shocks")
ROLES = tuple(inspect.signature(Roles.of).parameters)
KEYWORDS: tuple[str, ...] = tuple(inspect.signature(OUSSM).parameters)[2:]

type Options = dict[str, Any]


def build(
    data: Any, factors: list[int], common: Options, variants: Any, *, factors_asked: bool = True
) -> tuple[list[Key], dict[Key, OUSSM], dict[Key, str]]:
    """The keys of all rows, their models, and why any cannot be built.

    A model that can be built with no number of factors is a fault of the input, and is refused. A network
    takes its own number, unless there are only networks and `factors_asked` for other numbers.
    """
    named = _named(common, variants, len(factors))
    plain = variants is None and len(named) == 1
    columns = {fold(name) for options, _ in named.values() for name in _roles(options).columns}
    keys: list[Key] = []
    models: dict[Any, OUSSM] = {}
    errors: dict[Key, str] = {}
    asked: Options = {}
    networks = [name for name, (options, _) in named.items() if options.get("dynamics") == "network"]
    for name, (options, overridden) in named.items():
        numbers = factors
        if name in networks:
            series = len(_own_data(data, options, overridden, columns).series)
            if series in factors or not factors_asked or len(networks) < len(named):
                numbers = [series]
        own = {m if plain else (name, m): m for m in numbers}
        keys += own
        for key, m in own.items():
            try:
                table = data if plain else _own_data(data, options, overridden, columns)
                models[key] = _model(table, m, options, alone=plain and len(numbers) == 1)
            except InputError as error:
                errors[key] = str(error)
        if all(key in errors for key in own):
            raise InputError(f"The model {name!r} cannot be built. " * (not plain) + errors[next(iter(own))])
        asked |= options["priors"] if isinstance(options.get("priors"), Mapping) else {}
    known = list(dict.fromkeys(name for model in models.values() for name in (*model.prior_names, *SCALES)))
    if unused := [name for name in asked if name not in known]:
        raise InputError(f"No model here has a prior called {unused[0]!r}. They have {', '.join(known)}.")
    if not plain:
        check_same_data({name: model.specification for (name, _), model in models.items()})
    return keys, models, errors


def made(given: Mapping[Any, Any], unused: list[str], refits: list[str]) -> dict[Key, Fit]:
    """Fits by name, checked and by their keys. `unused` names the options that only new fits could take."""
    if unused:
        raise InputError(f"These fits are made already, so {listing(unused)} would be ignored.")
    _check_names(given, "The fits")
    for name, fit in given.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name!r} must be a fit like the others, not {type(fit).__name__}.")
        if fit.method == "map":
            raise InputError(
                f"{name!r} is a MAP fit, but AIC and BIC need the maximum. Use fit_mle or sample."
            )
        if refits and fit.method != "nuts":
            raise InputError(f"{refits[0]} belongs to NUTS, and {name!r} is no posterior.")
    check_same_data({name: fit.specification for name, fit in given.items()})
    return {(name, fit.model.factors): fit for name, fit in given.items()}


def _named(common: Options, variants: Any, factors: int) -> dict[str, tuple[Options, set[str]]]:
    """Every variant with every choice from the lists: its options, and which of them the variant has set."""
    if variants is not None:
        if not isinstance(variants, Mapping) or not all(isinstance(x, Mapping) for x in variants.values()):
            raise InputError('variants must map names to options, such as {"robust": {"outliers": True}}.')
        _check_names(variants, "variants")
    named: dict[str, tuple[Options, set[str]]] = {}
    for variant, own in (variants or {"": {}}).items():
        options = common | dict(own)
        if unknown := [str(name) for name in options if name not in KEYWORDS]:
            raise InputError(f"A model has no option {unknown[0]!r}. It has {', '.join(KEYWORDS)}.")
        lists = {name: options[name] for name in LISTED if isinstance(options.get(name), list | tuple)}
        for name, values in lists.items():
            if not values:
                raise InputError(f"{name} is an empty list, so there is nothing to compare.")
        for values in itertools.product(*lists.values()):
            chosen = dict(zip(lists, values, strict=True))
            model = options | chosen
            if model.get("dynamics") != "network" and "network" in lists.get("dynamics", ()):
                if any(model.get(name) is not lists[name][0] for name in lists.keys() & _OF_NETWORKS):
                    continue  # It differs from an earlier one only in what it has no use for.
                model = {name: x for name, x in model.items() if name not in _OF_NETWORKS}
            words = [_word(name, x) for name, x in chosen.items() if len(lists[name]) > 1 and name in model]
            name = ", ".join([variant] * bool(variant) + words)
            if name in named:
                raise InputError(
                    f"The model {name!r} is listed twice. A list gives models to compare: for a family for "
                    "each series, give a dict."
                )
            named[name] = model, set(own)
            if len(named) * factors > MAX_MODELS:
                raise InputError(
                    f"These options, each with {factors} number{'s' * (factors > 1)} of factors, make more "
                    f"than the limit of {MAX_MODELS} models."
                )
    return named


def _check_names(given: Mapping[Any, Any], what: str) -> None:
    if not 0 < len(given) <= MAX_MODELS:
        raise InputError(f"{what} must hold from 1 to {MAX_MODELS} models, not {len(given)}.")
    if bad := [name for name in given if not (isinstance(name, str) and name.strip())]:
        raise InputError(f"{what} must be named by text, not by {bad[0]!r}.")


def _word(option: str, value: Any) -> str:
    if option in ("outliers", "idiosyncratic", "correlated_shocks"):
        return "no " * (value is False) + option.replace("_", " ")
    if isinstance(value, Mapping):
        return " ".join(f"{series}={family}" for series, family in value.items())
    return str(value) if option in ("family", "dynamics") else f"{option} {value}"


def _roles(options: Options) -> Roles:
    return Roles.of(**{role: options.get(role) for role in ROLES})


def _own_data(data: Any, options: Options, overridden: set[str], columns: set[str]) -> Any:
    """The data without what only other models use, which would otherwise count as series, or stay in use."""
    unused = columns - set(map(fold, _roles(options).columns))
    if isinstance(data, pd.DataFrame):
        data = data.drop(columns=[name for name in data.columns if fold(name) in unused])
    elif isinstance(data, Observations) and unused & set(map(fold, data.series)):
        data = data.select([name for name in data.series if fold(name) not in unused])
    data = as_observations(data, **{name: options.get(name) for name in (*ROLES, "time_unit")})
    off = {role: None for role in ("changing", "window") if role in overridden and options[role] is None}
    changes: Options = {"source": replace(data.source, **off)} if off else {}
    for role in set(ROLES) - {"subject", "changing", "window"}:
        held, wanted = getattr(data, role), set(map(fold, as_list(options.get(role))))
        if role in overridden and not wanted:
            changes[role] = None
        elif isinstance(held, pd.DataFrame):
            dropped = set(map(fold, held.columns)) - wanted if role in overridden else unused
            kept = [name for name in held.columns if fold(name) not in dropped]
            changes[role] = held[kept] if kept else None
    return replace(data, **changes)


def _model(data: Any, factors: int, options: Options, *, alone: bool) -> OUSSM:
    """Among others, a model takes only those of the priors that it has."""
    priors = options.get("priors")
    if not alone and isinstance(priors, Mapping) and set(priors) - set(SCALES):
        own = OUSSM(data, factors, **{key: x for key, x in options.items() if key != "priors"}).prior_names
        options = options | {"priors": {name: x for name, x in priors.items() if name in (*own, *SCALES)}}
    return OUSSM(data, factors, **options)


def check_same_data(models: Mapping[str, Specification]) -> None:
    """Refuse models whose likelihoods are not of the same observations, in the same measure."""
    (first, one), *others = models.items()
    for name, other in others:
        if why := _difference(one, other):
            raise InputError(f"The likelihoods of {first!r} and {name!r} cannot be compared: {why}.")


def _difference(one: Specification, other: Specification) -> str | None:
    a, b = (model.data.take(model.rows.observed) for model in (one, other))
    if odd := sorted(set(a.series) ^ set(b.series)):
        return f"only one of them has the series {listing(odd)}"
    if len(a.index) != len(b.index):
        return f"one is of {len(a.index):,} rows, and the other of {len(b.index):,}"
    order = [b.series.index(name) for name in a.series]
    counts, other_counts = one.measurement.counts, other.measurement.counts[order]
    values = b.values[:, order]
    if (np.isnan(a.values) != np.isnan(values)).any():
        return "they differ in which cells are missing, or in the order of the rows"
    # Numbers that have been through a text file may differ in their last digits.
    if (unlike := ~np.isclose(a.values, values, rtol=1e-12, atol=0, equal_nan=True)).any():
        row, i = np.argwhere(unlike)[0]
        if counts[i] != other_counts[i] or bool(a.transform) != bool(b.transform):
            return (
                f"they see {a.series[i]!r} on different scales, as with counts and their logs, and a "
                "transform changes the likelihood whatever the fit. Judge each by check() instead"
            )
        return (
            f"they are of different values, such as {a.values[row, i]:g} and {values[row, i]:g} for "
            f"{a.series[i]!r} at time {show_time(a.index[row])}"
        )
    if (unlike := counts != other_counts).any():
        i = int(unlike.argmax())
        families = one.families[i], other.families[order[i]]
        counted, measured = families if counts[i] else families[::-1]
        return (
            f"{counted} gives probabilities of the counts of {a.series[i]!r}, but {measured} gives "
            "densities, which change with the unit. Compare count families with each other, and judge each "
            "kind by check()"
        )
    sides = [np.zeros(values.shape) if x.censored is None else x.censored for x in (a, b)]
    if (unlike := sides[0] != sides[1][:, order]).any():
        return (
            f"they censor different cells of {a.series[unlike.any(axis=0).argmax()]!r}, and a censored cell "
            "gives a probability where an exact one gives a density"
        )
    return None
