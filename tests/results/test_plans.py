"""Future values go by their own times, so that no answer depends on what else is asked for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_oussm as bo

DAYS = np.arange(60.0)
AHEAD = np.array([60.0, 61.5, 63.0, 66.0, 70.0, 75.0])


def record(seed):
    rng = np.random.default_rng(seed)
    heat, state = np.repeat(rng.normal(size=12), 5), np.zeros(60)
    for k in range(1, 60):
        state[k] = 0.7 * state[k - 1] + 0.4 * heat[k - 1] + 0.3 * rng.normal()
    effort, wind, se = rng.integers(50, 200, 60), rng.normal(size=60), rng.uniform(0.1, 0.3, 60)
    columns = {
        "level": state + wind + rng.normal(0, np.hypot(se, 0.2)),
        "count": rng.poisson(effort * np.exp(state - 2)),
        **{"heat": heat, "wind": wind, "effort": effort, "se": se},
    }
    return pd.DataFrame(columns, pd.Index(DAYS, name="day"))


def fitted(frame, **options):
    return bo.OUSSM(frame, 1, inputs=["heat"], **options).fit_mle(starts=2, cores=1)


@pytest.fixture(scope="module")
def driven():
    return fitted(record(0)[["level", "heat"]])


@pytest.fixture(scope="module")
def full():
    """Two subjects, with everything that can be planned."""
    frame = pd.concat([record(k).assign(who=who) for k, who in enumerate("ab")])
    roles = {"subject": "who", "covariates": ["wind"], "exposure": "effort", "known_sd": {"level": "se"}}
    return fitted(frame, family={"level": "gaussian", "count": "poisson"}, **roles)


@pytest.fixture(scope="module")
def free():
    frame = pd.concat([record(k)[["level", "heat"]].assign(who=who) for k, who in enumerate("ab")])
    return fitted(frame, subject="who", initial="free", means="shared")


@pytest.fixture(scope="module")
def robust():
    return fitted(record(0)[["level", "heat"]], family="student_t", outliers=True)


def response(fit, plan, time, before):
    """What the steps of a plan add to the signal of a one-factor fit, by the closed form."""
    rate, effect = fit.params.theta[0, 0], fit.idata["estimate"]["effects"].item()
    risen = -np.expm1(-rate * np.maximum(time - np.array(list(plan)), 0)) / rate
    return risen @ np.diff([before, *plan.values()]) * effect * fit.params.loadings[0, 0]


STEPS = {61.0: 4.0, 64.5: -2.0, 68.0: 1.0}
HEAT = pd.Series(STEPS, name="heat")


@pytest.mark.parametrize(
    "plan",
    [
        {"heat": STEPS},
        HEAT.iloc[::-1],
        HEAT.rename_axis("day").reset_index(),
        HEAT.set_axis(pd.Index(24 * HEAT.index, name="hour")),
        xr.DataArray(HEAT.rename_axis("time")),
        pd.concat([record(0)["heat"], HEAT]),
    ],
)
def test_a_plan_of_inputs_acts_between_the_times_asked_for(driven, plan, caplog):
    added = (driven.forecast([70], inputs=plan) - driven.forecast([70]))["signal_mean"].item()
    assert added == pytest.approx(response(driven, STEPS, 70, record(0)["heat"].iloc[-1]))
    assert not caplog.records


def test_a_simulation_follows_a_plan_between_its_times(driven):
    usual = record(0)["heat"].mean()
    planned, flat = (
        driven.simulate([70], inputs={"heat": heat}, seed=1)["signal"].item()
        for heat in (HEAT, 0 * HEAT + usual)
    )
    assert planned - flat == pytest.approx(response(driven, STEPS, 70, usual))


def test_a_single_input_takes_over_when_the_next_sample_would_come(driven):
    added = (driven.forecast([70], inputs={"heat": 4}) - driven.forecast([70]))["signal_mean"].item()
    assert added == pytest.approx(response(driven, {60: 4}, 70, record(0)["heat"].iloc[-1]))


def test_a_plan_on_dates_acts_between_them():
    dates = pd.Timestamp("2024-03-01", tz="Europe/Berlin") + pd.to_timedelta(np.r_[DAYS, HEAT.index, 70], "D")
    fit = fitted(record(0)[["level", "heat"]].set_axis(dates[:60]))
    plan = pd.DataFrame({"when": dates[60:-1].tz_convert("UTC"), "heat": HEAT.to_numpy()})
    added = (fit.forecast(dates[-1:], inputs=plan) - fit.forecast(dates[-1:]))["signal_mean"].item()
    assert added == pytest.approx(response(fit, STEPS, 70, record(0)["heat"].iloc[-1]))


def test_the_past_of_a_plan_does_not_overrule_the_data(driven, caplog):
    found = driven.forecast([70], inputs={"heat": {50.0: 9.0} | STEPS})
    xr.testing.assert_allclose(found, driven.forecast([70], inputs=HEAT))
    assert "planned otherwise than it was measured" in caplog.text


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"heat": {50.0: 1.0}}, "only for times before the last sample"),
        ({"heat": {61.0: np.nan, 70.0: 1.0}}, "none at 61"),
        (pd.Series([1.0, 2.0], [61.0, 61.0], name="heat"), "several values for the time 61"),
        (pd.Series([1.0, 2.0], [61, 65], name="heat"), "could be times or the numbers of rows"),
        ({"heat": {"2024-01-01": 1.0}}, "'heat' has times that cannot be used"),
        ({"heat": [1.0] * 80}, "80 values for 2 times"),
        ({"cold": 1.0}, "lack 'heat'"),
    ],
)
def test_a_plan_that_cannot_be_placed_is_refused(driven, plan, message):
    with pytest.raises(bo.InputError, match=message):
        driven.forecast([70, 72], inputs=plan)


TIMED = pd.Series([30.0, 10.0, 20.0, 99.0], pd.Index([63.0, 61.0, 62.0, 64.0]))


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("argument", "series", "column"), [("exposure", "count", "effort"), ("known_sd", "level", "se")]
)
@pytest.mark.parametrize(
    "form",
    [
        lambda series, column: TIMED,
        lambda series, column: TIMED.to_dict(),
        lambda series, column: TIMED.set_axis([63, 61, 62, 64]),
        lambda series, column: TIMED.to_frame("anything"),
        lambda series, column: {series: TIMED},
        lambda series, column: xr.DataArray(TIMED.rename_axis("time")),
        lambda series, column: xr.DataArray(TIMED.to_frame(series), dims=("time", "series")).T,
        lambda series, column: pd.DataFrame({"day": TIMED.index, column: TIMED.to_numpy(), "note": "x"}),
        lambda series, column: pd.concat({"a": 2 * TIMED, "b": TIMED}, names=["who", "day"]),
    ],
)
def test_exposure_and_known_errors_go_by_their_times(full, argument, series, column, form):
    def forecast(given):
        return full.forecast([61, 62, 63], subject="b", covariates={"wind": 0}, **{argument: given})

    xr.testing.assert_allclose(forecast(form(series, column)), forecast([10, 20, 30]))
    with pytest.raises(bo.InputError, match="no row for the time 62"):
        forecast(TIMED.drop(62.0))


@pytest.mark.parametrize("single", [[50], pd.Series([50]), np.array([[1, 50]])])
def test_one_exposure_without_a_time_holds_at_all_times(full, single):
    found, expected = (full.forecast([61, 62], covariates={"wind": 0}, exposure=x) for x in (single, 50))
    xr.testing.assert_identical(found, expected)


def test_a_known_error_adds_its_square(full):
    plain, wider = (
        full.forecast([61], covariates={"wind": 0}, known_sd=sd)["observation_sd"].sel(series="level")
        for sd in (None, 2.0)
    )
    np.testing.assert_allclose(wider**2 - plain**2, 4)
    with pytest.raises(bo.InputError, match="not negative"):
        full.forecast([61], covariates={"wind": 0}, known_sd=-1)


def test_a_known_error_that_is_one_number_holds_at_new_times():
    fit = fitted(record(0)[["level", "heat"]], known_sd={"level": 0.2})
    xr.testing.assert_allclose(fit.smooth(DAYS), fit.smooth())


def test_one_subjects_plan_is_not_given_to_another(full):
    plan = pd.DataFrame({"day": [61.0], "who": ["a"], "heat": [1.0]})
    with pytest.raises(bo.InputError, match="no row for the subject 'b'"):
        full.forecast([62], covariates={"wind": 0}, inputs=plan)


def test_a_column_of_ages_is_the_time_only_if_it_holds_times_asked_for(full):
    expected = full.forecast([61, 62], covariates={"wind": [1, 2]})
    for table in ({"age": [62, 61], "wind": [2, 1]}, {"age": [34, 34], "wind": [1, 2]}):
        xr.testing.assert_allclose(full.forecast([61, 62], covariates=pd.DataFrame(table)), expected)


def test_times_that_differ_by_rounding_are_one(full):
    found = full.smooth([0.1 + 0.2], covariates={"wind": {0.3: 2.0}})
    xr.testing.assert_allclose(found, full.smooth([0.3], covariates={"wind": 2.0}))


@pytest.mark.lengthy
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("name", "method", "subject"),
    [
        ("driven", "forecast", None),
        ("robust", "forecast", None),
        ("free", "forecast", "new"),
        ("full", "forecast", "b"),
        ("full", "forecast", "new"),
        ("full", "smooth", "a"),
        ("robust", "smooth", None),
    ],
)
def test_an_answer_does_not_depend_on_the_other_times_or_their_order(request, name, method, subject, seed):
    fit, rng = request.getfixturevalue(name), np.random.default_rng(seed)
    times = np.r_[AHEAD, rng.uniform(60, 80, 3)] - 40 * (method == "smooth")

    def timed(values):
        return pd.Series(values, times).sample(frac=1, random_state=rng)

    plan = {}
    if method == "forecast":
        changes = pd.Series(
            rng.normal(0, 3, 6), np.r_[rng.uniform(59, 80, 4), rng.choice(times, 2, replace=False)]
        )
        plan["inputs"] = {"heat": changes if seed else 2.0}
    if name == "full":
        plan["covariates"] = {"wind": timed(rng.normal(size=9))}
        plan |= {"exposure": timed(rng.integers(10, 500, 9)), "known_sd": timed(rng.random(9))}
    whole = getattr(fit, method)(times, subject=subject, **plan)
    for size in (1, 3, 12):
        some = rng.integers(len(times), size=size)
        part = getattr(fit, method)(times[some], subject=subject, **plan)
        xr.testing.assert_allclose(part, whole.isel(time=some), rtol=1e-6, atol=1e-9)


def test_a_seeded_simulation_does_not_depend_on_the_order_of_its_times(driven):
    forwards, backwards = (driven.simulate(times, inputs=HEAT, seed=1) for times in (AHEAD, AHEAD[::-1]))
    xr.testing.assert_identical(forwards, backwards.sortby("time"))


def test_the_plot_of_a_forecast_follows_the_plan(driven):
    figure = bo.plot.series(driven, forecast=[70, 66], inputs=HEAT)
    (line,) = (line for line in figure.axes[0].lines if line.get_linestyle() == "--")
    expected = driven.forecast([61, 64.5, 66, 68, 70], inputs={"heat": [4, -2, -2, 1, 1]})["signal_mean"]
    np.testing.assert_allclose(line.get_ydata(), expected.sel(time=[66, 70])[:, 0])
