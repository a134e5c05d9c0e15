from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.data.observations import as_observations

ONE = bo.Parameters(theta=[[0.3]], loadings=[[0.8], [0.5]], noise_var=0.1, mean=1.0)
MLE = {"method": "mle", "starts": 2, "cores": 1, "progress": False}
DATA = bo.simulate(ONE, np.arange(100.0), seed=0)
COUNTS = DATA.apply(lambda x: np.random.default_rng(1).poisson(np.exp(x))).astype(float)


def mle(data, **options):
    return bo.OUSSM(data, 1, **options).fit_mle(starts=1, cores=1)


@pytest.mark.lengthy
def test_lists_are_crossed_and_each_row_is_the_fit_of_its_own_model():
    data = DATA + 0.3 * np.random.default_rng(0).standard_t(1.5, DATA.shape)
    result = bo.compare(data, [1], family=["gaussian", "student_t"], dynamics=["paper", "stable"], **MLE)
    names = ["gaussian, paper", "gaussian, stable", "student_t, paper", "student_t, stable"]
    assert result.table.index.names == ["model", "factors"]
    assert result.table.index.tolist() == list(result.fits) == [(name, 1) for name in names]
    assert result.table["k"].tolist() == [7, 7, 9, 9]
    assert result.fits[result.best["bic"]].model.families == ("student_t",) * 2
    assert result.table.loc[("gaussian, paper", 1), "aic"] == pytest.approx(mle(data).aic, abs=1e-3)
    assert "the model 'gaussian, paper' falls short by" in repr(result) and "widen" not in repr(result)


def test_a_list_of_one_is_the_plain_value():
    result = bo.compare(DATA, [1, 2], family=["gaussian"], **MLE)
    pd.testing.assert_frame_equal(result.table, bo.compare(DATA, [1, 2], **MLE).table)
    assert result.table.index.name == "factors" and type(result.best["bic"]) is int


@pytest.mark.lengthy
@pytest.mark.parametrize(("size", "chosen"), [(0, "none"), (8, "event")])
def test_it_tells_whether_an_event_matters(size, chosen, tmp_path):
    since = DATA.index.to_numpy() - 40.5
    data = DATA + size * np.outer((since > 0) * np.exp(-0.3 * since.clip(0)), [0.8, 0.5])
    options = {
        "events": pd.DataFrame({"name": ["drug"], "start": [40.5]}),
        "variants": {"event": {}, "none": {"events": None}},
        "directory": tmp_path,
    }
    result = bo.compare(data, [1, 2], **options, **MLE)
    assert result.best["bic"] == (chosen, 1) and result.table["k"].tolist() == [8, 13, 7, 11]
    assert len(list(tmp_path.iterdir())) == 4
    pd.testing.assert_frame_equal(bo.compare(data, [1, 2], **options, **MLE).table, result.table)


@pytest.mark.parametrize("role", ["inputs", "covariates"])
def test_a_column_that_one_model_leaves_out_is_neither_a_series_nor_used(role):
    frame = DATA.assign(heat=np.random.default_rng(0).normal(size=100))
    held = as_observations(frame, **{role: ["heat"]})
    given, taken = {"with": {role: ["heat"]}, "without": {}}, {"with": {}, "without": {role: None}}
    for data, variants in (frame, given), (as_observations(frame), given), (held, given), (held, taken):
        table = bo.compare(data, [1], variants=variants, **{role: None}, **MLE).table
        assert table.loc[("without", 1), "aic"] == pytest.approx(mle(DATA).aic, abs=1e-3)
        assert table["k"].tolist() == [8 + (role == "covariates"), 7]


@pytest.mark.lengthy
def test_fits_that_are_made_already_are_compared_as_they_are():
    fits = {name: mle(COUNTS, family=name) for name in ("poisson", "negative_binomial")}
    fits["swapped"] = mle(COUNTS[["y2", "y1"]], family="poisson", fixed={"noise_sd": 0})
    result = bo.compare(fits)
    assert result.table["bic"].tolist() == [fit.bic for fit in fits.values()]
    assert "approximates" not in repr(result)
    fits["poisson"].approximation = {"error": 9.0, "error_sd": np.nan, "standard_error": 0.1}
    result = bo.compare(fits)
    assert not result.table.loc[("poisson", 1), "reliable"]
    assert "poisson (m = 1) are unreliable" in repr(result) and "9 log units too high" in repr(result)
    for options in ({"factors": [1]}, {"draws": 10}, {"family": "poisson"}):
        with pytest.raises(bo.InputError, match="would be ignored"):
            bo.compare(fits, **options)
    with pytest.raises(bo.InputError, match="is no posterior"):
        bo.compare(fits, lfo=True)


@pytest.mark.lengthy
def test_posteriors_get_their_elpd_with_or_without_stored_terms():
    settings = {"draws": 200, "tune": 150, "chains": 2, "starts": 2, "seed": 0, "progress": False}
    model = bo.OUSSM(DATA, 1)
    fits = {"kept": model.sample(**settings), "not": model.sample(**settings, leave_one_out=False)}
    table = bo.compare(fits).table
    assert table["elpd"].iloc[0] == pytest.approx(table["elpd"].iloc[1])
    mixed = bo.compare(fits | {"point": mle(DATA)})
    assert "elpd" not in mixed.table and "only AIC and BIC" in repr(mixed)


@pytest.mark.lengthy
def test_likelihoods_of_different_data_are_refused():
    plain, counted, observed = mle(DATA), mle(COUNTS, family="poisson"), as_observations(DATA)
    for one, other, message in [
        (plain, mle(2 * DATA), "different values"),
        (plain, mle(DATA.iloc[1:]), "100 rows, and the other of 99"),
        (plain, mle(DATA[["y1"]]), "only one of them has the series 'y2'"),
        (plain, mle(DATA.assign(y1=DATA["y1"].mask(DATA.index == 3))), "cells are missing"),
        (counted, mle(np.log(COUNTS + 0.5)), "counts and their logs"),
        (counted, mle(COUNTS), "probabilities of the counts"),
        (plain, mle(replace(observed, censored=-(observed.values < 0).astype(np.int8))), "censor different"),
    ]:
        with pytest.raises(bo.InputError, match=message):
            bo.compare({"one": one, "other": other})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": ["poisson", "gaussian"]}, "poisson gives probabilities"),
        ({"family": ["poisson", "poison"]}, "'poison' cannot be built"),
        ({"family": ["poisson", "poisson"]}, "listed twice"),
        ({"family": []}, "empty list"),
        ({"variants": ["a"]}, "must map names"),
        ({"variants": {}}, "from 1 to"),
        ({"variants": {1: {}}}, "named by text"),
        ({"variants": {"a": {"famly": "poisson"}}}, "no option 'famly'"),
        ({"outliers": [False, True], "priors": {"df": 1}}, "prior called 'df'"),
    ],
)
def test_bad_variants_are_refused_before_any_fit(options, message):
    with pytest.raises(bo.InputError, match=message):
        bo.compare(COUNTS, [1], **options)


def test_the_limit_on_models_counts_the_factors_too():
    data = bo.simulate(bo.Parameters([[0.3]], [[1.0], [0.5]], 0.1, 0.0), range(300), seed=1)
    lists = {"family": ["gaussian", "student_t"], "dynamics": ["paper", "stable"], "outliers": [False, True]}
    with pytest.raises(bo.InputError, match=r"13 numbers of factors.* limit of 100 models"):
        bo.compare(data, range(1, 14), method="mle", **lists)
