"""Own processes, multipliers by row and windows in a user's own model, against dense algebra."""

import dense
import dense_options
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayes_oussm as bo
from bayes_oussm.model.point import Point

TIMES = np.array([4.0, 0.0, 1.5, 9.0, 6.0, 2.5])
ORDER, VALUES = np.argsort(TIMES), np.random.default_rng(0).normal(size=(6, 2))
POINT = Point(
    theta=np.array([[0.4]]),
    diffusion=np.eye(1),
    loadings=np.array([[1.0], [-0.5]]),
    noise_var=np.array([0.2, 0.3]),
)
pytestmark = [pytest.mark.lengthy, pytest.mark.usefixtures("interpreted")]


def log_density(**options):
    variable = bo.OUStateSpace.dist(POINT.theta, POINT.loadings, POINT.noise_var, 0.0, TIMES, **options)
    assert np.isfinite(pm.draw(variable, random_seed=0)).all()
    return pm.logp(variable, VALUES).eval()


def expected(states, noise_var=POINT.noise_var):
    return dense.log_density(VALUES[ORDER].ravel(), dense_options.observed(states, POINT.loadings, noise_var))


@pytest.mark.parametrize("lags", [None, 6])
def test_own_processes(lags):
    own = {"own_rate": np.array([0.1, 0.9]), "own_sd": np.array([0.7, 0.4])}
    cov = dense_options.stationary_cov(POINT.replace(**own), TIMES[ORDER])
    assert log_density(**own, filter_lags=lags) == pytest.approx(
        dense.log_density(VALUES[ORDER].ravel(), cov)
    )


def test_multipliers_hold_over_the_gap_before_their_row():
    speed, shocks, noise = np.random.default_rng(1).uniform(0.5, 2, (3, 6))
    s, g = (lambda t, x=x: x[ORDER][np.searchsorted(TIMES[ORDER], t - 1e-13)] for x in (speed, shocks))
    states = dense_options.changing_cov(POINT.theta, POINT.diffusion, TIMES[ORDER], s, g)
    found = log_density(changing={"speed": speed, "shocks": shocks, "noise": noise})
    assert found == pytest.approx(expected(states, noise[ORDER, None] ** 2 * POINT.noise_var))


def test_windows_as_widths_and_as_ends():
    widths = np.array([1.0, 2.0, 0.0, 3.0, 0.5, 1.0])
    ends = TIMES - widths / 2, TIMES + widths / 2
    value = expected(dense_options.window_cov(POINT.theta, POINT.diffusion, *(x[ORDER] for x in ends)))
    assert [log_density(window=widths), log_density(window=ends)] == pytest.approx([value] * 2)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 1.0},
        {"changing": {"speed": np.linspace(0.5, 2, 6)}},
        {"own_rate": 0.3, "own_sd": 0.5, "filter_lags": 6},
    ],
)
def test_a_trace_is_smoothed_under_them(options):
    with pm.Model():
        rate = pm.LogNormal("rate")
        bo.OUStateSpace(
            "y", [[rate]], POINT.loadings, 1e-10 * np.r_[1, 1e10], 0.0, TIMES, observed=VALUES, **options
        )
        trace = xr.DataTree.from_dict(
            {
                "posterior": xr.Dataset(
                    {"rate": (("chain", "draw"), [[0.4, 0.5]])}, {"chain": [0], "draw": [0, 1]}
                )
            }
        )
        np.testing.assert_allclose(
            bo.OUStateSpace.smooth(trace)["signal_mean"][:, 0], VALUES[:, 0], atol=1e-6
        )
        assert np.isfinite(bo.OUStateSpace.compute_log_likelihood(trace)["log_likelihood"]["y"]).all()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"own_rate": 0.3}, "go together"),
        ({"own_rate": 0.3, "own_sd": 1, "filter_lags": 2, "window": 1}, "window"),
        ({"window": [1, 1, -1, 1, 1, 1]}, "row 2"),
        ({"changing": {"speed": np.zeros(6)}}, "positive"),
        ({"changing": {"pace": np.ones(6)}}, "speed"),
    ],
)
def test_what_cannot_serve_is_named(options, named):
    with pytest.raises(bo.InputError, match=named):
        log_density(**options)
