"""Taxonomic lineages: their ranks, their names, and rows that already hold their descendants."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayes_oussm.data.names import find, label, listing
from bayes_oussm.errors import InputError

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species")
_KINGDOM, _GENUS, _SPECIES = (RANKS.index(rank) for rank in ("kingdom", "genus", "species"))
_LETTERS = {letter: rank for rank, letter in enumerate("dkpcofgst")} | {"sk": 0}
_PREFIX = re.compile(r"(?:([a-z]{1,3})|D_(\d+))?__|([dkpcofgs]):")
_CONFIDENCE = re.compile(r"\((?:100|\d?\d|[01]\.\d+)\)$")  # mothur and SINTAX append it to each name.
_ENDINGS = {"aceae": RANKS.index("family"), "idae": RANKS.index("family"), "ales": RANKS.index("order")}
_NO_NAME = ("na", "nan")

# The rank and the name of each level. A name is blank where it is unknown; a rank is None between the usual.
type Lineage = tuple[tuple[int | None, str], ...]


def parse(text: str) -> Lineage:
    """A lineage whose levels have the rank that their prefix declares, or else the one after the last."""
    parts = [part.strip() for part in re.split(r"[;|]|,(?=[dkpcofgs]:)", label(text).removesuffix(";"))]
    if len(parts) > 1 and parts[0].lower() in ("root", "r__root", "cellular organisms"):
        parts = parts[1:]
    levels: list[tuple[int | None, str]] = []
    last = _KINGDOM - 1
    for part in parts:
        mark = _PREFIX.match(part)
        rank: int | None = last + 1
        if mark and (mark[1] or mark[3]):
            rank = _LETTERS.get(mark[1] or mark[3])
        elif mark and mark[2]:
            rank = int(mark[2]) + _KINGDOM
        elif mark and last == 0:
            rank = _KINGDOM + 1  # SILVA has no kingdom between its domain and a blank phylum.
        name = bare(_CONFIDENCE.sub("", part) if len(parts) > 1 else part).strip('"')
        levels.append((rank, "" if name.lower() in _NO_NAME and len(parts) > 1 else name))
        last = last if rank is None else rank
    return tuple(levels)


def bare(name: str) -> str:
    """A name without the prefix of its rank."""
    mark = _PREFIX.match(name)
    return name[mark.end() :] if mark else name


def cut(lineages: list[Lineage], texts: Sequence[str], rank: str, source: str) -> list[Lineage]:
    """Each lineage down to this rank, ending in a blank where it has no name there."""
    wanted = RANKS.index(find(rank, RANKS, "rank"))
    ranks = {level for lineage in lineages if len(lineage) > 1 for level, _ in lineage}
    if wanted <= _KINGDOM and wanted not in ranks:
        wanted = _KINGDOM - wanted  # Where there is only one, each word means the topmost rank.
    if wanted not in ranks:
        raise InputError(
            f"{source} has no taxonomy with the rank {rank}. "
            "If it is in another file, give --taxonomy (taxonomy=)."
        )
    _check_places(
        [x for x, text in zip(lineages, texts, strict=True) if not re.search("[a-z](__|:)", text)], source
    )

    def down(lineage: Lineage) -> Lineage:
        end = max(
            (i + 1 for i, (level, _) in enumerate(lineage) if level is not None and level <= wanted),
            default=0,
        )
        return lineage[:end] if end and lineage[end - 1][0] == wanted else (*lineage[:end], (wanted, ""))

    return [down(lineage) for lineage in lineages]


def _check_places(lineages: list[Lineage], source: str) -> None:
    """Without prefixes a rank goes by its place, which the endings of the names must not contradict."""
    agreed = Counter(
        level == rank
        for lineage in set(lineages)
        for ending, rank in _ENDINGS.items()
        for level in [level for level, name in lineage if name.endswith(ending)][:1]
    )
    deep = sum(sum(bool(name) for _, name in lineage) > 7 for lineage in lineages)
    if agreed[False] > agreed[True] or (2 * deep > len(lineages) and not agreed[True]):
        raise InputError(
            f"The lineages of {source} do not mark their ranks, and do not run through the usual seven from "
            "kingdom to species. Mark them as in g__Bacteroides, or leave out --rank (rank=)."
        )


def taxon_names(lineages: list[Lineage]) -> list[str]:
    """The last name of each lineage, with as many above it as it takes to tell it from others."""

    def name(lineage: Lineage, parents: int) -> str:
        *above, last = [name for _, name in lineage if name] or ["Unassigned"]
        rank, own = lineage[-1]
        if rank == _SPECIES and own.islower() and dict(lineage).get(_GENUS):
            last = f"{above.pop()} {last}"  # A species epithet means nothing without its genus.
        last = last if own else f"unclassified {last}"
        return f"{last} ({' '.join(above[-parents:])})" if parents and above else last

    known = {lineage: (*(x for _, x in lineage if x), bool(lineage[-1][1])) for lineage in lineages}
    first = {key: lineage for lineage, key in known.items()}
    names = {key: name(lineage, 0) for key, lineage in first.items()}
    for parents in range(1, len(RANKS)):
        uses = Counter(names.values())
        names |= {key: name(lineage, parents) for key, lineage in first.items() if uses[names[key]] > 1}
    return [names[known[lineage]] for lineage in lineages]


def members(group: str, lineages: list[Lineage], names: list[str]) -> np.ndarray:
    """The features in a clade of any rank, or in one of the taxa."""
    levels = dict.fromkeys(name for lineage in lineages for _, name in lineage if name)
    found = find(bare(group), levels | dict.fromkeys(names), "taxon")
    if found not in levels:
        return np.array(names) == found
    rank = parse(group)[0][0] if bare(group) != group else None
    ranks = (0, _KINGDOM) if rank in (0, _KINGDOM) else (rank,)
    depths = [
        next(
            (i for i, level in enumerate(x) if level[1] == found and (rank is None or level[0] in ranks)),
            None,
        )
        for x in lineages
    ]
    clades = {lineage[: i + 1] for lineage, i in zip(lineages, depths, strict=True) if i is not None}
    if len(clades) != 1:
        options = listing(sorted(f"{found} ({clade[-2][1]})" for clade in clades if len(clade) > 1), "or")
        raise InputError(f"The reference {group!r} fits {len(clades)} clades. Name one: {options or found}.")
    return np.array([depth is not None for depth in depths])


def children(lineages: list[Lineage]) -> sparse.csr_array:
    """A matrix with a one at (parent, child), where the parent is the nearest ancestor that has a row."""
    rows = {lineage: i for i, lineage in enumerate(lineages)}
    pairs = []
    for child, lineage in enumerate(lineages):
        above = (rows[lineage[:end]] for end in range(len(lineage) - 1, 0, -1) if lineage[:end] in rows)
        if (parent := next(above, None)) is not None:
            pairs.append((parent, child))
    places = np.array(pairs, dtype=int).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(pairs)), tuple(places)), shape=(len(lineages),) * 2)


def holds_descendants(tree: sparse.csr_array, totals: np.ndarray, texts: Sequence[str]) -> bool | None:
    """Whether each row counts its descendants too, as MetaPhlAn's and Kraken's do; None if in doubt.

    Elsewhere a short lineage holds only the reads that could not be named further, which may be any number.
    """
    parents = np.flatnonzero(tree.sum(axis=1))
    below = (tree @ totals)[parents]
    if not below.any():
        return False
    bars = any("|" in text for text in texts)
    if (totals[parents] >= 0.95 * below).mean() < 0.9:
        return None if bars else False
    equal = np.isclose(totals[parents], below, rtol=0.002)[below > 0].mean() > 0.3
    return True if bars or equal or len(parents) > 4 else None
