"""Values beyond a detection limit, marked in words or by a flag."""

import numpy as np
import pandas as pd
import pytest
from made_files import read
from numpy.testing import assert_array_equal

from bayes_oussm import InputError
from bayes_oussm.data.observations import as_observations


@pytest.mark.parametrize(
    "text",
    [
        "day,lead,qualifier\n0,1.5,\n1,0.2,ND\n2,2.5,J\n",
        "day,lead,lead_flag\n0,1.5,\n1,0.2,U\n2,2.5,\n",
        "day,lead,outcome,MDL\n0,1.5,ok,0.2\n1,,Below Detection Limit,0.2\n2,2.5,ok,0.2\n",
        "day,lead,remark,reporting limit\n0,1.5,,0.2\n1,0.1,non-detect,0.2\n2,2.5,,0.2\n",
        "day,lead,lead LOD\n0,1.5,0.2\n1,<LOD,0.2\n2,2.5,0.2\n",
        "day,lead,flag,DetectionLimit\n0,1.5,,\n1,,<,0.2\n2,2.5,,\n",
        "day,lead,flag,condition,MDL\n0,1.5,,,\n1,0,U,Not Detected,0.2\n2,2.5,,,\n",
    ],
)
def test_a_non_detect_is_censored_at_its_limit(text):
    data = read(text)
    assert data.series == ("lead",)
    assert_array_equal(np.c_[data.values, data.censored], [[1.5, 0], [0.2, -1], [2.5, 0]])


def test_each_series_of_a_long_table_has_its_own_limits_and_sides():
    text = (
        "day,parameter,value,condition,detection limit\n0,a,,Not Detected,0.1\n1,a,0.7,,0.1\n"
        "0,b,30,,\n1,b,,Present Above Quantification Limit,90\n"
    )
    data = read(text)
    assert_array_equal(data.values, [[0.1, 30], [0.7, 90]])
    assert_array_equal(data.censored, [[-1, 0], [0, 1]])


def test_a_non_detect_without_a_limit_is_not_lost_in_silence():
    text = "day,lead,remark\n0,1.5,\n1,,Not Detected\n2,2.5,\n"
    with pytest.raises(InputError, match=r"line 3.*no one column gives that limit"):
        read(text)
    assert np.isnan(read(text, exclude=["remark"]).values[1, 0])
    assert "taken as missing" in read(text.replace("Not Detected", "ND")).warnings[0]


def test_north_dakota_and_a_speed_limit_are_no_detection_limits():
    data = read("day,speed,limit,state\n0,51.5,50,ND\n1,62.5,60,SD\n2,55.5,55,MN\n")
    assert (data.series, data.censored) == (("speed", "limit"), None)


def test_an_unused_flag_is_pointed_out():
    assert "--censored" in read("day,lead,detected\n0,1.5,Y\n1,0.2,N\n2,2.5,Y\n").warnings[0]


Y = np.sin(np.arange(30.0))


def flagged(values, flags, name="flag"):
    return pd.DataFrame({"y": values, name: flags * 1}, pd.Index(np.arange(30.0), name="day"))


def test_a_flag_on_the_smallest_values_means_below():
    frame = flagged(np.maximum(Y, -0.5), Y < -0.5)
    for data in (
        as_observations(frame, censored={"y": "flag"}),
        read(frame.to_csv(), censored={"y": "flag"}),
    ):
        assert_array_equal(data.censored[:, 0], -frame["flag"])
        assert "below their limit" in data.warnings[0]
        later = pd.DataFrame({"y": [-0.5], "flag": [1]}, [40.0])
        assert data.conform(later).censored.tolist() == [[-1]]


def test_limits_that_change_are_below_by_the_flag_s_name_and_else_in_doubt():
    limit = np.where(np.arange(30) < 15, -0.8, -0.2)
    named = as_observations(flagged(np.maximum(Y, limit), limit > Y, "bdl"), censored={"y": "bdl"})
    assert named.censored.min() == -1 and named.censored.max() == 0
    unnamed = as_observations(flagged(np.maximum(Y, limit), limit > Y), censored={"y": "flag"})
    assert "For below, write -1" in unnamed.warnings[0]


def test_a_ceiling_and_an_explicit_sign_stay_above():
    ceiling = as_observations(flagged(np.minimum(Y, 0.5), Y > 0.5), censored={"y": "flag"})
    signed = flagged(np.maximum(Y, -0.5), Y < -0.5).replace({"flag": {1: ">", 0: ""}})
    for data in (ceiling, as_observations(signed, censored={"y": "flag"})):
        assert (data.censored.min(), data.censored.max(), data.warnings) == (0, 1, ())


def test_a_flag_for_detected_is_refused():
    with pytest.raises(InputError, match="If 1 means detected"):
        as_observations(flagged(np.maximum(Y, -0.5), Y > -0.5), censored={"y": "flag"})


@pytest.mark.parametrize(("cell", "role"), [("ND", "covariates"), ("<0.5", "inputs"), (">90", "exposure")])
def test_only_a_series_is_told_to_write_its_limit(cell, role):
    with pytest.raises(InputError, match="Only a series can be censored") as error:
        read(f"day,y,x\n0,1,3\n1,2,{cell}\n2,3,4\n", **{role: "x"})
    assert "write the limit" not in str(error.value)
