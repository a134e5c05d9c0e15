import gzip
import io
import sys

import h5py
import pytest
from made_files import artifact, edited, read_under_a_cap, workbook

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


@pytest.mark.lengthy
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
    for name, message in zip(names, read_under_a_cap([tmp_path / name for name in names]), strict=True):
        assert name in message.removeprefix(name).removeprefix(f"Reading {name}") and "limit" in message


@pytest.mark.lengthy
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_what_would_expand_past_a_limit_is_refused_before_it_does(tmp_path):
    def claiming(archive, size):
        at = archive.rindex(b"PK\x01\x02") + 24  # The size of the last member, in the archive's directory.
        return archive[:at] + size.to_bytes(4, "little") + archive[at + 4 :]

    def biom(n_features, n_entries):
        with h5py.File(buffer := io.BytesIO(), "w") as file:
            file.create_dataset("observation/ids", (n_features,), "S8", compression="gzip")
            file.create_dataset("sample/ids", (2,), "S8")
            file.create_dataset("observation/matrix/data", (n_entries,), "f8", compression="gzip")
        return buffer.getvalue()

    table = artifact("FeatureTable[Frequency]", "feature-table.biom", bytes(2**24))
    corner = edited(workbook([["day", "a"], [0, 1], [1, 2]]), b'r="B3"', b'r="XFD3"')
    files = {
        "artifact": (claiming(table, 2**32 - 2), "limit"),
        "understated": (claiming(table, 100), "damaged"),
        "workbook": (claiming(workbook([["day", "a"]]), 2**32 - 2), "limit"),
        "far corner": (edited(corner, b'<row r="3"', b'<row r="1000000"'), "limit"),
        "entries": (biom(5, 2**28), "memory"),
        "more entries": (biom(5, 2**40), "size limit"),
        "features": (artifact("FeatureTable[Frequency]", "feature-table.biom", biom(10**8, 5)), "limit"),
        "json": (gzip.compress(b'{"rows": [], "columns": [], "data": [' + b"[]," * 2**25), "memory"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "samples").write_text("id,day\ns1,0\n")
    messages = read_under_a_cap([tmp_path / name for name in files], metadata=str(tmp_path / "samples"))
    for (_, cause), message in zip(files.values(), messages, strict=True):
        assert cause in message
    assert len(list(tmp_path.iterdir())) == len(files) + 1
