"""A long table, with a row for each series at each time, as a column for each series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.data.limits import check_memory, check_shape
from bayes_oussm.data.names import check_distinct, find, find_all, fold, label, listing, words
from bayes_oussm.data.qualifiers import by_series
from bayes_oussm.data.roles import Roles
from bayes_oussm.errors import InputError
from bayes_oussm.readers.missing_codes import is_coded, warn_of_true_values
from bayes_oussm.readers.numbers import is_missing
from bayes_oussm.readers.remarks import Remarks, read_values, spread_qualifiers, with_limits
from bayes_oussm.readers.replicates import check_one_course
from bayes_oussm.readers.request import Request, Table, option

_TAXA = {"species", "taxon", "taxa", "genus", "family", "sp", "spp", "otu", "asv", "scientific", "valid"}
_TAXA |= {"scientificname", "taxonname", "speciesname", "common", "vernacular", "latin", "organism"}
_COUNTS = {"count", "counts", "n", "individuals", "reads", "cases", "catch", "number", "abundance"}


@dataclass(frozen=True)
class Long:
    """The columns of a long table that name the series, hold the values, and remark on those."""

    names: str
    values: str
    remarks: Remarks


def widen(table: Table, frame: pd.DataFrame, request: Request, long: Long) -> tuple[pd.DataFrame, Roles]:
    """One column for each name. The k-th value of a series at one time goes into the k-th replicate."""
    written = table.cells[long.names]
    if (unnamed := is_missing(written, words={""})).any():
        raise table.error(written, unnamed, "the name of the series is missing.")
    names = written.map(label).to_numpy()
    levels = pd.unique(names).tolist()
    series = find_all(request.columns, levels, "series") or levels
    series = list(dict.fromkeys(series + find_all(request.reference, levels, "series")))
    check_shape(1, len(series))
    check_distinct([*series, *frame.columns])
    table.left_out |= {name: "not chosen" for name in levels if name not in series}
    for name, codes in request.missing_in.items():
        coded = (names == find(name, levels, "column or series")) & is_coded(table, long.values, codes)
        table.blank(long.values, coded)
    roles = by_series(request.roles.among(frame.columns), series)
    keys = [pd.factorize(frame.index)[0], *(frame[name].to_numpy() for name in roles.labels)]
    visit = pd.Series(0, range(len(frame))).groupby(keys, sort=False).ngroup().to_numpy()
    column = pd.Index(series).get_indexer(names)
    keep = column >= 0
    table.cells, column = table.cells[keep], column[keep]
    _check_courses(table, frame[keep], request, column)

    replicate = pd.Series(column).groupby([visit[keep], column]).cumcount().to_numpy()
    if request.absent == "zero":
        _check_zeros(table, frame[keep], request, long, replicate)
        # A visit at which only other series were seen counts too.
        row, rows = visit[keep], frame.iloc[np.unique(visit, return_index=True)[1]]
    else:
        row = pd.Series(column).groupby([visit[keep], replicate], sort=False).ngroup().to_numpy()
        rows = frame[keep].iloc[np.unique(row, return_index=True)[1]]
    check_shape(len(rows), len(series))
    check_memory(32 * len(rows) * len(series), f"Spreading {table.name} into {len(series):,} series")

    def spread(cells: np.ndarray, blank: float | np.ndarray) -> pd.DataFrame:
        wide = np.full((len(rows), len(series)), blank, dtype=cells.dtype)
        wide[row, column] = cells
        return pd.DataFrame(wide, rows.index, series)

    values, sides = read_values(table, long.values, long.remarks, request.missing)
    for j, name in enumerate(series) if request.missing else ():
        warn_of_true_values(table, name, table.cells[long.values][column == j], values[column == j], request)
    if request.absent is None:
        visits = pd.DataFrame({"visit": visit[keep], "column": column, "value": values})
        _ask_about_absences(table, long, visits, visit.max() + 1, series)
    table.notes.append(f"Long layout: series are named in {long.names!r}, with values in {long.values!r}.")
    blanks: dict[str, float | np.ndarray] = dict.fromkeys(roles.qualifiers, np.nan)
    if request.absent == "zero":
        table.notes.append("A series that has no row at some time is zero there.")
        blanks |= {name: 0.0 for name in roles.known_sd.values() if isinstance(name, str)}
        if isinstance(roles.exposure, str):
            efforts = frame[roles.exposure].groupby(visit)
            blanks[roles.exposure] = efforts.max().where(efforts.nunique() == 1).to_numpy()[:, None]
    own, roles = spread_qualifiers({x: spread(frame[x].to_numpy()[keep], blanks[x]) for x in blanks}, roles)
    wide = pd.concat([spread(values, 0 if request.absent == "zero" else np.nan), rows[roles.labels]], axis=1)
    limits = {} if sides is None else {name: x.to_numpy() for name, x in spread(sides, 0).items()}
    return with_limits(table, wide.assign(**own), roles, limits)


def _check_courses(table: Table, frame: pd.DataFrame, request: Request, column: np.ndarray) -> None:
    labels = [x for x in table.cells if table.left_out.get(x) in ("text", "an identifier")]
    measured = [x for x in table.cells if table.left_out.get(x) == "not chosen"]
    for rows in pd.Series(column).groupby(column).indices.values() if labels or measured else ():
        part = Table(table.cells.iloc[rows], table.name)
        check_one_course(part, frame.iloc[rows], request, labels, measured)
        table.warnings += [warning for warning in part.warnings if warning not in table.warnings]


def _check_zeros(table: Table, frame: pd.DataFrame, request: Request, long: Long, again: np.ndarray) -> None:
    """Refuse to fill in zeros where it is unknown which samples there were."""
    if fold(long.names) in map(fold, request.where):
        raise InputError(
            f"Choose among {long.names!r} with {option('columns')}, not {option('where')}: "
            "the rows of the others show when a sample was taken."
        )
    if again.any():
        raise table.error(
            table.cells[long.names],
            again > 0,
            f"{{}} comes again at the time {show_time(frame.index[(again > 0).argmax()])}, so it is unknown "
            f"in which sample another series is absent. Name the samples' plots with {option('subject')}, "
            "or add these rows up.",
        )


def _ask_about_absences(table: Table, long: Long, rows: pd.DataFrame, visits: int, series: list[str]) -> None:
    """A survey lists only what was seen, so a species without a row may be a zero."""
    seen = rows.groupby("column").agg(visits=("visit", "nunique"), least=("value", "min"))
    gapped = seen[seen["visits"] < visits]
    values = rows["value"].dropna()
    if gapped.empty or values.empty or values.min() < 0:
        return
    of_taxa = bool(_TAXA & set(words(long.names)))
    whole = bool((values % 1 == 0).all())
    # Counts that come down to one or two, and never to zero, have had their zeros left out.
    cut_off = whole and values.min() > 0 and bool((gapped["least"] <= 2).any())
    doubt = (
        f"{listing([series[j] for j in gapped.index], most=3)} {'has' if len(gapped) == 1 else 'have'} no "
        f"row in {table.name} at some times. If that means none were found, give --absent zero "
        "(absent='zero'); if they were not looked for, --absent missing."
    )
    if of_taxa and cut_off and (visits - gapped["visits"]).sum() > 2:
        raise InputError(doubt)
    if of_taxa or (cut_off and (_COUNTS & set(words(long.values)) or values.min() == 1)):
        table.warnings.append(f"{doubt} They were taken as missing.")
