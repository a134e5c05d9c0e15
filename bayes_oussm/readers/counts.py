"""The counts of a feature table, whichever way round it is written, and the taxonomy that goes with it."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_oussm.data.identifiers import is_called
from bayes_oussm.data.limits import check_memory
from bayes_oussm.data.names import fold, listing
from bayes_oussm.errors import InputError
from bayes_oussm.readers.blocks import only
from bayes_oussm.readers.header import FEATURE_IDS, SAMPLE_IDS
from bayes_oussm.readers.lineages import RANKS, bare
from bayes_oussm.readers.numbers import is_missing, is_numeric, to_numbers
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.signatures import is_mothur
from bayes_oussm.readers.where import keep_rows

_TAXONOMY = ("taxonomy", "taxon", "consensus lineage", "consensuslineage", "lineage")
_NO_SAMPLES = ("ncbi_tax_id", "clade_taxid", "confidence", "sequence", *RANKS, *_TAXONOMY)


@dataclass(frozen=True)
class Counts:
    """Reads or abundances.

    Attributes
    ----------
    matrix : sparse array, shape (features, samples)
    lineages : list of str or None
        None where the features have no taxonomy, or their names are their lineages.
    strangers : tuple of str
        Samples that the metadata do not know, and that were not read.
    """

    features: list[str]
    samples: list[str]
    matrix: sparse.csc_array
    lineages: list[str] | None = None
    strangers: tuple[str, ...] = ()


def from_table(table: Table, metadata: Table, request: Request) -> tuple[Counts, Request]:
    """The counts in a table of cells, and the request without what was meant for that table."""
    if is_mothur(table):
        request = _one_label(table, request)
    cells = table.cells
    if own := next((name for name in cells.columns[1:50] if fold(name) in FEATURE_IDS), None):
        cells = cells[[own, *cells.columns.drop(own)]]

    def known(names: list[str]) -> set[str]:
        return set(metadata.cells[sample_column(metadata, names)].astype(str)) & set(names)

    across = known(cells.columns[1:].tolist())
    # R writes row numbers before a first column that names the samples.
    candidates = [x for x in cells.columns[:2] if x == cells.columns[0] or not is_numeric(cells[x])]
    key = max(candidates, key=lambda name: len(known(cells[name].astype(str).tolist())))
    ids = cells[key].astype(str)
    down = known(ids.tolist())
    if not across and not down:
        raise unmatched(table.name, metadata.name, [*cells.columns[1:3], ids.iloc[0]])
    declared = fold(cells.columns[0]) in FEATURE_IDS or taxonomy_in(cells) is not None
    shares = len(across) / max(cells.shape[1] - 1, 1), len(down) / len(ids)
    if across and (declared or shares[0] >= shares[1]):
        if not declared and shares[0] == shares[1]:
            raise InputError(
                f"Both the rows and the columns of {table.name} are named like samples of {metadata.name}. "
                "If the rows are the features, call the first column 'feature-id'; else rename the features."
            )
        columns = [name for name in cells.columns[1:] if name in across]
        strangers = [x for x in cells.columns[1:] if x not in across and fold(x) not in _NO_SAMPLES]
        strangers = [name for name in strangers if is_numeric(cells[name])]
        matrix = _numbers(table, only(cells, columns), request)
        features = cells.iloc[:, 0].astype(str).tolist()
        return Counts(features, columns, matrix, taxonomy_in(cells), tuple(strangers)), request
    if (twice := ids.duplicated()).any():
        raise table.error(ids, twice, "the sample {} comes twice.")
    rest = cells.columns[cells.columns.get_loc(key) + 1 :].tolist()
    others = set(map(fold, metadata.cells.columns)) | {"total"}
    table.left_out |= {name: "not a feature" for name in rest if fold(name) in others}
    features = [name for name in rest if name not in table.left_out]
    table.notes.append(f"The rows of {table.name} are samples, named in {key!r}.")
    matrix = sparse.csc_array(_numbers(table, only(cells, features)[ids.isin(down)], request).T)
    return Counts(features, ids[ids.isin(down)].tolist(), matrix, None, tuple(ids[~ids.isin(down)])), request


def sample_column(metadata: Table, samples: list[str]) -> str:
    """The column of `metadata` that names these samples: the declared one, or else the one that has most."""
    cells, known = metadata.cells, set(samples)
    matches = {name: len(known.intersection(column.astype(str))) for name, column in cells.items()}
    usable = [name for name in cells if matches[name] and cells[name].is_unique]
    first = cells.columns[0]
    # Outside QIIME, an "id" may as well number the rows or the subjects.
    if first in usable and fold(first) in SAMPLE_IDS and (fold(first) != "id" or metadata.types):
        return first
    named = [name for name in usable if is_called(name.lstrip("#"), {"sample"})]
    named = named or [name for name in usable[:1] if name == first and fold(name) in ("id", "group")]
    return max(named or matches, key=matches.__getitem__)


def unmatched(name: str, metadata: str, examples: list[str]) -> InputError:
    """The error for a feature table and metadata that have no sample in common."""
    return InputError(
        f"No column of {metadata} names samples of {name} such as {listing(examples, 'or')}. "
        "The samples must be spelt alike in both."
    )


def _one_label(table: Table, request: Request) -> Request:
    """Of a mothur file, the groups and the OTUs at one distance."""
    label, group, size, *otus = table.cells.columns.tolist()
    chosen = [key for key in request.where if fold(key) == "label"]
    for key in chosen:
        keep_rows(table, label, request.where[key], [])
    if len(labels := table.cells[label].unique()) > 1:
        raise InputError(
            f"{table.name} has OTUs at the distances {listing(labels.tolist())}. "
            f"Choose one with {option('where')}, as in label={labels[-1]}."
        )
    n_otus = int(np.nan_to_num(to_numbers(table, table.cells[size])).max())
    table.cells = only(table.cells, [group, *otus[:n_otus]])
    return replace(request, where={key: x for key, x in request.where.items() if key not in chosen})


def _numbers(table: Table, cells: pd.DataFrame, request: Request) -> sparse.csc_array:
    """A block of counts. Few distinct cells occur, so each is converted once."""
    check_memory(32 * cells.size, f"Reading {table.name}")
    text = np.array([kind.kind == "O" for kind in cells.dtypes], dtype=bool)
    numbers = np.empty(cells.shape)
    numbers[:, ~text] = cells.loc[:, ~text].to_numpy(dtype=float)
    try:
        codes, distinct = pd.factorize(cells.loc[:, text].to_numpy(dtype=object).ravel())
        values = to_numbers(table, pd.Series(distinct, dtype=str), request.missing)
        numbers[:, text] = values[codes].reshape(len(cells), -1)
    except InputError:
        numbers[:, text] = np.nan  # The loop below names the cell.
    for name in cells.columns[~((numbers >= 0) & np.isfinite(numbers)).all(axis=0)]:
        if (bad := ~(to_numbers(table, cells[name], request.missing) >= 0)).any():
            raise table.error(cells[name], bad, "{} is no count. Write 0 for an absent feature.")
    return sparse.csc_array(numbers)


def taxonomy_in(cells: pd.DataFrame) -> list[str] | None:
    """The lineage of each row: from one column, or from a column for each rank as DADA2 writes them."""
    names = {fold(name): name for name in cells.columns[1:].tolist()}
    if whole := next((names[name] for name in names if name in _TAXONOMY), None):
        return cells[whole].astype(str).tolist()
    ranks = {
        rank: cells[names[rank]] for rank in RANKS if rank in names and not is_numeric(cells[names[rank]])
    }
    if not ranks:
        return None
    levels = [f"{rank[0]}__" + x.mask(is_missing(x), "").map(bare) for rank, x in ranks.items()]
    return [";".join(lineage) for lineage in zip(*levels, strict=True)]


def with_taxonomy(counts: Counts, taxonomy: Table, table: Table) -> Counts:
    """The counts with the lineages of another file. `table` collects what is to be said."""
    lineages = taxonomy_in(taxonomy.cells)
    if lineages is None:
        raise InputError(
            f"{taxonomy.name} has no column 'Taxon' or 'Taxonomy', nor any for a rank as 'Genus'."
        )

    def spelt(feature: str) -> str:
        return re.sub(r"^Otu0+", "Otu", feature)  # mothur pads its numbers to varying widths.

    features = list(map(spelt, counts.features))
    columns = [column.astype(str).map(spelt) for _, column in taxonomy.cells.items()]
    declared = [x for x in columns if fold(x.name) in FEATURE_IDS and x.isin(features).any()]
    ids = max(declared or columns, key=lambda column: column.isin(features).sum())
    if not ids.isin(features).any():
        raise InputError(f"{taxonomy.name} has none of the features, such as {listing(counts.features[:2])}.")
    if (twice := ids.duplicated()).any():
        raise taxonomy.error(ids, twice, "the feature {} comes twice.")
    known = dict(zip(ids, lineages, strict=True))
    if absent := [name for name in counts.features if spelt(name) not in known]:
        table.warnings.append(
            f"{listing(absent, most=3)} are not in {taxonomy.name}, and count as unassigned."
        )
    return replace(counts, lineages=[known.get(feature, "") for feature in features])
