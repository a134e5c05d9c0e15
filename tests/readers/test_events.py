import io

import numpy as np
import pandas as pd
import pytest

from bayes_oussm import InputError
from bayes_oussm.data.observations import as_observations
from bayes_oussm.readers import events as module
from bayes_oussm.readers.events import read_events

FRAME = pd.DataFrame(
    {"y": np.arange(40.0), "mouse": [1, 2] * 20}, index=pd.Index(np.arange(40.0), name="day")
)
DAYS = as_observations(FRAME, subject="mouse")
DATES = as_observations(FRAME[["y"]].set_axis(pd.date_range("2024-01-20", periods=40)))


def read(text, data=DAYS, **options):
    return read_events(io.StringIO(text), data, **options)


def test_a_spreadsheets_file_is_read_and_can_be_read_again():
    events = read("Treatment;Start day;Stop;Dose;Mouse;notes\ndrug;1,5;7;0,5;2.0;oral\nshot;3;;2;;\n")
    assert events["name"].tolist() == ["drug", "shot"]
    np.testing.assert_array_equal(events[["start", "end", "dose"]], [[1.5, 7, 0.5], [3, np.nan, 2]])
    assert events["subject"].fillna("all").tolist() == ["2", "all"]
    pd.testing.assert_frame_equal(read_events(events, DAYS), events)


def test_the_order_of_day_and_month_is_settled_over_starts_and_ends():
    events = read("name,start,end,lasting\ndrug,01/02/2024,14/02/2024,yes\nshot,03/02/2024,,\n", DATES)
    assert events["start"].tolist() == [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-02-03")]
    assert events["end"].isna().tolist() == [False, True]
    assert events["lasting"].tolist() == [True, pd.NA]
    pd.testing.assert_frame_equal(read_events(events, DATES), events)
    assert read("name,date\nshot,01/02/2024\n", DATES, date_format="mdy")["start"][0].month == 1


def test_frames_may_hold_text_dates_durations_and_blanks():
    frame = pd.DataFrame(
        {"name": ["a", "b"], "start": "2024-02-01", "end": [pd.Timestamp("2024-02-03"), None]}
    )
    assert read_events(frame, DATES)["end"][0] == pd.Timestamp("2024-02-03")
    frame = pd.DataFrame({"start": [pd.Timedelta(hours=36)], "end": None}, index=pd.Index([7], name="name"))
    assert read_events(frame, DAYS).loc[0, ["name", "start"]].tolist() == ["7", 1.5]


def test_a_course_without_length_is_a_pulse():
    assert read("name,start,end\nshot,3,3\n")["end"].isna().all()


def test_a_stated_unit_is_converted_and_is_needed_where_the_datas_was():
    assert read("name,start (hours),end\ndrug,12,48\n").loc[0, ["start", "end"]].tolist() == [0.5, 2]
    weeks = as_observations(DAYS, time_unit="week")
    events = read("name,start day\nshot,14\n", weeks)
    assert events["start"][0] == read_events(events, weeks)["start"][0] == 2
    with pytest.raises(InputError, match="converted from days to weeks"):
        read("name,start\nshot,14\n", weeks)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("name,start,end\ndrug,5,3\n", DAYS, "'drug' from 5 to 3 ends before it starts"),
        ("name,start,subject\ndrug,5,9\n", DAYS, "'drug' is for the subject '9'"),
        ("name,start,subject\ndrug,2024-02-01,9\n", DATES, "The data have no subjects"),
        ("name,start\ndrug,2024-02-01\n", DAYS, "'drug' cannot be put on the data's clock"),
        ("name,start\ndrug,5\n", DATES, "'drug' cannot be put on the data's clock"),
        ("name,start\ndrug,2024-02-01T10:00Z\n", DATES, "with a time zone"),
        ("name,start\ndrug,01/02/2024\n", DATES, "no other row settles it"),
        ("name,start,end\na,1,2\ndrug,,3\n", DAYS, "'drug' has no start"),
        ("name,start\na,1\n,3\n", DAYS, "line 3.*has no name"),
        ("name,end\ndrug,3\n", DAYS, "need a column 'start'"),
        ("name,start,duration\ndrug,3,7\n", DAYS, "a column 'duration'"),
        ("name,start,dose\ndrug,3,7\ndrug,9,\n", DAYS, "has a dose elsewhere"),
        ("name,start,dose\ndrug,3,7 mg\n", DAYS, "'7 mg' is not a number"),
        ("name,start,lasting\ndrug,3,perhaps\n", DAYS, "neither true nor false"),
        ("name,start\ndrug,3\ndrug,3\n", DAYS, "listed twice"),
        ("name,start\ndrug,3\nDrug,9\n", DAYS, "differ only in case"),
        (f"name,start\n{'x' * 201},3\n", DAYS, "past the limit of 200"),
    ],
)
def test_a_bad_event_is_named(text, data, message):
    with pytest.raises(InputError, match=message):
        read(text, data)


def test_the_number_of_events_has_a_limit(monkeypatch):
    monkeypatch.setattr(module, "MAX_EVENTS", 1)
    with pytest.raises(InputError, match="2 events, past the limit"):
        read("name,start\na,1\na,2\n")
