"""The finished parts of one run of the sampler, kept so that it can go on after it was stopped."""

from __future__ import annotations

import io
import logging
import zipfile
from pathlib import Path

import numpy as np

from bayes_oussm.data.output import write_whole
from bayes_oussm.errors import InputError

log = logging.getLogger("bayes_oussm")

type Arrays = dict[str, np.ndarray]


class Checkpoint:
    """Arrays by name. With a `stem`, each part is also a file whose path begins so."""

    def __init__(self, stem: Path | None = None) -> None:
        self.stem, self._parts, self._warned = stem, dict[str, Arrays](), False

    @property
    def names(self) -> list[str]:
        """Of the parts that have been read or put."""
        return list(self._parts)

    def get(self, name: str) -> Arrays | None:
        """None if the part is missing, or fails its checksum."""
        if name not in self._parts and self.stem is not None:
            try:
                content = io.BytesIO(Path(f"{self.stem}-{name}.npz").read_bytes())
                with np.load(content, allow_pickle=False) as file:
                    if file.zip.testzip() is None and sorted(file["names"]) == sorted({*file} - {"names"}):
                        self._parts[name] = {str(key): file[key] for key in file["names"]}
            except (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile):
                return None
        return self._parts.get(name)

    def put(self, name: str, arrays: Arrays) -> None:
        """A full disk does not stop the run."""
        self._parts[name] = arrays
        if self.stem is None:
            return
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, names=list(arrays), **arrays)
        try:
            write_whole(Path(f"{self.stem}-{name}.npz"), content.getvalue())
        except InputError as error:
            if not self._warned:
                log.error(f"{error} The run goes on, but could not be resumed from here.")
            self._warned = True
