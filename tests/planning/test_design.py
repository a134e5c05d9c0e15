import itertools

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.model.point import Point
from bayes_oussm.planning.design import guess
from bayes_oussm.planning.precision import Errors, Pilot
from bayes_oussm.planning.schedules import Limits, Pattern, loss
from bayes_oussm.results.known_parameters import as_point
from models import sampling_design

TWO = guess([1.05, 0.05], 0.1, one_series=False)
ONE = guess([0.5], 0.2, one_series=False)


def errors(plan, schedule="proposed"):
    return plan.table.loc[schedule, "relative_error"].to_numpy()


def said(plan, words):
    return any(words in warning for warning in plan.warnings)


@pytest.mark.parametrize(
    ("samples", "span", "min_gap"),
    [(100, 365, 1), (4, 3, 1), (31, 3, 0.1), (30, 3, 0.1), (40, 100.5, 2), (50, 365, None), (400, 2000, 0.5)],
)
def test_every_schedule_keeps_to_the_limits_and_none_beats_the_proposal(samples, span, min_gap):
    plan = bo.design(TWO, samples, span, min_gap=min_gap)
    assert list(plan.schedules) == ["equal", "random", "burst", "proposed"]
    for name, times in plan.schedules.items():
        assert len(times) == samples and times[0] == 0 and times[-1] <= span
        assert np.diff(times).min() > (1 - 1e-9) * (min_gap or 0)
        if min_gap:
            np.testing.assert_allclose(times / min_gap, np.round(times / min_gap), atol=1e-9)
        assert loss(errors(plan)) <= loss(errors(plan, name))


def test_any_pattern_fits_any_limits():
    cycles = [(), (1,), (1, 3), (2, 90, 7)]
    for samples, *pattern in itertools.product((4, 17, 45, 61), cycles, (1, 4, 99), (1, 6)):
        times = Limits(samples, 60, 1).times(Pattern(*pattern))
        assert len(times) == samples and np.diff(times).min() >= 1 and times[-1] <= 60


def test_the_proposal_is_near_the_best_of_all_schedules_on_a_small_grid():
    inner = itertools.combinations(range(1, 16), 5)
    everything = np.array([(0, *times, 16) for times in inner], float)
    best = Pilot.of(as_point(ONE).at(None)).errors(everything).expected.min()
    assert errors(bo.design(ONE, 7, 16, min_gap=1))[0] < 1.05 * best


def test_the_proposal_resolves_a_fast_rate_that_equal_spacing_misses():
    plan = bo.design(TWO, 100, 365, min_gap=0.25)
    assert errors(plan, "equal")[0] > 2 and (errors(plan) < 0.5).all()
    np.testing.assert_allclose(plan.table["rate_se"], plan.table["rate"] * plan.table["relative_error"])
    assert plan.table["p_resolved"].loc[[("equal", 1), ("proposed", 1)]].tolist() == [0, 1]


def test_a_proposal_for_one_mode_serves_it_better():
    fast, slow = (errors(bo.design(TWO, 60, 730, min_gap=0.25, modes=[mode])) for mode in (1, 2))
    assert fast[0] < slow[0] and slow[1] < fast[1]


def test_own_times_may_be_unsorted_dates():
    days = bo.design(ONE, 30, 60, min_gap=1).schedules["burst"]
    dates = pd.Timestamp("2030-01-01") + pd.to_timedelta(days[::-1], "D")
    plan = bo.design(ONE, 30, 60, min_gap=1, times=dates)
    np.testing.assert_allclose(errors(plan, "own"), errors(plan, "burst"))


def test_only_the_random_schedule_follows_the_seed():
    first, again, other = (bo.design(ONE, 30, 60, seed=seed).schedules for seed in (1, 1, 2))
    assert (first["random"] == again["random"]).all() and (first["random"] != other["random"]).any()
    assert (first["proposed"] == other["proposed"]).all()


@pytest.mark.lengthy
@pytest.mark.parametrize("precision", [0.2, 0.45])
def test_the_samples_needed_give_the_precision(precision):
    needed = bo.design(ONE, 120, 400, min_gap=0.25, precision=precision).needed.loc[1]
    for samples, span in (needed["samples"], 400), (needed["extended_samples"], needed["extended_span"]):
        assert errors(bo.design(ONE, int(samples), span, min_gap=0.25))[0] == pytest.approx(
            precision, rel=0.1
        )


@pytest.mark.lengthy
def test_a_precision_beyond_the_span_is_out_of_reach():
    plan = bo.design(TWO, 100, 365, min_gap=0.25, precision=0.3)
    assert plan.needed["samples"].isna().tolist() == [False, True]
    assert plan.needed.loc[2, "extended_span"] > 2 / (0.05 * 0.3**2)
    assert said(plan, "mode 2 is out of reach") and "30% takes" in repr(plan)


@pytest.mark.parametrize(
    ("pilot", "words"),
    [
        (guess([20.0], 0.2, one_series=False), "too fast for the least gap"),
        (guess([0.002], 0.2, one_series=False), "too slow for the span"),
        (guess([0.3], 0.9, one_series=False), "samples are too few"),
        (guess([0.3, 0.3], 0.1, one_series=False), "coincide"),
        (guess([0.3, 0.31], 0.1, one_series=False), "of a neighbour"),
        (bo.Parameters([[0.5, 0.201], [-0.201, 0.1]], np.eye(2), 0.1, 0), "of a neighbour"),
        (bo.Parameters([[0.2, 4], [-4, 0.2]], np.eye(2), 0.1, 0), "other periods fit as well"),
        (guess([0.3], 0.0, one_series=False), "noise"),
    ],
)
def test_limits_are_said_in_words(pilot, words):
    assert said(bo.design(pilot, 100, 365, min_gap=1), words)


def test_an_ample_study_of_an_oscillation_has_no_warnings():
    plan = bo.design(bo.Parameters([[0.2, 1], [-1, 0.2]], np.eye(2), 0.5, 0), 400, 400, min_gap=0.5)
    assert plan.warnings == () and errors(plan)[0] == pytest.approx(errors(plan)[1])


def test_draws_are_averaged_on_the_log_scale():
    stack = [as_point(guess([rate], 0.2, one_series=False)) for rate in (0.2, 0.5, 1.5)]
    times = np.arange(50.0)[None]
    each = [Pilot.of(point.at(None)).errors(times).expected for point in stack]
    np.testing.assert_allclose(Pilot.of(Point.stack(stack)).errors(times).expected, np.prod(each) ** (1 / 3))
    rate = np.array([[[1.0, np.inf]], [[1.0, np.inf]], [[np.inf, 1.0]]])
    assert np.isinf(Errors(rate, rate, rate).expected).tolist() == [[False, True]]


def test_a_point_fit_plans_as_its_parameters_do():
    dates = pd.date_range("2030-01-01", periods=300)
    fit = bo.OUSSM(bo.simulate(TWO, dates, seed=0), 2).fit_mle(starts=4, cores=1)
    plan = bo.design(fit, 50, 200, min_gap=1)
    pd.testing.assert_frame_equal(plan.table, bo.design(fit.params, 50, 200, min_gap=1).table)
    assert plan.time_unit == "day"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pilot": [1.0]}, "fit or Parameters"),
        ({"pilot": bo.Parameters(np.diag([1, 2]), np.eye(2), 1, 0, np.diag([1, 0]))}, "without variance"),
        ({"pilot": bo.Parameters([[1]], np.ones((200, 1)), 1, 0)}, "past the limit"),
        ({"samples": 2}, "samples must"),
        ({"samples": 10**9}, "past the limit"),
        ({"span": np.nan}, "span must"),
        ({"min_gap": 0}, "min_gap must"),
        ({"min_gap": 1e-300}, "trillionth"),
        ({"min_gap": 10}, "at most 7 do"),
        ({"precision": 20}, "below 1"),
        ({"modes": [2]}, "past the limit of 1"),
        ({"modes": 1}, "list of mode numbers"),
        ({"times": [0.0]}, "number of times"),
        ({"seed": -1}, "seed must"),
        ({"draws": 0}, "draws must"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(bo.InputError, match=words):
        bo.design(**{"pilot": ONE, "samples": 20, "span": 60} | changes)


@pytest.mark.slow
def test_a_posterior_is_averaged_over():
    model = bo.OUSSM(bo.simulate(ONE, range(200), seed=0), 1)
    posterior = model.sample(draws=300, tune=300, chains=2, seed=0, cores=1, progress=False)
    plan = bo.design(posterior, 50, 150, min_gap=1)
    draws, times = posterior.some_points(32), plan.schedules["proposed"][None]
    each = np.array([Pilot.of(draws.at([i])).errors(times).rate.item() for i in range(32)])
    row = plan.table.loc["proposed", 1]
    assert row["relative_error"] == pytest.approx(np.exp(np.log(each).mean()))
    assert row["p_resolved"] == np.mean(each <= 0.5)
    assert row["rate"] == pytest.approx(posterior.rates().loc[1, "rate"])


@pytest.mark.slow
def test_refits_of_an_oscillation_spread_as_predicted():
    truth = bo.Parameters([[0.5, 1.2], [-1.2, 0.2]], [[1.0, 0.3], [-0.4, 0.8]], [0.2, 0.3], 0)
    plan = bo.design(truth, 400, 600, min_gap=0.25)
    rates = sampling_design.refitted_rates(truth, plan.schedules["proposed"], 300, seed=0)
    np.testing.assert_allclose(plan.table.loc["proposed", "rate_se"], rates.std(axis=0, ddof=1), rtol=0.2)
