"""Headers, rows that are no data, the spelling of numbers, and times across the columns."""

import bz2
import calendar

import numpy as np
import pandas as pd
import pytest
from made_files import edited, read, workbook, zipped
from numpy.testing import assert_array_equal

from bayes_oussm import InputError

ROWS = "10 1.5 7.25\n20 2.5 6.25\n35 0.5 8.75\n"
VALUES = [[1.5, 7.25], [2.5, 6.25], [0.5, 8.75]]
CSV = "Age,north,south\n" + ROWS.replace(" ", ",")


def assert_table(data):
    assert data.series == ("north", "south") and data.times.tolist() == [10, 20, 35]
    assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "# Age north south\n" + ROWS,
        "#Age north south\n" + ROWS,
        "% A core, drilled in 1999; see the paper\n% Age north south\n" + ROWS,
        "## Age north south\n# 5 0.1\n# a remark of many more words than columns\n" + ROWS,
        "#\tAge\tnorth\tsouth\n" + ROWS.replace(" ", "\t"),
        "# " + CSV,
        "# a note\n" * 400 + CSV,
        "Age north south\nyr permil permil\n" + ROWS,
        "Age north south\nold wet dry\n" + ROWS,
        "#Age north south\n#ka m/s degC\n" + ROWS,
        "Age\tnorth\tsouth\n8n\t14n\t14n\n" + ROWS.replace(" ", "\t"),
        CSV.replace("\n", "\n(years),(1/s),m3/s\n,Avg,Avg\n", 1),
        CSV.replace("\n35", "\nAge,north,south\n35"),
        CSV.replace("\n35", "\n# moved, cleaned, dried, weighed, and put back\n35"),
        "Age north south\n" + ROWS + "\nDivide by 100 to get degrees.\n",
    ],
)
def test_marks_units_and_comments_leave_each_name_on_its_column(text):
    assert_table(read(text, time="Age"))


def test_a_lone_mark_may_head_the_row_numbers():
    assert_table(
        read("# day north south\n" + "".join(f"{i} {x}\n" for i, x in enumerate(ROWS.splitlines(), 1)))
    )


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        ROWS.replace(" ", ";"),
        "# Contact: the lab (room 12; front desk)\n#   upper lower\n" + ROWS,
        "# Kindly provided by\n" + ROWS,
        "# Station one, second visit\n" + ROWS.replace(" ", ","),
        workbook([[10, 1.5, 7.25], [20, 2.5, 6.25], [35, 0.5, 8.75]]),
    ],
    ids=range(6),
)
def test_a_file_without_a_header_can_be_given_one(text):
    with pytest.raises(InputError, match=r"no header that names its 3 .*--header"):
        read(text)
    assert_table(read(text, header=["day", "north", "south"]))
    with pytest.raises(InputError, match="gives 2 names, but the input has 3 columns"):
        read(text, header=["day", "north"])


def test_a_header_that_is_given_replaces_the_one_in_the_file():
    assert_table(read("x,y,z\n" + ROWS.replace(" ", ","), header=["day", "north", "south"]))


@pytest.mark.parametrize(
    "last",
    ["Total,4.5,22.25", "Mean,1.5,7.42\nSD,1,1.26\nn,3,3", ",4.5,22.25", "Summe:,4.5,\n\nSource: the survey"],
)
def test_last_rows_of_totals_are_skipped_with_a_note(last):
    data = read(CSV + last, time="Age")
    assert_table(data)
    assert "Skipped as totals or other summaries in the input: line 5" in data.summary()


@pytest.mark.parametrize("last", ["all,0,2,x\nall,1,3,x", "1,2,3,N", "1,2,3,mean of two", "max,0,7,x"])
def test_a_row_with_its_time_is_no_summary_whatever_words_it_holds(last):
    text = "id,day,a,note\n1,0,1,2020\n1,1,2.5,x\n" + last
    assert len(read(text, subject="id").index) == text.count("\n")


def test_a_preamble_of_names_and_values_is_not_the_table():
    text = '"Source","WDI",\n\n"Updated","2024-01-01",\n\n'
    text += "Name,Code,Unit,2010,2011,2012,\nA,AA,x,1,2,3,\nB,BB,x,4,5,6,"
    assert read(text).values.T.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_series_called_total_and_a_row_without_its_time_are_no_summary():
    assert read("taxon,day,n\na,0,1\nTotal,0,5\na,1,2\nTotal,1,9").series == ("a", "Total")
    with pytest.raises(InputError, match=r"line 5.*time is missing"):
        read(CSV + ",3.5,2.25", time="Age")


@pytest.mark.parametrize("cells", [["−1234.5", "−2001.1", "−1999.12"], ["–3.2", "−1e−3", "− 12.2010"]])
def test_a_typographic_minus_is_read(cells):
    data = read("day,a\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells)))
    assert data.values[:, 0].tolist() == [
        float(x.replace("−", "-").replace("–", "-").replace(" ", "")) for x in cells
    ]


@pytest.mark.parametrize("cell", ["(3.2)", "3.2-", "(2010.5)", "1999.1-"])
def test_an_accountant_s_minus_is_named(cell):
    with pytest.raises(InputError, match=r"line 2, column 'a'.*negative.*write -\d"):
        read(f"day,a,b\n0,{cell},1\n1,{cell},2\n2,4.5,3")


@pytest.mark.parametrize("level", [1, 5, 9])
def test_every_level_of_bzip2_is_read(level):
    assert_table(read(bz2.compress(CSV.encode(), level), time="Age"))


def test_a_zipped_table_is_read_if_it_is_alone():
    assert_table(read(zipped({"core.csv": CSV}), time="Age"))
    with pytest.raises(InputError, match=r"zip archive of 'a\.csv' and 'b\.csv'"):
        read(zipped({"a.csv": CSV, "b.csv": CSV}))


@pytest.mark.parametrize(
    ("header", "options", "times", "unit"),
    [
        ("1990,1991,1993", {}, [1990, 1991, 1993], "year"),
        ("X1990,X1991,X1993", {}, [1990, 1991, 1993], "year"),
        ("1990 [YR1990],1991 [YR1991],1993 [YR1993]", {}, [1990, 1991, 1993], "year"),
        ("1/22/20,1/23/20,1/25/20", {}, [0, 1, 3], "day"),
        ("2020-01-01,2020-01-02,2020-01-04", {}, [0, 1, 3], "day"),
        ("Day 0,Day 7,Day 21", {}, [0, 7, 21], "day"),
        ("0h,2h,24h", {}, [0, 2, 24], "hour"),
        ("0,2.5,10", {"time": "header"}, [0, 2.5, 10], None),
        ("T1,T2,T4", {"time": "header"}, [1, 2, 4], None),
    ],
)
def test_times_across_the_columns_are_read(header, options, times, unit):
    text = f"Country,{header}\nnorth,1.5,2.5,0.5\nsouth,7.25,6.25,8.75\n"
    data = read(text, **options)
    assert (data.series, data.times.tolist(), data.time_unit) == (("north", "south"), times, unit)
    assert_array_equal(data.values, VALUES)
    with pytest.raises(InputError, match=r"line 3 under .*'oops'"):
        read(text.replace("6.25", "oops"), **options)
    if options:
        with pytest.raises(InputError, match="--time header"):
            read(text)


def test_the_rows_of_such_a_table_may_be_subjects_or_need_choosing():
    text = "site,species,2001,2002,2003\nA,owl,1,2,3\nA,vole,4,5,6\nB,owl,7,8,9\nB,vole,10,11,\n"
    with pytest.raises(InputError, match="no one column names its rows"):
        read(text)
    both = read(text, subject="site")
    assert both.series == ("owl", "vole") and both.subjects == ("A", "B")
    assert_array_equal(both.values.T, [[1, 2, 3, 7, 8, 9], [4, 5, 6, 10, 11, np.nan]])
    assert read(text, where={"site": "B", "time": "2002.."}, columns="owl").values.tolist() == [[8], [9]]
    assert read(text, subject="site", where={"species": "owl"}).values.ravel().tolist() == [1, 2, 3, 7, 8, 9]


def test_series_that_are_named_for_years_keep_their_own_time_column():
    assert read("day,1990,1991,1992\n1,5,6,7\n2,8,9,4").series == ("1990", "1991", "1992")


MONTHS = pd.DataFrame(np.arange(36.0).reshape(3, 12) - 7.5, pd.Index([1999, 2000, 2001], name="Year"))
MONTHS = MONTHS.set_axis(calendar.month_abbr[1:], axis=1).mask(lambda x: x > 24)


def printed(gap, tail=""):
    return "".join(
        f"{year}" + "".join(gap if np.isnan(x) else f"{x:6.1f}" for x in row) + tail.format(year) + "\n"
        for year, row in MONTHS.iterrows()
    )


NAMES = "Year" + "".join(f"{name:>6}" for name in MONTHS)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (MONTHS.assign(Annual=3.5).to_csv(na_rep="***"), {}),
        (MONTHS.set_axis(range(1, 13), axis=1).to_csv(sep=";"), {}),
        (MONTHS.T.rename_axis("Month").to_csv(), {}),
        (workbook([["YEAR", *calendar.month_name[1:]], *MONTHS.reset_index().to_numpy(object).tolist()]), {}),
        (f"An index\n\n{NAMES}  Mean  Year\n{printed('******', '   1.0  {}')}{NAMES}\nDivide by 10.\n", {}),
        (f"{NAMES}  Mean\n{printed('      ', '   1.0')}", {}),
        (f"{NAMES}\n{printed('')}", {}),
        (f"{NAMES[4:]}\n{printed('-999.9')}", {"missing": -999.9}),
        (f" 1999 2001\n{printed(' -99.9')} -99.90\n An index of 1950\n", {}),
    ],
    ids=range(9),
)
def test_a_year_by_twelve_months_is_one_monthly_series(content, options):
    data = read(content, **options)
    assert data.index.equals(pd.date_range("1999", periods=36, freq="MS"))
    assert_array_equal(data.values, MONTHS.to_numpy().reshape(36, 1))


def test_months_stay_series_where_they_are_asked_for_and_a_second_table_is_named():
    assert read(MONTHS.to_csv(), columns=["Jan", "Jul"]).values.shape == (3, 2)
    assert "one monthly series" in read(MONTHS.to_csv(), time="Year").warnings[0]
    with pytest.raises(InputError, match="'1999' comes again"):
        read(2 * f"A table\n{NAMES}\n{printed('')}")


def test_a_formula_without_a_stored_value_is_not_taken_for_a_gap():
    rows = [["day", "a", "b"], [0, 1.5, "=B2*2"], [1, 2.5, "=B3*2"], [2, 0.5, 4], ["Total", "=SUM(B2:B4)"]]
    book = workbook(rows)
    for content in (book, edited(book, b"<v />", b"<v>0</v>")):
        with pytest.raises(InputError, match=r"row 2, column 'b'.*formula.*save it"):
            read(content)
    assert read(book, columns="a").values.ravel().tolist() == [1.5, 2.5, 0.5]
    assert read(edited(book, b"<v />", b"<v>3</v>")).values[:, 1].tolist() == [3, 3, 4]
    blank = edited(edited(book, b'r="C2"', b'r="C2" t="str"'), b'r="C3"', b'r="C3" t="str"')
    assert_array_equal(read(blank).values[:, 1], [np.nan, np.nan, 4])
