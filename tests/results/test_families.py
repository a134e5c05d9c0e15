"""What a fit answers when its data are counts, censored, heavy-tailed or in part mislabelled."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import bayes_oussm as bo
from bayes_oussm.kalman.methods import Method
from bayes_oussm.kalman.particles import unbiased
from bayes_oussm.model.state_space import StateSpace, left_out
from bayes_oussm.results.approximation import about_approximation, remedy
from bayes_oussm.results.fingerprint import fingerprint
from models.mixture_filter import mixture_filter

TRUTH = bo.Parameters([[0.2]], [[0.6], [0.4]], 0.05, 0.0)
TIMES = np.cumsum(np.random.default_rng(0).exponential(1.0, 200))
SHORT = {"draws": 150, "tune": 150, "chains": 2, "starts": 2, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def reads():
    rng = np.random.default_rng(1)
    depth, signal = rng.integers(200, 2000, len(TIMES)), bo.simulate(TRUTH, TIMES, seed=rng)
    poisson, binomial = (
        rng.poisson(depth * np.exp(signal["y1"] - 6)),
        rng.binomial(depth, 1 / (1 + np.exp(4 - signal["y2"]))),
    )
    return pd.DataFrame({"rare": poisson, "share": binomial, "depth": depth}, TIMES)


@pytest.fixture(scope="module")
def model(reads):
    return bo.OUSSM(reads, 1, family={"rare": "poisson", "share": "binomial"}, exposure="depth")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_mle(starts=2)


@pytest.fixture(scope="module")
def post(model):
    return model.sample(**SHORT)


@pytest.mark.lengthy
def test_the_three_methods_agree_on_counts(model, fit, post):
    rate, se = fit.rates().loc[1, ["rate", "rate_se"]]
    assert abs(rate - 0.2) < 3 * se
    assert abs(post.rates()["rate"][1] - rate) < se
    assert abs(model.fit_map(starts=2).rates()["rate"][1] - rate) < se
    np.testing.assert_allclose(fit.params.mean, [-6, -4], atol=0.6)
    assert abs(post.approximation["error"]) < 0.5
    assert not any("transform" in warning or "approximates" in warning for warning in fit.warnings)
    at_the_maximum = left_out(fit.specification.rows, fit.points).sum()
    # Leaving a row out of the parameters' posterior costs about one unit for each parameter.
    assert at_the_maximum - 2 * fit.specification.n_parameters < az.loo(post.idata).elpd < at_the_maximum


def test_a_far_forecast_is_the_stationary_distribution_of_counts(fit):
    far, params = fit.forecast([1e6], exposure=5000).isel(time=0), fit.params
    signal = stats.norm(params.mean[0], params.loadings[0, 0] / np.sqrt(2 * params.theta[0, 0]))
    noisy = stats.norm(signal.mean(), np.sqrt(signal.var() + params.noise_var[0]))
    rare = far.sel(series="rare")
    assert rare["expected_upper"] == pytest.approx(np.exp(signal.ppf(0.975)))
    assert rare["observation_mean"] == pytest.approx(5000 * np.exp(noisy.mean() + noisy.var() / 2))

    def below(k):
        return integrate.quad(lambda x: noisy.pdf(x) * stats.poisson.cdf(k, 5000 * np.exp(x)), -16, 4)[0]

    upper = rare["observation_upper"].item()
    assert below(upper - 1) < 0.975 <= below(upper)
    assert far["expected_median"].sel(series="share") == pytest.approx(1 / (1 + np.exp(-params.mean[1])))


def test_residuals_of_counts_are_standard_normal(fit, post):
    for each in (fit, post):
        steps = each.one_step(draws=20)
        assert stats.kstest(steps["residual"].to_numpy().ravel(), "norm").pvalue > 0.001
        assert abs(steps["coverage"] - 0.95) < 0.04
    assert steps["distance"].mean() == pytest.approx(2, abs=0.5)
    assert fit.one_step()["log_density"].sum() == pytest.approx(fit.log_likelihood)


def test_paths_and_replicates_are_counts(post, reads):
    for drawn in (post.paths(draws=40, seed=1), post.simulate(draws=40, seed=1)):
        assert (drawn["observation"] % 1 == 0).all()
        assert (drawn["observation"].sel(series="share") <= reads["depth"].to_numpy()).all()
    smoothed = post.smooth(draws=40)
    gaps = (post.paths(draws=100, seed=1)["signal"].mean("draw") - smoothed["signal_mean"]) / smoothed[
        "signal_sd"
    ]
    assert abs(gaps).mean() < 0.2


def test_later_counts_bring_their_own_exposure(reads):
    early = bo.OUSSM(reads[["rare", "depth"]][:150], 1, family="poisson", exposure="depth").fit_mle(starts=2)
    later = reads[["rare", "depth"]][150:]
    once, twice = (
        early.one_step(later.assign(depth=k * later["depth"]))["observation_mean"][0] for k in (1, 2)
    )
    assert twice.item() == pytest.approx(2 * once.item())


def test_logged_data_are_also_predicted_unlogged():
    fit = bo.OUSSM(bo.transforms.log(np.exp(bo.simulate(TRUTH, TIMES, seed=1))), 1).fit_mle(starts=2)
    ahead = fit.forecast([300.0])
    np.testing.assert_allclose(ahead["expected_lower"], np.exp(ahead["signal_lower"]))
    with pytest.raises(bo.InputError, match="exposure is for new times of a model that has"):
        fit.forecast([300.0], exposure=10)


@pytest.mark.lengthy
def test_mislabelled_rows_are_found_and_spare_the_rate():
    frame = bo.simulate(TRUTH, TIMES, seed=2)
    clean = bo.OUSSM(frame, 1).fit_mle(starts=2).rates()["rate"][1]
    frame.iloc[[30, 90, 150]] += [4.0, -3.0]
    fit = bo.OUSSM(frame, 1, outliers=True).fit_mle(starts=4)
    assert np.flatnonzero(fit.outliers()["probability"] > 0.5).tolist() == [30, 90, 150]
    assert fit.rates()["rate"][1] == pytest.approx(clean, rel=0.15)
    with pytest.raises(bo.InputError, match="outliers=True"):
        bo.OUSSM(frame, 1).fit_mle(starts=1).outliers()


@pytest.mark.lengthy
def test_censored_cells_have_residuals_below_their_limit():
    frame = bo.simulate(TRUTH, TIMES, seed=3)
    frame = frame.assign(side=-1 * (frame["y1"] < -0.2), y1=frame["y1"].clip(lower=-0.2))
    steps = bo.OUSSM(frame, 1, censored={"y1": "side"}).fit_mle(starts=2).one_step().sel(series="y1")
    at_limit = ((steps["observed"] - steps["observation_mean"]) / steps["observation_sd"]).to_numpy()
    assert (steps["residual"].to_numpy() < at_limit)[frame["side"] < 0].all()
    assert stats.kstest(steps["residual"], "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("measured", "words"),
    [
        ((0.2, 0.1, 0.1), None),
        ((0.2, 0.8, 0.1), "varies by 0.8"),
        ((0.2, 0.8, 2), None),
        ((-5, 0, 0.2), "too low"),
    ],
)
def test_an_error_of_approximation_is_named_where_it_matters(measured, words):
    said = about_approximation(dict(zip(("error", "error_sd", "standard_error"), measured, strict=True)))
    assert words in said[0] if words else not said


@pytest.mark.lengthy
@pytest.mark.usefixtures("shared")
def test_sweeps_mend_the_error_that_one_pass_warns_of(tmp_path):
    """On these counts one pass rewards a factor that never returns, by tens of log units."""
    counts = bo.datasets.gut_counts("proteobacteria").split(0.1)[0]
    once = bo.OUSSM(counts, 2, family="poisson", sweeps=False).fit_mle(starts=16)
    assert any("--sweeps" in line for line in once.warnings)
    model = bo.OUSSM(counts, 2, family="poisson")
    assert model.sample(draws=4, tune=20, chains=1, starts=1, start=once, seed=1).model.options.sweeps
    swept = model.fit_mle(starts=2, start=once)
    assert swept.rates()["rate"][2] > 0.01 > once.rates()["rate"][2]
    assert not any("approximates" in line for line in swept.warnings)
    swept.save(tmp_path / "fit.nc")
    rows = bo.load(tmp_path / "fit.nc").model.rows
    exact = unbiased(
        StateSpace(rows, once.best_point).system,
        rows.cells,
        rows.method,
        np.random.default_rng(0),
        particles=400,
    )
    assert StateSpace(rows, once.best_point).log_likelihood() == pytest.approx(
        exact[0], abs=0.3 + 3 * exact[1]
    )
    assert once.log_likelihood > exact[0] + 10


@pytest.mark.parametrize(
    ("first", "options", "words"),
    [
        (0, {}, "--sweeps"),
        (0, {"outliers": True}, "--initial free"),
        (3, {"outliers": True}, "another family"),
        (0, {"outliers": True, "initial": "free"}, "another family"),
    ],
)
def test_the_remedy_for_a_rough_likelihood_suits_the_model(reads, first, options, words):
    counts = reads[["rare"]].copy()
    counts.iloc[0] = first
    model = bo.OUSSM(counts, 1, family="poisson", **options)
    assert words in remedy(model.rows, model.options.initial, {})


@pytest.mark.parametrize(
    "options", [{"family": "poisson", "outliers": True}, {"family": {"rare": "student_t"}}]
)
def test_sweeps_are_refused_where_they_may_not_converge(reads, options):
    with pytest.raises(bo.InputError, match=r"sweeps cannot be combined with (outliers|student_t)"):
        bo.OUSSM(reads, 1, sweeps=True, **options)


@pytest.mark.lengthy
def test_student_t_takes_its_closer_filter_only_when_asked(tmp_path):
    truth = bo.Parameters(np.diag([0.5, 0.1]), np.eye(2), 0.01, 0.0)
    frame = bo.simulate(truth, range(40), seed=0) + 0.4 * np.random.default_rng(0).standard_t(2, (40, 2))
    options = {"family": "student_t", "fixed": {"df": 2, "noise_sd": 0.4}}
    once = bo.OUSSM(frame, 2, **options).fit_mle(starts=2)
    assert "--sweeps" in remedy(once.model.rows, "stationary", {})
    closer = bo.OUSSM(frame, 2, sweeps=True, **options)
    closer.fit_mle(starts=1, start=once).save(tmp_path / "fit.nc")
    fit = bo.load(tmp_path / "fit.nc")
    rows, point, rng = fit.model.rows, fit.best_point, np.random.default_rng(0)
    assert fit.log_likelihood == pytest.approx(StateSpace(rows, point).log_likelihood())
    assert fit.log_likelihood == pytest.approx(
        mixture_filter(StateSpace(rows, point).system, rows.cells, rng, 4000), abs=0.15
    )
    assert abs(fit.log_likelihood - StateSpace(once.model.rows, point).log_likelihood()) > 1e-3
    post = closer.sample(draws=4, tune=20, chains=1, starts=1, start=fit, seed=1, leave_one_out=False)
    assert post.model.rows.method is Method.SCALE_MIXTURE

    marked = frame.assign(below=0)
    assert bo.OUSSM(marked, 2, censored={"y1": "below"}, **options).rows.method is Method.ASSUMED_DENSITY
    marked.loc[3, "below"] = -1
    with pytest.raises(bo.InputError, match="student_t where cells are censored"):
        bo.OUSSM(marked, 2, censored={"y1": "below"}, sweeps=True, **options)


def test_the_closer_filter_is_refused_where_its_components_would_not_fit_in_memory(monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 4)))
    monkeypatch.setattr("bayes_oussm.data.limits.available_memory", lambda: 2**25)
    with pytest.raises(bo.InputError, match="5,000 rows of 4 series would need about"):
        bo.OUSSM(frame, 2, family="student_t", sweeps=True).fit_mle(cores=1)


def test_they_are_saved_whole(fit, post, tmp_path):
    for each in (fit, post):
        each.save(tmp_path / "fit.nc", overwrite=True)
        loaded = bo.load(tmp_path / "fit.nc")
        assert loaded.approximation == each.approximation
        assert fingerprint(loaded.model) == fingerprint(each.model)
        xr.testing.assert_identical(loaded.forecast([300.0], draws=20), each.forecast([300.0], draws=20))
