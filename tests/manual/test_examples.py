"""The manual's examples, run as they are printed. docs/_tools/examples.py gives the conventions."""

import functools
import re
import sys
from pathlib import Path

import pymc as pm
import pytensor
import pytest
import typer.main

import bayes_oussm as bo
from bayes_oussm.cli.app import app

DOCS = Path(__file__).parents[2] / "docs"
sys.path.insert(0, str(DOCS / "_tools"))

import examples  # noqa: E402

PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page):
    return list(examples.BLOCK.finditer(page.read_text(encoding="utf-8")))


GUIDES = [page for page in PAGES if page.parent.name == "guides" and any(not b["skip"] for b in blocks(page))]


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def shorten_chains(monkeypatch, draws, tune):
    sample = bo.OUSSM.sample

    @functools.wraps(sample)
    def short(self, **options):
        return sample(self, **options | {"draws": draws, "tune": tune, "chains": 2})

    monkeypatch.setattr(bo.OUSSM, "sample", short)


def test_the_tutorials_conclusion_quotes_its_own_table():
    page = DOCS / "tutorial.md"
    table = next(block["output"] for block in blocks(page) if '"half_life_lower"' in block["code"])
    shown = [number for row in table.splitlines()[2:] for number in row.split()[1:]]
    conclusion = " ".join(re.findall(r"^> (.*)", page.read_text(encoding="utf-8"), re.MULTILINE))
    assert re.findall(r"\d+\.\d", conclusion)[: len(shown)] == shown


def test_every_command_in_the_manual_has_only_real_flags():
    program = typer.main.get_command(app)
    used = [
        words
        for page in PAGES
        for block in blocks(page)
        if block["language"] == "sh"
        for words in examples.commands(block["code"])
    ]
    assert used
    for name, *words in used:
        known = {
            flag for each in program.commands[name].params for flag in (*each.opts, *each.secondary_opts)
        }
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= known


@pytest.mark.lengthy
@pytest.mark.usefixtures("shared")
def test_the_tutorial_reaches_its_report_and_the_answer_that_it_states(tmp_path, monkeypatch):
    shorten_chains(monkeypatch, draws=1000, tune=400)
    page = DOCS / "tutorial.md"
    run = examples.run(page, tmp_path)
    assert not run.variables["first"].check().passed
    assert run.variables["comparison"].best == {"aic": 2, "bic": 2}
    tests = run.variables["post"].check().tests
    close, clear = tests.loc["heavy_tails"], tests.drop("heavy_tails")
    assert 0.1 < close["p_value"] / close["threshold"] < 10  # As the page says, its verdict varies.
    assert clear.index[clear["verdict"] == "failed"].tolist() == ["changing_spread"]
    assert run.variables["seasonal"].check().passed
    tables = [block for block in blocks(page) if '[["half_life"' in block["code"]]
    assert len(tables) == 2
    for block in tables:
        assert numbers(run.printed[block.start()]) == pytest.approx(numbers(block["output"]), rel=0.25)
    for report in ("report.html", "results/report.html"):
        assert "Daphnia" in (tmp_path / report).read_text(encoding="utf-8")


@pytest.mark.lengthy
@pytest.mark.usefixtures("shared", "unmeasured")
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_a_guide_runs_and_prints_wherever_it_shows_output(page, tmp_path, monkeypatch):
    shorten_chains(monkeypatch, draws=100, tune=100)
    sample = pm.sample
    brief = {"tune": 30, "cores": 1, "nuts_sampler": "pymc", "nuts": {"max_treedepth": 3}}
    monkeypatch.setattr(pm, "sample", lambda *_, **options: sample(40, **options | brief))
    # Compiling a PyMC model of the reader's own would take over a minute, so its graph is interpreted.
    with pytensor.config.change_flags(**{"mode": "FAST_COMPILE"} if page.stem == "pymc" else {}):
        printed = examples.run(page, tmp_path).printed
    runnable = [block for block in blocks(page) if not block["skip"]]
    assert len(printed) == len(runnable)
    assert all(printed[block.start()].strip() for block in runnable if block["output"])
