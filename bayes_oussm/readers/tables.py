"""Delimited text, Excel, Parquet and the files of R, Stata and SPSS as one kind of table."""

from __future__ import annotations

from pathlib import Path

from bayes_oussm.errors import InputError
from bayes_oussm.readers.decimals import settle_decimal
from bayes_oussm.readers.delimited import load_text
from bayes_oussm.readers.files import FORMAT_NAMES
from bayes_oussm.readers.request import Request, Table
from bayes_oussm.readers.spss import load_spss
from bayes_oussm.readers.typed import load_parquet, load_stata
from bayes_oussm.readers.workbooks import load_workbook


def load_table(
    name: str, kind: str, content: bytes | Path, request: Request, *, plain: bool = False
) -> Table:
    """The cells of a file that `open_file` has recognised.

    A `plain` table begins with its header, which no numbers below it would show.
    """
    if kind == "parquet":
        table = load_parquet(name, content)
    elif isinstance(content, Path) or kind in ("netcdf", "biom"):
        raise InputError(f"{name} is {FORMAT_NAMES[kind]}, where a table is needed.")
    elif kind == "r":
        from bayes_oussm.readers.r_data import load_r

        table = load_r(name, content, request)
    elif kind in ("stata", "spss"):
        table = (load_stata if kind == "stata" else load_spss)(name, content, request)
    else:
        table = (load_workbook if kind == "excel" else load_text)(name, content, request, plain)
    if table.cells.empty:
        raise InputError(f"{name} has no rows of data.")
    table.decimal = settle_decimal(table, request)
    return table
