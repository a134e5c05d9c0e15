"""QIIME and BIOM-style feature tables, with the metadata of their samples."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from bayes_oussm.data.names import check_distinct, find, find_all, fold, listing
from bayes_oussm.data.readers.layout import check_one_course, samples
from bayes_oussm.data.readers.numbers import to_numbers
from bayes_oussm.data.readers.request import Request, Table, option
from bayes_oussm.errors import InputError

RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species")
_TAXONOMY = ("taxonomy", "taxon", "consensus lineage", "consensuslineage")
_PREFIX = re.compile(r"^(?:[a-z]|D_\d+)?__")

type Lineage = tuple[str, ...]


def arrange_features(
    table: Table, metadata: Table, request: Request
) -> tuple[pd.DataFrame, list[str], list[str], np.ndarray]:
    """Counts and labels indexed by time, the taxa chosen, the reference totals, and each sample's depth.

    The table holds every taxon, since a centred log ratio needs them all.
    """
    ids = table.cells.iloc[:, 0].astype(str)
    taxonomy = next((name for name in table.cells.columns[1:] if fold(name) in _TAXONOMY), None)
    lineages = [_lineage(text) for text in (ids if taxonomy is None else table.cells[taxonomy])]
    columns = [name for name in table.cells.columns[1:] if name != taxonomy]

    key = _join(table, metadata, columns)
    every_id = metadata.cells[key].astype(str)
    frame = samples(metadata, request, [])
    check_one_course(metadata, frame, request, [name for name in metadata.cells if name != key])
    metadata.left_out |= {name: "metadata not asked for" for name in metadata.cells if name != key}
    counts = np.array([_counts(table, name, request) for name in every_id[metadata.cells.index]])
    if (empty := counts.sum(axis=1) == 0).any():
        table.notes.append(f"Samples without any reads count as missing: {empty.sum()}.")
        counts[empty] = np.nan

    if request.rank is not None:
        levels = RANKS.index(find(request.rank, RANKS, "rank")) + 1
        if max(map(len, lineages)) < max(levels, 2):
            raise InputError(f"{table.name} has no taxonomy that goes down to the {RANKS[levels - 1]}.")
        names = _taxon_names([(lineage + ("",) * levels)[:levels] for lineage in lineages])
    else:
        names = _taxon_names(lineages) if taxonomy is None else ids.tolist()
    taxa = pd.DataFrame(counts.T).groupby(names, sort=False).sum(min_count=1).T
    groups = [_members(name, lineages, names) for name in request.reference]
    if groups and (np.sum(groups, axis=0) > 1).any():
        raise InputError(f"The reference groups {listing(request.reference)} overlap.")
    totals = {
        f"all {_PREFIX.sub('', name)}": counts[:, members].sum(axis=1)
        for name, members in zip(request.reference, groups, strict=True)
    }
    depth = np.sum(list(totals.values()), axis=0) if totals else counts.sum(axis=1)
    chosen = _choose(table, taxa, depth if totals else None, request)
    check_distinct([*taxa.columns, *totals, *frame.columns])
    present = [name for name in taxa if name in chosen or taxa[name].sum() > 0]
    values = taxa[present].assign(**totals).set_axis(frame.index)
    return pd.concat([values, frame], axis=1), chosen, list(totals), depth


def _lineage(text: str) -> Lineage:
    return tuple(_PREFIX.sub("", level.strip()) for level in re.split(r"[;|]", text))


def _join(table: Table, metadata: Table, columns: list[str]) -> str:
    """Keep the rows of `metadata` that are samples of `table`, and give the column that names them."""
    shared = {name: cells.astype(str).isin(columns) for name, cells in metadata.cells.items()}
    key = max(shared, key=lambda name: metadata.cells[name][shared[name]].nunique())
    ids = metadata.cells[key].astype(str)
    if not shared[key].any():
        raise InputError(
            f"No column of {metadata.name} names samples of {table.name} such as {listing(columns[:2])}. "
            "A feature table has a row for each feature and a column for each sample."
        )
    if (twice := ids.duplicated() & shared[key]).any():
        raise metadata.error(ids, twice, "the sample {} comes twice.")
    if unknown := sorted(set(columns) - set(ids)):
        table.warnings.append(f"{listing(unknown, most=3)} are not in {metadata.name} and were left out.")
    if not shared[key].all():
        table.notes.append(f"Rows of {metadata.name} without counts: {(~shared[key]).sum()}.")
    metadata.cells = metadata.cells[shared[key]]
    return key


def _counts(table: Table, sample: str, request: Request) -> np.ndarray:
    counts = to_numbers(table, table.cells[sample], request.missing)
    if not (counts >= 0).all():
        raise table.error(
            table.cells[sample], ~(counts >= 0), "{} is no count. Write 0 for an absent feature."
        )
    return counts


def _taxon_names(lineages: list[Lineage]) -> list[str]:
    """The last name of each lineage, with as many above it as it takes to tell it from others."""
    known = {lineage: [level for level in lineage if level] or ["Unassigned"] for lineage in lineages}

    def name(lineage: Lineage, parents: int) -> str:
        *above, last = known[lineage]
        if len(lineage) == len(RANKS) and lineage[-1].islower() and lineage[-2]:
            last = f"{above.pop()} {last}"  # A species epithet means nothing without its genus.
        last = last if lineage[-1] else f"unclassified {last}"
        return f"{last} ({' '.join(above[-parents:])})" if parents and above else last

    names = {lineage: name(lineage, 0) for lineage in known}
    for parents in range(1, len(RANKS)):
        uses = Counter(names.values())
        names |= {lineage: name(lineage, parents) for lineage in known if uses[names[lineage]] > 1}
    return [names[lineage] for lineage in lineages]


def _members(group: str, lineages: list[Lineage], names: list[str]) -> np.ndarray:
    """The features in a clade of any rank, or in one of the taxa."""
    levels = dict.fromkeys(level for lineage in lineages for level in lineage if level)
    found = find(_PREFIX.sub("", group), levels | dict.fromkeys(names), "taxon")
    if found not in levels:
        return np.array(names) == found
    rank = "kpcofgs".find(group[0].replace("d", "k")) if group[1:3] == "__" else -1
    depths = [
        next((i for i, level in enumerate(lineage) if level == found and rank in (-1, i)), None)
        for lineage in lineages
    ]
    clades = {lineage[: i + 1] for lineage, i in zip(lineages, depths, strict=True) if i is not None}
    if len(clades) != 1:
        options = listing(sorted(f"{found} ({clade[-2]})" for clade in clades if len(clade) > 1), "or")
        raise InputError(f"The reference {group!r} fits {len(clades)} clades. Name one: {options or found}.")
    return np.array([depth is not None for depth in depths])


def _choose(table: Table, taxa: pd.DataFrame, reference: np.ndarray | None, request: Request) -> list[str]:
    """The taxa asked for, or the most abundant by their mean share of a sample, or all that occur."""
    if request.columns and request.top is not None:
        raise InputError(f"Give {option('columns')} or {option('top')}, not both.")
    shares = taxa.div(taxa.sum(axis=1), axis=0).mean().fillna(0)
    reasons = {name: "never counted" for name in taxa if shares[name] == 0}
    if reference is not None:
        reasons |= {
            name: "the reference" for name in taxa if np.array_equal(taxa[name], reference, equal_nan=True)
        }
    chosen = find_all(request.columns, taxa.columns, "taxon") or [
        name for name in taxa if name not in reasons
    ]
    if request.top is not None:
        if not 1 <= request.top <= len(chosen):
            raise InputError(
                f"{option('top')} must be from 1 to {len(chosen)}, the number of taxa that occur."
            )
        chosen = shares[chosen].nlargest(request.top).index.tolist()
    if not chosen:
        raise InputError(f"No taxon of {table.name} is left to model.")
    table.left_out |= {name: reasons.get(name, "not chosen") for name in taxa if name not in chosen}
    return chosen
