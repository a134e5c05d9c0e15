"""The files of R, Stata and SPSS."""

import gzip
import io
import struct
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from made_files import read, read_under_a_cap
from numpy.testing import assert_allclose, assert_array_equal

from bayes_oussm import InputError

NULL = struct.pack(">i", 254)


def r(values, **attributes):
    """A vector of text, whole numbers, floats or serialised objects, as R serialises it."""
    kind, pack = {
        str: (16, lambda x: struct.pack(">ii", 0x8009, len(x.encode())) + x.encode()),
        int: (13, lambda x: struct.pack(">i", -(2**31) if x is None else x)),
        float: (14, lambda x: struct.pack(">d", x)),
        bytes: (19, bytes),
    }[type(values[0])]
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("cls" in attributes)
    named = {key.replace("cls", "class").replace("_names", ".names"): x for key, x in attributes.items()}
    return (
        struct.pack(">ii", flags, len(values))
        + b"".join(map(pack, values))
        + (pairs(named) if named else b"")
    )


def symbol(name):
    return struct.pack(">iii", 1, 0x40009, len(name)) + name.encode()


def pairs(named):
    return b"".join(struct.pack(">i", 0x402) + symbol(key) + x for key, x in named.items()) + NULL


def r_frame(**columns):
    return r(
        list(columns.values()),
        names=r(list(columns)),
        cls=r(["tbl", "data.frame"]),
        row_names=r([-(2**31), -3]),
    )


def rds(content):
    return b"X\n" + struct.pack(">iiii", 3, 0x40300, 0x30500, 5) + b"UTF-8" + content


def rda(**objects):
    return b"RDX3\n" + rds(pairs(objects))


FRAME = r_frame(
    date=r([18263.0, 18264.0, 18266.0], cls=r(["Date"])),
    site=r([2, 2, 2], levels=r(["Ås", "Øy"]), cls=r(["factor"])),
    y=r([0.1, float("nan"), 2.5]),
    n=r([1, None, 3]),
)
TABLE = pd.DataFrame(
    {
        "date": pd.to_datetime(["2020-01-02", "2020-01-03", "2020-01-05"]),
        "site": 2,
        "y": [0.1, np.nan, 2.5],
        "n": [1, np.nan, 3],
    }
)
LABELS = {"site": {1: "Ås", 2: "Øy"}, "n": {1: "never", 3: "often"}}


def stata(version):
    typed = TABLE.astype({"y": "float32"})
    typed.to_stata(
        file := io.BytesIO(),
        write_index=False,
        convert_dates={"date": "td"},
        value_labels=LABELS,
        version=version,
    )
    return file.getvalue()


def spss(folder, **options):
    coded = TABLE.fillna({"n": 9})
    pyreadstat.write_sav(
        coded, folder / "a.sav", variable_value_labels=LABELS, missing_ranges={"n": [9]}, **options
    )
    return (folder / "a.sav").read_bytes()


FILES = {
    "rds": lambda _: gzip.compress(rds(FRAME)),
    "rda": lambda _: rda(note=r(["x"]), table=FRAME),
    "old stata": lambda _: stata(114),
    "stata": lambda _: stata(118),
    "sav": spss,
    "zsav": lambda folder: spss(folder, compress=True),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_format_gives_its_dates_labels_and_missing_values(kind, tmp_path):
    data = read(FILES[kind](tmp_path), subject="site", where={"site": "Øy"})
    assert (data.series, data.subjects) == (("y", "n"), ("Øy",))
    assert_array_equal(data.index, TABLE["date"])
    assert_array_equal(data.values, TABLE[["y", "n"]])


@pytest.mark.parametrize("kind", FILES)
def test_a_file_that_is_cut_short_is_refused(kind, tmp_path):
    content = FILES[kind](tmp_path)
    with pytest.raises(InputError, match="damaged"):
        read(content[: len(content) // 2])


def test_a_file_that_crashes_the_parser_of_spss_is_refused(tmp_path):
    """Its value labels belong to a variable that does not exist."""
    content = spss(tmp_path).replace(struct.pack("<iii", 4, 1, 2), struct.pack("<iii", 4, 1, 0))
    with pytest.raises(InputError, match="damaged"):
        read(content)


def test_r_s_time_series_matrices_and_moments():
    names = r([NULL, r(["a", "b"])])
    monthly = r(
        [1.5, 2.5, 3.5, 4.5],
        dim=r([2, 2]),
        dimnames=names,
        tsp=r([1990.5, 1990.6, 12.0]),
        cls=r(["mts", "ts"]),
    )
    data = read(rds(monthly), time_unit="month")
    assert_allclose(np.c_[data.times - data.times[0], data.values], [[0, 1.5, 3.5], [1, 2.5, 4.5]], atol=1e-9)
    matrix = r([0, 7, 3, None], dim=r([2, 2]), dimnames=r([NULL, r(["day", "y"])]))
    assert_array_equal(read(rds(matrix)).values, [[3], [np.nan]])
    moments = r([0.0, 3600.0, 7200.5], cls=r(["POSIXct", "POSIXt"]), tzone=r(["Asia/Tokyo"]))
    data = read(
        rds(r_frame(time=moments, y=r(np.array([5, 6, 7]).view(float).tolist(), cls=r(["integer64"]))))
    )
    assert (str(data.index[2]), data.values[:, 0].tolist()) == ("1970-01-01 11:00:00.500000+09:00", [5, 6, 7])


def test_one_table_of_a_workspace_is_chosen_and_its_functions_are_passed_over():
    function = struct.pack(">ii", 0x403, 253) + NULL + struct.pack(">i", 6) + symbol("quit") + NULL
    workspace = rda(f=function, raw=FRAME, tidy=r_frame(day=r([0, 1, 2]), z=r([1.5, 2.5, 3.5])))
    with pytest.raises(InputError, match=r"--variable.*'raw' or 'tidy'"):
        read(workspace)
    assert read(workspace, variable="tidy").series == ("z",)
    with pytest.raises(InputError, match="holds no data frame"):
        read(rda(f=function))


def test_spss_without_its_extra_gives_the_line_that_installs_it(tmp_path, monkeypatch):
    content = spss(tmp_path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"\[spss\]"):
        read(content)


@pytest.mark.lengthy
def test_small_files_that_claim_or_unpack_to_too_much_are_refused_under_a_cap(tmp_path):
    def sequence(n):
        about = struct.pack(">i", 2) + symbol("compact_intseq") + NULL
        return struct.pack(">i", 238) + about + r([float(n), 1.0, 1.0]) + NULL

    sav, dta = spss(tmp_path), stata(114)
    files = {
        "sequence": (rds(r_frame(day=sequence(2e9))), "limit"),
        "padded text": (gzip.compress(rds(r(["x" * 100_000, *"y" * 20_000]))), "memory"),
        "objects": (gzip.compress(rds(struct.pack(">ii", 19, 10**7) + NULL * 10**7), 1), "memory"),
        "sav rows": (sav[:80] + struct.pack("<i", 10**8) + sav[84:], "limit"),
        "sav cells": (sav[:80] + struct.pack("<i", 10**7) + sav[84:], "memory"),
        "dta rows": (dta[:6] + struct.pack("<i", 2**30) + dta[10:], "damaged"),
        "dta bytes": (gzip.compress(dta + bytes(2**27), 1), "memory"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    messages = read_under_a_cap([tmp_path / name for name in files])
    for (_, cause), message in zip(files.values(), messages, strict=True):
        assert cause in message
