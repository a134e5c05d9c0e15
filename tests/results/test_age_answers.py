"""A fit of ages answers as the same record does on a forward clock, and speaks in ages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_oussm as bo
from tests.cores import EVENT, OLDEST, core, forwards


@pytest.fixture(scope="module", params=[None, "year"])
def fits(request):
    """Of ages in ka, and of the time since the oldest sample; the rates are per kyr or per year."""
    options = {"inputs": ["sun"], "covariates": ["sand"], "trend": True, "time_unit": request.param}
    scale = 1000 if request.param else 1
    pairs = (core(), EVENT), forwards(core(), EVENT, scale)
    return [
        bo.OUSSM(frame, 1, events=events, **options).fit_mle(starts=2, cores=1) for frame, events in pairs
    ], scale


def same(aged, plain, name="signal_mean"):
    np.testing.assert_allclose(aged[name], plain[name], rtol=1e-4, atol=1e-4)


def test_answers_are_those_of_the_forward_clock_at_the_ages_asked_for(fits):
    (aged, plain), scale = fits
    within, ahead = np.array([12.3, 19.1, 15.5]), np.array([9.0, 9.75, -1.0])
    found = aged.smooth(within, covariates={"sand": 0}, without="ash")
    same(found, plain.smooth(scale * (OLDEST - within), covariates={"sand": 0}, without="ash"))
    assert found["time"].to_numpy().tolist() == within.tolist()
    assert found["time"].attrs == {"long_name": "age", "units": "ka BP"}

    plan = pd.DataFrame({"sun": [2.0, -1.0]}, pd.Index([9.9, 9.4], name="age (ka BP)"))
    again = pd.DataFrame({"name": ["ash"], "start": [9.8], "end": [9.2]})
    inputs, events = forwards(plan, again, scale)
    same(
        aged.forecast(ahead, covariates={"sand": 0}, inputs=plan, events=again),
        plain.forecast(scale * (OLDEST - ahead), covariates={"sand": 0}, inputs=inputs, events=events),
    )
    same(
        aged.forecast(ahead, covariates={"sand": 0}, inputs={"sun": 2}),
        plain.forecast(scale * (OLDEST - ahead), covariates={"sand": 0}, inputs={"sun": 2}),
    )


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("age", [9.0, 9.5]),
        ("Age [yr BP]", [9000, 9500]),
        ("yr b2k", [9050, 9550]),
        ("year CE", [-7050, -7550]),
    ],
)
def test_a_plan_may_give_its_ages_in_another_unit_or_from_another_origin(fits, heading, times):
    (aged, _), _ = fits
    table = pd.DataFrame({heading: times, "sand": [1.0, -1.0], "sun": [0.0, 3.0]})
    expected = aged.forecast([9.5, 9], covariates={"sand": [-1, 1]}, inputs={"sun": [3, 0]})
    for plan in (table, table.set_index(heading)):
        xr.testing.assert_allclose(aged.forecast([9.5, 9], covariates=plan, inputs=plan), expected)


def test_messages_speak_in_ages(fits):
    (aged, _), _ = fits
    with pytest.raises(bo.InputError, match=r"12 ka BP is older than the youngest sample, at 10\.1 ka BP"):
        aged.forecast([12], covariates={"sand": 0})
    with pytest.raises(bo.InputError, match="no row for the time 9 ka BP"):
        aged.forecast([9], covariates={"sand": {9.5: 0}})
    with pytest.raises(bo.InputError, match=r"row at 10\.2 ka BP, which is not after"):
        aged.one_step(core()[-2:])


def test_a_simulated_history_is_read_as_ages_again(fits):
    (aged, _), _ = fits
    data = bo.OUSSM(aged.simulate(seed=1)["observation"][0], 1).data
    assert data.ages == aged.data.ages
    pd.testing.assert_index_equal(data.index, aged.data.index)


def test_ages_given_to_a_forward_fit_bring_a_warning(fits, caplog):
    (_, plain), _ = fits
    plain.smooth(pd.Index([5.0], name="age (yr BP)"), covariates={"sand": 0})
    assert "not as ages" in caplog.text
