"""The densities that the searches and the chains see, against finite differences and PyMC's own `logp`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from cases import cohort, uneven
from pytensor.graph import graph_replace

import bayes_oussm as bo
from bayes_oussm.fitting.gauge import Gauge
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.nutpie_model import STATISTICS
from bayes_oussm.fitting.nuts import run_chains
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.graph.machine import HEAD, PYTHON, WIDTH
from bayes_oussm.model.state_space import StateSpace
from bayes_oussm.model.variables import canonical, values_of

EVENTS = pd.DataFrame({"name": ["drug", "jab"], "start": [8.0, 20.0], "end": [14.0, None]})
TERMS = {"subject": "who", "covariates": ["dose", "diet"], "trend": True}


def counted():
    frame = cohort(rows=(30, 25, 20, 30)).drop(columns=["diet", "dose"])
    frame["arm"] = frame["arm"].where(frame["who"] != "s3", "other")
    rng = np.random.default_rng(0)
    return frame.assign(y2=rng.poisson(np.exp(3 + frame["y2"])), y3=rng.poisson(np.exp(frame["y3"])))


MODELS = {
    "paper": lambda: bo.OUSSM(cohort().drop(columns="arm"), 3, **TERMS),
    "speeds": lambda: bo.OUSSM(cohort(), 3, group="arm", pooling="partial", varying="speed", **TERMS),
    "more factors than series": lambda: bo.OUSSM(uneven()[["y1"]], 2, dynamics="stable"),
    "bounded": lambda: bo.OUSSM(
        uneven(), 2, priors={"loadings": pm.Normal.dist(0.0, 2.0), "noise_sd": pm.Uniform.dist(0.1, 3.0)}
    ),
    "driven": lambda: bo.OUSSM(
        cohort().drop(columns=["arm", "diet"]),
        2,
        subject="who",
        means="shared",
        dynamics="stable",
        initial="free",
        events=EVENTS,
        inputs=["dose"],
        fixed={"noise_sd": {"y2": 0.3}, "mean": {"y3": 0}},
    ),
    "community": lambda: bo.OUSSM(uneven(), 2, idiosyncratic=True, filter_lags=2),
    "counted community": lambda: bo.OUSSM(
        counted().drop(columns="arm"),
        1,
        subject="who",
        idiosyncratic=True,
        family=["gaussian", "poisson", "poisson"],
    ),
    "stable community": lambda: bo.OUSSM(uneven(), 2, idiosyncratic=True, dynamics="stable"),
    "families": lambda: bo.OUSSM(
        counted(),
        2,
        subject="who",
        group="arm",
        pooling="partial",
        family={"y1": "student_t", "y2": "negative_binomial", "y3": "poisson"},
        outliers=True,
    ),
}


def vectors(size, count):
    return 0.3 * np.random.default_rng(0).normal(size=(count, size)) + 0.1


def slopes(function, x):
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])


def assert_gradient(density, x):
    gradient = density(x)[1]
    expected = slopes(lambda x: density(x)[0], x)
    np.testing.assert_allclose(gradient, expected, rtol=0, atol=1e-5 * np.abs(gradient).max())


@pytest.mark.parametrize("name", ["paper", "more factors than series", "driven"])
def test_the_likelihoods_coordinates(name):
    space = LikelihoodSpace(MODELS[name]())
    x, other = vectors(space.size, 2)
    assert_gradient(space.density, x)
    assert space.density(space.encode(space.decode(x)))[0] == pytest.approx(space.density(x)[0], rel=1e-9)
    heights = [StateSpace(space.model.rows, space.decode(each)).log_likelihood() for each in (x, other)]
    assert space.density(x)[0] - space.density(other)[0] == pytest.approx(heights[0] - heights[1], rel=1e-9)


def test_the_gradient_by_hand_is_pytensors():
    space = LikelihoodSpace(MODELS["paper"]())
    (x,) = vectors(space.size, 1)
    np.testing.assert_allclose(space.density(x)[1], space.differentiated()(x)[1], rtol=1e-8, atol=1e-8)


@pytest.mark.lengthy
@pytest.mark.parametrize("name", list(MODELS)[1:])
def test_the_sampled_density_is_the_pymc_models_with_the_jacobian_between_them(name):
    """Covers the priors, the basis, the stretch and the subjects. The Jacobian is by finite differences."""
    model = MODELS[name]()
    space = PosteriorSpace(model, sampled=True)
    piece = Gauge(space, vectors(space.size, 1)[0])
    density, variables = piece.density(space), list(space.built.free.values())
    given = [variable.type() for variable in variables]
    prior = sum(pm.logp(variable, value).sum() for variable, value in zip(variables, given, strict=True))
    prior = graph_replace(prior, dict(zip(variables, given, strict=True)), strict=False)
    prior = pytensor.function(given, prior, mode="FAST_COMPILE")

    def values(position):
        points = space.decode(piece.vectors(position[None]))
        points = canonical(model, points, np.zeros(model.factors, int))[0]
        return [value[0] for value in values_of(model, points).values()]

    gaps = []
    for position in vectors(piece.size, 3):
        jacobian = np.linalg.slogdet(slopes(lambda u: np.hstack([*map(np.ravel, values(u))]), position))[1]
        likelihood = StateSpace(model.rows, space.decode(piece.vectors(position))).log_likelihood()
        gaps.append(density(position)[0] - prior(*values(position)) - likelihood - jacobian)
    assert np.ptp(gaps) < 1e-4
    assert_gradient(density, position)
    x = piece.vectors(position)
    assert space.posterior(space.encode(space.decode(x)))[0] == pytest.approx(space.posterior(x)[0], rel=1e-8)
    # Nothing in a default model needs the GIL.
    assert name == "bounded" or PYTHON not in density.code[HEAD : HEAD + WIDTH * density.code[0] : WIDTH]


@pytest.mark.lengthy
def test_the_map_is_a_mode_of_the_pymc_model():
    model = bo.OUSSM(uneven(), 2)
    built, space = model.to_pymc(), PosteriorSpace(model, sampled=False)
    height = built.compile_fn(built.logp(jacobian=False), mode="FAST_COMPILE")

    def logp(x):
        values = values_of(model, canonical(model, space.decode(x[None]))[0])
        pairs = (
            (variable, values[name][0])
            for name, variable in zip(model.parameters, built.free_RVs, strict=True)
        )
        return height(
            {
                built.rvs_to_values[rv].name: built.rvs_to_transforms[rv]
                .forward(pytensor.tensor.as_tensor(value))
                .eval(mode="FAST_COMPILE")
                for rv, value in pairs
            }
        )

    for x in vectors(space.size, 2):
        assert space.density(x)[0] == pytest.approx(logp(x), rel=1e-8)


@pytest.mark.lengthy
def test_the_sampled_density_does_not_depend_on_the_units():
    other = (uneven() * [1e6, 1e-6, 1e3]).set_axis(uneven().index * 86400)
    plain, scaled = (PosteriorSpace(bo.OUSSM(frame, 2), sampled=True) for frame in (uneven(), other))
    xs = vectors(plain.size, 3)
    assert np.ptp(scaled.posterior(xs)[0] - plain.posterior(xs)[0]) < 1e-8
    np.testing.assert_allclose(86400 * scaled.decode(xs).theta, plain.decode(xs).theta, rtol=1e-12)


def test_nutpie_still_takes_our_model_and_gives_its_trace():
    """If this fails after an upgrade, nutpie's internals have changed: see fitting/nutpie_model.py."""
    from bayes_oussm.graph.lowering import lower

    x = pytensor.tensor.vector(shape=(2,))
    density = lower(x, 2, [-((x - 3) ** 2).sum() / 2, 3 - x])
    settings = {"draws": 500, "tune": 100, "target_accept": 0.8, "cores": 1}
    ((positions, statistics),) = run_chains([(density, np.zeros(2))], np.random.default_rng(0), **settings)
    assert positions.shape == (500, 2)
    assert set(statistics) == set(STATISTICS.values())
    np.testing.assert_allclose(statistics["lp"], density(positions)[0])
    np.testing.assert_allclose(positions.mean(axis=0), 3, atol=0.3)
