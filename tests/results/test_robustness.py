"""The refits under each remedy, and the advice that they rank."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.fitting.quick import Refit
from bayes_oussm.model.arguments import respecified
from bayes_oussm.results.robustness import _as_whole
from bayes_oussm.views import sentences, words
from bayes_oussm.views.answers import Answers
from models.advice import LOADINGS, REMEDIES, record


def fitted(data, factors=1, **options):
    return bo.OUSSM(data, factors, **options).fit_mle(starts=4)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "fault", ["bad rows", "sparse counts", "own dynamics", "shared noise", "a treatment"]
)
def test_the_findings_lead_with_the_remedy_of_the_fault(fault):
    check = fitted(record(fault, 0)).check()
    assert check.next_step.startswith(REMEDIES[fault])
    assert check.findings[0].startswith("Next step: ")
    assert check.robustness.index[:2].tolist() == ["as fitted", check.next_step]


def test_a_clean_record_is_not_refitted():
    fit = fitted(record("clean", 0))
    check = fit.check()
    assert (check.next_step, check.robustness) == (None, None)
    table = fit.robustness()
    assert table.index.tolist() == ["as fitted"]
    assert table.loc["as fitted", "half_life"] == pytest.approx(fit.rates().loc[1, "half_life"], rel=1e-3)


@pytest.mark.lengthy
def test_a_refit_gives_what_a_whole_fit_of_the_remedy_does():
    data = record("a missing factor", 0)
    fit, more = fitted(data), fitted(data, 2)
    row = fit.robustness().loc["factors=2"]
    assert row[["aic_gain", "bic_gain"]].tolist() == pytest.approx(
        [fit.aic - more.aic, fit.bic - more.bic], abs=0.1
    )
    assert row[["rate[1]", "rate[2]"]].tolist() == pytest.approx(more.rates()["rate"].tolist(), rel=0.02)
    ratios = more.by_series()["half_life"] / fit.by_series()["half_life"]
    assert row["series"] == np.log(ratios).abs().idxmax()
    assert row["largest_change"] == pytest.approx(ratios[row["series"]], rel=0.02)


@pytest.mark.lengthy
def test_a_failure_is_said_to_leave_the_rates_only_if_it_does():
    harmless, slowing = (
        " ".join(fitted(record(x, 1)).check().findings) for x in ("bad rows", "a changing rate")
    )
    assert "leaves the rates as they are" in harmless
    assert "makes the rate change over time" in slowing
    assert "leaves" not in slowing


@pytest.mark.lengthy
def test_an_event_is_found_where_it_was():
    times = np.arange(300.0)
    frame = bo.simulate(bo.Parameters([[0.5]], [[1.0], [0.7]], 0.1, 0.0), times, seed=0)
    since = times[:, None] - 120
    frame += 6 * (np.exp(-0.5 * (since - 40).clip(0)) - np.exp(-0.5 * since.clip(0))) * [1.0, 0.7]
    ends = re.fullmatch(r"events=\((\d+) to (\d+)\)", fitted(frame).check().next_step).groups()
    assert list(map(int, ends)) == pytest.approx([120, 160], abs=2)  # The rate's own lifetime.


@pytest.mark.lengthy
def test_shared_means_are_always_set_against_pooled_ones():
    frame = record("clean", 0).assign(who=np.repeat(list("abcd"), 100))
    frame.iloc[:, :4] += np.repeat([-1.5, 1.5, 1.5, -1.5], 100)[:, None] * LOADINGS
    table = fitted(frame, subject="who", means="shared").robustness()
    assert "shared means" in table.loc['means="pooled"', "answers"]
    assert table.loc['means="pooled"', "largest_change"] < 1


def test_a_fit_that_cannot_be_refitted_is_still_checked(monkeypatch):
    def refuse(*_, **__):
        raise bo.InputError("These data are refused.")

    monkeypatch.setattr("bayes_oussm.results.robustness.respecified", refuse)
    fit = fitted(record("a missing factor", 0))
    check = fit.check()
    assert set(check.robustness["status"][1:]) == {"refused: These data are refused."}
    assert check.findings == fit.check(robustness=False).findings


def test_the_refits_keep_to_their_time_and_can_be_turned_off():
    fit = fitted(record("a missing factor", 0))
    assert fit.robustness(seconds=1e-9)["status"][1:].value_counts().to_dict().keys() == {
        "cut short",
        "not tried",
    }
    assert (fit.check().robustness["status"] == "not tried").sum() > 3
    check = fit.check(robustness=False)
    assert check.robustness is None
    assert "one more factor" in " ".join(check.findings)
    for seconds in (0, -1, np.inf, np.nan, "long", True):
        with pytest.raises(bo.InputError, match="seconds must be"):
            fit.robustness(seconds=seconds)


def test_a_gaussian_fit_is_scored_on_counts_by_the_mass_around_each():
    counts = np.random.default_rng(0).poisson(1.5, (60, 1)).astype(float)
    fit = fitted(pd.DataFrame(counts, np.arange(60.0)).add_prefix("y"))
    steps = fit.one_step()
    normal = stats.norm(steps["observation_mean"], steps["observation_sd"])
    expected = np.log(normal.cdf(counts + 0.5) - (counts > 0) * normal.cdf(counts - 0.5)).sum()
    assert _as_whole(Refit(fit.specification, fit.best_point, 0.0, True), counts) == pytest.approx(expected)


def test_a_model_is_made_again_from_its_own_keywords():
    frame = record("clean", 0).assign(who=np.repeat(["a", "b"], 200))
    events = pd.DataFrame(
        {"name": ["x", "y"], "start": [20.0, 50.0], "end": [30.0, None], "lasting": [True, False]}
    )
    model = bo.OUSSM(
        frame,
        2,
        subject="who",
        family={"y1": "student_t"},
        fixed={"noise_sd": {"y0": 0.5}, "df": 4},
        period=[30, 7],
        harmonics=2,
        trend_df=3,
        events=events,
        changing={"speed": "trend"},
        means="pooled",
    ).specification
    again = respecified(model, events=model.drives.table(model.data))
    assert again.drives.to_json() == model.drives.to_json()
    for name in vars(model.options).keys() - {"drives", "fixed"}:
        assert getattr(again.options, name) == getattr(model.options, name)
    for name in ("noise_sd", "df"):
        np.testing.assert_array_equal(again.held(name), model.held(name))


@pytest.mark.lengthy
def test_large_counts_are_not_sent_back_to_the_gaussian_family():
    """Their residuals are narrow here since the noise has heavy tails, and not for the noise of counting."""
    rng = np.random.default_rng(0)
    logs = record("clean", 0) + 8
    logs.iloc[rng.choice(400, 3), 0] += 12
    check = fitted(np.exp(logs).round(), family="poisson").check(robustness=False)
    assert check.tests.loc[["underdispersion", "outliers"], "verdict"].tolist() == ["passed", "failed"]


def test_advice_suits_the_data_and_repeats_no_option():
    rng, days = np.random.default_rng(0), np.arange(400.0)
    degrees = 15 + rng.exponential(size=400) + np.sin(days / 3)
    fit = fitted(pd.DataFrame({"sea": degrees}, days), period=365, trend=True)
    check = fit.check(robustness=False)
    assert set(check.tests.query("verdict == 'failed'").index) >= {"skew", "autocorrelation"}
    said = " ".join([*check.findings, *fit.warnings])
    assert not re.search(r"pseudocount|the log|fewer factors|--period|--trend\)", said)


@pytest.mark.parametrize(
    ("theta", "said"),
    [
        (
            [[0.1, 0.6], [-0.6, 0.1]],
            "The return oscillates, with a probability above 0.99. It has a period of 10.",
        ),
        ([[0.5, 0.05], [-0.05, 0.5]], "does not visibly oscillate"),
        ([[0.001, 0.005], [-0.005, 0.001]], "too short to show whether it oscillates"),
    ],
)
def test_an_oscillation_is_named_only_if_it_would_show(theta, said):
    truth = bo.Parameters([[0.1, 0.6], [-0.6, 0.1]], np.eye(2), 0.1, 0.0)
    fit = fitted(bo.simulate(truth, range(300), seed=0), 2)
    row = bo.Parameters(theta, np.eye(2), 0.1, 0.0).rates().reset_index().to_dict("records")[0]
    assert said in words._on_oscillation(fit, row)


def test_a_wild_spell_does_not_make_every_deviation_usual():
    days = np.arange(300.0)
    frame = bo.simulate(bo.Parameters([[0.2]], [[0.3]], 0.01, 0.0), days, seed=0)
    since = days[:, None] - 200
    frame += -4 * (np.exp(-0.2 * (since - 7).clip(0)) - np.exp(-0.2 * since.clip(0)))
    frame.iloc[5:25] -= 25 * np.sin(np.linspace(0, np.pi, 20))[:, None]
    fit = fitted(frame, events=pd.DataFrame({"name": ["drug"], "start": [200.0], "end": [207.0]}))
    row, params = fit.recovery("drug").iloc[0], fit.params
    assert abs(row["peak"]) < params.loadings.item() / np.sqrt(2 * params.theta.item())
    assert row["time_to_usual"] > 0


def all_said(frame):
    fit = bo.OUSSM(frame, 2, dynamics="stable").fit_mle(starts=8)
    answers = Answers(fit, 0.95)
    said = [*words.findings(fit, 0.95), *sentences.findings(answers), *fit.warnings, *answers.check.findings]
    # Whether growth is clear enough to name rests on random draws, so its size is compared in any case.
    growth = answers.standardized_stability.loc["amplification", "estimate"]
    assert all(words.number(growth) in x for x in said if "can grow" in x)
    return [f"{growth:.3f}", *(x for x in said if "can grow" not in x)]


@pytest.mark.lengthy
@pytest.mark.parametrize("seed", range(4))
def test_findings_depend_on_no_unit_and_not_on_the_order_of_the_columns(seed):
    """Intervals and probabilities come from random draws, and so only their words are compared."""
    rng, p = np.random.default_rng(seed), 2 + seed % 2
    truth = bo.Parameters(
        [[0.1, 0.0], [-1.5, 1.5]], [[1.0, 0.0], [0.0, 1.0], [0.5, 0.2]][:p], 0.05, 0.0, np.diag([1.0, 0.05])
    )
    frame = bo.simulate(truth, np.cumsum(rng.choice([0.25, 0.5, 1.0], 400)), seed=rng, series=list("abc")[:p])
    frame.iloc[rng.choice(400, seed), 0] += 6
    other = (frame * 10 ** rng.uniform(-3, 3, p) + rng.normal(size=p)).iloc[:, ::-1]
    number, drawn = r"\d+(?:\.\d+)?(?:e[-+]\d+)?", r"\([^()]* to [^()]*\)|probability \w+ [\d.]+"
    one, two = (re.sub(drawn, "", " ".join(all_said(x))) for x in (frame, other))
    assert float(one.split()[0]) > 1
    # A list of series keeps the order of the columns.
    skeletons = [[sorted(re.findall(r"[^\W\d]+", y)) for y in x.split(". ")] for x in (one, two)]
    assert skeletons[0] == skeletons[1]
    np.testing.assert_allclose(*(list(map(float, re.findall(number, x))) for x in (one, two)), rtol=0.02)
