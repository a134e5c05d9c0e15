"""Whole runs in new processes, beside the time to import PyMC and, on request, beside another commit."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import bayes_oussm as bo

ROOT, ROUNDS = Path(__file__).parents[1], 3
PANEL = (
    str(ROOT.parent / "shared" / "data" / "published" / "ctsem_AnomAuth.csv"),
    *("--time", "time", "--subject", "id", "--columns", "Y1,Y2", "--means", "shared", "--method", "mle"),
    *("--dynamics", "stable", "--initial", "free", "--fixed", "noise_sd=0"),
)
REPLACED = """
import sys, pymc as pm, bayes_oussm as bo
bo.OUSSM(bo.read(sys.argv[1]), 2, priors={"noise_sd": pm.HalfNormal.dist(1.0)}).sample(seed=1, progress=False)
"""
# Notes when the chains begin and end.
TIMED = """
import atexit, runpy, sys, time, arviz, nutpie, bayes_oussm as bo
begun, ended, sample = [], [], nutpie.sample
def timed(*args, progress_callback, **options):
    begun.append(time.perf_counter())
    note = lambda chains: ended.append(time.perf_counter())
    return sample(*args, progress_callback=note, progress_rate=10, **options)
nutpie.sample = timed
"""
# The least bulk ESS of the rates for each second that four chains take on all cores.
CHAINS = f"""{TIMED}
post = bo.OUSSM(bo.read(sys.argv[1]), 2).sample(seed=int(sys.argv[2]), progress=False, leave_one_out=False)
print(post.summary()["ess_bulk"].filter(like="rate[").min() / (max(ended) - begun[0]))
"""
# A command, and then the seconds since its last draw. The difference of two whole runs would drown in drift.
AFTER = f"""{TIMED}
atexit.register(lambda: print(time.perf_counter() - max(ended)))
runpy.run_module("bayes_oussm", run_name="__main__")
"""


def started(release: Path, cache: Path, *arguments: str) -> tuple[float, str]:
    """The seconds that Python takes with the package in the folder `release`, and what it prints."""
    places = {
        "PYTHONPATH": str(release),
        "NUMBA_CACHE_DIR": str(cache),
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
    }
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=release,
        env=os.environ | places,
        check=True,
        capture_output=True,
        text=True,
    )
    return time.perf_counter() - start, done.stdout


def one_round(release: Path, cache: Path, table: str, seed: int) -> dict[str, float]:
    fit = ["-m", "bayes_oussm", "fit", table, "--factors", "2"]
    out = ["--seed", str(seed), "--out", str(cache / "results"), "--overwrite"]
    commands = {
        "import pymc": ["-c", "import pymc"],
        "--help": ["-m", "bayes_oussm", "--help"],
        "MLE": [*fit, "--method", "mle"],
        "NUTS": [*fit, "--seed", str(seed)],
        "NUTS with --out": [*fit, *out],
        "of that, after the last draw": ["-c", AFTER, *fit[2:], *out],
        "NUTS with a replaced prior": ["-c", REPLACED, table],
        "effective draws a second": ["-c", CHAINS, table, str(seed)],
    }
    runs = {name: started(release, cache, *arguments) for name, arguments in commands.items()}
    return {
        name: float(printed.split()[-1]) if commands[name][1] in (AFTER, CHAINS) else seconds
        for name, (seconds, printed) in runs.items()
    }


def unpacked(commit: str, folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    return folder


def run(against: str | None = None) -> pd.DataFrame:
    """Medians of rounds, each on new data. The commit `against` takes turns with the working tree."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        releases = {"now": ROOT}
        if against:
            releases["against"] = unpacked(against, folder / "against")
        frame, tables = bo.datasets.gut("eubacterium_clostridium").to_frame(), []
        for k in range(ROUNDS + 1):
            tables.append(str(folder / f"{k}.csv"))
            frame.iloc[k:].to_csv(tables[-1])

        first = {}
        for label, release in releases.items():
            cache = folder / f"cache of {label}"
            first[label] = started(release, cache, "-m", "bayes_oussm", "fit", tables[0], "--factors", "2")[0]
            started(release, cache, "-c", REPLACED, tables[0])
        rounds = [
            {
                label: one_round(release, folder / f"cache of {label}", table, k)
                for label, release in releases.items()
            }
            for k, table in enumerate(tables[1:])
        ]
        panel = [
            started(ROOT, folder / "cache of now", "-m", "bayes_oussm", "fit", *PANEL)[0] for _ in range(2)
        ]
    medians = {label: pd.DataFrame([each[label] for each in rounds]).median() for label in releases}
    table = pd.DataFrame(medians)
    table.loc["NUTS with empty caches"] = pd.Series(first)
    table.loc["MLE of a panel of 2722 people", "now"] = panel[-1]
    if against:
        return table.assign(ratio=table["now"] / table["against"]).rename(columns={"against": against})
    return table
