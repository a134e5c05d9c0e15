"""Events, simulation, checks and designs take ages as ages."""

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from tests.cores import EVENT, OLDEST, core

TRUTH = bo.Parameters([[3.0]], [[1.0]], 0.05, 0.0)


def test_an_event_may_be_older_than_the_record_but_not_younger():
    frame = core()[["pollen"]]
    assert bo.OUSSM(frame, 1, events=EVENT.assign(start=20.5)).drives.events == ("ash",)
    with pytest.raises(bo.InputError, match=r"no sample after it.*from 20 to 10\.1"):
        bo.OUSSM(frame, 1, events=EVENT.assign(start=9.0, end=8.0))


def test_a_simulation_at_ages_runs_from_the_oldest():
    ages = core().index
    drawn = bo.simulate(TRUTH, ages, seed=1)
    np.testing.assert_allclose(drawn, bo.simulate(TRUTH, OLDEST - ages.to_numpy(), seed=1), atol=1e-9)
    assert bo.smooth(TRUTH, drawn)["time"].attrs["units"] == "ka BP"


def test_a_check_and_a_design_speak_in_ages():
    frame = bo.simulate(TRUTH, core().index, seed=1)
    frame.loc[13.0] += 8
    fit = bo.OUSSM(frame, 1, time_unit="year").fit_mle(starts=2, cores=1)
    assert "13 ka BP" in " ".join(fit.check(robustness=False).findings)
    for times in ([5, 4.9, 4], pd.Index([4000, 4900, 5000], name="yr BP"), [0, 100, 1000]):
        schedules = bo.design(fit, samples=6, span=1000, times=times).schedules.values()
        assert [0, 100, 1000] in [schedule.round(6).tolist() for schedule in schedules]
