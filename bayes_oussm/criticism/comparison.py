"""How many factors: the criteria of a range of models in one table."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rich.console import Console

from bayes_oussm.batch.fingerprint import fingerprint
from bayes_oussm.batch.runner import check_executor, collect, describe, open_directory, outcomes
from bayes_oussm.criticism.future import leave_future_out
from bayes_oussm.criticism.verdicts import choices, doubts, explain
from bayes_oussm.data.limits import MAX_FACTORS
from bayes_oussm.errors import InputError, whole_number
from bayes_oussm.loading import load
from bayes_oussm.oussm import OUSSM
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.posterior import Posterior

log = logging.getLogger("bayes_oussm")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Models of one set of data with different numbers of factors.

    Attributes
    ----------
    table : DataFrame indexed by factors
        `log_likelihood`, `k`, and `aic`, `bic`, `aic_paper` and `bic_paper`, of which the lowest is best.
        Under NUTS: the leave-one-out `elpd`, of which the highest is best, `elpd_se`, `elpd_diff` (zero for
        the best, and else negative), `elpd_diff_se`, the stacking `weight` and `max_pareto_k`.
        With leave-future-out: `lfo`, `lfo_se`, `lfo_diff`, `lfo_diff_se` and `lfo_refits`.
        Last, whether the row is `reliable`, and the `error` of a fit that failed.
    best : dict
        The factors that each of "aic", "bic", "elpd" and "lfo" chooses, of those that were computed.
    findings : tuple of str
    fits : dict
        By factors, without those that failed.
    """

    table: pd.DataFrame
    best: dict[str, int]
    findings: tuple[str, ...]
    fits: dict[int, Fit]

    def __repr__(self) -> str:
        shown = self.table.drop(columns="error").astype(object)
        for name in shown.columns.drop("reliable"):
            digits = {"k": 0, "lfo_refits": 0, "weight": 2, "max_pareto_k": 2}.get(name, 1)
            chosen = self.best.get(name.removesuffix("_paper"))
            shown[name] = [
                "-" if pd.isna(value) else f"{'*' * (m == chosen)}{value:.{digits}f}"
                for m, value in shown[name].items()
            ]
        return "\n".join(
            [shown.to_string(), "* the criterion's choice", *(f"- {line}" for line in self.findings)]
        )


def compare(
    data: Any,
    factors: Iterable[int] = range(1, 5),
    *,
    method: str = "nuts",
    seed: int = 0,
    starts: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
    lfo: bool = False,
    cores: int | None = None,
    executor: Executor | None = None,
    directory: str | Path | None = None,
    progress: bool = True,
    **model_options: Any,
) -> Comparison:
    """Fit each number of factors, and set the criteria side by side.

    Each search also starts from the maximum below it, so that the likelihood does not fall as factors are
    added.

    Parameters
    ----------
    data : Observations, DataFrame indexed by time, or DataArray
    factors : iterable of int
    method : {"nuts", "mle"}
        "mle" is quick, and gives AIC and BIC alone.
    seed, starts, draws, tune, chains, target_accept, cores
        As for `OUSSM.sample`, with its defaults.
    lfo : bool
        Add `leave_future_out` over the last quarter of the rows, which samples each model once more at least.
    executor : concurrent.futures.Executor, optional
        Runs the models' samplers side by side. By default they run here in turn, each on all cores.
    directory : path, optional
        Where each fit is saved as it finishes, and found again by the same call.
    progress : bool
        Report each fit on standard error.
    **model_options
        As for `OUSSM`: `subject`, `pooling`, `covariates`, `priors` and the rest.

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
    if method == "mle" and (sampler or lfo):
        raise InputError(
            f'{next(iter(sampler), "lfo")} belongs to NUTS, and would be ignored with method="mle".'
        )
    if not isinstance(factors, Iterable) or not (factors := list(factors)):
        raise InputError("factors must list the numbers to compare, such as range(1, 5).")
    wanted = sorted({whole_number("factors", m, most=MAX_FACTORS) for m in factors})
    check_executor(executor)
    search = {"seed": whole_number("seed", seed, least=0), "starts": starts}
    models, errors = _models(data, wanted, model_options)
    work = _Work(models, executor or "here", open_directory(directory), cores, progress, errors)

    if method == "mle":
        fits = work.ladder("fit_mle", list(models), search)
    elif model_options.get("pooling") == "partial":  # It has no maximum of the likelihood to start from.
        fits = work.ladder("sample", list(models), search | sampler)
    else:
        # The samplers repeat these searches from the same seed and start, and so need not wait for each
        # other.
        maxima = work.ladder("fit_mle", list(models)[:-1], search)
        fits = work.run("sample", {m: _below(maxima, m) for m in models}, search | sampler)
    if not fits:
        raise InputError(errors[wanted[0]])

    names = "aic", "bic", "aic_paper", "bic_paper"
    rows = {
        m: {"log_likelihood": fit.log_likelihood, "k": fit.model.n_parameters}
        | {name: getattr(fit, name) for name in names}
        for m, fit in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(pd.Index(wanted, name="factors"))
    rough: dict[int, tuple[int, float]] = {}
    if method == "nuts":
        table = table.join(_leave_one_out(fits, rough, errors))
    if lfo:
        table = table.join(_leave_future_out(fits, seed, work))
    doubtful = {m: doubts(fit, rough.get(m), table["log_likelihood"]) for m, fit in fits.items()}
    table["reliable"] = [m not in errors and not doubtful[m] for m in wanted]
    table["error"] = pd.array([errors.get(m) for m in wanted], dtype="str")
    for m, error in errors.items():
        log.warning(f"m = {m} failed: {error}")
    best = choices(table)
    return Comparison(table, best, explain(table, best, doubtful, fits), dict(sorted(fits.items())))


def _models(data: Any, wanted: list[int], options: dict[str, Any]) -> tuple[dict[int, OUSSM], dict[int, str]]:
    """The models, and why any cannot be built. If none can, the fault lies with the input."""
    models, errors, priors = {}, {}, options.get("priors")
    others = {name: value for name, value in options.items() if name != "priors"}
    for m in wanted:
        own = priors
        if m == 1 and len(wanted) > 1 and isinstance(priors, Mapping):
            own = {name: prior for name, prior in priors.items() if name != "theta_antisymmetric"}
        try:
            models[m] = OUSSM(data, m, priors=own, **others)
        except InputError as error:
            errors[m] = str(error)
    if not models:
        raise InputError(errors[wanted[0]])
    return models, errors


def _below(fits: dict[int, Fit], m: int) -> Fit | None:
    return fits.get(max((lower for lower in fits if lower < m), default=0))


def _fit(model: OUSSM, how: str, options: dict[str, Any]) -> Fit:
    return getattr(model, how)(**options)


@dataclass(frozen=True)
class _Work:
    """Where the fits of one comparison run and are kept."""

    models: dict[int, OUSSM]
    where: Executor | str
    folder: Path | None
    cores: int | None
    progress: bool
    errors: dict[int, str]
    console: Console = field(default_factory=lambda: Console(stderr=True, highlight=False))

    def ladder(self, how: str, factors: list[int], options: dict[str, Any]) -> dict[int, Fit]:
        """One fit after another, each starting from the last."""
        fits: dict[int, Fit] = {}
        for m in factors:
            fits |= self.run(how, {m: _below(fits, m)}, options)
        return fits

    def run(self, how: str, starts: dict[int, Fit | None], options: dict[str, Any]) -> dict[int, Fit]:
        """The fits that succeed, by the model's method `how`. Those saved earlier are loaded."""
        fits, paths, tasks = {}, {}, {}
        bar = {"progress": self.progress and self.where == "here"} if how == "sample" else {}
        for m, start in starts.items():
            self.errors.pop(m, None)
            if self.folder is not None:
                paths[m] = self.folder / f"{how}-{m}-{fingerprint(self.models[m], start, options)}.nc"
                with suppress(InputError):  # Not there yet, or damaged.
                    fits[m] = load(paths[m])
                    continue
            arguments = options | bar | {"start": start, "cores": self.cores}
            tasks[m] = {"model": self.models[m], "how": how, "options": arguments}
        with closing(outcomes(_fit, tasks, self.where)) as finished:
            for m, (fit, error) in finished:
                if error is not None:
                    self.errors[m] = error
                    continue
                fits[m] = fit
                if paths:
                    fit.save(paths[m], overwrite=True)
                if self.progress:
                    done = "sampled" if how == "sample" else f"log-likelihood {fit.log_likelihood:.2f}"
                    self.console.print(f"m = {m}: {done}")
        for m, fit in fits.items():  # A saved model has only descriptions of replaced priors.
            fit.model, fit.data = self.models[m], self.models[m].data
        return dict(sorted(fits.items()))


def _leave_one_out(
    fits: dict[int, Fit], rough: dict[int, tuple[int, float]], errors: dict[int, str]
) -> pd.DataFrame:
    """ArviZ's columns. `rough` receives how many rows have too high a Pareto k, and that limit."""
    import arviz as az

    results = {}
    with warnings.catch_warnings(action="ignore"):  # The findings say the same.
        for m, fit in fits.items():
            try:
                results[m] = loo = az.loo(fit.idata, pointwise=True)
            except ValueError as error:
                errors[m] = f"Leave-one-out failed, so take more draws. {describe(error)}"
                continue
            rough[m] = int((~(loo.pareto_k <= loo.good_k)).sum()), float(loo.good_k)
        weights = dict.fromkeys(results, 1.0)
        if len(results) > 1:
            weights = az.compare({str(m): loo for m, loo in results.items()}, round_to="none")[
                "weight"
            ].rename(int)
    table = _differences("elpd", {m: loo.elpd_i.to_numpy() for m, loo in results.items()})
    highest = {m: float(loo.pareto_k.fillna(np.inf).max()) for m, loo in results.items()}
    return table.assign(weight=pd.Series(weights, dtype=float), max_pareto_k=pd.Series(highest, dtype=float))


def _future_terms(post: Posterior, seed: int, cores: int | None) -> dict[str, Any]:
    result = leave_future_out(post, seed=seed, cores=cores)
    return {"terms": result.elpd_i.to_numpy(), "refits": result.n_refits}


def _leave_future_out(fits: dict[int, Fit], seed: int, work: _Work) -> pd.DataFrame:
    tasks = {m: {"post": fit, "seed": seed, "cores": work.cores} for m, fit in fits.items()}
    runs = collect(_future_terms, tasks, work.where, work.folder, progress=work.progress)
    work.errors.update(
        {m: f"Leave-future-out failed. {error}" for m, error in runs["error"].dropna().items()}
    )
    done = runs[runs["error"].isna()].reindex(columns=["terms", "refits"])
    return _differences("lfo", {m: np.array(terms) for m, terms in done["terms"].items()}).assign(
        lfo_refits=done["refits"]
    )


def _differences(name: str, terms: dict[int, np.ndarray]) -> pd.DataFrame:
    """Each model's sum of terms and its difference from the best, with standard errors as in ArviZ."""
    best = max(terms.values(), key=np.sum, default=np.empty(0))
    rows = [
        [
            own.sum(),
            np.sqrt(len(own) * own.var(ddof=1)),
            (own - best).sum(),
            np.sqrt(len(own) * (own - best).var()),
        ]
        for own in terms.values()
    ]
    columns = [name, f"{name}_se", f"{name}_diff", f"{name}_diff_se"]
    return pd.DataFrame(rows, index=list(terms), columns=columns, dtype=float)
