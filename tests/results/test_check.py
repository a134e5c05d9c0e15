import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.model.rows import Rows
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.checks.check import judge
from bayes_oussm.results.checks.innovations import Lags, innovations, step_scores
from bayes_oussm.results.known_parameters import as_point
from bayes_oussm.results.requests import request

THETA = [[0.5, 0.2], [-0.2, 0.1]]


def simulated(seed, p=3, n=300, missing=0.1):
    rng = np.random.default_rng(seed)
    loadings = np.vstack([[1.0, 0.2], [0.3, -0.6], 0.6 * rng.normal(size=(p - 2, 2))])
    truth = bo.Parameters(theta=THETA, loadings=loadings, noise_var=0.2, mean=0.0)
    data = bo.simulate(truth, np.cumsum(rng.exponential(1.0, n)), seed=rng)
    return data.mask(rng.random(data.shape) < missing), truth, rng


def verdicts(fit):
    """The tests alone, without the time that the tables take."""
    return judge(fit, request(fit.model))[1]["verdict"]


@pytest.mark.parametrize("noise_var", [[0.2, 0.1, 0.3], [0.0, 0.1, 0.3]])
def test_whitened_errors_and_step_scores_agree_with_dense_algebra(noise_var):
    data, truth, _ = simulated(0, n=14, missing=0.2)
    params, times = bo.Parameters(THETA, truth.loadings, noise_var, 0.3), data.index.to_numpy()
    values = data.to_numpy(copy=True)
    values[5] = np.nan
    # A second subject after the first must change nothing for either.
    rows = Rows.gaussian(np.tile(times, 2), np.repeat([0, 1], 14), np.vstack([values, values]))
    point = as_point(params, 2)
    errors = innovations(rows, point, np.zeros((28, 3)))
    centred = Rows.gaussian(rows.times, rows.subject, 0 * rows.values + 0.3)
    terms, tops = (StateSpace(each, point).beliefs(smoothing=False).terms for each in (rows, centred))
    np.testing.assert_allclose((errors.white**2).sum(1), 2 * (tops - terms), atol=1e-5)

    seen = ~np.isnan(values.ravel())
    inverse, y = np.linalg.inv(dense.data_cov(params, times)[np.ix_(seen, seen)]), values.ravel()[seen] - 0.3
    scores = step_scores(rows, point, errors).scores
    np.testing.assert_allclose(scores[:14], scores[14:], atol=1e-9)
    assert np.isnan(scores[[0, 5]]).all() and np.isfinite(scores).sum() > 80
    directions = np.vstack([np.eye(3), params.loadings.T])
    for t, k in np.argwhere(np.isfinite(scores[:14])):
        x = np.column_stack(
            [np.outer(np.arange(14) >= start, directions[k]).ravel()[seen] for start in (0, t)]
        )
        cov = np.linalg.inv(x.T @ inverse @ x)
        assert scores[t, k] == pytest.approx((cov @ x.T @ inverse @ y)[1] / np.sqrt(cov[1, 1]), abs=1e-5)


def test_lags_pair_rows_by_time_and_within_subjects():
    times, subject = np.array([0, 0, 1, 3, 3.2, 0, 2.0]), np.array([0, 0, 0, 0, 0, 1, 1])
    lags = Lags.of(Rows.gaussian(times, subject, np.empty((7, 0))), 1.0, 5)
    assert lags.lags.tolist() == [1, 2, 3]
    assert lags.own(np.ones((7, 1))).ravel().tolist() == [4, 3, 4]


@pytest.mark.parametrize(
    ("p", "n", "replicates"),
    [
        (2, 150, 40),
        pytest.param(2, 300, 600, marks=pytest.mark.slow),
        pytest.param(25, 200, 300, marks=pytest.mark.slow),
    ],
)
def test_well_specified_data_pass_about_95_percent_of_the_time(p, n, replicates):
    failed = 0
    for seed in range(replicates):
        data, truth, _ = simulated(1000 + seed, p, n)
        failed += (verdicts(bo.OUSSM(data, 2).fit_mle(starts=0, start=truth, cores=1)) == "failed").any()
    print(f"p = {p}: {failed} of {replicates} failed")
    assert stats.binom.ppf(0.001, replicates, 0.025) <= failed <= stats.binom.ppf(0.999, replicates, 0.05)


def outlier(data, rng):
    data.iloc[150, 1] = data.iloc[140:160, 1].mean() + 6
    return data


FAULTS = {
    "outliers": outlier,
    "heavy_tails": lambda data, rng: data + 0.7 * rng.standard_t(3, data.shape),
    "level_shift": lambda data, rng: data + np.outer(np.arange(len(data)) >= 180, [3, 0, 0]),
    "skew": lambda data, rng: data + rng.exponential(1.0, data.shape),
    "changing_spread": lambda data, rng: (
        data + rng.normal(size=data.shape) * (np.arange(len(data)) >= 150)[:, None]
    ),
    "autocorrelation": lambda data, rng: data,
}


@pytest.mark.parametrize("test", FAULTS)
@pytest.mark.parametrize("replicates", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_a_planted_fault_is_flagged_by_its_own_test(test, replicates):
    found = []
    for seed in range(replicates):
        data, _, rng = simulated(seed)
        model = bo.OUSSM(FAULTS[test](data, rng), 1 if test == "autocorrelation" else 2)
        found.append(verdicts(model.fit_mle(starts=3, cores=1)) == "failed")
    found = pd.DataFrame(found)
    print(f"{test}: check fails {found.any(axis=1).sum()}, of {replicates}; {found.sum().to_dict()}")
    assert found[test].sum() >= stats.binom.ppf(0.01, replicates, 0.9)


def test_an_outlier_is_named_with_its_date_and_series():
    data, _, rng = simulated(0)
    data = outlier(data, rng).set_axis(pd.date_range("2020-01-01", periods=300, tz="Australia/Hobart"))
    result = bo.OUSSM(data, 2).fit_mle(starts=3).check(robustness=False)
    first = result.outliers.iloc[0]
    assert (first["time"], first["series"], first["flagged"]) == (data.index[150], "y2", True)
    assert not result.passed and "2020-05-30" in result.findings[0] and result.findings[0] in str(result)
    assert len(result.outliers) == data.notna().any(axis=1).sum()
    assert np.array_equal(np.isnan(result.one_step["residual"]), data.isna())


def test_units_and_the_order_of_columns_do_not_matter():
    data, truth, _ = simulated(1)
    other = (data * [1000, 1, 0.01]).iloc[:, ::-1].set_axis(data.index * 24)
    start = bo.Parameters(
        truth.theta / 24, (truth.loadings.T * [1000, 1, 0.01]).T[::-1] / 24**0.5, [2e-5, 0.2, 2e5], 0
    )
    first, second = (
        bo.OUSSM(x, 2).fit_mle(starts=0, start=s).check(robustness=False)
        for x, s in ((data, truth), (other, start))
    )
    np.testing.assert_allclose(first.tests["p_value"], second.tests["p_value"], atol=2e-3)


def test_a_positive_lag_means_that_the_series_leads():
    truth = bo.Parameters([[0.3, 0.6], [-0.6, 0.3]], np.eye(2), 0.05, 0)
    times = 2.0 * np.arange(2000)
    result = (
        bo.OUSSM(bo.simulate(truth, times, seed=0, series=["cause", "effect"]), 2)
        .fit_mle(starts=4)
        .check(robustness=False)
    )
    table = result.cross_correlation.set_index(["series", "other", "lag"]).sort_index()
    cov = dense.data_cov(truth, np.array([0.0, 2.0]))
    assert cov[0, 3] > 0 > cov[2, 1]
    for pair, (i, j) in {("cause", "effect", 2): (0, 3), ("cause", "effect", -2): (2, 1)}.items():
        row = table.loc[pair]
        spread = (row["upper"] - row["lower"]) / 4
        assert (
            np.abs(row[["empirical", "model"]] - cov[i, j] / np.sqrt(cov[i, i] * cov[j, j])).max()
            < 4 * spread
        )
    assert table.loc[("effect", "cause", -2)].equals(table.loc[("cause", "effect", 2)])
    residual, own = result.one_step["residual"].values[:, 0], result.autocorrelation.iloc[1]
    assert (own["series"], own["lag"], own["pairs"]) == ("cause", 4, 1998)
    assert own["correlation"] == pytest.approx(np.corrcoef(residual[:-2], residual[2:])[0, 1], abs=1e-3)
    assert set(result.predictive["statistic"]) == {"variance", "skew", "cross_correlation"}


# With the lesser noise, the subject's spread is borderline once its outliers are set aside.
@pytest.mark.lengthy
@pytest.mark.parametrize(("noise", "failing"), [(1.5, "outliers"), (2.5, "changing_spread")])
def test_a_posterior_is_checked_subject_by_subject(noise, failing):
    frames = {
        who: simulated(seed, p=2, n=n)[0]
        for seed, (who, n) in enumerate({"a": 150, "b": 150, "c": 40, "d": 1}.items())
    }
    frames["c"] += noise * np.random.default_rng(0).normal(size=(40, 2))
    data = pd.concat([frame.assign(who=who) for who, frame in frames.items()])
    # Shared dynamics: with a speed of its own, a noisier subject can pass for a faster one.
    model = bo.OUSSM(data, 2, subject="who", trend=True)
    post = model.sample(draws=100, tune=150, chains=2, starts=2, seed=0, progress=False)
    whole, noisy, single = post.check(robustness=False), post.check(subject="c"), post.check(subject="d")
    assert not whole.passed and "in subject c, the residuals of" in str(whole)
    assert noisy.tests.loc[failing, "verdict"] == "failed" and set(noisy.outliers["subject"]) == {"c"}
    assert (single.tests["verdict"] == "untested").sum() == 7 and "too few values" in str(single)
    with pytest.raises(bo.InputError, match="no subject"):
        post.check(subject="e")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "days", "among"), [("proteobacteria", {367, 234}, 2), ("bacteroidetes", {51, 168, 234, 367}, 7)]
)
def test_the_mislabelled_samples_are_found(shared, name, days, among):
    data = pd.read_csv(shared / "paper" / f"{name}.csv", index_col="day").iloc[:303]
    result = bo.OUSSM(data, 4).fit_mle().check(robustness=False)
    print(result, result.outliers.head(8), sep="\n")
    assert not result.passed and days <= set(result.outliers["time"][:among])
