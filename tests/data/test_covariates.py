import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_oussm as bo
from bayes_oussm import InputError
from bayes_oussm.data.describe import cycle_warnings
from bayes_oussm.data.observations import as_observations
from bayes_oussm.results.plans import covariates_at

ASKED = pd.Index([120.0, 110.0, 115.0])
X = pd.Series([0.0, 5.0, 10.0], pd.Index([110.0, 115.0, 120.0], name="time"), name="x")


def noise(n, columns="ab", index=None):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n, len(columns))), index, list(columns))


DATA = as_observations(noise(9, "axz").rename_axis("day"), covariates=["x", "z"])


@pytest.mark.parametrize(
    "given",
    [
        X,
        X.to_frame(),
        {"x": X},
        {"x": X.to_dict()},
        {"x": xr.DataArray(X)},
        {"x": X.set_axis([110, 115, 120])},
        {"x": X.set_axis(pd.Index(24 * X.index, name="hour"))},
        X.reset_index(),
        X.rename_axis("Day").reset_index().iloc[::-1],
        X.reset_index().to_dict("list"),
        {"x": [10, 0, 5]},
        {"x": pd.Series([10, 0, 5], [7, 8, 9])},
        pd.DataFrame({"x": [10, 0, 5]}),
    ],
)
def test_covariates_go_by_their_own_times_or_else_in_order(given):
    assert covariates_at(DATA, given, ASKED, {0: None})["x"].tolist() == [10, 0, 5]


def test_a_column_of_dates_and_one_of_subjects_are_matched():
    dates = pd.date_range("2024", periods=4)
    data = as_observations(noise(4, "ax", dates).assign(who=list("ppqq")), subject="who", covariates=["x"])
    given = pd.DataFrame({"when": dates[[0, 1, 0, 1]], "who": list("qqpp"), "x": [1, 2, 3, 4]})
    assert covariates_at(data, given, dates[[1, 0]], {0: "p", 1: "q"})["x"].tolist() == [4, 3, 2, 1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": [1, 2, 3], "z": [1, 2]}, "'z' has 2 values for 3 times"),
        ({"x": 1, "z": np.ones(4)}, "'z' has 4 values for 3 times"),
        ({"x": X.loc[:115], "z": 1}, "no row for the time 120"),
        ({"x": np.ones((3, 2))}, "'x' must be one column"),
        (3, "DataFrame or a dict"),
    ],
)
def test_covariates_that_do_not_fit_the_times_are_named(given, message):
    with pytest.raises(InputError, match=message):
        covariates_at(DATA, given, ASKED, {0: None})


@pytest.mark.parametrize("levels", [[0.0, 0.5, 1.0], ["0.0", "0.50", "1e0"]])
def test_numbered_categories_are_found_by_their_value(levels):
    frame = noise(6).assign(dose=pd.Categorical(2 * levels))
    data = as_observations(frame, covariates=["dose"])
    own = data.covariates["dose"][:3].tolist()
    assert covariates_at(data, {"dose": [0, 0.5, 1.0]}, ASKED, {0: None})["dose"].tolist() == own
    assert data.conform(noise(3).assign(dose=[0, 0.5, 1])).covariates["dose"].tolist() == own


def test_a_daily_cycle_across_summer_time_brings_a_warning(tmp_path):
    spring = noise(99, index=pd.date_range("2024-03-29", periods=99, freq="h", tz="Europe/Berlin"))
    spring.to_csv(tmp_path / "spring.csv", index_label="time")
    assert "summer time" in cycle_warnings(as_observations(spring), [1.0])[0]
    assert "summer time" in cycle_warnings(bo.read(tmp_path / "spring.csv", time_unit="hour"), [12.0])[0]
    assert not cycle_warnings(as_observations(spring), [365.25])
    assert not cycle_warnings(as_observations(spring[:20]), [1.0])
    assert not cycle_warnings(as_observations(spring.tz_localize(None)), [1.0])


@pytest.mark.parametrize(
    ("third", "factors", "message"),
    [
        (lambda x: 1.8 * x.a + 32, 1, "'c' is a linear copy of 'a'"),
        (lambda x: -x.b.astype("float32").where(x.a > -1), 1, "'c' is a linear copy of 'b'"),
        (lambda x: x.a + x.b, 2, "'c' is a linear combination of 'a' and 'b'"),
    ],
)
def test_a_series_that_others_determine_is_refused(third, factors, message):
    with pytest.raises(InputError, match=message):
        bo.OUSSM(noise(3000).assign(c=third), factors)


def test_a_close_series_and_a_sum_that_the_factors_cannot_follow_are_accepted():
    assert bo.OUSSM(noise(60).assign(c=lambda x: x.a.round(2)), 2).data.series == ("a", "b", "c")
    assert bo.OUSSM(noise(60).assign(c=lambda x: x.a + x.b), 1).data.series == ("a", "b", "c")


@pytest.mark.parametrize("seed", [-1, 1.5])
def test_a_bad_seed_is_named(seed):
    truth = bo.Parameters(theta=[[0.3]], loadings=[[1.0]], noise_var=0.2, mean=0.0)
    with pytest.raises(InputError, match="seed must be"):
        bo.simulate(truth, [0, 1], seed=seed)
