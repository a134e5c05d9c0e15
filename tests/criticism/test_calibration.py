from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.criticism.calibration import bands, summarise
from bayes_oussm.criticism.trials import Setting, quantities
from bayes_oussm.model.dynamics.forms import in_basis
from bayes_oussm.model.pymc_model import draw_prior

TIMES = np.cumsum(np.random.default_rng(0).exponential(1.0, 40))
QUICK = {"draws": 200, "tune": 150, "chains": 1, "starts": 2, "missing": 0.1}


@pytest.mark.lengthy
@pytest.mark.parametrize("replicates", [20, 200])
def test_uniform_ranks_of_all_quantities_stay_within_the_bands_as_often_as_claimed(replicates):
    _, lower, upper = bands(replicates, 7, 0.95)
    counts = np.random.default_rng(1).multinomial(replicates, [0.01] * 100, size=(2000, 7))
    ecdf = counts.cumsum(axis=-1)[..., :-1] / replicates
    failed = ((ecdf < lower) | (ecdf > upper)).any(axis=(1, 2)).sum()
    print(failed)
    # The band's own level is estimated from about 100 simulated exceedances.
    assert abs(failed - 100) < 3.5 * np.hypot(stats.binom.std(2000, 0.05), 10)


def test_a_failed_replicate_is_counted_and_fails_the_calibration():
    rows = [{"ranks": {"x": k}, "covered": {"x": True}, "max_rhat": 1.0, "error": None} for k in range(100)]
    assert summarise(pd.DataFrame(rows), 0.95).passed
    result = summarise(pd.DataFrame([*rows, {"error": "It broke."}]), 0.95)
    assert result.table["passed"].all() and not result.passed and len(result.runs) == 101
    assert "1 of 101 replicates failed" in repr(result) and "It broke." in repr(result)
    np.testing.assert_allclose(result.ecdf["ecdf"], result.ecdf["fraction"])


@pytest.mark.lengthy
def test_a_distorted_likelihood_fails():
    with ThreadPoolExecutor(1) as executor:
        result = bo.calibrate(
            TIMES, ["a", "b"], 1, replicates=8, distort=lambda frame: 3 * frame, executor=executor, **QUICK
        )
    assert list(result.ranks) == [
        "rate[1]",
        "noise_var[a]",
        "noise_var[b]",
        "mean[a]",
        "mean[b]",
        "log_likelihood",
    ]
    assert not result.passed and not result.table.loc["log_likelihood", "passed"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": 1.0}, "missing must be"),
        ({"missing": np.zeros((3, 2), bool)}, "shape"),
        ({"priors": "flat"}, "draws from the priors"),
        ({"priors": {"nothing": 1}}, "no prior called"),
        ({"draws": 10}, "99 draws"),
        ({"series": 0}, "series"),
        ({"distort": 3}, "function"),
        ({"subject": "who"}, "takes no 'subject'"),
        ({"family": "poisson", "exposure": "depth"}, "positive number"),
        ({"family": "binomial"}, "numbers of trials"),
        ({"exposure": 10}, "belongs to counts"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.calibrate(TIMES, **options)


def setting(series="ab", factors=1, priors=None, **options):
    return Setting.of(pd.DataFrame(False, TIMES, list(series)), factors, priors or {}, options)


@pytest.mark.lengthy
def test_the_options_parameters_are_ranked_unless_they_are_fixed():
    family = {"a": "student_t", "b": "negative_binomial", "c": "poisson"}
    options = {"family": family, "outliers": True, "fixed": {"mean": {"a": 0}}, "exposure": 20}
    with ThreadPoolExecutor(1) as executor:
        result = bo.calibrate(TIMES, list(family), 1, replicates=2, executor=executor, **options, **QUICK)
    assert result.runs["error"].isna().all()
    assert list(result.ranks) == [
        *("rate[1]", "noise_var[a]", "noise_var[c]", "mean[b]", "mean[c]", "df[a]", "size[b]"),
        *("outlier_probability", "log_likelihood"),
    ]


def test_what_is_ranked_does_not_depend_on_the_basis():
    events = pd.DataFrame({"name": ["drug"], "start": [10.0]})
    chosen = setting(factors=2, dynamics="stable", initial="free", events=events, trend=True)
    model = chosen.model(chosen.layout)
    points, basis = draw_prior(model, 3, np.random.default_rng(0)), np.array([[1.0, 2.0], [-0.5, 3.0]])
    table = quantities(model, points, np.zeros(3))
    assert {"effect[drug, a]", "initial[b]", "interaction[a, b]", "coefficients[trend, a]"} <= set(table)
    moved = quantities(model, in_basis(model, points, basis, np.linalg.inv(basis)), np.zeros(3))
    np.testing.assert_allclose(moved, table, rtol=1e-6)


def test_the_priors_ignore_the_simulated_values():
    chosen = setting(family="poisson", outliers=True, exposure=5)
    one, other = (chosen.model(frame) for frame in (chosen.layout, 7 + 100 * chosen.layout))
    np.testing.assert_equal(vars(one.priors), vars(other.priors))
    np.testing.assert_equal(one.measurement.outlier_signal, other.measurement.outlier_signal)


@pytest.mark.lengthy
def test_data_that_cannot_be_fitted_are_drawn_again():
    rare = {"family": "poisson", "priors": {"series_mean": -7.0}}
    with ThreadPoolExecutor(1) as executor:
        result = bo.calibrate(TIMES, 2, 1, replicates=2, executor=executor, **rare, **QUICK)
        assert result.runs["error"].isna().all() and result.runs["redrawn"].sum() > 0
        assert "drawn again" in repr(result)
        with pytest.raises(bo.InputError, match=r"None of 201 .* constant"):
            bo.calibrate(TIMES, 2, 1, replicates=2, executor=executor, distort=lambda frame: 0 * frame)
