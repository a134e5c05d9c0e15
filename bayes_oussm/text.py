"""Small pieces of the sentences that every layer writes."""

from collections.abc import Sequence


def listed(names: Sequence[object], most: int = 6) -> str:
    """Such as "a, b and 3 more"."""
    words = [str(name) for name in names[:most]] + [f"{len(names) - most} more"] * (len(names) > most)
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else words[0]
