import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo

TRUTH = bo.Parameters([[0.6, 0.4], [-0.4, 0.2]], [[1.0, 0.3], [0.2, 0.8], [0.5, -0.5]], 0.1, 0.0)


@pytest.fixture(scope="session")
def frame():
    """Three series with names that mean something to a browser, a spreadsheet and Matplotlib."""
    times = np.random.default_rng(0).exponential(1.0, 170).cumsum()
    names = ["<script>alert(1)</script>", "=1+1", "$x_{1$"]
    frame = bo.simulate(TRUTH, times, seed=0, series=names).rename_axis("day")
    frame.iloc[5], frame.iloc[9, 1] = np.nan, np.nan
    return frame


@pytest.fixture(scope="session")
def fit(frame):
    return bo.OUSSM(frame.iloc[:150], 2).fit_mle(starts=4)


@pytest.fixture(scope="session")
def comparison(frame):
    return bo.compare(frame.iloc[:150], [1, 2], method="mle", starts=4, progress=False)


@pytest.fixture(scope="session")
def cohort():
    """A posterior with four subjects in two groups, a covariate, and dates in a time zone."""
    rng, parts = np.random.default_rng(1), []
    for k, speed in enumerate([1.0, 3.0, 1.0, 3.0]):
        days = pd.to_timedelta(rng.exponential(1.0, 30).cumsum().round(1), unit="D")
        truth = bo.Parameters([[0.2 * speed]], [[1.0], [0.5]], 0.1, 0.0)
        part = bo.simulate(truth, pd.Timestamp("2024-03-15", tz="Europe/Berlin") + days, rng)
        parts.append(part.assign(dose=rng.normal(size=30), who=f"s{k}", arm=["control", "treated"][k % 2]))
    model = bo.OUSSM(pd.concat(parts), 1, subject="who", group="arm", pooling="partial", covariates=["dose"])
    return model.sample(draws=100, tune=100, chains=2, starts=2, seed=1, progress=False)
