"""Times that count backwards."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_files import read
from numpy.testing import assert_allclose, assert_array_equal

import bayes_oussm as bo
from bayes_oussm import InputError
from bayes_oussm.data.ages import Ages, ages_in
from bayes_oussm.data.observations import as_observations
from bayes_oussm.data.storage import from_dataset, to_dataset
from bayes_oussm.readers.events import read_events


def core(heading, times=(1, 2, 4, 8), **options):
    return read(f"{heading},y\n" + "".join(f"{age},{i}.5\n" for i, age in enumerate(times)), **options)


@pytest.mark.parametrize(
    ("heading", "unit", "origin"),
    [
        ("Age [yr BP]", "year", "BP"),
        ("age_calBP", "year", "BP"),
        ("cal yr B.P.", "year", "BP"),
        ("yrbp", "year", "BP"),
        ("calibrated age", "year", "BP"),
        ("years before present", "year", "BP"),
        ("Age [a BP]", "year", "BP"),
        ("EDC3 age (kyr BP)", "kyr", "BP"),
        ("age_kaBP", "kyr", "BP"),
        ("Age (10^3 yr BP)", "kyr", "BP"),
        ("age (x1000 years BP)", "kyr", "BP"),
        ("GICC05 age (yr b2k)", "year", "b2k"),
        ("Age [ka b2k]", "kyr", "b2k"),
        ("age_yrb2k", "year", "b2k"),
        ("Age (ka)", "kyr", None),
        ("kya", "kyr", None),
        ("Time [Ma]", "Myr", None),
        ("age (Myr)", "Myr", None),
        ("millions of years ago", "Myr", None),
        ("Age (Ga)", "Gyr", None),
        ("year BCE", "year", "BCE"),
    ],
)
def test_a_heading_of_ages_turns_time_round(heading, unit, origin):
    for data in (
        core(heading),
        as_observations(pd.Series([0.5, 1.5, 2.5, 3.5], pd.Index([1, 2, 4, 8], name=heading))),
    ):
        assert (data.ages, data.time_unit, data.warnings) == (Ages(unit, origin), unit, ())
        assert_array_equal(data.index, [8, 4, 2, 1])
        assert_array_equal(data.times, [-8, -4, -2, -1])
        assert_array_equal(data.values[:, 0], [3.5, 2.5, 1.5, 0.5])
        assert ages_in(data.ages.label) == data.ages


@pytest.mark.parametrize("heading", ["age", "age (days)", "GA (weeks)", "time (kyr)", "year AD", "age_years"])
def test_other_headings_run_forwards(heading):
    data = core(heading, time=heading)
    assert data.ages is None
    assert_array_equal(data.times, [1, 2, 4, 8])
    assert any("direction" in warning for warning in data.warnings) == (heading in ("age", "time (kyr)"))


def test_blood_pressure_and_fluxes_stay_series_and_errors_of_ages_do_not():
    data = read("age_calBP,age_error,BP,flux per ka\n10,3,120.5,1.5\n20,4,118.5,1.7\n")
    assert data.series == ("BP", "flux per ka")


@pytest.mark.parametrize(
    ("names", "units"), [("Depth,Age,y", "(m),(ka BP),(SI)"), ("depth_cm,time,y", "cm,ka,permil")]
)
def test_a_row_of_units_declares_ages_and_the_depth_of_a_core_is_no_series(names, units):
    data = read(f"{names}\n{units}\n1,10,1.5\n2,25,2.5\n3,45,0.5\n")
    assert (data.series, data.ages.unit, data.times.tolist()) == (("y",), "kyr", [-45, -25, -10])


def test_negative_ages_run_forwards_unless_they_are_the_top_of_a_core():
    model_run = core("time (ka BP)", times=(-22, -21, -20))
    assert model_run.ages is None and "negative" in model_run.warnings[0]
    assert_array_equal(core("age BP", times=(-65, -50, -20)).index, [-20, -50, -65])


def test_the_option_declares_or_denies():
    text = "age,y\n1,0.5\n2,1.5\n"
    assert read(text, ages="ka b2k").ages == Ages("kyr", "b2k")
    assert read(text.replace("age", "age_kyr"), ages="BP").ages == Ages("kyr", "BP")
    assert read(text, ages=True, time_unit="year").ages == Ages("year")
    assert read(text, ages=True).to_frame().pipe(as_observations).ages == Ages(None)
    assert read(text, time="age", ages=False).warnings == ()
    denied = read(text.replace("age", "Age (ka)"), ages="no", time_unit="year")
    assert denied.ages is None and denied.times.tolist() == [1000, 2000]
    with pytest.raises(InputError, match="must be a unit"):
        read(text, ages="old")
    with pytest.raises(InputError, match="plain numbers"):
        read("date,y\n2020-01-13,1\n2020-01-14,2\n", ages=True)


def test_another_unit_changes_the_clock_and_not_the_ages():
    data = core("Time [Ma]", time_unit="year")
    assert_array_equal(data.index, [8, 4, 2, 1])
    assert_array_equal(data.times, [-8e6, -4e6, -2e6, -1e6])
    assert_array_equal(data.to_index(data.times), data.index)
    with pytest.raises(InputError, match="Dates cannot count in kyr"):
        read("date,y\n2020-01-13,1\n2020-01-14,2\n", time_unit="ka")


def test_ages_survive_saving_tables_and_new_roles():
    data = read(
        "age (ka BP),lake,x,y\n1,a,1,.5\n2,a,3,.7\n1,b,2,.1\n3,b,5,.2\n", subject="lake", time_unit="year"
    )
    saved = to_dataset(data)
    for again in (from_dataset(saved), as_observations(data, covariates=["x"]), bo.transforms.log(data)):
        assert again.ages == data.ages
        assert_array_equal(again.times, [-2000, -1000, -3000, -1000])
    assert read(data.to_frame().to_csv()).ages == data.ages
    older = {key: x for key, x in json.loads(saved.attrs["observations"]).items() if key != "ages"}
    assert from_dataset(saved.assign_attrs(observations=json.dumps(older))).ages is None


def test_later_data_are_put_on_the_same_ages():
    data = core("age (ka BP)")
    for later in (
        core("age (yr b2k)", times=(550, 150)),
        pd.DataFrame({"y": [0.5, 1.5]}, [0.5, 0.1]),
        pd.DataFrame({"y": [0.5, 1.5]}, pd.Index([1450, 1850], name="year CE")),
    ):
        assert_allclose(data.conform(later).times, [-0.5, -0.1])
    with pytest.raises(InputError, match="later data's run forwards"):
        data.conform(core("time"))
    with pytest.raises(InputError, match="fitted data's run forwards"):
        core("time").conform(data)


def test_events_start_at_the_greater_age():
    data = core("age (ka BP)", time_unit="year")
    events = read_events({"name": ["ash"], "start (yr b2k)": [5050], "end (yr b2k)": [3050]}, data)
    for table in (
        events,
        read_events(events, data),
        read_events({"name": ["ash"], "start": 5, "end": 3}, data),
    ):
        assert_allclose(table[["start", "end"]].iloc[0], [5, 3])
    assert read_events({"name": ["ash"], "age": 5}, data)["start"][0] == 5
    with pytest.raises(InputError, match="ends before it starts"):
        read_events({"name": ["ash"], "start": 3, "end": 5}, data)
    with pytest.raises(InputError, match="years of the calendar"):
        read_events({"name": ["ash"], "year": 1600}, data)
    with pytest.raises(InputError, match="run forwards"):
        read_events({"name": ["ash"], "start (ka)": 3}, core("time"))


@pytest.mark.parametrize("span", ["2..4", "4..2", slice(4, 2)])
def test_where_takes_ages_in_either_order(span):
    assert_array_equal(core("age BP", where={"time": span}).index, [4, 2])


def test_ages_across_a_header_and_along_a_grid():
    across = read("taxon,1 ka BP,2 ka BP,4 ka BP\noak,1.5,2.5,3.5\nelm,2.5,1.5,.5\n")
    array = xr.DataArray([1.5, 2.5, 3.5], {"age": ("age", [1.0, 2, 4], {"units": "ka BP"})}, name="oak")
    for data in (across, as_observations(array), read(bytes(array.to_netcdf(engine="scipy")))):
        assert data.ages == Ages("kyr", "BP")
        assert_array_equal(data.values[:, 0], [3.5, 2.5, 1.5])


def test_the_likelihood_is_that_of_the_record_in_its_true_order():
    truth = bo.Parameters(theta=[[0.5, 0], [-1.5, 0.8]], loadings=np.eye(2), noise_var=0.1, mean=0.0)
    forwards = bo.simulate(truth, np.arange(30.0), seed=1)
    aged = forwards.set_axis(pd.Index(40 - forwards.index, name="age (ka)")).sort_index()
    assert_allclose(bo.log_likelihood(truth, aged), bo.log_likelihood(truth, forwards))
