"""Seconds from the start of a new process, once the caches are filled."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import bayes_oussm as bo

ROUNDS = 15
# The command line, ended at the first report of a draw, which nutpie gives within a tenth of a second.
UNTIL_FIRST_DRAW = """
import os
from bayes_oussm.cli import process

def until_first_draw(arguments, run=process.run):
    from bayes_oussm.fitting.nutpie_import import nutpie  # After main's set-up, as in any command.
    sample = nutpie.sample
    end = {"progress_callback": lambda chains: chains[0].finished_draws and os._exit(0)}
    nutpie.sample = lambda model, **options: sample(model, **options | end)
    return run(arguments)

process.run = until_first_draw
process.main()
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
        whole = ["-m", "bayes_oussm", "fit", "--factors", "2"]
        for arguments in ([*whole, first], commands["import pymc"]):
            seconds(arguments)
        times = pd.DataFrame(
            [{name: seconds(arguments) for name, arguments in commands.items()} for _ in range(ROUNDS)]
        ).median()
        times["NUTS on other data, in all"] = seconds([*whole, other])
    return pd.DataFrame({"seconds": times, "ratio": times / times["import pymc"]})
