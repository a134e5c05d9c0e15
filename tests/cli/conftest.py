import io
import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.cli.process import run
from bayes_oussm.views import page


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def csv(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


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


@pytest.fixture(scope="session")
def trial(tmp_path_factory):
    """Two mice under a drug and a changing load: a count with its depth, and a level. Also the events."""
    rng, parts = np.random.default_rng(2), []
    days = np.arange(80.0)
    for mouse in "ab":
        load = np.repeat(rng.normal(size=16), 5)
        push = 0.3 * load - 1.0 * ((days >= 20) & (days < 28) | (days >= 74) & (days < 78))
        state = np.zeros(len(days))
        for k in range(1, len(days)):
            state[k] = 0.7 * state[k - 1] + push[k - 1] + 0.3 * rng.normal()
        depth = rng.integers(500, 1500, len(days))
        columns = {
            "reads": rng.poisson(depth * np.exp(state - 3)),
            "level": state + 0.3 * rng.normal(size=80),
        }
        parts.append(pd.DataFrame({"day": days, "mouse": mouse, "depth": depth, "load": load} | columns))
    folder = tmp_path_factory.mktemp("trial")
    pd.concat(parts).to_csv(folder / "trial.csv", index=False)
    (folder / "events.csv").write_text("name,start,end\ndrug,20,28\ndrug,74,78\n")
    return folder / "trial.csv", folder / "events.csv"


@pytest.fixture
def no_figures(monkeypatch):
    """Figures take most of a report's time, and have tests of their own."""
    monkeypatch.setattr(page, "picture", lambda _, caption: page.Picture(caption, None))
