"""Rows that are not what they seem: no replicates, absent, side by side, or empty."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_files import read
from numpy.testing import assert_allclose, assert_array_equal

from bayes_oussm import InputError
from bayes_oussm.data.observations import as_observations


def survey(**levels):
    """Each of ten days at each of the levels, with two measurements."""
    rows = pd.MultiIndex.from_product([range(10), *levels.values()], names=["day", *levels]).to_frame(
        index=False
    )
    return rows.assign(tn=np.sin(rows.index).round(4), tp=np.cos(rows.index).round(4))


@pytest.mark.parametrize("options", [{}, {"columns": ["tn"]}])
@pytest.mark.parametrize(
    "levels",
    [{"Depth (m)": [0.5, 2.5]}, {"lakeid": [11, 12, 14]}, {"lake": ["a", "b", "c"], "depth": [0, 2, 5]}],
)
def test_depths_and_lakes_are_no_replicates(levels, options):
    text = survey(**levels).to_csv(index=False)
    with pytest.raises(InputError, match="tells those rows apart"):
        read(text, **options)
    assert len(read(text, where={name: x[0] for name, x in levels.items()}, **options).index) == 10
    assert read(text, exclude=list(levels), **options).warnings == ()


def test_depths_of_a_long_table_are_no_replicates():
    text = survey(depth=[0, 3]).melt(["day", "depth"]).to_csv(index=False)
    with pytest.raises(InputError, match="'depth' tells"):
        read(text, values_from="value")


def test_a_design_under_any_name_and_uneven_depths_are_pointed_out():
    assert "'dose' tells" in read(survey(dose=[0.1, 0.5]).to_csv(index=False), columns=["tn"]).warnings[0]
    uneven = survey(depth=[1, 4]).eval("depth = depth + day / 20").to_csv(index=False)
    assert "'depth' tells" in read(uneven, columns=["tn"]).warnings[0]
    assert "'depth'" in as_observations(survey(depth=[0.5, 2.5]).set_index("day")).warnings[0]


def test_true_replicates_differ_in_their_reads_and_counts_without_a_word():
    rng = np.random.default_rng(0)
    rows = survey(rep=[1, 2, 3]).assign(depth=rng.integers(1000, 9000, 30), snails=rng.integers(0, 4, 30))
    assert read(rows.to_csv(index=False), columns=["tn"]).warnings == ()


SIGHTINGS = (
    "year,species,count,hours\n2001,owl,3,5\n2001,jay,1,5\n2002,jay,2,6\n2003,owl,1,7\n2003,jay,NA,7\n"
)


def test_absent_species_are_asked_about():
    with pytest.raises(InputError, match=r"'owl' has no row.*--absent zero"):
        read(SIGHTINGS + "2004,jay,5,6\n2005,jay,1,6\n", time="year", exposure="hours")
    assert "--absent zero" in read(SIGHTINGS, time="year", exposure="hours").warnings[0]
    for absent, gap in (("zero", 0), ("missing", np.nan)):
        data = read(SIGHTINGS, time="year", exposure="hours", absent=absent)
        assert_array_equal(data.values, [[3, 1], [gap, 2], [1, np.nan]])


def test_a_visit_at_which_only_others_were_seen_is_a_zero_with_its_effort():
    data = read(SIGHTINGS, time="year", exposure="hours", absent="zero", columns=["owl"])
    assert_array_equal(np.c_[data.values, data.exposure], [[3, 5], [0, 6], [1, 7]])


def test_zeros_go_only_to_the_visits_of_their_own_site():
    text = "day,site,taxon,cover\n1,a,moss,2.5\n1,a,fern,1.5\n2,a,moss,3.5\n3,b,fern,4.5\n"
    assert "--absent zero" in read(text, subject="site").warnings[0]
    assert_array_equal(read(text, subject="site", absent="zero").values, [[2.5, 1.5], [3.5, 0], [0, 4.5]])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (SIGHTINGS + "2002,jay,4,6\n", {}, "comes again"),
        (SIGHTINGS, {"where": {"species": "owl"}, "names_from": "species"}, "--columns"),
        ("year,a,hours\n2001,1,5\n2002,2,5\n", {}, "does not apply"),
    ],
)
def test_zeros_are_not_filled_in_where_the_samples_are_unknown(text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, time="year", exposure="hours", absent="zero", **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "a_T0,b_T0,a_T1,b_T1,a_T2,b_T2,dT1,dT2,TI1,TI2\n1,2,3,4,5,6,1.5,2,9,8\n7,8,9,10,NA,NA,3,.001,7,6\n",
            {},
        ),
        ("id,a_T0,b_T0,a_T1,b_T1,a_T2,b_T2,T0,T1,T2\n1,1,2,3,4,5,6,0,1.5,3.5\n2,7,8,9,10,,,0,3,\n", {}),
        (
            "id,a1,a2,a3,b1,b2,b3,day1,day2,day3\n1,1,3,5,2,4,6,0,1.5,3.5\n2,7,9,,8,10,,0,3,\n",
            {"time": "header"},
        ),
    ],
)
def test_a_wide_panel_is_read_as_subjects_at_their_own_times(text, options):
    data = read(text, **options)
    assert (data.series, data.subject.tolist()) == (("a", "b"), ["1", "1", "1", "2", "2"])
    assert_allclose(data.times, [0, 1.5, 3.5, 0, 3])
    assert_array_equal(data.values.ravel(), np.arange(1, 11))


def test_a_panel_keeps_its_traits_and_inputs():
    text = "person,sex,y_T0,y_T1,u_T0,u_T1,dT1\nann,f,1.5,2.5,0,1,2\nbob,m,3.5,4.5,1,0,3\n"
    data = read(text, covariates=["sex"], inputs=["u"])
    assert (data.series, data.subjects) == (("y",), ("ann", "bob"))
    assert (data.covariates["sex"].tolist(), data.inputs["u"].tolist()) == (list("ffmm"), [0, 1, 1, 0])


def test_a_panel_without_times_or_with_a_gap_missing_says_so():
    text = "id,a_w1,a_w2,a_w3\n1,1.5,2.5,3.5\n2,4.5,5.5,6.5\n"
    with pytest.raises(InputError, match=r"wide layout.*header"):
        read(text)
    assert read(text, time="header").times.tolist() == [1, 2, 3] * 2
    with pytest.raises(InputError, match=r"wave 1.*time is missing"):
        read("a_T0,a_T1,dT1\n1,2,NA\n3,4,1\n")


def test_numbered_sensors_beside_a_time_are_no_panel():
    assert read("day,T1,T2,rh_t1,rh_t2\n0,1,2,3,4\n1,5,6,7,8\n").series == ("T1", "T2", "rh_t1", "rh_t2")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("site,day,y\nx,NA,NA\nx,1,1.5\nx,,\nx,2,2.5\n", {}),
        ("id,day,variable,value\n7,1,y,1.5\n7,,y,\n7,2,y,2.5\n7,,y,\n", {"names_from": "variable"}),
        ("day,y,z\n1,1.5,3\n-999,-999,4\n2,2.5,5\n", {"missing": -999, "columns": ["y"]}),
    ],
)
def test_rows_with_neither_a_time_nor_a_value_are_skipped(text, options):
    data = read(text, **options)
    assert_array_equal(np.c_[data.times, data.values], [[1, 1.5], [2, 2.5]])
    assert "neither a time nor a value" in data.summary()


def test_empty_rows_of_frames_and_netcdf_are_skipped_but_a_value_needs_its_time():
    series = pd.Series([1.5, np.nan, 2.5], pd.Index([1, np.nan, 2], name="time"), name="y")
    file = bytes(xr.DataArray(series).to_netcdf(engine="scipy"))
    assert as_observations(series).times.tolist() == read(file).times.tolist() == [1, 2]
    with pytest.raises(InputError, match="missing"):
        as_observations(series.fillna(0))
