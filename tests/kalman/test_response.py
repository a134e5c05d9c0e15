import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

from bayes_oussm.data.observations import as_observations
from bayes_oussm.kalman.response import respond, responder_adjoint
from bayes_oussm.model.drives import Drives
from bayes_oussm.readers.events import read_events

THETAS = {
    "complex": [[0.3, 2.0], [-1.5, 0.1]],
    "defective": [[0.4, 0.0], [-1.5, 0.4]],
    "slow": [[1e-6, 0.0], [-3e-7, 2e-6]],
    "slow and fast": [[1e-6, 0.0], [-1.0, 30.0]],
}
EVENTS = pd.DataFrame(
    [
        ("drug", -2.0, 1.5, 2.0, None),  # from before the first sample
        ("drug", 1.0, 4.25, 0.3, None),  # overlaps the first, and starts at a sample
        ("diet", 3.1, 3.4, 1.0, "b"),  # within a gap
        ("diet", 6.0, 99.0, -1.0, "a"),  # past the last sample
        ("shot", 4.0, None, 1.5, None),  # at a sample's time
        ("shot", -0.5, None, 1.0, "b"),
    ],
    columns=["name", "start", "end", "dose", "subject"],
).assign(lasting=lambda x: x["start"] == 4)
TIMES = np.array([0, 1, 2.5, 4, 4, 4.1, 7, 15, 0.5, 3, 4, 5, 9])
WHO = np.array(list("aaaaaaaabbbbb"))
HEAT = np.random.default_rng(0).normal(10, 2, len(TIMES))
EFFECTS = np.random.default_rng(1).normal(size=(5, 2))


@pytest.fixture(scope="module")
def line():
    frame = pd.DataFrame({"y": np.sin(TIMES), "who": WHO, "heat": HEAT}, index=TIMES)
    data = as_observations(frame, subject="who", inputs=["heat"])
    drives = Drives.of(data, read_events(EVENTS, data))
    assert drives.names == ("drug", "diet", "shot", "shot (lasting)", "heat")
    return drives.timeline(TIMES, (WHO == "b").astype(int), HEAT[:, None], apart=True)


def integrated(theta, row):
    """The state at a row, as the sum of each push's integral against exp(-Θ (t - s))."""
    now, who = TIMES[row], WHO[row]

    def course(start, end, effect):
        if start >= min(end, now):
            return 0
        return quad_vec(lambda s: expm(-theta * (now - s)) @ effect, start, min(end, now), epsabs=1e-13)[0]

    state = course(4, np.inf, 1.5 * EFFECTS[3]) + np.zeros(2)
    for event in EVENTS[EVENTS["subject"].isna() | (EVENTS["subject"] == who)].itertuples():
        effect = event.dose * EFFECTS[["drug", "diet", "shot"].index(event.name)]
        if pd.notna(event.end):
            state += course(event.start, event.end, effect)
        elif event.start < now:
            state += expm(-theta * (now - event.start)) @ effect
    for earlier in np.flatnonzero(who == WHO[:row]):
        state += course(TIMES[earlier], TIMES[earlier + 1], (HEAT[earlier] - HEAT.mean()) * EFFECTS[4])
    return state


@pytest.mark.parametrize("kind", THETAS)
def test_the_response_is_the_integral_and_a_sample_comes_before_a_pulse(line, kind):
    theta = np.array(THETAS[kind])
    states = respond(theta, line.held @ EFFECTS, line.pulses @ EFFECTS, *line.schedule[:2])
    expected = [integrated(theta, row) for row in range(len(TIMES))]
    np.testing.assert_allclose(states[line.rows], expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("kind", THETAS)
def test_the_adjoint_matches_finite_differences(line, kind):
    rng = np.random.default_rng(2)
    gaps, gap_index = line.schedule[:2]
    given = [np.array(THETAS[kind]), line.held @ EFFECTS, line.pulses @ EFFECTS, gaps]
    weights = rng.normal(size=given[1].shape)
    states = respond(*given, gap_index)
    gradients = responder_adjoint(2)(given[0], given[1], states, weights, gaps, gap_index)
    for k, gradient in enumerate(gradients):
        for _ in range(4):
            direction = rng.normal(size=gradient.shape)
            up, down = (
                (weights * respond(*given[:k], given[k] + h * direction, *given[k + 1 :], gap_index)).sum()
                for h in (1e-6, -1e-6)
            )
            assert (gradient * direction).sum() == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("rate", [0, 1e-12, 1e-6, 1, 1e9])
def test_every_rate_and_gap_keeps_its_digits(rate):
    for gap in (1e-9, 1.0, 1e7):
        states = respond(rate * np.eye(2), np.ones((2, 2)), np.zeros((2, 2)), [np.inf, gap], [0, 1])
        np.testing.assert_allclose(states[1], -np.expm1(-rate * gap) / rate if rate else gap, rtol=1e-13)


def test_a_theta_that_is_not_finite_gives_no_numbers_and_wrong_shapes_are_refused():
    drives = np.ones((2, 2))
    for bad in (np.nan, np.inf):
        assert np.isnan(respond(np.full((2, 2), bad), drives, drives, [np.inf, 1], [0, 1])[1]).all()
    with pytest.raises(ValueError, match="disagree"):
        respond(np.eye(2), drives, drives[:1], [np.inf, 1], [0, 1])
