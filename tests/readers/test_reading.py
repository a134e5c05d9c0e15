import gzip
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

import bayes_oussm as bo
from bayes_oussm import InputError
from bayes_oussm.cli.reading import Loader, reads_data
from bayes_oussm.readers import delimited

DATES = pd.to_datetime(["1968-12-05", "1968-12-09", "1969-01-17", "1969-02-02", "1969-02-02", "1969-03-21"])
TABLE = pd.DataFrame(
    {"Größe": [1.5, -2.25, np.nan, 0.125, 3.0, 4.75], "flow rate": [1234.5, 12e5, 987.5, np.nan, 0.5, 7.0]},
    index=DATES.rename("date"),
)
FLAT = TABLE.reset_index()
CSV = TABLE.to_csv()


def read(content, **options):
    return bo.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def binary(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


FORMS = {
    "csv": lambda: CSV,
    "tsv": lambda: TABLE.to_csv(sep="\t", na_rep="NA"),
    "pipes": lambda: TABLE.to_csv(sep="|", na_rep="N/A"),
    "spaces": lambda: TABLE.to_csv(sep=" ", na_rep="NaN"),
    "german": lambda: TABLE.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y").encode("cp1252"),
    "quoted decimal commas": lambda: TABLE.to_csv(decimal=","),
    "thousands": lambda: TABLE.to_csv(float_format="{:,}".format),
    "thousands with points": lambda: TABLE.to_csv(sep=";", float_format="{:,}".format).translate(
        str.maketrans(",.", ".,")
    ),
    "thousands with spaces": lambda: TABLE.to_csv(sep=";", float_format="{:,}".format).replace(",", "\u202f"),
    "bom": lambda: CSV.encode("utf-8-sig"),
    "utf-16": lambda: CSV.encode("utf-16"),
    "utf-16 unmarked": lambda: CSV.encode("utf-16-be"),
    "windows": lambda: CSV.replace("\n", "\r\n"),
    "old mac": lambda: CSV.replace("\n", "\r"),
    "declared separator": lambda: "sep=;\n" + TABLE.to_csv(sep=";"),
    "titles": lambda: "Survey of 1968, draft\nStation:,12\n\n" + CSV + "\nSource: the survey\n",
    "units": lambda: CSV.replace("\n", "\n,cm,l/s\n", 1),
    "empty rows and columns": lambda: "".join(f",{line},\n,,,,\n" for line in CSV.splitlines()),
    "padded": lambda: CSV.replace(",", " , ").replace("date", " DATE"),
    "write.csv": lambda: FLAT.set_axis(range(1, 7)).to_csv(quoting=2, na_rep="NA"),
    "write.table": lambda: FLAT.set_axis(range(1, 7)).to_csv(sep=" ", index_label=False, na_rep="NA"),
    "unnamed dates": lambda: TABLE.rename_axis(None).to_csv(),
    "unsorted": lambda: TABLE.iloc[[5, 3, 4, 0, 2, 1]].to_csv(),
    "american": lambda: TABLE.to_csv(date_format="%m/%d/%y %I:%M %p"),
    "british": lambda: TABLE.to_csv(date_format="%d/%m/%y"),
    "month names": lambda: TABLE.to_csv(date_format="%A, %B %d, %Y"),
    "excel dates": lambda: TABLE.to_csv(date_format="%d-%b-%y"),
    "serial dates": lambda: TABLE.set_axis((DATES - pd.Timestamp("1899-12-30")).days).to_csv(
        index_label="Date"
    ),
    "packed dates": lambda: TABLE.to_csv(date_format="%Y%m%d"),
    "japanese": lambda: TABLE.to_csv(date_format="%Y年%m月%d日"),
    "parts": lambda: TABLE.assign(Day=DATES.day, Month=DATES.month_name(), Year=DATES.year).to_csv(
        index=False
    ),
    "day of year": lambda: TABLE.assign(year=DATES.year % 100, doy=DATES.day_of_year).to_csv(index=False),
    "long": lambda: FLAT.melt("date").to_csv(index=False),
    "gzip": lambda: gzip.compress(CSV.encode()),
    "excel": lambda: binary(lambda file: TABLE.to_excel(file, startrow=2, startcol=1)),
    "parquet": lambda: binary(TABLE.to_parquet),
    "netcdf": lambda: bytes(xr.DataArray(TABLE, dims=("time", "site")).to_netcdf(engine="h5netcdf")),
    "classic netcdf": lambda: bytes(xr.DataArray(TABLE, dims=("date", "site")).to_netcdf(engine="scipy")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_table(form, tmp_path):
    content = FORMS[form]()
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    data = bo.read(tmp_path / "file")
    assert data.series == tuple(TABLE) and data.index.equals(DATES)
    assert_array_equal(data.values, TABLE)


@pytest.mark.lengthy
def test_a_file_gives_the_log_likelihood_of_the_table_that_it_holds():
    params = bo.Parameters(theta=[[0.1]], loadings=[[1.0], [1e5]], noise_var=[1.0, 1e10], mean=[0.0, 0.0])
    expected = bo.log_likelihood(params, TABLE)
    assert np.isfinite(expected)
    assert {bo.log_likelihood(params, read(write())) for write in FORMS.values()} == {expected}


def test_names_in_a_legacy_code_page_are_decoded_with_a_warning():
    data = read("Дата;Температура воды;Солёность\n2024-01-01;1,5;2\n".encode("cp1251"))
    assert data.series == ("Температура воды", "Солёность")
    assert "cp1251" in data.warnings[0]


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("time,a\n2024-03-31T01:00+01:00,1\n2024-03-31T04:00+02:00,2", 2),
        ("time,a\n31.03.2024 01:00 +0100,1\n31.03.2024 04:00 +0200,2", 2),
        ("time,a\n2024-03-31 01:00 CET,1\n2024-03-31 04:00 CEST,2", 2),
        ("Date,Time,a\n2024-03-30,11:30 PM,1\n2024-03-31,12:30 AM,2", 1),
        ("date,hour,a\n2024-03-30,1,1\n2024-03-30,6,2", 5),
        ("time (min),a\n0,1\n90,2", 1.5),
        ("time,a\n0:00,1\n26:15,2", 26.25),
        ("month,a\n2023-12,1\n2024-01,2", 744),
        ("month,a\n202312,1\n202401,2", 744),
    ],
)
def test_times_count_in_the_unit_asked_for(text, hours):
    data = read(text, time_unit="hour")
    assert data.series == ("a",) and data.times.tolist() == [0, hours]


@pytest.mark.parametrize(
    ("text", "flag", "options", "times", "values"),
    [
        ("date,a\n01/02/2024,1\n01/03/2024,2", "--date-format", {"date_format": "dmy"}, [0, 29], [1, 2]),
        ("date,a\n01/02/2024,1\n01/03/2024,2", "--date-format", {"date_format": "%m/%d/%Y"}, [0, 1], [1, 2]),
        ("day;a\n0;1.234\n1;2.500", "--decimal", {"decimal": ","}, [0, 1], [1234, 2500]),
        ('day,a\n0,"1,234"\n1,7', "--decimal", {"decimal": "."}, [0, 1], [1234, 7]),
        ("day,a\n0,1.234\n1,931", "--decimal", {"decimal": ","}, [0, 1], [1234, 931]),
        ("age,a\n3,1\n5,2", "--time", {"time": "AGE"}, [3, 5], [1, 2]),
        ("day,week,a\n3,1,1\n5,1,2", "--time", {"time": "day"}, [3, 5], [1, 2]),
        ("day,a\n0,1\n1,ND\n2,3", "--missing", {"missing": "ND"}, [0, 1, 2], [1, np.nan, 3]),
        ("day,mouse,a\n0,1,5\n1,1,6\n0,2,7\n1,2,8", "--where", {"where": {"mouse": 2}}, [0, 1], [7, 8]),
        ("day,k,a\n0,x,5\n1,x,6\n0,y,7\n1,y,8", "--exclude", {"exclude": "k"}, [0, 0, 1, 1], [5, 7, 6, 8]),
        ("day,k,a\n0,x,5\n1,x,6\n0,y,7\n1,y,8", "--subject", {"subject": "k"}, [0, 1, 0, 1], [5, 6, 7, 8]),
        ("day,k,a\n0,x,5\n1,x,6\n0,y,7\n1,y,8", "--names-from", {"names_from": "k"}, [0, 1], [5, 7, 6, 8]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(text, flag, options, times, values):
    with pytest.raises(InputError, match=flag):
        read(text)
    data = read(text, **options)
    assert data.times.tolist() == times
    assert_array_equal(data.values.ravel(), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nday,a,b\n0,1,2\n\n1,oops,3\n2,3,4", "line 6, column 'a': 'oops' is not a number"),
        ("day,a,b\n0,oops,2\n1,2,3\n2,3,4", "line 2, column 'a'"),
        ("day,a,b\n0,5%,2\n1,6%,3", "line 2, column 'a'"),
        ("day,a\n0,1\n1,-Inf", "line 3.*infinite"),
        ("day,a\n#DIV/0!,1\n1,2\n2,3", "line 2, column 'day'"),
        ("day,a\n0,1\n,2", "line 3.*time is missing"),
        ('day,a\n0,1.5\n1,2.5\n2,"3,5"', "line 4.*decimal mark"),
        ("day,a\n0,1\n1,2,5\n2,3", "line 3.*beyond"),
        ("day,a\n0,1,5\n1,2,5", "one cell more"),
        ("day,a,a\n0,1,2", "'a' comes 2 times"),
        ("date,a\n13/01/2024,1\n14/01/2024,1\n01/15/2024,2", "line 4.*not a date"),
        ("date,a\n2023-02-28,1\n2023-02-30,2", "line 3"),
        ("time,a\n2024-01-01T00:00Z,1\n2024-01-02T00:00,2", "line 3.*no time zone"),
        ("time,a\n2024-01-01 10:00 CST,1\n2024-01-02 10:00 CST,2", "line 2.*--date-format"),
        ("0,1.5\n1,2.5\n2,3.5", "no header"),
        ("day,a\n", "no rows"),
        ("", "empty"),
        (gzip.compress(CSV.encode())[:-12], "cut short"),
        (b"PK\x03\x04 no workbook", "not an Excel workbook"),
        (b"\x89HDF\r\n\x1a\n cut", "not a NetCDF file"),
        (b"PAR1 cut", "not a Parquet file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_bad_file_gets_its_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"sheet": "A"},
        {"top": 3},
        {"variable": "v"},
        {"reference": "Größe"},
        {"pseudocount": 1},
        {"group": "Größe"},
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read("day,Größe,b\n0,1,2\n1,2,3", **options)


def test_the_summary_says_what_was_read():
    data = read(",Sample ID,day,a,b,notes\n1,11,0,1.5,,\n2,12,2,2.5,1,wet\n3,13,4,1,2,\n4,14,10,2,,\n")
    assert data.summary().splitlines() == [
        "4 rows of 2 series from the input: 'a' and 'b'",
        "Span: 0 to 10 (10 days); typical gap 2 days, longest 6 days",
        "Missing: 25% of the cells",
        "Left out (row numbers): 'column 1'",
        "Left out (an identifier): 'Sample ID'",
        "Left out (text): 'notes'",
        "Time is from 'day'.",
    ]
    assert data.warnings == ()


@pytest.mark.parametrize(
    ("values", "warning", "cure"),
    [
        ([1.5, -999, 2.5, 0.5, -1], "--missing=-999", {"missing": -999}),
        ([1, 40, 7, 220, 13], "raw counts", {"transform": "log"}),
        ([0.01, 0.4, 0.07, 0.2, 0.13], "proportions", {"transform": "log"}),
    ],
)
def test_suspicious_values_bring_a_warning(values, warning, cure):
    text = pd.Series(values, name="a").to_csv(index_label="day")
    assert warning in read(text).warnings[0]
    assert read(text, **cure).warnings == ()


def test_series_that_are_fitted_as_counts_need_no_transform():
    data = read("day,a,b\n0,1,5\n1,40,0\n2,7,31\n3,220,2\n4,13,9")
    assert "'a' and 'b'" in data.warnings[0] and "--family poisson" in data.warnings[0]
    assert "of 'b' look like raw counts" in data.warnings_for(["a"])[0]
    assert data.warnings_for(data.series) == ()


def test_a_subject_typed_in_two_ways_is_joined_or_pointed_out():
    data = read("day,who,a\n0,Zo\u00eb,1.5\n1,Zoe\u0308,2\n0,Al,3\n1,al,4", subject="who")
    assert data.subjects == ("Al", "Zoë", "al")
    assert "'Al' and 'al' were taken as different subjects" in data.warnings[0]


def test_numbered_subjects_under_an_unknown_name_are_pointed_out():
    assert "--subject" in read("day,k,a\n0,1,5.5\n1,1,6\n0,2,7\n1,2,8").warnings[0]


def test_a_column_of_more_words_than_numbers_is_not_dropped_in_silence():
    assert "'b' was left out as text" in read("day,a,b\n0,1,x\n1,2,y\n2,2,3\n3,1,z").warnings[0]


def test_a_long_table_keeps_subjects_and_covariates_and_transforms_only_series():
    text = "day,who,temp,taxon,n\n0,01,-5,a,1\n0,01,-5,b,2\n1,01,3,a,4\n0,1,2,b,8\n0,1,2,a,2\n1,1,4,b,1"
    data = read(text, subject="who", covariates="temp", transform="log")
    assert data.subjects == ("01", "1") and data.covariates["temp"].tolist() == [-5, 3, 2, 4]
    assert_array_equal(data.values, np.log([[1, 2], [4, np.nan], [2, 8], [np.nan, 1]]))


def test_the_path_for_large_files_reads_and_refuses_alike(monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=list("abc")).rename_axis(
        "day"
    )
    frame.iloc[::7, 2] = np.nan
    monkeypatch.setattr(delimited, "_LARGE", 0)
    assert_array_equal(read(frame.to_csv()).values, frame)
    with pytest.raises(InputError, match="line 402, column 'b'"):
        read(frame.to_csv() + "400,1,oops,2\n")


def test_a_netcdf_grid_loses_its_land_and_can_be_cut(tmp_path):
    values = np.arange(24.0).reshape(4, 1, 2, 3)
    values[:, :, 0, 0] = np.nan
    time = ("time", [0, 30, 60, 90], {"units": "days since 2000-01-01", "calendar": "360_day"})
    sst = (("time", "depth", "lat", "lon"), values)
    grid = xr.Dataset({"sst": sst, "ice": sst}, {"time": time, "lat": [1.5, 0.5], "lon": [0, 1, 2]})
    grid.to_netcdf(tmp_path / "grid.nc", encoding={"sst": {"dtype": "int16", "_FillValue": -999}})
    with pytest.raises(InputError, match=r"--variable.*'sst' or 'ice'"):
        bo.read(tmp_path / "grid.nc")
    data = bo.read(tmp_path / "grid.nc", variable="sst", where={"lon": slice(0, 1), "time": "30.."})
    assert (data.time_unit, data.times.tolist(), data.grid.shape) == ("day", [30, 60, 90], (2, 2))
    assert data.values[0].tolist() == [7, 9, 10]
    assert "Left out (no values): 'lat=1.5 lon=0'" in data.summary()


def test_a_sheet_of_notes_before_the_table_is_passed_over():
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        pd.Series(["Collected in 1968"]).to_excel(book, sheet_name="Read me", index=False, header=False)
        TABLE.to_excel(book, sheet_name="Survey")
    data = read(buffer.getvalue())
    assert_array_equal(data.values, TABLE)
    assert "Only the sheet 'Survey' was read" in data.warnings[0]


def test_a_missing_extra_gives_the_line_that_installs_it(monkeypatch):
    content = FORMS["excel"]()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r'pip install "\.\[excel\]"'):
        read(content)


def test_standard_input_is_read_without_heavy_imports():
    script = """import sys, bayes_oussm.cli.reading as cli
assert not {"pandas", "numpy"} & set(sys.modules)
assert cli.Loader("-", {})().values.shape == (6, 2)
assert not {"xarray", "pooch", "charset_normalizer", "h5py", "scipy", "numba"} & set(sys.modules)"""
    run = subprocess.run([sys.executable, "-c", script], input=CSV.encode(), capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_a_command_gets_the_reading_options(tmp_path):
    app = typer.Typer()

    @app.command()
    @reads_data
    def show(load: Loader, scale: int = 1) -> None:
        print(scale * load().values)

    (tmp_path / "a.csv").write_text('day,"x, y",z\n0,1,2\n1,-9,3\n2,5,4\n3,6,7\n')
    flags = ["--columns", 'z,"x, y"', "--where", "day=1..2", "--missing=-9", "--scale", "2"]
    result = CliRunner().invoke(app, [str(tmp_path / "a.csv"), *flags])
    assert result.output == f"{np.array([[6, np.nan], [8, 10]])}\n"


@pytest.mark.lengthy
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Results\n", "# run 7; a, b\n\n"]),
)
def test_any_table_in_any_locale_is_read_exactly(rows, separator, decimal, encoding, title):
    # The last row shows the decimal mark, which 1,234 alone would not.
    frame = pd.DataFrame([*rows, (0.5, 0.25)], columns=["é", "b c"]).rename_axis("day")
    data = read((title + frame.to_csv(sep=separator, decimal=decimal)).encode(encoding))
    assert data.series == ("é", "b c")
    assert_array_equal(data.values, frame)


JUNK = [*'\n\r\t ,;"#-./:09eé²{', "NA", "inf", "1e999", "\0", "date", "12:30", "2024-01-01", "9" * 25, "Jan"]
TEXT_FORMS = [
    "csv",
    "spaces",
    "titles",
    "american",
    "parts",
    "day of year",
    "long",
    "write.csv",
    "packed dates",
]


@pytest.mark.lengthy
@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    form=st.sampled_from(TEXT_FORMS),
    edits=st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9), st.sampled_from(JUNK)), max_size=4),
    length=st.integers(0, 900),
)
def test_a_damaged_file_ends_in_a_table_or_in_our_own_error(form, edits, length):
    text = FORMS[form]()
    for start, width, junk in edits:
        start %= len(text)
        text = text[:start] + junk + text[start + width :]
    try:
        data = read(text[: 900 - length])
    except InputError:
        return
    assert np.isfinite(data.times).all() and not np.isinf(data.values).any()
    assert data.summary() and all(data.warnings)
