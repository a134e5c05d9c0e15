import json

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from models import microbiome, outputs


@pytest.fixture(scope="module")
def table():
    return pd.read_csv(outputs.RESULTS / "microbiome_criteria.csv", index_col=["set", "factors"])


def test_the_table_has_the_printed_criteria_the_authors_and_the_best_known(shared, table):
    path = shared / "paper" / "reference.json"
    entries = json.loads(path.read_text())
    assert len(table) == len(entries)
    for entry in entries:
        name, m = entry["set"], entry["factors"]
        assert microbiome.PAPER[name].criteria[m] == (entry["paper"]["aic"], entry["paper"]["bic"])
        assert table.loc[(name, m), "our_aic"] < entry["best_known_aic_paper"] + 0.01
    authors = microbiome.authors_criteria(path)
    pd.testing.assert_frame_equal(table[authors.columns], authors, atol=1e-4)


def test_leave_one_out_is_reliable_in_every_row(table):
    assert table["elpd_reliable"].all()


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("form", ["canonical", "modal"])
@pytest.mark.parametrize("name", microbiome.PAPER)
def test_the_committed_estimates_have_the_tables_likelihood(name, form, table):
    estimates = pd.read_csv(outputs.RESULTS / "microbiome_estimates.csv", index_col=[0, 1, 2, 3]).sort_index()
    params = bo.Parameters(
        **{
            parameter: rows.dropna(axis=1).squeeze(axis=1)
            for parameter, rows in estimates.loc[name, form].groupby("parameter")
        }
    )
    model = bo.OUSSM(bo.datasets.gut(name).split(microbiome.HOLDOUT)[0], params.factors)
    aic = 2 * model.n_parameters - 2 * bo.log_likelihood(params, model.data)
    expected = table.loc[(name, params.factors), "our_aic"]
    assert aic - model.n_cells * np.log(2 * np.pi) == pytest.approx(expected, abs=0.02)
