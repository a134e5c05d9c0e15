"""The flags that choose the model, and the answers that they add."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import bayes_oussm as bo
from bayes_oussm.cli.app import app

MLE = "--factors 1 --method mle --starts 2"
NUTS = "--draws 100 --tune 100 --chains 2 --starts 2 --seed 1"
LEVEL = "--subject mouse --columns level"


def rows(table):
    return table.reset_index().to_dict("records")


@pytest.mark.parametrize("command", ["fit", "compare"])
def test_every_keyword_of_the_model_has_a_flag(command):
    flags = {flag for each in typer.main.get_command(app).commands[command].params for flag in each.opts}
    keywords = set(inspect.signature(bo.OUSSM).parameters) - {"data", "priors"}
    assert {f"--{name.replace('_', '-')}" for name in keywords} <= flags


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--family student-t --fixed df=4", {"family": "student_t", "fixed": {"df": 4}}),
        ("--fixed noise_sd=0.3,mean=0", {"fixed": {"noise_sd": 0.3, "mean": 0}}),
        ("--known-sd level=0.2", {"known_sd": {"level": 0.2}}),
        ("--initial free", {"initial": "free"}),
        ("--means shared", {"means": "shared"}),
        ("--means pooled", {"means": "pooled"}),
        ("--dynamics stable", {"dynamics": "stable"}),
        ("--outliers", {"outliers": True}),
        ("--sweeps", {"sweeps": True}),
    ],
)
def test_a_flag_fits_the_model_of_its_keyword(cli, trial, flags, keywords):
    found = cli("fit", trial[0], LEVEL, MLE, flags, "--json").json()
    fit = bo.OUSSM(bo.read(trial[0], subject="mouse", columns="level"), 1, **keywords).fit_mle(starts=2)
    assert (found["log_likelihood"], found["aic"]) == (fit.log_likelihood, fit.aic)
    assert found["options"] == keywords
    assert ("approximation" in found) == (fit.approximation is not None)


@pytest.mark.lengthy
def test_what_names_a_series_wins_over_what_names_none(cli, trial):
    flags = "--family negative_binomial --family LEVEL=student_t --fixed mean=0 --fixed mean:reads=-3"
    result = cli("fit", trial[0], "--subject mouse --exclude load --exposure depth", MLE, flags, "--json")
    found = result.json()
    options = {"family": {"reads": "negative_binomial", "level": "student_t"}, "exposure": "depth"}
    assert found["options"] == options | {"fixed": {"mean": {"reads": -3, "level": 0}}}
    assert [(x["parameter"], x["series"]) for x in found["shapes"]] == [("df", "level"), ("size", "reads")]
    assert "raw counts" not in result.err


@pytest.mark.lengthy
def test_the_print_out_grows_only_with_the_model(cli, trial):
    plain = cli("fit", trial[0], LEVEL, MLE).out
    assert len(plain.splitlines()) == 8
    heavy = cli("fit", trial[0], LEVEL, MLE, "--family student_t --fixed noise_sd=0.3").out
    assert "Model: family student_t; fixed noise_sd=0.3." in heavy
    assert "df[level]" in heavy
    assert "approximate" in heavy


@pytest.mark.lengthy
def test_a_mislabelled_row_is_named(cli, trial):
    table = pd.read_csv(trial[0])
    table.loc[130, "level"] += 6
    table.to_csv("slip.csv", index=False)
    (row,) = cli("fit slip.csv", LEVEL, MLE, "--outliers --json").json()["outliers"]
    assert (row["subject"], row["time"]) == ("b", 50)
    assert "1 row probably unrelated" in cli("fit slip.csv", LEVEL, MLE, "--outliers").out


@pytest.mark.lengthy
def test_limits_in_cells_or_in_a_column_are_censored_through_a_logarithm(cli, trial):
    table = pd.read_csv(trial[0]).eval("y = exp(level)")
    below = table["y"] < 0.5
    table.assign(y=table["y"].astype(str).mask(below, "<0.5")).to_csv("cells.csv", index=False)
    table.assign(y=table["y"].clip(0.5), side=-1 * below).to_csv("column.csv", index=False)
    common = "--subject mouse --columns y --transform log --json", MLE
    cells = cli("fit cells.csv", *common).json()
    column = cli("fit column.csv --censored y=side", *common).json()
    assert cells["options"] == column["options"] == {"censored": {"y": below.sum()}}
    assert cells["log_likelihood"] == pytest.approx(column["log_likelihood"])


@pytest.mark.lengthy
@pytest.mark.parametrize(("flags", "exposure"), [("", "depth"), ("--reference Other", "other")])
def test_a_feature_table_of_counts_brings_its_exposure(cli, trial, flags, exposure):
    table = pd.read_csv(trial[0]).query("mouse == 'a'").eval("other = depth").eval("depth = other + reads")
    table.index = [f"s{k}" for k in table.index]
    counts = table[["reads", "other"]].set_axis(["Blautia", "Other"], axis=1)
    counts.T.to_csv("features.tsv", sep="\t", index_label="#OTU ID")
    table[["day"]].to_csv("samples.tsv", sep="\t", index_label="sample-id")
    flags = f"--metadata samples.tsv --columns Blautia --family poisson {flags} --json"
    found = cli("fit features.tsv", MLE, flags).json()
    model = bo.OUSSM(table.set_index("day")[["reads", exposure]], 1, family="poisson", exposure=exposure)
    assert found["log_likelihood"] == pytest.approx(model.fit_mle(starts=2).log_likelihood)


@pytest.mark.lengthy
def test_events_and_inputs_give_recovery_and_equilibrium_and_show_repeats_them(cli, trial, no_figures):
    command = "fit", trial[0], LEVEL, MLE, "--inputs load --level 0.8 --events", trial[1]
    printed = cli(*command, "--out results").out
    fit = bo.load("results/fit.nc")
    found = cli("show results --level 0.8 --json").json()
    assert found == cli(*command, "--json").json()
    assert printed == cli("show results --level 0.8").out
    assert "6 days of drug" in printed
    assert rows(fit.recovery("drug", level=0.8))[0].items() <= found["recovery"][0].items()
    assert rows(fit.equilibrium("load", level=0.8))[0].items() <= found["equilibrium"][1].items()
    assert found["recovery"][0]["peak_upper"] < -1


@pytest.mark.lengthy
def test_held_out_rows_are_predicted_with_their_events(cli, trial):
    found = cli("fit", trial[0], LEVEL, MLE, "--holdout 0.1 --json --events", trial[1]).json()
    early, later = bo.read(trial[0], subject="mouse", columns="level").split(0.1)
    events = pd.read_csv(trial[1])
    fit = bo.OUSSM(early, 1, events=events[:1]).fit_mle(starts=2)
    expected = float(fit.one_step(later, events=events[1:])["log_score"])
    assert found["holdout"]["log_score"] == pytest.approx(expected)
    assert expected > float(fit.one_step(later)["log_score"])


@pytest.mark.lengthy
def test_events_follow_the_datas_date_format_or_an_evident_one(cli, trial):
    table = pd.read_csv(trial[0])
    table["day"] = (pd.Timestamp("2024-01-12") + pd.to_timedelta(table["day"], "D")).dt.strftime("%d/%m/%Y")
    table.rename(columns={"day": "date"}).to_csv("dated.csv", index=False)
    Path("dmy.csv").write_text("name,start,end\ndrug,01/02/2024,09/02/2024\n")
    Path("iso.csv").write_text("name,start,end\ndrug,2024-02-01,2024-02-09\n")
    first, second = (
        cli("fit dated.csv --date-format dmy --json", LEVEL, MLE, f"--events {name}").json()
        for name in ("dmy.csv", "iso.csv")
    )
    assert first == second
    assert first["recovery"][0]["duration"] == 8


def test_an_events_file_is_neither_overwritten_nor_taken_for_data(refused, trial):
    data, events = trial
    Path("recovery.csv").write_bytes(events.read_bytes())
    assert "is an input" in refused("fit", data, LEVEL, "--events recovery.csv --out . --overwrite")
    assert Path("recovery.csv").read_bytes() == events.read_bytes()
    assert "is a table of events" in refused("fit", events, "--events", data)
    assert "is a table of events" in refused("fit", events, "--time start")
    assert "a file of its own" in refused("fit", data, "--events", data)
    Path("late.csv").write_text("name,start\nbath,77\n")
    assert "'bath' comes only in the rows" in refused("fit", data, LEVEL, "--events late.csv --holdout 0.1")
    Path("bad.csv").write_text("name,start,end\nbath,7,3\n")
    assert refused("fit", data, LEVEL, "--events bad.csv").startswith("Error: --events bad.csv: The event")


def test_stable_dynamics_give_interactions_with_as_many_factors_as_series(cli):
    truth = bo.Parameters([[0.5, 0.0], [-0.6, 0.3]], np.eye(2), 0.1, 0.0)
    frame = bo.simulate(truth, range(300), seed=0, series=["prey", "hunter"]).rename_axis("day")
    frame.to_csv("pair.csv")
    command = "fit pair.csv --dynamics stable --method mle --starts 4"
    found = cli(command, "--json").json()
    fit = bo.OUSSM(bo.read("pair.csv"), 2, dynamics="stable").fit_mle(starts=4)
    assert found["interactions"] == rows(fit.interactions())
    assert found["stability"] == rows(fit.stability())
    assert ["prey", "hunter"] in [line.split()[:2] for line in cli(command).out.splitlines()]
    assert "as many factors as series: --factors 2" in cli(command, "--factors 1").out


@pytest.mark.lengthy
def test_every_group_is_set_against_the_reference_in_what_varies(cli, cohort_table):
    table = pd.read_csv(cohort_table, index_col=0)
    table.assign(arm=table["arm"].mask(table["who"] == "s3", "third")).to_csv("arms.csv")
    model = "--factors 1 --columns y --subject who --group arm --pooling partial"
    found = cli("fit arms.csv", model, NUTS, "--varying speed,noise --reference-group treated --json").json()
    assert found["options"] == {"varying": ["speed", "noise"], "reference_group": "treated"}
    assert "contrast" not in found
    assert {of: [row["contrast"] for row in rows] for of, rows in found["contrasts"].items()} == {
        of: ["control / treated", "third / treated"] for of in ("speed", "noise")
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--family normal", "family must be"),
        ("--family gaussian,student_t", "compare sets several"),
        ("--family level=", "--family takes a name"),
        ("--family lvl=poisson", "--family: There is no series 'lvl'"),
        ("--family level=poisson,Level=gaussian", "twice for 'level'"),
        ("--family poisson", "is negative"),
        ("--fixed noise_sd", "NAME=NUMBER"),
        ("--fixed noise_sd=nan", "NAME=NUMBER"),
        ("--fixed noise_sd:=1", "NAME=NUMBER"),
        ("--fixed df=4", "no parameter 'df'"),
        ("--fixed mean=0,mean=1", "given twice"),
        ("--outliers --fixed outlier_probability:level=0.1", "whole rows"),
        ("--dynamics any", "dynamics must be"),
        ("--means pooled,shared", "one --means"),
        ("--varying speed", "--pooling partial"),
        ("--reference-group a", "--group"),
        ("--exposure depth", "belongs to counts"),
        ("--events absent.csv", "absent.csv"),
    ],
)
def test_a_bad_model_gets_one_message(refused, trial, options, message):
    assert message in refused("fit", trial[0], LEVEL, options)


@pytest.mark.lengthy
def test_compare_sets_families_and_events_side_by_side(cli, trial, no_figures):
    flags = "--family gaussian,student_t --also-without drug --holdout 0.1 --events"
    found = cli("compare", trial[0], LEVEL, MLE, flags, trial[1], "--json --out results").json()
    early, _ = bo.read(trial[0], subject="mouse", columns="level").split(0.1)
    variants = {"full": {"events": pd.read_csv(trial[1])[:1]}, "without drug": {}}
    options = {"method": "mle", "starts": 2, "family": ["gaussian", "student_t"], "progress": False}
    expected = bo.compare(early, [1], variants=variants, **options)
    assert {(x["model"], x["factors"]): x["bic"] for x in found["models"]} == expected.table["bic"].to_dict()
    assert tuple(found["best"]["bic"].values()) == expected.best["bic"]
    assert "without" not in max(found["models"], key=lambda row: row["holdout_log_score"])["model"]
    assert bo.load("results/fit.nc").model.drives.events == ("drug",)


def test_compare_prints_the_name_of_each_model(cli, trial):
    out = cli(
        "compare", trial[0], LEVEL, MLE, "--means separate,shared --inputs load --also-without inputs"
    ).out
    assert out.split("Findings")[0].count("without inputs") == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--also-without events", "needs a model with"),
        ("--outliers --also-without events", "Choose from 'outliers'"),
        ("--dynamics paper,paper", "twice"),
        ("--family gaussian,student_t,level=gaussian", "not both"),
    ],
)
def test_bad_alternatives_get_one_message(refused, trial, options, message):
    assert message in refused("compare", trial[0], LEVEL, options)


@pytest.mark.lengthy
def test_compare_adds_leave_future_out(cli, table):
    pd.read_csv(table)[:24].to_csv("short.csv", index=False)
    found = cli("compare short.csv --factors 1 --lfo --reloo --json", NUTS).json()
    (row,) = found["models"]
    assert found["best"]["lfo"] == 1 and row["elpd_refits"] >= 0 and row["max_pareto_k"] <= 0.7
    assert row["elpd"] < row["lfo"] < 0  # A quarter of the rows are predicted.


@pytest.mark.lengthy
def test_columns_that_seem_to_need_a_flag_are_pointed_out(cli, trial):
    pd.read_csv(trial[0]).eval("low = 1 * (level < -1)").to_csv("marks.csv", index=False)
    counts = "fit marks.csv --subject mouse --columns reads --family poisson", MLE
    assert "If 'depth' is the effort" in cli(*counts).err
    assert "effort" not in cli(*counts, "--exposure depth").err
    assert "'low' was taken as a series" in cli("fit marks.csv --subject mouse --columns level,low", MLE).err
