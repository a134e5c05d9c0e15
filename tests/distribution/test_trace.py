"""What a user's own PyMC model gets from its trace, against dense algebra."""

from dataclasses import replace

import arviz as az
import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from cases import random_params

import bayes_oussm as bo

PARAMS = random_params(np.random.default_rng(3), 2, 2, "complex")
SCALES = np.array([[0.5, 1.0, 2.0]])
TIMES = np.array([4.0, 0.0, 1.5, 2.0, 7.0, 5.5, 3.0])
VALUES = bo.simulate(PARAMS, TIMES, seed=0).to_numpy(copy=True)
VALUES[2], VALUES[4, 0] = np.nan, np.nan
ORDER = np.argsort(TIMES)


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def own_model(*, times=TIMES, values=VALUES, slope=0.0, **options):
    with pm.Model(coords={"sample": list("abcdefg"), "taxon": ["x", "y"]}) as model:
        scale = pm.LogNormal("scale")
        mean = PARAMS.mean + slope * scale * TIMES[:, None]
        given = scale * PARAMS.theta, PARAMS.loadings, PARAMS.noise_var, mean, times, PARAMS.diffusion
        bo.OUStateSpace("y", *given, observed=values, dims=("sample", "taxon"), **options)
    return model


def trace(scales=SCALES):
    return az.from_dict({"posterior": {"scale": scales}})


def at(scale):
    return replace(PARAMS, theta=scale * PARAMS.theta)


def signals(times, scale, values=VALUES, speed=1.0):
    """The dense mean and variance of the signal at `times`, less its own mean."""
    every = np.append(TIMES, times)
    order, blank = np.argsort(every), np.full((len(times), 2), np.nan)
    mean, cov = dense.smooth(at(scale), speed * every[order], np.vstack([values, blank])[order])
    new = np.argsort(order)[len(TIMES) :]
    z = PARAMS.loadings
    return mean[new] @ z.T, np.einsum("ia,tab,ib->ti", z, cov[new, :, new], z)


def test_the_terms_are_the_dense_ones_in_the_variables_own_order():
    idata = trace()
    with own_model():
        terms = bo.OUStateSpace.compute_log_likelihood(idata)["log_likelihood"]["y"]
    assert terms["sample_observed"].to_numpy().tolist() == list("abdefg")
    for found, scale in zip(terms[0], SCALES[0], strict=True):
        expected = dense.leave_one_out(at(scale), TIMES[ORDER], VALUES[ORDER])[np.argsort(ORDER)]
        np.testing.assert_allclose(found, np.delete(expected, 2), rtol=1e-9)


def test_arviz_then_tells_a_right_model_from_a_wrong_one():
    data, traces = bo.simulate(bo.Parameters([[0.2]], [[1.0]], 0.05, 0.0), range(150), seed=0), {}
    for name, centre in {"right": 0.2, "wrong": 3.0}.items():
        with pm.Model():
            bo.OUStateSpace("y", [[pm.LogNormal("scale")]], [[1.0]], 0.05, 0.0, data.index, observed=data)
            draws = centre * np.random.default_rng(0).lognormal(0, 0.05, (2, 100))
            traces[name] = bo.OUStateSpace.compute_log_likelihood(trace(draws))
    assert az.loo(traces["right"]).n_data_points == 150
    assert az.compare(traces).loc["right", "weight"] > 0.9


def test_smoothing_and_forecasts_mix_the_dense_ones():
    times, model = [9.0, 2.5, -1.0], own_model()
    found = bo.OUStateSpace.smooth(trace(), times, model=model)
    means, variances = np.transpose([signals(times, scale) for scale in SCALES[0]], (1, 0, 2, 3))
    np.testing.assert_allclose(found["signal_mean"], PARAMS.mean + means.mean(axis=0), rtol=1e-9)
    np.testing.assert_allclose(found["signal_sd"] ** 2, variances.mean(axis=0) + means.var(axis=0), rtol=1e-9)
    np.testing.assert_allclose(found["observation_sd"] ** 2, found["signal_sd"] ** 2 + PARAMS.noise_var)
    own, again = (bo.OUStateSpace.smooth(trace(), asked, model=model) for asked in (None, TIMES))
    assert (own["time"].to_numpy().tolist(), own["series"].to_numpy().tolist()) == (
        list("abcdefg"),
        ["x", "y"],
    )
    np.testing.assert_allclose(own["signal_mean"], again["signal_mean"].to_numpy(), rtol=1e-9)


def test_a_mean_that_varies_is_an_expression_at_the_new_times():
    model, idata = own_model(slope=0.3), trace(np.array([[2.0]]))
    with pytest.raises(bo.InputError, match="mean differs between rows"):
        bo.OUStateSpace.smooth(idata, [9.0], model=model)
    found = bo.OUStateSpace.smooth(idata, [9.0], model=model, mean=PARAMS.mean + 0.3 * model["scale"] * 9.0)
    expected = signals([9.0], 2.0, VALUES - 0.6 * TIMES[:, None])[0] + PARAMS.mean + 5.4
    np.testing.assert_allclose(found["signal_mean"], expected, rtol=1e-9)


def test_each_subject_is_forecast_on_its_own_clock_and_by_date():
    start, who = pd.Timestamp("2024-03-01"), np.array(list("qpqpqpq"))
    model = own_model(times=start + pd.to_timedelta(TIMES, "D"), subject=who, speed=[1.0, 3.0])
    found = bo.OUStateSpace.smooth(trace(np.ones((1, 1))), [start + pd.Timedelta(days=8)], model=model)
    assert found["subject"].to_numpy().tolist() == ["q", "p"]
    for row, (name, speed) in enumerate({"q": 1.0, "p": 3.0}.items()):
        own = np.where((who == name)[:, None], VALUES, np.nan)
        np.testing.assert_allclose(
            found["signal_mean"][row], signals([8.0], 1.0, own, speed)[0][0] + PARAMS.mean
        )
    with pytest.raises(bo.InputError, match="list of dates"):
        bo.OUStateSpace.smooth(trace(), [8.0], model=model)


def test_counts_are_forecast_for_their_exposure():
    counts = np.round(np.exp(VALUES.clip(-2, 2)) * 10)
    model = own_model(values=counts, family="poisson", exposure=np.arange(7.0) + 7)
    usual, double = (
        bo.OUStateSpace.smooth(trace(), [8.0], model=model, exposure=exposure) for exposure in (None, 20)
    )
    np.testing.assert_allclose(double["signal_mean"], usual["signal_mean"])
    np.testing.assert_allclose(double["observation_mean"], 2 * usual["observation_mean"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"idata": az.from_dict({"posterior": {"other": SCALES}})}, "posterior lacks 'scale'"),
        ({"idata": {}}, "group `posterior`"),
        ({"model": None}, "give model="),
        ({"model": pm.Model()}, "no OUStateSpace"),
        ({"var_name": "z"}, "var_name must name .*'y'"),
        ({"mean": 0.0}, "mean is for new times"),
        ({"times": [1.0], "mean": np.ones(5)}, "mean has shape"),
        ({"times": [1.0], "exposure": 3}, "for a variable that has one"),
        ({"times": [np.nan]}, "finite"),
    ],
)
def test_what_cannot_be_answered_is_named(change, message):
    with pytest.raises(bo.InputError, match=message):
        bo.OUStateSpace.smooth(**{"idata": trace(), "model": own_model()} | change)
