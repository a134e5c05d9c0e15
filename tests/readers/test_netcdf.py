"""What a NetCDF file declares of its times and its gaps."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_files import read
from numpy.testing import assert_allclose, assert_array_equal

from bayes_oussm import InputError, transforms
from bayes_oussm.data.observations import as_observations
from bayes_oussm.data.storage import from_dataset, to_dataset


def saved(variables, engine="h5netcdf"):
    return bytes(xr.Dataset(variables).to_netcdf(engine=engine))


def series(times, units, calendar=None, values=None, **attrs):
    axis = {"units": units} | ({"calendar": calendar} if calendar else {})
    values = np.arange(len(times)) + 0.5 if values is None else values
    return saved({"time": ("time", times, axis), "v": ("time", values, attrs)})


@pytest.mark.parametrize(
    ("units", "hours"),
    [
        ("s", 2),
        ("d", 7200 * 24),
        ("h", 7200),
        ("min", 120),
        ("ms", 0.002),
        ("s since 2000-01-01", 2),
        ("d since 2000-1-1 0:0:0", 7200 * 24),
        ("msec since 1970-01-01T00:00:00Z", 0.002),
    ],
)
def test_units_are_converted_however_they_are_spelt(units, hours):
    assert_allclose(read(series([0, 7200], units), time_unit="hour").times, [0, hours])


@pytest.mark.parametrize(
    ("units", "calendar", "number", "date"),
    [
        ("hours since 1-1-1 00:00:0.0", None, 17067072, "1948-01-01"),  # As in the NCEP reanalysis.
        ("days since 0001-01-01", "proleptic_gregorian", 730119, "2000-01-01"),
        ("seconds since 1992-10-8 15:15:42.5 -6:00", "gregorian", 17.5, "1992-10-08 21:16"),
        ("day as %Y%m%d", None, 20240131, "2024-01-31"),
    ],
)
def test_old_and_loosely_written_origins_give_the_right_dates(units, calendar, number, date):
    assert read(series([number], units, calendar)).index[0] == pd.Timestamp(date)


@pytest.mark.parametrize(("calendar", "days"), [("noleap", 365), ("360_day", 360), ("all_leap", 366)])
def test_a_model_s_year_has_its_own_length(calendar, days):
    n = 8 * days
    values = np.sin(np.arange(n) % days) + np.arange(n) // days
    content = series(np.arange(n), "days since 1998-01-01", calendar, values)
    assert read(content, time_unit="year").times[days] == 1
    assert read(content, time_unit="month").times[days] == 12
    for years in ("2000..2003", slice(2000, 2003), ["2000..2002-12", "2003"]):
        assert read(content, where={"time": years}).times.tolist() == list(range(2 * days, 6 * days))
    with pytest.raises(InputError, match="runs from 1998-01-01"):
        read(content, where={"time": "1980..1990"})

    data = read(content, transform="anomalies", time_unit="year")
    assert_allclose(data.values[:, 0], np.arange(n) // days - 3.5, atol=1e-12)
    data = from_dataset(to_dataset(data))
    assert data.as_index(["2010-01-01"]).tolist() == [12]
    dates = cftime.num2date(np.arange(70), "days since 2006-01-01", calendar)
    for later in (
        read(series(24 * np.arange(70), "hours since 2006-01-01", calendar, values[:70] + 8)),
        xr.DataArray(values[:70] + 8, {"time": dates}, name="v"),
    ):
        assert_allclose(data.conform(later).times, 8 + np.arange(70) / days)
        assert_allclose(data.conform(later).values, 4.5)


def test_an_array_on_a_model_s_calendar_and_an_axis_of_months_have_anomalies():
    dates = cftime.num2date(30 * np.arange(24) + 59, "days since 2000-01-01", "360_day")
    array = xr.DataArray(np.arange(24.0), {"time": dates})
    assert as_observations(array, time_unit="month").times.tolist() == list(range(24))
    monthly = series(np.arange(24) + 0.5, "months since 1960-01-01")
    for data in (transforms.anomalies(array), read(monthly, transform="anomalies")):
        assert data.values.ravel().tolist() == [-6] * 12 + [6] * 12
    assert read(monthly, where={"time": 1961}).times.tolist() == list(np.arange(12, 24) + 0.5)


@pytest.mark.parametrize("name", ["time", "t_obs"])
def test_a_station_s_times_along_its_observations_are_found(name):
    times = ("obs", [0, 6, 30], {"units": "hours since 2020-03-01"})
    data = read(saved({name: times, "v": ("obs", [1.5, 2.5, 0.5])}, "scipy"), where={"time": "2020-03-01"})
    assert data.index.equals(pd.to_datetime(["2020-03-01 00:00", "2020-03-01 06:00"]))


@pytest.mark.parametrize(
    "layout",
    [
        {"which": ("obs", [0, 0, 1], {"instance_dimension": "station"})},
        {"row_size": ("station", [2, 1], {"sample_dimension": "obs"})},
    ],
)
def test_the_records_of_several_stations_are_not_mixed(layout):
    names = ("station", ["north", "south"], {"cf_role": "timeseries_id"})
    times = ("obs", [0, 1, 0], {"units": "days since 2020-03-01"})
    content = saved({"time": times, "v": ("obs", [1.5, 2.5, 0.5]), "name": names} | layout)
    with pytest.raises(InputError, match=r"several stations\. Give 'name' as --subject"):
        read(content)
    assert read(content, subject="name").subject.tolist() == ["north", "north", "south"]
    assert read(content, where={"name": "south"}).values.tolist() == [[0.5]]


@pytest.mark.parametrize(
    ("dtype", "cell", "attrs"),
    [
        ("i2", -32767, {}),
        ("u2", 65535, {}),
        ("i4", -2147483647, {}),
        ("u4", 4294967295, {}),
        ("i8", -9223372036854775806, {}),
        ("u8", 18446744073709551614, {}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}),
        ("f4", 9.5, {"valid_range": np.float32([1, 9])}),
        ("f8", 0.5, {"valid_min": 1.0}),
        ("i2", 10, {"valid_max": np.int16(9), "scale_factor": 0.1, "add_offset": 5.0}),
        ("i2", 10, {"valid_range": np.float32([5.1, 5.9]), "scale_factor": 0.1, "add_offset": 5.0}),
    ],
)
def test_unwritten_and_invalid_cells_are_missing(dtype, cell, attrs):
    data = read(series([0, 1, 2], "days", values=np.array([1, cell, 9], dtype), **attrs))
    expected = np.array([1, np.nan, 9]) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    assert_allclose(data.values[:, 0], expected, rtol=1e-6)
    assert "unwritten or outside its valid range: 1." in data.summary()


def test_a_declared_fill_value_replaces_the_default():
    data = read(series([0, 1, 2], "days", values=np.uint8([1, 255, 0]), _FillValue=np.uint8(0)))
    assert_array_equal(data.values[:, 0], [1, 255, np.nan])
