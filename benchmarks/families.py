"""A Poisson value and gradient beside glmmTMB's and GPBoost's, and its growth with the rows.

It needs R with glmmTMB, and the polio counts in ``../shared/data/published``.
"""

import subprocess
import timeit
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.kalman import general
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.known_parameters import as_point
from benchmarks.workloads import uneven, workload

POLIO = Path(__file__).parents[2] / "shared" / "data" / "published" / "polio.csv"
# Every contestant moves a little between calls, as in a search, so that none can reuse its last answer.
CALLS, STEP = 50, 0.01
GLMMTMB = f"""
suppressMessages(library(glmmTMB))
d <- read.csv("{POLIO}"); d$y <- d[[2]]; d$when <- numFactor(d$t); d$all <- 1
fit <- glmmTMB(y ~ trend + cos12 + sin12 + cos6 + sin6 + FORM, family = poisson, data = d)
best <- fit$fit$par; xs <- replicate({CALLS}, best + rnorm(length(best), 0, {STEP}), simplify = FALSE)
once <- function() system.time(for (x in xs) {{ fit$obj$fn(x); fit$obj$gr(x) }})[["elapsed"]] / {CALLS}
cat(min(replicate(5, once())), logLik(fit))
"""


def seconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=7))


def ours(frame: pd.DataFrame) -> tuple[float, float]:
    model = bo.OUSSM(frame, 1, family="poisson", covariates=list(frame.columns[1:]), fixed={"noise_sd": 0})
    fit, space = model.fit_mle(), LikelihoodSpace(model.specification)
    xs = space.encode(fit.best_point) + np.random.default_rng(0).normal(0, STEP, (CALLS, space.size))
    return seconds(lambda: [space.density(x) for x in xs]) / CALLS, fit.log_likelihood


def glmmtmb(form: str) -> tuple[float, float]:
    script = GLMMTMB.replace("FORM", f"{form}(when + 0 | all)")
    done = subprocess.run(["Rscript", "-"], input=script, check=True, capture_output=True, text=True)
    time, height = map(float, done.stdout.split())
    return time, height


def gpboost(frame: pd.DataFrame) -> tuple[float, float]:
    """The value alone, which is all that it offers. One neighbour is exact for this process."""
    import gpboost

    y, terms = frame.iloc[:, 0].to_numpy(float), np.c_[np.ones(len(frame)), frame.iloc[:, 1:]]
    model = gpboost.GPModel(
        gp_coords=frame.index.to_numpy(float),
        cov_function="exponential",
        likelihood="poisson",
        gp_approx="vecchia",
        num_neighbors=1,
        vecchia_ordering="none",
        matrix_inversion_method="cholesky",
    )
    model.fit(y, terms)
    height, mean = -model.get_current_neg_log_likelihood(), terms @ np.ravel(model.get_coef())
    xs = np.ravel(model.get_cov_pars()) * np.random.default_rng(0).lognormal(0, STEP, (CALLS, 2))
    return seconds(lambda: [model.neg_log_likelihood(x, y, mean) for x in xs]) / CALLS, height


def growth(n: int) -> dict[str, float]:
    """Two series of counts and two factors, where every gap differs."""
    params, times, values = workload(uneven(n), 2, 2)
    counts = pd.DataFrame(np.random.default_rng(0).poisson(np.exp(values)), times, ["a", "b"])
    rows = bo.OUSSM(counts, 2, family="poisson").rows
    system = StateSpace(rows, as_point(params)).system
    time = seconds(lambda: general.value_and_gradient(system, rows.cells, rows.method))
    tracemalloc.start()
    general.value_and_gradient(system, rows.cells, rows.method)
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "seconds": time,
        "ns_per_cell": 1e9 * time / counts.size,
        "bytes_per_cell": allocated / counts.size,
    }


def run() -> pd.DataFrame:
    frame = pd.read_csv(POLIO, index_col="t")
    found = {
        "ours": ours(frame),
        "glmmTMB, ou": glmmtmb("ou"),
        "glmmTMB, ar1": glmmtmb("ar1"),
        "GPBoost, value only": gpboost(frame),
    }
    peers = pd.DataFrame(found, index=["seconds", "log_likelihood"]).T
    sizes = pd.DataFrame({f"{n} rows": growth(n) for n in (10**3, 10**4, 10**5)}).T
    return pd.concat([peers.assign(ratio=peers["seconds"] / peers["seconds"]["ours"]), sizes])
