"""Each series' own process: both filters against dense algebra, and the model through the whole product."""

from dataclasses import replace

import dense
import dense_options
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import uneven
from scipy import linalg, stats

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.noncentred_means import signal_averages
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.fitting.refinement import with_lags
from bayes_oussm.kalman.general import value_and_gradient
from bayes_oussm.model.simulation import simulate
from bayes_oussm.model.state_space import StateSpace, left_out

QUICK = {"starts": 2, "cores": 1}
ALL = 30  # lags that forget nothing of these records


def community(p=3, n=24, seed=0, noise=0.1):
    """One factor of rate 0.3. Some times repeat, some cells are missing, and one row is blank."""
    rng = np.random.default_rng(seed)
    rates = np.r_[0.3, np.geomspace(0.05, 0.8, p)]
    loadings = np.c_[rng.uniform(0.3, 0.7, p), np.eye(p)]
    times, x = np.cumsum(rng.choice([0, 0.5, 1, 1, 2], n)), np.zeros((n, p + 1))
    for t, gap in enumerate(np.diff(times, prepend=-np.inf)):
        x[t] = np.exp(-rates * gap) * x[t - 1] + np.sqrt(-np.expm1(-2 * rates * gap)) * rng.normal(size=p + 1)
    frame = pd.DataFrame(
        x @ loadings.T + rng.normal(0, noise**0.5, (n, p)), times, [f"y{i + 1}" for i in range(p)]
    )
    frame.iloc[5] = np.nan
    return frame.mask(rng.random((n, p)) < 0.1)


def somewhere(frame, factors=1, **options):
    model = bo.OUSSM(frame, factors, idiosyncratic=True, **options).specification
    space = LikelihoodSpace(model)
    x = 0.3 * np.random.default_rng(1).normal(size=space.size) + 0.6
    return model, space, x


def dense_log_likelihood(rows, point):
    return dense.log_density(
        (rows.values - point.mean).ravel(), dense_options.stationary_cov(point, rows.times)
    )


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("factors", "options"),
    [
        (1, {}),
        (0, {}),
        (1, {"filter_lags": ALL}),
        (0, {"filter_lags": 1}),
        (2, {"filter_lags": ALL, "noise_factors": 1}),
    ],
)
def test_the_likelihood_and_its_gradient_are_the_dense_ones(factors, options):
    model, space, x = somewhere(community(), factors, **options)
    value, gradient = space.density(x)
    assert value == pytest.approx(dense_log_likelihood(model.rows, space.decode(x)), rel=1e-9)
    directions, slopes = dense_options.central_differences(
        lambda x: dense_log_likelihood(model.rows, space.decode(x)), x, np.random.default_rng(0)
    )
    np.testing.assert_allclose(directions @ gradient, slopes, rtol=1e-6)


@pytest.mark.lengthy
@pytest.mark.parametrize("least_sd", [0.5, 3e-3, 1e-6])
def test_rows_of_many_series_give_the_dense_likelihood_however_sharp(least_sd):
    """Such rows are collapsed, unless a series is nearly free of both noise and an own process."""
    frame = community(19, 8).set_axis([0, 1, 1.5, 3, 4, 5, 7, 8])
    model, space, x = somewhere(frame, filter_lags=14)
    x[[space.places[name][0] for name in ("noise_sd", "own_sd")]] = least_sd
    value, gradient = space.density(x)
    assert value == pytest.approx(dense_log_likelihood(model.rows, space.decode(x)), rel=1e-9)
    exact = somewhere(frame, engine="scan")[1]
    assert exact.model.measurement.lags is None
    np.testing.assert_allclose(gradient, exact.density(x)[1], rtol=1e-6, atol=1e-7)


@pytest.mark.lengthy
@pytest.mark.parametrize("lags", [1, 3, 7])
def test_collapsed_rows_equal_those_taken_cell_by_cell_and_have_their_own_gradient(lags):
    model, space, x = somewhere(community(27, 30), 2, noise_factors=1, filter_lags=lags)
    value, gradient = space.density(x)
    by_cell = StateSpace(model.rows, space.decode(x)).beliefs(smoothing=False).terms.sum()
    assert value == pytest.approx(by_cell, rel=1e-11)
    directions, slopes = dense_options.central_differences(
        lambda x: space.density(x)[0], x, np.random.default_rng(0)
    )
    np.testing.assert_allclose(directions @ gradient, slopes, rtol=1e-6)


@pytest.mark.lengthy
@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "binomial"])
def test_the_linear_filter_tends_to_the_exact_one_and_has_its_own_gradient(family):
    frame, rng = community(n=40), np.random.default_rng(0)
    frame = frame.assign(who=np.repeat(["a", "b"], 20), dose=rng.normal(size=40))
    options = {
        "subject": "who",
        "covariates": ["dose"],
        "family": family,
        "events": pd.DataFrame({"name": ["drug"], "start": [8.0], "end": [25.0]}),
    }
    if family != "gaussian":
        frame.iloc[:, :3] = np.round(30 / (1 + np.exp(2 - frame.iloc[:, :3])))
        frame, options = frame.assign(reads=30), options | {"exposure": "reads", "sweeps": False}
    _, exact, x = somewhere(frame, **options)
    spaces = [somewhere(frame, filter_lags=lags, **options)[1] for lags in (1, ALL)]
    (rough, gradient), (fine, fine_gradient) = (space.density(x) for space in spaces)
    assert fine == pytest.approx(exact.density(x)[0], rel=1e-9)
    np.testing.assert_allclose(fine_gradient, exact.density(x)[1], rtol=1e-6, atol=1e-7)
    assert 1e-6 < abs(rough - fine) < 0.5
    directions, slopes = dense_options.central_differences(lambda x: spaces[0].density(x)[0], x, rng)
    np.testing.assert_allclose(directions @ gradient, slopes, rtol=1e-6)


def absent_at_first(n=24):
    """Counts of up to 30 reads, of which the first series has none for half of the record."""
    frame = np.round(30 / (1 + np.exp(1 - community(n=n))))
    frame.iloc[: n // 2, 0] = 0
    return frame.assign(reads=30)


@pytest.mark.lengthy
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_the_linear_filters_sweeps_reach_the_exact_filters_fixed_point(family):
    options = {"family": family, "exposure": "reads", "sweeps": True}
    model, exact, x = somewhere(absent_at_first(), **options)
    x[exact.places["own_sd"][0]] *= 8  # One pass errs where a process is wide and slow.
    x[exact.places["own_rate_z"][0]] /= 20
    linear = somewhere(absent_at_first(), **options, filter_lags=ALL)[1]
    (value, gradient), (found, slopes) = exact.density(x), linear.density(x)
    assert found == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(slopes, gradient, atol=1e-2)
    one_pass = somewhere(absent_at_first(), **options | {"sweeps": False})[1].density(x)
    assert np.abs(one_pass[1] - gradient).max() > 0.1
    # The posterior mean of a signal is its prior covariance times the gradient in its prior mean.
    point, rows = exact.decode(x), model.rows
    pulls = value_and_gradient(StateSpace(rows, point).system, rows.cells, rows.method)[1].offset
    cov = dense_options.stationary_cov(point.replace(noise_var=np.zeros(3)), rows.times)
    smoothed = StateSpace(linear.model.rows, point).moments(smoothing=True).signal_mean
    np.testing.assert_allclose(smoothed, point.mean + (cov @ pulls.ravel()).reshape(-1, 3), atol=1e-3)
    left = (left_out(each, point.at(None)) for each in (linear.model.rows, rows))
    np.testing.assert_allclose(*left, atol=0.05)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "family",
    ["poisson", "negative_binomial", "binomial", {"y1": "poisson", "y2": "gaussian", "y3": "binomial"}],
)
def test_one_sweep_from_a_warm_start_is_the_exact_filters_fixed_point_there_and_close_to_it_nearby(family):
    options, rng = {"family": family, "exposure": "reads"}, np.random.default_rng(0)
    _, exact, x = somewhere(absent_at_first(), **options, sweeps=True)
    x[exact.places["own_sd"][0]] *= 8
    x[exact.places["own_rate_z"][0]] /= 20
    linear, rough = (
        somewhere(absent_at_first(), **options, filter_lags=ALL, sweeps=sweeps)[1] for sweeps in (None, False)
    )
    warm = linear.near(linear.density, x)
    assert warm(x)[0] == pytest.approx(exact.density(x)[0], abs=1e-4)
    for y in x * (1 + 0.2 * rng.normal(size=(5, len(x)))):
        (value, gradient), found, one_pass = exact.density(y), warm(y), rough.density(y)
        assert linear.density(y)[0] == pytest.approx(value, abs=1e-4)  # It holds nothing, and sweeps on.
        assert found[0] != linear.density(y)[0]
        assert found[0] == pytest.approx(value, abs=0.01)
        assert np.linalg.norm(found[1] - gradient) < 0.1 * np.linalg.norm(one_pass[1] - gradient)


@pytest.mark.lengthy
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_warm_start_from_far_off_is_not_believed(family):
    """A count's log-density is straight in a tail, and a stand-in from there is far too high elsewhere."""
    _, space, x = somewhere(absent_at_first(), family=family, exposure="reads", filter_lags=ALL)
    warm, rng = space.near(space.density, x), np.random.default_rng(0)
    ys = x * np.exp(1.5 * rng.normal(size=(100, len(x))))
    found, exact = warm(ys)[0], space.density(ys)[0]
    sound = np.isfinite(exact)
    assert sound.mean() > 0.9
    np.testing.assert_allclose(found[sound], exact[sound], atol=1.0)


@pytest.mark.lengthy
def test_a_sweep_has_its_own_gradient_however_wrong_its_messages_are():
    """A warm start's messages depend on every parameter but the negative binomial's size."""
    options = {"family": "negative_binomial", "exposure": "reads", "filter_lags": 2}
    _, space, x = somewhere(absent_at_first(), **options)
    warm = space.near(space.density, x * np.random.default_rng(0).uniform(0.2, 3, len(x)))
    assert abs(warm(x)[0] - space.density(x)[0]) > 1e-3
    steps = 1e-5 * np.eye(len(x))[space.places["size"]]
    slopes = (warm(x + steps)[0] - warm(x - steps)[0]) / 2e-5
    np.testing.assert_allclose(warm(x)[1][space.places["size"]], slopes, rtol=1e-6)


@pytest.mark.lengthy
def test_a_fit_of_many_counts_sweeps_and_so_gets_the_rate_after_a_run_of_zeros():
    options = {"idiosyncratic": True, "family": "poisson", "exposure": "reads"}
    frame = absent_at_first(n=200).assign(y1=lambda frame: 5 * frame["y1"])
    exact = bo.OUSSM(frame, 0, **options, sweeps=True).fit_mle(**QUICK)
    rough, *closer = (
        bo.OUSSM(frame, 0, **options, filter_lags=1, sweeps=sweeps).fit_mle(**QUICK)
        for sweeps in (False, None, True)
    )
    assert "without --no-sweeps" in " ".join(rough.warnings)
    assert rough.approximation["error"] > 2
    assert rough.best_point.own_rate[0] < exact.best_point.own_rate[0] / 2
    for swept in closer:
        assert swept.converged
        assert "approximates" not in " ".join(swept.warnings)
        assert swept.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)
        np.testing.assert_allclose(swept.best_point.own_rate, exact.best_point.own_rate, rtol=0.02)
        np.testing.assert_allclose(*(x.standard_errors["own_rate"] for x in (swept, exact)), rtol=0.05)


@pytest.mark.lengthy
def test_chains_with_a_warm_start_have_the_exact_filters_likelihood():
    options = {"idiosyncratic": True, "family": "poisson", "exposure": "reads"}
    model = bo.OUSSM(absent_at_first(n=100), 1, **options, filter_lags=8)
    post = model.sample(draws=40, tune=80, chains=1, seed=0, progress=False, **QUICK)
    rows = bo.OUSSM(model.data, 1, idiosyncratic=True, family="poisson", sweeps=True).specification.rows
    exact = [StateSpace(rows, post.points.at(k)).log_likelihood() for k in range(40)]
    assert np.std(post.idata["sample_stats"]["joint_log_likelihood"].to_numpy()[0] - exact) < 0.1
    assert post.approximation["error_sd"] < 0.3


@pytest.mark.lengthy
def test_the_linear_filter_follows_subjects_and_changing_rates_as_the_exact_one_does():
    frame = community(n=40).assign(who=np.tile(["a", "b"], 20))
    options = {"subject": "who", "pooling": "partial", "changing": "trend", "idiosyncratic": True}
    exact, linear = (
        PosteriorSpace(bo.OUSSM(frame, 1, **options, filter_lags=lags).specification, sampled=True)
        for lags in (None, ALL)
    )
    x = 0.5 * np.random.default_rng(0).normal(size=exact.size)
    assert linear.density(x)[0] == pytest.approx(exact.density(x)[0], rel=1e-9)
    np.testing.assert_allclose(linear.density(x)[1], exact.density(x)[1], rtol=1e-6, atol=1e-7)


@pytest.mark.lengthy
def test_the_scan_defines_it(interpreted):
    model = bo.OUSSM(community(), 1, idiosyncratic=True).specification
    kernel, scan = (PosteriorSpace(model, sampled=True, engine=engine) for engine in ("kernel", "scan"))
    x = 0.5 * np.random.default_rng(0).normal(size=kernel.size)
    assert scan.density(x)[0] == pytest.approx(kernel.density(x)[0], rel=1e-9)
    np.testing.assert_allclose(scan.density(x)[1], kernel.density(x)[1], rtol=1e-6, atol=1e-8)


@pytest.mark.lengthy
@pytest.mark.parametrize("smoothing", [True, False])
def test_the_linear_filters_signal_is_the_dense_one_and_leaves_out_shared_noise(smoothing):
    model, space, x = somewhere(community(), filter_lags=ALL, noise_factors=1)
    point, rows = space.decode(x), model.rows
    whole = dense_options.stationary_cov(point, rows.times)
    signal = dense_options.stationary_cov(
        point.replace(noise_var=np.zeros(3), noise_loadings=None), rows.times
    )
    found, residuals = (
        StateSpace(rows, point).moments(smoothing=smoothing),
        (rows.values - point.mean).ravel(),
    )
    for t in (4, 5, 6, 15, 23):
        seen, own = ~np.isnan(residuals) & (smoothing | (np.arange(72) < 3 * t)), slice(3 * t, 3 * t + 3)
        weights = np.linalg.solve(whole[np.ix_(seen, seen)], signal[seen, own])
        np.testing.assert_allclose(found.signal_mean[t], point.mean[0] + residuals[seen] @ weights, atol=1e-8)
        np.testing.assert_allclose(
            found.signal_var[t], np.diag(signal[own, own] - signal[own, seen] @ weights), atol=1e-8
        )


@pytest.mark.lengthy
def test_the_linear_filters_left_out_terms_and_paths_are_the_exact_ones():
    model, space, x = somewhere(community())
    point, exact, linear, rng = (
        space.decode(x),
        model.rows,
        with_lags(model.rows, ALL),
        np.random.default_rng(0),
    )
    np.testing.assert_allclose(*(left_out(rows, point.at(None)) for rows in (linear, exact)), atol=2e-3)
    one, other = (StateSpace(rows, point).moments(smoothing=True) for rows in (linear, exact))
    np.testing.assert_allclose(one.state_mean, other.state_mean, atol=1e-8)
    np.testing.assert_allclose(one.state_cov, other.state_cov, atol=1e-8)
    paths = np.array([simulate(linear, point, rng, given_data=True)[1] for _ in range(400)])
    scores = (paths - other.signal_mean) / np.sqrt(other.signal_var)
    assert np.abs(scores.mean(axis=0)).max() < stats.norm.isf(1e-5) / 20
    assert scores.std() == pytest.approx(1, abs=0.04)


@pytest.mark.lengthy
def test_blank_rows_use_up_no_lags():
    model, space, x = somewhere(community(), filter_lags=1)
    rows = model.rows
    merged, where = rows.merged(replace(rows.take(np.full(60, 5)), times=np.linspace(0.1, 20, 60)))
    found = [StateSpace(each, space.decode(x)) for each in (rows, merged)]
    assert found[1].log_likelihood() == pytest.approx(found[0].log_likelihood(), rel=1e-10)
    one, other = (each.moments(smoothing=True).signal_mean for each in found)
    np.testing.assert_allclose(np.delete(other, where, axis=0), one, atol=1e-8)


@pytest.fixture(scope="module")
def fit():
    return bo.OUSSM(community(14, 300), 1, idiosyncratic=True).fit_mle(**QUICK)


@pytest.mark.lengthy
def test_a_fit_of_many_series_chooses_its_filter_and_measures_it(fit):
    exact = StateSpace(with_lags(fit.model.rows, ALL), fit.best_point).log_likelihood()
    assert fit.model.options.filter_lags >= 1
    assert abs(fit.log_likelihood - exact) < 0.5
    assert fit.approximation["error"] == pytest.approx(fit.log_likelihood - exact, abs=0.2)
    assert fit.model.n_parameters == bo.OUSSM(fit.data, 1).n_parameters + 28
    assert stats.spearmanr(fit.best_point.own_rate, np.arange(14)).statistic > 0.8
    assert fit.check(robustness=False).passed


@pytest.mark.lengthy
def test_half_lives_shares_and_correlations_follow_from_the_covariance(fit):
    table, point = fit.by_series(), fit.best_point
    for i, (_, row) in enumerate(table.iterrows()):
        cov = dense.data_cov(fit.params, np.array([0.0, row["half_life"]]))
        signal = cov[i, i] - point.noise_var[i]
        assert cov[i, 14 + i] / signal == pytest.approx(0.5, abs=1e-4)
        assert [row["own"], row["noise"]] == pytest.approx(
            [point.own_sd[i] ** 2 / cov[i, i], 1 - signal / cov[i, i]], abs=1e-9
        )
    cov = dense.data_cov(fit.params, np.array([0.0, 2.0]))
    sd = np.sqrt(np.diag(cov)[:14] - point.noise_var)
    np.testing.assert_allclose(
        fit.correlation(2)["correlation"].to_numpy().reshape(14, 14),
        cov[:14, 14:] / np.outer(sd, sd),
        atol=1e-9,
    )
    assert table["described"].all()
    shock = fit.response("y3", [0.0, 2.0])["response"].to_numpy()
    np.testing.assert_allclose(shock[1], cov[2, 14:] / sd[2] ** 2, atol=1e-9)
    assert shock[0, 2] == pytest.approx(1)


@pytest.mark.lengthy
def test_without_the_option_the_check_and_the_answers_lead_to_it(fit):
    plain = bo.OUSSM(fit.data, 1).fit_mle(**QUICK)
    (said,) = (finding for finding in plain.check(robustness=False).findings if "autocorrelated" in finding)
    assert "idiosyncratic=True" in said
    assert "one more factor" not in " ".join(plain.check(robustness=False).findings)
    assert plain.by_series()["described"].mean() < 0.5
    assert "idiosyncratic" in plain.recovery("y1").attrs["warning"]
    assert "warning" not in fit.recovery("y1").attrs


def test_a_missing_factor_is_not_taken_for_own_dynamics():
    rng = np.random.default_rng(0)
    truth = bo.Parameters(np.diag([0.3, 0.1]), rng.normal(size=(8, 2)) * 0.5, 0.3, 0.0)
    findings = (
        bo.OUSSM(bo.simulate(truth, range(300), seed=rng), 1)
        .fit_mle(**QUICK)
        .check(robustness=False)
        .findings
    )
    assert "one more factor" in " ".join(findings)
    assert "idiosyncratic" not in " ".join(findings)


def test_a_correlations_lag_says_which_series_leads():
    truth = bo.Parameters([[0.3, 0.6], [-0.6, 0.3]], np.eye(2), 0.1, 0.0)
    fit = bo.OUSSM(bo.simulate(truth, range(200), seed=0), 2).fit_mle(**QUICK)
    cov = dense.data_cov(fit.params, np.array([0.0, 1.5]))
    sd = np.sqrt(np.diag(cov)[:2] - fit.params.noise_var)
    for lag, expected in (1.5, cov[0, 3]), (-1.5, cov[1, 2]):
        assert fit.correlation(lag).loc[("y1", "y2"), "correlation"] == pytest.approx(expected / sd.prod())


@pytest.mark.lengthy
@pytest.mark.parametrize(("factors", "lags"), [(0, None), (1, None), (0, 1), (1, 2)])
def test_it_goes_through_nuts_a_file_a_report_and_pymc(factors, lags, tmp_path):
    model = bo.OUSSM(community(3, 80), factors, idiosyncratic=True, filter_lags=lags)
    model.sample(draws=60, tune=80, chains=2, seed=0, progress=False, **QUICK).save(tmp_path / "fit.nc")
    post = bo.load(tmp_path / "fit.nc")
    table = post.by_series()
    assert (table["half_life_lower"] < table["half_life"]).all()
    assert (table["half_life"] < table["half_life_upper"]).all()
    assert len(post.rates()) == factors
    assert np.isfinite(post.forecast([100.0])["signal_sd"]).all()
    assert "Each series" in bo.report(post, tmp_path / "report.html").read_text(encoding="utf-8")
    assert np.isfinite(model.fit_map(**QUICK).log_likelihood)
    assert np.isfinite(pm.draw(model.to_pymc()["y"], mode="FAST_COMPILE", random_seed=0)).all()


@pytest.mark.parametrize(
    ("p", "factors", "options", "named"),
    [
        (3, 0, {"idiosyncratic": False}, "idiosyncratic"),
        (3, 3, {}, "below the number of series"),
        (3, 1, {"idiosyncratic": False, "filter_lags": 2}, "filter_lags belongs"),
        (3, 1, {"filter_lags": 99}, "limit"),
        (3, 1, {"filter_lags": 2, "outliers": True}, "outliers"),
        (3, 0, {"initial": "free"}, "initial"),
        (30, 1, {"outliers": True}, "outliers"),
        (30, 1, {"family": "student_t"}, "student_t"),
        (30, 1, {"window": 0.1}, "window"),
        (30, 1, {"engine": "scan"}, "scan"),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(p, factors, options, named):
    with pytest.raises(bo.InputError, match=named):
        bo.OUSSM(community(p, 40), factors, **{"idiosyncratic": True} | options)


def test_sites_that_share_their_weather_are_told_from_independent_subjects():
    def verdict(shared):
        rng, truth = np.random.default_rng(0), bo.Parameters([[0.3]], [[1.0]], 0.1, 0.0)
        weather = bo.simulate(truth, range(80), seed=rng)
        sites = [
            (shared * weather + bo.simulate(truth, range(80), seed=rng)).assign(site=name) for name in "abcd"
        ]
        return bo.OUSSM(pd.concat(sites), 1, subject="site").fit_mle(**QUICK).check(robustness=False)

    assert verdict(0.0).tests.loc["synchrony", "verdict"] == "passed"
    assert any("give each as a series" in finding for finding in verdict(1.0).findings)


def test_a_share_whose_interval_passes_one_names_the_binomial(caplog, unmeasured):
    signal = bo.simulate(bo.Parameters([[0.2]], [[1.0]], 0.0, -2.0), range(80), seed=0)
    counts = np.round(200 / (1 + np.exp(-signal))).assign(reads=200)
    bo.OUSSM(counts, 1, family="poisson", exposure="reads").fit_mle(**QUICK).forecast([120])
    assert 'family="binomial"' in caplog.text


@pytest.mark.lengthy
def test_the_groundwater_reaches_metrans_likelihood(shared):
    frame = bo.read(shared / "published" / "metran_groundwater.csv").to_frame()
    fit = bo.OUSSM(
        (frame - frame.mean()) / frame.std(), 1, idiosyncratic=True, fixed={"noise_sd": 0, "mean": 0}
    ).fit_mle()
    assert -2 * fit.log_likelihood <= 2335.70


@pytest.mark.lengthy
def test_the_first_start_does_not_take_slow_series_that_are_alike_for_a_factor(shared):
    """From the principal components of the values, the search ends 430 log units lower, at a rate of 0.02."""
    table = pd.read_csv(shared / "published" / "grilli_gut_otus.csv").query("host == 'M3'").set_index("day")
    logs = np.log((table.filter(like="otu_") + 0.5).div(table["depth"], axis=0))
    fit = bo.OUSSM(logs, 3, idiosyncratic=True, filter_lags=1).fit_mle(starts=1)
    assert fit.log_likelihood > -34_100
    assert fit.rates()["rate"].min() > 0.3


@pytest.mark.lengthy
def test_the_chains_centre_a_rare_counts_mean_on_its_signal():
    rng, signal = np.random.default_rng(0), 0.5 * community(3, 600, noise=0).ffill().bfill() - 2.5
    counts = pd.DataFrame(rng.poisson(np.exp(signal)), signal.index, signal.columns)
    fit = bo.OUSSM(counts, 0, idiosyncratic=True, family="poisson").fit_mle(**QUICK)
    assert (fit.specification.baseline.means - signal.mean().to_numpy() > 1.5).all()
    np.testing.assert_allclose(signal_averages(fit.specification, fit.best_point)[0], signal.mean(), atol=0.5)


@pytest.mark.lengthy
def test_the_loadings_prior_follows_the_covariance_of_coupled_factors():
    model = bo.OUSSM(uneven(), 2, idiosyncratic=True).specification
    own, sd = model.parameters["loadings"], model.priors.series_sd[:, None]
    given = {"theta_diagonal": np.array([3.0, 0.1]), "theta_antisymmetric": np.array([2.0])}
    prior = own.prior(own, {name: pm.math.constant(x) for name, x in given.items()})
    drift = np.array([[3.0, 2.0], [-2.0, 0.1]]) + np.eye(2) / (2 * model.priors.gap)
    cov = np.linalg.inv(linalg.solve_continuous_lyapunov(drift, np.eye(2)))
    value = np.random.default_rng(0).normal(size=own.shape)
    expected = stats.multivariate_normal(cov=cov).logpdf(value / sd).sum() - 2 * np.log(sd).sum()
    assert pm.logp(prior, value).eval(mode="FAST_COMPILE") == pytest.approx(expected, rel=1e-10)
    drawn = (pm.draw(prior, 1000, random_seed=0, mode="FAST_COMPILE") / sd).reshape(-1, 2)
    white = drawn @ np.linalg.inv(np.linalg.cholesky(cov)).T
    np.testing.assert_allclose(np.cov(white.T), np.eye(2), atol=4 * np.sqrt(2 / len(white)))


@pytest.mark.lengthy
def test_the_noises_prior_is_exponential_given_a_rate_that_the_free_series_share():
    model = bo.OUSSM(community(4), 1, idiosyncratic=True, fixed={"noise_sd": {"y2": 0.1}}).specification
    own, half = model.parameters["noise_sd"], model.priors.series_sd[[0, 2, 3]] / 2
    prior, rate, value = own.prior(own, {}), stats.gamma(4, scale=1 / 4), np.array([0.02, 0.4, 3.0])
    expected = rate.expect(lambda x: stats.expon(scale=half / x).pdf(value).prod(), epsabs=0)
    assert pm.logp(prior, value).eval(mode="FAST_COMPILE") == pytest.approx(np.log(expected), rel=1e-7)
    assert pm.logp(prior, -value).eval(mode="FAST_COMPILE") == -np.inf
    drawn = pm.draw(prior, 2000, random_seed=0, mode="FAST_COMPILE") / half
    assert stats.kstest(drawn[:, 0], stats.lomax(4, scale=4).cdf).pvalue > 1e-3
    assert stats.kstest(drawn.mean(axis=1), stats.f(6, 8).cdf).pvalue > 1e-3
