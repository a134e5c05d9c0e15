import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bayes_oussm as bo
from bayes_oussm import InputError, transforms
from bayes_oussm.cli.reading import Loader
from bayes_oussm.data.observations import as_observations
from bayes_oussm.data.storage import from_dataset, to_dataset

WIDE = "day,a,b,reads,se,cc,temp\n3,4,<0.5,40,0.4,0,7\n1,2,8,20,0.2,1,5\n2,,>9,30,,-1,6\n"
ROLES = {"exposure": "reads", "known_sd": {"a": "se", "b": 0.1}, "censored": {"a": "cc"}, "inputs": ["temp"]}


def read(text, **options):
    return bo.read(io.StringIO(text), **options)


def frame():
    return pd.read_csv(io.StringIO(WIDE), index_col="day")


def assert_whole(data, rows=slice(None), columns=slice(None)):
    expected = {
        "values": [[2, 8], [np.nan, 9], [4, 0.5]],
        "exposure": [[20, 20], [30, 30], [40, 40]],
        "known_sd": [[0.2, 0.1], [0, 0.1], [0.4, 0.1]],
        "censored": [[1, 0], [0, 1], [0, -1]],
    }
    for name, array in expected.items():
        assert_array_equal(getattr(data, name), np.array(array)[rows, columns], err_msg=name)
    assert data.censored.dtype == np.int8 and data.covariates is None
    assert data.inputs.to_dict("list") == {"temp": [5.0, 6.0, 7.0][rows]}


def test_a_file_a_frame_and_the_flags_give_the_same_arrays(tmp_path):
    assert_whole(read(WIDE, **ROLES))
    assert_whole(as_observations(frame(), **ROLES))
    assert_whole(as_observations(read(WIDE), **ROLES))
    assert_whole(as_observations(read(WIDE, **ROLES), **ROLES))
    (tmp_path / "a.csv").write_text(WIDE)
    flags = {"exposure": "reads", "known_sd": ["a=se", "b=0.1"], "censored": ["A=cc"], "inputs": "temp"}
    assert_whole(Loader(tmp_path / "a.csv", flags)())


def test_a_long_table_has_them_for_each_cell():
    text = (
        "day,taxon,n,reads,se,flag,temp\n1,a,2,20,0.2,>,5\n1,b,8,20,,,5\n2,a,,30,,,6\n2,b,>9,30,,,6\n"
        "3,b,0.5,40,,<,7\n3,a,4,40,0.4,,7\n"
    )
    roles = ROLES | {"censored": None}
    assert_whole(read(text, **roles))
    assert_whole(read(text, **roles | {"censored": {"a": "flag", "b": "flag"}}))
    uneven = read(text.replace("8,20", "8,25"), **roles)
    assert uneven.exposure[0].tolist() == as_observations(uneven.to_frame()).exposure[0].tolist() == [20, 25]


def test_they_follow_rows_and_series_and_survive_tables_and_saving(tmp_path):
    data = read(WIDE, **ROLES)
    assert as_observations(data) is data
    assert_whole(data.split(0.4)[1], rows=slice(2, None))
    assert_whole(data.select(["b", "a"]), columns=slice(None, None, -1))
    assert_whole(as_observations(data.select("b").to_frame()), columns=slice(1, None))
    assert_whole(read(data.to_frame().to_csv(), **ROLES))
    to_dataset(data).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    back = from_dataset(xr.load_dataset(tmp_path / "fit.nc", engine="h5netcdf"))
    assert_whole(back)
    assert back.source == data.source
    for later in (frame(), data, data.to_frame()):
        assert_whole(back.conform(later))


@pytest.mark.parametrize("column", ["reads", "se", "cc", "temp"])
def test_later_data_need_the_columns_that_were_named(column):
    with pytest.raises(InputError, match=f"lack '{column}'"):
        read(WIDE, **ROLES).conform(frame().drop(columns=column))


def test_a_limit_stays_a_limit_under_a_log_in_later_data_too():
    data = read("day;a;b\n0;<0,5;2\n1;3;≥ 4\n", transform="log", known_sd={"a": 0.2})
    assert_array_equal(data.values, np.log([[0.5, 2], [3, 4]]))
    assert data.censored.tolist() == [[-1, 0], [0, 1]] and "2 values of 'a' and 'b'" in data.warnings[0]
    later = data.conform(pd.DataFrame({"a": [1.0], "b": ["<2"]}, [5.0]))
    assert later.values.tolist() == [[0, np.log(2)]]
    assert (later.censored.tolist(), later.known_sd.tolist()) == ([[0, -1]], [[0.2, 0]])


@pytest.mark.parametrize(
    ("text", "censored"),
    [
        ("day,remark,a\n0,,1\n1,<,2\n2,E,3", [[0], [-1], [0]]),
        ("day,a,a flag,b,b_cd\n0,1,,1,A\n1,2,>,1,A\n2,3,,4,A:<", [[0, 0], [1, 0], [0, -1]]),
        ("day,r00618,p00618,r00665,p00665\n0,,1,<,2\n1,<,2,,3", [[0, -1], [-1, 0]]),
    ],
)
def test_a_remark_marks_the_series_that_it_belongs_to(text, censored):
    assert read(text).censored.tolist() == censored


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("day,note,a,b\n0,<,1,2\n1,,2,3", {}, "line 2.*'a' or 'b'.*--censored"),
        ("day,a,u\n0,1,2\n1,2,", {"inputs": "u"}, "line 3, column 'u': the input is missing"),
        ("day,a,s\n0,1,2\n1,2,", {"known_sd": {"a": "s"}}, "'s', row 2 .*missing beside a value"),
        ("day,a,s\n0,1,-2", {"known_sd": {"a": "s"}}, "negative"),
        ("day,a\n0,1", {"known_sd": {"a": -1}}, "at least 0"),
        ("day,a\n0,1", {"known_sd": {"x": 1}}, "no series 'x'"),
        ("day,a\n0,1", {"known_sd": 1}, "must be a dict"),
        ("day,a,c\n0,1,TRUE", {"censored": {"a": "c"}}, "which side"),
        ("day,a,c\n0,<1,1", {"censored": {"a": "c"}}, "opposite sign"),
        ("day,a,s\n0,1,2", {"known_sd": {"a": "s"}, "transform": "log"}, "known sd of 'a'.*'log'"),
        ("day,a,s\n0,1,2", {"exposure": "s", "transform": "log"}, "exposure.*'log'"),
        ("day,a,b\n0,1,<2", {"transform": "clr"}, "'b' at time 0 is censored.*'clr'"),
        ("day,a,b\n0,1,<2", {"transform": "log-ratio", "reference": "b"}, "denominator"),
        ("day,a\n0,>0", {"transform": "log", "pseudocount": 1}, "limit of zero"),
    ],
)
def test_what_cannot_be_honoured_is_named(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_arrays_given_by_hand_are_checked():
    data = read("day,a\n0,1\n1,2")
    assert as_observations(replace(data, censored=[[0], [1]])).censored.dtype == np.int8
    for change, message in (
        ({"exposure": np.ones(2)}, "exposure has shape"),
        ({"censored": np.full((2, 1), 2)}, "must be -1"),
        ({"inputs": pd.DataFrame({"u": [1, np.nan]})}, "'u', row 2 .*input is missing"),
    ):
        with pytest.raises(InputError, match=message):
            as_observations(replace(data, **change))


def test_a_feature_table_carries_the_depth_of_all_features_or_of_the_reference():
    def features(**options):
        table = "#OTU ID\ts1\ts2\nk__B;p__X;c__u\t1\t2\nk__B;p__Y;c__v\t10\t20\nk__B;p__Y;c__w\t100\t0\n"
        return read(table, metadata=io.StringIO("id,day\ns1,5\ns2,0"), columns="u", **options)

    data = features()
    assert (data.values.tolist(), data.depth.tolist(), data.exposure) == ([[2], [1]], [22, 111], None)
    assert list(data.to_frame()) == ["u"] and transforms.log(data).depth is None
    assert (features(reference="Y").series, features(reference="Y").depth.tolist()) == (("u",), [20, 110])
    assert from_dataset(to_dataset(data)).take([1]).depth.tolist() == [111]
    counted = replace(data, exposure=data.depth[:, None])
    assert counted.conform(data).exposure.tolist() == [[22], [111]]
    assert as_observations(data, exposure="depth").exposure.tolist() == [[22], [111]]


def test_the_counts_and_exposure_of_a_gut_set_give_its_log_ratios(shared):
    counts, ratios = bo.datasets.gut_counts("proteobacteria"), bo.datasets.gut("proteobacteria")
    assert counts.series == ratios.series
    np.testing.assert_allclose(np.log(np.maximum(counts.values, 0.3) / counts.exposure), ratios.values)
