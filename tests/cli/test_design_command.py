import json

import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.cli.process import run
from bayes_oussm.planning.design import guess

PLAN = ["design", "--samples", "40", "--span", "100", "--min-gap", "1"]


def test_json_holds_the_librarys_numbers(capsys):
    options = [
        "--rates",
        "0.5,0.1",
        "--noise-share",
        "0.1",
        "--one-series",
        "--precision",
        "0.3",
        "--modes",
        "2",
    ]
    assert run([*PLAN, *options, "--times", "0,1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    plan = bo.design(guess([0.5, 0.1], 0.1, one_series=True), 40, 100, min_gap=1, precision=0.3, modes=[2])
    assert [row["rate_se"] for row in result["table"]] == [*plan.table["rate_se"], None, None]
    assert result["schedules"]["proposed"] == plan.schedules["proposed"].tolist()
    assert result["needed"][1]["extended_samples"] == plan.needed.loc[2, "extended_samples"]
    assert result["warnings"] == list(plan.warnings)


@pytest.mark.lengthy
def test_a_saved_fit_is_planned_from_and_results_are_not_replaced_unasked(tmp_path, capsys):
    data = bo.simulate(guess([0.5, 0.1], 0.1, one_series=False), range(200), seed=0)
    fit = bo.OUSSM(data, 2).fit_mle(starts=4, cores=1)
    fit.save(tmp_path / "fit.nc")
    command, plan = (
        [*PLAN, str(tmp_path), "--out", str(tmp_path / "plan")],
        bo.design(fit, 40, 100, min_gap=1),
    )
    assert run(command) == 0
    assert capsys.readouterr().out.strip() == repr(plan).strip()
    assert (
        pd.read_csv(tmp_path / "plan/schedules.csv")["proposed"].tolist()
        == plan.schedules["proposed"].tolist()
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "plan/design.csv", index_col=[0, 1]), plan.table)
    assert (tmp_path / "plan/design.png").read_bytes().startswith(b"\x89PNG")
    assert run(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert run([*command, "--overwrite"]) == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "either a saved fit or guessed rates"),
        (["fit.nc", "--rates", "1"], "either a saved fit or guessed rates"),
        (["fit.nc", "--one-series"], "go with --rates"),
        (["no-such-fit.nc"], "no-such-fit.nc"),
        (["--rates", "fast"], "--rates takes numbers"),
        (["--rates", "1,-1"], "positive number"),
        (["--rates", "1", "--noise-share", "1"], "share of each"),
        (["--rates", "1", "--times", "0,nan,2"], "time"),
        (["--rates", "1", "--overwrite"], "needs --out"),
    ],
)
def test_bad_input_exits_with_one_message(options, words, capsys):
    assert run([*PLAN, *options]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("Error:") == 1 and words in printed.err.split("Error:")[1]


def test_a_planned_event_reaches_the_library_and_the_plot(cli, refused, tmp_path):
    found = cli(*PLAN, "--rates 0.3 --effect 6 --start 30 --duration 10 --json --out plan").json()
    pilot = guess([0.3], 0.2, one_series=False)
    plan = bo.design(pilot, 40, 100, min_gap=1, effect=6, start=30, duration=10)
    assert found["event"] == plan.event
    assert [row["relative_error"] for row in found["effect"]] == plan.effect["relative_error"].tolist()
    assert "event" in [text.get_text() for text in bo.plot.design(plan).legends[0].get_texts()]
    assert (tmp_path / "plan" / "design.png").exists()
    assert "--event or --effect" in refused(*PLAN, "--rates 0.3 --start 5")
