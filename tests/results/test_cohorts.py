"""Contrasts between groups, short panels, new subjects, and going on from later rows."""

import dense
import numpy as np
import pandas as pd
import pytest
from cases import uneven
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.model.state_space import StateSpace

SHORT = {"draws": 250, "tune": 250, "chains": 2, "starts": 2, "seed": 1, "progress": False}


def subject(name, rows, rate, seed, *, level_sd=0.0):
    """With the same shocks at any rate."""
    rng = np.random.default_rng(seed)
    truth = bo.Parameters([[rate]], [[1.0], [0.6]], 0.1, level_sd * rng.normal(size=2))
    return bo.simulate(truth, np.cumsum(rng.exponential(1.0, rows)), seed=rng).assign(id=name)


@pytest.fixture(scope="module")
def arms():
    rates = {"slow": 0.15, "fast": 0.9, "also slow": 0.15}
    frame = pd.concat(
        subject(f"{arm} {k}", 60, rate, [k, len(arm), int(10 * rate)]).assign(arm=arm)
        for arm, rate in rates.items()
        for k in range(5)
    )
    options = {"pooling": "partial", "group": "arm", "reference_group": "slow", "means": "shared"}
    return bo.OUSSM(frame, 1, subject="id", **options).sample(**SHORT, leave_one_out=False)


def test_equal_shocks_give_the_right_contrasts(arms):
    speed, amplitude = arms.contrast(level=0.99), arms.contrast(level=0.99, of="amplitude")
    assert speed.index.tolist() == ["also slow / slow", "fast / slow"]
    assert ((speed["ratio_lower"] < [1, 6]) & (speed["ratio_upper"] > [1, 6])).all()
    assert speed["p_faster"]["fast / slow"] > 0.99
    assert amplitude["ratio_lower"].iloc[1] < 6**-0.5 < amplitude["ratio_upper"].iloc[1] < 1
    reverse = arms.contrast(reference="fast")["ratio"]["slow / fast"]
    assert reverse * speed["ratio"]["fast / slow"] == pytest.approx(1, rel=1e-3)
    own = arms.params_of("fast 0")
    rows = arms.model.rows.take(arms.data.subject == "fast 0")
    assert dense.log_likelihood(own, rows.times, rows.values) == pytest.approx(
        StateSpace(rows, arms.best_point).log_likelihood()
    )


@pytest.mark.lengthy
def test_a_new_subject_is_learnt_from_its_rows(arms):
    """It is far noisier than its group leads one to expect at first."""
    new = subject("new", 80, 0.9, 5).assign(arm="fast")
    new[["y1", "y2"]] *= 1.3
    spreads = arms.one_step(new, draws=200)["observation_sd"]
    assert spreads["subject"].to_numpy().tolist() == ["new"] * 80
    with_rows = arms.forecast([1e4], later_data=new, draws=200)["observation_sd"]
    first_row = arms.forecast([1e4], later_data=new[:1], draws=200)["observation_sd"]
    assert (with_rows > first_row).all()
    with pytest.raises(bo.InputError, match="no group 'other'"):
        arms.one_step(new.assign(arm="other"))


@pytest.fixture(scope="module")
def panel():
    return pd.concat(subject(str(k), 5, 0.3, k, level_sd=1.0) for k in range(60))


@pytest.fixture(scope="module")
def pooled(panel):
    return bo.OUSSM(panel, 1, subject="id", means="pooled").fit_mle(starts=4)


def test_pooled_means_take_the_bias_from_a_short_panel(panel, pooled):
    rate, se = pooled.rates().loc[1, ["rate", "rate_se"]]
    assert abs(rate - 0.3) < 2.5 * se
    assert not any("bias" in warning for warning in pooled.warnings)
    separate = bo.OUSSM(panel, 1, subject="id").fit_mle(starts=4)
    assert separate.rates()["rate"][1] > 0.6
    assert any("biases" in warning and "--means pooled" in warning for warning in separate.warnings)


def test_a_new_subject_is_predicted_as_dense_algebra_has_it(pooled, caplog):
    new, params = subject("new", 4, 0.3, 100, level_sd=1.0), pooled.params
    levels = np.diag(pooled.idata["estimate"]["mean_sd"] ** 2)
    cov = dense.data_cov(params, np.append(new.index, 20.0)) + np.kron(np.ones((5, 5)), levels)
    residuals = (new[["y1", "y2"]] - params.mean).to_numpy().ravel()
    weights = np.linalg.solve(cov[:8, :8], cov[:8, 8:]).T
    ahead = pooled.forecast([20.0], later_data=new)
    np.testing.assert_allclose(ahead["signal_mean"][0], params.mean + weights @ residuals)
    np.testing.assert_allclose(ahead["observation_sd"][0] ** 2, np.diag(cov[8:, 8:] - weights @ cov[:8, 8:]))
    density = stats.multivariate_normal(cov=cov[:8, :8]).logpdf(residuals)
    assert pooled.one_step(new)["log_density"].sum() == pytest.approx(density)
    assert not caplog.text

    np.testing.assert_allclose(
        pooled.forecast([0.0], subject="new")["observation_sd"][0] ** 2, np.diag(cov)[:2]
    )
    assert "no subject 'new', so this is for a new one" in caplog.text
    drawn = pooled.simulate([0.0], subject="new", draws=500, seed=1)["observation"][:, 0]
    np.testing.assert_allclose(drawn.var("draw"), np.diag(cov)[:2], rtol=4.5 * np.sqrt(2 / 500))
    with pytest.raises(bo.InputError, match="no subject 'new'"):
        pooled.smooth(subject="new")


def test_known_and_new_subjects_can_come_together(pooled):
    later = pd.concat([subject("3", 2, 0.3, 1), subject("new", 3, 0.3, 2)])
    steps = pooled.one_step(later.set_axis(later.index + 100))
    assert steps["subject"].to_numpy().tolist() == ["3"] * 2 + ["new"] * 3
    assert steps["log_score"] == pytest.approx(steps["log_density"].mean())


def test_a_series_that_a_subject_lacks_is_not_made_up():
    frame = pd.concat(subject(name, 60, 0.3, k, level_sd=2.0) for k, name in enumerate("abc"))
    frame.loc[frame["id"] == "c", "y2"] = np.nan
    fit = bo.OUSSM(frame, 1, subject="id").fit_mle(starts=4)
    assert fit.model.n_parameters == 10
    assert np.isfinite(fit.rates()["rate_se"][1])
    assert any("y2 in c" in warning for warning in fit.warnings)
    assert fit.summary()["estimate"].isna().pipe(lambda x: x.index[x]).tolist() == ["mean[c, y2]"]
    unknown = fit.forecast([200.0])["signal_mean"].isnull()
    assert unknown.to_numpy().tolist() == [[False, False], [False, False], [False, True]]
    ahead = fit.forecast([0.0], subject="d")
    assert (ahead["signal_sd"] > fit.forecast([1e4], subject="a")["signal_sd"].to_numpy()).all()


def test_a_forecast_goes_on_from_later_rows():
    frame = uneven()
    fit = bo.OUSSM(frame[:150], 2).fit_mle(starts=4)
    end = frame.index[-1] + 1
    expected = bo.smooth(fit.params, frame.reindex([*frame.index, end]))["signal_mean"][-1]
    np.testing.assert_allclose(fit.forecast([end], later_data=frame[150:])["signal_mean"][0], expected)
    with pytest.raises(bo.InputError, match="before the last sample"):
        fit.forecast([frame.index[170]], later_data=frame[150:])


@pytest.mark.lengthy
def test_a_group_of_one_is_named_and_one_group_is_refused():
    frame = pd.concat(subject(name, 15, 0.3, k).assign(arm=name == "c") for k, name in enumerate("abc"))
    options = {"subject": "id", "group": "arm", "pooling": "partial", "varying": ["speed"]}
    post = bo.OUSSM(frame, 1, **options).sample(**SHORT | {"draws": 10, "tune": 30})
    assert any("only one subject in True" in warning for warning in post.warnings)
    with pytest.raises(bo.InputError, match="differ in 'speed', and not in 'noise'"):
        post.contrast(of="noise")
    with pytest.raises(bo.InputError, match="two groups or more"):
        bo.OUSSM(frame.assign(arm="x"), 1, **options)
