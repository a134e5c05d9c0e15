"""Means over windows, against the covariance integrated over both windows and through the whole product."""

import io
from dataclasses import replace

import dense
import dense_options
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.kalman import passages
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.planning.precision import Pilot
from bayes_oussm.results.known_parameters import as_point

QUICK = {"starts": 2, "cores": 1}
LAYOUTS = {
    "gaps, instants and replicates": [
        (0, 1),
        (1, 2.5),
        (3, 3),
        (3, 4),
        (3, 4),
        (4, 4),
        (6, 9),
        (9, 9.5),
        (9.5, 11),
        (12, 13),
    ],
    "a running mean": [(k, k + 3) for k in range(10)],
    "nested": [(0, 1), (1, 7), (4.5, 5), (6, 6), (7, 8), (7.5, 9), (9, 10), (10, 10), (11, 12), (12, 13)],
    "a width of 1e-9": [(k, k + 1e-9 ** (k % 2)) for k in range(10)],
    "50 half-lives": [(0, 1), (1, 151), *((k, k + 1) for k in range(151, 159))],
}


def means(layout):
    starts, ends = np.array(LAYOUTS[layout], float).T
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 3)), (starts + ends) / 2, list("abc"))
    frame.iloc[2, 1] = np.nan
    return frame.assign(start=starts, end=ends)


def somewhere(frame, factors, **options):
    model = bo.OUSSM(frame, factors, window=("start", "end"), **options).specification
    space = LikelihoodSpace(model)
    return model, space, 0.55 + 0.1 * np.random.default_rng(1).normal(size=space.size)


def dense_log_likelihood(frame, point):
    theta, diffusion, loadings = dense_options.with_own(point)
    states = dense_options.window_cov(theta, diffusion, frame["start"], frame["end"])
    residuals = frame.drop(columns=["start", "end"]).to_numpy() - point.mean
    return dense.log_density(residuals.ravel(), dense_options.observed(states, loadings, point.noise_var))


@pytest.mark.lengthy
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_likelihood_and_its_gradient_are_those_of_the_integrated_covariance(layout):
    frame = means(layout)
    _, space, x = somewhere(frame, 2)
    assert np.iscomplex(np.linalg.eigvals(space.decode(x).theta)).all()
    value, gradient = space.density(x)
    assert value == pytest.approx(dense_log_likelihood(frame, space.decode(x)), rel=1e-8)
    directions, slopes = dense_options.central_differences(
        lambda x: dense_log_likelihood(frame, space.decode(x)), x, np.random.default_rng(0), count=2
    )
    np.testing.assert_allclose(directions @ gradient, slopes, rtol=1e-6)


def test_a_rate_of_a_millionth_and_widths_of_zero():
    frame = means("gaps, instants and replicates")
    model, space, x = somewhere(frame, 1)
    point = space.decode(x).replace(theta=np.array([[1e-6]]))
    assert StateSpace(model.rows, point).log_likelihood() == pytest.approx(
        dense_log_likelihood(frame, point), rel=1e-8
    )
    plain = bo.OUSSM(frame[list("abc")], 1).rows
    zero = somewhere(frame.assign(start=frame.index, end=frame.index), 1)[0].rows
    assert StateSpace(zero, point).log_likelihood() == StateSpace(plain, point).log_likelihood()


@pytest.mark.lengthy
def test_own_processes_are_averaged_too():
    frame = means("gaps, instants and replicates").drop(columns="c")
    _, space, x = somewhere(frame, 1, idiosyncratic=True)
    assert space.density(x)[0] == pytest.approx(dense_log_likelihood(frame, space.decode(x)), rel=1e-8)


@pytest.mark.lengthy
def test_windows_are_the_limit_of_many_instants_under_events_seasons_subjects_and_changing_rates():
    own = means("a running mean").drop(columns="c")
    frame = pd.concat([own.assign(who="x"), own.assign(who="y", a=own["b"] ** 2)])
    events = pd.DataFrame({"name": ["drug", "meal"], "start": [2.5, 6.25], "end": [5.5, np.nan]})
    options = {
        "subject": "who",
        "pooling": "partial",
        "period": 7.0,
        "events": events,
        "changing": {"speed": "after 5.5", "shocks": "trend"},
    }
    model = bo.OUSSM(frame, 1, window=("start", "end"), **options).specification
    space = PosteriorSpace(model, sampled=True)
    x = 0.3 * np.random.default_rng(0).normal(size=space.size)
    directions, slopes = dense_options.central_differences(
        lambda x: space.density(x)[0], x, np.random.default_rng(0)
    )
    np.testing.assert_allclose(directions @ space.density(x)[1], slopes, rtol=1e-6)

    point, rows, times = (
        space.decode(x),
        model.rows.take(model.rows.subject == 1),
        (np.arange(1200) + 0.5) / 100,
    )
    fine = replace(
        rows.take(np.zeros(1200, int)), times=times, window=None, design=model.regression.matrix(times, None)
    )
    instants = StateSpace(fine, point)
    weights = np.array([(start < times) & (times < end) for start, end in LAYOUTS["a running mean"]]) / 300
    cov, system = np.zeros((1200, 1200)), instants.system
    for t in range(1200):
        cov[t, :t] = cov[:t, t] = system.transition[t, 0, 0] * cov[t - 1, :t]
        cov[t, t] = system.transition[t, 0, 0] ** 2 * cov[t - 1, t - 1] + system.process_cov[t, 0, 0]
    averaged = StateSpace(rows, point)
    np.testing.assert_allclose(averaged.process.mean, weights @ instants.process.mean, atol=1e-4)
    whole = dense_options.observed(
        (weights @ cov @ weights.T)[:, None, :, None], point.loadings, averaged.system.noise_var
    )
    assert averaged.log_likelihood() == pytest.approx(
        dense.log_density((rows.values - averaged.process.mean).ravel(), whole), abs=0.01
    )


@pytest.mark.lengthy
def test_both_engines_agree(interpreted):
    model = somewhere(means("gaps, instants and replicates"), 1)[0]
    kernel, scan = (PosteriorSpace(model, sampled=True, engine=engine) for engine in ("kernel", "scan"))
    x = 0.3 * np.random.default_rng(0).normal(size=kernel.size)
    assert scan.density(x)[0] == pytest.approx(kernel.density(x)[0], rel=1e-9)
    np.testing.assert_allclose(scan.density(x)[1], kernel.density(x)[1], rtol=1e-6, atol=1e-8)


TRUTH = bo.Parameters([[np.log(2) / 14]], [[1.0]], 0.0, 0.0)


@pytest.fixture(scope="module")
def monthly():
    """Means of daily values, which owe nothing to the code for windows."""
    daily = bo.simulate(TRUTH, pd.date_range("1950-01-01 12:00", "2019-12-31 12:00"), seed=0)
    return daily.resample("MS").mean()


@pytest.fixture(scope="module")
def fit(monthly):
    return bo.OUSSM(monthly, 1, window="month", fixed={"noise_sd": 0.1}).fit_mle(**QUICK)


def test_monthly_means_give_the_right_rate_and_as_instants_a_warning(monthly, fit):
    row, instants = fit.rates().loc[1], bo.OUSSM(monthly, 1).fit_mle(**QUICK)
    assert abs(row["rate"] - np.log(2) / 14) < 3 * row["rate_se"]
    assert instants.rates().loc[1, "half_life"] > 20
    assert any("window" in warning for warning in instants.warnings)
    assert not any(
        "window" in warning
        for warning in fit.warnings + bo.OUSSM(monthly, 1, window=0).fit_mle(**QUICK).warnings
    )
    assert fit.check(robustness=False).passed


def test_predictions_are_of_instants_or_of_the_windows_asked_for(fit):
    hours = pd.date_range("1960-01-01 03:00", "1960-12-31 21:00", freq="6h")
    instants = fit.smooth(hours)["signal_mean"].to_pandas()
    own = fit.smooth()["signal_mean"].to_pandas().loc["1960"]
    np.testing.assert_allclose(instants.resample("MS").mean(), own, atol=1e-3)
    by_name = fit.smooth(["1960-07-01"], window="year")
    assert float(by_name["signal_mean"][0, 0]) == pytest.approx(instants.mean().iloc[0], abs=1e-3)
    xr.testing.assert_allclose(by_name, fit.smooth(["1960-07-01"], window=(["1960-01-01"], ["1961-01-01"])))
    far, rate = (
        fit.forecast(["2100-01-01", "2101-01-01"], window=[0, 60])["signal_sd"].to_numpy()[:, 0],
        60 * fit.params.theta[0, 0],
    )
    assert (far[1] / far[0]) ** 2 == pytest.approx(2 * (rate - 1 + np.exp(-rate)) / rate**2)


def test_a_saved_fit_and_later_rows_keep_their_windows(tmp_path):
    frame = means("a running mean")
    fit = bo.OUSSM(frame[:7], 1, window=("start", "end")).fit_mle(**QUICK)
    fit.save(tmp_path / "fit.nc")
    later = bo.load(tmp_path / "fit.nc").one_step(frame[7:])["log_density"].sum()
    assert float(later) == pytest.approx(dense_log_likelihood(frame, fit.best_point) - fit.log_likelihood)


def test_simulated_means_have_the_variance_of_means():
    x = bo.simulate(TRUTH, 30.0 * np.arange(4000), seed=0, window=30)["y1"]
    rate = 30 * TRUTH.theta[0, 0]
    assert x.var() == pytest.approx((rate - 1 + np.exp(-rate)) / rate**2 / TRUTH.theta[0, 0], rel=0.1)


@pytest.mark.parametrize(
    ("change", "window", "named"),
    [
        ({"width": [1, 1, 1, -1, 1, 1, 1, 1, 1, 1]}, "width", "time 4.5 has a negative width"),
        ({"end": [3, 4, 5, 2, 7, 8, 9, 10, 11, 12]}, ("start", "end"), "time 4.5 ends before it starts"),
        ({"end": [3, 4, 5, np.nan, 7, 8, 9, 10, 11, 12]}, ("start", "end"), r"row 4 \(time 4.5\).*lacks"),
        ({}, 3.5, "time 4.5 opens while 3 others"),
        ({}, -1, "not negative"),
        ({}, "month", "needs dates"),
        ({}, ("start", "end", "a"), "a pair of columns"),
    ],
)
def test_a_bad_window_is_named_by_its_row(change, window, named):
    frame = means("a running mean").assign(**change)
    with pytest.raises(bo.InputError, match=named):
        bo.OUSSM(
            frame if isinstance(window, tuple) else frame.drop(columns=["start", "end"]), 1, window=window
        )


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "from,to,y\n" + "".join(f"{d}.01.2020,{d + 2}.01.2020,{d % 5}\n" for d in range(13, 27, 2)),
            {"time": "from"},
            [0, 2],
        ),
        (
            "day,from,to,y\n" + "".join(f"{d},{d - 7},{d},{d % 5}\n" for d in range(7, 56, 7)),
            {"time_unit": "week"},
            [-1, 0],
        ),
        (
            "age (yr BP),from,to,y\n" + "".join(f"{a},{a + 3},{a - 5},{a % 7}\n" for a in range(10, 80, 10)),
            {},
            [-3, 5],
        ),
    ],
)
def test_a_files_bounds_are_read_as_its_times_are(text, options, expected):
    model = bo.OUSSM(bo.read(io.StringIO(text), window=("from", "to"), **options), 1)
    assert model.data.series == ("y",)
    np.testing.assert_allclose(model.rows.window, np.tile(expected, (7, 1)), atol=1e-12)


@pytest.mark.parametrize("calendar", ["noleap", "standard"])
@pytest.mark.parametrize("bounded", [True, False])
def test_a_netcdf_variable_sets_its_own_windows(calendar, bounded, tmp_path):
    lengths = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] * 2)
    ends = np.cumsum(lengths, dtype=float)
    axis = {
        "units": "days since 2001-01-01",
        "calendar": calendar,
        **({"bounds": "edges"} if bounded else {}),
    }
    variables = {"t2m": ("time", np.arange(1.0, 25) % 13, {"cell_methods": "area: mean time: mean"})}
    variables |= {"edges": (("time", "side"), np.c_[ends - lengths, ends])} if bounded else {}
    xr.Dataset(variables, {"time": ("time", ends - 14 * (not bounded), axis)}).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    data = bo.read(tmp_path / "a.nc", where={"time": "2001"})
    assert data.values[:, 0].tolist() == list(range(1, 13))
    assert "means over" in " ".join(data.source.notes)
    np.testing.assert_allclose(np.diff(bo.OUSSM(data, 1).rows.window)[:, 0], lengths[:12])
    assert bo.OUSSM(data, 1, window=0).rows.window is None


@pytest.mark.lengthy
def test_nino_and_braya_so_reach_the_published_values(shared):
    nino = pd.read_csv(shared / "published" / "xro_indices.csv")
    nino = nino[nino.iloc[:, 0].astype(str) < "2023"][["Nino34"]]
    for window, rate, value in (0, 0.0442, -31.738), (1, 0.0582, 18.763):
        fit = bo.OUSSM(nino, 1, window=window).fit_mle()
        assert (fit.rates().loc[1, "rate"], fit.log_likelihood) == pytest.approx((rate, value), abs=1e-3)
    core = pd.read_csv(shared / "published" / "braya_so.csv")
    core.index = (core["year_old"] + core["year_young"]) / 2
    for ends, rate, value in (None, 0.01480, 207.941), (("year_old", "year_young"), 0.01522, 207.442):
        fit = bo.OUSSM(core[["uk37", *(ends or ())]], 1, window=ends).fit_mle()
        assert fit.rates().loc[1, "rate"] == pytest.approx(rate, abs=1e-5)
        assert fit.log_likelihood == pytest.approx(value, abs=1e-3)


def test_a_design_with_windows_has_the_information_of_the_integrated_covariance():
    pilot, times = bo.Parameters([[0.05]], [[1.0]], 3.0, 0.0), np.cumsum(np.tile([10.0, 25.0, 14.0], 8))

    def cov(x):
        states = dense_options.window_cov(np.exp(x[:1, None]), np.eye(1), times - 5, times + 5)
        return dense_options.observed(states, x[1:2, None], x[2])

    x = np.array([np.log(0.05), 1.0, 3.0])
    slopes = [np.linalg.solve(cov(x), cov(x + h) - cov(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    expected = np.linalg.inv([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    processes = Pilot.of(as_point(pilot).at(None))
    assert replace(processes, window=10.0).covariance(times[None])[0][0, 0, 0, 0] == pytest.approx(
        expected[0, 0], rel=0.1
    )
    assert np.diff(bo.design(pilot, 30, 600, window=10).schedules["proposed"]).min() >= 10


def test_a_gap_that_overflows_spoils_the_integral_and_no_memory():
    """A sampler can propose any speed.

    The adjoint keeps each doubling of a gap in room that it has counted.
    """
    drift, gaps, ones = (
        np.array([[1.0, 0], [-1, 0]]) / np.sqrt(2),
        np.array([6e307, 8e307, 1.0]),
        np.ones((3, 2, 2)),
    )
    transitions, covs = passages.integrator(2)(drift, np.eye(2), gaps)
    assert np.isnan(covs[:2]).all() and np.isfinite(covs[2]).all()
    assert np.isnan(passages.integrator_adjoint(2)(drift, np.eye(2), gaps, transitions, ones, ones)[0]).all()


@pytest.mark.lengthy
def test_many_noisy_instants_are_not_taken_for_means():
    """Some of them have no noise in the fit, and those are the ones that chance has made smooth."""
    truth = bo.Parameters([[0.7]], [[1.0]], 0.15, 0.0)
    frame = pd.concat([bo.simulate(truth, range(150), seed=k, series=[f"y{k}"]) for k in range(60)], axis=1)
    fit = bo.OUSSM(frame, 0, idiosyncratic=True).fit_mle(starts=1)
    assert (fit.params.noise_var < 0.01).sum() > 5
    assert not any("may be means" in warning for warning in fit.warnings)
