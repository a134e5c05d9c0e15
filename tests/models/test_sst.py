import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from models import outputs, sst


@pytest.fixture(scope="module")
def data():
    truth = bo.Parameters(theta=np.diag([0.8, 0.1]), loadings=[[1, 0.2], [-0.5, 0.5]], noise_var=0.1, mean=0)
    return bo.OUSSM(bo.simulate(truth, range(200), seed=1), 1).data


@pytest.mark.lengthy
def test_the_ladder_climbs_and_reuses_its_fits(data, tmp_path, monkeypatch):
    table = sst.criteria(sst.ladder(data, [2, 1], tmp_path, starts=2))
    assert table.loc[2, "log_likelihood"] > table.loc[1, "log_likelihood"]
    monkeypatch.setattr(bo.OUSSM, "fit_mle", lambda *_, **__: pytest.fail("fitted again"))
    pd.testing.assert_frame_equal(sst.criteria(sst.ladder(data, [1, 2], tmp_path, starts=2)), table)


@pytest.mark.lengthy
def test_the_intervals_show_each_chain(data):
    posterior = bo.OUSSM(data, 2).sample(draws=60, tune=60, chains=2, starts=2, seed=1, progress=False)
    table = sst.intervals(posterior, posterior.model.fit_mle(starts=2))
    draws = posterior.idata["posterior"]["rate"].to_numpy()
    np.testing.assert_allclose(table["rate_chain_2"], np.median(draws[1], axis=0))
    assert table[["r_hat", "ess_bulk"]].notna().all(axis=None)
    ticks = sst.plot_intervals(table).axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(np.sort(ticks), np.sort(np.log(2) / np.median(draws, axis=1), axis=None))


def test_the_committed_maxima_rise_with_m_and_reach_the_best_known():
    heights = pd.read_csv(outputs.RESULTS / "sst_criteria.csv", index_col="factors")["log_likelihood"]
    assert heights.is_monotonic_increasing
    assert heights[sst.CHOSEN] > -18393.95


def test_the_committed_intervals_come_from_chains_that_agree():
    rates = pd.read_csv(outputs.RESULTS / "sst_rates.csv", index_col="mode")
    assert len(rates) == sst.CHOSEN
    assert (rates["r_hat"] <= 1.01).all() and (rates["ess_bulk"] >= 400).all()
