import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_oussm as bo
from bayes_oussm.planning.design import guess


@pytest.fixture(scope="module")
def plan():
    yield bo.design(guess([3.0, 0.1], 0.1, one_series=False), 40, 300, min_gap=0.25, times=[0, 1, 2, 9, 30])
    plt.close("all")


def test_the_plot_shows_every_time_and_every_error(plan):
    times, errors = bo.plot.design(plan).axes
    assert [text.get_text() for text in times.get_yticklabels()] == list(plan.schedules)
    for drawn, schedule in zip(times.collections, plan.schedules.values(), strict=True):
        np.testing.assert_array_equal(drawn.get_positions(), schedule)
    expected = plan.table["relative_error"]
    assert np.isinf(expected["equal", 1])
    drawn = np.concatenate([line.get_xdata() for line in errors.lines])
    np.testing.assert_allclose(np.sort(drawn), np.sort(np.where(expected > 10, 11, expected)))
    assert errors.get_xlim()[0] < drawn.min() and drawn.max() < errors.get_xlim()[1]


def test_the_plot_draws_on_given_axes(plan):
    figure, axes = plt.subplots(2)
    assert bo.plot.design(plan, ax=axes) is figure and axes[1].lines


def test_the_plot_takes_only_a_design(plan):
    with pytest.raises(bo.InputError, match="result of design"):
        bo.plot.design(plan.table)
