"""Fits with events, inputs, a free start and directed interactions, and what they predict."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_oussm as bo

RATE, LOADINGS = 0.2, np.array([0.6, -0.4])
TRUTH = bo.Parameters([[RATE]], LOADINGS[:, None], 0.05, 0.0)
TIMES = np.arange(200.0)
COURSE = pd.DataFrame({"name": ["drug"], "start": [80.5], "end": [130.5]})


def risen(times, start):
    """The state under a unit drive from `start` on."""
    return -np.expm1(-RATE * np.maximum(times - start, 0)) / RATE


@pytest.fixture(scope="module")
def fit():
    heat = 1.0 * (TIMES >= 30)
    state = 2 * (risen(TIMES, 80.5) - risen(TIMES, 130.5)) + risen(TIMES, 30)
    frame = (bo.simulate(TRUTH, TIMES, seed=1) + np.outer(state, LOADINGS)).assign(heat=heat)
    return bo.OUSSM(frame, 1, events=COURSE, inputs=["heat"]).fit_mle(starts=4)


def pushed(fit, name, times, start):
    """The signal under a unit drive from `start` on, at the estimate."""
    rate, effect = fit.params.theta[0, 0], fit.idata["estimate"]["effects"].sel(drive=name).item()
    return np.outer(-np.expm1(-rate * np.maximum(times - start, 0)) / rate * effect, fit.params.loadings)


def test_the_rate_and_the_effect_are_recovered(fit):
    summary = fit.summary(level=0.999)
    for name, truth in (("rate[1]", RATE), ("effects[drug, 1]", 2), ("effects[heat, 1]", 1)):
        assert summary["lower"][name] < truth < summary["upper"][name]


def test_the_course_without_the_event(fit):
    taken = fit.smooth()["signal_mean"] - fit.smooth(without="drug")["signal_mean"]
    np.testing.assert_allclose(
        taken, pushed(fit, "drug", TIMES, 80.5) - pushed(fit, "drug", TIMES, 130.5), atol=1e-9
    )


def test_planned_events_and_inputs_add_their_response(fit):
    times, plan = np.array([205.0, 215.0]), pd.DataFrame({"name": ["drug"], "start": [200.0], "end": [300.0]})
    usual = fit.forecast(times)["signal_mean"]
    np.testing.assert_allclose(
        fit.forecast(times, events=plan)["signal_mean"] - usual, pushed(fit, "drug", times, 200)
    )
    warmer = fit.forecast(times, inputs={"heat": [3.0, 3.0]})["signal_mean"]
    np.testing.assert_allclose(warmer - usual, 2 * pushed(fit, "heat", times, 205), atol=1e-12)
    treated, untreated = (fit.simulate(times, events=events, seed=1)["signal"][0] for events in (plan, None))
    np.testing.assert_allclose(treated - untreated, pushed(fit, "drug", times, 200))
    with pytest.raises(bo.InputError, match="cannot start within the data"):
        fit.forecast(times, events=plan.assign(start=150.0))
    with pytest.raises(bo.InputError, match="finite number"):
        fit.forecast(times, inputs={"heat": [1.0, np.nan]})


@pytest.mark.lengthy
def test_the_drives_are_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bo.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.smooth(without="drug"), fit.smooth(without="drug"))
    pd.testing.assert_frame_equal(loaded.recovery("drug"), fit.recovery("drug"))


def test_a_free_start_takes_up_the_approach_to_equilibrium():
    frame = bo.simulate(TRUTH, TIMES, seed=1) + np.outer(40 * np.exp(-RATE * TIMES), LOADINGS)
    fit = bo.OUSSM(frame, 1, initial="free").fit_mle(starts=4)
    rate, se = fit.rates().loc[1, ["rate", "rate_se"]]
    assert abs(rate - RATE) < 3 * se < 0.06
    with pytest.raises(bo.InputError, match="before its first time"):
        fit.smooth([-1.0])


def test_a_driver_and_its_follower_need_the_stable_form():
    truth = bo.Parameters([[0.5, 0], [-1.5, 0.3]], np.eye(2), 0.1, 0.0)
    frame = bo.simulate(truth, range(500), seed=0)
    paper, stable = (bo.OUSSM(frame, 2, dynamics=form).fit_mle(starts=8) for form in ("paper", "stable"))
    assert paper.log_likelihood < bo.log_likelihood(truth, frame) < stable.log_likelihood
    assert any("--dynamics stable" in warning for warning in paper.warnings)
    assert bo.log_likelihood(stable.params, frame) == pytest.approx(stable.log_likelihood)
    assert stable.model.n_parameters == paper.model.n_parameters


@pytest.mark.lengthy
def test_random_walks_are_flagged_and_long_records_are_not():
    def flagged(rate, seed):
        frame = bo.simulate(bo.Parameters([[rate]], [[1.0], [0.5]], 0.09, 0.0), range(150), seed=seed)
        said = " ".join(bo.OUSSM(frame - frame.mean(), 1).fit_mle(starts=2, cores=1).warnings)
        return "random walk" in said or "too slow" in said

    assert np.mean([flagged(1e-6, seed) for seed in range(60)]) >= 0.9
    assert np.mean([flagged(50 * np.log(2) / 149, seed) for seed in range(60)]) <= 0.1
