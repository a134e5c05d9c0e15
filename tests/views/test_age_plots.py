"""Plots of ages run from the oldest on the left to the youngest on the right."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.views import sentences
from bayes_oussm.views.answers import Answers
from tests.cores import EVENT, core


@pytest.fixture(scope="module")
def aged():
    frame = core()[["pollen", "sun"]]
    return bo.OUSSM(frame, 1, events=EVENT, time_unit="year").fit_mle(starts=2, cores=1)


@pytest.mark.parametrize("plot", ["series", "one_step", "residuals"])
def test_time_runs_to_the_right_on_an_axis_of_ages(aged, plot):
    axes = getattr(bo.plot, plot)(aged).axes
    ax = axes[0 if plot == "residuals" else -1]
    left, right = ax.get_xlim()
    assert 21 > left > 20 > 10.1 > right > 9
    assert ax.get_xlabel() == "age (ka BP)"
    (shaded,) = (each for each in ax.collections if each.get_label() == " ash")
    np.testing.assert_allclose(np.unique(shaded.get_paths()[0].vertices[:, 0]), [16.05, 17.05])


def test_a_forecast_and_its_events_lie_to_the_right_in_the_callers_axes(aged):
    _, axes = plt.subplots(2, sharex=True)
    events = pd.DataFrame({"name": "ash", "start": [9.5, 3.0], "end": [5.0, 2.0]})
    bo.plot.series(aged, forecast=[8, 10, 9], events=events, ax=axes)
    for ax in axes:
        left, right = ax.get_xlim()
        assert left > 20 > 8 > right > 7
        (shaded,) = (each for each in ax.collections if each.get_label() == " ash")
        assert [path.vertices[0, 0] for path in shaded.get_paths()] == pytest.approx([17.05, 9.5])


@pytest.mark.lengthy
def test_an_outlier_is_named_by_its_age():
    frame = core()[["pollen"]]
    frame.loc[13.0] += 8
    fit = bo.OUSSM(frame, 1, events=EVENT, outliers=True).fit_mle(starts=2, cores=1)
    assert "The sample at 13 ka BP is probably unrelated" in " ".join(sentences.findings(Answers(fit, 0.95)))
