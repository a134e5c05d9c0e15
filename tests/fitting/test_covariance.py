import numpy as np
import pytest

import bayes_oussm as bo
from bayes_oussm.fitting import covariance, optimum
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace

TRUTH = bo.Parameters([[0.3]], [[0.8], [0.5]], 0.1, 0.0)


def cohort(subjects, rows=12):
    frame = bo.simulate(TRUTH, range(subjects * rows), seed=1, series=["a", "b"])
    dose = np.random.default_rng(0).normal(1.0, 1.0, len(frame))
    return frame.assign(dose=dose, who=np.repeat(range(subjects), rows).astype(str))


def both_ways(model, monkeypatch):
    dense = model.fit_mle(starts=2, cores=1)
    monkeypatch.setattr(covariance, "DENSE", 0)
    blocked = model.fit_mle(starts=2, cores=1)
    assert dense.standard_errors and dense.standard_errors.keys() == blocked.standard_errors.keys()
    for name, errors in dense.standard_errors.items():
        np.testing.assert_allclose(blocked.standard_errors[name], errors, rtol=1e-4, atol=1e-9)
    return blocked


def test_eliminating_the_subjects_gives_the_dense_errors_and_draws(monkeypatch):
    frame = cohort(6)
    frame.loc[frame["who"] == "2", "b"] = np.nan
    fit = both_ways(bo.OUSSM(frame, 1, subject="who", covariates=["dose"]), monkeypatch)
    assert np.isnan(fit.standard_errors["mean"]).sum() == 1

    space, count = LikelihoodSpace(fit.specification), 100_000
    x = space.encode(fit.best_point)
    draws = optimum.curvature(space, x).draws(count, np.random.default_rng(0))
    monkeypatch.undo()
    root = optimum.curvature(space, x).shared
    expected = root.T @ root
    error = np.sqrt((np.outer(*2 * [expected.diagonal()]) + expected**2) / count)
    assert (np.abs(draws.T @ draws / count - expected) <= 5 * error).all()


@pytest.mark.lengthy
def test_it_does_so_with_a_rotation_and_with_a_mean_at_infinity(monkeypatch):
    truth = bo.Parameters([[0.8, 0.2], [-0.2, 0.2]], [[0.8, 0.1], [0.1, 0.4], [0.5, -0.3]], 0.1, 2.0)
    signal = bo.simulate(truth, range(400), seed=1, series=["a", "b", "c"])
    frame = signal.assign(a=np.random.default_rng(0).poisson(np.exp(signal["a"])))
    frame = frame.assign(who=np.repeat(range(4), 100).astype(str))
    frame.loc[frame["who"] == "1", "a"] = 0
    fit = both_ways(bo.OUSSM(frame, 2, subject="who", family={"a": "poisson"}), monkeypatch)
    assert np.isnan(fit.standard_errors["mean"]).sum() == 1


def test_more_subjects_take_no_more_gradients(monkeypatch):
    def counting(*arguments):
        calls[-1] += 1
        return products(*arguments)

    calls, products = [], covariance.hessian_products
    monkeypatch.setattr(covariance, "hessian_products", counting)
    for subjects in (310, 620):
        calls.append(0)
        model = bo.OUSSM(cohort(subjects).drop(columns="dose"), 1, subject="who")
        assert model.fit_mle(starts=1, cores=1).standard_errors
    assert calls == [7, 7]  # Θ, two loadings, two noises, and the two means of all subjects at once
