import inspect
import json
import re
from pathlib import Path

import pandas as pd
import pytest
from typer import rich_utils

import bayes_oussm as bo
from bayes_oussm.cli import printing
from bayes_oussm.views import folder

MLE = "--factors 1 --method mle --starts 4"
NUTS = "--draws 100 --tune 100 --chains 2 --starts 2 --seed 1"
CRITERIA = ["log_likelihood", "aic", "bic", "aic_paper", "bic_paper"]
KEYS = {"method", "n_times", "series", "factors", *CRITERIA, "warnings", "rates"}


def names(path):
    return {file.name for file in Path(path).iterdir()}


@pytest.mark.parametrize("method", ["mle", "map"])
def test_a_point_fit_gives_the_librarys_numbers_under_the_fixed_keys(cli, table, method):
    result = cli("fit", table, f"--factors 1 --method {method} --starts 4 --json")
    found, fit = result.json(), getattr(bo.OUSSM(bo.read(table), 1), f"fit_{method}")(starts=4)
    assert set(found) == KEYS
    assert [found[key] for key in ("method", "n_times", "series")] == [method, 100, ["[/bold]", "=1+1"]]
    assert [found[key] for key in CRITERIA] == [getattr(fit, key) for key in CRITERIA]
    keys = ["rate", "frequency", "half_life"] + ["rate_lower", "rate_upper"] * (method == "mle")
    assert found["rates"] == fit.rates()[keys].to_dict("records")
    assert fit.data.summary() in result.err
    assert "first run compiles" in result.err


def test_nuts_adds_intervals_and_diagnostics_and_warns_once(cli, table, caplog):
    result = cli("fit", table, "--factors 1 --level 0.8 --json", NUTS)
    found = result.json()
    post = bo.OUSSM(bo.read(table), 1).sample(draws=100, tune=100, chains=2, starts=2, seed=1, progress=False)
    assert set(found) == KEYS | {"diagnostics"}
    assert set(found["diagnostics"]) == {"max_rhat", "min_ess", "divergences"}
    keys = ["rate", "frequency", "half_life", "rate_lower", "rate_upper"]
    assert found["rates"] == post.rates(level=0.8)[keys].to_dict("records")
    assert found["warnings"]
    assert [result.err.count(warning) for warning in found["warnings"]] == [1] * len(found["warnings"])
    assert caplog.messages == list(post.warnings)  # From the library's call alone.


def test_the_help_gives_the_librarys_defaults(cli, monkeypatch):
    monkeypatch.setattr(rich_utils, "MAX_WIDTH", 200)
    text, defaults = cli("fit --help").out, inspect.signature(bo.OUSSM.sample).parameters
    for name in ("draws", "tune", "chains", "target_accept"):
        assert re.search(rf"--{name.replace('_', '-')} .* {defaults[name].default}\b", text)


def test_json_has_null_where_there_is_no_number(capsys):
    printing.show_json({"a": [float("inf"), float("nan"), 1.5]})
    assert json.loads(capsys.readouterr().out) == {"a": [None, None, 1.5]}


def test_a_holdout_is_scored_and_not_fitted(cli, table):
    found = cli("fit", table, MLE, "--holdout 0.1 --json").json()
    early, later = bo.read(table).split(0.1)
    scores = bo.OUSSM(early, 1).fit_mle(starts=4).one_step(later)
    assert found["n_times"] == 90
    assert found["holdout"] == {"n_times": 10} | {
        name: float(scores[name]) for name in ("coverage", "log_score")
    }


def test_text_shows_names_as_typed_and_whole_in_a_narrow_terminal(cli, table, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    out = cli("fit", table, MLE, "--trend --period 50 --harmonics 2").out
    assert "Rates per day, and half-lives in days" in out
    rows = [line.split()[:2] for line in out.splitlines()]
    assert ["trend", "[/bold]"] in rows
    assert ["sin(25)", "=1+1"] in rows


@pytest.mark.lengthy
def test_a_cohort_adds_subjects_contrast_and_coefficients(cli, cohort_table, no_figures):
    model = "--factors 1 --subject who --group arm --pooling partial --covariates dose,diet"
    found = cli("fit", cohort_table, model, NUTS, "--json --out results").json()
    post = bo.load("results/fit.nc")
    assert set(found) == KEYS | {
        "diagnostics",
        "subjects",
        "contrast",
        "coefficients",
        "contrasts",
        "options",
    }
    assert found["subjects"][2]["rates"][0]["rate"] == post.rates(subject="s2").loc[1, "rate"]
    assert found["contrast"] == post.contrast().reset_index().to_dict("records")[0]
    diet = post.summary().loc["coefficients[diet[lean], y]"]
    expected = {"estimate": diet["median"], "lower": diet["lower"], "upper": diet["upper"]}
    assert found["coefficients"][1] == {"term": "diet[lean]", "series": "y"} | expected
    assert pd.read_csv("results/subject_rates.csv")["group"].tolist() == ["control", "treated"] * 2
    assert names("results") >= {"contrast.csv", "coefficients.csv"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--factors 0", "factors must be a whole number"),
        ("--factors 99", "past the limit"),
        ("--method mle --draws 10", "no use for --draws"),
        ("--method mle --engine scan", "always runs on the kernel"),
        ("--method map --level 0.9", "no use for --level"),
        ("--level 95", "level must lie between 0 and 1"),
        ("--holdout 1", "holdout must be"),
        ("--holdout 0.001", "leaves out no observed value"),
        ("--harmonics 2", "--period"),
        ("--pooling partial", "--subject"),
        ("--overwrite", "needs --out"),
        ("--columns [/b]", "no column '[/b]'"),
    ],
)
def test_bad_options_get_one_message(refused, table, options, message):
    assert message in refused("fit", table, options)


def test_bad_files_get_one_message(refused):
    assert "absent.csv" in refused("fit absent.csv")
    Path("bad.csv").write_text("day,a\n" + "".join(f"{k},{k % 7}.5\n" for k in range(30)) + "30,oops\n")
    assert "oops" in refused("fit bad.csv")


def test_a_level_seen_only_in_the_holdout_is_refused_before_the_fit(refused, table):
    pd.read_csv(table).assign(phase=["a", "b"] * 48 + ["c"] * 4).to_csv("phases.csv", index=False)
    assert "'c' only in the rows" in refused("fit phases.csv --covariates phase --holdout 0.1")


def test_out_writes_the_fit_tidy_tables_and_the_report(cli, table, no_figures):
    assert cli("fit", table, MLE, "--holdout 0.1 --level 0.8 --out a/b").status == 0
    tables = {
        "rates",
        "by_series",
        "parameters",
        "smoothed",
        "states",
        "one_step",
        "one_step_holdout",
        "checks",
        "outliers",
        "stability",
        "standardized_stability",
        "spectrum",
        "skill",
        "responses",
    }
    assert names("a/b") == {"fit.nc", "report.html", "figures", *(f"{name}.csv" for name in tables)}
    smoothed, expected = pd.read_csv("a/b/smoothed.csv"), bo.load("a/b/fit.nc").smooth(level=0.8, draws=400)
    own = smoothed[smoothed["series"] == "'=1+1"]
    assert own["time"].tolist() == expected["time"].to_numpy().tolist()
    assert own["signal_upper"].to_numpy() == pytest.approx(
        expected["signal_upper"].sel(series="=1+1").to_numpy()
    )
    for name in tables:
        assert ",=" not in Path(f"a/b/{name}.csv").read_text()


@pytest.mark.lengthy
def test_earlier_results_go_only_with_overwrite_and_then_all_of_them(cli, refused, table, no_figures):
    Path("results").mkdir()
    for name in ("contrast.csv", "notes.txt"):
        Path("results", name).write_text("earlier")
    assert "--overwrite" in refused("fit", table, MLE, "--out results")
    assert names("results") == {"contrast.csv", "notes.txt"}
    assert cli("fit", table, MLE, "--out results --overwrite").status == 0
    assert "contrast.csv" not in names("results")
    assert Path("results/notes.txt").read_text() == "earlier"


def test_the_input_is_never_overwritten(refused, table):
    Path("rates.csv").write_bytes(table.read_bytes())
    Path("link.csv").symlink_to("rates.csv")
    assert "is an input" in refused("fit link.csv --out . --overwrite")
    assert Path("rates.csv").read_bytes() == table.read_bytes()


def test_an_output_that_cannot_be_written_is_refused_before_the_fit(refused, table):
    Path("file").touch()
    assert "takes a folder" in refused("fit", table, "--out file")
    assert "Cannot make the folder" in refused("fit", table, "--out file/inside")


@pytest.mark.lengthy
def test_a_failing_plot_loses_neither_the_fit_nor_the_tables(cli, table, monkeypatch):
    monkeypatch.setattr("bayes_oussm.views.plot.half_lives", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("fit", table, MLE, "--out results")
    assert bo.load("results/fit.nc").method == "mle"
    assert names("results") >= {"rates.csv", "smoothed.csv", "checks.csv"}


@pytest.mark.lengthy
def test_a_closed_pipe_loses_no_file(cli, table, monkeypatch, no_figures):
    def closed(*_):
        raise BrokenPipeError

    monkeypatch.setattr(printing, "show", closed)
    assert cli("fit", table, MLE, "--out results").status == 0
    assert names("results") >= {"fit.nc", "report.html"}


def test_the_rates_are_printed_even_if_the_fit_cannot_be_saved(cli, table, monkeypatch):
    def full(*_):
        raise bo.InputError("No space left on device.")

    monkeypatch.setattr(folder.Folder, "save", full)
    result = cli("fit", table, MLE, "--out results")
    assert result.status == 2
    assert "half-life" in result.out
    assert result.err.endswith("Error: No space left on device.\n")


@pytest.mark.lengthy
def test_compare_gives_the_librarys_table_and_keeps_the_chosen_fit(cli, table, no_figures):
    options = "--factors 1-2 --method mle --starts 4 --holdout 0.1 --json --out results"
    found = cli("compare", table, options).json()
    early, later = bo.read(table).split(0.1)
    expected = bo.compare(early, [1, 2], method="mle", starts=4, progress=False)
    assert set(found) == {"method", "n_times", "series", "best", "findings", "models"}
    assert found["best"] == expected.best
    assert [row["bic"] for row in found["models"]] == expected.table["bic"].tolist()
    assert found["models"][1]["holdout_log_score"] == float(expected.fits[2].one_step(later)["log_score"])
    assert bo.load("results/fit.nc").model.factors == expected.best["bic"]
    assert sorted(bo.load(path).model.factors for path in Path("results/fits").iterdir()) == [1, 2]
    assert pd.read_csv("results/comparison.csv")["factors"].tolist() == [1, 2]


@pytest.mark.lengthy
def test_compare_by_nuts_stars_each_choice(cli, table):
    out = cli("compare", table, "--factors 1,2", NUTS).out
    assert "elpd_diff_se" in out
    assert sum(word[0] == "*" for word in out.split()) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--factors 3-1", "rising range"),
        ("--factors two", "rising range"),
        ("--factors 1-999999999", "past the limit"),
        ("--method mle --lfo", "no use for --lfo"),
        ("--method mle --reloo", "no use for --reloo"),
        ("--level 0.9", "no use for --level"),
    ],
)
def test_bad_comparisons_get_one_message(refused, table, options, message):
    assert message in refused("compare", table, options)


@pytest.mark.lengthy
def test_noise_factors_reach_the_model_and_the_saved_fit(cli, table, no_figures):
    result = cli("fit", table, MLE, "--noise-factors 1 --json --out shared")
    expected = bo.OUSSM(bo.read(table), 1, noise_factors=1).fit_mle(starts=4)
    assert result.json()["log_likelihood"] == expected.log_likelihood
    assert bo.load("shared/fit.nc").model.options.noise_factors == 1


@pytest.mark.lengthy
def test_the_demo_runs_twice_and_touches_nothing_else(cli, monkeypatch, no_figures):
    sample = bo.OUSSM.sample
    short = {"draws": 100, "tune": 100, "chains": 2, "starts": 4}
    monkeypatch.setattr(bo.OUSSM, "sample", lambda model, **options: sample(model, **options, **short))
    first = cli("demo")
    Path("bayes-oussm-demo/report.html").write_text("edited")
    second = cli("demo")
    assert (first.status, second.status) == (0, 0)
    assert first.out == second.out
    rows = [line.split()[:2] for line in first.out.splitlines()]
    assert "true rate" in first.out
    assert ["1", "0.683"] in rows
    assert ["2", "0.0966"] in rows
    assert Path("bayes-oussm-demo/report.html").read_text() == "edited"
    assert names("bayes-oussm-demo-2") >= {"simulated.csv", "fit.nc", "report.html"}
