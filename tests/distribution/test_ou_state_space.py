import arviz as az
import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import case, random_params
from scipy import stats
from systems import general_case

import bayes_oussm as bo
from bayes_oussm.kalman.families import FAMILIES
from bayes_oussm.kalman.methods import Method
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.results.known_parameters import as_point

pytestmark = pytest.mark.filterwarnings("error:.*object mode")


def options(params):
    return {name: getattr(params, name) for name in ("theta", "loadings", "noise_var", "mean", "diffusion")}


def test_the_density_is_the_dense_one_for_unsorted_rows_with_missing_cells():
    params, data = case(2, 3, "complex")
    shuffled = data.sample(frac=1, random_state=0)
    with pm.Model() as model:
        bo.OUStateSpace("y", **options(params), times=shuffled.index, observed=shuffled)
    assert not model.free_RVs
    expected = dense.log_likelihood(params, data.index.to_numpy(), data.to_numpy())
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected, rel=1e-9)


def test_draws_have_the_dense_covariance():
    params, count, times = (
        random_params(np.random.default_rng(5), 2, 2, "complex"),
        10_000,
        np.array([1.5, 0, 0.3]),
    )
    draws = pm.draw(bo.OUStateSpace.dist(**options(params), times=times), count, random_seed=1) - params.mean
    draws, expected = draws[:, np.argsort(times)].reshape(count, -1), dense.data_cov(params, np.sort(times))
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / count)
    assert np.abs((draws.T @ draws / count - expected) / error).max() < 4.5


@pytest.mark.lengthy
def test_a_users_model_samples_with_nutpie_and_predicts():
    truth = bo.Parameters([[0.4]], [[1.0], [0.5]], 0.2, 3.0)
    data = bo.simulate(truth, pd.date_range("2020-01-01", periods=400), seed=1)
    data.iloc[::7, 0] = np.nan
    with pm.Model(coords={"time": data.index, "series": data.columns}):
        rate = pm.LogNormal("rate")
        bo.OUStateSpace(
            "y", [[rate]], truth.loadings, 0.2, 3.0, data.index, observed=data, dims=("time", "series")
        )
        prior = pm.sample_prior_predictive(20, random_seed=1)
        idata = pm.sample(200, tune=200, chains=2, random_seed=1, nuts_sampler="nutpie", progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)[
            "posterior_predictive"
        ]["y"]
    assert prior["prior_predictive"]["y"].shape == (1, 20, 400, 2)
    assert abs(idata["posterior"]["rate"].mean() - 0.4) < 4 * idata["posterior"]["rate"].std()
    assert predictive.sel(series="y2").var() == pytest.approx(
        0.25 / (2 * idata["posterior"]["rate"].mean().item()) + 0.2, rel=0.05
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta": -np.eye(2)}, "not stable"),
        ({"theta": np.eye(3)}, "theta has shape"),
        ({"noise_var": np.ones(5)}, "noise_var has shape"),
        ({"mean": np.ones((2, 2))}, "mean has shape"),
        ({"observed": np.ones((4, 2))}, "observed has shape"),
        ({"observed": np.full((3, 2), np.inf)}, "infinity"),
        ({"times": [0, np.nan, 2]}, "finite"),
        ({"subject": ["a"]}, "one label"),
        ({"engine": "jax"}, "engine"),
        ({"size": 4}, "no others"),
        ({"family": "gamma"}, "family must be one of"),
        ({"family": ["poisson"]}, "each of the 2 series"),
        ({"family": "student_t"}, "needs df"),
        ({"family": "negative_binomial", "nb_size": 0}, "nb_size must be positive"),
        ({"df": 4}, "takes df"),
        ({"family": "binomial"}, "needs its trials"),
        ({"exposure": 5}, "exposure is for counts"),
        ({"family": "poisson", "exposure": [1, 2]}, "exposure has shape"),
        ({"family": "poisson", "observed": [[0, 1], [2, 0.5], [1, 1]]}, "row 1 of series 1 is not a count"),
        ({"family": "poisson", "exposure": [1, 1, 0], "observed": np.ones((3, 2))}, "row 2 .* exposure"),
        ({"family": "binomial", "exposure": 1, "observed": np.full((3, 2), 2)}, "more successes"),
        ({"censored": np.full((3, 2), 2)}, "only -1, 0 and 1"),
        ({"outlier_probability": 0.1}, "go together"),
        ({"outlier_probability": 2, "stray": np.zeros(3)}, "below 1"),
        ({"known_sd": -1}, "known_sd must not be negative"),
        ({"amplitude": [1, 2]}, "amplitude has shape"),
        ({"initial_cov": -np.eye(2)}, "negative eigenvalue"),
        ({"loadings": np.ones((23, 2)), "level_sd": 1}, "together may number 24"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"theta": np.eye(2), "loadings": np.eye(2), "noise_var": 1, "mean": 0, "times": [0, 1, 2]}
    with pm.Model(), pytest.raises(bo.InputError, match=message):
        bo.OUStateSpace("y", **good | change)


def log_density(model, **point):
    return model.compile_logp(mode="FAST_COMPILE")(point)


@pytest.mark.lengthy
@pytest.mark.parametrize("families", [("student_t", "negative_binomial"), ("binomial", "poisson")])
def test_every_keyword_reaches_the_kernel_for_unsorted_rows(families):
    case = general_case(families, options=("initial", "levels", "outliers", "censored"))
    system, cells, times = case.process, case.cells, case.times
    subject = case.schedule.owners[cells.gap_index]
    amplitude, known_sd = np.array([0.5, 2.0]), np.array([0.1, 0.3])
    expected = case.changed(
        noise_var=system.noise_var + known_sd**2,
        mean=system.mean + np.log(cells.trials) * [0, 1],
        amplitude=amplitude,
    )
    order = np.r_[0, np.random.default_rng(0).permutation(np.arange(1, len(times)))]
    shapes = {"df": system.family_shape, "nb_size": system.family_shape} if "student_t" in families else {}
    with pm.Model() as model:
        bo.OUStateSpace(
            "y",
            **options(system) | {"noise_var": system.noise_var[order], "mean": system.mean[order]} | shapes,
            times=times[order],
            subject=subject[order],
            family=families,
            exposure=cells.trials[order],
            known_sd=known_sd,
            censored=cells.censored[order],
            outlier_probability=0.05,
            stray=cells.outlier_density[order],
            amplitude=amplitude,
            initial_cov=system.initial_cov,
            level_sd=np.diag(system.constant_loadings),
            observed=cells.values[order],
        )
    assert log_density(model) == pytest.approx(expected.log_likelihood(), rel=1e-12)


@pytest.mark.lengthy
def test_the_distribution_and_the_model_choose_the_same_filter():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(0.7, (30, 2)) * 1.0, columns=["a", "b"])
    params, found = random_params(np.random.default_rng(5), 2, 2), []
    for side in (np.zeros(30), 1.0 * (counts["a"] > 1)):
        model = bo.OUSSM(counts.assign(side=side), 2, family="poisson", censored={"a": "side"})
        sides = np.c_[side, np.zeros(30)]
        variable = bo.OUStateSpace.dist(
            **options(params), times=counts.index, family="poisson", censored=sides
        )
        expected = StateSpace(model.rows, as_point(params)).log_likelihood()
        assert pm.logp(variable, counts.to_numpy()).eval(mode="FAST_COMPILE") == pytest.approx(
            expected, rel=1e-12
        )
        found.append(variable.owner.op.layout.method)
    assert found == [Method.ASSUMED_DENSITY, Method.EXPECTATION_PROPAGATION]


@pytest.mark.lengthy
def test_draws_have_each_familys_moments():
    names, count = list(FAMILIES), 20_000
    variable = bo.OUStateSpace.dist(
        np.eye(2),
        np.full((5, 2), 0.4),
        0.1,
        0.5,
        [0.0],
        family=names,
        exposure=7,
        df=9,
        nb_size=3,
        level_sd=0.3,
    )
    draws = pm.draw(variable, count, random_seed=1)[:, 0]
    for name, drawn in zip(names, draws.T, strict=True):
        mean = 0.5 + np.log(7) * (name in ("poisson", "negative_binomial"))
        shape = 9 if name == "student_t" else 3
        mean, var = FAMILIES[name].moments(mean, 0.16 + 0.09, noise_var=0.1, shape=shape, trials=7)
        for sample, expected in ((drawn, mean), ((drawn - mean) ** 2, var)):
            assert abs(sample.mean() - expected) < 4.5 * sample.std() / np.sqrt(count), name


@pytest.mark.lengthy
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_set_data_changes_the_times_and_their_number(family):
    rng, params = np.random.default_rng(2), random_params(np.random.default_rng(5), 2, 2)
    given = options(params) | {"family": family, "speed": [1.0, 3.0]}

    def record(n):
        return {
            "times": rng.uniform(0, 9, n),
            "who": np.arange(n) % 2,
            "seen": rng.poisson(2.0, (n, 2)) * 1.0,
        }

    with pm.Model() as model:
        times, who, seen = (pm.Data(name, value) for name, value in record(5).items())
        variable = bo.OUStateSpace("y", **given, times=times, subject=who, observed=seen)
    density, later = model.compile_logp(mode="FAST_COMPILE"), record(9)
    pm.set_data(later, model=model)
    with pm.Model() as fixed:
        bo.OUStateSpace("y", **given, times=later["times"], subject=later["who"], observed=later["seen"])
    assert density({}) == pytest.approx(log_density(fixed), rel=1e-10)
    assert pm.draw(variable, mode="FAST_COMPILE").shape == (9, 2)
    pm.set_data({"times": later["times"][:4], "who": later["who"][:4]}, model=model)
    with pytest.raises(ValueError, match="one for each time"):
        density({})


@pytest.mark.lengthy
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_pymcs_tools_take_the_model(family):
    data = np.array([[1.0, 0.0], [np.nan, 2.0], [3.0, 1.0]])

    def built(observed):
        with pm.Model(coords={"time": range(3), "series": ["a", "b"]}) as model:
            theta = pm.LogNormal("rate") * np.array([[1.0, 0.2], [0.0, 2.0]])
            given = {"family": family, "observed": observed, "dims": ("time", "series")}
            bo.OUStateSpace("y", theta, np.eye(2), 0.3, 0.1, [2, 0, 1], **given)
        return model

    model, at = built(data), {"rate_log__": np.log(0.5)}
    whole, prior = log_density(model, **at), stats.norm.logpdf(np.log(0.5))
    assert log_density(model.copy(), **at) == pytest.approx(whole)
    assert log_density(pm.do(model, {"rate": 0.5})) == pytest.approx(whole - prior)
    assert log_density(pm.observe(built(None), {"y": data}), **at) == pytest.approx(whole)
    idata = az.from_dict({"posterior": {"rate": np.full((1, 2), 0.5)}})
    pm.compute_log_likelihood(idata, model=model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
    np.testing.assert_allclose(idata["log_likelihood"]["y"], whole - prior)
