"""The options against the values that other software and exact filters give on published data."""

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo


@pytest.fixture(scope="module")
def table(shared):
    return lambda name, time: pd.read_csv(shared / "published" / f"{name}.csv", index_col=time)


def rate_of(fit):
    return fit.rates().loc[1, ["rate", "rate_se"]]


@pytest.mark.lengthy
def test_polio(table):
    frame = table("polio", "t")
    terms = list(frame.columns[1:])
    fit = bo.OUSSM(frame, 1, family="poisson", covariates=terms, fixed={"noise_sd": 0}).fit_mle(starts=4)
    assert rate_of(fit)["rate"] == pytest.approx(0.4147, rel=0.08)
    assert fit.log_likelihood == pytest.approx(-248.254, abs=0.1)
    exact, found = [-3.746, 0.1614, -0.4803, 0.4137, -0.0108], fit.idata["estimate"]["coefficients"][:, 0]
    assert (abs(found - exact) < 0.1 * fit.standard_errors["coefficients"][:, 0]).all()
    assert fit.model.n_parameters == 8
    assert abs(fit.approximation["error"]) < 0.3


@pytest.mark.lengthy
def test_the_cloud_ceiling(table):
    fit = bo.OUSSM(table("cloud_ceiling", "t"), 1, censored={"y": "cc"}).fit_mle(starts=2)
    assert rate_of(fit)["rate"] == pytest.approx(0.0896, rel=0.08)
    assert np.sqrt(fit.params.noise_var[0]) == pytest.approx(0.461, rel=0.08)


@pytest.mark.lengthy
def test_davids_second_subject(table):
    frame = table("david2014", "day").query("subject == 'B' and day < 150 and depth >= 1000")
    reads, depth = frame["Faecalibacterium"], frame["depth"]
    counts = frame[["Faecalibacterium", "depth"]]
    fit = bo.OUSSM(counts, 1, family="negative_binomial", exposure="depth").fit_mle(starts=8)
    assert rate_of(fit)["rate"] == pytest.approx(0.0671, rel=0.08)
    assert fit.idata["estimate"]["size"].item() == pytest.approx(2.42, rel=0.08)

    logits = np.log((reads + 0.5) / (depth - reads + 0.5)).to_frame("logit")
    assert bo.OUSSM(logits, 1).fit_mle(starts=8).log_likelihood == pytest.approx(-171.377, abs=1e-3)
    # A grid filter's maximum is -144.600, at a rate of 0.2168. Laplace's approximation stops at 0.145.
    fit = bo.OUSSM(logits, 1, family="student_t", fixed={"df": 4}).fit_mle(starts=8)
    assert rate_of(fit)["rate"] == pytest.approx(0.2168, rel=0.08)
    assert fit.log_likelihood == pytest.approx(-144.600, abs=0.3)


@pytest.mark.lengthy
@pytest.mark.parametrize(("vessels", "theirs"), [([1], 0.0847), ([1, 2, 3, 4], 0.1646)])
def test_the_artificial_guts(table, vessels, theirs):
    frame = table("mallard_family", "hour").query("vessel in @vessels")[["Rikenellaceae", "depth", "vessel"]]
    options = {"exposure": "depth", "subject": "vessel", "means": "shared", "time_unit": "day"}
    rate, se = rate_of(bo.OUSSM(frame, 1, family="negative_binomial", **options).fit_mle(starts=8))
    assert abs(rate - theirs) < se / 2


def test_the_mares_reach_nlmes_maximum(table):
    model = bo.OUSSM(table("nlme_ovary", "Time"), 1, subject="Mare", means="pooled", period=1)
    fit = model.fit_mle(starts=8)
    assert fit.log_likelihood == pytest.approx(-774.38635, abs=0.01)
    assert rate_of(fit)["rate"] == pytest.approx(4.760, rel=0.01)
    assert fit.idata["estimate"]["mean_sd"].item() == pytest.approx(2.376, rel=0.01)


PANEL = {"subject": "id", "means": "shared", "dynamics": "stable", "initial": "free"}


@pytest.mark.lengthy
def test_ctsems_panel(table):
    frame = table("ctsem_AnomAuth", "time").drop(columns="wave")
    fit = bo.OUSSM(frame, 2, fixed={"noise_sd": 0}, **PANEL).fit_mle(starts=2)
    assert -2 * fit.log_likelihood == pytest.approx(23415.929, abs=0.01)
    effects = fit.interactions().reset_index().pivot(index="target", columns="source", values="effect")
    np.testing.assert_allclose(effects, [[-0.4473, 0.2325], [0.0433, -0.1175]], atol=0.002)


@pytest.mark.lengthy
def test_ctsems_oscillator(table):
    frame = table("ctsem_Oscillating", "time").drop(columns="wave")
    fit = bo.OUSSM(frame, 2, fixed={"noise_sd": 0, "mean": 0}, **PANEL).fit_mle(starts=8)
    assert -2 * fit.log_likelihood < -3461.936 + 1e-3
    assert fit.rates()["frequency"][1] == pytest.approx(6.276, rel=0.01)


@pytest.mark.slow
def test_ctsems_pulse_and_drift(table):
    """Its subjects start away from equilibrium, and its pulses come before the sample at their time."""
    frame = table("ctsem_ctstantestdat", "time")
    dosed = frame.query("TD1 > 0")
    events = pd.DataFrame({"name": "pulse", "start": dosed.index - 1e-6, "subject": dosed["id"].to_numpy()})
    model = bo.OUSSM(frame[["id", "Y1", "Y2"]], 2, events=events, **PANEL | {"means": "pooled"})
    post = model.sample(seed=1, progress=False, leave_one_out=False)
    drift, pulse = post.interactions(), post.response("pulse", [0])
    assert drift["effect_lower"].lt(truth := [-0.3, 0.2, 0, -0.2]).all()
    assert drift["effect_upper"].gt(truth).all()
    assert ((pulse["response_lower"] < [1, -1]) & (pulse["response_upper"] > [1, -1])).all()
