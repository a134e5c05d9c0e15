import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

import bayes_oussm as bo
from bayes_oussm.data.observations import as_observations
from bayes_oussm.model.drives import Drives
from bayes_oussm.model.dynamics import FORMS
from bayes_oussm.model.point import Point
from bayes_oussm.readers.events import read_events
from bayes_oussm.results.dynamics import stability
from bayes_oussm.results.dynamics.answers import Dynamics

TREFETHEN = np.array([[-1, 3, 5, 2], [-3, -2, 4, 6], [-5, -4, -2, 1], [-2, -6, -1, 3.0]])
FOLLOWER = np.array([[0.5, 0], [-1.5, 0.3]])
EVENTS = pd.DataFrame({"name": ["drug", "shot"], "start": [10, 30], "end": [15, None], "dose": [2, 1]})


class Known(Dynamics):
    """Dynamics with given parameters, and given draws around them."""

    def __init__(self, theta, loadings=None, *, lasting=False, family="gaussian", draws=None, **given):
        m = len(theta)
        loadings = np.eye(m) if loadings is None else np.array(loadings, float)
        p = len(loadings)
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, p + 1)), columns=[*"abcd"[:p], "heat"])
        data = as_observations(frame.rename_axis("day"), inputs=["heat"])
        self.specification = SimpleNamespace(
            data=data,
            factors=m,
            form=FORMS["paper"]("paper"),
            options=SimpleNamespace(idiosyncratic=False, dynamics="paper"),
            drives=Drives.of(data, read_events(EVENTS.assign(lasting=[lasting, False]), data)),
            families=(family,) * p,
            sampling=SimpleNamespace(gap=1.0, span=49.0),
            subject_number=["slow", "fast"].index,
        )
        fields = {"theta": theta, "loadings": loadings, "diffusion": np.eye(m), "noise_var": np.full(p, 0.1)}
        fields |= {"effects": np.ones((3 + lasting, m)), "speed": [0.5, 2]} | given
        self.best_point = Point(**{name: np.array(x, float) for name, x in fields.items()})
        self.points, self.autocorrelations = self.best_point.at(None), pd.DataFrame({"described": [True] * p})
        self.method = "mle"
        self.draws = draws

    def _widest_usual(self, subject):
        return np.inf  # The data are not from these dynamics.

    def uncertain_points(self, count):
        if self.draws is None:
            return None
        size = len(next(iter(self.draws.values())))
        same = {name: np.stack([x] * size) for name, x in self.best_point.items()}
        return Point(**same | self.draws)


def answers(fit):
    return {
        "stability": fit.stability()["estimate"],
        "shock": fit.response("a", [0, 1, 5])["response"],
        "drug": fit.response("drug", [0, 1, 9])["response"],
        "recovery": fit.recovery("shot").drop(columns="scale"),
    }


def test_the_measures_match_trefethens_example():
    found = Known(-TREFETHEN).stability(lag=0.5)["estimate"]
    assert found["slowest_rate"] == pytest.approx(0.2312, abs=5e-5)
    assert found["reactivity"] == pytest.approx(3)
    assert found["stochastic_invariability"] == pytest.approx(0.0771650894, abs=1e-10)
    assert found["deterministic_invariability"] == pytest.approx(0.160576907276252, rel=1e-11)
    stationary = solve_continuous_lyapunov(TREFETHEN, -np.eye(4))
    carried = expm(0.5 * TREFETHEN) @ stationary @ expm(0.5 * TREFETHEN).T
    assert found["interaction_share"] ** 4 == pytest.approx(
        np.linalg.det(carried) / np.linalg.det(stationary)
    )


@pytest.mark.parametrize("m", [1, 2, 4])
def test_the_searches_find_the_optima_of_a_fine_grid(m):
    rng = np.random.default_rng(m)
    drift = rng.normal(size=(12, m, m)) * np.exp(rng.normal(size=(12, m, m)))
    drift += (stability.slowest_rate(drift) - rng.uniform(0.05, 1, 12))[:, None, None] * np.eye(m)
    sizes, times = stability.amplification(drift)
    worst = stability.deterministic_invariability(drift)
    for k, a in enumerate(drift):

        def optimum(f, grid):
            at = f(grid[:, None, None]).argmin()
            ends = grid[max(at - 1, 0)], grid[at + 1]
            return minimize_scalar(f, bounds=ends, options={"xatol": 1e-11})

        growth = optimum(lambda t, a=a: -np.linalg.norm(expm(a * t), 2, (-2, -1)), np.arange(0, 40, 0.02))
        forced = optimum(
            lambda w, a=a: np.linalg.norm(1j * w * np.eye(m) - a, -2, (-2, -1)), np.arange(0, 30, 0.01)
        )
        assert (sizes[k], times[k]) == pytest.approx((-growth.fun, growth.x), rel=1e-6, abs=1e-6)
        assert worst[k] == pytest.approx(forced.fun, rel=1e-9)
    ordered = [-stability.reactivity(drift), stability.stochastic_invariability(drift), worst]
    assert (np.diff([*ordered, stability.slowest_rate(drift)], axis=0) > -1e-12).all()


def test_the_driver_is_the_source_and_the_follower_the_target():
    fit = Known(FOLLOWER)
    table = fit.interactions()
    assert list(table) == ["effect"]
    assert table["effect"].to_dict() == {("a", "a"): -0.5, ("a", "b"): 1.5, ("b", "a"): 0, ("b", "b"): -0.3}
    later = 7.5 * (np.exp(-0.6) - np.exp(-1))
    assert fit.interactions(lag=2)["effect"]["a", "b"] == pytest.approx(later)
    expected = [[np.exp(-1), later], [0, 0], [1, 0]]
    np.testing.assert_allclose(fit.response("a", [2, -1, 0])["response"], expected, atol=1e-14)


@pytest.mark.parametrize("p", [1, 2, 4])
def test_no_answer_depends_on_the_basis_of_the_factors(p):
    rng = np.random.default_rng(p)
    loadings = rng.normal(size=(p, 2))
    effects = rng.normal(size=(3, 2))
    singular = np.diag([1.0, 0.0])
    change = np.array([[30, 1], [-2, 0.1]])
    one = Known(FOLLOWER, loadings, effects=effects, diffusion=singular)
    other = Known(
        change @ FOLLOWER @ np.linalg.inv(change),
        loadings @ np.linalg.inv(change),
        effects=effects @ change.T,
        diffusion=change @ singular @ change.T,
    )
    for ours, theirs in zip(answers(one).values(), answers(other).values(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    assert one.response("a", 0)["response"][0, 0] == pytest.approx(1)
    if p == 2:
        pd.testing.assert_frame_equal(one.interactions(), other.interactions())


def test_units_and_the_order_of_the_series_change_only_what_they_should():
    loadings = np.array([[1, 0.3], [-0.4, 0.8]])
    fit = Known(FOLLOWER, loadings)
    effects = fit.interactions()["effect"].to_numpy()
    swapped = Known(FOLLOWER, loadings[::-1])
    np.testing.assert_allclose(swapped.interactions()["effect"], effects[::-1])
    pd.testing.assert_frame_equal(swapped.stability(), fit.stability())
    grams = Known(FOLLOWER, loadings * [[1], [1e6]], noise_var=[0.1, 1e11])
    np.testing.assert_allclose(grams.interactions()["effect"], effects * [1, 1e6, 1e-6, 1])
    pd.testing.assert_frame_equal(grams.stability(standardized=True), fit.stability(standardized=True))
    fast = fit.stability(subject="fast", lag=0.5)["estimate"]
    np.testing.assert_allclose(fast, fit.stability()["estimate"] * [2, 2, 1, 0.5, 2, 2, 1], rtol=1e-6)


def test_with_fewer_factors_stability_is_that_on_the_span():
    span = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 2)))[0]
    pd.testing.assert_frame_equal(Known(FOLLOWER, span).stability(), Known(FOLLOWER).stability())


@pytest.mark.parametrize(
    ("loadings", "why", "measures"),
    [
        ([[1, 0]], "2 factors for 1 series", 2),
        ([[1, 0], [0, 1], [1, 1]], "2 factors for 3 series", 7),
        ([[1, 1], [2, 2.0001]], "hardly shows", 2),
        ([[1, 1], [1e-5, 0]], "hardly shows", 2),
    ],
)
def test_interactions_that_the_series_do_not_show_point_to_the_response(loadings, why, measures):
    fit = Known(FOLLOWER, loadings)
    with pytest.raises(bo.InputError, match=f"{why}.*response"):
        fit.interactions()
    assert np.abs(fit.response("a")["response"]).max() < 10
    assert len(fit.stability()) == measures
    assert ("note" in fit.stability().attrs) == (measures == 2)


@pytest.mark.parametrize(("subject", "rate"), [(None, 0.2), ("fast", 0.4)])
def test_one_factor_recovers_as_the_formulas_say(subject, rate):
    fit = Known([[0.2]], [[1], [-0.5]], family="poisson")
    peak = 10 * -np.expm1(-5 * rate)
    table = fit.recovery("drug", share=0.05, subject=subject)
    expected = {
        "peak": [peak, -peak / 2],
        "peak_fold": np.exp([peak, -peak / 2]),
        "peak_time": 5,
        "recovery_time": np.log(20) / rate,
        "time_to_usual": np.log(peak / np.sqrt(2.5)) / rate,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(table[name], value, rtol=2e-4)
    assert table["scale"].tolist() == ["log", "log"]
    pulse = fit.recovery("shot", subject=subject).loc["a"]
    assert pulse[["peak", "peak_time", "time_to_usual"]].tolist() == [1, 0, 0]
    assert fit.recovery("drug", duration=1000, subject=subject)["peak_time"]["a"] == 1000
    np.testing.assert_allclose(fit.equilibrium("drug")["change"], [10, -5])
    np.testing.assert_allclose(fit.equilibrium("heat", dose=0.1)["fold_change"], np.exp([0.5, -0.25]))
    np.testing.assert_allclose(
        fit.response("heat", pd.Timedelta(weeks=99), dose=0.1)["response"], [[0.5, -0.25]]
    )


def test_a_subject_that_varies_more_is_sooner_within_its_usual_variation():
    fit = Known([[0.2]], speed=[1, 1], amplitude=[1, 2])
    plain, wide = (fit.recovery("drug", subject=name).loc["a"] for name in ("slow", "fast"))
    assert plain["peak"] == wide["peak"]
    assert plain["time_to_usual"] - wide["time_to_usual"] == pytest.approx(np.log(2) / 0.2, rel=1e-3)


@pytest.mark.parametrize("theta", [FOLLOWER, [[0.05, 3], [-2, 0.02]], [[4, 0], [-5, 0.05]]])
@pytest.mark.parametrize("name", ["drug", "a"])
def test_a_late_peak_and_the_last_swing_are_found(theta, name):
    fit = Known(theta)
    times = np.arange(0, 100, 0.001)
    table = fit.recovery(name)
    for series, course in fit.response(name, times)["response"].to_pandas().items():
        sizes = course.abs()
        last = times[sizes > 0.1 * sizes.max()][-1] - table.attrs["duration"]
        expected = course[sizes.idxmax()], sizes.idxmax(), max(last, 0)
        found = table.loc[series, ["peak", "peak_time", "recovery_time"]].tolist()
        assert found == pytest.approx(expected, rel=5e-4, abs=2e-3)


@pytest.mark.parametrize(
    ("effect", "peak_time", "comes_back"), [(0.01, 5, True), (0.3, 5, False), (2, np.inf, False)]
)
def test_a_lasting_shift_can_prevent_the_recovery(effect, peak_time, comes_back):
    fit = Known([[0.2]], lasting=True, effects=[[1], [0], [effect], [0]])
    row = fit.recovery("drug").loc["a"]
    assert row["shift"] == fit.equilibrium("drug (lasting)")["change"]["a"] == pytest.approx(10 * effect)
    assert fit.response("drug", 1e4)["response"].item() == pytest.approx(10 * effect)
    assert (row["peak_time"], np.isfinite(row["recovery_time"])) == (peak_time, comes_back)


@pytest.mark.parametrize("transform", [bo.transforms.log, bo.transforms.clr, bo.transforms.log_ratio])
def test_logged_data_have_fold_changes_and_others_do_not(transform):
    fit = Known([[0.2]])
    assert "fold_change" not in fit.response("shot", 0)
    counts = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 9, 5]})
    options = {"reference": "b"} if transform is bo.transforms.log_ratio else {}
    fit.specification.data = transform(counts, **options).select("a")
    assert fit.response("shot", 0)["fold_change"].item() == pytest.approx(np.e)


def test_intervals_come_from_the_stable_draws_and_may_be_unbounded():
    rates = np.r_[-0.1, np.linspace(0.1, 0.5, 101)]
    effects = np.ones((102, 4, 1))
    effects[:, 2, 0] = np.arange(102) > 80
    fit = Known([[0.2]], lasting=True, draws={"theta": rates[:, None, None], "effects": effects})
    assert fit.interactions(level=0.5).iloc[0].tolist() == pytest.approx([-0.2, -0.4, -0.2, 0])
    fit.method = "nuts"
    assert fit.stability(level=0.5).iloc[0, :3].tolist() == pytest.approx([0.3, 0.2, 0.4])
    row = fit.recovery("drug").loc["a"]
    assert row["recovery_time_lower"] < row["recovery_time"] < row["recovery_time_upper"] == np.inf


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.response("drog"), "Did you mean 'drug'"),
        (lambda fit: fit.response("drug", ["2024-01-01"]), "not dates"),
        (lambda fit: fit.response("drug", []), "at least one time"),
        (lambda fit: fit.response("drug", range(10**12)), "limit is 100,000"),
        (lambda fit: fit.response("drug", dose=np.nan), "dose must"),
        (lambda fit: fit.response("shot", duration=2), "has no duration"),
        (lambda fit: fit.recovery("drug", duration=-1), "duration must"),
        (lambda fit: fit.recovery("drug", share=10), "share must"),
        (lambda fit: fit.recovery("heat"), "held for ever"),
        (lambda fit: fit.equilibrium("shot"), "cannot be held"),
        (lambda fit: fit.interactions(lag=0), "lag must"),
        (lambda fit: fit.stability(level=95), "level must"),
    ],
)
def test_a_bad_question_is_refused(ask, message):
    with pytest.raises(bo.InputError, match=message):
        ask(Known(FOLLOWER))


def test_the_methods_load_their_mathematics_only_when_called():
    code = f"import sys, {Dynamics.__module__}; sys.exit('xarray' in sys.modules or 'scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
