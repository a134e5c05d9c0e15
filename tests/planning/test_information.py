from types import SimpleNamespace

import dense
import numpy as np
import pytest
from scipy import optimize

import bayes_oussm as bo
from bayes_oussm.planning import information as module
from bayes_oussm.planning.information import information
from bayes_oussm.planning.precision import Pilot, bounded
from bayes_oussm.results.known_parameters import as_point

TIMES = np.cumsum(np.random.default_rng(0).exponential(1.0, 25))
Z = [[1.0, 0.3], [-0.4, 0.8]]
CASES = {
    "one factor": bo.Parameters([[0.4]], [[1.0], [0.5], [-2.0]], [0.2, 0.1, 1.0], 0),
    "real": bo.Parameters([[1.0, 0.2], [-0.2, 0.1]], Z, [0.1, 0.3], 0),
    "complex": bo.Parameters([[0.5, 1.2], [-1.2, 0.2]], Z, [0.1, 0.3], 0),
    "nearly defective": bo.Parameters([[1.0, 0.3999], [-0.3999, 0.2]], Z, [0.1, 0.3], 0),
    "no noise": bo.Parameters([[1.0, 0.2], [-0.2, 0.1]], Z, 0.0, 0),
    "more factors than series": bo.Parameters([[0.5, 1.2], [-1.2, 0.2]], Z[:1], 0.05, 0),
    "three factors": bo.Parameters(
        [[2.0, 0.3, 0.1], [-0.3, 0.5, 0.9], [-0.1, -0.9, 0.2]], [[1, 0.5, 0.2], [0.3, -1, 0.6]], [0.0, 0.1], 0
    ),
}


def pilot_of(params):
    return Pilot.of(as_point(params).at(None))


def errors_of(params, times=TIMES):
    return pilot_of(params).errors(np.asarray(times, float)[None]).rate[0, 0]


def derivatives(function, x, step):
    def central(h):
        return np.array([(function(x + e) - function(x - e)) / (2 * h) for e in h * np.eye(len(x))])

    return (4 * central(step) - central(2 * step)) / 3


def dense_information(unpack, x, times):
    def covariance(x):
        return dense.data_cov(unpack(x), times)

    relative = np.linalg.solve(covariance(x), derivatives(covariance, x, 1e-4))
    return 0.5 * np.einsum("iab,jba->ij", relative, relative)


@pytest.mark.parametrize("name", [*CASES, "defective", "replicates and a huge gap"])
def test_information_matches_dense_algebra(name):
    params = bo.Parameters([[0.6, 1], [0, 0.6]], Z, 0.1, 0) if name == "defective" else CASES.get(name)
    times = TIMES[:12] if params else np.array([0, 0, 1e-6, 1, 1, 2.5, 1e4, 1e4 + 1])
    processes = pilot_of(params or CASES["complex"]).processes
    _, p, m = processes.loadings.shape

    def unpack(x):
        theta, loadings = x[: m * m].reshape(m, m), x[m * m : -p].reshape(p, m)
        return SimpleNamespace(theta=theta, diffusion=theta + theta.T, loadings=loadings, noise_var=x[-p:])

    expected = dense_information(unpack, np.concatenate([field.ravel() for field in processes]), times)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(information(processes, times[None])[0, 0] / scale, expected / scale, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_errors_match_the_inverse_information_in_the_papers_constrained_form(name):
    params = CASES[name]
    p, m = params.loadings.shape
    upper = np.triu_indices(m)

    def unpack(x):
        theta = np.zeros((m, m))
        theta[upper] = x[: len(upper[0])]
        loadings = x[len(upper[0]) : -p].reshape(p, m)
        return SimpleNamespace(
            theta=theta - np.triu(theta, 1).T, diffusion=np.eye(m), loadings=loadings, noise_var=x[-p:]
        )

    def log_rates(x):
        return np.log(np.sort(np.linalg.eigvals(unpack(x).theta).real)[::-1])

    x = np.concatenate([params.theta[upper], params.loadings.ravel(), params.noise_var])
    gradient = derivatives(log_rates, x, 1e-7)
    matrix = dense_information(unpack, x, TIMES)
    # With more factors than series, even this form has a direction that leaves the data's distribution alone.
    assert np.linalg.matrix_rank(matrix, rtol=1e-11) == len(x) - (m > p)
    variance = gradient.T @ np.linalg.pinv(matrix, rtol=1e-11) @ gradient
    covariance, lost = pilot_of(params).covariance(TIMES[None])
    assert not lost[..., :m].any()
    np.testing.assert_allclose(np.diag(covariance[0, 0])[:m], np.diag(variance), rtol=2e-5)


@pytest.mark.parametrize(
    ("distances", "rtol"), [((0, 9), 0.04), ((0.7, 9), 0.04), ((9, 9), 0.04), ((0, 0), 0.1)]
)
def test_variances_near_zero_narrow_the_spread_as_constrained_estimates_do(distances, rtol):
    """Exact with one bound in reach, where 0.04 is about four Monte Carlo errors; approximate with two."""
    keep = [0, 1, 4, 5]
    covariance = pilot_of(CASES["real"]).covariance(TIMES[None])[0][0, 0][np.ix_(keep, keep)]
    block, truth = covariance[2:, 2:], np.array(distances) * np.sqrt(np.diag(covariance)[2:])
    free = np.random.default_rng(0).multivariate_normal([0, 0, *truth], covariance, 10_000)
    whiten = np.linalg.inv(np.linalg.cholesky(block))
    stopped = np.array([optimize.nnls(whiten, whiten @ noise)[0] for noise in free[:, 2:]])
    rates = free[:, :2] + (stopped - free[:, 2:]) @ np.linalg.solve(block, covariance[2:, :2])
    np.testing.assert_allclose(np.sqrt(np.diag(bounded(covariance, truth))[:2]), rates.std(axis=0), rtol=rtol)


def test_errors_do_not_depend_on_the_basis_or_the_units():
    params, basis = CASES["three factors"], np.random.default_rng(1).normal(size=(3, 3))
    inverse, units, speed = np.linalg.inv(basis), np.array([1e-5, 1e4]), 86400.0
    other = bo.Parameters(
        basis @ params.theta @ inverse / speed,
        units[:, None] * params.loadings @ inverse,
        units**2 * params.noise_var,
        7.0,
        basis @ basis.T / speed,
    )
    np.testing.assert_allclose(errors_of(other, TIMES * speed), errors_of(params), rtol=1e-7)


def test_thousands_of_samples_reach_the_error_of_an_arma_process():
    rate, noise, n = 0.3, 0.5, 3000
    phi = np.exp(-rate)
    lag_0 = (1 - phi**2) / (2 * rate) + noise * (1 + phi**2)
    root = np.roots([phi * noise, -lag_0, phi * noise]).min()
    variance = (1 - phi**2) * (1 - phi * root) ** 2 / (phi - root) ** 2 / n
    (error,) = errors_of(bo.Parameters([[rate]], [[1.0]], noise, 0), np.arange(n))
    assert error == pytest.approx(np.sqrt(variance) / phi / rate, rel=2e-3)


def test_batches_give_what_single_runs_give(monkeypatch):
    stack = [as_point(CASES[name]) for name in ("real", "complex", "no noise")]
    processes, times = Pilot.of(stack[0].stack(stack)).processes, np.stack([TIMES, TIMES**2])
    together = information(processes, times)
    monkeypatch.setattr(module, "BATCH_BYTES", 1)
    np.testing.assert_allclose(information(processes, times), together, rtol=1e-9, atol=1e-9)


def test_a_factor_that_no_series_sees_has_an_infinite_error():
    errors = errors_of(bo.Parameters(np.diag([1.0, 0.2]), [[0, 1.0], [0, 0.5]], 0.1, 0))
    assert np.isinf(errors[0]) and np.isfinite(errors[1])


@pytest.mark.parametrize("times", [[0, 1], np.arange(50) * 1e3, np.zeros(10)])
def test_times_that_cannot_identify_a_rate_give_an_infinite_error(times):
    assert np.isinf(errors_of(bo.Parameters([[0.5]], [[1.0]], 0.1, 0), times)).all()


@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_only_coinciding_eigenvalues_lose_their_errors(coupling):
    theta = [[0.6, coupling, 0], [0, 0.6, 0], [0, 0, 0.1]]
    assert np.isinf(errors_of(bo.Parameters(theta, np.eye(3), 0.1, 0))).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("loadings", "times"), [([[1.0]], [0, 1, 1, 2]), ([[1.0], [0.7]], TIMES), ([[0.0]], TIMES)]
)
def test_values_without_variance_are_refused(loadings, times):
    with pytest.raises(bo.InputError, match="no variance"):
        errors_of(bo.Parameters([[0.5]], loadings, 0.0, 0), times)
