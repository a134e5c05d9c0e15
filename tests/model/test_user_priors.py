"""A user's prior means what PyMC says it means, or is refused by name."""

import os
import signal
import threading
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph import Apply, Op

import bayes_oussm as bo
from bayes_oussm.fitting.nuts import run_chains
from bayes_oussm.graph.lowering import lower
from bayes_oussm.graph.program import Program
from bayes_oussm.model.user_priors import describe, prepared, require_distribution

GRID = np.linspace(0.05, 6, 40)
# Each takes three numbers with 0 < a < b < c, which are whole or not.
DISTRIBUTIONS = {
    "AsymmetricLaplace": lambda a, b, c: pm.AsymmetricLaplace.dist(kappa=a, mu=b, b=c),
    "Beta": lambda a, b, c: pm.Beta.dist(a, b),
    "Cauchy": lambda a, b, c: pm.Cauchy.dist(a, b),
    "ChiSquared": lambda a, b, c: pm.ChiSquared.dist(b),
    "ExGaussian": lambda a, b, c: pm.ExGaussian.dist(a, b, nu=c),
    "Exponential": lambda a, b, c: pm.Exponential.dist(b),
    "Gamma": lambda a, b, c: pm.Gamma.dist(a, b),
    "Gamma by moments": lambda a, b, c: pm.Gamma.dist(mu=c, sigma=b),
    "Gumbel": lambda a, b, c: pm.Gumbel.dist(a, b),
    "HalfCauchy": lambda a, b, c: pm.HalfCauchy.dist(b),
    "HalfNormal": lambda a, b, c: pm.HalfNormal.dist(tau=b),
    "HalfStudentT": lambda a, b, c: pm.HalfStudentT.dist(b, c),
    "Interpolated": lambda a, b, c: pm.Interpolated.dist(GRID, np.exp(-((GRID - a) ** 2) / b)),
    "InverseGamma": lambda a, b, c: pm.InverseGamma.dist(a, b),
    "Kumaraswamy": lambda a, b, c: pm.Kumaraswamy.dist(a, b),
    "Laplace": lambda a, b, c: pm.Laplace.dist(a, b),
    "Logistic": lambda a, b, c: pm.Logistic.dist(a, b),
    "LogitNormal": lambda a, b, c: pm.LogitNormal.dist(a, b),
    "LogNormal": lambda a, b, c: pm.LogNormal.dist(a, b),
    "Moyal": lambda a, b, c: pm.Moyal.dist(a, b),
    "MvNormal": lambda a, b, c: pm.MvNormal.dist([a, b], [[b, a], [a, c]]),
    "MvStudentT": lambda a, b, c: pm.MvStudentT.dist(c, mu=[a, b], scale=[[b, a], [a, c]]),
    "Normal": lambda a, b, c: pm.Normal.dist([a, b], c),
    "NormalMixture": lambda a, b, c: pm.NormalMixture.dist([0.25, 0.75], mu=[a, c], sigma=[b, a]),
    "Pareto": lambda a, b, c: pm.Pareto.dist(b, a),
    "Rice": lambda a, b, c: pm.Rice.dist(a, b),
    "SkewNormal": lambda a, b, c: pm.SkewNormal.dist(mu=a, sigma=b, alpha=c),
    "SkewStudentT": lambda a, b, c: pm.SkewStudentT.dist(a, b, mu=a, sigma=c),
    "StudentT": lambda a, b, c: pm.StudentT.dist(b, mu=a, sigma=c),
    "Triangular": lambda a, b, c: pm.Triangular.dist(lower=a, c=b, upper=c),
    "Truncated": lambda a, b, c: pm.Truncated.dist(pm.Gumbel.dist(a, b), lower=a, upper=c),
    "TruncatedNormal": lambda a, b, c: pm.TruncatedNormal.dist(b, c, lower=a),
    "Uniform": lambda a, b, c: pm.Uniform.dist(a, c),
    "VonMises": lambda a, b, c: pm.VonMises.dist(a, b),
    "Wald": lambda a, b, c: pm.Wald.dist(a, b),
    "Weibull": lambda a, b, c: pm.Weibull.dist(a, b),
}
QUICK = ("Exponential", "MvNormal", "Truncated")


@cache
def data():
    return bo.simulate(bo.Parameters([[0.3]], [[1.0], [0.5]], 0.2, 0.0), range(60), seed=1)


def as_fitted(prior):
    """The log density and the gradient of a prior for two numbers, as a search or a chain gets them."""
    x = pt.vector(shape=(2,))
    value = prepared("mean", prior, (2,), "real").tag.density(x)
    return lower(x, 2, [value, pt.grad(value, x)])


def by_pymc(prior):
    with pm.Model() as model:
        model.register_rv(
            pm.distributions.shape_utils.change_dist_size(prior, () if prior.owner.op.ndim_supp else (2,)),
            "x",
            default_transform=None,
        )
    value = model.logp()
    return pytensor.function(
        model.value_vars, [value, pt.grad(value, model.value_vars[0])], mode="FAST_COMPILE"
    )


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.lengthy) for name in DISTRIBUTIONS],
)
def test_a_distribution_has_pymcs_value_and_gradient(name, kind):
    rng = np.random.default_rng(list(name.encode()))
    numbers = np.cumsum(rng.integers(1, 4, 3) if kind is int else rng.uniform(0.5, 3, 3)).tolist()
    prior = DISTRIBUTIONS[name](*numbers)
    ours, reference = as_fitted(prior), by_pymc(prior)
    points = [*rng.uniform(*numbers[::2], (6, 2)), *rng.uniform(0, 1, (6, 2)), *rng.normal(0, 4, (6, 2))]
    inside = 0
    for point in points:
        with np.errstate(all="ignore"):
            value, gradient = reference(point)
        if np.isfinite(value):
            inside += 1
            # PyTensor keeps a function of small whole numbers in single precision, which rewrites reorder.
            np.testing.assert_allclose(
                np.hstack(ours(point)), np.append(value, gradient), rtol=1e-6, atol=1e-9
            )
        else:
            assert ours(point)[0] == -np.inf
    assert inside >= 3
    assert describe(prior) == describe(DISTRIBUTIONS[name](*numbers))


def test_a_common_prior_needs_no_python():
    assert not as_fitted(pm.LogNormal.dist(-1, 2)).callbacks


def test_pytensors_rewrites_keep_a_far_tail_finite():
    density = as_fitted(pm.CustomDist.dist(logp=lambda v: pt.log(pt.sigmoid(v)) + pt.log(1 - pt.sigmoid(v))))
    value, gradient = density(np.array([-800.0, 900.0]))
    assert value == -1700 and gradient.tolist() == [1, -1]


def test_pytensor_runs_what_the_machine_gets_wrong(monkeypatch):
    elementwise = Program.elementwise
    monkeypatch.setattr(
        Program,
        "elementwise",
        lambda self, name, *values: elementwise(self, "sinh" if name == "cosh" else name, *values),
    )
    value, gradient = as_fitted(pm.CustomDist.dist(logp=lambda v: -pt.cosh(v)))(point := np.array([0.5, 2]))
    np.testing.assert_allclose([value, *gradient], [-np.cosh(point).sum(), *-np.sinh(point)])


def test_an_integer_matrix_is_a_matrix():
    contrast = np.array([[1, 1], [0, 2]])
    prior = pm.CustomDist.dist(
        np.zeros(2), logp=lambda v, _: -((contrast @ v) ** 2).sum(), signature="(n)->(n)"
    )
    value, gradient = as_fitted(prior)(np.array([1.0, 2.0]))
    assert value == -25 and gradient.tolist() == [-6, -22]


def in_a_model():
    with pm.Model():
        return pm.Normal.dist(pm.Normal("centre"), 1)


def opaque(value):
    return wrap_py([pt.dvector], [pt.dvector])(lambda v: -(v**2))(value)


@pytest.mark.parametrize(
    ("make", "support", "reason"),
    [
        (lambda: pm.Poisson.dist(3), "positive", "is discrete"),
        (lambda: pt.exp(pm.Normal.dist()), "real", "not an expression"),
        (lambda: pm.Normal.dist(pm.Normal.dist(), 1), "real", "depends on another variable"),
        (lambda: pm.Normal.dist(pt.scalar("centre"), 1), "real", "depends on another variable"),
        (lambda: pm.CustomDist.dist(logp=lambda v: v * pm.Normal.dist()), "real", "depends on another"),
        (in_a_model, "real", "depends on another variable"),
        (lambda: pm.CustomDist.dist(random=lambda rng, size: rng.random(size)), "real", "has no density"),
        (lambda: pm.Normal.dist(0, -1), "real", "has no density anywhere"),
        (lambda: pm.CustomDist.dist(logp=opaque), "real", "has no gradient"),
        (lambda: pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None), "positive", "single values"),
        (lambda: pm.HurdleGamma.dist(0.5, 2, 2), "positive", "single values"),
        (lambda: pm.Dirichlet.dist([1, 1]), "positive", "ties its entries"),
        (lambda: pm.ZeroSumNormal.dist(shape=2), "real", "ties its entries"),
        (lambda: pm.Normal.dist(shape=3), "real", "does not broadcast"),
        (lambda: pm.Normal.dist(5, 1), "positive", "allows negative"),
        (lambda: pm.Uniform.dist([-20, 1], [-10, 2]), "positive", "allows negative"),
        (lambda: pm.Uniform.dist(5, 6), "share", "above 1"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused_by_name(make, support, reason):
    prior = make()
    with pytest.raises(bo.InputError, match=f"The prior for noise_sd .*{reason}"):
        require_distribution("noise_sd", prior)
        prepared("noise_sd", prior, (2,), support)
    if reason != "not an expression":  # A fit by maximum likelihood may be saved with it.
        assert describe(prior) == describe(make())


def test_descriptions_give_the_components():
    mixture = pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(-1, 2), pm.Laplace.dist(0, 3)])
    assert describe(mixture) == "mixture([0.3, 0.7], normal(-1, 2), laplace(0, 3))"
    assert describe(pm.Truncated.dist(pm.Gumbel.dist(1, 2), lower=0)) == "truncated(gumbel(1, 2), 0, inf)"


class Square(Op):
    """Calls `action` at each point after the first hundred, which are enough to check a prior."""

    def __init__(self, action):
        self.action, self.calls = action, 0

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        if self.calls > 100:
            self.action()
        outputs[0][0] = inputs[0] ** 2

    def pullback(self, inputs, outputs, cotangents):
        return [2 * inputs[0] * cotangents[0]]


def fail():
    raise LookupError("from the prior")


def interrupter():
    once = threading.Lock()
    return lambda: once.acquire(blocking=False) and os.kill(os.getpid(), signal.SIGINT)


def in_python(action):
    square = Square(action)
    return pm.CustomDist.dist(logp=lambda value: -square(value) / 2)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("error", [LookupError, KeyboardInterrupt])
def test_an_error_or_an_interrupt_ends_a_search(error, cores):
    prior = in_python(fail if error is LookupError else interrupter())
    with pytest.raises(error):
        bo.OUSSM(data(), 1, priors={"mean": prior}).fit_map(cores=cores)


def chains(density, draws):
    settings = {"draws": draws, "tune": 100, "target_accept": 0.8, "cores": 2}
    return run_chains([(density, np.ones(2))] * 3, np.random.default_rng(0), **settings)


@pytest.mark.parametrize("error", [LookupError, KeyboardInterrupt])
def test_an_error_or_an_interrupt_ends_the_chains(error):
    with pytest.raises(error):
        chains(as_fitted(in_python(fail if error is LookupError else interrupter())), 10**5)


def test_an_error_at_a_chains_first_point_is_no_divergence():
    square = Square(fail)
    density = as_fitted(pm.CustomDist.dist(logp=lambda value: -square(value)))
    square.calls = 100
    with pytest.raises(LookupError):
        chains(density, 10)


def test_chains_share_a_prior_that_runs_in_python():
    for positions, statistics in chains(as_fitted(in_python(lambda: None)), 100):
        np.testing.assert_allclose(statistics["lp"], -(positions**2).sum(axis=1) / 2)
        assert len(np.unique(positions[:, 0])) > 50
