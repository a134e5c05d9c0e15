"""From a feature table and the metadata of its samples to taxa over time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_oussm.data.limits import check_memory, check_shape
from bayes_oussm.data.names import check_distinct, find_all, listing
from bayes_oussm.errors import InputError
from bayes_oussm.readers import lineages
from bayes_oussm.readers.counts import Counts, from_table, sample_column, unmatched, with_taxonomy
from bayes_oussm.readers.files import open_file
from bayes_oussm.readers.layout import samples
from bayes_oussm.readers.missing_codes import blank_codes
from bayes_oussm.readers.replicates import check_one_course
from bayes_oussm.readers.request import Request, Table, option
from bayes_oussm.readers.tables import load_table


@dataclass(frozen=True)
class Taxa:
    """The taxa of a feature table.

    Attributes
    ----------
    frame : DataFrame
        Counts, reference totals and labels, indexed by time.
    chosen, totals : list of str
        The taxa to model, and the reference totals.
    depth : ndarray
        Each sample's total, or that of the reference.
    """

    frame: pd.DataFrame
    chosen: list[str]
    totals: list[str]
    depth: np.ndarray


def load_features(
    name: str, kind: str, content: bytes | Path, request: Request, every: bool
) -> tuple[Table, Taxa]:
    """The taxa asked for, or `every` one that occurs; and a table that holds what is to be said."""
    beside = replace(request, header=[], metadata=None, columns=[], variable=[])
    assert request.metadata is not None
    metadata = load_table(*open_file(request.metadata), beside)
    find_all(list(blank_codes(metadata, request).missing_in), metadata.cells.columns)
    if kind == "biom":
        from bayes_oussm.readers.biom import load_biom

        table, counts = Table(None, name), load_biom(name, content)
    else:
        table = load_table(name, kind, content, request)
        counts, request = from_table(table, metadata, request)
        table.cells = None
    if request.taxonomy is not None:
        taxonomy = load_table(*open_file(request.taxonomy), Request(encoding=request.encoding), plain=True)
        counts = with_taxonomy(counts, taxonomy, table)

    key = _join(table, metadata, counts)
    every_id = metadata.cells[key].astype(str)
    frame = samples(metadata, request, [])
    unused = [name for name in metadata.cells if name != key]
    check_one_course(metadata, frame, request, unused)
    matrix = counts.matrix[:, pd.Index(counts.samples).get_indexer(every_id[metadata.cells.index])]
    taxa = _taxa(table, replace(counts, matrix=matrix), frame, request, every)
    table.several_offsets = metadata.several_offsets
    table.left_out = metadata.left_out | dict.fromkeys(unused, "metadata not asked for") | table.left_out
    table.notes = metadata.notes + table.notes
    table.warnings = metadata.warnings + table.warnings
    return table, taxa


def _join(table: Table, metadata: Table, counts: Counts) -> str:
    """Keep the rows of `metadata` that are samples of `counts`, and give the column that names them."""
    check_distinct(counts.samples, "sample")
    key = sample_column(metadata, [*counts.samples, *counts.strangers])
    ids = metadata.cells[key].astype(str)
    shared = ids.isin(counts.samples)
    if not shared.any():
        raise unmatched(table.name, metadata.name, counts.samples[:2])
    if (twice := ids.duplicated() & shared).any():
        raise metadata.error(ids, twice, "the sample {} comes twice.")
    if unknown := sorted({*counts.samples, *counts.strangers} - set(ids)):
        table.warnings.append(
            f"Samples that are not in {metadata.name} were left out: {listing(unknown, most=3)}."
        )
    if not shared.all():
        table.notes.append(f"Rows of {metadata.name} without counts: {(~shared).sum()}.")
    metadata.cells = metadata.cells[shared]
    return key


def _taxa(table: Table, counts: Counts, frame: pd.DataFrame, request: Request, every: bool) -> Taxa:
    texts = counts.lineages or counts.features
    parsed = {text: lineages.parse(text) for text in set(texts)}
    levels = [parsed[text] for text in texts]
    own = _own_reads(table, counts, levels)
    inner = own.sum(axis=1) < 1
    if request.rank is not None:
        names = lineages.taxon_names(lineages.cut(levels, texts, request.rank, table.name))
    elif counts.lineages is None:
        left = [(*x, (None, "")) if own_rest else x for x, own_rest in zip(levels, inner, strict=True)]
        names = lineages.taxon_names(left)
    else:
        names = counts.features
    if len(set(counts.features)) < len(counts.features) and request.rank is None:
        table.notes.append("Features of the same name were summed.")
    codes, taxa = pd.factorize(np.array(names, dtype=object))
    grouping = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    sums = _summed(grouping @ own, counts.matrix)
    reads = np.ones(len(codes)) @ own @ counts.matrix
    if (empty := reads == 0).any():
        table.notes.append(f"Samples without any reads count as missing: {empty.sum()}.")

    groups = [lineages.members(name, levels, names) for name in request.reference]
    if groups and (np.sum(groups, axis=0) > 1).any():
        raise InputError(f"The reference groups {listing(request.reference)} overlap.")
    totals = {
        f"all {lineages.bare(name)}": _summed(
            sparse.csr_array(group[None] * 1.0) @ own, counts.matrix
        ).toarray()[0]
        for name, group in zip(request.reference, groups, strict=True)
    }
    depth = np.sum(list(totals.values()), axis=0) if totals else reads
    shares = pd.Series(sums @ (1 / np.where(empty, 1, reads)), taxa)
    # What is left of a clade after its descendants is no taxon of the file's, unless something is left.
    real = (shares > 0) | (grouping @ ~inner > 0)
    reasons = dict.fromkeys(taxa[real & (shares == 0)], "never counted")
    for i in np.flatnonzero(np.isclose(sums.sum(axis=1), depth.sum())) if totals else ():
        if np.allclose(sums[[i]].toarray()[0], depth, rtol=1e-12, atol=0):
            reasons[taxa[i]] = "the reference"
    chosen = _choose(table, shares[real], reasons, request)
    kept = [name for name in taxa if name in chosen or shares[name] > 0] if every else chosen
    check_shape(len(frame), len(kept))
    check_memory(32 * len(frame) * len(kept), f"Reading {table.name}")
    check_distinct([*kept, *totals, *frame.columns])
    values = pd.DataFrame(sums[pd.Index(taxa).get_indexer(kept)].toarray().T, frame.index, kept).assign(
        **totals
    )
    values.loc[empty] = np.nan
    return Taxa(pd.concat([values, frame], axis=1), chosen, list(totals), np.where(empty, np.nan, depth))


def _own_reads(table: Table, counts: Counts, levels: list[lineages.Lineage]) -> sparse.csr_array:
    """The matrix that takes each row to the reads that no other row counts as well."""
    identity = sparse.eye_array(len(levels), format="csr")
    if counts.lineages not in (None, counts.features):
        return identity
    tree = lineages.children(levels)
    nested = lineages.holds_descendants(tree, counts.matrix.sum(axis=1), counts.features)
    if nested:
        table.notes.append(f"Each row of {table.name} already holds its descendants.")
        return identity - tree
    if nested is None:
        table.warnings.append(
            f"Some lineages of {table.name} lie within others, and their rows were taken to count different "
            "reads. If a row already holds its descendants, keep only the rows of one rank in the file."
        )
    return identity


def _summed(weights: sparse.csr_array, matrix: sparse.csc_array) -> sparse.csr_array:
    """Weighted sums of rows. A difference that the file's rounding explains is zero."""
    weights.eliminate_zeros()  # A parent cancels its children here, so its value stays exactly the file's.
    sums = sparse.csr_array(weights @ matrix)
    taken = sparse.csr_array(weights < 0, dtype=float)
    if not taken.nnz:
        return sums
    exact = (n for n in range(9) if np.allclose(matrix.data, matrix.data.round(n), rtol=1e-12, atol=0))
    digits = next(exact, 9)
    terms = taken.sum(axis=1)
    largest = (taken @ matrix).max(axis=1).toarray().ravel()
    # Each term is off by half of the last decimal, or by a float's precision. Whole reads are exact.
    noise = (terms + (terms > 0)) * 10.0**-digits / 2 + 1e-6 * largest if digits else np.zeros(len(terms))
    entries = sums.tocoo()
    entries.data[entries.data <= noise[entries.row]] = 0
    return sparse.csr_array(entries)


def _choose(table: Table, shares: pd.Series, reasons: dict[str, str], request: Request) -> list[str]:
    """The taxa asked for, or the most abundant by their mean share of a sample, or all that occur."""
    if request.columns and request.top is not None:
        raise InputError(f"Give {option('columns')} or {option('top')}, not both.")
    chosen = find_all(request.columns, shares.index, "taxon")
    chosen = chosen or [name for name in shares.index if name not in reasons]
    if request.top is not None:
        if not 1 <= request.top <= len(chosen):
            raise InputError(
                f"{option('top')} must be from 1 to {len(chosen)}, the number of taxa that occur."
            )
        chosen = shares[chosen].nlargest(request.top).index.tolist()
    if not chosen:
        raise InputError(f"No taxon of {table.name} is left to model.")
    used = set(chosen)
    table.left_out |= {name: reasons.get(name, "not chosen") for name in shares.index if name not in used}
    return chosen
