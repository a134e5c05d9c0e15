"""The machine against PyTensor's own interpreter. These also fail if the ops that it reads change."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from bayes_oussm.graph.lowering import evaluate, lower
from bayes_oussm.graph.machine import HEAD, PYTHON, WIDTH
from bayes_oussm.graph.ops import KernelLogLikelihood

TABLE = np.random.default_rng(0).normal(size=(7, 3))


def square(x):
    return x[:9].reshape((3, 3))


def filtered(x):
    theta = pt.eye(1) * pt.exp(x[0])
    gaps = pt.stack([np.inf, pt.exp(x[1])])
    arguments = theta, np.eye(1), x[2:5, None], x[5:8] ** 2, TABLE - x[8:11], gaps, np.sign(np.arange(7))
    return KernelLogLikelihood(1)(*arguments)[0]


NATIVE = {
    "unary": lambda x: sum(
        f(x).sum()
        for f in (pt.exp, pt.expm1, pt.softplus, pt.sigmoid, pt.sinh, pt.cosh, abs, lambda u: -(u**3))
    ),
    "positive": lambda x: (pt.log(x**2) + pt.log1p(x**2) / pt.sqrt(x**2) + pt.log1mexp(-(x**2))).sum(),
    "switch": lambda x: pt.where((x > 0) & (x <= 1) | pt.eq(x, 3), x, 1 / x).sum() * pt.any(x > 0),
    "indexing": lambda x: (x[[0, 0, 5]] * x[2:5]).sum() + (x[[1, 1, 2]].inc(x[3]) ** 2).sum(),
    "setting": lambda x: (square(x)[[0, 1], [1, 2]].set(x[10:]).T[0] * pt.diagonal(square(x))).sum(),
    "joining": lambda x: (pt.concatenate([x[:2], [0.0, 1.0, 2.0], x[4:6] ** 2]) ** 2 @ TABLE).sum(),
    "products": lambda x: ((TABLE @ square(x) @ x[9:]) ** 2).sum() + (pt.diag(x[:3]) * square(x)).sum(0)[1],
    "inverse": lambda x: (pt.linalg.inv(square(x)) * TABLE[:3]).sum(),
    "eigh": lambda x: (lambda values, vectors: (vectors * pt.exp(values) @ vectors.T * TABLE[:3]).sum())(
        *pt.linalg.eigh(square(x))
    ),
    "priors": lambda x: (
        pm.logp(pm.StudentT.dist(2, sigma=pt.exp(x[0])), x).sum()
        + pm.logp(pm.Gamma.dist(2, 0.1), x**2).sum()
        + pm.logp(pm.Beta.dist(1, 19), pt.sigmoid(x)).sum()
        + pm.logp(pm.InverseGamma.dist(0.5, 0.5), x**2).sum()
        + pm.logp(pm.HalfNormal.dist(2), x**2).sum()
    ),
    "kernel": filtered,
}
IN_PYTHON = {
    "elementwise": lambda x: pt.erf(x).sum(),
    "matrix": lambda x: pm.logp(pm.MvNormal.dist(x[:3], TABLE.T @ TABLE), x[3:6]),
    "sorting": lambda x: (x[pt.argsort(x)] * np.arange(12)).sum(),
}


@pytest.mark.parametrize("name", [*NATIVE, *IN_PYTHON])
def test_values_and_gradients_are_pytensors(name):
    x = pt.vector(shape=(12,))
    value = (NATIVE | IN_PYTHON)[name](x)
    outputs = [value, pt.grad(value, x)]
    function, points = lower(x, 12, outputs), np.random.default_rng(1).normal(size=(3, 12))
    reference = pytensor.function([x], outputs, mode="FAST_COMPILE")
    for point, height, slope in zip(points, *function(points), strict=True):
        np.testing.assert_allclose(
            np.append(height, slope), np.hstack(reference(point)), rtol=1e-9, atol=1e-12
        )
    operations = function.code[HEAD : HEAD + WIDTH * function.code[0] : WIDTH]
    assert (PYTHON in operations) == (name in IN_PYTHON)


@pytest.mark.parametrize(
    "graph",
    [
        lambda x: pt.log(x[0] - 5),
        lambda x: pt.linalg.inv(0 * pt.exp(square(x)) + x[0]).sum(),
        lambda x: pt.linalg.eigh(pt.log(-square(x)))[0].sum(),
        lambda x: pm.logp(pm.Normal.dist(0, -x[0]), 1.0),
    ],
)
def test_a_failure_is_minus_infinity(graph):
    x = pt.vector(shape=(12,))
    assert lower(x, 12, [graph(x)])(np.ones(12))[0] == -np.inf


def test_constants_are_evaluated():
    np.testing.assert_allclose(evaluate(pt.softplus(pt.as_tensor(TABLE)).T), np.logaddexp(0, TABLE).T)
