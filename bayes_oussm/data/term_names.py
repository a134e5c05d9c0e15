"""The keyword `changing` as it is written, before any data say what its terms are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from bayes_oussm.data.names import as_list, fold
from bayes_oussm.errors import InputError, one_of

type Changes = str | Sequence[str] | Mapping[str, str | Sequence[str]]
type ByTarget = tuple[tuple[str, tuple[str, ...]], ...]  # `terms_by_target`, frozen

TARGETS = ("speed", "shocks", "noise")


def terms_by_target(changing: object) -> dict[str, list[str]]:
    """Those targets that have any."""
    by_target = changing if isinstance(changing, Mapping) else dict.fromkeys(TARGETS, changing)
    for target in by_target:
        one_of("A key of changing", target, TARGETS)
    found = {target: as_list(by_target.get(target)) for target in TARGETS}
    if odd := [
        term for terms in found.values() for term in terms if not isinstance(term, str) or not term.strip()
    ]:
        raise InputError(
            f'A term of changing must be "trend", "smooth", "season", "after X" or a column, not {odd[0]!r}.'
        )
    return {target: [term.strip() for term in terms] for target, terms in found.items() if terms}


def is_column(term: str) -> bool:
    return fold(term) not in ("trend", "smooth", "season") and not term.lower().startswith("after ")


def term_columns(changing: object) -> list[str]:
    return list(
        dict.fromkeys(filter(is_column, (x for own in terms_by_target(changing).values() for x in own)))
    )
