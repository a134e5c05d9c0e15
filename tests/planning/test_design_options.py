"""Designs around an event, and from pilots that have the model's options."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_oussm as bo
from bayes_oussm.planning.information import Processes
from bayes_oussm.planning.response import Event, mean_information
from bayes_oussm.planning.schedules import EQUAL, Around, Limits, Pattern

ONE = bo.Parameters(theta=[[0.3]], loadings=[[0.6], [0.4]], noise_var=0.1, mean=0.0)
COURSE = pd.DataFrame({"name": ["drug"], "start": [50.0], "end": [70.0]})


def uneven(n, seed=0):
    return np.append(0, np.cumsum(np.random.default_rng(seed).exponential(1.0, n - 1)))


def mle(data, factors=1, **options):
    return bo.OUSSM(data, factors, **options).fit_mle(starts=3, cores=1)


def own_error(pilot, times, **options):
    return bo.design(pilot, 20, times[-1], times=times, **options).table.loc["own", "rate_se"].to_numpy()


def treated(seed, times, size=5.0):
    rise, fall = (1 - np.exp(-0.3 * (times - moment).clip(0)) for moment in (50, 70))
    return bo.simulate(ONE, times, seed=seed) + np.outer(size * (rise - fall), [0.6, 0.4])


@pytest.mark.parametrize("end", [2.0, 5.5])
def test_the_information_in_the_mean_agrees_with_dense_algebra(end):
    times, theta = np.array([0, 1, 2, 2.5, 4, 6, 7, 9.0]), np.array([[0.5, 0.7], [-0.4, 0.2]])
    loadings, pushes = np.array([[1.0, 0.3], [-0.2, 0.8], [0.5, 0.5]]), np.array([[2.0, -1.0], [0.5, 0.7]])

    def mean(x):
        theta, z, own, lasting = x[:4].reshape(2, 2), x[4:10].reshape(3, 2), x[13:15], x[15:17]
        begun, ended = (np.array([expm(-theta * max(t - s, 0)) for t in times]) for s in (2.0, end))
        states = (ended - begun) @ own if end > 2 else (times > 2)[:, None] * (begun @ own)
        return ((states + lasting - ended @ lasting) @ z.T + x[17:]).ravel()

    x = np.r_[theta.ravel(), loadings.ravel(), np.zeros(3), pushes.ravel(), np.zeros(3)]
    slopes = np.column_stack([(mean(x + step) - mean(x - step)) / 2e-6 for step in 1e-6 * np.eye(20)])
    cov = dense.data_cov(bo.Parameters(theta, loadings, 0.2, 0.0, theta + theta.T), times)
    processes = Processes(theta[None], loadings[None], np.full((1, 3), 0.2))
    found = mean_information(processes, Event(2.0, end, pushes[None]), times[None])[0, 0]
    np.testing.assert_allclose(found, slopes.T @ np.linalg.solve(cov, slopes), atol=1e-6)


@pytest.mark.parametrize("min_gap", [None, 0.1, 1.0])
def test_schedules_around_an_event_keep_the_limits(min_gap):
    for samples, start, length, window, share in np.random.default_rng(0).random((200, 5)):
        limits = Limits(4 + int(36 * samples), 40.5, min_gap)
        around = Around(39 * start, 39 * start + 60 * max(length - 0.3, 0), 1 + 30 * window, share)
        for pattern in (EQUAL, Pattern((1.0,), 2)):
            times = limits.times(pattern._replace(around=around))
            assert len(times) == limits.samples and abs(times[0]) < 1e-9 and times[-1] <= 40.5
            assert np.diff(times).min() > (min_gap or 1e-6) * (1 - 1e-9)
            if min_gap:
                np.testing.assert_allclose(times / min_gap, np.round(times / min_gap), atol=1e-9)


def test_the_proposal_gathers_its_samples_after_a_pulse():
    options = {"samples": 30, "span": 365, "min_gap": 1}
    plain, plan = bo.design(ONE, **options), bo.design(ONE, **options, effect=10, start=100, precision=0.2)
    times, errors = plan.schedules["proposed"], plan.table["relative_error"]
    assert plain.event is None and plain.effect is None
    assert {100, 101} <= set(times) and ((times > 100) & (times < 115)).sum() >= 5
    assert errors["proposed", 1] < 0.6 * min(errors["equal", 1], plain.table["relative_error"]["proposed", 1])
    assert plan.effect["relative_error"].idxmin() == "proposed"
    assert (plan.event["before"], plan.event["during"]) == ((times <= 100).sum(), 0)
    assert "after it: 101, " in repr(plan) and plan.needed["extended_samples"].isna().all()


def test_a_fitted_event_gives_the_errors_of_its_guess():
    times = uneven(150)
    fit = mle(treated(0, times), events=COURSE)
    rate = fit.params.theta.item()
    effect = fit.best_point.effects.item() / rate * np.sqrt(2 * rate)
    named = own_error(fit, times, event="Drug", start=50, dose=2)
    assert named == pytest.approx(own_error(fit.params, times, effect=2 * effect, start=50, duration=20))
    assert named < own_error(fit, times) and "undisturbed" in repr(bo.design(fit, 20, 100))


@pytest.mark.parametrize(
    "replicates", [pytest.param(60, marks=pytest.mark.lengthy), pytest.param(400, marks=pytest.mark.slow)]
)
def test_errors_around_an_event_are_those_of_refits(replicates):
    effect = 12 * np.sqrt(2 * 0.3)
    plan = bo.design(ONE, 60, 200, min_gap=1, effect=effect, start=50, duration=20)
    times, found = plan.schedules["proposed"], []
    for seed in range(replicates):
        fit = bo.OUSSM(treated(seed, times, 12), 1, events=COURSE).fit_mle(starts=1, cores=1)
        rate, reached = fit.params.theta.item(), fit.params.loadings @ fit.best_point.effects[0]
        found.append([rate, np.linalg.norm(reached / np.sqrt([0.7, 0.367])) * -np.expm1(-20 * rate) / rate])
    spread = np.log(found).std(axis=0)
    expected = (
        plan.table.loc[("proposed", 1), "relative_error"],
        plan.effect.loc["proposed", "relative_error"],
    )
    print(f"predicted {np.round(expected, 4)}, refits {spread.round(4)}")
    # Besides the refits' own error, 60 samples are not yet the limit that the information describes.
    np.testing.assert_allclose(spread, expected, rtol=0.1 + 3 / np.sqrt(2 * replicates))


def counts(mean, family, rng, times):
    signal = bo.simulate(ONE, times, seed=rng)
    if family == "binomial":
        return signal.apply(lambda x: rng.binomial(mean, 1 / (1 + np.exp(1 - x)))).assign(effort=mean)
    if family == "negative_binomial":
        signal = bo.simulate(ONE, times, seed=rng, noise=False) + np.log(rng.gamma(8, 1 / 8, signal.shape))
    return signal.apply(lambda x: rng.poisson(mean * np.exp(x))).assign(effort=mean)


@pytest.mark.lengthy
@pytest.mark.usefixtures("unmeasured")
@pytest.mark.parametrize(
    ("family", "mean"),
    [("poisson", 4), ("poisson", 50), ("negative_binomial", 8), ("binomial", 20)],
)
def test_for_counts_the_errors_are_near_those_of_a_long_fit(family, mean):
    times = uneven(3000)
    fit = mle(counts(mean, family, np.random.default_rng(1), times), family=family, exposure="effort")
    predicted = own_error(fit, times)
    print(family, mean, predicted / fit.standard_errors["rate"])
    assert predicted == pytest.approx(fit.standard_errors["rate"], rel=0.1)
    assert own_error(fit, times[:200], exposure=100 * mean) < own_error(fit, times[:200])
    with pytest.raises(bo.InputError, match=f"{family} counts of 'y1' are too small"):
        bo.design(fit, 20, 100, exposure=1)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "options", [{"known_sd": {"y1": 0.6, "y2": 0.6}}, {"fixed": {"noise_sd": 0.7}}], ids=["known_sd", "fixed"]
)
def test_noise_that_is_known_gives_the_errors_of_a_long_fit(options):
    times = uneven(4000)
    fit = mle(bo.simulate(bo.Parameters([[1.5]], [[1.0], [0.2]], 0.49, 0.0), times, seed=1), **options)
    assert own_error(fit, times) == pytest.approx(fit.standard_errors["rate"], rel=0.05)


@pytest.mark.lengthy
def test_a_stable_pilot_gives_the_errors_of_its_process_in_any_basis():
    times, driver = uneven(1500), bo.Parameters([[1.2, 0], [-2.5, 0.2]], np.eye(2), 0.1, 0.0)
    fit = mle(bo.simulate(driver, times, seed=0), 2, dynamics="stable")
    point, root = fit.best_point, np.linalg.cholesky(fit.best_point.diffusion)
    unit = bo.Parameters(
        np.linalg.solve(root, point.theta @ root), point.loadings @ root, point.noise_var, 0.0
    )
    assert own_error(fit, times) == pytest.approx(own_error(unit, times), rel=1e-5)
    assert own_error(fit, times) == pytest.approx(fit.standard_errors["rate"], rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"), [({"family": "student_t"}, "student_t"), ({"outliers": True}, "under outliers")]
)
def test_pilots_without_a_known_information_are_refused(options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.design(mle(bo.simulate(ONE, range(60), seed=0), **options), 20, 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "drug"}, "fitted no events"),
        ({"event": "drug", "effect": 1}, "either"),
        ({"start": 5}, "start belongs to a planned event"),
        ({"effect": 1, "start": 100}, "below 100"),
        ({"effect": 1, "dose": 2}, "dose belongs"),
        ({"effect": 0}, "of zero"),
        ({"effect": [1, 2]}, "each of the 1 factors"),
        ({"effect": np.nan}, "the limit"),
        ({"effect": 1, "duration": -1}, "duration must be"),
        ({"exposure": 10}, "would be ignored"),
    ],
)
def test_bad_events_are_refused(options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.design(ONE, 20, 100, **options)
