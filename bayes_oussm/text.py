"""Small pieces of the sentences that every layer writes."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path


def listed(names: Sequence[object], most: int = 6) -> str:
    """Such as "a, b and 3 more"."""
    words = [str(name) for name in names[:most]] + [f"{len(names) - most} more"] * (len(names) > most)
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else words[0]


def as_code(value: object) -> str:
    """Python source for an argument. A date becomes text, and a path loses its folder."""
    if isinstance(value, os.PathLike):
        value = Path(value).name
    elif hasattr(value, "isoformat"):
        value = None if value != value else value.isoformat().removesuffix("T00:00:00")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    match value:
        case str():
            return json.dumps(value, ensure_ascii=False)
        case Mapping():
            return "{" + ", ".join(f"{as_code(key)}: {as_code(x)}" for key, x in value.items()) + "}"
        case slice():
            return f"slice({as_code(value.start)}, {as_code(value.stop)})"
        case list() | tuple() | set() | range():
            return f"[{', '.join(map(as_code, value))}]"
        case float() if value != value:
            return "None"
    return repr(value)
