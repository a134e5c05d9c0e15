import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.errors import InputError
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.fitting.search import Search
from bayes_oussm.model.pymc_model import draw_prior
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.variables import values_of
from bayes_oussm.results.dynamics.identification import about_matrix
from benchmarks.networks import lake
from tests import dense

UNITS = np.array([1.0, 10.0, 0.1])
THETA = np.array([[0.5, 0, 0], [-0.8, 0.3, 0.3], [0, -0.4, 0.6]]) * UNITS[:, None] / UNITS
TRUTH = bo.Parameters(THETA, np.eye(3), 0.2 * UNITS**2, 0.0, np.diag(UNITS**2))
WEB = [("a", "b", "+"), ("b", "c"), ("c", "b", "-")]
SHORT = {"draws": 60, "tune": 60, "chains": 1, "starts": 2, "seed": 0, "cores": 1, "progress": False}
LONGER = SHORT | {"draws": 300, "tune": 150, "leave_one_out": False}


def frame(n=300):
    times = np.random.default_rng(0).integers(1, 4, n).cumsum() / 2
    return bo.simulate(TRUTH, times, seed=0, series=list("abc"))


def network(data=None, **options):
    return bo.OUSSM(frame() if data is None else data, dynamics="network", **options)


def mle(model, starts=4):
    return model.fit_mle(starts=starts, cores=1)


def differences(function, x):
    return np.array([function(x + step) - function(x - step) for step in 1e-6 * np.eye(len(x))]) / 2e-6


@pytest.fixture(scope="module")
def fit():
    return mle(network(links=WEB))


@pytest.mark.parametrize("correlated", [True, False])
def test_the_likelihood_and_its_gradient_match_dense_algebra(correlated):
    data = frame(25).mask(np.random.default_rng(1).random((25, 3)) < 0.15)
    model = network(data, links=WEB, correlated_shocks=correlated).specification
    space = LikelihoodSpace(model)
    x = 0.2 * np.random.default_rng(2).normal(size=space.size)
    x[space.places["network self_regulation"]] += 0.8

    def by_hand(x):
        """From the numbers that a fit reports, with Z = I."""
        point = space.decode(x)
        drift, correlation = -np.diag(point.self_regulation), np.eye(3)
        drift[[1, 2, 1], [0, 1, 2]] = point.link_effect
        if correlated:
            correlation[[1, 2, 2], [0, 0, 1]] = correlation[[0, 0, 1], [1, 2, 2]] = point.shock_correlation
        shocks = correlation * np.outer(point.shock_sd, point.shock_sd)
        params = bo.Parameters(-drift, np.eye(3), point.noise_var, point.mean[0], shocks)
        return dense.log_likelihood(params, data.index.to_numpy(), data.to_numpy())

    value, gradient = space.density(x)
    assert value == pytest.approx(by_hand(x), rel=1e-10)
    np.testing.assert_allclose(gradient, differences(by_hand, x), rtol=1e-5, atol=1e-5)
    assert model.n_parameters == 3 + 3 + 3 + 3 * correlated + 3 + 3


@pytest.mark.lengthy
def test_the_coordinates_have_the_jacobian_that_they_claim():
    model = network(frame(40), links=WEB).specification
    sampled, plain = (PosteriorSpace(model, sampled=flag) for flag in (True, False))
    x = 0.3 * np.random.default_rng(0).normal(size=sampled.size)
    x[sampled.places["network self_regulation"]] += 1.0
    x[sampled.places["network link_scale"]] -= 1.0

    def values(x):
        return np.concatenate([v.ravel() for v in values_of(model, sampled.decode(x[None])).values()])

    gaps = []
    for at in x, 0.7 * x:
        np.testing.assert_allclose(sampled.encode(sampled.decode(at)), at, atol=1e-7)
        density = plain.density(plain.encode(sampled.decode(at)))[0]
        gaps.append(sampled.density(at)[0] - density - np.linalg.slogdet(differences(values, at))[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)
    np.testing.assert_allclose(
        sampled.density(x)[1], differences(lambda x: sampled.density(x)[0], x), rtol=1e-4, atol=1e-4
    )


@pytest.mark.lengthy
def test_both_engines_give_one_density(interpreted):
    model = network(frame(12), links=WEB).specification
    kernel, scan = (PosteriorSpace(model, sampled=True, engine=engine) for engine in ("kernel", "scan"))
    x = 0.3 * np.random.default_rng(0).normal(size=kernel.size)
    x[kernel.places["network self_regulation"]] += 1.0
    for ours, theirs in zip(kernel.density(x), scan.density(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    x[kernel.places["network links"]], x[kernel.places["network signed_links"]] = -30.0, 30.0
    assert kernel.density(x)[0] == scan.density(x)[0] == -np.inf


@pytest.mark.parametrize(
    "options",
    [{}, {"initial": "free"}, pytest.param({"initial": "free", "window": 0.4}, marks=pytest.mark.slow)],
)
def test_an_unstable_matrix_has_no_likelihood(fit, options):
    model = network(frame(30), links=WEB, **options).specification
    point = fit.best_point.replace(initial_mean=np.zeros(3) if options else None)
    assert np.isfinite(StateSpace(model.rows, point).log_likelihood())
    unstable = point.replace(theta=point.theta - 1.001 * fit.rates()["rate"].min() * np.eye(3))
    assert StateSpace(model.rows, unstable).log_likelihood() == -np.inf


@pytest.mark.lengthy
def test_with_every_link_the_maximum_is_that_of_the_stable_form():
    ours, theirs = mle(network()), mle(bo.OUSSM(frame(), 3, dynamics="stable"))
    assert ours.model.n_parameters == theirs.model.n_parameters
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(ours.interactions()["effect"], theirs.interactions()["effect"], rtol=1e-3)


@pytest.mark.slow
def test_ctsems_anomia_and_authoritarianism(shared):
    data = bo.read(shared / "published" / "ctsem_AnomAuth.csv", subject="id", time="time")
    fit = mle(network(data, means="shared", initial="free", fixed={"noise_sd": 0}), starts=2)
    assert -2 * fit.log_likelihood == pytest.approx(23415.929, abs=2e-3)
    np.testing.assert_allclose(-fit.params.theta, [[-0.4473, 0.2325], [0.0433, -0.1175]], atol=2e-4)


@pytest.mark.parametrize("method", ["mle", pytest.param("map", marks=pytest.mark.lengthy)])
def test_neither_units_nor_order_matter(method):
    factor = pd.Series({"a": 1e9, "b": 1e-7, "c": 3.0})
    other = (frame() * factor)[["c", "a", "b"]].set_axis(frame().index * 24)
    one, two = (getattr(network(x), f"fit_{method}")(starts=2, cores=1) for x in (frame(), other))
    effects = one.interactions()["effect"]
    source, target = (factor[effects.index.get_level_values(k)].to_numpy() for k in (0, 1))
    moved = two.interactions()["effect"][effects.index] * 24 * source / target
    np.testing.assert_allclose(moved, effects, rtol=1e-3)


@pytest.mark.lengthy
def test_the_priors_are_stable_and_favour_no_direction():
    points = draw_prior(network().specification, 400, np.random.default_rng(0))
    assert points.size == 400 and np.linalg.eigvals(points.theta).real.min() > 0
    assert stats.binomtest(int((points.link_effect > 0).sum()), 2400).pvalue > 1e-3
    assert stats.ks_2samp(abs(points.theta[:200, 1, 2]), abs(points.theta[200:, 2, 0])).pvalue > 1e-3
    for entry in points.shock_correlation.T:  # The margin of a uniform correlation matrix of size 3.
        assert stats.kstest(entry, stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 1e-3


def test_a_fixed_zero_is_shown_as_fixed(fit):
    table = fit.interactions()
    fixed = table[table["fixed"]]
    assert list(fixed.index) == [("a", "c"), ("b", "a"), ("c", "a")]
    assert (fixed["effect"] == 0).all() and fixed.filter(regex="lower|upper|p_").isna().all(axis=None)
    assert table["given_sign"][table["given_sign"] != 0].to_dict() == {("a", "b"): 1, ("c", "b"): -1}
    assert list(fit.interactions(lag=1).query("fixed").index) == [("b", "a"), ("c", "a")]
    np.testing.assert_allclose(table["effect"], -fit.params.theta.T.ravel())
    np.testing.assert_array_equal(fit.params.loadings, np.eye(3))
    assert bo.log_likelihood(fit.params, frame()) == pytest.approx(fit.log_likelihood)
    assert not fit.summary().index.str.contains("a → c|theta|loadings").any()


def test_a_shock_follows_the_links(fit):
    moved = fit.response("b", [0, 1])["response"].to_numpy()
    np.testing.assert_allclose(moved, [[0, 1, 0], fit.interactions(lag=1)["effect"]["b"]], atol=1e-9)


def test_a_sign_that_the_data_oppose_is_named():
    fit = mle(network(links=[("a", "b", "-"), ("b", "c")]))
    assert fit.interactions()["effect"]["a", "b"] == pytest.approx(0, abs=1e-4)
    assert any("a → b at zero" in warning for warning in fit.warnings) and not fit.standard_errors


@pytest.mark.lengthy
def test_a_saved_fit_keeps_its_links(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bo.load(tmp_path / "fit.nc")
    assert loaded.specification.form == fit.specification.form
    pd.testing.assert_frame_equal(loaded.interactions(), fit.interactions(), rtol=1e-5)


@pytest.mark.lengthy
def test_sets_of_links_are_compared():
    variants = {"web": {"links": WEB}, "none": {"links": []}, "all": {}}
    quick = {"method": "mle", "starts": 2, "progress": False, "cores": 1}
    found = bo.compare(frame(), dynamics="network", variants=variants, **quick)
    assert found.table["k"].tolist() == [18, 15, 21] and found.best["bic"] == ("web", 3)
    mixed = bo.compare(
        frame(), [1], dynamics=["paper", "network"], links=WEB, correlated_shocks=[True, False], **quick
    )
    assert mixed.table["k"].to_dict() == {
        ("paper", 1): 10,
        ("network, correlated shocks", 3): 18,
        ("network, no correlated shocks", 3): 15,
    }
    with pytest.raises(InputError, match="factors must be 3"):
        bo.compare(frame(), [2], dynamics="network", **quick)


@pytest.mark.lengthy
def test_a_replaced_prior_is_in_the_datas_units_and_every_draw_is_stable(tmp_path):
    priors = {"links": pm.Normal.dist(0.02, 1e-4), "link_scale": pm.Uniform.dist(0.1, 0.2)}
    post = network(links=WEB, priors=priors).sample(**SHORT)
    assert post.interactions()["effect"]["b", "c"] == pytest.approx(0.02, abs=3e-4)
    assert (abs(post.points.link_scale - 0.15) < 0.05).all()
    assert (post.points.link_effect[:, [0, 2]] * [1, -1] > 0).all() and post.idata.posterior["rate"].min() > 0
    post.save(tmp_path / "post.nc")
    pd.testing.assert_frame_equal(bo.load(tmp_path / "post.nc").interactions(), post.interactions())


@pytest.mark.lengthy
def test_the_pymc_model_has_the_priors_that_are_described():
    model = network(frame(60), links=WEB)
    built, priors = model.to_pymc(), model.priors
    names = ["link_scale", "unscaled_links", "unscaled_signed_links", "shock_correlation"]
    values = [0.2, [-1.5], [0.5, 3.0], [0.1, -0.2, 0.3]]
    found = [
        pm.logp(built[name], x).sum().eval(mode="FAST_COMPILE") for name, x in zip(names, values, strict=True)
    ]
    expected = [
        stats.halfnorm(scale=2 * priors.middling_rate).logpdf(0.2),
        stats.t(2).logpdf(-1.5),
        (stats.t(2).logpdf([0.5, 3.0]) + np.log(2)).sum(),
        -np.log(np.pi**2 / 2),  # The volume of the correlation matrices of size 3.
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert pm.logp(built["shock_correlation"], [0.9, 0.9, -0.9]).eval(mode="FAST_COMPILE") == -np.inf
    assert {"link_effect", "rate"} <= set(built.named_vars)


def cohort():
    """Two subjects with paths of their own."""
    parts = {
        who: bo.simulate(TRUTH, np.arange(120.0), seed, series=list("abc")) for seed, who in enumerate("uv")
    }
    return pd.concat([part.assign(who=who, load=np.sin(part.index / 5)) for who, part in parts.items()])


def holds(post, truth, **options):
    row = post.interactions(level=0.99, **options).loc["a", "b"]
    return row["effect_lower"] < truth < row["effect_upper"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"events": pd.DataFrame({"name": ["drug"], "start": [30], "end": [40]}), "inputs": ["load"]},
        {"initial": "free", "means": "shared"},
        {"means": "pooled"},
        {"family": "student_t", "outliers": True},
        {"noise_factors": 1},
        {"changing": "trend"},
        {"window": 0.4},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_option_has_the_likelihood_that_it_has_under_the_stable_form(options, unmeasured):
    data = cohort().drop(columns=[] if "inputs" in options else ["load"])
    model = network(data, subject="who", **options)
    if "initial" in options:  # So few subjects leave this likelihood without a maximum.
        ours = model.fit_map(starts=2)
        assert any("may grow without bound" in warning for warning in ours.warnings)
    else:
        ours = mle(model, starts=2)
    stable = bo.OUSSM(data, 3, dynamics="stable", subject="who", **options).specification
    space = LikelihoodSpace(stable)
    point = space.decode(space.encode(stable.form.conformed(stable, ours.best_point)))
    assert StateSpace(stable.rows, point).log_likelihood() == pytest.approx(ours.log_likelihood, abs=1e-3)
    post = network(data, subject="who", links=WEB, **options).sample(**LONGER)
    print(post.diagnostics)
    assert holds(post, -THETA[1, 0])


@pytest.mark.slow
def test_counts_of_subjects_that_differ(unmeasured):
    data = cohort().drop(columns="load")
    data[list("abc")] = np.random.default_rng(0).poisson(np.exp(3 + 0.5 * data[list("abc")] / UNITS))
    post = network(data, subject="who", pooling="partial", family="poisson", links=WEB).sample(**LONGER)
    assert holds(post, 0.8, subject="u")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": "network", "factors": 2}, "factors must be 3 and not 2"),
        ({"dynamics": "network", "factors": 0}, "factors must be 3 and not 0"),
        ({"dynamics": "network", "idiosyncratic": True}, "idiosyncratic cannot be combined with --dynamics"),
        ({"dynamics": "network", "correlated_shocks": "no"}, "correlated_shocks must be"),
        ({"dynamics": "stable", "links": WEB}, "links belong to a network"),
        ({"correlated_shocks": False}, r"\(correlated_shocks\): add --dynamics network"),
    ],
)
def test_what_cannot_be_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        bo.OUSSM(frame(40), **options)


def test_too_many_series_are_refused():
    with pytest.raises(InputError, match="A network of 25 series is past the limit of 24"):
        network(pd.DataFrame(np.random.default_rng(0).normal(size=(100, 25))))


@pytest.mark.parametrize("dynamics", ["paper", "stable", "network"])
def test_a_matrix_that_the_data_leave_open_is_called_so(fit, dynamics):
    model = bo.OUSSM(frame(), 3, dynamics=dynamics).specification
    point = fit.best_point
    spread = np.random.default_rng(0).normal(size=(200, 3, 3)) * np.eye(3, k=2)
    stack = point.at(None).at(np.zeros(200, int))
    narrow, wide = (stack.replace(theta=stack.theta + size * spread) for size in (0.1, 3.0))
    assert not about_matrix(model, point.at(None), lambda: narrow)
    (said,) = about_matrix(model, point.at(None), lambda: wide)
    assert "not identified: the effect of c on a" in said and "--links" in said
    assert ("--dynamics network" in said) == (dynamics != "network")


@pytest.mark.lengthy
def test_the_posterior_can_start_from_a_guess_and_from_a_series_that_raises_itself(fit):
    search = Search(PosteriorSpace(network().specification, sampled=True), 1)
    raising = fit.best_point.replace(theta=np.array([[-1.0, 4, 0], [-4, 3, 0], [0, 0, 1]]))
    for point in search.starts.guess(0, np.random.default_rng(0)), raising:
        assert np.isfinite(search.space.density(search.encode(point, 1e-3))[0])


@pytest.mark.slow
def test_the_stable_forms_maximum_is_reached_where_the_links_are_huge(shared):
    ours, theirs = (mle(lake(6, form)) for form in ("network", "stable"))
    print(ours.log_likelihood, theirs.log_likelihood)
    assert ours.log_likelihood >= theirs.log_likelihood - 0.01
    assert all(any("be identified" in line for line in each.warnings) for each in (ours, theirs))


@pytest.mark.slow
@pytest.mark.parametrize("groups", [6, 10])
def test_default_nuts_converges_on_lake_washington(shared, groups):
    post = lake(groups).sample(seed=1, progress=False, leave_one_out=False)
    assert post.diagnostics["max_rhat"] <= 1.01 and post.diagnostics["min_ess"] >= 400
