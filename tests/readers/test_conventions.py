"""What the CF conventions and the NetCDF User Guide declare, and files of several variables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_files import read
from numpy.testing import assert_allclose, assert_array_equal

from bayes_oussm import InputError
from bayes_oussm.data.observations import as_observations

VALUES = np.arange(6.0).reshape(3, 2) + 0.5


def netcdf(variables, units="days since 2000-01-01", engine="scipy", **coords):
    time = ("time", [0.0, 1, 2], {"units": units})
    return bytes(xr.Dataset(variables, {"time": time, **coords}).to_netcdf(engine=engine))


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.array([0, 7, 255], "u1"), {}, [0, 7, 255]),
        (np.array([0, 200, 251], "u1").view("i1"), {"valid_max": np.int16(250)}, [0, 200, np.nan]),
        (
            np.array([2, 200, 254], "u1").view("i1"),
            {"valid_range": np.int8([0, -1]), "scale_factor": 0.5},
            [1, 100, 127],
        ),
        (np.array([1, 40000, 2], "u2").view("i2"), {"valid_range": np.int32([0, 65535])}, [1, 40000, 2]),
        (np.array([1, -5, 2], "i1"), {"valid_range": np.int8([0, 100])}, [1, np.nan, 2]),
    ],
)
def test_bytes_have_no_default_fill_and_a_range_may_make_them_unsigned(stored, attrs, expected):
    assert_allclose(read(netcdf({"v": ("time", stored, attrs)}, engine="h5netcdf")).values[:, 0], expected)


@pytest.mark.parametrize(
    ("units", "second"),
    [
        ("10 minutes since 2000-01-01", "2000-01-01 00:10"),
        ("0.5 day since 2000-01-01", "2000-01-01 12:00"),
        ("100 ms since 2000-01-01", "2000-01-01 00:00:00.1"),
        ("hours since 20100615T0630", "2010-06-15 07:30"),
        ("6 hours after 2010-06-15", "2010-06-15 06:00"),
    ],
)
def test_units_with_a_multiplier_or_a_packed_origin(units, second):
    assert read(netcdf({"v": ("time", VALUES[:, 0])}, units)).index[1] == pd.Timestamp(second)


@pytest.mark.parametrize(
    "names",
    [
        {"id": ("station", [b"Cork  ", b"Birr  "], {"cf_role": "timeseries_id"})},
        {"station_name": ("station", ["Cork", "Birr"]), "station": [1, 2]},
        {"station": ("station", [b"Cork", b"Birr"], {"cf_role": "timeseries_id"})},
    ],
)
def test_stations_have_their_names(names):
    file = netcdf({"v": (("time", "station"), VALUES)} | names)
    assert read(file).series == ("Cork", "Birr")
    assert_array_equal(read(file, where={next(iter(names)): "Birr"}).values[:, 0], VALUES[:, 1])


def test_variables_along_one_time_are_series_without_their_flags():
    variables = {"a": ("time", VALUES[:, 0], {"ancillary_variables": "q"}), "b": ("time", VALUES[:, 1])}
    file = netcdf(variables | {"q": ("time", [0, 1, 0]), "lat": ("time", [1.0, 2, 3])})
    for data in (
        read(file),
        read(file, variable=["a", "b"]),
        as_observations(xr.Dataset(variables, {"time": [0, 1, 2]})),
    ):
        assert data.series == ("a", "b")
        assert_array_equal(data.values, VALUES)
    assert read(file, covariates=["b"]).series == read(file, columns=["a"]).series == ("a",)
    assert_array_equal(read(file, missing={"b": 1.5}).values[0], [0.5, np.nan])


def test_variables_at_stations_are_series_when_asked_for():
    variables = {"a": (("time", "x"), VALUES), "b": (("x", "time"), -VALUES.T), "c": ("time", VALUES[:, 0])}
    file = netcdf(variables, x=[10, 20])
    data = read(file, variable=["a", "b"])
    assert data.series[2] == "variable=b x=10"
    assert_array_equal(data.values, np.c_[VALUES, -VALUES])
    assert read(file, variable=["a", "b"], where={"x": 20}).series == ("a", "b")
    for options, cause in (({}, "--variable"), ({"variable": ["a", "c"]}, "differ in their dimensions")):
        with pytest.raises(InputError, match=cause):
            read(file, **options)
