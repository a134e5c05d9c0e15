import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bayes_oussm import InputError, transforms
from bayes_oussm.data.observations import as_observations

COUNTS = pd.DataFrame({"a": [10, 0, 5], "b": [4, 0, 1], "c": [6, 0, 0]}, index=[0.0, 1, 2])


@pytest.fixture
def daily():
    dates = pd.date_range("2014", "2017-12-31")
    return pd.DataFrame(np.random.default_rng(1).uniform(1, 9, (len(dates), 2)), dates, ["a", "b"])


def test_the_reference_is_summed_before_zeros_are_replaced():
    assert_allclose(transforms.log_ratio(COUNTS, ["b", "c"]).values[:, 0], np.log([1, 1, 5]))


def test_centred_log_ratios_use_every_part_whichever_are_kept():
    logs = np.log(COUNTS.replace(0, 0.3))
    assert_allclose(transforms.clr(COUNTS, columns=["b"]).values[:, 0], logs["b"] - logs.mean(axis=1))
    assert "sum to zero" in transforms.clr(COUNTS).warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: transforms.log(COUNTS), "0 of 'a' at time 1 has no logarithm"),
        (lambda: transforms.log(-COUNTS, pseudocount=1), "negative"),
        (lambda: transforms.clr(COUNTS / 100), "below the pseudocount"),
        (lambda: transforms.clr(COUNTS, pseudocount=0), "positive"),
        (lambda: transforms.log(transforms.log(COUNTS + 2)), "transformed already"),
        (lambda: transforms.anomalies(COUNTS), "need dates"),
        (lambda: transforms.anomalies(COUNTS.set_axis(pd.date_range("2020", periods=3))), "several years"),
    ],
)
def test_what_cannot_be_transformed_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_ordinal_anomalies_are_the_plain_group_means(daily):
    expected = daily - daily.groupby(daily.index.day_of_year).transform("mean")
    assert_allclose(transforms.anomalies(daily, leap_days="ordinal").values, expected, atol=1e-13)


def test_calendar_anomalies_match_dates_and_put_the_leap_day_between_its_neighbours(daily):
    days = daily.index.strftime("%m-%d")
    means = daily.groupby(days).mean()
    means.loc["02-29"] = (means.loc["02-28"] + means.loc["03-01"]) / 2
    assert_allclose(transforms.anomalies(daily).values, daily - means.loc[days].to_numpy(), atol=1e-13)


def test_each_subject_has_its_own_seasons(daily):
    both = as_observations(pd.concat([daily.assign(site="x"), (3 * daily).assign(site="y")]), subject="site")
    alone = transforms.anomalies(daily).values
    assert_allclose(transforms.anomalies(both).values, np.r_[alone, 3 * alone], atol=1e-13)


@pytest.mark.parametrize(
    "form",
    [
        lambda raw, done: raw,
        lambda raw, done: as_observations(raw),
        lambda raw, done: transforms.log(raw),
        lambda raw, done: transforms.anomalies(transforms.log(raw)),
        lambda raw, done: done,
        lambda raw, done: done.to_frame(),
    ],
    ids=["raw table", "raw", "half way", "own climatology", "transformed", "transformed table"],
)
def test_later_data_are_transformed_exactly_once(daily, form):
    data = transforms.anomalies(transforms.log(daily))
    late = data.take(slice(700, None))
    assert_allclose(data.conform(form(daily[700:], late)).values, late.values, atol=1e-13)


def test_later_data_under_another_transform_are_refused():
    with pytest.raises(InputError, match="another transform"):
        transforms.log_ratio(COUNTS, "b").conform(transforms.log_ratio(COUNTS, "c"))


def test_a_selection_needs_only_its_own_raw_series():
    data = transforms.log_ratio(COUNTS, "c").select("b")
    assert_allclose(data.conform(COUNTS[["c", "b"]]).values, data.values)
