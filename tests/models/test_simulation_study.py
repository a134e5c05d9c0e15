import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_oussm as bo
from models import outputs
from models import simulation_study as study


def test_the_scenarios_are_the_papers_ninety():
    assert len(study.THETAS) * len(study.LOADINGS) == 90
    for theta in study.THETAS.values():
        params = bo.Parameters(theta=theta, loadings=[[1, 1]], noise_var=1, mean=0)
        np.testing.assert_allclose(params.canonical().theta, theta, atol=1e-12)
    complex_roots = [number for number, theta in study.THETAS.items() if np.linalg.eigvals(theta).imag.any()]
    assert complex_roots == list(range(5, 13))


@pytest.mark.parametrize("coupling", [0.45, -0.45])
def test_the_error_is_the_least_over_all_rotations_and_reflections(coupling):
    theta, estimate = np.array(study.THETAS[2]), np.array([[0.9, coupling], [-coupling, 0.3]])
    bases = [
        np.array([[np.cos(angle), np.sin(angle)], [-sign * np.sin(angle), sign * np.cos(angle)]])
        for angle in np.linspace(0, np.pi, 181)
        for sign in (1, -1)
    ]
    least = min(np.linalg.norm(basis @ expm(-estimate) @ basis.T - expm(-theta)) for basis in bases)
    assert study.relative_error(estimate, theta) == pytest.approx(least / np.linalg.norm(expm(-theta)))


def test_a_slow_scenario_is_recovered():
    theta = study.THETAS[1]
    result = study.replicate(theta, study.LOADINGS[2, "orthogonal"], (1, 2), seed=0)
    assert study.relative_error(result["estimate"], theta) < 0.06
    assert result["log_likelihood"][1] > result["at_truth"] > result["log_likelihood"][0]


def test_the_summary_counts_choices_failures_and_missed_maxima():
    theta = np.array(study.THETAS[1])
    fitted = {"estimate": theta + 0.1 * np.eye(2), "log_likelihood": [-9, -5, -4], "bic": [1, 2, 3]}
    rows = [
        fitted | {"aic": [3, 1, 2], "at_truth": -6},
        fitted | {"aic": [3, 2, 1], "at_truth": -4},
        {"error": "ValueError"},
    ]
    names = ["replicate", *study.SCENARIO]
    index = pd.MultiIndex.from_tuples([(k, 1, 2, "orthogonal") for k in range(3)], names=names)
    row = study.summarise(pd.DataFrame(rows, index=index)).iloc[0]
    assert row[["replicates", "failed", "below_truth"]].tolist() == [2, 1, 1]
    assert row[["aic_1", "aic_2", "aic_3", "bic_1"]].tolist() == [0, 0.5, 0.5, 1]
    assert row["log_error"] == pytest.approx(np.log(1 - np.exp(-0.1)))


def test_the_committed_claims_follow_from_the_committed_summary():
    summary = pd.read_csv(outputs.RESULTS / "simulation.csv", index_col=study.SCENARIO)
    claims = pd.read_csv(outputs.RESULTS / "simulation_claims.csv", index_col="kind")
    assert len(summary) == 90
    assert summary["replicates"].min() == 100
    pd.testing.assert_frame_equal(study.claims(summary), claims, atol=1e-3, rtol=1e-3)
