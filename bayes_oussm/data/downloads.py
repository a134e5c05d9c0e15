"""Published files, found on this machine or downloaded once, and always checked against their hashes."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from bayes_oussm.errors import InputError

FOLDER_VARIABLE = "BAYES_OUSSM_DATA"


@dataclass(frozen=True)
class Published:
    """A file at a fixed address, with its SHA-256 hash."""

    url: str
    sha256: str

    @property
    def name(self) -> str:
        """The file's name, here as at its address."""
        return self.url.rpartition("/")[2]

    def fetch(self) -> Path:
        """The file in the folder named by ``BAYES_OUSSM_DATA``, else in the cache, else from its address."""
        import pooch

        folder = os.environ.get(FOLDER_VARIABLE)
        if folder and (local := Path(folder).expanduser() / self.name).is_file():
            if pooch.file_hash(str(local)) != self.sha256:
                raise InputError(
                    f"{local} is not the published file: its hash differs. Get it from {self.url}"
                )
            return local
        try:
            return Path(pooch.retrieve(self.url, f"sha256:{self.sha256}", self.name, cache_folder()))
        except (OSError, ValueError) as error:
            cause = "the download has another hash" if "hash" in str(error) else type(error).__name__
            raise InputError(
                f"Could not download {self.name} ({cause}). Get it from {self.url} and put it in "
                f"{folder or cache_folder()}, or in any folder that the variable {FOLDER_VARIABLE} names."
            ) from error


def cache_folder() -> Path:
    """Where downloads are kept: the system's cache folder for this user."""
    import pooch

    return Path(pooch.os_cache("bayes-oussm"))
