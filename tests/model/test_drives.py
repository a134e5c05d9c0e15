import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayes_oussm import InputError
from bayes_oussm.data.observations import as_observations
from bayes_oussm.kalman.schedule import schedule
from bayes_oussm.model.drives import Drives
from bayes_oussm.readers.events import read_events

TIMES = np.r_[np.arange(10.0), np.arange(6.0)]
CODES = np.repeat([0, 1], [10, 6])
FRAME = pd.DataFrame({"y": np.sin(TIMES), "who": np.array(["a", "b"])[CODES]}, index=TIMES)
DATA = as_observations(FRAME, subject="who")
HEATED = as_observations(FRAME.assign(heat=TIMES**2), subject="who", inputs=["heat"])


def table(*rows, data=DATA):
    columns = ["name", "start", "end", "dose", "subject", "lasting"]
    return read_events(pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows]), data)


EVENTS = table(("drug", 1, 3, 20, None, True), ("drug", 6, 7, 40, "a"), ("shot", 2.5, None, -2))


def test_the_columns_have_their_kinds_and_typical_sizes():
    drives = Drives.of(HEATED, EVENTS)
    assert drives.names == ("drug", "shot", "drug (lasting)", "heat")
    assert drives.kinds == ("course", "pulse", "lasting", "input")
    assert (drives.events, drives.inputs) == (("drug", "shot"), ("heat",))
    np.testing.assert_allclose(drives.scales, [30, 2, 20, np.std(TIMES**2)])
    np.testing.assert_array_equal(drives.durations, [1.5, 0, np.inf, np.inf])


def test_without_drives_the_steps_are_the_rows():
    drives = Drives.of(DATA, None)
    line = drives.timeline(TIMES, CODES, np.empty((16, 0)), apart=True)
    assert not drives
    assert line.held.shape == line.pulses.shape == (16, 0)
    np.testing.assert_array_equal(line.rows, np.arange(16))
    np.testing.assert_array_equal(np.flatnonzero(line.first), [0, 10])
    np.testing.assert_equal(line.schedule, schedule(TIMES, CODES, apart=True))


def test_an_input_is_held_over_rows_that_were_only_asked_for_but_not_over_subjects():
    drives = Drives.of(HEATED, None)
    inputs = drives.centres + np.array([[np.nan], [1], [np.nan], [2], [np.nan], [np.nan], [3], [4]])
    line = drives.timeline(np.r_[0:5, 0:3].astype(float), np.repeat([0, 1], [5, 3]), inputs, apart=False)
    np.testing.assert_allclose(line.held[:, 0], [0, 0, 1, 1, 2, 0, 0, 3])


@pytest.mark.parametrize(("data", "events"), [(DATA, None), (HEATED, None), (HEATED, EVENTS)])
def test_drives_survive_json(data, events):
    drives = Drives.of(data, events)
    again = Drives.from_json(json.loads(json.dumps(drives.to_json(), allow_nan=False)))
    np.testing.assert_equal(vars(again), vars(drives))


def test_dates_count_from_the_first_sample():
    data = as_observations(FRAME[["y"]][:10].set_axis(pd.date_range("2024-01-01", periods=10)))
    drives = Drives.of(
        data, table(("drug", "2023-12-31", "2024-01-03 12:00"), ("shot", "2024-01-05"), data=data)
    )
    np.testing.assert_array_equal([drives.pushes.start, drives.pushes.end], [[-1, 4], [2.5, 4]])


def test_a_planned_event_is_like_the_fitted_ones_unless_it_says_otherwise():
    drives = Drives.of(DATA, EVENTS)
    asked = np.array([11.0, 13.0]), np.zeros(2, int), None
    line = drives.planned(table(("Drug", 10, 12), ("shot", 12)), DATA).timeline(*asked, apart=False)
    np.testing.assert_array_equal(line.held[line.rows], [[30, 0, 20], [0, 0, 50]])
    assert line.pulses.sum() == -4
    line = drives.planned(table(("drug", 10, 12, 5, "a", False)), DATA).timeline(*asked, apart=False)
    np.testing.assert_array_equal(line.held[line.rows], [[5, 0, 20], [0, 0, 20]])
    with pytest.raises(InputError, match="no fitted event 'diet'"):
        drives.planned(table(("diet", 10)), DATA)
    with pytest.raises(InputError, match="none was fitted"):
        drives.planned(table(("shot", 10, None, 1, None, True)), DATA)


def test_an_event_left_out_takes_its_lasting_shift_along():
    line = Drives.of(DATA, EVENTS).without("drug").timeline(TIMES, CODES, None, apart=False)
    assert not line.held.any()
    assert line.pulses.sum() == -4


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (table(("shot", 9)), "'shot' at 9 has no sample after it"),
        (table(("shot", 7, None, 1, "b")), "for the subject 'b' has no sample after it"),
        (table(("drug", 7, 12, 1, None, True)), "no sample after its end"),
        (table(("shot", -2000)), "on another clock"),
        (table(("a", 1, 4), ("b", 1, 4), ("c", 2, 3)), "of 'a' and 'b' cannot be told apart"),
        (table(("a", 1.2), ("b", 1.7)), "'a' and 'b' cannot be told apart"),
        (table(("a", -3), ("b", -2, -1)), "'a' and 'b' cannot be told apart"),
        (table(("a", 1, 2), ("b", 2, 4), ("c", 1, 4)), "'a', 'b' and 'c' cannot be told apart"),
        (table(("a", 1, 2, 0)), "'a' is zero before every sample"),
        (table(("y", 1)), "the name of a series"),
        (table(*((f"e{j}", 1) for j in range(201))), "past the limit of 200"),
    ],
)
def test_events_that_the_data_cannot_show_are_named(events, message):
    with pytest.raises(InputError, match=message):
        Drives.of(DATA, events)


def test_inputs_that_the_data_cannot_show_are_named():
    for inputs, message in (
        ({"heat": np.where(TIMES == 7, np.nan, TIMES)}, "'heat', row 8 .* missing"),
        ({"weight": CODES + 1.0}, "'weight' never changes within a subject"),
        ({"C": TIMES, "F": 32 + 1.8 * TIMES}, "'C' and 'F' cannot be told apart"),
    ):
        with pytest.raises(InputError, match=message):
            Drives.of(replace(DATA, inputs=pd.DataFrame(inputs)), None)
