import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.views import sentences
from bayes_oussm.views.answers import Answers

NAMES = ["<b>$prey$", "=1+1"]
QUICK = "--method mle --starts 2 --cores 1"


@pytest.fixture(scope="module")
def pair():
    truth = bo.Parameters([[0.5, 0], [-1.0, 0.3]], np.eye(2), 0.3, 0.0)
    return bo.simulate(truth, range(300), seed=1, series=NAMES).rename_axis("day")


@pytest.fixture
def files(cli, pair, tmp_path):
    pair.to_csv(tmp_path / "pair.csv")
    for name, ends in ("up", NAMES), ("down", NAMES[::-1]):
        pd.DataFrame([ends], columns=["source", "target"]).to_csv(tmp_path / f"{name}.csv", index=False)


@pytest.mark.lengthy
def test_the_json_and_the_text_tell_fixed_from_estimated(cli, files):
    command = f"fit pair.csv --dynamics network --links up.csv --no-correlated-shocks {QUICK}"
    found = cli(command, "--json").json()
    links = [{"source": NAMES[0], "target": NAMES[1], "sign": None}]
    assert found["options"] == {"dynamics": "network", "links": links, "correlated_shocks": False}
    (fixed,) = [row for row in found["interactions"] if row["fixed"]]
    assert (fixed["source"], fixed["effect"], fixed["effect_lower"]) == (NAMES[1], 0, None)
    text = cli(command).out
    assert "1 link; independent shocks" in text and "Fixed at zero, and not shown: 1 other" in text


@pytest.mark.lengthy
def test_files_of_links_are_compared(cli, files):
    found = cli(f"compare pair.csv --dynamics network --links up.csv --links down.csv {QUICK} --json").json()
    assert found["best"]["bic"] == {"model": "up", "factors": 2} and len(found["models"]) == 2


def test_mistakes_are_named(refused, files):
    assert "add --dynamics network" in refused("fit pair.csv --links up.csv")
    assert "takes one --links" in refused("fit pair.csv --dynamics network --links up.csv --links down.csv")
    assert "--links pair.csv: The links need" in refused("fit pair.csv --dynamics network --links pair.csv")
    assert "factors must be 2" in refused("fit pair.csv --dynamics network --factors 3")


@pytest.mark.lengthy
def test_the_report_has_the_diagram_and_keeps_names_as_text(cli, files, tmp_path):
    assert cli(f"fit pair.csv --dynamics network --links up.csv {QUICK} --out results").status == 0
    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert '<figure id="network">' in page and "left out." not in page and "<b>$" not in page
    assert "fixes 1 of the 2 effects" in page and "raises =1+1" in page
    assert ",=1+1" not in (tmp_path / "results" / "interactions.csv").read_text(encoding="utf-8")


def test_the_papers_form_headlines_no_link(pair):
    said = " ".join(sentences.findings(Answers(bo.OUSSM(pair, 2).fit_mle(starts=4, cores=1), 0.95)))
    assert "No interaction is named" in said and "raises" not in said


@pytest.mark.lengthy
def test_the_diagram_draws_no_fixed_link_and_claims_nothing_of_a_given_sign(pair):
    fit = bo.OUSSM(pair, dynamics="network", links=[(*NAMES, "+")]).fit_mle(starts=2, cores=1)
    (axes,) = bo.plot.network(fit).axes
    assert len(axes.patches) == 1 and "given" in [text.get_text() for text in axes.texts]
    said = " ".join(sentences.findings(Answers(fit, 0.95)))
    assert "sign of 1 link was given" in said and "raises" not in said
