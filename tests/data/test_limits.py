import gzip
import os
import subprocess
import sys

import pytest

from bayes_oussm import InputError
from bayes_oussm.data import limits


def test_a_million_rows_of_250_series_are_within_the_limits():
    limits.check_table(1_000_000, 253, "a table")
    limits.check_shape(1_000_000, 250)
    with pytest.raises(InputError, match="limit of 250,000,000 cells"):
        limits.check_shape(1_000_001, 250)


def test_a_request_for_too_much_memory_is_named():
    with pytest.raises(InputError, match=r"^A forecast would need about 1,048,576.0 GiB"):
        limits.check_memory(2**50, "a forecast")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_files_past_each_limit_are_refused_under_a_memory_cap(tmp_path):
    def wide(n_columns, n_rows):
        header = ",".join(["day", *(f"s{j}" for j in range(n_columns))])
        return f"{header}\n{'0' + ',1' * n_columns}\n" + "0,1\n" * n_rows

    with (tmp_path / "size").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 2**30)
    (tmp_path / "rows").write_bytes(gzip.compress(b"0,1\n" * 2**20) * 25)
    (tmp_path / "memory").write_bytes(gzip.compress(b"0" * 2**24) * 256)
    (tmp_path / "columns").write_text(wide(limits.MAX_COLUMNS + 1, 0))
    (tmp_path / "cells").write_text(wide(1000, 300_000))
    (tmp_path / "series").write_text(wide(limits.MAX_SERIES + 1, 0))
    names = ["size", "rows", "memory", "columns", "cells", "series"]
    script = """import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import bayes_oussm as bo
for name in sys.argv[1:]:
    try:
        bo.read(name)
    except bo.InputError as error:
        print(error)"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", script, *(str(tmp_path / name) for name in names)]
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.returncode == 0, run.stderr
    for name, message in zip(names, run.stdout.splitlines(), strict=True):
        assert name in message.removeprefix(name).removeprefix(f"Reading {name}") and "limit" in message
