import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma, norm

import bayes_oussm as bo
from bayes_oussm.fitting import ensemble
from bayes_oussm.fitting.importance import Ellipsoid, importance_sample, quantiles
from bayes_oussm.results import point_fit
from models.maps import records

CHANCES = [0.025, 0.5, 0.975]


def funnel(x):
    """The log of a gamma variable, and a normal one whose precision that is."""
    first, second = x.T
    gradient = np.c_[3.5 - np.exp(first) * (1 + second**2 / 2), -np.exp(first) * second]
    return 3.5 * first - np.exp(first) * (1 + second**2 / 2), gradient


def test_importance_sampling_adapts_to_a_skewed_density():
    drawn = importance_sample(lambda x: (funnel(x)[0], x), [Ellipsoid(np.ones(2), np.eye(2) / 3)], 1000, 0)
    assert drawn.sound
    found = quantiles(drawn.results[:, 0], drawn.weights, CHANCES)
    np.testing.assert_allclose(found, np.log(gamma.ppf(CHANCES, 3)), atol=0.1)


def test_importance_sampling_says_when_it_has_failed():
    far = importance_sample(
        lambda x: (norm.logpdf(x, 30).sum(1), x), [Ellipsoid(np.zeros(30), np.eye(30))], 300, 0
    )
    assert not far.sound


def test_the_chains_draw_from_a_skewed_density():
    blocks = ensemble.blocks(funnel, np.eye(2), np.random.default_rng(0))
    draws = np.concatenate([next(blocks) for _ in range(8)])[..., 0]
    np.testing.assert_allclose(np.quantile(draws, CHANCES), np.log(gamma.ppf(CHANCES, 3)), atol=0.2)
    assert ensemble.effective(draws) > 1000 > 50 > ensemble.effective(draws + np.arange(ensemble.CHAINS))


def test_the_interval_is_that_of_the_restricted_likelihood():
    series = records(300, 5, 0.0, 1, 0)[0]
    model = bo.OUSSM(series, 1, period=100, trend=True, fixed={"noise_sd": 0})
    terms, roots, logs = np.c_[np.ones(300), model.rows.design], np.linspace(0.05, 0.8, 400), []
    for rate in roots**2:  # Flat in the root of the rate, in the loading and in the terms.
        both, kept = np.c_[terms, series], np.exp(-rate)
        white = np.r_[both[:1], (both[1:] - kept * both[:-1]) / np.sqrt(1 - kept**2)]
        r = np.abs(np.diag(np.linalg.qr(white, mode="r")))
        volume = 299 / 2 * np.log(1 - kept**2) + np.log(r[:-1]).sum() - np.log(rate) / 2
        logs.append(-volume - (300 - 4 - 1) * np.log(r[-1]))
    weights = np.exp(logs - np.max(logs))
    exact = np.log(np.interp([0.025, 0.975], np.cumsum(weights) / weights.sum(), roots**2))
    row = model.fit_mle(starts=2, cores=1).rates().loc[1]
    np.testing.assert_allclose(np.log(row[["rate_lower", "rate_upper"]]), exact, atol=np.ptp(exact) / 10)
    assert row["half_life_upper"] == pytest.approx(np.log(2) / row["rate_lower"])


@pytest.mark.lengthy
def test_a_maximum_on_the_boundary_has_intervals(tmp_path):
    smooth = records(301, 4, 0.0, 1, 0)[0].rolling(2).mean().dropna()  # Its noise would be negative.
    fit = bo.OUSSM(smooth, 1, changing={"speed": "trend", "shocks": "trend"}).fit_mle(starts=2, cores=1)
    assert fit.params.noise_var[0] == 0 and not fit.standard_errors
    tables = {"rate": fit.rates(), "half_life": fit.by_series(), "ratio": fit.change()}
    for name, table in [*tables.items(), ("rate", fit.rates(time=10))]:
        assert ((table[f"{name}_lower"] < table[name]) & (table[name] < table[f"{name}_upper"])).all()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bo.load(tmp_path / "fit.nc").rates(), fit.rates())


def test_no_interval_is_computed_until_one_is_asked_for(monkeypatch):
    monkeypatch.setattr(point_fit, "spread", None)
    assert np.isfinite(bo.OUSSM(records(50, 4, 0.3, 1, 0), 1).fit_mle(starts=2, cores=1).aic)


def test_a_large_model_says_why_it_has_no_interval():
    truth = bo.Parameters([[0.3]], np.ones((100, 1)), 0.5, 0.0)
    fit = bo.OUSSM(bo.simulate(truth, range(40), seed=0), 1).fit_mle(starts=1, cores=1)
    assert np.isnan(fit.rates().loc[1, "rate_lower"]) and "301 parameters" in fit.rates().attrs["warning"]
    assert any("fit-each" in warning for warning in fit.warnings)
