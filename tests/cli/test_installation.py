"""Fits where the code cannot be written to, where nothing is compiled yet, and on the other engine."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_oussm as bo

FIT = [sys.executable, "-m", "bayes_oussm", "fit", "--factors", "1", "--starts", "2", "--json"]
NUTS = ["--draws", "100", "--tune", "100", "--chains", "2", "--seed", "1"]


def contents(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.lengthy
def test_a_fit_runs_from_a_read_only_copy(table, tmp_path):
    site = tmp_path / "site"
    shutil.copytree(
        Path(bo.__file__).parent, site / "bayes_oussm", ignore=shutil.ignore_patterns("__pycache__")
    )
    folders = [site, *(path for path in site.rglob("*") if path.is_dir())]
    for folder in folders:
        (folder / "__pycache__").touch()  # Modes do not bind root, but a file in the way of a folder does.
        folder.chmod(0o555)
    before = contents(site)
    try:  # With -m, the working folder comes first on the path.
        result = subprocess.run([*FIT, table, *NUTS], capture_output=True, text=True, cwd=site)
        where = [sys.executable, "-c", "import bayes_oussm; print(bayes_oussm.__file__)"]
        imported = subprocess.run(where, capture_output=True, text=True, cwd=site).stdout
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert result.returncode == 0, result.stderr
    assert Path(imported.strip()).is_relative_to(site.resolve())
    assert 0.1 < json.loads(result.stdout)["rates"][0]["rate"] < 0.9
    assert contents(site) == before


@pytest.mark.slow
def test_two_processes_compile_into_one_empty_cache_at_once(table, tmp_path):
    caches = {"NUMBA_CACHE_DIR": tmp_path, "XDG_CACHE_HOME": tmp_path}
    empty = os.environ | caches | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}

    def start():
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([*FIT, table, *NUTS], env=empty, text=True, **pipes)

    with start() as first, start() as second:
        cold = [first.communicate(), second.communicate()]
    with start() as third:
        out, err = third.communicate()
    assert [first.returncode, second.returncode, third.returncode] == [0, 0, 0], (cold, err)
    assert [said.count("Compiling") for _, said in cold] == [1, 1]
    assert not list(tmp_path.rglob("*site*.nbc")), "A Gaussian fit has compiled a family."
    assert "Compiling" not in err
    assert [json.loads(printed)["rates"] for printed, _ in cold] == [json.loads(out)["rates"]] * 2


@pytest.mark.lengthy
def test_the_scan_finds_the_kernels_mode(cli, table):
    kernel, scan = (
        cli("fit", table, f"--factors 1 --method map --starts 2 --json --engine {engine}")
        for engine in ("kernel", "scan")
    )
    assert "Compiling the scan" in scan.err
    assert scan.json()["log_likelihood"] == pytest.approx(kernel.json()["log_likelihood"], abs=1e-4)
    assert scan.json()["rates"][0]["rate"] == pytest.approx(kernel.json()["rates"][0]["rate"], rel=1e-3)
