"""The options for reading and transforming a file, declared once for every command that takes one."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from types import GenericAlias
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_oussm.cli.options import DYNAMICS, MEAN, NOISE, SUBJECTS, between_commas, option, with_parameters
from bayes_oussm.errors import InputError

if TYPE_CHECKING:
    from bayes_oussm.data.observations import Observations

type _Option = tuple[str, type | GenericAlias, str, str, str]
type _Command = Callable[..., None]

_DATA, _TRANSFORM, _FORMAT = "Choosing the data", "Transforming the data", "When the format is not evident"

# Each is an argument of `bayes_oussm.read`: name, type, placeholder, panel, help.
_OPTIONS: tuple[_Option, ...] = (
    (
        "time",
        str,
        "COL",
        _DATA,
        "The time column; several, as in year,month,day; or header. Found where evident.",
    ),
    ("columns", str, "A,B", _DATA, "The series or taxa to model. By default, every column of numbers."),
    ("exclude", str, "A,B", _DATA, "Columns to leave out."),
    ("subject", str, "COL", SUBJECTS, "The column that says whose sample a row is."),
    ("group", str, "COL", SUBJECTS, "The column with each subject's group, such as treated or control."),
    ("covariates", str, "A,B", MEAN, "Numeric or categorical columns that explain the mean."),
    ("inputs", str, "A,B", DYNAMICS, "Numeric columns that drive the state."),
    (
        "changing",
        list[str],
        "TERMS",
        DYNAMICS,
        "What speed, shocks and noise follow: trend, smooth, season, 'after X' or columns. For one of them "
        "alone, as in speed=trend,age. Repeatable.",
    ),
    (
        "window",
        str,
        "WIDTH",
        _DATA,
        "Each value is a mean over a window: a width, a column of widths, START,END columns, or day, week, "
        "month or year.",
    ),
    ("exposure", str, "COL", NOISE, "The reads, effort or trials behind each row's counts."),
    ("known_sd", list[str], "SERIES=COL", NOISE, "A series' known error: a column or a number. Repeatable."),
    ("censored", list[str], "SERIES=COL", NOISE, "-1 below the value given, 1 above, 0 exact. Repeatable."),
    (
        "time_unit",
        str,
        "UNIT",
        _DATA,
        "The unit of the rates: second, minute, hour, day, week, month, year, kyr or Myr.",
    ),
    (
        "ages",
        str,
        "UNIT",
        _DATA,
        "The times are ages, which run backwards: 'yr BP', 'ka b2k', Ma or yes; or no. Found by their name.",
    ),
    (
        "where",
        list[str],
        "COL=VALUE",
        _DATA,
        "Keep only these rows: COL=A, COL=A,B or COL=LOW..HIGH. Repeatable.",
    ),
    ("names_from", str, "COL", _DATA, "In a long table, the column that names the series."),
    ("values_from", str, "COL", _DATA, "In a long table, the column with the values."),
    (
        "absent",
        str,
        "WHAT",
        _DATA,
        "In a long table, a series without a row at some time is zero, or missing.",
    ),
    ("metadata", Path, "FILE", _DATA, "The sample metadata of a feature table, with the times."),
    ("taxonomy", Path, "FILE", _DATA, "The lineages of the features, if the table has none."),
    ("rank", str, "RANK", _DATA, "Sum a feature table by phylum, class, order, family, genus or species."),
    ("top", int, "N", _DATA, "Keep the N most abundant taxa."),
    ("variable", str, "A,B", _DATA, "The variables of a NetCDF file, or the object in an R workspace."),
    ("sheet", str, "NAME", _DATA, "The sheet of a workbook."),
    ("transform", str, "NAME", _TRANSFORM, "log, log-ratio, clr or anomalies; or two, as in log,anomalies."),
    (
        "reference",
        str,
        "A,B",
        _TRANSFORM,
        "The columns or clades whose total divides the others in a log ratio; or a feature table's depth.",
    ),
    ("pseudocount", float, "X", _TRANSFORM, "What replaces a zero before a log; 0.3 for log-ratio and clr."),
    (
        "leap_days",
        str,
        "RULE",
        _TRANSFORM,
        "Anomalies match days by the calendar (default) or by ordinal number.",
    ),
    (
        "missing",
        list[str],
        "CODE",
        _FORMAT,
        "A further code for a missing value, as in --missing=-999; or COL=CODE for one column. Repeatable.",
    ),
    (
        "date_format",
        str,
        "FORMAT",
        _FORMAT,
        "dmy, mdy, ymd or a strptime format; for numbers unix, excel or number.",
    ),
    ("header", str, "A,B", _FORMAT, "A name for each column of a file that has none."),
    ("decimal", str, "MARK", _FORMAT, "The decimal mark: . or ,"),
    ("separator", str, "CHAR", _FORMAT, "What separates the cells: one character, tab or space."),
    ("encoding", str, "NAME", _FORMAT, "The encoding of a text file, such as cp1251."),
)
_LISTS = (
    "time",
    "columns",
    "exclude",
    "covariates",
    "inputs",
    "transform",
    "reference",
    "header",
    "variable",
)
# Those that a fit does not record, and so cannot apply to later data by itself.
_LAYOUT = "time ages where names_from values_from absent metadata taxonomy rank reference variable sheet"
_KEYWORD = inspect.Parameter.KEYWORD_ONLY
_LATER = "Going on from later rows"
_FILE = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="CSV, TSV, Excel, Parquet, R, Stata, SPSS, NetCDF, BIOM or QIIME 2; - for standard input.",
        show_default=False,
    ),
]


class Loader:
    """Reads the file when it is called, so that a command can check its other options first.

    Attributes
    ----------
    path : Path
        The file, or ``-`` for standard input.
    options : dict
        The options as typed, without those that were not given.
    """

    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self.path = path
        self.options = {name: value for name, value in options.items() if value not in (None, [])}

    @property
    def paths(self) -> list[Path]:
        """Every file that is read, none of which a command may overwrite."""
        paths = (self.path, self.options.get("metadata"), self.options.get("taxonomy"))
        return [path for path in paths if path and str(path) != "-"]

    def __call__(self, **settled: Any) -> Observations:
        """`settled` holds further arguments of `bayes_oussm.read`. What was typed wins."""
        from bayes_oussm.readers.reading import read

        return read(self.path, **settled | self.arguments)

    @property
    def arguments(self) -> dict[str, Any]:
        """The options as `bayes_oussm.read` takes them."""
        options = dict(self.options)
        for name in set(_LISTS) & set(options):
            options[name] = between_commas(options[name])
        if "where" in options:
            options["where"] = _conditions(options["where"])
        if "missing" in options:
            options["missing"] = list(map(_code, options["missing"]))
        if "changing" in options:
            options["changing"] = _changes(options["changing"])
        if "window" in options:
            options["window"] = window_in(options["window"])
        if "censored" in options:
            options["censored"] = _by_series("--censored", options["censored"])
        if "known_sd" in options:
            given = _by_series("--known-sd", options["known_sd"])
            options["known_sd"] = {series: _number_or_name(sd) for series, sd in given.items()}
        return options


def reads_data(command: _Command) -> _Command:
    """Give a command the FILE argument and all reading options in place of its parameter ``load``.

    Examples
    --------
    >>> app = typer.Typer()
    >>> @app.command()
    ... @reads_data
    ... def show(load: Loader, quiet: bool = False) -> None:
    ...     print(load().summary())
    """
    return _with_loader(command, inspect.Parameter("file", _KEYWORD, annotation=_FILE), _OPTIONS)


def reads_later_data(command: _Command) -> _Command:
    """Like `reads_data`, for ``--later-data``. Without that option, ``load`` is None."""
    flag = option("--later-data", "FILE", "Raw rows after the fitted ones, with the same columns.", _LATER)
    file = inspect.Parameter("file", _KEYWORD, default=None, annotation=Annotated[Path | None, flag])
    options = [
        (name, kind, placeholder, panel if panel == _FORMAT else _LATER, text)
        for name, kind, placeholder, panel, text in _OPTIONS
        if name in _LAYOUT.split() or panel == _FORMAT
    ]
    return _with_loader(command, file, options)


def _with_loader(command: _Command, file: inspect.Parameter, options: Sequence[_Option]) -> _Command:
    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter.replace(kind=_KEYWORD) for name, parameter in own.items() if name != "load"]
    parameters.append(file)
    for name, kind, placeholder, panel, text in options:
        flag = option(_flag(name), placeholder, text, panel)
        parameters.append(
            inspect.Parameter(name, _KEYWORD, default=None, annotation=Annotated[kind | None, flag])
        )

    @functools.wraps(command)
    def wrapper(file: Path | None, **arguments: object) -> None:
        load = Loader(file or Path(), {name: arguments.pop(name, None) for name, *_ in options})
        if file is None and load.options:
            raise InputError(
                f"{_flag(next(iter(load.options)))} is for reading --later-data, which was not given."
            )
        command(load=None if file is None else load, **arguments)

    return with_parameters(wrapper, parameters)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _by_series(flag: str, pairs: list[str]) -> dict[str, str]:
    """The last = divides a pair, since the cells of a grid have one in their names."""
    given = {}
    for text in pairs:
        listed = between_commas(text)
        for pair in listed if all("=" in item for item in listed) and listed else [text]:
            series, _, column = (part.strip() for part in pair.rpartition("="))
            if not series or not column or series in given:
                raise InputError(f"{flag} takes SERIES=COLUMN, once for each series, not {pair!r}.")
            given[series] = column
    return given


def _code(text: str) -> str | dict[str, str]:
    """A code for every column, or COLUMN=CODE."""
    column, _, code = (part.strip() for part in text.rpartition("="))
    return {column: code} if column.strip("<>=") and code else text


def _number_or_name(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def window_in(text: str) -> str | float | list[str]:
    names = between_commas(text)
    return _number_or_name(names[0]) if len(names) == 1 else names


def _changes(texts: list[str]) -> dict[str, list[str]]:
    """Terms without a target are those of all three."""
    found: dict[str, list[str]] = {"speed": [], "shocks": [], "noise": []}
    for text in texts:
        target, _, terms = (part.strip() for part in text.partition("="))
        if not (names := between_commas(terms if target in found else text)):
            raise InputError(
                "--changing takes terms such as trend, or speed=TERMS, shocks=TERMS or noise=TERMS; not "
                f"{text!r}."
            )
        for own in [target] if target in found else found:
            found[own] += names
    return found


def _conditions(conditions: list[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for condition in conditions:
        name, _, values = condition.partition("=")
        if not name.strip() or not between_commas(values):
            raise InputError(f"--where takes COL=VALUE, COL=A,B or COL=LOW..HIGH, not {condition!r}.")
        wanted.setdefault(name.strip(), []).extend(between_commas(values))
    return wanted
