"""A speed, shocks and noise that change, against numerical integration and through the whole product."""

import dense
import dense_options
import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.model.state_space import StateSpace

QUICK = {"starts": 2, "cores": 1}
# The step at 17.3 lies inside a gap, and the longest gap is half a season.
TIMES = np.r_[np.arange(0, 12, 0.75), 12.0, 12.0, 16, 19, 20, 40, 41, 41.5, 43, 46, 47, 48, 50]
PERIOD, STEP = 40.0, 17.3


def uneven(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(len(TIMES), 2)), TIMES, ["a", "b"])
    return frame.mask(rng.random(frame.shape) < 0.1)


def basis(term, t):
    """Each term, written out anew."""
    phase = 2 * np.pi * t / PERIOD
    dose = np.sin(TIMES)[np.maximum(np.searchsorted(TIMES, t, side="right") - 1, 0)]
    return np.array(
        {"trend": [t / 50], "season": [np.cos(phase), np.sin(phase)], "dose": [dose]}.get(
            term, [1.0 * (t > STEP)]
        )
    )


def integrated_log_likelihood(term, rows, point):
    centre = np.mean([basis(term, t) for t in TIMES[rows.observed]], axis=0)
    s, g, h = (
        lambda t, name=name: np.exp(point[f"{name}_change"] @ (basis(term, t) - centre))
        for name in ("speed", "shocks", "noise")
    )
    theta, diffusion, loadings = dense_options.with_own(point)
    states = dense_options.changing_cov(theta, diffusion, TIMES, s, g, [STEP])
    cov = dense_options.observed(states, loadings, np.outer([h(t) ** 2 for t in TIMES], point.noise_var))
    mean = point.mean + (rows.design @ point.coefficients if "coefficients" in point else 0.0)
    return dense.log_density((rows.values - mean).ravel(), cov)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("term", "factors", "options", "error"),
    [
        (f"after {STEP}", 2, {}, 1e-7),
        ("dose", 2, {}, 1e-7),
        (f"after {STEP}", 1, {"idiosyncratic": True}, 1e-7),
        # These two are followed in pieces, which leaves an error far below what a fit can notice.
        ("trend", 2, {}, 1e-3),
        ("season", 2, {"period": PERIOD}, 1e-2),
    ],
)
def test_the_likelihood_and_its_gradient_are_those_of_integrated_transitions(term, factors, options, error):
    frame = uneven().assign(**{"dose": np.sin(TIMES)} if term == "dose" else {})
    model = bo.OUSSM(frame, factors, changing=term, **options).specification
    space, rng = LikelihoodSpace(model), np.random.default_rng(0)
    x = 0.5 + 0.2 * rng.normal(size=space.size)

    def expected(x):
        return integrated_log_likelihood(term, model.rows, space.decode(x))

    value, gradient = space.density(x)
    assert value == pytest.approx(expected(x), abs=error)
    directions, slopes = dense_options.central_differences(expected, x, rng, count=2, step=1e-4)
    np.testing.assert_allclose(directions @ gradient, slopes, atol=max(10 * error, 1e-4))
    directions, slopes = dense_options.central_differences(lambda x: space.density(x)[0], x, rng)
    np.testing.assert_allclose(directions @ gradient, slopes, rtol=1e-6)


def test_blank_rows_change_nothing_that_matters():
    blank = pd.DataFrame(np.nan, np.linspace(0.1, 49, 150), ["a", "b"])
    models = [
        bo.OUSSM(x, 2, changing=["trend", "season"], period=PERIOD).specification
        for x in (uneven(), pd.concat([uneven(), blank]))
    ]
    space = LikelihoodSpace(models[0])
    point = space.decode(0.4 + 0.2 * np.random.default_rng(0).normal(size=space.size))
    one, other = (StateSpace(model.rows, point).log_likelihood() for model in models)
    assert one == pytest.approx(other, abs=0.01)


def test_the_response_to_an_event_runs_at_the_changing_speed():
    events = pd.DataFrame({"name": ["drug"], "start": [5.1], "end": [17.3]})
    model = bo.OUSSM(uneven(), 1, changing={"speed": "after drug"}, events=events).specification
    space = LikelihoodSpace(model)
    point = space.decode(np.full(space.size, 0.4))
    share = np.mean(TIMES[model.rows.observed] > 17.3)
    before, after = point.theta[0, 0] * np.exp(point.speed_change * np.array([-share, 1 - share]))
    rise = 1 - np.exp(-before * (TIMES.clip(5.1, 17.3) - 5.1))
    expected = point.effects[0, 0] / point.theta[0, 0] * rise * np.exp(-after * (TIMES - 17.3).clip(0))
    np.testing.assert_allclose(StateSpace(model.rows, point).driven[:, 0], expected, atol=1e-12)


@pytest.mark.lengthy
def test_both_engines_agree(interpreted):
    model = bo.OUSSM(uneven(), 2, changing=["trend", f"after {STEP}"]).specification
    kernel, scan = (PosteriorSpace(model, sampled=True, engine=engine) for engine in ("kernel", "scan"))
    x = 0.3 * np.random.default_rng(0).normal(size=kernel.size)
    assert scan.density(x)[0] == pytest.approx(kernel.density(x)[0], rel=1e-9)
    np.testing.assert_allclose(scan.density(x)[1], kernel.density(x)[1], rtol=1e-6, atol=1e-8)


def record(speed=1.0, shocks=1.0, n=600, seed=0):
    """One series whose rate of 0.4 and whose shocks end at these multiples of their start."""
    rng, along = np.random.default_rng(seed), np.linspace(-0.5, 0.5, n)
    rates, x = 0.4 * speed**along, np.zeros(n)
    for t in range(1, n):
        x[t] = (
            np.exp(-rates[t]) * x[t - 1]
            + shocks ** along[t] * np.sqrt(-np.expm1(-2 * rates[t]) / 2 / rates[t]) * rng.normal()
        )
    return pd.DataFrame({"y": x + 0.5 * rng.normal(size=n)}, pd.Index(np.arange(n), name="day"))


@pytest.fixture(scope="module")
def fit():
    return bo.OUSSM(record(speed=0.15, n=2000), 1, changing="trend").fit_mle(**QUICK)


def test_a_fit_finds_the_slowing_and_no_other_change(fit):
    table = fit.change(level=0.999)
    assert table.index.tolist() == [("speed", "trend"), ("shocks", "trend"), ("noise", "trend")]
    assert ((table["ratio_lower"] < [0.15, 1, 1]) & (table["ratio_upper"] > [0.15, 1, 1])).all()
    assert table.loc[("speed", "trend"), "p_increase"] < 0.01
    start, end, later = fit.rates(time=[0, 1999, 5000])["rate"]
    assert end / start == pytest.approx(table["ratio"].iloc[0])
    assert later == end
    assert fit.rates().loc[1, "rate"] == pytest.approx(np.sqrt(start * end))
    assert fit.rates(time=0).index.tolist() == [1]


def test_a_forecast_goes_on_at_the_last_rate_and_says_so(fit, caplog):
    deviation = fit.forecast([2003, 2008])["signal_mean"].to_numpy()[:, 0] - fit.params.mean
    assert deviation[1] / deviation[0] == pytest.approx(np.exp(-5 * fit.rates(time=1999).loc[1, "rate"]))
    assert "holds the last value" in caplog.text


def test_a_saved_fit_keeps_its_terms(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bo.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.change(), fit.change())
    assert StateSpace(again.model.rows, again.best_point).log_likelihood() == fit.log_likelihood


def test_the_check_finds_a_changing_rate_and_tells_it_from_growing_shocks(fit):
    slowing, shocks = (
        bo.OUSSM(x, 1).fit_mle(**QUICK).check(robustness=False)
        for x in (fit.data.to_frame(), record(shocks=2.5))
    )
    assert any("grows slower" in finding and "--changing trend" in finding for finding in slowing.findings)
    assert shocks.tests.loc[["changing_rate", "changing_spread"], "verdict"].tolist() == ["passed", "failed"]
    assert "changing_rate" not in fit.check(robustness=False).tests.index


def test_the_check_finds_a_spread_that_follows_the_season():
    frame = record(n=1500)
    frame["y"] *= np.exp(0.25 * np.cos(2 * np.pi * frame.index / 365.25))
    (finding,) = (
        x
        for x in bo.OUSSM(frame, 1).fit_mle(**QUICK).check(robustness=False).findings
        if "with the season" in x
    )
    assert "--changing season" in finding


def test_a_speed_that_changes_alone_says_what_it_assumes():
    fit = bo.OUSSM(record(n=200), 1, changing={"speed": "trend"}).fit_mle(**QUICK)
    assert any("the shocks may not" in warning for warning in fit.warnings)


def test_a_subjects_rate_follows_its_column():
    parts = [
        bo.simulate(bo.Parameters([[0.1 * 2**k]], [[1.0]], 0.2, 0.0), range(400), seed=k).assign(
            who=f"s{k}", age=k
        )
        for k in range(3)
    ]
    fit = bo.OUSSM(pd.concat(parts), 1, subject="who", changing={"speed": "age", "shocks": "age"}).fit_mle(
        **QUICK
    )
    row = fit.change(level=0.999).loc["speed", "age"]
    assert fit.data.series == ("y1",)
    assert not fit.model.regression.terms
    assert row["ratio_lower"] < 2 < row["ratio_upper"]
    first, last = (fit.rates(subject=name).loc[1, "rate"] for name in ("s0", "s2"))
    assert last / first == pytest.approx(row["ratio"] ** 2)
    assert fit.params_of("s2").theta[0, 0] == pytest.approx(last)
    deviation = fit.forecast([401, 402], subject="s2")["state_mean"].to_numpy()[:, 0]
    assert deviation[1] / deviation[0] == pytest.approx(np.exp(-last))


@pytest.mark.lengthy
def test_a_smooth_curve_needs_nuts_and_reaches_the_report(tmp_path):
    model = bo.OUSSM(record(speed=0.2, n=300), 1, changing="smooth")
    with pytest.raises(bo.InputError, match=r"smooth.*NUTS"):
        model.fit_mle()
    model.sample(draws=100, tune=150, chains=2, seed=0, progress=False, **QUICK).save(tmp_path / "fit.nc")
    post = bo.load(tmp_path / "fit.nc")
    start, end = post.rates(time=[0, 299])["rate"]
    assert post.change().loc[("speed", "smooth"), "ratio"] == pytest.approx(end / start, rel=0.3)
    assert "over time" in bo.report(post, tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_mean_that_bends_is_a_natural_spline_and_warns_where_it_can_take_up_a_mode():
    frame = record(n=400)
    bent = frame.add(3 * np.sin(frame.index / 100), axis=0)
    fit = bo.OUSSM(bent, 1, trend_df=4).fit_mle(**QUICK)
    assert fit.rates().loc[1, "rate"] == pytest.approx(
        bo.OUSSM(frame, 1).fit_mle(**QUICK).rates().loc[1, "rate"], rel=0.3
    )
    assert len(fit.model.regression.terms) == 4
    assert np.diff(fit.forecast([600, 700, 800])["signal_mean"].to_numpy()[:, 0], 2) == pytest.approx(
        0, abs=1e-8
    )
    assert not any("trend_df" in warning for warning in fit.warnings)
    assert any(
        "trend_df=8" in warning
        for warning in bo.OUSSM(
            bo.simulate(bo.Parameters([[0.05]], [[1.0]], 0.1, 0.0), range(400), seed=0), 1, trend_df=8
        )
        .fit_mle(**QUICK)
        .warnings
    )


@pytest.mark.parametrize(
    ("changing", "named"),
    [
        ("flat", "'flat' of changing never varies"),
        (["trend", "clock"], "'trend' and 'clock' of changing cannot be told apart"),
        ("after 60", "no sample after"),
        ("after -1", "no sample before"),
        ("after lunch", "'lunch' must be a time"),
        ("season", "period"),
        ("tremd", "tremd"),
        ({"rate": "trend"}, "speed"),
        (3, "A term of changing"),
    ],
)
def test_a_term_that_cannot_serve_is_named(changing, named):
    columns = {name: x for name, x in {"flat": 1.0, "clock": TIMES}.items() if name in str(changing)}
    with pytest.raises(bo.InputError, match=named):
        bo.OUSSM(uneven().assign(**columns), 1, changing=changing)


def test_a_design_foresees_the_error_of_the_ratio(fit):
    plan = bo.design(bo.Parameters([[0.4]], [[1.0]], 0.25, 0.0), 100, 2000, times=range(2000), slowing=0.15)
    row = fit.change().loc["speed", "trend"]
    assert plan.power.loc["own", "log_ratio_se"] == pytest.approx(
        np.log(row["ratio_upper"] / row["ratio_lower"]) / 3.92, rel=0.2
    )
    assert plan.power.loc["equal", "power"] < 0.5 < 0.99 < plan.power.loc["own", "power"]
    assert (plan.power["power_speed_only"] >= plan.power["power"]).all()
