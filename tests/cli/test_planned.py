"""What a saved fit says given later rows, planned events and inputs, an exposure or a new subject."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo

ROLES = {"subject": "mouse", "exposure": "depth", "inputs": "load", "columns": "reads"}
AGAIN = pd.DataFrame({"name": ["drug"], "start": [72], "end": [76]})


@pytest.fixture(scope="module")
def counted(tmp_path_factory, trial):
    """A fit of the first 70 days."""
    data = bo.read(trial[0], **ROLES, where={"day": slice(0, 69)})
    path = tmp_path_factory.mktemp("counted") / "fit.nc"
    bo.OUSSM(data, 1, family="poisson", events=pd.read_csv(trial[1])[:1]).fit_mle(starts=2).save(path)
    return path


def same(table, expected, name):
    np.testing.assert_allclose(table[name], expected[name].to_numpy().ravel())


def test_a_forecast_takes_events_inputs_and_an_exposure_and_gives_counts(cli, counted):
    AGAIN.to_csv("again.csv", index=False)
    found = cli(
        "forecast", counted, "--times 71,75 --events again.csv --inputs LOAD=1.5 --exposure 5e4"
    ).csv()
    expected = bo.load(counted).forecast([71, 75], events=AGAIN, inputs={"load": 1.5}, exposure=5e4)
    for name in ("expected_median", "observation_mean", "observation_upper"):
        same(found, expected, name)


@pytest.mark.lengthy
def test_a_table_of_times_may_hold_inputs_and_exposure(cli, refused, counted):
    Path("plan.csv").write_text("day,load,depth\n71,1,100\n75,-2,2000\n")
    expected = bo.load(counted).forecast([71, 75], inputs={"load": [1, -2]}, exposure=[100, 2000])
    same(cli("forecast", counted, "--future plan.csv").csv(), expected, "observation_mean")
    assert "Keep one" in refused("forecast", counted, "--future plan.csv --exposure 5")
    assert "Keep one" in refused("forecast", counted, "--future plan.csv --inputs load=5")


def test_a_forecast_goes_on_from_the_grown_files_of_data_and_events(cli, counted, trial):
    result = cli("forecast", counted, "--horizon 2 --later-data", trial[0], "--events", trial[1])
    later = bo.read(trial[0], **ROLES, where={"day": slice(70, None)})
    expected = bo.load(counted).forecast([80, 81], later_data=later, events=pd.read_csv(trial[1])[1:])
    same(result.csv(), expected, "signal_mean")
    assert "Leaving out 140 rows" in result.err
    assert "Leaving out 1 event" in result.err


def test_later_rows_go_through_the_fits_transform(cli, trial):
    table = pd.read_csv(trial[0]).query("mouse == 'a'")[["day", "reads", "depth"]]
    table[70:].rename(columns={"day": "when"}).to_csv("later.csv", index=False)
    data = bo.transforms.log_ratio(table.set_index("day")[:69], "depth")
    fit = bo.OUSSM(data, 1).fit_mle(starts=2)
    fit.save("fit.nc")
    found = cli("forecast fit.nc --times 81 --later-data later.csv --time when").csv()
    same(found, fit.forecast([81], later_data=table[70:].set_index("day")), "expected_median")


@pytest.mark.lengthy
def test_a_new_subject_is_named_as_such_or_comes_with_its_rows(cli, refused, counted, trial):
    fit = bo.load(counted)
    assert "--new-subject" in refused("forecast", counted, "--horizon 1 --subject c")
    found = cli("forecast", counted, "--horizon 1 --new-subject c").csv()
    same(found, fit.forecast([70], subject="c"), "signal_sd")
    pd.read_csv(trial[0])[:10].assign(mouse="c").to_csv("third.csv", index=False)
    found = cli("forecast", counted, "--horizon 1 --later-data third.csv").csv()
    same(found, fit.forecast([10], later_data=bo.read("third.csv", **ROLES)), "signal_mean")
    assert cli("simulate", counted, "--times 1,2 --new-subject c").csv()["mouse"].tolist() == ["c", "c"]


def test_smooth_gives_the_course_without_an_event(cli, counted):
    treated = cli("smooth", counted, "--subject a").csv()
    untreated = cli("smooth", counted, "--subject a --without drug").csv()
    same(untreated, bo.load(counted).smooth(subject="a", without="drug"), "expected_median")
    ratio = treated["expected_median"] / untreated["expected_median"]
    assert ratio[19] == pytest.approx(1)
    assert ratio[28] < 0.2
    assert len(cli("smooth", counted, "--times 3.5 --exposure 10 --json").json()["smooth"]) == 2


def test_simulated_counts_can_be_fitted_and_have_their_own_scale_without_noise(cli, counted, trial):
    fit = bo.load(counted)
    cli("simulate", counted, "--seed 1 --out new.csv --events", trial[1])
    new = bo.read("new.csv", **ROLES)
    np.testing.assert_array_equal(new.exposure, fit.data.exposure)
    np.testing.assert_array_equal(new.values, fit.simulate(seed=1)["observation"][0])
    found = cli("simulate", counted, "--seed 1 --no-noise").csv()
    np.testing.assert_allclose(found["reads"], np.exp(fit.simulate(seed=1)["signal"][0, :, 0]))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("forecast --horizon 1 --inputs load", "NAME=NUMBER"),
        ("forecast --horizon 1 --inputs lode=1", "Did you mean 'load'"),
        ("forecast --horizon 1 --exposure 0", "must be positive"),
        ("forecast --horizon 1 --new-subject a", "was fitted"),
        ("forecast --horizon 1 --new-subject c --subject a", "not both"),
        ("forecast --horizon 1 --time day", "--time is for reading --later-data"),
        ("forecast --horizon 1 --events other.csv", "no fitted event 'bath'"),
        ("forecast --horizon 1 --events other.csv --out other.csv --overwrite", "is an input"),
        ("forecast --horizon 1 --later-data old.csv", "None of its rows comes after"),
        ("forecast --horizon 1 --later-data old.csv --out old.csv --overwrite", "is an input"),
        ("simulate --exposure 10", "is for new times"),
        ("simulate --new-subject c", "needs times"),
        ("smooth --without bath", "no event 'bath'"),
    ],
)
def test_a_bad_plan_gets_one_message(refused, counted, trial, command, message):
    Path("other.csv").write_text("name,start\nbath,90\n")
    pd.read_csv(trial[0])[:10].to_csv("old.csv", index=False)
    assert message in refused(command, counted)


@pytest.mark.lengthy
@pytest.mark.parametrize(("family", "transform"), [("poisson", None), ("gaussian", "log-ratio")])
def test_a_later_feature_table_keeps_the_fits_reference(cli, refused, trial, family, transform):
    table = pd.read_csv(trial[0]).query("mouse == 'a'").rename(index="s{}".format)
    counts = table[["reads", "depth"]].set_axis(["Blautia", "Dorea"], axis=1).assign(Other=range(80))
    counts.T.to_csv("features.tsv", sep="\t", index_label="#OTU ID")
    table[["day"]].to_csv("samples.tsv", sep="\t", index_label="sample-id")
    options = {"metadata": "samples.tsv", "columns": "Blautia", "reference": "Dorea"}
    early, later = bo.read("features.tsv", **options, transform=transform).split(0.1)
    fit = bo.OUSSM(early, 1, family=family).fit_mle(starts=2)
    fit.save("fit.nc")
    command = "forecast fit.nc --times 80 --later-data features.tsv --metadata samples.tsv"
    same(cli(command, "--reference Dorea").csv(), fit.forecast([80], later_data=later), "signal_mean")
    assert "Dorea" in refused(command, "--reference Other")


def test_an_input_does_not_wait_for_the_first_time_asked_for(cli, counted):
    alone, among = (
        cli("forecast", counted, "--subject a --inputs load=3", times).csv()
        for times in ("--times 75", "--horizon 6")
    )
    assert alone["signal_mean"].item() == pytest.approx(among["signal_mean"].iloc[-1])


def test_a_table_of_times_may_be_in_another_unit_and_order(cli, counted):
    Path("plan.csv").write_text("hour,load,depth\n1800,-2,2000\n1704,1,100\n")
    expected = bo.load(counted).forecast([75, 71], inputs={"load": [-2, 1]}, exposure=[2000, 100])
    same(cli("forecast", counted, "--future plan.csv").csv(), expected, "observation_mean")


def test_a_table_of_times_may_hold_known_errors(cli, trial):
    table = pd.read_csv(trial[0]).query("mouse == 'a'").set_index("day")[["level"]].assign(se=0.1)
    bo.OUSSM(table, 1, known_sd={"level": "se"}).fit_mle(starts=2, cores=1).save("fit.nc")
    Path("plan.csv").write_text("day,se\n90,3\n90,0\n")
    wide, narrow = cli("forecast fit.nc --future plan.csv").csv()["observation_sd"]
    assert wide**2 - narrow**2 == pytest.approx(9)
