from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import bayes_oussm as bo
from bayes_oussm.criticism import refits
from bayes_oussm.criticism.refits import bridged, refitted_term
from bayes_oussm.criticism.verdicts import choices, explain
from bayes_oussm.model.state_space import StateSpace

SLOW = bo.Parameters(
    theta=[[0.3, 0.1], [-0.1, 0.1]], loadings=[[0.8, 0.1], [-0.2, 0.5]], noise_var=0.1, mean=1.0
)
ONE = bo.Parameters(theta=[[0.3]], loadings=[[0.8], [0.5]], noise_var=0.3, mean=0.0)
QUICK = {"starts": 3, "draws": 200, "tune": 150, "chains": 2, "progress": False}


def simulated(truth, n, seed):
    rng = np.random.default_rng(seed)
    return bo.simulate(truth, np.cumsum(rng.exponential(1.0, n)), seed=rng)


def cohort(n=30):
    frames = [simulated(ONE, n, k).assign(who=f"s{k}") for k in range(3)]
    return pd.concat(frames).assign(dose=np.random.default_rng(0).normal(size=3 * n))


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    data, folder = simulated(SLOW, 120, 0), tmp_path_factory.mktemp("fits")
    data.iloc[7] = np.nan
    return data, folder, bo.compare(data, [1, 2], directory=folder, **QUICK)


@pytest.mark.slow
def test_the_criteria_prefer_two_factors_and_forecasts_cover():
    chosen, covered = [], []
    for seed in range(250):
        data = simulated(SLOW, 460, seed)
        result = bo.compare(data.iloc[:400], [1, 2], method="mle", starts=2, cores=1, progress=False)
        chosen.append(result.best)
        later, forecast = data.iloc[400:], result.fits[2].forecast(data.index[400:])
        inside = (forecast["observation_lower"].values < later) & (
            later < forecast["observation_upper"].values
        )
        covered.append(inside.to_numpy().mean())
    print(f"coverage {np.mean(covered):.4f} ± {np.std(covered) / np.sqrt(len(covered)):.4f}")
    assert all(best == {"aic": 2, "bic": 2} for best in chosen)
    assert 0.93 < np.mean(covered) < 0.97


def test_the_maximum_never_falls_even_from_one_start():
    for seed in range(4):
        result = bo.compare(simulated(ONE, 60, seed), [3, 1, 2], method="mle", starts=1, progress=False)
        assert list(result.table.index) == [1, 2, 3] and result.table["k"].tolist() == [7, 11, 16]
        assert (result.table["log_likelihood"].diff().dropna() > -1e-4).all()


def test_the_table_is_what_arviz_gives(sampled):
    *_, result = sampled
    theirs = az.compare({str(m): fit.idata for m, fit in result.fits.items()}, round_to="none")
    theirs = theirs.rename(int).sort_index()
    ours = result.table[["elpd", "elpd_se", "elpd_diff", "elpd_diff_se", "weight"]]
    np.testing.assert_allclose(
        ours, theirs[["elpd", "se", "elpd_diff", "dse", "weight"]].astype(float), atol=1e-5
    )
    assert result.best == {"aic": 2, "bic": 2, "elpd": 2}
    assert f"*{result.fits[2].aic:.1f}" in repr(result) and "choose m = 2" in repr(result)


@pytest.mark.lengthy
def test_the_table_is_the_same_on_an_executor_and_from_the_directory(sampled):
    data, folder, result = sampled
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            bo.compare(data, [1, 2], executor=executor, **QUICK).table, result.table
        )
    # The executor is closed now, so nothing can be fitted again.
    again = bo.compare(data, [1, 2], executor=executor, directory=folder, **QUICK)
    pd.testing.assert_frame_equal(again.table, result.table)
    with pytest.raises(RuntimeError, match="shutdown"):
        bo.compare(data + 1e-9, [1, 2], executor=executor, directory=folder, **QUICK)


def test_a_model_that_cannot_be_fitted_is_a_row():
    result = bo.compare(simulated(ONE, 7, 0), [1, 3], method="mle", starts=2, progress=False)
    assert list(result.fits) == [1] and not result.table.loc[3, "reliable"]
    assert "Too few rows" in result.table.loc[3, "error"] and "m = 3 failed" in repr(result)


def test_a_difference_within_its_error_is_said(sampled):
    table = pd.DataFrame(
        {
            "aic": [100, 90, 91],
            "elpd": [-80, -56, -50],
            "elpd_diff": [-30, -6, 0],
            "elpd_diff_se": [5, 4, 0],
            "error": None,
        },
        index=[1, 2, 3],
    )
    said = " ".join(explain(table, choices(table), {2: ["R-hat is high"]}, sampled[2].fits))
    assert "AIC chooses m = 2; leave-one-out chooses m = 3" in said
    assert "between m = 3 and m = 2 is within its error" in said and "m = 1" not in said
    assert "m = 2 are unreliable: R-hat" in said and "widen the range" in said


@pytest.mark.lengthy
def test_partial_pooling_covariates_and_leave_future_out_work_together():
    options = {"subject": "who", "pooling": "partial", "varying": ("speed",), "covariates": ["dose"]}
    result = bo.compare(cohort(), [1, 2], lfo=True, **options, **QUICK)
    assert result.table.drop(columns="error").notna().all(axis=None) and "lfo" in result.best
    assert result.table["k"].tolist() == [15, 19] and "partial pooling" in result.findings[-1]


@pytest.mark.slow
def test_replaced_priors_reach_each_model_and_survive_the_directory(tmp_path):
    def run():
        priors = {"theta_antisymmetric": pm.Normal.dist(0, 0.001)}
        return bo.compare(simulated(SLOW, 60, 0), [1, 2], priors=priors, directory=tmp_path, **QUICK)

    first, files = run(), sorted(tmp_path.iterdir())
    assert np.abs(first.fits[2].idata["posterior"]["theta"][..., 0, 1]).max() < 0.01
    again = run()
    assert sorted(tmp_path.iterdir()) == files and again.table.equals(first.table)
    assert bo.prior_predictive(again.fits[2].model, draws=5)["theta"][:, 0, 1].max() < 0.01


def mean_density(terms):
    """The log of the mean of exp(terms) over (chain, draw), and its Monte Carlo error."""
    density = np.exp(terms - terms.max())
    return logsumexp(terms) - np.log(terms.size), float(
        az.mcse(density, chain_axis=0, draw_axis=1)
    ) / density.mean()


@pytest.mark.slow
def test_loo_with_an_empty_row_agrees_with_exact_refits():
    data = simulated(ONE, 25, 0)
    data.iloc[4], data.iloc[9, 0] = np.nan, np.nan
    model, settings = (
        bo.OUSSM(data, 1),
        {"draws": 1000, "tune": 300, "chains": 2, "starts": 3, "progress": False},
    )
    post = model.sample(seed=100, **settings)
    loo, left_out = az.loo(post.idata, pointwise=True), post.idata["log_likelihood"]["y"].to_numpy()
    differences, errors = [], []
    for k, row in enumerate(np.flatnonzero(model.rows.observed)):
        values = model.data.values.copy()
        values[row] = np.nan
        refit = model.variant(data=replace(model.data, values=values)).sample(seed=k, **settings)
        whole = np.reshape(
            [StateSpace(model.rows, refit.points.at(j)).log_likelihood() for j in range(2000)], (2, -1)
        )
        exact, error = mean_density(whole - refit.idata["sample_stats"]["joint_log_likelihood"].to_numpy())
        differences.append(float(loo.elpd_i[k]) - exact)
        errors.append(np.hypot(error, mean_density(-left_out[:, :, k])[1]))
    z = np.divide(differences, errors)
    print(f"difference {np.sum(differences):.3f} ± {np.linalg.norm(errors):.3f}, z to {np.abs(z).max():.1f}")
    assert len(z) == 24 and np.abs(z).max() < 4 and abs(np.sum(differences)) < 4 * np.linalg.norm(errors)


@pytest.mark.lengthy
def test_leave_future_out_agrees_with_predictions_of_a_refit():
    data, priors = (
        cohort(20).drop(columns="dose"),
        {"series_mean": 0, "series_sd": 1, "rate_range": (0.05, 2)},
    )
    settings = QUICK | {"draws": 600}
    post = bo.OUSSM(data, 1, subject="who", priors=priors).sample(seed=0, **settings)
    result = bo.leave_future_out(post, holdout=0.1)
    last = data.groupby("who").tail(2)
    assert sorted(result.elpd_i["time"].values) == sorted(last.index)
    assert result.elpd_i["subject"].values.tolist() == ["s0", "s1", "s2"] * 2

    # By the chain rule, the terms sum to the log density of all the last rows given the early ones.
    early = bo.OUSSM(data.groupby("who").head(18), 1, subject="who", priors=priors).sample(seed=1, **settings)
    whole = np.reshape(
        [StateSpace(post.model.rows, early.points.at(j)).log_likelihood() for j in range(1200)], (2, -1)
    )
    exact, error = mean_density(whole - early.idata["sample_stats"]["joint_log_likelihood"].to_numpy())
    assert abs(result.elpd - exact) < 4 * np.sqrt(2) * error < 1
    assert bo.leave_future_out(post, holdout=0.04, k_threshold=-np.inf).n_refits == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "map"}, "nuts"),
        ({"factors": 3}, "must list"),
        ({"factors": []}, "must list"),
        ({"factors": [0, 1]}, "at least 1"),
        ({"method": "mle", "lfo": True}, "lfo belongs to NUTS"),
        ({"method": "mle", "reloo": True}, "reloo belongs to NUTS"),
        ({"method": "mle", "starts": -1}, "starts"),
        ({"subject": "nobody"}, "nobody"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.compare(simulated(ONE, 40, 0), **options)


def test_leave_future_out_refuses_what_it_cannot_do(sampled):
    post = sampled[2].fits[1]
    for holdout, message in (1.5, "between 0 and 1"), (0.001, "two or more"), (0.99, "smaller holdout"):
        with pytest.raises(bo.InputError, match=message):
            bo.leave_future_out(post, holdout=holdout)
    with pytest.raises(bo.InputError, match="needs a posterior"):
        bo.leave_future_out(post.model.fit_mle(starts=1))


@pytest.mark.parametrize("shift", [0.5, 5.0])
def test_the_bridge_finds_a_known_predictive_density(shift):
    """A normal mean with a standard normal posterior, and one more value of unit variance."""
    y, found = 2 * shift, []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        means = rng.normal(y / 2, 0.5**0.5, 2000), rng.normal(size=1000)
        found.append(bridged(*(norm.logpdf(y, each) for each in means)))
    terms, errors = np.transpose(found)
    assert terms.mean() == pytest.approx(norm.logpdf(y, 0, 2**0.5), abs=4 * terms.std() / 30**0.5)
    assert 0.5 < np.median(errors) / terms.std() < 2


def test_a_bridge_without_overlap_owns_up():
    rng = np.random.default_rng(0)
    assert (
        bridged(norm.logpdf(30, rng.normal(15, 0.7, 2000)), norm.logpdf(30, rng.normal(size=1000)))[1] > 0.5
    )


@pytest.mark.lengthy
def test_a_far_rows_term_is_the_ratio_of_two_integrals():
    """With all else fixed, one noise sd is left, and both evidences are sums over a grid."""
    data = simulated(ONE, 40, 0).iloc[:, :1]
    data.iloc[20] = 12.0
    tight = {"theta_diagonal": 0.3, "loadings": 0.8, "mean": 0.1}
    priors = {name: pm.LogNormal.dist(np.log(value), 1e-4) for name, value in tight.items()}
    model = bo.OUSSM(data, 1, priors=priors | {"noise_sd": pm.HalfNormal.dist(1.0)})
    found = refitted_term(model.sample(seed=0, **QUICK | {"draws": 1000}), 20, 0, 1)
    sds = np.linspace(0.005, 5, 1000)
    whole, rest = (
        logsumexp(
            [bo.log_likelihood(bo.Parameters([[0.3]], [[0.8]], sd**2, 0.1), own) - sd**2 / 2 for sd in sds]
        )
        for own in (data, data.drop(data.index[20]))
    )
    assert found["term_error"] <= 0.5
    assert found["term"] == pytest.approx(whole - rest, abs=4 * found["term_error"])


@pytest.mark.lengthy
@pytest.mark.parametrize("family", ["negative_binomial", "binomial"])
def test_the_stages_of_counts_are_counts(family, monkeypatch):
    monkeypatch.setattr(refits, "MAX_ERROR", 0.0)
    monkeypatch.setattr(refits, "MOST_STAGES", 2)
    counts = (simulated(ONE, 30, 0).abs() * 5).round().assign(depth=40)
    counts.iloc[10, 1] = np.nan
    post = bo.OUSSM(counts, 1, family=family, exposure="depth").sample(seed=0, **QUICK)
    found = refitted_term(post, 10, 0, 1)
    expected = float(az.loo(post.idata, pointwise=True).elpd_i[10])
    assert found["term"] == pytest.approx(expected, abs=4 * 2**0.5 * found["term_error"])


@pytest.mark.lengthy
def test_refits_mend_an_influential_row(tmp_path):
    data = simulated(ONE, 40, 0)
    data.iloc[3], data.iloc[20, 0] = np.nan, 7.0
    model = bo.OUSSM(data, 1)
    fits = {"only": model.sample(seed=0, **QUICK | {"draws": 1000})}
    plain, mended = (bo.compare(fits, reloo=reloo, directory=tmp_path) for reloo in (False, True))
    (before,), (after,) = (each.table.to_dict("records") for each in (plain, mended))
    assert before["max_pareto_k"] > 0.7 > after["max_pareto_k"] and after["elpd_refits"] >= 1
    assert "reloo=True" in repr(plain) and "Pareto" not in repr(mended)
    assert after["elpd"] < before["elpd"]

    # By Jensen's inequality, the term lies above its mean under the posterior without the row.
    data.iloc[20] = np.nan
    rest = model.variant(data=replace(model.data, values=data.to_numpy())).sample(seed=1, **QUICK)
    gains = [
        StateSpace(model.rows, p).log_likelihood() - StateSpace(rest.model.rows, p).log_likelihood()
        for p in map(rest.points.at, range(400))
    ]
    rough = float(az.loo(fits["only"].idata, pointwise=True).elpd_i[19])
    assert np.mean(gains) < rough + after["elpd"] - before["elpd"] < rough
    with ThreadPoolExecutor(1) as closed:
        pass
    assert bo.compare(fits, reloo=True, directory=tmp_path, executor=closed).table.equals(mended.table)


@pytest.mark.slow
@pytest.mark.usefixtures("shared")
def test_the_worst_gut_rows_agree_with_long_plain_refits():
    model = bo.OUSSM(bo.datasets.gut("desulfovibrio_coprococcus").split(0.1)[0], 2)
    post = model.sample(draws=1000, seed=0, progress=False)
    loo = az.loo(post.idata, pointwise=True)
    for row in np.argsort(loo.pareto_k.to_numpy())[-2:]:
        values = model.data.values.copy()
        values[row] = np.nan
        other = model.variant(data=replace(model.data, values=values))
        refit = other.sample(seed=1, progress=False, leave_one_out=False)
        whole = np.reshape(
            [StateSpace(model.rows, refit.points.at(j)).log_likelihood() for j in range(10_000)], (4, -1)
        )
        exact, error = mean_density(whole - refit.idata["sample_stats"]["joint_log_likelihood"].to_numpy())
        found = refitted_term(post, int(row), 0, None)
        print(
            f"row {row}: {exact:.2f} ± {error:.2f} beside {found}, and {float(loo.elpd_i[row]):.2f} unmended"
        )
        assert found["term"] == pytest.approx(exact, abs=4 * np.hypot(error, found["term_error"]))
