"""SPSS files, which pyreadstat parses in a process of its own: a damaged one can crash its C library."""

from __future__ import annotations

import io
import os
import pickle
import subprocess
import sys

import pandas as pd

from bayes_oussm.data.allowance import available_memory
from bayes_oussm.data.limits import MAX_ROWS, check_memory, check_table
from bayes_oussm.errors import InputError
from bayes_oussm.readers.files import require
from bayes_oussm.readers.request import Request, Table
from bayes_oussm.readers.typed import ValueLabels, typed_table, with_value_labels

_BYTES_PER_CELL = 100  # pyreadstat makes an object of each cell on the way.


def load_spss(name: str, content: bytes, request: Request) -> Table:
    """The table of a ``.sav`` or ``.zsav`` file. The values that it declares missing are so."""
    require("pyreadstat", "spss", name)
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__, name],
        input=content,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    if child.returncode:
        cause = (
            child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200] or "its parser crashed"
        )
        raise InputError(f"{name} is an SPSS file that is damaged or too large ({cause}).")
    answer = pickle.loads(child.stdout)  # Written below, and not taken from the file.
    if isinstance(answer, str):
        raise InputError(answer)
    frame, labels = answer
    return with_value_labels(typed_table(name, frame), labels, request)


def _parse(name: str, content: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    readstat = require("pyreadstat", "spss", name)
    _, about = readstat.read_sav(io.BytesIO(content), metadataonly=True)
    n_rows, n_columns = about.number_rows or 0, about.number_columns
    row_bytes = _BYTES_PER_CELL * n_columns + 3 * sum(about.variable_storage_width.values())
    check_table(n_rows, n_columns, name)
    check_memory(n_rows * row_bytes, f"Reading {name}")
    # A file need not state its rows, and a compressed one may hold any number.
    most = n_rows if n_rows > 0 else int(min(MAX_ROWS, available_memory() / 2 / max(row_bytes, 1))) + 1
    frame, _ = readstat.read_sav(io.BytesIO(content), row_limit=most, dates_as_pandas_datetime=True)
    if n_rows <= 0 and len(frame) == most:
        raise InputError(f"{name} has {most:,} rows or more, past the limit on rows or on memory.")
    check_table(len(frame), n_columns, name)
    return frame, about.variable_value_labels


if __name__ == "__main__":
    try:
        pickle.dump(_parse(sys.argv[1], sys.stdin.buffer.read()), sys.stdout.buffer)
    except InputError as error:
        pickle.dump(str(error), sys.stdout.buffer)
