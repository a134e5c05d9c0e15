"""Repeated rows, tied replicates and coarse rounding."""

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.data.observations import as_observations
from tests import dense

TRUTH = bo.Parameters(theta=[[0.3]], loadings=[[0.8], [0.5]], noise_var=0.1, mean=0.0)


def record(times=range(80), seed=0):
    return bo.simulate(TRUTH, times, seed=seed, series=["a", "b"])


def mle(data, **options):
    return bo.OUSSM(data, 1, **options).fit_mle(starts=4, cores=1)


def lost(data, **options):
    """How many values the model does not count."""
    return data[["a", "b"]].count().sum() - bo.OUSSM(data, 1, **options).n_cells


def test_pasted_rows_of_a_dated_cohort_are_named_and_change_nothing(tmp_path):
    data = record().set_axis(
        pd.date_range("2020-01-01", periods=40).append(pd.date_range("2020-01-01", periods=40))
    )
    data = data.assign(who=np.repeat(["ash", "elm"], 40), diet=np.tile(["x", "y"], 40))
    options = {"subject": "who", "covariates": ["diet"]}
    once, twice = mle(data, **options), mle(pd.concat([data, data.iloc[[3, 3, 45]]]), **options)
    assert twice.bic == pytest.approx(once.bic, abs=1e-5)
    pd.testing.assert_frame_equal(twice.rates(), once.rates(), rtol=1e-3)
    twice.save(tmp_path / "fit.nc")
    opened = bo.load(tmp_path / "fit.nc")
    assert opened.model.n_cells == 160
    assert "3 rows are exact copies of another, at time 2020-01-04 (ash) and 2020-01-06 (elm)" in " ".join(
        opened.warnings
    )


def test_a_tied_cell_is_counted_once_and_the_rest_of_its_row_is_kept():
    data = record().round(1)
    again = data.iloc[[5, 30]] + [0, 0.3]
    fit = mle(pd.concat([data, again]))
    kept = pd.concat([data, again.assign(a=np.nan)]).sort_index(kind="stable")
    expected = dense.log_likelihood(fit.params, kept.index.to_numpy(float), kept.to_numpy())
    assert fit.log_likelihood == pytest.approx(expected)
    assert fit.params.noise_var.min() > 0.03
    assert fit.model.options.rounding == pytest.approx([0, 0.1])
    assert "replicates of a are tied at time 5 and 30" in " ".join(fit.warnings)


@pytest.mark.parametrize("options", [{}, {"known_sd": {"a": 0.1}}, {"fixed": {"noise_sd": 0.3}}])
def test_a_pasted_row_among_true_replicates_is_counted_once(options):
    data = record(np.repeat(np.arange(40), 2))
    assert lost(data, **options) == 0
    assert lost(pd.concat([data, data.iloc[[7]]]), **options) == 2


def test_a_few_rounded_copies_beside_one_true_replicate_are_no_chance():
    data = record().round(1)
    assert lost(pd.concat([data, data.iloc[[7, 20, 50]], data.iloc[[9]] + 0.2])) == 6


def test_pasted_counts_are_counted_once_but_replicated_zeros_stay():
    rng = np.random.default_rng(0)
    counts = np.exp(record() + 3).apply(rng.poisson)
    assert lost(pd.concat([counts, counts.iloc[[4]]]), family="poisson") == 2
    sparse = np.exp(record(np.repeat(np.arange(60), 2)) - 1.5).apply(rng.poisson)
    assert sparse.reset_index().duplicated().sum() > 10
    assert lost(sparse, family="poisson") == 0


@pytest.mark.parametrize("seed", [2, 3])
def test_a_replicate_that_a_covariate_can_match_does_not_remove_the_noise(seed):
    data = record(seed=seed).round(1).assign(dose=np.random.default_rng(seed).normal(size=80))
    once, twice = (
        mle(x, covariates=["dose"]) for x in (data, pd.concat([data, data.iloc[[5]] + [0, 0.3, 1]]))
    )
    assert twice.log_likelihood == pytest.approx(once.log_likelihood, abs=1e-4)
    assert "covariates can match the replicates of b exactly, at time 5" in " ".join(twice.warnings)


def test_chance_ties_among_the_logs_of_large_counts_stay():
    times = np.sort(np.r_[np.arange(300), np.full(25, 100)])
    logs = [
        np.log(np.exp(record(times, seed)[["a"]] + 6).apply(np.random.default_rng(seed).poisson))
        for seed in range(10)
    ]
    assert sum(data.reset_index().duplicated().sum() for data in logs) > 0
    assert [bo.OUSSM(data, 1).n_cells for data in logs] == [325] * 10


def test_replicates_by_two_methods_all_count():
    data = record(np.repeat(np.arange(40), 2)).round(1).assign(method=np.tile(["x", "y"], 40))
    assert lost(data, covariates=["method"]) == 0


def test_a_copy_with_fewer_digits_in_its_values_or_its_time_is_tied():
    data = record()
    assert lost(pd.concat([data, data.iloc[[5]].round(6)])) == 2
    assert lost(pd.concat([data, data.iloc[[5]].set_axis([5 + 1e-12])])) == 2


def test_a_likelihood_without_a_maximum_is_an_error_that_names_the_series():
    data = pd.concat([record(seed=1), record(seed=1).iloc[[5]]])
    uncounted = bo.OUSSM(data, 1).variant(data=as_observations(data))
    with pytest.raises(bo.InputError, match=r"no maximum.*noise of [ab] vanishes"):
        uncounted.fit_mle(cores=1)


def test_replicates_below_one_limit_are_no_tie():
    data = record(np.repeat(np.arange(40), 2))
    data = data.assign(side=-1.0 * (data["a"] < 0), a=data["a"].clip(lower=0))
    assert lost(data, censored={"a": "side"}) == 0


def test_equal_values_of_different_subjects_are_no_tie():
    data = record(range(40))
    later = data.set_axis(data.index + 39).assign(who="elm")
    later.iloc[0, :2] = data.iloc[-1]
    assert lost(pd.concat([data.assign(who="ash"), later]), subject="who") == 0


@pytest.mark.parametrize("step", [0.1, 0.5])
def test_chance_ties_among_many_replicates_do_not_bias_the_noise(step):
    records = [(record(np.repeat(np.arange(100), 2), seed) / step).round() * step for seed in range(12)]
    assert sum(map(lost, records)) == 0
    noise = np.ravel([mle(data).params.noise_var for data in records])
    assert noise.mean() == pytest.approx(0.1 + step**2 / 12, abs=3 * noise.std() / np.sqrt(len(noise)))


@pytest.mark.lengthy
def test_noise_factors_do_not_collapse_onto_a_pasted_row():
    truth = bo.Parameters(theta=[[0.3]], loadings=[[0.8], [0.5], [-0.6]], noise_var=0.1, mean=0.0)
    data = bo.simulate(truth, range(80), seed=0)
    data += 0.4 * np.random.default_rng(0).normal(size=(80, 1))
    once, twice = (mle(x, noise_factors=1) for x in (data, pd.concat([data, data.iloc[[11]]])))
    assert twice.log_likelihood == pytest.approx(once.log_likelihood, abs=1e-4)


def test_replicates_that_differ_refuse_a_noise_of_zero():
    with pytest.raises(bo.InputError, match="'a' has replicates that differ at time 3"):
        bo.OUSSM(record([0, 1, 2, 3, *range(3, 40)]), 1, fixed={"noise_sd": {"a": 0}})


def test_values_with_all_their_digits_get_no_floor():
    assert not bo.OUSSM(record(), 1, family="student_t").options.rounding
    assert not bo.OUSSM(record().round(1), 1, family="student_t").options.rounding
    assert not bo.OUSSM(record().round(), 1).options.rounding


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("step", "options"),
    [(1.8, {"family": "student_t"}), (1.5, {"family": {"b": "student_t"}, "subject": "who"})],
)
def test_student_t_on_coarse_values_finds_the_rate_of_the_exact_ones(step, options, tmp_path):
    exact = record(range(200))
    coarse = (exact / step).round() * step + 32
    if "subject" in options:
        exact, coarse = (data.assign(who=np.arange(200) // 100) for data in (exact, coarse))
    fit, reference = mle(coarse, **options), mle(exact, subject=options.get("subject")).rates().iloc[0]
    assert fit.params.noise_var[1] >= step**2 / 12 * (1 - 1e-9)
    assert fit.rates()["rate"].iloc[0] == pytest.approx(reference["rate"], abs=2 * reference["rate_se"])
    assert f"b (step {step})" in " ".join(fit.warnings)
    fit.save(tmp_path / "fit.nc")
    assert bo.load(tmp_path / "fit.nc").model.options.rounding == fit.model.options.rounding


@pytest.mark.lengthy
def test_the_chains_keep_above_the_rounding():
    model = bo.OUSSM((record() / 1.5).round(), 1, family="student_t")
    posterior = model.sample(draws=100, tune=150, chains=1, starts=2, seed=0, cores=1, progress=False)
    assert posterior.points.noise_var.min() >= 1 / 12
    assert np.isfinite(posterior.log_likelihood)
