import html

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.views import display, tables, words
from bayes_oussm.views.answers import Answers
from bayes_oussm.views.folder import Folder

DRUG = "<b>=drug</b>"
START = pd.Timestamp("2024-01-01")


def day(number):
    return START + pd.to_timedelta(number, unit="D")


def labelled(artists, label):
    (found,) = [artist for artist in artists if artist.get_label().strip().startswith(label)]
    return found


@pytest.fixture(scope="module")
def treated():
    """A driver and its follower in two subjects. Both have a course and a driver, and one has a pulse."""
    rng = np.random.default_rng(0)
    truth = bo.Parameters([[0.5, 0], [-1.5, 0.3]], np.eye(2), 0.3, 0.0)
    parts = []
    for who in ("a", "b"):
        part = bo.simulate(truth, range(150), rng, series=["driver", "follower"])
        state = np.zeros(2)
        for step in range(1, 14_900):
            state = state + 0.01 * ([4.0 * (4000 <= step < 5000), 0] - truth.theta @ state)
            if step % 100 == 0:
                part.iloc[step // 100] += state
        parts.append(part.set_axis(day(np.arange(150))).assign(who=who, heat=rng.normal(size=150)))
    events = {"name": [DRUG, "shot"], "start": day([40, 100]), "end": [day(50), None], "subject": [None, "b"]}
    events = pd.DataFrame(events).assign(lasting=[True, False])
    return bo.OUSSM(
        pd.concat(parts), 2, subject="who", dynamics="stable", events=events, inputs=["heat"]
    ).fit_mle(starts=2)


@pytest.fixture(scope="module")
def counted():
    """Counts with their depth, a series with a detection limit, and one row that is unrelated."""
    rng = np.random.default_rng(0)
    state = bo.simulate(bo.Parameters([[0.1]], [[0.6]], 0.0, 0.0), range(120), rng).iloc[:, 0]
    depth = rng.integers(500, 5000, 120)
    frame = pd.DataFrame({"reads": rng.poisson(depth * np.exp(state - 6)), "depth": depth}, state.index)
    frame["level"] = state + rng.normal(0, 0.2, 120)
    frame.loc[60, ["reads", "level"]] = 1, 7.0
    limit = frame["level"].quantile(0.15)
    frame = frame.assign(below=-1 * (frame["level"] < limit), level=frame["level"].clip(limit))
    options = {"family": {"reads": "poisson"}, "exposure": "depth", "censored": {"level": "below"}}
    return bo.OUSSM(frame, 1, outliers=True, fixed={"noise_sd": {"reads": 0}}, **options).fit_mle(starts=2)


def test_the_matrix_has_sources_as_columns_and_bold_clear_effects(treated):
    table = treated.interactions()
    ax = bo.plot.interactions(treated).axes[0]
    cells = {text.get_position(): text for text in ax.texts}
    assert table.loc[("driver", "follower"), "effect_lower"] > 0
    for (source, target), row in table.iterrows():
        cell = cells[treated.data.series.index(source), treated.data.series.index(target)]
        assert cell.get_text() == words.number(row["effect"])
        assert (cell.get_weight() == "bold") == (row["effect_lower"] * row["effect_upper"] > 0)


def test_the_curves_are_the_responses_to_each_event_and_input(treated):
    figure = bo.plot.response(treated, times=[20, 0, 10], level=0.8)
    assert len(figure.axes) == 6
    expected = treated.response(DRUG, [0, 10, 20], level=0.8).sel(series="follower")
    np.testing.assert_allclose(labelled(figure.axes[1].lines, "response").get_ydata(), expected["response"])
    band = labelled(figure.axes[1].collections, "80%").get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(expected["response_upper"].max())


def test_without_events_the_curves_follow_shocks_and_counts_have_fold_changes(counted):
    reads, level, *_ = bo.plot.response(counted, times=[0, 1]).axes
    assert (reads.get_yscale(), level.get_yscale()) == ("log", "linear")
    assert labelled(reads.lines, "response").get_ydata()[0] == pytest.approx(np.e)


def test_each_subject_has_its_own_events_shaded_and_planned_ones_too(treated):
    planned = pd.DataFrame({"name": ["shot"], "start": [day(155)], "subject": ["b"]})
    first, second = bo.plot.series(
        treated, series="driver", forecast=day(range(150, 170)), events=planned, without=DRUG
    ).axes
    for ax in (first, second):
        box = labelled(ax.collections, DRUG).get_paths()[0].get_extents()
        assert [box.x0, box.x1] == mdates.date2num(day([40, 50])).tolist()
    assert not any("shot" in each.get_label() for each in first.collections)
    pulses = [segment[0, 0] for segment in labelled(second.collections, "shot").get_segments()]
    assert pulses == mdates.date2num(day([100, 155])).tolist()
    assert (
        labelled(first.lines, "without").get_ydata().max()
        < labelled(first.lines, "data").get_ydata().max() - 3
    )


def test_counts_stand_over_their_exposure_and_limits_and_strays_are_marked(counted):
    reads, level = bo.plot.series(counted).axes
    data = counted.data
    some = data.values[:, 0] > 0
    np.testing.assert_allclose(
        labelled(reads.lines, "data").get_ydata(), (data.values / data.exposure)[some, 0]
    )
    assert len(labelled(reads.lines, "zero").get_xdata()) == (~some).sum()
    signal = reads.lines[-1].get_xydata()
    np.testing.assert_allclose(signal[0, 1], counted.smooth([0])["expected_median"][0, 0])
    np.testing.assert_array_equal(
        labelled(level.lines, "below").get_xdata(), data.times[data.censored[:, 1] < 0]
    )
    assert labelled(level.lines, "probably unrelated").get_xdata().tolist() == [60]
    reads, _ = bo.plot.one_step(counted).axes
    assert reads.get_ylabel() == "count"


def test_the_subjects_stand_in_order_within_their_groups(cohort, fit):
    (ax,) = bo.plot.subjects(cohort).axes
    names = [text.get_text() for text in ax.get_xticklabels()]
    assert [set(names[:2]), set(names[2:])] == [{"s0", "s2"}, {"s1", "s3"}]
    rates = [cohort.rates(subject=name)["rate"].item() for name in names[2:]]
    np.testing.assert_allclose(labelled(ax.lines, "treated").get_ydata(), rates)
    with pytest.raises(bo.InputError, match="the same rates"):
        bo.plot.subjects(fit)


def test_named_models_are_drawn_side_by_side(frame, fit):
    result = bo.compare({"wide": fit, "plain": bo.OUSSM(frame.iloc[:150], 1).fit_mle(starts=2)})
    (ax,) = bo.plot.comparison(result).axes
    assert {text.get_text() for text in ax.get_xticklabels()} == {"wide (m = 2)", "plain (m = 1)"}
    assert display.comparison(result)[0][1].set_index("model").loc["wide", "aic"].startswith("*")
    assert (
        result.table.join(tables.holdout_scores(result, frame.iloc[150:], 0.9))["holdout_coverage"]
        .notna()
        .all()
    )


@pytest.mark.lengthy
def test_the_folder_and_the_report_have_every_answer(treated, tmp_path):
    with Folder.prepared(tmp_path, overwrite=False).describing(Answers(treated, 0.95)) as finish:
        finish()
    written = {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    recovery = treated.recovery(DRUG)
    np.testing.assert_allclose(written["recovery"]["peak"][:2], recovery["peak"])
    assert written["recovery"]["shift"].notna().tolist() == [True, True, False, False]
    assert written["equilibrium"]["name"].unique().tolist() == [DRUG, "heat"]
    assert written["responses"]["name"].unique().tolist() == [DRUG, "shot", "heat"]
    assert (len(written["stability"]), len(written["interactions"])) == (7, 4)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>" not in page
    text = html.unescape(page)
    assert f"10 days of {DRUG}" in text
    assert f"follower rises by {words.number(recovery['peak']['follower'])} (" in text
    assert "driver raises follower" in text
    assert "with any stable Θ" in text
    assert "A figure is left out" not in text
    assert text.count("<img") == 15


@pytest.mark.lengthy
def test_the_report_states_the_options_and_the_approximation(counted, tmp_path):
    text = html.unescape(bo.report(counted, tmp_path / "r.html").read_text("utf-8"))
    for part in (
        "of reads were Poisson counts",
        "in proportion to its sample's depth",
        "18 in all, were treated as censored",
        "<h3>Further parameters</h3>",
        "noise_sd was fixed at 0 for reads",
        "The sample at 60 is probably unrelated",
        f"unbiased estimates by {counted.approximation['error']:+.2f}",
    ):
        assert part in text
    assert "exact likelihood" not in text


def test_a_simulated_table_keeps_what_a_refit_needs(counted, treated):
    for fit, name, column in (
        (counted, "depth", counted.data.exposure[:, 0]),
        (treated, "heat", treated.data.inputs["heat"]),
    ):
        table = tables.histories(fit, fit.simulate(seed=0), {"subject": None, "times": None}, noise=True)
        np.testing.assert_array_equal(table[name], column)


@pytest.mark.lengthy
def test_each_event_has_tables_of_its_peak_its_recovery_and_its_shift(treated):
    (_, peak), (_, times), (title, shift) = Answers(treated, 0.95).of_cause(DRUG)
    recovery = treated.recovery(DRUG)
    assert title == f"The lasting shift after 10 days of {DRUG}"
    for shown, name in ((peak, "peak"), (times, "recovery_time"), (shift, "shift")):
        assert shown.iloc[:, 1].tolist() == list(map(words.number, recovery[name]))
