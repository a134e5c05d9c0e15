"""The commands take ages and give ages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from tests.cores import EVENT, core, forwards

FIT = "--factors 1 --method mle --starts 2 --seed 1 --inputs sun --exclude sand"


@pytest.fixture(scope="module")
def aged(tmp_path_factory):
    """A fit of ages in ka BP down to 11.1, whose rates are per year."""
    path = tmp_path_factory.mktemp("aged") / "fit.nc"
    model = bo.OUSSM(core()[["pollen", "sun"]][:90], 1, inputs=["sun"], events=EVENT, time_unit="year")
    model.fit_mle(starts=2, cores=1).save(path)
    return path


@pytest.mark.lengthy
def test_listed_times_are_ages_and_a_horizon_leads_to_younger_ones(cli, refused, aged):
    found = cli("forecast", aged, "--horizon 300").csv()
    np.testing.assert_allclose(found["time"], [11, 10.9, 10.8])
    assert set(found["age_unit"]) == {"ka BP"}
    listed = cli("forecast", aged, "--times 10.8,-0.05 --json").json()["forecast"]
    assert [row["time"] for row in listed] == [10.8, -0.05]
    assert listed[0]["signal_sd"] == pytest.approx(found["signal_sd"][2])
    assert "older than the youngest" in refused("forecast", aged, "--times 12")
    assert cli("show", aged, "--json").json()["age_unit"] == "ka BP"


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("age", 10, -1),
        ("time", 10, -1),
        ("yr b2k", 10050, -950),
        ("Age [ka BP]", 10, -1),
        ("year CE", -8050, 2950),
    ],
)
def test_a_table_of_times_is_put_on_the_fits_ages(cli, aged, heading, first, second):
    Path("plan.csv").write_text(f"sun,{heading}\n0,{second}\n0,{second}\n2,{first}\n")
    found = cli("forecast", aged, "--future plan.csv").csv()
    expected = bo.load(aged).forecast([-1, -1, 10], inputs={"sun": [0, 0, 2]})
    np.testing.assert_allclose(found["time"], [-1, -1, 10])
    np.testing.assert_allclose(found["signal_mean"], expected["signal_mean"][:, 0])


def test_later_rows_and_events_are_the_younger_ones(cli, aged):
    core().to_csv("core.csv")
    again = pd.DataFrame({"name": ["ash"], "start": [10.5], "end": [9.5]})
    pd.concat([EVENT, again]).to_csv("events.csv", index=False)
    found = cli("forecast", aged, "--horizon 100 --later-data core.csv --events events.csv").csv()
    expected = bo.load(aged).forecast([10], later_data=core()[90:], events=again)
    assert found["time"].item() == pytest.approx(10)
    assert found["signal_mean"].item() == pytest.approx(expected["signal_mean"].item())


def test_what_simulate_writes_is_read_as_the_same_ages(cli, aged):
    cli("simulate", aged, "--seed 1 --out new.csv")
    new, old = bo.read("new.csv", inputs="sun"), bo.load(aged).data
    assert new.ages == old.ages
    np.testing.assert_array_equal(new.index, old.index)


@pytest.mark.lengthy
def test_a_holdout_takes_the_youngest_rows_with_their_events(cli, no_figures):
    events = pd.concat([EVENT, pd.DataFrame({"name": ["ash"], "start": [11.05], "end": [10.55]})])
    tables, said = [], []
    for name, (frame, own) in (("aged", (core(), events)), ("plain", forwards(core(), events))):
        frame.to_csv(f"{name}.csv")
        own.to_csv(f"{name}_events.csv", index=False)
        said.append(cli(f"fit {name}.csv {FIT} --events {name}_events.csv --holdout 0.2 --out {name}"))
        tables.append(pd.read_csv(f"{name}/one_step_holdout.csv"))
    np.testing.assert_allclose(tables[0]["time"], core().index[80:])
    np.testing.assert_allclose(tables[0]["observation_mean"], tables[1]["observation_mean"], atol=1e-4)
    assert "Holding out the youngest 20" in said[0].err
    assert "Times are ages in ka BP" in said[0].out
    assert '<th scope="col">age (ka BP)</th>' in Path("aged/report.html").read_text()
    for name in ("smoothed", "states", "one_step", "outliers", "responses"):
        assert ("age_unit" in pd.read_csv(f"aged/{name}.csv")) == (name != "responses")
        assert "age_unit" not in pd.read_csv(f"plain/{name}.csv")
