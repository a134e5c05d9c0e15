"""`--idiosyncratic`, `--changing` and `--window`, from the flag to the files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo

MLE = "--method mle --starts 2"


@pytest.fixture
def slices(tmp_path):
    """Means over touching windows of 1 to 3 days, with a column of text that is markup."""
    widths = np.random.default_rng(0).integers(1, 4, 120)
    ends, truth = np.cumsum(widths), bo.Parameters([[0.2]], [[1.0], [0.6]], 0.2, 0.0)
    frame = bo.simulate(truth, ends - widths / 2, seed=0, series=["a", "b"], window=widths.astype(float))
    frame = frame.assign(top=ends - widths, bottom=ends, tool=np.where(ends > 120, "=<i>new", "+old"))
    frame.rename_axis("day").to_csv(path := tmp_path / "slices.csv")
    return path


@pytest.mark.lengthy
def test_the_three_options_reach_the_json_the_tables_the_saved_fit_and_the_report(cli, slices):
    flags = "--idiosyncratic --window top,bottom --changing trend --changing noise=tool --trend-df 2"
    found = cli("fit", slices, MLE, "--factors 1 --json --out out", flags).json()
    fit, page = bo.load("out/fit.nc"), Path("out/report.html").read_text(encoding="utf-8")
    assert found["options"]["changing"] == {
        "speed": ["trend"],
        "shocks": ["trend"],
        "noise": ["trend", "tool"],
    }
    assert found["options"]["window"] == ["top", "bottom"] and found["options"]["trend_df"] == 2
    for name, column, table in ("change", "ratio", fit.change()), ("by_series", "half_life", fit.by_series()):
        assert pd.read_csv(f"out/{name}.csv")[column].to_numpy() == pytest.approx(table[column].to_numpy())
        assert [row[column] for row in found[name]] == pytest.approx(table[column].tolist())
    assert "&lt;i&gt;new" in page and "<i>new" not in page and "the mean of η over" in page
    assert len(cli("forecast out/fit.nc --times 260,270").csv()) == 4


@pytest.mark.lengthy
def test_compare_sets_instants_beside_means(cli, slices):
    flags = "--columns a,b --factors 1 --window top,bottom --also-without window --json"
    models = cli("compare", slices, MLE, flags).json()["models"]
    frame = pd.read_csv(slices, index_col="day").drop(columns="tool")
    expected = [
        bo.OUSSM(data, 1, window=window).fit_mle(starts=2).log_likelihood
        for data, window in ((frame, ("top", "bottom")), (frame[["a", "b"]], 0))
    ]
    assert sorted(row["log_likelihood"] for row in models) == pytest.approx(sorted(expected), abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--window bottom,top", "before"),
        ("--window -1", "negative"),
        ("--window 30", "open"),
        ("--window depth", "depth"),
        ("--changing season", "--period"),
        ("--changing age", "age"),
        ("--idiosyncratic --factors 2", "below the number of series"),
        ("--filter-lags 3", "--idiosyncratic"),
    ],
)
def test_bad_flags_name_their_cause(refused, slices, flags, cause):
    assert cause in refused("fit", slices, MLE, "--columns a,b", flags)
