"""What a file's observations keep of how they were read."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bayes_oussm.data.observations import Observations
from bayes_oussm.data.samples import digest
from bayes_oussm.text import as_code

LARGEST = 2**32  # bytes of a file that gets a checksum. Of a larger grid, only a part is read.
_FILES = ("metadata", "taxonomy")


def checksums(files: Iterable[object]) -> dict[str, str]:
    """The SHA-256 of each by its name. A pipe or an open file cannot be read again, and has none."""
    found = {}
    for path in (Path(each).expanduser() for each in files if isinstance(each, str | os.PathLike)):
        with suppress(OSError):
            if str(path) != "-" and path.is_file() and path.stat().st_size <= LARGEST:
                with path.open("rb") as stream:
                    found[path.name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return found


def recorded(data: Observations, path: object, options: Mapping[str, object]) -> Observations:
    """The `data` with the arguments of `read` that gave them."""
    given = {name: value for name, value in options.items() if value is not None}
    files = [given[name] for name in _FILES if name in given]
    for name in given.keys() & _FILES:
        given[name] = Path(own) if isinstance(own := given[name], str | os.PathLike) else ...
    source = replace(
        data.source,
        reading=tuple((name, "..." if value is ... else as_code(value)) for name, value in given.items()),
        checksums=tuple(checksums([path, *files]).items()),
        digest=digest(data),
    )
    return replace(data, source=source)
