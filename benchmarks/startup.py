"""Seconds from the start of a new process, once the caches are filled."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import bayes_oussm as bo

# The command line, ended as soon as the first chain has taken its first few draws.
UNTIL_FIRST_DRAW = """
import os, nutpie
from bayes_oussm.cli import main
sample = nutpie.sample
nutpie.sample = lambda model, **_: (sample(model, draws=1, tune=20, chains=1), os._exit(0))
main()
"""


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def run() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        first, other = (
            str(Path(folder) / f"{name}.csv")
            for name in ("eubacterium_clostridium", "desulfovibrio_coprococcus")
        )
        for path in (first, other):
            bo.datasets.gut(Path(path).stem).to_frame().to_csv(path)
        nuts = ["-c", UNTIL_FIRST_DRAW, "fit", "--factors", "2"]
        commands = {
            "import pymc": ["-c", "import pymc"],
            "--help": ["-m", "bayes_oussm", "--help"],
            "fit --method mle": ["-m", "bayes_oussm", "fit", first, "--factors", "2", "--method", "mle"],
            "NUTS on other data, to the first draw": [*nuts, other],
        }
        for arguments in ([*nuts, first], commands["import pymc"]):
            seconds(arguments)
        times = pd.DataFrame(
            [{name: seconds(arguments) for name, arguments in commands.items()} for _ in range(5)]
        ).median()
    return pd.DataFrame({"seconds": times, "ratio": times / times["import pymc"]})
