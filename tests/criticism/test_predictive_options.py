"""The prior predictive and leave-future-out under the model's options."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayes_oussm as bo
from bayes_oussm.data.observations import as_observations
from bayes_oussm.model.state_space import StateSpace

ONE = bo.Parameters(theta=[[0.15]], loadings=[[0.6], [0.4]], noise_var=0.05, mean=1.0)
SCALES = {"series_mean": 1, "series_sd": 1, "rate_range": (0.05, 2)}
QUICK = {"starts": 2, "draws": 400, "tune": 200, "chains": 2, "cores": 1, "progress": False}
DRUG = pd.DataFrame({"name": ["drug"], "start": [27.5]})


def cohort(subjects, n=30):
    frames = [bo.simulate(ONE, range(n), seed=k).assign(who=f"s{k}") for k in range(subjects)]
    return pd.concat(frames)


@pytest.mark.lengthy
def test_the_prior_predictive_follows_every_option():
    rng, frame = np.random.default_rng(0), cohort(3)
    frame = frame.assign(hits=rng.binomial(9, 0.5, 90), trials=9, heat=rng.normal(size=90))
    model = bo.OUSSM(
        frame,
        2,
        family={"y1": "student_t", "hits": "binomial"},
        exposure="trials",
        known_sd={"y2": 3.0},
        fixed={"noise_sd": {"y2": 0}, "outlier_probability": 1e-9},
        outliers=True,
        dynamics="stable",
        initial="free",
        events=DRUG,
        inputs=["heat"],
        subject="who",
        means="pooled",
        pooling="partial",
    )
    drawn = bo.prior_predictive(model, draws=50, seed=0)
    assert {"df", "effects", "initial_cov", "mean_sd", "amplitude", "noise_scale"} <= set(drawn)
    assert set(np.unique(drawn["observation"].sel(series="hits"))) == set(range(10))
    noise = (drawn["observation"] - drawn["signal"]).sel(series="y2") / 3
    assert abs(noise.var() - 1) < 4 * np.sqrt(2 / noise.size)


@pytest.mark.parametrize(
    "kind",
    [pytest.param("censored", marks=pytest.mark.lengthy), pytest.param("counts", marks=pytest.mark.slow)],
)
def test_leave_future_out_sums_to_the_density_of_the_last_rows_given_the_first(kind):
    data = as_observations(cohort(2), subject="who")
    options = {"events": DRUG, "priors": SCALES}
    if kind == "censored":
        below = data.values < 1.0
        data = replace(data, values=np.maximum(data.values, 1.0), censored=-below.astype(np.int8))
        options["events"] = DRUG.assign(start=10.5)
    else:  # The event comes after the rows of the first refit.
        data = replace(data, values=1.0 * np.random.default_rng(0).poisson(np.exp(data.values)))
        options["family"] = "poisson"
    post = bo.OUSSM(data, 1, **options).sample(seed=0, **QUICK)
    result = bo.leave_future_out(post, holdout=0.1, cores=1)

    early = post.model.variant(data=data.split(0.1)[0]).sample(seed=1, **QUICK | {"draws": 2000})
    whole = [StateSpace(post.model.rows, early.points.at(j)).log_likelihood() for j in range(4000)]
    terms = whole - early.idata["sample_stats"]["joint_log_likelihood"].to_numpy().ravel()
    exact, density = logsumexp(terms) - np.log(4000), np.exp(terms - terms.max())
    error = density.std() / density.mean() * np.sqrt(1 / 200 + 1 / 1000)  # a quarter of the draws count
    print(result.elpd, exact, error)
    assert len(result.elpd_i) == 6 and abs(result.elpd - exact) < 4 * error < 2
