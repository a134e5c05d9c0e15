"""What a fit records of its making is enough to repeat it."""

import hashlib
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup

import bayes_oussm as bo


@pytest.fixture
def study(tmp_path):
    """Two people's counts on dates, and a course of a drug."""
    truth, days = bo.Parameters([[0.3]], [[1.0], [0.6]], 0.2, 3.0), np.arange(0, 160, 2)
    parts = [
        np.exp(bo.simulate(truth, days, seed=k)).round().assign(who=x) for k, x in enumerate(["A", "-B c"])
    ]
    frame, folder = pd.concat(parts), tmp_path / "my files"
    folder.mkdir()
    frame.set_axis(pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.index, "D")).to_csv(
        folder / "gut.csv", index_label="date"
    )
    (folder / "drug.csv").write_text("name,start,end\ndrug,2020-02-01,2020-02-20\n")
    return folder


def words(command):
    return map(Path, shlex.split(command)[1:])


@pytest.mark.parametrize(
    "options",
    [
        "--method mle --starts 2",
        pytest.param("--draws 20 --tune 20 --chains 1 --starts 2", marks=pytest.mark.lengthy),
    ],
)
def test_the_printed_command_repeats_the_fit(cli, study, options):
    given = "--factors 1 --transform log --pseudocount 0.5 --missing=-999 --trend --json --where"
    first = cli("fit", study / "gut.csv", options, given, Path("who=-B c"))
    (command,) = [x.partition(": ")[2] for x in first.err.splitlines() if x.startswith("To repeat")]
    assert cli(*words(command), "--json").json() == first.json()


@pytest.mark.lengthy
def test_the_folder_holds_the_record_and_the_figures(cli, study, monkeypatch):
    options = "--method mle --starts 2 --factors 1 --transform log --pseudocount 0.5 --where who=A --events"
    first = cli("fit", study / "gut.csv", options, study / "drug.csv", "--json --out out")
    fit, page = bo.load("out/fit.nc"), Path("out/report.html").read_text()
    record, text = fit.provenance, BeautifulSoup(page, "html.parser").get_text()
    assert record["files"] == {x.name: hashlib.sha256(x.read_bytes()).hexdigest() for x in study.iterdir()}
    for said in (
        record["command"],
        *record["files"].values(),
        'where={"who": ["A"]}',
        "log (zeros count as 0.5)",
    ):
        assert said in text
    assert "my files" not in page + str(record)
    figures = {tag["id"] for tag in BeautifulSoup(page, "html.parser").select("figure:has(img)")}
    assert (
        {path.stem for path in Path("out/figures").iterdir()}
        == figures
        >= {"spectrum", "skill", "response_1"}
    )

    Path("out/figures/mine.svg").write_text("")
    assert cli("fit", study / "gut.csv", options[:-9], "--out out --overwrite --no-robustness").status == 0
    left = {path.stem for path in Path("out/figures").iterdir()}
    assert left == figures - {"response_1", "skill"} | {"mine"}

    monkeypatch.chdir(study)
    assert cli(*words(record["command"]), "--json").json() == first.json()
    exec(record["call"], found := {})
    assert found["fit"].log_likelihood == fit.log_likelihood


def test_data_that_were_changed_are_repeated_from_the_saved_fit(study, monkeypatch):
    monkeypatch.chdir(study)
    data = bo.read("gut.csv", subject="who", transform="log", pseudocount=0.5).select("y2")
    fit = bo.OUSSM(data, 1, period=30, priors={"rate_range": (0.01, 2)}).fit_mle(starts=2, seed=3)
    assert "bo.read" not in fit.provenance["call"]
    fit.save("fit.nc")
    exec(fit.provenance["call"], found := {})
    assert found["fit"].provenance == fit.provenance
    assert found["fit"].log_likelihood == fit.log_likelihood
