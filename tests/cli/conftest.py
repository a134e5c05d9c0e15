from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.cli.process import run


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder. Text is split at spaces; a path is one argument."""
    monkeypatch.chdir(tmp_path)

    def command(*parts):
        capsys.readouterr()
        status = run(
            [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
        )
        return Result(status, *capsys.readouterr())

    return command


@pytest.fixture
def refused(cli):
    """Runs a command that must end as bad input, and gives its one message."""

    def command(*parts):
        result = cli(*parts)
        assert (result.status, result.out) == (2, "")
        (message,) = [line for line in result.err.splitlines() if line.startswith("Error: ")]
        assert "Fitting" not in result.err
        return message

    return command


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    """A CSV file of two series, whose names are markup to Rich and a formula to a spreadsheet."""
    truth = bo.Parameters([[0.3]], [[1.0], [0.6]], 0.2, [1.0, -1.0])
    days = np.random.default_rng(0).integers(1, 4, 100).cumsum()
    path = tmp_path_factory.mktemp("data") / "table.csv"
    bo.simulate(truth, days, seed=0, series=["[/bold]", "=1+1"]).rename_axis("day").to_csv(path)
    return path


@pytest.fixture(scope="session")
def cohort_table(tmp_path_factory):
    """Four subjects in two groups, with a numeric and a categorical covariate, on dates in a time zone."""
    rng, parts = np.random.default_rng(1), []
    for k in range(4):
        dates = pd.date_range("2024-01-01", periods=30 + k, tz="+02:00")
        part = bo.simulate(bo.Parameters([[0.3]], [[1.0]], 0.1, k), dates, rng, series=["y"])
        labels = {"dose": rng.normal(size=len(dates)), "diet": rng.choice(["fat", "lean"], len(dates))}
        parts.append(part.assign(**labels, who=f"s{k}", arm=["control", "treated"][k % 2]))
    path = tmp_path_factory.mktemp("data") / "cohort.csv"
    pd.concat(parts).to_csv(path)
    return path
