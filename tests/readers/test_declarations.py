"""What a file or its user declares wins over a guess."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from made_files import edited, read, workbook
from numpy.testing import assert_array_equal

from bayes_oussm import InputError
from bayes_oussm.readers.events import read_events


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('day,rt,mood\n0,1.250,"1,3"\n1,2.125,"2,4"\n', {"columns": ["rt"]}),
        ('day,name,rt,mood\n0,a,1.250,"3,12"\n1,a,2.125,4\n', {"names_from": "name", "values_from": "rt"}),
        ("day;rt;x;y\n0;1.25;1,5;2,5\n1;2.125;3,5;4,5\n", {"columns": ["rt"]}),
    ],
)
def test_commas_in_other_columns_leave_a_decimal_point_alone(text, options):
    assert read(text, **options).values[:, 0].tolist() == [1.25, 2.125]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('day,rt,mood\n0,1.250,"1,3"\n1,2.125,2\n', {}),
        ("day;rt;mood\n0;1.250;1,3\n1;2.125;2\n", {"columns": ["rt"]}),
        ("day\trt\tmood\n0\t1.250\t7,2\n1\t2.125\t2\n", {"columns": ["rt"]}),
    ],
)
def test_weak_evidence_does_not_make_thousands(text, options):
    with pytest.raises(InputError, match="--decimal"):
        read(text, **options)


def test_thousands_beside_true_decimal_commas_are_read_and_pointed_out():
    data = read("day;cells;ph\n0;1.250;7,2\n1;2.125;6,85\n", columns=["cells"])
    assert data.values[:, 0].tolist() == [1250, 2125]
    assert "group thousands" in data.warnings[0]


@pytest.mark.parametrize("heading", ["#SampleID", "sample_name", "id"])
@pytest.mark.parametrize("across", [True, False])
def test_samples_are_joined_on_their_identifier(heading, across):
    counts = pd.DataFrame({"f0": [1, 2, 3, 4], "f1": 9}, pd.Index([1, 2, 3, 4], name="sample"))
    table = counts.T.rename_axis("#OTU ID") if across else counts
    metadata = f"{heading}\tday\tlane\n2\t20\t4\n3\t30\t3\n4\t40\t2\n5\t50\t1\n"
    data = read(table.to_csv(sep="\t"), metadata=metadata, time="day")
    assert_array_equal(np.c_[data.times, data.values[:, 0]], [[20, 2], [30, 3], [40, 4]])


def test_a_column_of_samples_wins_over_the_numbers_of_rows():
    metadata = "id,sample,day\n1,3,30\n2,1,10\n3,2,20\n"
    assert read("#OTU ID,1,2,3\nf0,1,2,3\nf1,9,9,9\n", metadata=metadata).values[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("first", ["gut-a,not collected,left", "gut-a,n/a,n/a"])
def test_a_first_sample_without_numbers_is_no_row_of_units(first):
    metadata = f"sample-id,day,side\n{first}\ngut-b,1,left\ngut-c,2,left\n"
    with pytest.raises(InputError, match="line 2"):
        read("#OTU ID,gut-a,gut-b,gut-c\nf0,1,2,3\nf1,9,9,9\n", metadata=metadata, time="day")


@pytest.mark.parametrize("size", ["numPhylos", "numASVs"])
def test_mothur_s_count_of_features_is_no_taxon(size):
    data = read(
        f"label\tGroup\t{size}\tA\tB\n1\ts1\t2\t5\t6\n1\ts2\t2\t7\t8\n", metadata="id,day\ns1,0\ns2,1\n"
    )
    assert (data.series, data.depth.tolist()) == (("A", "B"), [11, 15])


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_when_asked_for(state):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["day", "shown"], [0, 1.5], [1, 2.5]])))
    old = book.create_sheet("old", 0)
    for row in (["day", "stale"], [0, 1], [1, 2]):
        old.append(row)
    old.sheet_state, book.active = state, 1
    book.save(file := io.BytesIO())
    assert (read(file.getvalue()).series, read(file.getvalue(), sheet="old").series) == (
        ("shown",),
        ("stale",),
    )


def test_a_strict_workbook_is_read():
    strict = workbook([["day", "y"], [0, 1.5], [1, 2.5]])
    for part in (b"spreadsheetml", b"officeDocument"):
        strict = edited(
            strict, b"schemas.openxmlformats.org/%s/2006" % part, b"purl.oclc.org/ooxml/%s" % part
        )
    assert read(strict).values[:, 0].tolist() == [1.5, 2.5]


WIND = pd.DataFrame({"day": range(5), "angle": [20, 99, 300, 150, 40], "gust": [1.5, 2.5, 99.0, 2.0, 99.0]})


@pytest.mark.parametrize(
    "file",
    [
        WIND.to_csv(index=False),
        WIND.melt("day").to_csv(index=False),
        WIND.to_csv(index=False, sep=";", decimal=","),
        WIND.to_parquet(),
    ],
    ids=["wide", "long", "decimal comma", "typed"],
)
def test_a_code_is_given_by_column(file):
    assert "--missing gust=99 (missing={'gust': 99})" in read(file).warnings[0]
    assert_array_equal(
        read(file, missing={"gust": 99}).values, WIND.replace({"gust": {99: np.nan}}).iloc[:, 1:]
    )
    assert "1 cell of 'angle'" in read(file, missing=99).warnings[0]
    with pytest.raises(InputError, match="Did you mean 'gust'"):
        read(file, missing={"gusts": 99})


def test_codes_for_all_columns_and_for_one_go_together():
    data = read("day,a,b\n0,-9,0\n1,0,-9\n2,3,4\n", missing=[-9, {"b": [0]}])
    assert_array_equal(data.values, [[np.nan, np.nan], [0, np.nan], [3, 4]])


def test_events_that_differ_only_in_punctuation_are_refused():
    data = read("day,y\n0,1.5\n9,2.5\n")
    for names in (["diet", "diet;"], ["high fat", "high_fat"], ["dose 1", "dose1"]):
        with pytest.raises(InputError, match="differ only"):
            read_events({"name": names, "start": [1, 2]}, data)
    distinct = ["A+", "A-", "dose 1.5", "dose 15", "T-1", "T1"]
    assert read_events({"name": distinct, "start": range(6)}, data)["name"].tolist() == distinct


@pytest.mark.parametrize(
    "comment",
    ["# File created: 2020-03-03 14:00", "# Updated 3 March 2020", "# contact = Ann Other"],
)
def test_a_remark_with_a_word_for_each_column_is_no_header(comment):
    text = f"{comment}\n1 2.5 3.5 4.5\n2 3.5 4.5 5.5\n3 1.5 2.5 3.5\n"
    with pytest.raises(InputError, match=r"no header.*header="):
        read(text)
    assert read(text, header=["day", "a", "b", "c"]).times.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("Year,DoY,Hour,y\n1998,1,0.5,1\n1998,1,1,2\n1998,1,1.5,3\n", "1998-01-01 01:00"),
        ("year,DOY,hour,y\n1998,32,2330,1\n1998,32,2400,2\n1998,33,30,3\n", "1998-02-02 00:00"),
        ("Year,DoY,y\n1998,32,1\n1998,32.25,2\n1998,33,3\n", "1998-02-01 06:00"),
    ],
)
def test_the_times_of_a_flux_tower(text, second):
    data = read(text)
    assert (data.series, data.index[1]) == (("y",), pd.Timestamp(second))


def test_text_that_was_kept_from_running_as_a_formula_is_read_as_it_was():
    data = read("day,site,'=a,'@b,'c\n0,'-x,1.5,2,3\n1,'-x,2.5,3,4\n", subject="site")
    assert (data.series, data.subjects) == (("=a", "@b", "'c"), ("-x",))
