"""The spectrum, forecast skill and optimal growth, against closed forms and plain algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, signal

import bayes_oussm as bo

DIRECTED = bo.Parameters([[0.1, 0.0], [-1.5, 1.5]], np.eye(2), 0.05, 0.0, np.diag([1.0, 0.05]))


@cache
def one_factor():
    truth = bo.Parameters([[0.2]], [[1.0]], 0.3, 2.0)
    return bo.OUSSM(bo.simulate(truth, range(601), seed=0), 1).fit_mle(starts=2)


@cache
def directed(unit=1.0):
    times = np.cumsum(np.random.default_rng(0).choice([0.25, 0.5, 1.0], 400))
    return bo.OUSSM(bo.simulate(DIRECTED, times, seed=0) * [1.0, unit], 2, dynamics="stable").fit_mle(
        starts=4
    )


def test_one_factor_has_a_lorentzian_spectrum():
    fit, frequencies = one_factor(), np.array([0.0, 0.01, 0.3, 7.0])
    rate, loading = fit.params.theta.item(), fit.params.loadings.item()
    found = fit.spectrum(frequencies).isel(series=0)
    np.testing.assert_allclose(found["density"], 2 * loading**2 / (rate**2 + (2 * np.pi * frequencies) ** 2))
    assert ((found["density_lower"] < found["density"]) & (found["density"] < found["density_upper"])).all()


@pytest.mark.lengthy
@pytest.mark.parametrize("own", [False, True])
def test_the_spectrum_integrates_to_the_variance(own):
    fit = bo.OUSSM(directed().data, 1, idiosyncratic=True).fit_mle(starts=2) if own else directed()
    frequencies, params = np.geomspace(1e-7, 1e6, 400), fit.params
    density = fit.spectrum(frequencies)["density"].to_numpy()
    cov = linalg.solve_continuous_lyapunov(params.theta, params.diffusion)
    area = integrate.simpson(density * frequencies[:, None], x=np.log(frequencies), axis=0)
    np.testing.assert_allclose(area, np.diag(params.loadings @ cov @ params.loadings.T), rtol=1e-4)


def test_at_even_times_the_periodogram_is_scipys():
    fit = one_factor()
    frequencies, power = signal.periodogram(fit.data.values[:, 0])
    np.testing.assert_allclose(fit.spectrum(frequencies[1:])["periodogram"][:, 0], power[1:], rtol=1e-8)


def test_at_uneven_times_the_periodogram_keeps_to_the_band_of_a_true_model():
    found = directed().spectrum()
    inside = (found["expected_lower"] < found["periodogram"]) & (
        found["periodogram"] < found["expected_upper"]
    )
    assert inside.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / inside.size)


@pytest.mark.parametrize("frequencies", [[], [-1.0], [np.nan], ["a"], [[1.0]], np.ones(10_001)])
def test_bad_frequencies_are_refused(frequencies):
    with pytest.raises(bo.InputError, match="frequencies"):
        one_factor().spectrum(frequencies)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"idiosyncratic": True, "filter_lags": 8}, marks=pytest.mark.lengthy)]
)
def test_skill_is_that_of_forecasts_from_a_lead_before(options):
    frame = bo.simulate(bo.Parameters([[0.2]], [[1.0], [0.5]], 0.3, 2.0), range(112), seed=1)
    frame["y2"] += bo.simulate(bo.Parameters([[0.1]], [[0.4]], 0.01, 0.0), range(112), seed=2)["y1"]
    fit, later = bo.OUSSM(frame[:100], 1, **options).fit_mle(starts=2), frame[100:]
    guesses = [
        fit.forecast([t], later_data=later.loc[: t - 3] if t > 102 else None)["signal_mean"][0]
        for t in range(102, 112)
    ]
    table = fit.skill([3], later_data=later).loc[3]
    # The first two later rows are forecast from within the fitted ones.
    space = bo.OUSSM(frame[:98], 1, **options).specification
    early = type(fit)(fit.model.holding(space), fit.best_point, {}, fit.facts)
    guesses = [
        early.forecast([100])["signal_mean"][0],
        early.forecast([101], later_data=frame[98:99])["signal_mean"][0],
        *guesses,
    ]
    np.testing.assert_allclose(table["rmse"], np.sqrt(((later - np.array(guesses)) ** 2).mean()), rtol=1e-4)
    np.testing.assert_allclose(table["rmse_persistence"], np.sqrt((frame.diff(3)[100:] ** 2).mean()))
    np.testing.assert_allclose(table["rmse_mean"], np.sqrt(((later - fit.params.mean) ** 2).mean()))
    assert table["pairs"].tolist() == [12, 12]


def test_without_later_rows_skill_comes_from_a_fit_to_the_earlier_ones():
    fit = one_factor()
    early, later = fit.data.split(0.3)
    expected = bo.OUSSM(early, 1).fit_mle(starts=2).skill([1, 5], later_data=later)
    pd.testing.assert_frame_equal(fit.skill([1, 5]), expected, rtol=5e-3)


@pytest.mark.parametrize(
    "given", [{"leads": [0]}, {"leads": range(1, 102)}, {"holdout": 1}, {"events": "a.csv"}]
)
def test_bad_requests_for_skill_are_refused(given):
    with pytest.raises(bo.InputError, match=next(iter(given))):
        one_factor().skill(**given)


def test_no_pattern_grows_more_than_the_optimal_one():
    fit = directed()
    params, found = fit.params, fit.optimal_growth()
    cov = (
        params.loadings @ linalg.solve_continuous_lyapunov(params.theta, params.diffusion) @ params.loadings.T
    )
    z = params.loadings / np.sqrt(np.diag(cov) + params.noise_var)[:, None]
    drift, angles = -z @ params.theta @ np.linalg.inv(z), np.linspace(0, np.pi, 400)
    flows = linalg.expm(drift * np.linspace(0, 3, 600)[:, None, None])
    largest = np.linalg.norm(flows @ np.array([np.cos(angles), np.sin(angles)]), axis=1).max()
    assert largest > 1
    assert found["amplification"] == pytest.approx(largest, rel=1e-4)
    assert np.linalg.norm(found["peak"]) == pytest.approx(largest, rel=1e-4)
    curve = linalg.expm(drift * found["time"].to_numpy()[:, None, None]) @ found["initial"].to_numpy()
    np.testing.assert_allclose(found["growth"], np.linalg.norm(curve, axis=1), rtol=1e-6)
    np.testing.assert_allclose(directed(100.0).optimal_growth()["initial"], found["initial"], atol=1e-3)
