"""What the options mean, against dense algebra, and what they refuse."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import cohort, uneven
from scipy import integrate, linalg

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.posterior_space import PosteriorSpace
from bayes_oussm.model.pymc_model import draw_prior
from bayes_oussm.model.state_space import StateSpace

EVENTS = pd.DataFrame(
    {"name": ["drug", "drug", "jab"], "start": [-2.0, 4.0, 9.5], "end": [6.0, 8.0, None], "dose": [1, 2, 3]}
)


def driven(point, speed, times):
    """The response to EVENTS, by numerical integration."""

    def decay(lag):
        return linalg.expm(-speed * point.theta * lag)

    def course(t, start, end):
        return integrate.quad_vec(lambda s: speed * decay(t - s), start, min(max(t, start), end))[0]

    return np.array(
        [
            (course(t, -2, 6) + 2 * course(t, 4, 8)) @ point.effects[0]
            + (t > 9.5) * 3 * decay(max(t - 9.5, 0)) @ point.effects[1]
            for t in times
        ]
    )


def dense_log_likelihood(model, point):
    rows, total = model.rows, 0.0
    for s in range(len(model.subjects)):
        own = rows.subject == s
        times, n = rows.times[own], own.sum()
        speed, amplitude, noise = (
            point[name][s] if name in point else 1 for name in ("speed", "amplitude", "noise_scale")
        )
        params = bo.Parameters(
            point.theta, amplitude * point.loadings, noise**2 * point.noise_var, 0, point.diffusion
        )
        cov = dense.data_cov(params, speed * times)
        mean = point.mean[s * rows.own_means] + np.zeros((n, 1))
        if model.regression.terms:
            mean = mean + rows.design[own] @ point.coefficients
        if "mean_sd" in point:
            cov += np.kron(np.ones((n, n)), np.diag(point.mean_sd**2))
        if model.drives:
            mean = mean + driven(point, speed, times) @ point.loadings.T
        if "initial_mean" in point:
            carried = np.vstack(
                point.loadings @ linalg.expm(-speed * point.theta * (times - times[0])[:, None, None])
            )
            stationary = amplitude**2 * linalg.solve_continuous_lyapunov(point.theta, point.diffusion)
            cov += carried @ (point.initial_cov - stationary) @ carried.T
            mean = mean + (carried @ point.initial_mean).reshape(n, -1)
        if rows.known_sd is not None:
            cov += np.diag(rows.known_sd[own].ravel() ** 2)
        total += dense.log_density((rows.values[own] - mean).ravel(), cov)
    return total


def small():
    return cohort(rows=(9, 8, 1, 9))[["y1", "y2", "who", "arm"]]


def test_pooled_means_have_the_dense_likelihood_and_gradient():
    model = bo.OUSSM(small(), 1, subject="who", means="pooled", covariates=["arm"], known_sd={"y2": 0.2})
    space = LikelihoodSpace(model)
    x = np.random.default_rng(0).normal(size=space.size)
    value, gradient = space.density(x)
    assert value == pytest.approx(dense_log_likelihood(model, space.decode(x)), rel=1e-10)
    ends = [
        [dense_log_likelihood(model, space.decode(x + s * step)) for s in (1, -1)]
        for step in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(gradient, -np.diff(ends)[:, 0] / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dynamics", ["paper", "stable"])
def test_everything_gaussian_at_once_has_the_dense_likelihood(dynamics):
    options = {"pooling": "partial", "group": "arm", "initial": "free", "events": EVENTS, "means": "shared"}
    model = bo.OUSSM(small(), 2, subject="who", dynamics=dynamics, **options)
    space = PosteriorSpace(model, sampled=True)
    x = 0.3 * np.random.default_rng(0).normal(size=(1, space.size))
    points, log_prior, stretch = space.read(x)
    expected = dense_log_likelihood(model, points.at(0))
    assert space.posterior(x)[0] - log_prior - stretch == pytest.approx(expected, rel=1e-8)
    assert StateSpace(model.rows, points.at(0)).log_likelihood() == pytest.approx(expected, rel=1e-8)


def test_any_two_groups_have_the_same_prior():
    frame = cohort(rows=[8] * 4)[["y1", "who"]].assign(arm=lambda d: d["who"])
    model = bo.OUSSM(frame, 1, subject="who", group="arm", pooling="partial", varying="speed")
    effects = np.pad(draw_prior(model, 600, np.random.default_rng(0)).group_effect, ((0, 0), (1, 0)))
    spreads = (effects[:, :, None] - effects[:, None]).std(axis=0)[np.triu_indices(4, 1)]
    np.testing.assert_allclose(spreads / 2.5, 1, atol=4.5 / np.sqrt(1200))
    value = np.array([0.3, -1.0, 0.5])
    prior = PosteriorSpace(model, sampled=False).built.free["group_effect"]
    normal = pm.MvNormal.dist(0, 2.5**2 * (np.eye(3) + 1) / 2)
    found, expected = (pm.logp(x, value).eval(mode="FAST_COMPILE") for x in (prior, normal))
    assert found == pytest.approx(expected)


def counts(**changes):
    frame = pd.DataFrame(
        np.random.default_rng(0).poisson(4, (30, 2)), 10.0 + np.arange(30), ["a", "b"], float
    )
    frame["reads"] = 20.0
    for name, value in changes.items():
        frame.loc[13.0, name] = value
    return frame


@pytest.mark.parametrize(
    ("options", "k"),
    [
        ({"family": "poisson"}, 7),
        ({"family": "negative_binomial"}, 7),
        ({"family": {"a": "student_t", "b": "binomial"}}, 8),
        ({"family": "poisson", "outliers": True, "fixed": {"noise_sd": {"a": 0}}}, 7),
        ({"family": "poisson", "initial": "free", "events": pd.DataFrame({"name": ["x"], "start": [20]})}, 9),
    ],
)
def test_k_counts_what_is_estimated(options, k):
    model = bo.OUSSM(counts(), 1, exposure="reads", **options)
    assert model.n_parameters == LikelihoodSpace(model).size == k


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (counts(a=-1), {}, "-1 of 'a' at time 13 is negative"),
        (counts(b=0.5), {}, "0.5 of 'b' at time 13 is no whole number"),
        (counts(a=21), {"family": "binomial"}, "21 of 'a' at time 13 is more than its number of trials"),
        (counts(reads=20.5), {"family": "binomial"}, "at time 13 has trials that are no whole number"),
        (counts(reads=np.nan), {}, "'a' at time 13 has no exposure"),
        (counts(reads=0), {}, "'a' at time 13 has an exposure that is not positive"),
        (counts().assign(b=0), {}, "'b' has only zeros"),
        (counts().assign(b=20), {"family": "binomial"}, "'b' has only successes"),
        (counts().assign(side=-1), {"censored": {"a": "side"}}, "'a' has only censored cells"),
        (counts(), {"family": "gaussian"}, "An exposure belongs to counts"),
        (counts(), {"family": "binomial", "exposure": None}, "needs its numbers of trials"),
        (counts(), {"family": "Poison"}, "family must be \"gaussian\", .* not 'Poison'"),
        (counts(), {"family": {"c": "poisson"}}, "'c'"),
        (counts(), {"known_sd": {"a": 0.1}}, "'a' is fitted as counts, which have no known_sd"),
        (bo.transforms.log(counts()[["a"]] + 1), {"exposure": None}, "counts, but the data were transformed"),
        (counts(), {"fixed": {"df": 4}}, "no parameter 'df' to fix"),
        (counts(), {"fixed": {"noise_sd": -1}}, "not negative"),
        (counts(), {"fixed": {"noise_sd": [0, 0, 0]}}, "3 entries for 2 series"),
        (counts(), {"fixed": {"mean": "x"}}, "must be a number"),
        (
            counts(),
            {"fixed": {"noise_sd": 0}, "priors": {"noise_sd": pm.HalfNormal.dist()}},
            "no prior called",
        ),
        (counts(), {"outliers": "yes"}, "True or False"),
        (counts(), {"means": "pooled"}, "two subjects or more"),
        (counts(), {"varying": ["speed"]}, "belongs to partial pooling"),
        (counts(), {"reference_group": "a"}, "needs groups"),
        (counts(), {"dynamics": "any"}, 'dynamics must be "paper", "stable" or "network"'),
    ],
)
def test_what_counts_cannot_be_is_named(data, options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.OUSSM(data, 1, **{"family": "poisson", "exposure": "reads"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"noise_sd": 0}}, "fixed at zero for 3 series, which 2 factors"),
        ({"family": "student_t", "fixed": {"noise_sd": {"y2": 0}}}, "'y2' is Student t"),
        ({"family": {"y1": "student_t"}, "fixed": {"df": {"y2": 4}}}, "'y2' is gaussian, and has no df"),
    ],
)
def test_what_cannot_be_fixed_is_named(options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.OUSSM(uneven(), 2, **options)


def test_a_covariate_of_the_subject_needs_pooled_or_shared_means():
    with pytest.raises(bo.InputError, match=r"collinear with the subjects' means.*--means pooled"):
        bo.OUSSM(small(), 1, subject="who", covariates=["arm"])
