"""Times that could be taken against their meaning, and columns that are no series."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from made_files import read, workbook
from numpy.testing import assert_allclose, assert_array_equal

from bayes_oussm import InputError
from bayes_oussm.data.observations import as_observations

EPOCH = 1_700_000_000 + 86400 * np.array([0, 1, 3])


def column(name, times):
    return f"{name},a\n" + "".join(f"{time},{i}.5\n" for i, time in enumerate(times))


def noise(n=30, **columns):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n, 2)), columns=["a", "b"]).assign(**columns)


@pytest.mark.parametrize(
    ("name", "times", "options", "first", "days"),
    [
        ("week", [202351, 202352, 202401], {}, "2023-12-18", [0, 7, 14]),
        ("week", [202401, 202402, 202404], {}, "2024-01-01", [0, 7, 21]),
        ("epiweek", [201452, 201453, 201501], {}, "2014-12-21", [0, 7, 14]),
        ("week", ["2020-52", "2020-53", "2021-01"], {}, "2020-12-21", [0, 7, 14]),
        ("when", ["2020-W52", "2020-W53", "2021-W01"], {}, "2020-12-21", [0, 7, 14]),
        ("year,week", ["2020,52", "2020,53", "2021,1"], {}, "2020-12-21", [0, 7, 14]),
        ("Year,Quarter", ["2020,4", "2021,1", "2021,2"], {}, "2020-10-01", [0, 92, 182]),
        ("time", [202351, 202352, 202401], {"date_format": "%G%V"}, "2023-12-18", [0, 7, 14]),
        ("date", [231230, 231231, 240102], {"date_format": "%y%m%d"}, "2023-12-30", [0, 1, 3]),
        ("date", [2023364, 2023365, 2024002], {}, "2023-12-30", [0, 1, 3]),
        ("time", [2023123100, 2023123112, 2024010100], {}, "2023-12-31", [0, 0.5, 1]),
        ("timestamp", EPOCH, {}, "2023-11-14 22:13:20", [0, 1, 3]),
        ("unixtime", EPOCH * 1000, {}, "2023-11-14 22:13:20", [0, 1, 3]),
        ("time", EPOCH, {"time_unit": "day"}, "2023-11-14 22:13:20", [0, 1, 3]),
        ("time", [0, 86400, 259200], {"date_format": "unix"}, "1970", [0, 1, 3]),
        ("timestamp", [45292, 45293, 45295], {"date_format": "excel"}, "2024", [0, 1, 3]),
        ("timestamp", [45292, 45292.04166667, 45295], {}, "2024", [0, 1 / 24, 3]),
        (
            "YY,MM,DD,hh,mm",
            ["2011,3,4,0,0", "2011,3,4,0,10", "2011,3,5,0,0"],
            {},
            "2011-03-04",
            [0, 1 / 144, 1],
        ),
        ("date,hh,mm", ["2011-03-04,0,0", "2011-03-04,0,10"], {}, "2011-03-04", [0, 1 / 144]),
        ("yr,mn,dy,hr,min", ["2011,3,4,0,0", "2011,3,4,6,0"], {}, "2011-03-04", [0, 0.25]),
        ("V1,V2,V3", ["61,1,30", "61,1,31", "61,2,2"], {"time": ["V1", "V2", "V3"]}, "1961-01-30", [0, 1, 3]),
        ("p,q", ["3,2020", "4,2020"], {"time": ["p", "q"], "date_format": "%m %Y"}, "2020-03", [0, 31]),
    ],
)
def test_coded_times_become_the_dates_that_they_mean(name, times, options, first, days):
    data = read(column(name, times), **options)
    assert data.series == ("a",) and data.index[0] == pd.Timestamp(first)
    assert_allclose(data.times, days, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "times", "options"),
    [
        ("timestamp", [20000, 20060, 20120], {}),
        ("timestamp", [45000.5, 45001, 45001.5], {}),
        ("hours", [200001, 200002, 200003], {}),
        ("date", [20000, 20060, 20120], {"date_format": "number"}),
        ("time (s)", EPOCH, {}),
        ("timestamp", EPOCH, {"time_unit": "second"}),
        ("day", [98, 99, 100], {"missing": 99}),
    ],
)
def test_numbers_stay_numbers_without_evidence_of_a_date(name, times, options):
    data = read(column(name, times), **options)
    assert data.index.tolist() == list(times) and data.warnings == ()


@pytest.mark.parametrize(
    ("name", "times", "options"),
    [
        ("time", [202401, 202402, 202403], {}),
        ("time", [202351, 202352, 202401], {}),
        ("date", [231230, 231231, 240102], {}),
        ("date", [30122023, 31122023, 2012024], {}),
        ("time", [2023.11, 2023.12, 2024.01, 2024.02], {}),
        ("day,beep", ["1,1", "1,2", "2,1"], {"time": ["day", "beep"]}),
        ("year,visit", ["2020,1", "2020,2", "2021,1"], {"time": ["year", "visit"]}),
        ("date,prompt", ["2020-01-01,1", "2020-01-01,2"], {"time": ["date", "prompt"]}),
    ],
)
def test_a_second_reading_stops_with_the_option_that_decides(name, times, options):
    with pytest.raises(InputError, match="--date-format"):
        read(column(name, times), **options)


@pytest.mark.parametrize(
    ("name", "cells"),
    [("Group", ["1101_1", "1101_2"]), ("tube", ["2019_1", "2019_2"]), ("plot", ["13-1-10", "14-2-11"])],
)
def test_names_of_samples_are_no_dates(name, cells):
    with pytest.raises(InputError, match="No time column is evident"):
        read(column(name, cells))
    assert read(column(f"{name},day", [f"{x},{i}" for i, x in enumerate(cells)])).index.tolist() == [0, 1]


def test_rain_in_mm_is_no_month_and_milliseconds_are_converted():
    assert read("year,month,day,hour,min,max\n2020,1,1,0,3,9\n2020,1,1,1,4,8").series == ("min", "max")
    assert read("year,month,day,hr\n2020,1,1,20\n2020,1,2,22").series == ("hr",)
    assert read("year,month,mm\n2020,1,3\n2020,2,11").series == ("mm",)
    assert read(column("time (ms)", [0, 1500]), time_unit="second").times.tolist() == [0, 1.5]
    assert read(column("day,hour", ["1,6", "2,18"]), time=["day", "hour"]).times.tolist() == [1.25, 2.75]
    assert "since 1970" in read(column("time", EPOCH)).warnings[0]


@pytest.mark.parametrize("spelling", ["[h]:mm:ss", "h:mm"])
def test_durations_of_more_than_a_day_are_read(spelling):
    rows = [["time", "a"], [0.25, 1.5], [1.0, 2.5], [1.5, 3.5], [70.125, 0.5]]
    assert read(workbook(rows, {"A": spelling})).times.tolist() == [0.25, 1, 1.5, 70.125]
    assert read(column("time", ["0 days 06:00:00", "2 days 12:00:00"])).times.tolist() == [0.25, 2.5]


@pytest.mark.parametrize(("epoch", "serial"), [(datetime.datetime(1904, 1, 1), 43830), (None, 45292)])
def test_bare_serials_count_from_the_workbook_s_own_day(epoch, serial):
    data = read(workbook([["Date", "a"], [serial, 1.5], [serial + 2, 2.5]], epoch=epoch))
    assert data.index.equals(pd.to_datetime(["2024-01-01", "2024-01-03"]))


DATES = pd.date_range("2023-11-20", periods=30, freq="3D")


@pytest.mark.parametrize(
    "index",
    [
        DATES.strftime("%Y%m%d"),
        DATES.strftime("%Y%m%d").astype(int),
        pd.Index(DATES.as_unit("s").asi8, name="timestamp"),
        pd.Index(DATES.as_unit("ns").asi8, name="date"),
    ],
)
def test_an_index_of_coded_dates_is_read_as_dates_and_so_is_that_of_later_data(index):
    data = as_observations(noise().set_axis(index))
    assert data.index.equals(DATES) and "were read as" in data.summary()
    assert data.conform(noise().set_axis(index).tail(1)).index[0] == DATES[-1]


@pytest.mark.parametrize("name", ["t", "week", "hours", "Time (h)", "days_since_start", "Age", "dayno"])
def test_a_forgotten_time_column_is_refused(name):
    with pytest.raises(InputError, match=r"looks like the time.*set_index"):
        as_observations(noise(**{name: np.tile(np.arange(15) * 1.5, 2)}))


def test_other_columns_that_are_no_series_are_pointed_out():
    assert "looks like the time" in as_observations(noise(x=np.arange(30) ** 1.1)).warnings[0]
    assert "looks like the time" in as_observations(noise(month=DATES.month).set_axis(DATES)).warnings[0]
    assert "identifier" in as_observations(noise(chick_id=np.arange(30) // 10)).warnings[0]
    assert as_observations(noise(T=lambda x: x.a**2 + 20)).warnings == ()
    stacked = noise(Mare=np.arange(30) // 10).set_axis(np.arange(30) % 10 + np.arange(30) / 100)
    for data in (as_observations(stacked), read(stacked.to_csv(index_label="time"))):
        assert "'Mare' was taken as a series" in data.warnings[0]
        assert as_observations(data, subject="Mare").warnings == ()
    with pytest.raises(InputError, match="subject='SubjID'"):
        as_observations(stacked.rename(columns={"Mare": "SubjID"}))


@pytest.mark.parametrize("name", ["subjno", "participantID", "chick_id", "wave", "numOtus"])
def test_a_file_s_identifiers_are_left_out(name):
    data = read(noise(**{name: np.arange(30) // 10}).to_csv(index_label="day"))
    assert data.series == ("a", "b") and (name, "an identifier") in data.source.left_out


def test_people_who_share_their_times_are_not_taken_for_replicates():
    table = noise(24, day=np.arange(24) % 6 // 3, subjno=np.arange(24) // 12)
    with pytest.raises(InputError, match=r"'subjno'.*--subject"):
        read(table.to_csv(index=False))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1.2, 99, 0.8, 99, 1.9], [99]),
        ([12.5, 99.9, 13, -9.99, 14, -9.99], [99.9, -9.99]),
        ([210, 9999, 15, 999, 340.5], [9999, 999]),
        ([3.5, -32768, 4, 5], [-32768]),
        ([95.5, 99, 97, 93], []),
        ([-1, 0.5, 1, -1, 2], []),
    ],
)
def test_codes_for_missing_values_bring_a_warning(values, codes):
    text = column("day,x", [f"{i},{x}" for i, x in enumerate(values)])
    for data in (read(text), read(text, covariates="x")):
        found = [warning for warning in data.warnings if "code for a missing" in warning]
        assert [float(warning.split()[2]) for warning in found] == codes


@pytest.mark.parametrize("hold", [str, float, lambda x: Decimal(str(x)), lambda x: str(x).replace("-", "−")])
def test_numbers_are_a_slope_however_they_are_held(hold):
    x = np.tile([-0.5, 1.0, 2.5], 10)
    data = as_observations(noise(x=pd.Series(map(hold, x), dtype=object)), covariates=["x"])
    assert_array_equal(data.covariates["x"], x)


def test_levels_that_are_written_like_numbers_stay_levels():
    coded = as_observations(noise(x=["1", "2", "3"] * 10), covariates=["x"])
    assert coded.covariates["x"].dtype.kind == "O" and "astype(float)" in coded.warnings[0]
    data = as_observations(noise(x=pd.Categorical([0.5, 1.5] * 15), z=["u"] * 30), covariates=["x", "z"])
    for again in (data, as_observations(data), as_observations(data, covariates=["b"])):
        assert again.covariates["x"].tolist()[:2] == ["0.5", "1.5"] and again.warnings == ()
