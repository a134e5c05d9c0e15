import json
from pathlib import Path

import numpy as np
import pytest

import bayes_oussm as bo


def saved(tmp_path_factory, data):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    bo.OUSSM(data, 1).fit_mle(starts=2).save(path)
    return path


@pytest.fixture(scope="module")
def plain(tmp_path_factory, table):
    return saved(tmp_path_factory, bo.read(table))


@pytest.fixture(scope="module")
def subjects(tmp_path_factory, cohort_table):
    return saved(tmp_path_factory, bo.read(cohort_table, subject="who", columns="y"))


@pytest.fixture(scope="module")
def explained(tmp_path_factory, cohort_table):
    return saved(tmp_path_factory, bo.read(cohort_table, subject="who", covariates=["dose", "diet"]))


def test_a_forecast_is_the_librarys_at_the_times_asked_for(cli, plain):
    found = cli("forecast", plain, "--times 400,300.5 --level 0.5").csv()
    expected = bo.load(plain).forecast([400, 300.5], level=0.5)
    assert found["time"].tolist() == [400, 400, 300.5, 300.5]
    assert found["series"].tolist() == ["[/bold]", "'=1+1"] * 2
    np.testing.assert_allclose(found["observation_upper"], expected["observation_upper"].to_numpy().ravel())


def test_a_horizon_is_cut_into_typical_gaps_or_the_steps_given(cli, plain):
    last = bo.load(plain).data.times[-1]
    assert (cli("forecast", plain.parent, "--horizon 6").csv()["time"].unique() - last).tolist() == [2, 4, 6]
    assert (cli("forecast", plain, "--horizon 6 --steps 2").csv()["time"].unique() - last).tolist() == [3, 6]


def test_each_subjects_horizon_starts_at_its_own_last_date(cli, subjects):
    rows = json.loads(cli("forecast", subjects, "--horizon 1 --json").out)["forecast"]
    days = ["01-31", "02-01", "02-02", "02-03"]
    assert [(row["subject"], row["time"]) for row in rows] == [
        (f"s{k}", f"2024-{day}T00:00:00+02:00") for k, day in enumerate(days)
    ]
    one = cli("forecast", subjects, "--subject s1 --times 2024-03-01T12:00+02:00").csv()
    assert one[["subject", "time"]].to_numpy().tolist() == [["s1", "2024-03-01 12:00:00+02:00"]]


@pytest.mark.lengthy
def test_future_covariates_come_from_a_file_by_subject(cli, refused, explained):
    day = "2024-03-01T00:00+02:00"
    Path("plan.csv").write_text(f"date;Who;Dose;diet\n{day};s2;1,5;fat\n{day};s0;-2,5;lean\n")
    found, fit = cli("forecast", explained, "--future plan.csv").csv(), bo.load(explained)
    assert found["subject"].tolist() == ["s0", "s2"]
    expected = fit.forecast([day], subject="s2", covariates={"dose": 1.5, "diet": "fat"})
    assert found["signal_mean"][1] == pytest.approx(expected["signal_mean"].item())
    assert "no row for the subject 's1'" in refused("forecast", explained, "--future plan.csv --subject s1")
    assert "dose, diet" in refused("forecast", explained, "--horizon 3")

    Path("all.csv").write_text(f"date,dose,diet\n{day},1.5,fat\n")
    assert cli("forecast", explained, "--future all.csv").csv()["signal_mean"][2] == found["signal_mean"][1]
    Path("short.csv").write_text(f"date,dose\n{day},1.5\n")
    assert "'diet'" in refused("forecast", explained, "--future short.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Give one of"),
        ("--times 400 --horizon 3", "only one"),
        ("--times 400 --steps 3", "needs the --horizon"),
        ("--horizon -1", "positive length"),
        ("--times 3", "before the last sample"),
        ("--times 2024-01-01", "the data's times are numbers"),
        ("--times soon", "'soon'"),
        ("--times ,", "No times"),
        ("--horizon 1 --subject a", "no subject 'a'"),
        ("--horizon 1 --out absent/f.csv", "Cannot write"),
    ],
)
def test_bad_forecasts_get_one_message(refused, plain, options, message):
    assert message in refused("forecast", plain, options)


@pytest.mark.parametrize("command", ["forecast --horizon 2", "simulate", "report"])
def test_the_saved_fit_and_earlier_output_are_safe(refused, plain, table, command):
    Path("earlier").write_text("mine")
    assert "--overwrite" in refused(command, plain, "--out earlier")
    assert "is an input" in refused(command, plain, "--overwrite --out", plain)
    assert "not a saved fit" in refused(command, table)
    assert Path("earlier").read_text() == "mine"


def test_a_simulation_repeats_with_its_seed(cli, plain):
    fit, found = bo.load(plain), cli("simulate", plain, "--seed 3 --draws 2 --no-noise").csv()
    assert list(found) == ["draw", "day", "[/bold]", "'=1+1"]
    assert found["day"].tolist() == fit.data.times.tolist() * 2
    np.testing.assert_allclose(
        found.iloc[:, 2:], fit.simulate(draws=2, seed=3)["signal"].to_numpy().reshape(-1, 2)
    )


def test_a_simulation_can_be_fitted_like_the_data(cli, explained):
    assert cli("simulate", explained, "--out new.csv").out == ""
    new, old = bo.read("new.csv", subject="who", covariates=["dose", "diet"]), bo.load(explained).data
    assert (new.series, new.index.tolist()) == (old.series, old.index.tolist())
    np.testing.assert_allclose(new.covariates["dose"], old.covariates["dose"])
    assert not np.allclose(new.values, old.values)


def test_simulated_subjects_have_paths_of_their_own(cli, subjects):
    found = cli("simulate", subjects, "--horizon 5 --seed 0").csv()
    assert len(found) == 20
    assert found.groupby("who")["y"].diff().dropna().round(9).is_unique


@pytest.mark.lengthy
def test_report_works_from_a_saved_fit(cli, subjects):
    Path("report.html").write_text("earlier")
    result = cli("report", subjects, "--subject s1 --overwrite")
    assert "of subject s1, half of a deviation" in result.out
    assert Path("report.html").read_text("utf-8").count("<img") == 8
