import arviz as az
import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
from cases import TWO_RATES, cohort, uneven
from pytensor.graph import graph_replace
from scipy import linalg

import bayes_oussm as bo
from bayes_oussm.criticism.prior import draw_prior
from bayes_oussm.fitting.callback import Target
from bayes_oussm.fitting.nuts import Slice
from bayes_oussm.fitting.problem import CENTRE, LIKELIHOOD, MODE, POSTERIOR
from bayes_oussm.fitting.space import Space
from bayes_oussm.fitting.through_pymc import Unconstrained
from bayes_oussm.model.pymc_model import build, free_values
from bayes_oussm.model.variables import canonical
from bayes_oussm.results.findings import about_crowding

QUIET = {"progress": False, "starts": 8}


def pooled(engine="kernel", m=3):
    options = {
        "subject": "who",
        "group": "arm",
        "pooling": "partial",
        "covariates": ["dose", "diet"],
        "trend": True,
    }
    return bo.OUSSM(cohort(), m, engine=engine, **options)


def vectors(space, count):
    return 0.5 * np.random.default_rng(0).normal(size=(count, space.size))


def slopes(function, x):
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])


@pytest.mark.parametrize("kind", [LIKELIHOOD, MODE, CENTRE, POSTERIOR])
def test_the_compiled_density_has_the_gradient_of_finite_differences(kind):
    space = Space(pooled(), kind)
    (x,) = vectors(space, 1)
    value, gradient = space.density(x)
    np.testing.assert_allclose(
        gradient, slopes(lambda x: space.density(x)[0], x), rtol=0, atol=1e-7 * np.abs(gradient).max()
    )
    assert space.density(space.encode(space.decode(x)))[0] == pytest.approx(value, rel=1e-10)


def test_the_samplers_callback_has_the_gradient_of_finite_differences():
    space = Space(pooled(), POSTERIOR)
    piece = Slice(space, vectors(space, 1)[0])
    target = Target(space.problem, piece.origin, piece.axes, piece.pivots)
    position = 0.1 * np.random.default_rng(1).normal(size=target.size)
    gradient = target.density(position)[1]
    np.testing.assert_allclose(
        gradient, slopes(lambda u: target.density(u)[0], position), rtol=0, atol=1e-6 * np.abs(gradient).max()
    )


def test_the_sampled_density_is_the_pymc_models_with_the_jacobian_between_them():
    """Covers the priors, the basis, the stretch and the speeds. The Jacobian is by finite differences."""
    model = pooled()
    space, mode = Space(model, POSTERIOR), Space(model, MODE)
    piece = Slice(space, vectors(space, 1)[0])
    target = Target(space.problem, piece.origin, piece.axes, piece.pivots)
    built = build(model, space.to_user(space.decode(piece.origin)))
    names = [variable.name for variable in built.free_RVs]
    given = [variable.type() for variable in built.free_RVs]
    terms = [pm.logp(variable, value).sum() for variable, value in zip(built.free_RVs, given, strict=True)]
    prior = graph_replace(sum(terms), dict(zip(built.free_RVs, given, strict=True)), strict=False)
    prior = pytensor.function(given, prior, mode="FAST_COMPILE")

    def point(position):
        return space.to_user(space.decode(piece.origin + position @ piece.axes))

    def values(position):
        return [np.asarray(free_values(model, point(position))[name]) for name in names]

    sampled, maximised = [], []
    for position in np.random.default_rng(2).normal(size=(4, target.size)):
        jacobian = np.linalg.slogdet(
            slopes(lambda u: np.concatenate([x.ravel() for x in values(u)]), position)
        )[1]
        posterior = prior(*values(position)) + model.rows.log_likelihood(point(position))
        sampled.append(target.density(position)[0] - posterior - jacobian)
        # MAP never meets partial pooling, so its density is compared at common speeds.
        common = point(position)._replace(
            **{name: getattr(point(0 * position), name) for name in ("speed", "speed_sd", "group_effect")}
        )
        posterior = prior(*(free_values(model, common)[name] for name in names)) + model.rows.log_likelihood(
            common
        )
        maximised.append(mode.density(mode.encode(mode.to_standard(common)))[0] - posterior)
    assert np.ptp(sampled) < 1e-4
    assert np.ptp(maximised) < 1e-7


@pytest.mark.parametrize("engine", ["kernel", "scan"])
@pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")
def test_subjects_speeds_and_covariates_have_the_dense_likelihood_and_gradient_in_pymc(engine):
    model = pooled(engine, m=2)
    start = Space(model, POSTERIOR)
    space = Unconstrained(model, point := start.to_user(start.decode(vectors(start, 1)[0])))
    rows, built, x = model.rows, space.built, space.encode(point)

    def expected(x):
        point, blocks = space.decode(x), []
        for s, speed in enumerate(point.speed):
            own = bo.Parameters(speed * point.theta, np.sqrt(speed) * point.loadings, point.noise_var, 0)
            blocks.append(dense.data_cov(own, rows.times[rows.subject == s]))
        mean = point.mean[rows.subject] + rows.design @ point.coefficients
        return dense.log_density((rows.values - mean).ravel(), linalg.block_diag(*blocks))

    outputs = [value := built.observedlogp, *pytensor.grad(value, built.value_vars)]
    value, *gradients = built.compile_fn(outputs, inputs=built.value_vars, point_fn=False)(*space.split(x))
    assert value == pytest.approx(expected(x), rel=1e-9)
    for direction in np.random.default_rng(0).normal(size=(5, len(x))):
        slope = (expected(x + 1e-6 * direction) - expected(x - 1e-6 * direction)) / 2e-6
        assert np.concatenate([part.ravel() for part in gradients]) @ direction == pytest.approx(
            slope, rel=1e-6
        )


@pytest.fixture(scope="module")
def post():
    return bo.OUSSM(uneven(), 2).sample(draws=500, tune=300, seed=1, **QUIET)


def test_the_posterior_is_in_the_constrained_form_and_arviz_takes_it(post):
    draws = post.idata["posterior"]
    theta = draws["theta"].values
    assert draws["loadings"].dims == ("chain", "draw", "series", "factor")
    assert (theta[..., 0, 0] > theta[..., 1, 1]).all()
    assert (theta[..., 1, 1] > 0).all()
    np.testing.assert_array_equal(theta[..., 0, 1], -theta[..., 1, 0])
    np.testing.assert_allclose(draws["rate"].sum("mode"), np.trace(theta, axis1=2, axis2=3))
    assert az.summary(post.idata, var_names="rate", round_to="none")["mean"].iloc[0] == pytest.approx(
        post.summary()["mean"]["rate[1]"]
    )
    assert (
        abs(draws["rate"].mean(["chain", "draw"]) - TWO_RATES.eigenvalues.real)
        < 4 * draws["rate"].std(["chain", "draw"])
    ).all()
    assert post.log_likelihood == pytest.approx(post.model.fit_mle().log_likelihood, abs=1e-4)


def test_the_draws_depend_on_the_seed_and_not_on_the_cores():
    def rates(frame, **options):
        return (
            bo.OUSSM(frame, 2)
            .sample(draws=10, tune=30, chains=2, **options, **QUIET)
            .idata["posterior"]["rate"]
            .values
        )

    first = rates(uneven(), seed=1, cores=1)
    np.testing.assert_array_equal(first, rates(uneven(), seed=1, cores=2))
    assert not np.array_equal(first, rates(uneven(), seed=2))


def test_the_sampled_density_does_not_depend_on_the_units():
    other = (uneven() * [1e6, 1e-6, 1]).set_axis(uneven().index * 86400)
    plain, scaled = (Space(bo.OUSSM(frame, 2), POSTERIOR) for frame in (uneven(), other))
    for x in vectors(plain, 3):
        assert scaled.density(x)[0] == pytest.approx(plain.density(x)[0], rel=1e-12)
        theta = scaled.to_user(scaled.decode(x)).theta
        np.testing.assert_allclose(86400 * theta, plain.to_user(plain.decode(x)).theta, rtol=1e-12)


def assert_same_posterior(one, two):
    for name in ("rate", "noise_var", "mean", "loadings"):
        a, b = (fit.idata["posterior"].to_dataset()[[name]] for fit in (one, two))
        for statistic, method in (
            (lambda x: x.mean(["chain", "draw"]), "mean"),
            (lambda x: x.std(["chain", "draw"]), "sd"),
        ):
            error = np.hypot(az.mcse(a, method=method), az.mcse(b, method=method))
            assert (abs(statistic(a) - statistic(b)) / error)[name].max() < 4.5


@pytest.mark.slow
def test_a_replaced_prior_that_equals_the_default_gives_the_same_posterior_through_pymc(post):
    priors = {"noise_sd": pm.HalfNormal.dist(post.model.priors.series_sd)}
    assert_same_posterior(
        post, bo.OUSSM(uneven(), 2, priors=priors).sample(draws=600, tune=400, chains=2, seed=1, **QUIET)
    )


@pytest.mark.slow
def test_the_two_engines_give_one_posterior(shared):
    data = bo.read(shared / "paper" / "eubacterium_clostridium.csv").split(0.1)[0]
    scan = bo.OUSSM(data, 2, engine="scan").sample(
        draws=400, tune=250, chains=2, seed=1, target_accept=0.85, **QUIET
    )
    assert_same_posterior(bo.OUSSM(data, 2).sample(seed=1, **QUIET), scan)


def test_a_replaced_prior_moves_the_map_in_the_users_units(tmp_path):
    priors = {"mean": pm.Normal.dist([5e3, 0, 0], 1.0), "noise_sd": pm.Uniform.dist(700, 900)}
    fit = bo.OUSSM(1e3 * uneven(), 1, priors=priors).fit_map(starts=4)
    np.testing.assert_allclose(fit.params.mean, [5e3, 0, 0], atol=1)
    assert (abs(np.sqrt(fit.params.noise_var) - 800) <= 100).all()
    fit.save(tmp_path / "fit.nc")
    assert bo.load(tmp_path / "fit.nc").model.priors.describe("noise_sd") == "uniform(700, 900)"


def test_the_pymc_model_has_named_dims_and_the_constrained_form():
    built = bo.OUSSM(uneven(), 2).to_pymc()
    assert built.named_vars_to_dims["y"] == ("time", "series")
    theta, loadings, rate = pm.draw(
        [built["theta"], built["loadings"], built["rate"]], 20, random_seed=1, mode="FAST_COMPILE"
    )
    assert (theta[:, 0, 0] > theta[:, 1, 1]).all()
    assert (loadings[:, 0] >= 0).all()
    np.testing.assert_allclose(rate, np.sort(np.linalg.eigvals(theta).real)[:, ::-1])


def test_another_series_sets_a_sign_that_the_first_cannot():
    model = bo.OUSSM(uneven(), 1)
    points = draw_prior(model, 400, np.random.default_rng(0))
    signs = np.resize([1, -1], 400)[:, None, None]
    loadings = signs * (
        np.array([[0.0], [1], [-2]]) + 0.1 * np.random.default_rng(1).normal(size=(400, 3, 1))
    )
    folded, anchors = canonical(points._replace(loadings=loadings))
    assert anchors.tolist() == [2]
    assert (folded.loadings[:, 1] < 0).all()


def test_partial_pooling_reports_subjects_and_the_contrast():
    fast = bo.Parameters([[0.6]], [[np.sqrt(6)], [1.5]], 0.05, 0)
    slow = bo.Parameters([[0.1]], [[1.0], [1.5 / np.sqrt(6)]], 0.05, 0)
    frames = [cohort(params, rows=[60] * 6, seed=k) for k, params in enumerate((slow, fast))]
    frame = (
        frames[0]
        .where(frames[0]["arm"] == "control")
        .dropna()
        .combine_first(frames[1][frames[1]["arm"] == "treated"])
    )
    model = bo.OUSSM(frame, 1, subject="who", group="arm", pooling="partial", covariates=["dose", "diet"])
    post = model.sample(draws=300, tune=300, chains=2, seed=1, **QUIET)
    contrast = post.contrast(level=0.999).loc["treated / control"]
    assert contrast["ratio_lower"] < 6 < contrast["ratio_upper"]
    assert contrast["p_faster"] > 0.95
    assert post.rates(subject="s0")["rate"][1] < post.rates()["rate"][1] < post.rates(subject="s1")["rate"][1]
    with pytest.raises(bo.InputError, match="Use NUTS"):
        model.fit_mle()


def test_a_short_run_says_that_it_has_not_converged():
    post = bo.OUSSM(uneven(), 2).sample(draws=10, tune=20, chains=1, seed=1, **QUIET)
    assert any("effective sample size" in warning for warning in post.warnings)


def test_flat_priors_are_not_sampled():
    with pytest.raises(bo.InputError, match="no proper posterior"):
        bo.OUSSM(uneven(), 2, priors="flat").sample()


@pytest.mark.parametrize(("series", "bounded"), [(33, False), (34, True)])
def test_only_the_paths_of_a_large_model_are_cut_short(series, bounded, monkeypatch):
    monkeypatch.setattr("bayes_oussm.fitting.nuts.LARGE_DEPTH", 2)
    data = bo.simulate(bo.Parameters([[0.3]], np.ones((series, 1)), 0.3, 0), range(30), seed=0)
    post = bo.OUSSM(data, 1).sample(draws=20, tune=50, chains=1, seed=1, **QUIET)
    assert (post.idata["sample_stats"]["n_steps"].max() <= 3) == bounded


@pytest.mark.parametrize(
    ("rates", "said"),
    [([1, 0.9, 0.8, 0.7, 0.6], True), ([1, 1, 0.8, 0.8, 0.01], False), (4.0 ** np.arange(7), False)],
)
def test_five_overlapping_rates_are_called_crowded(rates, said):
    draws = rates * np.random.default_rng(0).lognormal(0, 0.2, (1000, len(rates)))
    assert any("overlaps those of 4 others" in line for line in about_crowding(draws)) == said
