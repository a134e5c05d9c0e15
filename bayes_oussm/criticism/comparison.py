"""Which model, and how many factors: the criteria of several fits in one table."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console

from bayes_oussm.batch.runner import check_executor, collect, outcomes, unless_unwritable
from bayes_oussm.criticism import candidates, scores
from bayes_oussm.criticism.refits import refitted_term
from bayes_oussm.criticism.verdicts import Key, choices, doubts, explain, factors_of, label, siblings, starred
from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.data.output import open_directory
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.fitting.progress import showing_progress
from bayes_oussm.loading import load
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.fingerprint import fingerprint
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior

FACTORS = range(1, 5)

log = logging.getLogger("bayes_oussm")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Models of one set of data, side by side.

    Where only the factors vary, a model's key is their number. Otherwise it is (name, factors).

    Attributes
    ----------
    table : DataFrame indexed by factors, or by (model, factors)
        `log_likelihood`, `k`, and `aic`, `bic`, `aic_paper` and `bic_paper`, of which the lowest is best.
        Under NUTS: the leave-one-out `elpd`, of which the highest is best, `elpd_se`, `elpd_diff` (zero for
        the best, and else negative), `elpd_diff_se`, the stacking `weight` and `max_pareto_k`.
        With `reloo`: `elpd_refits`, and `max_pareto_k` is that of the rows which no refit has mended.
        With leave-future-out: `lfo`, `lfo_se`, `lfo_diff`, `lfo_diff_se` and `lfo_refits`.
        Last, whether the row is `reliable`, and the `error` of a fit that failed.
    best : dict
        The key that each of "aic", "bic", "elpd" and "lfo" chooses, of those that were computed.
    findings : tuple of str
    fits : dict
        By key, without those that failed.
    """

    table: pd.DataFrame
    best: dict[str, Key]
    findings: tuple[str, ...]
    fits: dict[Key, Fit]
    _files: frozenset[Path] = frozenset()  # in the directory: the fits that this comparison rests on

    def __repr__(self) -> str:
        shown = self.table.drop(columns="error").assign(**starred(self.table, self.best))
        return "\n".join(
            [shown.to_string(), "* the criterion's choice", *(f"- {line}" for line in self.findings)]
        )


def compare(
    data: Any,
    factors: Iterable[int] = FACTORS,
    *,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    method: str = "nuts",
    seed: int = 0,
    starts: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
    reloo: bool = False,
    lfo: bool = False,
    cores: int | None = None,
    executor: Executor | None = None,
    directory: str | Path | None = None,
    progress: bool = True,
    **model_options: Any,
) -> Comparison:
    """Fit each model with each number of factors, and set the criteria side by side.

    Each search also starts from the maximum below it, so that the likelihood does not fall as factors are
    added. Likelihoods of different data are refused, such as those of counts and of their logs.

    Parameters
    ----------
    data : Observations, DataFrame indexed by time, or DataArray
        Or a dict of fits by name, which are compared as they are.
    factors : iterable of int
        A network has one for each series, whatever the other models have.
    variants : dict, optional
        The options of each model by its name, which override the common ones, as in
        ``{"treated": {"events": table}, "untreated": {}}``.
    method : {"nuts", "mle"}
        "mle" is quick, and gives AIC and BIC alone.
    seed, starts, draws, tune, chains, target_accept, cores
        As for `OUSSM.sample`, with its defaults.
    reloo : bool
        Sample again without each row that is too influential for leave-one-out, up to 20 rows of a model.
    lfo : bool
        Add `leave_future_out` over the last quarter of the rows, which samples each model once more at least.
    executor : concurrent.futures.Executor, optional
        Runs the models' samplers side by side. By default they run here in turn, each on all cores.
    directory : path, optional
        Where each fit is saved as it finishes, and found again by the same call. Without an executor,
        so is each chain.
    progress : bool
        Report each fit on standard error.
    **model_options
        As for `OUSSM`: `subject`, `pooling`, `covariates`, `priors` and the rest. A list for `family`,
        `dynamics`, `outliers`, `initial`, `means` or `correlated_shocks` gives a model for each entry. Sets
        of `links` are compared as `variants`.

    Examples
    --------
    >>> import bayes_oussm as bo
    >>> truth = bo.Parameters(theta=[[0.3]], loadings=[[1.0], [0.5]], noise_var=0.2, mean=0.0)
    >>> bo.compare(bo.simulate(truth, range(300), seed=1), [1, 2], method="mle", progress=False).best["bic"]
    1
    """
    if method not in ("nuts", "mle"):
        raise InputError(
            f'method must be "nuts" or "mle", not {method!r}: AIC and BIC need the likelihood\'s maximum.'
        )
    given = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
    sampler = {name: value for name, value in given.items() if value is not None}
    refits = [name for name, asked in (("reloo", reloo), ("lfo", lfo)) if asked]
    if method == "mle" and (idle := [*sampler, *refits]):
        raise InputError(f'{idle[0]} belongs to NUTS, and would be ignored with method="mle".')
    check_executor(executor)
    seed = whole_number("seed", seed, least=0)
    if isinstance(data, Mapping) and any(isinstance(fit, Fit) for fit in data.values()):
        unused: dict[str, Any] = {
            "factors": None if factors is FACTORS else factors,
            "variants": variants,
            "starts": starts,
        }
        unused |= {"method": None if method == "nuts" else method} | sampler | model_options
        fits = candidates.made(data, [name for name, value in unused.items() if value is not None], refits)
        work = _Work({}, executor or "here", open_directory(directory), cores, progress, {})
        return _judged(fits, list(fits), work, refits, seed)

    asked = factors is not FACTORS
    if not isinstance(factors, Iterable) or not (factors := list(factors)):
        raise InputError("factors must list the numbers to compare, such as range(1, 5).")
    own = [model_options, *(variants.values() if isinstance(variants, Mapping) else ())]
    least = 1 - any(isinstance(x, Mapping) and bool(x.get("idiosyncratic")) for x in own)
    wanted = sorted({whole_number("factors", m, least=least, most=MAX_FACTORS) for m in factors})
    keys, models, errors = candidates.build(data, wanted, model_options, variants, factors_asked=asked)
    work = _Work(models, executor or "here", open_directory(directory), cores, progress, errors)
    search = {"seed": seed, "starts": starts}
    if method == "mle":
        fits = work.ladder("fit_mle", list(models), search)
    else:
        # Partial pooling has no maximum of the likelihood to start from. The other samplers repeat these
        # searches from the same seed and start, and so need not wait for each other.
        plain = [key for key in models if models[key].pooling != "partial"]
        maxima = work.ladder("fit_mle", [key for key in plain if key != siblings(key, plain)[-1]], search)
        fits = work.run("sample", {key: _below(maxima, key) for key in plain}, search | sampler)
        fits |= work.ladder("sample", [key for key in models if key not in plain], search | sampler)
    if not fits:
        raise InputError(errors[keys[0]])
    return _judged({key: fits[key] for key in keys if key in fits}, keys, work, refits, seed)


def _judged(fits: dict[Key, Fit], keys: list[Key], work: _Work, refits: list[str], seed: int) -> Comparison:
    """The table, with a row for each key, and what it says."""
    names = "aic", "bic", "aic_paper", "bic_paper"
    rows = {
        key: {"log_likelihood": fit.log_likelihood, "k": fit.model.n_parameters}
        | {name: getattr(fit, name) for name in names}
        for key, fit in fits.items()
    }
    errors = work.errors
    rough: dict[Key, tuple[int, float]] = {}
    parts = [rows]
    posteriors = {key: fit for key, fit in fits.items() if isinstance(fit, Posterior)}
    if len(posteriors) == len(fits):
        refitted = partial(work.refitted, seed) if "reloo" in refits else None
        parts.append(scores.leave_one_out(posteriors, rough, errors, work.cores, refitted))
    if "lfo" in refits:
        tasks = {key: {"post": fit, "seed": seed, "cores": work.cores} for key, fit in fits.items()}
        parts.append(scores.future(tasks, work.where, work.folder, errors, progress=work.progress))
    index = pd.Index(keys)
    index = index.set_names(["model", "factors"][-index.nlevels :])
    table = pd.concat([pd.DataFrame([part.get(key, {}) for key in keys], index) for part in parts], axis=1)
    doubtful = {key: doubts(key, fits, rough.get(key), "reloo" in refits) for key in fits}
    table["reliable"] = [key not in errors and not doubtful[key] for key in keys]
    table["error"] = pd.array([errors.get(key) for key in keys], dtype="str")
    for key, error in errors.items():
        log.warning(f"{label(key)} failed: {error}")
    best = choices(table)
    return Comparison(table, best, explain(table, best, doubtful, fits), fits, frozenset(work.files))


def _below(fits: dict[Key, Fit], key: Key) -> Fit | None:
    """The fit of the same model with the next fewer factors."""
    lower = [other for other in siblings(key, fits) if factors_of(other) < factors_of(key)]
    return fits[lower[-1]] if lower else None


def _fit(model: OUSSM, how: str, options: dict[str, Any]) -> Fit:
    return getattr(model, how)(**options)


@dataclass(frozen=True)
class _Work:
    """Where the fits of one comparison run and are kept."""

    models: dict[Key, OUSSM]
    where: Executor | str
    folder: Path | None
    cores: int | None
    progress: bool
    errors: dict[Key, str]
    files: set[Path] = field(default_factory=set)
    console: Console = field(default_factory=lambda: Console(stderr=True, highlight=False, markup=False))

    def refitted(self, seed: int, tasks: dict[Any, dict[str, Any]]) -> pd.DataFrame:
        tasks = {name: task | {"seed": seed, "cores": self.cores} for name, task in tasks.items()}
        return collect(refitted_term, tasks, self.where, self.folder, progress=self.progress)

    def ladder(self, how: str, keys: list[Key], options: dict[str, Any]) -> dict[Key, Fit]:
        """The fewest factors first, each fit starting from the last one of its model."""
        fits: dict[Key, Fit] = {}
        for m in sorted(set(map(factors_of, keys))):
            fits |= self.run(how, {key: _below(fits, key) for key in keys if factors_of(key) == m}, options)
        return fits

    def run(self, how: str, starts: dict[Key, Fit | None], options: dict[str, Any]) -> dict[Key, Fit]:
        """The fits that succeed, by the model's method `how`. Those saved earlier are loaded."""
        fits, paths, tasks = {}, {}, {}
        bar = {"progress": self.progress and self.where == "here"} if how == "sample" else {}
        for key, start in starts.items():
            self.errors.pop(key, None)
            model = self.models[key]
            if self.folder is not None:
                paths[key] = self.folder / f"{how}-{model.factors}-{fingerprint(model, start, options)}.nc"
                self.files.add(paths[key])
                with suppress(InputError):  # Not there yet, or damaged.
                    fits[key] = load(paths[key])
                    continue
            arguments: dict[str, Any] = options | bar | {"start": start, "cores": self.cores}
            if paths and how == "sample" and self.where == "here":  # Workers may not see the folder.
                arguments["directory"] = paths[key].with_suffix("")
            tasks[key] = {"model": model, "how": how, "options": arguments}
        with showing_progress(self.progress), closing(outcomes(_fit, tasks, self.where)) as finished:
            for key, (fit, error) in finished:
                if error is not None:
                    self.errors[key] = error
                    continue
                fits[key] = fit
                if paths:
                    with unless_unwritable():
                        fit.save(paths[key], overwrite=True)
                        shutil.rmtree(paths[key].with_suffix(""), ignore_errors=True)
                if self.progress:
                    done = "sampled" if how == "sample" else f"log-likelihood {fit.log_likelihood:.2f}"
                    self.console.print(f"{label(key)}: {done}")
        for key, fit in fits.items():  # A saved model has only descriptions of replaced priors.
            fit.model, fit.data = self.models[key], self.models[key].data
        return fits
