"""The one entry for reading files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from bayes_oussm.data import transforms
from bayes_oussm.data.ages import declared_ages
from bayes_oussm.data.frames import from_frame
from bayes_oussm.data.names import as_list, find_all, fold, listing
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.data.roles import Roles
from bayes_oussm.data.term_names import Changes
from bayes_oussm.data.window_names import Window
from bayes_oussm.errors import InputError
from bayes_oussm.readers.across import turn
from bayes_oussm.readers.files import FORMAT_NAMES, open_file
from bayes_oussm.readers.layout import arrange, set_aside
from bayes_oussm.readers.missing_codes import Missing, split_codes
from bayes_oussm.readers.record import recorded
from bayes_oussm.readers.request import File, Request, Table, Wanted, option
from bayes_oussm.readers.signatures import needs_metadata, without_metadata
from bayes_oussm.readers.tables import load_table

type Names = str | Sequence[str] | None

_TRANSFORMS = ("log", "log-ratio", "clr", "anomalies")
_DEPTH = " depth"  # The names in a file are trimmed, so none is this one.


def read(
    path: File,
    *,
    time: Names = None,
    columns: Names = None,
    exclude: Names = None,
    subject: str | None = None,
    group: str | None = None,
    covariates: Names = None,
    inputs: Names = None,
    exposure: str | None = None,
    known_sd: Mapping[str, str | float] | None = None,
    censored: Mapping[str, str] | None = None,
    changing: Changes | None = None,
    window: Window | None = None,
    time_unit: str | None = None,
    ages: str | bool | None = None,
    where: Mapping[str, Wanted] | None = None,
    names_from: str | None = None,
    values_from: str | None = None,
    absent: str | None = None,
    transform: Names = None,
    reference: Names = None,
    pseudocount: float | None = None,
    leap_days: str | None = None,
    metadata: File | None = None,
    taxonomy: File | None = None,
    rank: str | None = None,
    top: int | None = None,
    variable: Names = None,
    sheet: str | None = None,
    header: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    missing: Missing = None,
) -> Observations:
    """Read a table, a feature table with its metadata, or a NetCDF grid.

    The format is told from the content. What is evident is settled and reported by ``summary()``;
    what is ambiguous raises an InputError that names the cell and the argument that settles it.

    Parameters
    ----------
    path : path, open file, or "-" for standard input
        Delimited text, Excel, Parquet, R, Stata, SPSS, NetCDF, BIOM or a QIIME 2 artifact; compressed or not.
    time : str or sequence of str, optional
        The time column; or a date and a time of day; or year, month and day; or "header", where the
        times run across the columns.
    columns, exclude : sequence of str, optional
        The series to keep, in this order, or the columns to leave out. By default every column of numbers.
    subject, group : str, optional
        The columns that say whose sample a row is, and which group that subject belongs to.
    covariates : sequence of str, optional
        Numeric or categorical columns that explain the mean. They are never transformed.
    inputs : sequence of str, optional
        Numeric columns that drive the state. No cell may be missing.
    exposure : str, optional
        The column with the reads, effort or trials behind each row's counts.
    known_sd : mapping, optional
        For some series, the column with the known error of each value, or one number for all.
        With a log transform it must be a number, on the log scale.
    censored : mapping, optional
        For some series, a column with -1 or ``<`` where the truth is below the value given, 1 or ``>``
        where it is above, and 0 or nothing where it is exact. Cells such as ``<0.5`` need no column.
    changing : str, sequence or dict, optional
        What the speed, the shocks and the noise follow, as for `OUSSM`. The columns that it names are no
        series.
    window : float, str or (str, str), optional
        What each value is the mean over, as for `OUSSM`. A NetCDF file can say so itself; 0 overrules that.
    time_unit : {"second", "minute", "hour", "day", "week", "month", "year", "kyr", "Myr", "Gyr"}, optional
        The unit of the rates. Dates count in days by default, and ages in their own unit.
    ages : str or bool, optional
        That the times are ages, which run backwards: their unit, such as "yr BP", "ka b2k" or "Ma", or True.
        False says that they are not. By default the name of their column tells; a bare "age" runs forwards.
    where : mapping, optional
        Keep the rows, or the part of a grid, in which each column or dimension has this value, one of
        these values, or lies in this slice (both ends included). The key "time" always means the time.
    names_from, values_from : str, optional
        For a long table, the columns with the names of the series and with their values.
    absent : {"zero", "missing"}, optional
        For a long table, what a series is at a time at which only others have a row. By default it is
        missing; but where the table counts species and lists no zeros, this must be given.
    transform : {"log", "log-ratio", "clr", "anomalies"}, optional
        See `bayes_oussm.transforms`. A list gives one of the logs followed by "anomalies".
    reference : str or sequence of str, optional
        The columns, or a feature table's clades, whose total is the denominator of a log ratio.
        For a feature table without a transform, that total becomes each sample's `depth`.
    pseudocount : float, optional
        What replaces a zero before a log; 0.3 by default for the two ratios.
    leap_days : {"calendar", "ordinal"}, optional
        How anomalies number the days of a year.
    metadata : path, optional
        The sample metadata of a feature table, with the time, subject and covariates.
    taxonomy : path, optional
        The lineage of each feature: a QIIME 2 artifact, or a table as QIIME, mothur or DADA2 writes it.
    rank : str, optional
        Sum features by "domain", "kingdom", "phylum", "class", "order", "family", "genus" or "species".
    top : int, optional
        Keep this many taxa, those with the largest mean share of a sample.
    variable : str or sequence of str, optional
        The variables of a NetCDF file, or the object in an R workspace.
    sheet : str, optional
        The sheet of a workbook.
    header : sequence of str, optional
        A name for each column, for a table that has none or in place of its own.
    encoding, separator, decimal : str, optional
        For text in which they are not evident.
    date_format : str, optional
        "dmy", "mdy", "ymd" or a strptime format. For times that are numbers: "unix" (since 1970), "excel"
        (a spreadsheet's days), or "number" to take them as they are.
    missing : str, float, mapping, or a sequence of these, optional
        Further codes for a missing value, such as -999. A mapping gives them by column: ``{"swell": 99}``.

    Returns
    -------
    Observations

    Examples
    --------
    >>> import io
    >>> data = read(io.StringIO("Datum;a;b\\n31.01.2024;1,5;NA\\n02.02.2024;2,25;3,5\\n"))
    >>> data.times.tolist(), data.values[1].tolist()
    ([0.0, 2.0], [2.25, 3.5])
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    given: dict[str, Any] = dict(options, where=dict(where or {}), ages=declared_ages(ages))
    for key in ("time", "columns", "exclude", "reference", "variable", "header"):
        if given[key] is not None and key in ("time", "columns") and not as_list(given[key]):
            raise InputError(f"{option(key)} names no column.")
        given[key] = [str(item) for item in as_list(given[key])]
    given["missing"], given["missing_in"] = split_codes(missing)
    if absent not in (None, "zero", "missing"):
        raise InputError(f"{option('absent')} must be 'zero' or 'missing', not {absent!r}.")
    roles = Roles.of(subject, group, covariates, inputs, exposure, known_sd, censored, changing, window)
    # A number is on the scale that is modelled, so it joins the data after their transform.
    late = {name: sd for name, sd in roles.known_sd.items() if as_list(transform) and not isinstance(sd, str)}
    given["roles"] = replace(roles, known_sd={k: sd for k, sd in roles.known_sd.items() if k not in late})
    request = Request(**{field.name: given[field.name] for field in fields(Request)})
    steps = _steps(transform, request, pseudocount, leap_days)
    data, chosen, totals = _read_raw(path, request, steps)

    zeros = {} if pseudocount is None else {"pseudocount": pseudocount}
    if "log" in steps:
        data = transforms.log(data, **zeros)
    elif "clr" in steps:
        data = transforms.clr(data, columns=chosen, **zeros)
    elif "log-ratio" in steps:
        data = transforms.log_ratio(data, totals, columns=chosen, **zeros)
    if "anomalies" in steps:
        data = transforms.anomalies(data, leap_days=given["leap_days"] or "calendar")
    if late:
        notes = (*data.source.notes, "Known errors are on the scale after the transform.")
        data = as_observations(replace(data, source=replace(data.source, notes=notes)), known_sd=late)
    return recorded(data, path, options)


def _steps(transform: Names, request: Request, pseudocount: float | None, leap_days: str | None) -> list[str]:
    """The transforms asked for, checked against their options before any file is opened."""
    steps = [fold(name).replace("_", "-") for name in as_list(transform)]
    logs = [step for step in steps if step != "anomalies"]
    if not set(steps) <= set(_TRANSFORMS) or steps not in (logs[:1], [*logs[:1], "anomalies"]):
        raise InputError(
            f"{option('transform')} must be {listing(_TRANSFORMS, 'or')}, or a log followed by 'anomalies'; "
            f"not {listing(as_list(transform))}."
        )
    if bool(request.reference) != ("log-ratio" in steps) and (steps or request.metadata is None):
        raise InputError(f"{option('reference')} and the transform 'log-ratio' need each other.")
    if pseudocount is not None and not logs:
        raise InputError(f"{option('pseudocount')} needs the transform 'log', 'log-ratio' or 'clr'.")
    if leap_days is not None and "anomalies" not in steps:
        raise InputError(f"{option('leap_days')} needs the transform 'anomalies'.")
    return steps


def _read_raw(
    path: File, request: Request, steps: list[str]
) -> tuple[Observations, list[str] | None, list[str]]:
    """The raw series, those to keep after a transform, and the reference."""
    name, kind, content = open_file(path)
    what = FORMAT_NAMES[kind]
    if request.metadata is None:
        if kind == "biom":
            raise without_metadata(name)
        request.refuse(what, *["sheet"] * (kind != "excel"), *["encoding", "separator"] * (kind != "text"))
    request.refuse(
        what, *["variable"] * (kind not in ("netcdf", "r")), *["header"] * (kind not in ("text", "excel"))
    )
    grid, calendar, roles = None, None, request.roles
    if kind == "netcdf":
        from bayes_oussm.readers.netcdf import load_grid

        request.refuse(what, "metadata", "taxonomy", "rank", "top")
        request.refuse(what, "names_from", "values_from", "absent", "decimal", "date_format")
        table = Table(None, name)
        frame, grid, calendar, roles = load_grid(table, content, request)
    elif request.metadata is None:
        table = load_table(name, kind, content, request)
        del content
        set_aside(table, request)
        if needs_metadata(table, request):
            raise without_metadata(name)
        request.refuse(f"a file without {option('metadata')}", "taxonomy", "rank", "top")
        frame, roles = arrange(table, turn(table, request))
    if request.metadata is None:
        chosen = find_all(request.columns, frame.columns) or None
        totals = find_all(request.reference, frame.columns)
    else:
        from bayes_oussm.readers.features import load_features

        request.refuse("a feature table", "names_from", "values_from", "absent")
        table, taxa = load_features(name, kind, content, request, every="clr" in steps)
        frame, chosen, totals = taxa.frame, taxa.chosen, taxa.totals
        roles = roles.among(frame.columns)
        if not steps:
            roles = replace(roles, depth=_DEPTH)
            frame = frame.drop(columns=totals).assign(**{_DEPTH: taxa.depth})
            table.notes += [f"Each sample's depth is its count of {listing(totals)}."] * bool(totals)
    table.cells = None
    data = from_frame(frame, roles, request.time_unit, calendar)
    if request.ages and data.ages is None:
        raise InputError(f"{option('ages')} needs times that are plain numbers, but {name} has dates.")
    source = replace(
        data.source,
        name=name,
        left_out=tuple(table.left_out.items()),
        notes=(*table.notes, *data.source.notes),
        warnings=(*table.warnings, *data.source.warnings),
        several_offsets=table.several_offsets,
    )
    return Observations(**vars(replace(data, grid=grid, source=source))), chosen, totals
