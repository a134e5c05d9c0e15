"""The machine against PyTensor's own interpreter. These also fail if the ops that it reads change."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode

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


DTYPES = ("bool", "int8", "uint8", "int16", "int64", "float32", "float64")
SMOOTH = (pt.neg, abs, pt.sqr, pt.reciprocal, pt.sqrt, pt.exp, pt.log1p, pt.sigmoid, pt.softplus, pt.tanh)
STEPS = (pt.sign, pt.floor, pt.isnan, pt.isinf)
PAIRS = (pt.add, pt.sub, pt.mul, pt.true_div, pt.maximum, pt.lt, pt.ge, pt.eq, pt.neq, pt.dot)


def random_graph(x, rng):
    """Twelve random ops on 3 × 3 matrices of every type, of which some depend on `x`."""

    def pick(options):
        return options[rng.integers(len(options))]

    def constant():
        dtype = pick(DTYPES)
        numbers = rng.normal(size=(3, 3)) if "float" in dtype else rng.integers(0, 4, (3, 3))
        return pt.constant(numbers.astype(dtype))

    def signed(a):
        return a.astype("int8") if a.dtype == "bool" else a

    moves = (
        lambda a, b: pick(SMOOTH)(signed(a)),
        lambda a, b: pick(STEPS)(signed(a)),
        lambda a, b: pick(PAIRS)(signed(a), b),
        lambda a, b: pick(PAIRS)(b, signed(a)),
        lambda a, b: signed(a) * np.int8(100) + b,
        lambda a, b: signed(a) ** pick((2, 3, 2.0)),
        lambda a, b: pt.clip(a, 0, 100).astype(pick(DTYPES)),
        lambda a, b: pt.where(~(a > 1) | (b > 0) & (a < 2), a, b),
        lambda a, b: pick((pt.sum, pt.any, pt.all, pt.max))(a, axis=pick((0, 1)), keepdims=True) * signed(b),
        lambda a, b: a.T[rng.integers(3, size=3)],
        lambda a, b: signed(a)[rng.integers(3, size=2)].inc(b[:2].astype(signed(a).dtype)),
        lambda a, b: pt.concatenate([a[:1], b[1:]]),
    )
    nodes = [square(x), x[3:].reshape((3, 3)), constant(), constant()]
    for _ in range(12):
        nodes.append(pick(moves)(pick(nodes), pick([*nodes, constant()])))
    return sum((pt.where(abs(1.0 * node) < 1e6, node, 0) * square(x)).sum() for node in nodes)


@pytest.mark.parametrize(
    "seed", [seed if seed < 4 else pytest.param(seed, marks=pytest.mark.lengthy) for seed in range(60)]
)
def test_a_random_graph_of_any_types_has_pytensors_value_and_gradient(seed):
    x, rng = pt.vector(shape=(12,)), np.random.default_rng(seed)
    value = random_graph(x, rng)
    outputs = [value, pt.grad(value, x)]
    reference = pytensor.function([x], outputs, mode=Mode("py", None))
    # The value apart, since a gradient through the branch that is not taken may be NaN.
    alone, both = lower(x, 12, [value]), lower(x, 12, outputs)
    for point in rng.normal(size=(4, 12)):
        with np.errstate(all="ignore"):
            expected = np.hstack(reference(point))
        found = np.append(alone(point)[0], both(point)[1])
        finite = np.isfinite(expected)
        assert finite[0]
        np.testing.assert_allclose(found[finite], expected[finite], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("m", [1, 2, 7, 24])
def test_decompositions_are_numpys(m):
    x, matrix = pt.vector(shape=(m * m,)), np.random.default_rng(m).normal(size=(m, m))
    given = x.reshape((m, m))
    results = lower(x, m * m, [0.0, pt.linalg.inv(given), *pt.linalg.eigh(given)])(matrix.ravel())[1]
    inverse, values, vectors = np.split(results, [m * m, m * m + m])
    np.testing.assert_allclose(inverse.reshape(m, m), np.linalg.inv(matrix), rtol=1e-9)
    np.testing.assert_allclose(values, np.linalg.eigh(matrix)[0], rtol=1e-9)
    np.testing.assert_allclose(abs(vectors.reshape(m, m)), abs(np.linalg.eigh(matrix)[1]), atol=1e-9)
