import datetime as dt

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bayes_oussm import InputError, Observations, transforms
from bayes_oussm.data.observations import as_observations
from bayes_oussm.data.storage import from_dataset, to_dataset

DATES = pd.to_datetime(["2024-03-01", "2024-03-03", "2024-03-10"])


def series(index):
    return pd.Series([1.0, 2.0, 4.0], index=index, name="a")


@pytest.fixture
def cohort():
    return pd.DataFrame(
        {
            "a/é x": [1.0, 2, 3, 4, 5],
            "b": [5.0, np.nan, 3, 2, 1],
            "who": [10, 2, 10, 2, 10],
            "arm": ["drug", "none", "drug", "none", "drug"],
            "dose": [1, 2, 3, 4, 5],
            "diet": ["x", "y", "y", "x", "x"],
        },
        index=[3.0, 1, 0, 0, 3],
    )


ROLES = {"subject": "who", "group": "arm", "covariates": ["dose", "diet"]}


@pytest.mark.parametrize(
    "index",
    [
        [0, 2, 9],
        ["0", "2", "9"],
        DATES,
        DATES.as_unit("s"),
        DATES.tz_localize("Asia/Tokyo"),
        DATES.to_period("D"),
        DATES - DATES[0],
        list(DATES.date),
        list(DATES.strftime("%Y-%m-%d")),
    ],
)
def test_every_kind_of_index_gives_the_same_times(index):
    data = as_observations(series(index))
    assert data.times.tolist() == [0, 2, 9]
    assert data.to_index(data.times).equals(data.index)


def test_rows_are_sorted_by_subject_then_time_and_replicates_keep_their_order(cohort):
    data = as_observations(cohort, **ROLES)
    assert data.subjects == ("2", "10")
    assert data.times.tolist() == [0, 1, 0, 3, 3]
    assert data.values[:, 0].tolist() == data.covariates["dose"].tolist() == [4, 2, 3, 1, 5]
    assert data.covariates["dose"].dtype == float
    assert data.group.tolist() == ["none"] * 2 + ["drug"] * 3


def test_single_rows_and_empty_or_constant_series_are_kept():
    assert as_observations(pd.DataFrame({"a": [1.0], "b": [None]})).values.shape == (1, 2)


def test_the_callers_arrays_are_not_shared():
    values, times = np.ones((3, 1)), np.arange(3.0)
    data = as_observations(pd.DataFrame(values, index=pd.Index(times, copy=False), copy=False))
    values[:], times[:] = 7, 7
    assert data.values.flags.c_contiguous and (data.values == 1).all() and data.times.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": [1, 2, "oops", 4, 5]}, "'b', row 3 .*'oops' is not a number"),
        ({"b": [1, -np.inf, 3, 4, 5]}, "'b', row 2 .*infinite"),
        ({"dose": [1, 2, 3, None, 5]}, "'dose', row 4 .*covariate is missing"),
        ({"diet": ["x", None, "y", "x", "x"]}, "'diet', row 2 .*covariate is missing"),
        ({"who": [1, 2, None, 2, 1]}, "'who', row 3 .*subject is missing"),
        ({"arm": list("ababb")}, "'arm', row 5 .*'10' is in the group 'b'"),
    ],
)
def test_a_bad_cell_is_named(cohort, change, message):
    with pytest.raises(InputError, match=message):
        as_observations(cohort.assign(**change), **ROLES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (series([0, np.nan, 2]), "time in row 2 is missing"),
        (series(["01/02/2024", "02/02/2024", "03/02/2024"]), "2024-01-31"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "'a' comes 2 times"),
        (pd.DataFrame({"day": [0, 5], "a": [1, 2]}), "set_index"),
        (np.ones((3, 2)), "not ndarray"),
        (Observations(pd.Index([0.0]), np.ones((2, 1)), ("a",)), "shape"),
        (Observations(pd.Index([0.0]), np.full((1, 1), np.inf), ("a",)), "infinite"),
    ],
)
def test_bad_tables_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        as_observations(data)


def test_observations_built_by_hand_are_sorted():
    data = as_observations(Observations(pd.Index([2, 1]), np.array([[1], [2]]), ("a",)))
    assert data.values.tolist() == [[2.0], [1.0]]
    assert as_observations(data) is data


def test_options_are_honoured_on_observations_or_refused(cohort):
    data = as_observations(cohort, **ROLES)
    moved = as_observations(data, covariates=["a/é x"], subject="who")
    assert moved.series == ("b",) and list(moved.covariates) == ["dose", "diet", "a/é x"]
    for options in ({"subject": "diet"}, {"covariates": ["nope"]}, {"time_unit": "fortnight"}):
        with pytest.raises(InputError):
            as_observations(data, **options)
    with pytest.raises(InputError, match="went through the transform"):
        as_observations(transforms.log(data), covariates=["b"])


def test_numbers_in_a_known_unit_are_converted_and_others_only_named():
    assert as_observations(series(pd.Index([0, 7, 14], name="day")), time_unit="weeks").times.tolist() == [
        0,
        1,
        2,
    ]
    assert as_observations(series([0, 7, 14]), time_unit="week").times.tolist() == [0, 7, 14]


def test_asked_times_keep_their_zone_and_order():
    data = as_observations(series(DATES.tz_localize("UTC")))
    asked = data.as_index(["2024-03-03T09:00+09:00", "2024-03-01T21:00+09:00"])
    assert asked[0].utcoffset() == dt.timedelta(hours=9)
    assert data.to_numbers(asked).tolist() == [2, 0.5]
    naive = as_observations(series(DATES))
    for one in ("2024-03-02", dt.date(2024, 3, 2), np.datetime64("2024-03-02"), pd.Timestamp("2024-03-02")):
        assert naive.to_numbers(naive.as_index(one)).tolist() == [1]


@pytest.mark.parametrize(
    ("index", "asked", "message"),
    [
        (DATES, 5, "are numbers, but"),
        ([0, 1, 2], "2024-01-01", "are dates"),
        (DATES.tz_localize("UTC"), "2024-01-01", "without a time zone, but"),
        ([0, 1, 2], [1, np.nan], "missing"),
    ],
)
def test_times_of_another_kind_are_refused(index, asked, message):
    with pytest.raises(InputError, match=message):
        as_observations(series(index)).as_index(asked)


def test_split_keeps_replicates_together_within_each_subject(cohort):
    early, late = as_observations(cohort, **ROLES).split(0.5)
    assert (early.times.tolist(), late.times.tolist()) == ([0, 0], [1, 3, 3])


def test_later_data_are_matched_by_name(cohort):
    data = as_observations(cohort, **ROLES)
    later = data.conform(cohort.drop(columns="arm").iloc[:, ::-1].assign(extra="text"))
    assert_array_equal(later.values, data.values)
    assert_array_equal(later.group, data.group)
    pd.testing.assert_frame_equal(later.covariates, data.covariates)
    with pytest.raises(InputError, match="lack 'b' and 'dose'"):
        data.conform(cohort.drop(columns=["b", "dose"]))


@pytest.fixture
def ocean():
    values = np.random.default_rng(0).uniform(1, 2, (2, 731, 3))
    values[0, :, 1] = np.nan
    return xr.DataArray(
        values, {"lat": [5.0, -5], "time": pd.date_range("2023", periods=731), "lon": [0, 1, 2]}
    )


def test_land_is_left_out_and_results_return_to_the_grid(ocean):
    data = as_observations(ocean)
    assert len(data.series) == 5 and "lat=5 lon=1" not in data.series
    shuffled = xr.DataArray(data.values[:2], dims=("factor", "series"), coords={"series": list(data.series)})
    result = data.on_grid(shuffled.isel(series=[4, 2, 0, 1, 3]))
    assert result.dims == ("factor", "lat", "lon")
    assert_array_equal(result, ocean.transpose("time", ...)[:2])
    assert_array_equal(data.conform(ocean.isel(lat=[1, 0])).values, data.values)


def saved(data, tmp_path):
    to_dataset(data).to_netcdf(tmp_path / "fit.nc", group="observations", engine="h5netcdf")
    return from_dataset(xr.load_dataset(tmp_path / "fit.nc", group="observations", engine="h5netcdf"))


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Zurich", dt.timezone(dt.timedelta(hours=5.5))])
def test_a_cohort_survives_a_netcdf_file(cohort, zone, tmp_path):
    cohort.index = pd.to_datetime(cohort.index, unit="D").as_unit("ns").tz_localize(zone) + pd.Timedelta(
        1, "ns"
    )
    data = transforms.log_ratio(as_observations(cohort, **ROLES), "b")
    back = saved(data, tmp_path)
    pd.testing.assert_frame_equal(back.to_frame(), data.to_frame())
    pd.testing.assert_frame_equal(back.covariates, data.covariates)
    assert (back.summary(), back.source, back.group.tolist()) == (
        data.summary(),
        data.source,
        data.group.tolist(),
    )
    assert as_observations(back) is back
    assert_array_equal(back.conform(cohort).values, data.values)


def test_a_grid_and_its_climatology_survive_a_netcdf_file(ocean, tmp_path):
    data = transforms.anomalies(transforms.log(ocean))
    back = saved(data, tmp_path)
    assert back.grid.names() == data.grid.names()
    assert_allclose(back.conform(ocean[:, :9]).values, data.values[:9], rtol=0, atol=1e-15)
    assert_array_equal(back.conform(data.to_frame()).values, data.values)
    with pytest.raises(InputError, match="damaged"):
        from_dataset(to_dataset(data).drop_vars("value"))
